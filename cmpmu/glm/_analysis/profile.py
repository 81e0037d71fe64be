"""Profile-likelihood intervals."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, stats
from tqdm.auto import tqdm

from ..._core import Floats
from .._blocks import DISPERSION, MEAN
from .._fitting.constraints import with_coefficient
from .fitted import Fitted, require_alpha
from .likelihood_ratio import Refits

_FAR_OUT = 1e3  # stands for the root of the deviance where there is no valid fit
_DOUBLINGS = 9  # from a unit step, past where any coefficient that has run off stops


def _crossing(margin: Callable[[float], float], start: float, strides: Floats) -> float:
    """Return where `margin`, positive at `start`, falls through 0; or an infinity."""
    inside = start
    for outside in start + strides:
        if margin(outside) < 0:
            tolerance = 1e-9 * abs(strides[0])
            return float(optimize.brentq(margin, inside, outside, xtol=tolerance, rtol=1e-9))
        inside = outside
    return float(np.sign(strides[0]) * np.inf)


def nu_interval(
    fitted: Fitted, refits: Refits, alpha: float, at_boundary: tuple[str, ...]
) -> tuple[float, float]:
    if not fitted.problem.has_constant_nu:
        raise ValueError(
            "the profile interval needs one estimated nu: use conf_int with formula_nu"
        )
    require_alpha(alpha)
    place = fitted.problem.slices[DISPERSION].start
    level = refits.llf - stats.chi2.isf(alpha, 1) / 2
    estimate = float(fitted.params[place])

    @cache
    def margin(nu: float) -> float:
        return refits.best(refits.problem.with_fixed_nu(nu), refits.reml) - level

    lower = 0.0
    if estimate > 0 and margin(0.0) < 0:
        lower = float(optimize.brentq(margin, 0.0, estimate, xtol=1e-300, rtol=1e-9))
    if estimate > 0 and "nu" in at_boundary:
        return lower, np.inf
    stride = np.nan_to_num(fitted.covariance.errors()[place], nan=1.0)
    return lower, _crossing(margin, estimate, stride * 4.0 ** np.arange(1, 12))


def _coefficient_interval(
    fitted: Fitted, refits: Refits, kind: int, column: int, alpha: float
) -> list[float]:
    problem, top, reml = refits.problem, refits.llf, refits.reml
    place, bound = problem.slices[kind].start + column, stats.norm.isf(alpha / 2)
    if kind != DISPERSION:
        bound = fitted.critical_value(alpha)
        if reml:  # the adjusted likelihood has no such coefficient: hold nu, and use t
            problem = problem.with_fixed_nu(problem.row_parameters(fitted.params)[DISPERSION])
            top, reml = refits.best(problem, False), False

    @cache
    def margin(value: float) -> float:
        try:
            lost = top - refits.best(with_coefficient(problem, kind, column, value), reml)
        except ValueError:
            return -_FAR_OUT
        return float(bound - np.sqrt(2 * max(lost, 0.0)))

    stride, unit = 1.2 * bound * fitted.covariance.errors()[place], 1 / refits.problem.reach[place]
    has_unit = kind != MEAN or problem.has_log_link
    if not stride > 0 or (has_unit and stride > 100 * unit):  # it may have run off
        strides = np.geomspace(unit, 2**_DOUBLINGS * max(unit, abs(fitted.params[place]) / 8), 10)
    else:
        strides = stride * 2.0 ** np.arange(_DOUBLINGS)
    return [_crossing(margin, fitted.params[place], sign * strides) for sign in (-1, 1)]


def profile_intervals(
    fitted: Fitted, refits: Refits, alpha: float, at_boundary: tuple[str, ...], places: Any
) -> Floats:
    """Return the limits of the parameters at `places`."""
    require_alpha(alpha)
    problem = fitted.problem
    columns = [(kind, j) for kind, block in problem.blocks.items() for j in range(len(block.names))]
    limits: list[Any] = []
    for kind, column in tqdm(
        [columns[place] for place in places], "profiles", delay=3, leave=False
    ):
        if kind == DISPERSION and problem.has_constant_nu:
            limits.append(nu_interval(fitted, refits, alpha, at_boundary))
        else:
            limits.append(_coefficient_interval(fitted, refits, kind, column, alpha))
    return np.array(limits).reshape(-1, 2)
