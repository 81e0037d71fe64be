"""The table of a fit's smooths, advice on them, and their plots."""

import math
from collections.abc import Iterator
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import KDTree

from ..._checks import RefusalError, listed
from ..._core import Floats
from .._data.inputs import PREFIXES
from .._data.smooth_times import clock_of, times_at
from .._data.smooths import PlacedSmooth, points_of
from .._data.times import Clock
from .._fitting.smoothness import Smoothness
from .._predictors import DISPERSION, MEAN, ZERO
from .fitted import Fitted, critical_value
from .plots import AS_TEXT, GUIDE, subplots, titled_axes

_USED_UP = 0.85  # of a smooth's columns
_CURVE_POINTS, _SURFACE_POINTS, _MOST_MARKS = 200, 70, 2000
_TOO_FAR = 0.1  # from any fitted point, as a share of the axes
_MOST_PANELS = 36


def smooths_of(fitted: Fitted) -> Iterator[tuple[int, PlacedSmooth]]:
    """Yield each with its predictor, under its full name, and placed among all the parameters."""
    formulas, places = fitted.schema.formulas, iter(fitted.problem.smooth_places)
    for kind in fitted.problem.predictors:
        for own in formulas.placed_smooths(kind) if formulas else ():
            yield kind, own._replace(title=PREFIXES[kind] + own.title, at=next(places))


def smooth_table(fitted: Fitted, smoothness: Smoothness | None) -> pd.DataFrame:
    columns, smooths = ["edf", "statistic", "df", "pvalue"], [own for _, own in smooths_of(fitted)]
    if smoothness is None:
        return pd.DataFrame(columns=columns, dtype=float)
    statistics, df = smoothness.statistics, smoothness.df
    denominator_df = fitted.df if smoothness.denominator_df is None else smoothness.denominator_df
    pvalues = np.where(
        np.isinf(denominator_df),
        stats.chi2.sf(statistics, df),
        stats.f.sf(statistics / df, df, denominator_df),
    )
    values = [smoothness.edf[own.at].sum() for own in smooths], statistics, df, pvalues
    return pd.DataFrame(dict(zip(columns, values, strict=True)), [own.title for own in smooths])


def smooth_notes(fitted: Fitted, smoothness: Smoothness | None) -> list[str]:
    if smoothness is None or (formulas := fitted.schema.formulas) is None:
        return []
    notes, seen = ["Smoothness is chosen by REML, and AIC counts effective parameters"], set()
    if smoothness.denominator_df is not None:
        notes.append("The smooths have F tests, with Satterthwaite's denominator df")
    for kind, own in smooths_of(fitted):
        edf, width = smoothness.edf[own.at].sum(), own.at.stop - own.at.start
        if own.smooth.can_grow and edf > _USED_UP * width and width > 1:
            notes.append(
                f"{own.title} uses {edf:.1f} of its {width} degrees of freedom, so it may be too "
                "stiff: try a larger k"
            )
        if own.smooth.levels and own.term.by and (by := own.term.by.name) not in seen:
            terms = (factors for _, factors, _ in formulas.plain_terms(kind))
            is_grouping = fitted.schema.groups and by in fitted.schema.groups.levels_by_column
            if not (is_grouping or any(by in formulas.level_columns(own) for own in terms)):
                notes.append(
                    f"Each curve of {own.term.text} is centred, so the levels of {by!r} share one "
                    f"height: add {by!r} as a term to free them"
                )
            seen.add(by)
    for kind, smooths in formulas.smooths.items():
        for term, smooth in zip(formulas.smooth_terms[kind], smooths, strict=True):
            if smooth.flat_levels:
                notes.append(
                    f"{term.text} has no curve for {listed(smooth.flat_levels)}, whose rows share "
                    "one value of its variable: predictions there do not depend on that variable"
                )
    return notes


def _fitted_points(fitted: Fitted, own: PlacedSmooth) -> Floats | None:
    """Return the distinct points of the rows that a smooth applies to, if they are at hand."""
    formulas = fitted.schema.formulas
    if formulas is None or formulas.frame.empty:
        return None
    points = points_of(own.term, formulas.frame, formulas.context, own.smooth.transforms)
    if own.smooth.levels and own.term.by:
        points = points[formulas.frame[own.term.by.name] == own.level]
    return pd.DataFrame(points).drop_duplicates().to_numpy()


def _clocks(placed: PlacedSmooth) -> list[Clock | None]:
    return [clock_of(v.expr, placed.smooth.transforms) for v in placed.term.variables]


def _is_calendar(clock: Clock | None) -> TypeGuard[Clock]:
    """Durations are drawn as numbers of days."""
    return clock is not None and not isinstance(clock.origin, pd.Timedelta)


def _on_axes(placed: PlacedSmooth, points: Floats) -> list[Floats]:
    """Return each variable's coordinates, with dates as matplotlib counts them."""
    from matplotlib.dates import date2num

    coordinates = []
    for clock, steps in zip(_clocks(placed), points.T, strict=True):
        if not _is_calendar(clock):
            first = 0.0 if clock is None else clock.origin / clock.step
            coordinates.append(first + steps)
            continue
        # Months differ in length, so each point is placed within its own step.
        whole = np.floor(steps)
        edges: list[Any] = [times_at(clock, whole + ahead) for ahead in (0, 1)]
        if isinstance(clock.origin, pd.Period):
            edges = [periods.start_time for periods in edges]
        start, end = (date2num(times.to_numpy("datetime64[us]")) for times in edges)
        coordinates.append(start + (steps - whole) * (end - start))
    return coordinates


