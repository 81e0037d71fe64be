"""The results of a regression."""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import populate_wrapper
from statsmodels.iolib.smpickle import save_pickle

from .._core import Floats
from .._formats import FORMAT, require_format
from ._analysis import diagnostics, likelihood_ratio
from ._analysis.diagnostics import SimulationTest, simulation_test
from ._analysis.effects import average_effects
from ._analysis.fitted import Fitted
from ._analysis.likelihood_ratio import LRTest, Refits, require_nested, require_same_rows
from ._analysis.summary import reml_advice
from ._fitting.constraints import constrain
from ._fitting.covariance import Covariance
from ._fitting.problem import Problem
from ._linalg.matrices import Matrix, plain_matrix, restored_matrix
from ._statsmodels_results import StatsmodelsResults
from ._wrapper import ResultsWrapper

_KEPT_WITHOUT_ROWS = "deviance", "null_deviance", "pearson_chi2", "llnull", "_poisson_note"


class Estimates(NamedTuple):
    """All that a fit finds. With the model's inputs, this is what a pickle holds."""

    params: Floats
    cov_root: Matrix
    llf: float
    converged: bool
    iterations: int
    at_boundary: tuple[str, ...]
    notes: tuple[str, ...]
    has_intercept: bool
    cov_type: str
    clusters: int | None
    use_t: bool
    negatives: int = 0  # as in `Covariance`
    ml_llf: float | None = None  # the highest plain likelihood, if `llf` is the adjusted one
    constraints: tuple[Floats, Floats] | None = None
    runaway: Matrix | None = None  # as in `Covariance`


