"""The regression models."""

import sys
import warnings
from collections import ChainMap
from dataclasses import fields
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import BoundaryWarning, as_floats, require
from .._core import Floats
from ._analysis.inference import require_residual_df
from ._analysis.prediction import predict
from ._analysis.rank_advice import explain_rank
from ._blocks import DISPERSION, MEAN, ZERO, Block, ones_block
from ._data.frames import as_frame, column_of
from ._data.inputs import Inputs, from_arrays, from_formulas
from ._fitting.covariance import COV_TYPES, covariance_root, group_codes
from ._fitting.families import Hurdle, Inflated, Plain, Truncated
from ._fitting.fit import fit_problem
from ._fitting.likelihood import Point, evaluate, row_scores
from ._fitting.problem import Problem, as_link
from ._fitting.whitening import RankError, spans_a_constant
from ._results import Estimates, GLMResults, GLMResultsWrapper, require_format


class GLM(LikelihoodModel):
    """Regression for counts, with a CMP-mu distribution: `link(mean)` is linear in `exog`.

    Rows with a missing value in any input are dropped, with a warning; `n_dropped` counts them.

    Parameters
    ----------
    endog : array_like
        The counts.
    exog : array_like or frame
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

    Examples
    --------
    >>> from cmpmu import GLM
    >>> data = {"y": [2, 3, 3, 4, 5, 6, 6, 7], "x": [0, 0, 0, 0, 1, 1, 1, 1]}
    >>> results = GLM.from_formula("y ~ x", data).fit()
    >>> results.predict({"x": [0, 1]}).round(6).tolist()
    [3.0, 6.0]
    """

    _family: ClassVar[Plain] = Plain()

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
    ) -> None:
        vectors = {"offset": offset, "exposure": exposure, "freq_weights": freq_weights}
        self._set_up(from_arrays(endog, {MEAN: exog, DISPERSION: exog_nu}, vectors), link, nu)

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
    ) -> Self:
        """Build a model from formulas, such as "y ~ x" and formula_nu="~ z".

        `data` is a pandas or polars frame, or a dict. `offset`, `exposure` and `freq_weights`
        may be names of its columns. `formula_zi` is for the models with a zero part.
        A formula is Python code, run with the caller's names: never take one from a stranger.
        """
        if formula_zi is not None and not cls._family.has_zero_part:
            raise ValueError("formula_zi needs ZeroInflatedGLM or HurdleGLM")
        if formula_zi is None and cls._family.has_zero_part:
            formula_zi = "~ 1"
        texts = {MEAN: formula, DISPERSION: formula_nu, ZERO: formula_zi}
        vectors = {"offset": offset, "exposure": exposure, "freq_weights": freq_weights}
        caller = sys._getframe(1)
        namespace = ChainMap(dict(caller.f_locals), caller.f_globals)
        inputs = from_formulas(
            {k: t for k, t in texts.items() if t is not None}, data, vectors, namespace
        )
        model = cls.__new__(cls)
        model._set_up(inputs, link, nu, data)
        return model

    def _set_up(self, inputs: Inputs, link: Any, nu: float | None, source: Any = None) -> None:
        blocks, rows = dict(inputs.blocks), len(inputs.y)
        if nu is not None and DISPERSION in blocks:
            raise ValueError("nu is fixed, so it cannot also have a formula_nu or exog_nu")
        if nu is not None and not (np.ndim(nu) == 0 and 0 <= as_floats(nu, "nu") < np.inf):
            raise ValueError(f"nu must be one finite number, at least 0, not {nu!r}")
        if self._family.zeros == "truncated":
            require(
                inputs.y > 0,
                inputs.y,
                f"the response {inputs.response!r} of a truncated model",
                "at least 1",
                inputs.labels,
            )
        has_constant_nu = nu is None and DISPERSION not in blocks
        if has_constant_nu:
            blocks[DISPERSION] = ones_block(rows, "nu")
        self._inputs, self._source, self.link = inputs, source, as_link(link)
        self.nu = None if nu is None else float(nu)
        self.offset, self.exposure = inputs.vectors.get("offset"), inputs.vectors.get("exposure")
        self._problem = Problem(
            inputs.y,
            dict(sorted(blocks.items())),
            self._family,
            self.link,
            self.offset,
            self.exposure,
            inputs.vectors.get("freq_weights"),
            self.nu,
            has_constant_nu,
        )
        self.freq_weights = self._problem.row_weights  # statsmodels' sandwiches need an array
        names = self._problem.names
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"two parameters would be named {twice!r}: rename that column")

        endog, exog = inputs.y, blocks[MEAN].matrix
        if inputs.index is not None:
            endog = pd.Series(endog, inputs.labels, name=inputs.response, copy=False)
            exog = pd.DataFrame(exog, inputs.labels, blocks[MEAN].names, copy=False)
        LikelihoodModel.__init__(self, endog, exog, hasconst=False)
        self.data.xnames, self.data.ynames = names, inputs.response
        self.exog_nu, self.exog_zi = (
            inputs.blocks[k].matrix if k in inputs.blocks else None for k in (DISPERSION, ZERO)
        )
        self.formula = inputs.formulas and inputs.formulas.texts[MEAN]
        self.nobs, self.wnobs = rows, float(self._problem.row_weights.sum())
        self.n_dropped = len(inputs.is_kept) - rows

    def _params(self, params: Any, name: str = "params") -> Floats:
        params = as_floats(params, name)
        if params.shape != (len(self.exog_names),):
            raise ValueError(f"{name} must hold one value for each of {self.exog_names}")
        return params

    def _evaluate(self, params: Any) -> Point:
        return evaluate(self._problem, self._params(params))

    def loglike(self, params: Any) -> float:
        return self._evaluate(params).value

    def score(self, params: Any) -> Floats:
        return self._evaluate(params).score

    def hessian(self, params: Any) -> Floats:
        return -self._evaluate(params).observed

    def information(self, params: Any) -> Floats:
        """Return the expected information; the observed one for the models of zeros."""
        point = self._evaluate(params)
        return point.observed if point.expected is None else point.expected

    def loglikeobs(self, params: Any) -> Floats:
        return row_scores(self._problem, self._params(params))[0] * self._problem.row_weights

    def score_obs(self, params: Any) -> Floats:
        return (
            row_scores(self._problem, self._params(params))[1] * self._problem.row_weights[:, None]
        )

    def predict(self, params: Any, exog: Any = None, which: str = "mean", **new: Any) -> Any:
        """Return what the results' `predict` would, at these parameters."""
        return predict(self, self._params(params), exog, which, **new)

    def _cluster_codes(self, groups: Any) -> np.ndarray:
        if groups is None:
            raise ValueError("cov_type='cluster' needs cov_kwds={'groups': ...}")
        if isinstance(groups, str):
            if self._source is None:
                raise ValueError(
                    "groups can be a column's name only in a model just built from a formula"
                )
            groups = column_of(as_frame(self._source), groups, "groups")
        return group_codes(self._inputs.per_row(groups, "groups"), self._problem.row_weights)

    def fit(
        self,
        start_params: Any = None,
        *,
        maxiter: int = 200,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool = False,
    ) -> GLMResults:
        """Maximise the likelihood, and warn if it has no interior maximum.

        `cov_type` is "nonrobust", "HC0" or "cluster". The last takes
        ``cov_kwds={"groups": labels or a column's name, "use_correction": True}``.
        With `use_t`, Wald tests and intervals use the t and F distributions.
        """
        if cov_type not in COV_TYPES:
            raise ValueError(f"cov_type must be one of {COV_TYPES}, not {cov_type!r}")
        if maxiter < 0:
            raise ValueError(f"maxiter must be at least 0, not {maxiter}")
        options = dict(cov_kwds or {})
        if unknown := set(options) - (
            {"groups", "use_correction"} if cov_type == "cluster" else set()
        ):
            raise ValueError(f"cov_kwds {sorted(unknown)} do not apply to cov_type={cov_type!r}")
        if cov_type == "cluster":
            options["groups"] = self._cluster_codes(options.get("groups"))
        start = None if start_params is None else self._params(start_params, "start_params")
        if use_t:
            require_residual_df(self)
        try:
            fit = fit_problem(self._problem, start, maxiter)
        except RankError as error:
            formulas = self._inputs.formulas
            message = explain_rank(error, self._problem, formulas) if formulas else str(error)
            raise ValueError(message) from None
        for boundary in fit.boundaries:
            warnings.warn(boundary.message, BoundaryWarning, stacklevel=2)
        if fit.failure:
            warnings.warn(fit.failure, ConvergenceWarning, stacklevel=2)
        estimates = Estimates(
            params=fit.params,
            cov_root=covariance_root(fit, cov_type, **options),
            llf=fit.point.value,
            converged=fit.converged,
            iterations=fit.iterations,
            at_boundary=tuple(name for boundary in fit.boundaries for name in boundary.names),
            notes=(
                *(boundary.message for boundary in fit.boundaries),
                *filter(None, [fit.failure]),
            ),
            has_intercept=spans_a_constant(fit.white.problem, MEAN),
            cov_type=cov_type,
            clusters=int(options["groups"].max()) + 1 if cov_type == "cluster" else None,
            use_t=use_t,
        )
        return GLMResultsWrapper(GLMResults(self, estimates))

    def __getstate__(self) -> dict[str, Any]:
        inputs = {field.name: getattr(self._inputs, field.name) for field in fields(Inputs)}
        inputs["blocks"] = {kind: tuple(block) for kind, block in self._inputs.blocks.items()}
        return {"format": 1, "inputs": inputs, "link": self.link, "nu": self.nu}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_format(state)
        blocks = {kind: Block(*block) for kind, block in state["inputs"]["blocks"].items()}
        self._set_up(Inputs(**state["inputs"] | {"blocks": blocks}), state["link"], state["nu"])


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
    ) -> None:
        vectors = {"offset": offset, "exposure": exposure, "freq_weights": freq_weights}
        matrices = {
            MEAN: exog,
            DISPERSION: exog_nu,
            ZERO: np.ones(np.shape(endog)[:1]) if exog_zi is None else exog_zi,
        }
        self._set_up(from_arrays(endog, matrices, vectors), link, nu)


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
