"""Tail probabilities, each summed from its own side."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import state as col
from .evaluate import evaluate
from .jit import helper, inlined, kernel
from .lanes import LANES, Lanes, any_lane, at_most, floor, load, spread, sqrt, store, total, where
from .lanes.elementary import exp, exp_normal, exp_weight, expm1, log1p, log_normal
from .nodes import (
    COUNTING,
    LOW_JUNCTION,
    TAIL_RULE,
    place_nodes,
    sum_falling,
    weigh_nodes,
    workspace,
)
from .state import HUGE_NU, TINY_MU, Floats
from .weights import excess, log_probability, tilt_at

NEGLIGIBLE = -38.0
_FIRST_TERMS = 10  # a vector of tails sums these together; each longer one then goes on alone
MOST_TERMS = 96  # a longer tail takes a rule, and a shorter one is too steep for that


class Tail(NamedTuple):
    side: Lanes  # 1 for P(Y > k), and -1 for P(Y <= k)
    start: Lanes  # its count nearest to the mean
    log_first: Lanes  # log p(start)
    tilt: Lanes  # at the start; NaN once no terms are left
    length: Lanes  # at least the number of terms that count
    relative: Lanes  # the sum so far, over p(start)


@inlined
def tail_length(side: Lanes, start: Lanes, nu: Lanes, tilt: Lanes) -> Lanes:
    """Return a number of steps after which terms are negligible, by Bernstein's bound on g."""
    inverse, drop = 1.0 / (start + 1.0), -NEGLIGIBLE
    decay, skew = -side * (tilt + 0.5 * nu * inverse), side * (drop / 3.0) * inverse
    root = sqrt((decay + skew) * (decay + skew) + 2.0 * drop * nu * inverse)
    return 2.0 * drop / (decay - skew + root)


@helper
def begin_tail(k: Lanes, mu: Lanes, nu: Lanes, tilt: Lanes, log_anchor: Lanes) -> Tail:
    """Sum the first terms of the smaller tail at a whole k, unless it takes a rule."""
    is_upper = (k + 0.5 >= mu) & (k >= 0.0)
    side, start, anchor = where(is_upper, 1.0, -1.0), where(is_upper, k + 1.0, k), floor(mu)
    relative = where(is_upper, 1.0, 1.0)  # 1, as a vector or as a scalar
    # P(Y > 0) needs no sum.
    is_complement = is_upper & (k == 0.0) & (mu >= TINY_MU) & (tilt == tilt)
    log_first = -math.inf * relative
    if any_lane(is_complement):
        log_first = log_normal(-expm1(log_anchor))
    needs_sum = where(is_complement, 0.0, 1.0) == 1.0
    if not any_lane(needs_sum):
        return Tail(side, start, log_first, math.nan * relative, relative, relative)
    log_first = where(needs_sum, log_probability(start, mu, nu, tilt, log_anchor), log_first)
    log_first = where((k < 0.0) | (k == math.inf), -math.inf, log_first)
    log_first = where((k != k) | (tilt != tilt), math.nan, log_first)
    is_open = needs_sum & (log_first >= -1e20) & (nu < HUGE_NU)  # or else no other term can show
    tilt = tilt_at(start - anchor, anchor, nu, tilt)
    length = tail_length(side, start, nu, tilt)
    length = where(is_upper, length, at_most(length, start))
    is_long = is_open & (length > MOST_TERMS)
    is_open = is_open & (length <= MOST_TERMS)
    for distance in range(1, _FIRST_TERMS + 1):
        if not any_lane(is_open):
            break
        step = side * distance
        log_term = tilt * step - nu * excess(step, start)
        is_open = is_open & (step >= -start) & (log_term > NEGLIGIBLE)
        relative += where(is_open, exp_normal(log_term), 0.0)
    return Tail(side, start, log_first, where(is_open | is_long, tilt, math.nan), length, relative)


