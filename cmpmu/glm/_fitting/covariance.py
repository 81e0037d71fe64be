"""Covariances of the estimates, by the model or by a sandwich, as factors L of L @ L.T.

A factor keeps its digits where the covariance itself would cancel, as for a year and its square.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.spatial.distance import pdist
from statsmodels.stats import sandwich_covariance

from ..._core import Floats
from .._linalg.matrices import (
    Matrix,
    as_dense,
    outer_square,
    product_lengths,
    row_lengths,
    scale_rows,
    sums_by_code,
)
from .._linalg.products import with_square
from .._linalg.roots import Squares, inverse_root, reweighting_root, stack_triangle
from .._predictors import DISPERSION, MEAN, ZERO
from .boundaries import runaway_of
from .differences import predictor_slopes
from .fit import Fit
from .likelihood import row_scores
from .problem import Problem

# From some rows and their clusters' numbers, to a row for each cluster.
ClusterSums = Callable[[Problem, np.ndarray], Matrix]
OPEN = 1e3  # the standard error, on a log scale, of what has no estimate
MOVES = 1e-5  # the least real change along a direction without an estimate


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
    return (
        count if count > len(problem.names) else problem.size
    )  # weights that sum to less are not frequencies


def _row_squares(rows: Problem, params: Floats) -> Squares:
    return Squares.of(scale_rows(row_scores(rows, params), np.sqrt(rows.row_weights)))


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
    chunks = problem.chunks()
    return sums_by_code((scale_rows(row_scores(r, params), r.row_weights) for r in chunks), codes)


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
    scores = as_dense(row_scores(problem, params), f"cov_type={sandwich.kind!r}")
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


class Covariance(NamedTuple):
    """root @ root.T, except that the last `negatives` columns count against the others.

    A sandwich that is a difference, as for two-way clusters, need not be positive definite.
    """

    root: Matrix
    negatives: int = 0
    runaway: Matrix | None = None  # directions without a finite estimate; None if not known

    def lacks_estimate(self, gradients: Matrix) -> np.ndarray:
        """Return which functions have no estimate, from their gradients on a log scale."""
        if self.runaway is None:
            return np.zeros(gradients.shape[0], dtype=bool)
        return product_lengths(gradients, self.runaway) > MOVES

    @property
    def _parts(self) -> list[Matrix]:
        """The columns that count for the covariance, and any that count against it."""
        if not self.negatives:
            return [self.root]
        return [self.root[:, : -self.negatives], self.root[:, -self.negatives :]]

    @property
    def matrix(self) -> Floats:
        plus, *minus = map(outer_square, self._parts)
        return plus - minus[0] if minus else plus

    def errors(self, gradients: Matrix | None = None) -> Floats:
        """Return the standard errors of the parameters, or of functions with these gradients."""
        if gradients is not None and gradients.ndim == 1:
            return self.errors(gradients[None])[0]
        plus, *minus = (
            row_lengths(part) if gradients is None else product_lengths(gradients, part)
            for part in self._parts
        )
        with np.errstate(invalid="ignore"):
            return np.sqrt(plus**2 - minus[0] ** 2) if minus else plus

    def decorrelation(self, gradients: Floats) -> Floats | None:
        """Return the map to independent functions of error 1, in a fit with a runaway.

        Their covariance may then be singular to the last digit, although its root is not.
        """
        if self.negatives or self.runaway is None or not self.runaway.shape[1]:
            return None
        directions, sizes, _ = np.linalg.svd(as_dense(gradients @ self.root), full_matrices=False)
        is_full = len(sizes) == len(gradients) and sizes[-1] > 1e-13 * sizes[0]
        return (directions / sizes).T if is_full else None

    def pair_errors(self, gradients: Matrix) -> Floats:
        """Return the errors of the differences of all pairs, in the order of `np.triu_indices`."""
        plus, *minus = (pdist(as_dense(gradients @ part), "sqeuclidean") for part in self._parts)
        with np.errstate(invalid="ignore"):
            return np.sqrt(plus - minus[0] if minus else plus)


def _information(fit: Fit, prefer_expected: bool) -> Matrix:
    problem, point = fit.white.problem, fit.point
    if prefer_expected and point.expected is not None:
        return point.expected
    information = point.observed
    held = []
    if problem.has_constant_nu and any(boundary.names == ["nu"] for boundary in fit.boundaries):
        held.append(problem.slices[DISPERSION])
    if fit.plain is not None:
        held.append(problem.slices[ZERO])
        if prefer_expected and fit.plain.expected is not None:
            information = with_square(information, slice(0, held[-1].start), fit.plain.expected)
    for at in held:  # an estimate on its boundary does not vary with the others
        information = with_square(information, at, information[at, at], alone=True)
    return information


def _for_estimated_weights(fit: Fit, root: Matrix) -> Floats:
    """Return the root of Kenward and Roger's addition to the mean's covariance under REML.

    A formula for nu sets the rows' relative weights, whose own errors move the coefficients.
    """
    problem, params = fit.white.problem, fit.point.params
    weights = problem.mean_weights(params)
    slopes = predictor_slopes(Problem.mean_weights, problem, params)[DISPERSION]
    log_slopes = slopes / np.maximum(weights, 1e-300)
    directions = stack_triangle(as_dense(root[problem.slices[DISPERSION]]).T)
    moves = (log_slopes * (problem.predictors[DISPERSION].matrix @ d) for d in directions)
    found = reweighting_root(problem.predictors[MEAN].matrix, weights, moves)
    return np.sqrt(2) * np.pad(found, [(0, params.size - len(found)), (0, 0)])


def covariance_of(fit: Fit, sandwich: Sandwich | None = None) -> Covariance:
    problem, to_raw = fit.white.problem, fit.white.to_raw
    information = _information(fit, prefer_expected=sandwich is None)
    root, runaway = inverse_root(information)[0], runaway_of(fit.boundaries, len(problem.names))
    if sandwich is not None:
        meat, negatives = score_root(problem, fit.point.params, sandwich)
        if fit.smooth is not None:  # the penalty stands for the bias that smoothing brings
            meat = np.hstack([np.sqrt(fit.smooth.penalty), meat])
        meat = root.T @ meat
        root = np.sqrt(sandwich.scaling_factor) * (to_raw @ root) @ meat
        if runaway.shape[1]:  # in a level of zeros every score is 0, and so is the sandwich
            root = np.hstack([OPEN * as_dense(to_raw @ runaway), root])
        return Covariance(root, negatives, to_raw @ runaway)
    if fit.ml_llf is not None and problem.has_nu_formula and not (fit.boundaries or fit.smooth):
        root = np.hstack([as_dense(root), _for_estimated_weights(fit, root)])
    return Covariance(to_raw @ root, 0, to_raw @ runaway)
