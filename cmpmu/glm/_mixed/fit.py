"""The fit of a mixed model: Laplace's approximation, its check, and quadrature where that fails.

The check takes the gradient of a more exact likelihood at the estimates, and measures the Newton
step that it asks for in standard errors, in the direction where that is largest.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._core import Floats
from .._fitting.problem import Problem
from .._fitting.whitening import whiten
from .._predictors import MEAN, Grouping
from .design import EffectsDesign
from .filter import Filter
from .laplace import MixedFit, fit_laplace
from .marginal import IntegratedObjective, Marginal, Objective, clipped_weights
from .modes import Mode, Parameters, saturated_nu
from .optimiser import Optimum, QuasiNewton, Stop, Tick, made_positive
from .pattern import is_nested
from .quadrature import MOST_EFFECTS, Quadrature
from .rules import Rule
from .sampling import sample_of
from .starts import starting_point

HARMLESS = 0.25  # standard errors: Laplace's estimates stay if they are this near
_MOST_NESTED = 5
_SETTLED = 0.02  # standard errors, and log-likelihood: more nodes would change no more than this
_LADDER = 4, 6, 9, 15, 25, 41, 65, 100, 200, 400
_FIRST_TO_FIT = {1: 15, 2: 9}  # by the dimensions; with more, the second of the ladder
_MAX_POINTS = 20_000  # for each row
_MAX_WORK, _MAX_FILTER_WORK = 2 * 10**8, 3 * 10**7  # points of all the rows, in one evaluation
_MOST_BESIDE_HELD = 65
_CORRECTING_NODES = 41
_SHARP = 8.0  # above this nu, the likelihood of small counts ripples between them
_FEW_STEPS = 10
_WIDE = 0.15, 0.35  # variances of a log mean given the counts, at which the check takes more nodes
_NEAR_TWO_MODES = 0.5  # a `determinant_loss`
_RIDGE = 1e-3  # on the information, so that a flat direction has no endless step


class Method(NamedTuple):
    reml: bool = False
    nodes: int | None = 1  # None is as many as it takes
    is_checked: bool = False  # whether a given number of nodes is compared with more
    may_keep_laplace: bool = True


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
        return self.nodes_error < 0.1 and self.bse_error < 0.05 and self.llf_error < 0.5


def splits(groupings: Sequence[Grouping]) -> bool:
    """Whether the integral over all the effects is made of small ones."""
    if any(grouping.timeline for grouping in groupings):
        return len(groupings) == 1
    ordered = sorted(groupings, key=lambda grouping: -grouping.size)
    effects = sum(len(grouping.columns.names) for grouping in groupings)
    is_small = effects <= MOST_EFFECTS or effects == len(groupings) <= _MOST_NESTED
    return is_small and all(is_nested(*pair) for pair in pairwise(ordered))


def most_nodes(groupings: Sequence[Grouping]) -> int:
    """Return the most that a user may ask for, where the integral splits."""
    if groupings[0].timeline:
        return _LADDER[-2]
    effects = sum(len(grouping.columns.names) for grouping in groupings)
    return min(int(_MAX_POINTS ** (1 / effects)), _LADDER[-1])


def rule_for(design: EffectsDesign, mode: Mode) -> Rule:
    """Where the integral does not split, take the grouping for which Laplace's error is largest."""
    if splits(groupings := design.groupings):
        order = sorted(range(len(groupings)), key=lambda j: -groupings[j].size)
        return Filter(design, design.serials[0]) if design.serials else Quadrature(design, order)
    serials, weights = (
        {s.grouping: s for s in design.serials},
        clipped_weights(mode.series.terms)[0],
    )
    rules: Iterator[Rule] = (
        Filter(design, serials[j]) if j in serials else Quadrature(design, [j])
        for j in range(len(design.groupings))
    )
    return max(rules, key=lambda rule: weights @ rule.row_variances(mode, weights) ** 2)


def _ladder(rule: Rule, rows: int) -> list[int]:
    """Return rising numbers of nodes, as far as the work allows; but at least two."""
    if isinstance(rule, Filter):
        steps, most = [13, *_LADDER[4:-1]], _MAX_FILTER_WORK / rows
    else:
        steps = [5, 7, 11, *_LADDER[3:]] if rule.dimensions == 1 else list(_LADDER)
        most = min(_MAX_POINTS, _MAX_WORK / rows)
    if rule.is_held.any():  # each evaluation then takes several integrals
        steps = [nodes for nodes in steps if nodes <= _MOST_BESIDE_HELD]
    return steps[:2] + [nodes for nodes in steps[2:] if nodes**rule.dimensions <= most]


