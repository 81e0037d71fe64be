"""The variances of random effects: their limits, and their shares of the whole."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..._core import MAX_MU, Floats
from .._fitting.problem import Problem
from .._mixed.components import Component
from .._mixed.limits import Profiles
from .._mixed.prior import Decay
from .._mixed.solution import MixedSolution
from .._predictors import MEAN, Grouping
from .fitted import require_alpha

_WALD_SUFFICES = 15.0  # standard errors from 0, at which Wald's limits for an sd are the profile's
_MOST_TO_PROFILE = 21  # variances and correlations: each profile is a fit of them all

# By a grouping's number and a column; the column after the last is a serial effect's angle.
Limits = dict[tuple[int, int], tuple[float, float]]


def _wald_limits(own: Component, column: int, bound: float) -> list[float]:
    """Make Wald limits for (sd^2 + noise)^(-1/3), in which a variance's likelihood is symmetric.

    `noise` is the variance with which the data fix one level's effect. Unlike limits for log(sd),
    these can reach 0, and do not explode beside it.
    """
    variance = own.covariance[column, column]
    error = own.errors[column, column]
    noise = own.noise[column]
    if error == math.inf:  # the data cannot tell it from another
        return [0.0, math.inf]
    if variance == 0:
        widest = math.sqrt(noise * math.expm1(bound * math.sqrt(2 / len(own.modes))))
        return [0.0, min(bound * error, widest)]
    unresolved = float(np.mean(own.mode_errors[:, column] ** 2))
    if unresolved < variance:  # the modes' errors also allow for the other effects
        noise = unresolved * variance / (variance - unresolved)
    total = variance + noise
    margin = bound * 2 * math.sqrt(variance) * error / total / 3
    lower, upper = total / (1 + margin) ** 3, total / (1 - margin) ** 3 if margin < 1 else math.inf
    return [math.sqrt(max(end - noise, 0)) for end in (lower, upper)]


def _angle_limits(
    grouping: Grouping, own: Component, bound: float, by_profile: Callable[[], Floats] | None
) -> tuple[float, float]:
    assert grouping.timeline is not None
    assert own.serial is not None
    decay, gaps = Decay.of(grouping.timeline), grouping.timeline.gaps
    angle, largest = decay.folded(own.serial.angle, gaps), decay.largest_angle(gaps)
    if not own.covariance.any() or own.errors.item() == math.inf:
        return 0.0, largest
    error = float(np.linalg.norm(own.serial.angle_moves))
    limits = np.clip([angle - bound * error, angle + bound * error], 0, largest)
    if by_profile and decay.scale(angle) < 2 * _WALD_SUFFICES * error:
        limits = np.where(np.isnan(found := by_profile()), limits, found)
    return limits[0], limits[1]


def limits_of(
    groupings: Sequence[Grouping],
    components: Sequence[Component],
    alpha: float,
    profiles: Profiles | None,
) -> Limits:
    """Follow the profile where it may differ from Wald's limits; if it fails, take those."""
    require_alpha(alpha)
    found, bound = {}, stats.norm.isf(alpha / 2)
    if covariance_count(groupings) > _MOST_TO_PROFILE:
        profiles = None
    for j, (grouping, own) in enumerate(zip(groupings, components, strict=True)):
        for column, (variance, error) in enumerate(zip(*map(np.diag, own[:2]), strict=True)):
            limits = np.array(_wald_limits(own, column, bound))
            if profiles and math.sqrt(variance) <= _WALD_SUFFICES * error < math.inf:
                exact = profiles.of_sd(j, column, bound)
                limits = np.where(np.isnan(exact), limits, exact)
            found[j, column] = (limits[0] if variance else 0.0), limits[1]
        if grouping.timeline:
            by_profile = partial(profiles.of_angle, j, bound) if profiles else None
            found[j, 1] = _angle_limits(grouping, own, bound, by_profile)
    return found


def sd_table(
    groupings: Sequence[Grouping], components: Sequence[Component], limits: Limits
) -> pd.DataFrame:
    rows = {
        (grouping.name, name): [math.sqrt(own.covariance[column, column]), *limits[j, column]]
        for j, (grouping, own) in enumerate(zip(groupings, components, strict=True))
        for column, name in enumerate(grouping.columns.names)
    }
    index = pd.MultiIndex.from_tuples(rows, names=["group", "term"])
    return pd.DataFrame(list(rows.values()), index, ["sd", "lower", "upper"])


