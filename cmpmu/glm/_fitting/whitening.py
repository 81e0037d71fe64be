"""Orthonormal columns, so that a fit does not depend on how covariates are scaled or centred.

That would fill a sparse design's zeros, so there it is done to the full columns alone. The others
are scaled, and made orthogonal only where they are nearly parallel, as are a level's intercept and
its slope on a year.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from ..._core import Floats
from .._blocks import DISPERSION, MEAN, PART_NAMES, ZERO, Block
from .._matrices import Matrix, as_sparse, is_dense, scale_both_sides, scale_rows
from .problem import Problem
from .products import Split, cross_product
from .rank import first_dependence, first_sparse_dependence, rank_error
from .roots import solve, stack_triangle, weighted_triangle

_NARROW = 32  # so few columns are faster as an array, however sparse
_PARALLEL = 0.999  # the cosine between two sparse columns
_FULL = 0.25  # the share of nonzero values from which a column counts as full


class Whitened(NamedTuple):
    problem: Problem
    to_raw: Matrix  # raw parameters = to_raw @ whitened ones
    from_raw: Matrix
    penalty: Matrix | None  # in whitened parameters

    @classmethod
    def already(cls, problem: Problem) -> Self:
        """Take a problem whose blocks are whitened."""
        size = len(problem.names)
        same = sparse.eye_array(size, format="csr") if problem.is_sparse else np.eye(size)
        return cls(problem, same, same, None)


class _Basis(NamedTuple):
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
        to_raw = _block_diagonal([self.inverse, onto])
        from_raw = _block_diagonal([self.triangle, back])
        return to_raw[order], from_raw[:, order]


def _block_diagonal(squares: list[Matrix]) -> Matrix:
    if all(map(is_dense, squares)):
        return linalg.block_diag(*squares)
    return as_sparse(sparse.block_diag([as_sparse(square) for square in squares]))


def _full_part(matrix: Matrix, full: np.ndarray) -> Floats:
    return matrix if is_dense(matrix) else matrix[:, full].toarray()


def _is_of_positive_counts(problem: Problem, kind: int) -> bool:
    return problem.family.zeros == "hurdle" and kind != ZERO


def informing_weights(rows: Problem, kind: int) -> Floats:
    return rows.row_weights * (rows.y > 0 if _is_of_positive_counts(rows, kind) else 1)


def _full_columns(problem: Problem, kind: int) -> np.ndarray:
    width = len(problem.blocks[kind].names)
    if is_dense(problem.blocks[kind].matrix) or width <= _NARROW:
        return np.arange(width)
    filled = problem.total(lambda r: np.bincount(r.blocks[kind].matrix.indices, minlength=width))
    return np.flatnonzero(filled > _FULL * problem.size)


class _Sums(NamedTuple):
    """What whitening needs to know of one block."""

    rows: int
    weight: float
    triangle: Floats  # R of the weighted full columns' QR decomposition
    squares: Floats | float  # each column's weighted sum of squares, if the block is sparse


def _sums(rows: Problem, full: dict[int, np.ndarray]) -> dict[int, _Sums]:
    found = {}
    for kind, columns in full.items():
        matrix, weights = rows.blocks[kind].matrix, informing_weights(rows, kind)
        triangle = weighted_triangle(_full_part(matrix, columns), weights)
        with np.errstate(over="ignore"):  # full columns need no squares
            squares = 0.0 if is_dense(matrix) else weights @ matrix**2
        found[kind] = _Sums(int(np.count_nonzero(weights)), weights.sum(), triangle, squares)
    return found


def _combined(first: dict[int, _Sums], second: dict[int, _Sums]) -> dict[int, _Sums]:
    return {
        kind: _Sums(
            a.rows + b.rows,
            a.weight + b.weight,
            stack_triangle(a.triangle, b.triangle),
            a.squares + b.squares,
        )
        for kind, a, b in zip(first, first.values(), second.values(), strict=True)
    }


def _where(problem: Problem, kind: int) -> str:
    on_positive = ", on the rows with a positive count" * _is_of_positive_counts(problem, kind)
    return f"the {PART_NAMES[kind]}'s design{on_positive}"


def _basis(problem: Problem, kind: int, full: np.ndarray, sums: _Sums) -> _Basis:
    names, where = problem.blocks[kind].names, _where(problem, kind)
    has_penalty = kind == MEAN and problem.penalty is not None
    if not has_penalty and sums.rows < len(names):
        raise ValueError(
            f"there are more columns ({len(names)}) than rows ({sums.rows}) in {where}"
        )
    penalty = np.asarray(problem.penalty) if has_penalty else np.zeros(len(names))
    triangle = stack_triangle(np.diag(np.sqrt(penalty[full])), sums.triangle)
    if columns := first_dependence(triangle):
        raise rank_error(names, full[columns].tolist(), kind, where)
    rest = np.delete(np.arange(len(names)), full)
    sizes = np.sqrt((sums.squares + penalty)[rest] / sums.weight)
    if not sizes.all():
        raise rank_error(names, [int(rest[np.argmin(sizes)])], kind, where)
    if not np.isfinite(sizes).all():
        raise ValueError(f"column {names[rest[np.argmax(sizes)]]!r} is too large: scale it down")
    triangle /= np.sqrt(sums.weight)
    return _Basis(full, triangle, np.linalg.inv(triangle), rest, sizes)


def _in_bases(rows: Problem, bases: dict[int, _Basis]) -> Problem:
    blocks = {
        kind: Block(bases[kind].apply(block.matrix), block.names) if kind in bases else block
        for kind, block in rows.blocks.items()
    }
    return replace(rows, blocks=blocks, penalty=None)


def weighted_gram(problem: Problem, kind: int) -> tuple[Matrix, float]:
    """Return a block's cross products under the weights that whitening uses, and their sum."""

    def products(rows: Problem) -> tuple[Matrix, float]:
        matrix, weights = rows.blocks[kind].matrix, informing_weights(rows, kind)
        return cross_product(matrix, weights, matrix), weights.sum()

    return problem.total(products)


