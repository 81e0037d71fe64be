"""The log-likelihood of a problem with its derivatives, summed chunk by chunk."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from ..._core import Floats
from ..._core.parallel import CHUNK, for_chunks
from .._linalg.matrices import Matrix
from .._linalg.products import cross_product, symmetric_of
from .problem import Problem

_limiting: dict[str, object] = {}


class Point(NamedTuple):
    params: Floats
    value: float
    score: Floats
    observed: Matrix  # minus the Hessian
    expected: Matrix | None  # block diagonal, since mu and nu are orthogonal


def row_scores(problem: Problem, params: Floats) -> tuple[Floats, Matrix]:
    """Return each row's unweighted log-likelihood and score."""
    curves = problem.curves(params)
    with np.errstate(all="ignore"):
        terms = problem.family.terms(problem.y, *(curve.value for curve in curves))
    slopes = {kind: terms.first[kind] * curves[kind].slope for kind in problem.predictors}
    return terms.value, problem.jacobian(slopes)


@np.errstate(all="ignore")  # a trial step may leave the range
def _evaluate_chunk(problem: Problem, params: Floats) -> Point:
    curves, weights, at = problem.curves(params), problem.row_weights, problem.slices
    terms = problem.family.terms(problem.y, *(curve.value for curve in curves))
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


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _serial_blas() -> Iterator[None]:
    """Chunks already run side by side; BLAS threads on top would nearly double the time."""
    claim = object()
    try:  # wherever an interrupt lands, both the claim and the setting are given back
        if (
            _limiting.setdefault("blas", claim) is not claim
        ):  # another fit has set the limit, and will lift it
            yield
            return
        with _thread_pools().limit(limits=None):
            _thread_pools().limit(limits=1, user_api="blas")
            yield
    finally:
        if _limiting.get("blas") is claim:
            del _limiting["blas"]


def _evaluate_chunks(problem: Problem, params: Floats) -> list[Point]:
    parts: dict[int, Point] = {}

    def task(rows: slice) -> None:
        parts[rows.start] = _evaluate_chunk(problem.rows(rows), params)

    for_chunks(task, len(problem.y))
    return [parts[start] for start in sorted(parts)]


def _evaluate_partition(problem: Problem, params: Floats) -> Point:
    if len(problem.y) <= CHUNK:
        return _evaluate_chunk(problem, params)
    if not problem.layout.gains_from_threads:
        return problem.total(partial(_evaluate_chunk, params=params), _add)
    # Partial sums are added in order, so the result does not depend on the threads. A group's
    # matrices are all that is held at once.
    group = CHUNK * max(2, 2**24 // (params.size**2 + 1))
    with _serial_blas():
        return reduce(
            _add,
            (part for rows in problem.chunks(group) for part in _evaluate_chunks(rows, params)),
        )


def evaluate(problem: Problem, params: Floats) -> Point:
    """Return the unpenalised log-likelihood; NaN where `params` are out of range."""
    return problem.gather(partial(_evaluate_partition, params=params), _add)


def _add(a: Point, b: Point) -> Point:
    with np.errstate(all="ignore"):
        expected = None if a.expected is None or b.expected is None else a.expected + b.expected
        return Point(
            a.params, a.value + b.value, a.score + b.score, a.observed + b.observed, expected
        )
