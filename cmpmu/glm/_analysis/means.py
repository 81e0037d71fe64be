"""Marginal means, their ratios and their plot: three views of one reference grid."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import interpolate, stats

from ..._checks import BoundaryWarning, RefusalError, warn
from ..._core import Floats
from ..._formats import FORMAT
from .._fitting.covariance import MOVES, Covariance
from .._fitting.families import Plain
from .._fitting.problem import Problem
from .._linalg.matrices import Matrix, scale_rows
from .._migration import current_means
from .fitted import Fitted, critical_value, require_alpha
from .grid import Grid
from .plots import draw_means, label, titled_axes
from .prediction import RowMeans, checked_parameters

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ADJUSTMENTS = "tukey", "holm", "none"
_MAX_INTEGRALS = 300  # scipy takes milliseconds for each tail of the studentized range
_LEAST_TAIL = 1e-9  # below it that integral is noise, and Bonferroni's bound is close
_DF_NODES = 6
_CURVE_POINTS = 101
_NEAR_ZERO = 1e-4  # of the largest count
_MAX_PAIRS = 10**6


def _across_df(function: Callable[[float], Any], df: Floats) -> Floats:
    """Evaluate a slow, positive function of each pair's own df, from its log at a few of them."""
    inverses = 1 / df
    if np.ptp(inverses) <= 1e-4 * inverses.max():
        return np.broadcast_to(function(df.min()), df.shape)
    nodes = inverses.min() + np.ptp(inverses) * (1 + np.cos(np.linspace(0, np.pi, _DF_NODES))) / 2
    logs = [np.log(np.maximum(function(1 / max(node, 1e-300)), 1e-300)) for node in nodes]
    weights = interpolate.BarycentricInterpolator(nodes, np.eye(_DF_NODES))(inverses)
    return np.exp(sum(weight * log for weight, log in zip(weights.T, logs, strict=True)))


def _range_tails(ranges: Floats, means: int, df: Any) -> Floats:
    if np.ndim(df) and len(ranges) <= _MAX_INTEGRALS:
        return stats.studentized_range.sf(ranges, means, df)
    if np.ndim(df):
        return _across_df(partial(_range_tails, ranges, means), df)
    distinct, places = np.unique(ranges, return_inverse=True)
    if len(distinct) <= _MAX_INTEGRALS:
        return stats.studentized_range.sf(distinct, means, df)[places]
    nodes = np.expm1(np.linspace(0, np.log1p(distinct[-1]), _MAX_INTEGRALS))
    logs = np.log(np.maximum(stats.studentized_range.sf(nodes, means, df), 1e-300))
    return np.exp(interpolate.CubicSpline(nodes, logs)(ranges))


def _holm(pvalues: Floats) -> Floats:
    """statsmodels' own runs the garbage collector, which can take a second for each family."""
    order, adjusted = np.argsort(pvalues), np.empty_like(pvalues)  # NaN comes last, and stays
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def _adjusted_pvalues(statistics: Floats, means: int, df: Any, adjust: str) -> Floats:
    """Return two-sided p-values for one family: all the pairs of so many means."""
    single = 2 * stats.t.sf(abs(statistics), df)
    if adjust == "none" or means == 2:
        return single
    if adjust == "holm":
        return _holm(single)
    pvalues = np.minimum(single * len(single), 1)
    is_wide = pvalues > _LEAST_TAIL
    own_df = df[is_wide] if np.ndim(df) else df
    tails = _range_tails(np.sqrt(2) * abs(statistics[is_wide]), means, own_df)
    pvalues[is_wide] = np.clip(tails, single[is_wide], pvalues[is_wide])
    return pvalues


@lru_cache(maxsize=64)
def _tukey_bound(means: int, alpha: float, df: float) -> float:
    return float(stats.studentized_range.isf(alpha, means, df) / np.sqrt(2))


def _family_bound(means: int, df: Any, adjust: str, alpha: float) -> Any:
    """Holm's method has no intervals of its own, so it takes Bonferroni's."""
    if adjust == "tukey" and means > 2:
        bound = partial(_tukey_bound, means, alpha)
        return _across_df(bound, df) if np.ndim(df) else bound(df)
    pairs = 1 if adjust == "none" else means * (means - 1) // 2
    return stats.t.isf(alpha / 2 / pairs, df)


def _top_rate(fitted: Fitted) -> float:
    usual = fitted.rows.overview.vector_means
    return fitted.rows.largest_count / np.exp(usual.get("offset", 0)) / usual.get("exposure", 1)


class _Estimate(NamedTuple):
    fitted: Fitted
    problem: Problem  # with a row for each cell
    mean: Floats
    log_gradients: Matrix
    has_run_off: np.ndarray
    is_zero: np.ndarray


