"""Telling the user where a fit has no interior maximum, and which columns are the cause."""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ... import _core
from ..._checks import listed
from ..._core import MAX_MU, Floats
from .._linalg.matrices import Matrix, as_dense, column_lengths, scale_both_sides, side_by_side
from .._linalg.products import cross_product
from .._linalg.roots import flat_directions
from .._predictors import DISPERSION, MEAN, ZERO
from .likelihood import Point
from .problem import Problem
from .solver import Ascent
from .whitening import Whitened, informing_weights

_STILL_MOVING = 1e-3  # at a true maximum the last step is far shorter, on a log scale
SHARP = 25.0  # nu / (mu + 1) at which two counts hold all the mass
_FLAT = 1e-7  # an information so low that a log's standard error is in the thousands
_UNMOVED = 1e-11  # the mean square by which a direction moves rows that it leaves in place
_RIDGE = 1e-6  # the information along a direction, as a share of that in its parts
_SILENT = 1e-3  # a row's score and curvature, on the scale of an exact count's
_WIDE_OFFSET = 20.0  # as a range of logs, a factor of 5e8

NO_INFLATION_MESSAGE = (
    "the zero inflation runs to 0, so this is the plain fit, as from GLM; the zi_ coefficients "
    "and their standard errors mean nothing"
)
_NU_ZERO_MESSAGE = (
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


class BoundaryKind(Enum):
    """Why an estimate has no interior maximum. Code tests this, and never a message's words."""

    NU_ZERO = auto()
    NU_INFINITE = auto()  # in all rows, or in some
    BINARY_COUNTS = auto()
    MEAN_ZERO = auto()  # the edge of a link other than the log
    RUNAWAY = auto()  # some coefficients have no finite estimate
    UNIDENTIFIED = auto()  # some parameters can make up for each other
    NO_INFLATION = auto()
    VARIANCE_ZERO = auto()
    CORRELATION = auto()  # of two random effects, or of a serial one over time


class Boundary(NamedTuple):
    kind: BoundaryKind
    names: list[str]
    message: str
    runaway: Matrix | None = None  # whitened directions in which there is no finite estimate


def runaway_of(boundaries: list[Boundary], size: int) -> Matrix:
    """Return all the directions without an estimate, as columns."""
    found = [boundary.runaway for boundary in boundaries if boundary.runaway is not None]
    return side_by_side([np.empty((size, 0)), *found])


def _movers(white: Whitened, at: slice, direction: Floats, share: float) -> list[str]:
    """Name the raw columns that a whitened direction moves by over `share` of the most."""
    moves = abs(white.to_raw[at, at] @ direction) * column_lengths(white.from_raw[at, at])
    names = white.problem.names[at]
    return [names[j] for j in np.flatnonzero(moves >= share * moves.max())]


def _moving_ends(problem: Problem, kind: int, params: Floats, direction: Floats) -> Floats:
    """Return the range of one predictor, over the rows that a direction moves."""

    def moves(rows: Problem) -> Floats:
        return abs(rows.predictors[kind].matrix @ direction)

    least = _STILL_MOVING * problem.gather(lambda rows: moves(rows).max(), max)
    return _ends(problem, lambda rows: rows.linear(kind, params)[moves(rows) > least])


def _ends(problem: Problem, values: Callable[[Problem], Floats]) -> Floats:
    def greatest(rows: Problem) -> Floats:
        found = values(rows)
        return np.array([(sign * found).max(initial=-np.inf) for sign in (-1, 1)])

    return problem.gather(greatest, np.maximum) * [-1, 1]


def _count_and_sum(
    problem: Problem, kind: int, select: Callable[[Problem], np.ndarray]
) -> tuple[int, Floats]:
    """Return how many rows are selected, and their sum in one block."""

    def sums(rows: Problem) -> tuple[int, Floats]:
        chosen = select(rows)
        return int(chosen.sum()), chosen.astype(float) @ rows.predictors[kind].matrix

    return problem.total(sums)


def _undetermined(problem: Problem, kind: int, direction: Floats) -> Matrix:
    """Return the directions that move no row but those which `direction` moves."""
    least = _STILL_MOVING * problem.gather(
        lambda rows: abs(rows.predictors[kind].matrix @ direction).max(), max
    )

    def gram_of_the_rest(rows: Problem) -> Matrix:
        matrix = rows.predictors[kind].matrix
        stays = abs(matrix @ direction) <= least
        return cross_product(matrix, informing_weights(rows, kind) * stays, matrix)

    found = flat_directions(problem.total(gram_of_the_rest) / problem.total_weight, _UNMOVED)
    if not found.shape[1]:
        found = direction[:, None] / np.linalg.norm(direction)
    return _in_all_parameters(problem, kind, found)


def _in_all_parameters(problem: Problem, kind: int, directions: Matrix) -> Matrix:
    return sparse.eye_array(len(problem.names), format="csr")[:, problem.slices[kind]] @ directions


@np.errstate(all="ignore")
def _is_silent(rows: Problem, params: Floats) -> np.ndarray:
    """Return which rows say next to nothing of mu, as when it is deep inside their interval."""
    mu, nu, logit = rows.row_parameters(params)
    terms = rows.family.terms(rows.y, rows.upper, mu, nu, logit)
    variance = _core.quantity("variance", mu, nu)[0] + 1
    sizes = abs(terms.first[MEAN]) * np.sqrt(variance), abs(terms.second[MEAN, MEAN]) * variance
    return (np.maximum(*sizes) < _SILENT) & ((rows.highest_counts > rows.y) | (rows.y == 0))


def _open_ended(white: Whitened, params: Floats) -> Iterator[Boundary]:
    """Find coefficients that only censored rows bear on, and that those leave free.

    The climb cannot show them: far inside a tail, the likelihood levels off within a tiny step.
    """
    problem, at = white.problem, white.problem.slices[MEAN]

    def gram_of_the_rest(rows: Problem) -> Matrix:
        matrix = rows.predictors[MEAN].matrix
        return cross_product(matrix, rows.row_weights * ~_is_silent(rows, params), matrix)

    free = flat_directions(problem.total(gram_of_the_rest) / problem.total_weight, _UNMOVED)
    if not free.shape[1]:
        return
    direction = free @ np.sqrt(np.arange(free.shape[1]) + 2)

    def moved_rows(rows: Problem) -> Floats:
        is_moved = abs(rows.predictors[MEAN].matrix @ direction) > _STILL_MOVING
        is_open, is_wide = rows.highest_counts == np.inf, rows.highest_counts > rows.y
        return np.array([(is_moved & own).sum() for own in (is_open & (rows.y > 0), is_wide)])

    open_ended, censored = problem.total(moved_rows)
    if not censored:
        return
    names, runaway = _movers(white, at, direction, 1e-4), _in_all_parameters(problem, MEAN, free)
    if free.shape[1] == free.shape[0] and problem.has_constant_nu:
        names.append("nu")
    cause = f"the fitted counts lie deep inside the intervals of {censored} censored rows"
    if open_ended:
        cause = f"mu runs to infinity in {open_ended} open-ended rows, and no other row bounds it"
    yield Boundary(
        BoundaryKind.RUNAWAY,
        names,
        f"{cause}, so there is no finite estimate of {listed(names)}. Their values are where the "
        "likelihood stopped rising, and their standard errors mean nothing",
        runaway,
    )


def _ridges(white: Whitened, point: Point) -> Iterator[Boundary]:
    """Find where nu and the mean can make up for each other, as when all rows share one limit."""
    problem, sizes = white.problem, abs(point.observed.diagonal())
    if (
        DISPERSION not in problem.predictors
        or not (is_known := sizes > _FLAT * problem.mean_weight).any()
    ):
        return
    scales = is_known / np.sqrt(np.where(is_known, sizes, 1))
    scaled = scale_both_sides(point.observed, scales) + problem.layout.like(
        sparse.diags_array(1.0 * ~is_known)
    )
    flat = as_dense(flat_directions(scaled, _RIDGE))
    mixes = [np.linalg.norm(flat[problem.slices[k]], axis=0) > 0.1 for k in (MEAN, DISPERSION)]
    if (flat := flat[:, mixes[0] & mixes[1]] * scales[:, None]).size:
        direction = flat @ np.sqrt(np.arange(flat.shape[1]) + 2)
        names = [
            n
            for at in problem.slices.values()
            if direction[at].any()
            for n in _movers(white, at, direction[at], 1e-3)
        ]
        yield Boundary(
            BoundaryKind.UNIDENTIFIED,
            names,
            f"the censored counts cannot tell nu from the mean, so other values of {listed(names)} "
            "fit just as well, and their standard errors mean nothing. Fix nu, as by nu=1",
            problem.layout.like(flat / np.linalg.norm(flat, axis=0)),
        )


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
    for kind, size in problem.longest_moves(ascent.step, _STILL_MOVING).items():
        at = problem.slices[kind]
        direction = flat_directions(point.observed[at, at], flat * problem.mean_weight).sum(axis=1)
        if size > _STILL_MOVING:
            direction += ascent.step[at] / size
        if direction.any():
            low, high = _moving_ends(problem, kind, point.params, direction)
            ends = low < -5, high > 1
            cause = " and ".join(
                text for text, is_met in zip(causes[kind], ends, strict=True) if is_met
            )
            names = _movers(white, at, direction, 1e-4)
            is_nu_infinite = kind == DISPERSION and ends[1]
            yield Boundary(
                BoundaryKind.NU_INFINITE if is_nu_infinite else BoundaryKind.RUNAWAY,
                names,
                f"{cause or 'the likelihood is flat'} in some rows, so there is no finite "
                f"estimate of {listed(names)}. Their values are where the likelihood stopped "
                "rising, and their standard errors mean nothing",
                _undetermined(problem, kind, direction),
            )


def _vanishing_means(white: Whitened, params: Floats) -> Iterator[Boundary]:
    def means(rows: Problem) -> Floats:
        return rows.row_parameters(params)[MEAN]

    problem = white.problem
    least = 1e-7 * problem.total(lambda rows: means(rows).sum()) / problem.size
    count, direction = _count_and_sum(problem, MEAN, lambda rows: means(rows) < least)
    if count:
        names = _movers(white, problem.slices[MEAN], direction, 1e-4)
        yield Boundary(
            BoundaryKind.MEAN_ZERO,
            names,
            f"a fitted mean reached 0 in {count} rows, the edge of this link's range: the standard "
            f"errors of {listed(names)} do not hold. The log link has no such edge",
        )


def _constant_nu(white: Whitened, ascent: Ascent, flat: float) -> Iterator[Boundary]:
    problem = white.problem
    place = problem.slices[DISPERSION].start
    nu = ascent.point.params[place]
    scale = max(nu, 1)
    is_moving = abs(ascent.step[place]) > _STILL_MOVING * scale
    is_flat = abs(ascent.point.observed[place, place]) * scale**2 < flat * problem.mean_weight
    if nu == 0:
        yield Boundary(BoundaryKind.NU_ZERO, ["nu"], _NU_ZERO_MESSAGE)
    elif is_moving or is_flat:
        yield Boundary(BoundaryKind.NU_INFINITE, ["nu"], _NU_INFINITE_MESSAGE)
    elif problem.largest_count == 1 and problem.upper is None:
        yield Boundary(BoundaryKind.BINARY_COUNTS, [], _BINARY_MESSAGE)


def _corners(white: Whitened, params: Floats) -> Iterator[Boundary]:
    def is_sharp(rows: Problem) -> np.ndarray:
        mu, nu, _ = rows.row_parameters(params)
        return nu > SHARP * (mu + 1)

    def is_geometric(rows: Problem) -> np.ndarray:
        mu, nu, _ = rows.row_parameters(params)
        return nu * (mu + 1) < 1e-6

    count, direction = _count_and_sum(white.problem, DISPERSION, is_sharp)
    if count:
        wide = _count_and_sum(white.problem, DISPERSION, is_geometric)[0]
        elsewhere = ""
        if wide:
            elsewhere = f". In {wide} other rows nu runs to 0: they are wider than geometric"
        names = _movers(white, white.problem.slices[DISPERSION], direction, 1e-4)
        yield Boundary(
            BoundaryKind.NU_INFINITE,
            names,
            f"nu runs to infinity in {count} rows, whose counts are within 1 of their means, so "
            f"there is no finite estimate of {listed(names)}. The likelihood has a corner there: "
            f"the fit stopped short of it, and standard errors do not hold{elsewhere}",
        )


def find_boundaries(white: Whitened, ascent: Ascent, flat: float = _FLAT) -> list[Boundary]:
    problem, params = white.problem, ascent.point.params
    found = [] if problem.has_log_link else list(_vanishing_means(white, params))
    if ascent.converged:
        found += _runaways(white, ascent, flat)
        found += _constant_nu(white, ascent, flat) if problem.has_constant_nu else []
    elif DISPERSION in problem.predictors:
        found += _corners(white, params)
    if problem.upper is not None:
        for censored in [*_ridges(white, ascent.point), *_open_ended(white, params)]:
            others = [own for own in found if not set(own.names) <= set(censored.names)]
            found = [censored, *others]
    return found


def offset_advice(problem: Problem) -> str:
    """Return a sentence on the offset, if it is too large to be a log."""
    if not problem.has_log_link or problem.offset is None:
        return ""
    low, high = _ends(problem, lambda rows: np.asarray(rows.offset))
    if high - low < _WIDE_OFFSET:
        return ""
    return (
        f". The offset, which runs from {low:.3g} to {high:.3g}, is added to the log of the mean: "
        "pass a time or a size as exposure= instead"
    )


def explain_failure(white: Whitened, ascent: Ascent, maxiter: int) -> str:
    problem, names = white.problem, _movers(white, slice(None), ascent.step, 0.1)
    start = f"the fit did not converge in {ascent.iterations} iterations: "
    params = ascent.point.params
    if _ends(problem, lambda rows: rows.row_parameters(params)[MEAN])[1] > MAX_MU / 2:
        cause = f"a mean reached the limit of {MAX_MU:g}. Look for extreme values in the columns"
    elif ascent.iterations < maxiter:
        cause = f"no step in {listed(names)} raises the likelihood. "
        cause += "Simplify the model, or pass start_params"
    else:
        cause = f"{listed(names)} still move. Raise maxiter, or simplify the model"
    return start + cause
