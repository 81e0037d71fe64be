"""Tables of the random effects' standard deviations and correlations, and tests of them."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from .._mixed.components import Component
from .._predictors import Grouping


def _sd_limits(own: Component, column: int, bound: float) -> list[float]:
    """Make Wald limits for (sd^2 + noise)^(-1/3), in which a variance's likelihood is symmetric.

    `noise` is the variance with which the data fix one level's effect. These limits follow the
    profile likelihood: unlike those for log(sd), they can reach 0, and do not explode beside it.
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
    if unresolved < variance:  # read from the shrinkage, it counts the other effects' blur too
        noise = unresolved * variance / (variance - unresolved)
    total = variance + noise
    margin = bound * 2 * math.sqrt(variance) * error / total / 3
    lower, upper = total / (1 + margin) ** 3, total / (1 - margin) ** 3 if margin < 1 else math.inf
    return [math.sqrt(max(end - noise, 0)) for end in (lower, upper)]


def sd_table(
    groupings: Sequence[Grouping], components: Sequence[Component], alpha: float
) -> pd.DataFrame:
    rows, bound = {}, stats.norm.isf(alpha / 2)
    for grouping, own in zip(groupings, components, strict=True):
        for j, name in enumerate(grouping.columns.names):
            rows[grouping.name, name] = [
                math.sqrt(own.covariance[j, j]),
                *_sd_limits(own, j, bound),
            ]
    index = pd.MultiIndex.from_tuples(rows, names=["group", "term"])
    return pd.DataFrame(list(rows.values()), index, ["sd", "lower", "upper"])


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


def parameter_count(groupings: Sequence[Grouping]) -> int:
    return sum(len(grouping.columns.names) + len(_pairs(grouping)) for grouping in groupings)