def is_rippled(mode: Mode, least_nu: float = _SHARP) -> np.ndarray:
    nu, mu = np.broadcast_arrays(mode.setting.rows.nu, np.exp(mode.eta))
    return (nu > least_nu) & (mu < 1.5 * nu)


def _is_rough(mode: Mode) -> bool:
    return bool(is_rippled(mode).mean() > 0.1)


def _distance(climber: QuasiNewton, first: Marginal, second: Marginal) -> float:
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


def _checking_ladder(rule: Rule, point: Marginal) -> list[int]:
    """Leave out the few nodes that could miss a wide effect's skew, ripples, or a second mode."""
    ladder = _ladder(rule, len(point.mode.eta))
    skipped = int(np.searchsorted(_WIDE, point.variance))
    if _is_rough(point.mode) or point.determinant_loss > _NEAR_TWO_MODES:
        skipped = len(_WIDE)
    if rule.dimensions > 2 or isinstance(rule, Filter):
        skipped //= 2
    return ladder[min(skipped, len(ladder) - 1) :]


def _at_optimum(fit: MixedFit, tick: Tick) -> QuasiNewton:
    return QuasiNewton(fit.objective, fit.optimum.point, tick, fit.optimum.information)


def _check_sample(fit: MixedFit, climber: QuasiNewton) -> tuple[float, float]:
    """Return the same from a sample of the groups; an endless error if there is none."""
    parameters, whole = climber.parameters, fit.optimum.point
    has_odd_groups = whole.determinant_loss > _NEAR_TWO_MODES  # which a sample may miss
    if parameters.skipped or has_odd_groups or not splits(parameters.design.groupings):
        return np.inf, 0.0
    if (found := sample_of(parameters, whole.mode)) is None:
        return np.inf, 0.0
    sample, effects, multiple = found
    if (plain := Objective(sample).from_effects(whole.outer, effects)) is None:
        return np.inf, 0.0
    rule = rule_for(sample.design, plain.mode)
    nodes = _checking_ladder(rule, plain)[0]
    if (exact := IntegratedObjective(sample, rule, nodes).at_mode(plain.mode)) is None:
        return np.inf, 0.0
    scaled = whole._replace(gradient=whole.gradient + multiple * (exact.gradient - plain.gradient))
    return _distance(climber, whole, scaled), multiple * (exact.value - plain.value)


def _check_laplace(fit: MixedFit, tick: Tick) -> tuple[float, float]:
    """Return the error of the estimates, and how much higher the exact likelihood's top is."""
    climber, start = _at_optimum(fit, tick), fit.optimum.point
    error, shortfall = _check_sample(fit, climber)
    if error < 0.85 * HARMLESS:
        return error, shortfall
    rule, before = rule_for(fit.objective.design, start.mode), start
    for nodes in _checking_ladder(rule, start):
        objective = IntegratedObjective(climber.parameters, rule, nodes, enough=2e-3)
        if (point := objective.at_mode(before.mode)) is None:
            return np.inf, 0.0
        error, doubt = _distance(climber, start, point), _distance(climber, before, point)
        tick(start.value)
        before = point
        if error + doubt / 6 < HARMLESS or doubt < max(error / 4, 0.04) or error > 8 * HARMLESS:
            break
    step = climber.newton_step(before.gradient, climber.model)
    return error, before.value - start.value + min(float(step @ before.gradient), error**2) / 2


def _first_climber(laplace: MixedFit, objective: Objective, tick: Tick) -> QuasiNewton | None:
    """Start from Laplace's estimates, unless they may have strayed.

    The approximation can invent a large nu, where the exact likelihood is too flat to come back.
    """
    optimum = laplace.optimum
    start = objective.at_mode(optimum.point.mode)
    other = objective.from_effects(*starting_point(laplace.white, objective.parameters))
    may_have_strayed = laplace.white.problem.estimates_nu and _is_rough(optimum.point.mode)
    if other and (start is None or may_have_strayed or other.value > start.value):
        return QuasiNewton(objective, other, tick)
    return start and QuasiNewton(objective, start, tick, optimum.information)


