"""A head's starting values, and writing them to layers that may be pruned or parametrized."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import log_softmax, logsumexp
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .. import _core
from .._checks import BoundaryWarning, require, require_counts, require_upper, warn
from .._core import MAX_MU, Floats
from ..dist._cmp_mu import cmp_mu
from ..dist._fit import ALL_OPEN_ENDED, CensoredSample
from ._caps import warn_if_capped
from ._inputs import as_doubles, as_tensor, broadcasts_to, offset_by_row, require_fit
from ._mixing import FIRST_SHARE_OUTPUT, SHIFT_SCALE
from ._modes import keeping_modes

_ENOUGH_ROWS, _ENOUGH_CENSORED_ROWS = 100_000, 20_000  # for a starting nu
# What a robust head keeps of a fit without features. Both were chosen in plain training loops.
_KEPT_LOG_NU = 0.6  # more is slow to leave at low rates, and less leaves too few rows in reach
_KEPT_SPREAD = 0.2  # enough to part the components; more lets them cover for a poor mean


class Start(NamedTuple):
    """One output's biases, and the targets' spread as a share of their mean."""

    log_mu: float = 0.0
    log_nu: float = 0.0
    zero_logit: float = 0.0
    spread: float = 1.0


def by_output(
    targets: Any, upper: Any, offset: Any, out_features: int | None
) -> list[tuple[Floats, Floats, Floats]]:
    """Return the counts, their upper limits and their offsets, for each of a head's outputs."""
    counts = as_tensor(targets, "targets")
    limits = as_doubles(counts)
    if upper is not None:
        given = as_tensor(upper, "upper")
        require_fit("upper", given.shape, counts)
        y = limits
        limits = np.where(np.isnan(y), np.inf, as_doubles(given))
        require_upper(limits, y, may_be_nan=False)
        warn_if_capped(counts, given, None, may_be_chance=False)
    shift = as_tensor(0 if offset is None else offset, "offset")
    if out_features is not None:
        if counts.shape[-1:] != (out_features,):
            raise ValueError(
                f"targets must end in an axis of {out_features}, but has shape "
                f"{tuple(counts.shape)}"
            )
        shift = offset_by_row(shift, counts.shape)
    rows = counts.reshape(-1, out_features or 1)
    is_flattened = shift.numel() in (len(rows), rows.numel())
    if is_flattened and not broadcasts_to(shift.shape, counts.shape):
        counts, shift = rows, shift.reshape(len(rows), -1)
    require_fit("offset", shift.shape, counts)
    shifts = shift.expand_as(counts).reshape(rows.shape)
    columns = as_doubles(rows).T, limits.reshape(rows.shape).T, as_doubles(shifts).T
    return list(zip(*columns, strict=True))


def _nu_range(y: Floats) -> tuple[float, float]:
    """On a boundary the gradient in log nu vanishes: start where it does not."""
    return 0.1 / (1 + y.mean()), min(10 * (1 + y.mean()), 1e3)


def _best_nu(score: Callable[[float], float], low: float, high: float) -> float:
    ends = math.log(low), math.log(high)
    if score(ends[0]) <= 0:
        return low
    return high if score(ends[1]) >= 0 else math.exp(brentq(score, *ends, xtol=1e-6))


def _starting_nu(y: Floats, offset: Floats, log_rate: float) -> float:
    low, high = _nu_range(y)
    if (offset == offset[0]).all() or not y.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundaryWarning)
            return min(max(cmp_mu.fit(y)[1], low), high)
    rows = np.random.default_rng(0).permutation(y.size)[:_ENOUGH_ROWS]
    y, log_mu = y[rows], np.clip(log_rate + offset[rows], -700, math.log(MAX_MU) - 1)

    def score(log_nu: float) -> float:
        return float(_core.scores(y, log_mu, log_nu, logs=True)[2].sum())

    return _best_nu(score, low, high)


def _censored_start(
    y: Floats, upper: Floats, offset: Floats, nu: float | None
) -> tuple[float, float] | None:
    """Return the log rate and nu, or None if the counts bound the rate on one side only."""
    if (upper == np.inf).all():
        warn(f"{ALL_OPEN_ENDED}: the head starts at the targets themselves", BoundaryWarning)
    chosen = np.random.default_rng(0).permutation(y.size)[:_ENOUGH_CENSORED_ROWS]
    rows, repeats = np.unique(np.c_[y, upper, offset][chosen], axis=0, return_counts=True)
    sample = CensoredSample(rows[:, 0], rows[:, 1], repeats * 1.0, rows[:, 2])
    if not sample.lower.any() or (sample.upper == np.inf).all():
        return None
    if nu is None:
        nu = _best_nu(partial(sample.profile_score, tolerance=1e-9), *_nu_range(y))
    nu = min(max(nu, 1e-30), 1e15)
    return sample.best_log_rate(math.log(nu), 1e-9), nu


