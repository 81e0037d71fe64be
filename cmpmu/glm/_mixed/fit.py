"""From a problem and its groupings to the maximum of the marginal likelihood."""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._core import Floats
from .._fitting.boundaries import (
    NU_ZERO_MESSAGE,
    Boundary,
    find_boundaries,
    offset_advice,
    runaway_of,
)
from .._fitting.covariance import OPEN
from .._fitting.likelihood import evaluate
from .._fitting.problem import Problem
from .._fitting.solver import Ascent
from .._fitting.whitening import Whitened, whiten
from .._predictors import MEAN, Grouping
from .components import Component, components_of
from .design import EffectsDesign
from .marginal import Objective, quadrature_gain
from .modes import Parameters
from .optimiser import Optimum, QuasiNewton, Stop, decomposed
from .starts import first_thetas, starting_point
from .structures import confounded_columns

_FLAT = 1e-5  # the information left to a coefficient that has run off, where this climb stops
_TIE = 1e-4  # a second start must gain this much log-likelihood
_CONFOUNDED = (
    "the data cannot tell {} apart, so their split is arbitrary. Two groupings may part the rows "
    "alike, or a slope's column may not vary within the groups. Remove one of these effects"
)
_ALSO_FIXED = (
    "{} cannot be estimated, since the fixed effects already give each level its own value. Make "
    "that factor either fixed or random"
)
_NU_ZERO_MESSAGE = (
    "nu is 0, on its boundary: given their groups, the counts are more dispersed than a geometric "
    "distribution, the widest of this family. Look for a missing covariate or grouping"
)


class MixedFit(NamedTuple):
    white: Whitened
    objective: Objective
    optimum: Optimum

    @property
    def value(self) -> float:
        """Under REML, the flat prior is on the user's coefficients, not on the whitened ones."""
        objective, point = self.objective, self.optimum.point
        at = slice(objective.parameters.skipped)
        value = point.value - float(np.linalg.slogdet(self.white.from_raw[at, at])[1])
        if objective.is_clipped and objective.rule is None:
            value += quadrature_gain(objective.design, point.mode)
        return float(value)


class MixedSolution(NamedTuple):
    params: Floats
    cov_root: Floats
    components: list[Component]
    boundaries: list[Boundary]
    is_maximum: bool


def _maximise(
    objective: Objective,
    outer: Floats,
    effects: Floats,
    maxiter: int,
    tick: Callable[[float], None],
) -> Optimum | None:
    start = objective.from_effects(outer, effects)
    return start and QuasiNewton(objective, start, tick).run(maxiter)


def _fit_from(
    theta: Floats, white: Whitened, exact: Objective, maxiter: int, tick: Callable[[float], None]
) -> MixedFit | None:
    """If Laplace's approximation has a pole in the way, use the clipped one."""
    start = starting_point(white, exact.parameters, theta)
    optimum = _maximise(exact, *start, maxiter, tick)
    if optimum is None or optimum.stop in (Stop.POLE, Stop.STUCK):
        clipped = Objective(exact.parameters, exact.nodes, is_clipped=True)
        safer = _maximise(clipped, *start, maxiter, tick)
        if safer is not None and (safer.converged or optimum is None or optimum.stop is Stop.POLE):
            mode = safer.point.mode  # the exact objective may have a maximum beyond its pole
            optimum = _maximise(exact, mode.setting.outer, mode.effects, maxiter, tick)
            if optimum is None or not optimum.converged:
                return MixedFit(white, clipped, safer)
    return optimum and MixedFit(white, exact, optimum)


@np.errstate(all="ignore")  # a trial step may leave the range
def fit_mixed(
    problem: Problem,
    reml: bool = False,
    nodes: int = 1,
    maxiter: int = 200,
    tick: Callable[[float], None] = lambda value: None,
) -> MixedFit:
    """Maximise the marginal likelihood."""
    problem.require_a_count()
    white = whiten(problem)
    design = EffectsDesign(
        list(white.problem.groupings), white.problem.predictors[MEAN] if reml else None
    )
    exact = Objective(Parameters(white.problem, design, reml), nodes)
    fits = (_fit_from(theta, white, exact, maxiter, tick) for theta in first_thetas(design))
    best = None
    for fit in filter(None, fits):
        best = fit if best is None or fit.value > best.value + _TIE else best
    if best is None:
        raise ValueError(
            "found no start with a finite likelihood: check the offset and nu"
            + offset_advice(problem)
        )
    return best


