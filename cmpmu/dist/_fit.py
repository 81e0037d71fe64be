"""Maximum likelihood for independent, identically distributed counts."""

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from .. import _core
from .._checks import BoundaryWarning, as_floats, require_counts, require_weights
from .._core import Floats

LOG_NU_BRACKET = (-80.0, 50.0)  # outside it nu has no visible effect, for any mu


def _tabulate(counts: ArrayLike, weights: ArrayLike | None) -> tuple[Floats, Floats]:
    """Return the distinct counts that occur, and their weights."""
    values = as_floats(counts, "counts")
    if values.ndim != 1 or not values.size:
        raise ValueError(
            f"counts must be one-dimensional and not empty, but has shape {values.shape}"
        )
    require_counts(values, "counts")
    frequencies = np.ones_like(values) if weights is None else as_floats(weights, "weights")
    if frequencies.shape != values.shape:
        raise ValueError(f"weights has shape {frequencies.shape}, but counts has {values.shape}")
    require_weights(frequencies, "weights")
    distinct, places = np.unique(values, return_inverse=True)
    # A power of two rescales without rounding.
    totals: np.ndarray = np.bincount(places, np.ldexp(frequencies, -np.frexp(frequencies.max())[1]))
    return distinct[totals > 0], totals[totals > 0]


def fit_counts(counts: ArrayLike, weights: ArrayLike | None) -> tuple[float, float]:
    values, totals = _tabulate(counts, weights)
    mu = float(values[0] + (values - values[0]) @ totals / totals.sum())

    def score(log_nu: float) -> float:
        return float(_core.scores(values, mu, np.exp(log_nu))[2] @ totals)

    if mu == 0:
        nu, message = np.inf, "all counts are zero: mu = 0, and any nu fits as well as nu = inf"
    elif values[-1] - values[0] <= 1:
        nu, message = np.inf, "the counts take one value, or two neighbouring ones: nu = inf"
    elif score(LOG_NU_BRACKET[0]) <= 0:
        nu = 0.0
        message = (
            "the counts are at least as dispersed as a geometric distribution, the widest of "
            "this family: nu = 0. A negative binomial may fit them better"
        )
    else:
        return mu, float(np.exp(brentq(score, *LOG_NU_BRACKET, xtol=1e-14, maxiter=500)))
    warnings.warn(message, BoundaryWarning, stacklevel=3)
    return mu, nu
