"""Predictions averaged over random effects, whose sum in each row is one normal variable."""

import math
from typing import Any

import numpy as np

from ..._core import Floats
from .._blocks import DISPERSION, MEAN
from .._fitting.problem import Problem
from .prediction import quantity

_REACH = 7.5  # in standard deviations
_MAX_VALUES = 10**9


def _average(
    problem: Problem, deviations: Floats, sharpness: float, function: Any, lines: int
) -> Floats:
    """Apply the trapezoid rule, which converges fast for a smooth bell. Rows end each array."""
    widest = float(np.nanmax(deviations, initial=0.0))
    spacing = min(0.25, 0.4 / max(widest * sharpness, 1e-9))
    nodes = np.arange(-_REACH, _REACH + 2 * widest, spacing)  # squared means lean upwards
    if len(nodes) * lines * len(problem.y) > _MAX_VALUES:
        raise ValueError("averaging these is too much work: pass fewer y_values, or fewer rows")
    weights = np.exp(-(nodes**2) / 2) * spacing / math.sqrt(2 * math.pi)
    parts = (
        w * function(problem.shifted(MEAN, x * deviations))
        for x, w in zip(nodes, weights, strict=True)
    )
    return np.asarray(sum(parts))


def averaged(
    problem: Problem, params: Floats, variances: Floats, which: str, counts: Any
) -> Floats:
    """Return one of `prediction.WHICH`, given the variance of each row's unknown effects."""
    if which in ("linear", "nu", "pi") or not np.nanmax(variances, initial=0.0):
        return quantity(problem, params, which, counts)
    is_proportional = problem.family.zeros in (None, "inflated")
    if which == "mu" or (which == "mean" and is_proportional):
        return quantity(problem, params, which) * np.exp(variances / 2)
    nu = max(float(np.nanmax(problem.row_parameters(params)[DISPERSION], initial=0.0)), 1.0)
    deviations = np.sqrt(variances)
    if which == "prob":  # as a function of the log mean, a count's probability is a narrow peak
        sharpness = math.sqrt(nu * (np.max(counts, initial=0) + 1))
        return _average(
            problem,
            deviations,
            sharpness,
            lambda p: quantity(p, params, which, counts),
            len(counts),
        )

    def moments(shifted: Problem) -> Floats:
        mean = quantity(shifted, params, "mean")
        variance = quantity(shifted, params, "variance") if which == "variance" else 0 * mean
        return np.array([mean, variance + mean**2])

    mean, square = _average(problem, deviations, min(nu, 50.0), moments, 2)
    return mean if which == "mean" else square - mean**2
