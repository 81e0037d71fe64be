"""The negative log-likelihood as a loss."""

import math
from numbers import Real
from typing import TYPE_CHECKING

from torch import Tensor, nn
from torch.distributions import Distribution

from .._core import MAX_MU
from ._base import CountDistribution
from ._calls import differentiable, query
from ._caps import check_loss_limit
from ._functions import as_parameters
from ._inputs import as_limit, require_fit, signed, warn_if_square
from ._loss_terms import (
    Reduction,
    explain_data,
    loss_terms,
    needs_explaining,
    reduced,
    require_all,
    require_beta,
)
from ._padding import with_safe_padding


def _require_options(beta: float, reduction: str) -> None:
    if reduction not in ("none", "mean", "sum"):
        raise ValueError(f"reduction must be 'none', 'mean' or 'sum', not {reduction!r}")
    require_beta(beta)


def _require_tensor(value: object, name: str) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(value).__name__}")


def _is_kept(target: Tensor, ignore_index: float) -> Tensor:
    if not isinstance(ignore_index, Real) or isinstance(ignore_index, bool):
        raise TypeError(f"ignore_index must be one number, such as -100, not {ignore_index!r}")
    if math.isnan(ignore_index):
        return ~target.isnan()
    if not target.is_floating_point():
        target = target.long()  # in uint8, -100 would be the count 156
    return target != ignore_index


def cmp_mu_nll_loss(
    log_mu: Tensor,
    log_nu: Tensor | float,
    target: Tensor,
    weight: Tensor | None = None,
    beta: float = 0.0,
    reduction: Reduction = "mean",
    *,
    upper: Tensor | float | None = None,
    validate_args: bool | None = None,
) -> Tensor:
    """Return the negative log-likelihood of counts, as a loss.

    Parameters
    ----------
    log_mu, log_nu : Tensor
        The log mean and the log dispersion. Each must broadcast to the shape of `target`.
    target : Tensor
        The counts.
    weight : Tensor, optional
        It multiplies each term. A weight of 0 masks its entry, even a NaN, in the gradient too.
    beta : float, default 0.0
        Weights each term by its detached variance to this power. At 1 the mean's gradient no longer
        depends on the dispersion, so a poor mean cannot be explained away as noise.
    reduction : {"mean", "sum", "none"}, default "mean"
        How the terms are joined. "mean" divides by the sum of `weight`, or by the number of
        targets.
    upper : Tensor, optional
        For censored counts: each lies between `target` and `upper`, both included. It is inf for
        "or more", and equals `target` where the count is exact.
    validate_args : bool, optional
        Whether a bad target, weight or upper raises ValueError; if not, the loss is inf or NaN. By
        default it is on for a CPU, and off on other devices, where it would synchronise. Compiled
        code does not check.

    Returns
    -------
    Tensor
        One number, or with `reduction="none"` one for each target.

    Examples
    --------
    >>> import torch
    >>> from cmpmu.torch import cmp_mu_nll_loss
    >>> cmp_mu_nll_loss(torch.zeros(2), torch.zeros(2), torch.tensor([0, 1]))
    tensor(1.)
    """
    _require_options(beta, reduction)
    _require_tensor(target, "target")
    log_mu, log_nu = as_parameters(log_mu, log_nu)
    require_fit("log_mu", log_mu.shape, target)
    require_fit("log_nu", log_nu.shape, target)
    if log_mu.is_cpu and not target.is_cpu:  # as numbers are
        log_mu, log_nu = log_mu.to(target.device), log_nu.to(target.device)
    given_upper = upper
    if upper is not None:
        upper = as_limit(upper, target if log_mu.is_cpu else log_mu)
        require_fit("upper", upper.shape, target)
    if weight is not None:
        require_fit("weight", weight.shape, target)
        if not log_mu.is_cpu:
            weight, target = weight.to(log_mu.device), target.to(log_mu.device)
        log_mu, log_nu, target = (
            tensor.where(weight != 0, 0) for tensor in (log_mu, log_nu, target)
        )
        upper = None if upper is None else upper.where(weight != 0, 0)
    if upper is not None and validate_args is not False:
        check_loss_limit(given_upper, target, upper, weight)

    def log_prob(value: Tensor, limit: Tensor | None) -> Tensor:
        return differentiable("log_prob", log_mu, log_nu, value, logs=True, upper=limit)

    may_be_masked = reduction == "none"
    terms = with_safe_padding(log_prob, target, upper) if may_be_masked else log_prob(target, upper)
    if beta:
        variance = query("variance", log_mu.detach().exp(), log_nu.detach().exp())
        terms = terms * variance**beta
    loss = reduced(terms, weight, reduction)
    if needs_explaining(loss, validate_args):
        explain_data(target, weight, upper)
        is_in_range = ~(log_mu > math.log(MAX_MU))
        require_all(is_in_range, log_mu, "log_mu", f"values up to log({MAX_MU:g})")
    return loss


