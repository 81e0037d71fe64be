"""Quantiles, as the exact inverse of the tails that `tails` computes."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import state as col
from .evaluate import evaluate
from .jit import helper, kernel
from .lanes.elementary import log_normal
from .nodes import with_workspace
from .state import Floats
from .tails import begin_tail, finish_tail, log_tail_value, tail_value
from .weights import log_probability

_NEWTON_STEPS = 12


@helper
def _first_guess(log_target: float, from_above: bool, row: Floats) -> float:
    """Return a Cornish-Fisher estimate, from a rough normal quantile."""
    t = math.sqrt(-2.0 * log_target)
    z = t - (2.30753 + 0.27061 * t) / (1.0 + t * (0.99229 + 0.04481 * t))  # Hastings
    z = z if from_above else -z
    mu, variance = row[col.MU], row[col.VARIANCE]
    return max(
        np.ceil(mu + math.sqrt(variance) * z + variance / mu * (z * z - 1.0) / 6.0 - 0.5), 0.0
    )


@helper
def _search(q: float, upper: bool, row: Floats, nodes: Floats) -> float:
    """Return the least k whose tail has passed q, for 0 < q < 1."""
    # Steer by the smaller tail; a tail near 1 reaches q half a rounding step early.
    from_above = upper == (q <= 0.5)
    log_target = math.log(q if q <= 0.5 else 1.0 - q + (-(2.0**-54) if upper else 2.0**-54))
    mu, nu, tilt, log_anchor = row[col.MU], row[col.NU], row[col.TILT], row[col.LOG_ANCHOR]
    below, above = -1.0, math.inf
    k = _first_guess(log_target, from_above, row)
    for attempt in range(200):
        tail = begin_tail(k, mu, nu, tilt, log_anchor)
        relative = tail.relative
        if not math.isnan(tail.tilt):
            relative = finish_tail(
                tail.side, tail.start, tail.tilt, tail.length, relative, nu, nodes
            )
        is_upper, log_small = tail.side > 0.0, tail.log_first + log_normal(relative)
        value = tail_value(is_upper == upper, log_small)
        if value <= q if upper else value >= q:
            above = k
            # Most guesses are right: see if the count before is clearly short of q.
            mass = math.exp(log_probability(k, mu, nu, tilt, log_anchor))
            if abs(value - q) + 1e-9 * (value + mass) + 1e-300 < mass:
                break
        else:
            below = k

        log_tail = log_tail_value(is_upper == from_above, log_small)
        edge = k if from_above else k + 1.0
        log_hazard = log_probability(edge, mu, nu, tilt, log_anchor) - log_tail
        rate = math.log1p(math.exp(log_hazard))
        k += np.ceil((log_tail - log_target) / (rate if from_above else -rate))
        if attempt >= _NEWTON_STEPS or not math.isfinite(k):
            k = np.floor(0.5 * (below + above)) if above < math.inf else 2.0 * below + 2.0
        k = min(max(k, below + 1.0), above - 1.0)
        if not below < k < above:
            if above < math.inf:
                break
            k = 2.0 * below  # past 2**53, adding 1 moves nothing
    return above


@kernel
def _quantile(values: Floats, columns: Floats, out: Floats, upper: bool, nodes: Any) -> None:
    for i in range(values.size):
        q, row = values[0, i], columns[:, i]
        mu, is_bounded = row[col.MU], row[col.MU] == 0.0 or row[col.NU] == math.inf
        if not 0.0 <= q <= 1.0 or math.isnan(row[col.TILT]):
            out[0, i] = math.nan
        elif q == (1.0 if upper else 0.0) or mu == 0.0:
            out[0, i] = np.floor(mu) if is_bounded else 0.0
        elif q == (0.0 if upper else 1.0):
            out[0, i] = np.ceil(mu) if is_bounded else math.inf
        else:
            out[0, i] = abs(_search(q, upper, row, nodes))  # never -0


def quantile(q: ArrayLike, mu: ArrayLike, nu: ArrayLike, *, upper: bool, **settings: Any) -> Floats:
    """Return the least k of the support with P(Y > k) <= q if `upper`, or else P(Y <= k) >= q."""
    return evaluate(
        with_workspace(_quantile), q, mu, nu, upper, width=col.FOR_VARIANCE, **settings
    )[0]
