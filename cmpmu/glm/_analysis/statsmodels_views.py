"""statsmodels' classes for marginal effects and for influence, computed for this model."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import stats

from ..._checks import RefusalError
from ..._core import Floats
from .._fitting.differences import parameter_slopes
from .._fitting.problem import Problem
from .._linalg.matrices import as_dense
from .._predictors import MEAN
from .diagnostics import cooks_distance
from .fitted import Fitted
from .prediction import for_prediction
from .summary import Summary, with_names_as_text
from .untyped import DiscreteMargins, MLEInfluence

_PLACES = "overall", "mean", "median", "zero", "all"
_METHODS = "dydx", "eyex", "dyex", "eydx"
_MOST_WORK = 10**11  # rows times parameters squared; beyond it, this would run for hours


class Regressors:
    """The mean's columns, then those that only another part has. A shared one moves in all."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.endog_names = fitted, fitted.schema.response
        self.exog_names: list[str] = []
        self.places: dict[int, list[int]] = {}
        columns: dict[bytes, int] = {}
        for kind in fitted.schema.names:
            block, self.places[kind] = fitted.problem.predictors[kind], []
            for name, column in zip(block.names, as_dense(block.matrix).T, strict=True):
                self.places[kind].append(columns.setdefault(column.tobytes(), len(columns)))
                self.exog_names += [name] * (len(columns) - len(self.exog_names))
        self.exog = np.column_stack([np.frombuffer(column) for column in columns])

    def mean_and_slopes(self, exog: Floats, params: Floats) -> tuple[Floats, Floats]:
        """Return the mean at an exposure of 1 and no offset, and its derivative in each column."""
        matrices = {kind: exog[:, at] for kind, at in self.places.items()}
        problem = for_prediction(self.fitted.problem, matrices, {})
        (mean, slopes), total = problem.mean(params), np.zeros_like(exog)
        for kind, at in self.places.items():
            total[:, at] += np.outer(slopes[kind], params[problem.slices[kind]])
        return mean, total

    def evaluated_at(self, at: str, atexog: Any) -> tuple[Floats, Floats]:
        """Return the rows at which to take effects, and their weights."""
        exog, weights = self.exog.copy(), self.fitted.problem.row_weights
        if isinstance(atexog, dict):
            for column, value in atexog.items():
                exog[:, column] = value
        elif atexog is not None:
            exog = np.atleast_2d(np.array(atexog, dtype=float))
            weights = np.ones(len(exog))
            if exog.shape[1] != self.exog.shape[1]:
                raise RefusalError(f"atexog must have one column for each of {self.exog_names}")
        if at in ("overall", "all"):
            return exog, weights
        if at == "median" and np.ptp(weights) > 0:
            raise RefusalError("at='median' does not go with freq_weights: pass atexog instead")
        rows = {
            "mean": np.average(exog, axis=0, weights=weights),
            "median": np.median(exog, axis=0),
            "zero": np.where(np.ptp(self.exog, axis=0) > 0, 0.0, self.exog[0]),
        }
        return rows[at][None], np.ones(1)


