"""Covariances of the estimates, as factors L with covariance L @ L.T.

A factor keeps its digits where the covariance itself would cancel, as for a year and its square.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist
from statsmodels.stats import sandwich_covariance

from ..._core import Floats
from ..._core.parallel import CHUNK
from .._blocks import DISPERSION, MEAN, ZERO
from .differences import predictor_slopes
from .fit import Fit
from .likelihood import row_scores
from .problem import Problem
from .solver import inverse_root
from .whitening import stack_triangle


class Covariance(NamedTuple):
    """root @ root.T, except that the last `negatives` columns count against the others.

    A sandwich that is a difference, as for two-way clusters, need not be positive definite.
    """

    root: Floats
    negatives: int = 0

    @property
    def matrix(self) -> Floats:
        signs = np.where(np.arange(self.root.shape[1])[::-1] < self.negatives, -1, 1)
        return (self.root * signs) @ self.root.T

    def errors(self, gradients: Floats | None = None) -> Floats:
        """Return the standard errors of the parameters, or of functions with these gradients."""
        spread = self.root if gradients is None else gradients @ self.root
        parts = np.split(spread, [spread.shape[-1] - self.negatives], axis=-1)
        plus, minus = (np.hypot.reduce(part, axis=-1, initial=0.0) for part in parts)
        with np.errstate(invalid="ignore"):
            return np.sqrt(plus**2 - minus**2) if self.negatives else plus

    def pair_errors(self, gradients: Floats) -> Floats:
        """Return the errors of the differences of all pairs, in the order of `np.triu_indices`."""
        spread = gradients @ self.root
        plus, minus = np.split(spread, [spread.shape[-1] - self.negatives], axis=-1)
        squares = pdist(plus, "sqeuclidean")
        with np.errstate(invalid="ignore"):
            return np.sqrt(squares - pdist(minus, "sqeuclidean") if self.negatives else squares)


class Sandwich(NamedTuple):
    """A checked request for a robust covariance. Groups and times are codes from 0."""

    kind: str
    use_correction: Any = False
    groups: tuple[np.ndarray, ...] = ()
    maxlags: int | None = None
    kernel: Callable[[int], Floats] = sandwich_covariance.weights_bartlett
    scaling_factor: float = 1.0


def _information(fit: Fit, prefer_expected: bool) -> Floats:
    problem, point = fit.white.problem, fit.point
    if prefer_expected and point.expected is not None:
        return point.expected
    information = point.observed.copy()
    held = []
    if problem.has_constant_nu and any(boundary.names == ["nu"] for boundary in fit.boundaries):
        held.append(problem.slices[DISPERSION])
    if fit.plain is not None:
        held.append(problem.slices[ZERO])
        if prefer_expected:
            information[: held[-1].start, : held[-1].start] = fit.plain.expected
    for at in held:  # an estimate on its boundary does not vary with the others
        own = information[at, at].copy()
        information[at, :] = information[:, at] = 0
        information[at, at] = own
    return information


def _observations(problem: Problem) -> float:
    count = problem.row_weights.sum()
    return count if count > len(problem.names) else len(problem.y)  # or they are no frequencies


def _row_root(fit: Fit, sandwich: Sandwich) -> Floats:
    """Return R with R.T @ R the covariance of the score, from independent rows."""
    problem, params = fit.white.problem, fit.point.params
    factors = problem.row_weights
    if sandwich.use_correction and sandwich.kind == "HC1":
        count = _observations(problem)
        factors = factors * count / max(count - params.size, 1)
    elif sandwich.use_correction and sandwich.kind in ("HC2", "HC3"):
        remainders = np.maximum(1 - problem.leverage(params) / problem.row_weights, 1e-8)
        factors = factors / remainders ** (1 if sandwich.kind == "HC2" else 2)
    triangle: Floats = np.zeros((params.size, params.size))
    for start in range(0, len(problem.y), CHUNK):
        rows = slice(start, start + CHUNK)
        scores = row_scores(problem.rows(rows), params)[1]
        triangle = stack_triangle(triangle, scores * np.sqrt(factors[rows, None]))
    return triangle


def _cluster_root(fit: Fit, groups: np.ndarray, use_correction: bool) -> Floats:
    problem, params, clusters = fit.white.problem, fit.point.params, groups.max() + 1
    totals = np.zeros((max(clusters, params.size), params.size))
    for start in range(0, len(problem.y), CHUNK):
        rows = slice(start, start + CHUNK)
        scores = row_scores(problem.rows(rows), params)[1]
        np.add.at(totals, groups[rows], scores * problem.row_weights[rows, None])
    count = _observations(problem)
    correction = clusters / (clusters - 1) * (count - 1) / max(count - params.size, 1)
    return stack_triangle(totals) * np.sqrt(correction if use_correction else 1)


def _score_covariance(fit: Fit, sandwich: Sandwich) -> Floats:
    """Return the covariance of the score for two-way clusters, or for rows in time."""
    if sandwich.kind == "cluster":
        cells = np.unique(np.column_stack(sandwich.groups), axis=0, return_inverse=True)[1].ravel()
        roots = [_cluster_root(fit, g, sandwich.use_correction) for g in (*sandwich.groups, cells)]
        first, second, both = (root.T @ root for root in roots)
        return first + second - both
    scores = row_scores(fit.white.problem, fit.point.params)[1]
    bare, lags = (scores, np.eye(scores.shape[1])), sandwich.maxlags
    options = {"weights_func": sandwich.kernel, "use_correction": sandwich.use_correction}
    if sandwich.kind == "HAC":
        return sandwich_covariance.cov_hac_simple(bare, lags, **options)
    if sandwich.kind == "hac-groupsum":
        return sandwich_covariance.cov_nw_groupsum(bare, lags, sandwich.groups[0], **options)
    edges = [0, *np.flatnonzero(np.diff(sandwich.groups[0])) + 1, len(scores)]
    return sandwich_covariance.cov_nw_panel(bare, lags, list(pairwise(edges)), **options)


def _for_estimated_weights(fit: Fit, root: Floats) -> Floats:
    """Return the root of Kenward and Roger's addition to the mean's covariance under REML.

    A formula for nu sets the rows' relative weights, whose own errors move the coefficients.
    """
    problem, params = fit.white.problem, fit.point.params
    at = problem.slices[MEAN]
    matrix = problem.blocks[MEAN].matrix
    weights = problem.mean_weights(params)
    slopes = predictor_slopes(Problem.mean_weights, problem, params)[DISPERSION]
    log_slopes = slopes / np.maximum(weights, 1e-300)
    basis, triangle = np.linalg.qr(matrix * np.sqrt(weights)[:, None])
    total: Floats = np.zeros((at.stop, at.stop))
    for direction in stack_triangle(root[problem.slices[DISPERSION]].T):
        moved = basis * (log_slopes * (problem.blocks[DISPERSION].matrix @ direction))[:, None]
        total = stack_triangle(total, moved - basis @ (basis.T @ moved))
    addition = np.zeros((params.size, at.stop))
    addition[at] = np.sqrt(2) * np.linalg.solve(triangle, total.T)
    return addition


def covariance_of(fit: Fit, sandwich: Sandwich | None = None) -> Covariance:
    root = inverse_root(_information(fit, prefer_expected=sandwich is None))[0]
    if sandwich is None:
        problem = fit.white.problem
        has_nu_formula = DISPERSION in problem.blocks and not problem.has_constant_nu
        if fit.ml_llf is not None and has_nu_formula and not fit.boundaries:
            root = np.hstack([root, _for_estimated_weights(fit, root)])
        return Covariance(fit.white.to_raw @ root)
    negatives = 0
    if sandwich.kind.startswith("HC"):
        meat = _row_root(fit, sandwich).T
    elif sandwich.kind == "cluster" and len(sandwich.groups) == 1:
        meat = _cluster_root(fit, sandwich.groups[0], sandwich.use_correction).T
    else:
        values, vectors = np.linalg.eigh(_score_covariance(fit, sandwich))
        meat, negatives = (vectors * np.sqrt(abs(values)))[:, ::-1], int((values < 0).sum())
    scale = np.sqrt(sandwich.scaling_factor)
    return Covariance(scale * fit.white.to_raw @ (root @ (root.T @ meat)), negatives)
