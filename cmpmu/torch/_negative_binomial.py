"""The tails of torch's negative binomial, which has no cdf, so that the scores can compare it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.distributions import NegativeBinomial

from .._core import Floats
from ._inputs import as_doubles

# A central difference in doubles is best near the cube root of their precision: about 9 digits.
_STEP = 1e-5


def _tail_in_doubles(k: Floats, shape: Floats, logits: Floats, is_upper: bool) -> Floats:
    """Return a tail as a regularised incomplete beta function (DLMF 8.17.24)."""
    k, shape, logits = np.broadcast_arrays(np.floor(k), shape, logits)
    tail = np.array((k < 0) == is_upper, dtype=float)
    tail[np.isnan(shape + logits) & np.isfinite(k)] = np.nan
    is_inside = (k >= 0) & (k < np.inf) & (shape > 0)  # a shape of 0 makes the count surely 0
    # Pass the smaller of p and 1 - p, which keeps its digits.
    rows = is_inside & (logits <= 0)
    function = special.betainc if is_upper else special.betaincc
    tail[rows] = function(k[rows] + 1, shape[rows], special.expit(logits[rows]))
    rows = is_inside & (logits > 0)
    function = special.betaincc if is_upper else special.betainc
    tail[rows] = function(shape[rows], k[rows] + 1, special.expit(-logits[rows]))
    return tail


class _Tail(torch.autograd.Function):
    """scipy computes on the CPU. The derivative in the shape has no closed form."""

    @staticmethod
    def forward(
        ctx: Any,
        shape: Tensor,
        logits: Tensor,
        is_upper: bool,
        k: Tensor,
    ) -> Tensor:
        ctx.save_for_backward(k, shape, logits)
        ctx.is_upper = is_upper
        tail = _tail_in_doubles(as_doubles(k), as_doubles(shape), as_doubles(logits), is_upper)
        return torch.from_numpy(tail).to(k)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None, None]:
        k, shape, logits = map(as_doubles, ctx.saved_tensors)
        tail = partial(_tail_in_doubles, k, is_upper=ctx.is_upper)
        step = _STEP * np.where(shape > 0, shape, np.nan)
        by_shape = (tail(shape + step, logits) - tail(shape - step, logits)) / (2 * step)
        by_logits = (tail(shape, logits + _STEP) - tail(shape, logits - _STEP)) / (2 * _STEP)
        return grad * grad.new_tensor(by_shape), grad * grad.new_tensor(by_logits), None, None


def negative_binomial_tails(
    counts: NegativeBinomial,
) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
    """Return the functions P(Y <= k) and P(Y > k)."""
    logits = counts._param
    if logits is vars(counts).get("probs"):  # torch's own logits would clamp a small probability
        logits = logits.logit()
    tail = partial(_Tail.apply, counts.total_count, logits)
    return partial(tail, False), partial(tail, True)
