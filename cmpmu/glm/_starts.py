"""Starting values, in whitened parameters."""

import numpy as np
from scipy.special import logit

from .._core import Floats
from ._families import DISPERSION, MEAN, ZERO
from ._likelihood import Point
from ._solver import evaluate_penalised
from ._whitening import Whitened, least_squares, project


def _mean_coefficients(white: Whitened, guess: Floats, y: Floats, weights: Floats) -> Floats:
    """Take one step of a Poisson regression from the means `guess`."""
    problem = white.problem
    exposure = 1.0 if problem.exposure is None else problem.exposure
    linear = problem.link(guess / exposure)
    slope = problem.mean_curve(linear).slope
    working = linear + (y - guess) / slope - (0.0 if problem.offset is None else problem.offset)
    at = problem.slices[MEAN]
    penalty = None if white.penalty is None else white.penalty[at, at]
    working_weights = weights * slope**2 / guess
    if not (np.isfinite(working).all() and np.isfinite(working_weights).all()):
        return np.zeros(at.stop)
    return least_squares(problem.blocks[MEAN].matrix, working, working_weights, penalty)


def first_point(white: Whitened) -> Point:
    """Return a point with a finite likelihood: from the data, or failing that from their mean."""
    problem = white.problem
    y, weights, at = problem.y, problem.row_weights, problem.slices
    params = np.zeros(len(problem.names))
    if ZERO in at:
        share = np.clip(np.average(y == 0, weights=weights), 0.01, 0.99)
        params[at[ZERO]] = project(problem, ZERO, np.full_like(y, logit(share)))
        weights = weights * np.where(y > 0, 1, 1e-6)  # the positive counts describe the other part
    exposure = np.broadcast_to(1.0 if problem.exposure is None else problem.exposure, y.shape)
    level = exposure * (np.average(y, weights=weights) / np.average(exposure, weights=weights))

    for is_flat in (False, True):
        with np.errstate(all="ignore"):
            guess, target = (level, level) if is_flat else (0.9 * y + 0.1 * np.minimum(level, 5), y)
            params[at[MEAN]] = _mean_coefficients(white, guess, target, weights)
            mu = problem.mean_curve(problem.predictor(MEAN, params)).value
            if not is_flat and np.isfinite(mu).all():
                params[at[MEAN]] = _mean_coefficients(white, mu, y, weights)
                mu = problem.mean_curve(problem.predictor(MEAN, params)).value
            pearson = np.average((y - mu) ** 2 / mu, weights=weights)
        typical = float(level.mean())
        nu = float(
            np.clip(1 / max(np.nan_to_num(pearson, nan=1), 1e-30), 0.1 / (1 + typical), 2 + typical)
        )
        if DISPERSION in at:
            params[at[DISPERSION]] = (
                nu
                if problem.has_constant_nu
                else project(problem, DISPERSION, np.full_like(y, np.log(nu)))
            )
        point = evaluate_penalised(white, params)
        if point is not None:
            return point
    raise ValueError(
        "found no start with valid means and a finite likelihood: check the link, offset and nu, or pass start_params"
    )
