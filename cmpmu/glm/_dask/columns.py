"""What a formula must know of a column that lies in many partitions."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from ..._core import Floats
from .._data.frames import is_span, is_text, to_numbers
from .._data.levels import MAX_LEVELS, refuse_levels, refuse_numbers_as_text
from .._data.typical import Typical
from .labels import in_one_order, kinds_of, require_one_kind

_ROWS_PER_VALUE = 4


def _is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def distinct(name: str, *columns: pd.Series) -> pd.Series:
    """Return the distinct values, in the type that the columns would have if they were joined."""
    are_categorical = all(map(_is_categorical, columns))
    if are_categorical and len({column.cat.categories.dtype for column in columns}) == 1:
        are_alike = all(column.dtype == columns[0].dtype for column in columns)
        values = pd.Series(union_categoricals(list(columns), ignore_order=not are_alike))
    elif are_categorical:
        levels = pd.concat([column.cat.categories.to_series() for column in columns]).unique()
        values = pd.concat([column.astype(object) for column in columns], ignore_index=True)
        values = values.astype(pd.CategoricalDtype(levels))
    else:
        values = pd.concat(columns, ignore_index=True)
    values = values.drop_duplicates()
    if len(values) > MAX_LEVELS:
        if is_text(values) and not name.startswith("C("):
            refuse_numbers_as_text(name, values)
        refuse_levels(name, f"at least {len(values):,}", f"more than the limit of {MAX_LEVELS:,}")
    return values.reset_index(drop=True)


def _ends_and_one_more(column: pd.Series) -> pd.Series:
    """Three values show whether a number has only two."""
    numbers = np.ascontiguousarray(column.to_numpy())
    low, high = numbers.argmin(), numbers.argmax()
    between = np.argmax((numbers != numbers[low]) & (numbers != numbers[high]))
    return pd.Series(column.array[[low, high, between]].unique())


class ColumnSurvey(NamedTuple):
    name: str
    values: pd.Series  # all levels; or a number's least, its greatest, and one more
    mean: Any  # None for levels
    weight: float
    kinds: frozenset[str]
    orders: frozenset[tuple[Any, ...]] = frozenset()  # the partitions' ordered categories

    @classmethod
    def of(cls, name: str, column: pd.Series, is_level: bool, weights: Floats) -> Self:
        if is_level or _is_categorical(column) or is_text(column) or is_span(column):
            values = distinct(name, column)
            is_ordered = _is_categorical(column) and column.cat.ordered
            orders = frozenset([tuple(column.cat.categories)] if is_ordered else [])
            return cls(name, values, None, 0.0, kinds_of(values), orders)
        values, total = _ends_and_one_more(column), float(weights.sum())
        if column.dtype.kind in "mM":
            seconds = (column - values[0]).dt.total_seconds().to_numpy()
            mean = values[0] + pd.Timedelta(seconds=weights @ seconds / (total or 1))
        else:
            mean = weights @ to_numbers(column, f"column {name!r}") / (total or 1)
        return cls(name, values, mean, total, kinds_of(values))

    def plus(self, other: Self) -> Self:
        title, kinds = f"column {self.name!r}", self.kinds | other.kinds
        if (self.mean is None) != (other.mean is None):
            raise ValueError(f"{title} is text in some partitions, and numbers in others")
        require_one_kind(title, kinds)
        if self.mean is None:
            values = distinct(self.name, self.values, other.values)
            return self._replace(values=values, kinds=kinds, orders=self.orders | other.orders)
        zones = {str(getattr(survey.mean, "tzinfo", None)) for survey in (self, other)}
        if len(zones) > 1:  # its hours and days would mean something else in each
            raise ValueError(
                f"{title} has the time zones {sorted(zones)} in different partitions: choose one, "
                "with dt.tz_convert"
            )
        values = _ends_and_one_more(pd.concat([self.values, other.values], ignore_index=True))
        weight = self.weight + other.weight
        mean = self.mean + (other.mean - self.mean) * (other.weight / (weight or 1))
        return self._replace(values=values, mean=mean, weight=weight)

    def in_order(self) -> pd.Series:
        """Return the values, as ordered categories if any partition has them so."""
        if not self.orders or (_is_categorical(self.values) and self.values.cat.ordered):
            return self.values
        values = self.values.astype(object)
        levels = in_one_order(self.name, values.tolist(), self.orders)
        return values.astype(pd.CategoricalDtype(levels, ordered=True))

    def typical(self, plain: pd.Series, is_level: bool) -> Typical:
        """`plain` is the column in the fitted type."""
        if is_level or len(self.values) == 2:
            return Typical(pd.Categorical(plain).categories.tolist(), None)
        low, high = plain.min(), plain.max()
        return Typical([min(max(self.mean, low), high)], (low, high))


def skeleton(surveys: dict[str, ColumnSurvey]) -> pd.DataFrame:
    """Return made-up rows in which each column has all its surveyed values, in varied company."""
    rows = _ROWS_PER_VALUE * max([16, *(len(survey.values) for survey in surveys.values())])
    rng, columns = np.random.default_rng(0), {}
    for name, survey in surveys.items():
        places = rng.permutation(rows) % len(survey.values)
        columns[name] = survey.in_order().iloc[places].reset_index(drop=True)
    return pd.DataFrame(columns, index=pd.RangeIndex(rows))
