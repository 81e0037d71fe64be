"""Diagnostic plots. Matplotlib is imported only when one is drawn."""

from typing import Any

import numpy as np
from scipy import stats

from .diagnostics import DiagnosticsMixin

_GUIDE = {"color": "0.35", "linewidth": 1, "linestyle": "--"}
_MAX_BARS = 50


def _subplots(*shape: int, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib: install it, or cmpmu's 'plot' extra") from error
    return pyplot.subplots(*shape, layout="constrained", **options)


def _axes(ax: Any, title: str, xlabel: str, ylabel: str) -> Any:
    ax = _subplots()[1] if ax is None else ax
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    return ax


class PlotsMixin(DiagnosticsMixin):
    """Each plot draws on `ax`, or on a new figure, and returns the figure."""

    def plot_pit_histogram(self, bins: int = 10, ax: Any = None) -> Any:
        """Plot the non-randomized PIT. A U means that the model is too narrow; a hump, too wide."""
        heights = self.pit_histogram(bins)
        ax = _axes(ax, "PIT histogram", "probability integral transform", "density")
        ax.bar(np.arange(bins) / bins, heights, 1 / bins, align="edge", edgecolor="white")
        ax.axhline(1, **_GUIDE)
        return ax.figure

    def plot_pit_quantiles(self, random_state: Any = None, ax: Any = None) -> Any:
        """Plot the randomized PIT against uniform quantiles, with a pointwise 95% band."""
        values, weights = np.asarray(self.pit(random_state)), self._problem.row_weights
        order = np.argsort(values)
        order = order[weights[order] > 0]
        places = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
        ax = _axes(ax, "PIT quantiles", "uniform quantile", "randomized PIT")
        ranks = np.linspace(1, len(order), 200)
        band = stats.beta.ppf([[0.025], [0.975]], ranks, len(order) + 1 - ranks)
        ax.fill_between((ranks - 0.5) / len(order), *band, color="0.88")
        ax.plot([0, 1], [0, 1], **_GUIDE)
        ax.plot(places, values[order], ".", markersize=4)
        return ax.figure

    def plot_rootogram(self, ax: Any = None) -> Any:
        """Hang the observed frequencies from the expected ones. A good fit's bars end near 0."""
        y, weights, fitted = self._problem.y, self._problem.row_weights, self._fitted
        first = min(y.min(), fitted.ppf(0.01).min())
        has_zero_bar = first == 0  # a misfit at 0 must not be pooled away
        first += has_zero_bar
        width = np.ceil((y.max() + 2 - first) / _MAX_BARS)
        edges = np.arange(first, y.max() + 2 + width, width) - 0.5
        centres = edges[:-1] + width / 2
        if has_zero_bar:
            edges, centres = np.r_[-0.5, edges], np.r_[centres[0] - width, centres]
        alone = "; the first bar is 0 alone" * bool(has_zero_bar)
        expected = np.sqrt(np.maximum(np.diff([weights @ fitted.cdf(edge) for edge in edges]), 0))
        observed = np.sqrt(np.histogram(y, edges, weights=weights)[0])
        ax = _axes(
            ax,
            "Rootogram",
            "count" if width == 1 else f"count, in bins of {width:.0f}{alone}",
            "square root of frequency",
        )
        ax.use_sticky_edges = False
        ax.bar(centres, observed, 0.9 * width, bottom=expected - observed, label="observed")
        ax.plot(centres, expected, "o-", color="C1", markersize=3, label="expected")
        ax.axhline(0, **_GUIDE)
        ax.locator_params(axis="x", integer=True)
        ax.legend(frameon=False)
        return ax.figure

    def plot_residuals(self, random_state: Any = None, ax: Any = None) -> Any:
        """Plot randomized quantile residuals against the fitted means."""
        ax = _axes(ax, "Residuals", "fitted mean", "randomized quantile residual")
        ax.plot(self.fittedvalues, np.asarray(self.resid_quantile(random_state)), ".", alpha=0.6)
        for level in (-1.96, 0, 1.96):
            ax.axhline(level, **_GUIDE)
        return ax.figure

    def plot_diagnostics(self, random_state: Any = None) -> Any:
        """Draw all four plots in one figure."""
        figure, axes = _subplots(2, 2, figsize=(9, 7))
        self.plot_pit_histogram(ax=axes[0, 0])
        self.plot_pit_quantiles(random_state, axes[0, 1])
        self.plot_rootogram(axes[1, 0])
        self.plot_residuals(random_state, axes[1, 1])
        return figure
