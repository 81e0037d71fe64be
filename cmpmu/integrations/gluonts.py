"""An output distribution for GluonTS's torch estimators."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from .._extras import needs_extra
from ..torch import CMPMu, MixtureCMPMu
from ..torch._base import CountDistribution
from ..torch._bounds import log_bounds, soft_clamp
from ..torch._family import Family
from ..torch._head import FAMILIES, Zeros, require_form
from ..torch._levels import LEVEL_SPEED, add_levels, level_parts
from ..torch._mixing import (
    bounded_shape,
    largest_mean,
    overall_log_mean,
    split_mean,
    with_geometric_part,
)
from ..torch._starts import robust_start, spread_apart

with needs_extra("gluonts", __name__):
    from gluonts.core.component import validated
    from gluonts.torch.distributions import DistributionOutput

__all__ = ["CMPMuOutput"]

_LEAST_SCALE = 0.1  # a context of zeros has the scale 1e-10, from which no count is in reach
_FIRST_SPREAD = 0.5  # of the components, as a share of the mean


def _log_softplus(x: Tensor) -> Tensor:
    return torch.where(x < -20, x, softplus(x.clamp(min=-20)).log())


class _WithLevels(nn.Module):
    """Adds a robust head's levels to a projection's outputs for the shape and for any mixing."""

    def __init__(self, projection: nn.Module, components: int) -> None:
        super().__init__()
        self.projection = projection
        levels, _ = robust_start(np.zeros(1), np.ones(1), components, has_free_nu=True)
        parts = torch.tensor((levels.T / LEVEL_SPEED).tolist())
        self.level_bias = nn.Parameter(parts.repeat(1, level_parts(1)))

    def forward(self, features: Tensor) -> tuple[Tensor, ...]:
        mean, shape, *others = self.projection(features)
        levels = add_levels(None, self.level_bias, self.level_bias.dtype)
        count = shape.shape[-1]
        if len(levels) > count:
            others[-1] = others[-1] + levels[count:]
        return mean, shape + levels[:count], *others


class CMPMuOutput(DistributionOutput):
    """An output distribution for DeepAR, or for another of GluonTS's torch estimators.

    Pass it as `distr_output`. The model's `scale` multiplies the mean, and its `loc` shifts it. The
    counts stay as they are.

    Parameters
    ----------
    beta : float, default 0.0
        Weights each term of the loss by its detached variance to this power.
    nu_bounds : tuple of float
        Limits that `nu` approaches smoothly. The variance is at least about `mu / high`, so a low
        one keeps a margin for days unlike any in training.
    zeros : {"inflated", "truncated", "hurdle"}, optional
        As in `CMPMuHead`: selects one of the forms for zeros.
    components : int, default 1
        As in `CMPMuHead`: above 1, the output is a mixture of so many, which allows longer tails.
    robust : bool, default False
        As in `CMPMuHead`: adds a geometric part with the same mean, and a quick level for `nu`.

    Examples
    --------
    >>> from gluonts.torch import DeepAREstimator
    >>> from cmpmu.integrations.gluonts import CMPMuOutput
    >>> estimator = DeepAREstimator("D", prediction_length=14, distr_output=CMPMuOutput())
    """

    args_dim = {"mean": 1, "log_nu": 1}  # noqa: RUF012
    distr_cls = CMPMu
    # Outputs that were stored without these three take them from here.
    zeros: Zeros | None = None
    components = 1
    robust = False

    @validated()
    def __init__(
        self,
        beta: float = 0.0,
        nu_bounds: tuple[float, float] = (1e-10, 1e4),
        zeros: Zeros | None = None,
        components: int = 1,
        robust: bool = False,
    ) -> None:
        super().__init__(beta=beta)
        require_form(zeros, components, robust)
        self.robust = robust
        self.nu_bounds, self.zeros, self.components = nu_bounds, zeros, components
        self._log_nu_bounds = log_bounds("nu_bounds", nu_bounds, 1e15)
        self.args_dim = {"mean": 1, "log_nu": components + robust}  # then the geometric share
        if zeros in ("inflated", "hurdle"):
            self.args_dim["zero_logit"] = 1
        if components > 1:
            self.args_dim["mixing"] = 2 * components

    def get_args_proj(self, in_features: int) -> nn.Module:
        """Return the network's last layer. GluonTS calls this.

        Parameters
        ----------
        in_features : int
            The size of its input.

        Returns
        -------
        Module
            A layer whose outputs are the arguments of `distribution`.
        """
        projection = super().get_args_proj(in_features)
        return _WithLevels(projection, self.components) if self.robust else projection

    @classmethod
    def domain_map(cls, mean: Tensor, log_nu: Tensor, *others: Tensor) -> tuple[Tensor, ...]:
        """Prepare the network's outputs for `distribution`. GluonTS calls this.

        Parameters
        ----------
        mean, log_nu : Tensor
            The outputs for the mean and for log nu.
        *others
            Those for any zero part and mixture.

        Returns
        -------
        tuple of Tensor
            The same, without a last axis of length 1.
        """
        return tuple(output.squeeze(-1) for output in (mean, log_nu, *others))

    def distribution(
        self, distr_args: Sequence[Tensor], loc: Tensor | None = None, scale: Tensor | None = None
    ) -> CountDistribution:
        """Build the distribution of the counts. GluonTS calls this.

        Parameters
        ----------
        distr_args : tuple of Tensor
            What `domain_map` returned.
        loc, scale : Tensor, optional
            The model's shift and scale of each series.

        Returns
        -------
        Distribution
            One of the distributions of `cmpmu.torch`.
        """
        mean, log_nu, *others = distr_args
        scale = torch.ones_like(mean) if scale is None else scale.clamp(min=_LEAST_SCALE)
        log_mu = scale.log() + _log_softplus(mean if loc is None else mean + loc / scale)
        if self.robust:
            return self._robust_mixture(log_mu, log_nu, others)
        log_mu = self._bounded_mean(log_mu)
        if self.components == 1:
            return self._family(log_mu, self._bounded_nu(log_nu), others)
        # A network's outputs start near 0, where equal components would never part.
        biases = spread_apart(np.zeros(1), np.array([_FIRST_SPREAD]), self.components)
        nu_bias, mixing_bias = (mean.new_tensor(bias.tolist()) for bias in biases)
        log_ratios, log_weights = split_mean(others.pop() + mixing_bias, may_look=False)
        log_mus = log_mu.unsqueeze(-1) + log_ratios
        log_nus = self._bounded_nu(log_nu + nu_bias)
        parts = self._family(log_mus, log_nus, [logit.unsqueeze(-1) for logit in others])
        return MixtureCMPMu(parts, log_weights=log_weights)

    def _robust_mixture(self, log_mu: Tensor, shape: Tensor, others: list[Tensor]) -> MixtureCMPMu:
        """`shape` has each component's log nu, and then the output for the geometric share."""
        shape = bounded_shape(shape, self._log_nu_bounds, may_look=False)
        split = None
        if self.components > 1:
            split = split_mean(others.pop(), may_look=False, robust=True)
            log_mu = overall_log_mean(log_mu, split[0])
        log_mus, log_nus, log_weights = with_geometric_part(
            self._bounded_mean(log_mu), shape, split
        )
        parts = self._family(log_mus, log_nus, [logit.unsqueeze(-1) for logit in others])
        return MixtureCMPMu(parts, log_weights=log_weights)

    def _bounded_mean(self, log_mu: Tensor) -> Tensor:
        bounds = math.log(1e-12), math.log(largest_mean(self.components) / 10)
        return soft_clamp(log_mu, bounds, may_look=False)

    def _bounded_nu(self, log_nu: Tensor) -> Tensor:
        return soft_clamp(log_nu, self._log_nu_bounds, may_look=False)

    def _family(self, log_mu: Tensor, log_nu: Tensor, zero_logits: list[Tensor]) -> Family:
        zero_part: dict[str, Any] = {"logits": zero_logits[0]} if zero_logits else {}
        return FAMILIES[self.zeros](log_mu=log_mu, log_nu=log_nu, **zero_part)

    @property
    def value_in_support(self) -> float:
        """The count with which GluonTS pads a series."""
        return float(self.zeros == "truncated")

    @property
    def event_shape(self) -> tuple[()]:
        """The shape of one count, which is empty."""
        return ()
