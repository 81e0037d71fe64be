"""Marginal effects of a design's columns. One that stands in several blocks moves in all."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._core import Floats
from .._blocks import Block
from .._fitting.differences import predictor_slopes
from .._fitting.problem import Problem
from .._matrices import as_sparse, side_by_side, varies
from .averages import Effects, average_change, following, nudged


def _slope(problem: Problem, params: Floats, kind: int) -> Floats:
    return problem.mean(params)[1][kind]


def _distinct_columns(problem: Problem, blocks: dict[int, Block]) -> Iterator[tuple[int, int, int]]:
    """Yield each varying column's number among the distinct ones, its block and its parameter."""
    numbers: dict[tuple[bytes, bytes], int] = {}
    for kind, block in blocks.items():
        columns = as_sparse(as_sparse(block.matrix).T)
        for j in np.flatnonzero(varies(block.matrix)).tolist():
            at = slice(*columns.indptr[j : j + 2])
            key = columns.indices[at].astype(np.int64).tobytes(), columns.data[at].tobytes()
            yield numbers.setdefault(key, len(numbers)), kind, problem.slices[kind].start + j


def _through_vectors(
    problem: Problem, params: Floats, places: np.ndarray
) -> Iterator[tuple[int, Floats]]:
    """Yield what these columns add by way of an offset or exposure that follows them."""
    vectors = [v for v in (problem.offset, problem.exposure) if v is not None]
    if not vectors:
        return
    # A column's zeros would all share one value of the vector.
    most_zeros = max(np.unique(v, return_counts=True)[1].max() for v in vectors)
    design = as_sparse(side_by_side([block.matrix for block in problem.blocks.values()])).tocsc()
    for number, place in enumerate(places):
        if problem.size - np.diff(design.indptr[place : place + 2])[0] <= most_zeros:
            values = design[:, [place]].toarray()[:, 0]
            low, high = nudged(values)
            below, above = (following(problem, values, end) for end in (low, high))
            if above is not problem:
                yield number, average_change(below, above, params, high - low)


def column_effects(problem: Problem, blocks: dict[int, Block], params: Floats) -> Effects:
    """A column's effect is its coefficient times the average slope in that block's predictor."""
    found = np.array(list(_distinct_columns(problem, blocks)), dtype=int).reshape(-1, 3)
    numbers, kinds, places = found.T
    firsts = places[np.unique(numbers, return_index=True)[1]]
    weights, shape = problem.row_weights / problem.total_weight, (len(firsts), 1 + params.size)
    table = np.zeros(shape)  # each effect, and then its gradient
    for kind in np.unique(kinds).tolist():
        own = kinds == kind
        slope = weights @ _slope(problem, params, kind)
        bends = predictor_slopes(partial(_slope, kind=kind), problem, params)
        coefficients = np.bincount(numbers[own], params[places[own]], len(firsts))
        shared = np.r_[slope, problem.summed_jacobian(bends, weights)]
        table += np.outer(coefficients, shared)
        np.add.at(table, (numbers[own], 1 + places[own]), slope)
    for number, addition in _through_vectors(problem, params, firsts):
        table[number] += addition
    names = problem.names
    return Effects([names[j] for j in firsts], table[:, 0], table[:, 1:])
