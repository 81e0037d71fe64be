"""Starting values, from a few cheap rounds of a quasi-Poisson model with the same effects."""

from collections.abc import Iterator

import numpy as np

from ..._core import Floats
from .._fitting.starts import first_point
from .._fitting.whitening import Whitened, constant
from .._predictors import DISPERSION, MEAN
from .cholesky import Cholesky
from .design import EffectsDesign
from .modes import Parameters

_ROUNDS = 4
_FIRST_SD = 0.5
_FIRST_CORRELATION = 0.6  # of a serial effect, over its usual gap
_FIRST_SLOPE = 0.2  # the sd of what a slope adds to the log mean within a level
_FAR = 0.3  # a column's sd within the levels, as a share of its size
_MOST_NU = 10.0  # a larger first nu would give the effects many modes


def _rescale(design: EffectsDesign, theta: Floats, effects: Floats, shares: Floats) -> None:
    """Apply MacKay's update, in which an effect counts for the share that the data determine."""
    squares = effects * design.prior_at(theta).times(effects)
    for place in design.places:
        width = len(place.to_raw)
        sums = squares[place.effects].reshape(-1, width).sum(axis=0)
        ratios = np.sqrt(sums / np.maximum(shares[place.columns], 1e-9)).clip(0.5, 2)
        effects[place.effects].reshape(-1, width)[:] /= ratios
        for column, ratio in enumerate(ratios, place.columns.start):
            theta[np.flatnonzero(design.entries[1] == column)] *= ratio


def first_theta(
    design: EffectsDesign,
    deviations: Floats | float = _FIRST_SD,
    correlation: float = _FIRST_CORRELATION,
) -> Floats:
    """Return independent columns with these standard deviations, and one serial correlation."""
    entries = np.broadcast_to(deviations, design.z.shape[1])[design.entries[0]] * design.is_diagonal
    angles = [serial.decay.angle_for(correlation) for serial in design.serials]
    return np.r_[entries, angles, design.first_scales]


def first_thetas(design: EffectsDesign, row_weights: Floats) -> Iterator[Floats]:
    """Yield moderate variances, and then large ones for each independent slope far from 0.

    Within a level such a column, a year say, is almost a constant. The likelihood may then peak a
    second time, where a large slope and a large intercept cancel at the data.
    """
    deviations, far = np.full(design.z.shape[1], _FIRST_SD), []
    for grouping, place in zip(design.groupings, design.places, strict=True):
        z = design.z[:, place.columns]
        row_totals = np.bincount(grouping.codes, row_weights)[grouping.codes]  # of each row's level
        for at in grouping.correlated if len(grouping.correlated) > 1 else ():
            others = np.delete(np.arange(z.shape[1]), at)
            for j in range(at.start, at.stop):
                sums = np.bincount(grouping.codes, row_weights * z[:, j])
                centred = z[:, j] - sums[grouping.codes] / row_totals
                # This is a share of the column's size, since its mean square is 1.
                within = np.sqrt(np.average(centred**2, weights=row_weights))
                if 1e-9 < within < _FAR:
                    shares = np.eye(z.shape[1])[j]
                    scaled = z * np.sqrt(row_weights)[:, None]
                    shares[others] = np.linalg.lstsq(scaled[:, others], scaled[:, j], rcond=None)[0]
                    far.append(deviations.copy())
                    far[-1][place.columns] = np.hypot(_FIRST_SD, _FIRST_SLOPE * shares / within)
    together = [np.max(far, axis=0)] if len(far) > 1 else []
    for own in (deviations, *far, *together):
        yield first_theta(design, own)


def starting_point(
    white: Whitened, parameters: Parameters, theta: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the outer parameters and the spherical effects."""
    problem, design, params = white.problem, parameters.design, first_point(white).params.copy()
    at, y = problem.slices[MEAN], problem.rough_counts
    counted = problem.row_weights * (y > 0 if problem.family.has_zero_part else 1)
    theta = first_theta(design) if theta is None else theta.copy()
    effects = np.zeros(design.size)
    base: Floats = problem.predictors[MEAN].matrix @ params[at] + parameters.offset
    if parameters.skipped:
        effects[design.fixed], base = params[at], parameters.offset
    nu = float(np.clip(np.mean(problem.row_parameters(params)[DISPERSION]), 0.1, 1))
    # Positive counts alone look narrower than the distribution is.
    most_nu = _MOST_NU if problem.family.zeros is None else _MOST_NU / 4

    for _ in range(_ROUNDS):
        columns, prior = design.columns(theta), design.prior_at(theta)
        mu = np.exp(base + design.times(columns, effects))
        weights, slopes = nu * counted * mu, nu * counted * (y - mu)
        if (factor := Cholesky.of(design, columns, weights, prior)) is None:
            break
        step = factor.solve(design.transposed(columns, slopes, -prior.times(effects)))
        change = design.times(columns, step)
        length = 2 / max(abs(change).max(), 2)
        effects += length * step
        if length < 1:
            continue
        shares = weights @ (factor.inverse(columns)[1] * columns)
        mu *= np.exp(change)
        pearson = counted @ ((y - mu) ** 2 / np.maximum(mu, 1e-3))
        df_resid = max(counted.sum() - shares.sum(), 1)
        nu = float(np.clip(df_resid / max(pearson, 1e-3), parameters.shift, most_nu))
        _rescale(design, theta, effects, shares)

    if problem.has_constant_nu:
        params[problem.slices[DISPERSION]] = nu
    elif DISPERSION in problem.predictors:
        params[problem.slices[DISPERSION]] = np.log(nu) * constant(problem, DISPERSION)
    return parameters.pack(params, theta), effects
