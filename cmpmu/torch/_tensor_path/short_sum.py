"""The narrow side in float32: a sum of fixed length about the count nearest to mu."""

import numpy as np
import torch
from torch import Tensor

from ..._core.weights import tabulate_excess
from .constants import constant

_REACH = 8
_STEPS = np.delete(np.arange(-_REACH, _REACH + 1), _REACH)  # the centre's weight is 1
_HALLEY_STEPS = 2
_TABULATED_ANCHORS = 256
_TINY_MU = 1e-18  # below it, the weight of the count 2 underflows
_SHARP_CURVATURE, _POINT_CURVATURE = 3.5, 40.0


def _steps() -> np.ndarray:
    return _STEPS


def _excess_series() -> np.ndarray:
    """Return (m + 1) g at the nodes as a quadratic in 1 / (m + 1), by 2 m + centre and power.

    For a tabulated anchor m it is a constant. The last two rows serve all the larger ones.
    """
    reach, rows = _REACH + 2, np.zeros((_TABULATED_ANCHORS + 1, 2, 3, _STEPS.size))
    scaled = tabulate_excess(_TABULATED_ANCHORS, reach) * np.c_[1 : _TABULATED_ANCHORS + 1]
    powers = np.arange(1, 4)
    for centre in (0, 1):
        rows[:-1, centre, 0] = scaled[:, reach + centre + _STEPS]
        for node, step in enumerate(centre + _STEPS):
            # g sums |log(1 + offset / (m + 1))| over the offsets that the step passes.
            offsets = np.c_[min(step, 0) : max(step, 0)]
            rows[-1, centre, :, node] = -np.sign(step) * ((-offsets) ** powers).sum(0) / powers
    return rows.reshape(-1, 3, _STEPS.size)


def _node_excesses(anchor: Tensor, centre: Tensor) -> Tensor:
    rows = torch.add(centre, anchor.clamp(max=_TABULATED_ANCHORS), alpha=2).nan_to_num().int()
    first, second, third = constant(_excess_series, anchor)[rows].unbind(-2)
    inverse = (anchor + 1).reciprocal()[..., None]
    return torch.addcmul(first, torch.addcmul(second, third, inverse), inverse) * inverse


def _starting_tilt(
    mu: Tensor, nu: Tensor, anchor: Tensor, gap: Tensor, curvature: Tensor
) -> Tensor:
    """Take three counts where they hold the mass, or else a normal distribution."""
    distance, decay = gap.abs(), 4 * torch.exp(-curvature)
    root = torch.addcmul(decay, gap * gap, 1 - decay).sqrt()
    sharp = torch.log((distance + root) / torch.rsub(distance, 2, alpha=2))
    shift = mu - anchor - 0.5
    wide = (nu * shift - 0.5) / torch.add(anchor + 1, shift, alpha=0.5)
    return torch.where(curvature > _SHARP_CURVATURE, torch.where(gap < 0, -sharp, sharp), wide)


def narrow_columns(mu: Tensor, nu: Tensor, log_mu: Tensor) -> list[Tensor]:
    """Return the state from the tilt to the excess, which is right where nu > seam(mu)."""
    anchor, nearest = mu.floor(), mu.round()
    centre, gap = nearest - anchor, mu - nearest
    g = _node_excesses(anchor, centre)
    bend = g[..., _REACH - 1] + g[..., _REACH]
    curvature = nu * bend
    tilt = _starting_tilt(mu, nu, anchor, gap, curvature)

    steps, log_factors = constant(_steps, mu), g * -nu.clamp(max=1e25)[..., None]
    y, gap_square = steps - gap[..., None], gap * gap
    for _ in range(_HALLEY_STEPS):
        moment = torch.addcmul(log_factors, tilt[..., None], steps).exp() * y
        square = moment * y
        first, second = moment.sum(-1) - gap, square.sum(-1) + gap_square
        third = torch.addcmul((square * y).sum(-1), gap, gap_square, value=-1)
        slope = torch.addcmul(second, first / second, third, value=-0.5)
        tilt = torch.addcdiv(tilt, first, slope, value=-1)

    weights = torch.addcmul(log_factors, tilt[..., None], steps).exp()
    rest, moment = weights.sum(-1), weights * y
    total, second = rest + 1, (moment * y).sum(-1) + gap_square
    log_anchor = torch.addcmul(-rest.log1p(), centre, tilt, value=-1)
    summed = [tilt, log_anchor, second / total, (moment * g).sum(-1) / second]
    summed.append((weights * g).sum(-1) / total)

    # Where the weights underflow, all but a share `variance` of the mass is on one count.
    is_tiny = mu < _TINY_MU
    is_limit = is_tiny | ((gap == 0) & (curvature > _POINT_CURVATURE))
    slope = (bend * -0.5).masked_fill(is_tiny, 0)
    tilt = torch.where(is_tiny, log_mu, nu * slope)
    variance = torch.where(is_tiny, mu, 2 * tilt.exp())
    log_anchor = -variance
    limits = [tilt, log_anchor, variance, slope, slope * log_anchor]
    return [torch.where(is_limit, *pair) for pair in zip(limits, summed, strict=True)]
