"""A rule that sums a log-concave sequence of any length from a bounded number of nodes."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from .jit import helper, inlined
from .lanes import LANES, Lanes, at_most, load, spread, store, total, where
from .lanes.elementary import exp_weight
from .state import Floats
from .weights import excess_from, log_weight, stirling_error, tilt_at

MAX_NODES = 160  # a window up to this long is summed term by term
WINDOW_DROP = 45.0  # terms this far down, in logs, do not show in a fourth moment
STENCIL = 8
LOW_JUNCTION = 16  # keeps the stencil away from the pole of log y! at -1

STEP, NODE_EXCESS, RULE, WEIGHT = range(4)


def _junction_weights() -> Floats:
    """Return c with sum(f(y), y >= 0) = integral(f, 0, inf) + sum(c[j] f(j), |j| <= STENCIL).

    This is Euler-Maclaurin's formula, applied to the polynomial through the stencil.
    """
    points = range(-STENCIL, STENCIL + 1)
    bernoulli = [Fraction(1)]
    for n in range(1, len(points) + 1):
        bernoulli.append(
            -sum(math.comb(n + 1, k) * bernoulli[k] for k in range(n)) / Fraction(n + 1)
        )
    weights = []
    for point in points:
        others = [other for other in points if other != point]
        lagrange = enumerate(np.poly(others)[::-1], start=1)
        total = sum(-int(coefficient) * bernoulli[n] / n for n, coefficient in lagrange)
        weights.append(float(total / math.prod(point - other for other in others)))
    return np.array(weights)


_JUNCTION = _junction_weights()
LOW_END_RULE = np.concatenate([np.zeros(LOW_JUNCTION - STENCIL), _JUNCTION])
LOW_END_RULE[:LOW_JUNCTION] += 1.0
HIGH_END_RULE = _JUNCTION + (np.arange(_JUNCTION.size) < STENCIL)  # from the last term inwards


def _gauss_rule(count: int) -> Floats:
    """Return Gauss-Legendre points between 0 and 1, above their weights."""
    roots, weights = np.polynomial.legendre.leggauss(count)
    return np.array([(roots + 1) / 2, weights / 2])


def _end_nodes() -> Floats:
    """Return the ends' offsets, negative from past the last term, above their weights."""
    offsets = [*range(LOW_END_RULE.size), *range(-1, -1 - HIGH_END_RULE.size, -1)]
    ends = np.array([offsets, [*LOW_END_RULE, *HIGH_END_RULE]])
    return np.pad(ends, [(0, 0), (0, -len(offsets) % LANES)])


COUNTING = np.arange(float(LANES))[None].copy()
WINDOW_RULE, TAIL_RULE = _gauss_rule(104), _gauss_rule(48)  # a tail peaks at an end
_ENDS = _end_nodes()


def _falling_rule(count: int) -> Floats:
    """Return the stencil of a junction, then Gauss's points: offsets, shares, and their weights."""
    stencil = np.array([range(-STENCIL, STENCIL + 1), _JUNCTION])
    gauss = _gauss_rule(count - _JUNCTION.size)
    return np.block([[stencil, 0 * gauss], [0 * stencil, gauss]])


FALLING_NODES = 40
_FALLING_RULE = _falling_rule(FALLING_NODES)
_OFFSET, _OFFSET_WEIGHT, _SHARE, _SHARE_WEIGHT = range(4)


def workspace() -> Floats:
    """Return scratch memory for `place_nodes`."""
    return np.empty((4, MAX_NODES))


def with_workspace(kernel: Callable[..., None]) -> Callable[..., None]:
    """Give each call of `kernel` its own scratch memory, as a last argument."""
    return lambda *arguments: kernel(*arguments, workspace())


@helper
def reach(side: float, drop: float, anchor: float, nu: float, tilt: float) -> float:
    """Return how many steps to one side (+1 or -1) take the log weight down by `drop`.

    The answer is never too small, except that it stops at the count 0.
    """
    limit = anchor if side < 0.0 else math.inf
    curvature = nu / (anchor + 1.0)
    decay = -side * (tilt + 0.5 * curvature)
    root = math.sqrt(decay * decay + 2.0 * drop * curvature)
    distance = 2.0 * drop / (root + decay) if decay > 0.0 else (root - decay) / curvature
    distance = min(np.ceil(distance), limit)
    # By concavity, each Newton step lands at or outside the edge.
    for _ in range(12):
        beyond = -log_weight(side * distance, anchor, nu, tilt) - drop
        if 0.0 <= beyond <= 3.0 or (beyond < 0.0 and distance == limit):
            break
        decay = -side * tilt_at(side * distance, anchor, nu, tilt)
        moved = np.ceil(distance - beyond / decay) if decay > 0.0 else 2.0 * distance + 1.0
        if moved == distance:
            break
        distance = min(moved, limit)
    return distance


