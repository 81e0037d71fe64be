"""From a problem, with or without random effects, to its estimates and their warnings."""

from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import BoundaryWarning, RefusalError, as_floats, listed, warn
from .._core import Floats
from .._progress import Progress
from ._analysis.likelihood_ratio import require_residual_df
from ._analysis.terms import explain_rank
from ._data.formulas import Formulas
from ._fitting.boundaries import Boundary, offset_advice, runaway_of
from ._fitting.constraints import constrain
from ._fitting.covariance import Covariance, Sandwich, covariance_of
from ._fitting.fit import Fit, fit_problem
from ._fitting.problem import Problem
from ._fitting.reml import remaining_bias
from ._fitting.smoothness import Smoothness
from ._fitting.whitening import spans_a_constant
from ._linalg.bases import RankError
from ._mixed.check import Accuracy
from ._mixed.components import Component
from ._mixed.doubts import warnings_for
from ._mixed.fit import Method, fit_mixed, reported_llf
from ._mixed.laplace import MixedFit
from ._mixed.satterthwaite import Satterthwaite
from ._mixed.smooths import llf_given_smooths, smoothness_of
from ._mixed.solution import solution_of
from ._predictors import MEAN

_NEGATIVE_VARIANCE = (
    "this sandwich gives a negative variance for {}, so the standard error is NaN: there are too "
    "few clusters or times for it"
)
_HARMLESS_BIAS = 0.03
_HELD_SMOOTH = (
    "a smooth in formula_nu or formula_zi runs off to infinity in some rows, as where no count is "
    "an extra zero, so its bending is limited. Do not trust its shape or its test: prefer a plain "
    "term there"
)
_DEPENDENT_ROWS = (
    "with cov_type={!r} the smooths have no tests, so their p-values are NaN. Smoothness is chosen "
    "as if the rows were independent, so a smooth can follow the noise that rows share: its test "
    "would find effects that are not there, and its band can be too narrow. Model that noise in a "
    "GLMM, by (1 | g) or ar1(t | g)"
)
_FEW_COUNTS = (
    "the counts are low, and there are few rows for each coefficient. REML then still overstates "
    "nu, here by roughly {:.0%}, so its tests find underdispersion too often. Make the factor with "
    "many levels a random effect, with GLMM"
)


class Request(NamedTuple):
    """The checked options of `fit`."""

    maxiter: int = 200
    reml: bool = False
    progress: bool = True
    use_t: bool | None = None
    nodes: int | None = 1
    start_params: Any = None
    constraints: tuple[Floats, Floats] | None = None
    sandwich: Sandwich | None = None
    clusters: int | None = None


class Estimates(NamedTuple):
    """All that a fit finds. With the model, this is what a pickle holds."""

    params: Floats
    covariance: Covariance
    llf: float
    converged: bool
    iterations: int
    at_boundary: tuple[str, ...]
    notes: tuple[str, ...]
    has_intercept: bool
    reml: bool = False
    ml_llf: float | None = None  # the highest plain likelihood, if a REML fit found it on its way
    use_t: bool = False
    cov_type: str = "nonrobust"
    clusters: int | None = None
    constraints: tuple[Floats, Floats] | None = None
    components: tuple[Component, ...] = ()
    nodes: int = 1
    accuracy: Accuracy | None = None  # None if the approximation was not checked
    satterthwaite: Satterthwaite | None = None
    smoothness: Smoothness | None = None

    @property
    def given_nodes(self) -> int | None:
        """As `fit` took them."""
        return None if self.accuracy and self.accuracy.is_automatic else self.nodes


def _read_start(given: Any, problem: Problem) -> Floats | None:
    if given is None:
        return None
    start = as_floats(given, "start_params")
    if start.shape not in ((len(problem.names),), (len(problem.predictors[MEAN].names),)):
        raise RefusalError(
            f"start_params must hold one value for each of {listed(problem.names)}, or for "
            "the mean's"
        )
    return start