def fitted_start(
    y: Floats, upper: Floats, offset: Floats, zeros: str | None, fixed_nu: float | None
) -> Start:
    """Fit one output's targets."""
    is_known = ~np.isnan(y)
    require_counts(np.where(is_known, y, 0), "targets")
    require((offset < np.inf) | ~is_known, offset, "offset", "finite where there is a target")
    if not is_known.any():
        raise ValueError("targets has no value that is not NaN")
    is_exposed, least = offset != -np.inf, int(zeros == "truncated")
    require(is_exposed | ~(y > least), y, "targets", f"{least} where offset is -inf (no exposure)")
    y, upper, offset = (column[is_known & is_exposed] for column in (y, upper, offset))
    if not y.size:
        raise ValueError("offset is -inf (no exposure) for all the targets of an output")
    zero_share = ((upper == 0).sum() + 0.5) / (y.size + 1)
    if zeros is not None and upper.any():
        y, upper, offset = (column[upper > 0] for column in (y, upper, offset))
    censored = _censored_start(y, upper, offset, fixed_nu) if (upper > y).any() else None
    log_rate = math.log(max(y.sum(), 0.5)) - float(np.logaddexp.reduce(offset))
    log_rate, nu = censored or (log_rate, _starting_nu(y, offset, log_rate))
    means = np.exp(log_rate + offset)
    variance = max(np.mean((y - means) ** 2), 0.25)  # constant targets must part components too
    spread = math.sqrt(variance / np.mean(means**2))
    return Start(log_rate, math.log(nu), math.log(zero_share / (1 - zero_share)), spread)


def spread_apart(log_nu: Floats, spread: Floats, components: int) -> tuple[Floats, Floats]:
    """Return the biases for nu and for the mixture. Equal components would never part.

    Each component is rarer, higher and wider than the one before, so the last is a long tail.
    """
    ranks = np.linspace(0, min(components - 1, 3), components)
    centred = ranks - ranks.mean()  # the outputs are bounded on both sides
    shifts = 0.5 * centred * np.minimum(spread, 2)[:, None]
    logits = np.broadcast_to(-1.2 * centred, shifts.shape)
    log_nus = log_nu[:, None] + 0.7 - 0.9 * ranks
    return log_nus.flatten(), np.hstack([logits, shifts]).flatten()


def robust_start(
    log_nu: Floats, spread: Floats, components: int, has_free_nu: bool
) -> tuple[Floats, Floats]:
    """Return a robust head's levels, with a row for each output.

    Also return the log of the first component's mean over the overall mean.
    """
    # A fit without features takes all that they explain for noise, so its nu is too low. With the
    # geometric part to catch the misses, it is safe to start part of the way to Poisson.
    log_nu = np.maximum(log_nu, _KEPT_LOG_NU * log_nu)
    outputs = len(log_nu)
    log_first_ratio = np.zeros(outputs)
    mixing = []
    if components > 1:
        log_nu, biases = spread_apart(log_nu, _KEPT_SPREAD * np.minimum(spread, 2), components)
        logits, shifts = np.split(biases.reshape(outputs, -1), 2, axis=1)
        log_first_ratio = shifts[:, 0] - logsumexp(log_softmax(logits, axis=1) + shifts, axis=1)
        mixing = [logits, shifts / SHIFT_SCALE]
    log_nus = [log_nu.reshape(outputs, -1)] if has_free_nu else []
    share_output = np.full((outputs, 1), FIRST_SHARE_OUTPUT)
    return np.hstack([*log_nus, share_output, *mixing]), log_first_ratio


def assign(module: nn.Module, name: str, values: Floats) -> None:
    """Set a parameter through any parametrization or pruning that stands before it."""
    if parametrize.is_parametrized(module, name):
        try:
            setattr(module, name, getattr(module, name).new_tensor(values.tolist()))
        except RuntimeError as error:
            raise ValueError(f"cannot set the head's {name}: {error}") from None
        return
    parameter = getattr(module, f"{name}_orig", getattr(module, name))
    if not isinstance(parameter, Tensor):
        raise ValueError(f"cannot set the {name} of a quantised layer: initialize the head first")
    tensor = torch.tensor(values.tolist(), dtype=parameter.dtype, device=parameter.device)
    if hasattr(parameter, "device_mesh"):  # under fully_shard, each process holds a part
        from torch.distributed.tensor import distribute_tensor

        sharded: Any = parameter
        tensor = distribute_tensor(tensor, sharded.device_mesh, sharded.placements)
    parameter.copy_(tensor)


def _ignores_features(layer: nn.Module, like: Tensor, in_features: int) -> bool:
    pattern = torch.arange(1, in_features + 1, device=like.device).sin().to(like.dtype)
    with keeping_modes(layer):  # in training, a spectral norm would lose its vectors
        on, off = layer.eval()(torch.stack([pattern, 0 * pattern]))
    return bool((on == off).all())


def silence(layer: nn.Module, in_features: int) -> None:
    """Make a layer's weights zero, where they can be: a spectral norm's stay as they are.

    Zeroing every parameter would make a weight norm 0 / 0, and leave a product no gradient.
    """
    weights = {name: p for name, p in layer.named_parameters() if "bias" not in name}
    if list(weights) == ["weight"]:
        weights["weight"].zero_()
        return
    for chosen in [*([weight] for weight in weights.values()), list(weights.values())]:
        before = [weight.clone() for weight in chosen]
        for weight in chosen:
            weight.zero_()
        if chosen and _ignores_features(layer, chosen[0], in_features):
            return
        for weight, values in zip(chosen, before, strict=True):
            weight.copy_(values)
    if weights:  # a hook may have left the last trial's weight on the layer
        _ignores_features(layer, next(iter(weights.values())), in_features)