def serial_table(
    groupings: Sequence[Grouping], components: Sequence[Component], limits: Limits
) -> pd.DataFrame:
    rows = {}
    for j, (grouping, own) in enumerate(zip(groupings, components, strict=True)):
        if (timeline := grouping.timeline) is not None and own.serial is not None:
            decay, (least, most) = Decay.of(timeline), limits[j, 1]
            angle = decay.folded(own.serial.angle, timeline.gaps)
            estimate, lower, upper = map(decay.parameter, (angle, most, least))
            if timeline.kind == "ou" and most >= decay.largest_angle(timeline.gaps):
                lower = 0.0
            estimate = estimate if own.covariance.any() else math.nan
            rows[grouping.name, decay.name] = [estimate, lower, upper, timeline.unit]
    index = pd.MultiIndex.from_tuples(rows, names=["group", "parameter"])
    return pd.DataFrame(list(rows.values()), index, ["estimate", "lower", "upper", "unit"])


def _pairs(grouping: Grouping) -> list[tuple[int, int]]:
    return [
        pair for at in grouping.correlated for pair in combinations(range(at.start, at.stop), 2)
    ]


@np.errstate(all="ignore")  # a correlation with a variance of 0 is undefined
def correlation_table(
    groupings: Sequence[Grouping], components: Sequence[Component], alpha: float
) -> pd.DataFrame:
    """Limits are Wald's on Fisher's z. At 1 or -1 there are none, so they span the range."""
    rows, bound = {}, stats.norm.isf(alpha / 2) * np.array([-1, 1])
    for grouping, (covariance, errors, *_) in zip(groupings, components, strict=True):
        for j, k in _pairs(grouping):
            value = np.clip(covariance[j, k] / np.sqrt(covariance[j, j] * covariance[k, k]), -1, 1)
            limits = np.tanh(np.arctanh(value) + bound * errors[j, k] / (1 - value**2))
            key = grouping.name, grouping.columns.names[j], grouping.columns.names[k]
            rows[key] = [value, *(limits if 1 - abs(value) > 1e-9 else [-1, 1])]
    index = pd.MultiIndex.from_tuples(rows, names=["group", "term", "other"])
    return pd.DataFrame(list(rows.values()), index, ["corr", "lower", "upper"], dtype=float)


def covariance_count(groupings: Sequence[Grouping]) -> int:
    return sum(len(g.columns.names) + len(_pairs(g)) + bool(g.timeline) for g in groupings)


class VarianceParts(NamedTuple):
    """The variance of the log counts, in the parts of Nakagawa, Johnson and Schielzeth (2017)."""

    fixed: float
    random: float
    residual: float


def _weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(below, below[-1] / 2)]])


def _effects_variances(problem: Problem, components: Sequence[Component]) -> tuple[float, float]:
    """Return the mean variance of the effects that rows share, and of any that each row has."""
    shared = of_each_row = 0.0
    for grouping, component in zip(problem.groupings, components, strict=True):
        columns = grouping.columns.matrix
        by_row = (columns @ component.covariance * columns).sum(axis=1)
        variance = float(np.average(by_row, weights=problem.row_weights))
        if grouping.size == problem.total_weight and not grouping.timeline:
            of_each_row += variance
        else:
            shared += variance
    return shared, of_each_row


def variance_parts(
    problem: Problem, params: Floats, components: Sequence[Component], null: MixedSolution
) -> VarianceParts:
    """A count's own part is log(1 + variance / mean^2), at the null model's mean over the groups.

    An effect for each row belongs to that part.
    """
    weights, total = problem.row_weights, problem.total_weight
    linear = problem.predictors[MEAN].matrix @ params[problem.slices[MEAN]]
    fixed = weights @ (linear - weights @ linear / total) ** 2 / (total - 1 if total > 1 else total)
    _, nu, logit = (
        values if np.ndim(values) == 0 else _weighted_median(values, weights)
        for values in problem.row_parameters(params)
    )
    typical = null.params[0] + weights @ problem.log_offset / total
    null_variance = _effects_variances(problem, null.components)[0]
    mu = min(np.exp(typical + null_variance / 2), MAX_MU)
    mean, variance = problem.family.distribution(mu, nu, logit).stats()
    shared, of_each_row = _effects_variances(problem, components)
    return VarianceParts(float(fixed), shared, of_each_row + float(np.log1p(variance / mean**2)))
