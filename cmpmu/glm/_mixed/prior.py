"""The prior of the spherical effects: standard normal, with serial ones correlated in time.

A serial effect is r times its predecessor plus an innovation, so its precision is tridiagonal.
Its parameter is an angle, on which a correlation of 1 is an ordinary point, as a variance of 0 is
on a standard deviation: rho = cos(angle) for "ar1", and range = 2 * usual gap / angle^2 for "ou".
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from ..._core import Floats
from .._predictors import Timeline

# The least variance of an innovation. The gradient cancels to its square, so a lower one is safe
# only where the data fix the effects closely; and only there is it needed.
USUAL_FLOOR, _LOWEST_FLOOR = 1e-6, 1e-14
_FORGOTTEN = 10.0  # ranges, over which a correlation is as good as 0


def recursion(factors: Floats, terms: Floats) -> Floats:
    """Return x, with x[0] = terms[0] and x[t + 1] = factors[t] * x[t] + terms[t + 1]."""
    band = np.array([np.ones(len(terms)), np.r_[-factors, 0]])
    return lapack.dtbtrs(band, terms, uplo="L")[0]


class Decay(NamedTuple):
    """How one serial effect's correlation falls with time."""

    kind: str
    usual_gap: float
    floor: float = USUAL_FLOOR

    @classmethod
    def of(cls, timeline: Timeline) -> Self:
        return cls(timeline.kind, float(np.median(timeline.gaps)))

    def with_floor_for(self, sensitivity: float) -> Self:
        """`sensitivity` is about 12 times the log-likelihood that a floor of 1 would cost."""
        return self._replace(floor=max(0.01 / max(sensitivity, 0.01 / USUAL_FLOOR), _LOWEST_FLOOR))

    @property
    def name(self) -> str:
        return "rho" if self.kind == "ar1" else "range"

    def largest_angle(self, gaps: Floats) -> float:
        """Return the angle of the least correlation that these gaps can show."""
        if self.kind == "ou":
            return float(np.sqrt(2 * _FORGOTTEN * self.usual_gap / gaps.min()))
        return np.pi if (gaps % 2).any() else np.pi / 2

    def folded(self, angle: float, gaps: Floats) -> float:
        """Return the least angle from 0 that gives the same correlations over these gaps."""
        if self.kind == "ou":
            return abs(angle)
        half_period = self.largest_angle(gaps)
        return abs(math.remainder(angle, 2 * half_period))

    def parameter(self, angle: float) -> float:
        """Return rho or the range."""
        if self.kind == "ar1":
            return float(np.cos(angle))
        return 2 * self.usual_gap / angle**2 if angle else np.inf

    def angle_for(self, correlation: float) -> float:
        """Return the angle that gives a correlation of this size at the usual gap."""
        if self.kind == "ar1":
            return float(np.arccos(np.sign(correlation) * abs(correlation) ** (1 / self.usual_gap)))
        return float(np.sqrt(-2 * np.log(abs(correlation))))

    def scale(self, angle: float) -> float:
        """Return the change of the angle over which the likelihood's curvature changes much."""
        distance = abs(np.sin(angle)) if self.kind == "ar1" else abs(angle)
        return float(distance + 50 * np.sqrt(self.floor) * self.angle_for(0.6))

    @np.errstate(divide="ignore", invalid="ignore")  # rho may be 0
    def correlations(self, angle: float, gaps: Floats) -> tuple[Floats, Floats]:
        """Return the correlation over each gap, and its derivative in the angle."""
        if self.kind == "ou":
            values = np.exp(-(angle**2) * gaps / self.usual_gap / 2)
            return values, -angle * gaps / self.usual_gap * values
        steps = gaps.round()
        # Over very many steps, cos(angle) ** steps would magnify the cosine's rounding.
        log_size = np.log1p(-(np.sin(angle) ** 2)) / 2 if abs(np.sin(angle)) < 0.5 else None
        if log_size is None:
            values, before = np.cos(angle) ** steps, np.cos(angle) ** np.maximum(steps - 1, 0)
        else:
            values = np.sign(np.cos(angle)) ** steps * np.exp(steps * log_size)
            before = values / np.cos(angle)
        return values, -np.sin(angle) * steps * before

    def damped(self, angle: float, gaps: Floats) -> Floats:
        """Return the same, just far enough from 1 to leave the floor."""
        return np.sqrt(1 - self.floor) * np.array(self.correlations(angle, gaps))


class Links(NamedTuple):
    """Each serial effect that follows another, which is the effect just before it."""

    later: np.ndarray
    correlations: Floats
    slopes: Floats  # of those, in their term's angle

    @property
    def variances(self) -> Floats:
        """Those of the innovations."""
        return (1 - self.correlations) * (1 + self.correlations)

    def innovations(self, effects: Floats) -> Floats:
        return effects[self.later] - self.correlations * effects[self.later - 1]

    def angle_scores(self, squares: Floats, products: Floats) -> Floats:
        """Return each link's part in the log prior's derivative in the angle.

        It is linear in the innovation's square, and in its product with the earlier effect.
        """
        r, variances = self.correlations, self.variances
        return self.slopes * (r * (1 - squares / variances) + products) / variances


class Prior(NamedTuple):
    """The precision matrix. `own` is its diagonal without the links."""

    own: Floats
    links: Links | None = None
    log_scale: float = 0.0  # what the smooths' precisions add to the log density

    @property
    def diagonal(self) -> Floats:
        if self.links is None:
            return self.own
        diagonal, later = self.own.copy(), self.links.later
        diagonal[later] = 1 / self.links.variances
        diagonal[later - 1] += self.links.correlations**2 / self.links.variances
        return diagonal

    @property
    def beside(self) -> Floats:
        """The entry for each link."""
        assert self.links is not None
        return -self.links.correlations / self.links.variances

    def times(self, effects: Floats) -> Floats:
        product = self.own * effects
        if (links := self.links) is not None:
            product[links.later] = scaled = links.innovations(effects) / links.variances
            product[links.later - 1] -= links.correlations * scaled
        return product

    def log_density(self, effects: Floats) -> float:
        """Less that of as many standard normals at 0."""
        squares = self.own * effects**2
        if (links := self.links) is not None:
            variances = links.variances
            squares[links.later] = links.innovations(effects) ** 2 / variances + np.log(variances)
        return self.log_scale - float(squares.sum()) / 2

    def noise(self, rng: np.random.Generator) -> Floats:
        """Return a normal draw whose covariance is this precision."""
        draws = np.sqrt(self.own) * rng.standard_normal(self.own.size)
        if (links := self.links) is not None:
            draws[links.later] /= np.sqrt(links.variances)
            draws[links.later - 1] -= links.correlations * draws[links.later]
        return draws
