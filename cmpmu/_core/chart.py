"""The smooth side as a rectangle, on which the scaled state columns are nearly polynomials.

The smooth side is nu <= seam(mu). Beyond it the state ripples with period 1 in mu, and no
polynomial follows it. Both coordinates level off as the state does, so a uniform grid of cells
reaches mu = 0, nu = 0 and the largest mean.
"""

import numpy as np

from . import state as col
from .jit import inlined, kernel
from .lanes import LANES, Lanes, any_lane, floor, fma, load, polynomial, sqrt, store, where
from .lanes.elementary import atanh_rest, log_normal
from .state import Floats
from .weights import stirling_error

LOW_STRIPS = 16  # across mu < 1; a power of two, so that no such mean rounds into the next strip
HIGH_STRIPS = 56
STRIPS = LOW_STRIPS + HIGH_STRIPS
CELLS = 32  # along nu, in each strip
SEAM_SLOPE = 0.5
FINE_SEAM, COARSE_SEAM = 1.5, 3.0  # at mu = 0; float32 overlooks more of the ripple
KNEE = 0.25  # the value of nu (1 + mu) at which the geometric shape starts to give way

# From mu = 1 up, patches hold the state centred on mu, which does not jump at whole numbers.
# That centring uses these leading terms, in 1 / x, of lgamma(x) less Stirling's formula and of
# log(x) less digamma(x).
CENTRE_ERROR = (-1 / 360, 0.0, 1 / 12, 0.0)
CENTRE_LAG = (-1 / 120, 0.0, 1 / 12, 1 / 2, 0.0)


@inlined
def seam(mu: Lanes, at_zero: float) -> Lanes:
    return at_zero + SEAM_SLOPE * mu


@inlined
def width_factor(mu: Lanes, nu: Lanes) -> Lanes:
    """Return roughly the standard deviation over the geometric distribution's."""
    return sqrt(KNEE / fma(nu, mu + 1.0, KNEE))


@inlined
def position(mu: Lanes, nu: Lanes, largest_nu: Lanes) -> tuple[Lanes, Lanes]:
    """Return the coordinates of a pair, in strips and in cells."""
    high = STRIPS - HIGH_STRIPS * sqrt(2.0 / (mu + 1.0))
    share = (1.0 - sqrt(width_factor(mu, nu))) / (1.0 - sqrt(width_factor(mu, largest_nu)))
    return where(mu < 1.0, LOW_STRIPS * mu, high), CELLS * share


def pair_at(across: Floats, along: Floats, seam_at_zero: float) -> tuple[Floats, Floats]:
    """Invert `position`."""
    high = 2 * np.square(HIGH_STRIPS / (STRIPS - across)) - 1
    mu = np.where(across < LOW_STRIPS, across / LOW_STRIPS, high)
    root_at_seam = np.sqrt(np.sqrt(KNEE / (KNEE + (mu + 1) * (seam_at_zero + SEAM_SLOPE * mu))))
    root = 1 - along / CELLS * (1 - root_at_seam)
    return mu, KNEE * (1 / np.square(np.square(root)) - 1) / (mu + 1)


@inlined
def _centring(mu: Lanes) -> tuple[Lanes, Lanes]:
    """Return what centring on floor(mu), not mu, adds to the slope and to the mean of g."""
    fraction, size = mu - floor(mu), mu + 1.0
    v, inverse = fraction / (2.0 * size - fraction), 1.0 / size
    rest = atanh_rest(v)
    errors = polynomial(inverse, CENTRE_ERROR) - stirling_error(floor(mu) + 1.0)
    lift = fma(fraction - 1.0, v, fma(2.0 * size - 1.0, rest, errors))
    return 2.0 * (v + rest) - polynomial(inverse, CENTRE_LAG), lift


@inlined
def _map(columns: Floats, column: int, i: int, scale: Lanes, offset: Lanes, undo: bool) -> Lanes:
    """Turn a patch's field into its state column, or the reverse. Return the latter."""
    given = load(columns, column, i)
    result = (given - offset) / scale if undo else fma(given, scale, offset)
    store(columns, column, i, result)
    return given if undo else result


@kernel
def fields_to_state(columns: Floats, undo: bool) -> None:
    """Scale the fields that patches hold, in place, to state columns; or `undo` that.

    Each field is on the scale at which its column acts. Below mu = 1 the first order in mu is
    left out of the field, so the error vanishes with the mean.
    """
    width = columns.shape[0]
    for i in range(0, columns.shape[1], LANES):
        mu, nu = load(columns, col.MU, i), load(columns, col.NU, i)
        if not any_lane(nu <= seam(mu, COARSE_SEAM)):
            continue
        is_low, factor = mu < 1.0, width_factor(mu, nu)
        deviation = (mu + 1.0) * factor
        shear = lift = zero = 0.0 * factor
        if any_lane(~is_low):
            shear, lift = _centring(mu)
            shear, lift = where(is_low, 0.0, shear), where(is_low, 0.0, lift)
        log_size = log_normal(where(is_low, mu, deviation))

        scale, offset = where(is_low, mu, 1.0 / deviation), where(is_low, log_size, nu * shear)
        tilt = _map(columns, col.TILT, i, scale, offset, undo)
        offset = where(is_low, -mu, nu * lift - tilt * (mu - floor(mu)) - log_size)
        _map(columns, col.LOG_ANCHOR, i, where(is_low, mu * mu, 1.0), offset, undo)
        if width == col.FOR_PMF:
            continue
        size, slope_scale = where(is_low, mu, deviation), where(is_low, mu, factor)
        _map(columns, col.VARIANCE, i, size * size, where(is_low, mu, 0.0), undo)
        if width == col.FOR_VARIANCE:
            continue
        residual = size * slope_scale
        _map(columns, col.SLOPE, i, slope_scale, shear, undo)
        _map(columns, col.EXCESS, i, residual, lift, undo)
        if width == col.FOR_SCORES:
            continue
        scale = residual * where(is_low, 1.0, residual)
        _map(columns, col.INFORMATION, i, scale, zero, undo)
        if width == col.FOR_INFORMATION:
            continue
        _map(columns, col.VARIANCE_MU, i, size, where(is_low, 1.0, 0.0), undo)
        _map(columns, col.SLOPE_MU, i, where(is_low, 1.0, 1.0 / (mu + 1.0)), zero, undo)
        _map(columns, col.SLOPE_NU, i, where(is_low, mu, residual * factor), zero, undo)
