"""From a request to `fit`, to the estimates and the warnings that it earns."""

from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import BoundaryWarning, as_floats, listed
from .._core import Floats
from ._analysis.likelihood_ratio import require_residual_df
from ._analysis.rank_advice import explain_rank
from ._blocks import DISPERSION, MEAN
from ._data.formulas import Formulas
from ._fitting.constraints import constrain
from ._fitting.covariance import Sandwich, covariance_of
from ._fitting.fit import fit_problem
from ._fitting.problem import Problem
from ._fitting.reml import remaining_bias
from ._fitting.whitening import spans_a_constant
from ._linalg.bases import RankError
from ._results import Estimates

_NEGATIVE_VARIANCE = (
    "this sandwich gives a negative variance for {}, so the standard error is NaN: there are too "
    "few clusters or times for it"
)
_HARMLESS_BIAS = 0.03
_FEW_COUNTS = (
    "the counts are low, and there are few rows for each coefficient. REML then still overstates "
    "nu, here by roughly {:.0%}, so its tests find underdispersion too often. Make the factor with "
    "many levels a random effect, with GLMM"
)


class Request(NamedTuple):
    start_params: Any
    maxiter: int
    reml: bool
    use_t: bool | None
    constraints: tuple[Floats, Floats] | None
    sandwich: Sandwich | None
    clusters: int | None


def read_start(given: Any, problem: Problem) -> Floats | None:
    if given is None:
        return None
    start = as_floats(given, "start_params")
    if start.shape not in ((len(problem.names),), (len(problem.blocks[MEAN].names),)):
        raise ValueError(
            f"start_params must hold one value for each of {listed(problem.names)}, or for "
            "the mean's"
        )
    return start


def _remarks(request: Request) -> list[str]:
    remarks = ["The estimates are subject to linear constraints"] * bool(request.constraints)
    sandwich = request.sandwich
    if sandwich and sandwich.kind in ("HC1", "HC2", "HC3") and not sandwich.use_correction:
        remarks.append(
            f"{sandwich.kind} equals HC0 here, as in statsmodels' count models. For its "
            "small-sample correction, pass cov_kwds={'use_correction': True}"
        )
    return remarks


def estimate(
    whole: Problem, formulas: Formulas | None, request: Request
) -> tuple[Estimates, list[Warning]]:
    problem, start = whole, read_start(request.start_params, whole)
    constrained = request.constraints and constrain(whole, *request.constraints)
    if constrained:
        problem = constrained.problem
        start = start if start is None else start[constrained.free[constrained.free < start.size]]
    reml = bool(request.reml and DISPERSION in problem.blocks and problem.blocks[DISPERSION].names)
    use_t = reml if request.use_t is None else request.use_t
    if reml and problem.total_weight <= len(problem.blocks[MEAN].names):
        raise ValueError("reml needs more observations than the mean has coefficients")
    if use_t:
        require_residual_df(problem)
    try:
        fit = fit_problem(problem, start, request.maxiter, reml)
    except RankError as error:
        has_terms = formulas and error.kind in formulas.texts and not constrained
        has_terms = has_terms and problem.is_in_memory  # or else the cells cannot be searched
        message = explain_rank(error, problem, formulas) if formulas and has_terms else str(error)
        raise ValueError(message) from None

    params, covariance = fit.params, covariance_of(fit, request.sandwich)
    if constrained:
        params = constrained.known + constrained.basis @ params
        covariance = covariance._replace(
            root=constrained.basis @ covariance.root, runaway=constrained.basis @ covariance.runaway
        )
    warned: list[Warning] = [BoundaryWarning(boundary.message) for boundary in fit.boundaries]
    warned += [ConvergenceWarning(fit.failure)] * bool(fit.failure)
    if reml:
        bias, standard_error = remaining_bias(problem, fit.params)
        if bias > max(_HARMLESS_BIAS, standard_error / 3):
            warned.append(UserWarning(_FEW_COUNTS.format(bias)))
    if covariance.negatives and (places := np.flatnonzero(np.isnan(covariance.errors()))).size:
        names = np.array(whole.names)[places].tolist()
        warned.append(RuntimeWarning(_NEGATIVE_VARIANCE.format(listed(names))))
    has_intercept = problem.is_known_to_have_an_intercept or spans_a_constant(
        fit.white.problem, MEAN
    )
    estimates = Estimates(
        params=params,
        cov_root=covariance.root,
        llf=fit.point.value,
        converged=fit.converged,
        iterations=fit.iterations,
        at_boundary=tuple(name for boundary in fit.boundaries for name in boundary.names),
        notes=(*map(str, warned), *_remarks(request)),
        has_intercept=has_intercept,
        cov_type=request.sandwich.kind if request.sandwich else "nonrobust",
        clusters=request.clusters,
        use_t=use_t,
        negatives=covariance.negatives,
        ml_llf=fit.ml_llf,
        constraints=request.constraints,
        runaway=covariance.runaway,
    )
    return estimates, warned
