"""The results of a regression with random effects."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import populate_wrapper
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import warn
from .._core import Floats
from .._formats import FORMAT, require_format
from ._analysis import plots, variances
from ._analysis.fitted import Fitted, labelled
from ._analysis.likelihood_ratio import LRTest, Refits, require_nested, require_same_rows
from ._analysis.prediction import Rows, draw, read_counts, read_which
from ._analysis.random_effects import RandomRows, averaged, random_rows
from ._analysis.summary import random_effects_table
from ._blocks import MEAN
from ._fitting.covariance import Covariance
from ._fitting.problem import Problem
from ._linalg.roots import stack_triangle
from ._mixed.components import Component
from ._mixed.structures import added_variances
from ._refitting_results import RefittingResults
from ._results import GLMResults
from ._wrapper import ResultsWrapper


class MixedEstimates(NamedTuple):
    """All that a fit finds. With the model's inputs, this is what a pickle holds."""

    params: Floats
    cov_root: Floats
    llf: float
    components: list[tuple[Any, ...]]  # each a `Component`
    converged: bool
    iterations: int
    at_boundary: tuple[str, ...]
    notes: tuple[str, ...]
    has_intercept: bool
    reml: bool
    nodes: int
    runaway: Floats | None = None  # as in `Covariance`


def _log_volume(columns: Floats) -> float:
    return float(np.log(abs(stack_triangle(columns).diagonal())).sum())


