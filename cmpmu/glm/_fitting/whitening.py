"""A problem on orthonormal columns, so that its fit does not depend on units or origins."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from ..._checks import RefusalError
from ..._core import Floats
from .._linalg.bases import (
    Basis,
    ColumnSums,
    RankError,
    block_diagonal,
    first_dependence,
    first_sparse_dependence,
    full_columns,
    parting_map,
    rank_error,
)
from .._linalg.matrices import Layout, Matrix, as_dense, scale_both_sides, scale_rows
from .._linalg.products import cross_product
from .._linalg.roots import solve, stack_triangle
from .._predictors import DISPERSION, PART_NAMES, ZERO
from .passes import threaded_total
from .problem import Problem


class Whitened(NamedTuple):
    problem: Problem
    to_raw: Matrix  # raw parameters = to_raw @ whitened ones
    from_raw: Matrix
    penalty: Matrix | None  # in whitened parameters

    @classmethod
    def already(cls, problem: Problem) -> Self:
        """Take a problem whose blocks are whitened."""
        same = problem.layout.identity(len(problem.names))
        return cls(problem, same, same, _diagonal_penalty(problem))

    def with_smoothing(self, log_lambdas: Floats) -> Self:
        problem = self.problem.with_smoothing(log_lambdas)
        return self._replace(problem=problem, penalty=_diagonal_penalty(problem))


def _diagonal_penalty(problem: Problem) -> Floats | None:
    """Return that of the smooths, if their smoothness is chosen."""
    blocks = problem.predictors.values()
    if all(own.penalty is None for own in blocks):
        return None
    parts = [np.zeros(len(own.names)) if own.penalty is None else own.penalty for own in blocks]
    return np.diag(np.concatenate(parts))


def _is_of_positive_counts(problem: Problem, kind: int) -> bool:
    return problem.family.zeros == "hurdle" and kind != ZERO


def informing_weights(rows: Problem, kind: int) -> Floats:
    return rows.row_weights * (rows.highest_counts > 0 if _is_of_positive_counts(rows, kind) else 1)


def _full_columns(problem: Problem, kind: int) -> np.ndarray:
    def total(function: Callable[[Matrix], Any]) -> Any:
        return problem.total(lambda rows: function(rows.predictors[kind].matrix))

    return full_columns(problem.predictors[kind].matrix, problem.size, total)


def _sums(rows: Problem, full: dict[int, np.ndarray]) -> dict[int, ColumnSums]:
    return {
        kind: ColumnSums.of(rows.predictors[kind].matrix, informing_weights(rows, kind), columns)
        for kind, columns in full.items()
    }


def _add_sums(a: dict[int, ColumnSums], b: dict[int, ColumnSums]) -> dict[int, ColumnSums]:
    return {kind: a[kind].plus(b[kind]) for kind in a}


def _where(problem: Problem, kind: int) -> str:
    on_positive = (
        ", on the rows with a positive count" if _is_of_positive_counts(problem, kind) else ""
    )
    return f"the {PART_NAMES[kind]}'s design{on_positive}"


def _basis(problem: Problem, kind: int, full: np.ndarray, sums: ColumnSums) -> Basis:
    names, where = problem.predictors[kind].names, _where(problem, kind)
    penalty = problem.predictors[kind].penalty
    if penalty is None and sums.rows < len(names):
        raise RefusalError(
            f"there are more columns ({len(names)}) than rows ({sums.rows}) in {where}"
        )
    penalty = np.zeros(len(names)) if penalty is None else penalty
    triangle = stack_triangle(np.diag(np.sqrt(penalty[full])), sums.triangle)
    if columns := first_dependence(triangle):
        raise rank_error(names, full[columns].tolist(), kind, where)
    rest = np.delete(np.arange(len(names)), full)
    sizes = np.sqrt((sums.squares + penalty)[rest] / sums.weight)
    if not sizes.all():
        raise rank_error(names, [int(rest[np.argmin(sizes)])], kind, where)
    if not np.isfinite(sizes).all():
        raise RefusalError(f"column {names[rest[np.argmax(sizes)]]!r} is too large: scale it down")
    triangle /= np.sqrt(sums.weight)
    return Basis(full, triangle, np.linalg.inv(triangle), rest, sizes)


def _in_bases(rows: Problem, bases: dict[int, Basis]) -> Problem:
    for kind, basis in bases.items():
        matrix = basis.apply(rows.predictors[kind].matrix)
        rows = rows.with_predictor(kind, matrix=matrix, penalty=None)
    return rows


def weighted_gram(problem: Problem, kind: int) -> tuple[Matrix, float]:
    """Return a block's cross products under the weights that whitening uses, and their sum."""

    def products(rows: Problem) -> tuple[Matrix, float]:
        matrix, weights = rows.predictors[kind].matrix, informing_weights(rows, kind)
        return cross_product(matrix, weights, matrix), weights.sum()

    return problem.total(products)


