"""Functions of (mu, nu) and their derivatives, read off a state of arrays or of tensors.

Each takes the array module (numpy or torch) and an order, and returns for that order
0: (value,)    1: (value, by mu, by nu)    2: (by mu mu, by mu nu, by nu nu).
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from . import state as col
from .state import SERIES_MU, State

Terms = tuple[Any, ...]


def times(xp: ModuleType, a: Any, b: Any) -> Any:
    """Return a * b, where a factor of 0 beats an infinite one."""
    return xp.where(((a == 0) & xp.isinf(b)) | (xp.isinf(a) & (b == 0)), 0.0, a * b)


def _log_rate(xp: ModuleType, s: State, order: int) -> Terms:
    if order == 2:
        return -s.variance_mu / s.variance / s.variance, s.slope_mu, s.slope_nu
    log_base = xp.log1p(xp.floor(s.mu))
    lift = times(xp, s.nu, log_base)
    value = xp.where(xp.isinf(lift) & ~xp.isnan(s.tilt), math.inf, s.tilt + lift)
    return (value, 1 / s.variance, s.slope + log_base) if order else (value,)


def _rate(xp: ModuleType, s: State, order: int) -> Terms:
    if order == 0:
        return (xp.exp(_log_rate(xp, s, 0)[0]),)
    log_rate, _, log_by_nu = _log_rate(xp, s, 1)
    rate = xp.exp(log_rate)
    by_mu = xp.where(s.variance == s.mu, xp.where(s.mu == 0, 1.0, rate / s.mu), rate / s.variance)
    if order == 1:
        return rate, by_mu, rate * log_by_nu
    limit = 2 - 2 ** (2 - s.nu)
    return (
        xp.where(s.mu < SERIES_MU, limit, by_mu * (1 - s.variance_mu) / s.variance),
        by_mu * log_by_nu + rate * s.slope_mu,
        rate * (log_by_nu**2 + s.slope_nu),
    )


def _variance(xp: ModuleType, s: State, order: int) -> Terms:
    if order == 2:
        return s.variance_mu_mu, s.variance_mu_nu, s.variance_nu_nu
    if order == 1:
        return s.variance, s.variance_mu, -times(xp, s.slope_mu, s.variance) * s.variance
    return (s.variance,)


def _excess(xp: ModuleType, s: State, order: int) -> Terms:
    """E g(Y), with the anchor held fixed under differentiation."""
    if order == 2:
        return s.slope_mu, s.slope_nu, -s.information_nu
    return (s.excess, s.slope, -s.information) if order else (s.excess,)


def _entropy(xp: ModuleType, s: State, order: int) -> Terms:
    if order == 2:
        return (
            times(xp, s.nu, s.slope_mu) - 1 / s.variance,
            times(xp, s.nu, s.slope_nu),
            -s.information - times(xp, s.nu, s.information_nu),
        )
    value = times(xp, s.nu, s.excess) - times(xp, s.tilt, s.mu - xp.floor(s.mu)) - s.log_anchor
    if order == 1:
        return value, times(xp, s.nu, s.slope) - s.tilt, -times(xp, s.nu, s.information)
    return (value,)


def _mode(xp: ModuleType, s: State, order: int) -> Terms:
    """floor(lambda**(1 / nu)). The slack breaks a tie upwards, as for torch's Poisson."""
    base = xp.floor(s.mu) + 1
    slack = 2e-12 / (1 + xp.sqrt(s.variance))
    log_ratio = (xp.clip(s.tilt, -1e4, None) + slack) / xp.clip(abs(s.nu), None, 1e25)
    rise = xp.clip(xp.floor(base * xp.expm1(log_ratio)), None, 0)
    return (xp.clip(base + rise, 0, None),)


class Formula(NamedTuple):
    terms: Callable[[ModuleType, State, int], Terms]
    widths: tuple[int, ...]  # the state columns that each order needs


FORMULAS = {
    "log_rate": Formula(_log_rate, (col.FOR_PMF, col.FOR_SCORES, col.FOR_HESSIAN)),
    "rate": Formula(_rate, (col.FOR_PMF, col.FOR_SCORES, col.FOR_HESSIAN)),
    "variance": Formula(_variance, (col.FOR_VARIANCE, col.FOR_HESSIAN, col.FULL)),
    "excess": Formula(_excess, (col.FOR_SCORES, col.FOR_INFORMATION, col.FULL)),
    "mode": Formula(_mode, (col.FOR_VARIANCE,)),
    "entropy": Formula(_entropy, (col.FOR_SCORES, col.FOR_INFORMATION, col.FULL)),
}
