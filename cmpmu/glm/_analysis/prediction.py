"""Predictions for the fitted rows or for new ones, and their uncertainty."""

import math
from functools import partial
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.genmod.families import links

from ..._checks import RefusalError, require, require_weights
from ..._core import MAX_MU, Floats
from ..._formats import FORMAT, require_format
from ..._frames import as_vector
from .._data.new_rows import NewData, read_new_rows
from .._data.schema import Schema
from .._fitting.differences import predictor_slopes
from .._fitting.families import FAMILIES
from .._fitting.problem import Problem, mean_curve
from .._linalg.matrices import Matrix, side_by_side
from .._migration import earlier_prediction
from .._predictors import MEAN, Zeros
from .._rows import Rows
from .averages import (
    KNOWN,
    JointCovariance,
    WithEffects,
    average,
    is_proportional,
    largest_nu,
    mixed_quantile,
)
from .fitted import Fitted, critical_value, labelled
from .skew import Skewed

Which: TypeAlias = Literal[
    "mean", "linear", "variance", "mu", "nu", "pi", "prob", "var", "var_unscaled", "mean-main"
]
WHICH = ("mean", "linear", "variance", "mu", "nu", "pi", "prob")
_STATSMODELS_WHICH = {"var": "variance", "var_unscaled": "variance", "mean-main": "mu"}
_MAX_DEFAULT_CELLS = 10**8
_LEAST_MU = 1e-150  # in the place of 0, where a truncated count's mean would be 0 / 0


class NewRows(NamedTuple):
    """The model on the rows to predict, and their labels. An incomplete row is NaN throughout."""

    problem: Problem
    labels: pd.Index | None


def for_prediction(
    problem: Problem, matrices: dict[int, Matrix], vectors: dict[str, Floats]
) -> Problem:
    """Return the same model on other columns, offset and exposure."""
    parts = [*(matrix.sum(axis=1) for matrix in matrices.values()), *vectors.values()]
    offset = np.where(np.isnan(sum(parts)), np.nan, vectors.get("offset", 0.0))
    return problem.on_rows(np.zeros(len(offset)), matrices, vectors | {"offset": offset})


def new_rows(schema: Schema, rows: Rows, problem: Problem, new: NewData) -> NewRows:
    def is_ones(kind: int) -> bool:
        return bool((rows.column_ends(kind) == 1).all())

    matrices, vectors, index = read_new_rows(schema, new, rows.in_memory, is_ones)
    return NewRows(for_prediction(problem, matrices, vectors), index)


def read_counts(which: str, y_values: Any, fitted: Rows, rows: NewRows) -> np.ndarray | None:
    """Return the counts whose probabilities are wanted, if any are."""
    if which != "prob" or y_values is not None:
        return np.atleast_1d(y_values) if which == "prob" else None
    if (fitted.largest_count + 1) * len(rows.problem.y) > _MAX_DEFAULT_CELLS:
        raise RefusalError(
            "pass y_values: every count up to the largest is too many for these rows"
        )
    return np.arange(int(fitted.largest_count) + 1)


def read_which(which: Any, problem: Problem) -> str:
    if not isinstance(which, str):
        raise TypeError(
            f"the second argument is which, one of {WHICH}, not a {type(which).__name__}: pass "
            "offset, exposure, transform or y_values by name"
        )
    which = _STATSMODELS_WHICH.get(which, which)
    if which not in WHICH:
        raise RefusalError(f"which must be one of {WHICH}, not {which!r}")
    if which == "pi" and not problem.family.has_zero_part:
        raise RefusalError(
            "this model has no zero part: which='pi' needs zeros='inflated' or 'hurdle'"
        )
    return which


def quantity(problem: Problem, params: Floats, which: str, counts: Any = None) -> Floats:
    """Return one of WHICH, with the rows on the last axis."""
    if isinstance(problem, WithEffects):
        return averaged(*problem.parts(params), which, counts)
    if which == "linear":
        linear = problem.linear(MEAN, params)
        has_exposure = problem.has_log_link and problem.exposure is not None
        return linear + np.log(np.asarray(problem.exposure)) if has_exposure else linear
    mu, nu, logit = problem.row_parameters(params)
    getters = {
        "mean": lambda: problem.mean(params)[0],
        "variance": lambda: problem.family.distribution(mu, nu, logit).var(),
        "mu": lambda: mu,
        "nu": lambda: nu,
        "pi": lambda: expit(logit),
        "prob": lambda: problem.family.distribution(mu, nu, logit).pmf(counts[:, None]),
    }
    return np.where(np.isnan(mu), np.nan, getters[which]())


