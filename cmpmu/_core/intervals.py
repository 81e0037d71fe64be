"""The log probability of an interval of counts, and its derivatives.

The gradient is the mean of the scores over the interval. The Hessian is the mean of the counts' own
Hessians, plus the covariance of their scores. All of these come from sums over a run: the counts
from one end of the interval to the other. An interval that holds much of the mass is found from
its complement instead, which is one run or two.
"""

import math
from collections.abc import Callable

import numpy as np

from . import state as col
from .derivatives import Terms, first_order, relative_precision, second_order, truncation_terms
from .jit import helper, inlined, kernel
from .lanes import (
    LANES,
    Lanes,
    any_lane,
    at_least,
    at_most,
    floor,
    load,
    padded,
    spread,
    store,
    total,
    where,
)
from .lanes.elementary import exp, exp_weight, log1p, log_normal
from .nodes import (
    COUNTING,
    FALLING_NODES,
    LOW_JUNCTION,
    NODE_EXCESS,
    RULE,
    STEP,
    TAIL_RULE,
    falling_nodes,
    place_nodes,
    workspace,
)
from .state import HUGE_NU, Floats
from .tails import MOST_TERMS, NEGLIGIBLE, tail_length
from .weights import excess, excess_from, is_count, stirling_error, tilt_at, times

# A vector of runs passes to the scalar loop in these rows. Its six sums come back in the next ones.
_SIDE, _START, _ROOM, _LENGTH, _NU, _TILT, _DRIFT, _SUMS = range(8)


@inlined
def _added(sums: Terms, weights: Lanes, steps: Lanes, rises: Lanes) -> Terms:
    """Add to the sums of 1, d, r, d d, d r and r r: d is the step, and r the rise in nu's score."""
    mass, d, r, dd, dr, rr = sums
    of_step, of_rise = weights * steps, weights * rises
    squares = dd + of_step * steps, dr + of_step * rises, rr + of_rise * rises
    return (mass + weights, d + of_step, r + of_rise) + squares  # noqa: RUF005


@inlined
def _sum_run(runs: Floats, lane: int, nodes: Floats) -> Terms:
    """Sum one run's terms, relative to its first, by the rules that tails use."""
    side, start, room, length, nu, tilt, drift = runs[:_SUMS, lane]
    zeros = spread(0.0)
    sums = zeros, zeros, zeros, zeros, zeros, zeros
    has_two_ends = length >= room or (side < 0.0 and length > start - LOW_JUNCTION)
    if length > MOST_TERMS and has_two_ends:
        low, high = (0.0, room) if side > 0.0 else (-room, 0.0)
        for j in range(0, place_nodes(low, high, start, TAIL_RULE, nodes), LANES):
            steps, g = load(nodes, STEP, j), load(nodes, NODE_EXCESS, j)
            weights = load(nodes, RULE, j) * exp_weight(tilt * steps - nu * g)
            sums = _added(sums, weights, steps, drift * steps - g)
        return sums

    one_by_one = int(min(length, MOST_TERMS)) + 1
    base, error = spread(start + 1.0), spread(stirling_error(start + 1.0))
    if length > MOST_TERMS:
        one_by_one = LOW_JUNCTION if start < LOW_JUNCTION else 0
        for j in range(0, FALLING_NODES, LANES):
            steps, rule = falling_nodes(j, float(one_by_one), side * length - one_by_one, start)
            g = excess_from(steps, base, error)
            sums = _added(sums, rule * exp_weight(tilt * steps - nu * g), steps, drift * steps - g)
    for distance in range(0, one_by_one, LANES):
        distances = distance + load(COUNTING, 0, 0)
        steps = side * at_most(distances, room)
        g = excess(steps, spread(start))
        log_weights = where(distances <= room, tilt * steps - nu * g, -math.inf)
        sums = _added(sums, exp_weight(log_weights), steps, drift * steps - g)
        if any_lane(log_weights < NEGLIGIBLE):
            break
    return sums


