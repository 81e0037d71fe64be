"""The order in which effects are eliminated, and the entries that their factor then has.

A chain of groupings, each nested in the next, adds no entries among its own columns. So the chain
with the most effects goes first, and the rest is one dense matrix.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._checks import RefusalError
from .._predictors import Grouping

MAX_DENSE = 10_000
_LEAST_DENSE = 48  # fewer columns are not worth a call of LAPACK
_MAX_SERIAL_WORK = 3 * 10**9  # operations in one factorisation


class Pattern(NamedTuple):
    """As `kernels` reads it."""

    starts: np.ndarray
    rows: np.ndarray
    dense: int

    def places(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return where the entries for these pairs of effects are stored, or -1."""
        column, row = np.minimum(first, second), np.maximum(first, second)
        sparse = len(self.starts) - 1
        size = sparse + self.dense
        keys = np.repeat(np.arange(sparse), np.diff(self.starts)) * size + self.rows
        found = np.searchsorted(keys, column * size + row).clip(max=len(keys) - 1)
        found = np.where(keys[found] == column * size + row, found, -1)
        in_square = self.starts[-1] + (column - sparse) * self.dense + row - sparse
        return np.where(column < sparse, found, in_square)


def _effects(grouping: Grouping) -> int:
    return grouping.size * len(grouping.columns.names)


def _units(grouping: Grouping) -> np.ndarray:
    """Return each row's level; for a serial effect its series, whose levels hang together."""
    timeline = grouping.timeline
    return grouping.codes if timeline is None else timeline.series[grouping.codes]


def is_nested(inner: Grouping, outer: Grouping) -> bool:
    units, parents = _units(inner), np.zeros(inner.size, dtype=outer.codes.dtype)
    parents[units] = outer.codes
    return bool((parents[units] == outer.codes).all())


def elimination_order(groupings: list[Grouping]) -> tuple[list[int], int]:
    """Return the groupings' numbers in order, and the length of the chain that leads."""
    by_size = sorted(
        range(len(groupings)), key=lambda j: (-groupings[j].size, bool(groupings[j].timeline))
    )

    def effects(chain: list[int]) -> int:
        return sum(_effects(groupings[j]) for j in chain)

    chains: list[list[int]] = []  # the best that ends in each grouping
    for j in by_size:
        fitting = [chain for chain in chains if is_nested(groupings[chain[-1]], groupings[j])]
        chains.append([*max(fitting, key=effects, default=[]), j])
    best = max(chains, key=effects)
    rest = [j for j in by_size if j not in best]
    if effects(rest) > MAX_DENSE:
        raise RefusalError(
            f"{[groupings[j].name for j in rest]} are crossed with {groupings[best[0]].name!r} and "
            f"have {effects(rest):,} effects, more than the limit of {MAX_DENSE:,} for all but the "
            "largest of crossed groupings. If one is nested in another, write (1 | outer/inner)"
        )
    return best + rest, len(best)


def _ranges(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Join range(first, first + length) for each pair."""
    ends = np.cumsum(lengths)
    return np.repeat(firsts - (ends - lengths), lengths) + np.arange(lengths.sum())


def _meetings(grouping: Grouping, other: Grouping) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of levels that meet, in a row or by elimination.

    A serial level passes on whatever it has met to the rest of its series.
    """
    own, met = np.divmod(pd.unique(grouping.codes * other.size + other.codes), other.size)
    if grouping.timeline is None:
        return own, met
    series = grouping.timeline.series
    by_time = np.argsort(own)
    firsts = by_time[np.unique((series[own] * other.size + met)[by_time], return_index=True)[1]]
    own, met = own[firsts], met[firsts]
    lengths = np.searchsorted(series, series[own], side="right") - own
    changes = np.bincount(own, minlength=len(series) + 1)
    changes -= np.bincount(own + lengths, minlength=len(changes))
    entries = np.cumsum(changes) * float(len(other.columns.names))  # in each level's column
    if entries @ entries / 2 > _MAX_SERIAL_WORK:
        raise RefusalError(
            f"the series of {grouping.name} each meet too many levels of {other.name!r}: a fit "
            "would take hours. Use fewer levels, or make that grouping a fixed effect"
        )
    return _ranges(own, lengths), np.repeat(met, lengths)


def pattern_of(ordered: list[Grouping], chain: int) -> Pattern:
    """Find which levels meet, and expand each level to its effects."""
    firsts = np.cumsum([0, *(grouping.size for grouping in ordered)])
    levels, sparse = firsts[-1], firsts[chain]
    widths = np.repeat([len(g.columns.names) for g in ordered], [g.size for g in ordered])
    dense = int(widths[sparse:].sum())
    pairs = [np.arange(sparse) * (levels + 1)]  # each as level * levels + a later level
    for j, grouping in enumerate(ordered[:chain]):
        if grouping.timeline is not None:
            later = firsts[j] + grouping.timeline.later
            pairs.append((later - 1) * levels + later)
        for k in range(j + 1, len(ordered)):
            own, later = _meetings(grouping, ordered[k])
            pairs.append((firsts[j] + own) * levels + firsts[k] + later)
    if dense < _LEAST_DENSE:
        own, later = np.triu_indices(levels - sparse)
        pairs.append((sparse + own) * levels + sparse + later)
        sparse, dense = levels, 0
    own, later = np.divmod(np.sort(np.concatenate(pairs)), levels)

    first_effects = np.cumsum(widths) - widths
    met = _ranges(first_effects[later], widths[later])  # level by level, the effects that it meets
    counts = np.bincount(own, widths[later]).astype(np.int64)
    ends = np.cumsum(counts)
    # A level's second column lacks the first effect, and so on.
    begins = _ranges(ends - counts, widths[:sparse])
    lengths = np.repeat(ends, widths[:sparse]) - begins
    return Pattern(np.concatenate([[0], np.cumsum(lengths)]), met[_ranges(begins, lengths)], dense)
