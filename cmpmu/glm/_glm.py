"""The regression for independent rows, and its results."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Self

from numpy.typing import ArrayLike

from .._checks import RefusalError, as_floats, listed
from .._core import Floats
from ..dist._types import Frozen
from ._analysis.fitted import labelled
from ._analysis.prediction import Prediction, Which, draw, predict, read_which
from ._analysis.terms import read_constraints
from ._data.copies import snapshot
from ._data.inputs import ONES, zero_columns
from ._data.new_rows import NewData
from ._engine import Request, estimate
from ._fitting.likelihood import evaluate, row_scores, row_values
from ._linalg.matrices import Matrix, as_dense, scale_rows
from ._model import Model, read_zeros
from ._options import (
    Column,
    DataLike,
    Hypothesis,
    LinkLike,
    Missing,
    RandomState,
    read_sandwich,
    with_advice,
)
from ._predictors import DISPERSION, MEAN, ZERO, Zeros
from ._results import Results
from ._rows import for_the_user, predict_wherever, read_arrays


class GLM(Model):
    """Regression for counts, with a mean and a dispersion that may both depend on covariates.

    Most users build it with `GLM.from_formula`. The constructor takes arrays.

    Parameters
    ----------
    endog : array_like
        The counts.
    exog : array_like, frame, sparse matrix or Dask array
        The mean's columns. No intercept is added.
    exog_nu : array_like or frame, optional
        Columns in which log nu is linear. By default nu is one constant.
    link : {"log", "identity", "sqrt"} or a statsmodels link, default "log"
        The function of the mean that is linear in the columns.
    offset, exposure : array_like, optional
        The mean is `exposure * link.inverse(exog @ beta + offset)`.
    freq_weights : array_like, optional
        How many observations each row stands for.
    nu : float, optional
        Holds nu at this value: 1 is Poisson, and 0 geometric. By default it is estimated.
    zeros : {"inflated", "hurdle", "truncated"}, optional
        For counts with extra zeros, with a separate model for whether a count is zero, or without
        any zeros.
    exog_zi, exog_infl : array_like or frame, optional
        The columns of the zero part's logit, under either name. By default, a constant.
    upper : array_like, optional
        For censored counts: each lies between `endog` and `upper`, both included. It is inf for "or
        more", and equals `endog` where the count is exact.
    missing : {"drop", "raise"}, optional
        What to do with a row that has a missing value. By default it is dropped with a warning;
        "drop" leaves the warning out.

    Attributes
    ----------
    nobs, wnobs : int or float
        The number of rows, and the sum of their weights.
    n_dropped, n_censored : int
        How many rows were dropped for a missing value, and how many are censored.
    k_extra : int
        The number of parameters for nu and for the zeros.

    Examples
    --------
    >>> from cmpmu import GLM
    >>> data = {"y": [2, 3, 3, 4, 5, 6, 6, 7], "x": [0, 0, 0, 0, 1, 1, 1, 1]}
    >>> results = GLM.from_formula("y ~ x", data).fit()
    >>> results.predict({"x": [0, 1]}).round(6).tolist()
    [3.0, 6.0]
    """

    @with_advice
    def __init__(
        self,
        endog: DataLike,
        exog: DataLike,
        exog_nu: DataLike = None,
        link: LinkLike = "log",
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        nu: float | None = None,
        *,
        zeros: Zeros | None = None,
        exog_zi: DataLike = None,
        exog_infl: DataLike = None,
        upper: ArrayLike | None = None,
        missing: Missing | None = None,
    ) -> None:
        zeros, matrices = self._own_zeros(zeros), {MEAN: exog, DISPERSION: exog_nu}
        if read_zeros(zeros, {"exog_zi": exog_zi, "exog_infl": exog_infl}):
            columns = zero_columns(exog_zi, exog_infl)
            matrices[ZERO] = ONES if columns is None else columns
        vectors = {
            "offset": offset,
            "exposure": exposure,
            "freq_weights": freq_weights,
            "upper": upper,
        }
        read = read_arrays(endog, matrices, vectors, missing, zeros == "truncated")
        self._build(*read, zeros, link, nu)

    @classmethod
    def _own_zeros(cls, zeros: Zeros | None) -> Zeros | None:
        if cls._class_zeros and zeros not in (None, cls._class_zeros):
            raise RefusalError(
                f"{cls.__name__} has zeros={cls._class_zeros!r}, not {zeros!r}: use GLM"
            )
        return cls._class_zeros or zeros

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
        link: LinkLike = "log",
        offset: Column = None,
        exposure: Column = None,
        freq_weights: Column = None,
        upper: Column = None,
        nu: float | None = None,
        missing: Missing | None = None,
        subset: Any = None,
        eval_env: Any = None,
        exog_infl: DataLike = None,
    ) -> Self:
        """Build a model from a formula and a table of data.

        A formula is Python code, run with the caller's names: never take one from a stranger.

        Parameters
        ----------
        formula : str
            The response and the mean's terms, such as "y ~ x + C(g) + s(age)".
        data : frame or dict
            A pandas, polars or Dask frame, or a dict of columns.
        formula_nu : str, optional
            A formula for log nu, such as "~ z". By default nu is one constant.
        formula_zi : str, optional
            A formula for the logit of the zero part, which needs `zeros`. By default, a constant.
        zeros : {"inflated", "hurdle", "truncated"}, optional
            For counts with extra zeros, with a separate model for whether a count is zero, or
            without any zeros.
        link : {"log", "identity", "sqrt"} or a statsmodels link, default "log"
            The function of the mean that is linear in the columns.
        offset : array_like or str, optional
            It is added to the mean's linear predictor. Here and below, a text names a column.
        exposure : array_like or str, optional
            It multiplies the mean, as the time at risk does. It must be above 0, and not logged.
        freq_weights : array_like or str, optional
            How many observations each row stands for.
        upper : array_like or str, optional
            For censored counts: each lies between the response and `upper`, both included. It is
            inf for "or more", and equals the response where the count is exact.
        nu : float, optional
            Holds nu at this value: 1 is Poisson, and 0 geometric. By default it is estimated.
        missing : {"drop", "raise"}, optional
            What to do with a row that has a missing value. By default it is dropped with a warning;
            "drop" leaves the warning out.
        subset : array_like, optional
            The rows to fit, as a mask of booleans or as labels.
        eval_env : dict, optional
            Where the formulas find names that are not columns. By default, in the caller.
        exog_infl : matrix, optional
            The zero part's columns, in place of `formula_zi`.

        Returns
        -------
        GLM
            The model. Call its `fit`.

        Examples
        --------
        >>> from cmpmu import GLM
        >>> data = {"claims": [2, 5, 9, 4], "years": [1, 2, 5, 2]}
        >>> results = GLM.from_formula("claims ~ 1", data, exposure="years", nu=1).fit()
        >>> results.predict({"years": [10]}).round(6).tolist()
        [20.0]
        """
        beside = {
            "offset": offset,
            "exposure": exposure,
            "freq_weights": freq_weights,
            "upper": upper,
            "exog_infl": exog_infl,
        }
        model, form = cls.__new__(cls), (cls._own_zeros(zeros), link, nu)
        model._read_formulas(
            (formula, formula_nu, formula_zi), [], data, beside, form, subset, missing, eval_env
        )
        return model

    def _fit(
        self, request: Request, cov_type: str, cov_kwds: Mapping[str, Any] | None
    ) -> "GLMResults":
        problem = self._whole_problem
        request = request._replace(start_params=snapshot(request.start_params))
        if request.reml:
            problem.require_in_memory("reml", "it takes too many passes")
        with problem.watched(request.progress):
            sandwich, clusters = read_sandwich(cov_type, cov_kwds, self._rows, problem)
            request = request._replace(sandwich=sandwich, clusters=clusters)
            return GLMResults(self, estimate(problem, self._schema.formulas, request))

    @with_advice
    def fit(
        self,
        start_params: ArrayLike | None = None,
        *,
        maxiter: int = 200,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        reml: bool = False,
        progress: bool = True,
        method: str | None = None,
        tol: float | None = None,
        disp: bool | int | None = None,
        full_output: bool | int | None = None,
    ) -> "GLMResults":
        """Fit the model by maximum likelihood.

        If an estimate ends on the edge of its range, there is a `BoundaryWarning`.

        Parameters
        ----------
        start_params : array_like, optional
            A start for all the parameters, or for the mean's. It is seldom needed.
        maxiter : int, default 200
            The most steps that the solver takes.
        cov_type : str, default "nonrobust"
            The kind of standard errors, as in statsmodels: "HC0" to "HC3", "cluster", "HAC",
            "hac-panel" or "hac-groupsum".
        cov_kwds : dict, optional
            The options of `cov_type`, such as `groups` or `maxlags`. `groups` and `time` may be
            names of columns. "HC1" to "HC3" equal "HC0", unless `use_correction` is True.
        use_t : bool, optional
            Whether Wald tests and intervals use the t and F distributions. By default, as `reml`.
        reml : bool, default False
            Estimates nu with an allowance for the mean's coefficients. Use it when there are few
            rows for each coefficient. A model with smooths always does.
        progress : bool, default True
            For Dask data and smooths: whether to show a bar, once the fit has taken two seconds.
        method, tol, disp, full_output : optional
            These options of statsmodels' solvers are accepted, and change nothing.

        Returns
        -------
        GLMResults
            The estimates, with methods for tests, predictions and plots.
        """
        return self._fit(
            Request(maxiter, reml, progress, use_t, start_params=start_params), cov_type, cov_kwds
        )

    @with_advice
    def fit_constrained(
        self,
        constraints: Hypothesis,
        start_params: ArrayLike | None = None,
        *,
        maxiter: int = 200,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        reml: bool = False,
        progress: bool = True,
        method: str | None = None,
        tol: float | None = None,
        disp: bool | int | None = None,
        full_output: bool | int | None = None,
    ) -> "GLMResults":
        """Fit the model under a linear constraint on the mean's coefficients.

        Parameters
        ----------
        constraints : str, array_like or tuple
            The constraint `M beta = delta`: a text such as "x = 2 * z", a matrix M, or a pair (M,
            delta).
        start_params, maxiter, cov_type, cov_kwds, use_t, reml, progress : optional
            As in `fit`.
        method, tol, disp, full_output : optional
            These options of statsmodels' solvers are accepted, and change nothing.

        Returns
        -------
        GLMResults
            The estimates, which meet the constraint.
        """
        request = Request(maxiter, reml, progress, use_t, start_params=start_params)
        constraint = snapshot(read_constraints(constraints, self._problem))
        return self._fit(request._replace(constraints=constraint), cov_type, cov_kwds)

    def _params(self, params: ArrayLike) -> Floats:
        values = as_floats(params, "params")
        if values.shape != (len(self.exog_names),):
            raise RefusalError(f"params must hold one value for each of {listed(self.exog_names)}")
        return values

    @with_advice
    def predict(
        self,
        params: ArrayLike,
        exog: DataLike = None,
        which: Which = "mean",
        *,
        y_values: ArrayLike | None = None,
        offset: Column = None,
        exposure: Column = None,
        exog_nu: DataLike = None,
        exog_zi: DataLike = None,
        exog_infl: DataLike = None,
        transform: bool = True,
    ) -> Any:
        """Predict at any parameters, as the results' `predict` does at the estimates.

        Parameters
        ----------
        params : array_like
            A value for each of `exog_names`.
        exog, which, y_values, offset, exposure, exog_nu, exog_zi, exog_infl, transform : optional
            As in `GLMResults.predict`.

        Returns
        -------
        Series, DataFrame, ndarray or Dask collection
            A value for each row.
        """
        quantity, values = read_which(which, self._problem), self._params(params)

        def here(new: NewData) -> Any:
            return predict(self._rows, self._new_rows(new), values, quantity, y_values)

        def on_workers() -> Callable[..., Any]:
            # The workers read these only when the prediction is computed.
            model = self._without_rows()
            return partial(model.predict, values.copy(), which=which, y_values=snapshot(y_values))

        return predict_wherever(
            NewData(exog, offset, exposure, exog_nu, exog_zi, exog_infl, transform),
            here,
            on_workers,
        )

    def loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood.

        Parameters
        ----------
        params : array_like
            A value for each of `exog_names`.

        Returns
        -------
        float
            The sum over the rows, with their weights.
        """
        return evaluate(self._whole_problem, self._params(params)).value

    def score(self, params: ArrayLike) -> Floats:
        """Return the gradient of the log-likelihood.

        Parameters
        ----------
        params : array_like
            A value for each of `exog_names`.

        Returns
        -------
        ndarray
            A derivative for each parameter.
        """
        return evaluate(self._whole_problem, self._params(params)).score

    def hessian(self, params: ArrayLike) -> Floats:
        """Return the second derivatives of the log-likelihood.

        Parameters
        ----------
        params : array_like
            A value for each of `exog_names`.

        Returns
        -------
        ndarray
            A square matrix.
        """
        return -as_dense(evaluate(self._whole_problem, self._params(params)).observed)

    def information(self, params: ArrayLike) -> Floats:
        """Return the Fisher information.

        Parameters
        ----------
        params : array_like
            A value for each of `exog_names`.

        Returns
        -------
        ndarray
            The expected information, or with `zeros` or censoring the observed one.
        """
        point = evaluate(self._whole_problem, self._params(params))
        return as_dense(point.observed if point.expected is None else point.expected)

    def loglikeobs(self, params: ArrayLike) -> Floats:
        """Return each row's log-likelihood.

        Parameters
        ----------
        params : array_like
            A value for each of `exog_names`.

        Returns
        -------
        ndarray
            A value for each row, times its weight.
        """
        self._rows.in_memory()
        return row_values(self._problem, self._params(params)) * self._problem.row_weights

    def score_obs(self, params: ArrayLike) -> Matrix:
        """Return the gradient of each row's log-likelihood.

        Parameters
        ----------
        params : array_like
            A value for each of `exog_names`.

        Returns
        -------
        ndarray or sparse matrix
            A row for each row of the data, times its weight, and a column for each parameter.
        """
        rows, problem = self._rows.in_memory(), self._problem
        scores = scale_rows(row_scores(problem, self._params(params)), problem.row_weights)
        return for_the_user(scores, self._schema, rows, self._schema.names, "score_obs")


