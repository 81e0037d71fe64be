"""The log pmf's derivatives in (mu, nu), or in their logs, for one vector of a state."""

import math

from . import state as col
from .jit import helper, inlined
from .lanes import Lanes, at_most, floor, load, spread, where
from .lanes.elementary import exp_weight, expm1, log
from .state import Floats
from .weights import combine, excess, times

LOG_2 = math.log(2)

# A log probability; its derivatives by mu and nu; and those by mu mu, mu nu and nu nu.
Terms = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]


@inlined
def relative_precision(columns: Floats, i: int) -> Lanes:
    """Return the mean over the variance."""
    mu = load(columns, col.MU, i)
    return where(mu < col.TINY_MU, 1.0, mu / load(columns, col.VARIANCE, i))


@inlined
def first_order(y: Lanes, columns: Floats, i: int, logs: bool) -> tuple[Lanes, Lanes, Lanes]:
    mu, nu = load(columns, col.MU, i), load(columns, col.NU, i)
    anchor, variance = floor(mu), load(columns, col.VARIANCE, i)
    g, gap = excess(y - anchor, anchor), y - mu
    log_ratio = combine(y - anchor, g, nu, load(columns, col.TILT, i))
    value = at_most(load(columns, col.LOG_ANCHOR, i) + log_ratio, 0.0)
    by_nu = load(columns, col.SLOPE, i) * gap - (g - load(columns, col.EXCESS, i))
    precision = relative_precision(columns, i)
    if logs:
        return value, times(gap, precision), times(by_nu, nu)
    return value, where(y == 0.0, -precision, times(gap, 1.0 / variance)), by_nu


@helper
def second_order(
    gap: Lanes, by_mu: Lanes, by_nu: Lanes, columns: Floats, i: int, logs: bool
) -> tuple[Lanes, Lanes, Lanes]:
    """`gap` is the count less mu. The results are linear in it and in the two scores."""
    mu, nu = load(columns, col.MU, i), load(columns, col.NU, i)
    variance, variance_mu = load(columns, col.VARIANCE, i), load(columns, col.VARIANCE_MU, i)
    cross = times(gap, load(columns, col.SLOPE_MU, i))
    by_nu_nu = gap * load(columns, col.SLOPE_NU, i) - load(columns, col.INFORMATION, i)
    if logs:
        by_mu_mu = by_mu - relative_precision(columns, i) * (mu + by_mu * variance_mu)
        return by_mu_mu, times(cross * mu, nu), by_nu + times(by_nu_nu, nu * nu)
    limit_at_zero = 2.0 * exp_weight(-LOG_2 * nu) - 1.0
    by_mu_mu = -(1.0 + by_mu * variance_mu) / variance
    return where((gap == -mu) & (mu < col.SERIES_MU), limit_at_zero, by_mu_mu), cross, by_nu_nu


@inlined
def truncation_terms(columns: Floats, i: int, logs: bool, is_second: bool) -> Terms:
    """Return -log P(Y > 0) and its derivatives. The second ones are 0 unless `is_second`."""
    mu, zeros = load(columns, col.MU, i), spread(0.0)
    is_tiny = mu < col.TINY_MU  # P(Y > 0) is then mu
    log_zero, by_mu, by_nu = first_order(zeros, columns, i, logs)
    positive = -expm1(log_zero)
    odds = exp_weight(log_zero) / positive
    mu_mu = mu_nu = nu_nu = zeros
    if is_second:
        mu_mu, mu_nu, nu_nu = second_order(-mu, by_mu, by_nu, columns, i, logs)
        mu_mu = times(odds, mu_mu + by_mu * by_mu / positive)
        mu_mu = where(is_tiny, where(logs, 0.0, 1.0 / (mu * mu)), mu_mu)
        mu_nu = where(is_tiny, 0.0, times(odds, mu_nu + by_mu * by_nu / positive))
        nu_nu = where(is_tiny, 0.0, times(odds, nu_nu + by_nu * by_nu / positive))
    return (
        -where(is_tiny, load(columns, col.TILT, i), log(positive)),
        where(is_tiny, where(logs, -1.0, -1.0 / mu), times(odds, by_mu)),
        where(is_tiny, 0.0, times(odds, by_nu)),
        mu_mu,
        mu_nu,
        nu_nu,
    )
