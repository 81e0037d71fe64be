"""Tail probabilities, and quantiles by bisection on them."""

import math

import torch
from torch import Tensor

from ..._core.nodes import WINDOW_DROP
from ..._core.state import State
from .nodes import excess, log_weight, place_nodes, reach, tilt_at


def tail(k: Tensor, s: State, upper: bool) -> Tensor:
    k, anchor = k.floor(), s.mu.floor()
    is_upper = k + 0.5 >= s.mu
    start, step = k + is_upper, (k - anchor) + is_upper  # above 2**24, float32 rounds k + 1
    first = torch.exp(s.log_anchor + log_weight(step, anchor, s.nu, s.tilt))
    tilt = tilt_at(step, anchor, s.nu, s.tilt)
    low = torch.where(is_upper | (start == 0), 0.0, -reach(-1, WINDOW_DROP, start, s.nu, tilt))
    high = torch.where(is_upper, reach(1, WINDOW_DROP, start, s.nu, tilt), 0.0)
    steps, rule = place_nodes(low, high, start)
    log_terms = tilt[..., None] * steps - s.nu[..., None] * excess(steps, start[..., None])
    small = torch.where(
        (first == 0) | (s.nu > 1e25), first, first * (rule * log_terms.exp()).sum(-1)
    )
    small = torch.where((k < 0) | (k == math.inf), 0.0, small.clamp(max=1))
    return torch.where(s.tilt.isnan(), math.nan, torch.where(is_upper == upper, small, 1 - small))


def quantile(q: Tensor, s: State, upper: bool) -> Tensor:
    is_bounded = (s.mu == 0) | (s.nu == math.inf)
    # A log-concave tail falls by at least a factor e in each standard deviation, to this margin.
    below, above = torch.full_like(q, -1), (s.mu + 800 * (s.variance.sqrt() + 1)).ceil()
    for _ in range(64):
        middle = ((below + above) / 2).floor()
        value = tail(middle, s, upper)
        has_passed = value <= q if upper else value >= q
        is_open = (below < middle) & (middle < above)
        above = torch.where(is_open & has_passed, middle, above)
        below = torch.where(is_open & ~has_passed, middle, below)
        if q.is_meta or not is_open.any():
            break
    first, last = (
        torch.where(is_bounded, s.mu.floor(), 0.0),
        torch.where(is_bounded, s.mu.ceil(), math.inf),
    )
    above = torch.where(q == int(upper), first, torch.where(q == 1 - upper, last, above))
    return torch.where((q >= 0) & (q <= 1) & ~s.tilt.isnan(), above, math.nan)
