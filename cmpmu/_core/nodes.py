"""A rule that sums a log-concave sequence of any length from a bounded number of nodes."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from .jit import helper, reduction
from .simd import exp_weight
from .state import Floats
from .weights import excess, log_weight, smooth_excess, tilt_at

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
_roots, _root_weights = np.polynomial.legendre.leggauss(104)
GAUSS_POINTS, GAUSS_RULE = (_roots + 1) / 2, _root_weights / 2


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
def place_nodes(low: float, high: float, anchor: float, nodes: Floats) -> int:
    """Fill `nodes` with a rule for the sum over steps low..high, and return their number."""
    is_short = high - low < MAX_NODES
    count = int(high - low) + 1 if is_short else LOW_END_RULE.size
    for j in range(count):
        nodes[STEP, j] = low + j
        nodes[NODE_EXCESS, j] = excess(low + j, anchor)
        nodes[RULE, j] = 1.0 if is_short else LOW_END_RULE[j]
    if is_short:
        return count

    for j in range(HIGH_END_RULE.size):
        nodes[STEP, count] = high - j
        nodes[NODE_EXCESS, count] = excess(high - j, anchor)
        nodes[RULE, count] = HIGH_END_RULE[j]
        count += 1

    # Gauss-Legendre in (y + 1)**(1/8), written in offsets to keep the digits of a large y.
    first = low + LOW_JUNCTION
    scale = anchor + first + 1.0
    span = math.expm1(math.log1p((high - STENCIL - first) / scale) / 8.0)
    for j in range(GAUSS_POINTS.size):
        root = growth = span * GAUSS_POINTS[j]
        for _ in range(3):
            growth *= 2.0 + growth
        step = first + scale * growth
        nodes[STEP, count] = step
        nodes[NODE_EXCESS, count] = smooth_excess(step, anchor)
        nodes[RULE, count] = GAUSS_RULE[j] * 8.0 * (span * scale) * (1.0 + growth) / (1.0 + root)
        count += 1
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
    return place_nodes(low, high, anchor, nodes)


@helper
def weigh_nodes(nodes: Floats, count: int, nu: float, tilt: float) -> None:
    """Set each node's weight, relative to the anchor's."""
    steps, excesses, rule, weights = nodes[STEP], nodes[NODE_EXCESS], nodes[RULE], nodes[WEIGHT]
    for j in range(count):
        weights[j] = rule[j] * exp_weight(tilt * steps[j] - nu * excesses[j])


@reduction
def total_weight(nodes: Floats, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += nodes[WEIGHT, j]
    return total
