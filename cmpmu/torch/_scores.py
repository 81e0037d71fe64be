"""Scores for predicted count distributions, from their cdf alone."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ._base import CountDistribution
from ._inputs import as_tensor, broadcasts_to, require_fit
from ._ops import result_dtype

_LEVELS = 5
_INTERVALS = 2**_LEVELS  # in one panel of a long sum
_MAX_PANELS, _MAX_STEP = 5000, 1e20  # a mean of 1e15 takes about a hundred panels
_MAX_VALUES = 2**20  # of the cdf in one call, unless the batch alone is larger


def _read_target(distribution: Distribution, target: Any) -> tuple[Tensor, torch.dtype]:
    """Return the counts in the widest type, with the result's shape; and the result's type."""
    if not isinstance(distribution, Distribution) or type(distribution).cdf is Distribution.cdf:
        raise TypeError(f"distribution must have a cdf, and {type(distribution).__name__} has none")
    if distribution.support is None or not distribution.support.is_discrete:
        raise TypeError(f"distribution must be one of counts, not {type(distribution).__name__}")
    counts, typed = as_tensor(target, "target").detach(), [target]
    if isinstance(distribution, CountDistribution):
        counts = distribution._as_value(target) if counts is not target else counts
        typed.append(distribution._given[0])
    is_count = constraints.nonnegative_integer.check(counts)
    if not is_count.all():
        raise ValueError(
            f"target must hold counts (whole numbers from 0), but has {counts[~is_count][0].item()}"
        )
    if broadcasts_to(counts.shape, distribution.batch_shape):
        counts = counts.expand(distribution.batch_shape)
    require_fit("distribution", distribution.batch_shape, counts)
    dtype = result_dtype(*(tensor for tensor in typed if isinstance(tensor, Tensor)))
    return counts.float() if counts.is_mps else counts.double(), dtype


def _at_unit_step(sums: list[Tensor], steps: list[Tensor]) -> Tensor:
    """Extrapolate trapezoid sums, a polynomial in the squared step, to a step of 1 (Neville)."""
    squares = [step * step for step in steps]
    for gap in range(1, len(steps)):
        sums = [
            fine + (fine - coarse) * (squares[j] - 1) / (squares[j + gap] - squares[j])
            for j, (fine, coarse) in enumerate(itertools.pairwise(sums))
        ]
    return sums[0]


def _panel(terms: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """From every `step`th term, return the sum of all before the last, and a bound on its error."""
    ends, strides = (terms[0] + terms[-1]) / 2, [2**level for level in range(_LEVELS + 1)]
    steps = [stride * step for stride in strides]
    sums = [(terms[::stride].sum(0) - ends) * stride * step for stride in strides]
    best, rough = _at_unit_step(sums, steps), _at_unit_step(sums[1:], steps[1:])
    return best + (terms[0] - terms[-1]) / 2, (best - rough).abs()


def _add_squares(tail: Callable[[Tensor], Tensor], total: Tensor) -> Tensor:
    """Add tail(i)^2 for i = 0, 1, ... to `total`, where `tail` is a probability that falls.

    Panels widen while the terms are smooth, so the work grows with the log of the range. Since
    the terms only fall, none can hide between two that were seen.
    """
    start, step = torch.zeros_like(total), torch.ones_like(total)
    nodes = torch.arange(_INTERVALS + 1).to(total).view(-1, *[1] * total.dim())
    groups = nodes.split(max(1, _MAX_VALUES // max(1, total.numel())))
    for _ in range(_MAX_PANELS):
        tails = torch.cat([tail(start + step * group) for group in groups])
        eps = torch.finfo(tails.dtype).eps
        part, error = _panel(tails.to(total).square(), step)
        rounding = 4 * eps * _INTERVALS * step * tails[0]
        is_good = (step == 1) | ~(error > eps**0.75 * (total + part) + rounding)
        total = total + part.where(is_good, 0)
        is_finished = is_good & ~(tails[-1] > eps**0.75)
        if is_finished.all():
            return total
        if (step > _MAX_STEP).any():
            break
        start = start + (_INTERVALS * step).where(is_good, 0)
        start = start.masked_fill(is_finished, math.inf)  # where every term is 0, and cheap
        is_easy = error < eps**0.75 * (total + part) / 64 + rounding
        step = torch.where(is_easy, 4 * step, torch.where(is_good, step, step / 2))
        step = step.masked_fill(is_finished, 1)
    raise ValueError("distribution has a cdf that does not rise smoothly from 0 to 1")


def ranked_probability_score(distribution: Distribution, target: Any) -> Tensor:
    """Return the sum over all counts k of (cdf(k) - [target <= k])^2, for each target.

    This is the CRPS of counts: a proper score in the units of the counts, and lower is better.
    There is no grid to choose. It is not differentiable.

    Parameters
    ----------
    distribution : Distribution
        Any of this module's, or another distribution of counts that has a `cdf`.
    target : Tensor, array or number
        The counts that were observed.

    Examples
    --------
    >>> from cmpmu.torch import CMPMu, ranked_probability_score
    >>> ranked_probability_score(CMPMu(3.0, float("inf")), [3, 5])
    tensor([0., 2.])
    """
    counts, dtype = _read_target(distribution, target)
    with torch.no_grad():
        total = _add_squares(lambda i: distribution.cdf(counts - 1 - i), torch.zeros_like(counts))
        total = _add_squares(lambda i: 1 - distribution.cdf(counts + i), total)
    # Through the cdf, a backward pass raises where it would otherwise see a constant.
    return (total + 0 * distribution.cdf(counts)).to(dtype)


def randomized_pit(
    distribution: Distribution, target: Any, *, generator: torch.Generator | None = None
) -> Tensor:
    """Return a uniform draw between cdf(target - 1) and cdf(target), for each target.

    This is the randomized probability integral transform. If the targets come from the
    distribution, it is uniform on (0, 1). A histogram with a hump shows predictions that are too
    wide, and a U shape shows ones that are too narrow. The arguments are those of
    `ranked_probability_score`; without a `generator`, draws follow `torch.manual_seed`.

    Examples
    --------
    >>> from cmpmu.torch import CMPMu, randomized_pit
    >>> bool(0.5 <= randomized_pit(CMPMu(1.0, 0.0), 1) <= 0.75)
    True
    """
    counts, dtype = _read_target(distribution, target)
    low, high = distribution.cdf(counts - 1), distribution.cdf(counts)
    share = torch.rand(low.shape, generator=generator, dtype=low.dtype, device=low.device)
    return torch.lerp(low, high, share).to(dtype)
