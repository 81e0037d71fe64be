"""What the trees maximise. Each takes the trees' sums, and adds its own start."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import kl_div

from ..._core import MAX_MU, Floats
from ...dist._derivatives import information, scores

LOG_MU_BOUNDS = np.log(1e-100), np.log(MAX_MU) - 1e-9
LOG_NU_BOUNDS = np.log(1e-10), np.log(1e4)  # as for a network's head


def bounded_exp(values: Floats, bounds: tuple[float, float]) -> Floats:
    return np.exp(np.clip(values, *bounds, dtype=np.float64))


def widened_nu(log_nu: Floats | float, mu: Floats, widening: float) -> Floats:
    return bounded_exp(log_nu - np.log1p(widening * mu), LOG_NU_BOUNDS)


class Objective(Protocol):
    start: float

    @property
    def least_gain(self) -> float:
        """What a split must gain, as a chi-square statistic."""

    def on(self, rows: np.ndarray) -> Self:
        """Return the objective on these rows, which are in rising order."""

    def restarted(self) -> Self:
        """Return the objective with a start that owes nothing to other rows."""

    def tuned_to(self, sums: Floats) -> Self:
        """Return the objective with any parameter of its own fitted to these held-out sums."""

    def like(self, tuned: Self) -> Self:
        """Return the objective on its own rows, with the tuning of another."""

    def log_likelihood(self, sums: Floats) -> float: ...

    def slopes(self, sums: Floats) -> tuple[Floats, Floats]:
        """Return each row's weighted gradient of the loss, and its Fisher information."""


@dataclass
class MeanObjective:
    """The quasi-likelihood for a variance of ``mu + alpha * mu**2``.

    Its maximum is at the true mean for any nu. `alpha` follows the held-out residuals, from 0
    (Poisson) to 1 (geometric). Were it always 0, the noise of large, dispersed counts would
    choose the splits and the last round, and small counts would stay near the start.
    """

    y: Floats
    weights: Floats
    log_exposure: Floats
    start: float = 0.0
    alpha: float = 1.0

    @property
    def least_gain(self) -> float:
        """Keep idle splits off the large counts while the small ones are still on their way.

        They leave errors of a few percent. Modest counts do not feel those, and need weak splits.
        """
        mean = (self.weights @ self.y) / self.weights.sum()
        return float(self.alpha / 2 * mean / (mean + 300))

    def on(self, rows: np.ndarray) -> Self:
        y, weights, log_exposure = self.y[rows], self.weights[rows], self.log_exposure[rows]
        return replace(self, y=y, weights=weights, log_exposure=log_exposure)

    def mu(self, sums: Floats) -> Floats:
        return bounded_exp(self.start + self.log_exposure + sums, LOG_MU_BOUNDS)

    def restarted(self) -> Self:
        rate = (self.weights @ self.y) / (self.weights @ np.exp(self.log_exposure))
        return replace(self, start=float(np.log(rate))) if rate else self

    def tuned_to(self, sums: Floats) -> Self:
        """Estimate `alpha` by a reweighted regression of the excess variance on mu**2."""
        mu, alpha = self.mu(sums), self.alpha
        excess = (self.y - mu) ** 2 - self.y
        for _ in range(3):
            precision = self.weights / (1 + alpha * mu) ** 2
            alpha = float(np.clip((precision @ excess) / (precision @ mu**2), 0, 1))
        return replace(self, alpha=alpha)

    def like(self, tuned: Self) -> Self:
        return replace(self, alpha=tuned.alpha)

    def log_likelihood(self, sums: Floats) -> float:
        """Return the negative binomial's, without the terms that are free of the mean."""
        mu = self.mu(sums)
        scaled = np.log1p(self.alpha * mu) / self.alpha if self.alpha else mu
        return float(self.weights @ (self.y * np.log(mu) - (1 + self.alpha * self.y) * scaled))

    def slopes(self, sums: Floats) -> tuple[Floats, Floats]:
        mu = self.mu(sums)
        weights = self.weights / (1 + self.alpha * mu)
        return weights * (mu - self.y), weights * mu

    def overstates_small_means(self, log_rates: Floats) -> bool:
        """Whether the lowest predictions are clearly more than twice their counts."""
        order = np.argsort(log_rates, kind="stable")
        mu = bounded_exp(log_rates + self.log_exposure, LOG_MU_BOUNDS)
        geometric = mu * (1 + mu)
        # Counts wider than geometric stray further by chance.
        widening = max(1.0, np.average((self.y - mu) ** 2 / geometric, weights=self.weights))
        expected, observed, variance = (
            (self.weights * terms)[order].cumsum()
            for terms in (mu, self.y, self.weights * geometric)
        )
        is_clear = expected - observed > 6 * np.sqrt(widening * variance)
        ends_ties = np.diff(log_rates[order], append=np.inf) > 0
        return bool((is_clear & ends_ties & (expected > 2 * observed)).any())


