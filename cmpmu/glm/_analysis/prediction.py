"""Predictions for the fitted rows or for new ones."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from ..._checks import require
from ..._core import Floats
from .._blocks import DISPERSION, MEAN, ZERO, Block, ones_block
from .._data.inputs import Inputs, zero_columns
from .._data.new_rows import new_rows
from .._fitting.problem import Problem
from .fitted import labelled

WHICH = ("mean", "linear", "variance", "mu", "nu", "pi", "prob")
_STATSMODELS_WHICH = {"var": "variance", "var_unscaled": "variance", "mean-main": "mu"}
_MAX_DEFAULT_CELLS = 10**8


class Rows(NamedTuple):
    """The model on the rows to predict, and their labels. An incomplete row is NaN throughout."""

    problem: Problem
    labels: pd.Index | None


def on_blocks(problem: Problem, blocks: dict[int, Block], vectors: dict[str, Floats]) -> Problem:
    """Return the same model on other columns, offset and exposure."""
    rows = blocks[MEAN].matrix.shape[0]
    if problem.has_constant_nu:
        blocks = dict(sorted((blocks | {DISPERSION: ones_block(rows, "nu")}).items()))
    parts = [*(block.matrix.sum(axis=1) for block in blocks.values()), *vectors.values()]
    offset = np.where(np.isnan(sum(parts)), np.nan, vectors.get("offset", 0.0))
    exposure = vectors.get("exposure")
    return replace(
        problem, y=np.zeros(rows), blocks=blocks, offset=offset, exposure=exposure, weights=None
    )


def rows_for(
    inputs: Inputs,
    problem: Problem,
    exog: Any = None,
    *,
    exog_nu: Any = None,
    exog_zi: Any = None,
    exog_infl: Any = None,
    offset: Any = None,
    exposure: Any = None,
    transform: bool = True,
    **unknown: Any,
) -> Rows:
    if unknown:
        raise TypeError(
            f"there is no argument {next(iter(unknown))!r}: pass new data first or as exog, and "
            "beside it only offset, exposure, exog_nu, exog_zi or transform"
        )
    matrices = {MEAN: exog, DISPERSION: exog_nu, ZERO: zero_columns(exog_zi, exog_infl)}
    given = {"offset": offset, "exposure": exposure}
    blocks, vectors, index = new_rows(inputs, matrices, given, transform)
    return Rows(on_blocks(problem, blocks, vectors), index)


def read_which(which: Any, problem: Problem) -> str:
    if not isinstance(which, str):
        raise TypeError(
            f"the second argument is which, one of {WHICH}, not a {type(which).__name__}: pass "
            "offset, exposure, transform or y_values by name"
        )
    which = _STATSMODELS_WHICH.get(which, which)
    if which not in WHICH or (which == "pi" and not problem.family.has_zero_part):
        raise ValueError(
            f"which must be one of {WHICH} ('pi' if there is a zero part), not {which!r}"
        )
    return which


def read_counts(y_values: Any, inputs: Inputs, rows: Rows) -> np.ndarray:
    if y_values is not None:
        return np.atleast_1d(y_values)
    if (inputs.y.max() + 1) * len(rows.problem.y) > _MAX_DEFAULT_CELLS:
        raise ValueError("pass y_values: every count up to the largest is too many for these rows")
    return np.arange(int(inputs.y.max()) + 1)


def quantity(problem: Problem, params: Floats, which: str, counts: Any = None) -> Floats:
    """Return one of WHICH, with the rows on the last axis."""
    if which == "linear":
        linear = problem.predictor(MEAN, params)
        has_exposure = problem.has_log_link and problem.exposure is not None
        return linear + np.log(np.asarray(problem.exposure)) if has_exposure else linear
    mu, nu, logit = problem.row_parameters(params)
    getters = {
        "mean": lambda: problem.mean(params)[0],
        "variance": lambda: problem.family.distribution(mu, nu, logit).var(),
        "mu": lambda: mu,
        "nu": lambda: nu,
        "pi": lambda: expit(logit),
        "prob": lambda: problem.family.distribution(mu, nu, logit).pmf(counts[:, None]),
    }
    return np.where(np.isnan(mu), np.nan, getters[which]())


def predict(inputs: Inputs, rows: Rows, params: Floats, which: str, y_values: Any) -> Any:
    if which != "linear":
        checked_parameters(rows.problem, params, rows.labels)
    counts = read_counts(y_values, inputs, rows) if which == "prob" else None
    return labelled(quantity(rows.problem, params, which, counts).T, rows.labels, counts)


def draw(frozen: Any, size: int | None, random_state: Any) -> np.ndarray:
    """Return a count for each row, or `size` columns of them; NaN in an incomplete row."""
    shapes = np.broadcast_arrays(*frozen.args)
    is_complete = ~np.isnan(shapes[MEAN])
    draws = frozen.dist.rvs(
        *(shape[is_complete] for shape in shapes),
        size=(1 if size is None else size, is_complete.sum()),
        random_state=random_state,
    ).T
    if not is_complete.all():
        drawn, draws = draws, np.full((len(is_complete), draws.shape[1]), np.nan)
        draws[is_complete] = drawn
    return draws[:, 0] if size is None else draws


def checked_parameters(problem: Problem, params: Floats, index: pd.Index | None) -> list[Any]:
    """Return each row's mu, nu and logit; raise where the link gives no valid mean."""
    parameters, linear = problem.row_parameters(params), problem.predictor(MEAN, params)
    require(
        ~np.isnan(parameters[MEAN]) | np.isnan(linear),
        linear,
        "the linear predictor",
        "one that this link turns into a mean of at least 0",
        index,
    )
    return parameters