def _remarks(request: Request) -> list[str]:
    remarks = ["The estimates are subject to linear constraints"] if request.constraints else []
    sandwich = request.sandwich
    if sandwich and sandwich.kind in ("HC1", "HC2", "HC3") and not sandwich.use_correction:
        remarks.append(
            f"{sandwich.kind} equals HC0 here, as in statsmodels' count models. For its "
            "small-sample correction, pass cov_kwds={'use_correction': True}"
        )
    return remarks


def _record(
    problem: Problem, fit: Fit | MixedFit, boundaries: list[Boundary], **own: Any
) -> Estimates:
    is_known = problem.is_known_to_have_an_intercept
    return Estimates(
        at_boundary=tuple(name for boundary in boundaries for name in boundary.names),
        notes=(),
        has_intercept=is_known or spans_a_constant(fit.white.problem, MEAN),
        **own,
    )


def fit_with_progress(
    problem: Problem, method: Method, maxiter: int = 200, progress: bool = True
) -> tuple[MixedFit, Accuracy | None]:
    with Progress("GLMM", progress) as tick:
        return fit_mixed(problem, method, maxiter, tick)


def _estimate_mixed(problem: Problem, request: Request) -> tuple[Estimates, list[Warning]]:
    method = Method(request.reml, request.nodes, is_checked=True)
    fit, accuracy = fit_with_progress(problem, method, request.maxiter, request.progress)
    solution = params, root, outer_root, components, boundaries, is_maximum = solution_of(fit)
    converged = fit.optimum.converged and (is_maximum or bool(boundaries))
    runaway = fit.white.to_raw @ runaway_of(boundaries, len(params))
    warned = warnings_for(fit, solution, accuracy, converged)
    of_smooths = {}
    if problem.has_smooths:
        of_smooths = {
            "smoothness": smoothness_of(fit, outer_root, bool(request.use_t)),
            "ml_llf": llf_given_smooths(fit),
        }
    return _record(
        problem,
        fit,
        boundaries,
        params=params,
        covariance=Covariance(root, 0, runaway),
        llf=reported_llf(fit),
        converged=converged,
        iterations=fit.optimum.iterations,
        reml=request.reml,
        components=tuple(components),
        nodes=fit.objective.nodes,
        accuracy=accuracy,
        satterthwaite=Satterthwaite.of(fit, outer_root) if request.use_t else None,
        **of_smooths,
    ), warned


def _allowing_for_smooths(
    fit: Fit, covariance: Covariance, is_robust: bool
) -> tuple[Covariance, Smoothness | None]:
    """Widen the covariance by the errors of the smoothing parameters, and describe the smooths.

    This is the first-order correction of Wood, Pya and Saefken (2016).
    """
    if fit.smooth is None:
        return covariance, None
    white, (information, given, moves) = fit.white, fit.smooth.uncertainty()
    robust = (
        covariance._replace(root=white.from_raw @ covariance.root).matrix if is_robust else None
    )
    found = fit.smooth.log_lambdas, fit.point.params, information, given, moves, robust
    widened = covariance._replace(root=np.hstack([white.to_raw @ moves, covariance.root]))
    return widened, Smoothness.of(white, *found)


def _estimate_plain(problem: Problem, request: Request) -> tuple[Estimates, list[Warning]]:
    fit = fit_problem(
        problem, request.start_params, request.maxiter, request.reml, request.progress
    )
    warned: list[Warning] = [BoundaryWarning(boundary.message) for boundary in fit.boundaries]
    if fit.failure:
        warned.append(ConvergenceWarning(fit.failure + offset_advice(problem)))
    covariance = covariance_of(fit, request.sandwich)
    covariance, smoothness = _allowing_for_smooths(fit, covariance, request.sandwich is not None)
    if fit.smooth is not None and fit.smooth.is_held:
        warned.append(BoundaryWarning(_HELD_SMOOTH))
    if smoothness is not None and request.sandwich and not request.sandwich.kind.startswith("HC"):
        smoothness = smoothness.without_tests()
        warned.append(UserWarning(_DEPENDENT_ROWS.format(request.sandwich.kind)))
    if request.reml and smoothness is None:
        bias, standard_error = remaining_bias(problem, fit.params)
        if bias > max(_HARMLESS_BIAS, standard_error / 3):
            warned.append(UserWarning(_FEW_COUNTS.format(bias)))
    return _record(
        problem,
        fit,
        fit.boundaries,
        params=fit.params,
        covariance=covariance,
        llf=fit.point.value,
        converged=fit.converged,
        iterations=fit.iterations,
        reml=request.reml,
        ml_llf=fit.ml_llf,
        smoothness=smoothness,
    ), warned


