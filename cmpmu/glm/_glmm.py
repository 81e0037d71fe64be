"""The regression with random effects, and its results."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Never, NoReturn, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core import Floats
from ..dist._types import Frozen
from ._analysis import plots
from ._analysis.fitted import Fitted, labelled
from ._analysis.prediction import NewRows, Prediction, Which, draw, read_counts, read_which
from ._analysis.random_effects import RandomRows, averaged, correlation_table, random_rows, sd_table
from ._analysis.summary import SummaryTable, random_effects_table
from ._data.new_rows import NewData
from ._data.syntax import split_bars
from ._engine import Estimates, Request, estimate
from ._fitting.problem import Problem
from ._model import Model
from ._options import Column, DataLike, Missing, RandomState, with_advice
from ._predictors import MEAN, Zeros
from ._results import Results

_MAX_NODES = 100
if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROWS_SHARE_EFFECTS = "rows that share a random effect cannot be deleted one at a time"
_BY_SIMULATION = (
    "it would have to draw new effects. Compare the counts with simulate(effects='new')"
)
_NOT_OFFERED = {
    **dict.fromkeys(
        ["leverage", "cooks_distance", "get_influence"],
        f"{_ROWS_SHARE_EFFECTS}. Look at random_effects, or refit without a group",
    ),
    **dict.fromkeys(["test_dispersion", "test_zeros"], _BY_SIMULATION),
    "marginal_effects": "they would have to be averaged over the groups. Use marginal_means",
    "null_deviance": "the null model's effects would take over the covariates' part. Use llnull",
}


class GLMM(Model):
    """Regression for counts that come in groups, with normal random effects on the log mean.

    Build it with `from_formula`.

    Examples
    --------
    >>> from cmpmu import GLMM
    >>> data = {"y": [1, 2, 4, 2, 9, 7, 12, 10, 4, 6, 3, 5], "site": list("aaaabbbbcccc")}
    >>> results = GLMM.from_formula("y ~ 1 + (1 | site)", data).fit()
    >>> results.variance_components["sd"].round(1).to_dict()
    {('site', 'Intercept'): 0.6}
    """

    def __init__(self, *args: Never, **kwargs: Never) -> None:
        raise TypeError('build a GLMM from a formula: GLMM.from_formula("y ~ x + (1 | g)", data)')

    @classmethod
    @with_advice
    def from_formula(
        cls,
        formula: str,
        data: DataLike,
        formula_nu: str | None = None,
        *,
        formula_zi: str | None = None,
        zeros: Zeros | None = None,
        offset: Column = None,
        exposure: Column = None,
        freq_weights: Column = None,
        nu: float | None = None,
        missing: Missing | None = None,
        subset: Any = None,
        eval_env: Any = None,
    ) -> Self:
        """Build a model from a formula in lme4's syntax, such as "y ~ x + (1 + x | g)".

        The arguments are those of `GLM.from_formula`; the link is the log.
        """
        beside = {"offset": offset, "exposure": exposure, "freq_weights": freq_weights}
        model, (fixed, bars) = cls.__new__(cls), split_bars(formula)
        model._read_formulas(
            (fixed, formula_nu, formula_zi),
            bars,
            data,
            beside,
            (zeros, "log", nu),
            subset,
            missing,
            eval_env,
        )
        model.formula = formula
        return model

    def _check_nodes(self, nodes: int, reml: bool) -> None:
        if not isinstance(nodes, (int, np.integer)) or not 1 <= nodes <= _MAX_NODES:
            raise ValueError(f"nodes must be a whole number from 1 to {_MAX_NODES}, not {nodes!r}")
        effects = sum(len(grouping.columns.names) for grouping in self._problem.groupings)
        if nodes > 1 and effects > 1:
            raise ValueError("nodes above 1 need one scalar random effect, such as (1 | g)")
        if nodes > 1 and reml:
            raise ValueError("reml uses Laplace's approximation, so it needs nodes=1")

    @with_advice
    def fit(
        self,
        *,
        reml: bool = False,
        nodes: int = 1,
        maxiter: int = 200,
        progress: bool = True,
        method: str | None = None,
        tol: float | None = None,
        disp: bool | int | None = None,
        full_output: bool | int | None = None,
    ) -> "GLMMResults":
        """Maximise the marginal likelihood, and warn of a boundary or a doubtful approximation.

        Parameters
        ----------
        reml : bool
            Integrates the mean's coefficients out as well, which suits few groups.
        nodes : int
            1 is Laplace's approximation. More give adaptive Gauss-Hermite quadrature, for a model
            with one scalar random effect.
        progress : bool
            Whether to show a bar once the fit has taken two seconds.
        method, tol, disp, full_output
            As in `GLM.fit`, these change nothing.
        """
        self._check_nodes(nodes, reml)
        request = Request(maxiter, reml, progress, nodes=int(nodes))
        return GLMMResults(self, estimate(self._whole_problem, self._schema.formulas, request))

    def loglike(self, params: ArrayLike, *args: object, **kwargs: object) -> NoReturn:
        """Not offered: this depends on the variances too, which are not among `params`."""
        raise ValueError(
            "a GLMM's likelihood, scores and predictions depend on its variances, which are not "
            "among params: fit the model, and use the results' llf, cov_params or predict"
        )

    loglikeobs = score = score_obs = hessian = information = predict = loglike

    def fit_constrained(self, *args: object, **kwargs: object) -> NoReturn:
        """Not offered: test a constraint with the results' `lr_test`."""
        raise ValueError(
            "a GLMM takes no constraints: test them by the results' lr_test, or fix a coefficient "
            "by an offset"
        )


