"""From a problem and its groupings to the maximum of the marginal likelihood."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core import Floats
from .._blocks import MEAN, Block, Grouping
from .._fitting.boundaries import NU_ZERO_MESSAGE, Boundary, find_boundaries, offset_advice
from .._fitting.likelihood import evaluate
from .._fitting.problem import Problem
from .._fitting.solver import Ascent
from .._fitting.whitening import Whitened, whiten
from .components import Component, components_of
from .design import Design
from .marginal import Objective, quadrature_gain
from .modes import Parameters
from .optimiser import Climber, Stop, Summit, decomposed
from .starts import starting_point

_FLAT = 1e-5  # the information left to a coefficient that has run off, where this climb stops
_NU_ZERO_MESSAGE = (
    "nu is 0, on its boundary: given their groups, the counts are more dispersed than a geometric "
    "distribution, the widest of this family. Look for a missing covariate or grouping"
)


class MixedFit(NamedTuple):
    white: Whitened
    objective: Objective
    summit: Summit

    @property
    def value(self) -> float:
        """Under REML, the flat prior is on the user's coefficients, not on the whitened ones."""
        objective, point = self.objective, self.summit.point
        at = slice(objective.parameters.skipped)
        value = point.value - float(np.linalg.slogdet(self.white.from_raw[at, at])[1])
        if objective.is_clipped and objective.rule is None:
            value += quadrature_gain(objective.design, point.mode)
        return float(value)


class Reading(NamedTuple):
    params: Floats
    cov_root: Floats
    components: list[Component]
    boundaries: list[Boundary]
    is_maximum: bool


def _climb(
    objective: Objective,
    outer: Floats,
    effects: Floats,
    maxiter: int,
    tick: Callable[[float], None],
) -> Summit | None:
    start = objective.from_effects(outer, effects)
    return start and Climber(objective, start, tick).climb(maxiter)


def on_rows(groupings: list[Grouping], chosen: np.ndarray) -> list[Grouping]:
    return [
        g._replace(codes=g.codes[chosen], columns=Block(g.columns.matrix[chosen], g.columns.names))
        for g in groupings
    ]


@np.errstate(all="ignore")  # a trial step may leave the range
def fit_mixed(
    problem: Problem,
    groupings: list[Grouping],
    reml: bool = False,
    nodes: int = 1,
    maxiter: int = 200,
    tick: Callable[[float], None] = lambda value: None,
) -> MixedFit:
    """Maximise the marginal likelihood. If Laplace's has a pole in the way, use the clipped one."""
    problem.require_a_count()
    white = whiten(problem)
    if len(white.problem.y) < len(problem.y):
        groupings = on_rows(groupings, problem.row_weights > 0)
    design = Design(groupings, white.problem.blocks[MEAN] if reml else None)
    parameters = Parameters(white.problem, design, reml)
    start, exact = starting_point(white, parameters), Objective(parameters, nodes)
    summit = _climb(exact, *start, maxiter, tick)
    if summit is None or summit.stop in (Stop.POLE, Stop.STUCK):
        clipped = Objective(parameters, nodes, is_clipped=True)
        safer = _climb(clipped, *start, maxiter, tick)
        if safer is not None and (safer.converged or summit is None or summit.stop is Stop.POLE):
            mode = safer.point.mode  # the pole may only have been on the way
            summit = _climb(exact, mode.setting.outer, mode.effects, maxiter, tick)
            if summit is None or not summit.converged:
                return MixedFit(white, clipped, safer)
    if summit is None:
        raise ValueError(
            "found no start with a finite likelihood: check the offset and nu"
            + offset_advice(problem)
        )
    return MixedFit(white, exact, summit)


def _outer_root(fit: MixedFit) -> tuple[Floats, bool]:
    """Return a root of the outer parameters' covariance, and whether they are at a maximum."""
    parameters, information = fit.objective.parameters, fit.summit.information.copy()
    nu, outer = parameters.nu, fit.summit.point.mode.setting.outer
    if parameters.is_nu_zero(outer):  # it does not vary with the others
        own = abs(information[nu, nu])
        information[nu] = information[:, nu] = 0
        information[nu, nu] = own
    values, vectors = decomposed(information)
    return vectors / np.sqrt(np.maximum(abs(values), 1e-9)), bool(values[0] > -1e-3)


def _fixed_boundaries(fit: MixedFit, params: Floats, converged: bool) -> list[Boundary]:
    """A coefficient has run off where the likelihood given the effects is flat in it."""
    problem, mode = fit.white.problem, fit.summit.point.mode
    offset = mode.eta - problem.blocks[MEAN].matrix @ params[problem.slices[MEAN]]
    given = fit.white._replace(problem=replace(problem, offset=offset, exposure=None))
    ascent = Ascent(evaluate(given.problem, params), np.zeros(params.size), converged, 0)
    return [
        found._replace(message=_NU_ZERO_MESSAGE) if found.message == NU_ZERO_MESSAGE else found
        for found in find_boundaries(given, ascent, _FLAT)
    ]


@np.errstate(all="ignore")  # a correlation with a variance of 0 is undefined
def read_fit(fit: MixedFit) -> Reading:
    parameters, design, mode = fit.objective.parameters, fit.objective.design, fit.summit.point.mode
    params, (outer_root, is_maximum) = mode.setting.params.copy(), _outer_root(fit)
    root = outer_root[: parameters.theta.start].copy()
    if parameters.nu is not None:
        root[parameters.nu] *= np.exp(mode.setting.outer[parameters.nu])
    if width := parameters.skipped:
        # Given the other parameters, beta has the posterior's covariance; and it moves with them.
        params[:width] = mode.effects[design.fixed]
        inverse = mode.factor.inverse(mode.setting.columns)[0]
        values, vectors = np.linalg.eigh(
            mode.factor.inverse_blocks(inverse, design.fixed, width)[0]
        )
        moves = fit.summit.beta_moves.copy()
        if parameters.is_nu_zero(mode.setting.outer):
            moves[:, parameters.nu] = 0
        beta_root = np.hstack([moves @ outer_root, vectors * np.sqrt(values.clip(0))])
        root = np.vstack([beta_root, np.pad(root, [(0, 0), (0, width)])])
    components, boundaries = components_of(fit.objective, fit.summit, outer_root[parameters.theta])
    boundaries += _fixed_boundaries(fit, params, fit.summit.converged)
    return Reading(
        fit.white.to_raw @ params, fit.white.to_raw @ root, components, boundaries, is_maximum
    )
