"""The autocorrelation of a fit's residuals, with the band that a right model keeps to."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from ..._checks import RefusalError
from ..._core import Floats
from .._linalg.matrices import product_lengths
from .lags import Steps
from .plots import GUIDE, titled_axes
from .series_residuals import Residuals

_ALPHA = 0.05
_FEWEST_PAIRS = 3  # with fewer, the band takes in every correlation


def _lag_count(lags: int | None, cells: int, longest: float) -> int:
    if lags is None:
        lags = int(10 * np.log10(cells))  # as in R's acf and statsmodels
    elif not isinstance(lags, (int, np.integer)) or lags < 1:
        raise RefusalError(f"lags must be a whole number from 1, not {lags!r}")
    return int(min(lags, longest, cells))


def autocorrelations(
    residuals: Residuals, weights: Floats, steps: Steps, lags: int | None
) -> pd.DataFrame:
    """Return a row for each lag. The rows of one series at one step are pooled into a cell."""
    rows = np.flatnonzero(weights > 0)
    # Complex numbers sort by the series, and then by the step.
    cells, cell_of_row = np.unique((steps.series + 1j * steps.steps)[rows], return_inverse=True)
    shares = weights[rows] / np.sqrt(np.bincount(cell_of_row, weights[rows]))[cell_of_row]
    pooling = sparse.csr_array((shares, (cell_of_row, rows)), (len(cells), len(weights)))
    pooled = pooling @ (
        residuals.values - np.average(residuals.values[rows], weights=weights[rows])
    )
    columns = pooling @ residuals.columns
    leverages = product_lengths(columns, residuals.root) ** 2
    variances = (1 - leverages).clip(0)

    table = {}
    for lag in range(1, 1 + _lag_count(lags, len(cells), cells.imag.max())):
        places = np.searchsorted(cells, cells + 1j * lag).clip(max=len(cells) - 1)
        earlier = np.flatnonzero(cells[places] == cells + 1j * lag)
        later = places[earlier]
        spread = np.sqrt(variances[earlier].sum() * variances[later].sum())
        if len(earlier) < _FEWEST_PAIRS or not spread > 0:
            continue
        lengths = np.linalg.norm(pooled[earlier]) * np.linalg.norm(pooled[later])
        correlation = pooled[earlier] @ pooled[later] / lengths
        # The entries of the hat matrix, from the lengths of two rows and of their sum.
        of_sums = product_lengths(columns[earlier] + columns[later], residuals.root) ** 2
        shared = (of_sums - leverages[earlier] - leverages[later]).sum() / 2
        df = len(earlier) - 1
        bound = stats.t.isf(_ALPHA / 2, df)
        margin = bound / np.sqrt(df + bound**2)  # the correlation that has this t statistic
        table[lag] = correlation, *np.clip(np.array([-margin, margin]) - shared / spread, -1, 1)
    if not table:
        raise RefusalError(f"no lag has {_FEWEST_PAIRS} pairs of rows: the series are too short")
    return pd.DataFrame(list(table.values()), list(table), ["correlation", "lower", "upper"])


def draw_autocorrelations(table: pd.DataFrame, unit: str, ax: Any) -> Any:
    ax = titled_axes(
        ax, "Autocorrelation of the residuals", f"lag, in steps of {unit}", "correlation"
    )
    ax.use_sticky_edges = False
    widths = table["upper"] - table["lower"]
    ax.bar(table.index, widths, 1.0, bottom=table["lower"], color="0.88")
    ax.vlines(table.index, 0, table["correlation"])
    ax.plot(table.index, table["correlation"], "o", markersize=4)
    ax.axhline(0, **GUIDE)
    ax.locator_params(axis="x", integer=True)
    return ax.figure
