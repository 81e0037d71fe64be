"""Tail probabilities, each summed from its own side."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import state as col
from .evaluate import evaluate
from .jit import helper, inlined, kernel
from .nodes import (
    MAX_NODES,
    WINDOW_DROP,
    place_nodes,
    reach,
    total_weight,
    weigh_nodes,
    with_workspace,
)
from .simd import exp_weight
from .state import HUGE_NU, Floats, Integers
from .weights import excess, log_probability, tilt_at

_NEGLIGIBLE = -38.0


@helper
def _relative_tail(side: float, start: float, nu: float, tilt: float, nodes: Floats) -> float:
    """Return the sum of p(y) / p(start) from `start` outwards, given the tilt at `start`."""
    terms = min(start, MAX_NODES) if side < 0.0 else MAX_NODES
    decay, curvature = -side * tilt, nu / (start + 1.0)
    if terms < MAX_NODES or terms * (decay + 0.5 * curvature * terms) > 30.0:
        rest = 0.0
        for j in range(1, int(terms) + 1):
            step = side * j
            log_term = tilt * step - nu * excess(step, start)
            rest += exp_weight(log_term)
            if log_term < _NEGLIGIBLE:
                return 1.0 + rest
        if terms < MAX_NODES:
            return 1.0 + rest
    distance = reach(side, WINDOW_DROP, start, nu, tilt)
    count = place_nodes(min(side * distance, 0.0), max(side * distance, 0.0), start, nodes)
    weigh_nodes(nodes, count, nu, tilt)
    return total_weight(nodes, count)


@helper
def log_small_tail(k: float, row: Floats, nodes: Floats) -> tuple[bool, float]:
    """Return whether the smaller tail at the whole number k is P(Y > k), and its log."""
    mu, nu = row[col.MU], row[col.NU]
    if k < 0.0 or k == math.inf:
        return k > 0.0, -math.inf
    is_upper = k + 0.5 >= mu
    start = k + 1.0 if is_upper else k
    log_first = log_probability(start, row)
    if log_first < -1e20 or nu >= HUGE_NU:  # the other terms cannot show
        return is_upper, log_first
    anchor = np.floor(mu)
    tilt = tilt_at(start - anchor, anchor, nu, row[col.TILT])
    side = 1.0 if is_upper else -1.0
    return is_upper, log_first + math.log(_relative_tail(side, start, nu, tilt, nodes))


@inlined
def tail_value(is_small: bool, log_small: float) -> float:
    small = math.exp(log_small)
    return small if is_small else 1.0 - small


@inlined
def log_tail_value(is_small: bool, log_small: float) -> float:
    return log_small if is_small else math.log1p(-math.exp(log_small))


@kernel
def _tails(
    values: Floats, rows: Floats, index: Integers, out: Floats, upper: bool, log: bool, nodes: Any
) -> None:
    """Write the tail asked for to out[0], and the other one to out[1] if that exists."""
    for i in range(values.size):
        k, row = np.floor(values[i]), rows[index[i]]
        is_upper, log_small = False, math.nan
        if not (math.isnan(k) or math.isnan(row[col.TILT])):
            is_upper, log_small = log_small_tail(k, row, nodes)
        for j in range(out.shape[0]):
            is_small = (is_upper == upper) == (j == 0)
            out[j, i] = (
                log_tail_value(is_small, log_small) if log else tail_value(is_small, log_small)
            )


def tail(
    k: ArrayLike, mu: ArrayLike, nu: ArrayLike, *, upper: bool, log: bool = False, **settings: Any
) -> Floats:
    """Return P(Y > k) if `upper`, or else P(Y <= k); its log if `log`."""
    return evaluate(with_workspace(_tails), k, mu, nu, upper, log, width=col.FOR_PMF, **settings)[0]


def log_tails(k: ArrayLike, mu: ArrayLike, nu: ArrayLike) -> list[Floats]:
    """Return log P(Y <= k) and log P(Y > k)."""
    return evaluate(with_workspace(_tails), k, mu, nu, False, True, width=col.FOR_PMF, outputs=2)


def log_complement(log_p: Floats) -> Floats:
    """Return log(1 - p)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(log_p < -1, np.log1p(-np.exp(log_p)), np.log(-np.expm1(log_p)))
