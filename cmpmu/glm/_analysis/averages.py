"""What the ways to take a marginal effect share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._core import Floats
from .._fitting.problem import Problem
from .._matrices import Matrix


class Effects(NamedTuple):
    names: list[str]
    values: Floats
    gradients: Matrix  # a row for each, in the parameters


def average_change(before: Problem, after: Problem, params: Floats, distance: Any = 1.0) -> Floats:
    """Return the average change in the mean count over `distance`, and then its gradient.

    Each row's difference is taken before the sum, which would round a small one away.
    """
    (old_mean, old_slopes), (mean, slopes) = before.mean(params), after.mean(params)
    weights = before.row_weights / distance / before.total_weight
    gradient = before.summed_jacobian({k: slopes[k] - old_slopes[k] for k in slopes}, weights)
    for kind, at in before.slices.items():
        old, new = before.blocks[kind].matrix, after.blocks[kind].matrix
        if new is not old:
            gradient[at] += (weights * slopes[kind]) @ (new - old)
    return np.r_[weights @ (mean - old_mean), gradient]


def nudged(values: Floats) -> tuple[Floats, Floats]:
    """Step to both sides, but never out of the range that a spline was fitted on."""
    step = 1e-6 * values.std()
    return np.maximum(values - step, values.min()), np.minimum(values + step, values.max())


@np.errstate(all="ignore")  # a column need not have a log
def _follow(vector: Floats, column: Any, values: Any) -> Floats | None:
    """Move a column to `values`, and with it a vector that is it or its log, plus a constant."""
    old = np.asarray(column)
    if old.dtype.kind not in "iuf" or np.ptp(vector) == 0:
        return None
    transforms: list[Callable[[Any], Any]] = [np.float64, np.log]
    for transform in transforms:
        if np.ptp(vector - transform(old)) <= 1e-6 * np.ptp(vector):
            return np.asarray(vector + (transform(values) - transform(old)))
    return None


def following(problem: Problem, column: Any, values: Any) -> Problem:
    """Move any offset or exposure that follows a column. If none does, return `problem` itself."""
    moved: dict[str, Any] = {}
    if problem.offset is not None:
        moved["offset"] = _follow(problem.offset, column, values)
    if problem.exposure is not None:
        logs = _follow(np.log(problem.exposure), column, values)
        moved["exposure"] = None if logs is None else np.exp(logs)
    moved = {name: vector for name, vector in moved.items() if vector is not None}
    return replace(problem, **moved) if moved else problem
