"""Operations that read the same for a dense matrix and a sparse one, which is a `csr_array`."""

import ctypes
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from .._core import Floats

Matrix = Any
MAX_COLUMNS = 10_000  # in a sparse design: the covariance of its coefficients is dense
_CHUNK_VALUES = 2**22
_COMMON_MEMORY = 16 * 2**30


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def as_sparse(matrix: Matrix) -> Matrix:
    return sparse.csr_array(matrix if is_dense(matrix) else matrix.tocsr())


def _windows_memory() -> int:
    kibibytes = ctypes.c_ulonglong()
    kernel = getattr(ctypes, "windll").kernel32  # noqa: B009 (no other system has it)
    kernel.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes))
    return 1024 * kibibytes.value


def _posix_memory() -> int:
    return max(os.sysconf("SC_PAGE_SIZE"), 0) * os.sysconf("SC_PHYS_PAGES")


def memory() -> float:
    """Return this computer's memory in bytes, or a common size if it does not tell."""
    for read in (_posix_memory, _windows_memory):
        with suppress(AttributeError, ValueError, OSError):
            if (size := read()) > 0:
                return size
    return _COMMON_MEMORY


def require_room(rows: int, columns: int, purpose: str) -> None:
    """Work on a dense matrix takes a few copies of it."""
    if 3 * 8 * rows * columns > memory():
        raise ValueError(
            f"{purpose} needs a dense matrix of {rows:,} by {columns:,}, which is too large for "
            "this computer's memory"
        )


def as_dense(matrix: Matrix, purpose: str = "this") -> Floats:
    if is_dense(matrix):
        return matrix
    require_room(matrix.shape[0], matrix.shape[1], purpose)
    return matrix.tocsr().toarray()


def entries(matrix: Matrix) -> Floats:
    """Return the values, less any zeros that are not stored."""
    return matrix.data if sparse.issparse(matrix) else matrix


def column(matrix: Matrix, place: int) -> Floats:
    return matrix[:, place] if is_dense(matrix) else matrix[:, [place]].toarray()[:, 0]


def column_ends(matrix: Matrix) -> Floats:
    """Return two rows: each column's least value, and its greatest."""
    if is_dense(matrix):
        return np.stack([matrix.min(axis=0), matrix.max(axis=0)])
    columns = matrix.tocsr().tocsc()
    return np.vstack([columns.min(axis=0).toarray(), columns.max(axis=0).toarray()])


def varies(matrix: Matrix) -> np.ndarray:
    return np.ptp(column_ends(matrix), axis=0) > 0


def row_lengths(matrix: Matrix) -> Floats:
    with np.errstate(over="ignore", under="ignore"):
        squares = np.einsum("ij,ij->i", matrix, matrix) if is_dense(matrix) else (matrix**2).sum(1)
    lengths = np.sqrt(squares)
    for row in np.flatnonzero((lengths > 1e150) | ((lengths < 1e-150) & _has_values(matrix))):
        lengths[row] = np.hypot.reduce(entries(matrix[row : row + 1]).ravel())  # or squares fail
    return lengths


def _has_values(matrix: Matrix) -> np.ndarray:
    return matrix.any(axis=1) if is_dense(matrix) else (matrix != 0).sum(axis=1) > 0


def column_lengths(matrix: Matrix) -> Floats:
    return row_lengths(matrix.T if is_dense(matrix) else as_sparse(matrix.T))


def product_lengths(matrix: Matrix, root: Matrix) -> Floats:
    """Return the row lengths of matrix @ root, which may be too large to hold."""
    matrix = matrix if is_dense(matrix) else as_sparse(matrix)
    is_thin = not (is_dense(matrix) or is_dense(root))
    width = root.nnz // max(root.shape[0], 1) + 1 if is_thin else root.shape[1]
    step, lengths = max(_CHUNK_VALUES // max(width, 1), 1), np.empty(matrix.shape[0])
    for start in range(0, len(lengths), step):
        lengths[start : start + step] = row_lengths(matrix[start : start + step] @ root)
    return lengths


def scale_rows(matrix: Matrix, factors: Floats) -> Matrix:
    if is_dense(matrix):
        return matrix * factors[:, None]
    rows = as_sparse(matrix)
    values = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return sparse.csr_array((values, rows.indices, rows.indptr), rows.shape)


def scale_both_sides(symmetric: Matrix, factors: Floats) -> Matrix:
    return scale_rows(scale_rows(symmetric, factors).T, factors)


def side_by_side(matrices: Sequence[Matrix]) -> Matrix:
    if all(map(is_dense, matrices)):
        return np.hstack(matrices)
    return sparse.hstack([as_sparse(matrix) for matrix in matrices], format="csr")


def on_top_of_each_other(matrices: Sequence[Matrix]) -> Matrix:
    if all(map(is_dense, matrices)):
        return np.vstack(matrices)
    return sparse.vstack([as_sparse(matrix) for matrix in matrices], format="csr")


def outer_square(root: Matrix) -> Floats:
    """Return root @ root.T as a dense matrix. Full columns go through BLAS."""
    if is_dense(root):
        return root @ root.T
    is_full = np.bincount(root.indices, minlength=root.shape[1]) > root.shape[0] / 20
    full, rest = root[:, is_full].toarray(), root[:, ~is_full]
    square, more = full @ full.T, (rest @ rest.T).tocoo()
    square[more.row, more.col] += more.data
    return square


def require_few_columns(columns: int, name: str) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"{name} has {columns:,} columns, more than the limit of {MAX_COLUMNS:,}. Make a "
            "factor with very many levels a random effect, with GLMM, or merge its levels"
        )