class TruncatedGLM(GLM):
    """Regression for counts that cannot be zero. It is `GLM` with `zeros="truncated"`.

    The coefficients describe `mu`, the mean before truncation. Predictions are of the observed
    counts.

    Parameters
    ----------
    endog, exog, exog_nu : array_like
        The counts, the mean's columns and any columns for log nu, as in `GLM`.
    link : str or a statsmodels link, default "log"
        The function of `mu` that is linear in the columns.
    offset, exposure, freq_weights : array_like, optional
        As in `GLM`.
    nu : float, optional
        Holds nu at this value.
    zeros : str, optional
        Leave it out, since the class sets it.
    exog_zi, exog_infl, upper : array_like, optional
        As in `GLM`.
    missing : {"drop", "raise"}, optional
        As in `GLM`.

    Examples
    --------
    >>> from cmpmu import TruncatedGLM
    >>> results = TruncatedGLM.from_formula("y ~ 1", {"y": [1, 1, 2, 2, 2, 3, 3]}).fit()
    >>> print(results.fittedvalues[0].round(6))
    2.0
    """

    _class_zeros = "truncated"


class ZeroInflatedGLM(GLM):
    """Regression for counts with extra zeros. It is `GLM` with `zeros="inflated"`.

    The probability of an extra zero has a logit model. The other coefficients describe `mu`, the
    mean of the counting part. Predictions are of the observed counts.

    Parameters
    ----------
    endog, exog, exog_nu : array_like
        The counts, the mean's columns and any columns for log nu, as in `GLM`.
    link : str or a statsmodels link, default "log"
        The function of `mu` that is linear in the columns.
    offset, exposure, freq_weights : array_like, optional
        As in `GLM`.
    nu : float, optional
        Holds nu at this value.
    zeros : str, optional
        Leave it out, since the class sets it.
    exog_zi, exog_infl, upper : array_like, optional
        As in `GLM`.
    missing : {"drop", "raise"}, optional
        As in `GLM`.

    Examples
    --------
    >>> from cmpmu import ZeroInflatedGLM
    >>> results = ZeroInflatedGLM.from_formula("y ~ 1", {"y": [0, 0, 0, 7, 8, 9]}).fit()
    >>> print(results.predict(which="pi")[0].round(6))
    0.5
    """

    _class_zeros = "inflated"


