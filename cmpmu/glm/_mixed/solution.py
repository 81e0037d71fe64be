"""From a marginal likelihood's maximum to estimates on the user's columns, with their errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._core import Floats
from .._fitting.boundaries import Boundary, BoundaryKind, find_boundaries, runaway_of
from .._fitting.covariance import OPEN
from .._fitting.likelihood import evaluate
from .._fitting.smoothing import VAGUE
from .._fitting.solver import Ascent, penalised
from .._predictors import MEAN
from .components import Component, components_of
from .laplace import MixedFit
from .optimiser import Stop, decomposed
from .posterior import Posterior
from .structures import undetermined
from .walls import walled_cells

_FLAT = 1e-5  # below this information, a coefficient has no finite estimate
_NU_ZERO_MESSAGE = (
    "nu is 0, on its boundary: given their groups, the counts are more dispersed than a geometric "
    "distribution, the widest of this family. Look for a missing covariate or grouping"
)
_LEVEL_NU_MESSAGE = (
    "nu runs to infinity: the likelihood rises with it until it is level, since {}. The fit stops "
    "there, and the other estimates stand. nu's value and standard error mean nothing: "
    "conf_int_nu() gives its lower limit. If the counts have noise of their own, fix nu, as by nu=1"
)
_UNMATCHED_MESSAGE = (
    "some effects are only bounded by censored counts, and their means could not be found. Their "
    "fitted values lie at those bounds, so do not trust their predictions or limits"
)
_OF_LARGE_NU = BoundaryKind.NU_INFINITE, BoundaryKind.BINARY_COUNTS


class MixedSolution(NamedTuple):
    params: Floats
    cov_root: Floats
    outer_root: Floats
    components: list[Component]
    boundaries: list[Boundary]
    is_maximum: bool


def _outer_root(fit: MixedFit, runaway: Floats) -> tuple[Floats, bool]:
    """Return a root of the outer parameters' covariance, and whether they are at a maximum."""
    parameters, information = fit.objective.parameters, fit.optimum.information.copy()
    nu, outer = parameters.nu, fit.optimum.point.mode.setting.outer
    slopes = parameters.design.log_lambda_slopes(outer[parameters.theta])
    of_smooths = np.arange(len(outer) - len(slopes), len(outer))
    information[of_smooths, of_smooths] += VAGUE * slopes**2
    if fit.is_nu_on_a_bound:  # it does not vary with the others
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


def _fixed_boundaries(fit: MixedFit, params: Floats, converged: bool) -> list[Boundary]:
    """A coefficient has run off where the likelihood given the effects is flat in it."""
    problem, mode = fit.white.problem, fit.optimum.point.mode
    offset = mode.eta - problem.predictors[MEAN].matrix @ params[problem.slices[MEAN]]
    given = fit.white._replace(
        problem=replace(problem.with_predictor(MEAN, offset=offset), exposure=None)
    )
    point = evaluate(given.problem, params)
    if fit.white.penalty is not None:
        point = penalised(point, fit.white.penalty)
    ascent = Ascent(point, np.zeros(params.size), converged, 0)
    boundaries = find_boundaries(given, ascent, _FLAT)
    for place, boundary in enumerate(boundaries):
        if boundary.kind is BoundaryKind.NU_ZERO:
            boundaries[place] = boundary._replace(message=_NU_ZERO_MESSAGE)
    if fit.optimum.stop is Stop.LEVEL_NU:
        boundaries = [boundary for boundary in boundaries if boundary.kind not in _OF_LARGE_NU]
        cause = "the censored counts' intervals hide their spread"
        if fit.objective.design.serials:
            cause = "the serial effect can hold all of the counts' spread"
        message = _LEVEL_NU_MESSAGE.format(cause)
        boundaries.append(Boundary(BoundaryKind.NU_INFINITE, ["nu"], message))
    return boundaries


@np.errstate(all="ignore")  # a correlation with a variance of 0 is undefined
def solution_of(fit: MixedFit) -> MixedSolution:
    parameters, design = fit.objective.parameters, fit.objective.design
    mode = fit.optimum.point.mode
    params = mode.setting.params.copy()
    params[: parameters.skipped] = mode.effects[design.fixed]
    of_fixed = _fixed_boundaries(fit, params, fit.optimum.converged)
    outer_root, is_maximum = _outer_root(fit, runaway_of(of_fixed, len(params)))
    root = outer_root[: parameters.theta.start].copy()
    if parameters.nu is not None:
        root[parameters.nu] *= np.exp(mode.setting.outer[parameters.nu])
    if width := parameters.skipped:
        # beta's covariance is its posterior one, plus what the other parameters' errors add.
        inverse = mode.factor.inverse(mode.setting.columns)[0]
        values, vectors = np.linalg.eigh(
            mode.factor.inverse_blocks(inverse, design.fixed, width)[0]
        )
        moves = fit.optimum.beta_moves.copy()
        if fit.is_nu_on_a_bound:
            moves[:, parameters.nu] = 0
        beta_root = np.hstack([moves @ outer_root, vectors * np.sqrt(values.clip(0))])
        root = np.vstack([beta_root, np.pad(root, [(0, 0), (0, width)])])
    mean = fit.white.problem.predictors[MEAN]
    free = mean.matrix[:, ~mean.penalties.any(axis=0)] if mean.smooths else mean.matrix
    unknown, of_unknown = undetermined(design.groupings, free)
    theta_root = np.pad(outer_root[parameters.theta], [(0, 0), (0, parameters.skipped)])
    components, boundaries = components_of(fit.objective, fit.optimum, theta_root, unknown)
    boundaries += of_unknown + of_fixed
    if walled_cells(design, mode) is not None:
        posterior = Posterior(fit.white.problem, params, components)
        components = posterior.matched_components()
        if posterior.has_unmatched_walls:
            boundaries.append(Boundary(BoundaryKind.UNIDENTIFIED, [], _UNMATCHED_MESSAGE))
    raw = fit.white.to_raw @ params, fit.white.to_raw @ root
    return MixedSolution(*raw, outer_root, components, boundaries, is_maximum)
