"""From Laplace's estimates to the maximum of the likelihood by a rule of integration."""

import numpy as np

from ..._checks import RefusalError
from .ceilings import kinked_nu
from .check import distance
from .filter import Filter
from .laplace import MixedFit
from .marginal import IntegratedObjective, Marginal, Objective
from .modes import saturated_nu
from .nodes import checking_ladder, is_rough, ladder_for, least_to_fit, rule_for
from .optimiser import Optimum, QuasiNewton, Stop, Tick
from .rivals import rival_climbs
from .rules import Rule
from .starts import starting_point

_SETTLED = 0.02  # standard errors, and log-likelihood: more nodes would change no more than this
_ROUGHLY = 1e-3  # twice the log-likelihood that a climb may leave, before the nodes are settled
_KINK_ERROR = 0.1  # of the log-likelihood, by the most nodes, among kinks
_FEW_STEPS = 10
_MANY_ROWS = 10_000


def _first_climber(laplace: MixedFit, objective: Objective, tick: Tick) -> QuasiNewton | None:
    """Start from Laplace's estimates, unless they may have strayed.

    The approximation can invent a large nu, where the exact likelihood is too flat to come back.
    """
    optimum = laplace.optimum
    start = objective.at_mode(optimum.point.mode)
    other = objective.from_effects(*starting_point(laplace.white, objective.parameters))
    may_have_strayed = laplace.white.problem.estimates_nu and is_rough(optimum.point.mode)
    if other and (start is None or may_have_strayed or other.value > start.value):
        return QuasiNewton(objective, other, tick)
    return start and QuasiNewton(objective, start, tick, optimum.information)


def _highest(laplace: MixedFit, climber: QuasiNewton, maxiter: int, tick: Tick) -> QuasiNewton:
    """Return the climb that gets highest, of this one and those to a serial effect's rivals."""
    if not climber.objective.design.serials:
        return climber
    optimum = climber.run(maxiter, roughly=_ROUGHLY)
    rule = climber.objective.rule
    if rule is not None and rule.has_walls and not optimum.converged:
        return climber  # these nodes miss the walls, so they cannot rank any peaks
    for rival in rival_climbs(laplace.white, climber.objective, optimum, maxiter, tick):
        # A climb that sticks has met kinks, among which few nodes overstate the likelihood.
        is_sound = rival.optimum.converged or not optimum.converged
        reached = rival.optimum.point.value if is_sound else rival.held_value
        if reached > optimum.point.value + _SETTLED:
            climber = rival.climber
            optimum = rival.optimum
    return climber


def _saturated(point: Marginal) -> float | None:
    """Return the nu above which the likelihood only grows kinks, if this point is past it."""
    most = saturated_nu(np.exp(point.mode.eta))
    return most if np.median(point.mode.setting.rows.nu) > most else None


def _without_kinks(objective: Objective, optimum: Optimum, tick: Tick) -> Optimum:
    """Take the information at a lower nu, if the curvature here is that of kinks."""
    parameters, point = objective.parameters, optimum.point
    if (nu := parameters.nu) is None or (most := _saturated(point)) is None:
        return optimum
    outer = point.outer.copy()
    outer[nu] = np.log(most + parameters.shift)
    if (smooth := objective.near(outer, point)) is None:
        return optimum
    information = QuasiNewton(objective, smooth, tick, held=nu).run(_FEW_STEPS).information
    information[nu] = information[:, nu] = 0
    information[nu, nu] = abs(optimum.information[nu, nu])
    return optimum._replace(information=information)


def _is_level_above(objective: IntegratedObjective, point: Marginal, most_nodes: int) -> bool:
    """Whether a peak among the kinks is only the rule's error, on a likelihood that levels off."""
    parameters, ceilings = objective.parameters, objective.parameters.nu_ceilings
    if not ceilings.size or np.max(point.mode.setting.rows.nu) < kinked_nu(parameters.problem):
        return False
    finest = IntegratedObjective(parameters, objective.rule, most_nodes)
    peak = higher = finest.at_mode(point.mode)
    if peak is None:
        return False
    for ceiling in ceilings[ceilings > point.outer[parameters.nu]]:
        outer = point.outer.copy()
        outer[parameters.nu] = ceiling
        higher = higher and finest.near(outer, higher)
        if higher is not None and higher.value < peak.value - _KINK_ERROR:
            return False
    return True


