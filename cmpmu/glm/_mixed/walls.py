"""Censored rows that bound their effects without fixing them.

As a function of its log mean, a censored count's likelihood is flat between two *walls*: it falls
to 0 below the count's lower limit, and above its upper one. One exact count in a group makes the
group's likelihood a peak. Without one, the group's effect given its counts is the prior, cut off
at a wall. No normal curve at the mode resembles that, so neither Laplace's approximation nor
nodes that are scaled by it can be trusted, and both can agree on a wrong answer.
"""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ... import _core
from ..._core import Floats
from .cholesky import Cholesky
from .design import EffectsDesign
from .modes import Mode, RowLikelihood

# Walls that are fewer widths apart than this leave no flat part between them.
_APART = 2.0
# In standard deviations: a wall so far from the mode cuts off under 1e-4 of the effects.
_OUT_OF_REACH = 4.0
# A graded grid spans this many standard deviations each way, which leaves out under 1e-11.
_REACH = 7.0
# In standard deviations: far from any wall, the grid's spacing over its spacing in t.
_STRETCH = 1.5
# These place a point to 1e-6 of the grid's span, and two of Newton's steps then to rounding.
_BISECTIONS = 20


class Walls(NamedTuple):
    """Where some likelihoods fall off, and over what widths. A missing wall is at an infinity."""

    lower: Floats
    upper: Floats
    lower_width: Floats
    upper_width: Floats

    @classmethod
    def of_rows(cls, rows: RowLikelihood, eta: Floats) -> Self:
        """Return each row's, as changes of its log mean from `eta`."""
        problem = rows.problem
        is_counted = problem.row_weights > 0
        has_lower = is_counted & (problem.y > 0)
        has_upper = is_counted & (problem.highest_counts < np.inf)
        if problem.family.has_zero_part:  # which explains a zero at any mean
            has_upper &= problem.y > 0
        places, widths = [], []
        for sign, limits, exists in [
            (-1, problem.y, has_lower),
            (1, problem.highest_counts, has_upper),
        ]:
            mu = np.where(exists, limits + sign / 2, 1.0)
            deviations = np.sqrt(_core.quantity("variance", mu, rows.nu)[0])
            places.append(np.where(exists, np.log(mu) - eta, sign * np.inf))
            widths.append(np.where(exists, deviations / mu, np.inf))
        return cls(*places, *widths)

    @np.errstate(divide="ignore", invalid="ignore")
    def along(self, loadings: Floats, changes: Floats) -> "Walls":
        """Return them in a variable x that moves the log means by `changes + loadings * x`."""
        is_moved = loadings != 0
        is_reversed = loadings < 0
        ends = (self.lower - changes) / loadings, (self.upper - changes) / loadings
        widths = self.lower_width / abs(loadings), self.upper_width / abs(loadings)
        return Walls(
            np.where(is_moved, np.where(is_reversed, ends[1], ends[0]), -np.inf),
            np.where(is_moved, np.where(is_reversed, ends[0], ends[1]), np.inf),
            np.where(is_reversed, widths[1], widths[0]),
            np.where(is_reversed, widths[0], widths[1]),
        )

    def joined(self, codes: np.ndarray) -> "Walls":
        """Return the innermost and sharpest walls of each code. No code from 0 up may be absent."""
        order = np.argsort(codes, kind="stable")
        starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
        return Walls(
            np.maximum.reduceat(self.lower[..., order], starts, axis=-1),
            np.minimum.reduceat(self.upper[..., order], starts, axis=-1),
            np.minimum.reduceat(self.lower_width[order], starts),
            np.minimum.reduceat(self.upper_width[order], starts),
        )

    def chosen(self, places: np.ndarray) -> "Walls":
        return Walls(*(values[..., places] for values in self))

    @property
    def are_apart(self) -> np.ndarray:
        gap = self.upper - self.lower
        return (gap == np.inf) | (gap > _APART * (self.lower_width + self.upper_width))

    def grid(self, mean: Floats, sd: Floats, nodes: int) -> tuple[Floats, Floats]:
        """Return points on a new first axis, and their log weights, for a normal cut by the walls.

        This is the trapezoid rule after a change of variable that crowds the points at each wall,
        as in the sinh transformation of Johnston and Elliott (2005).
        """
        centre = np.clip(
            mean, np.minimum(self.lower, self.upper), np.maximum(self.lower, self.upper)
        )
        low = centre - _REACH * sd
        high = centre + _REACH * sd
        walls = [
            (np.clip(self.lower, low - _REACH * sd, high), self.lower_width),
            (np.clip(self.upper, low, high + _REACH * sd), self.upper_width),
        ]

        def t_of(x: Floats) -> Floats:
            return x / (_STRETCH * sd) + sum(np.arcsinh((x - at) / width) for at, width in walls)

        def t_slope(x: Floats) -> Floats:
            return 1 / (_STRETCH * sd) + sum(1 / np.hypot(x - at, width) for at, width in walls)

        targets, spacing = np.linspace(t_of(low), t_of(high), nodes, retstep=True)
        points = np.broadcast_to(centre, targets.shape)
        for halvings in range(1, _BISECTIONS + 1):
            points = points + np.sign(targets - t_of(points)) * _REACH * sd / 2**halvings
        for _ in range(2):
            points = points + (targets - t_of(points)) / t_slope(points)
        return points, np.log(spacing / t_slope(points))


