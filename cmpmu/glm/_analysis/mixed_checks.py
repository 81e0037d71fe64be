"""Tests by simulation for a mixed model: new effects and counts, and a quick refit to each sample.

The refits are by Laplace's approximation. Its error is the same for the real counts as for the
simulated ones, so the test stays fair.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import RefusalError
from ..._core import MAX_MU, Floats
from .._fitting.problem import Problem
from .._fitting.whitening import whiten
from .._mixed.design import EffectsDesign
from .._mixed.marginal import Objective, clipped_weights
from .._mixed.modes import Mode, Parameters
from .._mixed.optimiser import QuasiNewton
from .._mixed.posterior import spherical
from .._predictors import MEAN
from .diagnostics import (
    SimulationTest,
    for_simulation,
    pearson_residuals,
    simulated_pvalue,
    simulation_rounds,
    zeros_measure,
)
from .fitted import Fitted
from .random_effects import random_rows

_MAXITER, _ROUGHLY = 15, 1e-2

# From a problem given its fitted effects, its parameters, and the degrees of freedom they leave.
Measure = Callable[[Problem, Floats, float], tuple[float, float]]


def _dispersion(problem: Problem, params: Floats, df: float) -> tuple[float, float]:
    ratio = float((pearson_residuals(problem, params) ** 2).sum() / df)
    return ratio, ratio


def _zeros(problem: Problem, params: Floats, df: float) -> tuple[float, float]:
    return zeros_measure(problem, params)


MEASURES: dict[str, Measure] = {"dispersion": _dispersion, "zeros": _zeros}


def _measured(measure: Measure, mode: Mode) -> tuple[float, float]:
    setting, problem = mode.setting, mode.setting.rows.problem
    variances = (mode.factor.inverse(setting.columns)[1] * setting.columns).sum(axis=1)
    spent = (clipped_weights(mode.series.terms)[0] * variances).clip(0, 1).sum()
    given = problem.shifted(MEAN, mode.eta - setting.base)
    return measure(given, setting.params, max(problem.size - spent, 1.0))


@np.errstate(all="ignore")  # a trial step may leave the range
def mixed_simulation_test(
    fitted: Fitted,
    log_lambdas: Floats,
    measure: Measure,
    simulations: int,
    alternative: str,
    random_state: Any,
) -> SimulationTest:
    rounds, rng = simulation_rounds(simulations, alternative), np.random.default_rng(random_state)
    white = whiten(for_simulation(fitted.without_effects))
    problem, params = white.problem, white.from_raw @ fitted.params
    design = EffectsDesign.of(problem, reml=problem.has_smooths)
    theta = np.r_[spherical(design, fitted.components)[0], design.scales_for(log_lambdas) + 0.1]
    effects = np.zeros(design.size)
    effects[design.fixed] = params[: design.size - design.fixed.start]
    entries = theta[: design.angles.start]
    entries[design.is_diagonal & (entries == 0)] = 0.05  # at 0 it has no slope, and would stay

    def climber(y: Floats, information: Floats | None) -> QuasiNewton | None:
        parameters = Parameters(replace(problem, y=y), design, reml=problem.has_smooths)
        objective = Objective(parameters, is_clipped=True)
        start = objective.from_effects(parameters.pack(params, theta), effects)
        return start and QuasiNewton(objective, start, information=information)

    def refitted(y: Floats) -> tuple[float, float]:
        own = climber(y, first.information) if first else None
        return _measured(measure, own.run(_MAXITER, _ROUGHLY).point.mode) if own else (np.nan,) * 2

    def sample() -> Floats:
        given = problem.shifted(MEAN, population.draws(1, rng)[:, 0])
        parameters = given.row_parameters(params)
        if not (parameters[MEAN] <= MAX_MU).all():
            raise RefusalError(
                f"new random effects give means above {MAX_MU:g}, so no counts can be simulated: "
                "centre the columns of random slopes, or simplify the model"
            )
        return 1.0 * given.family.distribution(*parameters).rvs(random_state=rng)

    first, population = (
        climber(problem.y, None),
        random_rows(replace(fitted, problem=problem), None, "new"),
    )
    statistic, observed = refitted(problem.y)
    simulated = np.array([refitted(sample()) for _ in rounds])
    simulated = simulated[np.isfinite(simulated).all(axis=1)]
    if not np.isfinite(observed) or len(simulated) < 0.9 * simulations:
        raise RefusalError("the model cannot be refitted to its own simulations: simplify it")
    usual = simulated[:, 0].mean()
    ratio = statistic / usual if usual else np.inf
    return SimulationTest(float(ratio), simulated_pvalue(observed, simulated[:, 1], alternative))
