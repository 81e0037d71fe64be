"""Unnormalised log probabilities, centred on an anchor so that nothing cancels."""

import math

import numpy as np

from .jit import helper, inlined
from .simd import fma
from .state import LOG_ANCHOR, MU, NU, TILT, Floats

SMALL_COUNTS = 1024
ATANH_LIMIT = 0.2
# Highest power first: (atanh v - v) / v**3 in v**2, and x * stirling_error(x) in 1 / x**2.
ATANH_SERIES = tuple(1 / power for power in range(25, 1, -2))
STIRLING_SERIES = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
STIRLING_FROM = 16

# In fixed point, differences of log factorials are exact.
_UNIT = 2.0**-50
_LOG_FACTORIALS = np.cumsum([0] + [round(math.log(k) / _UNIT) for k in range(1, SMALL_COUNTS + 1)])


def _stirling_errors() -> Floats:
    """Tabulate `stirling_error` by its recurrence, from above; entry 0 is unused."""
    errors = np.zeros(SMALL_COUNTS)
    large = np.arange(STIRLING_FROM, SMALL_COUNTS, dtype=float)
    errors[STIRLING_FROM:] = np.polyval(STIRLING_SERIES, large**-2) / large
    for x in range(STIRLING_FROM - 1, 0, -1):
        errors[x] = errors[x + 1] + sum((2 * x + 1.0) ** -p / (p + 1) for p in range(40, 0, -2))
    return errors


STIRLING_ERRORS = _stirling_errors()


@inlined
def atanh_rest(v: float) -> float:
    """Return atanh(v) - v for |v| <= ATANH_LIMIT."""
    square = v * v
    total = 0.0
    for coefficient in ATANH_SERIES:
        total = fma(total, square, coefficient)
    return total * square * v


@inlined
def _stirling_series(x: float) -> float:
    inverse = 1.0 / x
    total = 0.0
    for coefficient in STIRLING_SERIES:
        total = fma(total, inverse * inverse, coefficient)
    return total * inverse


@inlined
def stirling_error(count: float) -> float:
    """Return lgamma(count) less Stirling's formula, for a whole count >= 1."""
    return STIRLING_ERRORS[int(count)] if count < SMALL_COUNTS else _stirling_series(count)


@helper
def smooth_excess(step: float, anchor: float) -> float:
    """Return g(anchor + step). Below STIRLING_FROM that point must be whole."""
    base = anchor + 1.0
    x = base + step
    error = _stirling_series(x) if x >= STIRLING_FROM else STIRLING_ERRORS[int(x + 0.5)]
    error -= stirling_error(base)
    v = step / (x + base)
    if abs(v) < ATANH_LIMIT:
        return (step - 1.0) * v + (2.0 * x - 1.0) * atanh_rest(v) + error
    return (x - 0.5) * math.log(x / base) - step + error


@inlined
def excess(step: float, anchor: float) -> float:
    """Return g(anchor + step) for a whole step. It is exactly 0 at steps 0 and 1."""
    if max(anchor, anchor + step) < SMALL_COUNTS:
        m, d = int(anchor), int(step)
        first = _LOG_FACTORIALS[m]
        return (_LOG_FACTORIALS[m + d] - first - d * (_LOG_FACTORIALS[m + 1] - first)) * _UNIT
    return 0.0 if step == 0.0 or step == 1.0 else smooth_excess(step, anchor)


@inlined
def combine(step: float, g: float, nu: float, tilt: float) -> float:
    """Return tilt * step - nu * g, where a factor of 0 beats an infinite one."""
    penalty = nu * g if g != 0.0 and nu != 0.0 else 0.0
    if penalty == math.inf:
        return -math.inf
    return (tilt * step if step != 0.0 else 0.0) - penalty


@inlined
def log_weight(step: float, anchor: float, nu: float, tilt: float) -> float:
    """Return log p(anchor + step) - log p(anchor)."""
    return combine(step, excess(step, anchor), nu, tilt)


@helper
def tilt_at(step: float, anchor: float, nu: float, tilt: float) -> float:
    """Return the tilt of the anchor moved by `step`: log p(y + 1) - log p(y) there."""
    base = anchor + 1.0
    if step == 0.0:
        return tilt
    if step < -0.5 * base:
        return tilt - nu * math.log((base + step) / base)
    return tilt - nu * math.log1p(step / base)


@inlined
def is_count(y: float) -> bool:
    return (y >= 0.0) & (y < math.inf) & (y == np.floor(y))


@inlined
def log_probability(y: float, row: Floats) -> float:
    """Return log p(y) for a count y under one state row."""
    anchor = np.floor(row[MU])
    return min(row[LOG_ANCHOR] + log_weight(y - anchor, anchor, row[NU], row[TILT]), 0.0)
