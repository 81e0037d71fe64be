"""The choice of smoothing parameters by REML, for a model without random effects.

With S the penalty and A the information, the restricted likelihood is

    l(b) - b' S b / 2 + log det(S) / 2 - log det(A + S) / 2.

Each round maximises this in the log smoothing parameters on a quadratic model of l, which takes no
pass over the rows, and then takes one step in the coefficients b. The last term also depends on b
and nu, through A. Its gradient, the tilt, joins the score of nu, which so allows for the smooths.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core import Floats
from .._linalg.roots import inverse_root, log_abs_determinant, positive_part
from .._predictors import DISPERSION, MEAN, ZERO
from .differences import predictor_slopes
from .likelihood import Point, row_information
from .passes import threaded_total
from .problem import Problem
from .reml import FLAT
from .solver import Ascent, evaluate_penalised, maximise, penalised
from .starts import MultiStart, first_point
from .whitening import Whitened

_FIRST_MOVE, _LONGEST_MOVE, _LONGEST_STEP = 4.0, 16.0, 3.0  # of a log smoothing parameter
_RANGE = 45.0  # around its start
_SETTLED, _SMALL_MOVE = 1e-4, 0.2
_STRAIGHT = 1e-6  # a gradient that is left when a smooth has all but reached its line
_MAX_STEPS = 40
_VAGUE = 0.1  # added to a log smoothing parameter's information, which is 0 at a straight line


def first_log_lambdas(problem: Problem) -> Floats:
    """Return those at which about half of each smooth's functions are free."""
    found = []
    for kind, predictor in problem.predictors.items():
        weights = problem.row_weights / 4
        if kind == MEAN:
            mean = np.average(problem.rough_counts, weights=weights) + 0.1
            scale = 1.0 if problem.has_log_link else (mean * problem.link.deriv(mean)) ** -2
            weights = problem.row_weights * mean * scale
        for at, penalties in predictor.smooths:
            information = np.einsum("i,ij,ij->j", weights, *[predictor.matrix[:, at]] * 2) + 1e-300
            found += [np.log(information[own > 0] / own[own > 0]).mean() for own in penalties]
    return np.array(found)


def _is_of_nu(problem: Problem) -> np.ndarray:
    is_of_nu = np.zeros(len(problem.names), dtype=bool)
    is_of_nu[problem.slices.get(DISPERSION, slice(0))] = True
    return is_of_nu


def _information(point: Point) -> Floats:
    return positive_part(point.observed) if point.expected is None else point.expected


class _Working(NamedTuple):
    """The restricted likelihood's quadratic model, at some smoothing parameters."""

    value: float
    gradient: Floats
    curvature: Floats  # minus the Hessian
    covariance: Floats
    moves: Floats  # of the coefficients, with each log smoothing parameter


class _WorkingModel:
    """It holds a constant nu, and moves all the other parameters."""

    def __init__(self, problem: Problem, point: Point, tilt: Floats) -> None:
        of_nu = _is_of_nu(problem)
        self.is_moved = kept = ~(of_nu & problem.has_constant_nu)
        information = _information(point)[np.ix_(kept, kept)]
        self.information = information + FLAT * problem.mean_weight * np.eye(kept.sum())
        self.params, self.penalties = point.params[kept], problem.penalties[:, kept]
        self.score, self.tilt = (point.score + tilt * of_nu)[kept], (tilt * ~of_nu)[kept]

    def at(self, log_lambdas: Floats) -> _Working:
        each = np.exp(log_lambdas)[:, None] * self.penalties
        total = each.sum(axis=0)
        root = inverse_root(self.information + np.diag(total))[0]
        covariance, shares = root @ root.T, each / np.maximum(total, 1e-300)
        step = covariance @ (self.score - total * self.params)
        params = self.params + step
        pulls = each * params
        moves = -covariance @ pulls.T
        edf = np.einsum("ij,ij->i", covariance, self.information)
        slopes = (shares @ edf - pulls @ params) / 2
        curvature = pulls @ moves + (shares @ shares.T - each @ covariance**2 @ each.T) / 2
        value = (self.score + self.tilt - self.information @ step / 2) @ step
        value += (np.log(total[total > 0]).sum() - total @ params**2) / 2 + log_abs_determinant(
            root
        )
        gradient = slopes + self.tilt @ moves
        return _Working(value, gradient, curvature - np.diag(slopes), covariance, moves)

    def climb(self, log_lambdas: Floats, low: Floats, high: Floats) -> Floats:
        """Return the maximum within bounds, by Newton's method."""
        here = self.at(log_lambdas)
        for _ in range(_MAX_STEPS):
            may_rise = (here.gradient > _STRAIGHT) & (log_lambdas < high)
            is_free = may_rise | ((here.gradient < -1e-4 * _STRAIGHT) & (log_lambdas > low))
            root = inverse_root(here.curvature[np.ix_(is_free, is_free)])[0]
            step = np.zeros_like(log_lambdas)
            step[is_free] = root @ (here.gradient[is_free] @ root)
            if (length := abs(step).max()) < _SETTLED / 10:
                break
            for share in min(1.0, _LONGEST_STEP / length) * 0.5 ** np.arange(12):
                moved = np.clip(log_lambdas + share * step, low, high)
                if (there := self.at(moved)).value > here.value - 1e-11 * (1 + abs(here.value)):
                    break
            else:
                break
            log_lambdas, here = moved, there
        return log_lambdas