def averaged(
    problem: Problem, params: Floats, variances: Floats, which: str, counts: Any
) -> Floats:
    """Return one of WHICH, given the variance of each row's unknown effects."""
    if which in ("linear", "nu", "pi") or not np.nanmax(variances, initial=0.0):
        return quantity(problem, params, which, counts)
    if which == "mu" or (which == "mean" and is_proportional(problem)):
        return quantity(problem, params, which) * np.exp(variances / 2)
    nu = largest_nu(problem, params)
    if which == "prob":  # as a function of the log mean, a count's probability is a narrow peak
        sharpness = math.sqrt(nu * (np.max(counts, initial=0) + 1))
        chances = partial(quantity, params=params, which=which, counts=counts)
        return average(problem, variances, sharpness, chances, len(counts))

    def moments(shifted: Problem) -> Floats:
        mean = quantity(shifted, params, "mean")
        variance = quantity(shifted, params, "variance") if which == "variance" else 0 * mean
        return np.array([mean, variance + mean**2])

    mean, square = average(problem, variances, min(nu, 50.0), moments, 2)
    return mean if which == "mean" else square - mean**2


def draw(frozen: Any, size: int | None, random_state: Any) -> np.ndarray:
    """Return a count for each row, or `size` columns of them; NaN in an incomplete row."""
    shapes = np.broadcast_arrays(*frozen.args)
    is_complete = ~np.isnan(shapes[MEAN])
    draws = frozen.dist.rvs(
        *(shape[is_complete] for shape in shapes),
        size=(1 if size is None else size, is_complete.sum()),
        random_state=random_state,
    ).T
    if not is_complete.all():
        drawn, draws = draws, np.full((len(is_complete), draws.shape[1]), np.nan)
        draws[is_complete] = drawn
    return draws[:, 0] if size is None else draws


def checked_parameters(problem: Problem, params: Floats, index: pd.Index | None) -> list[Any]:
    """Return each row's mu, nu and logit; raise where the link gives no valid mean."""
    parameters, linear = problem.row_parameters(params), problem.linear(MEAN, params)
    require(
        ~np.isnan(parameters[MEAN]) | np.isnan(linear),
        linear,
        "the linear predictor",
        "one that this link turns into a mean of at least 0",
        index,
    )
    return parameters


def predict(fitted: Rows, rows: NewRows, params: Floats, which: str, y_values: Any) -> Any:
    if which != "linear":
        checked_parameters(rows.problem, params, rows.labels)
    counts = read_counts(which, y_values, fitted, rows)
    return labelled(quantity(rows.problem, params, which, counts).T, rows.labels, counts)


def _least_mean(zeros: Zeros | None) -> float:
    return 1.0 if zeros == "truncated" else 0.0


class Scale(NamedTuple):
    """The scale on which a quantity's limits are symmetric, and the range that they stay in."""

    link: Literal["identity", "log", "logit"] = "identity"
    least: float = -np.inf
    most: float = np.inf

    @classmethod
    def of(cls, which: str, problem: Problem, is_average: bool) -> Self:
        """Averages and variances keep statsmodels' limits, and a constant nu those of conf_int."""
        if which == "linear":
            return cls()
        if which in ("prob", "pi"):
            return cls("identity" if is_average else "logit", 0.0, 1.0)
        if which == "mean":
            return cls("identity", _least_mean(problem.family.zeros))
        is_modelled = which == "mu" or (which == "nu" and problem.has_nu_formula)
        return cls("log" if is_modelled and not is_average else "identity", 0.0)

    @np.errstate(all="ignore")  # an estimate on a boundary has endless limits
    def limits(self, values: Floats, margins: Floats) -> Floats:
        """Carry the margins to the link's scale by the delta method, and the limits back."""
        values = values.clip(self.least, self.most)  # rounding may have passed an end
        steps = np.array([-margins, margins])
        if self.link == "identity":
            return (values + steps).clip(self.least, self.most)
        if self.link == "log":
            limits = values * np.exp(steps / values)
        else:
            limits = expit(np.log(values / (1 - values)) + steps / (values * (1 - values)))
        # At an end of its range, a value has no place on the link's scale.
        is_at_end = (values == self.least) | (values == self.most)
        return np.where(is_at_end, values + steps, limits).clip(self.least, self.most)


