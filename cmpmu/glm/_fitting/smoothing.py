"""The choice of smoothing parameters by REML, for a model without random effects.

With S the penalty and A the information, the restricted likelihood is

    l(b) - b' S b / 2 + log det(S) / 2 - log det(A + S) / 2.

Each round maximises this in the log smoothing parameters on a quadratic model of l, which takes no
pass over the rows, and then takes one step in the coefficients b. The last term also depends on b
and nu, through A. Its gradient, the tilt, joins the score of nu, which so allows for the smooths.

The criterion is the Laplace approximation of Wood (2011), with the expected information for A.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core import Floats
from .._linalg.roots import log_abs_determinant
from .._predictors import MEAN
from .information import expected_information
from .likelihood import Point
from .problem import Problem
from .solver import Ascent, evaluate_penalised, gain_tolerance, maximise, penalised
from .starts import MultiStart, first_point
from .tilt import Tilt, integrated_root
from .whitening import Whitened
from .working_model import SETTLED, Tick, WorkingModel

VAGUE = 0.1  # added to a log smoothing parameter's information, which is 0 at a straight line
_FIRST_MOVE, _LONGEST_MOVE = 4.0, 24.0  # of a log smoothing parameter
_RANGE = 45.0  # around its start
_UNBRAKED_ROUNDS = 4
# As a share of a typical row's information. An edf moves by some 20 times as much, which is less
# than SETTLED leaves open. Yet it is 100 times the `gain_tolerance` at which a run-off stops.
_RIDGE = 1e-7
# On the scale of log nu or of the logit: a bend that has run off, and the sd of one that is held.
_RUN_OFF, _HELD_SD = 25.0, 2.0


def _typical_count(problem: Problem) -> tuple[float, float]:
    """Return the average count, and there the slope of the log mean in the linear predictor."""
    weights = problem.row_weights
    mean = float(np.average(problem.rough_counts, weights=weights))
    if problem.has_log_link:
        return mean, 1.0
    exposure = 1.0 if problem.exposure is None else np.average(problem.exposure, weights=weights)
    rate = mean / exposure
    return mean, float(1 / (rate * problem.link.deriv(rate)))


def first_log_lambdas(problem: Problem) -> Floats:
    """Return those at which about half of each smooth's functions are free."""
    found = []
    for kind, predictor in problem.predictors.items():
        weights: Floats = problem.row_weights / 4
        if kind == MEAN:
            mean, log_slope = _typical_count(problem)
            weights = problem.row_weights * (mean + 0.1) * log_slope**2
        for at, penalties in predictor.smooths:
            information = np.einsum("i,ij,ij->j", weights, *[predictor.matrix[:, at]] * 2) + 1e-300
            found += [np.log(information[own > 0] / own[own > 0]).mean() for own in penalties]
    return np.array(found)


def _least_log_lambdas(problem: Problem) -> Floats:
    """Return those at which the smooths of nu and of the zeros can bend only moderately."""
    found = []
    for kind, predictor in problem.predictors.items():
        for at, penalties in predictor.smooths:
            squares = np.average(predictor.matrix[:, at] ** 2, 0, problem.row_weights)
            for own in penalties:
                prior_variance = (squares[own > 0] / own[own > 0]).sum() + 1e-300
                found.append(-np.inf if kind == MEAN else np.log(prior_variance / _HELD_SD**2))
    return np.array(found)


def _has_run_off(problem: Problem, params: Floats) -> bool:
    """Whether a smooth of nu or of the zeros heads for infinity in some rows.

    Those rows then say nothing more, so REML lowers the penalty, and the smooth goes further still.
    """
    bending = params * problem.penalties.any(axis=0)
    return any(
        abs(predictor.matrix @ bending[problem.slices[kind]]).max() > _RUN_OFF
        for kind, predictor in problem.predictors.items()
        if kind != MEAN and predictor.smooths
    )


