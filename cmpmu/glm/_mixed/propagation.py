"""A normal approximation for effects that walls cut off, by expectation propagation (Minka 2001).

The mode of such an effect lies at its wall, and the curvature there says nothing of the long tail
on the other side. So each walled cell's likelihood gives way to a quadratic, its *site*. A site is
chosen so that the cell's log mean has the mean and the variance that the true likelihood gives it,
with all other sites in place. For a lone random intercept, those are exact.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._core import Floats
from .design import EffectsDesign
from .modes import Mode, RowLikelihood, Setting, find_mode
from .rules import VALUES_AT_ONCE, level_sums
from .walls import WalledCells

_NODES = 81  # of a cell's graded grid, which then gives its moments to about 1e-4
# Sites on one effect are all updated at once, and would overshoot if each took its whole step.
_DAMPING = 0.6
_SETTLED = 1e-3  # a change of a cell's mean or sd, in that sd
_MOST_ROUNDS = 60


class Sites(NamedTuple):
    """For each row, slope * d - curvature * d**2 / 2, where d is its log mean less its centre."""

    is_site: np.ndarray
    centres: Floats
    slopes: Floats
    curvatures: Floats

    def in_place(self, setting: Setting) -> Setting:
        return setting._replace(rows=_RowsWithSites(setting, self))


class _RowsWithSites(RowLikelihood):
    def __init__(self, setting: Setting, sites: Sites) -> None:
        super().__init__(setting.rows.problem, setting.params)
        self._sites = sites

    def _fill(self, eta: Floats, part: slice, value: Floats, terms: Floats) -> None:
        super()._fill(eta, part, value, terms)
        is_site, centres, slopes, curvatures = (values[part] for values in self._sites)
        change = eta - centres
        np.copyto(value, change * (slopes - curvatures * change / 2), where=is_site)
        np.copyto(terms, 0.0, where=is_site)
        np.copyto(terms[0, 0], slopes - curvatures * change, where=is_site)
        np.copyto(terms[1, 0], -curvatures, where=is_site)


class Matched(NamedTuple):
    """The sites, and the mode with them in place, which holds the walled effects' means."""

    sites: Sites
    mode: Mode
    skewness: Floats  # of each cell's log mean


class _Cells:
    """The walled cells' true likelihoods, as functions of a change of their log means."""

    def __init__(self, cells: WalledCells, mode: Mode) -> None:
        problem = mode.setting.rows.problem
        self._cells = cells
        self._count = len(cells.walls.lower)
        self._eta = mode.eta[cells.rows]
        self._rows = RowLikelihood(problem.rows(cells.rows), mode.setting.params)
        self.shares = cells.shares(problem.row_weights)

    def sums(self, by_row: Floats) -> Floats:
        return level_sums(self._cells.codes, by_row[self._cells.rows], self._count)

    def averages(self, by_row: Floats) -> Floats:
        return level_sums(self._cells.codes, self.shares * by_row[self._cells.rows], self._count)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the mean, variance and skewness of normal changes, given the cells' counts."""
        codes = self._cells.codes
        points, logs = self._cells.walls.grid(mean, np.sqrt(variance), _NODES)
        logs -= (points - mean) ** 2 / (2 * variance)
        batch = max(VALUES_AT_ONCE // len(codes), 1)
        for start in range(0, _NODES, batch):
            chosen = slice(start, start + batch)
            values = self._rows.at(self._eta + points[chosen][:, codes]).value
            # A point out of range has no share.
            logs[chosen] += level_sums(codes, np.fmax(values, -1e100), self._count)
        chances = softmax(logs, axis=0)
        new_mean = (chances * points).sum(axis=0)
        new_variance = (chances * (points - new_mean) ** 2).sum(axis=0)
        third = (chances * (points - new_mean) ** 3).sum(axis=0)
        return new_mean, new_variance, third / new_variance**1.5

    def sites(self, centres: Floats, slopes: Floats, curvatures: Floats) -> Sites:
        """Share each cell's quadratic among its rows."""
        rows, codes = self._cells.rows, self._cells.codes
        by_row = np.zeros((3, len(centres)))
        by_row[0, rows] = 1
        by_row[1, rows] = self.shares * slopes[codes]
        by_row[2, rows] = self.shares * curvatures[codes]
        return Sites(by_row[0] > 0, centres, by_row[1], by_row[2])


@np.errstate(all="ignore")  # a point may leave the range
def match_moments(design: EffectsDesign, mode: Mode, walled: WalledCells) -> Matched | None:
    """Start from the quadratics at the mode. None means that the sites did not settle."""
    cells, columns = _Cells(walled, mode), mode.setting.columns
    slopes = cells.sums(mode.series.terms[0, 0])
    curvatures = cells.sums(-mode.series.terms[1, 0]).clip(0)
    effects = mode.effects
    for _ in range(_MOST_ROUNDS):
        sites = cells.sites(mode.eta, slopes, curvatures)
        current = find_mode(design, sites.in_place(mode.setting), effects)
        if current is None:
            return None
        effects = current.effects
        mean = cells.averages(current.eta - mode.eta)
        variance = cells.averages((current.factor.inverse(columns)[1] * columns).sum(axis=1))

        # The cavity is what all else says of a cell: the approximation, less the cell's own site.
        cavity_precision = 1 / variance - curvatures
        cavity_pull = mean / variance - slopes
        new_mean, new_variance, skewness = cells.moments(
            cavity_pull / cavity_precision, 1 / cavity_precision
        )
        # A zero part can make a cell wider than its cavity, which no site can match.
        new_variance = np.minimum(new_variance, 1 / cavity_precision)
        sd = np.sqrt(new_variance)
        changes = np.maximum(abs(new_mean - mean), abs(sd - np.sqrt(variance))) / sd
        if changes.max() < _SETTLED:
            return Matched(sites, current, skewness)
        if not np.isfinite(changes.max()):
            return None
        curvatures += _DAMPING * (1 / new_variance - cavity_precision - curvatures)
        slopes += _DAMPING * (new_mean / new_variance - cavity_pull - slopes)
    return None