def _integrated(problem: Problem, point: Point, penalty: Floats) -> tuple[np.ndarray, Floats]:
    """Return the parameters that REML integrates out, all but nu's, and their covariance's root."""
    is_integrated = ~_is_of_nu(problem)
    matrix = _information(point) + penalty + FLAT * problem.mean_weight * np.eye(len(penalty))
    root = np.zeros((len(penalty), is_integrated.sum()))
    root[is_integrated] = inverse_root(matrix[np.ix_(is_integrated, is_integrated)])[0]
    return is_integrated, root


@np.errstate(all="ignore")
def _tilt_of_rows(rows: Problem, params: Floats, root: Floats) -> Floats:
    kinds = [kind for kind in (MEAN, ZERO) if kind in rows.predictors]
    loadings = {k: root[rows.slices[k]].T @ rows.predictors[k].matrix.T for k in kinds}
    covariances = {
        (a, b): np.einsum("ji,ji->i", loadings[a], loadings[b]) * (1 if a == b else 2)
        for a in kinds
        for b in kinds
        if a <= b
    }

    def trace(moved: Problem, at: Floats) -> Floats:
        information = row_information(moved, at)
        return sum(own * information.get(pair, 0.0) for pair, own in covariances.items())

    return np.nan_to_num(rows.summed_jacobian(predictor_slopes(trace, rows, params), -0.5))


def _tilt(problem: Problem, point: Point, penalty: Floats) -> Floats:
    """Return the gradient of -log det(A + S) / 2. For nu, the coefficients follow it."""
    is_integrated, root = _integrated(problem, point, penalty)
    tilt = threaded_total(problem, partial(_tilt_of_rows, params=point.params, root=root))
    return tilt - ~is_integrated * (point.observed @ root @ (tilt @ root))


def _tilted(point: Point, tilt: Floats, origin: Floats) -> Point:
    value = point.value + float(tilt @ (point.params - origin))
    return point._replace(value=value, score=point.score + tilt)


