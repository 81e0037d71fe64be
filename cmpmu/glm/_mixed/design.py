"""The random effects' design Z, and Lambda, which turns spherical effects into real ones."""

from typing import NamedTuple

import numpy as np

from ..._core import Floats
from .._blocks import MEAN, Block, Grouping
from .._fitting.rank import require_full_rank
from .._fitting.roots import stack_triangle
from . import kernels
from .pattern import elimination_order, pattern_of

# REML's prior on the mean's coefficients is flat, but for this precision: it stops one that has
# no finite estimate, and moves no other.
_FLAT_PRIOR = 1e-9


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


class Design:
    """For REML, `fixed` joins as a last grouping of one level, whose part of Lambda is I."""

    def __init__(self, groupings: list[Grouping], fixed: Block | None = None) -> None:
        order, chain = elimination_order(groupings)
        ordered, rows = [groupings[j] for j in order], len(groupings[0].codes)
        transforms = [whitening(grouping) for grouping in ordered]
        if fixed is not None and fixed.names:
            ordered.append(Grouping("", np.zeros(rows, dtype=np.int64), 1, fixed, []))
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
