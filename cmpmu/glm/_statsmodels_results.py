"""Results that also answer to the names of statsmodels' `GLM` and `Poisson`."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from .._core import Floats
from ._analysis import diagnostics
from ._analysis.diagnostics import sum_of_squares
from ._analysis.likelihood_ratio import best_llf, null_problem
from ._analysis.statsmodels_views import Influence, Margins, observed_leverage
from ._analysis.summary import TextSummary2, parameter_names
from ._blocks import DISPERSION, MEAN
from ._fitting.fit import fit_problem
from ._fitting.problem import Problem
from ._refitting_results import RefittingResults


class StatsmodelsResults(RefittingResults):
    """The null model has a constant for the mean, for nu unless that is fixed, and for zeros."""

    @property
    def _free_problem(self) -> tuple[Problem, Floats]:
        """The problem in the parameters that no constraint fixes, and their estimates."""
        raise NotImplementedError

    @property
    def mu(self) -> Floats:
        """Each fitted row's mu: for the models of zeros, the underlying distribution's mean."""
        return self._with_rows.problem.row_parameters(self.params)[MEAN]

    @cached_property
    def deviance(self) -> float:
        return sum_of_squares(diagnostics.deviance_residuals, self._whole_problem, self.params)

    @cached_property
    def pearson_chi2(self) -> float:
        return sum_of_squares(diagnostics.pearson_residuals, self._whole_problem, self.params)

    @cached_property
    def null_deviance(self) -> float:
        """The null model's deviance at the fitted nu, so that it compares with `deviance`."""
        params = self.params

        def at_fitted_nu(rows: Problem) -> Problem:
            return rows.with_fixed_nu(rows.row_parameters(params)[DISPERSION])

        null = null_problem(self._whole_problem.changed(at_fitted_nu))
        return sum_of_squares(diagnostics.deviance_residuals, null, fit_problem(null).params)

    @cached_property
    def llnull(self) -> float:
        return best_llf(null_problem(self._whole_problem))

    @property
    def llr(self) -> float:
        return 2 * (self._ml_llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        return float(
            stats.chi2.sf(self.llr, self._parameter_count - len(self._fitted.problem.blocks))
        )

    @property
    def prsquared(self) -> float:
        return self.pseudo_rsquared("mcf")

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Return Cox and Snell's ("cs") or McFadden's ("mcf")."""
        if kind.lower().startswith("mcf"):
            return 1 - self._ml_llf / self.llnull if self.llnull else np.nan
        if kind.lower().startswith("cox") or kind.lower() in ("cs", "lr"):
            return float(-np.expm1(-self.llr / self.model.wnobs))
        raise ValueError(f"kind must be 'cs' or 'mcf', not {kind!r}")

    @property
    def bic_llf(self) -> float:
        return self.bic

    def info_criteria(self, crit: str, *, dk_params: float = 0) -> float:
        """Return "aic" or "bic", with `dk_params` more parameters counted."""
        prices = {"aic": 2.0, "bic": float(np.log(self.model.wnobs))}
        if crit.lower() not in prices:
            raise ValueError(f"crit must be 'aic' or 'bic', not {crit!r}")
        return prices[crit.lower()] * (self._parameter_count + dk_params) - 2 * self._ml_llf

    @cached_property
    def leverage(self) -> Floats:
        """The diagonal of the hat matrix of the mean's weighted least squares."""
        problem, params = self._free_problem
        return problem.leverage(params)

    @property
    def cooks_distance(self) -> Floats:
        """The one-step estimate of how far deleting each row moves the mean's coefficients."""
        return diagnostics.cooks_distance(*self._free_problem, self.leverage)

    def get_hat_matrix_diag(self, observed: bool = False) -> Floats:
        """Return `leverage`, or its form from the observed information."""
        return observed_leverage(*self._free_problem) if observed else self.leverage.copy()

    def get_influence(self, observed: bool = False) -> Influence:
        """Return statsmodels' `MLEInfluence`: dfbetas, Cook's distance, and their plots."""
        if self._parameter_count < len(self.params):
            raise ValueError("get_influence needs a fit without constraints: use cooks_distance")
        return Influence(self, self._with_rows, self.get_hat_matrix_diag(observed))

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
    ) -> Margins:
        """Return statsmodels' effects of each column, at an exposure of 1 and no offset.

        `marginal_effects` follows a variable through its squares and interactions instead.
        """
        return Margins(self._with_rows, at, method, atexog, dummy, count)

    def summary2(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """Return statsmodels' other summary, whose `tables` are frames."""
        summary, names = TextSummary2(), parameter_names(self.model, xname)
        summary.add_base(self, alpha, float_format, title or self._title, names, yname)
        for note in self._notes():
            summary.add_text(f"{note}.")
        return summary
