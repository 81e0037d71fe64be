"""Starting values, from a few cheap rounds of a quasi-Poisson model with the same effects."""

import numpy as np

from ..._core import Floats
from .._blocks import DISPERSION, MEAN
from .._fitting.starts import first_point
from .._fitting.whitening import Whitened, constant
from .cholesky import Cholesky
from .modes import Parameters

_ROUNDS = 4
_FIRST_SD = 0.5
_MOST_NU = 10.0  # a sharper start would give the effects many modes


def starting_point(white: Whitened, parameters: Parameters) -> tuple[Floats, Floats]:
    """Return the outer parameters and the spherical effects."""
    problem, design, params = white.problem, parameters.design, first_point(white).params.copy()
    at, y = problem.slices[MEAN], problem.y
    counted = problem.row_weights * (y > 0 if problem.family.has_zero_part else 1)
    theta, effects = _FIRST_SD * design.is_diagonal, np.zeros(design.size)
    base = problem.blocks[MEAN].matrix @ params[at] + parameters.offset
    if parameters.skipped:
        effects[design.fixed], base = params[at], parameters.offset
    nu = float(np.clip(np.mean(problem.row_parameters(params)[DISPERSION]), 0.1, 1))

    for _ in range(_ROUNDS):
        columns = design.columns(theta)
        mu = np.exp(base + design.times(columns, effects))
        factor = Cholesky.of(design, columns, nu * counted * mu)
        if factor is None:
            break
        step = factor.solve(
            design.transposed(columns, nu * counted * (y - mu), -design.prior * effects)
        )
        change = design.times(columns, step)
        length = 2 / max(abs(change).max(), 2)
        effects += length * step
        if length < 1:
            continue
        # MacKay's update: an effect counts for the share of it that the data determine.
        shares = (nu * counted * mu) @ (factor.inverse(columns)[1] * columns)
        mu *= np.exp(change)
        pearson = counted @ ((y - mu) ** 2 / np.maximum(mu, 1e-3))
        nu = max(counted.sum() - shares.sum(), 1) / max(pearson, 1e-3)
        nu = float(
            np.clip(nu, parameters.shift, _MOST_NU / (1 + 3 * (problem.family.zeros is not None)))
        )
        for place in design.places:
            own = effects[place.effects].reshape(-1, len(place.to_raw))
            ratios = np.sqrt((own**2).sum(axis=0) / np.maximum(shares[place.columns], 1e-9)).clip(
                0.5, 2
            )
            own /= ratios
            for column, ratio in enumerate(ratios, place.columns.start):
                theta[design.entries[1] == column] *= ratio

    if DISPERSION in problem.blocks:
        is_plain = problem.has_constant_nu
        params[problem.slices[DISPERSION]] = (
            nu if is_plain else np.log(nu) * constant(problem, DISPERSION)
        )
    return parameters.pack(params, theta), effects