class HurdleGLM(GLM):
    """Regression with a separate model for the zeros. It is `GLM` with `zeros="hurdle"`.

    The probability of a zero has a logit model, and the other counts a truncated one.

    Parameters
    ----------
    endog, exog, exog_nu : array_like
        The counts, the mean's columns and any columns for log nu, as in `GLM`.
    link : str or a statsmodels link, default "log"
        The function of `mu` that is linear in the columns.
    offset, exposure, freq_weights : array_like, optional
        As in `GLM`.
    nu : float, optional
        Holds nu at this value.
    zeros : str, optional
        Leave it out, since the class sets it.
    exog_zi, exog_infl, upper : array_like, optional
        As in `GLM`.
    missing : {"drop", "raise"}, optional
        As in `GLM`.

    Examples
    --------
    >>> from cmpmu import HurdleGLM
    >>> results = HurdleGLM.from_formula("y ~ 1", {"y": [0, 0, 1, 2, 2, 2, 3, 4]}).fit()
    >>> print(results.predict(which="pi")[0].round(6))
    0.25
    """

    _class_zeros = "hurdle"


class GLMResults(Results):
    """A fitted `GLM`, as its `fit` returns it.

    Values are pandas objects if the model had a formula or a frame, and arrays otherwise.

    Parameters
    ----------
    model : GLM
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

    Examples
    --------
    >>> from cmpmu import GLM
    >>> results = GLM.from_formula("y ~ 1", {"y": [2, 3, 3, 3, 3, 4]}).fit()
    >>> results.params.index.tolist(), results.test_poisson().pvalue < 0.05
    (['Intercept', 'nu'], True)
    """

    model: GLM

    @with_advice
    def predict(
        self,
        exog: DataLike = None,
        which: Which = "mean",
        *,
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
        Series, DataFrame, ndarray or Dask collection
            A value for each row, in their order, with NaN for an incomplete one. For "prob" it has
            a column for each count. For Dask data it is lazy.

        Examples
        --------
        >>> from cmpmu import GLM
        >>> data = {"y": [2, 3, 4, 4, 6, 8], "dose": ["low"] * 3 + ["high"] * 3}
        >>> results = GLM.from_formula("y ~ dose", data).fit()
        >>> results.predict({"dose": ["low", "high"]}).round(6).tolist()
        [3.0, 6.0]
        >>> results.predict({"dose": ["low"]}, which="prob", y_values=[2, 3, 4]).shape
        (1, 3)
        """
        new = NewData(exog, offset, exposure, exog_nu, exog_zi, exog_infl, transform)
        return self.model.predict(
            self._estimates.params, which=which, y_values=y_values, **new._asdict()
        )

    @with_advice
    def get_prediction(
        self,
        exog: DataLike = None,
        *,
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
        options = which, average, agg_weights, y_values, row_labels
        return self._prediction(self._fitted, self.model._new_rows(new), *options, exog is None)

    @with_advice
    def get_distribution(
        self,
        exog: DataLike = None,
        *,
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
        return self._frozen(
            self.model._new_rows(
                NewData(exog, offset, exposure, exog_nu, exog_zi, exog_infl, transform)
            )
        )

    @with_advice
    def simulate(
        self,
        exog: DataLike = None,
        size: int | None = None,
        random_state: RandomState = None,
        *,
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
        rows = self.model._new_rows(
            NewData(exog, offset, exposure, exog_nu, exog_zi, exog_infl, transform)
        )
        return labelled(draw(self._frozen(rows), size, random_state), rows.labels)
