"""The state in float32, as far as the scores need it: patches, or else the short sum."""

import math

import torch
from torch import Tensor

from ..._core.chart import COARSE_SEAM, SEAM_SLOPE
from ..._core.state import MAX_MU, State
from .chart import smooth_columns
from .nodes import polynomial
from .short_sum import narrow_columns


def solve(first: Tensor, second: Tensor, logs: bool) -> State:
    """Return the state for flat (mu, nu), or for their logs."""
    mu, nu = (first.exp(), second.exp()) if logs else (first, second)
    # The log is judged itself, as a device's exp may round the largest mean out of range.
    is_invalid = ~((mu.minimum(nu) >= 0) & (first <= (math.log(MAX_MU) if logs else MAX_MU)))
    mu = mu.masked_fill(is_invalid, math.nan)  # which then reaches every column
    log_mu, seam = first if logs else mu.log(), polynomial(mu, (SEAM_SLOPE, COARSE_SEAM))
    sides = zip(narrow_columns(mu, nu, log_mu), smooth_columns(mu, nu, log_mu, seam), strict=True)
    is_narrow = nu > seam
    return State(mu, nu, *(torch.where(is_narrow, *pair) for pair in sides))
