"""Expected values of arbitrary functions, in bounded time and memory."""

import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from .._core import Floats

Terms = Callable[[Floats], np.ndarray]  # counts -> (weights, weights * func)

_MAX_TERMS = 2**25
_BATCH = 2**16
_BULK_DROP, _UNDERFLOW_DROP = 46.0, 740.0
_BLOCK_POINTS = 64
_STRIDES = 2 ** np.arange(6)
_IRREGULAR = "func is too irregular to be summed over so wide a distribution"


def _sum_every_term(terms: Terms, first: float, stop: float) -> np.ndarray:
    starts = np.arange(first, stop, _BATCH)
    batches = (terms(np.arange(start, min(start + _BATCH, stop))).sum(axis=-1) for start in starts)
    return sum(batches, np.zeros(2))


def _extrapolate(values: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each block's sum without its last point, and an error estimate.

    The trapezoid rule is a series in its squared step, and at step 1 it is the sum itself.
    """
    first, last = values[..., 0], values[..., -1]
    table = [
        stride * spacing * (values[..., ::stride].sum(-1) - (first + last) / 2)
        for stride in _STRIDES
    ]
    squares = (_STRIDES * spacing) ** 2
    while len(table) > 1:
        previous, gap = table[0], len(squares) - len(table) + 1
        table = [
            fine + (fine - coarse) * (squares[j] - 1) / (squares[j + gap] - squares[j])
            for j, (fine, coarse) in enumerate(pairwise(table))
        ]
    total = table[0]
    # A jump fools the last extrapolation, but not the differences of the points themselves.
    roughness = spacing * abs(np.diff(values, 10)).max(axis=-1) / 2**10 * (spacing > 1)
    return total + (first - last) / 2, np.maximum(abs(total - previous), roughness)


def _require_smooth(terms: Terms, first: float, stop: float) -> None:
    """Look between the blocks' points, which a function such as k % 2 would fool."""
    counts = np.random.default_rng(0).integers(int(first), int(stop) - 2, _BATCH // 4)
    values = np.array([terms(counts + step)[1] for step in (0.0, 1.0, 2.0)])
    if np.count_nonzero(abs(np.diff(values, 2, axis=0)) > 1e-6 * abs(values).max()) > 3:
        raise ValueError(_IRREGULAR)


def _sum_adaptively(terms: Terms, first: float, stop: float) -> np.ndarray:
    """Sum in blocks, halving each until its extrapolation is accurate or its step is 1."""
    spacing = 2.0 ** np.ceil(np.log2((stop - first) / _BLOCK_POINTS / 256))
    starts = np.arange(first, stop, spacing * _BLOCK_POINTS)
    total, size = np.zeros(2), np.zeros((2, 1))
    while starts.size:
        if starts.size > _BATCH:
            raise ValueError(_IRREGULAR)
        counts = starts[:, None] + spacing * np.arange(_BLOCK_POINTS + 1)
        values = terms(np.minimum(counts, stop - 1).ravel()).reshape(2, *counts.shape)
        sums, errors = _extrapolate(np.where(counts < stop, values, 0), spacing)
        size = np.maximum(size, abs(sums).sum(axis=1, keepdims=True))
        is_rough = (errors > 1e-14 * size).any(axis=0)
        total = total + sums[:, ~is_rough].sum(axis=1)
        spacing /= 2
        starts = np.concatenate([starts[is_rough], starts[is_rough] + spacing * _BLOCK_POINTS])
    return total


def expectation(
    func: Callable[[Floats], Any],
    log_pmf: Callable[[Any], Floats],
    centre: float,
    bounds: tuple[float, float],
    *,
    conditional: bool,
    is_smooth: bool,
) -> Any:
    """Sum func * pmf within `bounds`, for a pmf that is log-concave from 1 up around `centre`."""
    low, high = bounds
    has_zero, low = low == 0 <= high, max(low, 1.0)
    centre = min(max(np.floor(centre), low), high)
    log_centre = float(log_pmf(centre)) if low <= high else -np.inf
    log_scale = max(log_centre, float(log_pmf(0.0)) if has_zero else -np.inf)
    if log_scale == -np.inf:
        return np.nan if conditional else 0.0

    def terms(counts: Floats) -> np.ndarray:
        weights = np.exp(log_pmf(counts) - log_scale)
        with np.errstate(invalid="ignore"):
            return np.stack([weights, np.where(weights > 0, weights * func(counts), 0)])

    def edge(side: int, drop: float) -> float:
        counts = np.clip(centre + side * np.ceil(1.2 ** np.arange(260)), low, high)
        is_past = log_pmf(counts) < log_centre - drop
        return float(counts[is_past.argmax() if is_past.any() else -1]) + (side > 0)

    total = _sum_every_term(terms, 0.0, float(has_zero))
    if log_centre > -np.inf:
        cuts = [
            edge(-1, _UNDERFLOW_DROP),
            edge(-1, _BULK_DROP),
            edge(1, _BULK_DROP),
            edge(1, _UNDERFLOW_DROP),
        ]
        if cuts[-1] > 2**53:
            raise ValueError("the sum reaches counts above 2**53, which floats cannot tell apart")
        limit = _BATCH if is_smooth else _MAX_TERMS
        if cuts[2] - cuts[1] > limit and not is_smooth:
            _require_smooth(terms, cuts[1], cuts[2])
            message = "the mass covers over 2**25 counts, so func is taken to be piecewise smooth"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        for first, stop in pairwise(cuts):
            add = _sum_every_term if stop - first <= limit else _sum_adaptively
            total = total + add(terms, first, stop)
    return total[1] / total[0] if conditional else total[1] * np.exp(log_scale)