def _outer_root(fit: MixedFit, runaway: Floats) -> tuple[Floats, bool]:
    """Return a root of the outer parameters' covariance, and whether they are at a maximum."""
    parameters, information = fit.objective.parameters, fit.optimum.information.copy()
    nu, outer = parameters.nu, fit.optimum.point.mode.setting.outer
    if parameters.is_nu_zero(outer):  # it does not vary with the others
        own = abs(information[nu, nu])
        information[nu] = information[:, nu] = 0
        information[nu, nu] = own
    if (runaway := runaway[parameters.skipped :]).any():
        # Along these the measured curvature is noise, which must not reach the other estimates.
        flat = linalg.orth(np.pad(runaway, [(0, len(outer) - len(runaway)), (0, 0)]))
        rest = linalg.null_space(flat.T)
        values, vectors = decomposed(rest.T @ information @ rest)
        values, vectors = np.r_[values, np.ones(flat.shape[1])], np.c_[rest @ vectors, OPEN * flat]
    else:
        values, vectors = decomposed(information)
    return vectors / np.sqrt(np.maximum(abs(values), 1e-9)), bool(values[0] > -1e-3)


def _in_the_mean(grouping: Grouping, columns: Floats) -> np.ndarray:
    """Mark the effects that the mean's own, whitened columns already give each level."""
    if grouping.size > columns.shape[1]:
        return np.zeros(len(grouping.columns.names), dtype=bool)
    draws = np.random.default_rng(0).normal(size=grouping.size)[grouping.codes]
    effects = grouping.columns.matrix * draws[:, None]
    rest = effects - columns @ np.linalg.lstsq(columns, effects, rcond=None)[0]
    return np.linalg.norm(rest, axis=0) < 1e-9 * np.linalg.norm(effects, axis=0)


def _undetermined(fit: MixedFit) -> tuple[list[np.ndarray], list[Boundary]]:
    """Mark each grouping's effects whose variance the data cannot give, and say why."""
    groupings, columns = fit.objective.design.groupings, fit.white.problem.predictors[MEAN].matrix
    causes = {
        _CONFOUNDED: confounded_columns(groupings),
        _ALSO_FIXED: [_in_the_mean(grouping, columns) for grouping in groupings],
    }
    boundaries = []
    for message, marks in causes.items():
        pairs = zip(groupings, marks, strict=True)
        if names := [
            f"sd({g.name}: {n})" for g, own in pairs for n in compress(g.columns.names, own)
        ]:
            boundaries.append(Boundary(names, message.format(names)))
    return [a | b for a, b in zip(*causes.values(), strict=True)], boundaries


def _fixed_boundaries(fit: MixedFit, params: Floats, converged: bool) -> list[Boundary]:
    """A coefficient has run off where the likelihood given the effects is flat in it."""
    problem, mode = fit.white.problem, fit.optimum.point.mode
    offset = mode.eta - problem.predictors[MEAN].matrix @ params[problem.slices[MEAN]]
    given = fit.white._replace(
        problem=replace(problem.with_predictor(MEAN, offset=offset), exposure=None)
    )
    ascent = Ascent(evaluate(given.problem, params), np.zeros(params.size), converged, 0)
    return [
        found._replace(message=_NU_ZERO_MESSAGE) if found.message == NU_ZERO_MESSAGE else found
        for found in find_boundaries(given, ascent, _FLAT)
    ]


@np.errstate(all="ignore")  # a correlation with a variance of 0 is undefined
def solution_of(fit: MixedFit) -> MixedSolution:
    parameters, design, mode = (
        fit.objective.parameters,
        fit.objective.design,
        fit.optimum.point.mode,
    )
    params = mode.setting.params.copy()
    params[: parameters.skipped] = mode.effects[design.fixed]
    of_fixed = _fixed_boundaries(fit, params, fit.optimum.converged)
    outer_root, is_maximum = _outer_root(fit, runaway_of(of_fixed, len(params)))
    root = outer_root[: parameters.theta.start].copy()
    if parameters.nu is not None:
        root[parameters.nu] *= np.exp(mode.setting.outer[parameters.nu])
    if width := parameters.skipped:
        # Given the other parameters, beta has the posterior's covariance; and it moves with them.
        inverse = mode.factor.inverse(mode.setting.columns)[0]
        values, vectors = np.linalg.eigh(
            mode.factor.inverse_blocks(inverse, design.fixed, width)[0]
        )
        moves = fit.optimum.beta_moves.copy()
        if parameters.is_nu_zero(mode.setting.outer):
            moves[:, parameters.nu] = 0
        beta_root = np.hstack([moves @ outer_root, vectors * np.sqrt(values.clip(0))])
        root = np.vstack([beta_root, np.pad(root, [(0, 0), (0, width)])])
    unknown, of_unknown = _undetermined(fit)
    theta_root = outer_root[parameters.theta]
    components, boundaries = components_of(fit.objective, fit.optimum, theta_root, unknown)
    boundaries += of_unknown + of_fixed
    return MixedSolution(
        fit.white.to_raw @ params, fit.white.to_raw @ root, components, boundaries, is_maximum
    )