@inlined
def _sum_terms(side: float, first: int, end: float, start: float, nu: float, tilt: float) -> float:
    """Sum whole vectors of terms, from the distance `first` until `end` or a negligible one."""
    sums = spread(0.0)
    for distance in range(first, int(end), LANES):
        steps = side * (distance + load(COUNTING, 0, 0))
        log_terms = tilt * steps - nu * excess(steps, spread(start))
        log_terms = where(steps >= -start, log_terms, -math.inf)
        sums += exp_weight(log_terms)
        if any_lane(log_terms < NEGLIGIBLE):
            break
    return total(sums)


@helper
def finish_tail(
    side: float, start: float, tilt: float, length: float, relative: float, nu: float, nodes: Floats
) -> float:
    """Return the whole relative sum of a `Tail` that has terms left."""
    if length <= MOST_TERMS:
        return relative + _sum_terms(side, _FIRST_TERMS + 1, length + 1.0, start, nu, tilt)
    if side < 0.0 and length > start - LOW_JUNCTION:
        count = place_nodes(-start, 0.0, start, TAIL_RULE, nodes)
        return weigh_nodes(nodes, count, nu, tilt)
    first = LOW_JUNCTION if start < LOW_JUNCTION else 0
    before = _sum_terms(side, 0, first, start, nu, tilt)
    return before + sum_falling(float(first), side * length - first, start, nu, tilt)


@inlined
def tail_value(is_small: Lanes, log_small: Lanes) -> Lanes:
    small = exp(log_small)
    return where(is_small, small, 1.0 - small)


@inlined
def log_tail_value(is_small: Lanes, log_small: Lanes) -> Lanes:
    return where(is_small, log_small, log1p(-exp(log_small)))


@kernel
def _tails(
    values: Floats, columns: Floats, out: Floats, upper: bool, log: bool, nodes: Any, terms: Floats
) -> None:
    """Write the tail asked for to out[0], and the other one to out[1] if that exists."""
    for i in range(0, values.size, LANES):
        mu, nu = load(columns, col.MU, i), load(columns, col.NU, i)
        tilt, log_anchor = load(columns, col.TILT, i), load(columns, col.LOG_ANCHOR, i)
        tail = begin_tail(floor(load(values, 0, i)), mu, nu, tilt, log_anchor)
        relative = tail.relative
        if any_lane(tail.tilt == tail.tilt):
            fields = tail.side, tail.start, tail.tilt, tail.length, relative, nu
            for row, lanes in enumerate(fields):
                store(terms, row, 0, lanes)
            for j in range(LANES):
                if not math.isnan(terms[2, j]):
                    side, start, own_tilt, length, so_far, own_nu = terms[:, j]
                    terms[4, j] = finish_tail(side, start, own_tilt, length, so_far, own_nu, nodes)
            relative = load(terms, 4, 0)
        log_small = tail.log_first + log_normal(relative)
        for j in range(out.shape[0]):
            is_small = tail.side == (1.0 if upper == (j == 0) else -1.0)
            value = log_tail_value(is_small, log_small) if log else tail_value(is_small, log_small)
            store(out, j, i, value)


def _tails_with_scratch(*arguments: Any) -> None:
    _tails(*arguments, workspace(), np.empty((6, LANES)))  # type: ignore[call-arg]


def tail(
    k: ArrayLike, mu: ArrayLike, nu: ArrayLike, *, upper: bool, log: bool = False, **settings: Any
) -> Floats:
    """Return P(Y > k) if `upper`, or else P(Y <= k); its log if `log`."""
    return evaluate(_tails_with_scratch, k, mu, nu, upper, log, width=col.FOR_PMF, **settings)[0]


def log_tails(k: ArrayLike, mu: ArrayLike, nu: ArrayLike) -> list[Floats]:
    """Return log P(Y <= k) and log P(Y > k)."""
    return evaluate(_tails_with_scratch, k, mu, nu, False, True, width=col.FOR_PMF, outputs=2)


def log_complement(log_p: Floats) -> Floats:
    """Return log(1 - p)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(log_p < -1, np.log1p(-np.exp(log_p)), np.log(-np.expm1(log_p)))
