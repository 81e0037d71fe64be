"""The exact integral over a serial effect, by a filter on a grid.

Under the normal approximation the effects, each scaled to N(0, 1), are a Markov chain. The
integral is Laplace's value times that chain's mean of a product, with one factor for each time:
what the likelihood of that time's rows has beyond its quadratic.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack
from scipy.special import roots_hermitenorm

from ..._core import Floats
from ..._core.jit import inlined, kernel
from .design import EffectsDesign, Serial
from .modes import Mode
from .prior import recursion
from .rules import VALUES_AT_ONCE, Curvatures, Integral, level_sums, rows_at

LEAST_NODES = 9
_WIDTH = 7  # of the polynomial that stands in between the grid's points
_TO_COEFFICIENTS = np.linalg.inv(np.vander(np.arange(_WIDTH) - _WIDTH // 2))
_SHORT_RULE = np.array(roots_hermitenorm(5))
_LEAST_FACTOR = 1e-20
# In standard deviations. Beside walls, further nodes are better spent on a finer grid.
_REACH_BESIDE_WALLS = 8.5


class Chain(NamedTuple):
    """A serial effect's normal approximation, with the other effects held."""

    deviations: Floats
    correlations: Floats  # of each level with the next; 0 at the end of a series
    spreads: Floats  # sqrt(1 - correlations^2), without its cancellation
    information: Floats  # what each level's rows add to its precision
    beside: Floats  # the prior precision's entry for each level and the next

    @classmethod
    def of(cls, design: EffectsDesign, serial: Serial, mode: Mode, weights: Floats) -> Self:
        grouping, (effects, at, _) = (
            design.groupings[serial.grouping],
            design.places[serial.grouping],
        )
        prior, column = mode.setting.prior, mode.setting.columns[:, at.start]
        information = level_sums(grouping.codes, weights * column**2, grouping.size)
        beside = np.zeros(grouping.size - 1)
        beside[design.later[serial.links] - effects.start - 1] = prior.beside[serial.links]
        pivots, ratios, _ = lapack.dpttrf(prior.diagonal[effects] + information, beside)
        # Each variance is 1 / pivot + ratio^2 times the next one.
        deviations = np.sqrt(recursion(ratios[::-1] ** 2, 1 / pivots[::-1])[::-1])
        correlations = -ratios * deviations[1:] / deviations[:-1]
        spreads = (pivots**-0.5 / deviations)[:-1]
        return cls(deviations, correlations, spreads, information, beside)

    def covariance_times(self, vector: Floats) -> Floats:
        scaled = self.deviations * vector
        earlier = recursion(self.correlations, scaled)
        later = recursion(self.correlations[::-1], scaled[::-1])[::-1]
        return self.deviations * (earlier + later - scaled)


@inlined
def _wide_step(
    product: Floats, centre: float, spread: float, reach: float
) -> tuple[float, float, float]:
    """Return the means of product * z^(0, 1, 2) at centre + spread * z, by the trapezoid rule."""
    low = max(math.ceil(centre - reach * spread), 0)
    high = min(math.floor(centre + reach * spread), product.size - 1)
    z, dz = (low - centre) / spread, 1 / spread
    bell, ratio = math.exp(-z * z / 2), math.exp(-(z + dz / 2) * dz)
    decay, total, first, second = math.exp(-dz * dz), 0.0, 0.0, 0.0
    for k in range(low, high + 1):
        term = bell * product[k]
        total, first, second = total + term, first + term * z, second + term * z * z
        bell, ratio, z = bell * ratio, ratio * decay, z + dz
    scale = dz / math.sqrt(2 * math.pi)
    return total * scale, first * scale, second * scale


@inlined
def _narrow_step(
    logs: Floats, centre: float, spread: float, coefficients: Floats
) -> tuple[float, float, float]:
    """Return the same where the step is finer than the grid, from a polynomial for the logs."""
    half = _WIDTH // 2
    middle = min(max(int(centre + 0.5), half), logs.size - 1 - half)
    ceiling = logs[middle]
    for j in range(_WIDTH):
        ceiling, coefficient = max(ceiling, logs[middle - half + j]), 0.0
        for k in range(_WIDTH):
            coefficient += _TO_COEFFICIENTS[j, k] * logs[middle - half + k]
        coefficients[j] = coefficient
    total = first = second = 0.0
    for k in range(_SHORT_RULE.shape[1]):
        z, value = _SHORT_RULE[0, k], 0.0
        place = min(max(centre + spread * z - middle, -half - 0.5), half + 0.5)
        for j in range(_WIDTH):
            value = value * place + coefficients[j]
        term = _SHORT_RULE[1, k] * math.exp(min(value, ceiling + 1)) / math.sqrt(2 * math.pi)
        total, first, second = total + term, first + term * z, second + term * z * z
    return total, first, second


