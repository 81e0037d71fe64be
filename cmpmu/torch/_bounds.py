"""Smooth limits on a head's outputs."""

import math

import torch
from torch import Tensor

from ._functions import is_within


def log_bounds(name: str, bounds: tuple[float, float], limit: float) -> tuple[float, float]:
    low, high = bounds
    if not 0 < low < high <= limit:
        raise ValueError(
            f"{name} must be (low, high) with 0 < low < high <= {limit:g}, not {bounds}"
        )
    return math.log(low), math.log(high)


def soft_clamp(x: Tensor, bounds: tuple[float, float], may_look: bool) -> Tensor:
    """The identity up to a margin inside the bounds, and twice differentiable beyond.

    The slope decays like 1 / x, not exponentially, so a saturated unit keeps a gradient.
    """
    margin = min(1.0, (bounds[1] - bounds[0]) / 4)
    low, high = bounds[0] + margin, bounds[1] - margin
    if may_look and is_within(x, low, high):
        return x
    inside = x.clamp(low, high)
    beyond = torch.asinh((x - inside) / margin)
    return inside + margin * beyond * torch.rsqrt(1 + beyond * beyond)
