"""Noticing upper=8, meant as "8 or more", in tensors. `cmpmu/_caps.py` says what is wrong with it.

A batch may share one limit by chance, so it needs stronger evidence than the whole data does.
"""

import math
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from .._caps import LimitRange, warn_of_cap
from .._core import Floats
from ._inputs import as_doubles
from ._modes import is_eager
from ._ops import is_plain

# Even if half of all rows had one limit, only one batch of this size in 65,000 would share it.
_MANY_TARGETS = 16
# Sound rows that end at one limit are of two kinds: that exact count, and the class below it.
_MANY_COUNTS = 3
_LOADER_TARGETS = 256  # those looked at, since on an accelerator each look synchronises


def _scored_counts(target: Tensor, weight: Tensor | None) -> Floats:
    """Return the targets, with NaN for padding and for those that have no weight."""
    counts = as_doubles(target)
    is_scored = counts >= 0
    if weight is not None:
        is_scored &= as_doubles(weight) != 0
    return np.where(is_scored, counts, np.nan)


def _cap_of(counts: Floats, limits: Floats, may_be_chance: bool) -> float | None:
    is_scored = ~np.isnan(counts)
    counts = counts[is_scored]
    cap = LimitRange.of(counts, limits[is_scored]).cap
    if cap is None or not may_be_chance:
        return cap
    is_evident = len(counts) >= _MANY_TARGETS and len(np.unique(counts)) >= _MANY_COUNTS
    return cap if is_evident else None


def warn_if_capped(
    target: Tensor, upper: Tensor, weight: Tensor | None, may_be_chance: bool
) -> None:
    """Warn if all targets share one limit, or all those of one output. It synchronises."""
    counts = _scored_counts(target, weight)
    limits = np.broadcast_to(as_doubles(upper), counts.shape)
    cap = _cap_of(counts.ravel(), limits.ravel(), may_be_chance)
    if cap is None and counts.ndim > 1 and counts.size:
        counts = counts.reshape(-1, counts.shape[-1])
        limits = limits.reshape(counts.shape)
        is_shared = (limits == limits[0]).all(axis=0) & (counts < limits).any(axis=0)
        outputs = np.flatnonzero(is_shared & np.isfinite(limits[0]))
        caps = (_cap_of(counts[:, j], limits[:, j], may_be_chance=True) for j in outputs)
        cap = next(filter(None, caps), None)
    if cap is not None:
        warn_of_cap(cap, "torch")


def _varies_in_each_output(upper: Tensor) -> bool:
    """A quick look that clears nearly every sound batch."""
    if upper.numel() <= 1:
        return False
    rows = as_doubles(upper).reshape(-1, upper.shape[-1] if upper.dim() > 1 else 1)
    return bool((rows != rows[0]).any(axis=0).all())


def check_loss_limit(given: object, target: Tensor, upper: Tensor, weight: Tensor | None) -> None:
    """Look for a cap in a loss's batch, with no synchronising. `given` is `upper` as it came."""
    if is_plain(target, upper, weight):
        if weight is None and _varies_in_each_output(upper):
            return
        # One number for the whole batch is the caller's choice, and no chance.
        is_one_number = isinstance(given, Real) or upper.numel() == 1
        warn_if_capped(target, upper, weight, may_be_chance=not is_one_number)
    elif is_eager() and isinstance(given, Real):
        cap = float(given)
        if 0 < cap < math.inf and target.numel() > 1:
            warn_of_cap(cap, "torch")


class FirstTargets:
    """Gathers a DataLoader's first targets, since each of its batches may be too small to tell."""

    def __init__(self) -> None:
        self.counts: list[Floats] = []
        self.limits: list[Floats] = []
        self.is_checked = False

    def add(self, target: Tensor, upper: Tensor, weight: Tensor | None) -> None:
        if self.is_checked:
            return
        self.counts.append(_scored_counts(target, weight))
        self.limits.append(as_doubles(upper.expand(target.shape)))
        if sum(counts.size for counts in self.counts) >= _LOADER_TARGETS:
            self.check()

    def _joined(self, batches: list[Floats]) -> Tensor:
        """Keep the axis of the outputs, unless it differs between batches, as a length may."""
        widths = {batch.shape[-1] if batch.ndim > 1 else 1 for batch in batches}
        width = max(widths.pop(), 1) if len(widths) == 1 else 1
        return torch.from_numpy(np.vstack([batch.reshape(-1, width) for batch in batches]))

    def check(self) -> None:
        """Warn of a cap among the targets so far. Later calls do nothing."""
        if self.counts:
            counts = self._joined(self.counts)
            warn_if_capped(counts, self._joined(self.limits), None, may_be_chance=True)
        self.counts.clear()
        self.limits.clear()
        self.is_checked = True
