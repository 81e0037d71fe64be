"""Other maxima of a model with a serial effect, which divide the counts' spread in other ways.

Wide counts may come from a small nu, or from a jumpy effect beside a large nu. A faint effect may
fit with a long memory, or with a negative correlation. A climb finds only the nearest of these.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._fitting.whitening import Whitened
from .marginal import Objective
from .optimiser import Optimum, QuasiNewton, Tick, made_positive
from .starts import first_theta, starting_point

# Standard errors from 0, below which the start may have decided where an effect's sd ended.
_CLEAR = 3.0
# A standard error of log nu, above which its 95% limits span a factor of over 3.
VAGUE_LOG_NU = 0.3
# Up to so many rows, one more start takes under a second, and is made for any fit.
_FEW_ROWS = 5_000
# Twice the log-likelihood that a climb may leave, where it only serves to compare starts.
_ROUGHLY = 1e-3
# Of one climb. Those that reach a peak take under 40, and the others wander among kinks.
_MOST_STEPS = 50
# Correlations over the usual gap: a middling memory, a long one, next to none, and alternation.
_MIDDLING, _LONG, _SHORT, _ALTERNATING = 0.6, 0.97, 0.2, -0.5
# A nu at which the effect must hold most of the spread of counts that are as wide as Poisson's.
_NARROW = 4.0


class Rival(NamedTuple):
    """A rough climb from another start."""

    climber: QuasiNewton
    optimum: Optimum
    held_value: float  # the log-likelihood that it reached before nu was set free


def _standard_errors(optimum: Optimum) -> np.ndarray:
    return np.sqrt(np.diag(np.linalg.inv(made_positive(optimum.information))))


def has_faint_serial_effect(objective: Objective, optimum: Optimum) -> bool:
    """Whether one is so near 0 that the start's correlation may have decided where it ended."""
    design = objective.design
    if not design.serials:
        return False
    first = objective.parameters.theta.start
    places = [first + design.diagonal_entry(serial.grouping) for serial in design.serials]
    deviations = abs(optimum.point.outer[places])
    return bool((deviations < _CLEAR * _standard_errors(optimum)[places]).any())


def may_have_rivals(objective: Objective, optimum: Optimum) -> bool:
    """Whether the data say little of how the spread divides between nu and a serial effect."""
    if not objective.design.serials:
        return False
    if not optimum.converged or has_faint_serial_effect(objective, optimum):
        return True
    nu = objective.parameters.nu
    if nu is None:
        return False
    is_zero = objective.parameters.is_nu_zero(optimum.point.outer)
    return bool(is_zero or _standard_errors(optimum)[nu] > VAGUE_LOG_NU)


def _starts(objective: Objective, optimum: Optimum) -> list[tuple[float | None, float]]:
    """Return pairs of a nu, or None where it is not one constant, and a correlation."""
    serials = objective.design.serials
    has_nu = objective.parameters.nu is not None
    poisson = 1.0 if has_nu else None
    if not may_have_rivals(objective, optimum):
        is_cheap = len(optimum.point.mode.eta) <= _FEW_ROWS
        return [(poisson, _MIDDLING)] if serials and has_nu and is_cheap else []
    starts = [(poisson, _MIDDLING), (poisson, _LONG), (_NARROW if has_nu else None, _SHORT)]
    if any(serial.decay.kind == "ar1" for serial in serials):
        starts.append((poisson, _ALTERNATING))
    return starts


def rival_climbs(
    white: Whitened, objective: Objective, optimum: Optimum, maxiter: int, tick: Tick
) -> Iterator[Rival]:
    """Yield rough climbs from other starts.

    Each first holds nu. So none ends below the fit with nu=1 from the same correlation.
    """
    parameters = objective.parameters
    maxiter = min(maxiter, _MOST_STEPS)
    for nu, correlation in _starts(objective, optimum):
        theta = first_theta(objective.design, correlation=correlation)
        outer, effects = starting_point(white, parameters, theta)
        if nu is not None:
            outer[parameters.nu] = np.log(nu + parameters.shift)
        start = objective.from_effects(outer, effects)
        if start is None:
            continue
        climber = QuasiNewton(objective, start, tick, held=parameters.nu)
        if nu is not None:
            climber.run(maxiter, _ROUGHLY)
            climber.is_free[parameters.nu] = True
        held_value = climber.point.value
        yield Rival(climber, climber.run(maxiter, _ROUGHLY), held_value)
