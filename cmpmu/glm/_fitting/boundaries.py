"""Telling the user where a fit has no interior maximum, and which columns are the cause."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core import MAX_MU, Floats
from .._blocks import DISPERSION, MEAN, ZERO
from .problem import Problem
from .solver import Ascent, predictor_changes
from .whitening import Whitened

_STILL_MOVING = 1e-3  # at a true maximum the last step is far shorter, on a log scale
SHARP = 25.0  # nu / (mu + 1) at which two counts hold all the mass
_FLAT = 1e-7  # an information that leaves a log-scale predictor uncertain by thousands
_WIDE_OFFSET = 20.0  # as a range of logs, a factor of 5e8

NO_INFLATION_MESSAGE = (
    "the zero inflation runs to 0, so this is the plain fit, as from GLM; the zi_ coefficients "
    "and their standard errors mean nothing"
)
NU_ZERO_MESSAGE = (
    "nu is 0, on its boundary: the counts are more dispersed than a geometric distribution, the "
    "widest of this family. Use robust errors, fit(cov_type='HC0'), or a negative binomial model"
)
_NU_INFINITE_MESSAGE = (
    "nu runs to infinity: every count is within 1 of its fitted mean, as with 0/1 data or a "
    "constant response. Its value is where the likelihood stopped rising, and its standard error "
    "means nothing"
)
_BINARY_MESSAGE = (
    "the counts are all 0 or 1, so nu would run to infinity, but for fitted means above 1. "
    "A logistic regression suits such data better"
)


class Boundary(NamedTuple):
    names: list[str]
    message: str


def _movers(white: Whitened, at: slice, direction: Floats, share: float) -> list[str]:
    """Name the raw columns that a whitened direction moves by over `share` of the most."""
    moves = abs(white.to_raw[at, at] @ direction) * np.hypot.reduce(white.from_raw[at, at], axis=0)
    return [
        name
        for name, move in zip(white.problem.names[at], moves, strict=True)
        if move >= share * moves.max()
    ]


def _runaways(white: Whitened, ascent: Ascent, flat: float) -> Iterator[Boundary]:
    """Find coefficients that still move, or that have gone where the likelihood is flat."""
    problem, point = white.problem, ascent.point
    least = "ones" if problem.family.zeros in ("truncated", "hurdle") else "zeros"
    causes = {
        MEAN: (f"mu runs to 0 (a level with only {least} does this)", "mu is undetermined"),
        DISPERSION: (
            "nu runs to 0 (counts wider than geometric)",
            "nu runs to infinity (counts within 1 of their means)",
        ),
        ZERO: ("the zero part's probability runs to 0", "the zero part's probability runs to 1"),
    }
    for kind, change in predictor_changes(white, ascent.step).items():
        at, size = problem.slices[kind], abs(change).max()
        values, vectors = np.linalg.eigh(point.observed[at, at])
        is_flat = abs(values) < flat * problem.row_weights.mean()
        direction = vectors[:, is_flat].sum(axis=1) + (
            ascent.step[at] / size if size > _STILL_MOVING else 0
        )
        if direction.any():
            moves = abs(problem.blocks[kind].matrix @ direction)
            predictors = problem.predictor(kind, point.params)[moves > _STILL_MOVING * moves.max()]
            ends = predictors.min() < -5, predictors.max() > 1
            cause = " and ".join(
                text for text, is_met in zip(causes[kind], ends, strict=True) if is_met
            )
            names = _movers(white, at, direction, 1e-4)
            yield Boundary(
                names,
                f"{cause or 'the likelihood is flat'} in some rows, so there is no finite "
                f"estimate of {names}. Their values are where the likelihood stopped rising, and "
                "their standard errors mean nothing",
            )


def _vanishing_means(white: Whitened, mu: Floats) -> Iterator[Boundary]:
    problem, at = white.problem, white.problem.slices[MEAN]
    is_zero = mu < 1e-7 * mu.mean()
    if is_zero.any() and not problem.has_log_link:
        names = _movers(white, at, problem.blocks[MEAN].matrix[is_zero].mean(axis=0), 1e-4)
        yield Boundary(
            names,
            f"a fitted mean reached 0 in {is_zero.sum()} rows, the edge of this link's range: the "
            f"standard errors of {names} do not hold. The log link has no such edge",
        )


def _constant_nu(white: Whitened, ascent: Ascent, nu: float, flat: float) -> Iterator[Boundary]:
    problem = white.problem
    place, scale = problem.slices[DISPERSION].start, max(nu, 1)
    is_moving = abs(ascent.step[place]) > _STILL_MOVING * scale
    is_flat = (
        abs(ascent.point.observed[place, place]) * scale**2 < flat * problem.row_weights.mean()
    )
    if nu == 0:
        yield Boundary(["nu"], NU_ZERO_MESSAGE)
    elif is_moving or is_flat:
        yield Boundary(["nu"], _NU_INFINITE_MESSAGE)
    elif problem.y.max() == 1:
        yield Boundary([], _BINARY_MESSAGE)


def _corner(white: Whitened, is_sharp: np.ndarray) -> Boundary:
    problem = white.problem
    at, block = problem.slices[DISPERSION], problem.blocks[DISPERSION]
    names = _movers(white, at, block.matrix[is_sharp].mean(axis=0), 1e-4)
    return Boundary(
        names,
        f"nu runs to infinity in {is_sharp.sum()} rows, whose counts are within 1 of their means, "
        f"so there is no finite estimate of {names}. The likelihood has a corner there: the fit "
        "stopped short of it, and standard errors do not hold",
    )


def find_boundaries(white: Whitened, ascent: Ascent, flat: float = _FLAT) -> list[Boundary]:
    problem = white.problem
    mu, nu, _ = problem.row_parameters(ascent.point.params)
    found = list(_vanishing_means(white, mu))
    if ascent.converged:
        found += _runaways(white, ascent, flat)
        found += _constant_nu(white, ascent, nu, flat) if problem.has_constant_nu else []
    elif DISPERSION in problem.blocks and (nu > SHARP * (mu + 1)).any():
        found.append(_corner(white, nu > SHARP * (mu + 1)))
    return found


def offset_advice(problem: Problem) -> str:
    """Return a sentence on the offset, if it is too large to be a log."""
    if not problem.has_log_link or problem.offset is None or np.ptp(problem.offset) < _WIDE_OFFSET:
        return ""
    return (
        f". The offset, which runs from {problem.offset.min():.3g} to {problem.offset.max():.3g}, "
        "is added to the log of the mean: pass a time or a size as exposure= instead"
    )


def explain_failure(white: Whitened, ascent: Ascent, maxiter: int) -> str:
    problem, names = white.problem, _movers(white, slice(None), ascent.step, 0.1)
    start = f"the fit did not converge in {ascent.iterations} iterations: "
    if problem.row_parameters(ascent.point.params)[MEAN].max() > MAX_MU / 2:
        cause = f"a mean reached the limit of {MAX_MU:g}. Look for extreme values in the columns"
    elif ascent.iterations < maxiter:
        cause = (
            f"no step in {names} raises the likelihood. Simplify the model, or pass start_params"
        )
    else:
        cause = f"{names} still move. Raise maxiter, or simplify the model"
    return start + cause + offset_advice(problem)
