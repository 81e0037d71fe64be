"""The zero-truncated, zero-inflated and hurdle distributions."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from ._calls import differentiable, query, tail
from ._family import Family, derived
from ._functions import at_most_zero
from ._ops import CAPPED, is_plain, takes_cpu_route

# Below this truncated mean, the counts up to _SUMMED_COUNTS hold all the mass that the type sees.
_NEAR_ONE = {torch.float32: 1.125, torch.float64: 1.01}
_SUMMED_COUNTS = 11
_LEAST_FOR_FORMULAS = 1e-3  # a smaller mean takes the sum, and would overflow their derivatives


def _positive_mass(mu: Tensor, nu: Tensor) -> Tensor:
    return -torch.expm1(differentiable("log_prob", mu, nu, mu.new_zeros(())))


def _off_zero(mu: Tensor) -> Tensor:
    """Keep ratios to P(Y > 0) defined; at such a mean the truncated counts are all 1."""
    return mu.clamp(min=torch.finfo(mu.dtype).tiny ** 0.4)


def _moments_near_one(mu: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
    """Sum the mean and variance of truncated counts that are nearly all 1: formulas cancel."""
    mu, nu = mu[..., None], nu[..., None]
    steps = torch.arange(1, _SUMMED_COUNTS, dtype=mu.dtype, device=mu.device)
    safe_mu = _off_zero(mu)
    pmf = differentiable(CAPPED + "truncated_log_prob", safe_mu, nu, steps + 1).exp()
    pmf = pmf * (mu / safe_mu.detach()).where(mu < safe_mu, 1)  # down there, it is linear in mu
    rise = (pmf * steps).sum(-1)
    return 1 + rise, (pmf * steps * steps).sum(-1) - rise * rise


def _positive_moments(mu: Tensor, nu: Tensor, with_variance: bool = True) -> list[Tensor]:
    """Return the mean of the truncated counts, and their variance if it is wanted."""
    safe_mu = mu.clamp(min=_LEAST_FOR_FORMULAS)
    log_zero = differentiable("log_prob", safe_mu, nu, mu.new_zeros(()))
    # torch takes the slope of expm1 as its value plus 1, which loses a small P(0).
    zero = log_zero.exp()
    mass = torch.where(zero < 0.5, 1 - zero, -torch.expm1(log_zero))
    moments = [mean := safe_mu / mass]
    if with_variance:
        variance = differentiable("variance", safe_mu, nu) / mass - mean**2 * zero
        moments.append(variance.clamp(min=0))
    is_near = mean < _NEAR_ONE[mean.dtype]
    if not is_plain(is_near):  # shapes must not depend on values, so every element takes the sum
        sums = _moments_near_one(mu.where(is_near, 0.01), nu.where(is_near, 1.0))
        return [torch.where(is_near, *pair) for pair in zip(sums, moments, strict=False)]
    if not is_near.any():
        return moments
    pairs = zip(_moments_near_one(mu[is_near], nu[is_near]), moments, strict=False)
    return [closed.masked_scatter(is_near, summed) for summed, closed in pairs]


def _positive_mean(mu: Tensor, nu: Tensor) -> Tensor:
    return _positive_moments(mu, nu, with_variance=False)[0]


def _truncated_parts(mu: Tensor, nu: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    mu = _off_zero(mu)
    return mu, nu, -_positive_mass(mu, nu).log()


def _positive_sf(mu: Tensor, nu: Tensor, value: Tensor) -> Tensor:
    mu = _off_zero(mu)
    return (
        (tail("sf", mu, nu, value) / _positive_mass(mu, nu)).clamp(max=1).masked_fill(value < 1, 1)
    )


def _positive_isf(mu: Tensor, nu: Tensor, q: Tensor) -> Tensor:
    mu = _off_zero(mu)
    return query("isf", mu, nu, q * _positive_mass(mu, nu)).clamp(min=1)


def _positive_cdf(mu: Tensor, nu: Tensor, value: Tensor) -> Tensor:
    mu, value = _off_zero(mu), value.clamp(min=0)
    mass, zero = _positive_mass(mu, nu), tail("cdf", mu, nu, mu.new_zeros(()))
    from_below = (tail("cdf", mu, nu, value) - zero) / mass
    from_above = 1 - tail("sf", mu, nu, value) / mass
    return torch.where((from_below < 0.5) & (zero < 0.5) | (value < 1), from_below, from_above)


def _positive_icdf(mu: Tensor, nu: Tensor, q: Tensor) -> Tensor:
    mu = _off_zero(mu)
    mass, zero = _positive_mass(mu, nu), tail("cdf", mu, nu, mu.new_zeros(()))
    lower, upper = zero + q * mass, (1 - q.to(mass.dtype)) * mass
    return torch.where(
        lower < upper, query("icdf", mu, nu, lower), query("isf", mu, nu, upper)
    ).clamp(min=1)


class TruncatedCMPMu(Family):
    """A `CMPMu` count, given that it is at least 1.

    `mu` is the mean before truncation, and `mean` that of the counts.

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
    >>> from cmpmu.torch import TruncatedCMPMu
    >>> TruncatedCMPMu(1.0, 0.0).mean
    tensor(2.)
    """

    support = constraints.positive_integer

    @property
    def mean(self) -> Tensor:
        """The mean of the counts."""
        return self._rounded(_positive_mean(*self._precise))

    @property
    def variance(self) -> Tensor:
        """The variance of the counts."""
        return self._rounded(_positive_moments(*self._precise)[1])

    def _log_prob(self, value: Tensor, upper: Tensor | None, is_part: bool = False) -> Tensor:
        return self._base_log_prob(value, upper, is_part, "truncated_log_prob")

    def _positive_parts(self) -> tuple[Tensor, Tensor, Tensor]:
        return _truncated_parts(*self[..., None]._precise)

    def _sample(self, shape: torch.Size) -> Tensor:
        return self._base_sample(shape, positive=True)

    def _cdf(self, value: Tensor) -> Tensor:
        return _positive_cdf(*self._precise, value)

    def _icdf(self, q: Tensor) -> Tensor:
        return _positive_icdf(*self._precise, q)

    def _sf(self, value: Tensor) -> Tensor:
        return _positive_sf(*self._precise, value)

    def _isf(self, q: Tensor) -> Tensor:
        return _positive_isf(*self._precise, q)


class _ZeroMixture(Family):
    """A zero with probability `probs`, and otherwise a draw from the counting part."""

    arg_constraints = Family.arg_constraints | {
        "probs": constraints.unit_interval,
        "logits": constraints.real,
    }
    _is_truncated: bool

    def __init__(
        self,
        mu: Tensor | float | None = None,
        nu: Tensor | float | None = None,
        probs: Tensor | float | None = None,
        *,
        log_mu: Tensor | float | None = None,
        log_nu: Tensor | float | None = None,
        logits: Tensor | float | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if (probs is None) == (logits is None):
            raise ValueError("give either probs or logits for the zero part, and not both")
        self._set_up(
            validate_args, mu=mu, nu=nu, log_mu=log_mu, log_nu=log_nu, probs=probs, logits=logits
        )

    @derived
    def probs(self) -> Tensor:
        """The probability of an extra zero, or under a hurdle of any zero."""
        return torch.sigmoid(self.logits)

    @derived
    def logits(self) -> Tensor:
        """The logit of `probs`."""
        return torch.logit(self.probs)

    @property
    def _shares(self) -> tuple[Tensor, Tensor]:
        """The probabilities of the zero part and of the counting part."""
        given = getattr(self, self._names[2])
        given = given.double() if takes_cpu_route(given) else given
        return (
            (given.sigmoid(), (-given).sigmoid()) if "logits" in self._names else (given, 1 - given)
        )

    @property
    def mean(self) -> Tensor:
        """The mean of the counts."""
        mu, nu = self._precise
        mean = _positive_mean(mu, nu) if self._is_truncated else mu
        return self._rounded(self._shares[1] * mean)

    @property
    def variance(self) -> Tensor:
        """The variance of the counts."""
        (mu, nu), (zero, kept) = self._precise, self._shares
        if self._is_truncated:
            mean, variance = _positive_moments(mu, nu)
        else:
            mean, variance = mu, differentiable("variance", mu, nu)
        return self._rounded(kept * (variance + zero * mean**2))

    def _with_zero_part(self, base: Tensor, is_zero: Tensor) -> Tensor:
        """Mix the counting part's log probability with the zero part, where a zero would do."""
        if "logits" in self._names:
            # The likelier source's probability, over its share. torch.logaddexp would have
            # NaN for its second derivative once one source dominates.
            odds = (self.logits - base).where(is_zero, -math.inf)
            is_counted = odds.detach() < 0
            sign = 1 - 2 * is_counted.to(odds.dtype)
            return (
                logsigmoid(sign * self.logits)
                + base.where(is_counted, 0.0)
                - logsigmoid(sign * odds)
            )
        # Linear in probs, so that its derivative is right at 0 and at 1.
        extra = self.probs.where(is_zero, 0)
        shift = torch.maximum(extra.log(), base).detach().clamp(min=torch.finfo(base.dtype).min)
        scale = (-shift).clamp(max=math.log(torch.finfo(base.dtype).max) - 1).exp()
        return shift + torch.log(extra * scale + (1 - self.probs) * (base - shift).exp())

    def _mass(self, first: Tensor, last: Tensor) -> Tensor:
        (zero, kept), form = self._shares, "hurdle_log_prob" if self._is_truncated else "log_prob"
        counted = self._base_log_prob(first, last, True, form).exp()
        counted = counted.masked_fill(last == 0, 0) if self._is_truncated else counted
        return zero.where(first == 0, 0) + kept * counted

    def _positive_parts(self) -> tuple[Tensor, Tensor, Tensor]:
        mu, nu = self[..., None]._precise
        log_kept = self._shares[1].log().unsqueeze(-1)
        if not self._is_truncated:
            return mu, nu, log_kept
        mu, nu, log_weight = _truncated_parts(mu, nu)
        return mu, nu, log_kept + log_weight

    def _sample(self, shape: torch.Size) -> Tensor:
        counts = self._base_sample(shape, self._is_truncated)
        return counts * torch.bernoulli(self._shares[1].detach().expand(shape))

    def _cdf(self, value: Tensor) -> Tensor:
        mu, nu = self._precise
        counted = _positive_cdf(mu, nu, value) if self._is_truncated else tail("cdf", mu, nu, value)
        zero, kept = self._shares
        return torch.where(counted == 1, counted, zero * (value >= 0) + kept * counted)

    def _icdf(self, q: Tensor) -> Tensor:
        (mu, nu), (zero, kept) = self._precise, self._shares
        inner = torch.where(q == 1, 1.0, ((q - zero) / kept).clamp(0, 1))
        counted = (
            _positive_icdf(mu, nu, inner) if self._is_truncated else query("icdf", mu, nu, inner)
        )
        return torch.where((q <= zero) & (zero > 0), 0.0, counted)

    def _sf(self, value: Tensor) -> Tensor:
        counted = _positive_sf if self._is_truncated else partial(tail, "sf")
        zero, kept = self._shares
        return zero * (value < 0) + kept * counted(*self._precise, value)

    def _isf(self, q: Tensor) -> Tensor:
        quantile = _positive_isf if self._is_truncated else partial(query, "isf")
        kept = self._shares[1]
        return quantile(*self._precise, (q / kept).clamp(max=1)).masked_fill(q >= kept, 0)


