"""The four likelihoods, row by row, in terms of (mu, nu) and the logit of the zero part."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from ... import _core
from ..._core import Floats
from ...dist._cmp_mu import cmp_mu
from ...dist._zero_modified import hurdle_cmp_mu, truncated_cmp_mu, zi_cmp_mu
from .._predictors import DISPERSION, MEAN, ZERO, Zeros


class RowTerms(NamedTuple):
    """Log-likelihoods with derivatives, indexed by MEAN, DISPERSION and ZERO."""

    value: Floats
    first: list[Floats]
    second: dict[tuple[int, int], Floats]  # the upper triangle; a missing entry is zero
    expected: list[Floats] | None = None  # the information, where it is diagonal


def _core_terms(y: Floats, upper: Floats | None, mu: Floats, nu: Any, form: str) -> RowTerms:
    value, by_mu, by_nu, mu_mu, mu_nu, nu_nu, variance, information = _core.curvatures(
        y, mu, nu, form=form, upper=upper
    )
    second = {(MEAN, MEAN): mu_mu, (MEAN, DISPERSION): mu_nu, (DISPERSION, DISPERSION): nu_nu}
    # The expected information of censored counts depends on how they came to be censored.
    is_orthogonal = form == "log_prob" and upper is None
    expected = [1 / variance, information] if is_orthogonal else None
    return RowTerms(value, [by_mu, by_nu], second, expected)


def _with_extra_zeros(counted: RowTerms, may_be_zero: np.ndarray, logit: Floats) -> RowTerms:
    """Mix the counting part's terms with a zero whose probability has this logit."""
    value, first, second, _ = counted
    log_odds = np.where(may_be_zero, value - logit, np.inf)  # that the count is not that zero
    kept, extra, pi = expit(log_odds), expit(-log_odds), expit(logit)
    doubt = kept * extra
    second = {(a, b): kept * own + doubt * first[a] * first[b] for (a, b), own in second.items()}
    second |= {(a, ZERO): -doubt * first[a] for a in (MEAN, DISPERSION)}
    second[ZERO, ZERO] = doubt - pi * expit(-logit)
    of_zero = np.where(may_be_zero, log_expit(logit), -np.inf)
    value = np.logaddexp(of_zero, log_expit(-logit) + value)
    return RowTerms(value, [kept * first[MEAN], kept * first[DISPERSION], extra - pi], second)


class Plain:
    """A row's count lies between `y` and `upper`. Without an `upper`, every count is exact."""

    zeros: Zeros | None = None
    title = "CMP-mu"
    has_zero_part = False
    form = "log_prob"  # the core's name for the counting part

    def terms(self, y: Floats, upper: Floats | None, mu: Floats, nu: Any, logit: Any) -> RowTerms:
        return _core_terms(y, upper, mu, nu, self.form)

    def scores(self, y: Floats, upper: Floats | None, mu: Floats, nu: Any, logit: Any) -> RowTerms:
        """Return the terms, perhaps without their second derivatives."""
        if self.zeros is not None:
            return self.terms(y, upper, mu, nu, logit)
        value, *first = _core.scores(y, mu, nu, upper=upper)
        return RowTerms(value, first, {})

    def kept_information(self, y: Floats, upper: Floats, mu: Floats, nu: Any) -> Floats:
        """Return the share of a count's information on mu that is left once it is censored.

        That is 1 less the share of its variance that lies within the interval.
        """
        variance, variance_mu, _ = _core.quantity("variance", mu, nu, 1)

        def curvature(terms: list[Floats]) -> Floats:  # in log lambda, up to a factor
            return -terms[3] - terms[1] * variance_mu / variance

        with np.errstate(all="ignore"):
            censored = curvature(_core.curvatures(y, mu, nu, form=self.form, upper=upper))
            exact = curvature(_core.curvatures(np.ceil(mu), mu, nu, form=self.form))
            return np.where(upper > y, np.nan_to_num(censored / exact).clip(0, 1), 1.0)

    def distribution(self, mu: Floats, nu: Any, logit: Any) -> Any:
        return cmp_mu(mu, nu)

    def mean_factor(self, mu: Floats, nu: Any, logit: Any) -> tuple[Any, list[Any]]:
        """Return the counts' mean over mu, and the derivatives of its log."""
        return 1.0, [0.0, 0.0, 0.0]

    def mean_information(self, mu: Floats, nu: Any, logit: Any) -> Floats:
        """Return the expected information for mu."""
        return 1 / _core.quantity("variance", mu, nu)[0]

    def orthogonal_slope(self, mu: Floats, nu: Any) -> Any:
        """Return d log mu / d log m, where m is a mean that is orthogonal to nu."""
        return 1.0

    def saturated(self, y: Floats, nu: Any) -> Floats:
        """Return the most that each row's log-likelihood can be, at this nu."""
        return _core.log_pmf(y, y, nu)


