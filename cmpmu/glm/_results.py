"""The results of a regression: labelled values, and thin methods over `_analysis`."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from os import PathLike
from typing import IO, TYPE_CHECKING, Any, Literal, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.iolib.smpickle import load_pickle, save_pickle
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from .._checks import BoundaryWarning, RefusalError, listed, warn
from .._core import Floats
from .._formats import FORMAT
from ..dist._types import Frozen
from ._analysis import diagnostics, plots, profile
from ._analysis.autocorrelation import autocorrelations, draw_autocorrelations
from ._analysis.diagnostics import SimulationTest, simulation_test
from ._analysis.effects import average_effects
from ._analysis.fitted import Fitted, critical_value, labelled, reference
from ._analysis.grid import column_for, reference_grid
from ._analysis.joint_tests import joint_tests
from ._analysis.lags import steps_of
from ._analysis.likelihood_ratio import (
    LRTest,
    Refits,
    boundary_pvalue,
    null_problem,
    require_nested,
    require_same_rows,
    require_same_smooths,
)
from ._analysis.means import MarginalMeans
from ._analysis.prediction import (
    NewRows,
    Prediction,
    averaging_weights,
    checked_parameters,
    delta_prediction,
    mean_prediction,
    read_counts,
    read_which,
)
from ._analysis.series_residuals import independent_residuals, mixed_residuals
from ._analysis.smooth_values import smooth_values
from ._analysis.smooths import plot_smooths, smooth_notes, smooth_table
from ._analysis.statsmodels_views import Influence, Margins, observed_leverage
from ._analysis.summary import (
    Summary,
    Summary2,
    SummaryTable,
    censoring_note,
    nesting_note,
    parameter_names,
    poisson_note,
    reml_advice,
    smooths_table,
    summarise,
    with_df_column,
)
from ._analysis.terms import level_coding, read_constraints, terms_of, with_baseline_note
from ._analysis.variances import covariance_count
from ._data.new_rows import NewData
from ._engine import Estimates, best_llf
from ._fitting.constraints import constrain
from ._fitting.fit import fit_problem
from ._fitting.poisson import is_poisson, poisson_llf
from ._fitting.problem import Problem
from ._fitting.smoothness import Smoothness
from ._likelihoods import Likelihood
from ._linalg.matrices import are_equal, require_room, side_by_side
from ._migration import current_results
from ._mixed.check import Accuracy
from ._mixed.structures import added_variances
from ._model import Model
from ._options import (
    Alternative,
    Column,
    DataLike,
    Hypothesis,
    IntervalMethod,
    RandomState,
    Table,
    Vector,
    require_effects,
    with_advice,
)
from ._predictors import DISPERSION, MEAN
from ._rows import for_the_user
from ._stored import covariance_state, effects_state, restored_covariance, restored_effects

if TYPE_CHECKING:  # statsmodels has no types, so a subclass of it would seem to have every member
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    _Base = object
    computed = property
else:

    class _Base(LikelihoodModelResults, LikelihoodResultsWrapper):
        """Tools such as Stargazer know labelled results by the class of statsmodels' wrapper."""

        # These results label their values themselves, so nothing is passed on to inner ones.
        __getattribute__ = object.__getattribute__
        __dir__ = object.__dir__

    class computed:
        """A property that a user may overwrite, as with any attribute of statsmodels' results."""

        def __init__(self, function: Callable[[Any], Any]) -> None:
            self.function, self.__doc__ = function, function.__doc__

        def __get__(self, results: Any, owner: type | None = None) -> Any:
            return self if results is None else self.function(results)


_ENDLESS_DF = 1e10  # scipy's F distribution takes no infinity
_USE_WALD = "use Wald's tests and intervals, the table `smooths`, or aic"
_MEANS_NOTES = {
    "zero": "For a typical group, whose random effects are 0.",
    "average": "Averaged over the population of groups.",
    "fitted": "Given the fitted effects of these groups, and averaged over any other grouping.",
}


def _as_names(given: str | Sequence[str] | None) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(given)


def _full_count(problem: Problem) -> int:
    return len(problem.names) + covariance_count(problem.groupings)


