"""A serial effect at any time, from the fitted times on either side of it.

The effect is a Markov chain, so those two are all that matter. It is a blend of them, plus a part
that is new. Beyond a series' end the blend fades, and the new part grows to the whole variance.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core import Floats
from .._data.groups import MISSING, NewLevels
from .._linalg.matrices import Matrix
from .._mixed.components import SerialEstimate
from .._mixed.prior import Decay, recursion
from .._predictors import Timeline


def _keys(series: np.ndarray, times: Floats) -> np.ndarray:
    """Complex numbers sort by their real part first."""
    return series + 1j * times


def _markov_draws(correlations: Floats, size: int, rng: Any) -> Floats:
    """Return columns of standard normals, with these correlations between neighbours."""
    spreads = np.sqrt(np.r_[1, 1 - correlations**2].clip(0))
    return recursion(correlations, spreads[:, None] * rng.standard_normal((len(spreads), size)))


class Bridge:
    def __init__(self, timeline: Timeline, estimate: SerialEstimate, rows: NewLevels) -> None:
        assert rows.times is not None
        self._timeline, self._estimate, self._rows = timeline, estimate, rows
        self._decay, last = Decay.of(timeline), len(timeline.times) - 1
        self._times = times = np.nan_to_num(rows.times)
        if timeline.kind == "ar1":  # rounding must not part a row from its own time
            origins = timeline.times[np.searchsorted(timeline.series, rows.codes.clip(0))]
            times = np.where(rows.codes >= 0, origins + (times - origins).round(), times) + 1e-3
        after = np.searchsorted(_keys(*timeline[1:3]), _keys(rows.codes, times), side="right")
        self._sides = sides = np.array([after - 1, after]).clip(0, last)
        exists = (timeline.series[sides] == rows.codes) & [after > 0, after <= last]
        gaps = np.where(exists, abs(timeline.times[sides] - self._times), 1.0)
        self._is_fitted = exists[0] & (gaps[0] < (0.5 if timeline.kind == "ar1" else 1e-300))
        before, later = self._correlations(gaps) * exists
        # Where both correlations near 1, the blend becomes a straight line between the two.
        spare = np.maximum(
            [1 - before**2, 1 - later**2], 1e-15 * gaps / gaps.sum(axis=0).clip(1e-300)
        )
        whole = spare[0] + before**2 * spare[1]
        self._blend = np.array([before * spare[1], later * spare[0]]) / whole
        self._blend[:, self._is_fitted] = [[1.0], [0.0]]
        is_known = self._is_fitted | (rows.codes == MISSING)
        self.share: Floats = np.where(is_known, 0.0, spare[0] * spare[1] / whole)

    def _correlations(self, gaps: Floats) -> Floats:
        angle = self._decay.folded(self._estimate.angle, self._timeline.gaps)
        return self._decay.correlations(angle, gaps)[0]

    @cached_property
    def weights(self) -> Matrix:
        """Of the fitted levels, in each row."""
        shape = len(self.share), len(self._timeline.times)
        rows = np.tile(np.arange(shape[0]), 2)
        return sparse.csr_array((self._blend.ravel(), (rows, self._sides.ravel())), shape)

    def skew(self, modes: Floats) -> Floats:
        """A fitted time keeps its mode. A forecast starts from the means."""
        return self.weights @ (self._estimate.means - modes.ravel()) * ~self._is_fitted

    @property
    def carried_variances(self) -> Floats:
        first, second = self._blend * self._estimate.deviations[self._sides]
        between = np.r_[self._estimate.correlations, 0][self._sides[0]]
        return (first**2 + second**2 + 2 * between * first * second) * ~self._is_fitted

    @cached_property
    def _path(self) -> tuple[Floats, np.ndarray]:
        """The correlations along all the times that matter, and where the rows' three are in it."""
        labels, has_side = self._rows.labels, self._blend != 0
        assert labels is not None
        times = np.where(has_side, self._timeline.times[self._sides], self._times)
        places, keys = pd.factorize(_keys(labels, np.r_[[self._times], times]).ravel(), sort=True)
        is_link = np.diff(keys.real) == 0
        return self._correlations(np.diff(keys.imag) * is_link) * is_link, places.reshape(3, -1)

    def draws(self, sd: float, size: int, rng: Any) -> Floats:
        """Return columns of the rows' deviations from their known parts.

        The new part is a path from the population, less its own blend of the fitted times.
        """
        correlations, places = self._path
        path = sd * _markov_draws(correlations, size, rng)[places]
        found = path[0] - (self._blend[..., None] * path[1:]).sum(axis=0)
        if self._blend.any():
            errors = _markov_draws(self._estimate.correlations, size, rng)
            found += self.weights @ (self._estimate.deviations[:, None] * errors)
        return found * ~self._is_fitted[:, None]
