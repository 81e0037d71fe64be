"""Fisher scoring, then Newton's method, with a line search and one bound: a constant nu >= 0."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core import Floats
from .._linalg.matrices import Matrix, entries
from .._linalg.products import with_square
from .._linalg.roots import inverse_root, positive_part
from .._predictors import DISPERSION
from .likelihood import Point, evaluate
from .problem import Problem
from .whitening import Whitened

_FIRST_RADIUS = 3.0
_NEGLIGIBLE_STEP = 1e-8
_MAX_IDLE_STEPS = 20  # steps without gain, as at the kinks that a huge nu gives the likelihood


class Ascent(NamedTuple):
    point: Point
    step: Floats  # the next Newton step: still long in a direction that has no maximum
    converged: bool
    iterations: int


def _scoring_matrix(point: Point, problem: Problem) -> Matrix | None:
    """Return the expected information, with log nu's block raised to the observed curvature.

    The expected one vanishes like nu**2, and alone would send nu far past its maximum.
    """
    if point.expected is None or not problem.has_nu_formula:
        return point.expected
    at = problem.slices[DISPERSION]
    raised = positive_part(point.observed[at, at] - point.expected[at, at])
    return with_square(point.expected, at, point.expected[at, at] + raised)


def _newton_step(point: Point, problem: Problem, is_free: np.ndarray) -> Floats:
    def free_root(matrix: Matrix) -> tuple[Matrix, bool]:
        return inverse_root(matrix if is_free.all() else matrix[is_free][:, is_free])

    score = point.score[is_free]
    root, is_concave = free_root(point.observed)
    is_near = is_concave and np.sum((score @ root) ** 2) < 20
    if not is_near and (safer := _scoring_matrix(point, problem)) is not None:
        root = free_root(safer)[0]
    step = np.zeros_like(point.score)
    step[is_free] = root @ (score @ root)
    return step


def _is_usable(point: Point) -> bool:
    parts = (
        point.value,
        point.score,
        point.observed,
        0 if point.expected is None else point.expected,
    )
    return all(np.isfinite(entries(part)).all() for part in parts)


def evaluate_penalised(white: Whitened, params: Floats) -> Point | None:
    """Return the objective at `params`, or None where it is not finite."""
    point = evaluate(white.problem, params)
    if not _is_usable(point):
        return None
    return point if white.penalty is None else penalised(point, white.penalty)


def penalised(point: Point, penalty: Matrix) -> Point:
    params = point.params
    pull, expected = penalty @ params, None if point.expected is None else point.expected + penalty
    return Point(
        params,
        point.value - float(params @ pull) / 2,
        point.score - pull,
        point.observed + penalty,
        expected,
    )


def _needs_no_pass(point: Point, step: Floats, problem: Problem) -> bool:
    """Whether a last step is too short to change the information in its first eight digits."""
    sizes = np.ones(step.size)
    if problem.has_constant_nu:
        sizes[problem.slices[DISPERSION]] = point.params[problem.slices[DISPERSION]]
    is_short = bool((abs(step) <= _NEGLIGIBLE_STEP * sizes).all())
    return (
        is_short and problem.has_many_rows and problem.has_log_link and not problem.layout.is_sparse
    )


def gain_tolerance(problem: Problem) -> float:
    """Return the gain in log-likelihood below which a climb is close to its end."""
    return 1e-9 * problem.mean_weight * max(1, problem.size / 1000)


def maximise(
    white: Whitened,
    point: Point,
    maxiter: int,
    objective: Callable[[Floats], Point | None] | None = None,
    roughly: float = 0.0,
) -> Ascent:
    """Climb the penalised likelihood, or another `objective` of the same parameters.

    With `roughly`, stop as soon as twice the gain that is left is less than that.
    """
    problem, is_likelihood = white.problem, objective is None
    objective = objective or partial(evaluate_penalised, white)
    bounded = problem.slices[DISPERSION].start if problem.has_constant_nu else None
    unit = problem.mean_weight
    tolerance = gain_tolerance(problem)
    radius, was_close, idle_steps = _FIRST_RADIUS, False, 0
    for iteration in range(maxiter + 1):
        is_free = np.ones(point.params.size, dtype=bool)
        step = _newton_step(point, problem, is_free)
        if (
            bounded is not None
            and point.params[bounded] == 0
            and min(step[bounded], point.score[bounded]) <= 0
        ):
            is_free[bounded] = False
            step = _newton_step(point, problem, is_free)
        decrement = float(point.score @ step)  # twice the gain still to be had
        is_close = decrement < tolerance
        if decrement < roughly * unit:
            return Ascent(point, step, True, iteration)
        if (
            is_likelihood
            and is_close
            and iteration < maxiter
            and _needs_no_pass(point, step, problem)
        ):
            moved = point._replace(params=point.params + step, value=point.value + decrement / 2)
            return Ascent(moved, 0 * step, True, iteration + 1)
        if (
            decrement < 1e-19 * unit * problem.size
            or (is_close and was_close)
            or iteration == maxiter
        ):
            return Ascent(point, step, is_close, iteration)
        if idle_steps == _MAX_IDLE_STEPS:
            return Ascent(point, step, decrement < 1e3 * tolerance, iteration)

        # A long jump could land on a plateau, such as nu near 0, whose slope is lost.
        reach = max(problem.longest_moves(step, radius).values(), default=0)
        longest = min(1.0, radius / reach) if reach else 1.0
        to_bound = np.inf
        if bounded is not None and step[bounded] < 0:
            to_bound = point.params[bounded] / -step[bounded]
        rounding = 1e-11 * (abs(point.value) + unit)
        for length in min(longest, to_bound) * 0.5 ** np.arange(40):
            params = point.params + length * step
            if length == to_bound:
                params[bounded] = 0.0
            trial = objective(params)
            if (
                trial is not None
                and trial.value >= point.value + 1e-4 * length * decrement - rounding
            ):
                break
        else:
            break
        radius = 2 * radius if length == longest < 1 else max(radius / 2, _FIRST_RADIUS)
        has_no_gain = decrement < 1e-2 and trial.value - point.value < tolerance / 10
        idle_steps += has_no_gain or length < 1e-3 * min(longest, to_bound)
        point, was_close = trial, is_close
    return Ascent(point, step, is_close, iteration)
