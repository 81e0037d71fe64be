"""The log pmf and its derivatives in (mu, nu)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import state as col
from .evaluate import evaluate
from .jit import helper, inlined, kernel
from .lanes import LANES, Lanes, any_lane, at_most, floor, load, spread, store, where
from .lanes.elementary import exp, exp_weight, expm1, log
from .state import Floats
from .weights import combine, excess, is_count, log_probability, times

_LOG_2 = math.log(2)


@inlined
def _off_support(y: Lanes, tilt: Lanes) -> Lanes:
    """Return the log pmf of what is no count, or has no valid parameters."""
    return where((y != y) | (tilt != tilt), math.nan, -math.inf)


@kernel
def _log_pmf(values: Floats, columns: Floats, out: Floats) -> None:
    for i in range(0, values.size, LANES):
        y, mu, nu = load(values, 0, i), load(columns, col.MU, i), load(columns, col.NU, i)
        tilt = load(columns, col.TILT, i)
        value = log_probability(y, mu, nu, tilt, load(columns, col.LOG_ANCHOR, i))
        store(out, 0, i, where(is_count(y) & (tilt == tilt), value, _off_support(y, tilt)))


@inlined
def _first_order(y: Lanes, columns: Floats, i: int, logs: bool) -> tuple[Lanes, Lanes, Lanes]:
    mu, nu = load(columns, col.MU, i), load(columns, col.NU, i)
    anchor, variance = floor(mu), load(columns, col.VARIANCE, i)
    g, gap = excess(y - anchor, anchor), y - mu
    log_ratio = combine(y - anchor, g, nu, load(columns, col.TILT, i))
    value = at_most(load(columns, col.LOG_ANCHOR, i) + log_ratio, 0.0)
    by_nu = load(columns, col.SLOPE, i) * gap - (g - load(columns, col.EXCESS, i))
    precision = where(mu < col.TINY_MU, 1.0, mu / variance)
    if logs:
        return value, times(gap, precision), times(by_nu, nu)
    return value, where(y == 0.0, -precision, times(gap, 1.0 / variance)), by_nu


@helper
def _second_order(
    y: Lanes, by_mu: Lanes, by_nu: Lanes, columns: Floats, i: int, logs: bool
) -> tuple[Lanes, Lanes, Lanes]:
    mu, nu = load(columns, col.MU, i), load(columns, col.NU, i)
    variance, variance_mu = load(columns, col.VARIANCE, i), load(columns, col.VARIANCE_MU, i)
    cross = times(y - mu, load(columns, col.SLOPE_MU, i))
    by_nu_nu = (y - mu) * load(columns, col.SLOPE_NU, i) - load(columns, col.INFORMATION, i)
    if logs:
        precision = where(mu < col.TINY_MU, 1.0, mu / variance)
        by_mu_mu = by_mu - precision * (mu + by_mu * variance_mu)
        return by_mu_mu, times(cross * mu, nu), by_nu + times(by_nu_nu, nu * nu)
    limit = 2.0 * exp_weight(-_LOG_2 * nu) - 1.0
    by_mu_mu = -(1.0 + by_mu * variance_mu) / variance
    return where((y == 0.0) & (mu < col.SERIES_MU), limit, by_mu_mu), cross, by_nu_nu


@kernel
def _derivatives(values: Floats, columns: Floats, out: Floats, logs: bool) -> None:
    for i in range(0, values.size, LANES):
        y, tilt = load(values, 0, i), load(columns, col.TILT, i)
        is_defined = is_count(y) & (tilt == tilt)
        value, by_mu, by_nu = _first_order(y, columns, i, logs)
        store(out, 0, i, where(is_defined, value, _off_support(y, tilt)))
        store(out, 1, i, where(is_defined, by_mu, math.nan))
        store(out, 2, i, where(is_defined, by_nu, math.nan))
        if out.shape[0] > 3:
            moments = load(columns, col.VARIANCE, i), load(columns, col.INFORMATION, i)
            terms = _second_order(y, by_mu, by_nu, columns, i, logs) + moments
            for j in range(len(terms)):
                store(out, 3 + j, i, where(is_defined, terms[j], math.nan))


@kernel
def _condition_on_positive(
    values: Floats, columns: Floats, out: Floats, logs: bool, skip_zeros: bool
) -> None:
    """Take log P(Y > 0), and its derivatives, off what `_derivatives` wrote."""
    zeros = spread(0.0)
    for i in range(0, values.size, LANES):
        y, mu, tilt = load(values, 0, i), load(columns, col.MU, i), load(columns, col.TILT, i)
        is_zero, is_tiny = (y == 0.0) & (tilt == tilt), mu < col.TINY_MU  # P(Y > 0) is then mu
        log_zero, by_mu, by_nu = _first_order(zeros, columns, i, logs)
        positive = -expm1(log_zero)
        odds = exp_weight(log_zero) / positive

        value = load(out, 0, i)
        value -= where(value > -math.inf, where(is_tiny, tilt, log(positive)), 0.0)
        value = where(is_tiny & (y == 1.0) & (tilt == tilt), 0.0, at_most(value, 0.0))
        store(out, 0, i, where(is_zero, 0.0 if skip_zeros else -math.inf, value))

        first = where(is_tiny, where(logs, -1.0, -1.0 / mu), times(odds, by_mu))
        mu_mu = mu_nu = nu_nu = zeros
        if out.shape[0] > 3:
            mu_mu, mu_nu, nu_nu = _second_order(zeros, by_mu, by_nu, columns, i, logs)
            mu_mu = times(odds, mu_mu + by_mu * by_mu / positive)
            mu_mu = where(is_tiny, where(logs, 0.0, 1.0 / (mu * mu)), mu_mu)
            mu_nu = where(is_tiny, 0.0, times(odds, mu_nu + by_mu * by_nu / positive))
            nu_nu = where(is_tiny, 0.0, times(odds, nu_nu + by_nu * by_nu / positive))
        changes = first, where(is_tiny, 0.0, times(odds, by_nu)), mu_mu, mu_nu, nu_nu
        for j in range(1, min(out.shape[0], 6)):
            changed = load(out, j, i) + changes[j - 1]
            store(out, j, i, where(is_zero, 0.0 if skip_zeros else math.nan, changed))

        cancels = (y == 1.0) & (mu < col.SERIES_MU) & (tilt == tilt)
        if any_lane(cancels):
            limit = -exp(-_LOG_2 * load(columns, col.NU, i)) * where(logs, mu, 1.0)
            store(out, 1, i, where(cancels, limit, load(out, 1, i)))


def _conditioned(
    values: Floats, columns: Floats, out: Floats, logs: bool, *, skip_zeros: bool
) -> None:
    exact = out if out.dtype == np.float64 else np.empty(out.shape)  # the two parts cancel
    _derivatives(values, columns, exact, logs)
    _condition_on_positive(values, columns, exact, logs, skip_zeros)
    if exact is not out:
        with np.errstate(over="ignore"):
            out[...] = exact


_KERNELS: dict[str, Callable[..., None]] = {
    "log_prob": _derivatives,
    "truncated_log_prob": partial(_conditioned, skip_zeros=False),
    "hurdle_log_prob": partial(_conditioned, skip_zeros=True),
}


def log_pmf(y: ArrayLike, mu: ArrayLike, nu: ArrayLike, **settings: Any) -> Floats:
    """Return log p(y): -inf where y is no count, NaN where a parameter is invalid."""
    return evaluate(_log_pmf, y, mu, nu, width=col.FOR_PMF, **settings)[0]


def scores(
    y: ArrayLike,
    mu: ArrayLike,
    nu: ArrayLike,
    *,
    logs: bool = False,
    form: str = "log_prob",
    **settings: Any,
) -> list[Floats]:
    """Return log p(y) and its derivatives in (mu, nu).

    With `logs`, both the parameters given and the derivatives are in (log mu, log nu).
    The `form` "truncated_log_prob" is that of Y given Y > 0. So is "hurdle_log_prob", except
    that a zero, which a hurdle scores elsewhere, gives 0 throughout.
    """
    return evaluate(
        _KERNELS[form], y, mu, nu, logs, width=col.FOR_SCORES, outputs=3, logs=logs, **settings
    )


def log_scale_scores(y: ArrayLike, mu: ArrayLike, nu: ArrayLike) -> list[Floats]:
    """Return log p(y) and its derivatives in (log mu, log nu), from mu and nu themselves."""
    return evaluate(_derivatives, y, mu, nu, True, width=col.FOR_SCORES, outputs=3)


def curvatures(
    y: ArrayLike,
    mu: ArrayLike,
    nu: ArrayLike,
    *,
    logs: bool = False,
    form: str = "log_prob",
    **settings: Any,
) -> list[Floats]:
    """Return `scores`; then the derivatives by mu mu, mu nu and nu nu; then the variance and
    the information for nu, both of the untruncated distribution."""
    return evaluate(
        _KERNELS[form], y, mu, nu, logs, width=col.FOR_HESSIAN, outputs=8, logs=logs, **settings
    )
