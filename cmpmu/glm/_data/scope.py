"""Which rows a formula is fitted to, and which outside names it sees."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._frames import aligned, as_frame, is_dask


def namespace_of(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """Return the names for statsmodels' `eval_env`. The user's call is `depth` frames up."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):  # patsy's EvalEnvironment
        return eval_env.namespace
    levels = 0 if eval_env is None else eval_env
    if not isinstance(levels, int) or levels < -1:
        raise ValueError(f"eval_env must be a depth from -1, or a dict of names, not {eval_env!r}")
    scopes: list[dict[str, Any]] = []
    frame: Any = sys._getframe(depth + 1)
    for level in range(levels + 1):
        # statsmodels looks one frame nearer than it documents: serve both.
        if frame is not None and level >= levels - 1:
            scopes += [dict(frame.f_locals), frame.f_globals]
        frame = frame and frame.f_back
    return ChainMap(*scopes)


class Subset:
    """The rows that `data.loc[subset]` selects, in the data and in whatever has all of its rows."""

    def __init__(self, data: Any, subset: Any) -> None:
        self.data, self._places = data, None
        if subset is None:
            return
        frame = as_frame(data)
        try:
            chosen = subset(frame) if callable(subset) else subset
            self._places = np.atleast_1d(pd.Series(np.arange(len(frame)), frame.index).loc[chosen])
        except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
            message = f"subset must be a mask or labels of the data's rows: {error}"
            raise ValueError(message) from None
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
