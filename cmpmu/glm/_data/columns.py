"""A formula's columns in plain types, and new values in the types that were fitted."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._checks import RefusalError
from ..._frames import is_span, is_text, to_numbers
from .levels import refuse_numbers_as_text
from .syntax import Use


class UnknownLevelError(RefusalError):
    """New rows hold a level that the fit never saw."""


def plain_column(name: str, column: pd.Series, uses: list[Use]) -> Any:
    """Return a complete column as a Categorical, booleans, or numbers that cannot overflow."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories().array
        return pd.Categorical.from_codes(used.codes, used.categories.tolist(), used.ordered)
    if is_text(column):
        if not any(use.is_level for use in uses):
            refuse_numbers_as_text(name, column)
        return pd.Categorical(column.to_numpy(dtype=object))
    if is_span(column):  # code, such as month.dt.year, needs the values as they are
        is_factor = any(use.is_bare or use.is_level for use in uses)
        return pd.Categorical(column, ordered=True) if is_factor else column.array
    kind = types.infer_dtype(column)
    if kind == "boolean":
        return column.to_numpy(dtype=bool)
    if kind == "integer" and any(use.is_level for use in uses):
        return column.to_numpy(dtype=np.int64)
    if column.dtype.kind in "mM" and not any(use.is_bare for use in uses):
        return column.array
    return to_numbers(column, f"column {name!r}")


def _in_fitted_unit(name: str, column: pd.Series, fitted: pd.Series) -> Any:
    """Code such as day.astype(int) or day.dt.hour depends on a date's unit and time zone."""
    if column.dtype == object:
        column = pd.Series(column.tolist())
    if column.dtype == fitted.dtype or column.empty:
        return column.array
    if column.dtype.kind == fitted.dtype.kind != "O":
        with suppress(TypeError):  # one has a time zone, and the other has none
            return column.astype(fitted.dtype).array
    raise RefusalError(
        f"column {name!r} was fitted as {fitted.dtype}, not {column.dtype}: convert it"
    )


def like_fitted(name: str, column: pd.Series, fitted: pd.Series) -> Any:
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        places, distinct = pd.factorize(column)
        codes = fitted.cat.categories.astype(object).get_indexer(distinct.astype(object))[places]
        if (codes < 0).any():
            unseen = column[codes < 0].astype(object).unique().tolist()
            known = fitted.cat.categories.tolist()
            raise UnknownLevelError(
                f"column {name!r} has levels that the fit never saw: {unseen[:10]}; it knows "
                f"{known[:10]}"
            )
        return pd.Categorical.from_codes(codes, dtype=fitted.dtype)
    if fitted.dtype.kind in "mM" or is_span(fitted):
        return _in_fitted_unit(name, column, fitted)
    numbers = to_numbers(column, f"column {name!r}")
    with np.errstate(invalid="ignore"):
        same_type = numbers.astype(fitted.dtype)
    return same_type if (same_type == numbers).all() else numbers


def has_two_values(values: Any) -> bool:
    """As in emmeans, a number with two values counts as a factor."""
    first = np.asarray(values[:100])
    is_possible = len(np.unique(first)) <= 2
    return is_possible and len(pd.unique(np.asarray(values))) == 2


def any_missing(columns: Mapping[str, pd.Series], rows: int) -> np.ndarray:
    is_missing = np.zeros(rows, dtype=bool)
    for column in columns.values():
        is_missing |= column.isna().to_numpy()
    return is_missing
