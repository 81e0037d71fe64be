"""Drawing a table of marginal means."""

from typing import Any

import numpy as np
import pandas as pd


def label(cell: Any) -> str:
    if isinstance(cell, tuple):
        return " ".join(map(label, cell))
    return f"{cell:.6g}" if isinstance(cell, float) else str(cell)


def draw_means(ax: Any, name: str, table: pd.DataFrame, is_curve: bool) -> None:
    """Put the level `name` of the index on the x axis, and the others in the legend."""
    others = [other for other in table.index.names if other != name]
    series: list[tuple[Any, pd.DataFrame]] = [("", table)]
    if others:
        series = list(table.groupby(level=others if len(others) > 1 else others[0], sort=False))
    spacing = min(0.15, 0.7 / len(series))
    for order, (key, part) in enumerate(series):
        places, color = part.index.get_level_values(name), f"C{order}"
        if is_curve:
            ax.fill_between(places, part["lower"], part["upper"], color=color, alpha=0.2, lw=0)
            ax.plot(places, part["mean"], color=color, label=label(key))
            continue
        shifted = np.arange(len(part)) + spacing * (order - (len(series) - 1) / 2)
        ax.vlines(shifted, part["lower"], part["upper"], color=color)
        ax.plot(shifted, part["mean"], "o", color=color, label=label(key))
        ax.set_xticks(range(len(part)), [label(place) for place in places])
        ax.set_xlim(-0.5, len(part) - 0.5)
    highest = table["mean"].max()
    if not table["upper"].max() < 20 * highest:  # a cell of zeros has no upper limit
        ax.set_ylim(0, 2 * highest)
    if others:
        ax.legend(title=", ".join(others), frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
