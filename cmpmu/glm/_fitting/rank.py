"""Naming the columns of a design that depend on others."""

import numpy as np

from ..._core import Floats
from .._blocks import listed
from .._matrices import Matrix
from .roots import flat_directions

_COLLINEAR = 1e-11  # share of a column's length that the columns before it leave unexplained
_SPARSE_COLLINEAR = 3e-6  # the same; cross products have only half the digits
_MOST_DIRECTIONS = 100


class RankError(ValueError):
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