def _at_the_top(laplace: MixedFit, objective: Objective, optimum: Optimum) -> MixedFit:
    assert isinstance(objective, IntegratedObjective)
    most_nodes = ladder_for(objective.rule, laplace.white.problem.size)[-1]
    if optimum.stop is Stop.MAXIMUM and _is_level_above(objective, optimum.point, most_nodes):
        optimum = optimum._replace(stop=Stop.LEVEL_NU)
    return laplace._replace(objective=objective, optimum=optimum)


def with_enough_nodes(
    laplace: MixedFit, rule: Rule, maxiter: int, tick: Tick
) -> tuple[MixedFit, float, float] | None:
    """Climb with ever more nodes. Also return what the last rise changed: estimates, and llf."""
    parameters, ladder = laplace.objective.parameters, ladder_for(rule, laplace.white.problem.size)
    # Many groups add up a small error in each, which few nodes then mend.
    is_mild = checking_ladder(rule, laplace.optimum.point) == ladder and laplace.optimum.converged
    is_mild &= laplace.white.problem.size > _MANY_ROWS
    least = ladder[0] if is_mild else min(least_to_fit(rule), ladder[-2])
    first, *others = (nodes for nodes in ladder if nodes >= least)
    climber = _first_climber(laplace, IntegratedObjective(parameters, rule, first), tick)
    if climber is None:
        return None
    climber = _highest(laplace, climber, maxiter, tick)
    error, gap, held = np.inf, np.inf, None
    for nodes in others:
        rough = climber.run(maxiter, roughly=_ROUGHLY)
        if rough.stop is Stop.INFINITE_NU and parameters.nu is not None:
            held = parameters.nu  # the others may still be far from their best
            climber.is_free[held] = False
            rough = climber.run(maxiter, roughly=_ROUGHLY)
        # Below the ceilings, enough nodes resolve the kinks.
        is_kinked = _saturated(rough.point) is not None and not parameters.nu_ceilings.size
        finer = IntegratedObjective(parameters, rule, nodes)
        if (point := finer.at_mode(rough.point.mode)) is None:
            break
        error, gap = distance(climber, rough.point, point), abs(point.value - rough.point.value)
        # Kinks converge slowly, and held effects leave a larger error in any case.
        enough = _SETTLED if held is None and not rule.is_held.any() else 4 * _SETTLED
        is_settled = error < enough and gap < enough * max(1, len(point.mode.eta) / 1e4)
        if is_settled or (not rough.converged and (is_kinked or rough.stop is not Stop.STUCK)):
            break
        done, climber = climber.iterations, QuasiNewton(finer, point, tick, climber.model, held)
        climber.iterations = done
    optimum = rough if rough.stop is Stop.STUCK and is_kinked else climber.run(maxiter)
    optimum = _without_kinks(climber.objective, optimum, tick)
    if held is not None:
        optimum = optimum._replace(stop=Stop.INFINITE_NU)
    return _at_the_top(laplace, climber.objective, optimum), error, gap


def with_nodes(laplace: MixedFit, nodes: int, maxiter: int, tick: Tick) -> MixedFit:
    """Scale the nodes by the plain curvature, as is usual, unless that nears 0 in some level."""
    parameters, mode = laplace.objective.parameters, laplace.optimum.point.mode
    rule, found = rule_for(parameters.design, mode), None
    is_plain = not (isinstance(rule, Filter) or rule.is_held.any() or rule.has_walls)
    is_plain &= parameters.problem.family.zeros != "inflated" and not laplace.objective.is_clipped
    for is_clipped in (False, True) if is_plain else (True,):
        objective = IntegratedObjective(parameters, rule, nodes, is_clipped)
        if climber := _first_climber(laplace, objective, tick):
            optimum = _highest(laplace, climber, maxiter, tick).run(maxiter)
            found = _at_the_top(laplace, objective, optimum)
            if found.optimum.stop is not Stop.STUCK:
                break
    if found is None:
        raise RefusalError(f"the likelihood is not finite with nodes={nodes}: try the default")
    return found
