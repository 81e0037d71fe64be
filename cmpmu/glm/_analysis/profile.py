"""Profile-likelihood intervals."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from tqdm.auto import tqdm

from ..._checks import RefusalError, warn
from ..._core import Floats
from .._fitting.constraints import with_coefficient
from .._fitting.covariance import MOVES
from .._fitting.problem import Problem
from .._linalg.matrices import Matrix, as_sparse, on_top_of_each_other, product_lengths, scale_rows
from .._predictors import DISPERSION, MEAN, ZERO
from .fitted import Fitted, critical_value, require_alpha
from .likelihood_ratio import Refits

_FAR_OUT = 1e3  # the root of the deviance that is assumed where a refit fails
_CROSSED = 0.05  # at a true limit, the root of the deviance is this near its bound
_DOUBLINGS = 9  # from a unit step, past where any coefficient that has run off stops


def _crossing(margin: Callable[[float], float], start: float, strides: Floats) -> float:
    """Return where `margin`, positive at `start`, falls through 0; or an infinity."""
    inside = start
    for outside in start + strides:
        if margin(outside) < 0:
            tolerance = 1e-9 * abs(strides[0])
            return float(optimize.brentq(margin, inside, outside, xtol=tolerance, rtol=1e-9))
        inside = outside
    return float(np.sign(strides[0]) * np.inf)


def _lost(name: str) -> float:
    warn(f"the profile of {name!r} could not be followed, so a limit is NaN", ConvergenceWarning)
    return np.nan


def nu_interval(
    fitted: Fitted, refits: Refits, alpha: float, at_boundary: tuple[str, ...]
) -> tuple[float, float]:
    if not fitted.problem.has_constant_nu:
        raise RefusalError(
            "the profile interval needs one estimated nu: use conf_int with formula_nu"
        )
    require_alpha(alpha)
    place = fitted.problem.slices[DISPERSION].start
    loss = stats.chi2.isf(alpha, 1) / 2
    if refits.nu_limits is not None:
        lower, upper = refits.nu_limits(loss)
        return _lost("nu") if np.isnan(lower) else lower, _lost("nu") if np.isnan(upper) else upper
    level = refits.llf - loss
    estimate = float(fitted.params[place])

    @cache
    def margin(nu: float) -> float:
        if nu == estimate:  # a refit might find a lower maximum
            return refits.llf - level
        return refits.best(refits.problem.with_fixed_nu(nu), refits.reml) - level

    def checked(limit: float) -> float:
        return limit if np.isinf(limit) or abs(margin(limit)) < _CROSSED else _lost("nu")

    lower = 0.0
    if estimate > 0 and margin(0.0) < 0:
        lower = checked(float(optimize.brentq(margin, 0.0, estimate, xtol=1e-300, rtol=1e-9)))
    if estimate > 0 and "nu" in at_boundary:
        return lower, np.inf
    stride = np.nan_to_num(fitted.covariance.errors()[place], nan=1.0)
    return lower, checked(_crossing(margin, estimate, stride * 4.0 ** np.arange(1, 12)))


def _open_sides(fitted: Fitted, problem: Problem, kind: int, place: int) -> list[bool]:
    """Return whether a coefficient can fall, and whether it can rise, for ever and at no cost.

    It can if a direction without an estimate moves it so, and brings no runaway row back.
    """
    if (runaway := fitted.covariance.runaway) is None:
        return [False, False]
    params, directions = fitted.params, as_sparse(runaway[problem.slices[kind]])
    own = directions[[place - problem.slices[kind].start]].toarray()[0] * problem.reach[place]
    if not (abs(own) > MOVES).any():
        return [False, False]
    blend = np.sqrt(np.arange(len(own)) + 2)

    def moves_back(rows: Problem) -> Matrix:
        if kind == MEAN:  # an open-ended count loses nothing as mu rises, nor a zero as it falls
            may_rise = rows.highest_counts == np.inf
            away = np.where(may_rise, 1.0 * (rows.y > 0), -1.0)
        else:
            away = np.sign(rows.linear(kind, params))
        other = {MEAN: ZERO, ZERO: MEAN}.get(kind)
        if rows.family.zeros == "inflated" and other is not None:
            # Either part can give a level its zeros, and then leaves the other free.
            by_other = product_lengths(rows.predictors[other].matrix, runaway[rows.slices[other]])
            away *= (by_other <= MOVES) | (rows.y > 0)
        moves = scale_rows(as_sparse(rows.predictors[kind].matrix @ directions), -away)
        moves.data[abs(moves.data) < MOVES / 100] = 0
        return moves[np.unique((moves @ blend).round(9), return_index=True)[1]]

    backs = problem.weighted_rows().total(moves_back, lambda *both: on_top_of_each_other(both))
    room = np.full(backs.shape[0], MOVES / 1e4)
    bests = (optimize.linprog(-sign * own, backs, room, bounds=(-1, 1)) for sign in (-1, 1))
    return [best.status == 0 and -best.fun > 1e-3 * abs(own).max() for best in bests]


def _coefficient_interval(
    fitted: Fitted, refits: Refits, kind: int, column: int, alpha: float
) -> list[float]:
    problem, top, reml = refits.problem, refits.llf, refits.reml
    place, bound = problem.slices[kind].start + column, stats.norm.isf(alpha / 2)
    if kind != DISPERSION:
        bound = critical_value(alpha, np.broadcast_to(fitted.df_of(), fitted.params.shape)[place])
        if reml:  # the adjusted likelihood has no such coefficient: hold nu, and use t
            problem = problem.with_fixed_nu(problem.row_parameters(fitted.params)[DISPERSION])
            top, reml = refits.best(problem, False), False

    @cache
    def margin(value: float) -> float:
        if value == fitted.params[place]:  # a refit might find a lower maximum
            return float(bound)
        try:
            lost = top - refits.best(with_coefficient(problem, kind, column, value), reml)
        except RefusalError:
            return -_FAR_OUT
        return float(bound - np.sqrt(2 * max(lost, 0.0)))

    stride, unit = 1.2 * bound * fitted.covariance.errors()[place], 1 / refits.problem.reach[place]
    has_unit = kind != MEAN or problem.has_log_link
    # The coefficient may have no finite estimate.
    if not stride > 0 or (has_unit and stride > 100 * unit):
        strides = np.geomspace(unit, 2**_DOUBLINGS * max(unit, abs(fitted.params[place]) / 8), 10)
    else:
        strides = stride * 2.0 ** np.arange(_DOUBLINGS)

    name = refits.problem.names[place]

    def limit(sign: int) -> float:
        found = _crossing(margin, fitted.params[place], sign * strides)
        if not has_unit or np.isinf(found) or abs(margin(found)) < _CROSSED:
            return found
        # The refits fail from here on, and the likelihood has not fallen to the limit's level.
        if margin(found - sign * 1e-3 * strides[0]) > 0.99 * bound:
            return sign * np.inf
        return _lost(name)

    sides = zip((-1, 1), _open_sides(fitted, refits.problem, kind, place), strict=True)
    return [sign * np.inf if is_open else limit(sign) for sign, is_open in sides]


def profile_intervals(
    fitted: Fitted, refits: Refits, alpha: float, at_boundary: tuple[str, ...], places: Any
) -> Floats:
    """Return the limits of the parameters at `places`."""
    require_alpha(alpha)
    problem = fitted.problem
    columns = [
        (kind, j) for kind, block in problem.predictors.items() for j in range(len(block.names))
    ]
    limits: list[Any] = []
    for kind, column in tqdm(
        [columns[place] for place in places], "profiles", delay=3, leave=False
    ):
        if kind == DISPERSION and problem.has_constant_nu:
            limits.append(nu_interval(fitted, refits, alpha, at_boundary))
        else:
            limits.append(_coefficient_interval(fitted, refits, kind, column, alpha))
    return np.array(limits).reshape(-1, 2)