class WalledCells(NamedTuple):
    """The cells whose walls matter. A cell is a set of rows that the effects move as one."""

    rows: np.ndarray
    codes: np.ndarray  # the cell of each of those rows
    walls: Walls  # of each cell, as changes of its log means from the mode's

    @property
    def examples(self) -> np.ndarray:
        """One row of each cell."""
        return self.rows[np.unique(self.codes, return_index=True)[1]]

    def shares(self, weights: Floats) -> Floats:
        """Return each of the rows' share of its cell's weight."""
        return weights[self.rows] / np.bincount(self.codes, weights[self.rows])[self.codes]

    def steady_curvatures(self, weights: Floats) -> Floats:
        """Return for each of the rows its share of 1 / variance, for a uniform between the walls.

        Unlike the curvature at the mode, this does not leap as the mode meets a wall.
        """
        lower, upper, lower_width, upper_width = self.walls
        variances = (upper - lower) ** 2 / 12 + (lower_width**2 + upper_width**2) / 2
        return self.shares(weights) / variances[self.codes]

    def filled(self, codes: np.ndarray, weights: Floats) -> np.ndarray:
        """Return the levels of a grouping that have no rows but these."""
        others = weights.copy()
        others[self.rows] = 0
        levels = np.unique(codes[self.rows])
        return levels[np.bincount(codes, others)[levels] == 0]

    def shared(self, codes: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return those of a grouping's `levels` that hold several cells."""
        return levels[np.bincount(codes[self.examples])[levels] > 1]


def _cells(design: EffectsDesign) -> np.ndarray:
    """Number the rows so that those with the same effects and the same columns share a number."""
    keys: list[np.ndarray] = []
    for place in design.places:
        keys.append(design.index[:, place.columns.start])
        keys.extend(design.z[:, place.columns].T)
    frame = pd.DataFrame(dict(enumerate(keys)))
    return frame.groupby(list(frame), sort=False).ngroup().to_numpy()


def walled_cells(design: EffectsDesign, mode: Mode) -> WalledCells | None:
    """Find the cells with a near wall that is sharper than all else that is known of their mean."""
    problem, columns = mode.setting.rows.problem, mode.setting.columns
    if problem.upper is None:
        return None
    cells = _cells(design)
    row_walls = Walls.of_rows(mode.setting.rows, mode.eta)
    walls = row_walls.joined(cells)
    censored = np.bincount(cells, problem.row_weights * (problem.upper > problem.y))
    peaked = np.bincount(cells, ~row_walls.are_apart)
    # Walls of two rows that only just meet leave a peak, but a skewed one.
    overlaps = walls.lower - walls.upper > walls.lower_width + walls.upper_width
    is_open = (censored > 0) & (peaked == 0) & ~overlaps
    if not is_open.any():
        return None
    weights = np.maximum(-mode.series.terms[1, 0], 0) * ~is_open[cells]
    factor = Cholesky.of(design, columns, weights, mode.setting.prior)
    if factor is None:
        return None
    # REML's coefficients are left out: if only open cells bear on one, it has no estimate.
    of_effects = slice(max(place.columns.stop for place in design.places))
    products = factor.inverse(columns)[1]
    variances = (products[:, of_effects] * columns[:, of_effects]).sum(axis=1).clip(0)
    sd = np.sqrt(np.bincount(cells, variances) / np.bincount(cells))
    has_lower = (walls.lower_width < sd) & (walls.lower > -_OUT_OF_REACH * sd)
    has_upper = (walls.upper_width < sd) & (walls.upper < _OUT_OF_REACH * sd)
    is_walled = is_open & (has_lower | has_upper)
    if not is_walled.any():
        return None
    rows = np.flatnonzero(is_walled[cells] & (problem.row_weights > 0))
    codes = (np.cumsum(is_walled) - 1)[cells[rows]]
    return WalledCells(rows, codes, walls.chosen(is_walled))