@inlined
def _sum_runs(runs: Floats, is_second: bool, nodes: Floats) -> None:
    for j in range(6):
        store(runs, _SUMS + j, 0, spread(1.0 if j == 0 else 0.0))
    for lane in range(LANES):
        if runs[_LENGTH, lane] >= 1.0:
            mass, d, r, dd, dr, rr = _sum_run(runs, lane, nodes)
            sums = runs[_SUMS:, lane]
            sums[0], sums[1], sums[2] = total(mass), total(d), total(r)
            if is_second:
                sums[3], sums[4], sums[5] = total(dd), total(dr), total(rr)


@helper
def _run_terms(
    side: Lanes,
    start: Lanes,
    room: Lanes,
    columns: Floats,
    i: int,
    logs: bool,
    is_second: bool,
    runs: Floats,
    nodes: Floats,
) -> Terms:
    """Return the terms of the counts from `start` to `room` steps beyond it."""
    mu, nu = load(columns, col.MU, i), load(columns, col.NU, i)
    anchor = floor(mu)
    value, by_mu, by_nu = first_order(start, columns, i, logs)
    tilt = tilt_at(start - anchor, anchor, nu, load(columns, col.TILT, i))
    drift = tilt_at(start - anchor, anchor, spread(1.0), load(columns, col.SLOPE, i))
    falls = side * (start - mu) > 0.0
    length = where(falls, at_most(tail_length(side, start, nu, tilt), room), room)
    length = where((value >= -1e20) & (nu < HUGE_NU), length, 0.0)  # or else no other term shows
    for row, lanes in enumerate((side, start, room, length, nu, tilt, drift)):
        store(runs, row, 0, lanes)
    _sum_runs(runs, is_second, nodes)

    mass = load(runs, _SUMS, 0)
    step, rise = load(runs, _SUMS + 1, 0) / mass, load(runs, _SUMS + 2, 0) / mass
    per_step = relative_precision(columns, i) if logs else 1.0 / load(columns, col.VARIANCE, i)
    per_rise = nu if logs else spread(1.0)
    by_mu, by_nu = by_mu + times(step, per_step), by_nu + times(rise, per_rise)
    mu_mu = mu_nu = nu_nu = spread(0.0)
    if is_second:
        mu_mu, mu_nu, nu_nu = second_order((start - mu) + step, by_mu, by_nu, columns, i, logs)
        mu_mu += times(times(load(runs, _SUMS + 3, 0) / mass - step * step, per_step), per_step)
        mu_nu += times(times(load(runs, _SUMS + 4, 0) / mass - step * rise, per_step), per_rise)
        nu_nu += times(times(load(runs, _SUMS + 5, 0) / mass - rise * rise, per_rise), per_rise)
    return value + log_normal(mass), by_mu, by_nu, mu_mu, mu_nu, nu_nu


@inlined
def _plus(terms: Terms, other: Terms) -> Terms:
    return (
        terms[0] + other[0],
        terms[1] + other[1],
        terms[2] + other[2],
        terms[3] + other[3],
        terms[4] + other[4],
        terms[5] + other[5],
    )


@inlined
def _unlogged(terms: Terms, exists: Lanes) -> Terms:
    """Return a probability and its derivatives, from those of its log."""
    value, by_mu, by_nu, mu_mu, mu_nu, nu_nu = terms
    mass = where(exists & (value > -math.inf), exp(value), 0.0)
    p = where(abs(by_mu) < math.inf, mass, 0.0)  # beside a point mass, the score overflows first
    p_mu, p_nu = times(p, by_mu), times(p, by_nu)
    return (
        mass,
        p_mu,
        p_nu,
        times(p, mu_mu) + times(p_mu, by_mu),
        times(p, mu_nu) + times(p_mu, by_nu),
        times(p, nu_nu) + times(p_nu, by_nu),
    )