class ZeroInflatedCMPMu(_ZeroMixture):
    """An extra zero with probability `probs`, and otherwise a `CMPMu` count.

    `mu` is the mean of the `CMPMu` part, and `mean` that of the counts.

    Parameters
    ----------
    mu, nu : Tensor or float, optional
        The mean and the dispersion of the underlying `CMPMu`.
    probs : Tensor or float, optional
        The probability of the zero part.
    log_mu, log_nu, logits : Tensor or float, optional
        The logs of the first two and the logit of the third, each in its place.
    validate_args : bool, optional
        Whether bad parameters and counts raise ValueError. By default, as in torch.

    Examples
    --------
    >>> from cmpmu.torch import ZeroInflatedCMPMu
    >>> ZeroInflatedCMPMu(3.0, 2.1, probs=0.25).log_prob(0).exp()
    tensor(0.2558)
    """

    _is_truncated = False

    def _log_prob(self, value: Tensor, upper: Tensor | None, is_part: bool = False) -> Tensor:
        mixed = self._with_zero_part(self._base_log_prob(value, upper, is_part=True), value == 0)
        return mixed if upper is None else at_most_zero(mixed)


class HurdleCMPMu(_ZeroMixture):
    """Zero with probability `probs`, and otherwise a `TruncatedCMPMu` count.

    `mu` is the mean of the `CMPMu` before truncation, and `mean` that of the counts.

    Parameters
    ----------
    mu, nu : Tensor or float, optional
        The mean and the dispersion of the underlying `CMPMu`.
    probs : Tensor or float, optional
        The probability of the zero part.
    log_mu, log_nu, logits : Tensor or float, optional
        The logs of the first two and the logit of the third, each in its place.
    validate_args : bool, optional
        Whether bad parameters and counts raise ValueError. By default, as in torch.

    Examples
    --------
    >>> from cmpmu.torch import HurdleCMPMu
    >>> HurdleCMPMu(3.0, 2.1, probs=0.25).log_prob(0).exp()
    tensor(0.2500)
    """

    _is_truncated = True

    def _log_prob(self, value: Tensor, upper: Tensor | None, is_part: bool = False) -> Tensor:
        is_zero = value == 0
        counted = self._base_log_prob(value, upper, is_part or upper is not None, "hurdle_log_prob")
        if upper is not None:  # "at most 3" may come from either part, and 0 only from its own
            counted = counted.masked_fill((upper == 0) & (counted == 0), -math.inf)
            return at_most_zero(self._with_zero_part(counted, is_zero))
        if "logits" in self._names:
            return counted + logsigmoid(self.logits * (2 * is_zero.to(counted.dtype) - 1))
        return counted + torch.where(is_zero, self.probs, 1 - self.probs).log()
