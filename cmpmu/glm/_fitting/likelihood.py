"""The log-likelihood of a problem with its derivatives, summed chunk by chunk."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core import Floats
from .._linalg.matrices import Matrix
from .._linalg.products import cross_product, symmetric_of
from .passes import threaded_total
from .problem import Problem


class Point(NamedTuple):
    params: Floats
    value: float
    score: Floats
    observed: Matrix  # minus the Hessian
    expected: Matrix | None  # block diagonal, since mu and nu are orthogonal


@np.errstate(all="ignore")
def row_values(problem: Problem, params: Floats) -> Floats:
    """Return each row's unweighted log-likelihood."""
    return problem.family.scores(problem.y, problem.upper, *problem.row_parameters(params)).value


def row_scores(problem: Problem, params: Floats) -> Matrix:
    """Return the gradient of each row's log-likelihood, without its weight."""
    curves = problem.curves(params)
    with np.errstate(all="ignore"):
        terms = problem.family.terms(problem.y, problem.upper, *(curve.value for curve in curves))
    slopes = {kind: terms.first[kind] * curves[kind].slope for kind in problem.predictors}
    return problem.jacobian(slopes)


@np.errstate(all="ignore")  # a trial step may leave the range
def _evaluate_chunk(problem: Problem, params: Floats) -> Point:
    curves, weights, at = problem.curves(params), problem.row_weights, problem.slices
    terms = problem.family.terms(problem.y, problem.upper, *(curve.value for curve in curves))
    score, observed, expected = np.empty(params.size), {}, {}
    for a, block in problem.predictors.items():
        matrix, slope, first = block.matrix, curves[a].slope, weights * terms.first[a]
        score[at[a]] = (first * slope) @ matrix
        for b, other in problem.predictors.items():
            if (a, b) in terms.second:
                second = weights * terms.second[a, b] * slope * curves[b].slope
                if a == b:
                    second += first * curves[a].bend
                observed[a, b] = cross_product(matrix, -second, other.matrix)
        if terms.expected is not None:
            expected[a, a] = cross_product(matrix, weights * terms.expected[a] * slope**2, matrix)
    return Point(
        params,
        float((weights * terms.value).sum()),
        score,
        symmetric_of(observed, at, problem.layout),
        symmetric_of(expected, at, problem.layout) if expected else None,
    )


@np.errstate(all="ignore")
def _score_chunk(problem: Problem, params: Floats) -> tuple[float, Floats]:
    curves, weights = problem.curves(params), problem.row_weights
    terms = problem.family.scores(problem.y, problem.upper, *(curve.value for curve in curves))
    scores = [
        (weights * terms.first[kind] * curves[kind].slope) @ own.matrix
        for kind, own in problem.predictors.items()
    ]
    return float((weights * terms.value).sum()), np.concatenate(scores)


def value_and_score(problem: Problem, params: Floats) -> tuple[float, Floats]:
    return threaded_total(problem, partial(_score_chunk, params=params))


def evaluate(problem: Problem, params: Floats) -> Point:
    """Return the unpenalised log-likelihood; NaN where `params` are out of range."""
    return threaded_total(problem, partial(_evaluate_chunk, params=params), _add)


def _add(a: Point, b: Point) -> Point:
    with np.errstate(all="ignore"):
        expected = None if a.expected is None or b.expected is None else a.expected + b.expected
        return Point(
            a.params, a.value + b.value, a.score + b.score, a.observed + b.observed, expected
        )
