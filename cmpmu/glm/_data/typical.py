"""The values at which a formula's columns stand in a reference grid."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .columns import has_two_values
from .factors import spellings, trial_values
from .formulas import Formulas
from .inputs import Inputs

_TRIALS = 1000


class Typical(NamedTuple):
    values: list[Any]  # all levels, or a number's mean
    ends: tuple[Any, Any] | None  # a number's range


def _typical(column: pd.Series, is_level: bool, weights: np.ndarray) -> Typical:
    if is_level or has_two_values(column):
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


class ComputedFactor(NamedTuple):
    """A factor that the formula computes, such as C(day.dt.month) or I(x > 0)."""

    text: str
    spellings: list[str]
    sources: list[str]  # the columns that it reads
    levels: list[Any]


def _spread_over(column: Typical, rng: np.random.Generator) -> pd.Series:
    if column.ends is None:
        return pd.Series(column.values).iloc[rng.permutation(_TRIALS) % len(column.values)]
    low, high = column.ends
    values = low + pd.Series(np.r_[0, 1, rng.random(_TRIALS - 2)]) * (high - low)
    if values.dtype.kind == "f":  # for code that asks for a whole number, as in x == 3
        values[::2] = values[::2].round()
    return values.clip(low, high)


def computed_factors(formulas: Formulas, typical: dict[str, Typical]) -> list[ComputedFactor]:
    """A computed number counts as a factor if it takes two values over its columns' ranges."""
    found, rng = {}, np.random.default_rng(0)
    for kind, factor, state in formulas.computed():
        sources = formulas.columns_in(frozenset([factor.expr]))
        if spellings(factor)[0] in typical:
            continue
        if (levels := formulas.levels_of(factor.expr, kind)) is None:
            trials = pd.DataFrame({n: _spread_over(typical[n], rng).array for n in sources})
            values = trial_values(factor, trials, formulas.context, state)
            levels = [False, True] if values.dtype == bool else np.unique(values).tolist()
            is_one_to_one = len(sources) == 1 and len(typical[sources[0]].values) == 2
            if len(levels) != 2 or is_one_to_one or not np.isfinite(levels).all():
                continue
        found[factor.expr] = ComputedFactor(factor.expr, spellings(factor), sources, levels)
    return list(found.values())


def mean_vectors(inputs: Inputs) -> dict[str, float]:
    """Return the mean offset and the mean exposure, of those that the model has."""
    weights = inputs.vectors.get("freq_weights")
    names = [name for name in ("offset", "exposure") if name in inputs.vectors]
    return {name: float(np.average(inputs.vectors[name], weights=weights)) for name in names}
