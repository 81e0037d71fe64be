"""Reading state rows from the table of polynomial patches in (log mu, log nu)."""

import math

import numpy as np

from . import state as col
from .jit import helper, kernel
from .simd import PATCH_ORDER, exp_weight, patch_polynomial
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


@helper
def _anchor_shifts(mus: Floats, log_ratios: Floats, shifts: Floats) -> None:
    """Find what centring on floor(mu), not mu, adds to the slope and to the mean of g.

    From mu = 1 up, patches hold forms centred on mu, which do not jump at whole numbers.
    """
    for i in range(mus.size):
        shifts[i] = stirling_error(np.floor(mus[i]) + 1.0 if mus[i] >= 0.0 else 1.0)
    for i in range(mus.size):
        mu = mus[i]
        fraction = mu - np.floor(mu)
        v = fraction / (2.0 * (mu + 1.0) - fraction)
        log_ratio = 2.0 * (v + atanh_rest(v))
        shift = (mu + 0.5) * log_ratio - fraction - shifts[i]
        log_ratios[i] = log_ratio if mu >= 1.0 else 0.0
        shifts[i] = shift if mu >= 1.0 else 0.0


@kernel
def centre_on_mean(rows: Floats, scratch: Floats) -> None:
    """Turn state rows into the smooth forms that patches hold."""
    mus, log_ratios, shifts = scratch[0], scratch[1], scratch[2]
    for i in range(mus.size):
        mus[i] = rows[i, col.MU]
    _anchor_shifts(mus, log_ratios, shifts)
    for i in range(mus.size):
        fraction = mus[i] - np.floor(mus[i]) if mus[i] >= 1.0 else 0.0
        rows[i, col.LOG_ANCHOR] += rows[i, col.TILT] * fraction - rows[i, col.NU] * shifts[i]
        rows[i, col.TILT] -= rows[i, col.NU] * log_ratios[i]
        rows[i, col.SLOPE] -= log_ratios[i]
        rows[i, col.EXCESS] -= shifts[i]


@helper
def _exponentiate(logs: Floats, out: Floats) -> None:
    for i in range(logs.size):
        out[i] = exp_weight(logs[i])
    for i in range(logs.size):
        if not abs(logs[i]) < 700.0:
            out[i] = math.exp(logs[i])


@helper
def _take_logs(values: Floats, out: Floats) -> None:
    for i in range(values.size):
        out[i] = out[i - 1] if i > 0 and values[i] == values[i - 1] else np.log(values[i])


@helper
def _sort_by_patch(entries: Integers, order: Integers, starts: Integers) -> int:
    """List the rows that have a patch so that each patch is read into the cache once."""
    mask = starts.size - 1
    for bucket in range(starts.size):
        starts[bucket] = 0
    for entry in entries:
        starts[(entry >> 2) & mask] += entry > 0
    total = 0
    for bucket in range(starts.size):
        starts[bucket], total = total, total + starts[bucket]
    for i in range(entries.size):
        if entries[i] > 0:
            bucket = (entries[i] >> 2) & mask
            order[starts[bucket]] = i
            starts[bucket] += 1
    return total


@kernel
def _look_up_rows(
    first: Floats,
    second: Floats,
    are_logs: bool,
    grid: np.ndarray,
    patches: Floats,
    rows: Floats,
    scratch: Floats,
    lists: Integers,
    buckets: Integers,
) -> tuple[int, int]:
    """Fill `rows` for the parameters (mu, nu), or their logs, wherever a patch stands.

    Returns the number of rows left for the solver, listed in lists[0], and the number
    that wait for a patch, whose cells are listed in lists[1].
    """
    size, width = rows.shape
    if are_logs:
        mus, nus, log_mus, log_nus = scratch[0], scratch[1], first, second
        _exponentiate(first, mus)
        _exponentiate(second, nus)
    else:
        mus, nus, log_mus, log_nus = first, second, scratch[0], scratch[1]
        _take_logs(first, log_mus)
        _take_logs(second, log_nus)

    unsolved = unbuilt = 0
    entries, order = lists[2], lists[3]
    for i in range(size):
        # exp rounds a tiny negative log up to 1, which belongs to the next patch.
        x = 0.0 if mus[i] == 1.0 else log_mus[i] * CELLS_PER_UNIT
        y = log_nus[i] * CELLS_PER_UNIT
        rows[i, col.MU], rows[i, col.NU], rows[i, 2], rows[i, 3] = mus[i], nus[i], x, y
        cell_x = np.floor(x) - LOG_MU_RANGE[0] * CELLS_PER_UNIT
        cell_y = np.floor(y) - LOG_NU_RANGE[0] * CELLS_PER_UNIT
        inside = 0.0 <= cell_x < GRID_SHAPE[0] and 0.0 <= cell_y < GRID_SHAPE[1]
        cell = int(cell_x) * GRID_SHAPE[1] + int(cell_y) if inside else 0
        entries[i] = grid[cell] if inside else UNTABULATED
        if entries[i] == UNTABULATED:
            lists[0, unsolved] = i
            unsolved += 1
        elif entries[i] == UNBUILT:
            lists[1, unbuilt] = cell
            unbuilt += 1

    for place in range(_sort_by_patch(entries, order, buckets)):
        i = order[place]
        scale = _SCALES[entries[i] & 3]
        x, y = rows[i, 2] * scale, rows[i, 3] * scale
        u, v = x - 2.0 * np.floor(0.5 * x) - 1.0, y - 2.0 * np.floor(0.5 * y) - 1.0
        start = ((entries[i] >> 2) - 1) * FIELDS * _PATCH_SIZE
        for field in range(width - col.TILT):
            rows[i, col.TILT + field] = patch_polynomial(patches, start + field * _PATCH_SIZE, u, v)

    log_ratios, shifts = scratch[2], scratch[3]
    _anchor_shifts(mus, log_ratios, shifts)
    for i in range(size):
        fraction = mus[i] - np.floor(mus[i]) if mus[i] >= 1.0 else 0.0
        rows[i, col.TILT] += nus[i] * log_ratios[i]
        rows[i, col.LOG_ANCHOR] -= rows[i, col.TILT] * fraction - nus[i] * shifts[i]
        if width >= col.FOR_SCORES:
            rows[i, col.SLOPE] += log_ratios[i]
            rows[i, col.EXCESS] += shifts[i]
    return unsolved, unbuilt


def look_up(
    first: Floats, second: Floats, are_logs: bool, grid: np.ndarray, patches: Floats, rows: Floats
) -> tuple[Integers, Integers]:
    """Fill what the table has of `rows`. Return the rows to solve, and the cells to build."""
    size = first.size
    lists = np.empty((4, size), dtype=np.int64)
    buckets = np.empty(min(1 << size.bit_length(), 1024), dtype=np.int64)
    unsolved, unbuilt = _look_up_rows(
        first, second, are_logs, grid, patches, rows, np.empty((4, size)), lists, buckets
    )
    return lists[0, :unsolved], lists[1, :unbuilt]