@inlined
def _log_complement(outside: Terms) -> Terms:
    """Return log(1 - q) and its derivatives, from those of q."""
    q, q_mu, q_nu, q_mu_mu, q_mu_nu, q_nu_nu = outside
    factor = -1.0 / (1.0 - q)
    by_mu, by_nu = factor * q_mu, factor * q_nu
    return (
        log1p(-q),
        by_mu,
        by_nu,
        factor * q_mu_mu - by_mu * by_mu,
        factor * q_mu_nu - by_mu * by_nu,
        factor * q_nu_nu - by_nu * by_nu,
    )


@kernel
def _intervals(
    ends: Floats,
    columns: Floats,
    out: Floats,
    logs: bool,
    lowest: float,
    runs: Floats,
    nodes: Floats,
) -> None:
    """Write the terms of intervals of several counts, given that the count is at least `lowest`."""
    is_second, zeros = out.shape[0] > 3, spread(0.0)
    for i in range(0, ends.shape[1], LANES):
        first, last, mu = load(ends, 0, i), load(ends, 1, i), load(columns, col.MU, i)
        tilt, variance = load(columns, col.TILT, i), load(columns, col.VARIANCE, i)
        is_valid = is_count(first) & (last > first) & (last == floor(last)) & (tilt == tilt)
        first, last = where(is_valid, first, lowest), where(is_valid, last, math.inf)
        centre, width = at_least(floor(mu + 0.5), lowest), last - first
        holds_much = (first <= centre) & (last >= centre) & (width * width >= variance)
        holds_much |= ~is_valid
        has_above, has_below = holds_much & (last < math.inf), holds_much & (first > lowest)

        # The first run is the interval itself; or else what is above it, or else what is below.
        side = where(holds_much, where(has_above, 1.0, -1.0), where(last < centre, -1.0, 1.0))
        below, room_below = at_least(first - 1.0, 0.0), at_least(first - 1.0 - lowest, 0.0)
        start = where(
            holds_much, where(has_above, last + 1.0, below), where(side > 0.0, first, last)
        )
        room = where(holds_much, where(has_above, math.inf, room_below), width)
        changes = zeros, zeros, zeros, zeros, zeros, zeros
        if lowest:
            changes = truncation_terms(columns, i, logs, is_second)
        run = _run_terms(side, start, room, columns, i, logs, is_second, runs, nodes)
        is_impossible = run[0] == -math.inf
        run = _plus(run, changes)

        outside = _unlogged(run, has_above | has_below)
        if any_lane(has_above & has_below):
            side, room = spread(-1.0), where(has_above, room_below, 0.0)
            other = _run_terms(side, below, room, columns, i, logs, is_second, runs, nodes)
            outside = _plus(outside, _unlogged(_plus(other, changes), has_above & has_below))
        complement = _log_complement(outside)
        for j in range(out.shape[0]):
            direct = where(is_impossible, -math.inf, run[0]) if j == 0 else run[j]
            store(out, j, i, where(is_valid, where(holds_much, complement[j], direct), math.nan))


def with_intervals(
    for_counts: Callable[..., None],
    is_truncated: bool,
    ends: Floats,
    columns: Floats,
    out: Floats,
    logs: bool,
) -> None:
    """Run a kernel for single counts, and then put in the terms of the rows that hold several."""
    first, last = ends
    if is_truncated:
        first[(first == 0) & (last >= 1)] = 1
    for_counts(ends[:1], columns, out, logs)
    (chosen,) = (first != last).nonzero()
    if not chosen.size:
        return
    places = np.zeros(padded(chosen.size), np.intp)
    places[: chosen.size] = chosen
    terms, runs = np.empty((min(len(out), 6), places.size)), np.empty((_SUMS + 6, LANES))
    gathered = ends.take(places, axis=1), columns.take(places, axis=1)
    _intervals(*gathered, terms, logs, float(is_truncated), runs, workspace())
    with np.errstate(over="ignore"):  # float32 may not hold a derivative
        for row, found in zip(out, terms, strict=False):
            row[chosen] = found[: chosen.size]