def nll_loss(
    predicted: Distribution,
    target: Tensor,
    *,
    weight: Tensor | None = None,
    beta: float = 0.0,
    ignore_index: float | None = None,
    upper: Tensor | float | None = None,
    reduction: Reduction = "mean",
) -> Tensor:
    """Return the negative log-likelihood of counts under a predicted distribution, as a loss.

    On a CPU a bad target, weight or upper limit raises ValueError. On other devices and in compiled
    code, where a check would synchronise, it makes the loss inf or NaN.

    Parameters
    ----------
    predicted : Distribution
        Any distribution of this module, such as a head's output. One of torch's own serves too, but
        cannot be censored. Its batch shape must broadcast to the shape of `target`.
    target : Tensor
        The counts.
    weight : Tensor, optional
        It multiplies each term, and must broadcast to the shape of `target`. A weight of 0 masks
        its target, even a NaN, in the gradient too.
    beta : float, default 0.0
        Weights each term by its detached variance to this power, so that a poor mean is less easily
        explained away as noise.
    ignore_index : int or NaN, optional
        Targets with this value are padding, and are masked. Common ones are -1, -100 and NaN.
    upper : Tensor, optional
        For censored counts: each lies between `target` and `upper`, both included. It is inf for
        "or more", and equals `target` where the count is exact.
    reduction : {"mean", "sum", "none"}, default "mean"
        How the terms are joined. "mean" divides by the number of targets that are not masked, or by
        the sum of their weights. It gives 0 if all are masked.

    Returns
    -------
    Tensor
        One number, or with `reduction="none"` one for each target.

    Examples
    --------
    >>> import torch
    >>> from cmpmu.torch import CMPMu, nll_loss
    >>> nll_loss(CMPMu(1.0, 1.0), torch.tensor([0, 1, -100]), ignore_index=-100)
    tensor(1.)
    """
    _require_options(beta, reduction)
    if not isinstance(predicted, Distribution):
        raise TypeError(
            f"predicted must be a distribution, not {type(predicted).__name__}: for log mu and "
            "log nu as tensors, use head.distribution or cmp_mu_nll_loss"
        )
    _require_tensor(target, "target")
    target = signed(target)
    require_fit("predicted", predicted.batch_shape + predicted.event_shape, target)
    if isinstance(predicted, CountDistribution):
        predicted = predicted._beside(target)
        target = target.to(predicted._given[0].device)
    given_upper = upper
    if upper is not None:
        upper = as_limit(upper, target)
        require_fit("upper", upper.shape, target)
    if weight is not None:
        _require_tensor(weight, "weight")
        require_fit("weight", weight.shape, target)
        warn_if_square("weight", weight, target.shape, "place on the last axis")
        weight = weight.to(target.device)
    if ignore_index is not None:
        is_kept = _is_kept(target, ignore_index)
        weight = is_kept if weight is None else weight.expand(target.shape).masked_fill(~is_kept, 0)

    terms = loss_terms(predicted, target, weight, upper)
    if upper is not None:
        check_loss_limit(given_upper, target, upper, weight)
    loss = reduced(terms.scaled(beta), weight, reduction)
    if needs_explaining(loss, None):
        terms.explain()
    return loss


class CMPMuNLLLoss(nn.Module):
    """The loss `cmp_mu_nll_loss` as a module.

    Parameters
    ----------
    beta : float, default 0.0
        Weights each term by its detached variance to this power.
    reduction : {"mean", "sum", "none"}, default "mean"
        How the terms are joined.
    validate_args : bool, optional
        Whether bad input raises ValueError. By default it does on a CPU.

    Examples
    --------
    >>> import torch
    >>> from cmpmu.torch import CMPMuNLLLoss
    >>> CMPMuNLLLoss(reduction="sum")(torch.zeros(2), torch.zeros(2), torch.tensor([0, 1]))
    tensor(2.)
    """

    def __init__(
        self, beta: float = 0.0, reduction: Reduction = "mean", *, validate_args: bool | None = None
    ) -> None:
        super().__init__()
        _require_options(beta, reduction)
        self.beta, self.reduction, self.validate_args = beta, reduction, validate_args

    def forward(
        self,
        log_mu: Tensor,
        log_nu: Tensor | float,
        target: Tensor,
        weight: Tensor | None = None,
        *,
        upper: Tensor | float | None = None,
    ) -> Tensor:
        """Return the negative log-likelihood of the counts.

        Parameters
        ----------
        log_mu, log_nu, target, weight, upper : Tensor
            As in `cmp_mu_nll_loss`. The last two are optional.

        Returns
        -------
        Tensor
            One number, or with `reduction="none"` one for each target.
        """
        return cmp_mu_nll_loss(
            log_mu,
            log_nu,
            target,
            weight,
            self.beta,
            self.reduction,
            upper=upper,
            validate_args=self.validate_args,
        )

    if TYPE_CHECKING:  # torch's own takes anything
        __call__ = forward

    def extra_repr(self) -> str:
        """Describe the options, for torch to print.

        Returns
        -------
        str
            The options as text.
        """
        return f"beta={self.beta}, reduction={self.reduction!r}"
