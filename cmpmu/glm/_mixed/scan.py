"""Other correlations at which a serial effect's likelihood may peak.

It can peak at either sign of rho if most gaps are even, and at a short and a long range if gaps
differ much. The scan holds the rows' quadratic approximation, so it makes no pass over them.
"""

from collections.abc import Iterator

import numpy as np

from ..._core import Floats
from .cholesky import Cholesky
from .design import EffectsDesign, Serial
from .marginal import clipped_weights
from .modes import Mode

_RATIO = 3.0  # between the ranges that are tried
_SD_FACTORS = 0.6, 1.6
_PROMISING, _WORTH_A_FIT = 30.0, 5.0  # log-likelihood below the top
_MOST_PEAKS = 2


def _angles(serial: Serial) -> Floats:
    """Return them in rising order, from a range beyond the longest series to one below any gap."""
    least, most = serial.gaps.min() / 2, 3 * serial.longest
    ranges = np.geomspace(most, least, 2 + int(np.log(most / least) / np.log(_RATIO)))
    if serial.decay.kind == "ou":
        return np.sqrt(2 * serial.decay.usual_gap / ranges)
    angles = np.arcsin(np.sqrt(-np.expm1(-2 / ranges)))
    has_sign = serial.decay.largest_angle(serial.gaps) == np.pi
    return np.r_[angles, np.pi - angles[::-1]] if has_sign else angles


def _is_peak(heights: Floats) -> np.ndarray:
    return (heights > np.r_[-np.inf, heights[:-1]]) & (heights >= np.r_[heights[1:], -np.inf])


def other_peaks(design: EffectsDesign, mode: Mode) -> Iterator[Floats]:
    """Yield a theta near each."""
    weights, fitted = clipped_weights(mode.series.terms)[0], mode.setting.theta
    working = mode.series.terms[0, 0] + weights * (mode.eta - mode.setting.base)

    def height(theta: Floats) -> float:
        columns, prior = design.columns(theta), design.prior_at(theta)
        if (factor := Cholesky.of(design, columns, weights, prior)) is None:
            return -np.inf
        effects = factor.solve(design.transposed(columns, working))
        linear = design.times(columns, effects)
        fit = (working - weights * linear / 2) @ linear
        return float(fit + prior.log_density(effects) - factor.log_determinant() / 2)

    top = height(fitted)
    for place, serial in enumerate(design.serials, design.angles.start):
        own = serial.decay.folded(fitted[place], serial.gaps)
        angles, entry = np.sort(np.r_[_angles(serial), own]), design.diagonal_entry(serial.grouping)
        thetas = np.tile(fitted, (len(angles), 1))
        thetas[:, place] = angles
        heights = np.array([height(theta) for theta in thetas])
        for j in np.flatnonzero((heights > top - _PROMISING) | _is_peak(heights)):
            for factor in _SD_FACTORS:
                theta = thetas[j].copy()
                theta[entry] = factor * fitted[entry]
                if (other := height(theta)) > heights[j]:
                    heights[j], thetas[j] = other, theta
        is_elsewhere = abs(np.arange(len(angles)) - np.argmax(angles == own)) > 1
        is_rival = _is_peak(heights) & (
            heights > np.where(is_elsewhere, top - _WORTH_A_FIT, top + 1)
        )
        yield from thetas[is_rival][np.argsort(-heights[is_rival])[:_MOST_PEAKS]]
