"""Predictions with their uncertainty, as `get_prediction` returns them."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import require_weights
from ..._core import Floats
from ..._frames import as_vector
from .._blocks import MEAN
from .._fitting.differences import predictor_slopes
from .._fitting.problem import Problem
from .._linalg.matrices import side_by_side
from .fitted import Fitted, require_alpha
from .prediction import Rows, checked_parameters, quantity


@np.errstate(all="ignore")  # an estimate on a boundary has endless limits
def mean_limits(fitted: Fitted, problem: Problem, alpha: float) -> Floats:
    """Return limits for each row's mean, made on the scale of the link, or else of the log."""
    params, sides = fitted.params, fitted.critical_value(alpha) * np.array([[-1.0], [1.0]])
    if problem.family.zeros is not None:
        mean, slopes = problem.mean(params)
        return (mean * np.exp(sides * fitted.covariance.errors(problem.jacobian(slopes)) / mean)).T
    columns = problem.blocks[MEAN].matrix
    others = problem.layout.zeros(columns.shape[0], params.size - columns.shape[1])
    gradients = side_by_side([columns, others])
    linear = problem.predictor(MEAN, params)
    limits, end_slopes, _ = problem.mean_curve(linear + sides * fitted.covariance.errors(gradients))
    if not problem.has_log_link:
        # Past the link's valid side, the mean has reached 0 or grown without bound.
        slope = problem.mean_curve(linear).slope
        is_past = (np.isnan(limits) | (end_slopes * slope < 0)) & ~np.isnan(linear)
        limits = np.where(is_past, np.where(sides * slope > 0, np.inf, 0.0), limits)
    return np.sort(limits, axis=0).T


class DeltaPrediction:
    """Any predicted quantity, with symmetric limits by the delta method.

    Attributes
    ----------
    predicted, se : ndarray
    """

    def __init__(self, fitted: Fitted, predicted: Floats, se: Floats, index: Any) -> None:
        self._fitted, self.predicted, self.se, self.row_labels = fitted, predicted, se, index

    @property
    def var_pred(self) -> Floats:
        return self.se**2

    @property
    def tvalues(self) -> Floats:
        return self.predicted / self.se

    def conf_int(self, alpha: float = 0.05) -> Floats:
        margin = self._fitted.critical_value(alpha) * self.se
        return np.stack([self.predicted - margin, self.predicted + margin], axis=-1).reshape(-1, 2)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        values = np.ravel(self.predicted), np.ravel(self.se), *self.conf_int(alpha).T
        names = "predicted", "se", "ci_lower", "ci_upper"
        return pd.DataFrame(dict(zip(names, values, strict=True)), self.row_labels)


class Prediction(DeltaPrediction):
    """Predicted means, with limits for them and for new counts.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The mean of each row's count, and its standard error. Also `predicted` and `se`.
    """

    _has_generic_columns = False

    def __init__(self, fitted: Fitted, rows: Rows, has_generic_columns: bool = False) -> None:
        checked_parameters(rows.problem, fitted.params, rows.labels)
        mean, slopes = rows.problem.mean(fitted.params)
        errors = fitted.covariance.errors(rows.problem.jacobian(slopes))
        super().__init__(fitted, mean, errors, rows.labels)
        self._problem, self._has_generic_columns = rows.problem, has_generic_columns
        self.predicted_mean, self.se_mean = mean, errors

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_results" in state:  # format 1
            rows = Rows(state["_problem"], state["_index"])
            state = vars(Prediction(state["_results"]._fitted, rows))
        self.__dict__.update(state)

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Floats:
        """Return limits for the mean, or with `obs` for a new count.

        Limits for a count are quantiles of the fitted distribution. They cover at least
        1 - alpha of it, and leave out the uncertainty of the estimates.
        """
        if not obs:
            return mean_limits(self._fitted, self._problem, alpha)
        require_alpha(alpha)
        parameters = self._problem.row_parameters(self._fitted.params)
        frozen = self._problem.family.distribution(*parameters)
        return np.column_stack([frozen.ppf(alpha / 2), frozen.isf(alpha / 2)])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean, its standard error, and both kinds of limits."""
        table = super().summary_frame(alpha)
        if not self._has_generic_columns:
            table.columns = pd.Index(["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"])
            table[["obs_ci_lower", "obs_ci_upper"]] = self.conf_int(alpha, obs=True)
        return table


def averaging_weights(given: Any, rows: Rows, default: Floats | None) -> Floats:
    size = len(rows.problem.y)
    if given is None:
        return np.full(size, 1 / size) if default is None else default / default.sum()
    weights = as_vector(given, "agg_weights", rows.labels, size)
    require_weights(weights, "agg_weights")
    return weights / weights.sum()


def delta_prediction(
    fitted: Fitted, rows: Rows, which: str, counts: Any, weights: Floats | None
) -> DeltaPrediction:
    """Predict for each row, or with `weights` on average."""
    problem, params = rows.problem, fitted.params
    if which != "linear":
        checked_parameters(problem, params, rows.labels)
    function = partial(quantity, which=which, counts=counts)
    values = np.atleast_2d(function(problem, params))
    slopes = predictor_slopes(function, problem, params)
    errors = []
    for line in range(len(values)):  # one for each count
        gradients = problem.jacobian({k: np.atleast_2d(s)[line] for k, s in slopes.items()})
        errors.append(
            fitted.covariance.errors(gradients if weights is None else weights @ gradients)
        )
    if weights is not None:
        return DeltaPrediction(fitted, values @ weights, np.array(errors), counts)
    if counts is None:
        return DeltaPrediction(fitted, values[0], errors[0], rows.labels)
    labels = range(len(problem.y)) if rows.labels is None else rows.labels.to_flat_index()
    index = pd.MultiIndex.from_product([labels, counts])
    return DeltaPrediction(fitted, values.T, np.array(errors).T, index)
