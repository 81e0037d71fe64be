"""Roots, inverses and flat directions of symmetric matrices.

A sparse one is inverted by elimination. No row has two levels of one factor, so a factor's block is
diagonal. Eliminating it leaves a Schur complement in the other columns, which may hold the next
factor. Only what is left at the end is dense.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from ..._core import Floats
from .blocks import Blocks, diagonal_blocks
from .matrices import (
    Matrix,
    as_dense,
    as_sparse,
    column_lengths,
    is_dense,
    on_top_of_each_other,
    outer_square,
    product_lengths,
    scale_both_sides,
    scale_rows,
    side_by_side,
)
from .products import TALL, cross_product

_MOST_FOR_EIGENVALUES = 300
_WELL_CONDITIONED = 1e3
_BLENDS = 8
_FLOOR = 1e-15  # beside a diagonal of 1, anything less is rounding
_SMALL = 200  # up to here, eigenvalues cost little
_RIDGES = 1e-14, 1e-10, 1e-6, *10.0 ** np.arange(-3, 300, 1.5)


class Factorisation(NamedTuple):
    root: Matrix  # root @ root.T is the inverse
    is_definite: bool  # if not, it is the inverse of a positive definite matrix nearby
    log_determinant: float


def _longest_diagonal_run(matrix: Matrix) -> slice:
    """Return the longest run of columns whose block is diagonal."""
    below, last_linked = sparse.tril(matrix, -1, "coo"), np.full(matrix.shape[0], -1)
    np.maximum.at(last_linked, below.row, below.col)
    starts = np.maximum.accumulate(last_linked) + 1
    end = int(np.argmax(np.arange(len(starts)) - starts))
    return slice(int(starts[end]), end + 1)


def _dense_factor(matrix: Floats) -> Factorisation:
    if len(matrix) <= _SMALL:
        values, vectors = np.linalg.eigh(matrix)
        sizes = np.maximum(abs(values), _FLOOR)
        is_definite = bool((values > -10 * _FLOOR).all())
        return Factorisation(vectors / np.sqrt(sizes), is_definite, float(np.log(sizes).sum()))
    diagonal = matrix.diagonal().copy()
    for ridge in (0.0, *_RIDGES):
        np.fill_diagonal(matrix, diagonal + ridge)
        triangle, failure = lapack.dpotrf(matrix)
        if not failure:
            break
    log_determinant = 2 * float(np.log(triangle.diagonal()).sum())
    return Factorisation(
        lapack.dtrtri(triangle, overwrite_c=1)[0], ridge <= _RIDGES[0], log_determinant
    )


def _eliminated(matrix: Matrix) -> Factorisation:
    size = matrix.shape[0]
    run = _longest_diagonal_run(matrix) if size else slice(0, 0)
    length = run.stop - run.start
    if length < max(size / 10, 8):
        return _dense_factor(matrix.toarray())
    others, pivots = np.r_[: run.start, run.stop : size], matrix.diagonal()[run]
    sizes, links = np.maximum(abs(pivots), _FLOOR), matrix[run][:, others]
    slopes = scale_rows(links, 1 / sizes)
    inner = _eliminated(as_sparse(matrix[others][:, others] - links.T @ slopes))

    if is_dense(inner.root) and len(others) > size / 3:
        root = np.zeros((size, size))
        root[np.r_[run], np.arange(length)] = sizes**-0.5
        root[run, length:], root[others, length:] = -slopes @ inner.root, inner.root
    else:
        top = [sparse.diags_array(sizes**-0.5), sparse.coo_array(-slopes @ inner.root)]
        stacked = sparse.block_array([top, [None, sparse.coo_array(inner.root)]], format="csr")
        root = stacked[np.argsort(np.r_[run, others])]
    is_definite = inner.is_definite and bool((pivots > -_FLOOR).all())
    return Factorisation(root, is_definite, inner.log_determinant + float(np.log(sizes).sum()))


def factorise(matrix: Matrix) -> Factorisation:
    scale = np.sqrt(np.maximum(abs(matrix.diagonal()), 1e-200))
    root, is_definite, log_determinant = _eliminated(scale_both_sides(matrix, 1 / scale))
    log_determinant += 2 * float(np.log(scale).sum())
    return Factorisation(scale_rows(root, 1 / scale), is_definite, log_determinant)


def _eigen_roots(squares: Floats) -> tuple[Floats, bool]:
    """Return the inverse root of a matrix, or of each in a stack, and whether all are definite."""
    scale = np.sqrt(np.maximum(abs(np.diagonal(squares, 0, -2, -1)), 1e-200))
    values, vectors = np.linalg.eigh(squares / scale[..., None, :] / scale[..., None])
    floor = _FLOOR * abs(values).max(axis=-1, initial=1.0, keepdims=True)
    roots = vectors / np.sqrt(np.maximum(abs(values), floor))[..., None, :] / scale[..., None]
    return roots, bool((values > -floor).all())


class _BlockRoot(NamedTuple):
    """An inverse root in two sets of columns, from eliminating the blocks and then the border."""

    of_blocks: Matrix  # sparse
    of_border: Floats
    is_definite: bool
    log_determinant: float  # of the root

    @classmethod
    def of(cls, symmetric: Floats, blocks: Blocks) -> Self:
        size, border = len(symmetric), blocks.border
        places_by_width = defaultdict(list)
        for columns, _ in blocks.thin:
            places_by_width[columns.stop - columns.start].append(range(size)[columns])
        parts = []
        is_definite, log_size = True, 0.0
        for width, ranges in places_by_width.items():
            places = np.array(ranges)
            roots, are_definite = _eigen_roots(symmetric[places[:, :, None], places[:, None]])
            rows = np.repeat(places, width, axis=0).ravel()
            starts = np.arange(0, rows.size + 1, width)
            parts.append(
                sparse.csc_array((roots.swapaxes(1, 2).ravel(), rows, starts), (size, places.size))
            )
            is_definite &= are_definite
            log_size += np.linalg.slogdet(roots)[1].sum()
        of_blocks = sparse.hstack(parts, format="csc")

        to_border = symmetric[:, border]
        links = of_blocks.T @ to_border
        inner, is_inner_definite = _eigen_roots(to_border[border] - links.T @ links)
        of_border = -(of_blocks @ (links @ inner))
        of_border[border] = inner
        log_size += log_determinant(inner)
        return cls(of_blocks, of_border, is_definite and is_inner_definite, log_size)


def inverse_root(information: Matrix) -> tuple[Matrix, bool]:
    """Return L with L @ L.T the inverse, and whether the matrix is positive definite.

    If it is not, its eigenvalues count by their size, which still gives a direction of ascent.
    """
    if not is_dense(information):
        return factorise(information)[:2]
    if (blocks := diagonal_blocks(information)) is None:
        return _eigen_roots(information)
    root = _BlockRoot.of(information, blocks)
    return np.hstack([root.of_blocks.toarray(), root.of_border]), root.is_definite


def inverse_with_volume(information: Floats) -> tuple[Floats, float]:
    """Return the inverse that `inverse_root` stands for, and half its log determinant."""
    if (blocks := diagonal_blocks(information)) is None:
        root = _eigen_roots(information)[0]
        return root @ root.T, log_determinant(root)
    of_blocks, of_border, _, volume = _BlockRoot.of(information, blocks)
    inverse = of_border @ of_border.T
    within = (of_blocks @ of_blocks.T).tocoo()
    inverse[within.row, within.col] += within.data
    return inverse, volume


def solve(gram: Matrix, sums: Floats, is_definite: bool = False) -> Floats:
    """Solve the normal equations of a least-squares problem. If it `is_definite`, blocks help."""
    if is_dense(gram) and not (is_definite and diagonal_blocks(gram)):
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


@np.errstate(all="ignore")  # a column may be 0, or its square too large
def _triangle_by_products(matrix: Floats, weights: Floats) -> Floats | None:
    """This is several times faster than QR, but it loses twice the digits. None if too many."""
    scaled = matrix if (weights == 1).all() else matrix * np.sqrt(weights)[:, None]
    gram = scaled.T @ scaled
    lengths = np.sqrt(gram.diagonal())
    if not ((lengths > 1e-100) & (lengths < 1e100)).all():
        return None
    triangle, failure = lapack.dpotrf(gram / lengths / lengths[:, None])
    is_sound = not failure and abs(lapack.dtrtri(triangle)[0]).max() < _WELL_CONDITIONED
    return triangle * lengths if is_sound else None


def weighted_triangle(matrix: Floats, weights: Floats) -> Floats:
    """Return R of the QR decomposition of the weighted rows, with one copy of them."""
    is_tall = len(matrix) >= TALL and matrix.size
    if is_tall and (triangle := _triangle_by_products(matrix, weights)) is not None:
        return triangle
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


def estimable_basis(information: Matrix, least: float) -> tuple[Matrix, Matrix]:
    """Return a basis that leaves no direction of a curvature below `least`, and those directions.

    A dense basis is orthonormal, and needs no others. A sparse one is columns of the identity, and
    has the determinant 1 together with them.
    """
    if is_dense(information):
        values, vectors = np.linalg.eigh(information)
        return vectors[:, values > least], vectors[:, :0]
    least = max(least, 1e-300)
    same = sparse.eye_array(information.shape[0], format="csr")
    is_flat = information.diagonal() < least
    basis, alone = same[:, ~is_flat], same[:, is_flat]
    # The few that remain are like a baseline level, which has no column of its own.
    shared = as_dense(flat_directions(basis.T @ information @ basis, least))
    if not shared.size:
        return basis, alone
    pivots = linalg.qr(shared.T, mode="r", pivoting=True)[1][: shared.shape[1]]
    others = basis @ shared @ np.linalg.inv(shared[pivots])
    return basis[:, np.delete(np.arange(len(shared)), pivots)], side_by_side([alone, others])


def spans(matrix: Matrix, others: Matrix) -> bool:
    """Whether each of the other columns is a blend of the matrix's."""
    if not is_dense(others):  # a span that holds random blends of the columns holds them all
        shares = np.random.default_rng(0).normal(size=(others.shape[1], _BLENDS))
        others = others @ (shares / np.maximum(column_lengths(others), 1e-300)[:, None])
    if is_dense(matrix):
        basis = np.linalg.qr(matrix)[0]
        rest = others - basis @ (basis.T @ others)
    else:
        root, rest = inverse_root(matrix.T @ matrix)[0], others
        for _ in range(3):  # each round mends the rounding of the one before
            rest = rest - matrix @ (root @ (root.T @ (matrix.T @ rest)))
    return bool((np.linalg.norm(rest, axis=0) <= 1e-7 * np.linalg.norm(others, axis=0)).all())


