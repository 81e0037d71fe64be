"""The state of a chunk of pairs: by patches, by the short sum, or by the direct solver."""

import numpy as np

from . import state as col
from .chart import CELLS, fields_to_state
from .lanes import padded
from .lookup import KEYS, SHORT_SUM, look_up
from .short_sum import sum_pairs
from .solver import solve_directly
from .state import Floats
from .table import COARSE_TABLE, FINE_TABLE


def solve_chunk(
    first: np.ndarray, second: np.ndarray, are_logs: bool, width: int, is_coarse: bool = False
) -> Floats:
    """Return `width` columns of state for flat (mu, nu), or their logs, padded by the last pair.

    `is_coarse` asks only for float32's accuracy, and needs the width FOR_SCORES.
    """
    size, length = first.size, padded(first.size)
    if not size:
        return np.full((width, length), np.nan)
    columns, table = np.empty((width, length)), COARSE_TABLE if is_coarse else FINE_TABLE
    tabulated = columns[: col.FOR_HESSIAN]
    columns[col.MU, :size], columns[col.NU, :size] = first, second
    keys, order = np.empty((1, length), np.int32), np.empty(length, np.int32)
    ends = np.zeros(KEYS, np.int32)
    is_complete, smooth, summed = look_up(
        tabulated, size, are_logs, is_coarse, table.patches, table.is_built, keys, order, ends
    )
    if width > col.FOR_HESSIAN:  # only the direct solver has these columns
        smooth = summed = 0
    elif not is_complete:
        table.build(np.diff(ends[CELLS - 1 : SHORT_SUM : CELLS], prepend=0) > 0)
        return solve_chunk(first, second, are_logs, width, is_coarse)
    if smooth:
        fields_to_state(columns, False)
    if summed > smooth:
        sum_pairs(columns, order[smooth:summed], is_coarse)
    if summed < length:
        solve_directly(columns, order[summed:])
        if are_logs:  # a mean that underflows still has a log
            underflows = (columns[col.MU, :size] < col.TINY_MU) & (columns[col.NU, :size] >= 0)
            np.copyto(columns[col.TILT, :size], first, where=underflows)
    return columns
