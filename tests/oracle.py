"""The distribution in 50-digit arithmetic. The package lends it only a starting value.

Windows of up to 1,500 counts are summed term by term. Longer ones use Gregory's formula with
composite Gauss-Legendre panels, which the tests check against closed forms.
"""

import functools
import itertools

import mpmath
import numpy as np

from cmpmu import _core
from cmpmu._core import chart
from tests.support import log_uniform

mp = mpmath.mp.clone()
mp.dps = 50
DROP = 70
GREGORY_ORDER = 16


@functools.cache
def gregory_weights():
    """Return c with sum(f(y), y >= 0) = integral(f, 0, inf) + sum(c[j] f(j))."""
    series = [mp.mpf(1)]  # of x / log(1 + x)
    for n in range(1, GREGORY_ORDER + 1):
        series.append(-sum(series[k] * (-1) ** (n - k) / (n - k + 1) for k in range(n)))
    orders = range(GREGORY_ORDER)
    return [
        sum(series[k + 1] * (-1) ** (k - j) * mp.binomial(k, j) for k in orders) for j in orders
    ]


def rule(low, high):
    if high - low <= 1500:
        return [(mp.mpf(y), 1) for y in range(low, high + 1)]
    first = max(low, 150)
    nodes = [(mp.mpf(y), 1) for y in range(low, first)]
    for j, weight in enumerate(gregory_weights()):
        nodes += [(mp.mpf(first + j), weight), (mp.mpf(high - j), weight)]
    cuts = {first + (high - first) * j // 12 for j in range(13)}
    cuts |= {first * 3**j for j in range(40) if first * 3**j < high}
    points, weights = np.polynomial.legendre.leggauss(18)
    for a, b in itertools.pairwise(sorted(cuts)):
        half = mp.mpf(b - a) / 2
        nodes += [(a + half + half * x, half * w) for x, w in zip(points, weights, strict=True)]
    return nodes


class Oracle:
    """Solves for log lambda by Newton's method; `start` only decides how soon it gets there."""

    def __init__(self, mu, nu, start):
        self.mu, self.nu, self.log_rate = mp.mpf(mu), mp.mpf(nu), mp.mpf(start)
        centre = int(mu)
        window = rule(self.edge(max(centre - 1, 0), -1), self.edge(centre + 2, 1))
        self.counts = [y for y, _ in window]
        log_factorials = [mp.loggamma(y + 1) for y in self.counts]
        for _ in range(60):
            weights = [
                w * mp.exp(self.log_rate * y - self.nu * log_factorial)
                for (y, w), log_factorial in zip(window, log_factorials, strict=True)
            ]
            total = mp.fsum(weights)
            self.masses = [w / total for w in weights]
            gaps = [y - self.mu for y in self.counts]
            self.variance = self.mean(gap**2 for gap in gaps)
            step = -self.mean(gaps) / self.variance
            if abs(step) * max(mp.sqrt(self.variance), 1) < 1e-24:
                break
            self.log_rate += step
        else:
            raise AssertionError(f"the oracle did not converge at {mu}, {nu}")
        self.log_normalizer = mp.log(total)
        self.mean_log_factorial = self.mean(log_factorials)
        centred = [value - self.mean_log_factorial for value in log_factorials]
        self.log_rate_by_nu = self.mean(map(mp.fmul, gaps, centred)) / self.variance
        pairs = zip(gaps, centred, strict=True)
        self.information = self.mean((c - self.log_rate_by_nu * gap) ** 2 for gap, c in pairs)

    def mean(self, values):
        return mp.fdot(self.masses, list(values))

    def log_weight(self, y):
        return self.log_rate * y - self.nu * mp.loggamma(mp.mpf(y) + 1)

    def edge(self, start, side):
        level, distance = self.log_weight(start) - DROP, 1
        while start + side * distance > 0 and self.log_weight(start + side * distance) > level:
            distance += distance // 4 + 1
        return max(start + side * distance, 0)

    def logpmf(self, y):
        return self.log_weight(y) - self.log_normalizer

    def score_nu(self, y):
        residual = mp.loggamma(mp.mpf(y) + 1) - self.mean_log_factorial
        return self.log_rate_by_nu * (y - self.mu) - residual

    def log_sum(self, low, high):
        return mp.log(mp.fsum(w * mp.exp(self.logpmf(y)) for y, w in rule(low, high)))

    def log_tails(self, k):
        """Return log P(Y <= k) and log P(Y > k)."""
        k = int(k)
        if k + 1 > self.mu:
            upper = self.log_sum(k + 1, self.edge(k + 1, 1))
            return mp.log1p(-mp.exp(upper)), upper
        lower = self.log_sum(self.edge(k, -1), k)
        return lower, mp.log1p(-mp.exp(lower))

    def _mass_and_slopes(self, low, high):
        """Return P(low <= Y <= high), and its derivatives in mu and nu, term by term."""
        heaviest = int(min(max(self.mu, low), high))
        low = max(low, self.edge(max(heaviest - 1, low), -1))
        high = int(min(high, self.edge(heaviest + 2, 1)))
        nodes = rule(low, high)
        masses = [w * mp.exp(self.logpmf(y)) for y, w in nodes]
        by_mu = mp.fdot(masses, [(y - self.mu) / self.variance for y, _ in nodes])
        return mp.matrix(
            [mp.fsum(masses), by_mu, mp.fdot(masses, [self.score_nu(y) for y, _ in nodes])]
        )

    def log_interval(self, low, high):
        """Return log P(low <= Y <= high), and its derivatives in mu and nu."""
        mass, by_mu, by_nu = self._mass_and_slopes(low, high)
        if mass < 0.9:
            return mp.log(mass), by_mu / mass, by_nu / mass
        rest = self._mass_and_slopes(0, low - 1) if low else mp.zeros(3, 1)
        if high < mp.inf:
            rest += self._mass_and_slopes(int(high) + 1, mp.inf)
        return mp.log1p(-rest[0]), -rest[1] / (1 - rest[0]), -rest[2] / (1 - rest[0])


def oracle_at(mu, nu):
    tilt = float(_core.solve(mu, nu).tilt)
    return Oracle(mu, nu, tilt + mp.mpf(nu) * mp.log(int(mu) + 1))


SEAMS = [
    "anywhere",
    "window reaches 0",
    "longest direct sum",
    "narrow",
    "nearly whole",
    "patch edge",
    "split",
    "nearly geometric",
    "small mean",
    "past the domain",
]


def seam_pair(seam, rng):
    """Draw (mu, nu) from where the package passes from one method to another."""
    mu = log_uniform(rng, 1, 1e9)
    if seam == "anywhere":
        return log_uniform(rng, 1e-12, 1e9), log_uniform(rng, 1e-12, 1e4)
    if seam == "window reaches 0":
        return mu, log_uniform(rng, 0.01, 300) / mu
    if seam == "longest direct sum":
        mu = log_uniform(rng, 2, 1e5)
        return mu, mu / rng.uniform(50, 100) * log_uniform(rng, 1e-2 if mu < 20 else 1, 1)
    if seam == "patch edge":
        corner = rng.integers(1, [chart.STRIPS, chart.CELLS]) + rng.normal(0, 1e-12, 2)
        return tuple(map(float, chart.pair_at(*corner, chart.FINE_SEAM)))
    if seam == "split":
        mu = log_uniform(rng, 1e-2, 2e4)
        return mu, (chart.FINE_SEAM + chart.SEAM_SLOPE * mu) * (1 + rng.normal(0, 1e-12))
    if seam == "nearly geometric":
        return mu, log_uniform(rng, 1e-12, 1e-2) / mu
    if seam == "small mean":
        near_one = 1 + rng.normal(0, 1e-12)
        return rng.choice([near_one, log_uniform(rng, 1e-8, 1)]), log_uniform(rng, 0.01, 10)
    if seam == "past the domain":
        return log_uniform(rng, 1e9, 1e15), log_uniform(rng, 1e-15, 1e8)
    mu = log_uniform(rng, 0.6, 2e3)
    if seam == "nearly whole":
        mu = round(mu) + float(rng.choice([-1, 0, 1])) * log_uniform(rng, 1e-13, 0.1)
    return mu, min(mu * log_uniform(rng, 0.1, 100), 1e4)
