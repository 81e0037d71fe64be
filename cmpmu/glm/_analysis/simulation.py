"""Checks of a fit against counts simulated from it. Each sample is fitted again."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from ..._core import Floats
from .._blocks import DISPERSION, MEAN
from .._fitting.problem import Problem
from .._fitting.solver import evaluate_penalised, maximise
from .._fitting.whitening import whiten
from .diagnostics import pearson_residuals

_ALTERNATIVES = "two-sided", "greater", "less"
_MAX_ROWS = 10**7
_MAXITER = 50
_TIE = 1e-5  # a hurdle fits the number of zeros exactly, but for the solver's last digits

# A measure returns the statistic to report, and a form of it that depends less on the truth.
Measure = Callable[[Problem, Floats], tuple[float, float]]


class SimulationTest(NamedTuple):
    """An observed figure as a ratio to what the model expects, and its p-value."""

    statistic: float
    pvalue: float


def dispersion(problem: Problem, params: Floats) -> tuple[float, float]:
    # A nu fitted by maximum likelihood has already shrunk with the residuals.
    spent = 0 if DISPERSION in problem.blocks else len(problem.blocks[MEAN].names)
    df = max(len(problem.y) - spent, 1)
    ratio = float((pearson_residuals(problem, params) ** 2).sum() / df)
    return ratio, ratio


def zeros(problem: Problem, params: Floats) -> tuple[float, float]:
    chances = problem.family.distribution(*problem.row_parameters(params)).pmf(0)
    observed, expected = (problem.y == 0).sum(), chances.sum()
    deviation = np.sqrt((chances * (1 - chances)).sum())
    ratio = 1.0 if observed == expected else observed / max(expected, 1e-300)
    return float(ratio), float((observed - expected) / max(deviation, 0.1))


def _one_row_each(problem: Problem) -> Problem:
    if problem.weights is None:
        return problem
    repeats = problem.weights.round()
    if not np.allclose(repeats, problem.weights) or repeats.sum() > _MAX_ROWS:
        raise ValueError(
            f"a test by simulation needs whole freq_weights that sum to at most {_MAX_ROWS:,}"
        )
    return replace(
        problem.rows(np.repeat(np.arange(len(repeats)), repeats.astype(int))), weights=None
    )


def simulation_test(
    problem: Problem,
    params: Floats,
    measure: Measure,
    simulations: int,
    alternative: str,
    random_state: Any,
) -> SimulationTest:
    if alternative not in _ALTERNATIVES:
        raise ValueError(f"alternative must be one of {_ALTERNATIVES}, not {alternative!r}")
    if not isinstance(simulations, (int, np.integer)) or simulations < 1:
        raise ValueError(f"simulations must be a whole number from 1, not {simulations!r}")
    white, rng = whiten(_one_row_each(problem)), np.random.default_rng(random_state)
    start = white.from_raw @ params
    truth = white.problem.family.distribution(*white.problem.row_parameters(start))

    def refitted(y: Floats) -> tuple[float, float]:
        sample = white._replace(problem=replace(white.problem, y=y))
        point = evaluate_penalised(sample, start)
        found = start if point is None else maximise(sample, point, _MAXITER).point.params
        return measure(sample.problem, found)

    statistic, observed = refitted(white.problem.y)
    rounds = tqdm(range(simulations), "simulations", delay=3, leave=False)
    simulated = np.array(
        [refitted(np.atleast_1d(truth.rvs(random_state=rng)) * 1.0)[1] for _ in rounds]
    )
    greater = (1 + np.sum(simulated >= observed - _TIE)) / (1 + simulations)
    less = (1 + np.sum(simulated <= observed + _TIE)) / (1 + simulations)
    pvalues = {"two-sided": min(1.0, 2 * min(greater, less)), "greater": greater, "less": less}
    return SimulationTest(statistic, float(pvalues[alternative]))
