"""Exact sampling by rejection, under a hat with a flat centre and geometric tails.

Log-concavity makes the hat valid and its expected cost bounded. Each draw has its own 64-bit
seed, so draws do not depend on how the work is shared among threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import state as col
from .evaluate import evaluate
from .jit import helper, inlined, kernel
from .lanes import (
    LANES,
    Lanes,
    any_lane,
    at_least,
    at_most,
    floor,
    gather,
    load,
    reinterpret,
    scatter,
    spread,
    sqrt,
    store,
    where,
)
from .lanes.elementary import exp_weight, expm1, log_normal
from .state import Floats, Integers
from .weights import log_weight, tilt_at

# SplitMix64 (Steele, Lea and Flood, 2014), as signed words
_WORDS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)
INCREMENT = int(_WORDS.view(np.int64)[0])
MIXERS = tuple(_WORDS.view(np.int64)[1:].tolist())
SHIFTS = 30, 27, 31, 12
MAX_TRIALS = 1000  # over half of all trials are accepted
# Above this nu / mu, two counts hold all the mass, and the hat's heights would lose their digits.
TWO_POINT_CURVATURE = 200.0

_EXPONENT_OF_ONE = 1023 << 52
_BLOCK = 63 * LANES  # draws whose hats stay in the cache until their last trial
_NU, _STREAM, _DRAW = 10, 11, 12  # the rows of scratch after a hat's
_REJECTED = -1.0


class _Hat(NamedTuple):
    """Places are steps from the mode, and heights are logs relative to the mode's."""

    mode: Lanes
    tilt: Lanes
    left: Lanes  # the first place of the flat part
    right: Lanes  # the first place of the right tail
    left_height: Lanes
    right_height: Lanes
    left_decay: Lanes
    right_decay: Lanes
    right_mass: Lanes
    mass: Lanes


@inlined
def _uniform(stream: Lanes) -> Lanes:
    bits = (stream ^ (stream >> SHIFTS[0])) * MIXERS[0]
    bits = (bits ^ (bits >> SHIFTS[1])) * MIXERS[1]
    bits = (bits ^ (bits >> SHIFTS[2])) >> SHIFTS[3]
    return reinterpret(bits | _EXPONENT_OF_ONE) - (1.0 - 2.0**-53)


@helper
def _build_hat(mu: Lanes, nu: Lanes, tilt: Lanes, variance: Lanes, lowest: float) -> _Hat:
    anchor = floor(mu)
    # The mode is floor(lambda**(1 / nu)), and never above the anchor's successor.
    rise = (anchor + 1.0) * expm1(at_most(tilt / nu, 0.1 / (anchor + 1.0)))
    mode = at_least(anchor + 1.0 + floor(rise), lowest)
    tilt = tilt_at(mode - anchor, anchor, nu, tilt)
    right = at_least(floor(sqrt(variance) + 0.5), 1.0)
    right_height = log_weight(right, mode, nu, tilt)
    right_decay = -tilt_at(right, mode, nu, tilt)
    right_mass = exp_weight(right_height) / -expm1(-right_decay)
    room = mode - right - lowest
    left = where(room >= 0.0, 1.0 - right, lowest - mode)
    left_height, left_decay, left_mass = spread(-math.inf), spread(math.inf), spread(0.0)
    if any_lane(room >= 0.0):
        left_height = where(room >= 0.0, log_weight(-right, mode, nu, tilt), left_height)
        left_decay = where(room > 0.0, tilt_at(-right - 1.0, mode, nu, tilt), left_decay)
        left_mass = exp_weight(left_height) / -expm1(-left_decay)
    mass = right - left + right_mass + left_mass
    return _Hat(
        mode,
        tilt,
        left,
        right,
        left_height,
        right_height,
        left_decay,
        right_decay,
        right_mass,
        mass,
    )


@inlined
def _trial(
    hat: _Hat, nu: Lanes, lowest: float, stream: Lanes, is_open: Lanes
) -> tuple[Lanes, Lanes]:
    """Return a draw, or _REJECTED, and the stream after it. Only open lanes count."""
    flat, stream = hat.right - hat.left, stream + INCREMENT
    place = _uniform(stream) * hat.mass
    step, height, in_tail = hat.left + floor(place), spread(0.0), place >= flat
    if any_lane(in_tail & is_open):
        stream += where(in_tail, INCREMENT, 0)
        is_right = place < flat + hat.right_mass
        decay = where(is_right, hat.right_decay, hat.left_decay)
        jump = floor(-log_normal(_uniform(stream)) / decay)
        step = where(in_tail, where(is_right, hat.right + jump, hat.left - 1.0 - jump), step)
        edge = where(is_right, hat.right_height, hat.left_height)
        height = where(in_tail, edge - where(jump > 0.0, jump * decay, 0.0), 0.0)
    is_allowed = hat.mode + step >= lowest
    stream += where(is_allowed, INCREMENT, 0)
    log_ratio = log_weight(step, hat.mode, nu, hat.tilt) - height
    is_accepted = is_allowed & (_uniform(stream) <= exp_weight(log_ratio))
    return where(is_accepted, hat.mode + step, _REJECTED), stream


