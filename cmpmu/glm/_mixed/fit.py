"""From a problem with random effects to its marginal likelihood's maximum, and its warnings."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._checks import BoundaryWarning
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
from .._predictors import DISPERSION, MEAN
from .components import Component, components_of
from .design import EffectsDesign
from .marginal import Objective, quadrature_gain
from .modes import Parameters
from .optimiser import Optimum, QuasiNewton, Stop, decomposed
from .starts import first_thetas, starting_point
from .structures import undetermined

_FLAT = 1e-5  # below this information, a coefficient has no finite estimate
_TIE = 1e-4  # a second start must gain this much log-likelihood
_NU_ZERO_MESSAGE = (
    "nu is 0, on its boundary: given their groups, the counts are more dispersed than a geometric "
    "distribution, the widest of this family. Look for a missing covariate or grouping"
)
# Past these, with a variance near 1 or below, one group's error can reach 0.1.
_SHARP_FOR_LAPLACE, _SHARP_FOR_QUADRATURE = 8.0, 20.0
_CANCELLED = 5.0  # the size of the effects, over that of their sum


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
        # beta's covariance is its posterior one, plus what the other parameters' errors add.
        inverse = mode.factor.inverse(mode.setting.columns)[0]
        values, vectors = np.linalg.eigh(
            mode.factor.inverse_blocks(inverse, design.fixed, width)[0]
        )
        moves = fit.optimum.beta_moves.copy()
        if parameters.is_nu_zero(mode.setting.outer):
            moves[:, parameters.nu] = 0
        beta_root = np.hstack([moves @ outer_root, vectors * np.sqrt(values.clip(0))])
        root = np.vstack([beta_root, np.pad(root, [(0, 0), (0, width)])])
    unknown, of_unknown = undetermined(design.groupings, fit.white.problem.predictors[MEAN].matrix)
    theta_root = outer_root[parameters.theta]
    components, boundaries = components_of(fit.objective, fit.optimum, theta_root, unknown)
    boundaries += of_unknown + of_fixed
    return MixedSolution(
        fit.white.to_raw @ params, fit.white.to_raw @ root, components, boundaries, is_maximum
    )


def _doubts(fit: MixedFit, is_nu_finite: bool) -> Iterator[str]:
    problem, design, mode = fit.white.problem, fit.objective.design, fit.optimum.point.mode
    is_laplace = fit.objective.rule is None
    check = "Compare with fit(nodes=25)" if is_laplace else "Compare with more nodes"
    if design.entries[0].size > 1:
        check = "Compare with a fit of the main grouping alone, with fit(nodes=25)"
    for grouping in design.groupings:
        has_one_row_each = grouping.size == problem.row_weights.sum()
        if has_one_row_each and (is_laplace or DISPERSION in problem.predictors):
            yield (
                f"{grouping.name!r} has a level for each row. Such an effect does nu's job, so the "
                "two are hard to tell apart, and the approximation is poor. Drop that term, or fix "
                "nu and use fit(nodes=25)"
            )
    nu, mu = np.broadcast_arrays(mode.setting.rows.nu, np.exp(mode.eta))
    is_sharp = (nu > (_SHARP_FOR_LAPLACE if is_laplace else _SHARP_FOR_QUADRATURE)) & (
        mu < 1.5 * nu
    )
    if fit.objective.is_clipped and is_laplace:
        yield (
            "Laplace's approximation breaks down here, as some counts are far from their sharp "
            "means. The fit uses a form of it in which no row has negative curvature, and corrects "
            f"its log-likelihood by quadrature. {check}"
        )
    elif is_sharp.mean() > 0.1 and is_nu_finite:
        yield (
            f"nu is large ({nu[is_sharp].mean():.3g}) for such small counts, so a group's "
            f"likelihood is rippled and the approximation may be off by 0.1 or more. {check}"
        )


def _cancelling_effects(fit: MixedFit) -> Iterator[str]:
    """Find independent effects that are each far larger than their sum on the fitted rows."""
    design, mode = fit.objective.design, fit.optimum.point.mode
    for grouping, place in zip(design.groupings, design.places, strict=True):
        if len(grouping.correlated) > 1:
            at = place.columns
            parts = mode.setting.columns[:, at] * mode.effects[design.index[:, at]]
            size, of_sum = np.sqrt((parts**2).sum(axis=1).mean()), parts.sum(axis=1).std()
            left = min(of_sum, mode.eta.std())  # fixed effects may take up much of the sum
            if size > _CANCELLED * (left + 0.2):
                yield (
                    f"the effects {grouping.columns.names} of {grouping.name!r} are huge, and "
                    "cancel on the data. They are independent where the slope's column is 0, far "
                    "from the data, so means for a typical or a new group are of no use. Centre "
                    "that column, or write | in place of ||"
                )


def warnings_for(fit: MixedFit, boundaries: list[Boundary], converged: bool) -> list[Warning]:
    warned: list[Warning] = [BoundaryWarning(boundary.message) for boundary in boundaries]
    is_nu_finite = not any("nu runs to infinity" in boundary.message for boundary in boundaries)
    warned += map(UserWarning, _doubts(fit, is_nu_finite))
    warned += map(UserWarning, _cancelling_effects(fit))
    stop, iterations = fit.optimum.stop, fit.optimum.iterations
    if not converged and stop is not Stop.INFINITE_NU:  # an infinite nu has its own warning
        cure = "Raise maxiter" if stop is Stop.MAXITER else "Simplify the random effects"
        message = f"the fit did not converge in {iterations} iterations. {cure}"
        warned.append(ConvergenceWarning(message))
    return warned
