"""Scores for predicted count distributions."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.distributions import Distribution
from torch.utils import _pytree as pytree

from .. import _core
from ._autograd import slopes_by_recomputing
from ._base import CountDistribution
from ._forecasts import FrozenDistribution, Tail, read_forecast, tails_of
from ._inputs import as_doubles
from ._modes import all_true
from ._ops import is_plain

_LEVELS = 5
_INTERVALS = 2**_LEVELS  # in one panel of a long sum
_MAX_PANELS, _MAX_STEP = 5000, 1e20  # a mean of 1e15 takes about a hundred panels
_MAX_VALUES = 2**20  # of the cdf in one call, unless the batch alone is larger
# Masses below these change no digit of a score in float32, and in float64.
_LEAST_LOG_MASS = -23.0, -38.0


def _at_unit_step(sums: list[Tensor], steps: list[Tensor]) -> Tensor:
    """Extrapolate trapezoid sums, a polynomial in the squared step, to a step of 1 (Neville)."""
    squares = [step * step for step in steps]
    for gap in range(1, len(steps)):
        sums = [
            fine + (fine - coarse) * ((squares[j] - 1) / (squares[j + gap] - squares[j]))
            for j, (fine, coarse) in enumerate(itertools.pairwise(sums))
        ]
    return sums[0]


def _panel(terms: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """From every `step`th term, return the sum of all before the last, and a bound on its error."""
    ends, strides = (terms[0] + terms[-1]) / 2, [2**level for level in range(_LEVELS + 1)]
    steps = [stride * step for stride in strides]
    sums = [(terms[::stride].sum(0) - ends) * stride * step for stride in strides]
    best, rough = _at_unit_step(sums, steps), _at_unit_step(sums[1:], steps[1:])
    error = (best - rough).abs()
    if terms.dtype == torch.float32:  # to so few digits, the two may agree on a jump by chance
        error = error.maximum(step * terms.diff(n=6, dim=0).abs().amax(0) / 64)
    return best + (terms[0] - terms[-1]) / 2, error


def _add_squares(tail: Callable[[Tensor], Tensor], counts: Tensor, total: Tensor) -> Tensor:
    """Add tail(i)^2 for i = 0, 1, ... to `total`: a probability that falls, i steps from `counts`.

    Panels widen while the terms are smooth, so the work grows with the log of the range. Since
    the terms only fall, none can hide between two that were seen.
    """
    start, step = torch.zeros_like(total), torch.ones_like(total)
    nodes = torch.arange(_INTERVALS + 1, dtype=total.dtype, device=total.device)
    nodes = nodes.view(-1, *[1] * total.dim())
    groups = nodes.split(max(1, _MAX_VALUES // max(1, total.numel())))
    for _ in range(_MAX_PANELS):
        tails = torch.cat([tail(start + step * group) for group in groups])
        eps = torch.finfo(tails.dtype).eps
        part, error = _panel(tails.to(total).square(), step)
        tails, error, so_far = tails.detach(), error.detach(), (total + part).detach()
        rounding = 4 * eps * _INTERVALS * step * tails[0]
        # Where floats are further apart than counts, the nodes' places are rounded too.
        spacing = torch.finfo(total.dtype).eps * (counts + start + _INTERVALS * step)
        fall = (tails[0].square() - tails[-1].square()).abs()
        rounding = rounding + (8 * spacing * fall).where((spacing > 1) & (fall > 0), 0)
        is_good = (step == 1) | ~(error > eps**0.75 * so_far + rounding)
        total = total + part.where(is_good, 0)
        is_finished = is_good & ~(tails[-1] > eps**0.75)
        if all_true(is_finished):
            return total
        if not all_true(step <= _MAX_STEP):
            break
        start = start + (_INTERVALS * step).where(is_good, 0)
        start = start.masked_fill(is_finished, math.inf)  # where every term is 0, and cheap
        is_easy = error < eps**0.75 * so_far / 64 + rounding
        step = torch.where(is_easy, 4 * step, torch.where(is_good, step, step / 2))
        step = step.masked_fill(is_finished, 1)
    raise ValueError("distribution has a cdf that does not rise smoothly from 0 to 1")


def _from_tails(cdf: Tail, sf: Tail, counts: Tensor) -> Tensor:
    below = _add_squares(lambda i: cdf(counts - 1 - i), counts, torch.zeros_like(counts))
    return _add_squares(lambda i: sf(counts + i), counts, below)


def _from_table(predicted: CountDistribution, counts: Tensor) -> Tensor:
    """Sum each row's probabilities in the core. Rows that spread too far go by their tails."""
    rows = predicted._map_to(counts.shape)
    least_log_mass = _LEAST_LOG_MASS[predicted._given[0].dtype == torch.float64]
    y = as_doubles(counts).ravel()
    zero_mass = as_doubles(rows._cdf(counts.new_zeros(()))).ravel()
    parts = rows._positive_parts()
    mu, nu, log_weights = (as_doubles(part).reshape(-1, part.shape[-1]) for part in parts)
    scores = _core.ranked_score(y, zero_mass, mu, nu, log_weights, least_log_mass)
    result = torch.from_numpy(scores).reshape(counts.shape)
    is_left = result.isnan()
    if is_left.any():
        result[is_left] = _from_tails(*tails_of(rows[is_left]), counts[is_left])
    return result