def estimate(whole: Problem, formulas: Formulas | None, request: Request) -> Estimates:
    """Fit, and warn. The formulas serve to explain dependent columns."""
    if request.maxiter < 0:
        raise RefusalError(f"maxiter must be at least 0, not {request.maxiter}")
    problem, start = whole, _read_start(request.start_params, whole)
    if request.constraints:
        whole.require_no_smooths(
            "fit_constrained", "fix a coefficient by an offset, or use wald_test"
        )
    if constrained := request.constraints and constrain(whole, *request.constraints):
        problem, formulas = constrained.problem, None
        start = start if start is None else start[constrained.free[constrained.free < start.size]]
    reml = bool(request.reml and (problem.estimates_nu or problem.groupings))
    use_t = reml and not problem.groupings if request.use_t is None else request.use_t
    reml = reml or problem.has_smooths
    if reml and problem.total_weight <= problem.predictors[MEAN].free_columns:
        method = "a smooth" if problem.has_smooths else "reml"
        raise RefusalError(f"{method} needs more observations than the mean has coefficients")
    if use_t:
        require_residual_df(problem)
    try:
        route = _estimate_mixed if problem.groupings else _estimate_plain
        found, warned = route(problem, request._replace(reml=reml, start_params=start))
    except RankError as error:
        raise RefusalError(explain_rank(error, problem, formulas)) from None

    params, (root, negatives, runaway) = found.params, found.covariance
    if constrained:
        params = constrained.known + constrained.basis @ params
        root, runaway = constrained.basis @ root, constrained.basis @ runaway
    covariance = Covariance(root, negatives, runaway)
    if negatives and (places := np.flatnonzero(np.isnan(covariance.errors()))).size:
        names = np.array(whole.names)[places].tolist()
        warned.append(RuntimeWarning(_NEGATIVE_VARIANCE.format(listed(names))))
    for warning in warned:
        warn(warning)
    return found._replace(
        params=params,
        covariance=covariance,
        notes=(*map(str, warned), *_remarks(request)),
        use_t=use_t,
        cov_type=request.sandwich.kind if request.sandwich else "nonrobust",
        clusters=request.clusters,
        constraints=request.constraints,
    )


def refit_mixed(problem: Problem, method: Method) -> tuple[MixedFit, Accuracy | None]:
    """Fit a restricted model, and warn only of what spoils its likelihood."""
    fit, accuracy = fit_with_progress(problem, method)
    has_broken_down = fit.objective.is_clipped and fit.objective.rule is None
    if not fit.optimum.converged or has_broken_down or (accuracy and not accuracy.has_enough_nodes):
        message = "a refit did not converge, or the approximation broke down in it"
        warn(message, ConvergenceWarning)
    return fit, accuracy


def best_llf(problem: Problem, reml: bool = False, nodes: int = 1) -> float:
    """Return the highest log-likelihood of a restricted model."""
    if problem.groupings:
        return reported_llf(refit_mixed(problem, Method(reml, nodes))[0])
    fit = fit_problem(problem, reml=reml)
    if not fit.converged:
        cause = fit.failure or fit.boundaries[-1].message
        warn(f"in the restricted model, {cause}", ConvergenceWarning)
    return fit.point.value
