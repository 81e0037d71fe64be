"""The maximum of Laplace's approximation, from as many starts as it may need."""

from typing import NamedTuple

import numpy as np

from ..._core import Floats
from .._fitting.boundaries import offset_advice
from .._fitting.whitening import Whitened
from .marginal import Objective
from .modes import Parameters
from .optimiser import Optimum, QuasiNewton, Stop, Tick, made_positive
from .starts import first_theta, first_thetas, starting_point

_TIE = 1e-4  # a second start must gain this much log-likelihood
_OTHER_CORRELATIONS = 0.97, -0.5
_CLEAR = 3.0  # standard errors, from 0, of a serial effect's sd


class MixedFit(NamedTuple):
    white: Whitened
    objective: Objective
    optimum: Optimum

    @property
    def value(self) -> float:
        """Under REML, the flat prior is on the user's coefficients, not on the whitened ones."""
        at = slice(self.objective.parameters.skipped)
        return self.optimum.point.value - float(np.linalg.slogdet(self.white.from_raw[at, at])[1])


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


def has_faint_serial_effect(fit: MixedFit) -> bool:
    """Whether one is so near 0 that the start's correlation may have decided where it ended."""
    design, first = fit.objective.design, fit.objective.parameters.theta.start
    if not design.serials:
        return False
    errors = np.sqrt(np.diag(np.linalg.inv(made_positive(fit.optimum.information))))
    places = [first + design.diagonal_entry(serial.grouping) for serial in design.serials]
    return bool((abs(fit.optimum.point.outer[places]) < _CLEAR * errors[places]).any())


def _better(best: MixedFit | None, fit: MixedFit | None) -> MixedFit | None:
    return fit if best is None or (fit and fit.value > best.value + _TIE) else best


def fit_laplace(white: Whitened, parameters: Parameters, maxiter: int, tick: Tick) -> MixedFit:
    plain, design, best = Objective(parameters), parameters.design, None
    for theta in first_thetas(design):
        best = _better(best, _fit_from(theta, white, plain, maxiter, tick))
    if best is not None and has_faint_serial_effect(best):
        may_alternate = any(serial.decay.kind == "ar1" for serial in design.serials)
        for correlation in _OTHER_CORRELATIONS[: 1 + may_alternate]:
            theta = first_theta(design, correlation=correlation)
            best = _better(best, _fit_from(theta, white, plain, maxiter, tick))
    if best is None:
        raise ValueError(
            "found no start with a finite likelihood: check the offset and nu"
            + offset_advice(white.problem)
        )
    return best
