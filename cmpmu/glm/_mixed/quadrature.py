"""Adaptive Gauss-Hermite quadrature, over effects that form trees.

Each of a row's effects is an axis. An axis's levels are nested in the next one's, as with nested
groupings; the effects of one grouping share their levels. Given the later axes, the levels of an
earlier one are independent, so the integral is one small sum inside another.

An effect's prior counts as one more row, whose log mean is that effect.
"""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy.special import roots_hermitenorm

from ..._core import Floats
from .design import EffectsDesign
from .modes import Mode
from .rules import VALUES_AT_ONCE, Curvatures, Integral, level_sums, rows_at
from .walls import Walls

MOST_EFFECTS = 3  # of one grouping; any more are held
# Beyond so many nodes, Gauss-Hermite spends most of them where nothing is. An even grid follows.
_MOST_GAUSSIAN, _REACH = 100, 14.0
# A graded grid has so many points for each node of the other axes, and this many more: its error
# is then about 1e-4 for each level at 25 nodes, beside walls of 1/200 of the prior's sd.
_GRADED_PER_NODE, _LEAST_GRADED = 3, 25
_OFF_CENTRE = 0.5  # in standard deviations


@cache
def _points(nodes: int) -> tuple[Floats, Floats]:
    """Return the points, and log weights for an integrand that holds its own bell."""
    if nodes > _MOST_GAUSSIAN:
        points, spacing = np.linspace(-_REACH, _REACH, nodes, retstep=True)
        return points, np.full(nodes, np.log(spacing / np.sqrt(2 * np.pi)))
    points, weights = roots_hermitenorm(nodes)
    return points, np.log(weights / np.sqrt(2 * np.pi)) + points**2 / 2


