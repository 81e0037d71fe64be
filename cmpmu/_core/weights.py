"""Unnormalised log probabilities, centred on an anchor so that nothing cancels."""

import math

import numpy as np

from .jit import helper, inlined
from .lanes import Lanes, any_lane, at_least, at_most, floor, fma, gather, polynomial, where
from .lanes.elementary import ATANH_LIMIT, atanh_rest, log_normal
from .state import Floats

# x * stirling_error(x) in 1 / x**2, highest power first.
STIRLING_SERIES = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
STIRLING_FROM = 16
SMALL = 64  # g is tabulated for anchor + |step| below it
OFF_SUPPORT = 1e10  # g below the count 0, in the table


def _stirling_errors() -> Floats:
    """Tabulate `stirling_error` by its recurrence, from above; entry 0 is unused."""
    errors = np.zeros(STIRLING_FROM + 1)
    errors[-1] = np.polyval(STIRLING_SERIES, STIRLING_FROM**-2) / STIRLING_FROM
    for x in range(STIRLING_FROM - 1, 0, -1):
        errors[x] = errors[x + 1] + sum((2 * x + 1.0) ** -p / (p + 1) for p in range(40, 0, -2))
    return errors


def tabulate_excess(anchors: int, reach: int) -> Floats:
    """Return g for each anchor from 0, at the steps from -reach to reach - 1."""
    bases, offsets = np.arange(1.0, anchors + 1)[:, None], np.arange(-reach, reach - 1)
    # A step from y to y + 1 adds log((y + 1) / base).
    rises = abs(np.log1p(np.maximum(offsets, 1 - bases) / bases))
    below = np.cumsum(rises[:, reach - 1 :: -1], axis=1)[:, ::-1]
    g = np.hstack([below, 0 * bases, np.cumsum(rises[:, reach:], axis=1)])
    return np.where(bases + np.arange(-reach, reach) > 0, g, OFF_SUPPORT)


STIRLING_ERRORS = _stirling_errors()
_STIRLING_ROW = STIRLING_ERRORS[None].copy()
SMALL_EXCESSES = tabulate_excess(SMALL, SMALL).reshape(-1, 1)  # so that a row shifts the step


@inlined
def stirling_error(x: Lanes) -> Lanes:
    """Return lgamma(x) less Stirling's formula. Below STIRLING_FROM, x must be whole."""
    inverse = 1.0 / x
    error = polynomial(inverse * inverse, STIRLING_SERIES) * inverse
    is_small = x < STIRLING_FROM
    if any_lane(is_small):
        places = where(is_small, at_least(x + 0.5, 0.0), 0.0)
        error = where(is_small, gather(_STIRLING_ROW, 0, places), error)
    return error


@inlined
def excess_from(step: Lanes, base: Lanes, base_error: Lanes) -> Lanes:
    """As `excess_by_series`, for a loop: `base` is anchor + 1, given with its `stirling_error`."""
    x = base + step
    v = step / (x + base)
    g = fma(step - 1.0, v, (2.0 * x - 1.0) * atanh_rest(v))
    is_far = abs(v) >= ATANH_LIMIT
    if any_lane(is_far):
        g = where(is_far, fma(x - 0.5, log_normal(x / base), -step), g)
    g += stirling_error(x) - base_error
    return where((step == 0.0) | (step == 1.0), 0.0, g)


@helper
def excess_by_series(step: Lanes, anchor: Lanes) -> Lanes:
    """Return g(anchor + step). Below STIRLING_FROM that point must be whole."""
    return excess_from(step, anchor + 1.0, stirling_error(anchor + 1.0))


@inlined
def table_place(step: Lanes, anchor: Lanes) -> Lanes:
    return fma(abs(anchor), 2.0 * SMALL, step + SMALL)


@inlined
def excess(step: Lanes, anchor: Lanes) -> Lanes:
    """Return g(anchor + step) for a whole step. It is exactly 0 at steps 0 and 1."""
    size = abs(step) + abs(anchor)
    g = gather(SMALL_EXCESSES, 0, where(size < SMALL, table_place(step, anchor), 0.0))
    if any_lane(size >= SMALL):
        g = where(size < SMALL, g, excess_by_series(step, anchor))
    return g


@inlined
def times(a: Lanes, b: Lanes) -> Lanes:
    """Return a * b, or 0 if a is 0 even though b is infinite."""
    return where(a != 0.0, a * b, 0.0)


@inlined
def combine(step: Lanes, g: Lanes, nu: Lanes, tilt: Lanes) -> Lanes:
    """Return tilt * step - nu * g, where a factor of 0 beats an infinite one."""
    penalty = where((g != 0.0) & (nu != 0.0), nu * g, 0.0)
    return where(penalty == math.inf, -math.inf, where(step != 0.0, tilt * step, 0.0) - penalty)


@inlined
def log_weight(step: Lanes, anchor: Lanes, nu: Lanes, tilt: Lanes) -> Lanes:
    """Return log p(anchor + step) - log p(anchor)."""
    return combine(step, excess(step, anchor), nu, tilt)


@helper
def tilt_at(step: Lanes, anchor: Lanes, nu: Lanes, tilt: Lanes) -> Lanes:
    """Return the tilt of the anchor moved by `step`: log p(y + 1) - log p(y) there."""
    base = anchor + 1.0
    ratio = (base + step) / base
    rounding = where(ratio > 0.5, (step / base - (ratio - 1.0)) / ratio, 0.0)
    log_ratio = where(ratio > 0.0, log_normal(ratio) + rounding, -math.inf)
    return where(step == 0.0, tilt, tilt - nu * log_ratio)


@inlined
def is_count(y: Lanes) -> Lanes:
    return (y >= 0.0) & (y < math.inf) & (y == floor(y))


@inlined
def log_probability(y: Lanes, mu: Lanes, nu: Lanes, tilt: Lanes, log_anchor: Lanes) -> Lanes:
    """Return log p(y) for a count y."""
    anchor = floor(mu)
    return at_most(log_anchor + log_weight(y - anchor, anchor, nu, tilt), 0.0)
