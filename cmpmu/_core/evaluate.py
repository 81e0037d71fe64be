"""From arrays of any shape to kernels: broadcasting, chunking, and solving each pair once."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from . import state as col
from .formulas import FORMULAS
from .parallel import CHUNK, for_chunks
from .state import Floats, State
from .table import solve_chunk

_OWN_ROWS = np.arange(CHUNK)


def _flatten(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape != shape:
        array = np.broadcast_to(array, shape)
    return array if array.ndim == 1 else array.reshape(-1)


def _load(flat: np.ndarray, part: slice, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Copy a chunk into the one array type that kernels are compiled for."""
    return flat[part].astype(dtype)


def _common_shape(a: tuple[int, ...], b: tuple[int, ...]) -> tuple[int, ...]:
    return a if a == b else np.broadcast_shapes(a, b)


def _solve_all(
    first: np.ndarray, second: np.ndarray, width: int, logs: bool, threads: int | None
) -> Floats:
    shape = _common_shape(first.shape, second.shape)
    first, second = _flatten(first, shape), _flatten(second, shape)
    rows = np.empty((first.size, width))

    def task(part: slice) -> None:
        rows[part] = solve_chunk(_load(first, part), _load(second, part), logs, width)

    for_chunks(task, first.size, threads)
    return rows.reshape(*shape, width)


def solve(
    mu: ArrayLike,
    nu: ArrayLike,
    width: int = col.FOR_HESSIAN,
    *,
    logs: bool = False,
    threads: int | None = None,
) -> State:
    """Return the first `width` columns of state; NaN where the parameters are invalid."""
    rows = _solve_all(np.asarray(mu), np.asarray(nu), width, logs, threads)
    return State(*(rows[..., column] for column in range(width)))


def quantity(
    name: str, mu: ArrayLike, nu: ArrayLike, order: int = 0, threads: int | None = None
) -> list[Floats]:
    """Return the terms of one of `formulas.FORMULAS`."""
    formula = FORMULAS[name]
    state = solve(mu, nu, formula.widths[order], threads=threads)
    with np.errstate(all="ignore"):  # limits are infinite or NaN on purpose
        return [np.array(term) for term in formula.terms(np, state, order)]


def evaluate(
    kernel: Callable[..., None],
    values: ArrayLike,
    mu: ArrayLike,
    nu: ArrayLike,
    *options: Any,
    width: int,
    outputs: int = 1,
    logs: bool = False,
    threads: int | None = None,
    value_dtype: DTypeLike = np.float64,
    dtype: DTypeLike = np.float64,
) -> list[np.ndarray]:
    """Run kernel(values, rows, row_of_value, out, *options) over the broadcast arguments."""
    values, first, second = np.asarray(values), np.asarray(mu), np.asarray(nu)
    pairs = _common_shape(first.shape, second.shape)
    shape = _common_shape(pairs, values.shape)
    values = _flatten(values, shape)
    is_shared = pairs != shape and math.prod(pairs) < values.size
    if is_shared:
        shared_rows = _solve_all(first, second, width, logs, threads).reshape(-1, width)
        row_of_value = _flatten(np.arange(len(shared_rows)).reshape(pairs), shape)
    else:
        first, second = _flatten(first, shape), _flatten(second, shape)

    def compute(part: slice) -> np.ndarray:
        chunk = _load(values, part, value_dtype)
        if is_shared:
            rows, index = shared_rows, _load(row_of_value, part, np.int64)
        else:
            rows = solve_chunk(_load(first, part), _load(second, part), logs, width)
            index = _OWN_ROWS
        out = np.empty((outputs, chunk.size), dtype)
        kernel(chunk, rows, index, out, *options)
        return out

    if values.size <= CHUNK:
        return [out.reshape(shape) for out in compute(slice(None))]
    results = [np.empty(values.size, dtype) for _ in range(outputs)]

    def task(part: slice) -> None:
        for result, out in zip(results, compute(part), strict=True):
            result[part] = out

    for_chunks(task, values.size, threads)
    return [result.reshape(shape) for result in results]
