"""The log pmf and its derivatives in (mu, nu)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import state as col
from .evaluate import evaluate
from .jit import inlined, kernel
from .simd import exp_weight
from .state import Floats, Integers
from .weights import combine, excess, is_count, log_probability


@kernel
def _log_pmf(values: Floats, rows: Floats, index: Integers, out: Floats) -> None:
    for i in range(values.size):
        y, row = values[i], rows[index[i]]
        if math.isnan(y) or math.isnan(row[col.TILT]):
            out[0, i] = math.nan
        else:
            out[0, i] = log_probability(y, row) if is_count(y) else -math.inf


@inlined
def _first_order(y: float, row: Floats, logs: bool) -> tuple[float, float, float]:
    mu, nu, variance = row[col.MU], row[col.NU], row[col.VARIANCE]
    anchor = np.floor(mu)
    g, gap = excess(y - anchor, anchor), y - mu
    value = min(row[col.LOG_ANCHOR] + combine(y - anchor, g, nu, row[col.TILT]), 0.0)
    by_nu = row[col.SLOPE] * gap - (g - row[col.EXCESS])
    precision = 1.0 if mu < col.TINY_MU else mu / variance
    if logs:
        return value, _times(gap, precision), _times(by_nu, nu)
    return value, -precision if y == 0.0 else _times(gap, 1.0 / variance), by_nu


@inlined
def _second_order(
    y: float, by_mu: float, by_nu: float, row: Floats, logs: bool
) -> tuple[float, float, float]:
    mu, nu, variance = row[col.MU], row[col.NU], row[col.VARIANCE]
    cross = _times(y - mu, row[col.SLOPE_MU])
    by_nu_nu = (y - mu) * row[col.SLOPE_NU] - row[col.INFORMATION]
    if logs:
        precision = 1.0 if mu < col.TINY_MU else mu / variance
        by_mu_mu = by_mu - precision * (mu + by_mu * row[col.VARIANCE_MU])
        return by_mu_mu, _times(cross * mu, nu), by_nu + _times(by_nu_nu, nu * nu)
    if y == 0.0 and mu < col.SERIES_MU:
        return 2.0 ** (1.0 - nu) - 1.0, cross, by_nu_nu
    return -(1.0 + by_mu * row[col.VARIANCE_MU]) / variance, cross, by_nu_nu


@inlined
def _times(a: float, b: float) -> float:
    """Return a * b, or 0 if a is 0 even though b is infinite."""
    return a * b if a != 0.0 else 0.0


@kernel
def _derivatives(values: Floats, rows: Floats, index: Integers, out: Floats, logs: bool) -> None:
    for i in range(values.size):
        y, row = values[i], rows[index[i]]
        if not is_count(y) or math.isnan(row[col.TILT]):
            for j in range(out.shape[0]):
                out[j, i] = math.nan
            if not (math.isnan(y) or math.isnan(row[col.TILT])):
                out[0, i] = -math.inf
            continue
        out[0, i], out[1, i], out[2, i] = _, by_mu, by_nu = _first_order(y, row, logs)
        if out.shape[0] > 3:
            out[3, i], out[4, i], out[5, i] = _second_order(y, by_mu, by_nu, row, logs)
            out[6, i], out[7, i] = row[col.VARIANCE], row[col.INFORMATION]


@kernel
def _condition_on_positive(
    values: Floats, rows: Floats, index: Integers, out: Floats, logs: bool, skip_zeros: bool
) -> None:
    """Take log P(Y > 0), and its derivatives, off what `_derivatives` wrote."""
    for i in range(values.size):
        y, row = values[i], rows[index[i]]
        mu = row[col.MU]
        if math.isnan(row[col.TILT]):
            continue
        if y == 0.0:
            for j in range(min(out.shape[0], 6)):
                out[j, i] = 0.0 if skip_zeros else math.nan
            out[0, i] = 0.0 if skip_zeros else -math.inf
        elif mu < col.TINY_MU:  # P(Y > 0) is mu
            if y == 1.0:
                out[0, i] = 0.0
            else:
                out[0, i] -= row[col.TILT] if out[0, i] > -math.inf else 0.0
            out[1, i] -= 1.0 if logs else 1.0 / mu
            if out.shape[0] > 3 and not logs:
                out[3, i] += 1.0 / (mu * mu)
        else:
            log_zero, by_mu, by_nu = _first_order(0.0, row, logs)
            zero = exp_weight(log_zero)
            positive = 1.0 - zero if zero < 0.9 else -math.expm1(log_zero)
            odds = zero / positive
            out[0, i] = min(out[0, i] - math.log(positive), 0.0)
            out[1, i] += _times(odds, by_mu)
            out[2, i] += _times(odds, by_nu)
            if out.shape[0] > 3 and odds > 0.0:
                mu_mu, mu_nu, nu_nu = _second_order(0.0, by_mu, by_nu, row, logs)
                out[3, i] += odds * (mu_mu + by_mu * by_mu / positive)
                out[4, i] += odds * (mu_nu + by_mu * by_nu / positive)
                out[5, i] += odds * (nu_nu + by_nu * by_nu / positive)
        if y == 1.0 and mu < col.SERIES_MU:
            out[1, i] = -(2.0 ** -row[col.NU]) * (mu if logs else 1.0)


def _kernel_for(form: str) -> Callable[..., None]:
    def conditioned(values: Floats, rows: Floats, index: Integers, out: Floats, logs: bool) -> None:
        exact = out if out.dtype == np.float64 else np.empty(out.shape)  # the two parts cancel
        _derivatives(values, rows, index, exact, logs)
        _condition_on_positive(values, rows, index, exact, logs, form == "hurdle_log_prob")
        with np.errstate(over="ignore"):
            out[...] = exact

    return _derivatives if form == "log_prob" else conditioned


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
        _kernel_for(form), y, mu, nu, logs, width=col.FOR_SCORES, outputs=3, logs=logs, **settings
    )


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
        _kernel_for(form), y, mu, nu, logs, width=col.FOR_HESSIAN, outputs=8, logs=logs, **settings
    )
