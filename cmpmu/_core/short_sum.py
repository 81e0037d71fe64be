"""The narrow side, nu > seam(mu): so few counts matter that a vector of pairs sums them together.

Nodes stand in twos, at equal distances above and below the count nearest to mu, whose weight is 1.
Each lane zeroes its own negligible ones, so the longer sum of a neighbour changes none of its bits.
"""

from typing import NamedTuple

import numpy as np

from . import state as col
from .jit import inlined, kernel
from .lanes import (
    LANES,
    Lanes,
    any_lane,
    at_least,
    at_most,
    floor,
    fma,
    gather,
    load,
    scatter,
    spread,
    sqrt,
    store,
    where,
)
from .lanes.elementary import exp_normal, exp_weight, log1p, log_normal
from .solver import POINT_CURVATURE, SHARP_CURVATURE
from .state import HUGE_NU, Floats, Integers
from .weights import SMALL, SMALL_EXCESSES, excess, excess_by_series, table_place

LENGTH_CLASSES = 16


class _Accuracy(NamedTuple):
    drop: float  # how far down, in logs, nodes count: from the centre's neighbour,
    excess_drop: float  # and from the heaviest count with an excess
    last_step: float  # of Halley's method; its cube is the error left


_FINE, _COARSE = _Accuracy(38.0, 38.0, 5e-6), _Accuracy(19.0, 7.0, 4e-3)
_MAX_DISTANCE = 16
_MAX_HALLEY_STEPS = 8
_ABOVE, _BELOW, _EXCESS_ABOVE, _EXCESS_BELOW = range(4)


@inlined
def is_summable(mu: Lanes, nu: Lanes) -> Lanes:
    """Whether a narrow pair is far enough from a point mass that its weights do not underflow."""
    return (mu != floor(mu)) | (nu < POINT_CURVATURE * mu)


@inlined
def length_class(mu: Lanes, nu: Lanes) -> Lanes:
    """Return a whole number that grows with the length of the sum."""
    return at_most(floor(10.0 * sqrt((mu + 0.5) / nu)), LENGTH_CLASSES - 1.0)


@inlined
def _starting_tilt(mu: Lanes, nu: Lanes, bend: Lanes) -> Lanes:
    """As the direct solver's, given the second difference of log y! at the nearest count from 1."""
    fraction = mu - floor(mu)
    rounds_up = fraction >= 0.5
    decay, gap = exp_weight(-nu * bend), where(rounds_up, 1.0 - fraction, fraction)
    root = sqrt(gap * gap + 4.0 * (1.0 - gap * gap) * decay)
    is_sharp = (nu * bend > SHARP_CURVATURE) & (mu >= 0.5)
    top = where(is_sharp, gap + root, mu)
    bottom = where(is_sharp, 2.0 * (1.0 - gap), 1.0 - mu + 2.0 * mu * decay)
    log_odds = log_normal(top / bottom)

    # Otherwise lambda**(1 / nu) is near mu + (nu - 1) / (2 nu).
    shift = nu * (fraction - 0.5) - 0.5
    wide = nu * shift / fma(nu, floor(mu) + 1.0, 0.5 * shift)
    return where(is_sharp | (mu < 1.0), where(is_sharp & rounds_up, -log_odds, log_odds), wide)


@inlined
def _weigh(
    mu: Lanes, nu: Lanes, centre: Lanes, accuracy: _Accuracy, nodes: Floats
) -> tuple[Lanes, int]:
    """Weigh the nodes at a starting tilt. Return it, and the first distance that is not needed."""
    anchor = floor(mu)
    bend = excess(where((centre == 1.0) | (mu < 1.0), 2.0, -1.0), anchor)
    tilt = _starting_tilt(mu, nu, bend)
    # The variance rests on the centre's neighbour, and the information on counts with an excess.
    level = tilt * where(mu < 0.5, 2.0, 2.0 * centre - 1.0) - nu * bend
    neighbour = tilt * (1.0 - 2.0 * centre)
    cutoff = at_least(at_most(neighbour - accuracy.drop, level - accuracy.excess_drop), -700.0)
    place, has_large = table_place(centre, at_most(anchor, SMALL - 1.0)), any_lane(anchor >= SMALL)
    for distance in range(1, _MAX_DISTANCE + 1):
        g_above = gather(SMALL_EXCESSES, distance, place)
        g_below = gather(SMALL_EXCESSES, -distance, place)
        if has_large:
            g_above = where(anchor < SMALL, g_above, excess_by_series(centre + distance, anchor))
            g_below = where(anchor < SMALL, g_below, excess_by_series(centre - distance, anchor))
        above, below = distance * tilt - nu * g_above, -distance * tilt - nu * g_below
        if not any_lane(at_least(above, below) > cutoff):
            return tilt, distance
        at = distance * LANES
        store(nodes, _ABOVE, at, where(above > cutoff, exp_normal(above), 0.0))
        store(nodes, _BELOW, at, where(below > cutoff, exp_normal(below), 0.0))
        store(nodes, _EXCESS_ABOVE, at, g_above)
        store(nodes, _EXCESS_BELOW, at, g_below)
    return tilt, _MAX_DISTANCE + 1