class _TabulatedScore(torch.autograd.Function):
    """The score by the quick route. Its derivatives, which few need, come from the tails."""

    @staticmethod
    def forward(ctx: Any, layout: pytree.TreeSpec, counts: Tensor, *tensors: Tensor) -> Tensor:
        ctx.layout = layout
        ctx.save_for_backward(counts, *tensors)
        return _from_table(pytree.tree_unflatten(tensors, layout), counts)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        counts, *tensors = ctx.saved_tensors

        def score(*parameters: Tensor) -> Tensor:
            return _from_tails(*tails_of(pytree.tree_unflatten(parameters, ctx.layout)), counts)

        return None, None, *slopes_by_recomputing(score, tensors, grad)


def ranked_probability_score(
    distribution: Distribution | FrozenDistribution, target: Tensor | ArrayLike
) -> Tensor:
    """Score a predicted distribution against the observed count. Lower is better.

    The score is the sum over all counts k of `(cdf(k) - (target <= k))**2`. It is the CRPS of
    counts, so it is proper and in their unit. It can be differentiated in a torch distribution's
    parameters, so its mean can serve as a loss.

    Parameters
    ----------
    distribution : Distribution, or a frozen scipy distribution
        Any of this module's, torch's `Poisson` or `NegativeBinomial`, or another distribution of
        counts that has a `cdf`. A frozen one is what `predict_distribution` and
        `get_distribution` return.
    target : Tensor, array or number
        The counts that were observed.

    Returns
    -------
    Tensor
        A score for each target.

    Examples
    --------
    >>> from cmpmu.torch import CMPMu, ranked_probability_score
    >>> ranked_probability_score(CMPMu(3.0, float("inf")), [3, 5])
    tensor([0., 2.])
    """
    forecast = read_forecast(distribution, target)
    predicted = forecast.predicted
    if predicted is None or not is_plain(forecast.counts, *predicted._tensors):
        return forecast.as_result(_from_tails(forecast.cdf, forecast.sf, forecast.counts))
    tensors, layout = pytree.tree_flatten(predicted)
    return forecast.as_result(_TabulatedScore.apply(layout, forecast.counts, *tensors))


def randomized_pit(
    distribution: Distribution | FrozenDistribution,
    target: Tensor | ArrayLike,
    *,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Return the randomized probability integral transform, which checks calibration.

    It is a uniform draw between `cdf(target - 1)` and `cdf(target)`. If the targets come from the
    distribution, its histogram is flat. A hump shows predictions that are too wide, and a U shape
    shows ones that are too narrow.

    Parameters
    ----------
    distribution : Distribution, or a frozen scipy distribution
        Any of this module's, torch's `Poisson` or `NegativeBinomial`, or another distribution of
        counts that has a `cdf`. A frozen one is what `predict_distribution` and
        `get_distribution` return.
    target : Tensor, array or number
        The counts that were observed.
    generator : torch.Generator, optional
        The source of the draws. By default they follow `torch.manual_seed`.

    Returns
    -------
    Tensor
        A value from 0 to 1 for each target.

    Examples
    --------
    >>> from cmpmu.torch import CMPMu, randomized_pit
    >>> bool(0.5 <= randomized_pit(CMPMu(1.0, 0.0), 1) <= 0.75)
    True
    """
    cdf, _, counts, as_result, _ = read_forecast(distribution, target)
    low, high = cdf(counts - 1), cdf(counts)
    device = low.device if generator is None else generator.device
    dtype = low.dtype if device == low.device else torch.float32  # it may lack float64
    share = torch.rand(low.shape, generator=generator, dtype=dtype, device=device)
    return as_result(torch.lerp(low, high, share.to(low)))
