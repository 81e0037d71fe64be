"""Operations that read the same for a dense matrix and a sparse one, which is a `csr_array`."""

import ctypes
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse

from ..._cgroups import memory_limit
from ..._checks import RefusalError
from ..._core import Floats
from ..._core.parallel import CHUNK

Matrix: TypeAlias = Any  # an array or a `csr_array`, whose common operations have no common type
MAX_COLUMNS = 10_000  # in a sparse design: the covariance of its coefficients is dense
_SPARSE_CHUNK = 2**17  # a sparse product has a high fixed cost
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
    """Return this computer's or container's memory in bytes; a common size if neither tells."""
    for read in (_posix_memory, _windows_memory):
        with suppress(AttributeError, ValueError, OSError):
            if (size := read()) > 0:
                return min(size, memory_limit())
    return min(_COMMON_MEMORY, memory_limit())


def require_room(rows: int, columns: int, purpose: str) -> None:
    """Work on a dense matrix takes a few copies of it."""
    if 3 * 8 * rows * columns > memory():
        raise RefusalError(
            f"{purpose} needs a dense matrix of {rows:,} by {columns:,}, which is too large for "
            "this computer's memory"
        )


def as_dense(matrix: Matrix, purpose: str = "this") -> Floats:
    if is_dense(matrix):
        return matrix
    require_room(matrix.shape[0], matrix.shape[1], purpose)
    return matrix.tocsr().toarray()


def if_dense(matrix: Matrix) -> Floats | None:
    return matrix if is_dense(matrix) else None


def are_equal(a: Matrix, b: Matrix) -> bool:
    if is_dense(a) != is_dense(b) or a.shape != b.shape:
        return False
    return np.array_equal(a, b) if is_dense(a) else not (a != b).nnz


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
        lengths[row] = np.hypot.reduce(
            entries(matrix[row : row + 1]).ravel()
        )  # its squares would overflow or underflow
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
        raise RefusalError(
            f"{name} has {columns:,} columns, more than the limit of {MAX_COLUMNS:,}. Make a "
            "factor with very many levels a random effect, with GLMM, or merge its levels"
        )


def plain_matrix(matrix: Matrix) -> Any:
    """Return a sparse matrix as arrays, which do not depend on scipy's classes."""
    if matrix is None or is_dense(matrix):
        return matrix
    return (matrix.data, matrix.indices, matrix.indptr), matrix.shape


def restored_matrix(stored: Any) -> Matrix:
    return sparse.csr_array(*stored) if isinstance(stored, tuple) else stored


def with_gaps(matrix: Matrix, is_kept: np.ndarray) -> Matrix:
    """Put in a row of NaN wherever none was kept. A sparse one has only its first value so."""
    if is_kept.all():
        return matrix
    gap = np.full((1, matrix.shape[1]), np.nan)
    if not is_dense(matrix):
        gap[:, 1:] = 0
    places = np.where(is_kept, np.cumsum(is_kept) - 1, matrix.shape[0])
    return on_top_of_each_other([matrix, gap])[places]


def as_given(matrix: Matrix, given: Iterable[Matrix], purpose: str) -> Matrix:
    """Return a matrix for the user: sparse only if one of those that they gave is."""
    if is_dense(matrix) or not all(map(is_dense, given)):
        return matrix
    dense = as_dense(matrix, purpose)
    dense[np.isnan(dense).any(axis=1)] = np.nan  # as in `with_gaps`
    return dense


def first_column_with(matrix: Matrix, is_marked: np.ndarray) -> int:
    """Return the first column that has a mark, given one for each of its `entries`."""
    return int((np.nonzero(is_marked)[1] if is_dense(matrix) else matrix.indices[is_marked]).min())


def rows_with_nan(matrix: Matrix) -> dict[int | None, np.ndarray]:
    """Return which rows have a NaN: for each such column, or under None for a sparse matrix."""
    if not is_dense(matrix):
        return {None: (matrix != matrix).sum(axis=1) > 0}
    return {int(j): np.isnan(matrix[:, j]) for j in np.flatnonzero(np.isnan(matrix).any(axis=0))}


def blend(matrix: Matrix) -> Floats:
    """Return one column that changes whenever any of these does."""
    return matrix @ np.sqrt(np.arange(matrix.shape[1]) + 2)


def few_columns(matrix: Matrix) -> Floats:
    """Return a dense matrix as it is, and a sparse one as its `blend`."""
    return matrix if is_dense(matrix) else blend(matrix)[:, None]


def stored_bytes(matrix: Matrix) -> int:
    return 8 * matrix.size if is_dense(matrix) else 12 * matrix.nnz


def sums_by_code(chunks: Iterable[Matrix], codes: np.ndarray) -> Matrix:
    """Add up the rows that have the same code. `chunks` holds all the rows, in order."""
    totals, start, size = None, 0, codes.max() + 1
    for rows in chunks:
        own, start = codes[start : start + rows.shape[0]], start + rows.shape[0]
        if is_dense(rows):
            totals = np.zeros((size, rows.shape[1])) if totals is None else totals
            np.add.at(totals, own, rows)
        else:
            places = np.ones(len(own)), (own, np.arange(len(own)))
            part = sparse.csr_array(places, (size, len(own))) @ rows
            totals = part if totals is None else totals + part
    return totals


class Layout(NamedTuple):
    """How to work beside some designs: with sparse matrices if any of them is one."""

    is_sparse: bool

    @classmethod
    def of(cls, matrices: Iterable[Matrix]) -> Self:
        return cls(not all(map(is_dense, matrices)))

    @property
    def chunk_rows(self) -> int:
        return _SPARSE_CHUNK if self.is_sparse else CHUNK

    @property
    def gains_from_threads(self) -> bool:
        return not self.is_sparse

    def dense_work(self, rows: int, columns: int) -> int:
        """Return the work of a dense cross product, unless the design has needed that anyway."""
        return rows * columns**2 if self.is_sparse else 0

    def like(self, matrix: Matrix) -> Matrix:
        return as_sparse(matrix) if self.is_sparse else as_dense(matrix)

    def zeros(self, rows: int, columns: int) -> Matrix:
        return (sparse.csr_array if self.is_sparse else np.zeros)((rows, columns))

    def identity(self, size: int) -> Matrix:
        return sparse.eye_array(size, format="csr") if self.is_sparse else np.eye(size)
