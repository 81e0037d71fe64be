"""Columns that lie in many partitions, whose types may differ from one file to the next."""

import datetime
from collections.abc import Collection
from decimal import Decimal
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, union_categoricals

from ..._checks import RefusalError
from ..._core import Floats
from ..._frames import is_span, is_text, to_numbers
from .._data.levels import MAX_LEVELS, refuse_levels, refuse_numbers_as_text
from .._data.schema import Typical

ODD = np.uint64(0x9E3779B97F4A7C15)  # mixes two keys into one

NUMBERS, TEXT, NUMERALS = "numbers", "text", "numbers written as text"
DATES, ZONED_DATES, DURATIONS = "dates", "dates with a time zone", "durations"
_ROWS_PER_VALUE = 4


def _kind_of(label: Any) -> str:
    if isinstance(label, (datetime.timedelta, np.timedelta64)):
        return DURATIONS
    if isinstance(label, (Real, Decimal, np.bool_)):
        return NUMBERS
    if isinstance(label, (datetime.date, np.datetime64)):
        return DATES if getattr(label, "tzinfo", None) is None else ZONED_DATES
    return TEXT if isinstance(label, str) else f"{type(label).__name__} objects"


def _by_kind(labels: pd.Index) -> dict[str, np.ndarray]:
    """Return the places of each kind of label."""
    if not len(labels):
        return {}
    if labels.dtype != object or infer_dtype(labels) == "string":
        return {_kind_of(labels[0]): np.arange(len(labels))}
    kinds = np.array([_kind_of(label) for label in labels])
    return {str(kind): np.flatnonzero(kinds == kind) for kind in np.unique(kinds)}


def _as_index(distinct: Any) -> pd.Index:
    labels = pd.Index(distinct, tupleize_cols=False)
    return labels.categories[labels.codes] if isinstance(labels, pd.CategoricalIndex) else labels


def kinds_of(distinct: Any) -> frozenset[str]:
    """Return the kinds among some labels, of which none is missing."""
    labels = _as_index(distinct)
    places = _by_kind(labels)
    if TEXT in places:
        text = pd.Series(labels[places[TEXT]], dtype=object)
        if pd.to_numeric(text.replace({"True": "1", "False": "0"}), errors="coerce").notna().any():
            return frozenset([*places, NUMERALS])
    return frozenset(places)


def require_one_kind(name: str, kinds: Collection[str]) -> None:
    """Refuse labels such as 7 and "7", which may be one label or two. 7 and "A7" are two."""
    found = set(kinds) - {TEXT if NUMERALS in kinds or NUMBERS in kinds else None}
    if len(found) > 1:
        first, second = sorted(found)[:2]
        raise RefusalError(
            f"{name} holds {first} in some partitions, and {second} in others: give it one type "
            "in all of them, as with astype"
        )


def _number_bits(labels: pd.Index) -> np.ndarray:
    if infer_dtype(labels) in ("integer", "boolean") and labels.dtype != object:
        return np.asarray(labels).astype(np.int64)
    numbers = np.asarray(labels, dtype=np.float64)
    with np.errstate(invalid="ignore"):
        whole = numbers.astype(np.int64)
    bits = np.where(whole == numbers, whole, numbers.view(np.int64))
    if labels.dtype.kind != "f":  # Python's integers and decimals have more digits than a float
        for place in np.flatnonzero(np.isfinite(numbers) & (abs(numbers) >= 2**53)):
            bits[place] = (int(labels[place]) + 2**63) % 2**64 - 2**63
    return bits


def _time_keys(times: np.ndarray) -> np.ndarray:
    """Seconds and nanoseconds are kept apart, since no one unit holds every date."""
    seconds = times.astype(f"{times.dtype.kind}8[s]")
    rest = (times - seconds).astype("m8[ns]")
    return pd.util.hash_array(seconds.view(np.int64)) * ODD + rest.view(np.uint64)


def _keys_of_kind(kind: str, labels: pd.Index) -> np.ndarray:
    if kind == NUMBERS:
        return pd.util.hash_array(_number_bits(labels))
    if kind in (DATES, ZONED_DATES):
        return _time_keys(pd.to_datetime(labels, utc=True).tz_localize(None).to_numpy())
    if kind == DURATIONS:
        return _time_keys(pd.TimedeltaIndex(labels).to_numpy())
    text = labels if kind == TEXT else map(repr, labels)
    return pd.util.hash_array(np.array(list(text), dtype=object), categorize=False)


def label_keys(distinct: Any) -> np.ndarray:
    """Hash labels to 64 bits. A number or a moment has one key, whatever its type, unit or zone."""
    labels = _as_index(distinct)
    keys = np.empty(len(labels), dtype=np.uint64)
    for kind, places in _by_kind(labels).items():
        keys[places] = _keys_of_kind(kind, labels[places])
    return keys


def in_one_order(name: str, levels: list[Any], orders: Collection[tuple[Any, ...]]) -> list[Any]:
    """Return the levels in the only order that agrees with each partition's ordered categories."""
    before: dict[Any, set[Any]] = {level: set() for own in (levels, *orders) for level in own}
    for order in orders:
        for lower, higher in pairwise(order):
            before[higher].add(lower)

    def is_below(low: Any, high: Any) -> bool:
        waiting = [high]
        seen: set[Any] = set()
        while waiting and low not in seen:
            lower = before[waiting.pop()] - seen
            seen |= lower
            waiting.extend(lower)
        return low in seen

    try:
        used = set(levels)
        found = [level for level in TopologicalSorter(before).static_order() if level in used]
    except CycleError:
        found = []
    if not found or not all(is_below(low, high) for low, high in pairwise(found)):
        raise RefusalError(
            f"column {name!r} has ordered categories that differ between partitions, and do not "
            "fix one order: give it one pd.CategoricalDtype in all of them, with astype"
        )
    return found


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


class ColumnSummary(NamedTuple):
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
            raise RefusalError(f"{title} is text in some partitions, and numbers in others")
        require_one_kind(title, kinds)
        if self.mean is None:
            values = distinct(self.name, self.values, other.values)
            return self._replace(values=values, kinds=kinds, orders=self.orders | other.orders)
        zones = {str(getattr(summary.mean, "tzinfo", None)) for summary in (self, other)}
        if len(zones) > 1:  # its hours and days would mean something else in each
            raise RefusalError(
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


def sample(summaries: dict[str, ColumnSummary]) -> pd.DataFrame:
    """Return made-up rows in which each column has all its summarised values, in varied company."""
    rows = _ROWS_PER_VALUE * max([16, *(len(summary.values) for summary in summaries.values())])
    rng, columns = np.random.default_rng(0), {}
    for name, summary in summaries.items():
        places = rng.permutation(rows) % len(summary.values)
        columns[name] = summary.in_order().iloc[places].reset_index(drop=True)
    return pd.DataFrame(columns, index=pd.RangeIndex(rows))
