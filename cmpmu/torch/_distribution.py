"""The CMP-mu distribution and its KL divergences."""

import torch
from torch import Tensor
from torch.distributions import Poisson, register_kl

from .._core.formulas import times
from ._calls import differentiable, query
from ._family import Family


class CMPMu(Family):
    """The Conway-Maxwell-Poisson distribution with mean `mu` and dispersion `nu`.

    `nu` < 1 is wider than Poisson, down to the geometric at 0; `nu` > 1 is narrower.
    `log_prob`, `mean`, `variance`, `entropy` and KL divergences are twice differentiable.

    Parameters
    ----------
    mu, nu : Tensor or float
        The mean, from 0 to 1e15, and the dispersion, from 0 to inf.
    log_mu, log_nu : Tensor or float
        Their logs, in their place. This is the better form for a network's output.

    Examples
    --------
    >>> import torch
    >>> from cmpmu.torch import CMPMu
    >>> counts = CMPMu(3.0, torch.tensor([0.0, 1.0, 2.1]))
    >>> counts.variance
    tensor([12.0000,  3.0000,  1.5657])
    >>> counts.log_prob(torch.tensor(3)).exp()
    tensor([0.1055, 0.2240, 0.3152])
    """

    def __init__(
        self,
        mu: Tensor | float | None = None,
        nu: Tensor | float | None = None,
        *,
        log_mu: Tensor | float | None = None,
        log_nu: Tensor | float | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._set_up(validate_args, mu=mu, nu=nu, log_mu=log_mu, log_nu=log_nu)

    @property
    def mean(self) -> Tensor:
        return self.mu

    @property
    def variance(self) -> Tensor:
        return self._rounded(differentiable("variance", *self._precise))

    @property
    def mode(self) -> Tensor:
        return self._rounded(query("mode", *self._precise))

    def entropy(self) -> Tensor:
        return self._rounded(differentiable("entropy", *self._precise))

    def _log_prob(self, value: Tensor, is_part: bool = False) -> Tensor:
        return self._base_log_prob(value, is_part)

    def _sample(self, shape: torch.Size) -> Tensor:
        return self._base_sample(shape)

    def _cdf(self, value: Tensor) -> Tensor:
        return query("cdf", *self._precise, value)

    def _icdf(self, q: Tensor) -> Tensor:
        return query("icdf", *self._precise, q)


@register_kl(CMPMu, CMPMu)
def _kl_cmp_mu_cmp_mu(p: CMPMu, q: CMPMu) -> Tensor:
    (mu, nu), (other_mu, other_nu) = p._precise, q._precise
    # log q is the line through its values at floor(mu) and floor(mu) + 1, less nu times the
    # excess. Written so, nothing large cancels.
    anchor = mu.detach().floor()
    at_anchor = differentiable("log_prob", other_mu, other_nu, anchor)
    # Where both means are 0, the next count has no weight but an infinite slope.
    guarded_mu = other_mu.where((mu > 0) | (other_mu > 0), other_mu.detach())
    at_next = differentiable("log_prob", guarded_mu, other_nu, anchor + 1)
    line = times(torch, anchor + 1 - mu, at_anchor) + times(torch, mu - anchor, at_next)
    penalty = times(torch, other_nu, differentiable("excess", mu, nu))
    divergence = penalty - line - differentiable("entropy", mu, nu)
    # Rounding must not make it negative, and a clamp would lose the curvature at p = q.
    return p._rounded(divergence - divergence.detach().clamp(max=0), q._given[0])


@register_kl(CMPMu, Poisson)
def _kl_cmp_mu_poisson(p: CMPMu, q: Poisson) -> Tensor:
    return _kl_cmp_mu_cmp_mu(p, CMPMu(q.rate, 1.0, validate_args=False))


@register_kl(Poisson, CMPMu)
def _kl_poisson_cmp_mu(p: Poisson, q: CMPMu) -> Tensor:
    return _kl_cmp_mu_cmp_mu(CMPMu(p.rate, 1.0, validate_args=False), q)