def _ridge(problem: Problem) -> Floats:
    """Return the information that keeps a direction without an estimate out of the determinant.

    A penalty does that for its own columns. The others are whitened, so only the link's unit is
    left in them. The ridge counts observations, so that weights equal repeated rows.
    """
    mean, log_slope = _typical_count(problem)
    per_row = mean / (1 + mean)  # on the log mean, from a geometric count: no nu gives less
    ridge = np.where(problem.penalties.any(axis=0), 0.0, _RIDGE * per_row * problem.total_weight)
    ridge[problem.slices[MEAN]] *= log_slope**2
    ridge[problem.is_of_nu & problem.has_constant_nu] = 0  # it is in no determinant
    return ridge


def _information(problem: Problem, point: Point) -> Floats:
    information = point.expected
    if information is None:
        information = expected_information(problem, point.params)
    return information + np.diag(_ridge(problem))


class SmoothFit(NamedTuple):
    white: Whitened  # with the chosen penalty
    ascent: Ascent  # its point has the penalty too
    log_lambdas: Floats
    tilt: Floats
    least: Floats | None = None  # lower limits of `log_lambdas`, once a smooth has run off

    @property
    def is_held(self) -> bool:
        return self.least is not None and bool((self.log_lambdas <= self.least + SETTLED).any())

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
        root = integrated_root(problem, _information(problem, self.unpenalised) + penalty)
        is_integrated = ~problem.is_of_nu
        precisions, own = penalty.diagonal()[is_integrated], np.ix_(is_integrated, is_integrated)
        volume = log_abs_determinant(self.white.to_raw[own] @ root[is_integrated])
        constant = np.log(precisions[precisions > 0]).sum() + (precisions == 0).sum() * np.log(
            2 * np.pi
        )
        return float(self.ascent.point.value + volume + constant / 2)

    def uncertainty(self) -> tuple[Floats, Floats, Floats]:
        """Return the information, the covariance, and the root of what the choice adds to that."""
        problem, point = self.white.problem, self.unpenalised
        model = WorkingModel(problem, point, _information(problem, point), self.tilt)
        here, kept = model.at(self.log_lambdas), model.is_moved
        values, vectors = np.linalg.eigh(here.curvature)
        information, covariance = np.zeros((2, kept.size, kept.size))
        information[np.ix_(kept, kept)] = model.information
        covariance[np.ix_(kept, kept)] = here.covariance
        moves = np.zeros((kept.size, len(values)))
        moves[kept] = here.moves @ (vectors / np.sqrt(abs(values) + VAGUE))
        return information, covariance, moves


def _settled_move(problem: Problem) -> float:
    """Return the move of a log smoothing parameter after which the rounds may stop.

    The more rows, the closer the quadratic model, and the less a move leaves to do.
    """
    return SETTLED * min(max(problem.size / 500, 1), 200) if problem.has_many_rows else SETTLED


def _step(fit: SmoothFit, log_lambdas: Floats, tilt: Tilt) -> tuple[SmoothFit, float]:
    """Take one step in the parameters under a new penalty. Also return what it gains."""
    white, point = fit.white.with_smoothing(log_lambdas), fit.unpenalised
    lean = partial(tilt.of_nu(white.problem).added_to, origin=point.params)

    def objective(params: Floats) -> Point | None:
        found = evaluate_penalised(white, params)
        return found and lean(found)

    start = lean(penalised(point, white.penalty))
    # Such a gain is not worth another pass over many rows.
    negligible = (_settled_move(white.problem) / 20) ** 2 if white.problem.has_many_rows else 0.0
    ascent = maximise(white, start, 1, objective, roughly=negligible)
    reached = ascent._replace(point=lean(ascent.point, sign=-1.0))
    return SmoothFit(
        white, reached, log_lambdas, tilt.slopes, fit.least
    ), ascent.point.value - start.value


