"""How far an approximation of the likelihood moves the estimates.

The check takes the gradient of a more exact likelihood at the estimates, and measures the Newton
step that it asks for in standard errors, in the direction where that is largest.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ..._core import Floats
from .._predictors import MEAN
from .laplace import MixedFit
from .marginal import IntegratedObjective, Marginal, Objective
from .nodes import NEAR_TWO_MODES, checking_ladder, least_to_fit, rule_for, splits
from .optimiser import QuasiNewton, Tick, made_positive
from .sampling import sample_of

HARMLESS = 0.25  # standard errors: Laplace's estimates stay if they are this near
_HARMLESS_SHARE = 0.05  # of a standard error: 95% limits then still cover 94%
_SAMPLING_ERROR = 0.15  # as a share of the result
_RIDGE = 1e-3  # on the information, so that a flat direction has no endless step


class Accuracy(NamedTuple):
    """What the check of a fit found. Errors are in standard errors."""

    laplace_error: float
    llf_shortfall: float = 0.0  # of a fit that keeps Laplace's estimates
    nodes_error: float = 0.0  # what more nodes would change
    bse_error: float = 0.0  # and by what share they would change a standard error
    llf_error: float = 0.0
    integrated: tuple[str, ...] = ()  # the groupings, if some effects keep Laplace's value
    is_automatic: bool = True

    @property
    def has_enough_nodes(self) -> bool:
        return self.nodes_error < 0.1 and self.bse_error < _HARMLESS_SHARE and self.llf_error < 0.5


def distance(climber: QuasiNewton, first: Marginal, second: Marginal) -> float:
    """Return how far apart two approximations put the estimates, from one point's gradients."""
    model = climber.model + np.diag(_RIDGE / climber.sizes() ** 2)
    step = climber.newton_step(second.gradient, model) - climber.newton_step(first.gradient, model)
    square, design = float(step @ model @ step), climber.objective.design
    if width := climber.parameters.skipped:  # under REML the mean's coefficients are effects
        change = (second.mode.effects - first.mode.effects)[design.fixed]
        units = np.zeros((width, design.size))
        units[:, design.fixed] = np.eye(width)
        covariance = np.array([first.mode.factor.solve(unit)[design.fixed] for unit in units])
        square += float(change @ np.linalg.solve(covariance, change))
    return float(np.sqrt(max(square, 0.0)))


def _at_optimum(fit: MixedFit, tick: Tick) -> QuasiNewton:
    return QuasiNewton(fit.objective, fit.optimum.point, tick, fit.optimum.information)


def _check_sample(fit: MixedFit, climber: QuasiNewton) -> tuple[float, float]:
    """Return what `check_laplace` does, from a sample; an endless error if there is none."""
    parameters, whole = climber.parameters, fit.optimum.point
    has_odd_groups = whole.determinant_loss > NEAR_TWO_MODES  # which a sample may miss
    if parameters.skipped or has_odd_groups or not splits(parameters.design.groupings):
        return np.inf, 0.0
    if (found := sample_of(parameters, whole.mode)) is None:
        return np.inf, 0.0
    sample, effects, multiple = found
    if (plain := Objective(sample).from_effects(whole.outer, effects)) is None:
        return np.inf, 0.0
    rule = rule_for(sample.design, plain.mode)
    nodes = checking_ladder(rule, plain)[0]
    if (exact := IntegratedObjective(sample, rule, nodes).at_mode(plain.mode)) is None:
        return np.inf, 0.0
    scaled = whole._replace(gradient=whole.gradient + multiple * (exact.gradient - plain.gradient))
    return distance(climber, whole, scaled), multiple * (exact.value - plain.value)


def check_laplace(fit: MixedFit, tick: Tick) -> tuple[float, float]:
    """Return the error of the estimates, and how much higher the exact likelihood's top is."""
    climber, start = _at_optimum(fit, tick), fit.optimum.point
    error, shortfall = _check_sample(fit, climber)
    if error < HARMLESS * (1 - _SAMPLING_ERROR):
        return error, shortfall
    rule, before = rule_for(fit.objective.design, start.mode), start
    for nodes in checking_ladder(rule, start):
        objective = IntegratedObjective(climber.parameters, rule, nodes, enough=2e-3)
        if (point := objective.at_mode(before.mode)) is None:
            return np.inf, 0.0
        error, doubt = distance(climber, start, point), distance(climber, before, point)
        error, doubt = error / rule.share, doubt / rule.share
        tick(start.value)
        before = point
        # More nodes change far less than the last ones did.
        is_clear = error + doubt / 6 < HARMLESS or error > 8 * HARMLESS
        if is_clear or doubt < max(error / 4, HARMLESS / 6):
            break
    step = climber.newton_step(before.gradient, climber.model)
    return error, before.value - start.value + min(float(step @ before.gradient), error**2) / 2


