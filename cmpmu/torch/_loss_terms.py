"""The steps that the losses and the trainer share: masking, reducing, and explaining a fault."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, NegativeBinomial, Poisson, constraints

from ._base import CountDistribution
from ._inputs import require_limit
from ._modes import all_true
from ._ops import is_plain, result_dtype, takes_cpu_route

Reduction = Literal["none", "mean", "sum"]

_HARMLESS_COUNT = 1  # in every support, truncated or not
_HARMLESS_PARAMETER = 0.5  # valid as a mean, a dispersion, a probability or a weight, and as a log


def require_beta(beta: float) -> None:
    if not 0 <= beta < math.inf:
        raise ValueError(f"beta must be finite and at least 0, not {beta}")


def require_all(is_valid: Tensor, tensor: Tensor, name: str, demand: str) -> None:
    if not all_true(is_valid):
        raise ValueError(f"{name} must hold {demand}, but has {tensor[~is_valid][0].item()}")


def require_weights(weight: Tensor) -> None:
    require_all((weight >= 0) & (weight < math.inf), weight, "weight", "finite values from 0")


def explain_data(target: Tensor, weight: Tensor | None, upper: Tensor | None) -> None:
    """Raise for the data that made the loss infinite or NaN, if any is at fault."""
    is_count = constraints.nonnegative_integer.check(target)
    require_all(is_count, target, "target", "counts (the support is whole numbers from 0)")
    if weight is not None:
        require_weights(weight)
    if upper is not None:
        require_limit(upper, target)


def needs_explaining(loss: Tensor, validate_args: bool | None) -> bool:
    if validate_args is None:  # not Distribution's default, which torch.compile turns off
        validate_args = takes_cpu_route(loss)
    return validate_args and not torch.compiler.is_compiling() and not all_true(loss < math.inf)


def in_range(weight: Tensor) -> Tensor:
    """Scale float64 weights to at most 1, so that float32 holds them. A mean stays the same."""
    if weight.dtype != torch.float64 or not weight.numel():
        return weight
    most = weight.detach().abs().max()
    return weight / most.where(most > 0, 1)


def reduced(log_p: Tensor, weight: Tensor | None, reduction: Reduction) -> Tensor:
    """Return the loss from the targets' log probabilities."""
    if weight is not None:
        weight = (in_range(weight) if reduction == "mean" else weight).to(log_p.dtype)
        log_p = log_p * weight.where(weight >= 0, math.nan)
    if reduction == "none":
        return -log_p
    if reduction == "sum":
        return -log_p.sum()
    if weight is None:
        return -log_p.mean()
    total = weight.expand(log_p.shape).sum()
    return -log_p.sum() / total.where(total != 0, 1)


class Terms(NamedTuple):
    """What a loss is made of. Masked entries have a weight of 0, and harmless values."""

    predicted: Distribution
    target: Tensor
    upper: Tensor | None
    weight: Tensor | None
    log_p: Tensor

    def scaled(self, beta: float) -> Tensor:
        """Return the log probabilities, weighted as by Seitzer et al. (2022)."""
        if not beta:
            return self.log_p
        if self.predicted.event_shape:
            raise ValueError("beta needs a distribution of single counts, with no event shape")
        with torch.no_grad():
            variance = self.predicted.variance.detach()
        return self.log_p * variance**beta

    def explain(self) -> None:
        """Raise for the data that made the loss infinite or NaN, if any is at fault."""
        if not isinstance(self.predicted, CountDistribution):
            return
        explain_data(self.target, self.weight, self.upper)
        if self.predicted.support is constraints.positive_integer:
            most = self.target if self.upper is None else self.upper
            require_all(most > 0, most, "target", "counts (a truncated support starts at 1)")
        is_unexposed = (self.log_p == -math.inf) & (self.predicted.mean == 0)
        if not all_true(~is_unexposed):
            raise ValueError(
                f"a target is {self.target[is_unexposed][0].item():g} where the mean is 0, as it "
                "is under an offset of -inf (no exposure)"
            )


def _masked(predicted: CountDistribution, is_kept: Tensor) -> CountDistribution:
    """Replace the parameters of masked entries, which may be NaN or have an infinite gradient."""

    def replace(parameter: Tensor) -> Tensor:
        component_axes = (None,) * (parameter.dim() - is_kept.dim())
        return parameter.where(is_kept[(..., *component_axes)], _HARMLESS_PARAMETER)

    return predicted._map_to(is_kept.shape)._map(replace)


def loss_terms(
    predicted: Distribution, target: Tensor, weight: Tensor | None, upper: Tensor | None
) -> Terms:
    """Score each target. The tensors are on the distribution's device, and their shapes fit."""
    is_ours = isinstance(predicted, CountDistribution)
    if upper is not None and not is_ours:
        raise TypeError(f"upper needs one of cmpmu's distributions, not {type(predicted).__name__}")
    if weight is not None:
        if predicted.event_shape:
            raise ValueError("weight needs a distribution of single counts, with no event shape")
        is_kept = (weight != 0).expand(target.shape)
        if not (is_plain(is_kept) and is_kept.all()):
            target = target.masked_fill(~is_kept, _HARMLESS_COUNT)
            upper = None if upper is None else upper.where(is_kept, _HARMLESS_COUNT)
            if isinstance(predicted, CountDistribution):
                predicted = _masked(predicted, is_kept)

    if not isinstance(predicted, CountDistribution):
        if isinstance(predicted, (Poisson, NegativeBinomial)):
            # They compute log y! in the target's type, which may round it or overflow.
            target = target.to(result_dtype(predicted.mean, target))
        log_p = predicted.log_prob(target)
        if weight is not None:
            log_p = log_p.where(is_kept, 0)
    elif type(predicted).log_prob is CountDistribution.log_prob:
        log_p = predicted._unchecked_log_prob(target, upper)
    else:  # a user's subclass
        log_p = predicted.log_prob(target) if upper is None else predicted.log_prob(target, upper)
    return Terms(predicted, target, upper, weight, log_p)
