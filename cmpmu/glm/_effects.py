"""Average marginal effects on the mean count."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core import Floats
from ._problem import Problem

Matrices = dict[int, Floats]
Contrast = tuple[str, Matrices, Matrices, Any]  # name, design before, design after, distance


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

    def design(name: str, values: Any) -> Matrices:
        return dict(formulas.matrices(frame.assign(**{name: values})))

    for name, column in frame.items():
        if formulas.is_level(name):
            first, *others = pd.Categorical(column).categories
            baseline = design(name, first)
            for level in others:
                yield f"{name}[{level} - {first}]", baseline, design(name, level), 1.0
        elif column.dtype.kind == "f" and column.std() > 0:
            low, high = _nudged(column.to_numpy())
            before, after = design(name, low), design(name, high)
            if _is_smooth(before, after):
                yield name, before, after, high - low
            else:
                message = f"{name!r} enters in steps, so it has no derivative: make it a factor"
                warnings.warn(message, stacklevel=4)
                yield name, before, after, np.nan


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
                yield name, before, after, high - low


def _mean_and_gradient(problem: Problem, matrices: Matrices, params: Floats) -> Floats:
    changed = {
        kind: problem.blocks[kind]._replace(matrix=matrix) for kind, matrix in matrices.items()
    }
    problem = replace(problem, blocks=problem.blocks | changed)
    mean, slopes = problem.mean(params)
    return np.column_stack([mean, problem.jacobian(slopes)])


def average_effects(model: Any, params: Floats, cov_root: Floats) -> pd.DataFrame:
    problem, inputs, rows = model._problem, model._inputs, {}
    contrasts = (
        _by_column(inputs.blocks) if inputs.formulas is None else _by_variable(inputs.formulas)
    )
    for name, before, after, distance in contrasts:
        change = _mean_and_gradient(problem, after, params) - _mean_and_gradient(
            problem, before, params
        )
        average = (problem.row_weights / distance) @ change / problem.row_weights.sum()
        rows[name] = average[0], np.linalg.norm(average[1:] @ cov_root)
    return pd.DataFrame(list(rows.values()), list(rows), ["effect", "se"], dtype=float)