def laplace_error_of(laplace: MixedFit, fit: MixedFit) -> float:
    """Return how far Laplace's estimates lie from these, by the likelihood that they lose."""
    old, new = laplace.optimum.point, fit.optimum.point
    there = fit.objective.at_mode(old.mode)
    if there is None:
        return np.inf
    climber = _at_optimum(fit, lambda value: None)
    of_coefficients = distance(climber, old, there._replace(gradient=old.gradient))
    return float(np.sqrt(2 * max(fit.objective.gain(there, new), 0) + of_coefficients**2))


def _standard_errors(climber: QuasiNewton, information: Floats) -> Floats:
    ridge = np.diag(_RIDGE / climber.sizes() ** 2)
    return np.sqrt(np.diag(np.linalg.inv(made_positive(information) + ridge)))


def _bse_error(fit: MixedFit, finer: QuasiNewton) -> float:
    """Return the largest share by which a finer rule changes a parameter's standard error."""
    coarse_errors = _standard_errors(finer, fit.optimum.information)
    fine_errors = _standard_errors(finer, finer.model)
    of_params = slice(fit.objective.parameters.theta.start)
    return float(abs(coarse_errors / fine_errors - 1)[of_params].max(initial=0))


def width_errors(fit: MixedFit) -> Floats:
    """Return by what factor Wald's limits are too wide, for each whitened coefficient of the mean.

    The likelihood is taken two standard errors to each side, where a quadratic would have lost 2.
    The other coefficients and the variances move along, as their covariances say. nu is held.
    """
    objective, top = fit.objective, fit.optimum.point
    width = fit.white.problem.slices[MEAN].stop - objective.parameters.skipped
    moved = np.r_[:width, objective.parameters.theta.start : top.outer.size]
    covariance = np.linalg.inv(made_positive(fit.optimum.information)[np.ix_(moved, moved)])
    factors = np.zeros(width)
    for j, side in product(range(width), (-2, 2)):
        outer = top.outer.copy()
        outer[moved] += side * covariance[j] / np.sqrt(covariance[j, j])
        there = objective.from_effects(outer, top.mode.effects)
        loss = np.inf if there is None else max(top.value - there.value, 0.0)
        factors[j] += np.sqrt(loss / 2) / 2
    return factors


def check_nodes(laplace: MixedFit, fit: MixedFit, tick: Tick) -> Accuracy:
    """Compare the nodes that a user chose with about twice as many points."""
    objective, point = fit.objective, fit.optimum.point
    assert objective.rule is not None
    nodes = int(objective.nodes * 2 ** (1 / objective.rule.dimensions)) + 1
    nodes = max(nodes, least_to_fit(objective.rule))
    finer = IntegratedObjective(objective.parameters, objective.rule, nodes)
    accuracy = Accuracy(laplace_error_of(laplace, fit), nodes_error=np.inf, is_automatic=False)
    if (there := finer.at_mode(point.mode)) is None:
        return accuracy
    climber = QuasiNewton(finer, there, tick)
    return accuracy._replace(
        nodes_error=distance(climber, point, there),
        bse_error=_bse_error(fit, climber),
        llf_error=abs(there.value - point.value),
    )


def has_sound_errors(laplace: MixedFit, tick: Tick) -> bool:
    """Whether quadrature would leave the standard errors of Laplace's estimates as they are."""
    parameters, mode = laplace.objective.parameters, laplace.optimum.point.mode
    rule = rule_for(parameters.design, mode)
    objective = IntegratedObjective(parameters, rule, least_to_fit(rule))
    there = objective.at_mode(mode)
    if there is None:
        return False
    return _bse_error(laplace, QuasiNewton(objective, there, tick)) < _HARMLESS_SHARE
