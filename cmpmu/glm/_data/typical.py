"""The values at which a formula's columns stand in a reference grid."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .inputs import Inputs


class Typical(NamedTuple):
    values: list[Any]  # all levels, or a number's mean
    ends: tuple[Any, Any] | None  # a number's range


def _typical(column: pd.Series, is_level: bool, weights: np.ndarray) -> Typical:
    if is_level or column.nunique() == 2:  # as in emmeans, two values make a factor
        return Typical(pd.Categorical(column).categories.tolist(), None)
    low, high = column.min(), column.max()
    shares = (column - low) / (high - low) if high > low else 0 * weights
    return Typical([low + (high - low) * np.average(shares, weights=weights)], (low, high))


def typical_values(inputs: Inputs) -> dict[str, Typical]:
    if inputs.removed is not None:
        return {name: Typical(*stored) for name, stored in inputs.removed["typical"].items()}
    formulas, weights = inputs.formulas, inputs.vectors.get("freq_weights", np.ones_like(inputs.y))
    if formulas is None:
        return {}
    return {
        name: _typical(formulas.frame[name], formulas.is_level(name), weights)
        for name in formulas.frame.columns
    }


def mean_vectors(inputs: Inputs) -> dict[str, float]:
    """Return the mean offset and the mean exposure, of those that the model has."""
    weights = inputs.vectors.get("freq_weights")
    names = [name for name in ("offset", "exposure") if name in inputs.vectors]
    return {name: float(np.average(inputs.vectors[name], weights=weights)) for name in names}