class SmoothFit(NamedTuple):
    white: Whitened  # with the chosen penalty
    ascent: Ascent  # its point has the penalty too
    log_lambdas: Floats
    tilt: Floats

    @property
    def penalty(self) -> Floats:
        return np.diag(np.exp(self.log_lambdas) @ self.white.problem.penalties)

    @property
    def unpenalised(self) -> Point:
        return penalised(self.ascent.point, -self.penalty)

    @property
    def restricted_llf(self) -> float:
        """The flat prior is on the user's own unpenalised coefficients."""
        problem, penalty = self.white.problem, self.penalty
        is_integrated, root = _integrated(problem, self.unpenalised, penalty)
        precisions, own = penalty.diagonal()[is_integrated], np.ix_(is_integrated, is_integrated)
        volume = log_abs_determinant(self.white.to_raw[own] @ root[is_integrated])
        constant = np.log(precisions[precisions > 0]).sum() + (precisions == 0).sum() * np.log(
            2 * np.pi
        )
        return float(self.ascent.point.value + volume + constant / 2)

    def uncertainty(self) -> tuple[Floats, Floats, Floats]:
        """Return the information, the covariance, and the root of what the choice adds to that."""
        model = _WorkingModel(self.white.problem, self.unpenalised, self.tilt)
        here, kept = model.at(self.log_lambdas), model.is_moved
        values, vectors = np.linalg.eigh(here.curvature)
        spread = np.eye(kept.size)[:, kept]
        moves = spread @ here.moves @ (vectors / np.sqrt(abs(values) + _VAGUE))
        return spread @ model.information @ spread.T, spread @ here.covariance @ spread.T, moves


def _step(fit: SmoothFit, log_lambdas: Floats, tilt: Floats) -> tuple[SmoothFit, float]:
    """Take one step in the parameters under a new penalty. Also return what it gains."""
    white, point = fit.white.with_smoothing(log_lambdas), fit.unpenalised
    of_nu = tilt * _is_of_nu(white.problem)

    def objective(params: Floats) -> Point | None:
        found = evaluate_penalised(white, params)
        return found and _tilted(found, of_nu, point.params)

    start = _tilted(penalised(point, white.penalty), of_nu, point.params)
    ascent = maximise(white, start, 1, objective)
    reached = ascent._replace(point=_tilted(ascent.point, -of_nu, point.params))
    return SmoothFit(white, reached, log_lambdas, tilt), ascent.point.value - start.value


def _alternate(fit: SmoothFit, maxiter: int) -> SmoothFit:
    problem, first = fit.white.problem, first_log_lambdas(fit.white.problem)
    tolerance = 1e-9 * problem.mean_weight * max(1, problem.size / 1000)
    reach, move = np.full(len(first), _FIRST_MOVE), np.zeros(len(first))
    for iteration in range(1, maxiter + 1):
        point, old, tilt = fit.unpenalised, fit.log_lambdas, fit.tilt
        # Beside many rows the tilt is slight, and so a small change of it does not show.
        if iteration == 1 or not problem.has_many_rows or abs(move).max() > _SMALL_MOVE:
            tilt = _tilt(problem, point, fit.penalty)
        bounds = np.maximum(old - reach, first - _RANGE), np.minimum(old + reach, first + _RANGE)
        log_lambdas = _WorkingModel(problem, point, tilt).climb(old, *bounds)

        # The model changes with the coefficients, so its maximum may swing to and fro.
        move, last_move = log_lambdas - old, move
        reach[abs(move) > 0.99 * reach] *= 1.5
        swings = move * last_move < -0.5 * last_move**2
        reach = np.where(swings, abs(move) / 2, np.minimum(reach, _LONGEST_MOVE))

        fit, gain = _step(fit, log_lambdas, tilt)
        is_settled = abs(move).max() < _SETTLED and gain < tolerance
        ascent = Ascent(*fit.ascent[:2], is_settled and fit.ascent.converged, iteration)
        fit = fit._replace(ascent=ascent)
        if is_settled:
            break
    return fit


def choose_smoothness(white: Whitened, start: Floats | None, maxiter: int) -> SmoothFit:
    """`start` holds whitened parameters."""
    problem, log_lambdas = white.problem, first_log_lambdas(white.problem)
    white = white.with_smoothing(log_lambdas)
    point = first_point(white) if start is None else evaluate_penalised(white, start)
    assert point is not None
    ascent = maximise(white, point, min(maxiter, 3), roughly=float(point.params.size))
    fit = SmoothFit(
        white, ascent._replace(converged=False), log_lambdas, np.zeros_like(point.params)
    )
    fit = _alternate(fit, maxiter)
    may_peak_twice = problem.family.zeros == "inflated" or problem.upper is not None
    if may_peak_twice and maxiter:
        other = MultiStart(maxiter).run(fit.white, fit.ascent.point)[0]
        fit = _alternate(fit._replace(ascent=other), maxiter)
    return fit
