"""Marginal means, their ratios and their plot: three views of one reference grid."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Floats
from .._fitting.families import Plain
from . import multiplicity
from .fitted import require_alpha
from .grid import Grid
from .intervals import mean_limits
from .plots import titled_axes
from .prediction import checked_parameters

_CURVE_POINTS = 101
_MAX_PAIRS = 10**6


class MarginalMeans:
    """What `marginal_means` returns.

    Attributes
    ----------
    table : DataFrame
        The mean, se, lower and upper for each cell, indexed by `by` and then the variables.
    exposure, offset : float or None
        Those at which the means are taken; None if the model has none, or the cells differ in it.
    """

    def __init__(
        self, grid: Grid, variables: list[str], by: list[str], which: str, alpha: float, note: str
    ) -> None:
        if which not in ("mean", "mu"):
            raise ValueError(f"which must be 'mean' or 'mu', not {which!r}")
        self._grid, self._variables, self._by = grid, variables, by
        self._which, self._alpha, self._names = which, alpha, [*by, *variables]
        self._note = note
        self.table, self._log_gradients = self._estimate(grid)
        held = {n: v for n, v in grid.vectors.items() if grid.followed.get(n) not in self._names}
        self.exposure, self.offset = held.get("exposure"), held.get("offset")
        self.table.attrs.update(held)

    def _estimate(self, grid: Grid) -> tuple[pd.DataFrame, Floats]:
        fitted, problem, cells = grid.fitted, grid.problem(self._names), grid.cells(self._names)
        if self._which == "mu":
            problem = replace(problem, family=Plain())
        checked_parameters(problem, fitted.params, cells)
        mean, slopes = problem.mean(fitted.params)
        gradients, (lower, upper) = (
            problem.jacobian(slopes),
            mean_limits(fitted, problem, self._alpha).T,
        )
        columns = {
            "mean": mean,
            "se": fitted.covariance.errors(gradients),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, cells), gradients / mean[:, None]

    def _notes(self) -> list[str]:
        grid, df = self._grid, self._grid.fitted.df
        others = {name: c.values for name, c in grid.columns.items() if name not in self._names}
        averaged = [name for name, values in others.items() if len(values) > 1]
        held = {
            n: v[0] for n, v in others.items() if len(v) == 1 and n not in grid.followed.values()
        }
        held |= {
            name: value
            for name in ("exposure", "offset")
            if (value := getattr(self, name)) is not None
        }
        places = [f"{name} = {_short(value)}" for name, value in held.items()]
        notes = [f"Averaged over {', '.join(averaged)}, on the link's scale."] * bool(averaged)
        notes += [f"At {', '.join(places)}."] * bool(places)
        reference = (
            "the normal distribution" if df == np.inf else f"t with {df:g} degrees of freedom"
        )
        notes += [self._note] * bool(self._note)
        return [*notes, f"{100 * (1 - self._alpha):g}% intervals, by {reference}."]

    def __repr__(self) -> str:
        return "\n".join([repr(self.table), "", *self._notes()])

    def pairwise(self, adjust: str | None = "tukey", alpha: float | None = None) -> pd.DataFrame:
        """Return the ratio of each two means within each group of `by`, with se, limits and pvalue.

        `adjust` is "tukey", "holm" or "none". It applies to the limits too, within each group;
        under "holm" they are Bonferroni's.
        """
        method, alpha = str(adjust).lower(), self._alpha if alpha is None else alpha
        require_alpha(alpha)
        if method not in multiplicity.ADJUSTMENTS:
            raise ValueError(f"adjust must be one of {multiplicity.ADJUSTMENTS}, not {adjust!r}")
        fitted, cells, groups = (
            self._grid.fitted,
            self._grid.cells(self._variables),
            self._grid.cells(self._by),
        )
        if not 0 < len(groups) * len(cells) * (len(cells) - 1) / 2 <= _MAX_PAIRS:
            raise ValueError(
                f"pairwise needs from 2 means to {_MAX_PAIRS:,} pairs, but {self._variables} has "
                f"{len(cells):,} values: choose them with at="
            )
        first, second = np.triu_indices(len(cells), 1)
        bound = multiplicity.critical_value(len(cells), fitted.df, method, alpha)
        logs = np.log(self.table["mean"].to_numpy()).reshape(len(groups), -1)
        tables = []
        for own, gradients in zip(logs, np.split(self._log_gradients, len(groups)), strict=True):
            gaps, errors = own[first] - own[second], fitted.covariance.pair_errors(gradients)
            with np.errstate(all="ignore"):  # equal means have no error, and one at 0 no limits
                statistics = np.where(
                    errors == 0, np.where(abs(gaps) < 1e-12, 0, np.inf), gaps / errors
                )
                ratios, lower, upper = np.exp([gaps, gaps - bound * errors, gaps + bound * errors])
            pvalues = multiplicity.adjusted_pvalues(statistics, len(cells), fitted.df, method)
            tables.append(np.column_stack([ratios, ratios * errors, lower, upper, pvalues]))
        labels = [_label(cell) for cell in cells]
        contrasts = [f"{labels[a]} / {labels[b]}" for a, b in zip(first, second, strict=True)]
        levels = [*(self._grid.columns[name].values for name in self._by), contrasts]
        index = pd.MultiIndex.from_product(levels, names=[*self._by, "contrast"])
        columns = ["ratio", "se", "lower", "upper", "pvalue"]
        return pd.DataFrame(
            np.vstack(tables), index if self._by else index.get_level_values(0), columns
        )

    def _for_plot(self, name: str) -> tuple[pd.DataFrame, bool]:
        """Return the table, on a fine grid if `name` is a covariate; and whether it is one."""
        column = self._grid.columns[name]
        if column.ends is None:
            return self.table, False
        low, high = (
            column.ends if len(column.values) == 1 else (min(column.values), max(column.values))
        )
        if low == high:
            return self.table, False
        fine = [
            *(
                low + (high - low) * share
                for share in np.arange(_CURVE_POINTS - 1) / (_CURVE_POINTS - 1)
            ),
            high,
        ]
        columns = self._grid.columns | {name: column._replace(values=fine)}
        return self._estimate(replace(self._grid, columns=columns))[0], True

    def plot(self, ax: Any = None) -> Any:
        """Draw the means against the first variable, and return the figure.

        A factor gets points with intervals. A covariate gets a curve with a band, over its range
        or over that of its values in `at`. Each value of the other variables has a colour.
        """
        if not self._variables:
            raise ValueError("a plot needs a variable: pass one to marginal_means")
        name, response = self._variables[0], self._grid.fitted.inputs.response
        table, is_curve = self._for_plot(name)
        others = [other for other in self._names if other != name]
        series = (
            list(table.groupby(level=others if len(others) > 1 else others[0], sort=False))
            if others
            else [("", table)]
        )
        exposure = "" if self.exposure is None else f", at exposure {_short(self.exposure)}"
        title = f"Marginal means with {100 * (1 - self._alpha):g}% intervals"
        ax = titled_axes(ax, title, name, f"{self._which} of {response}{exposure}")
        for order, (key, part) in enumerate(series):
            places, style = (
                part.index.get_level_values(name),
                {"color": f"C{order}", "label": _label(key)},
            )
            if is_curve:
                ax.fill_between(
                    places, part["lower"], part["upper"], color=style["color"], alpha=0.2, lw=0
                )
                ax.plot(places, part["mean"], **style)
                continue
            shifted = np.arange(len(part)) + (order - (len(series) - 1) / 2) * min(
                0.15, 0.7 / len(series)
            )
            ax.vlines(shifted, part["lower"], part["upper"], color=style["color"])
            ax.plot(shifted, part["mean"], "o", **style)
            ax.set_xticks(range(len(part)), [_label(place) for place in places])
            ax.set_xlim(-0.5, len(part) - 0.5)
        if (
            not table["upper"].max() < 20 * table["mean"].max()
        ):  # a cell of zeros has no upper limit
            ax.set_ylim(0, 2 * table["mean"].max())
        if others:
            ax.legend(
                title=", ".join(others), frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
            )
        return ax.figure


def _short(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _label(cell: Any) -> str:
    return " ".join(map(_short, cell)) if isinstance(cell, tuple) else _short(cell)
