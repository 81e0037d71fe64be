"""Starting values in whitened parameters, and the choice among the maxima that they lead to."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import logit

from ..._checks import RefusalError
from ..._core import Floats
from .._linalg.matrices import Matrix
from .._linalg.products import cross_product
from .._linalg.roots import solve
from .._predictors import DISPERSION, MEAN, ZERO
from .boundaries import offset_advice
from .families import Plain
from .likelihood import Point
from .passes import serial_blas
from .problem import Problem
from .solver import Ascent, evaluate_penalised, maximise
from .subsample import sampled_point
from .whitening import Whitened, constant, spans_a_constant

_NO_INFLATION = -40.0
_LEAST_NU = 1e-30  # stands for 0 on the log scale
_SAFE_LEAD = 20.0  # log-likelihood above the simpler model that makes a second start needless
_NU_RATIO, _FEW_STEPS = 6.0, 25
_TIE = 1e-7  # log-likelihoods this close are equal


def _weights(rows: Problem) -> Floats:
    """Beside a zero part, it is the positive counts that describe mu and nu."""
    return (
        rows.row_weights * np.where(rows.highest_counts > 0, 1, 1e-6)
        if ZERO in rows.predictors
        else rows.row_weights
    )


def _exposure(rows: Problem) -> Floats:
    return np.ones_like(rows.y) if rows.exposure is None else rows.exposure


def _totals(rows: Problem) -> Floats:
    """Return the sums of the weights, counts and exposures, and the weight of the zeros."""
    weights = _weights(rows)
    sums = [(weights * values).sum() for values in (1.0, rows.rough_counts, _exposure(rows))]
    return np.array([*sums, rows.row_weights[rows.highest_counts == 0].sum()])


def _pearson_sum(rows: Problem, params: Floats) -> float:
    mu = _fitted(rows, params)
    return float((_weights(rows) * (rows.rough_counts - mu) ** 2 / mu).sum())


def _fitted(rows: Problem, params: Floats) -> Floats:
    return rows.mean_curve(rows.linear(MEAN, params)).value


def _poisson_step(
    white: Whitened, guess: Callable[[Problem], Floats], follows_counts: bool = True
) -> Floats:
    """Regress from the means `guess` towards the counts, or else onto those means themselves."""

    def products(rows: Problem) -> tuple[Matrix, Floats]:
        mu, matrix = guess(rows), rows.predictors[MEAN].matrix
        linear = rows.link(mu / _exposure(rows))
        slope = rows.mean_curve(linear).slope
        working = (
            linear
            + follows_counts * (rows.rough_counts - mu) / slope
            - (0.0 if rows.offset is None else rows.offset)
        )
        weights = _weights(rows) * slope**2 / mu
        return cross_product(matrix, weights, matrix), (weights * working) @ matrix

    at = white.problem.slices[MEAN]
    gram, sums = white.problem.total(products)
    if not np.isfinite(gram.sum() + sums.sum()):
        return sums * np.nan
    if white.penalty is None:
        return solve(gram, sums)
    return solve(gram + white.penalty[at, at], sums, is_definite=True)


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
                white,
                lambda rows: 0.9 * rows.rough_counts + 0.1 * np.minimum(rate * _exposure(rows), 5),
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
    raise RefusalError(
        "found no start with valid means and a finite likelihood: check the link, offset and nu, "
        "or give a GLM start_params" + offset_advice(problem)
    )


def best_start(white: Whitened) -> Point:
    if white.problem.has_many_rows:
        with serial_blas():  # NumPy's and scipy's threads get in each other's way on small matrices
            if point := sampled_point(white, first_point):
                return point
    return first_point(white)


def _better(ascent: Ascent, other: Ascent) -> Ascent:
    margin = _TIE if ascent.converged or not other.converged else -_TIE
    return other if other.point.value > ascent.point.value + margin else ascent


class MultiStart:
    """Ascents from the default start, and from the fits of the simpler models nested in one.

    The likelihood can have several maxima, and plateaus. No ascent ends below its start, so no
    model ends below one with a constant in place of its formula for nu or for the zeros.
    """

    def __init__(self, maxiter: int) -> None:
        self.maxiter = maxiter
        self.found: dict[tuple[object, ...], Ascent] = {}

    def _simpler(self, problem: Problem) -> Ascent | None:
        """Fit a whitened problem, once. It may have no start, where the user had to give one."""
        key = problem.family.zeros, problem.has_constant_nu, *problem.names
        if key not in self.found:
            white = Whitened.already(problem)
            try:
                start = best_start(white)
            except RefusalError:
                return None
            self.found[key] = self.run(white, start)[0]
        return self.found[key]

    def _from_constant_nu(self, problem: Problem) -> Floats | None:
        if not (problem.has_nu_formula and problem.estimates_nu):
            return None
        at = problem.slices[DISPERSION]
        if not spans_a_constant(
            problem, DISPERSION
        ):  # the only constant that it can give is nu = 1
            poisson = self._simpler(problem.with_fixed_nu(1.0))
            zeros = np.zeros(at.stop - at.start)
            return np.insert(poisson.point.params, at.start, zeros) if poisson else None
        simpler = self._simpler(problem.with_constant(DISPERSION))
        if simpler is None:
            return None
        before, nu, after = np.split(simpler.point.params, [at.start, at.start + 1])
        log_nu = np.log(np.maximum(nu, _LEAST_NU))
        return np.concatenate([before, log_nu * constant(problem, DISPERSION), after])

    def _from_constant_inflation(self, problem: Problem) -> Floats | None:
        # A hurdle's zero part is a separate, concave problem.
        if problem.family.zeros != "inflated" or len(problem.predictors[ZERO].names) < 2:
            return None
        if not spans_a_constant(problem, ZERO):
            return None
        simpler = self._simpler(problem.with_constant(ZERO))
        if simpler is None:
            return None
        *counting, logit = simpler.point.params
        return np.concatenate([counting, logit * constant(problem, ZERO)])

    def _try_start(
        self, white: Whitened, ascent: Ascent, params: Floats | None, safe_lead: float = np.inf
    ) -> Ascent:
        """Try another start, unless `ascent` has converged `safe_lead` above it."""
        start = None if params is None else evaluate_penalised(white, params)
        if start is None or (ascent.converged and ascent.point.value > start.value + safe_lead):
            return ascent
        return _better(ascent, maximise(white, start, self.maxiter))

    def _against_plain(self, white: Whitened, ascent: Ascent) -> tuple[Ascent, Ascent | None]:
        """Zeros may be due to inflation or to a small nu, each with its maximum: try both."""
        problem, ones = white.problem, constant(white.problem, ZERO)
        plain = self._simpler(problem.without(ZERO, family=Plain()))
        if plain is None:
            return ascent, None
        ascent = self._try_start(white, ascent, np.r_[plain.point.params, -2.0 * ones])
        without = evaluate_penalised(white, np.r_[plain.point.params, _NO_INFLATION * ones])
        tie = _TIE * problem.mean_weight
        if without is None or without.value < ascent.point.value - tie:
            return ascent, None
        step = np.concatenate([plain.step, np.zeros_like(ones)])
        return Ascent(without, step, plain.converged, plain.iterations), plain

    def _across_nu(self, white: Whitened, ascent: Ascent) -> Ascent:
        """Censored counts can be wide around a steep mean, or narrow around a flat one."""
        problem, place = white.problem, white.problem.slices[DISPERSION].start
        unit, nu = problem.mean_weight, ascent.point.params[place]
        others = np.delete(ascent.point.params, place)
        for trial in (0.0, nu / _NU_RATIO, nu * _NU_RATIO) if nu else (0.1, 1.0, 10.0):
            held = Whitened.already(problem.with_fixed_nu(trial))
            if (start := evaluate_penalised(held, others)) is None:
                continue
            params = maximise(held, start, _FEW_STEPS, roughly=0.1).point.params
            if (start := evaluate_penalised(white, np.insert(params, place, trial))) is None:
                continue
            leads_away = start.score[place] * (trial - nu) > 0
            if leads_away or start.value > ascent.point.value - _SAFE_LEAD * unit:
                ascent = _better(ascent, maximise(white, start, self.maxiter))
        return ascent

    def run(self, white: Whitened, start: Point) -> tuple[Ascent, Ascent | None]:
        """Return the best ascent, and the plain model's too if inflation ran to 0."""
        problem, ascent = white.problem, maximise(white, start, self.maxiter)
        if self.maxiter:  # maxiter=0 asks for the likelihood at the user's start
            lead = _SAFE_LEAD * problem.mean_weight
            if problem.upper is not None and problem.has_constant_nu:
                ascent = self._across_nu(white, ascent)
            ascent = self._try_start(white, ascent, self._from_constant_nu(problem), lead)
            ascent = self._try_start(white, ascent, self._from_constant_inflation(problem), lead)
        if problem.family.zeros == "inflated":
            return self._against_plain(white, ascent)
        return ascent, None