@kernel
def _pass_along(
    factors: Floats,
    weights: Floats,
    correlations: Floats,
    spreads: Floats,
    out: Floats,
    work: Floats,
) -> float:
    """Return the log of the chain's mean of the product of `factors`.

    For each time and point, `out` gets the mean of the earlier factors, and under it those of z
    and z^2, where z is the step back to the time before. Distances are in steps of the grid.
    """
    times, nodes = factors.shape
    middle, product, log_total = (nodes - 1) / 2, work[0], 0.0
    reach = max(8.0, math.sqrt(-2 * math.log(weights[0])))
    for t in range(times):
        total = 0.0
        for k in range(nodes):
            product[k] = factors[t, k] * out[0, t, k]
            total += weights[k] * product[k]
        log_total += math.log(total)
        if t + 1 == times or correlations[t] == 0:  # `out` starts as for independent times
            continue
        is_wide = spreads[t] >= 1
        for k in range(nodes):
            product[k] /= total
            if not is_wide:
                product[k] = math.log(max(product[k], _LEAST_FACTOR))
        for k in range(nodes):
            centre = middle + correlations[t] * (k - middle)
            if is_wide:
                mean, first, second = _wide_step(product, centre, spreads[t], reach)
            else:
                mean, first, second = _narrow_step(product, centre, spreads[t], work[1])
            mean = max(mean, 1e-300)
            out[0, t + 1, k], out[1, t + 1, k], out[2, t + 1, k] = mean, first / mean, second / mean
    return log_total


def _smooth(chain: Chain, logs: Floats, points: Floats) -> tuple[float, Floats, Floats]:
    """Return the log mean, each time's probabilities on the grid, and the moments of z there."""
    weights = np.exp(-(points**2) / 2)
    weights /= weights.sum()
    tops = (logs - points**2 / 2).max(axis=1)
    factors, spreads = np.exp(logs - tops[:, None]), chain.spreads / (points[1] - points[0])
    passes, work = [], np.empty((2, len(points)))
    for order in (slice(None, None, -1), slice(None)):
        out = np.ones((3, *factors.shape))
        own, links, steps = (
            np.ascontiguousarray(a[order]) for a in (factors, chain.correlations, spreads)
        )
        log_mean = _pass_along(own, weights, links, steps, out, work)
        passes.append(out[0, order])
    shares = weights * factors * passes[0] * passes[1]
    return log_mean + float(tops.sum()), shares / shares.sum(axis=1, keepdims=True), out[1:]


