"""The smooth side in float32, from the core's coarse table."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ..._core import chart
from ..._core.chart import CELLS, KNEE, LOW_STRIPS, STRIPS
from ..._core.patches import BLOCK, COARSE_RANK, blocks
from ..._core.table import COARSE_TABLE
from .constants import constant
from .nodes import atanh_rest, polynomial, stirling_error


@functools.cache
def _patches() -> np.ndarray:
    """Return the whole table by block and patch, and then by power of u, power of v and field."""
    COARSE_TABLE.build(np.ones(STRIPS, dtype=bool))
    patches = COARSE_TABLE.patches.reshape(STRIPS * CELLS, -1, len(blocks(COARSE_RANK)), BLOCK)
    return (
        patches.transpose(2, 0, 3, 1)
        .reshape(patches.shape[2], STRIPS * CELLS, -1)
        .astype(np.float32)
    )


def _width_factor(size: Tensor, nu: Tensor) -> Tensor:
    return polynomial(nu * size, (1 / KNEE, 1)).rsqrt()


def _cell(position: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return a valid index for any position, and the coordinate within that cell."""
    index = position.nan_to_num().clamp(0, count - 1).int()
    return index, polynomial(position - index, (2, -1))


def _fields(across: Tensor, along: Tensor) -> tuple[Tensor, ...]:
    (strip, u), (cell, v) = _cell(across, STRIPS), _cell(along, CELLS)
    patch = torch.add(cell, strip, alpha=CELLS)
    # One gather for each block: a compiler would write out a gather that has several readers.
    b00, b01, b02, b10, b11, b20 = (block[patch] for block in constant(_patches, u))
    u, v = u[:, None], v[:, None]
    uu, vv = u * u, v * v
    in_v = torch.addcmul(b00, torch.addcmul(b01, b02, vv), vv)
    in_u = torch.addcmul(torch.addcmul(b10, b11, vv), b20, uu)
    even, odd = torch.addcmul(in_v, in_u, uu).chunk(2, dim=1)
    even, odd = torch.addcmul(even, odd, u).chunk(2, dim=1)
    return torch.addcmul(even, odd, v).unbind(1)


def _centring(size: Tensor, anchor: Tensor, fraction: Tensor) -> tuple[Tensor, Tensor]:
    base, inverse = anchor + 1, size.reciprocal()
    v = fraction / (size + base)
    rest = atanh_rest(v)
    lift = polynomial(inverse, chart.CENTRE_ERROR) - stirling_error(base)
    lift = torch.addcmul(torch.addcmul(lift, fraction - 1, v), size - 0.5, rest, value=2)
    return 2 * (v + rest) - polynomial(inverse, chart.CENTRE_LAG), lift


def smooth_columns(mu: Tensor, nu: Tensor, log_mu: Tensor, seam: Tensor) -> list[Tensor]:
    """Return the state from the tilt to the excess, which is right where nu <= seam."""
    size, anchor, is_low = mu + 1, mu.floor(), mu < 1
    factor, fraction = _width_factor(size, nu), mu - anchor
    high = polynomial(size.rsqrt(), (-chart.HIGH_STRIPS * math.sqrt(2), STRIPS))
    across = torch.where(is_low, LOW_STRIPS * mu, high.clamp(min=LOW_STRIPS))
    along = polynomial(factor.sqrt(), (-CELLS, CELLS)) / (1 - _width_factor(size, seam).sqrt())
    tilt, log_anchor, variance, slope, excess = _fields(across, along)

    deviation = size * factor
    shear, lift = (term.masked_fill(is_low, 0) for term in _centring(size, anchor, fraction))
    scale, slope_scale = torch.where(is_low, mu, deviation), torch.where(is_low, mu, factor)
    square, first_order = scale * scale, mu * is_low
    low_tilt, high_tilt = (
        torch.addcmul(log_mu, tilt, mu),
        torch.addcdiv(nu * shear, tilt, deviation),
    )
    at_mean = torch.addcmul(log_anchor - deviation.log(), nu, lift)
    high_anchor = torch.addcmul(at_mean, high_tilt, fraction, value=-1)
    return [
        torch.where(is_low, low_tilt, high_tilt),
        torch.where(is_low, log_anchor * square - mu, high_anchor),
        torch.addcmul(first_order, variance, square),
        torch.addcmul(shear, slope, slope_scale),
        torch.addcmul(lift, excess, scale * slope_scale),
    ]
