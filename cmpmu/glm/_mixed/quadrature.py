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
from .rules import VALUES_AT_ONCE, Integral, level_sums, rows_at

MOST_EFFECTS = 3  # of one grouping; any more are held
# Beyond so many nodes, Gauss-Hermite spends most of them where nothing is. An even grid follows.
_MOST_GAUSSIAN, _REACH = 100, 14.0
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

    def _over_axis(
        self, axis: int, mode: Mode, loadings: Floats, changes: Floats, nodes: int
    ) -> tuple[Floats, Floats]:
        """Integrate the axes up to this one, at the `changes` that the later ones make.

        Return each level's log integral, and each row's means: of its slopes, and then of the
        first of them times the point on each axis.
        """
        (points, log_weights), codes = _points(nodes), self._codes[axis]
        batch = max(VALUES_AT_ONCE // (changes.size * nodes**axis), 1)
        top, total, sums = -np.inf, 0.0, 0.0
        for start in range(0, len(points), batch):
            chosen = (slice(start, start + batch), *(None,) * changes.ndim)
            moved = changes + points[chosen] * loadings[axis]
            if axis:
                logs, means = self._over_axis(axis - 1, mode, loadings, moved, nodes)
            else:
                logs, means = self._at_nodes(mode, moved)
            logs = level_sums(self._owners[axis], logs, self._sizes[axis]) + log_weights[chosen]
            higher = np.maximum(top, logs.max(axis=0))  # a running log-sum-exp
            kept, shares = np.exp(top - higher), np.exp(logs - higher)
            means *= shares.take(codes, axis=-1)
            by_point = np.tensordot(points[chosen[0]], means[0], 1)
            top, total = higher, total * kept + shares.sum(axis=0)
            sums = sums * kept.take(codes, axis=-1) + np.r_[means.sum(axis=1), by_point[None]]
        return top + np.log(total), sums / np.take(total, codes, axis=-1)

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