class RowMeans(NamedTuple):
    """Each row's mean, with what its limits and those of its count are made from."""

    mean: Floats
    se: Floats
    parameters: list[Any]  # mu, nu and the zero part's logit
    zeros: Zeros | None
    link: links.Link
    exposure: Floats | None
    linear: Floats
    linear_se: Floats | None  # None where the limits are made on the log scale
    spread: Floats | None = None  # the sd of a new count's log mu, from random effects
    other_se: Floats | None = None  # of a group's log mean, from nu and the zero part
    skewness: Floats | None = None  # of a group's log mu, if censored counts only bound it

    @classmethod
    def of(cls, fitted: Fitted, problem: Problem) -> Self:
        params, zeros = fitted.params, problem.family.zeros
        (mean, slopes), linear_se = problem.mean(params), None
        if zeros is None and not isinstance(problem, WithEffects):
            columns = problem.predictors[MEAN].matrix
            others = problem.layout.zeros(problem.size, params.size - columns.shape[1])
            linear_se = fitted.covariance.errors(side_by_side([columns, others]))
            se: Floats = abs(slopes[MEAN]) * linear_se
        else:
            se = fitted.covariance.errors(problem.jacobian(slopes))
        scale = problem.link, problem.exposure, problem.linear(MEAN, params), linear_se
        return cls(mean, se, problem.row_parameters(params), zeros, *scale)

    @classmethod
    def of_groups(cls, fitted: Fitted, problem: WithEffects, new_variances: Floats) -> Self:
        """Limits are for each row's own group, so they allow for what is new in its effect."""
        (given, params, _), covariance = problem.parts(fitted.params), fitted.covariance
        (centre, slopes), mean = given.mean(params), problem.mean(fitted.params)[0]
        ones, zeros = np.ones(problem.size), np.zeros(problem.size)

        def gradients(own: dict[int, Floats]) -> Matrix:
            return problem.jacobian(
                dict.fromkeys(problem.predictors, zeros) | own | {KNOWN: own[MEAN]}
            )

        of_log_mu = gradients({MEAN: ones})
        spread = np.sqrt(covariance.errors(of_log_mu) ** 2 + new_variances)
        spread[covariance.lacks_estimate(of_log_mu)] = 0  # a level of zeros has only zeros
        squares = covariance.errors(gradients(slopes)) ** 2 + slopes[MEAN] ** 2 * new_variances
        other_se = np.sqrt((squares - (slopes[MEAN] * spread) ** 2).clip(0)) / centre
        scale = problem.link, problem.exposure, given.linear(MEAN, params), None
        se, parameters = np.sqrt(squares) * mean / centre, given.row_parameters(params)
        skewness = None
        if isinstance(covariance, JointCovariance):
            cumulants = covariance.third_cumulants(of_log_mu)
            if cumulants.any():
                skewness = np.divide(cumulants, spread**3, out=zeros.copy(), where=spread > 0)
        return cls(mean, se, parameters, given.family.zeros, *scale, spread, other_se, skewness)

    def _group_limits(self, sides: Floats) -> Floats:
        """Follow the limits of log mu through the mean, which bends where zeros are truncated."""
        (mu, *others), spread = self.parameters, np.asarray(self.spread)
        quantiles = sides if self.skewness is None else Skewed.of(self.skewness).quantile(sides)
        steps = np.r_[quantiles, 0 * quantiles[:1]] * spread
        moved = np.clip(mu * np.exp(steps), _LEAST_MU, MAX_MU)
        *ends, centre = moved * FAMILIES[self.zeros].mean_factor(moved, *others)[0]
        widths = np.hypot(np.log(np.array(ends) / centre), sides * np.asarray(self.other_se))
        return np.maximum(centre * np.exp(np.sign(quantiles) * widths), _least_mean(self.zeros)).T

    @np.errstate(all="ignore")  # an estimate on a boundary has endless limits
    def limits(self, bound: float | Floats) -> Floats:
        sides = bound * np.array([[-1.0], [1.0]])
        if self.other_se is not None:
            return self._group_limits(sides)
        if self.linear_se is None:
            limits = self.mean * np.exp(sides * self.se / self.mean)
            limits[:, self.mean == 0] = [[0.0], [np.inf]]  # a coefficient has run off
            return np.maximum(limits, _least_mean(self.zeros)).T
        curve = partial(mean_curve, self.link, exposure=self.exposure)
        limits, end_slopes, _ = curve(self.linear + sides * self.linear_se)
        if type(self.link) is not links.Log:
            # Past the link's valid side, the mean has reached 0 or grown without bound.
            slope = curve(self.linear).slope
            is_past = (np.isnan(limits) | (end_slopes * slope < 0)) & ~np.isnan(self.linear)
            limits = np.where(is_past, np.where(sides * slope > 0, np.inf, 0.0), limits)
        return np.sort(limits, axis=0).T


