"""Which rows a formula is fitted to, and which outside names it sees."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .frames import aligned, as_frame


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


def subset_of(data: Any, subset: Any, beside: dict[Any, Any]) -> tuple[Any, dict[Any, Any]]:
    """Select rows as `data.loc` does, also of the arrays `beside` it that have all of them."""
    if subset is None:
        return data, beside
    frame = as_frame(data)
    try:
        chosen = subset(frame) if callable(subset) else subset
        places = np.atleast_1d(pd.Series(np.arange(len(frame)), frame.index).loc[chosen])
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise ValueError(f"subset must be a mask or labels of the data's rows: {error}") from None

    def select(name: Any, values: Any) -> Any:
        if np.shape(values)[:1] != (len(frame),):
            return values
        if isinstance(values, (pd.Series, pd.DataFrame)):
            return aligned(values, str(name), frame.index, len(frame)).iloc[places]
        return values[places] if isinstance(values, np.ndarray) else np.asarray(values)[places]

    return frame.iloc[places], {name: select(name, values) for name, values in beside.items()}
