"""The outer problem: BFGS from a measured Hessian, with bounds on a constant nu."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..._core import Floats
from .._fitting.boundaries import SHARP
from .._predictors import DISPERSION
from .ceilings import NEGLIGIBLE_GAIN
from .marginal import Marginal, Objective

_TOLERANCE = 1e-8  # twice the gain that is left
_STALLED = 1e-3  # the tolerance where the likelihood is too rough for any step to gain
_LONGEST = 1.5  # step in a whitened parameter, or in theta for its size
_NOISE = 1e-7  # of a measured Hessian, on the scale of its diagonal
_LEAST_SMOOTH_SIZE = 0.3
_MAX_IDLE_STEPS = 10
_SETBACK = 0.05  # a fall in value that the gradient took for a gain
_DIFFERENCE_STEP = 2e-5
_MOST_DETERMINANT_LOSS = 3.0  # above it, Laplace's objective is rising only because det(H) nears 0
# Where the likelihood nears a limit as 1 / nu does, Newton's step in log nu is 1. A step far
# shorter than that points to a maximum nearby.
_LEVELLING_STEP = 0.6

Tick = Callable[[float], None]


class Stop(Enum):
    MAXIMUM = auto()
    LEVEL_NU = auto()  # the likelihood only rises with nu, and the others are at their maximum
    MAXITER = auto()
    POLE = auto()  # det(H) runs to 0
    INFINITE_NU = auto()
    STUCK = auto()


class Optimum(NamedTuple):
    point: Marginal
    information: Floats
    beta_moves: Floats  # under REML, the derivatives of the mean's coefficients
    stop: Stop
    iterations: int

    @property
    def converged(self) -> bool:
        return self.stop in (Stop.MAXIMUM, Stop.LEVEL_NU)


def decomposed(information: Floats) -> tuple[Floats, Floats]:
    """Return eigenvalues and vectors v, with inverse = sum of v v' / value, free of any scale."""
    scale = np.sqrt(np.maximum(abs(np.diag(information)), 1e-12))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    return values, vectors / scale[:, None]


def made_positive(information: Floats) -> Floats:
    values, vectors = decomposed(information)
    scaled = vectors * np.maximum(abs(np.diag(information)), 1e-12)[:, None]
    return (scaled * np.maximum(abs(values), _NOISE)) @ scaled.T


def _solve(model: Floats, gradient: Floats) -> Floats:
    """Where the likelihood is flat, rounding can leave BFGS's matrix singular."""
    try:
        return np.linalg.solve(model, gradient)
    except np.linalg.LinAlgError:
        values, vectors = decomposed(model)
        return vectors @ (gradient @ vectors / np.maximum(abs(values), _NOISE))


def sampling_variances(objective: Objective, point: Marginal) -> Floats:
    """Return, for each column of z, the variance with which the data fix one level's effect."""
    design, sizes = objective.design, np.ones(objective.design.z.shape[1])
    for grouping, place in zip(design.groupings, design.places, strict=True):
        sizes[place.columns] = grouping.size
    return sizes / np.maximum(abs(point.mode.series.terms[1, 0]) @ design.z**2, 1e-300)


