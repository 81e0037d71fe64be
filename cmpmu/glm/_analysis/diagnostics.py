"""Residuals, influence, and the probability integral transform (PIT)."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri_exp

from ..._core import Floats
from .._blocks import MEAN
from .._fitting.likelihood import row_scores
from .._fitting.problem import Problem
from .prediction import labelled


class DiagnosticsMixin:
    model: Any
    params: Floats

    @property
    def _problem(self) -> Problem:
        return self.model._problem

    @property
    def _fitted(self) -> Any:
        return self._problem.family.distribution(*self._problem.row_parameters(self.params))

    @cached_property
    def fittedvalues(self) -> Floats:
        """The mean of each fitted row's count."""
        return self._problem.mean(self.params)[0]

    @property
    def resid_response(self) -> Floats:
        """The count less its mean."""
        return self._problem.y - self.fittedvalues

    resid = resid_response

    @property
    def resid_pearson(self) -> Floats:
        """The count less its mean, over its standard deviation."""
        return self.resid_response / np.maximum(self._fitted.std(), 1e-150)

    @cached_property
    def resid_deviance(self) -> Floats:
        """The signed root of twice the log-likelihood lost to a perfect mean at the same nu."""
        problem = self._problem
        best = problem.family.saturated(problem.y, problem.row_parameters(self.params)[1])
        lost = np.maximum(best - row_scores(problem, self.params)[0], 0)
        return np.sign(self.resid_response) * np.sqrt(2 * lost)

    @property
    def deviance(self) -> float:
        weights = self._problem.row_weights
        return float(weights[weights > 0] @ self.resid_deviance[weights > 0] ** 2)

    @cached_property
    def leverage(self) -> Floats:
        """The diagonal of the hat matrix of the mean's weighted least squares."""
        problem = self._problem
        curves = problem.curves(self.params)
        information = problem.family.mean_information(*(curve.value for curve in curves))
        scale = np.sqrt(problem.row_weights * information) * abs(curves[MEAN].slope)
        return (np.linalg.qr(problem.blocks[MEAN].matrix * scale[:, None])[0] ** 2).sum(axis=1)

    @property
    def cooks_distance(self) -> Floats:
        """The one-step estimate of how far deleting each row moves the mean's coefficients."""
        problem, h = self._problem, self.leverage
        with np.errstate(divide="ignore", invalid="ignore"):  # undefined at a leverage of 1
            return (
                problem.row_weights
                * self.resid_pearson**2
                * h
                / (1 - h) ** 2
                / len(problem.blocks[MEAN].names)
            )

    def _random_log_tails(self, random_state: Any) -> tuple[Floats, Floats]:
        y, fitted = self._problem.y, self._fitted
        share, log_pmf = np.random.default_rng(random_state).random(len(y)), fitted.logpmf(y)
        lower = np.logaddexp(fitted.logcdf(y - 1), np.log(share) + log_pmf)
        return lower, np.logaddexp(fitted.logsf(y), np.log1p(-share) + log_pmf)

    def pit(self, random_state: Any = None) -> Any:
        """Return the randomized PIT of each count: uniform on (0, 1) if the model is right."""
        return labelled(
            np.exp(np.minimum(self._random_log_tails(random_state)[0], 0)),
            self.model.data.row_labels,
        )

    def resid_quantile(self, random_state: Any = None) -> Any:
        """Return randomized quantile residuals: standard normal if the model is right."""
        lower, upper = self._random_log_tails(random_state)
        residuals = np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))
        return labelled(residuals, self.model.data.row_labels)

    def pit_histogram(self, bins: int = 10) -> Floats:
        """Return the non-randomized PIT's density in equal bins: near 1 if the model is right.

        Each count spreads evenly between P(Y < y) and P(Y <= y).
        """
        if bins < 1:
            raise ValueError(f"bins must be at least 1, not {bins}")
        y, weights = self._problem.y, self._problem.row_weights
        low, high = self._fitted.cdf([y - 1, y])
        width = np.maximum(high - low, 1e-300)
        inner = [
            np.average(np.clip((u - low) / width, 0, 1), weights=weights)
            for u in np.arange(1, bins) / bins
        ]
        return np.diff([0, *inner, 1]) * float(bins)
