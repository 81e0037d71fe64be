"""The zero-truncated, zero-inflated and hurdle distributions.

All give zero a probability of their own and rescale the positive counts of `cmp_mu`.
"""

from typing import Any, ClassVar, cast

import numpy as np
from scipy.special import entr

from .. import _core
from .._core import Floats
from ._base import CountDistribution, base_support, draw_seeds, is_valid, shape_info
from ._cmp_mu import cmp_mu
from ._types import typed

_LOG_HALF = -np.log(2)


def _log_positive(mu: Any, nu: Any) -> Floats:
    """Return log P(Y > 0) under `cmp_mu`."""
    return _core.log_complement(_core.log_pmf(0.0, mu, nu))


class _ZeroModified(CountDistribution):
    """Tails and quantiles follow from two methods of a subclass: `_log_tails` gives the logs of
    both tails, and `_base_tails` maps two tails to those of `cmp_mu` at the same count."""

    def _tail(self, k: Any, *shapes: Any, upper: bool, log: bool, **named: Any) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            log_lower, log_upper = self._log_tails(np.floor(k), *shapes, **named)
            own, other = (log_upper, log_lower) if upper else (log_lower, log_upper)
            if log:
                return np.where(other < _LOG_HALF, _core.log_complement(other), own)
            return np.where(other < _LOG_HALF, -np.expm1(other), np.exp(own))

    def _quantile(self, q: Any, *shapes: Any, upper: bool, **named: Any) -> Floats:
        shapes, _, _ = self._parse_args(*shapes, **named)
        shape = np.broadcast(q, *shapes).shape
        q, *flat = (np.broadcast_to(a, shape).astype(np.float64).ravel() for a in (q, *shapes))

        def has_passed(k: Floats, at: np.ndarray) -> np.ndarray:
            tail = self._tail(k, *(a[at] for a in flat), upper=upper, log=False)
            return tail <= q[at] if upper else tail >= q[at]

        with np.errstate(all="ignore"):
            lower_q, upper_q = self._base_tails(*((1 - q, q) if upper else (q, 1 - q)), *flat)
        guess = np.empty_like(q)
        is_upper = upper_q < lower_q
        for from_above, tails in ((True, upper_q), (False, lower_q)):
            at = is_upper == from_above
            target = np.clip(tails[at], 1e-320, 1)
            guess[at] = _core.quantile(target, flat[0][at], flat[1][at], upper=from_above)

        # Rescaling q rounds: widen a bracket around the guess until it holds, then bisect.
        first, last = np.broadcast_arrays(*self._get_support(*flat), q)[:2]
        above = np.clip(guess, first, last)
        below = above - 1
        for bound, side, limit in ((above, 1, last), (below, -1, first - 1)):
            at = np.flatnonzero(np.isfinite(bound))
            for stride in 2.0 ** np.arange(64):
                at = at[bound[at] != limit[at]]
                at = at[has_passed(bound[at], at) != (side > 0)]
                if not at.size:
                    break
                bound[at] = side * np.minimum(side * bound[at] + stride, side * limit[at])
        while True:
            middle = np.floor((below + above) / 2)
            at = np.flatnonzero((below < middle) & (middle < above))
            if not at.size:
                return above.reshape(shape)
            passed = has_passed(middle[at], at)
            above[at[passed]], below[at[~passed]] = middle[at[passed]], middle[at[~passed]]


class truncated_cmp_mu_gen(_ZeroModified):
    """The zero-truncated distribution: `cmp_mu`, given that the count is at least 1.

    Its parameters are `mu`, the mean before truncation, which must be above 0; and `nu`. The method
    `mean` gives the mean after truncation.

    It has every method of `scipy.stats.rv_discrete`, such as `pmf`, `cdf`, `sf`, `ppf`, `interval`,
    `mean` and `var`. Pass the parameters to a method, or call the distribution with them to fix
    them.

    Examples
    --------
    >>> from cmpmu import truncated_cmp_mu
    >>> truncated_cmp_mu.pmf([0, 1, 2], mu=1, nu=0)
    array([0.  , 0.5 , 0.25])
    """

    _domain = "0 < mu <= 1e15 and nu >= 0"

    def _shape_info(self) -> list[Any]:
        return [shape_info("mu", (0, np.inf), (False, False)), super()._shape_info()[1]]

    def _argcheck(self, mu: Any, nu: Any) -> Any:
        return is_valid(mu, nu) & (mu > 0)

    def _get_support(self, mu: Any, nu: Any) -> tuple[Any, Any]:
        first, last = base_support(mu, nu)
        return np.maximum(first, 1), np.where(last == 0, np.inf, last)[()]

    def _logpmf(self, k: Any, mu: Any, nu: Any) -> Floats:
        rescaled = np.minimum(_core.log_pmf(k, mu, nu) - _log_positive(mu, nu), 0)
        return np.where(np.equal(k, 0), -np.inf, rescaled)

    def _log_tails(self, k: Any, mu: Any, nu: Any) -> tuple[Floats, Floats]:
        lower, upper = _core.log_tails(k, mu, nu)
        log_zero = _core.log_pmf(0.0, mu, nu)
        log_positive = _core.log_complement(log_zero)
        # By log-concavity, taking p(0) off the lower tail cancels only where that tail is large.
        lower = lower + _core.log_complement(np.fmin(log_zero - lower, 0)) - log_positive
        return np.where(k < 1, -np.inf, lower), np.where(k < 1, 0.0, upper - log_positive)

    def _base_tails(self, lower: Floats, upper: Floats, mu: Any, nu: Any) -> tuple[Floats, Floats]:
        log_zero = _core.log_pmf(0.0, mu, nu)
        positive = -np.expm1(log_zero)
        return np.exp(log_zero) + lower * positive, upper * positive

    def _central_moments(self, mu: Any, nu: Any, *, order: int) -> list[Floats]:
        return _core.positive_moments(mu, nu)[:order]

    def _entropy(self, mu: Any, nu: Any) -> Floats:
        return _core.positive_moments(mu, nu)[4]

    def _rvs(self, mu: Any, nu: Any, size: Any = None, random_state: Any = None) -> Floats:
        return _core.sample(draw_seeds(size, random_state), mu, nu, lowest=1)


