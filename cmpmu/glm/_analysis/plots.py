"""Plots of checks, random effects and marginal means. Matplotlib is imported on first use."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._checks import RefusalError
from . import diagnostics
from .fitted import Fitted

GUIDE = {"color": "0.35", "linewidth": 1, "linestyle": "--"}
AS_TEXT = {"parse_math": False}  # names come from data, and may hold dollar signs
_MAX_BARS = 50
_MARKERS, _LINES, _COLORS = "osD^vP", ["-", "--", ":", "-."], 10
_INCHES_PER_LEVEL, _WIDEST = 0.19, 24.0
_LEGEND_ROWS = 16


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
    fitted.problem.require_exact_counts("a rootogram", "use plot_pit_histogram")
    y, weights, counts = fitted.problem.y, fitted.problem.row_weights, fitted.distribution
    first = min(y.min(), counts.ppf(0.01).min())
    has_zero_bar = first == 0  # a misfit at 0 must not be pooled away
    first += has_zero_bar
    width = np.ceil((y.max() + 2 - first) / _MAX_BARS)
    edges = np.arange(first, y.max() + 2 + width, width) - 0.5
    centres = edges[:-1] + width / 2
    if has_zero_bar:
        edges, centres = np.r_[-0.5, edges], np.r_[centres[0] - width, centres]
    alone = "; the first bar is 0 alone" if has_zero_bar else ""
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
    has_rootogram = fitted.problem.upper is None
    figure, axes = (
        subplots(2, 2, figsize=(9, 7)) if has_rootogram else subplots(1, 3, figsize=(12, 4))
    )
    pit_histogram(fitted, 10, axes.flat[0])
    pit_quantiles(fitted, random_state, axes.flat[1])
    if has_rootogram:
        rootogram(fitted, axes.flat[2])
    residuals(fitted, random_state, axes.flat[-1])
    return figure


def caterpillar(modes: Any, errors: Any, bound: float, ax: Any) -> Any:
    """Draw one panel for each column of a grouping's modes, all sorted by the first."""
    if ax is None:
        height = min(2.5 + 0.16 * len(modes), 9 if len(modes) <= _MAX_BARS else 5)
        size = 1 + 4 * modes.shape[1], height
        ax = subplots(1, modes.shape[1], figsize=size, sharey=True)[1]
    panels, order = np.ravel(ax), np.argsort(modes.iloc[:, 0].to_numpy())
    if len(panels) != modes.shape[1]:
        raise RefusalError(f"ax must hold one axes for each of {list(modes)}")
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
    title = ", ".join(modes.index.names)
    panels[0].set_ylabel(title if has_labels else f"{title}, by rank", **AS_TEXT)
    return panels[0].figure


def label(cell: Any) -> str:
    if isinstance(cell, tuple):
        return " ".join(map(label, cell))
    return f"{cell:.6g}" if isinstance(cell, float) else str(cell)


def _label_levels(ax: Any, labels: list[str], may_resize: bool) -> None:
    """Turn the labels upright if they would touch, and skip some if they still would."""
    ax.set_xlim(-0.5, len(labels) - 0.5)
    ax.set_xticks(range(len(labels)), labels, **AS_TEXT)
    figure, boxes = ax.figure.figure, [text.get_window_extent() for text in ax.get_xticklabels()]
    longest, height = np.max([box.size for box in boxes], axis=0)
    if 1.2 * longest * len(labels) <= ax.bbox.width:
        return
    if may_resize:
        inches = min(_INCHES_PER_LEVEL * len(labels) + 1, _WIDEST)
        figure.set_size_inches(
            np.maximum(figure.get_size_inches(), [inches, 4 + longest / figure.dpi])
        )
    # Once laid out, our own figure's axes take all but an inch of it.
    room = figure.bbox.width - figure.dpi if may_resize else ax.bbox.width
    step = math.ceil(1.05 * height * len(labels) / room)
    ax.set_xticks(range(0, len(labels), step), labels[::step], rotation=90, **AS_TEXT)


def add_legend(ax: Any, lines: list[Any], labels: list[str], title: str, may_resize: bool) -> None:
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    legend = ax.legend(
        lines, [""] * len(lines), ncols=math.ceil(len(lines) / _LEGEND_ROWS), **place
    )
    legend.set_title(title)
    legend.get_title().set(**AS_TEXT)
    for text, name in zip(legend.get_texts(), labels, strict=True):
        text.set(text=name, **AS_TEXT)  # as a label, one that starts with _ would be left out
    if may_resize:
        figure = ax.figure
        figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)


def draw_means(
    ax: Any, name: str, table: pd.DataFrame, levels: pd.Index | None, may_resize: bool
) -> None:
    """Put the level `name` of the index on the x axis, and the others in the legend.

    Without `levels`, that variable is a covariate, which gets curves.
    """
    others = [other for other in table.index.names if other != name]
    series: list[tuple[Any, pd.DataFrame]] = [("", table)]
    if others:
        series = list(table.groupby(level=others if len(others) > 1 else others[0], sort=False))
    lines = []
    spacing = (
        min(0.15, 0.7 / len(series)) if table.index.get_level_values(name).has_duplicates else 0.0
    )
    for order, (_, part) in enumerate(series):
        places, color, cycle = part.index.get_level_values(name), f"C{order}", order // _COLORS
        if levels is None:
            ax.fill_between(places, part["lower"], part["upper"], color=color, alpha=0.2, lw=0)
            lines += ax.plot(places, part["mean"], _LINES[cycle % len(_LINES)], color=color)
            continue
        shifted = levels.get_indexer(places) + spacing * (order - (len(series) - 1) / 2)
        ax.vlines(shifted, part["lower"], part["upper"], color=color)
        lines += ax.plot(shifted, part["mean"], _MARKERS[cycle % len(_MARKERS)], color=color)
    highest = table["mean"].max()
    if highest > 0 and not table["upper"].max() < 20 * highest:  # a cell of zeros has no limit
        ax.set_ylim(0, 2 * highest)
    if levels is not None:
        _label_levels(ax, [label(level) for level in levels], may_resize)
    if others:
        add_legend(ax, lines, [label(key) for key, _ in series], ", ".join(others), may_resize)
