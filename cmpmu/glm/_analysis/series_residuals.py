"""Quantile residuals for a check along time, with the correlation that fitting gives them.

Fitting the mean makes residuals go against each other: their covariance is about I - H, with H
the hat matrix (Durbin and Watson, 1950). That matters beside a smooth of time, and where short
series have their own coefficients.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._core import Floats
from .._fitting.problem import Problem
from .._linalg.matrices import Matrix, as_dense, scale_rows
from .._linalg.products import cross_product
from .._linalg.roots import inverse_root
from .._mixed.components import Component
from .._mixed.prior import Decay, recursion
from .._predictors import MEAN, Grouping, Timeline
from .diagnostics import quantile_residuals
from .fitted import Fitted


class Residuals(NamedTuple):
    """Their hat matrix is the outer square of columns @ root."""

    values: Floats
    columns: Matrix
    root: Matrix


def _sensitivities(problem: Problem, params: Floats) -> Floats:
    """Return the root of one observation's information on the mean's linear predictor."""
    return np.sqrt(problem.mean_weights(params) / np.maximum(problem.row_weights, 1e-300))


def _followed_share(problem: Problem, params: Floats, residuals: Floats) -> float:
    """Return the residuals' correlation with the scores, which are all that a fit follows.

    It is near 1 unless the counts are so low that a residual is partly its random draw.
    """
    curves = problem.curves(params)
    terms = problem.family.scores(problem.y, problem.upper, *(curve.value for curve in curves))
    scores = terms.first[MEAN] * curves[MEAN].slope
    weights = problem.row_weights
    rows = weights > 0
    products = weights[rows] @ (residuals[rows] * scores[rows])
    return float(np.clip(products / max(weights @ _sensitivities(problem, params), 1e-300), 0, 1))


def independent_residuals(
    fitted: Fitted, free: Problem, params: Floats, random_state: Any
) -> Residuals:
    """`free` has the fit's penalties, and no constraint. H does not depend on `cov_type`."""
    values, mean = quantile_residuals(fitted, random_state), free.predictors[MEAN]
    information = cross_product(mean.matrix, free.mean_weights(params), mean.matrix)
    if mean.penalty is not None:
        information = as_dense(information) + np.diag(mean.penalty)
    sensitivities = _followed_share(free, params, values) * _sensitivities(free, params)
    return Residuals(values, scale_rows(mean.matrix, sensitivities), inverse_root(information)[0])


def _forecast_errors(
    timeline: Timeline, component: Component, precisions: Floats, readings: Floats
) -> Floats:
    """Run Kalman's (1960) filter, and return its standardised errors, for each column.

    A level's reading is its effect times the root of its precision, plus standard normal noise.
    """
    assert component.serial is not None
    decay, variance = Decay.of(timeline), component.covariance.item()
    angle = decay.folded(component.serial.angle, timeline.gaps)
    links = np.zeros(len(precisions) - 1)  # from each level to the next; 0 between two series
    links[timeline.later - 1] = np.nan_to_num(decay.correlations(angle, timeline.gaps)[0])

    forecast_variances = [variance]
    for link, precision in zip(links.tolist(), precisions.tolist(), strict=False):
        unknown = forecast_variances[-1] / (1 + precision * forecast_variances[-1])
        forecast_variances.append(link**2 * unknown + (1 - link**2) * variance)
    roots = np.sqrt(precisions)
    error_variances = 1 + precisions * forecast_variances
    gains = roots * forecast_variances / error_variances
    news = np.pad((links * gains[:-1])[:, None] * readings[:-1], [(1, 0), (0, 0)])
    forecasts = recursion(links / error_variances[:-1], news)
    return (readings - roots[:, None] * forecasts) / np.sqrt(error_variances)[:, None]


def _one_step_ahead(
    rows: Floats,
    effects: Floats,
    grouping: Grouping,
    component: Component,
    weights: Floats,
    sensitivities: Floats,
) -> Floats:
    """Put each time's forecast error in the place of what the residuals at that time share.

    The drawn effects take up most of any correlation that the model misses. If the model is right,
    they and the residuals are independent normals, so the forecast errors are white noise.
    """
    assert grouping.timeline is not None
    precisions: Any = np.bincount(grouping.codes, weights * sensitivities**2, grouping.size)
    shares = sensitivities / np.sqrt(np.maximum(precisions, 1e-300))[grouping.codes]
    places = grouping.codes, np.arange(len(rows))
    pooled = sparse.csr_array((weights * shares, places), (grouping.size, len(rows))) @ rows
    readings = pooled.copy()
    readings[:, 0] += np.sqrt(precisions) * effects[:, 0]
    errors = _forecast_errors(grouping.timeline, component, precisions, readings)
    return rows + shares[:, None] * (errors - pooled)[grouping.codes]


def mixed_residuals(fitted: Fitted, random_state: Any) -> Residuals:
    """They are given one draw of the effects, but for the first serial one, which is forecast."""
    rng, params = np.random.default_rng(random_state), fitted.params
    groupings, effects = fitted.problem.groupings, fitted.posterior.draw(rng)
    serial = next((place for place, g in enumerate(groupings) if g.timeline), None)
    mean_root = fitted.covariance.root[fitted.problem.slices[MEAN]]
    # The independent errors of each row's log mean, less what the effects take over.
    errors = as_dense(fitted.problem.predictors[MEAN].matrix @ mean_root, "plot_autocorrelation")
    given_all = given_others = fitted.without_effects
    start = 0
    for place, (grouping, drawn) in enumerate(zip(groupings, effects, strict=True)):
        shift = (grouping.columns.matrix * drawn[grouping.codes]).sum(axis=1)
        given_all = given_all.shifted(MEAN, shift)
        if place != serial:
            given_others = given_others.shifted(MEAN, shift)
            moves = fitted.effect_moves[start : start + drawn.size].reshape(*drawn.shape, -1)
            errors += np.einsum("ij,ijk->ik", grouping.columns.matrix, moves[grouping.codes])
        start += drawn.size

    weights = given_all.row_weights
    values = np.where(weights > 0, quantile_residuals(replace(fitted, problem=given_all), rng), 0)
    # The filter's weights must not depend on the serial effect that it forecasts.
    sensitivities = _sensitivities(given_others, params)
    followed = _followed_share(given_all, params, values)
    rows = np.column_stack([values, scale_rows(errors, followed * sensitivities)])
    if serial is not None:
        term = effects[serial], groupings[serial], fitted.components[serial]
        rows = _one_step_ahead(rows, *term, weights, sensitivities)
    return Residuals(rows[:, 0], rows[:, 1:], np.eye(errors.shape[1]))
