"""Average marginal effects on the mean count."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core import Floats
from .._blocks import MEAN
from .._data.formulas import UnknownLevelError
from .._data.inputs import Inputs
from .._fitting.problem import Problem
from .fitted import Fitted

Matrices = dict[int, Floats]


class Contrast(NamedTuple):
    """One variable at two values, with the designs that they give."""

    name: str
    column: Any  # as fitted
    values: tuple[Any, Any]
    designs: tuple[Matrices, Matrices] | None  # None where there is no such effect
    distance: Any = 1.0


def _nudged(values: Floats) -> tuple[Floats, Floats]:
    """Step to both sides, but never out of the range that a spline was fitted on."""
    step = 1e-6 * values.std()
    return np.maximum(values - step, values.min()), np.minimum(values + step, values.max())


def _is_smooth(before: Matrices, after: Matrices) -> bool:
    """Whether a nudge moves the design, and only a little."""
    old, new = np.hstack(list(before.values())), np.hstack(list(after.values()))
    moves = abs(new - old).max(axis=0)
    return bool(moves.any() and (moves <= 0.1 * np.ptp([old, new], axis=(0, 1))).all())


def _by_variable(formulas: Any) -> Iterator[Contrast]:
    frame = formulas.frame

    def design(name: str, values: Any) -> Matrices | None:
        try:
            return dict(formulas.matrices(frame.assign(**{name: values})))
        except UnknownLevelError:  # a computed factor left the levels that were fitted
            return None

    for name, column in frame.items():
        if formulas.is_level(name):
            first, *others = pd.Categorical(column).categories
            before = design(name, first)
            for level in others:
                label, after = f"{name}[{level} - {first}]", design(name, level)
                if not (before and after):
                    warnings.warn(f"{label} needs a level that was not fitted", stacklevel=4)
                designs = (before, after) if before and after else None
                yield Contrast(label, column, (first, level), designs)
        elif column.dtype.kind == "f" and column.std() > 0:
            low, high = _nudged(column.to_numpy())
            before, after = design(name, low), design(name, high)
            designs = (before, after) if before and after and _is_smooth(before, after) else None
            if designs is None:
                message = f"{name!r} enters in steps, so it has no derivative: make it a factor"
                warnings.warn(f"{message}, in a column of its own", stacklevel=4)
            yield Contrast(name, column, (low, high), designs, high - low)


def _by_column(blocks: dict[int, Any]) -> Iterator[Contrast]:
    """A column that stands in several blocks moves in all of them."""
    done: list[Floats] = []
    for block in blocks.values():
        for name, column in zip(block.names, block.matrix.T, strict=True):
            if np.ptp(column) > 0 and not any(np.array_equal(column, other) for other in done):
                done.append(column)
                low, high = _nudged(column)
                before, after = (
                    {
                        kind: np.where(
                            (column == b.matrix.T).all(axis=1), values[:, None], b.matrix
                        )
                        for kind, b in blocks.items()
                    }
                    for values in (low, high)
                )
                yield Contrast(name, column, (low, high), (before, after), high - low)


@np.errstate(all="ignore")  # a column need not have a log
def _follow(vector: Floats, column: Any, values: Any) -> Floats:
    """Move a column to `values`, and with it a vector that is it or its log, plus a constant."""
    old = np.asarray(column)
    if old.dtype.kind not in "iuf" or np.ptp(vector) == 0:
        return vector
    transforms: list[Callable[[Any], Any]] = [np.float64, np.log]
    for transform in transforms:
        if np.ptp(vector - transform(old)) <= 1e-6 * np.ptp(vector):
            return np.asarray(vector + (transform(values) - transform(old)))
    return vector


def _mean_and_gradient(problem: Problem, contrast: Contrast, end: int, params: Floats) -> Floats:
    assert contrast.designs is not None
    blocks = {k: problem.blocks[k]._replace(matrix=m) for k, m in contrast.designs[end].items()}
    offset, exposure = problem.offset, problem.exposure
    move = contrast.column, contrast.values[end]
    problem = replace(
        problem,
        blocks=problem.blocks | blocks,
        offset=None if offset is None else _follow(offset, *move),
        exposure=None if exposure is None else np.exp(_follow(np.log(exposure), *move)),
    )
    mean, slopes = problem.mean(params)
    return np.column_stack([mean, problem.jacobian(slopes)])


def require_formulas_throughout(inputs: Inputs, method: str) -> None:
    """A matrix beside formulas would not follow the variables that it was made from."""
    given = inputs.blocks.keys() - (inputs.formulas.texts if inputs.formulas else ())
    if any(kind == MEAN or np.ptp(inputs.blocks[kind].matrix, axis=0).any() for kind in given):
        raise ValueError(f"{method} needs every part of the model as a formula, not as a matrix")


def average_effects(fitted: Fitted, alpha: float) -> pd.DataFrame:
    problem, inputs, rows = fitted.problem, fitted.inputs, {}
    if inputs.formulas is None:
        contrasts = _by_column(inputs.blocks)
    else:
        require_formulas_throughout(inputs, "marginal_effects")
        contrasts = _by_variable(inputs.formulas)
    for contrast in contrasts:
        rows[contrast.name] = np.nan, np.nan
        if contrast.designs is not None:
            ends = [_mean_and_gradient(problem, contrast, end, fitted.params) for end in (0, 1)]
            weights = problem.row_weights / contrast.distance / problem.row_weights.sum()
            average = weights @ (ends[1] - ends[0])
            rows[contrast.name] = average[0], float(fitted.covariance.errors(average[1:]))
    table = pd.DataFrame(list(rows.values()), list(rows), ["effect", "se"], dtype=float)
    margin = fitted.critical_value(alpha) * table["se"]
    pvalue = 2 * fitted.reference.sf(abs(table["effect"] / table["se"]))
    return table.assign(
        pvalue=pvalue, lower=table["effect"] - margin, upper=table["effect"] + margin
    )
