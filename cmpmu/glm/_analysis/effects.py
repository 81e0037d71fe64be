"""Average marginal effects on the mean count."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from ..._core import Floats
from .._blocks import MEAN
from .._data.columns import UnknownLevelError
from .._data.formulas import Formulas
from .._data.inputs import Inputs
from .._fitting.problem import Problem
from .._matrices import column_ends, side_by_side, varies
from .averages import Effects, average_change, following, nudged
from .column_effects import column_effects
from .fitted import Fitted
from .level_effects import is_main_effect, level_effects


def _is_smooth(before: Problem, after: Problem) -> bool:
    """Whether a nudge moves the design, and only a little."""
    old, new = (side_by_side([b.matrix for b in p.blocks.values()]) for p in (before, after))
    moves = abs(column_ends(new - old)).max(axis=0)
    ranges = np.ptp(np.vstack([column_ends(old), column_ends(new)]), axis=0)
    return bool(moves.any() and (moves <= 0.1 * ranges).all())


def _with_values(formulas: Formulas, problem: Problem, name: str, values: Any) -> Problem | None:
    """Return the model with other values in one column, unless they make an unknown level."""
    try:
        matrices = formulas.matrices(formulas.frame.assign(**{name: values}))
    except UnknownLevelError:
        return None
    blocks = {kind: problem.blocks[kind]._replace(matrix=m) for kind, m in matrices.items()}
    moved = following(problem, formulas.frame[name], values)
    return replace(moved, blocks=problem.blocks | blocks)


def _one_effect(name: str, change: Floats | None, size: int) -> Effects:
    change = np.full(1 + size, np.nan) if change is None else change
    return Effects([name], change[:1], change[None, 1:])


def _by_level(formulas: Formulas, problem: Problem, params: Floats, name: str) -> Iterator[Effects]:
    first, *others = pd.Categorical(formulas.frame[name]).categories
    if (
        is_main_effect(formulas, name)
        and following(problem, formulas.frame[name], first) is problem
    ):
        yield level_effects(formulas, problem, params, name)
        return
    before = _with_values(formulas, problem, name, first)
    for level in tqdm(others, name, delay=3, leave=False):
        label, change = f"{name}[{level} - {first}]", None
        after = _with_values(formulas, problem, name, level)
        if after is None or before is None:
            warnings.warn(f"{label} needs a level that was not fitted", stacklevel=5)
        else:
            change = average_change(before, after, params)
        yield _one_effect(label, change, params.size)


def _by_variable(formulas: Formulas, problem: Problem, params: Floats) -> Iterator[Effects]:
    for name in formulas.frame.columns:
        column = formulas.frame[name]
        if formulas.is_level(name):
            yield from _by_level(formulas, problem, params, name)
        elif column.dtype.kind == "f" and column.std() > 0:
            (low, high), change = nudged(column.to_numpy()), None
            before, after = (_with_values(formulas, problem, name, end) for end in (low, high))
            if before and after and _is_smooth(before, after):
                change = average_change(before, after, params, high - low)
            else:
                message = f"{name!r} enters in steps, so it has no derivative: make it a factor"
                warnings.warn(f"{message}, in a column of its own", stacklevel=4)
            yield _one_effect(name, change, params.size)


def require_formulas_throughout(inputs: Inputs, method: str) -> None:
    """A matrix beside formulas would not follow the variables that it was made from."""
    given = inputs.blocks.keys() - (inputs.formulas.texts if inputs.formulas else ())
    if any(kind == MEAN or varies(inputs.blocks[kind].matrix).any() for kind in given):
        raise ValueError(f"{method} needs every part of the model as a formula, not as a matrix")


def average_effects(fitted: Fitted, alpha: float) -> pd.DataFrame:
    problem, inputs = fitted.problem, fitted.inputs
    rows: dict[str, list[float]] = {}
    if inputs.formulas is None:
        found = iter([column_effects(problem, inputs.blocks, fitted.params)])
    else:
        require_formulas_throughout(inputs, "marginal_effects")
        found = _by_variable(inputs.formulas, problem, fitted.params)
    for names, values, gradients in found:
        pairs = np.column_stack([values, fitted.covariance.errors(gradients)])
        rows |= dict(zip(names, pairs.tolist(), strict=True))
    table = pd.DataFrame(list(rows.values()), list(rows), ["effect", "se"], dtype=float)
    margin = fitted.critical_value(alpha) * table["se"]
    pvalue = 2 * fitted.reference.sf(abs(table["effect"] / table["se"]))
    return table.assign(
        pvalue=pvalue, lower=table["effect"] - margin, upper=table["effect"] + margin
    )
