"""The adjusted profile likelihood of Cox and Reid: REML for a model with no random effects.

For a dispersion psi it is l(beta_hat(psi), psi) - log det(X' W X / 2 pi) / 2, where W is the
expected information for the mean's predictor. A zero part is maximised along with beta.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._checks import RefusalError
from ..._core import Floats
from .._linalg.matrices import Matrix, as_dense, as_sparse, column_lengths, entries, product_lengths
from .._linalg.products import cross_product, with_square
from .._linalg.roots import estimable_basis, inverse_root, log_abs_determinant, log_determinant
from .._predictors import DISPERSION, MEAN
from .differences import parameter_steps, predictor_slopes
from .likelihood import Point, evaluate
from .problem import Problem
from .solver import Ascent, evaluate_penalised, maximise
from .whitening import Whitened, weighted_gram

FLAT = 1e-6  # the information left to a coefficient that has run off is far below this
_FEW_COEFFICIENTS = 0.02  # for each row; below it, the bias that is left is too small to look for
_BIAS_FACTOR = 0.3
_RUN_OFF = 100.0  # the variance of a log mean that has no estimate


def _weights(rows: Problem, params: Floats) -> Floats:
    """The adjustment needs a mean that is orthogonal to nu, which mu is not under truncation."""
    mu, nu, _ = rows.row_parameters(params)
    return rows.mean_weights(params) * rows.family.orthogonal_slope(mu, nu) ** 2


class Adjustment:
    """The term -log det(X' W X / 2 pi) / 2, over the directions that have an estimate.

    A level with only zeros has none: its term would grow for as long as its coefficient fell.
    """

    def __init__(self, white: Whitened, params: Floats) -> None:
        self.problem, at = white.problem, white.problem.slices[MEAN]
        information, from_raw = self._information(params), white.from_raw[at, at]
        least = FLAT * self.problem.mean_weight if self.problem.has_log_link else -np.inf
        self.basis, flat = estimable_basis(information, least)
        log_volume = log_abs_determinant(from_raw)
        if flat.shape[1]:  # the columns are not orthonormal
            gram, weight = weighted_gram(self.problem, MEAN)
            log_volume += log_determinant(as_sparse(flat.T @ gram @ flat) / weight) / 2
        self.constant = self.basis.shape[1] * np.log(2 * np.pi) / 2 - log_volume

    def _information(self, params: Floats) -> Matrix:
        def information(rows: Problem) -> Matrix:
            matrix = rows.predictors[MEAN].matrix
            return cross_product(matrix, _weights(rows, params), matrix)

        return self.problem.total(information)

    def value(self, params: Floats) -> float:
        information = self.basis.T @ self._information(params) @ self.basis
        if not np.isfinite(information.sum()):
            return np.nan
        return float(self.constant - log_determinant(information) / 2)

    def gradient(self, params: Floats) -> Floats:
        information = self.basis.T @ self._information(params) @ self.basis
        root = self.basis @ inverse_root(information)[0]

        def gradient(rows: Problem) -> Floats:
            variances = product_lengths(rows.predictors[MEAN].matrix, root) ** 2
            return rows.summed_jacobian(predictor_slopes(_weights, rows, params), -variances / 2)

        return self.problem.total(gradient)


class Profiled(NamedTuple):
    """The best fit at one dispersion."""

    adjusted: Point  # in the dispersion's parameters
    whole: Point  # the plain likelihood, in all parameters
    inner: Ascent  # in all the other parameters


class AdjustedProfile:
    """The objective in the dispersion's parameters. Each value starts from the best so far."""

    def __init__(self, white: Whitened, params: Floats, maxiter: int) -> None:
        self.problem, self.maxiter = white.problem, maxiter
        self.adjustment = Adjustment(white, params)
        self.is_outer = self.problem.is_of_nu
        self.start, self.best_value = params, -np.inf
        self.last: Profiled | None = None

    def _tangent(self, point: Point) -> Floats:
        """Return how all parameters follow the dispersion's along the profile."""
        inner, outer = ~self.is_outer, self.is_outer
        root = inverse_root(point.observed[inner][:, inner])[0]
        root = root[:, column_lengths(root) ** 2 < 1 / FLAT]
        tangent = np.zeros((outer.size, outer.sum()))
        tangent[outer] = np.eye(outer.sum())
        tangent[inner] = -root @ (root.T @ as_dense(point.observed[inner][:, outer]))
        return tangent

    def _slope(self, point: Point) -> Floats:
        """Return the adjustment's derivative along the profile."""
        if not np.isfinite(entries(point.observed)).all():
            return np.full(self.is_outer.sum(), np.nan)
        return self.adjustment.gradient(point.params) @ self._tangent(point)

    def _inner_ascent(self, params: Floats) -> Ascent | None:
        nu = self.problem.row_parameters(params)[DISPERSION]
        held = Whitened.already(self.problem.with_fixed_nu(nu))
        start = evaluate_penalised(held, params[~self.is_outer])
        return None if start is None else maximise(held, start, self.maxiter)

    @np.errstate(all="ignore")  # a trial step may leave the range
    def at(self, dispersion: Floats) -> Profiled | None:
        params = self.start.copy()
        params[self.is_outer] = dispersion
        if (inner := self._inner_ascent(params)) is None:
            return None
        params[~self.is_outer] = inner.point.params
        whole, change = evaluate(self.problem, params), self.adjustment.value(params)
        if not np.isfinite(change + whole.observed.sum()):
            return None
        tangent = self._tangent(whole)
        slope = self.adjustment.gradient(params) @ tangent
        steps = parameter_steps(self.problem, params, 1e-3)[self.is_outer]
        moved = [self._slope(evaluate(self.problem, params + move)) for move in (tangent * steps).T]
        bend = (np.array(moved) - slope) / steps[:, None]
        observed = tangent.T @ whole.observed @ tangent - (bend + bend.T) / 2
        if not np.isfinite(observed).all():
            return None
        value, score = whole.value + change, whole.score[self.is_outer] + slope
        if value > self.best_value:
            self.start, self.best_value = params, value
        return Profiled(Point(dispersion, value, score, observed, None), whole, inner)

    def __call__(self, dispersion: Floats) -> Point | None:
        self.last = self.at(dispersion)
        return self.last and self.last.adjusted

    def as_ascent(self, outer: Ascent) -> Ascent:
        """Return an ascent in all parameters, with the adjusted value and curvature for nu."""
        is_last = self.last is not None and self.last.adjusted is outer.point
        profiled = self.last if is_last else self.at(outer.point.params)
        assert profiled is not None
        adjusted, whole, inner = profiled
        at, tangent = self.problem.slices[DISPERSION], self._tangent(whole)
        change = adjusted.observed - tangent.T @ whole.observed @ tangent
        square = as_dense(whole.observed[at, at]) + change
        whole = whole._replace(observed=with_square(whole.observed, at, square))
        is_interior = not (self.problem.has_constant_nu and adjusted.params[0] == 0)
        if whole.expected is not None and is_interior:
            whole = whole._replace(expected=with_square(whole.expected, at, adjusted.observed))
        step = np.empty(self.is_outer.size)
        step[self.is_outer], step[~self.is_outer] = outer.step, inner.step
        converged = outer.converged and inner.converged
        return Ascent(whole._replace(value=adjusted.value), step, converged, outer.iterations)


def _climb_adjusted(white: Whitened, start: Floats, maxiter: int) -> Ascent | None:
    """A coefficient may run off on the way. Its term must then go, and the climb start again."""
    at = white.problem.slices[DISPERSION]
    dispersion = replace(
        white.problem, predictors={DISPERSION: white.problem.predictors[DISPERSION]}
    )
    outer = Whitened(dispersion, white.to_raw[at, at], white.from_raw[at, at], None)
    profile, ascent = AdjustedProfile(white, start, maxiter), None
    while (point := profile(start[at])) is not None:
        ascent = profile.as_ascent(maximise(outer, point, maxiter, profile))
        directions = profile.adjustment.basis.shape[1]
        profile = AdjustedProfile(white, ascent.point.params, maxiter)
        if profile.adjustment.basis.shape[1] >= directions:
            break
    return ascent


def maximise_adjusted(white: Whitened, starts: list[Floats], maxiter: int) -> Ascent:
    """Climb from the first of `starts` that converges; or else return the highest ascent."""
    ascents = []
    for start in starts:
        if (ascent := _climb_adjusted(white, start, maxiter)) is not None:
            if ascent.converged:
                return ascent
            ascents.append(ascent)
    if not ascents:
        raise RefusalError("the adjusted likelihood is not finite for these data: use reml=False")
    return max(ascents, key=lambda ascent: ascent.point.value)


def remaining_bias(problem: Problem, params: Floats) -> tuple[float, float]:
    """Return about how far the adjusted estimate of log nu is still too high, and its error.

    The adjustment takes each coefficient's likelihood for a parabola, which it is not where a level
    has few counts. The bias then follows the variance of each fitted log mean, weighted by the
    row's leverage. The factor is from simulations with 2 to 10 rows a level and means from 0.2.
    """
    problem = problem.weighted_rows()
    if len(problem.predictors[MEAN].names) < _FEW_COEFFICIENTS * problem.total_weight:
        return 0.0, 0.0
    leverages, mean = problem.leverage(params), problem.curves(params)[MEAN]
    weights = np.maximum(problem.mean_weights(params), 1e-300)
    variances = leverages / weights * (mean.slope / mean.value) ** 2
    has_estimate = variances < _RUN_OFF
    df = max(float((problem.row_weights - leverages)[has_estimate].sum()), 1.0)
    return _BIAS_FACTOR * float(leverages[has_estimate] @ variances[has_estimate]) / df, np.sqrt(
        2 / df
    )
