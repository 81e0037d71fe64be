"""Centred log weights, and the summation rule with a fixed number of nodes."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import nodes, weights
from ..._core.formulas import times
from ..._core.lanes import elementary

_LOW, _HIGH, _GAUSS = nodes.LOW_END_RULE.size, nodes.HIGH_END_RULE.size, nodes.WINDOW_RULE.shape[1]
NODE_COUNT = _LOW + _HIGH + _GAUSS


class _Constants(NamedTuple):
    stirling_errors: Tensor
    end_rule: Tensor
    gauss_points: Tensor
    gauss_rule: Tensor


@functools.cache
def _constants(device: torch.device, dtype: torch.dtype) -> _Constants:
    end_rule = np.concatenate([nodes.LOW_END_RULE, nodes.HIGH_END_RULE])
    arrays = weights.STIRLING_ERRORS, end_rule, *nodes.WINDOW_RULE
    return _Constants(
        *(torch.tensor(a.tolist(), dtype=dtype).to(device, non_blocking=True) for a in arrays)
    )


def _polynomial(coefficients: tuple[float, ...], x: Tensor) -> Tensor:
    total = torch.full_like(x, coefficients[0])
    for coefficient in coefficients[1:]:
        total.mul_(x).add_(coefficient)
    return total


def _stirling_error(x: Tensor) -> Tensor:
    index = x.nan_to_num().clamp(0, weights.STIRLING_FROM).round().long()
    small = _constants(x.device, x.dtype).stirling_errors[index]
    return torch.where(
        x < weights.STIRLING_FROM, small, _polynomial(weights.STIRLING_SERIES, x**-2) / x
    )


def excess(step: Tensor, anchor: Tensor) -> Tensor:
    base = anchor + 1
    x = (base + step).clamp(min=1)
    v = step / (x + base)
    near = (step - 1) * v + (2 * x - 1) * _polynomial(elementary.ATANH_SERIES, v * v) * v**3
    far = (x - 0.5) * torch.log(x / base) - step
    g = torch.where(v.abs() < elementary.ATANH_LIMIT, near, far)
    g = g + (_stirling_error(x) - _stirling_error(base))
    return torch.where((step == 0) | (step == 1), 0.0, g)


def combine(step: Tensor, g: Tensor, nu: Tensor, tilt: Tensor) -> Tensor:
    penalty = times(torch, nu, g)
    return torch.where(penalty == math.inf, -math.inf, times(torch, tilt, step) - penalty)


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
    constants = _constants(low.device, low.dtype)
    counting = torch.arange(NODE_COUNT, device=low.device, dtype=low.dtype)

    first = low + nodes.LOW_JUNCTION
    scale = (anchor + low) + (nodes.LOW_JUNCTION + 1)
    span = torch.expm1(torch.log1p((high - nodes.STENCIL - first) / scale) / 8)
    root = growth = span * constants.gauss_points
    for _ in range(3):
        growth = growth * (2 + growth)
    gauss_rule = constants.gauss_rule * 8 * (span * scale) * (1 + growth) / (1 + root)
    steps = torch.cat([low + counting[:_LOW], high - counting[:_HIGH], first + scale * growth], -1)
    rule = torch.cat([constants.end_rule.expand(*low.shape[:-1], -1), gauss_rule], -1)

    is_short = high - low < NODE_COUNT
    steps = torch.where(is_short, (low + counting).minimum(high), steps)
    return steps, torch.where(is_short, (counting <= high - low).to(rule.dtype), rule)