def log_abs_determinant(square: Matrix) -> float:
    if is_dense(square):
        return log_determinant(square)
    return float(np.log(abs(splu(square.tocsc()).U.diagonal())).sum())


def positive_part(symmetric: Matrix) -> Matrix:
    """Set negative eigenvalues to 0. Of a large sparse matrix, only the diagonal is kept."""
    if not is_dense(symmetric) and symmetric.shape[0] > _MOST_FOR_EIGENVALUES:
        return sparse.diags_array(np.maximum(symmetric.diagonal(), 0))
    values, vectors = np.linalg.eigh(as_dense(symmetric))
    return (vectors * np.maximum(values, 0)) @ vectors.T


def hat_diagonal(matrix: Matrix, weights: Floats) -> Floats:
    """Return each row's leverage in weighted least squares."""
    if is_dense(matrix):
        return (np.linalg.qr(matrix * np.sqrt(weights)[:, None])[0] ** 2).sum(axis=1)
    root = inverse_root(cross_product(matrix, weights, matrix))[0]
    return weights * product_lengths(matrix, root) ** 2


def reweighting_root(matrix: Matrix, weights: Floats, moves: Iterable[Floats]) -> Floats:
    """Return a root of the covariance that least squares gains from errors in its log weights.

    Each of `moves` is one independent error, for every row.
    """
    if is_dense(matrix):
        basis, triangle = np.linalg.qr(scale_rows(matrix, np.sqrt(weights)))
        total: Floats = np.zeros_like(triangle)
        for move in moves:
            moved = scale_rows(basis, move)
            total = stack_triangle(total, moved - basis @ (basis.T @ moved))
        return np.linalg.solve(triangle, total.T)
    root = inverse_root(cross_product(matrix, weights, matrix))[0]  # a basis would be dense
    total, squares = np.zeros(root.shape), np.zeros_like(weights)
    for move in moves:
        total -= outer_square(cross_product(matrix, weights * move, matrix) @ root)
        squares += move**2
    total += as_dense(cross_product(matrix, weights * squares, matrix))
    return root @ (root.T @ Squares(None, total).root.T)
