"""Rejection sampling, from the same random streams as the core."""

import math

import torch
from torch import Tensor

from ..._core.formulas import FORMULAS
from ..._core.sampling import INCREMENT, MAX_TRIALS, MIXERS, SHIFTS, TWO_POINT_CURVATURE
from ..._core.state import State
from .nodes import log_weight, tilt_at


def _uniform(stream: Tensor, dtype: torch.dtype) -> Tensor:
    def shift(bits: Tensor, count: int) -> Tensor:  # >> on int64 would copy the sign in
        return (bits >> count) & (2 ** (64 - count) - 1)

    bits = stream
    for count, mixer in zip(SHIFTS, (*MIXERS, 1), strict=False):
        bits = (bits ^ shift(bits, count)) * mixer
    uniform = (shift(bits, SHIFTS[-1]).to(dtype) + 0.5) * 2.0**-52
    return uniform.clamp(max=1 - torch.finfo(dtype).eps / 2)


def sample(stream: Tensor, s: State, lowest: int) -> Tensor:
    anchor, nu, dtype = s.mu.floor(), s.nu, s.mu.dtype
    mode = FORMULAS["mode"].terms(torch, s, 0)[0].clamp(min=lowest)
    tilt = tilt_at(mode - anchor, anchor, nu, s.tilt)
    right = (s.variance.sqrt() + 0.5).floor().clamp(min=1)
    right_height, right_decay = log_weight(right, mode, nu, tilt), -tilt_at(right, mode, nu, tilt)
    right_mass = right_height.exp() / -torch.expm1(-right_decay)
    room = mode - right - lowest
    left = torch.where(room >= 0, 1 - right, lowest - mode)
    left_height = torch.where(room >= 0, log_weight(-right, mode, nu, tilt), -math.inf)
    left_decay = torch.where(room > 0, tilt_at(-right - 1, mode, nu, tilt), math.inf)
    flat = right - left
    mass = flat + right_mass + left_height.exp() / -torch.expm1(-left_decay)

    two_point = (anchor + (_uniform(stream + INCREMENT, dtype) < s.mu - anchor)).clamp(min=lowest)
    is_done = (s.mu == 0) | (nu > TWO_POINT_CURVATURE * (s.mu + 2))
    draws = torch.where(is_done & ~s.tilt.isnan(), two_point, math.nan)
    is_done = is_done | s.tilt.isnan()
    for _ in range(MAX_TRIALS):
        stream = stream + INCREMENT
        place = _uniform(stream, dtype) * mass
        in_tail, is_right = place >= flat, place < flat + right_mass
        stream = stream + in_tail * INCREMENT
        decay = torch.where(is_right, right_decay, left_decay)
        jump = (-_uniform(stream, dtype).log() / decay).floor()
        step = torch.where(
            in_tail, torch.where(is_right, right + jump, left - 1 - jump), left + place.floor()
        )
        height = torch.where(is_right, right_height, left_height) - torch.where(
            jump > 0, jump * decay, 0.0
        )
        log_ratio = log_weight(step, mode, nu, tilt) - torch.where(in_tail, height, 0.0)
        is_allowed = mode + step >= lowest
        stream = stream + is_allowed * INCREMENT
        is_accepted = is_allowed & ~is_done & (_uniform(stream, dtype) <= log_ratio.exp())
        draws, is_done = torch.where(is_accepted, mode + step, draws), is_done | is_accepted
        if stream.is_meta or is_done.all():
            break
    return draws
