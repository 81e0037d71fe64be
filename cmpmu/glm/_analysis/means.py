"""Marginal means, their ratios and their plot: three views of one reference grid."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._fitting.families import Plain
from .._matrices import Matrix, scale_rows
from . import multiplicity
from .fitted import require_alpha
from .grid import Grid
from .intervals import mean_limits
from .means_plot import draw_means, label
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
        self._held = held
        self.table.attrs.update(held)

    def _estimate(self, grid: Grid) -> tuple[pd.DataFrame, Matrix]:
        fitted, problem, cells = grid.fitted, grid.problem(self._names), grid.cells(self._names)
        if self._which == "mu":
            problem = replace(problem, family=Plain())
        checked_parameters(problem, fitted.params, cells)
        mean, slopes = problem.mean(fitted.params)
        gradients = problem.jacobian(slopes)
        lower, upper = mean_limits(fitted, problem, self._alpha).T
        columns = {
            "mean": mean,
            "se": fitted.covariance.errors(gradients),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, cells), scale_rows(gradients, 1 / mean)

    def _notes(self) -> list[str]:
        grid, df = self._grid, self._grid.fitted.df
        others = {name: c.values for name, c in grid.columns.items() if name not in self._names}
        averaged = [name for name, values in others.items() if len(values) > 1]
        skipped = {*averaged, *grid.followed.values()}
        held = {name: values[0] for name, values in others.items() if name not in skipped}
        places = [f"{name} = {label(value)}" for name, value in (held | self._held).items()]
        reference = "the normal distribution"
        if df < np.inf:
            reference = f"t with {df:g} degrees of freedom"
        notes = [
            f"Averaged over {', '.join(averaged)}, on the link's scale." if averaged else "",
            f"At {', '.join(places)}." if places else "",
            self._note,
            f"{100 * (1 - self._alpha):g}% intervals, by {reference}.",
        ]
        return list(filter(None, notes))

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
        fitted = self._grid.fitted
        cells = self._grid.cells(self._variables)
        groups = self._grid.cells(self._by)
        if not 0 < len(groups) * len(cells) * (len(cells) - 1) / 2 <= _MAX_PAIRS:
            raise ValueError(
                f"pairwise needs from 2 means to {_MAX_PAIRS:,} pairs, but {self._variables} has "
                f"{len(cells):,} values: choose them with at="
            )
        first, second = np.triu_indices(len(cells), 1)
        bound = multiplicity.critical_value(len(cells), fitted.df, method, alpha)
        logs = np.log(self.table["mean"].to_numpy()).reshape(len(groups), -1)
        tables = []
        for place, own in enumerate(logs):
            gradients = self._log_gradients[place * len(cells) : (place + 1) * len(cells)]
            gaps, errors = own[first] - own[second], fitted.covariance.pair_errors(gradients)
            with np.errstate(all="ignore"):  # equal means have no error, and one at 0 no limits
                statistics = np.where(abs(gaps) < 1e-12, 0.0, gaps / errors)
                ratios, lower, upper = np.exp([gaps, gaps - bound * errors, gaps + bound * errors])
            pvalues = multiplicity.adjusted_pvalues(statistics, len(cells), fitted.df, method)
            tables.append(np.column_stack([ratios, ratios * errors, lower, upper, pvalues]))
        labels = [label(cell) for cell in cells]
        contrasts = [f"{labels[a]} / {labels[b]}" for a, b in zip(first, second, strict=True)]
        levels = [*(self._grid.columns[name].values for name in self._by), contrasts]
        index = pd.MultiIndex.from_product(levels, names=[*self._by, "contrast"])
        columns = ["ratio", "se", "lower", "upper", "pvalue"]
        table = pd.DataFrame(np.vstack(tables), index, columns)
        return table if self._by else table.set_axis(index.get_level_values(0))

    def _for_plot(self, name: str) -> tuple[pd.DataFrame, bool]:
        """Return the table, on a fine grid if `name` is a covariate; and whether it is one."""
        column = self._grid.columns[name]
        if column.ends is None:
            return self.table, False
        chosen = column.ends if len(column.values) == 1 else column.values
        low, high = min(chosen), max(chosen)
        if low == high:
            return self.table, False
        shares = np.linspace(0, 1, _CURVE_POINTS)[:-1]  # rounding could put the last past a spline
        fine = [*(low + (high - low) * share for share in shares), high]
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
        exposure = "" if self.exposure is None else f", at exposure {label(self.exposure)}"
        title = f"Marginal means with {100 * (1 - self._alpha):g}% intervals"
        ax = titled_axes(ax, title, name, f"{self._which} of {response}{exposure}")
        draw_means(ax, name, *self._for_plot(name))
        return ax.figure
