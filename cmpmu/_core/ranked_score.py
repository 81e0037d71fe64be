"""The ranked probability score of a mixture, from a table of each row's probabilities.

The score is the sum of cdf(k)^2 below the observed count, and of sf(k)^2 from it on (Epstein,
1969). Each tail is summed from its own side, so nothing cancels.
"""

import math

import numpy as np

from . import state as col
from .evaluate import solve
from .jit import helper, kernel
from .lanes import LANES, any_lane, load, spread, store, where
from .lanes.elementary import exp
from .nodes import COUNTING
from .state import Floats
from .weights import log_probability

# Beyond this many counts, a table costs more than extrapolating from a few values of the cdf.
_MOST_COUNTS = 2**15
_ROWS_AT_ONCE = 4096  # this bounds the memory, and lets Ctrl-C through


@helper
def _add_component(
    table: Floats, origin: float, state: Floats, log_weight: float, least_log_mass: float
) -> tuple[int, int]:
    """Add a component's masses at the counts from 1 to `table`, which starts at `origin`.

    Return the range of places that were written. Its end is -1 if the table was too short.
    """
    mu = spread(state[col.MU])
    nu = spread(state[col.NU])
    tilt = spread(state[col.TILT])
    log_anchor = spread(state[col.LOG_ANCHOR])
    centre = max(np.floor(state[col.MU]), 1.0) - origin
    # The tail falls by a factor e in about a standard deviation, which is at most this.
    deviation = min(state[col.MU] + 1.0, math.sqrt((state[col.MU] + 1.0) / state[col.NU]))
    if not 0.0 <= centre < _MOST_COUNTS or deviation * -least_log_mass > _MOST_COUNTS:
        return 0, -1
    # A light component may be all that there is in a tail, so it is cut by its own masses.
    least_log_mass += min(log_weight, 0.0)
    first = end = int(centre)
    for step in (LANES, -LANES):
        place = first if step > 0 else first - LANES
        while origin + place + LANES > 1.0:
            if not 0 <= place < _MOST_COUNTS:
                return first, -1
            counts = origin + place + load(COUNTING, 0, 0)
            log_mass = log_weight + log_probability(counts, mu, nu, tilt, log_anchor)
            mass = where(counts >= 1.0, exp(log_mass), 0.0)
            store(table, 0, place, load(table, 0, place) + mass)
            first = min(first, place)
            end = max(end, place + LANES)
            # The pmf is log-concave: past one negligible mass beyond the mode, all are.
            outer_count = origin + place + (LANES - 1 if step > 0 else 0)
            if any_lane((counts == outer_count) & (log_mass < least_log_mass)):
                break
            place += step
    return first, end


@helper
def _sum_squares(masses: Floats, lowest: float, zero_mass: float, y: float) -> float:
    """Return the score of `masses` at the counts from `lowest` on, with `zero_mass` at 0."""
    split = int(min(max(y - lowest, 0.0), masses.size))
    score = min(y, lowest) * zero_mass**2
    cdf = zero_mass
    for place in range(split):
        cdf += masses[place]
        score += cdf**2
    score += max(y - lowest - masses.size, 0.0) * cdf**2
    sf = 0.0
    for place in range(masses.size - 1, split - 1, -1):
        score += sf**2
        sf += masses[place]
    return score + max(lowest - y, 0.0) * sf**2


@kernel
def _scores(
    y: Floats,
    zero_mass: Floats,
    states: Floats,
    log_weights: Floats,
    least_log_mass: float,
    table: Floats,
    out: Floats,
) -> None:
    for row in range(y.size):
        # Centre the table on the first component, but leave no room for negative counts.
        origin = max(np.floor(states[row, 0, col.MU]) - _MOST_COUNTS // 2, -float(LANES))
        first = _MOST_COUNTS
        end = 0
        is_whole = True
        for component in range(log_weights.shape[1]):
            state = states[row, component]
            log_weight = log_weights[row, component]
            start, stop = 0, -1
            if not math.isnan(state[col.TILT] + log_weight):
                start, stop = _add_component(table, origin, state, log_weight, least_log_mass)
            if stop < 0:
                is_whole = False
                break
            first = min(first, start)
            end = max(end, stop)
        if is_whole:
            first = max(first, int(1.0 - origin))
            out[row] = _sum_squares(table[0, first:end], origin + first, zero_mass[row], y[row])
            table[0, first:end] = 0.0
        else:
            out[row] = math.nan
            table[0, :] = 0.0


def ranked_score(
    y: Floats, zero_mass: Floats, mu: Floats, nu: Floats, log_weights: Floats, least_log_mass: float
) -> Floats:
    """Return each row's score, or NaN if its counts spread too far or a parameter is invalid.

    A row has P(0) = `zero_mass`. Its other masses are the weighted sums of its components' pmfs,
    whose parameters lie on a second axis. A pmf is cut off below exp(`least_log_mass`).
    """
    out = np.empty(y.size)
    table = np.zeros((1, _MOST_COUNTS + LANES))
    for start in range(0, y.size, _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        columns = solve(mu[rows], nu[rows], col.FOR_PMF)[: col.FOR_PMF]
        states = np.stack(columns, axis=-1)
        weights = np.ascontiguousarray(log_weights[rows])
        _scores(y[rows], zero_mass[rows], states, weights, least_log_mass, table, out[rows])
    return out
