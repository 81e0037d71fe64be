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


def _straight_part(bounds: tuple[float, float]) -> tuple[float, float, float]:
    """Return the ends of the range that is left as it is, and their margin to the bounds."""
    margin = min(1.0, (bounds[1] - bounds[0]) / 4)
    return bounds[0] + margin, bounds[1] - margin, margin


def is_straight(x: Tensor, bounds: tuple[float, float]) -> bool:
    """Whether `soft_clamp` would leave all of x as it is. It synchronises."""
    low, high, _ = _straight_part(bounds)
    return is_within(x, low, high)


def shift_and_clamp(
    x: Tensor, offset: Tensor, bounds: tuple[float, float], may_look: bool
) -> tuple[Tensor, Tensor | None]:
    """Return x + offset softly clamped, and where the offset is -inf, unless it surely never is.

    An offset that is not finite takes the place of the result, and gives `x` no gradient.
    """
    if may_look and is_straight(shifted := x + offset, bounds):
        return shifted, None
    finite = offset.nan_to_num(0, 0, 0)
    clamped = soft_clamp(x + finite, bounds, may_look=False)
    return clamped.where(offset == finite, offset), offset == -math.inf


def soft_clamp(x: Tensor, bounds: tuple[float, float], may_look: bool) -> Tensor:
    """The identity up to a margin inside the bounds, and twice differentiable beyond.

    The slope decays like 1 / x, not exponentially, so a saturated unit keeps a gradient.
    """
    low, high, margin = _straight_part(bounds)
    if may_look and is_within(x, low, high):
        return x
    inside = x.clamp(low, high)
    beyond = torch.asinh((x - inside) / margin)
    return inside + margin * beyond * torch.rsqrt(1 + beyond * beyond)