class GLMResults(StatsmodelsResults):
    """A fitted regression. Wald tests, intervals and p-values are statsmodels' own.

    Attributes
    ----------
    params, bse
        The mean's coefficients; then `nu`, or `nu_<term>` on the log scale; then `zi_<term>`.
    nu
        A float, or one value for each row if it has its own formula.
    llf, aic, aicc, bic, deviance
        AIC and BIC count every parameter; `df_model` and `df_resid` only the mean's. With
        `reml`, `llf` is the adjusted likelihood, and the criteria are the maximum-likelihood fit's.
    converged : bool
        Whether the likelihood reached its highest value.
    at_boundary : tuple of str
        The parameters that ended on a boundary or ran off, whose Wald tests do not hold.

    Examples
    --------
    >>> from cmpmu import GLM
    >>> results = GLM.from_formula("y ~ 1", {"y": [2, 3, 3, 3, 3, 4]}).fit()
    >>> results.params.index.tolist(), results.test_poisson().pvalue < 0.05
    (['Intercept', 'nu'], True)
    """

    _predicts_lazily = True

    def __init__(self, model: Any, estimates: Estimates) -> None:
        self._covariance = Covariance(estimates.cov_root, estimates.negatives, estimates.runaway)
        LikelihoodModelResults.__init__(self, model, estimates.params, use_t=estimates.use_t)
        del self.normalized_cov_params  # for the property: a wide model's is large, and rarely read
        self._estimates, self.reml = estimates, estimates.ml_llf is not None
        self._ml_llf = estimates.llf if estimates.ml_llf is None else estimates.ml_llf
        self.converged, self.at_boundary = estimates.converged, estimates.at_boundary
        self.cov_type, self.k_constant = estimates.cov_type, int(estimates.has_intercept)
        self.mle_retvals = {"converged": estimates.converged, "iterations": estimates.iterations}
        self.fit_history = {"iteration": estimates.iterations}
        self.nobs, self.n_dropped = model.nobs, model.n_dropped
        self._constraints = estimates.constraints
        bound = 0 if estimates.constraints is None else len(estimates.constraints[1])
        self._parameter_count = len(estimates.params) - bound
        width = self._parameter_count - model.k_extra
        self.df_model, self.df_resid = width - self.k_constant, max(model.wnobs - width, 0.0)
        if estimates.clusters:
            self.df_resid_inference = estimates.clusters - 1

    @cached_property
    def normalized_cov_params(self) -> Floats:
        return self._covariance.matrix

    @property
    def llf(self) -> float:
        return self._estimates.llf

    @property
    def _fitted(self) -> Fitted:
        df = getattr(self, "df_resid_inference", self.df_resid) if self.use_t else np.inf
        return self.model._at(self.params, self._covariance, df)

    @property
    def _whole_problem(self) -> Problem:
        return self.model._whole_problem

    def _in_free_parameters(self, problem: Problem) -> tuple[Problem, Floats]:
        if self._estimates.constraints is None:
            return problem, self.params
        constrained = constrain(problem, *self._estimates.constraints)
        return constrained.problem, self.params[constrained.free]

    @property
    def _free_problem(self) -> tuple[Problem, Floats]:
        return self._in_free_parameters(self._with_rows.problem)

    @property
    def _refits(self) -> Refits:
        problem = self._in_free_parameters(self._whole_problem)[0]
        return Refits(problem, self.llf, lambda: self._ml_llf, self.reml)

    def compare_lr_test(self, smaller: Any, use_f: bool = False) -> LRTest:
        """Test a nested model, fitted to the same rows, against this one.

        The statistic is compared with chi-square(df), or with `use_f` to df * F(df, df_resid).
        After `reml`, models that differ in more than nu are compared by maximum likelihood.
        """
        smaller = getattr(smaller, "_results", smaller)
        if hasattr(smaller, "random_effects"):
            raise ValueError("a GLMM is not nested in a GLM: swap the two")
        if not isinstance(smaller, GLMResults):
            raise TypeError(
                f"smaller must be the results of a cmpmu model, not {type(smaller).__name__}. For "
                "a Poisson model, fit one with nu=1, or use test_poisson()"
            )
        refits, small = self._refits, smaller._refits.problem
        if small.is_in_memory and refits.problem.is_in_memory:
            require_same_rows(self._with_rows.inputs, smaller._with_rows.inputs)
        df = self._parameter_count - smaller._parameter_count
        if df <= 0:
            raise ValueError("smaller must have fewer parameters than this model: swap the two")
        require_nested(refits.problem, small)
        if self.reml and likelihood_ratio.has_same_mean(refits.problem, small):
            return refits.against(small, use_f)
        return refits.test(self._ml_llf - smaller._ml_llf, df, use_f)

    def test_dispersion(
        self, simulations: int = 499, alternative: str = "two-sided", random_state: Any = 0
    ) -> SimulationTest:
        """Test whether the counts spread as the fit says, by refitting to simulated ones.

        The statistic is Pearson's chi-square over its expected size; "greater" tests for
        more spread. An estimated nu takes up the spread as a whole, so this then detects long
        tails and counts wider than geometric. To ask whether nu is 1, use `test_poisson`.
        """
        problem, params = self._free_problem
        return simulation_test(
            problem, params, diagnostics.dispersion_measure, simulations, alternative, random_state
        )

    def test_zeros(
        self, simulations: int = 499, alternative: str = "two-sided", random_state: Any = 0
    ) -> SimulationTest:
        """Test the number of zeros, by refitting to simulated counts.

        The statistic is the observed number over the expected; "greater" tests for too many.
        A hurdle or truncated model has the right number by construction, and gives 1.
        """
        problem, params = self._free_problem
        return simulation_test(
            problem, params, diagnostics.zeros_measure, simulations, alternative, random_state
        )

    def marginal_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each variable's effect on the mean count, averaged over the fitted rows.

        A number's effect is a derivative through every term that uses it; a factor's is the
        difference from its first level. Standard errors are by the delta method.
        """
        return average_effects(self._with_rows, alpha)

    def _notes(self) -> list[str]:
        advice = reml_advice(self, can_refit=not self._fitted.inputs.is_from_dask)
        return [*self._estimates.notes, *filter(None, [self._poisson_note]), *advice]

    def remove_data(self) -> None:
        """Drop the fitted rows from these results, so that they are small and safe to pass on.

        They still summarise, make Wald tests and marginal means, and predict for new rows. The
        model that made them keeps its rows.
        """
        state = self.__getstate__() | {"model": self.model._without_rows()}
        if self._fitted.inputs.removed is None:
            state["kept"] = {name: getattr(self, name) for name in _KEPT_WITHOUT_ROWS}
        self.__dict__.clear()
        self.__setstate__(state)

    def __getstate__(self) -> dict[str, Any]:
        has_rows, root = self._fitted.inputs.removed is None, plain_matrix(self._covariance.root)
        # For Dask data each of these takes passes, so only those already asked for are kept.
        known = {name: vars(self)[name] for name in _KEPT_WITHOUT_ROWS if name in vars(self)}
        runaway = plain_matrix(self._covariance.runaway)
        return {
            "format": FORMAT,
            "model": self.model,
            "estimates": self._estimates._replace(
                use_t=self.use_t, cov_root=root, runaway=runaway
            )._asdict(),
            "kept": {} if has_rows else known,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_format(state)
        estimates = Estimates(**state["estimates"])
        root, runaway = map(restored_matrix, (estimates.cov_root, estimates.runaway))
        GLMResults.__init__(
            self, state["model"], estimates._replace(cov_root=root, runaway=runaway)
        )
        self.__dict__.update(state.get("kept", {}))


class GLMResultsWrapper(ResultsWrapper):
    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results. With `remove_data` the file has no rows, and these keep theirs."""
        stored = type(self)(copy.copy(self._results))
        if remove_data:
            stored.remove_data()
        save_pickle(stored, fname)


populate_wrapper(GLMResultsWrapper, GLMResults)