class Truncated(Plain):
    zeros: Zeros = "truncated"
    title = "Truncated CMP-mu"
    form = "truncated_log_prob"

    def distribution(self, mu: Floats, nu: Any, logit: Any) -> Any:
        return truncated_cmp_mu(mu, nu)

    def mean_factor(self, mu: Floats, nu: Any, logit: Any) -> tuple[Any, list[Any]]:
        log_zero, *slopes = _core.scores(0.0, mu, nu)
        factor = -1 / np.expm1(log_zero)
        return factor, [np.exp(log_zero) * factor * slope for slope in slopes]

    def mean_information(self, mu: Floats, nu: Any, logit: Any) -> Floats:
        precision = super().mean_information(mu, nu, logit)
        return _core.positive_moments(mu, nu)[1] * precision * precision

    def orthogonal_slope(self, mu: Floats, nu: Any) -> Any:
        # m is the truncated mean less 1. Where it is tiny, it equals the truncated variance.
        mean, variance, *_ = _core.positive_moments(mu, nu)
        ratio = np.where(variance > 1e-6, (mean - 1) / np.maximum(variance, 1e-6), 1.0)
        return ratio * _core.quantity("variance", mu, nu)[0] / mu

    def saturated(self, y: Floats, nu: Any) -> Floats:
        # The truncated mean lies between mu and mu + 1, so the best mu is within 1 below y.
        y = np.maximum(y, 1)
        mu = y - 0.5
        for step in 2.0 ** -np.arange(2, 26):
            mu = mu + step * np.sign(_core.scores(y, mu, nu, form="truncated_log_prob")[1])
        return np.where(y == 1, 0.0, _core.scores(y, mu, nu, form="truncated_log_prob")[0])


class Inflated(Plain):
    zeros: Zeros = "inflated"
    title = "Zero-inflated CMP-mu"
    has_zero_part = True

    def terms(self, y: Floats, upper: Floats | None, mu: Floats, nu: Any, logit: Any) -> RowTerms:
        return _with_extra_zeros(super().terms(y, upper, mu, nu, logit), y == 0, logit)

    def distribution(self, mu: Floats, nu: Any, logit: Any) -> Any:
        return zi_cmp_mu(mu, nu, expit(logit))

    def mean_factor(self, mu: Floats, nu: Any, logit: Any) -> tuple[Any, list[Any]]:
        return expit(-logit), [0.0, 0.0, -expit(logit)]

    def mean_information(self, mu: Floats, nu: Any, logit: Any) -> Floats:
        log_zero, by_mu, _ = _core.scores(0.0, mu, nu)
        hidden = np.exp(log_zero) * expit(logit - log_zero) * by_mu**2
        return expit(-logit) * (super().mean_information(mu, nu, logit) - hidden)


class Hurdle(Truncated):
    zeros: Zeros = "hurdle"
    title = "Hurdle CMP-mu"
    has_zero_part = True
    form = "hurdle_log_prob"

    def terms(self, y: Floats, upper: Floats | None, mu: Floats, nu: Any, logit: Any) -> RowTerms:
        value, first, second, _ = counted = super().terms(y, upper, mu, nu, logit)
        if upper is not None:  # a row such as "at most 3" may come from either part
            value = np.where(upper == 0, value - np.inf, value)
            return _with_extra_zeros(counted._replace(value=value), y == 0, logit)
        sign = np.where(y == 0, 1.0, -1.0)
        second[ZERO, ZERO] = -expit(logit) * expit(-logit)
        return RowTerms(
            value + log_expit(sign * logit), [*first, sign * expit(-sign * logit)], second
        )

    def distribution(self, mu: Floats, nu: Any, logit: Any) -> Any:
        return hurdle_cmp_mu(mu, nu, expit(logit))

    def mean_factor(self, mu: Floats, nu: Any, logit: Any) -> tuple[Any, list[Any]]:
        factor, slopes = super().mean_factor(mu, nu, logit)
        return factor * expit(-logit), [*slopes, -expit(logit)]

    def mean_information(self, mu: Floats, nu: Any, logit: Any) -> Floats:
        return expit(-logit) * super().mean_information(mu, nu, logit)


FAMILIES = {family.zeros: family for family in (Plain(), Inflated(), Hurdle(), Truncated())}
