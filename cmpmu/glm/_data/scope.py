"""Which rows a formula is fitted to, and what the names in it stand for."""

import builtins
import sys
import unicodedata
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..._checks import RefusalError
from ..._frames import aligned, as_frame, column_of, is_dask, nearest_columns
from .copies import snapshot
from .syntax import Use


def namespace_of(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """Return the names for statsmodels' `eval_env`. The user's call is `depth` frames up."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):  # patsy's EvalEnvironment
        return eval_env.namespace
    levels = 0 if eval_env is None else eval_env
    if not isinstance(levels, int) or levels < -1:
        raise RefusalError(
            f"eval_env must be a depth from -1, or a dict of names, not {eval_env!r}"
        )
    scopes: list[dict[str, Any]] = []
    frame: Any = sys._getframe(depth + 1)
    for level in range(levels + 1):
        # statsmodels looks one frame nearer than it documents: serve both.
        if frame is not None and level >= levels - 1:
            scopes += [dict(frame.f_locals), frame.f_globals]
        frame = frame and frame.f_back
    return ChainMap(*scopes)


def _is_zeros_and_ones(chosen: Any, rows: int) -> bool:
    if np.shape(chosen) != (rows,) or rows <= 2:
        return False
    values = pd.Series(np.asarray(chosen)).infer_objects()
    return values.dtype.kind in "iuf" and bool(values.isin([0, 1]).all())


class Subset:
    """The rows that `data.loc[subset]` selects, in the data and in whatever has all of its rows."""

    def __init__(self, data: Any, subset: Any) -> None:
        self.data, self._places = data, None
        if subset is None:
            return
        frame = as_frame(data)
        try:
            chosen = subset(frame) if callable(subset) else subset
            if _is_zeros_and_ones(chosen, len(frame)):
                raise RefusalError("0 and 1 would be read as labels, so write subset=column == 1")
            self._places = np.atleast_1d(pd.Series(np.arange(len(frame)), frame.index).loc[chosen])
        except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
            message = f"subset must be a mask or labels of the data's rows: {error}"
            raise RefusalError(message) from error
        self.data, self._index = frame.iloc[self._places], frame.index

    def of(self, name: str, values: Any) -> Any:
        """Select from values that have all the rows, and leave any others as they are."""
        if self._places is None:
            return values
        if is_dask(values):
            values = aligned(values, name, self._index, len(self._index))
        if np.shape(values)[:1] != (len(self._index),):
            return values
        if isinstance(values, (pd.Series, pd.DataFrame)):
            return aligned(values, name, self._index, len(self._index)).iloc[self._places]
        return (values if isinstance(values, np.ndarray) else np.asarray(values))[self._places]

    def of_each(self, beside: dict[str, Any]) -> dict[str, Any]:
        return {name: self.of(name, values) for name, values in beside.items()}

    def names(self, namespace: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the caller's names, in which arrays and Series follow the subset."""
        return namespace if self._places is None else _SubsetNames(self, namespace)


class _SubsetNames(ChainMap):
    def __init__(self, subset: Subset, namespace: Any) -> None:
        super().__init__(namespace)
        self._subset = subset

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        return self._subset.of(name, value) if isinstance(value, (np.ndarray, pd.Series)) else value


def _unknown_name(name: str, columns: pd.Index) -> str:
    """Say what a name that the formula reads, and nothing defines, was likely meant to be."""
    for column in map(str, columns):
        if column != name and unicodedata.normalize("NFKC", column) == name:
            return f"inside code, Python changes the letters of {column!r}: write `{column}`"
        if name.startswith(f"{column}."):
            return (
                f"the data has no column {name!r}. To compute it from {column!r}, write I({name})"
            )
        if column.startswith(f"{name}."):
            return f"inside code, the dot in {column!r} means an attribute: write `{column}`"
    if name in map(str, columns):
        return f"the name of column {name} is not a string: use data.rename(columns=str)"
    if name in ("ti()", "t2()"):
        return f"mgcv's {name} is not offered: write te(a, b), which holds the main effects too"
    hint = "" if name.endswith("()") else nearest_columns(name, columns)
    return (
        f"the formula uses {name!r}, which is neither a column of the data nor a defined name{hint}"
    )


def resolve_names(
    uses: list[Use], data: pd.DataFrame, namespace: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """Return the columns that a formula reads, and the other values that it takes from outside."""
    columns, context = {}, {}
    for use in uses:
        name = use.name.removesuffix("()")
        value, is_called = namespace.get(name), name != use.name
        is_usable = callable(value) and name not in ("C", "I", "Q") if is_called else True
        if use.name in data.columns:
            columns[name] = column_of(data, name)
        elif isinstance(value, (np.ndarray, pd.Series)) and value.shape == (len(data),):
            columns[name] = pd.Series(aligned(value, name, data.index, len(data)), data.index)
        elif name in namespace and is_usable and not use.is_bare:
            context[name] = snapshot(value)
        elif use.is_bare or not (name in TRANSFORMS or hasattr(builtins, name)):
            raise RefusalError(_unknown_name(use.name, data.columns))
    return columns, context
