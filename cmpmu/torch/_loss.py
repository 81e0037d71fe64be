"""The negative log-likelihood as a loss."""

import math
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor, nn
from torch.distributions import constraints

from .._core import MAX_MU
from ._calls import differentiable, query
from ._functions import as_parameters
from ._inputs import as_limit, require_fit, require_limit
from ._modes import all_true
from ._ops import takes_cpu_route

Reduction = Literal["none", "mean", "sum"]


def _require_options(beta: float, reduction: str) -> None:
    if reduction not in ("none", "mean", "sum"):
        raise ValueError(f"reduction must be 'none', 'mean' or 'sum', not {reduction!r}")
    if not 0 <= beta < math.inf:
        raise ValueError(f"beta must be finite and at least 0, not {beta}")


def _explain(log_mu: Tensor, target: Tensor, weight: Tensor | None, upper: Tensor | None) -> None:
    """Raise for the input that made the loss infinite or NaN, if one is at fault."""
    checks = [
        (
            "target",
            "counts (whole numbers from 0)",
            target,
            constraints.nonnegative_integer.check(target),
        ),
        ("log_mu", f"values up to log({MAX_MU:g})", log_mu, ~(log_mu > math.log(MAX_MU))),
    ]
    if weight is not None:
        checks.append(
            ("weight", "finite values from 0", weight, (weight >= 0) & (weight < math.inf))
        )
    for name, demand, tensor, is_valid in checks:
        if not all_true(is_valid):
            raise ValueError(f"{name} must hold {demand}, but has {tensor[~is_valid][0].item()}")
    if upper is not None:
        require_limit(upper, target)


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
    if not isinstance(target, Tensor):
        raise TypeError(f"target must be a tensor, not {type(target).__name__}")
    log_mu, log_nu = as_parameters(log_mu, log_nu)
    require_fit("log_mu", log_mu.shape, target)
    require_fit("log_nu", log_nu.shape, target)
    if log_mu.is_cpu and not target.is_cpu:  # as numbers are
        log_mu, log_nu = log_mu.to(target.device), log_nu.to(target.device)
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

    terms = differentiable("log_prob", log_mu, log_nu, target, logs=True, upper=upper)
    if beta:
        variance = query("variance", log_mu.detach().exp(), log_nu.detach().exp())
        terms = terms * variance**beta
    if weight is not None:
        terms = terms * weight.to(terms.dtype).where(weight >= 0, math.nan)

    if reduction == "none":
        loss = -terms
    elif reduction == "sum":
        loss = -terms.sum()
    elif weight is None:
        loss = -terms.mean()
    else:
        total = weight.to(terms.dtype).expand(target.shape).sum()
        loss = -terms.sum() / total.where(total != 0, 1)

    if validate_args is None:  # not Distribution's default, which torch.compile turns off
        validate_args = takes_cpu_route(loss)
    if validate_args and not torch.compiler.is_compiling() and not all_true(loss < math.inf):
        _explain(log_mu, target, weight, upper)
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
