"""The CMP-mu distribution and its KL divergences."""

import torch
from torch import Tensor
from torch.distributions import Poisson, register_kl

from .._core.formulas import times
from ._calls import differentiable, query, tail
from ._family import Family


class CMPMu(Family):
    """The Conway-Maxwell-Poisson distribution with mean `mu` and dispersion `nu`.

    Below 1, `nu` makes the counts wider than Poisson, down to the geometric distribution at 0.
    Above 1 it makes them narrower. Probabilities, `mean`, `variance`, `entropy` and KL divergences
    can be differentiated twice.

    Parameters
    ----------
    mu, nu : Tensor or float, optional
        The mean, from 0 to 1e15, and the dispersion, from 0 to inf.
    log_mu, log_nu : Tensor or float, optional
        Their logs, in their place. This is the better form for a network's output.
    validate_args : bool, optional
        Whether bad parameters and counts raise ValueError. By default, as in torch.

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

    @property
    def mean(self) -> Tensor:
        """The mean, which is `mu`."""
        return self.mu

    @property
    def variance(self) -> Tensor:
        """The variance."""
        return self._rounded(differentiable("variance", *self._precise))

    @property
    def mode(self) -> Tensor:
        """The most probable count."""
        return self._rounded(query("mode", *self._precise))

    def entropy(self) -> Tensor:
        """Return the entropy.

        Returns
        -------
        Tensor
            The entropy of each distribution of the batch, in nats.
        """
        return self._rounded(differentiable("entropy", *self._precise))

    def _log_prob(self, value: Tensor, upper: Tensor | None, is_part: bool = False) -> Tensor:
        return self._base_log_prob(value, upper, is_part)

    def _positive_parts(self) -> tuple[Tensor, Tensor, Tensor]:
        mu, nu = self[..., None]._precise
        return mu, nu, torch.zeros_like(mu)

    def _sample(self, shape: torch.Size) -> Tensor:
        return self._base_sample(shape)

    def _cdf(self, value: Tensor) -> Tensor:
        return tail("cdf", *self._precise, value)

    def _icdf(self, q: Tensor) -> Tensor:
        return query("icdf", *self._precise, q)

    def _sf(self, value: Tensor) -> Tensor:
        return tail("sf", *self._precise, value)

    def _isf(self, q: Tensor) -> Tensor:
        return query("isf", *self._precise, q)


def _stride(anchor: Tensor, mu: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
    """Return a step from `anchor` over which float32 resolves the slope of a log pmf.

    It grows with the standard deviation and the distance from `mu`, but stays short enough for
    a series. Also return the excess g at its end, from that series.
    """
    scale = (anchor / nu.abs()).nan_to_num().sqrt() + (anchor - mu).abs()
    wanted = scale.maximum(anchor * 2.0**-22).minimum(anchor / 64).floor().clamp(min=1)
    wanted = wanted.where(nu < anchor, 1)  # a narrow pmf falls fast enough
    step = ((anchor + wanted) - anchor).clamp(min=1)  # as the sum is rounded
    whole, short = step / (anchor + 1), (step - 1) / (anchor + 1)
    return step, step * short * (6 - whole - short + whole * short) / 12


@register_kl(CMPMu, CMPMu)
def _kl_cmp_mu_cmp_mu(p: CMPMu, q: CMPMu) -> Tensor:
    p, q = p._beside(q._given[0]), q._beside(p._given[0])
    (mu, nu), (other_mu, other_nu) = p._precise, q._precise
    # log q is the line through its values at floor(mu) and floor(mu) + 1, less nu times the
    # excess. Written so, nothing large cancels.
    anchor = mu.detach().floor()
    at_anchor = differentiable("log_prob", other_mu, other_nu, anchor)
    # Where both means are 0, the next count has no weight but an infinite slope.
    guarded_mu = other_mu.where((mu > 0) | (other_mu > 0), other_mu.detach())
    if mu.dtype == other_mu.dtype == torch.float64:
        share, at_next = mu - anchor, differentiable("log_prob", guarded_mu, other_nu, anchor + 1)
    else:  # neighbours would cancel: take the same line's value further on
        step, excess = _stride(anchor, other_mu.detach(), other_nu.detach())
        bend = other_nu.where(other_nu.isfinite(), 0) * excess
        share = (mu - anchor) / step
        at_next = differentiable("log_prob", guarded_mu, other_nu, anchor + step) + bend
    line = times(torch, 1 - share, at_anchor) + times(torch, share, at_next)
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