def _mean_squares(white: Whitened, kind: int) -> Matrix:
    (gram, weight), at = weighted_gram(white.problem, kind), white.problem.slices[kind]
    return (gram if white.penalty is None else gram + white.penalty[at, at]) / weight


def _require_sparse_rank(white: Whitened, kind: int, gram: Matrix) -> None:
    problem, at = white.problem, white.problem.slices[kind]
    if first_sparse_dependence(gram):  # look again in the user's own columns, to name them
        raw = white.from_raw[at, at].T @ gram @ white.from_raw[at, at]
        columns = first_sparse_dependence(scale_both_sides(raw, raw.diagonal() ** -0.5))
        if columns:
            raise rank_error(problem.predictors[kind].names, columns, kind, _where(problem, kind))


def _whitened(problem: Problem, bases: dict[int, Basis]) -> Whitened:
    maps = [
        bases[kind].maps() if kind in bases else (np.eye(1),) * 2 for kind in problem.predictors
    ]
    to_raw, from_raw = (block_diagonal(list(squares)) for squares in zip(*maps, strict=True))
    penalty = None
    for kind, predictor in problem.predictors.items():
        if predictor.penalty is not None:
            own = to_raw[problem.slices[kind]]
            part = Layout.of([own]).like(own.T @ scale_rows(own, predictor.penalty))
            penalty = part if penalty is None else penalty + part
    rows = problem.changed(partial(_in_bases, bases=bases)).held()
    return Whitened(rows, to_raw, from_raw, penalty)


def _whiten_beside_smooths(problem: Problem) -> Whitened:
    """Leave the penalised columns as they are, so that their penalty stays diagonal."""
    is_free, plain = problem.penalties.sum(axis=0) == 0, problem
    free = {kind: np.flatnonzero(is_free[at]) for kind, at in problem.slices.items()}
    for kind, (matrix, names, *_) in problem.predictors.items():
        own = {"matrix": as_dense(matrix[:, free[kind]]), "names": [names[j] for j in free[kind]]}
        plain = plain.with_predictor(kind, **own, smooths=(), penalty=None)
    try:
        white = whiten(plain)
    except RankError as error:
        error.columns = free[error.kind][error.columns].tolist()
        raise
    for kind, predictor in problem.predictors.items():
        matrix = np.array(as_dense(predictor.matrix), order="F")
        matrix[:, free[kind]] = white.problem.predictors[kind].matrix
        problem = problem.with_predictor(kind, matrix=matrix)
    to_raw, from_raw, square = np.eye(len(is_free)), np.eye(len(is_free)), np.ix_(is_free, is_free)
    to_raw[square], from_raw[square] = white.to_raw, white.from_raw
    return Whitened(problem, to_raw, from_raw, _diagonal_penalty(problem))


def whiten(problem: Problem) -> Whitened:
    """Drop rows of weight 0, and give each block orthogonal columns of mean square 1."""
    problem = problem.weighted_rows()
    if problem.has_smooths:
        return _whiten_beside_smooths(problem)
    kinds = [k for k in problem.predictors if not (k == DISPERSION and problem.has_constant_nu)]
    full = {kind: _full_columns(problem, kind) for kind in kinds}
    sums = threaded_total(problem, partial(_sums, full=full), _add_sums)
    bases = {kind: _basis(problem, kind, full[kind], sums[kind]) for kind in kinds}
    white = _whitened(problem, bases)
    for kind in (kind for kind in kinds if bases[kind].rest.size):
        gram, rest = _mean_squares(white, kind), slice(len(full[kind]), None)
        if parting := parting_map(gram[rest, rest]):
            bases = bases | {kind: bases[kind]._replace(parting=parting)}
            white = _whitened(problem, bases)
            gram = _mean_squares(white, kind)
        _require_sparse_rank(white, kind, gram)
    return white


def _regression_of_ones(problem: Problem, kind: int) -> tuple[Floats, float]:
    """Return the coefficients, and the mean square that they leave."""

    def products(rows: Problem) -> tuple[Matrix, Floats]:
        matrix, weights = rows.predictors[kind].matrix, rows.row_weights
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
