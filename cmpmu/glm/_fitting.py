"""From a problem to its maximum."""

from dataclasses import dataclass, field

import numpy as np

from .._core import Floats
from ._boundaries import NO_INFLATION_MESSAGE, Boundary, explain_failure, find_boundaries
from ._families import ZERO, Plain
from ._likelihood import Point
from ._problem import Problem
from ._solver import Ascent, evaluate_penalised, maximise
from ._starts import first_point
from ._whitening import Whitened, constant, whiten

_NO_INFLATION = -40.0


@dataclass
class Fit:
    white: Whitened
    point: Point
    converged: bool
    iterations: int
    boundaries: list[Boundary] = field(default_factory=list)
    failure: str = ""
    plain: Point | None = None  # the plain fit, where inflation ran to 0

    @property
    def params(self) -> Floats:
        return self.white.to_raw @ self.point.params


def _fit_inflated(white: Whitened, ascent: Ascent, maxiter: int) -> tuple[Ascent, Ascent | None]:
    """Zeros may be due to inflation or to a small nu, each with its maximum: try both."""
    problem = white.problem
    count_part = slice(problem.slices[ZERO].start)
    plain_white = Whitened(
        problem.with_block(ZERO, None, family=Plain()),
        white.to_raw[count_part, count_part],
        white.from_raw[count_part, count_part],
        None,
    )
    plain = maximise(plain_white, first_point(plain_white), maxiter)
    ones = constant(problem, ZERO)

    def from_plain(logit: float) -> Point | None:
        return evaluate_penalised(white, np.concatenate([plain.point.params, logit * ones]))

    start = from_plain(-2.0)
    if start is not None:
        other = maximise(white, start, maxiter)
        if other.point.value > ascent.point.value + (1e-6 if ascent.converged else -1e-6):
            ascent = other
    without = from_plain(_NO_INFLATION)
    if without is None or without.value < ascent.point.value - 1e-7 * problem.row_weights.mean():
        return ascent, None
    step = np.concatenate([plain.step, np.zeros_like(ones)])
    return Ascent(without, step, plain.converged, plain.iterations), plain


def fit_problem(problem: Problem, start: Floats | None = None, maxiter: int = 200) -> Fit:
    """Maximise the likelihood. This warns of nothing: the caller reports what it finds."""
    if not (problem.y * problem.row_weights).any():
        raise ValueError("all counts are zero, so the mean is 0 and there is nothing to fit")
    white = whiten(problem)
    point = (
        first_point(white) if start is None else evaluate_penalised(white, white.from_raw @ start)
    )
    if point is None:
        raise ValueError("start_params give a likelihood that is not finite")
    ascent, plain = maximise(white, point, maxiter), None
    if problem.family.zeros == "inflated":
        ascent, plain = _fit_inflated(white, ascent, maxiter)
    fit = Fit(white, ascent.point, ascent.converged, ascent.iterations)
    fit.boundaries = find_boundaries(white, ascent)
    if not ascent.converged and not fit.boundaries:
        fit.failure = explain_failure(white, ascent)
    if plain is not None:
        fit.plain = plain.point
        names = problem.blocks[ZERO].names
        fit.boundaries = [found for found in fit.boundaries if not set(found.names) & set(names)]
        fit.boundaries.append(Boundary(names, NO_INFLATION_MESSAGE))
    return fit
