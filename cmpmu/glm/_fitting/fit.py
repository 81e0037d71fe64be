"""From a problem to its maximum."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._checks import RefusalError
from ..._core import Floats
from ..._progress import Progress
from .._linalg.products import with_square
from .._predictors import DISPERSION, ZERO
from .boundaries import (
    NO_INFLATION_MESSAGE,
    Boundary,
    BoundaryKind,
    explain_failure,
    find_boundaries,
)
from .families import Plain
from .likelihood import Point, evaluate
from .problem import Problem
from .reml import Adjustment, maximise_adjusted
from .smoothing import SmoothFit, choose_smoothness, first_log_lambdas
from .solver import Ascent, evaluate_penalised
from .starts import MultiStart, best_start, first_point
from .whitening import Whitened, whiten
from .working_model import Tick


@dataclass
class Fit:
    white: Whitened
    point: Point
    converged: bool
    iterations: int
    boundaries: list[Boundary] = field(default_factory=list)
    failure: str = ""
    plain: Point | None = None  # the plain fit, where inflation ran to 0
    ml_llf: float | None = None  # the highest plain likelihood, if `point` has the adjusted one
    smooth: SmoothFit | None = None  # then `ml_llf` is the plain likelihood at the estimates

    @property
    def params(self) -> Floats:
        return self.white.to_raw @ self.point.params


def _first_point(white: Whitened, start: Floats | None) -> Point:
    """`start` holds all the raw parameters, or the mean's alone."""
    if start is None:
        return best_start(white)
    is_whole = start.size == len(white.problem.names)
    params = np.empty(start.size) if is_whole else first_point(white).params.copy()
    params[: start.size] = white.from_raw[: start.size, : start.size] @ start
    if (point := evaluate_penalised(white, params)) is None:
        raise RefusalError("start_params give a likelihood that is not finite")
    return point


def _judged(white: Whitened, ascent: Ascent, plain: Point | None, maxiter: int) -> Fit:
    fit = Fit(white, ascent.point, ascent.converged, ascent.iterations, plain=plain)
    fit.boundaries = find_boundaries(white, ascent)
    if not ascent.converged and not fit.boundaries:
        fit.failure = explain_failure(white, ascent, maxiter)
    if plain is not None:
        names = white.problem.predictors[ZERO].names
        fit.boundaries = [found for found in fit.boundaries if not set(found.names) & set(names)]
        fit.boundaries.append(Boundary(BoundaryKind.NO_INFLATION, names, NO_INFLATION_MESSAGE))
    return fit


def _adjusted(fit: Fit, maxiter: int) -> Fit:
    """Go on from a maximum-likelihood fit to the maximum of the adjusted profile likelihood."""
    white, problem, params = fit.white, fit.white.problem, fit.point.params
    if DISPERSION not in problem.predictors:
        value = fit.point.value + Adjustment(white, params).value(params)
        return replace(fit, point=fit.point._replace(value=value), ml_llf=fit.point.value)
    at, moderate, likely = problem.slices[DISPERSION], params.copy(), params.copy()
    moderate[at] = first_point(white).params[at]
    if problem.has_constant_nu:  # for large counts, REML's nu is ML's times (n - p) / n
        likely[at] *= 1 - at.start / problem.total_weight
    # Where nu has run off, the adjusted likelihood is flat too, but may peak well inside.
    has_run_off = any(set(found.names) & set(problem.names[at]) for found in fit.boundaries)
    ascent = maximise_adjusted(white, [moderate] if has_run_off else [likely, moderate], maxiter)
    plain = None
    if fit.plain is not None:
        counting = problem.without(ZERO, family=Plain())
        plain = evaluate(counting, ascent.point.params[: at.stop])
        if plain.expected is not None:
            expected = with_square(plain.expected, at, ascent.point.observed[at, at])
            plain = plain._replace(expected=expected)
    return replace(_judged(white, ascent, plain, maxiter), ml_llf=fit.point.value)


def _with_smooths(white: Whitened, start: Floats | None, maxiter: int, tick: Tick) -> Fit:
    params = None
    if start is not None:
        params = _first_point(white.with_smoothing(first_log_lambdas(white.problem)), start).params
    smooth = choose_smoothness(white, params, maxiter, tick)
    fit = _judged(smooth.white, smooth.ascent, None, maxiter)
    point = fit.point._replace(value=smooth.restricted_llf)
    return replace(fit, point=point, ml_llf=smooth.unpenalised.value, smooth=smooth)


def fit_problem(
    problem: Problem,
    start: Floats | None = None,
    maxiter: int = 200,
    reml: bool = False,
    progress: bool = False,
) -> Fit:
    """Maximise the likelihood. This warns of nothing: the caller reports what it finds."""
    problem.require_a_count()
    with problem.watched():
        white = whiten(problem)
        if problem.has_smooths:
            with Progress("GLM", progress) as tick:
                return _with_smooths(white, start, maxiter, tick)
        ascent, plain = MultiStart(maxiter).run(white, _first_point(white, start))
        fit = _judged(white, ascent, plain and plain.point, maxiter)
        return _adjusted(fit, maxiter) if reml else fit
