"""State columns, from the tilt on, in the two corners where sums would underflow.

These use arithmetic alone, so that their `py_func` serves tensors too.
"""

import math
from typing import Any

from .jit import helper

_LOG_2 = math.log(2)


@helper
def tiny_mean(mu: Any, log_mu: Any, pair: Any) -> tuple[Any, ...]:
    """To first order in mu, where pair = 2**(1 - nu) = 2 p(2) / mu**2."""
    bend = _LOG_2 * pair
    slope = bend * mu
    excess = 0.5 * slope * mu
    information = _LOG_2 * excess
    third_order = (1.0, bend, -_LOG_2 * slope, -_LOG_2 * information)
    fourth_order = (2.0 * (pair - 1.0), -2.0 * slope, 2.0 * information)
    return (log_mu, -mu, mu, slope, excess, information, *third_order, *fourth_order)


@helper
def near_point_mass(nu: Any, half: Any, variance: Any) -> tuple[Any, ...]:
    """For a whole mu, where half = log(1 + 1/mu) / 2 and variance = 2 exp(-nu * half)."""
    excess = half * variance
    information = half * excess
    third_order = (0.0, half / variance, 0.0, -half * information)
    fourth_order = (1.0 / variance, 0.0, information)
    return (
        -nu * half,
        -variance,
        variance,
        -half,
        excess,
        information,
        *third_order,
        *fourth_order,
    )
