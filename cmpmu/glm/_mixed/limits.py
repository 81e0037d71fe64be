"""Profile-likelihood limits for the standard deviations, and for the serial correlations."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ..._core import Floats
from .._fitting.problem import Problem
from .._fitting.whitening import whiten
from .._predictors import Block, Grouping
from .ceilings import kinked_nu
from .components import Component
from .design import EffectsDesign, whitening
from .fit import Method
from .marginal import IntegratedObjective, Marginal, Objective
from .modes import Parameters
from .nodes import rule_for
from .optimiser import QuasiNewton, Stop, Tick
from .posterior import spherical

_MAX_POINTS, _MAXITER = 30, 40
_ROUGHLY = 1e-3
_NEAR = 0.02  # of the root of the deviance to its bound; one more Newton step then ends it
_NEAR_END = 0.1  # of the distance from the estimate, over which the profile's slope predicts it
_LARGEST_SD = 100.0
# With these, the filter's log-likelihood is good to about 0.01 at twice the nu where kinks begin.
NODES_AMONG_KINKS = 65


def _with_first(
    grouping: Grouping, component: Component, column: int, row_weights: Floats | None
) -> tuple[Grouping, Component, int, float]:
    """Turn whitened columns so that one effect is a multiple of the first of its correlated set.

    Its standard deviation is then a single parameter. Also return that column, and the multiple.
    """
    at = next(at for at in grouping.correlated if at.start <= column < at.stop)
    to_raw = whitening(grouping, row_weights)
    size = float(np.linalg.norm(row := to_raw[column, at].copy()))
    to_raw[:, at] = to_raw[:, at] @ np.c_[row / size, linalg.null_space(row[None])]
    from_raw, (matrix, names) = np.linalg.inv(to_raw), grouping.columns
    turned = component._replace(
        covariance=from_raw @ component.covariance @ from_raw.T, modes=component.modes @ from_raw.T
    )
    return grouping._replace(columns=Block(matrix @ to_raw, names)), turned, at.start, size


def _climb_held(top: QuasiNewton, near: Marginal, outer: Floats, place: int) -> Marginal | None:
    if (start := top.objective.near(outer, near)) is None:
        return None
    optimum = QuasiNewton(top.objective, start, top.tick, top.model, place).run(_MAXITER, _ROUGHLY)
    return optimum.point if optimum.converged or optimum.stop is Stop.INFINITE_NU else None


def _held_at(top: QuasiNewton, near: Marginal, place: int, value: float) -> Marginal | None:
    """Maximise over the other parameters."""
    parameters, design, outer = top.parameters, top.objective.design, near.outer.copy()
    # A standard deviation of 0 has no slope, so it would stay there.
    entries, least = outer[parameters.theta][: design.angles.start], 0.2 * top.least_sizes
    np.copyto(entries, least, where=design.is_diagonal & (abs(entries) < least / 10))
    outer[place] = value
    point = _climb_held(top, near, outer, place)
    ceilings = parameters.nu_ceilings
    if ceilings.size and (point is None or point.outer[parameters.nu] >= ceilings[0]):
        # So would a nu where the likelihood is level, though it may peak further down.
        outer[parameters.nu] = np.log(1 + parameters.shift)
        points = filter(None, [point, _climb_held(top, near, outer, place)])
        point = max(points, key=lambda climbed: climbed.value, default=None)
    return point


def _limit(top: QuasiNewton, place: int, end: float, bound: float) -> float:
    """Return where the root of the deviance reaches `bound`, on the way to `end`; or else NaN."""
    best, point = top.point.outer[place], top.point
    sign, room = np.sign(end - best), abs(end - best)
    error = np.sqrt(abs(np.linalg.pinv(top.model, 1e-12, hermitian=True)[place, place]))
    inside, outside, distance = 0.0, np.inf, bound * min(error, top.sizes()[place] / 2)
    if room < 1e-3 * distance:
        return end
    for _ in range(_MAX_POINTS):
        distance = min(distance, room * (1 - 1e-3))
        if (found := _held_at(top, point, place, best + sign * distance)) is None:
            distance = (inside + distance) / 2
            continue
        root = np.sqrt(2 * max(top.point.value - found.value, 1e-12))
        if root < bound:  # a point outside may lie on a lower ridge, so none starts from there
            point = found
        slope = -sign * found.gradient[place] / root
        proposal = distance + (bound - root) / slope if slope > 0 else np.inf
        if abs(root - bound) < _NEAR and abs(proposal - distance) < distance / 10:
            return best + sign * min(proposal, room)
        if root < bound and distance >= room * (1 - 1e-3):
            return end
        inside, outside = (distance, outside) if root < bound else (inside, distance)
        is_near = outside - inside < _NEAR_END * distance
        if is_near and root < bound - _NEAR and proposal > outside + _NEAR_END * distance:
            outside = np.inf  # this ridge goes on, so that point was on another
        if outside - inside < 1e-3 * distance:
            return best + sign * distance
        is_safe = inside < proposal < min(outside, 4 * distance)
        distance = proposal if is_safe else min((inside + outside) / 2, 4 * distance)
    return np.nan


class Profiles:
    """Limits are NaN where a profile cannot be followed."""

    def __init__(
        self,
        problem: Problem,
        params: Floats,
        components: Sequence[Component],
        method: Method,
        tick: Tick,
        log_lambdas: Floats,
    ) -> None:
        white, self._log_lambdas = whiten(problem), log_lambdas
        self._problem, self._params = white.problem, white.from_raw @ params
        self._components, self._method, self._tick = list(components), method, tick

    def _top(self, groupings: list[Grouping], components: list[Component]) -> QuasiNewton | None:
        reml, nodes, problem = self._method.reml, self._method.nodes, self._problem
        design = EffectsDesign.of(problem, reml, groupings)
        parameters, (theta, effects) = (
            Parameters(problem, design, reml),
            spherical(design, components),
        )
        theta = np.r_[theta, design.scales_for(self._log_lambdas)]
        effects[design.fixed] = self._params[: parameters.skipped]
        for j, serial in enumerate(design.serials, design.angles.start):
            theta[j] = serial.decay.folded(theta[j], serial.gaps)
        design.lower_floors(theta, problem.weighted_counts)
        outer = parameters.pack(self._params, theta)
        if parameters.nu_ceilings.size:
            # The nodes do not rise along a profile, so nu must stay where they suffice.
            most = kinked_nu(problem) * (2 if (nodes or 1) >= NODES_AMONG_KINKS else 1)
            last = max(np.log(most + parameters.shift), outer[parameters.nu])
            ceilings = parameters.nu_ceilings
            parameters.nu_ceilings = np.r_[ceilings[ceilings < last], last]
        objective = Objective(parameters)
        start = objective.from_effects(outer, effects)
        if start is not None and nodes is not None and nodes > 1:
            objective = IntegratedObjective(parameters, rule_for(design, start.mode), nodes)
            start = objective.at_mode(start.mode)
        if start is None:
            return None
        top = QuasiNewton(objective, start, self._tick)
        return top if top.run(_MAXITER, _ROUGHLY / 10).converged else None

    @np.errstate(all="ignore")  # a trial step may leave the range
    def of_sd(self, number: int, column: int, bound: float) -> Floats:
        groupings, components = list(self._problem.groupings), self._components.copy()
        groupings[number], components[number], first, size = _with_first(
            groupings[number], components[number], column, self._problem.weights
        )
        if (top := self._top(groupings, components)) is None:
            return np.full(2, np.nan)
        design = top.objective.design
        place = top.parameters.theta.start + design.diagonal_entry(number, first)
        side = -1 if top.point.outer[place] < 0 else 1
        limits = np.abs([_limit(top, place, side * end, bound) for end in (0, _LARGEST_SD)])
        return size * np.where(limits == _LARGEST_SD, np.inf, limits)

    @np.errstate(all="ignore")
    def of_angle(self, number: int, bound: float) -> Floats:
        if (top := self._top(list(self._problem.groupings), self._components)) is None:
            return np.full(2, np.nan)
        design = top.objective.design
        j, serial = next((j, s) for j, s in enumerate(design.serials) if s.grouping == number)
        place = top.parameters.theta.start + design.angles.start + j
        best, largest = top.point.outer[place], serial.decay.largest_angle(serial.gaps)
        least = 0.0 if best <= 0 else _limit(top, place, 0.0, bound)
        return np.array([least, largest if best >= largest else _limit(top, place, largest, bound)])