class Prediction:
    """Predicted values with their uncertainty, as `get_prediction` returns them.

    Limits for a row's mean, and for its modelled parameters, are made on the scale of the link, and
    those for its probabilities on the logit scale. The others are symmetric, but end where the
    quantity's range does.

    Parameters
    ----------
    predicted, se : ndarray
        The values and their standard errors. They are kept under these names, and also as
        `predicted_mean` and `se_mean`.
    row_labels : Index or None
        The labels of the rows, kept under this name.
    df, means, has_count_columns, scale : object
        What the limits need, in a private form. You do not build a prediction yourself.

    Examples
    --------
    >>> from cmpmu import GLM
    >>> results = GLM.from_formula("y ~ 1", {"y": [2, 3, 3, 4, 5, 7]}, nu=1).fit()
    >>> results.get_prediction().conf_int()[0].round(2)
    array([2.68, 5.97])
    """

    def __init__(
        self,
        predicted: Floats,
        se: Floats,
        row_labels: Any,
        df: float | Floats,
        means: RowMeans | None = None,
        has_count_columns: bool = False,
        scale: Scale | None = None,
    ) -> None:
        self.predicted = self.predicted_mean = predicted
        self.se = self.se_mean = se
        self.row_labels: pd.Index | None = row_labels
        self._df, self._means, self._has_count_columns = df, means, has_count_columns
        self._scale = scale or Scale()

    @property
    def var_pred(self) -> Floats:
        """The squares of the standard errors."""
        return self.se**2

    @property
    def tvalues(self) -> Floats:
        """The values over their standard errors."""
        return self.predicted / self.se

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Floats:
        """Return intervals for the predicted values, or for a new count.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals cover with a probability of 1 - `alpha`.
        obs : bool, default False
            Gives limits for a new count. They are quantiles of the fitted distribution, so they
            leave out the uncertainty of the estimates. With random effects, they allow for whatever
            is unknown of those.

        Returns
        -------
        ndarray
            A row for each value, with its lower and upper limit.
        """
        bound, means = critical_value(alpha, self._df), self._means
        if means is None and obs:
            raise RefusalError("obs=True needs a prediction of each row's mean")
        if means is None:
            return self._scale.limits(np.ravel(self.predicted), np.ravel(bound * self.se)).T
        if not obs:
            return means.limits(bound)
        family = FAMILIES[means.zeros]
        if means.spread is not None:
            quantile = partial(
                mixed_quantile, family, means.parameters, means.spread, skewness=means.skewness
            )
            return np.column_stack([quantile(alpha / 2), quantile(1 - alpha / 2)])
        frozen = family.distribution(*means.parameters)
        return np.column_stack([frozen.ppf(alpha / 2), frozen.isf(alpha / 2)])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the values, their standard errors and their intervals as a table.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals cover with a probability of 1 - `alpha`.

        Returns
        -------
        DataFrame
            The columns are `mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`, and for a new
            count `obs_ci_lower` and `obs_ci_upper`. After `which` or `average`, they are
            `predicted`, `se`, `ci_lower` and `ci_upper`.
        """
        values = [np.ravel(self.predicted), np.ravel(self.se), *self.conf_int(alpha).T]
        names = ["predicted", "se", "ci_lower", "ci_upper"]
        if self._has_count_columns:
            values += [*self.conf_int(alpha, obs=True).T]
            names = [
                "mean",
                "mean_se",
                "mean_ci_lower",
                "mean_ci_upper",
                "obs_ci_lower",
                "obs_ci_upper",
            ]
        return pd.DataFrame(dict(zip(names, values, strict=True)), self.row_labels)

    def __getstate__(self) -> dict[str, Any]:
        plain = {"_means": self._means and self._means._asdict(), "_scale": tuple(self._scale)}
        return vars(self) | plain | {"format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" in state:
            require_format(state)
            vars(self).update(state, _means=state["_means"] and RowMeans(**state["_means"]))
            self._scale = Scale(*state.get("_scale", ()))  # formats up to 7 lack it
            del vars(self)["format"]
            return
        fitted, problem, labels = earlier_prediction(state)
        if problem is None:
            Prediction.__init__(self, state["predicted"], state["se"], labels, fitted.df)
        else:
            has_count_columns = not state.get("_has_generic_columns")
            vars(self).update(
                vars(mean_prediction(fitted, NewRows(problem, labels), has_count_columns))
            )


def mean_df(fitted: Fitted, problem: Problem) -> Any:
    """Return the degrees of freedom of each row's mean."""
    if fitted.satterthwaite is None:
        return fitted.df
    return fitted.df_of(problem.jacobian(problem.mean(fitted.params)[1]))


