"""exp and log for lanes, to about two units in the last place."""

import math

import numpy as np

from ..jit import helper, inlined
from .functions import any_lane, at_least, at_most, fma, polynomial, reinterpret, where
from .vector import Lanes

ATANH_LIMIT = 0.2
# Highest power first: (atanh v - v) / v**3 in v**2, and (exp x - 1 - x) / x**2 in x.
ATANH_SERIES = tuple(1 / power for power in range(25, 1, -2))
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, 1, -1))

_LOG2_E = 1 / math.log(2)
_LN2_HIGH = 0.693147180369123816490  # 32 bits, so that its product with an exponent is exact
_LN2_LOW = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves a whole number in the lowest bits
_ROUNDER_BITS, _ROOT_HALF_BITS, _ONE_BITS = np.array([_ROUNDER, 0.5**0.5, 1]).view("i8").tolist()
_MANTISSA = 2**52 - 1
_NORMAL = 2.0**-1022
_EXP_RANGE = 708.0  # within it, exp is a normal float


@inlined
def atanh_rest(v: Lanes) -> Lanes:
    """Return atanh(v) - v for |v| <= ATANH_LIMIT."""
    square = v * v
    return polynomial(square, ATANH_SERIES) * (square * v)


@inlined
def _exp_parts(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return a power of two and a small r, with exp(x) = power * (1 + r), within _EXP_RANGE."""
    rounded = fma(x, _LOG2_E, _ROUNDER)
    exponent = rounded - _ROUNDER
    rest = fma(exponent, -_LN2_LOW, fma(exponent, -_LN2_HIGH, x))
    power = reinterpret((reinterpret(rounded) + 1023) << 52)
    return power, fma(polynomial(rest, _EXP_SERIES), rest * rest, rest)


@inlined
def exp_normal(x: Lanes) -> Lanes:
    """Return exp(x) where that is a normal float."""
    power, rest = _exp_parts(x)
    return fma(power, rest, power)


@inlined
def exp_weight(x: Lanes) -> Lanes:
    """Return exp(x) for x < 709; 0 near underflow, and for NaN."""
    return where(x > -_EXP_RANGE, exp_normal(x), 0.0)


@helper
def exp(x: Lanes) -> Lanes:
    value = exp_normal(x)
    if any_lane(abs(x) > _EXP_RANGE):
        root = exp_normal(at_least(at_most(0.5 * x, _EXP_RANGE), -_EXP_RANGE))
        value = where(abs(x) > _EXP_RANGE, root * root, value)
    return value


@inlined
def expm1(x: Lanes) -> Lanes:
    """Return exp(x) - 1 for x < 709."""
    power, rest = _exp_parts(at_least(x, -_EXP_RANGE))
    return fma(power, rest, power - 1.0)


@inlined
def log_normal(x: Lanes) -> Lanes:
    """Return log(x) for a positive, normal, finite x."""
    bits = reinterpret(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    exponent = reinterpret((bits >> 52) + _ROUNDER_BITS) - (_ROUNDER + 1023.0)
    rest = reinterpret((bits & _MANTISSA) + _ROOT_HALF_BITS) - 1.0
    v = rest / (2.0 + rest)
    small_terms = fma(exponent, _LN2_LOW, 2.0 * atanh_rest(v)) - rest * v
    return fma(exponent, _LN2_HIGH, rest + small_terms)


@helper
def log(x: Lanes) -> Lanes:
    is_small = x < _NORMAL
    value = log_normal(x * where(is_small, 2.0**64, 1.0))
    if any_lane(is_small | ~(x < math.inf)):
        value -= where(is_small, 64.0 / _LOG2_E, 0.0)
        edge = where(x == 0.0, -math.inf, where(x > 0.0, x, math.nan))
        value = where((x > 0.0) & (x < math.inf), value, edge)
    return value


@inlined
def log1p(x: Lanes) -> Lanes:
    """Return log(1 + x) for a finite x."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / at_least(rounded, 0.25)
