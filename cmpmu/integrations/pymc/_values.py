"""What the PyTensor operators compute, from arrays of one shape.

A derivative that is not finite becomes 0. It belongs to a branch that PyMC discards, where a
NaN would still spoil the sum.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ... import _core
from ..._core import MAX_MU, Floats
from ...dist._cmp_mu import cmp_mu
from ...dist._derivatives import scores
from ._interval import log_mass

_STEP = 1e-4  # of the distance over which the function bends


def _finite(slopes: Sequence[Floats]) -> list[Floats]:
    return [np.where(np.isfinite(slope), slope, 0.0) for slope in slopes]


def log_pmf_with_slopes(k: Floats, mu: Floats, nu: Floats) -> list[Floats]:
    value, *slopes = scores(k, mu, nu)
    return [value, *_finite(slopes)]


def log_pmf_curvatures(k: Floats, mu: Floats, nu: Floats) -> list[Floats]:
    """Return the derivatives by mu mu, mu nu and nu nu."""
    return _finite(_core.curvatures(k, mu, nu)[3:6])


def _slope(function: Callable[[Floats], Floats], at: Floats, step: Floats) -> Floats:
    low, high = np.maximum(at - step, 0.0), at + step
    return (function(high) - function(low)) / (high - low)


@np.errstate(all="ignore")
def _with_slopes(
    function: Callable[[Floats, Floats], Floats], mu: Floats, nu: Floats
) -> list[Floats]:
    """The slopes are central differences: a tail has no formula for them."""
    variance = _core.quantity("variance", mu, nu)[0]
    mu_scale = np.maximum(np.minimum(variance, np.sqrt(variance)), 1e-8 * mu)
    mu_step = np.minimum(_STEP * np.minimum(mu, mu_scale), MAX_MU - mu)
    by_mu = _slope(lambda moved: function(moved, nu), mu, mu_step)
    by_nu = _slope(lambda moved: function(mu, moved), nu, _STEP * (nu + 0.01 / (1 + mu)))
    return [function(mu, nu), *_finite([by_mu, by_nu])]


def log_tail_with_slopes(k: Floats, mu: Floats, nu: Floats, *, upper: bool) -> list[Floats]:
    tail = cmp_mu.logsf if upper else cmp_mu.logcdf
    return _with_slopes(lambda mu, nu: tail(k, mu, nu), mu, nu)


def log_mass_with_slopes(first: Floats, last: Floats, mu: Floats, nu: Floats) -> list[Floats]:
    return _with_slopes(partial(log_mass, first, last), mu, nu)


def quantile(q: Floats, mu: Floats, nu: Floats) -> list[Floats]:
    return [np.maximum(cmp_mu.ppf(q, mu, nu), 0.0)]  # scipy puts the quantile 0 at -1