class QuasiNewton:
    """It starts from the `information` of a like problem, if given. One parameter may be `held`."""

    def __init__(
        self,
        objective: Objective,
        start: Marginal,
        tick: Tick = lambda value: None,
        information: Floats | None = None,
        held: int | None = None,
    ) -> None:
        self.objective, self.point, self.tick = objective, start, tick
        self.parameters, self.is_free = objective.parameters, np.arange(start.outer.size) != held
        errors = np.sqrt(sampling_variances(objective, start))
        self.least_sizes = np.minimum(errors[objective.design.entries[0]], 1.0)
        self.iterations = 0
        tick(start.value)
        if information is None:
            self.measure()
        else:
            self.information, self.model, self.age = information, made_positive(information), 1
            self.beta_moves = np.zeros((self.parameters.skipped, start.outer.size))

    def sizes(self) -> Floats:
        """Return the change of each parameter over which the curvature changes much."""
        design, theta = self.objective.design, self.point.mode.setting.theta
        deviations = np.linalg.norm(design.relative_factor(theta), axis=1)
        angles = zip(design.serials, theta[design.angles], strict=True)
        return np.concatenate(
            [
                np.ones(self.parameters.theta.start),
                self.least_sizes + deviations[design.entries[0]],
                [serial.decay.scale(angle) for serial, angle in angles],
                abs(theta[design.smoothing]) + _LEAST_SMOOTH_SIZE,
            ]
        )

    def measure(self) -> None:
        self.information, self.beta_moves = self.objective.information(
            self.point, _DIFFERENCE_STEP * self.sizes(), lambda: self.tick(self.point.value)
        )
        self.model, self.age = made_positive(self.information), 0

    def newton_step(self, gradient: Floats, model: Floats) -> Floats:
        def within(is_free: np.ndarray) -> Floats:
            step = np.zeros(gradient.size)
            step[is_free] = _solve(model[np.ix_(is_free, is_free)], gradient[is_free])
            return step

        step, nu = within(self.is_free), self.parameters.nu
        is_zero = self.parameters.is_nu_zero(self.point.outer)
        if not (is_zero or self.parameters.is_nu_at_a_ceiling(self.point.outer)):
            return step
        of_others = within(self.is_free & (np.arange(step.size) != nu))
        if is_zero:
            return of_others if min(step[nu], gradient[nu]) <= 0 else step
        if step[nu] <= 0:
            return step
        # Near its limit, the likelihood has as much left to gain as its slope in log nu.
        slope = gradient[nu] - model[nu] @ of_others
        has_levelled = slope < NEGLIGIBLE_GAIN and step[nu] > _LEVELLING_STEP
        is_last = self.parameters.next_ceiling(self.point.outer) == np.inf
        others_gain_more = gradient @ of_others > slope
        return of_others if has_levelled or is_last or others_gain_more else step

    def _search(self, step: Floats, least_gain: float) -> Marginal | None:
        """Shorten the step until it gains; `least_gain` is what a whole one must."""
        length, nu = _LONGEST / max(abs(step / self.sizes()).max(), _LONGEST), self.parameters.nu
        bound = to_bound = np.inf
        if nu is not None and step[nu]:
            ceiling = self.parameters.next_ceiling(self.point.outer)
            bound = self.parameters.least_nu if step[nu] < 0 else ceiling
            to_bound = (bound - self.point.outer[nu]) / step[nu]
        rounding = 1e-9 + 1e-13 * abs(self.point.value)
        for share in min(length, to_bound) * 0.4 ** np.arange(12):
            outer = self.point.outer + share * step
            if share == to_bound:
                outer[nu] = bound
            trial = self.objective.near(outer, self.point)
            if trial and self.objective.gain(self.point, trial) >= share * least_gain - rounding:
                return trial
        return None

    def _move(self, trial: Marginal) -> None:
        step, change = trial.outer - self.point.outer, self.point.gradient - trial.gradient
        self.point, self.age = trial, self.age + 1
        expected = self.model @ step
        if change @ step <= 0.05 * (expected @ step) or self.age > 8 + step.size:
            self.measure()
        else:
            self.model += np.outer(change, change) / (change @ step)
            self.model -= np.outer(expected, expected) / (expected @ step)

    def _off_the_saddle(self) -> Marginal | None:
        """The slope in a standard deviation is 0 at 0, whether or not that is the maximum."""
        at = self.parameters.theta.start + np.flatnonzero(self.is_free[self.parameters.theta])
        values, vectors = np.linalg.eigh(self.information[np.ix_(at, at)])
        if not (values < -1e-3).any():
            return None
        step = np.zeros(self.point.outer.size)
        step[at] = vectors[:, 0] * self.least_sizes.min()
        trial = self._search(step, 1e-5)
        return trial if trial and self.objective.gain(self.point, trial) > 1e-7 else None

    def _obstacle(self) -> Stop | None:
        mode = self.point.mode
        is_estimated = DISPERSION in self.parameters.problem.predictors
        is_estimated &= self.parameters.nu is None or bool(self.is_free[self.parameters.nu])
        is_estimated &= not self.parameters.nu_ceilings.size  # which stop it in time
        if is_estimated and np.mean(mode.setting.rows.nu > SHARP * (np.exp(mode.eta) + 1)) > 0.5:
            return Stop.INFINITE_NU
        is_laplace = self.objective.rule is None
        if is_laplace and self.point.determinant_loss > _MOST_DETERMINANT_LOSS:
            return Stop.POLE
        return None

    def run(self, maxiter: int, roughly: float | None = None) -> Optimum:
        """It ends on a measured Hessian, which standard errors need.

        With `roughly`, it stops as soon as twice the gain that is left seems less than that.
        """
        tolerance = roughly or _TOLERANCE * max(1, len(self.point.mode.eta) / 1e4)
        idle_steps = 0
        while True:
            step = self.newton_step(self.point.gradient, self.model)
            decrement, obstacle, trial = float(self.point.gradient @ step), self._obstacle(), None
            is_done = decrement < tolerance * (1 if self.age else 10)
            if self.iterations < maxiter and idle_steps < _MAX_IDLE_STEPS and not obstacle:
                if not is_done:
                    trial = self._search(step, 1e-4 * decrement)
                elif not self.age:
                    trial = self._off_the_saddle()
            if trial is not None:
                idle_steps += self.objective.gain(self.point, trial) < 1e-3 * min(decrement, 1.0)
                idle_steps += trial.value < self.point.value - _SETBACK
                self.iterations += 1
                self._move(trial)
                idle_steps += self.objective.rule is not None and not self.age  # a dear Hessian
                self.tick(trial.value)
            elif self.age and not (roughly and (is_done or obstacle)):
                self.measure()
            else:
                break
        if self.iterations >= maxiter and not is_done:
            stop = Stop.MAXITER
        else:
            stop = Stop.MAXIMUM if is_done or decrement < _STALLED else Stop.STUCK
        if stop is Stop.MAXIMUM and self.parameters.is_nu_at_a_ceiling(self.point.outer):
            stop = Stop.LEVEL_NU
        return Optimum(
            self.point, self.information, self.beta_moves, obstacle or stop, self.iterations
        )