truncated_cmp_mu = typed(
    truncated_cmp_mu_gen(a=1, name="truncated_cmp_mu", shapes="mu, nu"), "WithMuNu"
)


class _ZeroMixture(_ZeroModified):
    """Zero with probability `pi`, or else a count from `_part`."""

    _part: ClassVar[CountDistribution]

    def _shape_info(self) -> list[Any]:
        return [*super()._shape_info(), shape_info("pi", (0, 1), (True, True))]

    def _argcheck(self, mu: Any, nu: Any, pi: Any) -> Any:
        return self._part._argcheck(mu, nu) & (pi >= 0) & (pi <= 1)

    def _get_support(self, mu: Any, nu: Any, pi: Any) -> tuple[Any, Any]:
        first, last = self._part._get_support(mu, nu)
        is_inflated = np.not_equal(pi, 0)
        return np.where(is_inflated, 0, first)[()], np.where(np.equal(pi, 1), 0, last)[()]

    def _logpmf(self, k: Any, mu: Any, nu: Any, pi: Any) -> Floats:
        pi, base = np.asarray(pi, np.float64), self._part._logpmf(k, mu, nu)
        with np.errstate(divide="ignore", invalid="ignore"):
            counted = np.log1p(-pi) + base
            positive = (1 - pi) * -np.expm1(base)
            zero = np.where(positive < 0.5, np.log1p(-positive), np.logaddexp(np.log(pi), counted))
        return np.where(np.equal(k, 0), zero, counted)

    def _log_tails(self, k: Any, mu: Any, nu: Any, pi: Any) -> tuple[Floats, Floats]:
        pi, (lower, upper) = np.asarray(pi, np.float64), self._part._log_tails(k, mu, nu)
        return np.logaddexp(np.log(pi), np.log1p(-pi) + lower), np.log1p(-pi) + upper

    def _base_tails(
        self, lower: Floats, upper: Floats, mu: Any, nu: Any, pi: Any
    ) -> tuple[Floats, Floats]:
        kept = np.maximum(1 - pi, 1e-300)
        return self._part._base_tails((lower - pi) / kept, upper / kept, mu, nu)

    def _central_moments(self, mu: Any, nu: Any, pi: Any, *, order: int) -> list[Floats]:
        mean, second, *higher = self._part._central_moments(mu, nu, order=order)
        pi = np.asarray(pi, np.float64)
        kept = 1 - pi
        up, down = pi * mean, -kept * mean  # the parts' means, from the mixture's
        moments = [kept * mean, kept * (second + up**2) + pi * down**2]
        if higher:
            third, fourth = higher
            moments.append(kept * (third + 3 * second * up + up**3) + pi * down**3)
            moments.append(
                kept * (fourth + 4 * third * up + 6 * second * up**2 + up**4) + pi * down**4
            )
        return moments

    def _entropy(self, mu: Any, nu: Any, pi: Any) -> Floats:
        log_zero = self._logpmf(0, mu, nu, pi)
        positive = -np.expm1(log_zero)
        zero_part = -np.exp(log_zero) * np.maximum(log_zero, -1e300)
        return zero_part + entr(positive) + positive * _core.positive_moments(mu, nu)[4]

    def _rvs(self, mu: Any, nu: Any, pi: Any, size: Any = None, random_state: Any = None) -> Floats:
        seeds = draw_seeds((*size, 2), random_state)
        uniform = (seeds[..., 1] & (2**53 - 1)) / 2**53
        return np.where(uniform < pi, 0.0, _core.sample(seeds[..., 0], mu, nu, lowest=self._part.a))


class zi_cmp_mu_gen(_ZeroMixture):
    """The zero-inflated distribution: 0 with probability `pi`, and otherwise `cmp_mu`.

    Its parameters are `mu`, `nu` and `pi`. `mu` is the mean of the `cmp_mu` part, so the mean of
    the counts is `(1 - pi) * mu`.

    It has every method of `scipy.stats.rv_discrete`, such as `pmf`, `cdf`, `sf`, `ppf`, `interval`,
    `mean` and `var`. Pass the parameters to a method, or call the distribution with them to fix
    them.

    Examples
    --------
    >>> from cmpmu import zi_cmp_mu
    >>> zi_cmp_mu.pmf([0, 3], mu=3, nu=2.1, pi=0.25).round(4)
    array([0.2558, 0.2364])
    >>> print(zi_cmp_mu.mean(3, 2.1, 0.25))
    2.25
    """

    _part = cast(CountDistribution, cmp_mu)
    _domain = "0 <= mu <= 1e15, nu >= 0 and 0 <= pi <= 1"


class hurdle_cmp_mu_gen(_ZeroMixture):
    """Zero with probability `pi`, or else `truncated_cmp_mu`: what a `HurdleGLM` predicts."""

    _part = cast(CountDistribution, truncated_cmp_mu)
    _domain = "0 < mu <= 1e15, nu >= 0 and 0 <= pi <= 1"


zi_cmp_mu = typed(zi_cmp_mu_gen(name="zi_cmp_mu", shapes="mu, nu, pi"), "WithMuNuPi")
hurdle_cmp_mu = typed(hurdle_cmp_mu_gen(name="hurdle_cmp_mu", shapes="mu, nu, pi"), "WithMuNuPi")
