"""Derivatives by central differences, for what is smooth but has no formula at hand."""

from collections.abc import Callable

import numpy as np

from ..._core import Floats
from .._predictors import DISPERSION, MEAN
from .problem import Problem

_STEP = 1e-5


def _nu_steps(nu: float, mu: Floats) -> tuple[float, float]:
    """Return two values around a constant nu. Near 0, it acts on the scale of 1 / mu."""
    step = _STEP * (nu + 1 / (1 + float(np.nanmax(mu, initial=0.0))))
    return max(nu - step, 0.0), nu + step


def predictor_slopes(
    function: Callable[[Problem, Floats], Floats], problem: Problem, params: Floats
) -> dict[int, Floats]:
    """Differentiate a function of each row in that row's linear predictors."""
    slopes: dict[int, Floats] = {}
    for kind in problem.predictors:
        if kind == DISPERSION and problem.has_constant_nu:
            mu, nu, _ = problem.row_parameters(params)
            low, high = _nu_steps(nu, mu)
            at_nu = np.arange(params.size) == problem.slices[kind].start
            ends = [function(problem, np.where(at_nu, end, params)) for end in (low, high)]
            slopes[kind] = (ends[1] - ends[0]) / (high - low)
            continue
        step = np.full(len(problem.y), _STEP)
        if kind == MEAN and not problem.has_log_link:
            step *= np.maximum(abs(problem.linear(MEAN, params)), 1e-100)
        ends = [function(problem.shifted(kind, sign * step), params) for sign in (-1, 1)]
        slopes[kind] = (ends[1] - ends[0]) / (2 * step)
    return slopes


def parameter_steps(problem: Problem, params: Floats, size: float = _STEP) -> Floats:
    """Return, for each parameter, a change that moves its predictor by up to `size`."""
    steps = size / np.maximum(problem.reach, 1e-300)
    if problem.has_constant_nu:
        mu, nu, _ = problem.row_parameters(params)
        steps[problem.slices[DISPERSION]] = (_nu_steps(nu, mu)[1] - nu) * size / _STEP
    return steps


def parameter_slopes(
    function: Callable[[Floats], Floats], problem: Problem, params: Floats
) -> Floats:
    """Differentiate a vector in each parameter, which makes the last axis."""
    columns = []
    for place, step in enumerate(parameter_steps(problem, params)):
        low, high = params.copy(), params.copy()
        low[place], high[place] = params[place] - step, params[place] + step
        if problem.has_constant_nu and place == problem.slices[DISPERSION].start:
            low[place] = max(low[place], 0.0)
        columns.append((function(high) - function(low)) / (high[place] - low[place]))
    return np.stack(columns, axis=-1)
