"""The distribution between two counts, `first` and `last`, both included.

Everything is on the log scale, so that the interval may lie far out in a tail.
"""

import numpy as np

from ... import _core
from ..._core import Floats
from ..._core.state import Integers
from ...dist._base import draw_seeds
from ...dist._cmp_mu import cmp_mu

_REACH = 100  # standard deviations, over which a tail falls by far more than 1e-16
_REJECTION_ROUNDS = 8
_MAX_COUNT = 2.0**53


def log_mass_terms(first: Floats, last: Floats, mu: Floats, nu: Floats, order: int) -> list[Floats]:
    """Return log P(first <= Y <= last) and its derivatives. The interval may be empty."""
    first = np.maximum(first, 0)
    is_empty = (last < first) | (first == np.inf)
    differentiate = _core.scores if order == 1 else _core.curvatures
    value, *slopes = differentiate(
        np.where(is_empty, 0, first), mu, nu, upper=np.where(is_empty, np.inf, last)
    )
    return [np.where(is_empty, value - np.inf, value), *slopes[:5]]


def log_mass(first: Floats, last: Floats, mu: Floats, nu: Floats) -> Floats:
    return log_mass_terms(first, last, mu, nu, order=1)[0]


@np.errstate(all="ignore")
def quantile(q: Floats, first: Floats, last: Floats, mu: Floats, nu: Floats) -> Floats:
    """Return the least count whose cdf within the interval is at least `q`, by bisection."""
    least, most = cmp_mu.support(mu, nu)
    first, last = np.maximum(first, least), np.minimum(last, most)
    total, is_upper = log_mass(first, last, mu, nu), q > 0.5
    target = total + np.log(np.minimum(q, 1 - q))
    reach = _REACH * (np.sqrt(_core.quantity("variance", mu, nu)[0]) + 1)
    below, above = first - 1, np.minimum(last, np.ceil(np.maximum(first, mu) + reach))
    while True:
        middle = np.floor((below + above) / 2)
        is_open = (below < middle) & (middle < above)
        if not is_open.any():
            return np.where(total > -np.inf, np.where(q == 1, last, above), np.nan)
        ends = np.where(is_upper, middle + 1, first), np.where(is_upper, last, middle)
        mass = log_mass(*ends, mu, nu)
        has_passed = np.where(is_upper, mass <= target, mass >= target)
        above = np.where(is_open & has_passed, middle, above)
        below = np.where(is_open & ~has_passed, middle, below)


def sample(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    first: Floats,
    last: Floats,
    mu: Floats,
    nu: Floats,
) -> Integers:
    """Draw by rejection, which is quick, and by inversion where that keeps missing the interval."""
    draws = np.array(cmp_mu.rvs(mu, nu, size=shape, random_state=rng), np.int64).ravel()
    is_possible = (log_mass(first, last, mu, nu) > -np.inf) & (first <= _MAX_COUNT)
    if not is_possible.all():
        bad = [a[~is_possible][0] for a in np.broadcast_arrays(first, last, mu, nu)]
        raise ValueError(
            "lower and upper must enclose a count below 2**53 that can occur, but they leave the "
            "counts from {:g} to {:g}, at mu = {:g} and nu = {:g}".format(*bad)
        )
    first, last, mu, nu = (np.broadcast_to(a, shape).ravel() for a in (first, last, mu, nu))
    at = np.flatnonzero((draws < first) | (draws > last))
    lowest = int((first >= 1).all())  # the core can leave out zeros itself
    for _ in range(_REJECTION_ROUNDS):
        if not at.size:
            break
        draws[at] = _core.sample(draw_seeds(at.size, rng), mu[at], nu[at], lowest=lowest)
        at = at[(draws[at] < first[at]) | (draws[at] > last[at])]
    if at.size:
        draws[at] = quantile(rng.random(at.size), first[at], last[at], mu[at], nu[at])
    return draws.reshape(shape)
