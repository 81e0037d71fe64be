"""A skewed stand-in for the standard normal: a shifted lognormal with mean 0 and variance 1."""

from typing import NamedTuple, Self

import numpy as np

from ..._core import Floats

# That of an exponential tail, the most that a wall can give a normal.
_MOST_SKEWNESS = 2.0
# Stands in for no skew, to rounding, and avoids a division by 0.
_LEAST_VARIATION = 1e-100


class Skewed(NamedTuple):
    """`variation` is the lognormal's sd over its mean, and `sigma` the sd of its log.

    Both are negative where it is mirrored.
    """

    variation: Floats
    sigma: Floats

    @classmethod
    def of(cls, skewness: Floats) -> Self:
        skewness = np.clip(skewness, -_MOST_SKEWNESS, _MOST_SKEWNESS)
        # The skewness is variation**3 + 3 * variation, and this is that cubic's real root.
        variation = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
        variation = np.where(variation == 0, _LEAST_VARIATION, variation)
        return cls(variation, np.sign(variation) * np.sqrt(np.log1p(variation**2)))

    def quantile(self, scores: Floats | float) -> Floats:
        """Return the quantiles at which the standard normal has these."""
        return np.expm1(self.sigma * scores - self.sigma**2 / 2) / self.variation

    @np.errstate(divide="ignore")
    def score(self, quantiles: Floats) -> Floats:
        """Undo `quantile`. Beyond the end of the short tail, the score is infinite."""
        logs = np.log1p(np.maximum(self.variation * quantiles, -1))
        return logs / self.sigma + self.sigma / 2
