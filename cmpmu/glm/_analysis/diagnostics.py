"""Residuals, influence, and the probability integral transform (PIT)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri_exp

from ..._core import Floats
from .._blocks import DISPERSION, MEAN
from .._fitting.likelihood import row_scores
from .._fitting.problem import Problem
from .fitted import Fitted


def pearson_residuals(problem: Problem, params: Floats) -> Floats:
    deviation = problem.family.distribution(*problem.row_parameters(params)).std()
    return (problem.y - problem.mean(params)[0]) / np.maximum(deviation, 1e-150)


def deviance_residuals(problem: Problem, params: Floats) -> Floats:
    best = problem.family.saturated(problem.y, problem.row_parameters(params)[DISPERSION])
    lost = np.maximum(best - row_scores(problem, params)[0], 0)
    return np.sign(problem.y - problem.mean(params)[0]) * np.sqrt(2 * lost)


def sum_of_squares(
    residuals: Callable[[Problem, Floats], Floats], problem: Problem, params: Floats
) -> float:
    weighted = problem.weighted_rows()  # a row of weight 0 may have an infinite residual
    return float(
        weighted.total(lambda rows: (rows.row_weights * residuals(rows, params) ** 2).sum())
    )


@np.errstate(divide="ignore", invalid="ignore")  # undefined at a leverage of 1
def cooks_distance(problem: Problem, params: Floats, leverages: Floats) -> Floats:
    squares = problem.row_weights * pearson_residuals(problem, params) ** 2
    return squares * leverages / (1 - leverages) ** 2 / len(problem.blocks[MEAN].names)


def _random_log_tails(fitted: Fitted, random_state: Any) -> tuple[Floats, Floats]:
    y, counts = fitted.problem.y, fitted.distribution
    share, log_pmf = np.random.default_rng(random_state).random(len(y)), counts.logpmf(y)
    lower = np.logaddexp(counts.logcdf(y - 1), np.log(share) + log_pmf)
    return lower, np.logaddexp(counts.logsf(y), np.log1p(-share) + log_pmf)


def pit(fitted: Fitted, random_state: Any) -> Floats:
    return np.exp(np.minimum(_random_log_tails(fitted, random_state)[0], 0))


def quantile_residuals(fitted: Fitted, random_state: Any) -> Floats:
    lower, upper = _random_log_tails(fitted, random_state)
    return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))


def pit_histogram(fitted: Fitted, bins: int) -> Floats:
    if bins < 1:
        raise ValueError(f"bins must be at least 1, not {bins}")
    y, weights = fitted.problem.y, fitted.problem.row_weights
    low, high = fitted.distribution.cdf([y - 1, y])
    width = np.maximum(high - low, 1e-300)
    edges = np.arange(1, bins) / bins
    inner = [np.average(np.clip((u - low) / width, 0, 1), weights=weights) for u in edges]
    return np.diff([0, *inner, 1]) * float(bins)
