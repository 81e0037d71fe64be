"""Linear constraints on the mean's coefficients, as a smaller problem."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._core import Floats
from .._blocks import MEAN, Block
from .problem import Problem


class Constrained(NamedTuple):
    """All parameters are known + basis @ those of `problem`, which are the ones at `free`."""

    problem: Problem
    known: Floats
    basis: Floats
    free: np.ndarray


def constrain(problem: Problem, matrix: Floats, delta: Floats) -> Constrained:
    """Impose matrix @ params = delta, by solving for as many coefficients as it has rows."""
    block, size = problem.blocks[MEAN], len(problem.names)
    width, count = len(block.names), len(matrix)
    if matrix[:, width:].any():
        raise ValueError(
            "constraints may involve the mean's coefficients alone: for the others, fit the "
            "smaller model, as with nu=, and use compare_lr_test"
        )
    # In units of each column's length, so that the rank does not depend on its scale.
    lengths = np.maximum(np.linalg.norm(block.matrix, axis=0), 1e-300)
    scaled = matrix[:, :width] / lengths
    sizes = np.maximum(np.linalg.norm(scaled, axis=1), 1e-300)
    scaled /= sizes[:, None]
    if np.linalg.matrix_rank(scaled) < count:
        raise ValueError("constraints must be linearly independent")
    bound = linalg.qr(scaled, mode="r", pivoting=True)[1][:count]
    free = np.setdiff1d(np.arange(size), bound)
    solved = np.linalg.solve(
        scaled[:, bound], np.column_stack([delta, matrix[:, free]]) / sizes[:, None]
    )
    solved /= lengths[bound, None]
    known, basis = np.zeros(size), np.eye(size)[:, free]
    known[bound], basis[bound] = solved[:, 0], -solved[:, 1:]

    kept = free[: width - count]
    reduced = Block(block.matrix @ basis[:width, : kept.size], [block.names[j] for j in kept])
    smaller = problem.with_block(MEAN, reduced).shifted(MEAN, block.matrix @ known[:width])
    return Constrained(smaller, known, basis, free)


def without_columns(problem: Problem, kind: int, at: slice) -> Problem:
    matrix, names = problem.blocks[kind]
    rest = Block(np.delete(matrix, at, axis=1), names[: at.start] + names[at.stop :])
    return problem.with_block(kind, rest)
