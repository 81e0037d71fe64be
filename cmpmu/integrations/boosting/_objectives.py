"""What the trees maximise. Each takes the trees' sums, and adds its own start."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln

from ..._core import MAX_MU, Floats
from ...dist._derivatives import information, scores

LOG_MU_BOUNDS = np.log(1e-100), np.log(MAX_MU) - 1e-9
LOG_NU_BOUNDS = np.log(1e-10), np.log(1e4)  # as for a network's head


def bounded_exp(values: Floats, bounds: tuple[float, float]) -> Floats:
    return np.exp(np.clip(values, *bounds, dtype=np.float64))


class Objective(Protocol):
    start: float

    def on(self, rows: np.ndarray) -> Self:
        """Return the objective on these rows, which are in rising order."""

    def log_likelihood(self, sums: Floats) -> float: ...

    def slopes(self, sums: Floats) -> tuple[Floats, Floats]:
        """Return each row's weighted gradient of the loss, and its Fisher information."""


@dataclass
class MeanObjective:
    """Poisson's, whose maximum is at the true mean for any nu."""

    y: Floats
    weights: Floats
    log_exposure: Floats
    start: float

    def on(self, rows: np.ndarray) -> Self:
        y, weights, log_exposure = self.y[rows], self.weights[rows], self.log_exposure[rows]
        return replace(self, y=y, weights=weights, log_exposure=log_exposure)

    @cached_property
    def _log_factorials(self) -> Floats:
        return gammaln(self.y + 1)

    def log_likelihood(self, sums: Floats) -> float:
        log_mu = np.clip(self.start + self.log_exposure + sums, *LOG_MU_BOUNDS)
        terms = self.y * log_mu - np.exp(log_mu) - self._log_factorials
        return float((self.weights * terms).sum())

    def slopes(self, sums: Floats) -> tuple[Floats, Floats]:
        mu = bounded_exp(self.start + self.log_exposure + sums, LOG_MU_BOUNDS)
        return self.weights * (mu - self.y), self.weights * mu


@dataclass
class DispersionObjective:
    """The likelihood in log nu, at given means. A row with a fractional target has two counts."""

    row_of_count: np.ndarray
    counts: Floats
    weights: Floats
    mu: Floats  # for each count
    start: float = 0.0

    def on(self, rows: np.ndarray) -> Self:
        kept = np.isin(self.row_of_count, rows)
        places = np.searchsorted(rows, self.row_of_count[kept])
        counts, weights, mu = self.counts[kept], self.weights[kept], self.mu[kept]
        return replace(self, row_of_count=places, counts=counts, weights=weights, mu=mu)

    def _nu(self, sums: Floats) -> Floats:
        return bounded_exp(self.start + sums[self.row_of_count].astype(float), LOG_NU_BOUNDS)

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

    def best_log_nu(self) -> float:
        """Return the best constant, or the bound that it lies beyond."""

        def score(log_nu: float) -> float:
            return float((self.weights * scores(self.counts, self.mu, np.exp(log_nu))[2]).sum())

        low, high = LOG_NU_BOUNDS
        if score(low) <= 0:
            return low
        return high if score(high) >= 0 else brentq(score, low, high, xtol=1e-8)
