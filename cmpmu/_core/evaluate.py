"""From arrays of any shape to kernels: broadcasting, chunking, and solving each pair once."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from . import state as col
from .formulas import FORMULAS
from .lanes import padded
from .parallel import CHUNK, for_chunks
from .split import solve_chunk
from .state import Floats, State


def _flatten(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape != shape:
        array = np.broadcast_to(array, shape)
    return array if array.ndim == 1 else array.reshape(-1)


def _common_shape(a: tuple[int, ...], b: tuple[int, ...]) -> tuple[int, ...]:
    return a if a == b else np.broadcast_shapes(a, b)


def _solve_all(first: np.ndarray, second: np.ndarray, threads: int | None, *request: Any) -> Floats:
    """Return the state of all pairs along a second axis. `request` is for `solve_chunk`."""
    shape = _common_shape(first.shape, second.shape)
    first, second = _flatten(first, shape), _flatten(second, shape)
    if first.size <= CHUNK:
        return solve_chunk(first, second, *request)[:, : first.size]
    columns = np.empty((request[1], first.size))

    def task(part: slice) -> None:
        columns[:, part] = solve_chunk(first[part], second[part], *request)[:, : first[part].size]

    for_chunks(task, first.size, threads)
    return columns


def solve(
    mu: ArrayLike,
    nu: ArrayLike,
    width: int = col.FOR_HESSIAN,
    *,
    logs: bool = False,
    threads: int | None = None,
) -> State:
    """Return the first `width` columns of state; NaN where the parameters are invalid."""
    first, second = np.asarray(mu), np.asarray(nu)
    shape = _common_shape(first.shape, second.shape)
    return State(*(c.reshape(shape) for c in _solve_all(first, second, threads, logs, width)))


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
    is_coarse: bool = False,
    threads: int | None = None,
    value_dtype: DTypeLike = np.float64,
    dtype: DTypeLike = np.float64,
) -> list[np.ndarray]:
    """Run kernel(values, columns, out, *options) on padded chunks of the broadcast arguments."""
    values, first, second = np.asarray(values), np.asarray(mu), np.asarray(nu)
    pairs = _common_shape(first.shape, second.shape)
    shape = _common_shape(pairs, values.shape)
    values = _flatten(values, shape)
    is_shared = pairs != shape and math.prod(pairs) < values.size
    if is_shared:
        shared = np.ascontiguousarray(_solve_all(first, second, threads, logs, width, is_coarse))
        pair_of_value = _flatten(np.arange(shared.shape[1]).reshape(pairs), shape)
    else:
        first, second = _flatten(first, shape), _flatten(second, shape)

    def compute(part: slice) -> np.ndarray:
        given = values[part]
        size, length = given.size, padded(given.size)
        chunk = np.zeros((1, length), value_dtype)
        chunk[0, :size] = given
        if not is_shared:
            columns = solve_chunk(first[part], second[part], logs, width, is_coarse)
        elif shared.shape[1] == 1:
            columns = np.empty((width, length))
            columns[...] = shared
        else:
            places = np.zeros(length, np.intp)
            places[:size] = pair_of_value[part]
            columns = shared.take(places, axis=1)
        out = np.empty((outputs, length), dtype)
        kernel(chunk, columns, out, *options)
        return out[:, :size]

    if values.size <= CHUNK:
        whole = compute(slice(None)).reshape(outputs, *shape)
        return [whole[j, ...] for j in range(outputs)]
    results = [np.empty(values.size, dtype) for _ in range(outputs)]

    def task(part: slice) -> None:
        for result, out in zip(results, compute(part), strict=True):
            result[part] = out

    for_chunks(task, values.size, threads)
    return [result.reshape(shape) for result in results]
