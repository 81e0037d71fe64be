"""The outer problem: BFGS from a measured Hessian, with one bound, a constant nu >= 0."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..._core import Floats
from .._fitting.boundaries import SHARP
from .._predictors import DISPERSION
from .marginal import Marginal, Objective

_TOLERANCE = 1e-8  # twice the gain that is left
_STALLED = 1e-3  # the tolerance where the likelihood is too rough for any step to gain
_LONGEST = 1.5  # step in a whitened parameter, or in theta for its size
_NOISE = 1e-7  # of a measured Hessian, on the scale of its diagonal
_MAX_IDLE_STEPS = 10
_DIFFERENCE_STEP = 2e-5
_MOST_DETERMINANT_LOSS = 3.0  # above it, Laplace's objective is rising only because det(H) nears 0


class Stop(Enum):
    MAXIMUM = auto()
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
        return self.stop is Stop.MAXIMUM


def decomposed(information: Floats) -> tuple[Floats, Floats]:
    """Return eigenvalues and vectors v, with inverse = sum of v v' / value, free of any scale."""
    scale = np.sqrt(np.maximum(abs(np.diag(information)), 1e-12))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    return values, vectors / scale[:, None]


def _made_positive(information: Floats) -> Floats:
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
    def __init__(
        self, objective: Objective, start: Marginal, tick: Callable[[float], None]
    ) -> None:
        self.objective, self.point, self.tick = objective, start, tick
        self.parameters = objective.parameters
        errors = np.sqrt(sampling_variances(objective, start))
        self.least_sizes = np.minimum(errors[objective.design.entries[0]], 1.0)
        tick(start.value)
        self._measure()

    @property
    def outer(self) -> Floats:
        return self.point.mode.setting.outer

    def _sizes(self) -> Floats:
        """Return the change of each parameter over which the curvature changes much."""
        sizes, at = np.ones(self.outer.size), self.parameters.theta
        factor = self.objective.design.relative_factor(self.outer[at])
        deviations = np.linalg.norm(factor, axis=1)
        sizes[at] = self.least_sizes + deviations[self.objective.design.entries[0]]
        return sizes

    def _measure(self) -> None:
        self.information, self.beta_moves = self.objective.information(
            self.point, _DIFFERENCE_STEP * self._sizes()
        )
        self.model, self.age = _made_positive(self.information), 0

    def _newton_step(self) -> Floats:
        gradient, nu = self.point.gradient, self.parameters.nu
        step = _solve(self.model, gradient)
        if self.parameters.is_nu_zero(self.outer) and min(step[nu], gradient[nu]) <= 0:
            is_free, step = np.arange(step.size) != nu, np.zeros_like(step)
            step[is_free] = _solve(self.model[np.ix_(is_free, is_free)], gradient[is_free])
        return step

    def _search(self, step: Floats, least_gain: float) -> Marginal | None:
        """Shorten the step until it gains; `least_gain` is what a whole one must."""
        length, nu = _LONGEST / max(abs(step / self._sizes()).max(), _LONGEST), self.parameters.nu
        to_bound = np.inf
        if nu is not None and step[nu] < 0:
            to_bound = (self.parameters.least_nu - self.outer[nu]) / step[nu]
        rounding = 1e-9 + 1e-13 * abs(self.point.value)
        for share in min(length, to_bound) * 0.4 ** np.arange(12):
            outer = self.outer + share * step
            if share == to_bound:
                outer[nu] = self.parameters.least_nu
            trial = self.objective.near(outer, self.point)
            enough = self.point.value + share * least_gain - rounding
            if trial is not None and trial.value >= enough:
                return trial
        return None

    def _move(self, trial: Marginal) -> None:
        step, change = trial.mode.setting.outer - self.outer, self.point.gradient - trial.gradient
        self.point, self.age = trial, self.age + 1
        expected = self.model @ step
        if change @ step <= 0.05 * (expected @ step) or self.age > 8 + step.size:
            self._measure()
        else:
            self.model += np.outer(change, change) / (change @ step)
            self.model -= np.outer(expected, expected) / (expected @ step)

    def _off_the_saddle(self) -> Marginal | None:
        """The slope in a standard deviation is 0 at 0, whether or not that is the maximum."""
        at = self.parameters.theta
        values, vectors = np.linalg.eigh(self.information[at, at])
        if values[0] > -1e-3:
            return None
        step = np.zeros(self.outer.size)
        step[at] = vectors[:, 0] * self.least_sizes.min()
        trial = self._search(step, 1e-5)
        return trial if trial is not None and trial.value > self.point.value + 1e-7 else None

    def _obstacle(self) -> Stop | None:
        mode = self.point.mode
        is_estimated = DISPERSION in self.parameters.problem.predictors
        if is_estimated and np.mean(mode.setting.rows.nu > SHARP * (np.exp(mode.eta) + 1)) > 0.5:
            return Stop.INFINITE_NU
        return (
            Stop.POLE
            if self.objective.rule is None and self.point.determinant_loss > _MOST_DETERMINANT_LOSS
            else None
        )

    def run(self, maxiter: int) -> Optimum:
        """It ends on a measured Hessian, which the standard errors need."""
        tolerance = _TOLERANCE * max(1, len(self.point.mode.eta) / 1e4)
        iteration = idle_steps = 0
        while True:
            step, obstacle, trial = self._newton_step(), self._obstacle(), None
            decrement = float(self.point.gradient @ step)
            is_done = decrement < tolerance * (1 if self.age else 10)
            if iteration < maxiter and idle_steps < _MAX_IDLE_STEPS and not obstacle:
                if not is_done:
                    trial = self._search(step, 1e-4 * decrement)
                elif not self.age:
                    trial = self._off_the_saddle()
            if trial is not None:
                idle_steps += trial.value - self.point.value < 1e-3 * min(decrement, 1.0)
                iteration += 1
                self._move(trial)
                self.tick(trial.value)
            elif self.age:
                self._measure()
            else:
                break
        if iteration == maxiter and not is_done:
            stop = Stop.MAXITER
        else:
            stop = Stop.MAXIMUM if decrement < _STALLED else Stop.STUCK
        return Optimum(self.point, self.information, self.beta_moves, obstacle or stop, iteration)
