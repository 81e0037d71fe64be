"""The random effects' design Z, and Lambda, which turns spherical effects into real ones."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..._core import Floats
from .._fitting.problem import Problem
from .._fitting.smoothing import first_log_lambdas
from .._linalg.bases import require_full_rank
from .._linalg.roots import stack_triangle
from .._predictors import MEAN, Block, Grouping, Predictor
from . import kernels
from .pattern import elimination_order, pattern_of
from .prior import Decay, Links, Prior

# REML's prior on the mean's coefficients is flat, but for this precision: it stops one that has
# no finite estimate, and moves no other.
_FLAT_PRIOR = 1e-9
_LEAST_SCALE = 1e-4  # keeps the penalty of a straight smooth finite


class Serial(NamedTuple):
    """One serial term."""

    grouping: int
    decay: Decay
    gaps: Floats  # the distinct ones
    gap_codes: np.ndarray  # each link's
    longest: float  # series
    links: slice  # among those of all the terms


class Place(NamedTuple):
    """Where one grouping stands."""

    effects: slice  # level by level
    columns: slice  # of z, and of Lambda
    to_raw: Floats  # a level's effects on the user's columns, from those on z's


def whitening(grouping: Grouping, row_weights: Floats | None = None) -> Floats:
    """Return T, so that each correlated set of columns @ T is orthogonal, of mean square 1.

    T sets the axes of the quadrature's grid, and so its error. The means are weighted, so that
    weights give the same grid as repeated rows.
    """
    matrix, names = grouping.columns
    if names == ["Intercept"]:
        return np.eye(1)
    if row_weights is not None:
        matrix = matrix * np.sqrt(row_weights / row_weights.mean())[:, None]
    whole = stack_triangle(np.zeros((len(names), len(names))), matrix) / np.sqrt(len(matrix))
    result = np.zeros_like(whole)
    for at in grouping.correlated:
        triangle = stack_triangle(whole[:, at])
        require_full_rank(triangle, names[at], MEAN, f"the random effects of {grouping.name!r}")
        result[at, at] = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
    return result


class EffectsDesign:
    """For REML, `fixed` joins as a last grouping of one level, whose part of Lambda is I.

    Its parameters, theta, are the free entries of Lambda, each serial term's angle, and a scale for
    each penalty of a smooth in `fixed`. That scale acts as a standard deviation: at 0 the smooth is
    straight. A design on some of the rows of one that it is `like` keeps that one's meaning of the
    entries and the angles.
    """

    _order: tuple[list[int], int]
    places: list[Place]
    serials: list[Serial]

    def __init__(
        self,
        groupings: list[Grouping],
        fixed: Predictor | None = None,
        like: "EffectsDesign | None" = None,
        log_lambdas: Sequence[float] | Floats = (),
        row_weights: Floats | None = None,
    ) -> None:
        order, chain = self._order = elimination_order(groupings) if like is None else like._order
        ordered, rows = [groupings[j] for j in order], len(groupings[0].codes)
        transforms = [
            whitening(groupings[j], row_weights) if like is None else like.places[j].to_raw
            for j in order
        ]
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
        self.entries = tuple(np.array(entries).T)  # those of Lambda that are parameters
        self.is_diagonal = self.entries[0] == self.entries[1]
        self.fixed = slice(places[len(groupings) - 1].effects.stop, self.size)
        self.prior = np.ones(self.size)
        self.prior[self.fixed] = _FLAT_PRIOR
        self._identity = np.eye(width)
        self._link_series()
        self.angles = slice(len(entries), len(entries) + len(self.serials))
        self.smoothing = slice(self.angles.stop, None)
        self.penalties = np.empty((0, 0)) if fixed is None else fixed.penalties
        # At a scale of 1, a smooth's first bend is about half free.
        logs = [np.log(own[own > 0]) for own in self.penalties]
        first = np.asarray(log_lambdas, dtype=float)
        self._log_units = first + [own.mean() - own.min() for own in logs]
        self.first_scales = self.scales_for(first)
        if like is not None:
            pairs = zip(self.serials, like.serials, strict=True)
            self.serials = [own._replace(decay=other.decay) for own, other in pairs]

    def log_lambdas(self, theta: Floats) -> Floats:
        return self._log_units - np.log(theta[self.smoothing] ** 2 + _LEAST_SCALE**2)

    def scales_for(self, log_lambdas: Floats) -> Floats:
        return np.sqrt(np.maximum(np.exp(self._log_units - log_lambdas) - _LEAST_SCALE**2, 0))

    def log_lambda_slopes(self, theta: Floats) -> Floats:
        """Return the derivatives of `log_lambdas` in the smooths' scales."""
        return -2 * theta[self.smoothing] / (theta[self.smoothing] ** 2 + _LEAST_SCALE**2)

    def by_scales(self, theta: Floats, squares: Floats) -> Floats:
        """Return the log prior's gradient in the smooths' scales, given the effects' squares."""
        each = np.exp(self.log_lambdas(theta))[:, None] * self.penalties
        shares = each / np.maximum(each.sum(axis=0), 1e-300)
        return (shares.sum(axis=1) - each @ squares) / 2 * self.log_lambda_slopes(theta)

    @classmethod
    def of(cls, problem: Problem, reml: bool, groupings: list[Grouping] | None = None) -> Self:
        """Return the design of a whitened problem, perhaps with other groupings."""
        groupings = list(problem.groupings) if groupings is None else groupings
        if not reml:
            return cls(groupings, row_weights=problem.weights)
        log_lambdas = first_log_lambdas(problem)
        return cls(groupings, problem.predictors[MEAN], None, log_lambdas, problem.weights)

    def _link_series(self) -> None:
        self.serials = []
        self.later = np.empty(0, dtype=np.int64)  # the effects that follow another in a series
        for j, grouping in enumerate(self.groupings):
            if (timeline := grouping.timeline) is not None:
                links = slice(len(self.later), len(self.later) + len(timeline.later))
                codes, gaps = pd.factorize(timeline.gaps)
                longest = np.bincount(timeline.series[timeline.later], timeline.gaps).max()
                self.serials.append(Serial(j, Decay.of(timeline), gaps, codes, longest, links))
                self.later = np.r_[self.later, self.places[j].effects.start + timeline.later]
        if self.serials:
            self.link_places = self.pattern.places(self.later - 1, self.later)

    def diagonal_entry(self, grouping: int, column: int = 0) -> int:
        """Return the place in theta of the diagonal entry for one of a grouping's columns."""
        row = self.places[grouping].columns.start + column
        return int(np.flatnonzero(self.is_diagonal & (self.entries[0] == row))[0])

    def prior_at(self, theta: Floats) -> Prior:
        prior = Prior(self.prior)
        if len(self.penalties):
            own, penalty = self.prior.copy(), np.exp(self.log_lambdas(theta)) @ self.penalties
            own[self.fixed] += penalty
            prior = Prior(own, None, np.log(penalty[penalty > 0] / (2 * np.pi)).sum() / 2)
        if not self.serials:
            return prior
        pairs = zip(self.serials, theta[self.angles], strict=True)
        parts = [
            serial.decay.damped(angle, serial.gaps).take(serial.gap_codes, axis=1)
            for serial, angle in pairs
        ]
        return prior._replace(links=Links(self.later, *np.hstack(parts)))

    def lower_floors(self, theta: Floats, counts: Floats) -> None:
        """Make the least innovations so small that these counts cannot tell them from none."""
        for j, serial in enumerate(self.serials):
            _, codes, _, _, _, timeline = self.groupings[serial.grouping]
            assert timeline is not None
            lengths = np.bincount(timeline.series)[timeline.series[codes]]
            sensitivity = theta[self.diagonal_entry(serial.grouping)] ** 2 * (counts @ lengths)
            self.serials[j] = serial._replace(decay=serial.decay.with_floor_for(sensitivity))

    def relative_factor(self, theta: Floats) -> Floats:
        """Return Lambda for one row of z. It is unconstrained, so a variance can pass through 0."""
        factor = self._identity.copy()
        factor[self.entries] = theta[: self.angles.start]
        return factor

    def columns(self, theta: Floats) -> Floats:
        """Return the values of Z Lambda."""
        return self.z * theta[0] if self.z.shape[1] == 1 else self.z @ self.relative_factor(theta)

    def times(self, columns: Floats, effects: Floats) -> Floats:
        out = np.empty(len(columns))
        kernels.multiply(self.index, columns, effects, out)
        return out

    def transposed(self, columns: Floats, values: Floats, onto: Floats | None = None) -> Floats:
        """Return Z' values, added in place `onto` an array."""
        out = np.zeros(self.size) if onto is None else onto
        kernels.add_transposed(self.index, columns, values, out)
        return out
