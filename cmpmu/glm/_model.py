"""The regression models."""

from functools import partial
from typing import Any, Self

import numpy as np

from .._checks import warn
from .._core import Floats
from .._frames import as_frame, column_of, is_dask
from ._analysis.prediction import predict, read_which, rows_for
from ._analysis.terms import read_constraints
from ._blocks import DISPERSION, MEAN, ZERO
from ._data.inputs import Inputs, from_arrays, from_formulas, zero_columns
from ._data.scope import Subset, namespace_of
from ._data.without_rows import without_rows
from ._estimation import Request, estimate
from ._fitting.families import Hurdle, Inflated, Plain, Truncated
from ._options import (
    GroupReader,
    GroupsInMemory,
    check_solver_options,
    read_sandwich,
    refuse_unknown,
)
from ._results import GLMResults, GLMResultsWrapper
from ._scored_model import ScoredModel


class GLM(ScoredModel):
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

    _family: Plain = Plain()
    _subset: Subset | None = None  # never pickled

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_nu: Any = None,
        link: Any = "log",
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        nu: float | None = None,
        *,
        missing: str | None = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown(unknown, type(self).__name__)
        vectors = {"offset": offset, "exposure": exposure, "freq_weights": freq_weights}
        matrices = {MEAN: exog, DISPERSION: exog_nu}
        read = self._from_dask if is_dask(endog, *matrices.values()) else from_arrays
        self._set_up(read(endog, matrices, vectors, missing), link, nu)

    def _from_dask(
        self, endog: Any, matrices: dict[int, Any], vectors: dict[str, Any], missing: str | None
    ) -> Inputs:
        from ._dask.arrays import from_dask_arrays

        is_truncated = self._family.zeros == "truncated"
        inputs, self._dask = from_dask_arrays(endog, matrices, vectors, missing, is_truncated)
        return inputs

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        formula_nu: str | None = None,
        *,
        formula_zi: str | None = None,
        link: Any = "log",
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        nu: float | None = None,
        missing: str | None = None,
        subset: Any = None,
        eval_env: Any = None,
        exog_infl: Any = None,
        **unknown: Any,
    ) -> Self:
        """Build a model from formulas, such as "y ~ x" and formula_nu="~ z".

        `data` is a pandas, polars or Dask frame, or a dict. `offset`, `exposure` and
        `freq_weights` may be names of its columns. `formula_zi` is for the models with a zero part.
        `subset`, `eval_env` and the matrix `exog_infl` are as in statsmodels.
        A formula is Python code, run with the caller's names: never take one from a stranger.
        """
        refuse_unknown(unknown, "from_formula")
        zero_parts = sum(part is not None for part in (formula_zi, exog_infl))
        if zero_parts and not cls._family.has_zero_part:
            raise ValueError("formula_zi needs ZeroInflatedGLM or HurdleGLM, and so does exog_infl")
        if zero_parts == 2:
            raise ValueError("give either formula_zi or exog_infl, and not both")
        if cls._family.has_zero_part and not zero_parts:
            formula_zi = "~ 1"
        given = {MEAN: formula, DISPERSION: formula_nu, ZERO: formula_zi}
        texts = {kind: text for kind, text in given.items() if text is not None}
        beside = {"offset": offset, "exposure": exposure, "freq_weights": freq_weights}
        beside["exog_infl"], model = exog_infl, cls.__new__(cls)
        namespace = namespace_of(eval_env, depth=1)
        if is_dask(data):
            from ._dask.frames import from_dask_frame

            options = subset, namespace, missing, cls._family.zeros == "truncated"
            inputs, model._dask = from_dask_frame(texts, data, beside, *options)
        else:
            rows = model._subset = Subset(data, subset)
            data, vectors, namespace = rows.data, rows.of_each(beside), rows.names(namespace)
            exog_zi = vectors.pop("exog_infl")
            inputs = from_formulas(
                texts, data, vectors, namespace, missing, exog_zi, may_be_sparse=True
            )
        model._set_up(inputs, link, nu, data)
        return model

    def _without_rows(self) -> Self:
        model = type(self).__new__(type(self))
        model._set_up(without_rows(self._inputs), self.link, self.nu)
        return model

    def predict(
        self,
        params: Any,
        exog: Any = None,
        which: str = "mean",
        *,
        y_values: Any = None,
        **new: Any,
    ) -> Any:
        """Return what the results' `predict` would, at these parameters."""
        which = read_which(which, self._problem)
        if is_dask(exog):
            from ._dask.prediction import predict_lazily

            small, params = self._without_rows(), self._params(params)
            on_partition = partial(small.predict, params, which=which, y_values=y_values)
            return predict_lazily(on_partition, {"exog": exog} | new)
        rows = rows_for(self._inputs, self._problem, exog, **new)
        return predict(self._inputs, rows, self._params(params), which, y_values)

    def _per_row(self, labels: Any, name: str) -> np.ndarray:
        if isinstance(labels, str):
            if self._source is None:
                raise ValueError(
                    f"{name} can be a column's name only in a model just built from a formula"
                )
            labels = column_of(as_frame(self._source), labels, name)
        elif self._subset and (is_dask(labels) or np.shape(labels) != self._inputs.is_kept.shape):
            labels = self._subset.of(name, labels)
        return self._inputs.per_row(labels, name)

    def _group_reader(self) -> GroupReader:
        if self._dask is not None:
            from ._dask.clusters import DaskGroups

            return DaskGroups(self._dask)
        return GroupsInMemory(self._per_row, self._problem.row_weights)

    def _fit(
        self,
        constraints: tuple[Floats, Floats] | None,
        start_params: Any,
        *,
        maxiter: int = 200,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        reml: bool = False,
        progress: bool = True,
        **options: Any,
    ) -> GLMResults:
        check_solver_options(maxiter, options)
        problem = self._whole_problem
        if self._dask is not None:
            if reml:
                raise ValueError("reml is not offered for Dask data: it takes too many passes")
            self._dask.passes.shows_progress = progress
        with problem.watched():
            robust = read_sandwich(cov_type, cov_kwds, self._group_reader(), problem)
            request = Request(start_params, maxiter, reml, use_t, constraints, *robust)
            estimates, warned = estimate(problem, self._inputs.formulas, request)
        for warning in warned:
            warn(warning)
        return GLMResultsWrapper(GLMResults(self, estimates))

    def fit(
        self,
        start_params: Any = None,
        *,
        maxiter: int = 200,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        reml: bool = False,
        progress: bool = True,
        **options: Any,
    ) -> GLMResults:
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
        **options
            statsmodels' `method`, `tol`, `disp` and the like are accepted, and change nothing.
        """
        errors: dict[str, Any] = {"cov_type": cov_type, "cov_kwds": cov_kwds, "use_t": use_t}
        return self._fit(
            None, start_params, maxiter=maxiter, reml=reml, progress=progress, **errors, **options
        )

    def fit_constrained(
        self, constraints: Any, start_params: Any = None, **options: Any
    ) -> GLMResults:
        """Fit under M beta = delta, given as for `lr_test`. The rest is as in `fit`."""
        return self._fit(read_constraints(constraints, self._problem), start_params, **options)


class TruncatedGLM(GLM):
    """Regression for counts that cannot be zero. It takes the arguments of `GLM`.

    The link is for mu, the mean before truncation; predictions are of the observed counts.

    Examples
    --------
    >>> from cmpmu import TruncatedGLM
    >>> results = TruncatedGLM.from_formula("y ~ 1", {"y": [1, 1, 2, 2, 2, 3, 3]}).fit()
    >>> print(results.fittedvalues[0].round(6))
    2.0
    """

    _family = Truncated()


class _ZeroPartGLM(GLM):
    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_nu: Any = None,
        link: Any = "log",
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        nu: float | None = None,
        *,
        exog_zi: Any = None,
        exog_infl: Any = None,
        missing: str | None = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown(unknown, type(self).__name__)
        exog_zi = zero_columns(exog_zi, exog_infl)
        vectors = {"offset": offset, "exposure": exposure, "freq_weights": freq_weights}
        is_lazy = is_dask(endog, exog, exog_nu, exog_zi)
        if exog_zi is None:
            exog_zi = 1.0 if is_lazy else np.ones(np.shape(endog)[:1])
        matrices = {MEAN: exog, DISPERSION: exog_nu, ZERO: exog_zi}
        read = self._from_dask if is_lazy else from_arrays
        self._set_up(read(endog, matrices, vectors, missing), link, nu)


class ZeroInflatedGLM(_ZeroPartGLM):
    """Regression for counts with extra zeros, whose probability has a logit model.

    It takes the arguments of `GLM`, and `exog_zi` or `formula_zi` (default: a constant).
    The link is for mu, the mean of the counting part; predictions are of the observed counts.

    Examples
    --------
    >>> from cmpmu import ZeroInflatedGLM
    >>> results = ZeroInflatedGLM.from_formula("y ~ 1", {"y": [0, 0, 0, 7, 8, 9]}).fit()
    >>> print(results.predict(which="pi")[0].round(6))
    0.5
    """

    _family = Inflated()


class HurdleGLM(_ZeroPartGLM):
    """A logit model for the probability of a zero, and a truncated one for the other counts.

    It takes the arguments of `GLM`, and `exog_zi` or `formula_zi` (default: a constant).

    Examples
    --------
    >>> from cmpmu import HurdleGLM
    >>> results = HurdleGLM.from_formula("y ~ 1", {"y": [0, 0, 1, 2, 2, 2, 3, 4]}).fit()
    >>> print(results.predict(which="pi")[0].round(6))
    0.25
    """

    _family = Hurdle()
