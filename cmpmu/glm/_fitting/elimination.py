"""The inverse root of a sparse symmetric matrix.

No row has two levels of one factor, so a factor's block is diagonal. Eliminating it leaves a
Schur complement in the other columns, which may hold the next factor. Only what is left at the
end is dense.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..._core import Floats
from .._matrices import Matrix, as_sparse, is_dense, scale_both_sides, scale_rows

_FLOOR = 1e-15  # beside a diagonal of 1, anything less is rounding
_SMALL = 200  # up to here, eigenvalues cost little
_RIDGES = 1e-14, 1e-10, 1e-6, *10.0 ** np.arange(-3, 300, 1.5)


class Factor(NamedTuple):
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


def _dense_factor(matrix: Floats) -> Factor:
    if len(matrix) <= _SMALL:
        values, vectors = np.linalg.eigh(matrix)
        sizes = np.maximum(abs(values), _FLOOR)
        is_definite = bool((values > -10 * _FLOOR).all())
        return Factor(vectors / np.sqrt(sizes), is_definite, float(np.log(sizes).sum()))
    diagonal = matrix.diagonal().copy()
    for ridge in (0.0, *_RIDGES):
        np.fill_diagonal(matrix, diagonal + ridge)
        triangle, failure = lapack.dpotrf(matrix)
        if not failure:
            break
    log_determinant = 2 * float(np.log(triangle.diagonal()).sum())
    return Factor(lapack.dtrtri(triangle, overwrite_c=1)[0], ridge <= _RIDGES[0], log_determinant)


def _eliminated(matrix: Matrix) -> Factor:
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
    return Factor(root, is_definite, inner.log_determinant + float(np.log(sizes).sum()))


def factorise(matrix: Matrix) -> Factor:
    scale = np.sqrt(np.maximum(abs(matrix.diagonal()), 1e-200))
    root, is_definite, log_determinant = _eliminated(scale_both_sides(matrix, 1 / scale))
    log_determinant += 2 * float(np.log(scale).sum())
    return Factor(scale_rows(root, 1 / scale), is_definite, log_determinant)
