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
from .state import Floats, Integers
from .weights import log_weight, tilt_at

# SplitMix64 (Steele, Lea and Flood, 2014)
INCREMENT = np.uint64(0x9E3779B97F4A7C15)
MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
SHIFTS = np.uint64(30), np.uint64(27), np.uint64(31), np.uint64(12)
MAX_TRIALS = 1000  # over half of all trials are accepted


class _Hat(NamedTuple):
    """Places are steps from the mode, and heights are logs relative to the mode's."""

    mode: float
    tilt: float
    left: float  # the first place of the flat part
    right: float  # the first place of the right tail
    left_height: float
    right_height: float
    left_decay: float
    right_decay: float
    right_mass: float
    mass: float


@inlined
def _uniform(stream: np.uint64) -> float:
    bits = (stream ^ (stream >> SHIFTS[0])) * MIXERS[0]
    bits = (bits ^ (bits >> SHIFTS[1])) * MIXERS[1]
    return (np.int64((bits ^ (bits >> SHIFTS[2])) >> SHIFTS[3]) + 0.5) * 2.0**-52


@helper
def _build_hat(row: Floats, lowest: float) -> _Hat:
    anchor, nu = np.floor(row[col.MU]), row[col.NU]
    # The mode is floor(lambda**(1 / nu)), and never above the anchor's successor.
    rise = (anchor + 1.0) * math.expm1(min(row[col.TILT] / abs(nu), 0.1 / (anchor + 1.0)))
    mode = max(anchor + 1.0 + np.floor(rise), lowest)
    tilt = tilt_at(mode - anchor, anchor, nu, row[col.TILT])
    right = max(np.floor(math.sqrt(row[col.VARIANCE]) + 0.5), 1.0)
    right_height = log_weight(right, mode, nu, tilt)
    right_decay = -tilt_at(right, mode, nu, tilt)
    right_mass = math.exp(right_height) / -math.expm1(-right_decay)
    left, left_height, left_decay, left_mass = lowest - mode, -math.inf, math.inf, 0.0
    if mode - right >= lowest:
        left, left_height = 1.0 - right, log_weight(-right, mode, nu, tilt)
        if mode - right > lowest:
            left_decay = tilt_at(-right - 1.0, mode, nu, tilt)
        left_mass = math.exp(left_height) / -math.expm1(-left_decay)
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
def _draw(hat: _Hat, nu: float, lowest: float, stream: np.uint64) -> float:
    flat = hat.right - hat.left
    for _ in range(MAX_TRIALS):
        stream += INCREMENT
        place = _uniform(stream) * hat.mass
        step, height = hat.left + np.floor(place), 0.0
        if place >= flat:
            stream += INCREMENT
            is_right = place < flat + hat.right_mass
            decay = hat.right_decay if is_right else hat.left_decay
            jump = np.floor(-math.log(_uniform(stream)) / decay)
            step = hat.right + jump if is_right else hat.left - 1.0 - jump
            height = hat.right_height if is_right else hat.left_height
            height -= jump * decay if jump > 0.0 else 0.0
            if hat.mode + step < lowest:
                continue
        stream += INCREMENT
        u, log_ratio = _uniform(stream), log_weight(step, hat.mode, nu, hat.tilt) - height
        if u <= 1.0 + log_ratio or u <= math.exp(log_ratio):
            return hat.mode + step
    return math.nan


@kernel
def _sample(seeds: Integers, rows: Floats, index: Integers, out: Floats, lowest: float) -> None:
    hat = _Hat(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    last_mu = last_nu = last_tilt = math.nan
    for i in range(seeds.size):
        row = rows[index[i]]
        mu, nu, tilt = row[col.MU], row[col.NU], row[col.TILT]
        stream = np.uint64(seeds[i])
        if math.isnan(tilt):
            out[0, i] = math.nan
        elif mu == 0.0 or nu >= col.HUGE_NU:
            anchor = np.floor(mu)
            out[0, i] = max(anchor + (_uniform(stream + INCREMENT) < mu - anchor), lowest)
        else:
            if mu != last_mu or nu != last_nu or tilt != last_tilt:
                hat, last_mu, last_nu, last_tilt = _build_hat(row, lowest), mu, nu, tilt
            out[0, i] = _draw(hat, nu, lowest, stream)


def sample(
    seeds: ArrayLike, mu: ArrayLike, nu: ArrayLike, *, lowest: int = 0, **settings: Any
) -> Floats:
    """Return one draw for each random int64 seed, given that it is at least `lowest` (0 or 1)."""
    return evaluate(
        _sample,
        seeds,
        mu,
        nu,
        float(lowest),
        width=col.FOR_VARIANCE,
        value_dtype=np.int64,
        **settings,
    )[0]
