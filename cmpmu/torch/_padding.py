"""Log probabilities of values that are no counts, such as padding of -1 that is masked later."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ._ops import is_plain


def with_safe_padding(
    log_prob: Callable[[Tensor, Tensor | None], Tensor],
    value: Tensor,
    upper: Tensor | None,
    least_count: int = 0,
) -> Tensor:
    """Return log_prob(value, upper), with a gradient of 0 wherever those are not valid counts.

    The gradient there would be NaN, and a mask cannot undo that: 0 times NaN is NaN.
    """
    if is_plain(value, upper):  # on a CPU, one look costs less than the masks below
        log_p = log_prob(value, upper)
        if is_plain(log_p) and log_p.detach().sum().item() > -math.inf:
            return log_p

    is_valid = (value >= (least_count if upper is None else 0)) & (value % 1 == 0)
    if upper is None:
        log_p = log_prob(value.masked_fill(~is_valid, least_count), None)
        is_undefined = log_p.isnan() | value.isnan()
        return log_p.where(is_valid, torch.where(is_undefined, math.nan, -math.inf))

    is_valid = is_valid & (upper >= value) & (upper == upper.floor())
    is_possible = is_valid & (upper >= least_count)
    log_p = log_prob(value.where(is_possible, least_count), upper.where(is_possible, least_count))
    return log_p.where(is_possible, torch.where(is_valid & ~log_p.isnan(), -math.inf, math.nan))