class Quadrature:
    """`groupings` are numbers of the design's, each nested in the next."""

    share = 1.0
    has_walls = False
    steady_curvatures: Curvatures | None = None

    def __init__(self, design: EffectsDesign, groupings: list[int]) -> None:
        self.groupings, self.columns, self.is_held = groupings, [], np.ones(design.size, dtype=bool)
        codes, examples, effects = [], [], []  # for each axis; an example is one row of a level
        for j in groupings:
            grouping, place = design.groupings[j], design.places[j]
            example = np.full(grouping.size, -1)
            example[grouping.codes] = np.arange(len(grouping.codes))
            is_used = example >= 0  # a level may have only rows of weight 0
            own = (np.cumsum(is_used) - 1)[grouping.codes]
            for offset in range(min(len(place.to_raw), MOST_EFFECTS)):
                self.columns.append(place.columns.start + offset)
                self.is_held[place.effects][offset :: len(place.to_raw)] = False
                codes.append(own)
                examples.append(example[is_used])
                effects.append(design.index[examples[-1], self.columns[-1]])
        self._rows, self._effects = len(design.z), np.concatenate(effects)
        self._sizes = [len(own) for own in examples]
        self._first_priors = self._rows + np.cumsum([0, *self._sizes])
        self._codes = [np.r_[own, own[np.concatenate(examples)]] for own in codes]
        parents = (later[example] for later, example in zip(codes[1:], examples, strict=False))
        self._owners = [self._codes[0], *parents]  # of what each axis adds up
        # In one grouping the mode is near the mean. A parent's can be far from it.
        self._parents = slice(self._first_priors[-1], None)
        if len(groupings) > 1:
            self._parents = slice(self._first_priors[len(design.places[groupings[0]].to_raw)], None)

    @property
    def dimensions(self) -> int:
        return len(self.columns)

    def _loadings(self, mode: Mode, weights: Floats) -> Floats:
        """Return how each row moves along each axis: its columns, made orthonormal by level."""
        loadings = np.zeros((self.dimensions, self._first_priors[-1]))
        loadings[:, : self._rows] = mode.setting.columns[:, self.columns].T
        for axis, (start, stop) in enumerate(pairwise(self._first_priors)):
            loadings[axis, start:stop] = 1
        weights = np.r_[weights, np.ones(len(self._effects))]
        for axis, codes in enumerate(self._codes):
            own = loadings[axis]
            own *= (np.bincount(codes, weights * own * own) ** -0.5)[codes]
            for later in loadings[axis + 1 :]:
                later -= own * np.bincount(codes, weights * own * later)[codes]
        return loadings

    def row_variances(self, mode: Mode, weights: Floats) -> Floats:
        return (self._loadings(mode, weights)[:, : self._rows] ** 2).sum(axis=0)

    def _at_nodes(self, mode: Mode, changes: Floats) -> tuple[Floats, Floats]:
        values, slopes = rows_at(mode, changes[..., : self._rows])
        centres, moves = mode.effects[self._effects], changes[..., self._rows :]
        all_slopes = np.zeros((len(slopes), *changes.shape))
        all_slopes[..., : self._rows], all_slopes[0, ..., self._rows :] = slopes, -centres - moves
        return np.concatenate([values, -moves * (centres + moves / 2)], axis=-1), all_slopes

    def _open_levels(self, mode: Mode, loadings: Floats) -> np.ndarray:
        """Return the levels of the first axis whose counts give them walls, and no peak."""
        if not self.has_walls:
            return np.empty(0, dtype=np.int64)
        return np.flatnonzero(self._walls(mode, loadings, 0 * loadings[0]).are_apart)

    def _walls(self, mode: Mode, loadings: Floats, changes: Floats) -> Walls:
        """Return those of each level of the first axis, at the `changes` that the others make."""
        rows = slice(self._rows)
        walls = Walls.of_rows(mode.setting.rows, mode.eta)
        return walls.along(loadings[0, rows], changes[..., rows]).joined(self._codes[0][rows])

    def _graded_points(
        self, mode: Mode, loadings: Floats, changes: Floats, nodes: int, levels: np.ndarray
    ) -> tuple[Floats, Floats]:
        """Return points and log weights for each level of the first axis. Some follow walls."""
        nodes = _GRADED_PER_NODE * nodes + _LEAST_GRADED
        shape = nodes, *changes.shape[:-1], self._sizes[0]
        points, log_weights = (
            np.broadcast_to(values.reshape(-1, *[1] * changes.ndim), shape).copy()
            for values in _points(nodes)
        )
        priors = self._first_priors[0] + levels
        effects = mode.effects[self._effects[levels]] + changes[..., priors]
        sd = 1 / loadings[0, priors]
        walls = self._walls(mode, loadings, changes).chosen(levels)
        points[..., levels], log_widths = walls.grid(-effects * sd, sd, nodes)
        log_weights[..., levels] = log_widths - np.log(2 * np.pi) / 2
        return points, log_weights

    def _over_axis(
        self, axis: int, mode: Mode, loadings: Floats, changes: Floats, nodes: int
    ) -> tuple[Floats, Floats]:
        """Integrate the axes up to this one, at the `changes` that the later ones make.

        Return each level's log integral, and each row's means: of its slopes, and then of the
        first of them times the point on each axis.
        """
        codes = self._codes[axis]
        open_levels = np.empty(0, dtype=np.int64) if axis else self._open_levels(mode, loadings)
        is_graded = open_levels.size > 0
        if is_graded:
            points, log_weights = self._graded_points(mode, loadings, changes, nodes, open_levels)
        else:
            points, log_weights = (v.reshape(-1, *[1] * changes.ndim) for v in _points(nodes))
        batch = max(VALUES_AT_ONCE // (changes.size * nodes**axis), 1)
        top, total, sums = -np.inf, 0.0, 0.0
        for start in range(0, len(points), batch):
            chosen = slice(start, start + batch)
            by_row = points[chosen].take(codes, axis=-1) if is_graded else points[chosen]
            moved = changes + by_row * loadings[axis]
            if axis:
                logs, means = self._over_axis(axis - 1, mode, loadings, moved, nodes)
            else:
                logs, means = self._at_nodes(mode, moved)
            logs = level_sums(self._owners[axis], logs, self._sizes[axis]) + log_weights[chosen]
            higher = np.maximum(top, logs.max(axis=0))  # a running log-sum-exp
            kept, shares = np.exp(top - higher), np.exp(logs - higher)
            means *= shares.take(codes, axis=-1)
            by_point = np.einsum("i...,i...->...", by_row, means[0])
            top, total = higher, total * kept + shares.sum(axis=0)
            sums = sums * kept.take(codes, axis=-1) + np.r_[means.sum(axis=1), by_point[None]]
        means = sums / np.take(total, codes, axis=-1)
        if is_graded:
            self._make_exact(open_levels, loadings[0], means[0], 0.0)
            self._make_exact(open_levels, loadings[0], means[-1], -1.0)
        return top + np.log(total), means

    def _make_exact(
        self, levels: np.ndarray, loadings: Floats, means: Floats, exact: float
    ) -> None:
        """Make each level's sum of `loadings * means` what it is in an exact rule.

        The gradient takes any difference to come from nodes that move with the mode, and scales it
        by how fast the mode's curvature changes. At a wall that is huge, and a graded grid does not
        follow the mode. The prior's row takes up the difference, so no count's slope changes.
        """
        priors = self._first_priors[0] + levels
        sums = level_sums(self._codes[0], loadings * means, self._sizes[0])
        means[..., priors] += (exact - sums[..., levels]) / loadings[priors]

    def _on_effects(self, loadings: Floats, on_axes: Floats) -> Floats:
        """Turn each row's values on the axes into ones on its own effects."""
        found = np.zeros((self._rows, self.dimensions))
        for column, codes in enumerate(self._codes):
            priors = self._first_priors[column] + codes[: self._rows]
            for axis in range(column, self.dimensions):
                found[:, column] += loadings[axis, priors] * on_axes[axis, : self._rows]
        return found

    def _scale_products(self, loadings: Floats, by_point: Floats) -> Floats:
        """Allow for the nodes' moving with H. In an exact rule the means here make up -I."""
        products = np.zeros_like(loadings)
        for axis, codes in enumerate(self._codes):
            for later in range(axis, self.dimensions):
                means = np.bincount(codes, loadings[axis] * by_point[later])[codes]
                products[axis] += means * loadings[later]
                if later > axis:
                    products[later] += means * loadings[axis]
        return self._on_effects(loadings, products)

    def integrate(self, mode: Mode, weights: Floats, nodes: int) -> Integral:
        loadings = self._loadings(mode, weights)
        last, no_change = self.dimensions - 1, np.zeros(loadings.shape[1])
        logs, means = self._over_axis(last, mode, loadings, no_change, nodes)
        slopes, by_point = means[: -self.dimensions], means[-self.dimensions :]
        shift = np.zeros(len(mode.effects))
        shift[self._effects] = -slopes[0, self._rows :] - mode.effects[self._effects]
        parents = self._effects[self._parents.start - self._rows :]
        deviations = np.linalg.norm(loadings[:, self._parents], axis=0)
        return Integral(
            gain=float(logs.sum()),
            slopes=slopes[:, : self._rows],
            shift=shift,
            spread=self._on_effects(loadings, by_point),
            products=self._scale_products(loadings, by_point),
            is_off_centre=bool((abs(shift[parents]) > _OFF_CENTRE * deviations).any()),
        )
