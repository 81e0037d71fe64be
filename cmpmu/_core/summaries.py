"""Moments of weights whose rate is given: the classical form, and the zero-truncated one."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import state as col
from .evaluate import evaluate
from .jit import helper, kernel
from .nodes import NODE_EXCESS, STEP, WEIGHT, place_window, weigh_nodes, with_workspace, workspace
from .parallel import for_chunks
from .state import HUGE_NU, MAX_MU, Floats
from .weights import tilt_at


@helper
def _summarise(
    anchor: float, nu: float, tilt: float, lowest: float, nodes: Floats
) -> tuple[float, float, float, float, float]:
    """Return the mean, central moments 2 to 4, and entropy, of the counts from `lowest` up."""
    nu, tilt = min(nu, HUGE_NU), max(tilt, -1e4)  # finite, and the same weights
    count = place_window(anchor, nu, tilt, lowest, nodes)
    weigh_nodes(nodes, count, nu, tilt)
    own = rest = first = excess = 0.0
    for j in range(count):
        weight, step = nodes[WEIGHT, j], nodes[STEP, j]
        own += weight if step == 0.0 else 0.0
        rest += weight if step != 0.0 else 0.0
        first += weight * step
        excess += weight * nodes[NODE_EXCESS, j]
    total = own + rest
    offset = first / total
    second = third = fourth = 0.0
    for j in range(count):
        p, gap = nodes[WEIGHT, j] / total, nodes[STEP, j] - offset
        second += p * gap * gap
        third += p * gap * gap * gap
        fourth += p * gap * gap * gap * gap
    entropy = math.log1p(rest + (own - 1.0)) - tilt * offset + nu * excess / total
    return anchor + offset, second, third, fourth, entropy


@kernel
def _positive_moments(_: Floats, columns: Floats, out: Floats, nodes: Any) -> None:
    for i in range(out.shape[1]):
        row = columns[:, i]
        anchor, nu, tilt = np.floor(row[col.MU]), row[col.NU], row[col.TILT]
        summary = (math.nan, math.nan, math.nan, math.nan, math.nan)
        if not math.isnan(tilt):
            start = max(anchor, 1.0)
            summary = _summarise(start, nu, tilt_at(start - anchor, anchor, nu, tilt), 1.0, nodes)
        for j in range(len(summary)):
            out[j, i] = summary[j]


def positive_moments(mu: ArrayLike, nu: ArrayLike) -> list[Floats]:
    """Return the mean, central moments 2 to 4, and entropy of Y given Y > 0."""
    return evaluate(with_workspace(_positive_moments), 0.0, mu, nu, width=col.FOR_PMF, outputs=5)


@kernel
def _classical_means(log_rates: Floats, nus: Floats, out: Floats, nodes: Floats) -> None:
    for i in range(out.size):
        log_rate, nu = log_rates[i], abs(nus[i])
        mode = np.floor(math.exp(log_rate / nu)) if log_rate > 0.0 and nu < math.inf else 0.0
        out[i] = math.nan
        if not (nus[i] >= 0.0 and log_rate < math.inf and mode <= MAX_MU):
            continue
        if log_rate < -700.0:
            out[i] = math.exp(log_rate)
        elif nu >= HUGE_NU:
            out[i] = 1.0 / (1.0 + math.exp(-log_rate))
        elif max(-log_rate, 40.0 * nu) > 0.01 / MAX_MU:  # or else the mean is far past the limit
            mean = _summarise(mode, nu, log_rate - nu * math.log1p(mode), 0.0, nodes)[0]
            out[i] = mean if mean <= MAX_MU else math.nan


def classical_mean(log_rate: ArrayLike, nu: ArrayLike) -> Floats:
    """Return the mean for (log lambda, nu); NaN where it is infinite or above MAX_MU."""
    log_rates, nus = (np.array(a, np.float64, order="C") for a in np.broadcast_arrays(log_rate, nu))
    means = np.empty(nus.shape)

    def task(part: slice) -> None:
        _classical_means(*(a.reshape(-1)[part] for a in (log_rates, nus, means)), workspace())  # type: ignore[call-arg]

    for_chunks(task, means.size)
    return means
