"""Checks of a fit: residuals, the probability integral transform (PIT), and tests by simulation."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri_exp
from tqdm.auto import tqdm

from ..._checks import RefusalError
from ..._core import Floats
from .._fitting.likelihood import row_values
from .._fitting.problem import Problem
from .._fitting.solver import evaluate_penalised, maximise
from .._fitting.whitening import whiten
from .._predictors import DISPERSION, MEAN
from .fitted import Fitted

_ALTERNATIVES = "two-sided", "greater", "less"
_MAX_ROWS = 10**7
_MAXITER = 50
_USE_QUANTILES = "check the fit by resid_quantile or plot_diagnostics"
_TIE = 1e-5  # a hurdle fits the number of zeros exactly, but for the solver's last digits

# A measure returns the statistic to report, and a form of it that depends less on the truth.
Measure = Callable[[Problem, Floats], tuple[float, float]]


def _mean_df(problem: Problem, params: Floats) -> float:
    mean = problem.predictors[MEAN]
    return float(problem.leverage(params).sum()) if mean.smooths else len(mean.names)


def response_residuals(problem: Problem, params: Floats) -> Floats:
    problem.require_exact_counts("a count's distance from its mean", _USE_QUANTILES)
    return problem.y - problem.mean(params)[0]


def pearson_residuals(problem: Problem, params: Floats) -> Floats:
    deviation = problem.family.distribution(*problem.row_parameters(params)).std()
    return response_residuals(problem, params) / np.maximum(deviation, 1e-150)


def deviance_residuals(problem: Problem, params: Floats) -> Floats:
    problem.require_exact_counts("the deviance", f"compare models by llf, and {_USE_QUANTILES}")
    best = problem.family.saturated(problem.y, problem.row_parameters(params)[DISPERSION])
    lost = np.maximum(best - row_values(problem, params), 0)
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
    return squares * leverages / (1 - leverages) ** 2 / _mean_df(problem, params)


def _random_log_tails(fitted: Fitted, random_state: Any) -> tuple[Floats, Floats]:
    """Return the two sides of a point drawn within each observation's own share of the cdf."""
    problem, counts = fitted.problem, fitted.distribution
    y, share = problem.y, np.random.default_rng(random_state).random(problem.size)
    log_mass = counts.logpmf(y) if problem.upper is None else row_values(problem, fitted.params)
    lower = np.logaddexp(counts.logcdf(y - 1), np.log(share) + log_mass)
    return lower, np.logaddexp(counts.logsf(problem.highest_counts), np.log1p(-share) + log_mass)


def pit(fitted: Fitted, random_state: Any) -> Floats:
    return np.exp(np.minimum(_random_log_tails(fitted, random_state)[0], 0))


def quantile_residuals(fitted: Fitted, random_state: Any) -> Floats:
    lower, upper = _random_log_tails(fitted, random_state)
    return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))


def pit_histogram(fitted: Fitted, bins: int) -> Floats:
    if bins < 1:
        raise RefusalError(f"bins must be at least 1, not {bins}")
    y, weights = fitted.problem.y, fitted.problem.row_weights
    low, high = fitted.distribution.cdf([y - 1, fitted.problem.highest_counts])
    width = np.maximum(high - low, 1e-300)
    edges = np.arange(1, bins) / bins
    inner = [np.average(np.clip((u - low) / width, 0, 1), weights=weights) for u in edges]
    return np.diff([0, *inner, 1]) * float(bins)


class SimulationTest(NamedTuple):
    """The result of a test by simulation, as a named tuple.

    Parameters
    ----------
    statistic : float
        The observed figure, divided by what the model expects.
    pvalue : float
        The chance of so extreme a figure if the model is right.
    """

    statistic: float
    pvalue: float


def dispersion_measure(problem: Problem, params: Floats) -> tuple[float, float]:
    # A nu fitted by maximum likelihood has already shrunk with the residuals.
    spent = 0 if DISPERSION in problem.predictors else _mean_df(problem, params)
    df = max(len(problem.y) - spent, 1)
    ratio = float((pearson_residuals(problem, params) ** 2).sum() / df)
    return ratio, ratio


def zeros_measure(problem: Problem, params: Floats) -> tuple[float, float]:
    chances = problem.family.distribution(*problem.row_parameters(params)).pmf(0)
    observed, expected = (problem.y == 0).sum(), chances.sum()
    deviation = np.sqrt((chances * (1 - chances)).sum())
    ratio = 1.0 if observed == expected else observed / max(expected, 1e-300)
    return float(ratio), float((observed - expected) / max(deviation, 0.1))


def for_simulation(problem: Problem) -> Problem:
    """Return the problem with a row for each observation."""
    advice = f"new ones would have to be censored alike. Instead, {_USE_QUANTILES}"
    problem.require_exact_counts("a test by simulation", advice)
    if problem.weights is None:
        return problem
    repeats = problem.weights.round()
    if not np.allclose(repeats, problem.weights) or repeats.sum() > _MAX_ROWS:
        raise RefusalError(
            f"a test by simulation needs whole freq_weights that sum to at most {_MAX_ROWS:,}"
        )
    return replace(
        problem.rows(np.repeat(np.arange(len(repeats)), repeats.astype(int))), weights=None
    )


def simulation_rounds(simulations: int, alternative: str) -> Iterable[int]:
    """Check the arguments of a test. Its rounds show their progress."""
    if alternative not in _ALTERNATIVES:
        raise RefusalError(f"alternative must be one of {_ALTERNATIVES}, not {alternative!r}")
    if not isinstance(simulations, (int, np.integer)) or simulations < 1:
        raise RefusalError(f"simulations must be a whole number from 1, not {simulations!r}")
    return tqdm(range(simulations), "simulations", delay=3, leave=False)


def simulated_pvalue(observed: float, simulated: Floats, alternative: str) -> float:
    greater = (1 + np.sum(simulated >= observed - _TIE)) / (1 + len(simulated))
    less = (1 + np.sum(simulated <= observed + _TIE)) / (1 + len(simulated))
    pvalues = {"two-sided": min(1.0, 2 * min(greater, less)), "greater": greater, "less": less}
    return float(pvalues[alternative])


def simulation_test(
    problem: Problem,
    params: Floats,
    measure: Measure,
    simulations: int,
    alternative: str,
    random_state: Any,
) -> SimulationTest:
    rounds = simulation_rounds(simulations, alternative)
    white, rng = whiten(for_simulation(problem)), np.random.default_rng(random_state)
    start = white.from_raw @ params
    truth = white.problem.family.distribution(*white.problem.row_parameters(start))

    def refitted(y: Floats) -> tuple[float, float]:
        sample = white._replace(problem=replace(white.problem, y=y))
        point = evaluate_penalised(sample, start)
        found = start if point is None else maximise(sample, point, _MAXITER).point.params
        return measure(sample.problem, found)

    statistic, observed = refitted(white.problem.y)
    simulated = np.array(
        [refitted(np.atleast_1d(truth.rvs(random_state=rng)) * 1.0)[1] for _ in rounds]
    )
    return SimulationTest(statistic, simulated_pvalue(observed, simulated, alternative))
