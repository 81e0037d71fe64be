"""Allowing for all pairs of several means being compared at once."""

import numpy as np
from scipy import interpolate, stats
from statsmodels.stats.multitest import multipletests

from ..._core import Floats

ADJUSTMENTS = "tukey", "holm", "none"
_MAX_INTEGRALS = 300  # scipy takes milliseconds for each tail of the studentized range
_LEAST_TAIL = 1e-9  # below it that integral is noise, and Bonferroni's bound is close


def _range_tails(ranges: Floats, means: int, df: float) -> Floats:
    distinct, places = np.unique(ranges, return_inverse=True)
    if len(distinct) <= _MAX_INTEGRALS:
        return stats.studentized_range.sf(distinct, means, df)[places]
    nodes = np.expm1(np.linspace(0, np.log1p(distinct[-1]), _MAX_INTEGRALS))
    logs = np.log(np.maximum(stats.studentized_range.sf(nodes, means, df), 1e-300))
    return np.exp(interpolate.CubicSpline(nodes, logs)(ranges))


def adjusted_pvalues(statistics: Floats, means: int, df: float, adjust: str) -> Floats:
    """Return two-sided p-values for one family: all the pairs of so many means."""
    single = 2 * stats.t.sf(abs(statistics), df)
    if adjust == "none" or means == 2:
        return single
    if adjust == "holm":
        return np.where(
            np.isnan(single), np.nan, multipletests(np.nan_to_num(single, nan=1), method="holm")[1]
        )
    pvalues = np.minimum(single * len(single), 1)
    is_wide = pvalues > _LEAST_TAIL
    tails = _range_tails(np.sqrt(2) * abs(statistics[is_wide]), means, df)
    pvalues[is_wide] = np.clip(tails, single[is_wide], pvalues[is_wide])
    return pvalues


def critical_value(means: int, df: float, adjust: str, alpha: float) -> float:
    """Holm's method has no intervals of its own, so it takes Bonferroni's."""
    if adjust == "tukey" and means > 2:
        return float(stats.studentized_range.isf(alpha, means, df) / np.sqrt(2))
    pairs = 1 if adjust == "none" else means * (means - 1) // 2
    return float(stats.t.isf(alpha / 2 / pairs, df))
