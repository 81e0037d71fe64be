"""Drawing a table of marginal means."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .plots import AS_TEXT

_MARKERS, _LINES, _COLORS = "osD^vP", ["-", "--", ":", "-."], 10
_INCHES_PER_LEVEL, _WIDEST = 0.19, 24.0
_LEGEND_ROWS = 16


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


def _add_legend(ax: Any, lines: list[Any], labels: list[str], title: str, may_resize: bool) -> None:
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


def draw_means(ax: Any, name: str, table: pd.DataFrame, is_curve: bool, may_resize: bool) -> None:
    """Put the level `name` of the index on the x axis, and the others in the legend."""
    others = [other for other in table.index.names if other != name]
    series: list[tuple[Any, pd.DataFrame]] = [("", table)]
    if others:
        series = list(table.groupby(level=others if len(others) > 1 else others[0], sort=False))
    levels, lines = table.index.unique(name), []
    spacing = min(0.15, 0.7 / len(series)) if len(table) > len(levels) else 0.0
    for order, (_, part) in enumerate(series):
        places, color, cycle = part.index.get_level_values(name), f"C{order}", order // _COLORS
        if is_curve:
            ax.fill_between(places, part["lower"], part["upper"], color=color, alpha=0.2, lw=0)
            lines += ax.plot(places, part["mean"], _LINES[cycle % len(_LINES)], color=color)
            continue
        shifted = levels.get_indexer(places) + spacing * (order - (len(series) - 1) / 2)
        ax.vlines(shifted, part["lower"], part["upper"], color=color)
        lines += ax.plot(shifted, part["mean"], _MARKERS[cycle % len(_MARKERS)], color=color)
    highest = table["mean"].max()
    if highest > 0 and not table["upper"].max() < 20 * highest:  # a cell of zeros has no limit
        ax.set_ylim(0, 2 * highest)
    if not is_curve:
        _label_levels(ax, [label(level) for level in levels], may_resize)
    if others:
        _add_legend(ax, lines, [label(key) for key, _ in series], ", ".join(others), may_resize)