def _mean_squares(white: Whitened, kind: int) -> Matrix:
    (gram, weight), at = weighted_gram(white.problem, kind), white.problem.slices[kind]
    return (gram if white.penalty is None else gram + white.penalty[at, at]) / weight


def _parting(cosines: Matrix) -> tuple[Matrix, Matrix] | None:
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


def _require_sparse_rank(white: Whitened, kind: int, gram: Matrix) -> None:
    problem, at = white.problem, white.problem.slices[kind]
    if first_sparse_dependence(gram):  # look again in the user's own columns, to name them
        raw = white.from_raw[at, at].T @ gram @ white.from_raw[at, at]
        columns = first_sparse_dependence(scale_both_sides(raw, raw.diagonal() ** -0.5))
        if columns:
            raise rank_error(problem.blocks[kind].names, columns, kind, _where(problem, kind))


def _whitened(problem: Problem, bases: dict[int, _Basis]) -> Whitened:
    maps = [bases[kind].maps() if kind in bases else (np.eye(1),) * 2 for kind in problem.blocks]
    to_raw, from_raw = (_block_diagonal(list(squares)) for squares in zip(*maps, strict=True))
    penalty = None
    if problem.penalty is not None:
        mean_rows = to_raw[problem.slices[MEAN]]
        penalty = mean_rows.T @ scale_rows(mean_rows, problem.penalty)
        penalty = penalty if is_dense(penalty) else as_sparse(penalty)
    rows = problem.changed(partial(_in_bases, bases=bases)).held()
    return Whitened(rows, to_raw, from_raw, penalty)


def whiten(problem: Problem) -> Whitened:
    """Drop rows of weight 0, and give each block orthogonal columns of mean square 1."""
    problem = problem.weighted_rows()
    kinds = [k for k in problem.blocks if not (k == DISPERSION and problem.has_constant_nu)]
    full = {kind: _full_columns(problem, kind) for kind in kinds}
    sums = problem.total(partial(_sums, full=full), _combined)
    bases = {kind: _basis(problem, kind, full[kind], sums[kind]) for kind in kinds}
    white = _whitened(problem, bases)
    for kind in (kind for kind in kinds if bases[kind].rest.size):
        gram, rest = _mean_squares(white, kind), slice(len(full[kind]), None)
        if parting := _parting(gram[rest, rest]):
            bases = bases | {kind: bases[kind]._replace(parting=parting)}
            white = _whitened(problem, bases)
            gram = _mean_squares(white, kind)
        _require_sparse_rank(white, kind, gram)
    return white


def _regression_of_ones(problem: Problem, kind: int) -> tuple[Floats, float]:
    """Return the coefficients, and the mean square that they leave."""

    def products(rows: Problem) -> tuple[Matrix, Floats]:
        matrix, weights = rows.blocks[kind].matrix, rows.row_weights
        return cross_product(matrix, weights, matrix), weights @ matrix

    gram, sums = problem.total(products)
    coefficients = solve(gram, sums)
    explained = coefficients @ (2 * sums - gram @ coefficients)
    return coefficients, 1 - float(explained) / problem.total_weight


def constant(problem: Problem, kind: int) -> Floats:
    """Return the coefficients with which a whitened block comes closest to 1 in every row."""
    return _regression_of_ones(problem, kind)[0]


def spans_a_constant(problem: Problem, kind: int) -> bool:
    return _regression_of_ones(problem, kind)[1] < 1e-11
