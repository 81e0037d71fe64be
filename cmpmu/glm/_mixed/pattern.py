"""The order in which effects are eliminated, and the entries that this needs.

A chain of groupings, each nested in the next, is eliminated with no new entry among its own
columns. So the chain with the most effects goes first, and the rest is one dense matrix.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._blocks import Grouping

MAX_DENSE = 10_000
_LEAST_DENSE = 48  # fewer columns are not worth a call of LAPACK


class Pattern(NamedTuple):
    """As `kernels` reads it."""

    starts: np.ndarray
    rows: np.ndarray
    dense: int


def _effects(grouping: Grouping) -> int:
    return grouping.size * len(grouping.columns.names)


def _is_nested(inner: Grouping, outer: Grouping) -> bool:
    parents = np.zeros(inner.size, dtype=outer.codes.dtype)
    parents[inner.codes] = outer.codes
    return bool((parents[inner.codes] == outer.codes).all())


def elimination_order(groupings: list[Grouping]) -> tuple[list[int], int]:
    """Return the groupings' numbers in order, and the length of the chain that leads."""
    by_size = sorted(range(len(groupings)), key=lambda j: -groupings[j].size)

    def effects(chain: list[int]) -> int:
        return sum(_effects(groupings[j]) for j in chain)

    chains: list[list[int]] = []  # the best that ends in each grouping
    for j in by_size:
        fitting = [chain for chain in chains if _is_nested(groupings[chain[-1]], groupings[j])]
        chains.append([*max(fitting, key=effects, default=[]), j])
    best = max(chains, key=effects)
    rest = [j for j in by_size if j not in best]
    if effects(rest) > MAX_DENSE:
        raise ValueError(
            f"{[groupings[j].name for j in rest]} are crossed with {groupings[best[0]].name!r} and "
            f"have {effects(rest):,} effects, more than the limit of {MAX_DENSE:,} for all but the "
            "largest of crossed groupings. If one is nested in another, write (1 | outer/inner)"
        )
    return best + rest, len(best)


def _ranges(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Join range(first, first + length) for each pair."""
    ends = np.cumsum(lengths)
    return np.repeat(firsts - (ends - lengths), lengths) + np.arange(ends[-1])


def pattern_of(ordered: list[Grouping], chain: int) -> Pattern:
    """Find which levels meet in a row, and expand each level to its effects."""
    firsts = np.cumsum([0, *(grouping.size for grouping in ordered)])
    levels, sparse = firsts[-1], firsts[chain]
    widths = np.repeat([len(g.columns.names) for g in ordered], [g.size for g in ordered])
    dense = int(widths[sparse:].sum())
    pairs = [np.arange(sparse) * (levels + 1)]  # each as level * levels + a later level
    for j in range(chain):
        for k in range(j + 1, len(ordered)):
            own, later = firsts[j] + ordered[j].codes, firsts[k] + ordered[k].codes
            pairs.append(pd.unique(own * levels + later))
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
