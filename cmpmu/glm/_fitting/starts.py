"""Starting values, in whitened parameters."""

from collections.abc import Callable

import numpy as np
from scipy.special import logit

from ..._core import Floats
from .._blocks import DISPERSION, MEAN, ZERO
from .boundaries import offset_advice
from .likelihood import Point
from .problem import Problem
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


def _average(problem: Problem, values: Callable[[Problem], Floats]) -> float:
    sums = np.sum(
        [
            ((_weights(rows) * values(rows)).sum(), _weights(rows).sum())
            for rows in problem.chunks()
        ],
        axis=0,
    )
    return float(sums[0] / sums[1])


def _poisson_step(
    white: Whitened, guess: Callable[[Problem], Floats], follows_counts: bool = True
) -> Floats:
    """Regress from the means `guess` towards the counts, or else onto those means themselves."""
    at = white.problem.slices[MEAN]
    gram = np.zeros((at.stop, at.stop)) if white.penalty is None else white.penalty[at, at].copy()
    sums = np.zeros(at.stop)
    for rows in white.problem.chunks():
        mu, matrix = guess(rows), rows.blocks[MEAN].matrix
        linear = rows.link(mu / _exposure(rows))
        slope = rows.mean_curve(linear).slope
        working = (
            linear
            + follows_counts * (rows.y - mu) / slope
            - (0.0 if rows.offset is None else rows.offset)
        )
        weighted = matrix.T * (_weights(rows) * slope**2 / mu)
        gram += weighted @ matrix
        sums += weighted @ working
    if not np.isfinite(gram.sum() + sums.sum()):
        return sums * np.nan
    return np.linalg.lstsq(gram, sums, rcond=None)[0]


@np.errstate(all="ignore")  # a candidate may be out of the link's range
def first_point(white: Whitened) -> Point:
    """Return a point with a finite likelihood: from the counts, or failing that from their mean."""
    problem, at = white.problem, white.problem.slices
    params = np.zeros(len(problem.names))
    if ZERO in at:
        share = np.clip(np.average(problem.y == 0, weights=problem.weights), 0.01, 0.99)
        params[at[ZERO]] = logit(share) * constant(problem, ZERO)
    mean = _average(problem, lambda rows: rows.y)
    rate = mean / _average(problem, _exposure)

    def fitted(rows: Problem) -> Floats:
        return rows.mean_curve(rows.predictor(MEAN, params)).value

    for is_flat in (False, True):
        if is_flat:
            params[at[MEAN]] = _poisson_step(
                white, lambda rows: rate * _exposure(rows), follows_counts=False
            )
        else:
            params[at[MEAN]] = _poisson_step(
                white, lambda rows: 0.9 * rows.y + 0.1 * np.minimum(rate * _exposure(rows), 5)
            )
            params[at[MEAN]] = _poisson_step(white, fitted)
        if DISPERSION in at:
            pearson = _average(problem, lambda rows: (rows.y - fitted(rows)) ** 2 / fitted(rows))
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