@inlined
def _halley_step(nodes: Floats, end: int, gap: Lanes) -> Lanes:
    """Return the change of tilt that moves the mean to `gap` above the centre."""
    total, first = spread(1.0), spread(0.0)
    second = third = first
    for distance in range(1, end):
        above, below = load(nodes, _ABOVE, distance * LANES), load(nodes, _BELOW, distance * LANES)
        even, odd, square = above + below, distance * (above - below), float(distance * distance)
        total, first = total + even, first + odd
        second, third = fma(square, even, second), fma(square, odd, third)
    inverse = 1.0 / total
    mean = first * inverse
    bias, variance = mean - gap, second * inverse - mean * mean
    cumulant = third * inverse - mean * fma(3.0, variance, mean * mean)
    return bias * variance / (0.5 * bias * cumulant - variance * variance)


@inlined
def _tilt_weights(nodes: Floats, end: int, change: Lanes) -> None:
    up = above = exp_normal(change)
    down = below = 1.0 / up
    for at in range(LANES, end * LANES, LANES):
        store(nodes, _ABOVE, at, load(nodes, _ABOVE, at) * above)
        store(nodes, _BELOW, at, load(nodes, _BELOW, at) * below)
        above, below = above * up, below * down


@inlined
def _low_moments(nodes: Floats, end: int, gap: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the weight off the centre, and the sums of (y - mu)**2, g and (y - mu) g."""
    rest = second = excesses = cross = spread(0.0)
    for distance in range(1, end):
        at = distance * LANES
        above, below = load(nodes, _ABOVE, at), load(nodes, _BELOW, at)
        rest, second = rest + (above + below), fma(distance * distance, above + below, second)
        above, below = (
            above * load(nodes, _EXCESS_ABOVE, at),
            below * load(nodes, _EXCESS_BELOW, at),
        )
        excesses, cross = excesses + (above + below), fma(distance, above - below, cross)
    return rest, second - gap * gap * (1.0 + rest), excesses, cross - gap * excesses


@inlined
def _residual_moments(
    nodes: Floats, end: int, gap: Lanes, mean: Lanes, slope: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the sums of r r, y y y, y y r and y r r, with y centred and r the residual of g."""
    y, r = -gap, slope * gap - mean
    rr, yyy, yyr, yrr = r * r, y * y * y, y * y * r, y * r * r
    for node in range(2, 2 * end):
        distance, side = divmod(node, 2)
        weight, y = load(nodes, side, distance * LANES), distance * (1 - 2 * side) - gap
        r = load(nodes, _EXCESS_ABOVE + side, distance * LANES) - fma(slope, y, mean)
        wrr, wyy = weight * r * r, weight * y * y
        rr, yyy, yyr, yrr = rr + wrr, fma(wyy, y, yyy), fma(wyy, r, yyr), fma(wrr, y, yrr)
    return rr, yyy, yyr, yrr


@kernel
def _sum_pairs(
    columns: Floats,
    chosen: np.ndarray,
    is_coarse: bool,
    nodes: Floats,
    block: Integers,
) -> None:
    width, accuracy = columns.shape[0], _COARSE if is_coarse else _FINE
    for start in range(0, chosen.size, LANES):
        for lane in range(LANES):
            block[0, lane] = chosen[min(start + lane, chosen.size - 1)]
        at = load(block, 0, 0)
        mu, nu = gather(columns, col.MU, at), at_most(gather(columns, col.NU, at), HUGE_NU)
        fraction = mu - floor(mu)
        centre = where(fraction >= 0.5, 1.0, 0.0)  # as a step from the anchor
        gap = fraction - centre
        tilt, end = _weigh(mu, nu, centre, accuracy, nodes)
        is_moving = spread(True)
        for _ in range(_MAX_HALLEY_STEPS):
            change = where(is_moving, _halley_step(nodes, end, gap), 0.0)
            _tilt_weights(nodes, end, change)
            tilt, is_moving = tilt + change, abs(change) > accuracy.last_step
            if not any_lane(is_moving):
                break

        rest, square, excesses, cross = _low_moments(nodes, end, gap)
        scatter(columns, col.TILT, at, where(is_moving, np.nan, tilt))
        scatter(columns, col.LOG_ANCHOR, at, -log1p(rest) - centre * tilt)
        scale = 1.0 / (1.0 + rest)
        variance, slope, mean = square * scale, cross / square, excesses * scale
        if width >= col.FOR_VARIANCE:
            scatter(columns, col.VARIANCE, at, variance)
        if width >= col.FOR_SCORES:
            scatter(columns, col.SLOPE, at, slope)
            scatter(columns, col.EXCESS, at, mean)
        if width >= col.FOR_INFORMATION:
            rr, yyy, yyr, yrr = _residual_moments(nodes, end, gap, mean, slope)
            scatter(columns, col.INFORMATION, at, rr * scale)
            if width >= col.FOR_HESSIAN:
                scatter(columns, col.VARIANCE_MU, at, yyy / square)
                scatter(columns, col.SLOPE_MU, at, yyr / square / variance)
                scatter(columns, col.SLOPE_NU, at, -yrr / square)


def sum_pairs(columns: Floats, chosen: np.ndarray, is_coarse: bool) -> None:
    """Complete the state of the chosen pairs, which are best sorted by `length_class`."""
    nodes, block = np.empty((4, (_MAX_DISTANCE + 1) * LANES)), np.empty((1, LANES), np.int64)
    _sum_pairs(columns, chosen, is_coarse, nodes, block)