class MarginalMeans:
    """Means at each level of some variables, as `marginal_means` returns them.

    Print it to see the table, and what was averaged and held.

    Parameters
    ----------
    grid, variables, by, which, alpha, note : object
        The request, in a private form. You do not build the means yourself.

    Attributes
    ----------
    table : DataFrame
        The `mean`, `se`, `lower` and `upper` of each cell, indexed by `by` and then the variables.
        With Satterthwaite's degrees of freedom, those are the column `df`.
    exposure, offset : float or None
        Those at which the means are taken; None if the model has none, or the cells differ in it.
    """

    def __init__(
        self, grid: Grid, variables: list[str], by: list[str], which: str, alpha: float, note: str
    ) -> None:
        if which not in ("mean", "mu"):
            raise RefusalError(f"which must be 'mean' or 'mu', not {which!r}")
        self._grid, self._variables, self._by = grid, variables, by
        self._which, self._alpha, self._note = which, alpha, note
        self.table: pd.DataFrame = self._table(grid)
        self.table.attrs.update(self._held)
        self.exposure: float | None = self._held.get("exposure")
        self.offset: float | None = self._held.get("offset")
        if (lacking := self.table.index[self.table["mean"].isna()]).size:
            warn(
                f"{len(lacking)} of these means, first {label(lacking[0])!r}, have no estimate, so "
                "they are NaN: they take in a coefficient that has none, as for a level with only "
                "zeros. Leave that level out with at=",
                BoundaryWarning,
            )

    @property
    def _names(self) -> list[str]:
        return [*self._by, *self._variables]

    @property
    def _held(self) -> dict[str, float]:
        vectors, followed = self._grid.vectors, self._grid.followed
        return {name: v for name, v in vectors.items() if followed.get(name) not in self._names}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"format": FORMAT, "_grid": self._grid.state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = current_means(state)
        vars(self).update(state, _grid=Grid.restored(state["_grid"]))
        del vars(self)["format"]

    def _estimate(self, grid: Grid) -> _Estimate:
        fitted, problem = grid.model(self._names)
        if self._which == "mu":
            problem = replace(problem, family=Plain())
        checked_parameters(problem, fitted.params, grid.cells(self._names))
        mean, slopes = problem.mean(fitted.params)
        log_gradients = scale_rows(problem.jacobian(slopes), 1 / mean)
        has_run_off = fitted.covariance.lacks_estimate(log_gradients)
        is_zero = has_run_off & (mean < _NEAR_ZERO * np.exp(problem.log_offset) * _top_rate(fitted))
        if is_zero.any():  # an average of a level of zeros and of others is not 0, but unknown
            uneven = replace(grid, is_uneven=True).model(self._names)[1]
            mixed = uneven.jacobian(slopes) - problem.jacobian(slopes)
            is_zero &= ~fitted.covariance.lacks_estimate(scale_rows(mixed, 1 / mean))
        return _Estimate(fitted, problem, mean, log_gradients, has_run_off, is_zero)

    def _table(self, grid: Grid) -> pd.DataFrame:
        fitted, problem, mean, log_gradients, has_run_off, is_zero = self._estimate(grid)
        means, df = RowMeans.of(fitted, problem), fitted.df_of(log_gradients)
        lower, upper = means.limits(critical_value(self._alpha, df)).T
        table = pd.DataFrame(
            {"mean": mean, "se": means.se, "lower": lower, "upper": upper}, grid.cells(self._names)
        )
        if fitted.satterthwaite is not None:
            table["df"] = df
        table.loc[has_run_off, ["lower", "upper"]] = 0.0, np.inf
        table.loc[has_run_off & ~is_zero, ["mean", "se"]] = np.nan
        return table

    def _notes(self) -> list[str]:
        grid, df, others = self._grid, self._grid.fitted.df, self._grid.others(self._names)
        averaged = [name for name, values in others.items() if len(values) > 1]
        skipped = {*averaged, *grid.followed.values()}
        held = {name: values[0] for name, values in others.items() if name not in skipped}
        places = [f"{name} = {label(value)}" for name, value in (held | self._held).items()]
        reference = "the normal distribution"
        if "df" in self.table:
            reference = "t with Satterthwaite's degrees of freedom"
        elif df < np.inf:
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

    def pairwise(
        self, adjust: Literal["tukey", "holm", "none"] | None = "tukey", alpha: float | None = None
    ) -> pd.DataFrame:
        """Compare each two means by their ratio, within each group of `by`.

        Parameters
        ----------
        adjust : {"tukey", "holm", "none"}, default "tukey"
            The correction for several comparisons, within each group. It widens the intervals too;
            under "holm" they are Bonferroni's.
        alpha : float, optional
            The intervals cover with a probability of 1 - `alpha`. By default, as for the means.

        Returns
        -------
        DataFrame
            For each pair, its `ratio`, `se`, `lower`, `upper` and `pvalue`.
        """
        method, alpha = str(adjust).lower(), self._alpha if alpha is None else alpha
        require_alpha(alpha)
        if method not in _ADJUSTMENTS:
            raise RefusalError(f"adjust must be one of {_ADJUSTMENTS}, not {adjust!r}")
        cells, estimate = self.table.index, self._estimate(self._grid)
        groups = cells.droplevel(self._variables) if self._by and self._variables else None
        codes = np.zeros(len(cells), int) if groups is None else pd.factorize(groups)[0]
        sizes = np.bincount(codes) if self._variables else np.ones(1, int)
        if not 0 < (sizes * (sizes - 1)).sum() / 2 <= _MAX_PAIRS:
            raise RefusalError(
                f"pairwise needs from 2 means to {_MAX_PAIRS:,} pairs, but {self._variables} has "
                f"{sizes.max():,} values: choose them with at="
            )
        labels = [label(cell) for cell in cells.droplevel(self._by)]
        tables, pairs = [], []
        for end, size in zip(np.cumsum(sizes), sizes, strict=True):
            if size > 1:
                tables.append(self._ratios(estimate, slice(end - size, end), alpha, method))
                pairs.append(end - size + np.array(np.triu_indices(size, 1)))
        first, second = np.hstack(pairs)
        contrasts = [f"{labels[a]} / {labels[b]}" for a, b in zip(first, second, strict=True)]
        levels = [*(cells.get_level_values(name)[first] for name in self._by), contrasts]
        index = pd.MultiIndex.from_arrays(levels, names=[*self._by, "contrast"])
        columns = ["ratio", "se", "lower", "upper", "pvalue", "df"]
        table = pd.DataFrame(np.vstack(tables), index, columns)
        table = table if "df" in self.table else table.drop(columns="df")
        return table if self._by else table.set_axis(index.get_level_values(0))

    def _ratios(self, estimate: _Estimate, at: slice, alpha: float, method: str) -> Floats:
        """Compare each two means of one group. Means without an estimate may have a ratio."""
        fitted, gradients = estimate.fitted, estimate.log_gradients[at]
        logs, is_zero = np.log(estimate.mean[at]), estimate.is_zero[at]
        first, second = np.triu_indices(len(logs), 1)
        gaps, errors = logs[first] - logs[second], fitted.covariance.pair_errors(gradients)
        df: Any = fitted.df
        if fitted.satterthwaite is not None:
            of_mean = gradients[:, : len(fitted.satterthwaite.root)]
            df = fitted.satterthwaite.df(of_mean[first] - of_mean[second], errors)
        bound = _family_bound(len(logs), df, method, alpha)
        with np.errstate(all="ignore"):  # equal means have no error, and one at 0 no limits
            statistics = np.where(abs(gaps) < 1e-12, 0.0, gaps / errors)
            ratios, lower, upper = np.exp([gaps, gaps - bound * errors, gaps + bound * errors])
        if estimate.has_run_off[at].any():
            is_open = Covariance(fitted.covariance.runaway).pair_errors(gradients) > MOVES
            has_one_zero = (is_zero[first] != is_zero[second]) & (
                estimate.has_run_off[at][first] != estimate.has_run_off[at][second]
            )
            lower[is_open], upper[is_open], ratios[is_open & ~has_one_zero] = 0.0, np.inf, np.nan
        pvalues = _adjusted_pvalues(statistics, len(logs), df, method)
        return np.transpose(np.broadcast_arrays(ratios, ratios * errors, lower, upper, pvalues, df))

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
        return self._table(replace(self._grid, columns=columns)), True

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the means against the first variable.

        A factor gets points with intervals. A number gets a curve with a band, over its range or
        over that of its values in `at`. Each value of the other variables has a colour.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Figure
            The matplotlib figure.
        """
        if not self._variables:
            raise RefusalError("a plot needs a variable: pass one to marginal_means")
        name, response = self._variables[0], self._grid.fitted.schema.response
        exposure = "" if self.exposure is None else f", at exposure {label(self.exposure)}"
        title = f"Marginal means with {100 * (1 - self._alpha):g}% intervals"
        may_resize, ax = (
            ax is None,
            titled_axes(ax, title, name, f"{self._which} of {response}{exposure}"),
        )
        table, is_curve = self._for_plot(name)
        levels = self._grid.cells([name]) if not is_curve else None
        draw_means(ax, name, table, levels, may_resize)
        return cast("Figure", ax.figure)
