"""Profile-likelihood limits for a mixed model's nu.

Where the data say little of nu, the profile reaches values at which Laplace's approximation falls
far below the likelihood, and would invent an upper limit. So each point is integrated by a rule.
"""

import math

import numpy as np
from scipy import optimize

from ..._checks import RefusalError
from .._fitting.problem import Problem
from .ceilings import NEGLIGIBLE_GAIN, kinked_nu
from .fit import Method, fit_mixed, reported_llf
from .nodes import is_rough
from .optimiser import Tick

_STRIDE = math.log(2.5)  # of log nu, between the points that look for the upper limit
_MOST_STRIDES = 20  # they span a factor of 1e8
_TOLERANCE = 1e-3  # of a limit's log. The fits are not precise enough for more.
# At a true limit the profile is this near its level. A larger gap is a jump between two maxima.
_CROSSED = 0.1


class _LostProfileError(Exception):
    """A fit along the profile found no likelihood."""


class NuProfile:
    """The highest log-likelihood at each nu. Its argument is log(nu + shift), as in the fit."""

    def __init__(self, problem: Problem, method: Method, tick: Tick) -> None:
        self._problem = problem
        self._method = method._replace(may_keep_laplace=False)
        self._tick = tick
        self._shift = 1 / (1 + float(np.average(problem.rough_counts, weights=problem.row_weights)))
        self._heights: dict[float, float] = {}
        self._is_sound: dict[float, bool] = {}

    def _nu(self, place: float) -> float:
        return self._shift * math.expm1(place - math.log(self._shift))

    def _height(self, place: float) -> float:
        if place not in self._heights:
            held = self._problem.with_fixed_nu(self._nu(place))
            try:
                fit = fit_mixed(held, self._method, tick=self._tick)[0]
            except RefusalError:
                raise _LostProfileError from None
            self._heights[place] = reported_llf(fit)
            # With nodes=1 the fit is Laplace's, which falls far too low among kinks.
            is_invented = fit.objective.rule is None and is_rough(fit.optimum.point.mode)
            self._is_sound[place] = fit.optimum.converged and not is_invented
        return self._heights[place]

    def _crossing(self, inside: float, outside: float, level: float) -> float:
        place = optimize.brentq(lambda x: self._height(x) - level, inside, outside, xtol=_TOLERANCE)
        if abs(self._height(place) - level) > _CROSSED or not self._is_sound.get(place, True):
            raise _LostProfileError
        return self._nu(place)

    def _lower(self, top: float, level: float) -> float:
        zero = math.log(self._shift)
        return 0.0 if self._height(zero) >= level else self._crossing(top, zero, level)

    def _upper(self, top: float, level: float) -> float:
        inside = top
        earlier_fall = 0.0
        for outside in top + _STRIDE * np.arange(1, _MOST_STRIDES + 1):
            margin = self._height(outside) - level
            if margin < 0:
                return self._crossing(inside, outside, level)
            # Once the falls halve, as they do among kinks, less is left to fall than in the last.
            fall = self._height(inside) - self._height(outside)
            is_level = abs(fall) < NEGLIGIBLE_GAIN and self._nu(inside) > 1
            is_slowing = fall < earlier_fall / 2 or self._nu(outside) > kinked_nu(self._problem)
            if is_level or (is_slowing and fall < margin / 2):
                break
            inside = outside
            earlier_fall = fall
        return math.inf

    def _upper_or_open(self, top: float, level: float) -> float:
        """Among kinks a fit may fail, but the counts are then nearly as narrow as they can be."""
        try:
            return self._upper(top, level)
        except _LostProfileError:
            reached = max(place for place, height in self._heights.items() if height >= level)
            if self._nu(reached) > kinked_nu(self._problem):
                return math.inf
            raise

    def limits(self, nu: float, llf: float, loss: float, is_open: bool) -> tuple[float, float]:
        """Return where the profile is `loss` below its top, which the fit put at `nu` and `llf`.

        A limit is NaN if the profile cannot be followed. If it `is_open`, the upper one is inf.
        """
        top = math.log(nu + self._shift)
        self._heights[top] = llf
        limits = [math.nan, math.inf if is_open else math.nan]
        searches = [self._lower] if is_open else [self._lower, self._upper_or_open]
        for side, search in enumerate(searches):
            try:
                limits[side] = search(top, llf - loss)
            except _LostProfileError:
                continue
        return limits[0], limits[1]
