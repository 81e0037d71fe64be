"""The random effects' design Z, and Lambda, which turns spherical effects into real ones.

Effects are eliminated in an order that adds few entries. A chain of groupings, each nested in the
next, adds none among its own columns. So the chain with the most effects goes first, and the rest
is one dense matrix.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core import Floats
from .._linalg.bases import require_full_rank
from .._linalg.roots import stack_triangle
from .._predictors import MEAN, Block, Grouping, Predictor
from . import kernels

MAX_DENSE = 10_000
_LEAST_DENSE = 48  # fewer columns are not worth a call of LAPACK
# REML's prior on the mean's coefficients is flat, but for this precision: it stops one that has
# no finite estimate, and moves no other.
_FLAT_PRIOR = 1e-9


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


class Place(NamedTuple):
    """Where one grouping stands."""

    effects: slice  # level by level
    columns: slice  # of z, and of Lambda
    to_raw: Floats  # a level's effects on the user's columns, from those on z's


def whitening(grouping: Grouping) -> Floats:
    """Return T, so that each correlated set of columns @ T is orthogonal, of mean square 1."""
    matrix, names = grouping.columns
    if names == ["Intercept"]:
        return np.eye(1)
    whole = stack_triangle(np.zeros((len(names), len(names))), matrix) / np.sqrt(len(matrix))
    result = np.zeros_like(whole)
    for at in grouping.correlated:
        triangle = stack_triangle(whole[:, at])
        require_full_rank(triangle, names[at], MEAN, f"the random effects of {grouping.name!r}")
        result[at, at] = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
    return result


class EffectsDesign:
    """For REML, `fixed` joins as a last grouping of one level, whose part of Lambda is I."""

    def __init__(self, groupings: list[Grouping], fixed: Predictor | None = None) -> None:
        order, chain = elimination_order(groupings)
        ordered, rows = [groupings[j] for j in order], len(groupings[0].codes)
        transforms = [whitening(grouping) for grouping in ordered]
        if fixed is not None and fixed.names:
            columns = Block(fixed.matrix, fixed.names)
            ordered.append(Grouping("", np.zeros(rows, dtype=np.int64), 1, columns, []))
            transforms.append(np.eye(len(fixed.names)))
        self.groupings, self.pattern = groupings, pattern_of(ordered, chain)

        width = sum(map(len, transforms))
        self.index, self.z = np.empty((rows, width), dtype=np.int64), np.empty((rows, width))
        places, entries, self.size, column = [], [], 0, 0
        for grouping, to_raw in zip(ordered, transforms, strict=True):
            own, count = slice(column, column + len(to_raw)), len(to_raw)
            self.index[:, own] = self.size + grouping.codes[:, None] * count + np.arange(count)
            self.z[:, own] = grouping.columns.matrix @ to_raw
            places.append(Place(slice(self.size, self.size + grouping.size * count), own, to_raw))
            for at in grouping.correlated:
                members = range(column + at.start, column + at.stop)
                entries += [(j, k) for j in members for k in members if k <= j]
            self.size, column = places[-1].effects.stop, own.stop
        self.places = [places[order.index(j)] for j in range(len(groupings))]
        first = places[0]  # the first effect of each level that is eliminated first
        self.leading = slice(0, first.effects.stop, len(first.to_raw))
        self.entries = tuple(np.array(entries).T)  # those of Lambda that are parameters
        self.is_diagonal = self.entries[0] == self.entries[1]
        self.fixed = slice(places[len(groupings) - 1].effects.stop, self.size)
        self.prior = np.ones(self.size)
        self.prior[self.fixed] = _FLAT_PRIOR
        self._identity = np.eye(width)

    def relative_factor(self, theta: Floats) -> Floats:
        """Return Lambda for one row of z. It is unconstrained, so a variance can pass through 0."""
        factor = self._identity.copy()
        factor[self.entries] = theta
        return factor

    def columns(self, theta: Floats) -> Floats:
        """Return the values of Z Lambda."""
        return self.z * theta if self.z.shape[1] == 1 else self.z @ self.relative_factor(theta)

    def times(self, columns: Floats, effects: Floats) -> Floats:
        out = np.empty(len(columns))
        kernels.multiply(self.index, columns, effects, out)
        return out

    def transposed(self, columns: Floats, values: Floats, onto: Floats | None = None) -> Floats:
        """Return Z' values, added in place `onto` an array."""
        out = np.zeros(self.size) if onto is None else onto
        kernels.add_transposed(self.index, columns, values, out)
        return out
