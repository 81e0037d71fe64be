"""Starting values, in whitened parameters."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import logit

from ..._core import Floats
from .._blocks import DISPERSION, MEAN, ZERO
from .._matrices import Matrix
from .boundaries import offset_advice
from .likelihood import Point
from .problem import Problem
from .products import cross_product
from .roots import solve
from .solver import evaluate_penalised
from .whitening import Whitened, constant


def _weights(rows: Problem) -> Floats:
    """Beside a zero part, it is the positive counts that describe mu and nu."""
    return (
        rows.row_weights * np.where(rows.y > 0, 1, 1e-6)
        if ZERO in rows.blocks
        else rows.row_weights
    )


def _exposure(rows: Problem) -> Floats:
    return np.ones_like(rows.y) if rows.exposure is None else rows.exposure


def _totals(rows: Problem) -> Floats:
    """Return the sums of the weights, counts and exposures, and the weight of the zeros."""
    weights = _weights(rows)
    sums = [(weights * values).sum() for values in (1.0, rows.y, _exposure(rows))]
    return np.array([*sums, rows.row_weights[rows.y == 0].sum()])


def _pearson_sum(rows: Problem, params: Floats) -> float:
    mu = _fitted(rows, params)
    return float((_weights(rows) * (rows.y - mu) ** 2 / mu).sum())


def _fitted(rows: Problem, params: Floats) -> Floats:
    return rows.mean_curve(rows.predictor(MEAN, params)).value


def _poisson_step(
    white: Whitened, guess: Callable[[Problem], Floats], follows_counts: bool = True
) -> Floats:
    """Regress from the means `guess` towards the counts, or else onto those means themselves."""

    def products(rows: Problem) -> tuple[Matrix, Floats]:
        mu, matrix = guess(rows), rows.blocks[MEAN].matrix
        linear = rows.link(mu / _exposure(rows))
        slope = rows.mean_curve(linear).slope
        working = (
            linear
            + follows_counts * (rows.y - mu) / slope
            - (0.0 if rows.offset is None else rows.offset)
        )
        weights = _weights(rows) * slope**2 / mu
        return cross_product(matrix, weights, matrix), (weights * working) @ matrix

    at = white.problem.slices[MEAN]
    gram, sums = white.problem.total(products)
    if not np.isfinite(gram.sum() + sums.sum()):
        return sums * np.nan
    return solve(gram if white.penalty is None else gram + white.penalty[at, at], sums)


@np.errstate(all="ignore")  # a candidate may be out of the link's range
def first_point(white: Whitened) -> Point:
    """Return a point with a finite likelihood: from the counts, or failing that from their mean."""
    problem, at = white.problem, white.problem.slices
    params = np.zeros(len(problem.names))
    weight, counts, exposure, zeros = problem.total(_totals)
    if ZERO in at:
        share = np.clip(zeros / problem.total_weight, 0.01, 0.99)
        params[at[ZERO]] = logit(share) * constant(problem, ZERO)
    mean, rate = counts / weight, counts / exposure

    for is_flat in (False, True):
        if is_flat:
            params[at[MEAN]] = _poisson_step(
                white, lambda rows: rate * _exposure(rows), follows_counts=False
            )
        else:
            params[at[MEAN]] = _poisson_step(
                white, lambda rows: 0.9 * rows.y + 0.1 * np.minimum(rate * _exposure(rows), 5)
            )
            params[at[MEAN]] = _poisson_step(white, partial(_fitted, params=params))
        if DISPERSION in at:
            pearson = problem.total(partial(_pearson_sum, params=params)) / weight
            nu = 1 / np.clip(pearson, 1 / (2 + mean), 10 * (1 + mean))
            params[at[DISPERSION]] = (
                nu if problem.has_constant_nu else np.log(nu) * constant(problem, DISPERSION)
            )
        point = evaluate_penalised(white, params)
        if point is not None:
            return point
    raise ValueError(
        "found no start with valid means and a finite likelihood: check the link, offset and nu, "
        "or give a GLM start_params" + offset_advice(problem)
    )