def _label_times(ax: Any, placed: PlacedSmooth) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    for axis, clock in zip((ax.xaxis, ax.yaxis), _clocks(placed), strict=False):
        if _is_calendar(clock):
            zone = getattr(clock.origin, "tz", None)
            locator = AutoDateLocator(zone, minticks=3, maxticks=8)  # more would overlap
            axis.axis_date(zone)
            axis.set_major_locator(locator)
            axis.set_major_formatter(ConciseDateFormatter(locator, zone))
        elif clock is not None:
            axis.label.set_text(f"{axis.label.get_text()}, in days")


def _draw_curve(ax: Any, fitted: Fitted, own: PlacedSmooth, alpha: float) -> None:
    grid = np.linspace(own.smooth.ends[0], own.smooth.ends[1], _CURVE_POINTS)
    gradients = np.zeros((len(grid), len(fitted.params)))
    gradients[:, own.at] = own.smooth.curve(grid)
    values = gradients @ fitted.params
    margins = critical_value(alpha, fitted.df_of(gradients)) * fitted.covariance.errors(gradients)
    (x,) = _on_axes(own, grid)
    ax.fill_between(x, values - margins, values + margins, alpha=0.25, linewidth=0)
    ax.plot(x, values)
    ax.axhline(0, **GUIDE)
    if (points := _fitted_points(fitted, own)) is not None:
        marks = np.sort(points, axis=0)[:: math.ceil(len(points) / _MOST_MARKS)]
        rug = {
            "color": "0.2",
            "alpha": 0.5,
            "linewidth": 0.6,
            "transform": ax.get_xaxis_transform(),
        }
        ax.vlines(*_on_axes(own, marks), 0, 0.03, **rug)


def _draw_surface(ax: Any, fitted: Fitted, own: PlacedSmooth, scale: str) -> None:
    (low, high), points = own.smooth.ends, _fitted_points(fitted, own)
    edges = np.linspace(low, high, _SURFACE_POINTS)
    grid = np.column_stack([column.ravel() for column in np.meshgrid(*edges.T)])
    values = own.smooth.curve(grid) @ fitted.params[own.at]
    if points is not None:  # far from the data, a surface is only a guess
        distances = KDTree(points / (high - low)).query(grid / (high - low))[0]
        values[distances > _TOO_FAR] = np.nan
    x, y = np.meshgrid(*_on_axes(own, edges))
    values, most = values.reshape(x.shape), max(np.nanmax(abs(values)), 1e-12)
    filled = ax.contourf(x, y, values, 12, cmap="RdBu_r", vmin=-most, vmax=most)
    ax.contour(x, y, values, filled.levels, colors="0.3", linewidths=0.4)
    ax.figure.colorbar(filled, ax=ax).set_label(scale, **AS_TEXT)
    if points is not None:
        marks = points[:: math.ceil(len(points) / _MOST_MARKS)]
        ax.plot(*_on_axes(own, marks), ".", color="0.15", markersize=1.5, alpha=0.5)


def plot_smooths(fitted: Fitted, names: list[str], alpha: float, ax: Any) -> Any:
    smooths = {own.title: (kind, own) for kind, own in smooths_of(fitted)}
    if not smooths:
        raise RefusalError("this model has no smooth: write one in its formula, as in 'y ~ s(x)'")
    if unknown := [name for name in names if name not in smooths]:
        raise RefusalError(f"terms must be among {list(smooths)}, not {unknown[0]!r}")
    names = names or list(smooths)
    if ax is None:
        if len(names) > _MOST_PANELS:
            raise RefusalError(
                f"{len(names)} smooths are too many for one figure: choose by terms="
            )
        rows = math.ceil(len(names) / (2 if len(names) == 4 else 3))
        columns = math.ceil(len(names) / rows)
        every = subplots(rows, columns, figsize=(4.2 * columns, 3.3 * rows), squeeze=False)[
            1
        ].ravel()
        ax = every[: len(names)]
        for spare in every[len(names) :]:
            spare.remove()
    if len(panels := np.ravel(ax)) != len(names):
        raise RefusalError(f"ax must hold one axes for each of {names}")
    of_mean = "the log mean" if fitted.problem.has_log_link else "the mean's linear predictor"
    scales = {MEAN: of_mean, DISPERSION: "log nu", ZERO: "the logit of a zero"}
    for panel, name in zip(panels, names, strict=True):
        kind, own = smooths[name]
        first, *second = (variable.expr for variable in own.term.variables)
        scale = f"effect on {scales[kind]}"
        if own.term.by and not own.smooth.levels:
            scale += f", for each unit of {own.term.by.name}"
        titled_axes(panel, "", first, second[0] if second else scale).set_title(name, **AS_TEXT)
        if second:
            _draw_surface(panel, fitted, own, scale)
        else:
            _draw_curve(panel, fitted, own, alpha)
        _label_times(panel, own)
    return panels[0].figure
