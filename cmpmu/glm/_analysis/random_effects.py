"""The random effects of the rows to predict: known ones, and averages over the population.

The unknown effects of one row add up to one normal variable.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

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
    nodes = np.arange(-_REACH, _REACH + 2 * widest, spacing)  # squared means lean upwards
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