@inlined
def _gather_hat(kept: Floats, at: Lanes) -> _Hat:
    return _Hat(
        gather(kept, 0, at),
        gather(kept, 1, at),
        gather(kept, 2, at),
        gather(kept, 3, at),
        gather(kept, 4, at),
        gather(kept, 5, at),
        gather(kept, 6, at),
        gather(kept, 7, at),
        gather(kept, 8, at),
        gather(kept, 9, at),
    )


@inlined
def _try_again(kept: Floats, count: int, lowest: float, waiting: Integers) -> None:
    """Pack the rejected draws into full vectors, and repeat their trials until none is left."""
    for j in range(count):
        waiting[0, j] = j
    for _ in range(MAX_TRIALS):
        before, count = count, 0
        for j in range(before):
            waiting[0, count] = own = waiting[0, j]
            count += kept[_DRAW, np.uint64(own)] == _REJECTED
        if not count:
            return
        for j in range(count, count + -count % LANES):
            waiting[0, j] = waiting[0, count - 1]
        for j in range(0, count, LANES):
            at = load(waiting, 0, j)
            nu, stream = gather(kept, _NU, at), reinterpret(gather(kept, _STREAM, at))
            draws, stream = _trial(_gather_hat(kept, at), nu, lowest, stream, spread(True))
            scatter(kept, _DRAW, at, draws)
            scatter(kept, _STREAM, at, reinterpret(stream))


@kernel
def _sample(
    seeds: Integers, columns: Floats, out: Floats, lowest: float, kept: Floats, waiting: Integers
) -> None:
    last_mu = last_nu = last_tilt = x = spread(math.nan)
    hat = _Hat(x, x, x, x, x, x, x, x, x, x)
    for first in range(0, seeds.size, _BLOCK):
        count = min(_BLOCK, seeds.size - first)
        for j in range(0, count, LANES):
            mu, nu = load(columns, col.MU, first + j), load(columns, col.NU, first + j)
            tilt, seed = load(columns, col.TILT, first + j), load(seeds, 0, first + j)
            if any_lane((mu != last_mu) | (nu != last_nu) | (tilt != last_tilt)):
                hat = _build_hat(mu, nu, tilt, load(columns, col.VARIANCE, first + j), lowest)
                last_mu, last_nu, last_tilt = mu, nu, tilt
            is_valid = tilt == tilt
            has_two_points = is_valid & ((mu == 0.0) | (nu > TWO_POINT_CURVATURE * (mu + 2.0)))
            draws, stream = _trial(hat, nu, lowest, seed, is_valid & ~has_two_points)
            if any_lane(has_two_points):
                rounds_up = _uniform(seed + INCREMENT) < mu - floor(mu)
                rounded = at_least(floor(mu) + where(rounds_up, 1.0, 0.0), lowest)
                draws = where(has_two_points, rounded, draws)
            for row in range(len(hat)):
                store(kept, row, j, hat[row])
            store(kept, _NU, j, nu)
            store(kept, _STREAM, j, reinterpret(stream))
            store(kept, _DRAW, j, where(is_valid, draws, math.nan))
        _try_again(kept, count, lowest, waiting)
        for j in range(0, count, LANES):
            draws = load(kept, _DRAW, j)
            store(out, 0, first + j, where(draws == _REJECTED, math.nan, draws))


def _sample_with_scratch(*arguments: Any) -> None:
    scratch = np.empty((_DRAW + 1, _BLOCK)), np.empty((1, _BLOCK), np.int64)
    _sample(*arguments, *scratch)  # type: ignore[call-arg]


def sample(
    seeds: ArrayLike, mu: ArrayLike, nu: ArrayLike, *, lowest: int = 0, **settings: Any
) -> Floats:
    """Return one draw for each random int64 seed, given that it is at least `lowest` (0 or 1)."""
    return evaluate(
        _sample_with_scratch,
        seeds,
        mu,
        nu,
        float(lowest),
        width=col.FOR_VARIANCE,
        value_dtype=np.int64,
        **settings,
    )[0]
