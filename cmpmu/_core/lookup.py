"""Reading state rows from the table of polynomial patches in (log mu, log nu)."""

import math

import numpy as np

from . import state as col
from .jit import inlined, kernel
from .simd import PATCH_ORDER, patch_polynomial
from .state import Floats, Integers
from .weights import atanh_rest, stirling_error

# The table is a grid of square cells; a patch covers a square block of 2**level of them a side.
CELLS_PER_UNIT = 16
LEVELS = 3
LOG_MU_RANGE = (-8, 21)
LOG_NU_RANGE = (-8, 5)
GRID_SHAPE = tuple((high - low) * CELLS_PER_UNIT for low, high in (LOG_MU_RANGE, LOG_NU_RANGE))
FIELDS = col.FOR_HESSIAN - col.TILT

# A cell's entry is one of these two, or else 4 * (patch + 1) + level.
UNBUILT, UNTABULATED = 0, -1

_PATCH_SIZE = PATCH_ORDER**2
_SCALES = 2.0 / 2.0 ** np.arange(LEVELS)


@inlined
def _anchor_shifts(mu: float) -> tuple[float, float, float]:
    """Return mu - m, and what centring on m, not mu, adds to the slope and the mean of g.

    Patches hold forms centred on mu, which have no jumps at whole numbers. Needs mu >= 1.
    """
    base = np.floor(mu) + 1.0
    fraction = mu - (base - 1.0)
    v = fraction / (2.0 * base + fraction)
    log_ratio = 2.0 * (v + atanh_rest(v))
    return fraction, log_ratio, (mu + 0.5) * log_ratio - fraction - stirling_error(base)


@kernel
def centre_on_mean(rows: Floats) -> None:
    """Turn state rows into the smooth forms that patches hold."""
    for i in range(rows.shape[0]):
        if rows[i, col.MU] >= 1.0:
            fraction, log_ratio, shift = _anchor_shifts(rows[i, col.MU])
            rows[i, col.LOG_ANCHOR] += rows[i, col.TILT] * fraction - rows[i, col.NU] * shift
            rows[i, col.TILT] -= rows[i, col.NU] * log_ratio
            rows[i, col.SLOPE] -= log_ratio
            rows[i, col.EXCESS] -= shift


@kernel
def look_up_rows(
    first: Floats,
    second: Floats,
    are_logs: bool,
    grid: np.ndarray,
    patches: Floats,
    rows: Floats,
    missed: Integers,
) -> tuple[int, int]:
    """Fill `rows` for the parameters (mu, nu), or their logs, wherever a patch stands.

    Returns the number of rows left for the solver, listed in missed[0], and the number
    that wait for a patch, whose cells are listed in missed[1].
    """
    size, width = rows.shape
    # Short loops with few branches let the processor overlap neighbouring elements.
    for i in range(size):
        if i > 0 and first[i] == first[i - 1] and second[i] == second[i - 1]:
            for column in range(4):
                rows[i, column] = rows[i - 1, column]
        elif are_logs:
            rows[i, col.MU], rows[i, col.NU] = math.exp(first[i]), math.exp(second[i])
            rows[i, 2], rows[i, 3] = first[i], second[i]
        else:
            rows[i, col.MU], rows[i, col.NU] = first[i], second[i]
            rows[i, 2], rows[i, 3] = np.log(first[i]), np.log(second[i])

    unsolved = unbuilt = 0
    for i in range(size):
        mu, nu = rows[i, col.MU], rows[i, col.NU]
        x, y = rows[i, 2] * CELLS_PER_UNIT, rows[i, 3] * CELLS_PER_UNIT
        x = 0.0 if (mu == 1.0) else x  # exp rounds a tiny negative log up to 1
        cell_x = np.floor(x) - LOG_MU_RANGE[0] * CELLS_PER_UNIT
        cell_y = np.floor(y) - LOG_NU_RANGE[0] * CELLS_PER_UNIT
        inside = 0.0 <= cell_x < GRID_SHAPE[0] and 0.0 <= cell_y < GRID_SHAPE[1]
        cell = int(cell_x) * GRID_SHAPE[1] + int(cell_y) if inside else 0
        entry = grid[cell] if inside else UNTABULATED
        if entry == UNTABULATED:
            missed[0, unsolved] = i
            unsolved += 1
            continue
        if entry == UNBUILT:
            missed[1, unbuilt] = cell
            unbuilt += 1
            continue

        scale = _SCALES[entry & 3]
        u = x * scale - 2.0 * np.floor(0.5 * x * scale) - 1.0
        v = y * scale - 2.0 * np.floor(0.5 * y * scale) - 1.0
        start = ((entry >> 2) - 1) * FIELDS * _PATCH_SIZE
        for field in range(width - col.TILT):
            rows[i, col.TILT + field] = patch_polynomial(patches, start + field * _PATCH_SIZE, u, v)

    for i in range(size):
        mu, nu = rows[i, col.MU], rows[i, col.NU]
        if 1.0 <= mu <= col.MAX_MU:
            fraction, log_ratio, shift = _anchor_shifts(mu)
            rows[i, col.TILT] += nu * log_ratio
            rows[i, col.LOG_ANCHOR] -= rows[i, col.TILT] * fraction - nu * shift
            if width >= col.FOR_SCORES:
                rows[i, col.SLOPE] += log_ratio
                rows[i, col.EXCESS] += shift
    return unsolved, unbuilt
