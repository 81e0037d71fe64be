"""Covariances of the estimates, as factors L with covariance L @ L.T.

A factor keeps its digits where the covariance itself would cancel, as for a year and its square.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from ..._core import Floats
from .._blocks import DISPERSION, MEAN, ZERO
from .._matrices import (
    Matrix,
    as_dense,
    is_dense,
    outer_square,
    product_lengths,
    row_lengths,
    scale_rows,
)
from .boundaries import runaway_of
from .differences import predictor_slopes
from .fit import Fit
from .problem import Problem
from .products import cross_product, with_square
from .roots import Squares, inverse_root, stack_triangle
from .sandwich import Sandwich, score_root

OPEN = 1e3  # the standard error, on a log scale, of what has no estimate
MOVES = 1e-5  # along a direction without an estimate, a function moves by more or by rounding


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
        if prefer_expected:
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
    moves = (log_slopes * (problem.blocks[DISPERSION].matrix @ d) for d in directions)
    matrix = problem.blocks[MEAN].matrix
    found = (_dense_addition if is_dense(matrix) else _sparse_addition)(matrix, weights, moves)
    return np.sqrt(2) * np.pad(found, [(0, params.size - len(found)), (0, 0)])


def _dense_addition(matrix: Floats, weights: Floats, moves: Iterable[Floats]) -> Floats:
    basis, triangle = np.linalg.qr(scale_rows(matrix, np.sqrt(weights)))
    total: Floats = np.zeros_like(triangle)
    for move in moves:
        moved = scale_rows(basis, move)
        total = stack_triangle(total, moved - basis @ (basis.T @ moved))
    return np.linalg.solve(triangle, total.T)


def _sparse_addition(matrix: Matrix, weights: Floats, moves: Iterable[Floats]) -> Floats:
    """The same from cross products, since an orthonormal basis would be dense."""
    root = inverse_root(cross_product(matrix, weights, matrix))[0]
    total, squares = np.zeros(root.shape), np.zeros_like(weights)
    for move in moves:
        total -= outer_square(cross_product(matrix, weights * move, matrix) @ root)
        squares += move**2
    total += as_dense(cross_product(matrix, weights * squares, matrix))
    return root @ (root.T @ Squares(None, total).root.T)


def covariance_of(fit: Fit, sandwich: Sandwich | None = None) -> Covariance:
    problem, to_raw = fit.white.problem, fit.white.to_raw
    information = _information(fit, prefer_expected=sandwich is None)
    root, runaway = inverse_root(information)[0], runaway_of(fit.boundaries, len(problem.names))
    if sandwich is not None:
        meat, negatives = score_root(problem, fit.point.params, sandwich)
        meat = root.T @ meat
        root = np.sqrt(sandwich.scaling_factor) * (to_raw @ root) @ meat
        if runaway.shape[1]:  # in a level of zeros every score is 0, and so is the sandwich
            root = np.hstack([OPEN * as_dense(to_raw @ runaway), root])
        return Covariance(root, negatives, to_raw @ runaway)
    has_nu_formula = DISPERSION in problem.blocks and not problem.has_constant_nu
    if fit.ml_llf is not None and has_nu_formula and not fit.boundaries:
        root = np.hstack([as_dense(root), _for_estimated_weights(fit, root)])
    return Covariance(to_raw @ root, 0, to_raw @ runaway)