@helper
def place_nodes(low: float, high: float, anchor: float, gauss: Floats, nodes: Floats) -> int:
    """Fill `nodes` with a rule for the sum over steps low..high, and return their number.

    They come in whole vectors: spare ones have no weight.
    """
    count = 0
    if high - low < MAX_NODES:
        while count <= high - low:
            steps = low + count + load(COUNTING, 0, 0)
            store(nodes, STEP, count, at_most(steps, high))
            store(nodes, RULE, count, where(steps <= high, 1.0, 0.0))
            count += LANES
    else:
        for count in range(0, _ENDS.shape[1], LANES):
            offsets = load(_ENDS, 0, count)
            store(nodes, STEP, count, where(offsets >= 0.0, low + offsets, high + (offsets + 1.0)))
            store(nodes, RULE, count, load(_ENDS, 1, count))

        # Gauss-Legendre in (y + 1)**(1/8), written in offsets to keep the digits of a large y.
        first = low + LOW_JUNCTION
        scale = anchor + first + 1.0
        span = math.expm1(math.log1p((high - STENCIL - first) / scale) / 8.0)
        for j in range(0, gauss.shape[1], LANES):
            root = growth = span * load(gauss, 0, j)
            for _ in range(3):
                growth *= 2.0 + growth
            stretch = 8.0 * (span * scale) * (1.0 + growth) / (1.0 + root)
            store(nodes, STEP, _ENDS.shape[1] + j, first + scale * growth)
            store(nodes, RULE, _ENDS.shape[1] + j, load(gauss, 1, j) * stretch)
        count = _ENDS.shape[1] + gauss.shape[1]
    base, error = spread(anchor + 1.0), spread(stirling_error(anchor + 1.0))
    for j in range(0, count, LANES):
        store(nodes, NODE_EXCESS, j, excess_from(load(nodes, STEP, j), base, error))
    return count


@helper
def place_window(anchor: float, nu: float, tilt: float, lowest: float, nodes: Floats) -> int:
    """Fill `nodes` with a rule for all the mass from the count `lowest` up."""
    # Measure from the heaviest count with an excess: the information rests on those alone.
    level = log_weight(2.0, anchor, nu, tilt)
    if anchor > lowest:
        level = max(level, log_weight(-1.0, anchor, nu, tilt))
    low, high = 0.0, 1.0
    if level > -750.0:
        high = reach(1.0, WINDOW_DROP - level, anchor, nu, tilt)
        if anchor > lowest:
            low = max(-reach(-1.0, WINDOW_DROP - level, anchor, nu, tilt), lowest - anchor)
    return place_nodes(low, high, anchor, WINDOW_RULE, nodes)


@helper
def weigh_nodes(nodes: Floats, count: int, nu: float, tilt: float) -> float:
    """Set each node's weight, relative to the anchor's, and return their sum."""
    sums = spread(0.0)
    for j in range(0, count, LANES):
        log_weights = tilt * load(nodes, STEP, j) - nu * load(nodes, NODE_EXCESS, j)
        weights = load(nodes, RULE, j) * exp_weight(log_weights)
        store(nodes, WEIGHT, j, weights)
        sums += weights
    return total(sums)


@inlined
def falling_nodes(j: int, first: float, span: float, anchor: float) -> tuple[Lanes, Lanes]:
    """Return a vector of steps and weights, for terms from `first` on that die out within `span`.

    That is negative for a lower tail. The first count is at least LOW_JUNCTION.
    """
    # Upwards the points are spaced in the root of y + 1, where a geometric tail is half a bell.
    scale, (side, bend) = anchor + first + 1.0, (1.0, 1.0) if span > 0.0 else (-1.0, 0.0)
    root_span = span / (scale + math.sqrt(scale * (scale + bend * span)))
    root = root_span * load(_FALLING_RULE, _SHARE, j)
    steps = first + side * load(_FALLING_RULE, _OFFSET, j) + scale * root * (2.0 + bend * root)
    stretch = 2.0 * abs(root_span) * scale * (1.0 + bend * root)
    rule = load(_FALLING_RULE, _SHARE_WEIGHT, j) * stretch
    return steps, rule + load(_FALLING_RULE, _OFFSET_WEIGHT, j)


@helper
def sum_falling(first: float, span: float, anchor: float, nu: float, tilt: float) -> float:
    """Return the sum of the weights by `falling_nodes`."""
    sums, base, error = spread(0.0), spread(anchor + 1.0), spread(stirling_error(anchor + 1.0))
    for j in range(0, FALLING_NODES, LANES):
        steps, rule = falling_nodes(j, first, span, anchor)
        sums += rule * exp_weight(tilt * steps - nu * excess_from(steps, base, error))
    return total(sums)
