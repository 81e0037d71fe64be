"""From a problem to its maximum."""

from dataclasses import dataclass, field

from ..._core import Floats
from .._blocks import ZERO
from .boundaries import NO_INFLATION_MESSAGE, Boundary, explain_failure, find_boundaries
from .likelihood import Point
from .problem import Problem
from .search import Search
from .solver import evaluate_penalised
from .starts import first_point
from .whitening import Whitened, whiten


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
    ascent, plain = Search(maxiter).run(white, point)
    fit = Fit(white, ascent.point, ascent.converged, ascent.iterations)
    fit.boundaries = find_boundaries(white, ascent)
    if not ascent.converged and not fit.boundaries:
        fit.failure = explain_failure(white, ascent, maxiter)
    if plain is not None:
        fit.plain = plain.point
        names = problem.blocks[ZERO].names
        fit.boundaries = [found for found in fit.boundaries if not set(found.names) & set(names)]
        fit.boundaries.append(Boundary(names, NO_INFLATION_MESSAGE))
    return fit
