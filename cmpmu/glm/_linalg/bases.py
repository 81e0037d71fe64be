"""Orthonormal bases for a design's columns, and the columns that depend on others.

An orthonormal basis would fill a sparse design's zeros, so there it is made of the full columns
alone. The others are scaled, and made orthogonal only where they are nearly parallel, as are a
level's intercept and its slope on a year.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from ..._checks import RefusalError, listed
from ..._core import Floats
from .matrices import Matrix, as_sparse, is_dense
from .products import Split
from .roots import flat_directions, stack_triangle, weighted_triangle

_NARROW = 32  # so few columns are faster as an array, however sparse
_PARALLEL = 0.999  # the cosine between two sparse columns
_FULL = 0.25  # the share of nonzero values from which a column counts as full
_COLLINEAR = 1e-11  # share of a column's length that the columns before it leave unexplained
_SPARSE_COLLINEAR = 3e-6  # the same; cross products have only half the digits
_MOST_DIRECTIONS = 100


class Basis(NamedTuple):
    """A block's whitened columns: the `full` ones times `inverse`, then the `rest` over `sizes`."""

    full: np.ndarray
    triangle: Floats
    inverse: Floats
    rest: np.ndarray
    sizes: Floats
    parting: tuple[Matrix, Matrix] | None = None  # a further map of the rest, and its inverse

    def apply(self, matrix: Matrix) -> Matrix:
        # Column-major, so that scaling the rows is a contiguous operation.
        full = (self.inverse.T @ _full_part(matrix, self.full).T).T
        if not self.rest.size:
            return full
        rest = matrix[:, self.rest]
        rest.data = rest.data / self.sizes[rest.indices]
        return Split(full, rest if self.parting is None else as_sparse(rest @ self.parting[0]))

    def maps(self) -> tuple[Matrix, Matrix]:
        """Return the matrices to the raw coefficients, and from them."""
        if not self.rest.size:
            return self.inverse, self.triangle
        order = np.argsort(np.r_[self.full, self.rest])
        onto, back = sparse.diags_array(1 / self.sizes), sparse.diags_array(self.sizes)
        if self.parting is not None:
            onto, back = onto @ self.parting[0], self.parting[1] @ back
        to_raw = block_diagonal([self.inverse, onto])
        from_raw = block_diagonal([self.triangle, back])
        return to_raw[order], from_raw[:, order]


def block_diagonal(squares: list[Matrix]) -> Matrix:
    if all(map(is_dense, squares)):
        return linalg.block_diag(*squares)
    return as_sparse(sparse.block_diag([as_sparse(square) for square in squares]))


def _full_part(matrix: Matrix, full: np.ndarray) -> Floats:
    return matrix if is_dense(matrix) else matrix[:, full].toarray()


class ColumnSums(NamedTuple):
    """What whitening needs to know of one block."""

    rows: int
    weight: float
    triangle: Floats  # R of the weighted full columns' QR decomposition
    squares: Floats | float  # each column's weighted sum of squares, if the block is sparse

    @classmethod
    def of(cls, matrix: Matrix, weights: Floats, full: np.ndarray) -> Self:
        triangle = weighted_triangle(_full_part(matrix, full), weights)
        with np.errstate(over="ignore"):  # full columns need no squares
            squares = 0.0 if is_dense(matrix) else weights @ matrix**2
        return cls(int(np.count_nonzero(weights)), weights.sum(), triangle, squares)

    def plus(self, other: Self) -> Self:
        rows, weight = self.rows + other.rows, self.weight + other.weight
        triangle = stack_triangle(self.triangle, other.triangle)
        return type(self)(rows, weight, triangle, self.squares + other.squares)


def parting_map(cosines: Matrix) -> tuple[Matrix, Matrix] | None:
    """Return the map that makes sets of nearly parallel columns orthonormal, and its inverse."""
    count, sets = csgraph.connected_components(abs(cosines) > _PARALLEL, directed=False)
    if count == len(sets):
        return None
    order, sizes, maps = np.argsort(sets, kind="stable"), np.bincount(sets), []
    for size in np.unique(sizes):
        members = order[sizes[sets[order]] == size].reshape(-1, size)
        rows, columns = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
        squares = np.asarray(cosines[rows, columns]).reshape(-1, size, size)
        squares[np.linalg.eigvalsh(squares)[:, 0] < 1e-14] = np.eye(size)  # for the rank's check
        triangles = np.linalg.cholesky(squares).swapaxes(1, 2)
        both = np.triu(np.linalg.inv(triangles)), triangles
        maps.append([sparse.csr_array((m.ravel(), (rows, columns)), cosines.shape) for m in both])
    onto, back = (sum(parts[1:], parts[0]) for parts in zip(*maps, strict=True))
    onto.eliminate_zeros()
    return onto, back


def full_columns(
    matrix: Matrix, rows: int, total: Callable[[Callable[[Matrix], Any]], Any]
) -> np.ndarray:
    """Return the columns to hold as an array. `total` adds up a function of the matrix's chunks."""
    width = matrix.shape[1]
    if is_dense(matrix) or width <= _NARROW:
        return np.arange(width)
    filled = total(lambda chunk: np.bincount(chunk.indices, minlength=width))
    return np.flatnonzero(filled > _FULL * rows)


class RankError(RefusalError):
    """Some columns of a block are linearly dependent."""

    def __init__(self, finding: str, advice: str, kind: int, columns: list[int]) -> None:
        super().__init__(finding, advice, kind, columns)
        self.finding, self.advice, self.kind, self.columns = finding, advice, kind, columns

    def __str__(self) -> str:
        return f"{self.finding}: {self.advice}"


def rank_error(names: list[str], columns: list[int], kind: int, where: str) -> RankError:
    """The last of `columns` depends on the others, or is 0 if there are none."""
    *others, last = (names[j] for j in columns)
    if not others:
        return RankError(f"column {last!r} is all zero in {where}", "remove it", kind, columns)
    finding = f"column {last!r} is collinear with {listed(others)} in {where}"
    return RankError(finding, "remove one of them", kind, columns)


def first_dependence(triangle: Floats) -> list[int]:
    """Return the first column that those before it span, after the ones that it needs."""
    lengths = np.hypot.reduce(triangle, axis=0)
    for j in np.flatnonzero(abs(np.diag(triangle)) <= _COLLINEAR * lengths).tolist():
        if lengths[j] == 0:
            return [j]
        shares = abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j])) * lengths[:j]
        return [*np.flatnonzero(shares > 1e-7 * lengths[j]).tolist(), j]
    return []


def first_sparse_dependence(gram: Matrix) -> list[int]:
    """Return the same from the cross products of columns of length 1."""
    null = flat_directions(gram, _SPARSE_COLLINEAR**2)[:, :_MOST_DIRECTIONS].toarray()
    while null.shape[1] > 1:  # combine the directions so that the last columns drop out
        row = null[np.flatnonzero(abs(null).max(axis=1) > 1e-6)[-1]]
        pivot = np.argmax(abs(row))
        null = np.delete(null - np.outer(null[:, pivot], row / row[pivot]), pivot, axis=1)
        null /= np.linalg.norm(null, axis=0)
    return np.flatnonzero(abs(null) > 1e-6).tolist()


def require_full_rank(triangle: Floats, names: list[str], kind: int, where: str) -> None:
    if columns := first_dependence(triangle):
        raise rank_error(names, columns, kind, where)
