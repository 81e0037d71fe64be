"""Maximum likelihood for independent, identically distributed counts."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from .. import _core
from .._caps import LimitRange, cap_advice
from .._checks import (
    BoundaryWarning,
    as_floats,
    require_counts,
    require_upper,
    require_weights,
    warn,
)
from .._core import MAX_MU, Floats

LOG_NU_BRACKET = (-80.0, 50.0)  # outside it nu has no visible effect, for any mu
_LOG_MAX_MU = math.log(MAX_MU) - 1e-9
_GEOMETRIC = (
    "the counts are at least as dispersed as a geometric distribution, the widest of this family: "
    "nu = 0. A negative binomial may fit them better"
)
ALL_OPEN_ENDED = "every count is open-ended, so the likelihood rises for ever with mu"


class CensoredSample(NamedTuple):
    """Counts from `lower` to `upper`, whose log means are a common log rate plus `offset`.

    Some `lower` must be above 0, and some `upper` finite.
    """

    lower: Floats
    upper: Floats
    weights: Floats
    offset: Floats | float = 0.0

    def scores(self, log_rate: float, log_nu: float) -> list[float]:
        """Return the log-likelihood, and its derivatives in the two arguments."""
        log_mu = np.minimum(log_rate + self.offset, _LOG_MAX_MU)
        by_row = _core.scores(self.lower, log_mu, log_nu, logs=True, upper=self.upper)
        # Beside a point mass a score is infinite, and only its sign matters.
        return [float(own.clip(-1e290, 1e290) @ self.weights) for own in by_row]

    def best_log_rate(self, log_nu: float, tolerance: float = 1e-14) -> float:
        def score(log_rate: float) -> float:
            return self.scores(log_rate, log_nu)[1]

        exposure = np.logaddexp.reduce(np.log(self.weights) + self.offset)
        near = math.log(self.lower @ self.weights) - exposure
        stride = math.copysign(0.25, score(near))
        while score(near + stride) * stride > 0:
            near, stride = near + stride, 2 * stride
            if abs(stride) > 4 * _LOG_MAX_MU:
                return near
        return float(brentq(score, near, near + stride, xtol=tolerance, maxiter=500))

    def profile_score(self, log_nu: float, tolerance: float = 1e-14) -> float:
        """Return the score for log nu at the best rate."""
        return self.scores(self.best_log_rate(log_nu, tolerance), log_nu)[2]


def _read_beside(values: ArrayLike, name: str, counts: Floats) -> Floats:
    numbers = as_floats(values, name)
    if numbers.shape != counts.shape:
        raise ValueError(f"{name} has shape {numbers.shape}, but counts has {counts.shape}")
    return numbers


def _tabulate(
    counts: ArrayLike, weights: ArrayLike | None, upper: ArrayLike | None
) -> tuple[Floats, Floats, Floats]:
    """Return the ends of the distinct observations that occur, and their weights."""
    values = as_floats(counts, "counts")
    if values.ndim != 1 or not values.size:
        raise ValueError(
            f"counts must be one-dimensional and not empty, but has shape {values.shape}"
        )
    require_counts(values, "counts")
    frequencies = (
        np.ones_like(values) if weights is None else _read_beside(weights, "weights", values)
    )
    require_weights(frequencies, "weights")
    lower, places = np.unique(values, return_inverse=True)
    limits = lower
    if upper is not None:
        if np.ndim(upper) == 0 and (cap := float(as_floats(upper, "upper"))) < np.inf:
            raise ValueError(f"upper must hold a limit for each count. {cap_advice(cap)}")
        given = _read_beside(upper, "upper", values)
        require_upper(given, values, may_be_nan=False)
        limits, limit_places = np.unique(given, return_inverse=True)
        pairs, places = np.unique(places * len(limits) + limit_places, return_inverse=True)
        lower, limits = lower[pairs // len(limits)], limits[pairs % len(limits)]
    # A power of two rescales without rounding.
    totals: np.ndarray = np.bincount(places, np.ldexp(frequencies, -np.frexp(frequencies.max())[1]))
    return lower[totals > 0], limits[totals > 0], totals[totals > 0]


def _fit_exact(values: Floats, totals: Floats) -> tuple[float, float, str]:
    """Return mu, nu, and a message if they are on a boundary."""
    mu = float(values[0] + (values - values[0]) @ totals / totals.sum())

    def score(log_nu: float) -> float:
        return float(_core.scores(values, mu, np.exp(log_nu))[2] @ totals)

    if mu == 0:
        return mu, np.inf, "all counts are zero: mu = 0, and any nu fits as well as nu = inf"
    if values[-1] - values[0] <= 1:
        return mu, np.inf, "the counts take one value, or two neighbouring ones: nu = inf"
    if score(LOG_NU_BRACKET[0]) <= 0:
        return mu, 0.0, _GEOMETRIC
    return mu, float(np.exp(brentq(score, *LOG_NU_BRACKET, xtol=1e-14, maxiter=500))), ""


def _fit_censored(sample: CensoredSample) -> tuple[float, float, str]:
    lower, upper, weights, _ = sample
    highest, lowest = float(lower.max()), float(upper.min())
    if lowest == np.inf:
        return np.inf, np.inf, f"{ALL_OPEN_ENDED}: mu = inf, and any nu fits as well as nu = inf"
    if highest <= lowest:
        message = f"every count may be {highest:g}, so no fit is better than that one value"
        if (cap := LimitRange.of(lower, upper).cap) is not None:
            message += f". {cap_advice(cap)}"
        return highest, np.inf, message
    if highest == lowest + 1:
        above, below = weights[lower == highest].sum(), weights[upper == lowest].sum()
        message = f"every count may be {lowest:g} or {highest:g}, so no nu fits better than inf"
        return lowest + float(above / (above + below)), np.inf, message
    # The likelihood may peak more than once. It falls in the end, as some counts lie 2 apart.
    grid = [LOG_NU_BRACKET[0], *np.arange(-math.log(highest) - 4, math.log(highest) + 6)]
    slopes = [sample.profile_score(log_nu) for log_nu in grid]
    while slopes[-1] > 0 and grid[-1] < LOG_NU_BRACKET[1]:
        grid.append(grid[-1] + 1)
        slopes.append(sample.profile_score(grid[-1]))
    peaks = [grid[0]] if slopes[0] <= 0 else []
    peaks += [
        brentq(sample.profile_score, *grid[j : j + 2], xtol=1e-13, maxiter=500)
        for j in range(len(grid) - 1)
        if slopes[j] > 0 >= slopes[j + 1]
    ]
    log_nu = max(
        peaks or [grid[-1]], key=lambda own: sample.scores(sample.best_log_rate(own), own)[0]
    )
    message = _GEOMETRIC if log_nu == grid[0] else ""
    if (log_mu := sample.best_log_rate(log_nu)) > _LOG_MAX_MU:
        raise ValueError(f"these censored counts need a mean above {MAX_MU:g}, which is the limit")
    return math.exp(log_mu), 0.0 if message else math.exp(log_nu), message


def fit_counts(
    counts: ArrayLike, weights: ArrayLike | None, upper: ArrayLike | None
) -> tuple[float, float]:
    lower, limits, totals = _tabulate(counts, weights, upper)
    if (lower == limits).all():
        mu, nu, message = _fit_exact(lower, totals)
    else:
        mu, nu, message = _fit_censored(CensoredSample(lower, limits, totals))
    if message:
        warn(message, BoundaryWarning)
    return mu, nu
