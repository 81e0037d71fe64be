"""The state of each (mu, nu), in a fixed number of Halley steps."""

import torch
from torch import Tensor

from ..._core import limits
from ..._core import state as col
from ..._core.solver import POINT_CURVATURE, SHARP_CURVATURE
from ..._core.state import State
from .nodes import excess, log_weight, place_nodes, reach

_HALLEY_STEPS = 3
_WINDOW_DROP = 54.0  # wider than the core's, since the window is placed from the starting tilt


def tiny_mu(dtype: torch.dtype) -> float:
    """Return the mean below which its first order is exact."""
    return col.TINY_MU if dtype == torch.float64 else 1e-9


def _starting_tilt(mu: Tensor, nu: Tensor) -> Tensor:
    anchor, nearest = mu.floor(), mu.round()
    curvature = torch.where(nearest > 0, nu * torch.log1p(1 / nearest), 0.0)
    gap = (mu - nearest).abs()
    root = (gap**2 + 4 * (1 - gap**2) * torch.exp(-curvature)).sqrt()
    neighbour = torch.log((gap + root) / (2 * (1 - gap)))
    sharp = torch.where(mu >= nearest, neighbour, -neighbour)
    small = torch.log(mu / (1 - mu + mu * 2 ** (1 - nu)))
    centring = nu * torch.log1p((mu - anchor - 0.5) / (anchor + 1))
    wide = centring - (0.5 + 0.5 / (1 + mu * nu)) * torch.log1p(1 / mu)
    return torch.where(curvature > SHARP_CURVATURE, sharp, torch.where(mu < 1, small, wide))


def _solve_by_summing(mu: Tensor, nu: Tensor, width: int) -> list[Tensor]:
    anchor, one = mu.floor(), torch.ones_like(mu)
    tilt = _starting_tilt(mu, nu)
    level = log_weight(2 * one, anchor, nu, tilt)
    level = torch.where(anchor > 0, level.maximum(log_weight(-one, anchor, nu, tilt)), level)
    high = torch.where(level > -750, reach(1, _WINDOW_DROP - level, anchor, nu, tilt), 1.0)
    low = torch.where(
        (level > -750) & (anchor > 0), -reach(-1, _WINDOW_DROP - level, anchor, nu, tilt), 0.0
    )
    steps, rule = place_nodes(low, high, anchor)
    g = excess(steps, anchor[..., None])
    penalty = nu[..., None] * g

    # Lengths are in units of the window, so that their powers fit in float32.
    unit = torch.exp2(torch.log2(high - low).floor() - 4).clamp(min=1)
    y, g = (steps - (mu - anchor)[..., None]) / unit[..., None], g / unit[..., None]
    for step in range(_HALLEY_STEPS + 1):
        weights = rule * torch.exp(tilt[..., None] * steps - penalty)
        total = weights.sum(-1)
        p = weights / total[..., None]
        py = p * y
        pyy = py * y
        bias, variance, yyy = py.sum(-1), pyy.sum(-1), (pyy * y).sum(-1)
        if step < _HALLEY_STEPS:
            variance = variance - bias**2
            newton, cumulant = -bias / variance, yyy - bias * (3 * variance + bias**2)
            tilt = tilt + newton / (1 + newton * (cumulant / variance) / 2).clamp(min=0.5) / unit

    rest = torch.where(steps != 0, weights, 0.0).sum(-1)
    log_anchor = -torch.where(variance * unit**2 < 1, rest.log1p(), total.log())
    mean, slope = (p * g).sum(-1), (py * g).sum(-1) / variance
    columns = [tilt, log_anchor, variance * unit**2, slope, mean * unit]
    if width > col.FOR_SCORES:
        r = g - mean[..., None] - slope[..., None] * y
        prr, skew = p * r * r, yyy / variance
        columns += [prr.sum(-1) * unit**2, skew * unit, (pyy * r).sum(-1) / variance**2 / unit]
        columns += [-(prr * y).sum(-1) / variance * unit, -(prr * r).sum(-1) * unit**3]
    if width > col.FOR_HESSIAN:
        q = y * (y - skew[..., None]) - variance[..., None]
        columns += [
            (p * q * q).sum(-1) / variance**2 - 2,
            -(py * q * r).sum(-1) / variance * unit**2,
        ]
        columns += [(prr * q).sum(-1) * unit**2 * unit**2]
    return columns


def _with_large_mean_limits(columns: list[Tensor], mu: Tensor, nu: Tensor) -> list[Tensor]:
    """Where the pmf is nearly normal, its odd moments cancel in float32: expand in 1 / (mu nu).

    There lambda**(1 / nu) = mu + shift, and the variance is nearly that over nu.
    """
    anchor, inverse = mu.floor(), 1 / (mu * nu)
    shift = (1 - 1 / nu) / 2 + (nu - 1 / nu) * inverse / 24
    log_ratio = torch.log1p((mu - anchor - 1 + shift) / (anchor + 1))
    expansions = {
        col.TILT: nu * log_ratio,
        col.SLOPE: log_ratio + (0.5 + inverse / 12) / (nu * (mu + shift)),
        col.VARIANCE_MU: 1 / nu,
        col.VARIANCE_MU_MU: (nu * nu - 1) * inverse**3 / 6,
        col.VARIANCE_MU_NU: -1 / (nu * nu),
    }
    is_normal = (inverse < 1e-3) & (inverse > 0) & (mu > 100 * nu)
    return [
        torch.where(is_normal, expansions[j], column) if j in expansions else column
        for j, column in enumerate(columns, col.TILT)
    ]


def solve(first: Tensor, second: Tensor, width: int, logs: bool = False) -> State:
    """Return `width` columns of state for (mu, nu), or for their logs."""
    mu, nu = (first.exp(), second.exp()) if logs else (first, second)
    is_double = mu.dtype == torch.float64
    half = torch.log1p(1 / mu) / 2
    is_valid = (mu >= 0) & (mu <= col.MAX_MU) & (nu >= 0)
    is_tiny = mu < tiny_mu(mu.dtype)
    is_point = (mu == mu.floor()) & (2 * nu * half > (POINT_CURVATURE if is_double else 40))
    sums = _solve_by_summing(mu, nu.abs().clamp(max=col.HUGE_NU if is_double else 1e30), width)
    columns = zip(
        sums if is_double else _with_large_mean_limits(sums, mu, nu),
        limits.tiny_mean.py_func(mu.abs(), first if logs else mu.log(), 2 ** (1 - nu)),  # type: ignore[attr-defined]
        limits.near_point_mass.py_func(nu, half, 2 * torch.exp(-nu * half)),  # type: ignore[attr-defined]
        strict=False,
    )
    chosen = (
        torch.where(is_tiny, tiny, torch.where(is_point, point, summed))
        for summed, tiny, point in columns
    )
    return State(mu, nu, *(torch.where(is_valid, column, torch.nan) for column in chosen))