class Results(_Base):
    """The members that `GLMResults` and `GLMMResults` share."""

    _kept_without_rows: tuple[str, ...] = (
        "deviance",
        "null_deviance",
        "pearson_chi2",
        "llnull",
        "_poisson_note",
        "_ml_llf",
    )
    use_t = False  # a plain attribute, where statsmodels has a property
    df_resid_inference: int  # only with clusters

    def __init__(self, model: Model, estimates: Estimates) -> None:
        self.model, self._estimates = model, estimates
        self._is_labelled = model._schema.is_labelled
        self._covariance_matrix = cache(lambda: estimates.covariance.matrix)  # it can be large
        self.reml, self.use_t = estimates.reml, estimates.use_t
        self.converged, self.at_boundary = estimates.converged, estimates.at_boundary
        self.cov_type, self.k_constant = estimates.cov_type, int(estimates.has_intercept)
        self.mle_retvals = {"converged": estimates.converged, "iterations": estimates.iterations}
        self.fit_history = {"iteration": estimates.iterations}
        self.nobs, self.n_dropped, self.scale = model.nobs, model.n_dropped, 1.0
        free = len(estimates.params) - (
            len(estimates.constraints[1]) if estimates.constraints else 0
        )
        self._parameter_count: Any = free + covariance_count(model._problem.groupings)
        of_mean: Any = free - model.k_extra
        if (smoothness := estimates.smoothness) is not None:
            self._parameter_count += float(smoothness.edf.sum()) - free + smoothness.df_for_choosing
            of_mean = float(smoothness.edf[:of_mean].sum())
        self.df_model, self.df_resid = of_mean - self.k_constant, max(model.wnobs - of_mean, 0.0)
        if estimates.clusters:
            self.df_resid_inference = estimates.clusters - 1

    # What the other members start from

    @property
    def _results(self) -> Self:
        """The same results without labels, under the name by which statsmodels looks for them."""
        bare = object.__new__(type(self))
        for name, value in vars(self).items():
            if not isinstance(getattr(Results, name, None), computed):
                vars(bare)[name] = value
        bare._is_labelled = False
        # statsmodels' tests would read these two if a user set them, and then contradict `bse`.
        bare.scale = 1.0
        vars(bare).pop("cov_params_default", None)
        return bare

    @property
    def _fitted(self) -> Fitted:
        df = getattr(self, "df_resid_inference", self.df_resid) if self.use_t else np.inf
        model, estimates = self.model, self._estimates
        found = estimates.params, estimates.covariance, df, estimates.components
        satterthwaite = estimates.satterthwaite if self.use_t else None
        return Fitted(model._schema, model._rows, model._problem, *found, satterthwaite)

    @property
    def _with_rows(self) -> Fitted:
        self.model._rows.in_memory()
        return self._fitted

    def _for_checks(self, random_state: RandomState = 0) -> tuple[Fitted, RandomState]:
        """Return the fit under which the counts are independent, and the randomness left."""
        return self._with_rows, random_state

    def _bare_with_df(self, df: Any) -> Self:
        """Return the results on which statsmodels makes a test with these degrees of freedom."""
        bare = self._results
        bare.df_resid_inference = np.minimum(df, _ENDLESS_DF)
        return bare

    def _by_parameter(self, values: Floats) -> Any:
        values = values.copy()  # the user may edit it, and the estimates must stay
        if not self._is_labelled:
            return values
        is_covariance = np.ndim(values) == 2
        names = pd.Index(self.model._cov_labels if is_covariance else self.model._param_labels)
        return labelled(values, names, names)

    def _by_row(self, function: Callable[[Problem, Floats], Floats]) -> Vector:
        fitted = self._with_rows
        values = function(fitted.problem, fitted.params)
        return fitted.by_row(values) if self._is_labelled else values

    @property
    def _log_lambdas(self) -> Floats:
        smoothness = self._estimates.smoothness
        return np.empty(0) if smoothness is None else smoothness.log_lambdas

    @property
    def _is_parametric(self) -> np.ndarray:
        """Which parameters belong to no smooth."""
        is_parametric = np.ones(len(self._estimates.params), dtype=bool)
        for at in self.model._problem.smooth_places:
            is_parametric[at] = False
        return is_parametric

    def _in_free_parameters(self, problem: Problem) -> tuple[Problem, Floats]:
        """Return a problem in the parameters that no constraint fixes, and their estimates.

        Any smooths keep their fitted smoothness.
        """
        if problem.has_smooths:
            return problem.with_smoothing(self._log_lambdas), self._estimates.params
        if self._estimates.constraints is None:
            return problem, self._estimates.params
        constrained = constrain(problem, *self._estimates.constraints)
        return constrained.problem, self._estimates.params[constrained.free]

    def _independent_rows(self, member: str) -> tuple[Problem, Floats]:
        """Return the same for the fitted rows, for a member that takes them as independent."""
        return self._in_free_parameters(self._with_rows.problem)

    @property
    def _refits(self) -> Refits:
        problem = self._in_free_parameters(self.model._whole_problem)[0]
        best = partial(best_llf, nodes=self._estimates.nodes)
        likelihoods = self.llf, lambda: self._ml_llf, self.reml
        return Refits(problem, *likelihoods, best, self._comparable, self.df_resid)

    def _likelihood(self, reml: bool) -> Likelihood:
        return Likelihood(self.llf if reml else self._ml_llf)

    def _comparable(self, problem: Problem, reml: bool) -> float:
        """Return a restricted model's log-likelihood, by the method of this one's."""
        own, estimates = self.model._problem, self._estimates
        is_regular = estimates.converged and not (estimates.at_boundary or estimates.constraints)
        is_regular &= own.has_constant_nu and estimates.cov_type == "nonrobust" and not reml
        if is_regular and is_poisson(problem) and problem.names == own.predictors[MEAN].names:
            at = own.slices[MEAN]
            start = estimates.params[at], estimates.covariance.root[at], estimates.params[at.stop]
            if (found := poisson_llf(problem, *start)) is not None:
                return found
        return best_llf(problem, reml)

    def _unconstrained_refits(self, member: str) -> Refits:
        self.model._problem.require_no_smooths(member, _USE_WALD)
        if self._estimates.constraints is not None:
            raise RefusalError(f"{member} needs a fit without constraints: use lr_test")
        return self._refits

    # Estimates and Wald's inference

    @computed
    def params(self) -> Vector:
        """The estimates.

        First come the mean's coefficients. Then comes `nu`, or with a formula for it, `nu_<term>`
        on the log scale. Last come those of any zero part, as `zi_<term>`.
        """
        return self._by_parameter(self._estimates.params)

    @computed
    def bse(self) -> Vector:
        """The standard errors."""
        return self._by_parameter(self._estimates.covariance.errors())

    @computed
    def tvalues(self) -> Vector:
        """The estimates over their standard errors."""
        errors = self._estimates.covariance.errors()  # 0 for a coefficient that a constraint fixes
        return self._by_parameter(self._estimates.params / np.where(errors > 0, errors, np.nan))

    @computed
    def pvalues(self) -> Vector:
        """The two-sided p-values of `tvalues`."""
        return self._by_parameter(
            2 * reference(self._fitted.df_of()).sf(abs(self._results.tvalues))
        )

    @computed
    def nu(self) -> float | Any:
        """The dispersion: a number, or one for each row if it has its own formula."""
        problem = self.model._problem
        if problem.has_nu_formula:
            return self._by_row(lambda rows, params: rows.row_parameters(params)[DISPERSION])
        if problem.has_constant_nu:
            return self._estimates.params[problem.slices[DISPERSION]].item()
        return problem.fixed_nu

    @computed
    def normalized_cov_params(self) -> Table:
        """The covariance of the estimates."""
        return self._by_parameter(self._covariance_matrix())

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> Table:
        """Return the covariance of the estimates, or of linear combinations of them.

        Parameters
        ----------
        r_matrix : array_like, optional
            A matrix M, for the covariance of `M params`.
        column : array_like, optional
            The positions of the parameters to keep.
        scale : float, optional
            A factor to multiply the covariance by.
        cov_p : array_like, optional
            A covariance to use in place of the fit's own.
        other : array_like, optional
            A second matrix N, for the covariance of `M params` with `N params`.

        Returns
        -------
        DataFrame or ndarray
            The covariance matrix.
        """
        found = LikelihoodModelResults.cov_params(
            self._results, r_matrix, column, scale, cov_p, other
        )
        return self._by_parameter(found) if r_matrix is None and column is None else found

    def conf_int(
        self,
        alpha: float = 0.05,
        cols: ArrayLike | slice | None = None,
        *,
        method: IntervalMethod = "wald",
    ) -> Table:
        """Return confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals cover with a probability of 1 - `alpha`.
        cols : array_like or slice, optional
            The positions of the parameters. By default, all.
        method : {"wald", "profile"}, default "wald"
            Wald's intervals are symmetric, but that of a constant nu ends at 0. Profile intervals
            take more fits, follow a skewed likelihood, and may end at infinity. They assume that
            the distribution is right, whatever `cov_type` is.

        Returns
        -------
        DataFrame or ndarray
            A row for each parameter. Column 0 has the lower limit, and column 1 the upper.
        """
        fitted, chosen = self._fitted, cast(Any, slice(None) if cols is None else cols)
        if np.asarray(chosen).dtype.kind == "U":
            raise RefusalError("cols must hold positions. For names, use conf_int().loc[names]")
        places = np.arange(len(fitted.params))[chosen]
        if method == "wald":
            margins = critical_value(alpha, fitted.df_of()) * fitted.covariance.errors()
            limits = np.column_stack([fitted.params - margins, fitted.params + margins])
            if fitted.problem.has_constant_nu:
                at = fitted.problem.slices[DISPERSION]
                limits[at] = limits[at].clip(0)
            limits = limits[places]
        elif method == "profile":
            refits = self._unconstrained_refits("a profile")
            fitted = replace(fitted, df=self.df_resid if self.use_t else np.inf)
            limits = profile.profile_intervals(fitted, refits, alpha, self.at_boundary, places)
        else:
            raise RefusalError(f"method must be 'wald' or 'profile', not {method!r}")
        return (
            pd.DataFrame(limits, pd.Index(self.model._param_labels)[places])
            if self._is_labelled
            else limits
        )

    def conf_int_nu(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the profile-likelihood interval for a constant nu.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals cover with a probability of 1 - `alpha`.

        Returns
        -------
        tuple of float
            The lower and the upper limit. They may be 0 and inf.
        """
        return profile.nu_interval(self._fitted, self._refits, alpha, self.at_boundary)

    def rate_ratios(self, alpha: float = 0.05, method: IntervalMethod = "wald") -> pd.DataFrame:
        """Return the factor by which each term multiplies the mean.

        These are exp of the mean's coefficients, so the model must have the log link. The
        intercept's row is the rate at the baseline. With `zeros`, they are ratios of `mu`.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals cover with a probability of 1 - `alpha`.
        method : {"wald", "profile"}, default "wald"
            The kind of interval, as in `conf_int`.

        Returns
        -------
        DataFrame
            For each coefficient, its `ratio`, `se`, `lower` and `upper`, and Wald's `pvalue`.

        Examples
        --------
        >>> from cmpmu import GLM
        >>> data = {"y": [2, 3, 4, 4, 6, 8], "dose": ["low"] * 3 + ["high"] * 3}
        >>> results = GLM.from_formula("y ~ dose", data).fit()
        >>> results.rate_ratios()["ratio"].round(6).to_dict()
        {'Intercept': 6.0, 'dose[T.low]': 0.5}
        """
        problem, bare = self.model._problem, self._results
        if not problem.has_log_link:
            raise RefusalError("rate_ratios needs the log link: compare marginal_means instead")
        at = problem.slices[MEAN]
        with np.errstate(over="ignore"):  # a coefficient that has run off has endless limits
            ratio, lower, upper = np.exp(
                [bare.params[at], *bare.conf_int(alpha, at, method=method).T]
            )
        columns = {"ratio": ratio, "se": ratio * bare.bse[at], "lower": lower, "upper": upper}
        table = pd.DataFrame(columns | {"pvalue": bare.pvalues[at]}, problem.predictors[MEAN].names)
        return table[self._is_parametric[at]]

    @property
    def smooths(self) -> pd.DataFrame:
        """A table of the smooth terms.

        The column `edf` has the effective degrees of freedom, which are 1 for a straight line.
        `statistic`, `df` and `pvalue` test whether the term has any effect. A smooth with a factor
        as `by` has a row for each level.
        """
        return smooth_table(self._fitted, self._estimates.smoothness)

    def smooth_values(
        self,
        term: str,
        at: DataLike = None,
        *,
        slope: bool | str = False,
        simultaneous: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return a smooth's values, or its slopes, with standard errors and limits.

        They are on the scale of the term's predictor, such as the log mean.

        Parameters
        ----------
        term : str
            One of the rows of `smooths`, such as "s(x)", "s(x):g[a]" or "nu_s(x)".
        at : dict or frame, optional
            The smooth's variables, with one point to a row. For a computed variable, you may give
            the columns that it reads. By default, an even grid over the fitted range.
        slope : bool or str, default False
            Gives the derivative in the smooth's variable; for a surface, name the variable. It is
            per day for dates and durations, and per period for periods.
        simultaneous : bool, default False
            Widens the limits, so that they cover all the points at once.
        alpha : float, default 0.05
            The limits cover with a probability of 1 - `alpha`.

        Returns
        -------
        DataFrame
            A row for each point, with the variables and then `value`, `se`, `lower` and `upper`.
            A variable that has one of those names gets an underscore after it.

        Examples
        --------
        >>> from cmpmu import GLM
        >>> data = {"x": range(9), "y": [3, 9, 20, 33, 41, 35, 19, 10, 4]}
        >>> results = GLM.from_formula("y ~ s(x, k=5)", data, nu=1).fit()
        >>> slopes = results.smooth_values("s(x)", at={"x": [2, 4, 6]}, slope=True)
        >>> (slopes["lower"] > 0).tolist(), (slopes["upper"] < 0).tolist()
        ([True, False, False], [False, False, True])
        """
        return smooth_values(self._fitted, term, at, slope, simultaneous, alpha)

    def t_test(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each row of a linear hypothesis by itself.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypothesis `M params = delta`: a text such as "x1 = x2", a matrix M, or a pair (M,
            delta). M may cover the mean's coefficients alone.
        cov_p : array_like, optional
            A covariance to use in place of the fit's own.
        use_t : bool, optional
            Whether to use the t distribution in place of the normal. By default, as in the fit.

        Returns
        -------
        ContrastResults
            The test, as in statsmodels. Print it, or read its `statistic` and `pvalue`.
        """
        hypothesis = read_constraints(r_matrix, self.model._problem)
        bare, fitted = self._results, self._fitted
        if fitted.satterthwaite is not None:
            df = fitted.df_of(hypothesis[0])
            bare = self._bare_with_df(df if len(df) > 1 else df.item())
        return LikelihoodModelResults.t_test(bare, hypothesis, cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
        """Test all rows of a linear hypothesis together.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypothesis `M params = delta`: a text such as "x1 = x2", a matrix M, or a pair (M,
            delta). M may cover the mean's coefficients alone.
        cov_p : array_like, optional
            A covariance to use in place of the fit's own.
        invcov : array_like, optional
            The inverse of the covariance of `M params`, in place of the fit's own.
        use_f : bool, optional
            Whether to use the F distribution in place of the chi-square. By default, as `use_t`.
        df_constraints : int, optional
            The test's degrees of freedom. By default, the number of rows of M.
        scalar : bool, default True
            Whether the statistic is a number, and not an array.

        Returns
        -------
        ContrastResults
            The test, as in statsmodels. Print it, or read its `statistic` and `pvalue`.
        """
        matrix, delta = read_constraints(r_matrix, self.model._problem)
        if cov_p is None and invcov is None:
            # statsmodels would take constraints of very different scales for dependent ones.
            scale = self._estimates.covariance.errors(matrix)
            scale[~(scale > 0)] = 1
            matrix, delta = matrix / scale[:, None], delta / scale
            if (parting := self._estimates.covariance.decorrelation(matrix)) is not None:
                matrix, delta, invcov = parting @ matrix, parting @ delta, np.eye(len(delta))
        options = {
            "cov_p": cov_p,
            "invcov": invcov,
            "use_f": use_f,
            "df_constraints": df_constraints,
        }
        bare, satterthwaite = self._results, self._estimates.satterthwaite
        if satterthwaite is not None:
            bare = self._bare_with_df(
                satterthwaite.joint_df(matrix, self._estimates.covariance.root)
            )
        return LikelihoodModelResults.wald_test(bare, (matrix, delta), **options, scalar=scalar)

    def f_test(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None, invcov: ArrayLike | None = None
    ) -> ContrastResults:
        """Test all rows of a linear hypothesis together, by the F distribution.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypothesis `M params = delta`: a text such as "x1 = x2", a matrix M, or a pair (M,
            delta). M may cover the mean's coefficients alone.
        cov_p : array_like, optional
            A covariance to use in place of the fit's own.
        invcov : array_like, optional
            The inverse of the covariance of `M params`, in place of the fit's own.

        Returns
        -------
        ContrastResults
            The test, as in statsmodels. Print it, or read its `statistic` and `pvalue`.
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypothesis]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test that each term's coefficients are all 0, as statsmodels does.

        A term that is part of an interaction is thus tested only at the other variables' baselines,
        and the printed table says so. `joint_tests` averages over those variables instead.

        Smooth terms are left out: their tests are in `smooths`.

        Parameters
        ----------
        skip_single : bool, default False
            Leaves out the terms that have one column.
        extra_constraints : list of tuple, optional
            Further tests, each a name and a hypothesis as for `wald_test`.
        combine_terms : list of str, optional
            For each text, one more test of all the parameters whose names contain it.
        scalar : bool, default True
            Whether each statistic is a number, and not an array.

        Returns
        -------
        WaldTestResults
            The tests, as in statsmodels. Print it, or read its `table`.
        """
        rows, slices = np.eye(len(self.params)), self.model._problem.slices
        terms = [
            (t.name, t.hypothesis @ rows[slices[t.kind]][t.at]) for t in terms_of(self._fitted)
        ]
        tests = [
            *(term for term in terms if len(term[1]) > skip_single),
            *(extra_constraints or []),
        ]
        table = LikelihoodModelResults.wald_test_terms(
            self._results, True, tests, combine_terms, scalar
        )
        return with_baseline_note(table, self._fitted)

    def joint_tests(self) -> pd.DataFrame:
        """Test each term, averaged over the other variables: Wald's tests of type III.

        As in `marginal_means`, other factors are averaged with equal weights on the scale of the
        link, and other numbers stand at their means. So the tests do not depend on the coding of
        a factor, or on the order of its levels.

        Terms that read the same variables, such as `x` and `I(x**2)`, share a row. Intercepts are
        left out, and so are smooth terms, whose tests are in `smooths`.

        Returns
        -------
        DataFrame
            For each term of the mean, of nu and of the zero part: the chi-square `statistic`, its
            `df` and its `pvalue`. With `use_t` the statistic is F, and `df_denom` has the
            denominator's degrees of freedom, which for a mixed model are Satterthwaite's.

        Examples
        --------
        >>> from cmpmu import GLM
        >>> data = {"y": [2, 3, 4, 4, 6, 8, 9, 14], "a": list("ppppqqqq"), "b": list("uuvvuuvv")}
        >>> GLM.from_formula("y ~ a * b", data, nu=1).fit().joint_tests().round(2)
             statistic  df  pvalue
        a         9.89   1    0.00
        b         2.12   1    0.15
        a:b       0.00   1    0.97
        """
        return joint_tests(self._fitted, self.use_t, self._estimates.clusters)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Test the difference between each two levels of a factor.

        If the factor is part of an interaction, the differences hold only at the other factor's
        baseline. `marginal_means` averages over the other factor instead.

        Parameters
        ----------
        term_name : str
            The factor, as the formula writes it.
        method : str or list of str, default "hs"
            The correction for several tests, by its name in statsmodels' `multipletests`.
        alpha : float, default 0.05
            The level of the tests.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        MultiCompResult
            The tests, as in statsmodels. Its `result_frame` is the table.
        """
        levels, coding, at = level_coding(self._fitted, term_name)
        labels = levels if factor_labels is None else list(factor_labels)
        if len(labels) != len(levels):
            raise RefusalError(f"factor_labels must hold one label for each of {levels}")
        require_room(len(levels) * (len(levels) - 1) // 2, len(self.params), "t_test_pairwise")
        first, second = np.triu_indices(len(levels), 1)
        contrasts = np.zeros((len(first), len(self.params)))
        contrasts[:, at] = coding[second] - coding[first]
        names = [f"{labels[b]}-{labels[a]}" for a, b in zip(first, second, strict=True)]
        table = t_test_multi(self._results, contrasts, method, alpha, contrast_names=names)
        parts = {"result_frame": table, "contrasts": contrasts, "contrast_labels": names}
        return MultiCompResult(**parts, term=term_name, term_encoding_matrix=coding)

    # Likelihoods and their ratios

    @computed
    def llf(self) -> float:
        """The log-likelihood. With `reml` it is the restricted one."""
        return self._estimates.llf

    @cached_property
    def _ml_llf(self) -> float:
        """The highest plain log-likelihood."""
        return self.llf if self._estimates.ml_llf is None else self._estimates.ml_llf

    @computed
    def aic(self) -> float:
        """Akaike's information criterion. Of two fits to the same rows, the lower is better.

        It counts every parameter, and uses the plain likelihood even after `reml`. For smooths it
        counts effective parameters.
        """
        return self.info_criteria("aic")

    @computed
    def aicc(self) -> float:
        """AIC with Hurvich and Tsai's correction for small samples."""
        count, spare = self._parameter_count, self.model.wnobs - self._parameter_count - 1
        return self.aic + 2 * count * (count + 1) / spare if spare > 0 else np.inf

    @computed
    def bic(self) -> float:
        """The Bayesian information criterion, with the parameters counted as in `aic`."""
        return self.info_criteria("bic")

    @computed
    def bic_llf(self) -> float:
        """The same as `bic`, under the name that statsmodels' GLM uses."""
        return self.bic

    def info_criteria(self, crit: str, *, dk_params: float = 0) -> float:
        """Return an information criterion.

        Parameters
        ----------
        crit : {"aic", "bic"}
            The criterion.
        dk_params : float, default 0
            A number to add to the count of parameters.

        Returns
        -------
        float
            Its value. Lower is better.
        """
        prices = {"aic": 2.0, "bic": float(np.log(self.model.wnobs))}
        if crit.lower() not in prices:
            raise RefusalError(f"crit must be 'aic' or 'bic', not {crit!r}")
        return prices[crit.lower()] * (self._parameter_count + dk_params) - 2 * self._ml_llf

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood with one mean, nu and share of zeros, and the same random effects."""
        return self._comparable(null_problem(self.model._whole_problem), False)

    @computed
    def llr(self) -> float:
        """Twice the gain in log-likelihood over the null model of `llnull`."""
        return 2 * (self._ml_llf - self.llnull)

    @computed
    def llr_pvalue(self) -> float:
        """The p-value of `llr`."""
        problem = self.model._problem
        problem.require_no_smooths("llr_pvalue", _USE_WALD)
        in_null = len(problem.predictors) + covariance_count(problem.groupings)
        return float(stats.chi2.sf(self.llr, self._parameter_count - in_null))

    @computed
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared."""
        return self.pseudo_rsquared("mcf")

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Return a pseudo R-squared, which compares the likelihood with `llnull`.

        Parameters
        ----------
        kind : {"cs", "mcf"}, default "cs"
            Cox and Snell's, or McFadden's.

        Returns
        -------
        float
            A share, which is 0 for a model that is no better than the null model.
        """
        if kind.lower().startswith("mcf"):
            return 1 - self._ml_llf / self.llnull if self.llnull else np.nan
        if kind.lower().startswith("cox") or kind.lower() in ("cs", "lr"):
            return float(-np.expm1(-self.llr / self.model.wnobs))
        raise RefusalError(f"kind must be 'cs' or 'mcf', not {kind!r}")

    def compare_lr_test(self, smaller: "Results", use_f: bool = False) -> LRTest:
        """Test whether this model fits better than a smaller one, by their likelihood ratio.

        If this model adds random effects, the p-value allows for their variances being on the
        boundary, at 0, in the smaller one.

        After `reml`, two models with the same mean are compared by their restricted likelihoods;
        with random effects, only if both are mixed REML fits. Other pairs are compared by maximum
        likelihood.

        Parameters
        ----------
        smaller : GLMResults or GLMMResults
            A fit to the same rows, of a model that is a special case of this one.
        use_f : bool, default False
            Compares the statistic with `df * F(df, df_resid)` in place of a chi-square, which suits
            small samples.

        Returns
        -------
        LRTest
            The statistic, its p-value and its degrees of freedom.

        Examples
        --------
        >>> from cmpmu import GLM
        >>> data = {"y": [2, 3, 4, 4, 6, 8], "dose": ["low"] * 3 + ["high"] * 3}
        >>> results = GLM.from_formula("y ~ dose", data).fit()
        >>> test = results.compare_lr_test(GLM.from_formula("y ~ 1", data).fit())
        >>> test.df, test.pvalue < 0.05
        (1, True)
        """
        if not isinstance(smaller, Results):
            raise TypeError(
                f"smaller must be the results of a cmpmu model, not {type(smaller).__name__}. For "
                "a Poisson model, fit one with nu=1, or use test_poisson()"
            )
        refits, small = self._refits, smaller._refits.problem
        large = refits.problem
        df = _full_count(large) - _full_count(small)
        if large.has_smooths or small.has_smooths:
            require_same_smooths(large, small)
        if small.groupings and not large.groupings:
            raise RefusalError("a GLMM is not nested in a GLM: swap the two")
        if large.groupings or (large.is_in_memory and small.is_in_memory):
            require_same_rows(self.model._rows.in_memory(), smaller.model._rows.in_memory())
        if df <= 0:
            cure = "swap the two" if df else "with as many, compare their aic"
            raise RefusalError(f"smaller must have fewer parameters than this model: {cure}")
        given_nodes = {own._estimates.given_nodes for own in (self, smaller)} - {None}
        if small.groupings and len(given_nodes) > 1:
            raise RefusalError(
                "the two likelihoods are approximated differently: use the same nodes"
            )
        require_nested(large, small)
        added = added_variances(large.groupings, small.groupings)
        if added and use_f:
            raise RefusalError("use_f does not apply to a test of variances")
        may_restrict = not large.groupings or (small.groupings and smaller.reml)
        if self.reml and may_restrict and refits.has_same_mean(small):
            is_known = smaller.reml and are_equal(
                *(p.predictors[MEAN].matrix for p in (large, small))
            )
            if is_known:
                gain = self._likelihood(True).gain_over(smaller._likelihood(True))
            else:
                gain = self.llf - refits.restricted_llf(small)
        else:
            gain = self._likelihood(False).gain_over(smaller._likelihood(False))
        test = refits.test(gain, df, use_f)
        return test._replace(pvalue=boundary_pvalue(test.statistic, df, added)) if added else test

    def lr_test(self, constraints: Hypothesis, use_f: bool = False) -> LRTest:
        """Test a linear constraint on the mean's coefficients, by fitting again under it.

        Parameters
        ----------
        constraints : str, array_like or tuple
            The constraint `M beta = delta`: a text such as "x1 = x2, x3 = 0", a matrix M, or a pair
            (M, delta).
        use_f : bool, default False
            Compares the statistic with `df * F(df, df_resid)` in place of a chi-square, which suits
            small samples.

        Returns
        -------
        LRTest
            The statistic, its p-value and its degrees of freedom.
        """
        problem, own = self.model._whole_problem, self._estimates.constraints
        problem.require_no_smooths("lr_test", _USE_WALD)
        every = [read_constraints(constraints, problem), *filter(None, [own])]
        matrix, delta = map(np.concatenate, zip(*every, strict=True))
        return self._refits.against(constrain(problem, matrix, delta).problem, use_f)

    def test_poisson(self, use_f: bool = False) -> LRTest:
        """Test whether the counts are Poisson: whether nu is 1 in every row.

        Parameters
        ----------
        use_f : bool, default False
            Compares the statistic with `df * F(df, df_resid)` in place of a chi-square, which suits
            small samples.

        Returns
        -------
        LRTest
            The statistic, its p-value and its degrees of freedom.
        """
        return self._refits.against_poisson(use_f)

    def drop1(self, use_f: bool = False) -> pd.DataFrame:
        """Test each term by fitting again without it.

        Intercepts stay, and so does a term that is part of an interaction. The fits are by maximum
        likelihood.

        Parameters
        ----------
        use_f : bool, default False
            Compares the statistic with `df * F(df, df_resid)` in place of a chi-square, which suits
            small samples.

        Returns
        -------
        DataFrame
            For each dropped term, the smaller fit's `llf` and `aic`, and the test's `df`,
            `statistic` and `pvalue`.
        """
        refits = self._unconstrained_refits("drop1")
        return refits.drop1(terms_of(self._fitted), self.aic, use_f)

    # Prediction

    def _prediction(
        self,
        fitted: Fitted,
        rows: NewRows,
        which: str | None,
        average: bool,
        agg_weights: Any,
        y_values: Any,
        row_labels: Any,
        are_fitted_rows: bool,
        new_variances: Floats | None = None,
    ) -> Prediction:
        quantity = read_which("mean" if which is None else which, fitted.problem)
        if agg_weights is not None and not average:
            raise RefusalError("agg_weights needs average=True")
        own = fitted.problem.weights if are_fitted_rows else None
        weights = averaging_weights(agg_weights, rows, own) if average else None
        if row_labels is not None:
            rows = rows._replace(labels=pd.Index(row_labels))
        if quantity == "mean" and not average:
            return mean_prediction(fitted, rows, which is None, new_variances)
        counts = read_counts(quantity, y_values, fitted.rows, rows)
        return delta_prediction(fitted, rows, quantity, counts, weights, new_variances)

    def _frozen(self, rows: NewRows) -> Frozen:
        parameters = checked_parameters(rows.problem, self._estimates.params, rows.labels)
        return rows.problem.family.distribution(*parameters)

    @with_advice
    def design_matrix(
        self,
        exog: DataLike = None,
        *,
        offset: Column = 0.0,
        exposure: Column = 1.0,
        exog_nu: DataLike = None,
        exog_zi: DataLike = None,
        exog_infl: DataLike = None,
        transform: bool = True,
    ) -> Table:
        """Return the columns that the parameters multiply.

        Parameters
        ----------
        exog : frame, dict or matrix, optional
            New data for a model with a formula, or else a design matrix. By default, the fitted
            rows.
        offset, exposure : array_like or str, optional
            They are accepted as in `predict`, and are not among the columns.
        exog_nu, exog_zi, exog_infl : matrix, optional
            The new rows' columns for nu and for the zeros, if the model got those as matrices.
        transform : bool, default True
            With False, `exog` is a design matrix even if the model has a formula.

        Returns
        -------
        DataFrame or matrix
            The columns of the mean, then any of log nu, then any of the zero part.
        """
        model, kinds = self.model, self.model._schema.names
        problem, index = model._new_rows(
            NewData(exog, offset, exposure, exog_nu, exog_zi, exog_infl, transform)
        )
        joined = side_by_side([problem.predictors[kind].matrix for kind in kinds])
        matrix = for_the_user(joined, model._schema, model._rows, kinds, "design_matrix")
        return labelled(matrix, index, [name for names in kinds.values() for name in names])

    def marginal_means(
        self,
        variables: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        exposure: float | None = None,
        offset: float | None = None,
        which: Literal["mean", "mu"] = "mean",
        alpha: float = 0.05,
        df: float | None = None,
        effects: Literal["zero", "average", "fitted"] = "zero",
    ) -> MarginalMeans:
        """Return the mean count at each level of some variables, as R's emmeans does.

        The other factors are averaged with equal weights, on the scale of the link, and the other
        numbers stand at their means. A number with only two values counts as a factor. Nested
        factors are averaged over the combinations that exist.

        Parameters
        ----------
        variables, by : str or list of str, optional
            Columns of the data, or factors that the formula computes, such as "C(day.dt.month)".
            Means are compared across `variables`, within each group of `by`.
        at : dict, optional
            A value or a list of values for any column, in place of its levels or its mean.
        exposure, offset : float, optional
            By default, their means in the data. Pass `exposure=1` for rates. In a model with only
            one of the two, a value for the other takes its place.
        which : {"mean", "mu"}, default "mean"
            For a model with `zeros`: the counts' mean, or that of the underlying distribution.
        alpha : float, default 0.05
            The intervals cover with a probability of 1 - `alpha`.
        df : float, optional
            Degrees of freedom for t intervals. By default, as for the coefficients.
        effects : {"zero", "average", "fitted"}, default "zero"
            For a mixed model: means for a typical group, over the population of groups, or for the
            groups that `variables`, `by` or `at` name. Other groupings are then averaged.

        Returns
        -------
        MarginalMeans
            The `table` of means, with the methods `pairwise` and `plot`.

        Examples
        --------
        >>> from cmpmu import GLM
        >>> data = {"y": [2, 3, 4, 4, 6, 8], "dose": ["low"] * 3 + ["high"] * 3}
        >>> means = GLM.from_formula("y ~ dose", data).fit().marginal_means("dose")
        >>> means.table["mean"].round(6).to_dict(), means.pairwise()["ratio"].round(6).to_dict()
        ({'high': 6.0, 'low': 3.0}, {'high / low': 2.0})
        """
        if df is not None and not df > 0:
            raise RefusalError(f"df must be above 0, not {df!r}")
        fitted = self._fitted if df is None else replace(self._fitted, df=df, satterthwaite=None)
        require_effects(effects, tuple(_MEANS_NOTES))
        variables, by = ([column_for(n, fitted) for n in _as_names(own)] for own in (variables, by))
        at = {column_for(name, fitted): values for name, values in (at or {}).items()}
        vectors = {"offset": offset, "exposure": exposure}
        grid = reference_grid(fitted, [*by, *variables], at, vectors, effects)
        coefficients = set(self.model.exog_names) - {"nu"}
        has_run_off = not coefficients.isdisjoint(self.at_boundary)
        if has_run_off and fitted.covariance.runaway is None:  # formats 1 to 3 lack the directions
            warn(
                f"{listed(list(self.at_boundary))} have no finite estimate, so some of these means "
                "may have none: fit the model again, and they will be marked",
                BoundaryWarning,
            )
        note = _MEANS_NOTES[effects] if fitted.components else ""
        return MarginalMeans(grid, variables, by, which, alpha, note)

    def marginal_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each variable's effect on the mean count, averaged over the fitted rows.

        The effect of a number is the derivative of the mean, through every term that uses the
        number. The effect of a factor's level is the difference from its first level.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals cover with a probability of 1 - `alpha`.

        Returns
        -------
        DataFrame
            A row for each number and each level, with the `effect` in counts, its `se` by the delta
            method, its `pvalue`, and the limits `lower` and `upper`.
        """
        return average_effects(self._with_rows, alpha)

    def get_margeff(
        self,
        at: Literal["overall", "mean", "median", "zero", "all"] = "overall",
        method: Literal["dydx", "eyex", "dyex", "eydx"] = "dydx",
        atexog: Mapping[int, float] | ArrayLike | None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> Margins:
        """Return the effect of each column of the design, as statsmodels does.

        It ignores exposure, offset and random effects, and takes `x` and `I(x**2)` for two
        variables. `marginal_effects` does neither, and is usually the better choice.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}, default "overall"
            Averages over the rows; takes the columns at their means, medians or 0; or gives each
            row's own effects.
        method : {"dydx", "eyex", "dyex", "eydx"}, default "dydx"
            A derivative, an elasticity, or one of the two semi-elasticities.
        atexog : dict or array_like, optional
            Values for some columns, by position; or whole rows at which to take the effects.
        dummy : bool, default False
            Gives a column of 0 and 1 the change from 0 to 1, in place of a derivative.
        count : bool, default False
            Gives a column of whole numbers the change over one unit, in place of a derivative.

        Returns
        -------
        Margins
            The effects. Print its `summary()`.
        """
        self.model._problem.require_no_smooths("get_margeff", "use marginal_effects")
        return Margins(self._with_rows, at, method, atexog, dummy, count)

    # Checks of the fit. With random effects, they are given the fitted ones, or `_for_checks`'s.

    @computed
    def fittedvalues(self) -> Vector:
        """The mean of each fitted row's count."""
        return self._by_row(lambda rows, params: rows.mean(params)[0])

    @computed
    def mu(self) -> Vector:
        """Each fitted row's mu: for the models of zeros, the underlying distribution's mean."""
        return self._by_row(lambda rows, params: rows.row_parameters(params)[MEAN])

    @computed
    def resid_response(self) -> Vector:
        """Each count less its fitted mean."""
        return self._by_row(diagnostics.response_residuals)

    @computed
    def resid(self) -> Vector:
        """The same as `resid_response`."""
        return self.resid_response

    @computed
    def resid_pearson(self) -> Vector:
        """Each count less its fitted mean, divided by its standard deviation."""
        return self._by_row(diagnostics.pearson_residuals)

    @computed
    def resid_deviance(self) -> Vector:
        """The deviance residuals.

        Each is the signed root of twice the log-likelihood that the row would gain from a perfect
        mean, at the same nu.
        """
        return self._by_row(diagnostics.deviance_residuals)

    def _sum_of_squares(self, residuals: Callable[[Problem, Floats], Floats]) -> float:
        fitted = self._fitted
        return diagnostics.sum_of_squares(
            residuals, fitted.rows.whole_problem(fitted.problem), fitted.params
        )

    @cached_property
    def deviance(self) -> float:
        """The sum of the squares of `resid_deviance`."""
        return self._sum_of_squares(diagnostics.deviance_residuals)

    @cached_property
    def pearson_chi2(self) -> float:
        """The sum of the squares of `resid_pearson`."""
        return self._sum_of_squares(diagnostics.pearson_residuals)

    @cached_property
    def null_deviance(self) -> float:
        """The null model's deviance at the fitted nu. A mixed model raises an error."""
        problem, params = self.model._whole_problem, self._estimates.params
        if problem.groupings:
            self._independent_rows("null_deviance")
        problem.require_exact_counts("null_deviance", "use llnull")

        def at_fitted_nu(rows: Problem) -> Problem:
            return rows.with_fixed_nu(rows.row_parameters(params)[DISPERSION])

        null = null_problem(problem.changed(at_fitted_nu))
        return diagnostics.sum_of_squares(
            diagnostics.deviance_residuals, null, fit_problem(null).params
        )

    def pit(self, random_state: RandomState = None) -> Vector:
        """Return the randomized probability integral transform (PIT) of each count.

        For a count y, it is a uniform draw between P(Y < y) and P(Y <= y).

        Parameters
        ----------
        random_state : int or Generator, optional
            The source of the random draws. Pass a number to get the same ones each time.

        Returns
        -------
        Series or ndarray
            A value for each fitted row. They are uniform on (0, 1) if the model is right.
        """
        return self._fitted.by_row(diagnostics.pit(*self._for_checks(random_state)))

    def resid_quantile(self, random_state: RandomState = None) -> Vector:
        """Return randomized quantile residuals, which are the normal quantiles of `pit`.

        Parameters
        ----------
        random_state : int or Generator, optional
            The source of the random draws. Pass a number to get the same ones each time.

        Returns
        -------
        Series or ndarray
            A value for each fitted row. They are standard normal if the model is right.
        """
        return self._fitted.by_row(diagnostics.quantile_residuals(*self._for_checks(random_state)))

    def pit_histogram(self, bins: int = 10) -> Floats:
        """Return a histogram of the probability integral transform, without random draws.

        Each count y is spread evenly between P(Y < y) and P(Y <= y).

        Parameters
        ----------
        bins : int, default 10
            The number of equal bins from 0 to 1.

        Returns
        -------
        ndarray
            The density in each bin. All are near 1 if the model is right.
        """
        return diagnostics.pit_histogram(self._for_checks()[0], bins)

    def test_dispersion(
        self,
        simulations: int = 499,
        alternative: Alternative = "two-sided",
        random_state: RandomState = 0,
    ) -> SimulationTest:
        """Test whether the counts spread as the fit says, by fitting to simulated ones.

        The statistic is Pearson's chi-square over its expected size. An estimated nu takes up the
        spread as a whole, so the test then detects long tails, and counts wider than geometric. To
        ask whether nu is 1, use `test_poisson`.

        Parameters
        ----------
        simulations : int, default 499
            How many samples to simulate and fit.
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
            The direction of the test, in terms of the statistic.
        random_state : int or Generator, default 0
            The source of the simulated counts.

        Returns
        -------
        SimulationTest
            The statistic, which is 1 if the counts are as expected, and its p-value.
        """
        return self._simulation_test("dispersion", simulations, alternative, random_state)

    def test_zeros(
        self,
        simulations: int = 499,
        alternative: Alternative = "two-sided",
        random_state: RandomState = 0,
    ) -> SimulationTest:
        """Test whether there are as many zeros as the fit says, by fitting to simulated counts.

        The statistic is the observed number of zeros over the expected one. A hurdle or truncated
        model always has the right number, and gives 1.

        Parameters
        ----------
        simulations : int, default 499
            How many samples to simulate and fit.
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
            The direction of the test, in terms of the statistic.
        random_state : int or Generator, default 0
            The source of the simulated counts.

        Returns
        -------
        SimulationTest
            The statistic, which is 1 if the counts are as expected, and its p-value.
        """
        return self._simulation_test("zeros", simulations, alternative, random_state)

    def _simulation_test(
        self, subject: str, simulations: int, alternative: str, random_state: RandomState
    ) -> SimulationTest:
        measure = (
            diagnostics.zeros_measure if subject == "zeros" else diagnostics.dispersion_measure
        )
        problem, params = self._in_free_parameters(self._with_rows.problem)
        return simulation_test(problem, params, measure, simulations, alternative, random_state)

    def get_hat_matrix_diag(self, observed: bool = False) -> Floats:
        """Return each row's leverage on the mean's coefficients. A mixed model raises an error.

        Parameters
        ----------
        observed : bool, default False
            Whether to use the observed information. The default is the expected one, as in
            `leverage`.

        Returns
        -------
        ndarray
            The diagonal of the hat matrix.
        """
        problem, params = self._independent_rows("leverage")
        if observed:
            problem.require_no_smooths("the observed leverage", "use leverage")
        return observed_leverage(problem, params) if observed else problem.leverage(params)

    @computed
    def leverage(self) -> Vector:
        """The diagonal of the hat matrix for the mean. A mixed model raises an error."""
        leverages = self.get_hat_matrix_diag()
        return self._by_row(lambda *_: leverages)

    @computed
    def cooks_distance(self) -> Vector:
        """How far deleting each row would move the mean's coefficients, by one step.

        A mixed model raises an error.
        """
        free = self._independent_rows("cooks_distance")
        free[0].require_exact_counts("cooks_distance", "look at leverage and resid_quantile")
        return self._by_row(
            lambda *_: diagnostics.cooks_distance(*free, self.get_hat_matrix_diag())
        )

    def get_influence(self, observed: bool = False) -> Influence:
        """Return measures of how much each row moves the fit. A mixed model raises an error.

        Parameters
        ----------
        observed : bool, default False
            Whether the leverage uses the observed information, and not the expected one.

        Returns
        -------
        Influence
            The changes in the coefficients, Cook's distance, and their plots.
        """
        if len(self._independent_rows("get_influence")[1]) < len(self.params):
            raise RefusalError("get_influence needs a fit without constraints: use cooks_distance")
        self.model._problem.require_exact_counts(
            "get_influence", "look at leverage and resid_quantile"
        )
        self.model._problem.require_no_smooths("get_influence", "use cooks_distance")
        return Influence(self._results, self.get_hat_matrix_diag(observed))

    # Each plot draws on `ax`, or on a new figure, and returns the figure.

    def plot_pit_histogram(self, bins: int = 10, ax: "Axes | None" = None) -> "Figure":
        """Plot `pit_histogram`, which is flat if the model is right.

        A U shape means that the model is too narrow, and a hump that it is too wide.

        Parameters
        ----------
        bins : int, default 10
            The number of bins.
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Figure
            The matplotlib figure.
        """
        return plots.pit_histogram(self._for_checks()[0], bins, ax)

    def plot_pit_quantiles(
        self, random_state: RandomState = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot `pit` against uniform quantiles, with a pointwise 95% band.

        Parameters
        ----------
        random_state : int or Generator, optional
            The source of the random draws. Pass a number to get the same ones each time.
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Figure
            The matplotlib figure.
        """
        return plots.pit_quantiles(*self._for_checks(random_state), ax)

    def plot_rootogram(self, ax: "Axes | None" = None) -> "Figure":
        """Plot how often each count occurs, against how often the fit expects it.

        The observed bars hang from the expected curve, so they end near 0 if the fit is good.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Figure
            The matplotlib figure.
        """
        return plots.rootogram(self._for_checks()[0], ax)

    def plot_residuals(
        self, random_state: RandomState = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot `resid_quantile` against the fitted means.

        Parameters
        ----------
        random_state : int or Generator, optional
            The source of the random draws. Pass a number to get the same ones each time.
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Figure
            The matplotlib figure.
        """
        return plots.residuals(*self._for_checks(random_state), ax)

    def plot_autocorrelation(
        self,
        time: Column = None,
        groups: Column | Sequence[str] = None,
        lags: int | None = None,
        random_state: RandomState = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Plot the correlation of `resid_quantile` at each lag, with a pointwise 95% band.

        The band shows what a right model gives. Fitting the mean lowers it a little, and much in
        short series that have their own coefficients. Points above it at the first lags call for
        a serial effect. If the fit has one, the residuals are those of forecasts one step ahead,
        so they show what it leaves unexplained.

        Parameters
        ----------
        time : str or array_like, optional
            Each row's time, as numbers, dates, durations or periods. By default, that of the first
            serial effect, or else the order of the rows. Uneven times are rounded to their median
            gap, and the rows of one series at one time are pooled.
        groups : str, list of str or array_like, optional
            Each row's series. By default, that of the first serial effect, or else one for all.
        lags : int, optional
            The largest lag, in steps of time. By default 10 log10 of the number of times in all
            the series. A lag with fewer than three pairs is left out.
        random_state : int or Generator, optional
            The source of the random draws. Pass a number to get the same ones each time.
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Figure
            The matplotlib figure.
        """
        fitted = self._with_rows
        steps = steps_of(fitted, time, groups)
        if fitted.components:
            residuals = mixed_residuals(fitted, random_state)
        else:
            free = self._in_free_parameters(fitted.problem)
            residuals = independent_residuals(fitted, *free, random_state)
        table = autocorrelations(residuals, fitted.problem.row_weights, steps, lags)
        return draw_autocorrelations(table, steps.unit, ax)

    def plot_diagnostics(self, random_state: RandomState = None) -> "Figure":
        """Draw the two PIT plots, the rootogram and the residuals in one figure.

        Censored counts get no rootogram.

        Parameters
        ----------
        random_state : int or Generator, optional
            The source of the random draws. Pass a number to get the same ones each time.

        Returns
        -------
        Figure
            The matplotlib figure.
        """
        return plots.overview(*self._for_checks(random_state))

    def plot_smooths(
        self,
        terms: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw each smooth term: a curve with a band and a rug, or a surface as contours.

        The values are on the scale of the term's predictor, such as the log mean.

        Parameters
        ----------
        terms : str or list of str, optional
            Which of the rows of `smooths` to draw. By default, all.
        alpha : float, default 0.05
            The bands cover each point with a probability of 1 - `alpha`.
        ax : Axes or list of Axes, optional
            Where to draw, with one for each term. By default, on a new figure.

        Returns
        -------
        Figure
            The matplotlib figure.
        """
        return plot_smooths(self._fitted, _as_names(terms), alpha, ax)

    # Summaries and storage

    @cached_property
    def _poisson_note(self) -> str:
        problem = self.model._problem
        if not problem.estimates_nu or problem.predictors[DISPERSION].smooths:
            return ""
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            try:
                note = poisson_note(self.test_poisson(), problem.has_constant_nu)
            except RefusalError as error:
                return f"There is no test against Poisson: {error}"
        return f"{note}. That test is in doubt: call it to see why" if doubts else note

    @property
    def _title(self) -> str:
        return f"{self.model._problem.family.title} Regression Results"

    def _advice(self) -> list[str]:
        return reml_advice(self, can_refit=not self.model._rows.was_on_dask)

    def _more_tables(self, alpha: float) -> list[SummaryTable]:
        return [smooths_table(self.smooths)] if self._estimates.smoothness else []

    def _notes(self) -> list[str]:
        nests = nesting_note(self.model._schema.formulas)
        return [
            *censoring_note(self.model.n_censored, self.nobs),
            *self._estimates.notes,
            *filter(None, [self._poisson_note]),
            *smooth_notes(self._fitted, self._estimates.smoothness),
            *self._advice(),
            *nests,
        ]

    def summary(
        self,
        alpha: float = 0.05,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
    ) -> Summary:
        """Return the tables of the fit and its estimates, with notes on how to read them.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals cover with a probability of 1 - `alpha`.
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the parameters.
        title : str, optional
            A title in place of the usual one.

        Returns
        -------
        Summary
            Print it, or export it by `as_html`, `as_latex` or `as_csv`.
        """
        dispersion = "by formula" if self.model._problem.has_nu_formula else f"{self.nu:.4g}"
        notes, _ = self._notes(), self.aic  # so that these results keep what may take a fit
        names, shown = (yname, xname), self._is_parametric
        found = summarise(
            self._results, title or self._title, dispersion, notes, alpha, *names, shown
        )
        if self._fitted.satterthwaite is not None and shown.any():
            found.tables[1] = with_df_column(found.tables[1], self._fitted.df_of()[shown])
        found.tables += self._more_tables(alpha)
        return found

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """Return the summary in statsmodels' second layout, whose tables are frames.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the parameters.
        title : str, optional
            A title in place of the usual one.
        alpha : float, default 0.05
            The intervals cover with a probability of 1 - `alpha`.
        float_format : str, default "%.4f"
            How to print the numbers.

        Returns
        -------
        Summary2
            Print it, or read its `tables`.
        """
        summary, names = Summary2(), parameter_names(self.model, xname)
        bare = self._results
        summary.add_base(bare, alpha, float_format, title or self._title, names, yname)
        for name, value in vars(bare).items():  # keep what took a refit, such as llnull
            vars(self).setdefault(name, value)
        summary.settings[0]["float_format"] = float_format  # statsmodels reads only the first
        if self._fitted.satterthwaite is not None:
            summary.tables[1]["df"] = self._fitted.df_of()
        summary.tables[1] = summary.tables[1][self._is_parametric]
        for header, *rows in (table.data for table in self._more_tables(alpha)):
            summary.add_df(pd.DataFrame(rows, columns=header), index=False)
        for note in self._notes():
            summary.add_text(f"{note}.")
        return summary

    def remove_data(self) -> None:
        """Drop the fitted rows from these results, so that they are small and safe to pass on.

        They still summarise, make Wald tests and marginal means, and predict for new rows. The
        model that made them keeps its rows. A mixed model's `get_prediction` then needs
        `effects="zero"` or `"average"`.
        """
        if self.model._problem.size:
            for name in self._kept_without_rows:
                with suppress(RefusalError):  # it has no meaning for this model
                    getattr(self, name)
        kept, model = self._kept(), self.model._without_rows()
        estimates = self._estimates
        vars(self).clear()
        type(self).__init__(self, model, estimates)
        vars(self).update(kept)

    def _kept(self) -> dict[str, Any]:
        """Return the user's own attributes, and the figures that took rows to find.

        For Dask data each of those takes passes, so only the ones already asked for are there.
        """
        names = (name for name in vars(self) if name in self._kept_without_rows or name[0] != "_")
        return {name: vars(self)[name] for name in names if name != "model"}

    def save(self, fname: str | PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Pickle the results.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write them.
        remove_data : bool, default False
            Leaves the fitted rows out of the file, as `remove_data` would. These results keep
            theirs.
        """
        stored = object.__new__(type(self))
        vars(stored).update(vars(self))
        if remove_data:
            stored.remove_data()
        save_pickle(stored, fname)

    @classmethod
    def load(cls, fname: str | PathLike[str] | IO[bytes]) -> Self:
        """Open results that `save` wrote.

        A pickle can run code, so never open one from a stranger.

        Parameters
        ----------
        fname : str, path or binary file
            Where to read them.

        Returns
        -------
        GLMResults or GLMMResults
            The stored results.
        """
        return load_pickle(fname)

    def __getstate__(self) -> dict[str, Any]:
        own = self._estimates
        estimates = own._asdict() | effects_state(own)
        estimates["covariance"] = covariance_state(own.covariance)
        estimates["accuracy"] = own.accuracy and own.accuracy._asdict()
        estimates["smoothness"] = own.smoothness and own.smoothness._asdict()
        return {"format": FORMAT, "model": self.model, "estimates": estimates, "kept": self._kept()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = current_results(state)
        estimates = state["estimates"] | restored_effects(state["estimates"])
        estimates["covariance"] = restored_covariance(*estimates["covariance"])
        if accuracy := estimates.get("accuracy"):
            estimates["accuracy"] = Accuracy(**accuracy)
        if smoothness := estimates.get("smoothness"):
            estimates["smoothness"] = Smoothness(**smoothness)
        type(self).__init__(self, state["model"], Estimates(**estimates))
        vars(self).update(state["kept"])
