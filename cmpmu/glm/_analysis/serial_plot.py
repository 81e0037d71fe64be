"""A serial effect, drawn against time."""

from typing import Any

import pandas as pd

from ..._checks import RefusalError, listed
from .plots import AS_TEXT, GUIDE, add_legend, label, titled_axes

# Matplotlib has this many colours. More series are drawn alike, and without bands or a legend.
_MOST_TOLD_APART = 10


def _series_of(table: pd.DataFrame, wanted: Any) -> dict[Any, pd.DataFrame]:
    """Part a table by series. The last level of its index is the time."""
    keys = list(range(table.index.nlevels - 1))
    if not keys:
        if wanted is not None:
            raise RefusalError("this effect has one series, so leave out series=")
        return {"": table}
    parts = dict(iter(table.groupby(level=keys if len(keys) > 1 else 0, sort=False)))
    if wanted is None:
        return parts
    is_one = isinstance(wanted, tuple) and len(keys) > 1
    chosen = list(wanted) if pd.api.types.is_list_like(wanted) and not is_one else [wanted]
    if not chosen or any(key not in parts for key in chosen):
        raise RefusalError(f"series must be among {listed(list(parts))}, not {wanted!r}")
    return {key: parts[key] for key in chosen}


def _places(index: pd.Index) -> tuple[Any, str]:
    """Return the times in a form that matplotlib draws, and the axis's label."""
    times = index.get_level_values(-1)
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp(), str(times.name)
    if isinstance(times, pd.TimedeltaIndex):
        return times / pd.Timedelta(days=1), f"{times.name}, in days"
    return times, str(times.name)


def draw_serial_effect(
    effects: pd.Series, margins: pd.Series, name: str, series: Any, ax: Any
) -> Any:
    """Draw a line for each series, with a band of `margins` to each side."""
    table = pd.DataFrame({"effect": effects, "margin": margins})
    parts = _series_of(table, series)
    ax = titled_axes(ax, "", _places(table.index)[1], "effect on the log mean")
    ax.set_title(name, **AS_TEXT)
    ax.axhline(0, **GUIDE)
    are_told_apart = len(parts) <= _MOST_TOLD_APART
    lines = []
    for number, part in enumerate(parts.values()):
        times = _places(part.index)[0]
        color = f"C{number}" if are_told_apart else "C0"
        # A series with one time has no line, so it needs a mark.
        style = {"color": color, "marker": "." if len(part) == 1 else ""}
        lines += ax.plot(times, part["effect"], alpha=1 if are_told_apart else 0.4, **style)
        if are_told_apart:
            lower = part["effect"] - part["margin"]
            upper = part["effect"] + part["margin"]
            ax.fill_between(times, lower, upper, color=color, alpha=0.2, linewidth=0)
    if are_told_apart and table.index.nlevels > 1:
        title = ", ".join(map(str, table.index.names[:-1]))
        add_legend(ax, lines, [label(key) for key in parts], title, may_resize=False)
    return ax.figure
