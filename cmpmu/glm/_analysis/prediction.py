"""Predictions for the fitted rows or for new ones."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from ..._checks import require
from ..._core import Floats
from .._blocks import DISPERSION, MEAN, ZERO, ones_block
from .._data.inputs import new_rows
from .._fitting.problem import Problem

WHICH = ("mean", "linear", "variance", "mu", "nu", "pi", "prob")
_MAX_DEFAULT_CELLS = 10**8


def problem_for(
    model: Any,
    exog: Any = None,
    *,
    exog_nu: Any = None,
    exog_zi: Any = None,
    offset: Any = None,
    exposure: Any = None,
    **unknown: Any,
) -> tuple[Problem, pd.Index | None]:
    """Return the model on new rows, and their labels. An incomplete row is NaN throughout."""
    if unknown:
        raise TypeError(
            f"there is no argument {next(iter(unknown))!r}: pass new data first or as exog, and "
            "beside it only offset, exposure, exog_nu or exog_zi"
        )
    matrices = {MEAN: exog, DISPERSION: exog_nu, ZERO: exog_zi}
    blocks, vectors, index = new_rows(
        model._inputs, matrices, {"offset": offset, "exposure": exposure}
    )
    rows = len(blocks[MEAN].matrix)
    if model._problem.has_constant_nu:
        blocks = dict(sorted((blocks | {DISPERSION: ones_block(rows, "nu")}).items()))
    parts = [*(block.matrix.sum(axis=1) for block in blocks.values()), *vectors.values()]
    offset = np.where(np.isnan(sum(parts)), np.nan, vectors.get("offset", 0.0))
    return replace(
        model._problem,
        y=np.zeros(rows),
        blocks=blocks,
        offset=offset,
        exposure=vectors.get("exposure"),
        weights=None,
    ), index


def labelled(values: Floats, index: pd.Index | None, columns: Any = None) -> Any:
    if index is None:
        return values
    return pd.Series(values, index) if values.ndim == 1 else pd.DataFrame(values, index, columns)


def _default_counts(model: Any, rows: int) -> np.ndarray:
    if (model.endog.max() + 1) * rows > _MAX_DEFAULT_CELLS:
        raise ValueError("pass y_values: every count up to the largest is too many for these rows")
    return np.arange(int(model.endog.max()) + 1)


def predict(
    model: Any, params: Floats, exog: Any, which: str, y_values: Any = None, **new: Any
) -> Any:
    if not isinstance(which, str):
        raise TypeError(
            f"the second argument is which, one of {WHICH}, not a {type(which).__name__}: pass "
            "offset, exposure or y_values by name"
        )
    if which not in WHICH or (which == "pi" and not model._family.has_zero_part):
        raise ValueError(
            f"which must be one of {WHICH} ('pi' if there is a zero part), not {which!r}"
        )
    problem, index = problem_for(model, exog, **new)
    if which == "linear":
        linear = problem.predictor(MEAN, params)
        if problem.has_log_link and problem.exposure is not None:
            linear = linear + np.log(problem.exposure)
        return labelled(linear, index)
    mu, nu, logit = checked_parameters(problem, params, index)
    if which == "prob":
        counts = _default_counts(model, len(mu)) if y_values is None else np.atleast_1d(y_values)
        frozen = problem.family.distribution(mu, nu, logit)
        return labelled(frozen.pmf(counts[:, None]).T, index, counts)
    getters = {
        "mean": lambda: problem.mean(params)[0],
        "variance": lambda: problem.family.distribution(mu, nu, logit).var(),
        "mu": lambda: mu,
        "nu": lambda: nu,
        "pi": lambda: expit(logit),
    }
    return labelled(np.where(np.isnan(mu), np.nan, getters[which]()), index)


def checked_parameters(problem: Problem, params: Floats, index: pd.Index | None) -> list[Any]:
    """Return each row's mu, nu and logit; raise where the link gives no valid mean."""
    parameters, linear = problem.row_parameters(params), problem.predictor(MEAN, params)
    require(
        ~np.isnan(parameters[MEAN]) | np.isnan(linear),
        linear,
        "the linear predictor",
        "one that this link turns into a mean of at least 0",
        index,
    )
    return parameters


class Prediction:
    """Predicted means with their uncertainty, as `get_prediction` returns them.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The mean of each row's count, and its standard error by the delta method.
    """

    def __init__(self, results: Any, problem: Problem, index: pd.Index | None) -> None:
        self._results, self._problem, self._index = results, problem, index
        self._parameters = checked_parameters(problem, results.params, index)
        self.predicted_mean, slopes = problem.mean(results.params)
        self.se_mean = np.linalg.norm(
            problem.jacobian(slopes) @ results._estimates.cov_root, axis=1
        )

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Floats:
        """Return limits for the mean, or with `obs` for a new count.

        Limits for a count are quantiles of the fitted distribution. They cover at least
        1 - alpha of it, and leave out the uncertainty of the estimates.
        """
        problem, params = self._problem, self._results.params
        sides = self._results._critical_value(alpha) * np.array([[-1.0], [1.0]])
        if obs:
            frozen = problem.family.distribution(*self._parameters)
            return np.column_stack([frozen.ppf(alpha / 2), frozen.isf(alpha / 2)])
        with np.errstate(all="ignore"):  # an estimate on a boundary has endless limits
            if problem.family.zeros is not None:
                return (self.predicted_mean * np.exp(sides * self.se_mean / self.predicted_mean)).T
            root = self._results._estimates.cov_root[problem.slices[MEAN]]
            linear = problem.predictor(MEAN, params)
            ends = linear + sides * np.linalg.norm(problem.blocks[MEAN].matrix @ root, axis=1)
            limits, end_slopes, _ = problem.mean_curve(ends)
            if not problem.has_log_link:
                # Past the link's valid side, the mean has reached 0 or grown without bound.
                slope = problem.mean_curve(linear).slope
                is_rising = sides * slope > 0
                is_past = (np.isnan(limits) | (end_slopes * slope < 0)) & ~np.isnan(linear)
                limits = np.where(is_past, np.where(is_rising, np.inf, 0.0), limits)
        return np.sort(limits, axis=0).T

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean, its standard error, and both kinds of limits."""
        columns = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        values = [
            self.predicted_mean,
            self.se_mean,
            self.conf_int(alpha),
            self.conf_int(alpha, obs=True),
        ]
        return pd.DataFrame(np.column_stack(values), self._index, columns)