def mean_prediction(
    fitted: Fitted, rows: NewRows, has_count_columns: bool, new_variances: Floats | None = None
) -> Prediction:
    """`new_variances` are given for rows in groups of their own."""
    problem = rows.problem
    checked_parameters(problem, fitted.params, rows.labels)
    if isinstance(problem, WithEffects) and new_variances is not None:
        means = RowMeans.of_groups(fitted, problem, new_variances)
    else:
        means = RowMeans.of(fitted, problem)
        if isinstance(problem, WithEffects):
            means = means._replace(spread=np.sqrt(problem.parts(fitted.params)[2]))
    df = mean_df(fitted, problem)
    return Prediction(means.mean, means.se, rows.labels, df, means, has_count_columns)


def averaging_weights(given: Any, rows: NewRows, default: Floats | None) -> Floats:
    size = len(rows.problem.y)
    if given is None:
        return np.full(size, 1 / size) if default is None else default / default.sum()
    weights = as_vector(given, "agg_weights", rows.labels, size)
    require_weights(weights, "agg_weights")
    return weights / weights.sum()


def delta_prediction(
    fitted: Fitted,
    rows: NewRows,
    which: str,
    counts: Any,
    weights: Floats | None,
    new_variances: Floats | None = None,
) -> Prediction:
    """Predict for each row, or with `weights` on average."""
    problem, params = rows.problem, fitted.params
    if which != "linear":
        checked_parameters(problem, params, rows.labels)
    function = partial(quantity, which=which, counts=counts)
    values = np.atleast_2d(function(problem, params))
    slopes = predictor_slopes(function, problem, params)
    errors, dfs = [], []
    for line in range(len(values)):  # one for each count
        gradients = problem.jacobian({k: np.atleast_2d(s)[line] for k, s in slopes.items()})
        gradients = gradients if weights is None else (weights @ gradients)[None]
        errors.append(fitted.covariance.errors(gradients))
        dfs.append(np.broadcast_to(fitted.df_of(gradients), len(errors[-1])))
    se, df = np.array(errors).T, fitted.df if fitted.satterthwaite is None else np.array(dfs).T
    if new_variances is not None and which in ("linear", "mu"):
        se = np.hypot(se, (slopes[MEAN] * np.sqrt(new_variances))[:, None])
    scale = Scale.of(which, problem, is_average=weights is not None)
    if weights is not None:
        return Prediction(values @ weights, se[0], counts, _first(df, 0), scale=scale)
    if counts is None:
        return Prediction(values[0], se[:, 0], rows.labels, _first(df, 1), scale=scale)
    labels = range(len(problem.y)) if rows.labels is None else rows.labels.to_flat_index()
    return Prediction(values.T, se, pd.MultiIndex.from_product([labels, counts]), df, scale=scale)


def _first(values: Any, axis: int) -> Any:
    return values if np.ndim(values) == 0 else values.take(0, axis)
