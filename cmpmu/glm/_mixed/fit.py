"""The fit of a mixed model: Laplace's approximation, its check, and quadrature if that fails."""

from typing import NamedTuple

import numpy as np

from .._fitting.problem import Problem
from .._fitting.smoothing import first_log_lambdas
from .._fitting.whitening import whiten
from .ceilings import NEGLIGIBLE_GAIN
from .check import (
    HARMLESS,
    Accuracy,
    check_laplace,
    check_nodes,
    has_sound_errors,
    laplace_error_of,
)
from .design import EffectsDesign
from .laplace import MixedFit, fit_laplace
from .marginal import clipped_weights
from .modes import Parameters
from .nodes import is_rough, ladder_for, rule_for, splits
from .optimiser import Stop, Tick
from .refit import with_enough_nodes, with_nodes
from .rivals import may_have_rivals
from .rules import Rule
from .walls import walled_cells

_CORRECTING_NODES = 41
# A typical mean, below which Laplace's error can change the order of a serial effect's maxima.
_RARE = 3.0
_FEW_ROWS = 1_000  # which an exact rule fits in about a second


class Method(NamedTuple):
    reml: bool = False
    nodes: int | None = 1  # None is as many as it takes
    is_checked: bool = False  # whether a given number of nodes is compared with more
    may_keep_laplace: bool = True


def _held_in_part(rule: Rule, design: EffectsDesign) -> tuple[str, ...]:
    return tuple(design.groupings[j].name for j in rule.groupings) if rule.is_held.any() else ()


def _may_hide_a_maximum(laplace: MixedFit) -> bool:
    """Whether a serial effect's exact likelihood may peak elsewhere. The check looks nearby."""
    mode = laplace.optimum.point.mode
    if not laplace.objective.design.serials:
        return False
    is_rare = np.median(np.exp(mode.eta)) < _RARE
    return is_rough(mode) or (is_rare and may_have_rivals(laplace.objective, laplace.optimum))


def _is_short_series(laplace: MixedFit) -> bool:
    """Whether the model is one short series, for which the exact filter is quick.

    Such data often tell two values of nu apart by less than Laplace's error, so that a fit could
    seem to lie below its own special case with nu=1.
    """
    parameters = laplace.objective.parameters
    first, *others = parameters.design.groupings
    if others or first.timeline is None or first.timeline.series.any():
        return False
    return not parameters.skipped and parameters.problem.size <= _FEW_ROWS


def _is_small_and_censored(laplace: MixedFit) -> bool:
    """Such counts can say so little that Laplace's curvature is off, while its estimates pass."""
    parameters = laplace.objective.parameters
    problem = parameters.problem
    is_exact = splits(parameters.design.groupings) and not parameters.skipped
    return is_exact and problem.upper is not None and problem.size <= _FEW_ROWS


def _automatic(
    laplace: MixedFit, may_keep: bool, maxiter: int, tick: Tick
) -> tuple[MixedFit, Accuracy]:
    design, mode = laplace.objective.design, laplace.optimum.point.mode
    error, has_run_off = np.inf, laplace.optimum.stop is Stop.INFINITE_NU
    may_keep = may_keep and not (has_run_off or laplace.objective.is_clipped)
    may_keep = may_keep and not _may_hide_a_maximum(laplace)
    may_keep = may_keep and walled_cells(design, mode) is None
    if may_keep:
        error, shortfall = check_laplace(laplace, tick)
        may_keep = not (_is_short_series(laplace) and abs(shortfall) > NEGLIGIBLE_GAIN)
        if may_keep and _is_small_and_censored(laplace):
            may_keep = has_sound_errors(laplace, tick)
        if may_keep and error < HARMLESS:
            return laplace, Accuracy(error, shortfall)
    rule = rule_for(design, mode)
    if (found := with_enough_nodes(laplace, rule, maxiter, tick)) is None:
        return laplace, Accuracy(error)
    (fit, nodes_error, gap), error = found, laplace_error_of(laplace, found[0])
    if may_keep and error / rule.share + nodes_error < HARMLESS:
        return laplace, Accuracy(error / rule.share, fit.value - laplace.value)
    integrated = _held_in_part(rule, design)
    accuracy = Accuracy(
        error / rule.share, nodes_error=nodes_error, llf_error=gap, integrated=integrated
    )
    if rule.has_walls and fit.optimum.converged:
        # A wall can spoil the curvature while the estimates and the likelihood have settled.
        accuracy = accuracy._replace(bse_error=check_nodes(laplace, fit, tick).bse_error)
    return fit, accuracy


def reported_llf(fit: MixedFit) -> float:
    """Clipped curvatures lower Laplace's value, so integrate the worst grouping for that."""
    objective, mode = fit.objective, fit.optimum.point.mode
    if objective.rule is not None or not objective.is_clipped:
        return fit.value
    rule = rule_for(objective.design, mode)
    nodes = min(_CORRECTING_NODES, ladder_for(rule, len(mode.eta))[-1])
    return fit.value + rule.integrate(mode, clipped_weights(mode.series.terms)[0], nodes).gain


@np.errstate(all="ignore")  # a trial step may leave the range
def fit_mixed(
    problem: Problem, method: Method, maxiter: int = 200, tick: Tick = lambda value: None
) -> tuple[MixedFit, Accuracy | None]:
    """Maximise the marginal likelihood."""
    problem.require_a_count()
    white = whiten(problem)
    if problem.has_smooths:  # this penalty serves the start, and the effects' prior the fit
        white = white.with_smoothing(first_log_lambdas(white.problem))
    reml = method.reml or problem.has_smooths
    design = EffectsDesign.of(white.problem, reml)
    laplace = fit_laplace(white, Parameters(white.problem, design, reml), maxiter, tick)
    if method.nodes == 1 or (method.nodes is None and laplace.optimum.stop is Stop.MAXITER):
        return laplace, None
    if method.nodes is None:
        return _automatic(laplace, method.may_keep_laplace, maxiter, tick)
    fit = with_nodes(laplace, method.nodes, maxiter, tick)
    return fit, check_nodes(laplace, fit, tick) if method.is_checked else None
