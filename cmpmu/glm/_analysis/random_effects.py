"""What the fitted random effects give: tables of their variances, and predictions.

A row's effects are known, or come from the population. The unknown ones add up to one normal
variable, over which a prediction is averaged.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..._checks import warn
from ..._core import Floats
from ..._frames import as_frame
from .._data.groups import MISSING, UNKNOWN, Groups
from .._fitting.problem import Problem
from .._mixed.components import Component
from .._predictors import DISPERSION, MEAN, Grouping
from .prediction import quantity

_REACH = 7.5  # in standard deviations
_MAX_VALUES = 10**9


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
    if unresolved < variance:  # the modes' errors also allow for the other effects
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


def covariance_count(groupings: Sequence[Grouping]) -> int:
    return sum(len(grouping.columns.names) + len(_pairs(grouping)) for grouping in groupings)


class Part(NamedTuple):
    """One grouping on the rows."""

    component: Component
    columns: Floats
    codes: np.ndarray  # the fitted level, or UNKNOWN, or MISSING
    labels: np.ndarray | None  # rows with the same one share a new effect


class RandomRows(NamedTuple):
    parts: list[Part]

    def known(self) -> Any:
        """Return the fitted effects' sum in each row; NaN where a label or a column is missing."""
        total: Any = 0.0
        for component, columns, codes, _ in self.parts:
            own = (columns * component.modes[codes.clip(0)]).sum(axis=1) * (codes >= 0)
            total = total + np.where(codes == MISSING, np.nan, own)
        return total

    def variances(self) -> Any:
        """Return the variance of the other effects' sum."""
        total: Any = 0.0
        for component, columns, codes, _ in self.parts:
            own = (columns @ component.covariance * columns).sum(axis=1)
            total = total + own * (codes == UNKNOWN)
        return np.maximum(total, 0)

    def draw(self, rng: Any) -> Any:
        """Return a draw of the other effects' sum."""
        total: Any = 0.0
        for component, columns, codes, labels in self.parts:
            if labels is not None and (codes == UNKNOWN).any():
                values, vectors = np.linalg.eigh(component.covariance)
                normals = rng.standard_normal((labels.max() + 1, len(values)))
                effects = (normals * np.sqrt(values.clip(0))) @ vectors.T
                total = total + (columns * effects[labels]).sum(axis=1) * (codes == UNKNOWN)
        return total


def _warn_of_new_levels(grouping: Grouping, codes: np.ndarray, frame: Any) -> None:
    if (is_new := codes == UNKNOWN).any():
        first = frame.index[is_new].tolist()[0]
        warn(
            f"{is_new.sum()} of {len(codes)} rows have a level of {grouping.name!r} that the fit "
            f"never saw, first row {first!r}: their effects come from the population"
        )


def random_rows(
    groups: Groups,
    groupings: Sequence[Grouping],
    components: Sequence[Component],
    data: Any,
    effects: str,
) -> RandomRows:
    """`effects` is "fitted", "zero", "average", or "new" for those that rows share by label."""
    if effects == "zero":
        return RandomRows([])
    coded: list[Any] = [(grouping.codes, grouping.codes) for grouping in groupings]
    columns = [grouping.columns.matrix for grouping in groupings]
    if data is not None:
        frame = as_frame(data)
        columns = groups.new_columns(frame)
        unlabelled = [(np.zeros(len(frame), int), None)] * len(columns)
        coded = unlabelled if effects == "average" else groups.new_codes(frame)
    parts = []
    for j, (codes, labels) in enumerate(coded):
        if effects != "fitted":
            codes = np.where(codes == MISSING, MISSING, UNKNOWN)
        elif data is not None:
            _warn_of_new_levels(groupings[j], codes, frame)
        parts.append(Part(components[j], columns[j], codes, labels))
    return RandomRows(parts)


def _average(
    problem: Problem, deviations: Floats, sharpness: float, function: Any, lines: int
) -> Floats:
    """Apply the trapezoid rule, which converges fast for a smooth bell. Rows end each array."""
    widest = float(np.nanmax(deviations, initial=0.0))
    spacing = min(0.25, 0.4 / max(widest * sharpness, 1e-9))
    nodes = np.arange(
        -_REACH, _REACH + 2 * widest, spacing
    )  # exp(2 x) moves the integrand's mass to the right
    if len(nodes) * lines * len(problem.y) > _MAX_VALUES:
        raise ValueError("averaging these is too much work: pass fewer y_values, or fewer rows")
    weights = np.exp(-(nodes**2) / 2) * spacing / math.sqrt(2 * math.pi)
    parts = (
        w * function(problem.shifted(MEAN, x * deviations))
        for x, w in zip(nodes, weights, strict=True)
    )
    return np.asarray(sum(parts))


def averaged(
    problem: Problem, params: Floats, variances: Floats, which: str, counts: Any
) -> Floats:
    """Return one of `prediction.WHICH`, given the variance of each row's unknown effects."""
    if which in ("linear", "nu", "pi") or not np.nanmax(variances, initial=0.0):
        return quantity(problem, params, which, counts)
    is_proportional = problem.family.zeros in (None, "inflated")
    if which == "mu" or (which == "mean" and is_proportional):
        return quantity(problem, params, which) * np.exp(variances / 2)
    nu = max(float(np.nanmax(problem.row_parameters(params)[DISPERSION], initial=0.0)), 1.0)
    deviations = np.sqrt(variances)
    if which == "prob":  # as a function of the log mean, a count's probability is a narrow peak
        sharpness = math.sqrt(nu * (np.max(counts, initial=0) + 1))
        return _average(
            problem,
            deviations,
            sharpness,
            lambda p: quantity(p, params, which, counts),
            len(counts),
        )

    def moments(shifted: Problem) -> Floats:
        mean = quantity(shifted, params, "mean")
        variance = quantity(shifted, params, "variance") if which == "variance" else 0 * mean
        return np.array([mean, variance + mean**2])

    mean, square = _average(problem, deviations, min(nu, 50.0), moments, 2)
    return mean if which == "mean" else square - mean**2