def _refit(
    laplace: MixedFit, rule: Rule, maxiter: int, tick: Tick
) -> tuple[MixedFit, float, float] | None:
    """Climb with ever more nodes. Also return what the last rise changed: estimates, and llf."""
    parameters, ladder = laplace.objective.parameters, _ladder(rule, laplace.white.problem.size)
    least = min(_FIRST_TO_FIT.get(rule.dimensions, ladder[1]), ladder[-2])
    first, *others = (nodes for nodes in ladder if nodes >= least)
    climber = _first_climber(laplace, IntegratedObjective(parameters, rule, first), tick)
    if climber is None:
        return None
    error, gap, held = np.inf, np.inf, None
    for nodes in others:
        rough = climber.run(maxiter, roughly=1e-3)
        if rough.stop is Stop.INFINITE_NU and parameters.nu is not None:
            held = parameters.nu  # the others may still be far from their best
            climber.is_free[held] = False
            rough = climber.run(maxiter, roughly=1e-3)
        finer = IntegratedObjective(parameters, rule, nodes)
        if (point := finer.at_mode(rough.point.mode)) is None:
            break
        error, gap = _distance(climber, rough.point, point), abs(point.value - rough.point.value)
        # Kinks converge slowly, and held effects leave a larger error in any case.
        enough = _SETTLED if held is None and not rule.is_held.any() else 4 * _SETTLED
        is_settled = error < enough and gap < enough * max(1, len(point.mode.eta) / 1e4)
        if is_settled or rough.stop in (Stop.MAXITER, Stop.INFINITE_NU):
            break
        done, climber = climber.iterations, QuasiNewton(finer, point, tick, climber.model, held)
        climber.iterations = done
    optimum = _without_kinks(climber.objective, climber.run(maxiter), tick)
    if held is not None:
        optimum = optimum._replace(stop=Stop.INFINITE_NU)
    return MixedFit(laplace.white, climber.objective, optimum), error, gap


def _without_kinks(objective: Objective, optimum: Optimum, tick: Tick) -> Optimum:
    """Take the information at a lower nu, if the curvature here is that of kinks."""
    parameters, point = objective.parameters, optimum.point
    most = saturated_nu(np.exp(point.mode.eta))
    if (nu := parameters.nu) is None or point.mode.setting.rows.nu.max() <= most:
        return optimum
    outer = point.outer.copy()
    outer[nu] = np.log(most + parameters.shift)
    if (smooth := objective.near(outer, point)) is None:
        return optimum
    information = QuasiNewton(objective, smooth, tick, held=nu).run(_FEW_STEPS).information
    information[nu] = information[:, nu] = 0
    information[nu, nu] = abs(optimum.information[nu, nu])
    return optimum._replace(information=information)


def _held_in_part(rule: Rule, design: EffectsDesign) -> tuple[str, ...]:
    return tuple(design.groupings[j].name for j in rule.groupings) if rule.is_held.any() else ()


def _automatic(
    laplace: MixedFit, may_keep: bool, maxiter: int, tick: Tick
) -> tuple[MixedFit, Accuracy]:
    design, mode = laplace.objective.design, laplace.optimum.point.mode
    error, has_run_off = np.inf, laplace.optimum.stop is Stop.INFINITE_NU
    may_keep = may_keep and not (has_run_off or laplace.objective.is_clipped)
    # Beside a serial effect, an invented nu can pass a check that looks only nearby.
    if may_keep and not (design.serials and _is_rough(mode)):
        error, shortfall = _check_laplace(laplace, tick)
        if error < HARMLESS:
            return laplace, Accuracy(error, shortfall)
    rule = rule_for(design, mode)
    if (found := _refit(laplace, rule, maxiter, tick)) is None:
        return laplace, Accuracy(error)
    (fit, nodes_error, gap), error = found, _moved(laplace, found[0])
    if may_keep and error + nodes_error < HARMLESS:
        return laplace, Accuracy(error, fit.value - laplace.value)
    integrated = _held_in_part(rule, design)
    return fit, Accuracy(error, nodes_error=nodes_error, llf_error=gap, integrated=integrated)


