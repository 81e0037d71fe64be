"""Sorting pairs among the methods, and reading the smooth side's state from the patches."""

import numpy as np

from . import state as col
from .chart import CELLS, COARSE_SEAM, FINE_SEAM, STRIPS, position, seam
from .jit import helper, kernel
from .lanes import LANES, any_lane, at_most, floor, load, spread, store, where
from .lanes.elementary import exp
from .patches import coarse_value, fine_value
from .short_sum import LENGTH_CLASSES, is_summable, length_class
from .state import MAX_MU, TINY_MU, Floats

# A pair's key is its patch's number, or else one of these.
SHORT_SUM = STRIPS * CELLS  # plus the class of its length
DIRECT = SHORT_SUM + LENGTH_CLASSES
KEYS = DIRECT + 1

# A cell's own coordinates wait in the columns that its patch will fill.
_U, _V = col.TILT, col.LOG_ANCHOR


@helper
def _locate(columns: Floats, are_logs: bool, seam_at_zero: float, keys: np.ndarray) -> None:
    for i in range(0, columns.shape[1], LANES):
        mu, nu = load(columns, col.MU, i), load(columns, col.NU, i)
        if are_logs:
            mu, nu = exp(mu), exp(nu)
            store(columns, col.MU, i, mu)
        store(columns, col.NU, i, nu + 0.0)  # never -0, whose inverse has the wrong sign
        is_regular = (mu >= TINY_MU) & (mu <= MAX_MU) & (nu >= 0.0)
        largest_nu = seam(mu, seam_at_zero)
        is_smooth = is_regular & (nu <= largest_nu)
        key = spread(float(DIRECT))
        if any_lane(~is_smooth):
            key = where(is_regular & is_summable(mu, nu), SHORT_SUM + length_class(mu, nu), key)
        if any_lane(is_smooth):
            across, along = position(mu, nu, largest_nu)
            strip, cell = floor(across), at_most(floor(along), CELLS - 1.0)
            key = where(is_smooth, strip * CELLS + cell, key)
            store(columns, _U, i, 2.0 * (across - strip) - 1.0)
            store(columns, _V, i, 2.0 * (along - cell) - 1.0)
        store(keys, 0, i, key)


@helper
def _sort(keys: np.ndarray, order: np.ndarray, ends: np.ndarray) -> None:
    """List the pairs by key, so that each patch enters the cache once. `ends` starts as zeros."""
    for i in range(keys.size):
        ends[np.uint32(keys[0, i])] += 1
    count = 0
    for key in range(KEYS):
        ends[key], count = count, count + ends[key]
    for i in range(keys.size):
        own = np.uint32(keys[0, i])  # unsigned, to spare the check for a negative index
        order[np.uint32(ends[own])] = i
        ends[own] += 1


@kernel
def look_up(
    columns: Floats,
    size: int,
    are_logs: bool,
    is_coarse: bool,
    patches: Floats,
    is_built: np.ndarray,
    keys: np.ndarray,
    order: np.ndarray,
    ends: np.ndarray,
) -> tuple[bool, int, int]:
    """Fill in the fields of the smooth pairs. The first `size` pairs are given, or their logs.

    `order` then lists the smooth pairs, those for the short sum, and those for the direct solver.
    Returns whether every patch was there, and where the first two parts of `order` end.
    """
    for spare in range(size, columns.shape[1]):
        for column in (col.MU, col.NU):
            columns[column, spare] = columns[column, size - 1]
    _locate(columns, are_logs, COARSE_SEAM if is_coarse else FINE_SEAM, keys)
    _sort(keys, order, ends)
    for place in range(ends[SHORT_SUM - 1]):
        i = np.uint32(order[place])
        patch, u, v = np.uint32(keys[0, i]), columns[_U, i], columns[_V, i]
        if not is_built[patch // np.uint32(CELLS)]:
            return False, 0, 0
        if is_coarse:
            for field in range(col.FOR_SCORES - col.TILT):
                columns[col.TILT + field, i] = coarse_value(patches, patch, field, u, v)
        else:
            for field in range(columns.shape[0] - col.TILT):
                columns[col.TILT + field, i] = fine_value(patches, patch, field, u, v)
    return True, ends[SHORT_SUM - 1], ends[DIRECT - 1]