@dataclass
class DispersionObjective:
    """The likelihood in log nu, at given means. A row with a fractional target has two counts.

    Each row's nu is divided by ``1 + widening * mu``. The error of a mean is a share of it, so it
    widens large counts most, and the trees cannot see an exposure that makes a count large.
    """

    row_of_count: np.ndarray
    counts: Floats
    weights: Floats
    mu: Floats  # for each count
    start: float = 0.0
    widening: float = 0.0
    least_gain: float = 0.0

    def on(self, rows: np.ndarray) -> Self:
        kept = np.isin(self.row_of_count, rows)
        places = np.searchsorted(rows, self.row_of_count[kept])
        counts, weights, mu = self.counts[kept], self.weights[kept], self.mu[kept]
        return replace(self, row_of_count=places, counts=counts, weights=weights, mu=mu)

    def restarted(self) -> Self:
        return self

    def tuned_to(self, sums: Floats) -> Self:
        return self

    def like(self, tuned: Self) -> Self:
        return self

    def _nu(self, sums: Floats) -> Floats:
        return self.nu_at(self.start + sums[self.row_of_count].astype(float))

    def nu_at(self, log_nu: Floats | float) -> Floats:
        return widened_nu(log_nu, self.mu, self.widening)

    def log_likelihood_at(self, nu: Floats | float) -> float:
        return float((self.weights * scores(self.counts, self.mu, nu)[0]).sum())

    def log_likelihood(self, sums: Floats) -> float:
        return self.log_likelihood_at(self._nu(sums))

    def slopes(self, sums: Floats) -> tuple[Floats, Floats]:
        nu = self._nu(sums)
        score = scores(self.counts, self.mu, nu, log_scale=True)[2]
        curvature = information(self.mu, nu, log_scale=True)[1]
        gradient: np.ndarray = np.bincount(self.row_of_count, -self.weights * score)
        hessian: np.ndarray = np.bincount(self.row_of_count, self.weights * curvature)
        return gradient, hessian

    def widened(self) -> Self:
        """Return the objective with the `widening` that suits it best.

        Nu times a count's Poisson deviance is roughly chi-square, which is cheap to search.
        """
        deviances, shares = kl_div(self.counts, self.mu), self.weights / self.weights.sum()

        def loss(widening: float) -> float:
            divisors = 1 + widening * self.mu
            return shares @ np.log(divisors) + np.log(shares @ (deviances / divisors) + 1e-300)

        choices = np.geomspace(0.1 / max(self.mu.max(), 1), 1, 25)
        return replace(self, widening=float(min([0, *choices], key=loss)))

    def best_log_nu(self) -> float:
        """Return the best constant, or the bound that it lies beyond."""

        def score(log_nu: float) -> float:
            nu = self.nu_at(log_nu)
            return float(self.weights @ (scores(self.counts, self.mu, nu)[2] / divisors))

        (low, high), divisors = LOG_NU_BOUNDS, 1 + self.widening * self.mu
        if score(low) <= 0:
            return low
        return high if score(high) >= 0 else brentq(score, low, high, xtol=1e-8)
