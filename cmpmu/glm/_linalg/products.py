"""Weighted cross products of designs, and the square matrices that are made of them."""

import copy
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from ..._core import Floats
from .blocks import Blocks, design_blocks
from .matrices import Layout, Matrix, as_dense, as_sparse, is_dense, side_by_side

_SCRATCH_SIZES = range(2**13, 2**21)  # the sizes, in values, for which a buffer is kept
TALL, _WIDE = 4096, 32  # rows and columns, from which it pays to save arithmetic
_per_thread = threading.local()


def _weighted_square(matrix: Floats, weights: Floats) -> Floats:
    """BLAS takes half the time for a matrix times its own transpose."""
    scaled = matrix.T * np.sqrt(abs(weights))
    against = scaled[:, weights < 0]
    return scaled @ scaled.T - 2 * (against @ against.T)


def _square_by_blocks(matrix: Floats, weights: Floats, blocks: Blocks) -> Floats:
    square = np.empty((matrix.shape[1],) * 2)
    border = matrix[:, blocks.border]
    square[np.ix_(blocks.border, blocks.border)] = _weighted_square(border, weights)
    for columns, rows in blocks.thin:
        picked = matrix[rows]
        square[columns] = (picked[:, columns].T * weights[rows]) @ picked
        square[:, columns] = square[columns].T
    return square


def _dense_cross_product(left: Floats, weights: Floats, right: Floats) -> Floats:
    """Reuses its temporary: Dask's workers give freed memory back, and pay to get it again."""
    if right.shape[1] < left.shape[1]:
        return _dense_cross_product(right, weights, left).T
    if left is right and (blocks := design_blocks(left)):
        return _square_by_blocks(left, weights, blocks)
    if left is right and left.shape[1] >= _WIDE and len(left) >= TALL:
        return _weighted_square(left, weights)
    if left.size not in _SCRATCH_SIZES:
        return (left.T * weights) @ right
    if len(getattr(_per_thread, "scratch", ())) < left.size:
        _per_thread.scratch = np.empty(left.size)
    weighted = _per_thread.scratch[: left.size].reshape(left.shape[::-1])
    return np.multiply(left.T, weights, out=weighted) @ right


class Split:
    """A design's full columns as an array, and then its other columns as a sparse matrix.

    Sparse products are slow on full columns. tabmat splits likewise, but its cross products
    are dense, which loses the structure that makes thousands of levels cheap.
    """

    __array_ufunc__ = None  # so that vector @ split comes here

    def __init__(self, full: Floats, rest: Matrix) -> None:
        self.full, self.rest = full, rest
        self.parts = [_Part(full), _Part(rest)]
        self.shape = len(full), full.shape[1] + rest.shape[1]

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(self.full[rows], self.rest[rows])

    def __matmul__(self, vector: Floats) -> Floats:
        first, second = np.split(vector, [self.full.shape[1]])
        return self.full @ first + self.rest @ second

    def __rmatmul__(self, vector: Floats) -> Floats:
        return np.concatenate([vector @ self.full, vector @ self.rest])

    def tocsr(self) -> Matrix:
        return side_by_side([self.full, self.rest])


class _Part:
    """Columns of one kind. Each layout that a product needs is made once."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    @cached_property
    def by_row(self) -> Matrix:
        return np.ascontiguousarray(self.matrix) if is_dense(self.matrix) else self.matrix

    @cached_property
    def _transposed(self) -> Matrix:
        return as_sparse(self.matrix.T)

    def cross(self, weights: Floats, other: Self) -> Matrix:
        if is_dense(self.matrix):
            if is_dense(other.matrix):
                return _dense_cross_product(self.matrix, weights, other.matrix)
            return other.cross(weights, self).T
        weighted = copy.copy(self._transposed)
        weighted.data = weighted.data * weights[weighted.indices]
        return weighted @ other.by_row


def _parts(matrix: Matrix) -> list[_Part]:
    return matrix.parts if isinstance(matrix, Split) else [_Part(matrix)]


def _joined(part: Callable[[int, int], Matrix], shape: tuple[int, int], mirror: bool) -> Matrix:
    """Return a sparse matrix of parts. If it is to `mirror` them, only the upper ones are made."""
    grid: dict[tuple[int, ...], Matrix] = {}
    for a, b in np.ndindex(shape):
        grid[a, b] = grid[b, a].T.tocsr() if mirror and b < a else sparse.csr_array(part(a, b))
    rows = [[grid[a, b] for b in range(shape[1])] for a in range(shape[0])]
    return sparse.block_array(rows, format="csr")


def cross_product(left: Matrix, weights: Floats, right: Matrix) -> Matrix:
    """Return left' diag(weights) right; sparse, unless both are dense."""
    if is_dense(left) and is_dense(right):
        return _dense_cross_product(left, weights, right)
    lefts, rights = _parts(left), _parts(right)
    shape = len(lefts), len(rights)
    return _joined(lambda a, b: lefts[a].cross(weights, rights[b]), shape, left is right)


def symmetric_of(
    upper: dict[tuple[int, int], Matrix], slices: dict[int, slice], layout: Layout
) -> Matrix:
    """Return the matrix with these blocks on and above its diagonal. The missing ones are 0."""
    if layout.is_sparse:
        kinds, widths = list(slices), [at.stop - at.start for at in slices.values()]

        def block(a: int, b: int) -> Matrix:
            return upper.get((kinds[a], kinds[b]), (widths[a], widths[b]))

        return _joined(block, (len(kinds), len(kinds)), mirror=True)
    size = max(at.stop for at in slices.values())
    matrix = np.zeros((size, size))
    for (a, b), part in upper.items():
        matrix[slices[a], slices[b]] = part
        matrix[slices[b], slices[a]] = part.T
    return matrix


def with_square(matrix: Matrix, at: slice, square: Matrix, alone: bool = False) -> Matrix:
    """Return a copy with another block on its diagonal; if `alone`, with zeros beside that."""
    if is_dense(matrix):
        matrix = matrix.copy()
        if alone:
            matrix[at, :] = matrix[:, at] = 0
        matrix[at, at] = as_dense(square)
        return matrix
    old, new = matrix.tocoo(), as_sparse(square).tocoo()
    in_rows, in_columns = ((at.start <= j) & (j < at.stop) for j in (old.row, old.col))
    kept = ~(in_rows | in_columns if alone else in_rows & in_columns)
    rows, columns = (
        np.r_[old.row[kept], new.row + at.start],
        np.r_[old.col[kept], new.col + at.start],
    )
    return sparse.csr_array((np.r_[old.data[kept], new.data], (rows, columns)), matrix.shape)
