"""Centred log weights, and the summation rule with a fixed number of nodes."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._core import nodes, weights
from ..._core.formulas import times
from ..._core.lanes.elementary import ATANH_LIMIT, ATANH_SERIES
from .constants import constant

_LOW, _HIGH = nodes.LOW_END_RULE.size, nodes.HIGH_END_RULE.size
NODE_COUNT = _LOW + _HIGH + nodes.WINDOW_RULE.shape[1]
_LEVEL_FROM = 1024  # in float32, x * stirling_error(x) is constant from here on


def _end_rule() -> np.ndarray:
    return np.concatenate([nodes.LOW_END_RULE, nodes.HIGH_END_RULE])


def _gauss_rule() -> np.ndarray:
    return nodes.WINDOW_RULE


def _scaled_stirling_errors() -> np.ndarray:
    """Return x * stirling_error(x) for whole x."""
    large = np.arange(weights.STIRLING_FROM + 1.0, _LEVEL_FROM + 1)
    small = weights.STIRLING_ERRORS * np.arange(weights.STIRLING_FROM + 1)
    return np.concatenate([small, np.polyval(weights.STIRLING_SERIES, large**-2)])


def polynomial(x: Tensor, coefficients: tuple[float, ...]) -> Tensor:
    """Evaluate at least two coefficients, highest power first."""
    total = torch.rsub(x, coefficients[1], alpha=-coefficients[0])
    for coefficient in coefficients[2:]:
        total = total * x + coefficient if coefficient else total * x
    return total


def atanh_rest(v: Tensor) -> Tensor:
    square = v * v
    series = ATANH_SERIES if v.dtype == torch.float64 else ATANH_SERIES[-4:]
    return polynomial(square, series) * (square * v)


def stirling_error(x: Tensor) -> Tensor:
    """For x >= 1, which must be whole below STIRLING_FROM."""
    places = x.nan_to_num().clamp(1, _LEVEL_FROM).int()
    scaled = constant(_scaled_stirling_errors, x)[places]
    if x.dtype == torch.float64:
        series = polynomial(x**-2, weights.STIRLING_SERIES)
        scaled = torch.where(x < weights.STIRLING_FROM, scaled, series)
    return scaled / x


def excess(step: Tensor, anchor: Tensor) -> Tensor:
    base = anchor + 1
    x = (base + step).clamp(min=1)
    v, half_less, one_less = step / (x + base), x - 0.5, step - 1
    near = torch.addcmul(one_less * v, half_less, atanh_rest(v), value=2)
    far = half_less * torch.log(x / base) - step
    g = torch.where(v.abs() < ATANH_LIMIT, near, far)
    g = g + (stirling_error(x) - stirling_error(base))
    return g.masked_fill(step * one_less == 0, 0)


def product(a: Tensor, b: Tensor) -> Tensor:
    """Return a * b, or 0 if a is 0 even though b is infinite."""
    return (a * b).masked_fill(a == 0, 0)


def combine(step: Tensor, g: Tensor, nu: Tensor, tilt: Tensor) -> Tensor:
    # For valid parameters, NaN comes only from 0 * inf, or from inf - inf.
    penalty = (nu * g).nan_to_num(0, math.inf)
    return (product(step, tilt) - penalty).masked_fill(penalty == math.inf, -math.inf)


def log_weight(step: Tensor, anchor: Tensor, nu: Tensor, tilt: Tensor) -> Tensor:
    return combine(step, excess(step, anchor), nu, tilt)


def tilt_at(step: Tensor, anchor: Tensor, nu: Tensor, tilt: Tensor) -> Tensor:
    base = anchor + 1
    far = torch.log((base + step).clamp(min=1) / base)
    return tilt - times(torch, nu, torch.where(step < -base / 2, far, torch.log1p(step / base)))


def reach(side: float, drop: Tensor | float, anchor: Tensor, nu: Tensor, tilt: Tensor) -> Tensor:
    curvature = nu / (anchor + 1)
    decay = -side * (tilt + curvature / 2)
    root = torch.hypot(decay, (2 * drop * curvature).sqrt())
    distance = torch.where(decay > 0, 2 * drop / (root + decay), (root - decay) / curvature)
    limit = anchor if side < 0 else torch.full_like(anchor, math.inf)
    distance = distance.ceil().minimum(limit)
    for _ in range(3):
        beyond = -log_weight(side * distance, anchor, nu, tilt) - drop
        decay = -side * tilt_at(side * distance, anchor, nu, tilt)
        moved = torch.where(decay > 0, distance - beyond / decay, 2 * distance + 1)
        distance = moved.ceil().minimum(limit)
    return distance


def place_nodes(low: Tensor, high: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
    """Return the steps and the rule's weights, along a new last axis."""
    low, high, anchor = low[..., None], high[..., None], anchor[..., None]
    points, gauss_weights = constant(_gauss_rule, low)
    counting = torch.arange(NODE_COUNT, device=low.device, dtype=low.dtype)

    first = low + nodes.LOW_JUNCTION
    scale = (anchor + low) + (nodes.LOW_JUNCTION + 1)
    span = torch.expm1(torch.log1p((high - nodes.STENCIL - first) / scale) / 8)
    root = growth = span * points
    for _ in range(3):
        growth = growth * (2 + growth)
    gauss_rule = gauss_weights * 8 * (span * scale) * (1 + growth) / (1 + root)
    steps = torch.cat([low + counting[:_LOW], high - counting[:_HIGH], first + scale * growth], -1)
    rule = torch.cat([constant(_end_rule, low).expand(*low.shape[:-1], -1), gauss_rule], -1)

    is_short = high - low < NODE_COUNT
    steps = torch.where(is_short, (low + counting).minimum(high), steps)
    return steps, torch.where(is_short, (counting <= high - low).to(rule.dtype), rule)
