"""Linear constraints on the mean's coefficients, as a smaller problem."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..._checks import RefusalError
from ..._core import Floats
from .._linalg.matrices import Matrix, column, column_lengths, side_by_side
from .._predictors import MEAN
from .problem import Problem


class Constrained(NamedTuple):
    """All parameters are known + basis @ those of `problem`, which are the ones at `free`."""

    problem: Problem
    known: Floats
    basis: Matrix
    free: np.ndarray


def constrain(problem: Problem, matrix: Floats, delta: Floats) -> Constrained:
    """Impose matrix @ params = delta, by solving for as many coefficients as it has rows."""
    block, size = problem.predictors[MEAN], len(problem.names)
    width, count = len(block.names), len(matrix)
    if matrix[:, width:].any():
        raise RefusalError(
            "constraints may involve the mean's coefficients alone: for the others, fit the "
            "smaller model, as with nu=, and use compare_lr_test"
        )
    # In units of each column's length, so that the rank does not depend on its scale.
    lengths = problem.total(lambda rows: column_lengths(rows.predictors[MEAN].matrix), np.hypot)
    lengths = np.maximum(lengths, 1e-300)
    scaled = matrix[:, :width] / lengths
    sizes = np.maximum(np.linalg.norm(scaled, axis=1), 1e-300)
    scaled /= sizes[:, None]
    if np.linalg.matrix_rank(scaled) < count:
        raise RefusalError("constraints must be linearly independent")
    bound = linalg.qr(scaled, mode="r", pivoting=True)[1][:count]
    free = np.setdiff1d(np.arange(size), bound)
    solved = np.linalg.solve(
        scaled[:, bound], np.column_stack([delta, matrix[:, free]]) / sizes[:, None]
    )
    solved /= lengths[bound, None]
    known = np.zeros(size)
    known[bound] = solved[:, 0]
    stacked = sparse.vstack([sparse.eye_array(len(free)), sparse.coo_array(-solved[:, 1:])], "csr")
    basis = stacked[np.argsort(np.r_[free, bound])]
    basis = problem.layout.like(basis)
    names = [block.names[j] for j in free[: width - count]]

    def reduced(rows: Problem) -> Problem:
        columns = rows.predictors[MEAN].matrix
        smaller = rows.with_predictor(
            MEAN, matrix=columns @ basis[:width, : len(names)], names=names
        )
        return smaller.shifted(MEAN, columns @ known[:width])

    return Constrained(problem.changed(reduced), known, basis, free)


def without_columns(problem: Problem, kind: int, at: slice, but: Floats | None = None) -> Problem:
    """Remove some columns of a block, `but` for these blends of them."""
    names = problem.predictors[kind].names
    kept, rest = np.delete(np.arange(len(names)), at), names[: at.start] + names[at.stop :]
    rest += [] if but is None else names[at][: but.shape[1]]

    def reduced(rows: Problem) -> Problem:
        matrix = rows.predictors[kind].matrix
        left = matrix[:, kept]
        if but is not None:
            left = side_by_side([left, matrix[:, at] @ but])
        return rows.with_predictor(kind, matrix=left, names=rest)

    return problem.changed(reduced)


def with_coefficient(problem: Problem, kind: int, place: int, value: float) -> Problem:
    """Hold one coefficient at a value."""
    shifted = problem.changed(
        lambda r: r.shifted(kind, value * column(r.predictors[kind].matrix, place))
    )
    return without_columns(shifted, kind, slice(place, place + 1))
