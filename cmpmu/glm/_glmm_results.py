"""The results of a regression with random effects."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NoReturn, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._checks import RefusalError
from .._core import Floats
from .._frames import as_frame
from .._progress import Progress
from ..dist._types import Frozen
from ._analysis import mixed_checks, plots
from ._analysis.averages import WithEffects, columns_of, with_effects
from ._analysis.diagnostics import SimulationTest
from ._analysis.effects import average_effects
from ._analysis.fitted import Fitted, critical_value, labelled
from ._analysis.likelihood_ratio import Refits, null_problem
from ._analysis.prediction import (
    NewRows,
    Prediction,
    Which,
    averaged,
    checked_parameters,
    draw,
    read_counts,
    read_which,
)
from ._analysis.random_effects import RandomRows, random_rows
from ._analysis.serial_plot import draw_serial_effect
from ._analysis.summary import SummaryTable, few_groups_advice, method_note, random_effects_table
from ._analysis.variances import (
    Limits,
    correlation_table,
    limits_of,
    sd_table,
    serial_table,
    variance_parts,
)
from ._data.new_rows import NewData
from ._engine import Estimates, refit_mixed
from ._fitting.problem import NotOfferedError, Problem
from ._likelihoods import Likelihood
from ._mixed.fit import Method
from ._mixed.limits import NODES_AMONG_KINKS, Profiles
from ._mixed.nu_limits import NuProfile
from ._mixed.rivals import VAGUE_LOG_NU
from ._mixed.solution import solution_of
from ._options import Column, DataLike, RandomState, require_effects, with_advice
from ._predictors import DISPERSION, MEAN
from ._results import Results, computed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ._glmm import GLMM

_NOT_OFFERED = {
    **dict.fromkeys(
        ["leverage", "cooks_distance", "get_influence"],
        "rows that share a random effect cannot be deleted one at a time. Look at random_effects, "
        "or refit without a group",
    ),
    "null_deviance": "the null model's effects would take over the covariates' part. Use llnull",
}
_USUAL_ALPHA = 0.05
_VALUES_AT_ONCE = 2**21


class GLMMResults(Results):
    """A fitted `GLMM`, as its `fit` returns it.

    The PIT, the quantile residuals and their plots use one draw of the random effects, from their
    distribution given the counts. They are then uniform, or normal, if the model is right. The
    other residuals and the deviance use the fitted effects.

    `aic` and `bic` count the variances and correlations too. `leverage`, `cooks_distance`,
    `get_influence` and `null_deviance` raise an error that says what to use.

    Parameters
    ----------
    model : GLMM
        The model that was fitted. It is kept as the attribute `model`.
    estimates : object
        What the fit found, in a private form. You do not build results yourself.

    Attributes
    ----------
    converged : bool
        Whether the fit reached its maximum.
    at_boundary : tuple of str
        The parameters that ended on a boundary or have no finite estimate. Their Wald tests do not
        hold.
    nobs, n_dropped : int
        The number of fitted rows, and of rows dropped for a missing value.
    df_model, df_resid : float
        The degrees of freedom, which count only the mean's coefficients.
    reml, use_t : bool
        Whether the fit is by REML, and whether its Wald tests use t and F.
    cov_type : str
        The kind of standard errors.
    mle_retvals, fit_history : dict
        The number of steps that the solver took, under the keys that statsmodels uses.
    n_groups : dict
        The number of levels of each grouping. A serial effect has one for each time of each series.
    nodes : int
        The nodes of the quadrature that gave the estimates; 1 if Laplace's approximation did.

    Examples
    --------
    >>> from cmpmu import GLMM
    >>> data = {"y": [1, 2, 4, 2, 9, 7, 12, 10, 4, 6, 3, 5], "site": list("aaaabbbbcccc")}
    >>> GLMM.from_formula("y ~ 1 + (1 | site)", data).fit().n_groups
    {'site': 3}
    """

    model: "GLMM"
    _kept_without_rows = (*Results._kept_without_rows, "_usual_limits", "_variance_parts")

    def __init__(self, model: "GLMM", estimates: Estimates) -> None:
        super().__init__(model, estimates)
        assert model._schema.groups is not None
        self._groups, self._groupings = model._schema.groups, model._problem.groupings
        self._components, self.nodes = estimates.components, estimates.nodes
        self.n_groups = {grouping.name: grouping.size for grouping in self._groupings}

    def _given_effects(self, effects: Sequence[Floats]) -> Problem:
        """Return the fitted rows with these effects, level by level, in their offset."""
        pairs = zip(self._groupings, effects, strict=True)
        shift = sum((g.columns.matrix * own[g.codes]).sum(axis=1) for g, own in pairs)
        return self.model._problem.shifted(MEAN, shift)

    @cached_property
    def _fitted_by_df(self) -> dict[float, Fitted]:
        return {}

    @property
    def _fitted(self) -> Fitted:
        """Kept, since it holds the effects' distribution once that is found."""
        plain, known = super()._fitted, self._fitted_by_df
        if plain.df not in known:
            problem = self._given_effects([component.modes for component in self._components])
            known[plain.df] = replace(plain, problem=problem)
        return known[plain.df]

    def _for_checks(self, random_state: RandomState = 0) -> tuple[Fitted, RandomState]:
        fitted, rng = self._with_rows, np.random.default_rng(cast(Any, random_state))
        return replace(fitted, problem=self._given_effects(fitted.posterior.draw(rng))), rng

    def _simulation_test(
        self, subject: str, simulations: int, alternative: str, random_state: RandomState
    ) -> SimulationTest:
        measure = mixed_checks.MEASURES[subject]
        options = simulations, alternative, random_state
        return mixed_checks.mixed_simulation_test(
            self._with_rows, self._log_lambdas, measure, *options
        )

    @cached_property
    def _own_likelihood(self) -> Likelihood:
        estimates, model = self._estimates, self.model
        found = estimates.llf, estimates.nodes, estimates.accuracy
        return Likelihood.of_mixed(*found, lambda: model._whole_problem, self.reml)

    @cached_property
    def _ml_likelihood(self) -> Likelihood:
        if not self.reml:
            return self._own_likelihood
        if self._estimates.ml_llf is not None:  # with smooths, it is that at the estimates
            return Likelihood(self._estimates.ml_llf)
        method = Method(reml=False, nodes=self._estimates.given_nodes)
        return Likelihood.of_refit(self.model._whole_problem, method)

    def _likelihood(self, reml: bool) -> Likelihood:
        return self._own_likelihood if reml else self._ml_likelihood

    @cached_property
    def _ml_llf(self) -> float:
        return self._ml_likelihood.for_criteria

    def _comparable(self, problem: Problem, reml: bool) -> float:
        own = self._likelihood(reml)
        method = Method(
            reml, self._estimates.given_nodes, may_keep_laplace=not own.is_by_quadrature
        )
        gain = own.gain_over(Likelihood.of_refit(problem, method))
        return (self.llf if reml else self._ml_llf) - gain

    @property
    def _refits(self) -> Refits:
        refits = super()._refits
        has_serial_effect = any(grouping.timeline for grouping in self._groupings)
        # Laplace's error grows with nu. Beside a serial effect it does so fast.
        if self._is_nu_vague or (has_serial_effect and self.model._problem.has_constant_nu):
            return replace(refits, nu_limits=self._limits_of_nu)
        return refits

    @property
    def _is_nu_vague(self) -> bool:
        """Whether a profile may take a constant nu far from its estimate."""
        problem, estimates = self.model._problem, self._estimates
        if not problem.has_constant_nu:
            return False
        place = problem.slices[DISPERSION].start
        error = estimates.covariance.errors()[place]
        return bool("nu" in self.at_boundary or error > VAGUE_LOG_NU * estimates.params[place])

    @property
    def _profiles_method(self) -> Method:
        """The fit's own, unless a lone serial effect's profiles may take nu among kinks."""
        is_lone = len(self._groupings) == 1 and self._groupings[0].timeline is not None
        if is_lone and self._is_nu_vague and self._estimates.given_nodes is None:
            return Method(self.reml, max(self.nodes, NODES_AMONG_KINKS))
        return Method(self.reml, self.nodes)

    def _limits_of_nu(self, loss: float) -> tuple[float, float]:
        nu = float(self.nu)
        is_open = nu > 0 and "nu" in self.at_boundary
        method = Method(self.reml, self._estimates.given_nodes)
        top = self._own_likelihood.exact if method.nodes is None else self.llf
        with Progress("profile") as tick:
            return NuProfile(self.model._whole_problem, method, tick).limits(nu, top, loss, is_open)

    def _independent_rows(self, member: str) -> NoReturn:
        raise NotOfferedError(f"{member} is not offered for a mixed model: {_NOT_OFFERED[member]}")

    def _by_level(self, values: list[Floats]) -> dict[str, pd.DataFrame]:
        parts = zip(self._groupings, values, self._groups.levels(), strict=True)
        return {
            g.name: pd.DataFrame(own, levels, g.columns.names, copy=True)
            for g, own, levels in parts
        }

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The fitted effects, on the scale of the log mean.

        It is a dict with a frame for each grouping, which has a row for each level.
        """
        return self._by_level([component.modes for component in self._components])

    @property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """The standard deviations of `random_effects`, with the estimates taken as known."""
        return self._by_level([component.mode_errors for component in self._components])

    def _new_limits(self, alpha: float) -> Limits:
        problem, estimates = self.model._problem, self._estimates
        with Progress("profiles") as tick:
            found = problem, estimates.params, self._components, self._profiles_method
            profiles = (
                Profiles(*found, tick, self._log_lambdas)
                if problem.size and self.converged
                else None
            )
            return limits_of(self._groupings, self._components, alpha, profiles)

    @cached_property
    def _usual_limits(self) -> Limits:
        return self._new_limits(_USUAL_ALPHA)

    @property
    def variance_components(self) -> pd.DataFrame:
        """For each group and term, the standard deviation of the effects, with 95% limits.

        The limits follow the profile likelihood, so the first call takes a few more fits.
        """
        return sd_table(self._groupings, self._components, self._usual_limits)

    @property
    def serial_parameters(self) -> pd.DataFrame:
        """For each serial effect, its `rho` or its `range`, with 95% limits by the profile.

        The correlation over a time t is rho ** t, or exp(-t / range). For dates, the column `unit`
        says what t counts.
        """
        return serial_table(self._groupings, self._components, self._usual_limits)

    @property
    def correlations(self) -> pd.DataFrame:
        """For each two effects of one term, their correlation, with 95% limits."""
        return correlation_table(self._groupings, self._components, _USUAL_ALPHA)

    @cached_property
    def _variance_parts(self) -> tuple[float, float, float]:
        problem, method = self.model._whole_problem, Method(self.reml, self._estimates.given_nodes)
        null = solution_of(refit_mixed(null_problem(problem), method)[0])
        parts = variance_parts(problem, self._estimates.params, self._components, null)
        gradients = problem.jacobian(
            {kind: np.full(problem.size, kind == MEAN) for kind in problem.predictors}
        )
        has_run_off = self._estimates.covariance.lacks_estimate(gradients).any()
        return np.nan if has_run_off else parts.fixed, parts.random, parts.residual

    @computed
    def icc(self) -> float:
        """The intraclass correlation: the groups' share of what the fixed effects leave.

        It is Nakagawa's adjusted one, on the scale of the log mean, for all groupings together.
        """
        _, random, residual = self._variance_parts
        return random / (random + residual)

    @computed
    def rsquared_marginal(self) -> float:
        """Nakagawa's R-squared: the fixed effects' share of the variance of the log counts.

        It is NaN if a coefficient has no finite estimate, since that variance then has none.
        """
        return self._variance_parts[0] / sum(self._variance_parts)

    @computed
    def rsquared_conditional(self) -> float:
        """Nakagawa's R-squared for the fixed and the random effects together."""
        return 1 - self._variance_parts[2] / sum(self._variance_parts)

    def _with_random(
        self, new: NewData, effects: str, choices: tuple[str, ...]
    ) -> tuple[NewRows, RandomRows]:
        require_effects(effects, choices)
        if effects != "zero" and new.exog is not None and not new.transform:
            raise RefusalError("a design matrix has no groups, so it needs effects='zero'")
        rows = self.model._new_rows(new)
        frame = None if new.exog is None or effects == "zero" else as_frame(new.exog)
        return rows, random_rows(self._fitted, frame, effects)

    def _given(
        self, new: NewData, effects: str, choices: tuple[str, ...]
    ) -> tuple[NewRows, RandomRows]:
        """Return the rows with their known effects in the offset, and all their effects."""
        rows, random = self._with_random(new, effects, choices)
        return rows._replace(problem=rows.problem.shifted(MEAN, random.known())), random

    @with_advice
    def predict(
        self,
        exog: DataLike = None,
        which: Which = "mean",
        *,
        effects: Literal["fitted", "zero", "average"] = "fitted",
        y_values: ArrayLike | None = None,
        offset: Column = None,
        exposure: Column = None,
        exog_nu: DataLike = None,
        exog_zi: DataLike = None,
        exog_infl: DataLike = None,
        transform: bool = True,
    ) -> Any:
        """Predict the mean count of new rows, or another property of their distribution.

        Parameters
        ----------
        exog : frame, dict or matrix, optional
            New data for a model with a formula, or else a design matrix. By default, the fitted
            rows.
        which : str, default "mean"
            What to predict: the count's "mean" or "variance"; the parameter "mu", "nu" or "pi";
            "linear", the mean's linear predictor; or "prob", the probabilities of `y_values`.
        effects : {"fitted", "zero", "average"}, default "fitted"
            Predicts for each row's own groups, for a typical group, or on average over the
            population of groups. The last two need no column of groups. With "fitted", a new level
            is averaged over the population, with a warning, and a serial effect at a new time is a
            forecast.
        y_values : array_like, optional
            The counts whose probabilities "prob" gives. By default, 0 to the largest fitted count.
        offset, exposure : array_like or str, optional
            Those of the new rows. They are needed if the model has them, unless it got them as
            names of columns, which are then read from `exog`.
        exog_nu, exog_zi, exog_infl : matrix, optional
            The new rows' columns for nu and for the zeros, if the model got those as matrices.
        transform : bool, default True
            With False, `exog` is a design matrix even if the model has a formula.

        Returns
        -------
        Series, DataFrame or ndarray
            A value for each row, with NaN for an incomplete one. For "prob" it has a column for
            each count.
        """
        quantity = read_which(which, self.model._problem)
        new = NewData(exog, offset, exposure, exog_nu, exog_zi, exog_infl, transform)
        rows, random = self._given(new, effects, ("fitted", "zero", "average"))
        counts = read_counts(quantity, y_values, self.model._rows, rows)
        values = averaged(
            rows.problem, self._estimates.params, random.variances(), quantity, counts
        )
        return labelled(values.T, rows.labels, counts)

    @with_advice
    def get_prediction(
        self,
        exog: DataLike = None,
        *,
        effects: Literal["fitted", "zero", "average"] = "fitted",
        which: Which | None = None,
        average: bool = False,
        agg_weights: ArrayLike | None = None,
        y_values: ArrayLike | None = None,
        row_labels: Sequence[Hashable] | ArrayLike | None = None,
        offset: Column = None,
        exposure: Column = None,
        exog_nu: DataLike = None,
        exog_zi: DataLike = None,
        exog_infl: DataLike = None,
        transform: bool = True,
    ) -> Prediction:
        """Predict with standard errors and intervals.

        Parameters
        ----------
        exog : frame, dict or matrix, optional
            New data for a model with a formula, or else a design matrix. By default, the fitted
            rows.
        effects : {"fitted", "zero", "average"}, default "fitted"
            As in `predict`. With "fitted", the limits of a mean are for the row's own group, and
            allow for the errors of its effects. With "average" they are for the population's mean.
            In both, the limits of a count allow for what is unknown of the effects.
        which : str, optional
            What to predict, as in `predict`. By default the mean, together with limits for a new
            count.
        average : bool, default False
            Gives one value, the mean over the rows.
        agg_weights : array_like, optional
            Weights for that mean.
        y_values : array_like, optional
            The counts whose probabilities "prob" gives. By default, 0 to the largest fitted count.
        row_labels : array_like, optional
            Labels for the rows of the result.
        offset, exposure : array_like or str, optional
            Those of the new rows. They are needed if the model has them, unless it got them as
            names of columns, which are then read from `exog`.
        exog_nu, exog_zi, exog_infl : matrix, optional
            The new rows' columns for nu and for the zeros, if the model got those as matrices.
        transform : bool, default True
            With False, `exog` is a design matrix even if the model has a formula.

        Returns
        -------
        Prediction
            The values with their standard errors. Its `summary_frame()` is a table.
        """
        new = NewData(exog, offset, exposure, exog_nu, exog_zi, exog_infl, transform)
        rows, random = self._with_random(new, effects, ("fitted", "zero", "average"))
        fitted, new_variances = self._fitted, None
        if effects != "zero":
            fitted = with_effects(fitted, random)
            rows = rows._replace(problem=WithEffects.of(rows.problem, columns_of(random)))
        if effects == "fitted":
            new_variances = np.sum([part.population_variances for part in random.parts], axis=0)
            if average and np.nanmax(new_variances, initial=0.0):
                raise RefusalError(
                    "average=True has no limits for new levels or times, whose effects go "
                    "together. Average the draws of simulate, or pass effects='average'"
                )
        options = which, average, agg_weights, y_values, row_labels, exog is None
        return self._prediction(fitted, rows, *options, None if average else new_variances)

    def marginal_effects(
        self, alpha: float = 0.05, *, effects: Literal["average", "fitted", "zero"] = "average"
    ) -> pd.DataFrame:
        """Return each variable's effect on the mean count, averaged over the fitted rows.

        A variable also acts through its random slopes.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals cover with a probability of 1 - `alpha`.
        effects : {"average", "fitted", "zero"}, default "average"
            Takes the mean over the population of groups, for each row's own groups, or for a
            typical group.

        Returns
        -------
        DataFrame
            A row for each number and each level: the effect in counts, its standard error, its
            limits and its p-value.
        """
        require_effects(effects, ("average", "fitted", "zero"))
        fitted, problem = self._with_rows, self.model._problem
        if effects == "zero":
            return average_effects(replace(fitted, problem=problem), alpha)
        random = random_rows(fitted, None, effects)

        def move_slopes(moved: Problem, name: str, values: Any) -> Problem:
            columns = self._groups.columns_with(name, values, self._groupings)
            parts = [p._replace(columns=own) for p, own in zip(random.parts, columns, strict=True)]
            return WithEffects.of(moved, columns_of(RandomRows(parts)))

        problem = WithEffects.of(problem, columns_of(random))
        return average_effects(
            replace(with_effects(fitted, random), problem=problem), alpha, move_slopes
        )

    @with_advice
    def get_distribution(
        self,
        exog: DataLike = None,
        *,
        effects: Literal["fitted", "zero"] = "fitted",
        offset: Column = None,
        exposure: Column = None,
        exog_nu: DataLike = None,
        exog_zi: DataLike = None,
        exog_infl: DataLike = None,
        transform: bool = True,
    ) -> Frozen:
        """Return the distribution of each row's count, at the estimates.

        Parameters
        ----------
        exog : frame, dict or matrix, optional
            New data for a model with a formula, or else a design matrix. By default, the fitted
            rows.
        effects : {"fitted", "zero"}, default "fitted"
            Uses each row's own groups, or a typical group. A new level or time raises an error.
        offset, exposure : array_like or str, optional
            Those of the new rows. They are needed if the model has them, unless it got them as
            names of columns, which are then read from `exog`.
        exog_nu, exog_zi, exog_infl : matrix, optional
            The new rows' columns for nu and for the zeros, if the model got those as matrices.
        transform : bool, default True
            With False, `exog` is a design matrix even if the model has a formula.

        Returns
        -------
        frozen scipy distribution
            It has parameters for each row, and methods such as `pmf`, `sf` and `interval`.
        """
        new = NewData(exog, offset, exposure, exog_nu, exog_zi, exog_infl, transform)
        rows, random = self._given(new, effects, ("fitted", "zero"))
        if np.nanmax(random.variances(), initial=0.0):
            raise RefusalError(
                "at a new level or time, counts have no such distribution: use which='prob'"
            )
        return self._frozen(rows)

    @with_advice
    def simulate(
        self,
        exog: DataLike = None,
        size: int | None = None,
        random_state: RandomState = None,
        *,
        effects: Literal["fitted", "zero", "new"] = "fitted",
        offset: Column = None,
        exposure: Column = None,
        exog_nu: DataLike = None,
        exog_zi: DataLike = None,
        exog_infl: DataLike = None,
        transform: bool = True,
    ) -> Any:
        """Draw counts from the fitted model, at the estimates.

        Parameters
        ----------
        exog : frame, dict or matrix, optional
            New data for a model with a formula, or else a design matrix. By default, the fitted
            rows.
        size : int, optional
            The number of draws for each row. By default one, without an axis of its own.
        random_state : int or Generator, optional
            The source of the random draws. Pass a number to get the same ones each time.
        effects : {"fitted", "zero", "new"}, default "fitted"
            Uses the fitted effects, none, or a fresh effect for each level in each column. With
            "fitted", a serial effect at new times follows one possible path in each column.
        offset, exposure : array_like or str, optional
            Those of the new rows. They are needed if the model has them, unless it got them as
            names of columns, which are then read from `exog`.
        exog_nu, exog_zi, exog_infl : matrix, optional
            The new rows' columns for nu and for the zeros, if the model got those as matrices.
        transform : bool, default True
            With False, `exog` is a design matrix even if the model has a formula.

        Returns
        -------
        Series, DataFrame or ndarray
            A row for each row of `exog`, and with `size` a column for each draw.
        """
        new = NewData(exog, offset, exposure, exog_nu, exog_zi, exog_infl, transform)
        rows, random = self._given(new, effects, ("fitted", "zero", "new"))
        is_legacy = isinstance(random_state, np.random.RandomState)
        rng = random_state if is_legacy else np.random.default_rng(cast(Any, random_state))
        mu, *others = checked_parameters(rows.problem, self._estimates.params, rows.labels)
        draws = np.empty((len(mu), 1 if size is None else size))
        step = max(_VALUES_AT_ONCE // max(len(mu) + random.values_per_draw, 1), 1)
        for start in range(0, draws.shape[1], step):
            own = draws[:, start : start + step]
            means = np.broadcast_to(
                mu[:, None] * np.exp(random.draws(own.shape[1], rng)), own.shape
            )
            repeated = (np.repeat(p, own.shape[1]) if np.ndim(p) else p for p in others)
            frozen = rows.problem.family.distribution(means.ravel(), *repeated)
            own[:] = draw(frozen, None, rng).reshape(own.shape)
        counts: Any = draws if np.isnan(draws).any() else draws.astype(np.int64)
        return labelled(counts[:, 0] if size is None else counts, rows.labels)

    def plot_random_effects(
        self,
        group: str | None = None,
        alpha: float = 0.05,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Plot the fitted effects of one grouping in order, each with an interval.

        Parameters
        ----------
        group : str, optional
            One of the keys of `random_effects`. By default, the first.
        alpha : float, default 0.05
            The intervals cover with a probability of 1 - `alpha`.
        ax : Axes or list of Axes, optional
            Where to draw, with one for each effect of the grouping. By default, on a new figure.

        Returns
        -------
        Figure
            The matplotlib figure.
        """
        group = self._groupings[0].name if group is None else group
        if group not in self.n_groups:
            raise RefusalError(f"group must be one of {list(self.n_groups)}, not {group!r}")
        bound = critical_value(alpha, np.inf)
        return plots.caterpillar(
            self.random_effects[group], self.random_effects_se[group], bound, ax
        )

    def plot_serial_effect(
        self,
        group: str | None = None,
        series: Hashable | Sequence[Hashable] | None = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Plot a serial effect against time, with a line and a band for each series.

        More than 10 series are drawn in one colour, and without bands.

        Parameters
        ----------
        group : str, optional
            The effect's key in `random_effects`. By default, the first serial one.
        series : label or list of labels, optional
            Which series to draw. By default, all.
        alpha : float, default 0.05
            The bands cover each time with a probability of 1 - `alpha`, given the estimates.
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Figure
            The matplotlib figure.
        """
        serial = [grouping.name for grouping in self._groupings if grouping.timeline]
        if not serial:
            raise RefusalError("this model has no serial effect: use plot_random_effects")
        group = serial[0] if group is None else group
        if group not in serial:
            raise RefusalError(f"group must be one of {serial}, not {group!r}")
        effects = self.random_effects[group].iloc[:, 0]
        margins = critical_value(alpha, np.inf) * self.random_effects_se[group].iloc[:, 0]
        return draw_serial_effect(effects, margins, group, series, ax)

    @property
    def _title(self) -> str:
        method = "Laplace" if self.nodes == 1 else f"Quadrature, {self.nodes} Nodes"
        return f"{self.model._problem.family.title} Mixed Model Results ({method})"

    def _advice(self) -> list[str]:
        estimates, serial = self._estimates, [g.name for g in self._groupings if g.timeline]
        integrated = (estimates.accuracy and estimates.accuracy.integrated) or self.n_groups
        notes = [method_note(self.nodes, estimates.accuracy, is_filter=list(integrated) == serial)]
        if not self.reml and self._ml_llf != estimates.llf:
            notes.append(
                f"AIC and BIC use the log-likelihood by that quadrature, {self._ml_llf:.2f}"
            )
        has_t = self._fitted.satterthwaite is not None
        if has_t:
            notes.append("The degrees of freedom are Satterthwaite's")
        return notes + few_groups_advice(self._groupings, has_t, self.reml)

    def _more_tables(self, alpha: float) -> list[SummaryTable]:
        limits = self._usual_limits if alpha == _USUAL_ALPHA else self._new_limits(alpha)
        parts = self._groupings, self._components
        tables = (
            sd_table(*parts, limits),
            correlation_table(*parts, alpha),
            serial_table(*parts, limits),
        )
        return [*super()._more_tables(alpha), random_effects_table(*tables, self.n_groups, alpha)]
