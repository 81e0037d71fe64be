"""Diagnostic plots. Matplotlib is imported only when one is drawn."""

from typing import Any

import numpy as np
from scipy import stats

from . import diagnostics
from .fitted import Fitted

GUIDE = {"color": "0.35", "linewidth": 1, "linestyle": "--"}
AS_TEXT = {"parse_math": False}  # names come from data, and may hold dollar signs
_MAX_BARS = 50


def subplots(*shape: int, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib: install it, or cmpmu's 'plot' extra") from error
    return pyplot.subplots(*shape, layout="constrained", **options)


def titled_axes(ax: Any, title: str, xlabel: str, ylabel: str) -> Any:
    ax = subplots()[1] if ax is None else ax
    ax.set_title(title)
    ax.set_xlabel(xlabel, **AS_TEXT)
    ax.set_ylabel(ylabel, **AS_TEXT)
    return ax


def pit_histogram(fitted: Fitted, bins: int, ax: Any) -> Any:
    heights = diagnostics.pit_histogram(fitted, bins)
    ax = titled_axes(ax, "PIT histogram", "probability integral transform", "density")
    ax.bar(np.arange(bins) / bins, heights, 1 / bins, align="edge", edgecolor="white")
    ax.axhline(1, **GUIDE)
    return ax.figure


def pit_quantiles(fitted: Fitted, random_state: Any, ax: Any) -> Any:
    values, weights = diagnostics.pit(fitted, random_state), fitted.problem.row_weights
    order = np.argsort(values)
    order = order[weights[order] > 0]
    places = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    ax = titled_axes(ax, "PIT quantiles", "uniform quantile", "randomized PIT")
    ranks = np.linspace(1, len(order), 200)
    band = stats.beta.ppf([[0.025], [0.975]], ranks, len(order) + 1 - ranks)
    ax.fill_between((ranks - 0.5) / len(order), *band, color="0.88")
    ax.plot([0, 1], [0, 1], **GUIDE)
    ax.plot(places, values[order], ".", markersize=4)
    return ax.figure


def rootogram(fitted: Fitted, ax: Any) -> Any:
    y, weights, counts = fitted.problem.y, fitted.problem.row_weights, fitted.distribution
    first = min(y.min(), counts.ppf(0.01).min())
    has_zero_bar = first == 0  # a misfit at 0 must not be pooled away
    first += has_zero_bar
    width = np.ceil((y.max() + 2 - first) / _MAX_BARS)
    edges = np.arange(first, y.max() + 2 + width, width) - 0.5
    centres = edges[:-1] + width / 2
    if has_zero_bar:
        edges, centres = np.r_[-0.5, edges], np.r_[centres[0] - width, centres]
    alone = "; the first bar is 0 alone" * bool(has_zero_bar)
    below_edges = [weights @ counts.cdf(edge) for edge in edges]
    expected = np.sqrt(np.maximum(np.diff(below_edges), 0))
    observed = np.sqrt(np.histogram(y, edges, weights=weights)[0])
    ax = titled_axes(
        ax,
        "Rootogram",
        "count" if width == 1 else f"count, in bins of {width:.0f}{alone}",
        "square root of frequency",
    )
    ax.use_sticky_edges = False
    ax.bar(centres, observed, 0.9 * width, bottom=expected - observed, label="observed")
    ax.plot(centres, expected, "o-", color="C1", markersize=3, label="expected")
    ax.axhline(0, **GUIDE)
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return ax.figure


def residuals(fitted: Fitted, random_state: Any, ax: Any) -> Any:
    ax = titled_axes(ax, "Residuals", "fitted mean", "randomized quantile residual")
    means = fitted.problem.mean(fitted.params)[0]
    ax.plot(means, diagnostics.quantile_residuals(fitted, random_state), ".", alpha=0.6)
    for level in (-1.96, 0, 1.96):
        ax.axhline(level, **GUIDE)
    return ax.figure


def overview(fitted: Fitted, random_state: Any) -> Any:
    figure, axes = subplots(2, 2, figsize=(9, 7))
    pit_histogram(fitted, 10, axes[0, 0])
    pit_quantiles(fitted, random_state, axes[0, 1])
    rootogram(fitted, axes[1, 0])
    residuals(fitted, random_state, axes[1, 1])
    return figure


def caterpillar(modes: Any, errors: Any, bound: float, ax: Any) -> Any:
    """Draw one panel for each column of a grouping's modes, all sorted by the first."""
    if ax is None:
        height = min(2.5 + 0.16 * len(modes), 9 if len(modes) <= _MAX_BARS else 5)
        size = 1 + 4 * modes.shape[1], height
        ax = subplots(1, modes.shape[1], figsize=size, sharey=True)[1]
    panels, order = np.ravel(ax), np.argsort(modes.iloc[:, 0].to_numpy())
    if len(panels) != modes.shape[1]:
        raise ValueError(f"ax must hold one axes for each of {list(modes)}")
    for panel, name in zip(panels, modes, strict=True):
        centres, margins = modes[name].to_numpy()[order], bound * errors[name].to_numpy()[order]
        places, has_labels = np.arange(len(order)), len(order) <= _MAX_BARS
        panel.hlines(places, centres - margins, centres + margins, color="0.7")
        panel.plot(centres, places, "o", markersize=4 if has_labels else 1.5)
        panel.axvline(0, **GUIDE)
        panel.set_title(name, **AS_TEXT)
        panel.set_xlabel("effect on the log mean")
        if has_labels:
            panel.set_yticks(places, [str(level) for level in modes.index[order]], **AS_TEXT)
    panels[0].set_ylabel(
        modes.index.name if has_labels else f"{modes.index.name}, by rank", **AS_TEXT
    )
    return panels[0].figure