class GLMMResults(RefittingResults):
    """A fitted `GLMM`. Residuals and their plots are given the fitted effects.

    Attributes
    ----------
    params, bse, nu, converged, at_boundary
        As for `GLM`. Standard errors are from the observed information.
    llf, aic, aicc, bic
        The criteria count the variances and correlations too. With `reml`, `llf` is the
        restricted likelihood, and the criteria are those of a fit by maximum likelihood.
    """

    _means_note = "For a typical group, whose random effects are 0."

    def __init__(self, model: Any, estimates: MixedEstimates) -> None:
        self._covariance = Covariance(estimates.cov_root, 0, estimates.runaway)
        LikelihoodModelResults.__init__(self, model, estimates.params, self._covariance.matrix)
        self._estimates, self._groupings = estimates, model._groupings
        self._components = [Component(*component) for component in estimates.components]
        self.converged, self.at_boundary = estimates.converged, estimates.at_boundary
        self.reml, self.nodes, self.cov_type = estimates.reml, estimates.nodes, "nonrobust"
        self.mle_retvals = {"converged": estimates.converged, "iterations": estimates.iterations}
        self.nobs, self.n_dropped = model.nobs, model.n_dropped
        self.n_groups = {grouping.name: grouping.size for grouping in self._groupings}
        self._parameter_count = len(estimates.params) + variances.parameter_count(self._groupings)
        width, self.k_constant = len(estimates.params) - model.k_extra, int(estimates.has_intercept)
        self.df_model, self.df_resid = width - self.k_constant, max(model.wnobs - width, 0.0)

    @property
    def llf(self) -> float:
        return self._estimates.llf

    def _best_llf(self, problem: Problem, reml: bool) -> float:
        fit = self.model._maximise(problem, reml, self.nodes)
        if not fit.optimum.converged or (fit.objective.is_clipped and self.nodes == 1):
            message = "a refit did not converge, or Laplace's approximation broke down in it"
            warn(message, ConvergenceWarning)
        return float(fit.value)

    @cached_property
    def _ml_llf(self) -> float:
        return self._best_llf(self._refits.problem, False) if self.reml else self.llf

    @cached_property
    def _unconditional(self) -> Fitted:
        return self.model._at(self.params, self._covariance, np.inf)

    @cached_property
    def _fitted(self) -> Fitted:
        fitted, effects = self._unconditional, self._random(None, "fitted").known()
        return replace(fitted, problem=fitted.problem.shifted(MEAN, effects))

    @property
    def _refits(self) -> Refits:
        problem = self._unconditional.problem
        return Refits(problem, self.llf, lambda: self._ml_llf, self.reml, self._best_llf)

    def _by_level(self, values: list[Floats]) -> dict[str, pd.DataFrame]:
        parts = zip(self._groupings, values, self.model._groups.levels(), strict=True)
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
        return variances.sd_table(self._groupings, self._components, 0.05)

    @property
    def correlations(self) -> pd.DataFrame:
        """For each two effects of one term, their correlation, with 95% limits."""
        return variances.correlation_table(self._groupings, self._components, 0.05)

    def _random(self, exog: Any, effects: str) -> RandomRows:
        return random_rows(self.model._groups, self._groupings, self._components, exog, effects)

    def _given(
        self, exog: Any, effects: str, choices: tuple[str, ...], new: dict[str, Any]
    ) -> tuple[Rows, RandomRows]:
        """Return the rows with their known effects in the offset, and all their effects."""
        if effects not in choices:
            raise ValueError(f"effects must be one of {choices} here, not {effects!r}")
        if effects != "zero" and exog is not None and not new.get("transform", True):
            raise ValueError("a design matrix has no groups, so it needs effects='zero'")
        rows, random = self._rows(exog, **new), self._random(exog, effects)
        return rows._replace(problem=rows.problem.shifted(MEAN, random.known())), random

    def predict(
        self,
        exog: Any = None,
        which: str = "mean",
        *,
        effects: str = "fitted",
        y_values: Any = None,
        **new: Any,
    ) -> Any:
        """Predict for new rows, as a `GLM`'s results do.

        `effects` is "fitted", for the rows' own groups; "zero", for a typical group; or "average",
        over the population of groups. The last two need no column of groups. With "fitted", a
        new level is averaged over the population, with a warning.
        """
        which = read_which(which, self._fitted.problem)
        rows, random = self._given(exog, effects, ("fitted", "zero", "average"), new)
        counts = read_counts(y_values, self._fitted.inputs, rows) if which == "prob" else None
        values = averaged(rows.problem, self.params, random.variances(), which, counts)
        return labelled(values.T, rows.labels, counts)

    def get_prediction(self, exog: Any = None, *, effects: str = "fitted", **options: Any) -> Any:
        """Return predictions with intervals, as for a `GLM`. Only `effects="zero"` has them."""
        if effects != "zero":
            raise ValueError(
                "intervals are for a typical group, so pass effects='zero'. For the counts of "
                "other groups, use simulate"
            )
        return super().get_prediction(exog, **options)

    def get_distribution(self, exog: Any = None, *, effects: str = "fitted", **new: Any) -> Any:
        """Return the frozen distribution of each row's count, at "fitted" or "zero" effects."""
        rows, random = self._given(exog, effects, ("fitted", "zero"), new)
        if np.nanmax(random.variances(), initial=0.0):
            raise ValueError("a new level's counts have no such distribution: use which='prob'")
        return self._frozen(rows)

    def simulate(
        self,
        exog: Any = None,
        size: int | None = None,
        random_state: Any = None,
        *,
        effects: str = "fitted",
        **new: Any,
    ) -> Any:
        """Draw a count for each row, or `size` columns of them.

        `effects` is "fitted", "zero", or "new": each column then has a fresh effect for each level.
        """
        rows, random = self._given(exog, effects, ("fitted", "zero", "new"), new)
        is_legacy = isinstance(random_state, np.random.RandomState)
        rng = random_state if is_legacy else np.random.default_rng(random_state)
        draws = np.empty((len(rows.problem.y), 1 if size is None else size))
        for column in draws.T:
            own = rows._replace(problem=rows.problem.shifted(MEAN, random.draw(rng)))
            column[:] = draw(self._frozen(own), None, rng)
        counts: Any = draws if np.isnan(draws).any() else draws.astype(np.int64)
        return labelled(counts[:, 0] if size is None else counts, rows.labels)

    def compare_lr_test(self, smaller: Any, use_f: bool = False) -> LRTest:
        """Test a nested `GLMM` or `GLM`, fitted to the same rows, against this one.

        The p-value allows for added variances being 0, on their boundary, in the smaller model.
        Two REML fits with the same mean are compared as they are, and others by maximum likelihood.
        """
        smaller = getattr(smaller, "_results", smaller)
        if not isinstance(smaller, (GLMMResults, GLMResults)):
            raise TypeError(
                f"smaller must be the results of a cmpmu model, not {type(smaller).__name__}"
            )
        require_same_rows(self._fitted.inputs, smaller._with_rows.inputs)
        refits, small = self._refits, smaller._refits.problem
        df = self._parameter_count - smaller._parameter_count
        is_mixed = isinstance(smaller, GLMMResults)
        if df <= 0:
            raise ValueError("smaller must have fewer parameters than this model: swap the two")
        if is_mixed and smaller.nodes != self.nodes:
            raise ValueError("the two likelihoods are approximated differently: use the same nodes")
        require_nested(refits.problem, small)
        added = added_variances(self._groupings, smaller._groupings if is_mixed else [])
        columns, theirs = refits.problem.blocks[MEAN].matrix, small.blocks[MEAN].matrix
        if is_mixed and self.reml and smaller.reml and columns.shape == theirs.shape:
            # The restricted likelihood integrates over the coefficients, so it has their units.
            gain = self.llf + _log_volume(columns) - smaller.llf - _log_volume(theirs)
        else:
            gain = self._ml_llf - smaller._ml_llf
        test = refits.test(gain, df, use_f)
        if not added:
            return test
        if use_f:
            raise ValueError("use_f does not apply to a test of variances")
        return test._replace(pvalue=variances.boundary_pvalue(test.statistic, df, added))

    def plot_random_effects(
        self, group: str | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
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
        return f"{self._fitted.problem.family.title} Mixed Model Results ({method})"

    def _notes(self) -> list[str]:
        return [*self._estimates.notes, *filter(None, [self._poisson_note])]

    def summary(self, alpha: float = 0.05, **names: Any) -> Any:
        """Return the tables of the fit, its coefficients and its random effects."""
        summary, parts = super().summary(alpha, **names), (self._groupings, self._components, alpha)
        tables = variances.sd_table(*parts), variances.correlation_table(*parts)
        summary.tables.append(random_effects_table(*tables, self.n_groups, alpha))
        return summary

    def remove_data(self) -> NoReturn:
        raise NotImplementedError("a GLMM's results need their rows: save them whole")

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "model": self.model, "estimates": self._estimates._asdict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_format(state)
        GLMMResults.__init__(self, state["model"], MixedEstimates(**state["estimates"]))


class GLMMResultsWrapper(ResultsWrapper):
    """The labelled results of a `GLMM`."""


populate_wrapper(GLMMResultsWrapper, GLMMResults)