class Margins(DiscreteMargins):
    """The effects that `get_margeff` returns. It extends statsmodels' `DiscreteMargins`.

    Its `summary_frame()`, `conf_int()` and `pvalues` are those of that class.

    Parameters
    ----------
    fitted : object
        The fit, in a private form. You do not build these effects yourself.
    *options
        The arguments of `get_margeff`.

    Attributes
    ----------
    margeff, margeff_se : ndarray
        The effects and their standard errors.
    """

    def __init__(self, fitted: Fitted, *options: Any) -> None:
        if fitted.problem.layout.dense_work(fitted.problem.size, fitted.params.size) > _MOST_WORK:
            raise RefusalError("this design is too wide for get_margeff: use marginal_effects")
        self._design = design = Regressors(fitted)
        varies = np.ptp(design.exog, axis=0) > 0
        names = [name for name, is_kept in zip(design.exog_names, varies, strict=True) if is_kept]
        # The tables read the names from a model, and skip its constant columns.
        shown = {"exog": design.exog[:, varies], "exog_names": names}
        model = type("GLM", (), shown | {"endog_names": design.endog_names})()
        super().__init__(SimpleNamespace(model=model), options)

    @property
    def tvalues(self) -> Floats:
        """The effects divided by their standard errors."""
        if self.margeff_options["at"] == "all":
            raise RefusalError("at='all' gives no standard errors")
        with np.errstate(invalid="ignore"):  # an elasticity at 0 is 0, with no error
            return self.margeff / self.margeff_se

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table of the effects.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals cover with a probability of 1 - `alpha`.

        Returns
        -------
        Summary
            Print it, or export it by `as_html`, `as_latex` or `as_csv`.
        """
        return with_names_as_text(super().summary(alpha))

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
    ) -> None:
        """Compute the effects again with other options, in place.

        Parameters
        ----------
        at, method, atexog, dummy, count : optional
            As in the results' `get_margeff`.
        """
        at, method, design, fitted = at.lower(), method.lower(), self._design, self._design.fitted
        for name, value, choices in (("at", at, _PLACES), ("method", method, _METHODS)):
            if value not in choices:
                raise RefusalError(f"{name} must be one of {choices}, not {value!r}")
        if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
            raise RefusalError(f"dummy and count do not go with method={method!r} and at={at!r}")
        self._cache: dict[str, Any] = {}
        self.margeff_options = {"method": method, "at": at}
        exog, weights = design.evaluated_at(at, atexog)
        varies = np.ptp(design.exog, axis=0) > 0
        is_dummy = varies & np.isin(design.exog, (0, 1)).all(axis=0)
        is_count = varies & ~is_dummy & (design.exog % 1 == 0).all(axis=0)

        def level(column: int, values: Any, params: Floats) -> Floats:
            moved = exog.copy()
            moved[:, column] = values
            mean = design.mean_and_slopes(moved, params)[0]
            return np.log(mean) if method.startswith("ey") else mean

        def effects(params: Floats) -> Floats:
            mean, found = design.mean_and_slopes(exog, params)
            found *= exog if method.endswith("ex") else 1
            found /= mean[:, None] if method.startswith("ey") else 1
            for j in np.flatnonzero(is_dummy & dummy).tolist():
                found[:, j] = level(j, 1, params) - level(j, 0, params)
            for j in np.flatnonzero(is_count & count).tolist():
                below, above = (level(j, exog[:, j] + step, params) for step in (-1, 1))
                found[:, j] = (above - below) / 2
            return found[:, varies] if at == "all" else np.average(found[:, varies], 0, weights)

        self.margeff = effects(fitted.params)
        if at != "all":
            gradients = parameter_slopes(effects, fitted.problem, fitted.params)
            self.margeff_cov = gradients @ fitted.covariance.matrix @ gradients.T
            self.margeff_se = fitted.covariance.errors(gradients)


def observed_leverage(problem: Problem, params: Floats) -> Floats:
    """Return the hat diagonal by each row's own curvature, which can be negative."""
    curves = problem.curves(params)
    terms = problem.family.terms(problem.y, problem.upper, *(curve.value for curve in curves))
    _, slope, bend = curves[MEAN]
    bends = terms.second[MEAN, MEAN] * slope**2 + terms.first[MEAN] * bend
    weights = -problem.row_weights * bends
    basis = np.linalg.qr(as_dense(problem.predictors[MEAN].matrix, "the observed leverage"))[0]
    return weights * (basis * np.linalg.solve((basis.T * weights) @ basis, basis.T).T).sum(axis=1)


class Influence(MLEInfluence):
    """The measures that `get_influence` returns. It extends statsmodels' `MLEInfluence`.

    They approximate what deleting each row would do, by one step of the solver. `dfbetas`,
    `summary_frame()`, `plot_index()` and `plot_influence()` are those of that class.

    Parameters
    ----------
    results : GLMResults
        The fit.
    leverages : ndarray
        The diagonal of its hat matrix.
    """

    def __init__(self, results: Any, leverages: Floats) -> None:
        exog = as_dense(results._fitted.problem.predictors[MEAN].matrix, "get_influence")
        super().__init__(results, exog=exog, hat_matrix_diag=leverages)
        self.__dict__.pop("score_obs", None)  # it may be sparse, and the property is not

    @property
    def _fitted(self) -> Fitted:
        return self.results._fitted

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, results=state["results"]._results)
        self.__dict__.pop("_fitted", None)  # formats 2 and 3 held it

    @cached_property
    def score_obs(self) -> Floats:
        """The gradient of each row's log-likelihood."""
        return as_dense(self.results.model.score_obs(self.results.params))

    @cached_property
    def d_params(self) -> Floats:
        """How much each row moves each parameter."""
        information = self.results.model.information(self.results.params)
        changes = np.linalg.solve(information, self.score_obs.T).T
        return changes / (1 - self.hat_matrix_diag)[:, None]

    @cached_property
    def cooks_distance(self) -> tuple[Floats, Floats]:
        """Cook's distance of each row for the mean's coefficients, and its p-value."""
        distances = cooks_distance(self._fitted.problem, self._fitted.params, self.hat_matrix_diag)
        return distances, stats.f.sf(distances, self.k_vars, self.results.df_resid)

    @property
    def d_linpred(self) -> Floats:
        """How much each row moves its own linear predictor."""
        return (self.exog * self.d_params[:, : self.k_vars]).sum(axis=1)

    @cached_property
    def d_fittedvalues(self) -> Floats:
        """How much each row moves its own fitted mean."""
        problem = self._fitted.problem
        gradients = as_dense(problem.jacobian(problem.mean(self._fitted.params)[1]))
        return (gradients * self.d_params).sum(axis=1)
