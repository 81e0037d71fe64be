"""The covariance of the score, which is the middle of a robust covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse
from statsmodels.stats import sandwich_covariance

from ..._core import Floats
from .._matrices import Matrix, as_dense, scale_rows
from .likelihood import row_scores
from .problem import Problem
from .roots import Squares

# From some rows and their clusters' numbers, to a row for each cluster.
ClusterSums = Callable[[Problem, np.ndarray], Matrix]


class Clusters(Protocol):
    @property
    def count(self) -> int: ...

    def squares(self, problem: Problem, sums: ClusterSums) -> Squares:
        """Return the sum over the clusters of the outer products of their totals."""


@dataclass(frozen=True)
class Codes:
    """Clusters in memory: each row's is a number from 0."""

    codes: np.ndarray

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    def squares(self, problem: Problem, sums: ClusterSums) -> Squares:
        return Squares.of(sums(problem, self.codes))


class Sandwich(NamedTuple):
    """A checked request for a robust covariance."""

    kind: str
    use_correction: Any = False
    clusters: tuple[Clusters, ...] = ()  # one way; or two, and then their cells
    times: np.ndarray | None = None  # codes from 0, of each row's time or panel
    maxlags: int | None = None
    kernel: Callable[[int], Floats] = sandwich_covariance.weights_bartlett
    scaling_factor: float = 1.0


def _observations(problem: Problem) -> float:
    count = problem.total_weight
    return count if count > len(problem.names) else problem.size  # or they are no frequencies


def _row_squares(rows: Problem, params: Floats) -> Squares:
    return Squares.of(scale_rows(row_scores(rows, params)[1], np.sqrt(rows.row_weights)))


def _row_root(problem: Problem, params: Floats, sandwich: Sandwich) -> Floats:
    """Return R with R.T @ R the covariance of the score, from independent rows."""
    count, correction = _observations(problem), 1.0
    if sandwich.use_correction and sandwich.kind == "HC1":
        correction = count / max(count - params.size, 1)
    elif sandwich.use_correction and sandwich.kind in ("HC2", "HC3"):
        remainders = np.maximum(1 - problem.leverage(params) / problem.row_weights, 1e-8)
        weights = problem.row_weights / remainders ** (1 if sandwich.kind == "HC2" else 2)
        problem = replace(problem, weights=weights)
    root = problem.total(partial(_row_squares, params=params), Squares.plus).root
    return root if correction == 1 else root * np.sqrt(correction)


def _cluster_sums(problem: Problem, codes: np.ndarray, params: Floats) -> Matrix:
    if problem.is_sparse:
        members = sparse.csr_array((problem.row_weights, (codes, np.arange(len(codes)))))
        return members @ row_scores(problem, params)[1]
    totals, start = np.zeros((codes.max() + 1, params.size)), 0
    for rows in problem.chunks():
        scores = scale_rows(row_scores(rows, params)[1], rows.row_weights)
        np.add.at(totals, codes[start : start + rows.size], scores)
        start += rows.size
    return totals


def _cluster_root(problem: Problem, params: Floats, clusters: Clusters, corrects: bool) -> Floats:
    root = clusters.squares(problem, partial(_cluster_sums, params=params)).root
    count, units = _observations(problem), clusters.count
    correction = units / (units - 1) * (count - 1) / max(count - params.size, 1)
    return root * np.sqrt(correction if corrects else 1)


def _score_covariance(problem: Problem, params: Floats, sandwich: Sandwich) -> Floats:
    """Return the covariance of the score for two-way clusters, or for rows in time."""
    if sandwich.kind == "cluster":
        total = np.zeros((params.size, params.size))
        for clusters, sign in zip(sandwich.clusters, (1, 1, -1), strict=True):
            root = _cluster_root(problem, params, clusters, sandwich.use_correction)
            total += sign * (root.T @ root)
        return total
    scores = as_dense(row_scores(problem, params)[1], f"cov_type={sandwich.kind!r}")
    bare, lags = (scores, np.eye(scores.shape[1])), sandwich.maxlags
    options = {"weights_func": sandwich.kernel, "use_correction": sandwich.use_correction}
    if sandwich.times is None:
        return sandwich_covariance.cov_hac_simple(bare, lags, **options)
    if sandwich.kind == "hac-groupsum":
        return sandwich_covariance.cov_nw_groupsum(bare, lags, sandwich.times, **options)
    edges = [0, *np.flatnonzero(np.diff(sandwich.times)) + 1, len(scores)]
    return sandwich_covariance.cov_nw_panel(bare, lags, list(pairwise(edges)), **options)


def score_root(problem: Problem, params: Floats, sandwich: Sandwich) -> tuple[Floats, int]:
    """Return the root and the number of negative columns, as `Covariance` holds them."""
    if sandwich.kind.startswith("HC"):
        return _row_root(problem, params, sandwich).T, 0
    if len(sandwich.clusters) == 1:
        return _cluster_root(problem, params, sandwich.clusters[0], sandwich.use_correction).T, 0
    values, vectors = np.linalg.eigh(_score_covariance(problem, params, sandwich))
    return (vectors * np.sqrt(abs(values)))[:, ::-1], int((values < 0).sum())
