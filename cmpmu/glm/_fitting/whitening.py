"""Orthonormal columns, so that a fit does not depend on how covariates are scaled or centred."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._core import Floats
from ..._core.parallel import CHUNK
from .._blocks import DISPERSION, MEAN, PART_NAMES, ZERO, Block
from .problem import Problem

_COLLINEAR = 1e-11  # share of a column's length that the columns before it leave unexplained


def stack_triangle(*matrices: Floats) -> Floats:
    """Return R of the QR decomposition of matrices set on top of each other."""
    return np.asarray(np.linalg.qr(np.vstack(matrices), mode="r"))


def _triangle(matrix: Floats, weights: Floats | None, penalty: Floats | None) -> Floats:
    """Return R of the weighted matrix's QR decomposition, without copying the matrix."""
    width = matrix.shape[1]
    triangle = np.zeros((width, width)) if penalty is None else np.diag(np.sqrt(penalty))
    for start in range(0, len(matrix), CHUNK):
        rows = matrix[start : start + CHUNK]
        if weights is not None:
            rows = rows * np.sqrt(weights[start : start + CHUNK, None])
        triangle = stack_triangle(triangle, rows)
    return triangle


class RankError(ValueError):
    """Some columns of a block are linearly dependent."""

    def __init__(self, finding: str, advice: str, kind: int, columns: list[int]) -> None:
        super().__init__(finding, advice, kind, columns)
        self.finding, self.advice, self.kind, self.columns = finding, advice, kind, columns

    def __str__(self) -> str:
        return f"{self.finding}: {self.advice}"


def require_full_rank(triangle: Floats, names: list[str], kind: int, where: str) -> None:
    lengths = np.hypot.reduce(triangle, axis=0)
    for j in np.flatnonzero(abs(np.diag(triangle)) <= _COLLINEAR * lengths).tolist():
        if lengths[j] == 0:
            raise RankError(f"column {names[j]!r} is all zero in {where}", "remove it", kind, [j])
        shares = abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j])) * lengths[:j]
        others = np.flatnonzero(shares > 1e-7 * lengths[j]).tolist()
        finding = f"column {names[j]!r} is collinear with {[names[i] for i in others]} in {where}"
        raise RankError(finding, "remove one of them", kind, [*others, j])


class Whitened(NamedTuple):
    problem: Problem
    to_raw: Floats  # raw parameters = to_raw @ whitened ones
    from_raw: Floats
    penalty: Floats | None  # a matrix, in whitened parameters


def whiten(problem: Problem) -> Whitened:
    """Drop rows of weight 0, and give each block orthogonal columns of mean square 1."""
    if problem.weights is not None and not problem.weights.all():
        problem = problem.rows(problem.weights > 0)
    blocks, triangles, inverses = {}, [], []
    for kind, block in problem.blocks.items():
        weights, where = problem.weights, f"the {PART_NAMES[kind]}'s design"
        if problem.family.zeros == "hurdle" and kind != ZERO:
            weights, where = (
                problem.row_weights * (problem.y > 0),
                f"{where}, on the rows with a positive count",
            )
        penalty = problem.penalty if kind == MEAN else None
        rows = len(problem.y) if weights is None else np.count_nonzero(weights)
        if penalty is None and rows < len(block.names):
            raise ValueError(
                f"there are more columns ({len(block.names)}) than rows ({rows}) in {where}"
            )
        is_as_given = kind == DISPERSION and problem.has_constant_nu
        if is_as_given:
            triangle: Floats = np.eye(1)
        else:
            triangle = _triangle(block.matrix, weights, penalty)
            require_full_rank(triangle, block.names, kind, where)
            triangle /= np.sqrt(rows if weights is None else weights.sum())
        triangles.append(triangle)
        inverses.append(np.linalg.inv(triangle))
        # Column-major, so that scaling the rows is a contiguous operation.
        blocks[kind] = (
            block if is_as_given else Block((inverses[-1].T @ block.matrix.T).T, block.names)
        )
    to_raw, matrix = block_diag(*inverses), None
    if problem.penalty is not None:
        mean_rows = to_raw[problem.slices[MEAN]]
        matrix = mean_rows.T @ (problem.penalty[:, None] * mean_rows)
    return Whitened(
        replace(problem, blocks=blocks, penalty=None), to_raw, block_diag(*triangles), matrix
    )


def constant(problem: Problem, kind: int) -> Floats:
    """Return the coefficients with which a whitened block comes closest to 1 in every row."""
    width = len(problem.blocks[kind].names)
    gram, sums = np.zeros((width, width)), np.zeros(width)
    for rows in problem.chunks():
        weighted = rows.blocks[kind].matrix.T * rows.row_weights
        gram, sums = gram + weighted @ rows.blocks[kind].matrix, sums + weighted.sum(axis=1)
    return np.linalg.lstsq(gram, sums, rcond=None)[0]


def spans_a_constant(problem: Problem, kind: int) -> bool:
    return bool(abs(problem.blocks[kind].matrix @ constant(problem, kind) - 1).max() < 1e-6)