class GLMMResults(Results):
    """A fitted `GLMM`. Residuals, their plots and the deviance are given the fitted effects.

    Attributes
    ----------
    params, bse, nu, converged, at_boundary
        As for `GLM`. Standard errors are from the observed information.
    llf, aic, aicc, bic
        The criteria count the variances and correlations too. With `reml`, `llf` is the
        restricted likelihood, and the criteria are those of a fit by maximum likelihood.
    n_groups : dict
        The number of levels of each grouping.

    Examples
    --------
    >>> from cmpmu import GLMM
    >>> data = {"y": [1, 2, 4, 2, 9, 7, 12, 10, 4, 6, 3, 5], "site": list("aaaabbbbcccc")}
    >>> GLMM.from_formula("y ~ 1 + (1 | site)", data).fit().n_groups
    {'site': 3}
    """

    model: GLMM
    _means_note = "For a typical group, whose random effects are 0."

    def __init__(self, model: GLMM, estimates: Estimates) -> None:
        super().__init__(model, estimates)
        assert model._schema.groups is not None
        self._groups, self._groupings = model._schema.groups, model._problem.groupings
        self._components, self.nodes = estimates.components, estimates.nodes
        self.n_groups = {grouping.name: grouping.size for grouping in self._groupings}

    @cached_property
    def _given_effects(self) -> Problem:
        problem = self.model._problem
        return problem.shifted(MEAN, self._random(None, "fitted").known())

    @property
    def _fitted(self) -> Fitted:
        return replace(super()._fitted, problem=self._given_effects)

    def _independent_rows(self, member: str) -> NoReturn:
        raise ValueError(f"{member} is not offered for a mixed model: {_NOT_OFFERED[member]}")

    def _by_level(self, values: list[Floats]) -> dict[str, pd.DataFrame]:
        parts = zip(self._groupings, values, self._groups.levels(), strict=True)
        return {
            g.name: pd.DataFrame(own, levels, g.columns.names, copy=True)
            for g, own, levels in parts
        }

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping, its levels' conditional modes, on the scale of the log mean."""
        return self._by_level([component.modes for component in self._components])

    @property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """The modes' conditional standard deviations, which take the estimates as known."""
        return self._by_level([component.mode_errors for component in self._components])

    @property
    def variance_components(self) -> pd.DataFrame:
        """For each group and term, the standard deviation of the effects, with 95% limits."""
        return sd_table(self._groupings, self._components, 0.05)

    @property
    def correlations(self) -> pd.DataFrame:
        """For each two effects of one term, their correlation, with 95% limits."""
        return correlation_table(self._groupings, self._components, 0.05)

    def _random(self, exog: Any, effects: str) -> RandomRows:
        return random_rows(self._groups, self._groupings, self._components, exog, effects)

    def _given(
        self, new: NewData, effects: str, choices: tuple[str, ...]
    ) -> tuple[NewRows, RandomRows]:
        """Return the rows with their known effects in the offset, and all their effects."""
        if effects not in choices:
            raise ValueError(f"effects must be one of {choices} here, not {effects!r}")
        if effects != "zero" and new.exog is not None and not new.transform:
            raise ValueError("a design matrix has no groups, so it needs effects='zero'")
        rows, random = self.model._new_rows(new), self._random(new.exog, effects)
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
        """Predict for new rows, as a `GLM`'s results do.

        `effects` is "fitted", for the rows' own groups; "zero", for a typical group; or "average",
        over the population of groups. The last two need no column of groups. With "fitted", a
        new level is averaged over the population, with a warning.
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
        effects: Literal["fitted", "zero"] = "fitted",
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
        """Return predictions with intervals, as for a `GLM`. Only `effects="zero"` has them."""
        if effects != "zero":
            raise ValueError(
                "intervals are for a typical group, so pass effects='zero'. For the counts of "
                "other groups, use simulate"
            )
        new = NewData(exog, offset, exposure, exog_nu, exog_zi, exog_infl, transform)
        return self._prediction(new, which, average, agg_weights, y_values, row_labels)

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
        """Return the frozen distribution of each row's count, at "fitted" or "zero" effects."""
        new = NewData(exog, offset, exposure, exog_nu, exog_zi, exog_infl, transform)
        rows, random = self._given(new, effects, ("fitted", "zero"))
        if np.nanmax(random.variances(), initial=0.0):
            raise ValueError("a new level's counts have no such distribution: use which='prob'")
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
        """Draw a count for each row, or `size` columns of them.

        `effects` is "fitted", "zero", or "new": each column then has a fresh effect for each level.
        """
        new = NewData(exog, offset, exposure, exog_nu, exog_zi, exog_infl, transform)
        rows, random = self._given(new, effects, ("fitted", "zero", "new"))
        is_legacy = isinstance(random_state, np.random.RandomState)
        rng = random_state if is_legacy else np.random.default_rng(cast(Any, random_state))
        draws = np.empty((len(rows.problem.y), 1 if size is None else size))
        for column in draws.T:
            own = rows._replace(problem=rows.problem.shifted(MEAN, random.draw(rng)))
            column[:] = draw(self._frozen(own), None, rng)
        counts: Any = draws if np.isnan(draws).any() else draws.astype(np.int64)
        return labelled(counts[:, 0] if size is None else counts, rows.labels)

    def plot_random_effects(
        self,
        group: str | None = None,
        alpha: float = 0.05,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw a caterpillar plot of one grouping, by default the first."""
        group = self._groupings[0].name if group is None else group
        if group not in self.n_groups:
            raise ValueError(f"group must be one of {list(self.n_groups)}, not {group!r}")
        bound = self._fitted.critical_value(alpha)
        return plots.caterpillar(
            self.random_effects[group], self.random_effects_se[group], bound, ax
        )

    @property
    def _title(self) -> str:
        method = "Laplace" if self.nodes == 1 else f"{self.nodes} Nodes"
        return f"{self.model._problem.family.title} Mixed Model Results ({method})"

    def _advice(self) -> list[str]:
        return []

    def _more_tables(self, alpha: float) -> list[SummaryTable]:
        parts = self._groupings, self._components, alpha
        tables = sd_table(*parts), correlation_table(*parts)
        return [random_effects_table(*tables, self.n_groups, alpha)]
