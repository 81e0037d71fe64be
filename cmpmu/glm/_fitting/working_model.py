"""The restricted likelihood as a function of the log smoothing parameters alone.

It replaces the log-likelihood by a quadratic, so that it takes no pass over the rows.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._core import Floats
from .._linalg.matrices import Matrix, as_sparse
from .._linalg.roots import inverse_root, inverse_with_volume
from .likelihood import Point
from .problem import Problem

Tick: TypeAlias = Callable[[], None]  # called after each step, to show progress

SETTLED = 1e-4  # a move of a log smoothing parameter
_LONGEST_STEP, _MAX_STEPS = 3.0, 40
_MANY_PENALTIES = 30  # from here on, sparse products repay their fixed cost
_STRAIGHT = 1e-6  # the gradient that is left when a smooth has all but reached its line


class _Working(NamedTuple):
    """The restricted likelihood's quadratic model, at some smoothing parameters."""

    value: float
    gradient: Floats
    curvature: Floats  # minus the Hessian, without the tilt's part
    tilt_curvature: Floats  # that part, without which Newton's steps overshoot on a flat maximum
    covariance: Floats
    moves: Floats  # of the coefficients, with each log smoothing parameter


class WorkingModel:
    """It holds a constant nu, and moves all the other parameters."""

    def __init__(self, problem: Problem, point: Point, information: Floats, tilt: Floats) -> None:
        of_nu = problem.is_of_nu
        self.is_moved = kept = ~(of_nu & problem.has_constant_nu)
        self.information = information[np.ix_(kept, kept)]
        self.params, self.penalties = point.params[kept], problem.penalties[:, kept]
        self.score, self.tilt = (point.score + tilt * of_nu)[kept], (tilt * ~of_nu)[kept]

    def _compact(self, by_penalty: Floats) -> Matrix:
        """Each penalty's row is 0 outside its own smooth."""
        return as_sparse(by_penalty) if len(by_penalty) >= _MANY_PENALTIES else by_penalty

    def at(self, log_lambdas: Floats) -> _Working:
        each = np.exp(log_lambdas)[:, None] * self.penalties
        total = each.sum(axis=0)
        precision = self.information.copy()
        precision[np.diag_indices_from(precision)] += total
        covariance, volume = inverse_with_volume(precision)
        shares = each / np.maximum(total, 1e-300)
        step = covariance @ (self.score - total * self.params)
        params = self.params + step
        pulls = each * params
        moves = -(self._compact(pulls) @ covariance).T
        edf = np.einsum("ij,ij->i", covariance, self.information)
        slopes = (shares @ edf - pulls @ params) / 2
        traces = self._compact(each) @ covariance**2 @ each.T
        curvature = pulls @ moves + (shares @ shares.T - traces) / 2
        value = (self.score + self.tilt - self.information @ step / 2) @ step
        value += (np.log(total[total > 0]).sum() - total @ params**2) / 2 + volume
        tilt_slopes = self.tilt @ moves
        tilt_links = (each * (covariance @ self.tilt)) @ moves
        tilt_curvature = tilt_links + tilt_links.T - np.diag(tilt_slopes)
        curvature -= np.diag(slopes)
        return _Working(value, slopes + tilt_slopes, curvature, tilt_curvature, covariance, moves)

    def climb(self, log_lambdas: Floats, low: Floats, high: Floats, tick: Tick) -> Floats:
        """Return the maximum within bounds, by Newton's method."""
        here = self.at(log_lambdas)
        for _ in range(_MAX_STEPS):
            may_rise = (here.gradient > _STRAIGHT) & (log_lambdas < high)
            is_free = may_rise | ((here.gradient < -1e-4 * _STRAIGHT) & (log_lambdas > low))
            curvature = here.curvature + here.tilt_curvature
            root = inverse_root(curvature[np.ix_(is_free, is_free)])[0]
            step = np.zeros_like(log_lambdas)
            step[is_free] = root @ (here.gradient[is_free] @ root)
            if (length := abs(step).max()) < SETTLED / 10:
                break
            for share in min(1.0, _LONGEST_STEP / length) * 0.5 ** np.arange(12):
                moved = np.clip(log_lambdas + share * step, low, high)
                if (there := self.at(moved)).value > here.value - 1e-11 * (1 + abs(here.value)):
                    break
            else:
                break
            log_lambdas, here = moved, there
            tick()
        return log_lambdas