def _moved(laplace: MixedFit, fit: MixedFit) -> float:
    """Return how far Laplace's estimates lie from these, by the likelihood that they lose."""
    old, new = laplace.optimum.point, fit.optimum.point
    there = fit.objective.at_mode(old.mode)
    if there is None:
        return np.inf
    climber = _at_optimum(fit, lambda value: None)
    of_coefficients = _distance(climber, old, there._replace(gradient=old.gradient))
    return float(np.sqrt(2 * max(fit.objective.gain(there, new), 0) + of_coefficients**2))


def _with_nodes(laplace: MixedFit, nodes: int, maxiter: int, tick: Tick) -> MixedFit:
    """Scale the nodes by the plain curvature, as is usual, unless that nears 0 in some level."""
    parameters, mode = laplace.objective.parameters, laplace.optimum.point.mode
    rule, found = rule_for(parameters.design, mode), None
    is_plain = not (isinstance(rule, Filter) or rule.is_held.any())
    is_plain &= parameters.problem.family.zeros != "inflated" and not laplace.objective.is_clipped
    for is_clipped in (False, True) if is_plain else (True,):
        objective = IntegratedObjective(parameters, rule, nodes, is_clipped)
        if climber := _first_climber(laplace, objective, tick):
            found = MixedFit(laplace.white, objective, climber.run(maxiter))
            if found.optimum.stop is not Stop.STUCK:
                break
    if found is None:
        raise ValueError(f"the likelihood is not finite with nodes={nodes}: try the default")
    return found


def _standard_errors(climber: QuasiNewton, information: Floats) -> Floats:
    ridge = np.diag(_RIDGE / climber.sizes() ** 2)
    return np.sqrt(np.diag(np.linalg.inv(made_positive(information) + ridge)))


def _check_nodes(laplace: MixedFit, fit: MixedFit, tick: Tick) -> Accuracy:
    """Compare the nodes that a user chose with about twice as many points."""
    objective, point = fit.objective, fit.optimum.point
    assert objective.rule is not None
    dimensions = objective.rule.dimensions
    nodes = max(int(objective.nodes * 2 ** (1 / dimensions)) + 1, _FIRST_TO_FIT.get(dimensions, 6))
    finer = IntegratedObjective(objective.parameters, objective.rule, nodes)
    accuracy = Accuracy(_moved(laplace, fit), nodes_error=np.inf, is_automatic=False)
    if (there := finer.at_mode(point.mode)) is None:
        return accuracy
    climber = QuasiNewton(finer, there, tick)
    errors = [_standard_errors(climber, own) for own in (fit.optimum.information, climber.model)]
    of_params = slice(objective.parameters.theta.start)
    return accuracy._replace(
        nodes_error=_distance(climber, point, there),
        bse_error=float(abs(errors[0] / errors[1] - 1)[of_params].max(initial=0)),
        llf_error=abs(there.value - point.value),
    )


def reported_llf(fit: MixedFit) -> float:
    """Clipped curvatures lower Laplace's value, so integrate the worst grouping for that."""
    objective, mode = fit.objective, fit.optimum.point.mode
    if objective.rule is not None or not objective.is_clipped:
        return fit.value
    rule = rule_for(objective.design, mode)
    nodes = min(_CORRECTING_NODES, _ladder(rule, len(mode.eta))[-1])
    return fit.value + rule.integrate(mode, clipped_weights(mode.series.terms)[0], nodes).gain


@np.errstate(all="ignore")  # a trial step may leave the range
def fit_mixed(
    problem: Problem, method: Method, maxiter: int = 200, tick: Tick = lambda value: None
) -> tuple[MixedFit, Accuracy | None]:
    """Maximise the marginal likelihood."""
    problem.require_a_count()
    white = whiten(problem)
    fixed = white.problem.predictors[MEAN] if method.reml else None
    design = EffectsDesign(list(white.problem.groupings), fixed)
    laplace = fit_laplace(white, Parameters(white.problem, design, method.reml), maxiter, tick)
    if method.nodes == 1 or (method.nodes is None and laplace.optimum.stop is Stop.MAXITER):
        return laplace, None
    if method.nodes is None:
        return _automatic(laplace, method.may_keep_laplace, maxiter, tick)
    fit = _with_nodes(laplace, method.nodes, maxiter, tick)
    return fit, _check_nodes(laplace, fit, tick) if method.is_checked else None
