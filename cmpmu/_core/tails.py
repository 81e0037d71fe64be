"""Tail probabilities, each summed from its own side."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import state as col
from .evaluate import evaluate
from .jit import helper, inlined, kernel
from .lanes import LANES, Lanes, any_lane, floor, load, spread, store, total, where
from .lanes.elementary import exp, exp_normal, exp_weight, log1p, log_normal
from .nodes import (
    BOTH_ENDS,
    COUNTING,
    HIGH_END,
    LOW_END,
    MAX_NODES,
    TAIL_RULE,
    WINDOW_DROP,
    place_nodes,
    reach,
    weigh_nodes,
    workspace,
)
from .state import HUGE_NU, Floats
from .weights import excess, log_probability, tilt_at

_NEGLIGIBLE = -38.0
_FIRST_TERMS = 10  # a vector of tails sums these together; each longer one then goes on alone


class Tail(NamedTuple):
    side: Lanes  # 1 for P(Y > k), and -1 for P(Y <= k)
    start: Lanes  # its count nearest to the mean
    log_first: Lanes  # log p(start)
    tilt: Lanes  # at the start; NaN once no terms are left
    relative: Lanes  # the sum so far, over p(start)


@helper
def begin_tail(k: Lanes, mu: Lanes, nu: Lanes, tilt: Lanes, log_anchor: Lanes) -> Tail:
    """Sum the first terms of the smaller tail at a whole k."""
    is_upper = (k + 0.5 >= mu) & (k >= 0.0)
    side, start, anchor = where(is_upper, 1.0, -1.0), where(is_upper, k + 1.0, k), floor(mu)
    log_first = log_probability(start, mu, nu, tilt, log_anchor)
    log_first = where((k < 0.0) | (k == math.inf), -math.inf, log_first)
    log_first = where((k != k) | (tilt != tilt), math.nan, log_first)
    is_open = (log_first >= -1e20) & (nu < HUGE_NU)  # or else no other term can show
    tilt = tilt_at(start - anchor, anchor, nu, tilt)
    relative = where(is_open, 1.0, 1.0)  # 1, as a vector or as a scalar
    for distance in range(1, _FIRST_TERMS + 1):
        step = side * distance
        log_term = tilt * step - nu * excess(step, start)
        is_open = is_open & (step >= -start) & (log_term > _NEGLIGIBLE)
        if not any_lane(is_open):
            break
        relative += where(is_open, exp_normal(log_term), 0.0)
    return Tail(side, start, log_first, where(is_open, tilt, math.nan), relative)


@helper
def finish_tail(
    side: float, start: float, tilt: float, relative: float, nu: float, nodes: Floats
) -> float:
    """Return the whole relative sum of a `Tail` that has terms left."""
    terms = min(start, MAX_NODES) if side < 0.0 else MAX_NODES
    decay, curvature = -side * tilt, nu / (start + 1.0)
    if terms < MAX_NODES or terms * (decay + 0.5 * curvature * terms) > -_NEGLIGIBLE:
        rest = spread(0.0)
        for done in range(_FIRST_TERMS, int(terms), LANES):
            steps = side * (done + 1.0 + load(COUNTING, 0, 0))
            log_terms = tilt * steps - nu * excess(steps, spread(start))
            log_terms = where(steps >= -start, log_terms, -math.inf)
            rest += exp_weight(log_terms)
            if any_lane(log_terms < _NEGLIGIBLE):
                return relative + total(rest)
        if terms < MAX_NODES:
            return relative + total(rest)
    far = side * reach(side, WINDOW_DROP, start, nu, tilt)
    ends = LOW_END if side > 0.0 else HIGH_END if far > -start else BOTH_ENDS
    count = place_nodes(min(far, 0.0), max(far, 0.0), start, ends, TAIL_RULE, nodes)
    return weigh_nodes(nodes, count, nu, tilt)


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
            for row, lanes in enumerate((tail.side, tail.start, tail.tilt, relative, nu)):
                store(terms, row, 0, lanes)
            for j in range(LANES):
                if not math.isnan(terms[2, j]):
                    own = terms[0, j], terms[1, j], terms[2, j], terms[3, j], terms[4, j]
                    terms[3, j] = finish_tail(*own, nodes)
            relative = load(terms, 3, 0)
        log_small = tail.log_first + log_normal(relative)
        for j in range(out.shape[0]):
            is_small = tail.side == (1.0 if upper == (j == 0) else -1.0)
            value = log_tail_value(is_small, log_small) if log else tail_value(is_small, log_small)
            store(out, j, i, value)


def _tails_with_scratch(*arguments: Any) -> None:
    _tails(*arguments, workspace(), np.empty((5, LANES)))  # type: ignore[call-arg]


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
