"""The maximum of Laplace's approximation, from as many starts as it may need."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._checks import RefusalError
from ..._core import Floats
from .._fitting.boundaries import offset_advice
from .._fitting.problem import Problem
from .._fitting.starts import MultiStart, first_point
from .._fitting.whitening import Whitened
from .ceilings import kinked_nu
from .marginal import Objective
from .modes import Parameters
from .nodes import is_rough
from .optimiser import Optimum, QuasiNewton, Stop, Tick
from .prior import USUAL_FLOOR
from .rivals import has_faint_serial_effect, rival_climbs
from .scan import other_peaks
from .starts import first_theta, first_thetas, starting_point

_TIE = 1e-4  # a second start must gain this much log-likelihood
_OTHER_CORRELATIONS = 0.97, -0.5
_RULED_OUT = 1.92  # log-likelihood, as at a 95% limit
_NEAR_THE_FLOOR = 100 * USUAL_FLOOR
_SMALL_SD, _FAR_NU = 0.2, 1.0  # the latter as a difference of logs


class MixedFit(NamedTuple):
    white: Whitened
    objective: Objective
    optimum: Optimum
    rivals: tuple[Floats, ...] = ()  # the theta of other maxima, which the data do not rule out

    @property
    def value(self) -> float:
        """Under REML, the flat prior is on the user's coefficients, not on the whitened ones."""
        at = slice(self.objective.parameters.skipped)
        return self.optimum.point.value - float(np.linalg.slogdet(self.white.from_raw[at, at])[1])

    @property
    def is_nu_on_a_bound(self) -> bool:
        is_zero = self.objective.parameters.is_nu_zero(self.optimum.point.outer)
        return is_zero or self.optimum.stop is Stop.LEVEL_NU


def _maximise(
    objective: Objective, outer: Floats, effects: Floats, maxiter: int, tick: Tick
) -> Optimum | None:
    start = objective.from_effects(outer, effects)
    return start and QuasiNewton(objective, start, tick).run(maxiter)


def _fit_from(
    theta: Floats, white: Whitened, plain: Objective, maxiter: int, tick: Tick
) -> MixedFit | None:
    """If Laplace's approximation has a pole in the way, use the clipped one."""
    start = starting_point(white, plain.parameters, theta)
    optimum = _maximise(plain, *start, maxiter, tick)
    if optimum is None or optimum.stop in (Stop.POLE, Stop.STUCK):
        clipped = Objective(plain.parameters, is_clipped=True)
        safer = _maximise(clipped, *start, maxiter, tick)
        if safer is not None and (safer.converged or optimum is None or optimum.stop is Stop.POLE):
            mode = safer.point.mode  # the plain objective may have a maximum beyond its pole
            optimum = _maximise(plain, mode.setting.outer, mode.effects, maxiter, tick)
            if optimum is None or not optimum.converged:
                return MixedFit(white, clipped, safer)
    return optimum and MixedFit(white, plain, optimum)


def _best(fits: list[MixedFit]) -> MixedFit:
    return reduce(lambda best, fit: fit if fit.value > best.value + _TIE else best, fits)


def _other_starts(fit: MixedFit) -> Iterator[Floats]:
    design = fit.objective.design
    if design.serials:
        yield from other_peaks(design, fit.optimum.point.mode)
    if has_faint_serial_effect(fit.objective, fit.optimum):
        may_alternate = any(serial.decay.kind == "ar1" for serial in design.serials)
        for correlation in _OTHER_CORRELATIONS[: 1 + may_alternate]:
            yield first_theta(design, correlation=correlation)


def _from_fixed_effects(fit: MixedFit, maxiter: int, tick: Tick) -> Iterator[MixedFit]:
    """Censored counts can give several maxima in nu, among which a fit without groups searches."""
    white, parameters = fit.white, fit.objective.parameters
    if white.problem.upper is None or parameters.nu is None:
        return
    params = MultiStart(maxiter).run(white, first_point(white))[0].point.params
    design, plain = parameters.design, Objective(parameters)
    outer, effects = parameters.pack(params, first_theta(design, _SMALL_SD)), np.zeros(design.size)
    effects[design.fixed] = params[: parameters.skipped]
    if abs(outer - fit.optimum.point.outer)[parameters.nu] > _FAR_NU:
        optimum = _maximise(plain, outer, effects, maxiter, tick)
        if optimum is not None and optimum.converged:
            yield MixedFit(white, plain, optimum)


def _from_other_nus(fit: MixedFit, maxiter: int, tick: Tick) -> Iterator[MixedFit]:
    """Yield the higher maxima that divide the counts' spread in another way."""
    if fit.objective.parameters.nu is None or is_rough(fit.optimum.point.mode):
        return
    plain = Objective(fit.objective.parameters)
    to_beat = fit.optimum.point.value + _TIE
    for rival in rival_climbs(fit.white, plain, fit.optimum, maxiter, tick):
        if rival.optimum.point.value <= to_beat:
            continue
        optimum = rival.climber.run(maxiter)
        # The approximation may invent a peak at a large nu, but not one at the nu that was held.
        is_sound = optimum.converged and not is_rough(optimum.point.mode)
        if is_sound or rival.held_value > to_beat:
            yield MixedFit(fit.white, plain, optimum)


def _with_lower_floors(fit: MixedFit, maxiter: int, tick: Tick) -> MixedFit:
    """Near a correlation of 1, large counts can feel the floor on the innovations."""
    design, mode = fit.objective.design, fit.optimum.point.mode
    links, floors = mode.setting.prior.links, design.serials.copy()
    if links is None or all(np.median(links.variances[s.links]) > _NEAR_THE_FLOOR for s in floors):
        return fit
    for _ in range(2):  # the first round finds the sd, which sets the floor
        design.lower_floors(mode.setting.theta, fit.white.problem.weighted_counts)
        optimum = _maximise(fit.objective, mode.setting.outer, mode.effects, maxiter, tick)
        if optimum is None or not optimum.converged:
            design.serials = floors
            break
        fit, mode, floors = fit._replace(optimum=optimum), optimum.point.mode, design.serials.copy()
    return fit


def _no_start(problem: Problem) -> str:
    if problem.fixed_nu is not None and np.max(problem.fixed_nu) > kinked_nu(problem):
        return (
            "nu is so large for these counts that their likelihood has sharp kinks, among which "
            f"the effects have no clear mode. Fix it at {kinked_nu(problem):.3g} or less, where "
            "the counts are already nearly as narrow as they can be"
        )
    advice = offset_advice(problem)
    return f"found no start with a finite likelihood: check the offset and nu{advice}"


def fit_laplace(white: Whitened, parameters: Parameters, maxiter: int, tick: Tick) -> MixedFit:
    def fits_from(thetas: Iterator[Floats]) -> list[MixedFit]:
        plain = Objective(parameters)
        return list(filter(None, (_fit_from(own, white, plain, maxiter, tick) for own in thetas)))

    if not (fits := fits_from(first_thetas(parameters.design, white.problem.row_weights))):
        raise RefusalError(_no_start(white.problem))
    fits += fits_from(_other_starts(_best(fits)))
    fits += _from_fixed_effects(_best(fits), maxiter, tick)
    fits += _from_other_nus(_best(fits), maxiter, tick)
    best = _best(fits)
    rivals = (fit for fit in fits if fit.optimum.converged and fit.value > best.value - _RULED_OUT)
    best = best._replace(rivals=tuple(fit.optimum.point.mode.setting.theta for fit in rivals))
    return _with_lower_floors(best, maxiter, tick)