class Filter:
    dimensions, share = 1, 1.0
    has_walls = False
    steady_curvatures: Curvatures | None = None

    def __init__(self, design: EffectsDesign, serial: Serial) -> None:
        self._design, self._serial, self.groupings = design, serial, [serial.grouping]
        self._codes = design.groupings[serial.grouping].codes
        self._effects, at, _ = design.places[serial.grouping]
        self.columns, self.is_held = [at.start], np.ones(design.size, dtype=bool)
        self.is_held[self._effects] = False

    def row_variances(self, mode: Mode, weights: Floats) -> Floats:
        deviations = Chain.of(self._design, self._serial, mode, weights).deviations
        return (deviations[self._codes] * mode.setting.columns[:, self.columns[0]]) ** 2

    def _link_moments(
        self, mode: Mode, chain: Chain, shares: Floats, points: Floats, of_z: Floats
    ) -> Floats:
        """Return the exact moments of the links, less those of the normal approximation."""
        links, own = mode.setting.prior.links, self._serial.links
        assert links is not None
        later, r = links.later[own] - self._effects.start, links.correlations[own]
        # The earlier effect and the innovation are each a + b x + c z, with x the later effect.
        before, spreads = chain.deviations[later - 1], chain.spreads[later - 1]
        earlier = np.array(
            [
                mode.effects[links.later[own] - 1],
                before * chain.correlations[later - 1],
                before * spreads,
            ]
        )
        innovation = -r * earlier
        innovation[0] += mode.effects[links.later[own]]
        innovation[1] += chain.deviations[later]
        x, xx = shares @ points, shares @ points**2 - 1
        by_z = shares * of_z[0]
        z, xz, zz = by_z.sum(axis=1), by_z @ points, (shares * (of_z[1] - 1)).sum(axis=1)
        excess = np.array([[0 * x, x, z], [x, xx, xz], [z, xz, zz]])[..., later]
        moments = np.zeros((2, len(links.later)))
        moments[:, own] = np.einsum("ik,ijk,mjk->mk", innovation, excess, [innovation, earlier])
        # Where a correlation underflows, the filter skips the link, and its slope is 0 too.
        moments[:, own] *= chain.correlations[later - 1] != 0
        return moments

    def _prior_moments(
        self, mode: Mode, chain: Chain, shares: Floats, points: Floats, of_z: Floats
    ) -> Floats:
        """Return 1 plus the mean of (effect - centre) * the log prior's slope, at each time.

        By Stein's identity, the same mean with the rows' slope cancels this in an exact rule.
        """
        prior, deviations = mode.setting.prior, chain.deviations
        squares = shares @ points**2
        with_z = (shares * of_z[0]) @ points
        with_earlier = chain.correlations * squares[1:] + chain.spreads * with_z[1:]
        between = chain.beside * deviations[:-1] * deviations[1:] * with_earlier
        of_centre = prior.times(mode.effects)[self._effects] * deviations * (shares @ points)
        of_itself = prior.diagonal[self._effects] * deviations**2 * squares
        return 1 - of_centre - of_itself - np.r_[0, between] - np.r_[between, 0]

    def integrate(self, mode: Mode, weights: Floats, nodes: int) -> Integral:
        chain, codes = Chain.of(self._design, self._serial, mode, weights), self._codes
        nodes = max(nodes, LEAST_NODES)
        # The spacing shrinks as the reach grows, which balances their two errors.
        spacing = math.sqrt(7.5 / nodes)
        if self.has_walls:
            spacing = min(spacing, 2 * _REACH_BESIDE_WALLS / nodes)
        points = (np.arange(nodes) - (nodes - 1) / 2) * spacing
        column, deviations = mode.setting.columns[:, self.columns[0]], chain.deviations
        loadings, batch = column * deviations[codes], max(VALUES_AT_ONCE // len(codes), 1)
        logs = np.empty((nodes, len(deviations)))
        slopes = np.empty((mode.series.terms.shape[1], nodes, len(codes)))
        for start in range(0, nodes, batch):
            chosen = slice(start, start + batch)
            values, slopes[:, chosen] = rows_at(mode, points[chosen, None] * loadings)
            logs[chosen] = level_sums(codes, values, len(deviations))
        pull = mode.setting.prior.times(mode.effects)[self._effects] * deviations
        logs += np.c_[points, points**2] @ [-pull, chain.information * deviations**2 / 2]
        gain, shares, of_z = _smooth(chain, np.ascontiguousarray(logs.T), points)
        slopes *= shares[codes].T
        shift = np.zeros(len(mode.effects))
        shift[self._effects] = deviations * (shares @ points)
        spread = deviations[codes] * (points @ slopes[0])
        # Where rows fix their effect closely, their slopes are steep, and the grid's error in
        # `spread` would swamp the gradient in the sd. Taking off their share of the identity's
        # error, which is 0 in an exact rule, leans on the prior's slopes instead.
        errors = self._prior_moments(mode, chain, shares, points, of_z)
        errors += level_sums(codes, column * spread, len(deviations))
        precisions = mode.setting.prior.diagonal[self._effects] + chain.information
        spread -= weights * column * (errors / precisions)[codes]
        return Integral(
            gain=gain,
            slopes=slopes.sum(axis=1),
            shift=shift,
            spread=spread[:, None],
            products=-(deviations[codes] * loadings)[:, None],
            link_moments=self._link_moments(mode, chain, shares, points, of_z),
        )
