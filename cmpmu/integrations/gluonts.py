"""An output distribution for GluonTS's torch estimators."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .._core import MAX_MU
from .._extras import needs_extra
from ..torch import CMPMu
from ..torch._bounds import log_bounds, soft_clamp

with needs_extra("gluonts", __name__):
    from gluonts.core.component import validated
    from gluonts.torch.distributions import DistributionOutput

__all__ = ["CMPMuOutput"]

_LEAST_SCALE = 0.1  # a context of zeros has the scale 1e-10, from which no count is in reach
_LOG_MU_BOUNDS = log_bounds("mu_bounds", (1e-12, 1e14), MAX_MU)


def _log_softplus(x: Tensor) -> Tensor:
    return torch.where(x < -20, x, softplus(x.clamp(min=-20)).log())


class CMPMuOutput(DistributionOutput):
    """CMP-mu as the `distr_output` of DeepAR or another torch estimator.

    The model's `scale` multiplies the mean, and its `loc` shifts it. The counts stay as they are.

    Parameters
    ----------
    beta : float
        Weights each term of the loss by its detached variance to this power.
    nu_bounds : (float, float)
        Limits that `nu` approaches smoothly. The variance is at least about ``mu / high``, so a
        low one keeps a margin for days unlike any in training.

    Examples
    --------
    >>> from gluonts.torch import DeepAREstimator
    >>> from cmpmu.integrations.gluonts import CMPMuOutput
    >>> estimator = DeepAREstimator("D", prediction_length=14, distr_output=CMPMuOutput())
    """

    args_dim = {"mean": 1, "log_nu": 1}  # noqa: RUF012
    distr_cls = CMPMu

    @validated()
    def __init__(self, beta: float = 0.0, nu_bounds: tuple[float, float] = (1e-10, 1e4)) -> None:
        super().__init__(beta=beta)
        self.nu_bounds = nu_bounds
        self._log_nu_bounds = log_bounds("nu_bounds", nu_bounds, 1e15)

    @classmethod
    def domain_map(cls, mean: Tensor, log_nu: Tensor) -> tuple[Tensor, Tensor]:
        return mean.squeeze(-1), log_nu.squeeze(-1)

    def distribution(
        self, distr_args: Sequence[Tensor], loc: Tensor | None = None, scale: Tensor | None = None
    ) -> CMPMu:
        mean, log_nu = distr_args
        scale = torch.ones_like(mean) if scale is None else scale.clamp(min=_LEAST_SCALE)
        log_mu = scale.log() + _log_softplus(mean if loc is None else mean + loc / scale)
        return CMPMu(
            log_mu=soft_clamp(log_mu, _LOG_MU_BOUNDS, may_look=False),
            log_nu=soft_clamp(log_nu, self._log_nu_bounds, may_look=False),
        )

    @property
    def event_shape(self) -> tuple[()]:
        return ()