class _Pace:
    """Damps the rounds where they swing to and fro, as each changes what the next one maximises."""

    def __init__(self, reach: Floats) -> None:
        self.reach = reach  # how far each log smoothing parameter may move
        self.brake = 0.0  # the share of nu's information that is added to its curvature
        self.move: Floats = np.zeros_like(reach)
        self._nu_step: Floats = np.zeros(1)
        self._rounds = 0

    def record(self, move: Floats, nu_step: Floats) -> None:
        reach = self.reach * np.where(abs(move) > 0.99 * self.reach, 1.5, 1)
        swings = move * self.move < -0.5 * self.move**2
        self.reach = np.where(swings, abs(move) / 2, np.minimum(reach, _LONGEST_MOVE))
        nu_swings = np.sum(nu_step * self._nu_step) < -0.5 * np.sum(self._nu_step**2)
        is_early = self._rounds < _UNBRAKED_ROUNDS
        self.brake = 2 * self.brake + 0.5 if nu_swings and not is_early else 0.8 * self.brake
        self.move, self._nu_step, self._rounds = move, nu_step, self._rounds + 1


def _alternate(fit: SmoothFit, first: Floats, maxiter: int, tick: Tick) -> SmoothFit:
    """The log smoothing parameters stay within a range around `first`."""
    problem = fit.white.problem
    of_nu, is_long = problem.is_of_nu, problem.has_many_rows
    tolerance = gain_tolerance(problem)
    pace = _Pace(np.full(len(first), _LONGEST_MOVE if is_long else _FIRST_MOVE))
    settled, tilt, tilted_at = _settled_move(problem), None, fit.ascent.point.params
    for iteration in range(1, maxiter + 1):
        point, old = fit.unpenalised, fit.log_lambdas
        information = _information(problem, point)
        # With many rows the tilt is so slight that a small change of it does not show.
        has_moved = abs(pace.move).max() > 20 * settled
        sizes = np.where(of_nu & problem.has_constant_nu, abs(point.params), 1)
        has_moved |= (abs(point.params - tilted_at) > settled * sizes).any()
        if tilt is None or not is_long or has_moved:
            tilt, tilted_at = Tilt.at(problem, point, information + fit.penalty), point.params
        bounds = np.clip([old - pace.reach, old + pace.reach], first - _RANGE, first + _RANGE)
        if fit.least is not None:
            bounds = np.maximum(bounds, fit.least)
        model = WorkingModel(problem, point, information, tilt.slopes)
        log_lambdas = model.climb(old, bounds[0], bounds[1], tick)
        braking = pace.brake * information * np.outer(of_nu, of_nu)
        fit, gain = _step(fit, log_lambdas, tilt._replace(curvature=tilt.curvature + braking))
        tick()
        pace.record(log_lambdas - old, (fit.ascent.point.params - point.params) * of_nu)
        is_settled = abs(pace.move).max() < settled and gain < tolerance
        ascent = Ascent(*fit.ascent[:2], is_settled and fit.ascent.converged, iteration)
        fit = fit._replace(ascent=ascent)
        if is_settled or (fit.least is None and _has_run_off(problem, ascent.point.params)):
            break
    return fit


def _from_start(
    white: Whitened, start: Floats | None, maxiter: int, tick: Tick, least: Floats | None = None
) -> SmoothFit:
    problem, first = white.problem, first_log_lambdas(white.problem)
    log_lambdas = first if least is None else np.maximum(first, least)
    white = white.with_smoothing(log_lambdas)
    point = first_point(white) if start is None else evaluate_penalised(white, start)
    assert point is not None
    near_enough = max(point.params.size, problem.size / 100)
    ascent = maximise(white, point, min(maxiter, 3), roughly=near_enough)._replace(converged=False)
    fit = SmoothFit(white, ascent, log_lambdas, np.zeros_like(point.score), least)
    fit = _alternate(fit, first, maxiter, tick)
    may_peak_twice = problem.family.zeros == "inflated" or problem.upper is not None
    if may_peak_twice and maxiter:
        other = MultiStart(maxiter).run(fit.white, fit.ascent.point)[0]
        fit = _alternate(fit._replace(ascent=other), first, maxiter, tick)
    return fit


def choose_smoothness(white: Whitened, start: Floats | None, maxiter: int, tick: Tick) -> SmoothFit:
    """`start` holds whitened parameters."""
    fit = _from_start(white, start, maxiter, tick)
    if _has_run_off(white.problem, fit.ascent.point.params):
        return _from_start(white, start, maxiter, tick, _least_log_lambdas(white.problem))
    return fit
