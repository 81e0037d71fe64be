"""The regression for independent rows, and its results."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Self

from numpy.typing import ArrayLike

from .._checks import as_floats, listed
from .._core import Floats
from ..dist._types import Frozen
from ._analysis.fitted import labelled
from ._analysis.prediction import Prediction, Which, draw, predict, read_which
from ._analysis.terms import read_constraints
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
    """Regression for counts, with a CMP-mu distribution: `link(mean)` is linear in `exog`.

    Rows with a missing value in any input are dropped, with a warning; `n_dropped` counts them.

    Parameters
    ----------
    endog : array_like
        The counts.
    exog : array_like, frame, sparse matrix or Dask array
        The mean's columns. No intercept is added.
    exog_nu : array_like or frame, optional
        Columns in which log nu is linear. By default nu is one constant.
    link : "log", "identity", "sqrt" or a statsmodels link
    offset, exposure : array_like, optional
        The mean is ``exposure * link.inverse(exog @ beta + offset)``.
    freq_weights : array_like, optional
        How many observations each row stands for.
    nu : float, optional
        Holds nu at this value.
    zeros : "inflated", "hurdle" or "truncated", optional
        For counts with extra zeros, with a separate model for any zero, or without zeros.
    exog_zi : array_like or frame, optional
        The columns of the zero part's logit, by default a constant. `exog_infl` is the same.
    upper : array_like, optional
        For censored counts: each lies between `endog` and `upper`, both included. It is inf for
        "or more", and equals `endog` where the count is exact. `n_censored` counts the other rows.
    missing : "drop" or "raise", optional
        Drops incomplete rows without the warning, or refuses them.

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
            raise ValueError(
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
        """Build a model from formulas, such as "y ~ x" and formula_nu="~ z".

        `data` is a pandas, polars or Dask frame, or a dict. `offset`, `exposure`, `freq_weights`
        and `upper` may be names of its columns. `formula_zi` is for the models with a zero part.
        `subset`, `eval_env` and the matrix `exog_infl` are as in statsmodels.
        A formula is Python code, run with the caller's names: never take one from a stranger.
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
        """Maximise the likelihood, and warn if it has no interior maximum.

        Parameters
        ----------
        start_params : array_like, optional
            For all the parameters, or for the mean's.
        cov_type, cov_kwds
            As in statsmodels: "nonrobust", "HC0" to "HC3", "cluster", "HAC", "hac-panel" or
            "hac-groupsum". `groups` and `time` may be names of columns.
        use_t : bool, optional
            Whether Wald tests and intervals use the t and F distributions. By default, as `reml`.
        reml : bool
            Estimates nu by the adjusted profile likelihood, which allows for the mean's
            coefficients. Use it when there are few rows for each.
        progress : bool
            For Dask data: whether to count the passes in a bar, once they have taken two seconds.
        method, tol, disp, full_output
            These and statsmodels' other options for its solvers are accepted, and change nothing.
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
        """Fit under M beta = delta, given as for `lr_test`. The rest is as in `fit`."""
        request = Request(maxiter, reml, progress, use_t, start_params=start_params)
        request = request._replace(constraints=read_constraints(constraints, self._problem))
        return self._fit(request, cov_type, cov_kwds)

    def _params(self, params: ArrayLike) -> Floats:
        values = as_floats(params, "params")
        if values.shape != (len(self.exog_names),):
            raise ValueError(f"params must hold one value for each of {listed(self.exog_names)}")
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
        """Return what the results' `predict` would, at these parameters."""
        quantity, values = read_which(which, self._problem), self._params(params)

        def here(new: NewData) -> Any:
            return predict(self._rows, self._new_rows(new), values, quantity, y_values)

        def on_workers() -> Callable[..., Any]:
            return partial(self._without_rows().predict, values, which=which, y_values=y_values)

        return predict_wherever(
            NewData(exog, offset, exposure, exog_nu, exog_zi, exog_infl, transform),
            here,
            on_workers,
        )

    def loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood."""
        return evaluate(self._whole_problem, self._params(params)).value

    def score(self, params: ArrayLike) -> Floats:
        """Return the log-likelihood's gradient."""
        return evaluate(self._whole_problem, self._params(params)).score

    def hessian(self, params: ArrayLike) -> Floats:
        """Return the log-likelihood's second derivatives."""
        return -as_dense(evaluate(self._whole_problem, self._params(params)).observed)

    def information(self, params: ArrayLike) -> Floats:
        """Return the expected information; the observed one with zeros or censoring."""
        point = evaluate(self._whole_problem, self._params(params))
        return as_dense(point.observed if point.expected is None else point.expected)

    def loglikeobs(self, params: ArrayLike) -> Floats:
        """Return each row's log-likelihood, times its weight."""
        self._rows.in_memory()
        return row_values(self._problem, self._params(params)) * self._problem.row_weights

    def score_obs(self, params: ArrayLike) -> Matrix:
        """Return each row's gradient, times its weight."""
        rows, problem = self._rows.in_memory(), self._problem
        scores = scale_rows(row_scores(problem, self._params(params))[1], problem.row_weights)
        return for_the_user(scores, self._schema, rows, self._schema.names, "score_obs")


class TruncatedGLM(GLM):
    """Regression for counts that cannot be zero. It is `GLM` with zeros="truncated".

    The link is for mu, the mean before truncation; predictions are of the observed counts.

    Examples
    --------
    >>> from cmpmu import TruncatedGLM
    >>> results = TruncatedGLM.from_formula("y ~ 1", {"y": [1, 1, 2, 2, 2, 3, 3]}).fit()
    >>> print(results.fittedvalues[0].round(6))
    2.0
    """

    _class_zeros = "truncated"


class ZeroInflatedGLM(GLM):
    """Regression for counts with extra zeros, whose probability has a logit model.

    It is `GLM` with zeros="inflated", and takes `exog_zi` or `formula_zi` (default: a constant).
    The link is for mu, the mean of the counting part; predictions are of the observed counts.

    Examples
    --------
    >>> from cmpmu import ZeroInflatedGLM
    >>> results = ZeroInflatedGLM.from_formula("y ~ 1", {"y": [0, 0, 0, 7, 8, 9]}).fit()
    >>> print(results.predict(which="pi")[0].round(6))
    0.5
    """

    _class_zeros = "inflated"


class HurdleGLM(GLM):
    """A logit model for the probability of a zero, and a truncated one for the other counts.

    It is `GLM` with zeros="hurdle", and takes `exog_zi` or `formula_zi` (default: a constant).

    Examples
    --------
    >>> from cmpmu import HurdleGLM
    >>> results = HurdleGLM.from_formula("y ~ 1", {"y": [0, 0, 1, 2, 2, 2, 3, 4]}).fit()
    >>> print(results.predict(which="pi")[0].round(6))
    0.25
    """

    _class_zeros = "hurdle"


class GLMResults(Results):
    """A fitted `GLM`. Values have labels if the input had them, and are arrays otherwise.

    Attributes
    ----------
    params, bse
        The mean's coefficients; then `nu`, or `nu_<term>` on the log scale; then `zi_<term>`.
    df_model, df_resid
        These count only the mean's coefficients.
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
        """Predict for new rows, in their order, with NaN for incomplete ones.

        Parameters
        ----------
        exog : frame, dict or matrix, optional
            New data for a formula, or else a design matrix. By default, the fitted rows. For a
            Dask collection, the prediction is lazy.
        which : str
            "mean" or "variance" of the count; "linear", the mean's linear predictor; the
            parameters "mu", "nu" or "pi"; or "prob", the probabilities of `y_values`
            (by default from 0 to the largest fitted count).
        offset, exposure : array_like or str, optional
            Needed if the model has them, unless they were given as names of columns.
        exog_nu, exog_zi, exog_infl : matrix, optional
            For a model that was given those as matrices.
        transform : bool
            With False, `exog` is a design matrix even for a formula.

        Returns
        -------
        Series, DataFrame, ndarray or Dask collection
            It follows `exog`, and has a column for each count if `which` is "prob".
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
        """Return means with confidence intervals, and prediction intervals for counts.

        With `which`, as in `predict`, return that quantity with its standard errors. With
        `average`, return its mean over the rows, weighted by any `agg_weights`.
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
        """Return the frozen scipy distribution of each row's count."""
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
        """Draw a count for each row, or `size` columns of them, at the estimates."""
        rows = self.model._new_rows(
            NewData(exog, offset, exposure, exog_nu, exog_zi, exog_infl, transform)
        )
        return labelled(draw(self._frozen(rows), size, random_state), rows.labels)
