"""Roots, inverses and flat directions of symmetric matrices, dense or sparse."""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from ..._core import Floats
from .._matrices import (
    Matrix,
    as_dense,
    as_sparse,
    column_lengths,
    is_dense,
    on_top_of_each_other,
    scale_both_sides,
    scale_rows,
)
from .elimination import factorise


def inverse_root(information: Matrix) -> tuple[Matrix, bool]:
    """Return L with L @ L.T the inverse, and whether the matrix is positive definite.

    If it is not, its eigenvalues count by their size, which still gives a direction of ascent.
    """
    if not is_dense(information):
        return factorise(information)[:2]
    scale = np.sqrt(np.maximum(abs(np.diag(information)), 1e-200))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    floor = 1e-15 * abs(values).max(initial=1.0)
    root = vectors / np.sqrt(np.maximum(abs(values), floor)) / scale[:, None]
    return root, bool((values > -floor).all())


def solve(gram: Matrix, sums: Floats) -> Floats:
    """Solve the normal equations of a least-squares problem."""
    if is_dense(gram):
        return np.linalg.lstsq(gram, sums, rcond=None)[0]
    root = inverse_root(gram)[0]
    return root @ (sums @ root)


def log_determinant(information: Matrix) -> float:
    if is_dense(information):
        return float(np.linalg.slogdet(information)[1])
    return factorise(information).log_determinant


def flat_directions(information: Matrix, least: float) -> Matrix:
    """Return columns of length 1, along which the curvature is below `least` in size."""
    if is_dense(information):
        values, vectors = np.linalg.eigh(information)
        return vectors[:, abs(values) < least]
    root = inverse_root(information)[0]
    lengths = column_lengths(root)
    is_flat = lengths > least**-0.5
    return as_sparse(scale_rows(root[:, is_flat].T, 1 / lengths[is_flat]).T)


def stack_triangle(*matrices: Floats) -> Floats:
    """Return R of the QR decomposition of matrices set on top of each other."""
    return np.asarray(np.linalg.qr(np.vstack(matrices), mode="r"))


def weighted_triangle(matrix: Floats, weights: Floats) -> Floats:
    """Return R of the QR decomposition of the weighted rows, with one copy of them."""
    scaled = np.multiply(matrix, np.sqrt(weights)[:, None], order="F")
    if min(scaled.shape) == 0:
        return scaled[:0]
    factored = lapack.dgeqrt(min(*scaled.shape, 32), scaled, overwrite_a=1)[0]
    return np.triu(factored[: scaled.shape[1]])


def _pivoted_root(gram: Matrix) -> Floats:
    """Return R with R.T @ R the matrix, which may be singular."""
    scale = np.sqrt(np.maximum(gram.diagonal(), 1e-200))
    scaled = as_dense(scale_both_sides(gram, 1 / scale))
    triangle, pivots, rank, _ = lapack.dpstrf(scaled.T, tol=1e-15, overwrite_a=1)
    root = np.triu(triangle[:rank])[:, np.argsort(pivots)]
    root *= scale
    return root


class Squares(NamedTuple):
    """X.T @ X for the rows seen so far: as few rows that have the same product, or else itself."""

    rows: Matrix | None
    gram: Matrix | None = None

    @classmethod
    def of(cls, matrix: Matrix) -> Self:
        if is_dense(matrix):
            return cls(stack_triangle(np.zeros((matrix.shape[1],) * 2), matrix))
        return cls(matrix) if matrix.shape[0] <= matrix.shape[1] else cls(None, matrix.T @ matrix)

    @property
    def product(self) -> Matrix:
        return self.gram if self.rows is None else self.rows.T @ self.rows

    @property
    def root(self) -> Floats:
        if self.rows is None:
            return _pivoted_root(self.gram)
        return self.rows if is_dense(self.rows) else self.rows.toarray()

    def plus(self, other: Self) -> Self:
        if self.rows is None or other.rows is None:
            return type(self)(None, self.product + other.product)
        return self.of(on_top_of_each_other([self.rows, other.rows]))
