"""From arrays of any shape to kernels: broadcasting, chunking, and solving each pair once."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from . import state as col
from .formulas import FORMULAS
from .lanes import padded
from .parallel import CHUNK, for_chunks
from .split import solve_chunk
from .state import Floats, State

_Request = tuple[bool, int, bool]  # the last three arguments of `solve_chunk`


def _flatten(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape != shape:
        array = np.broadcast_to(array, shape)
    return array if array.ndim == 1 else array.reshape(-1)


def _common_shape(a: tuple[int, ...], b: tuple[int, ...]) -> tuple[int, ...]:
    return a if a == b else np.broadcast_shapes(a, b)


def _solve_all(
    first: np.ndarray, second: np.ndarray, threads: int | None, request: _Request
) -> Floats:
    """Return the state of all pairs along a second axis."""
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
    return State(*_unstack(_solve_all(first, second, threads, (logs, width, False)), shape))


def quantity(
    name: str, mu: ArrayLike, nu: ArrayLike, order: int = 0, threads: int | None = None
) -> list[Floats]:
    """Return the terms of one of `formulas.FORMULAS`."""
    formula = FORMULAS[name]
    state = solve(mu, nu, formula.widths[order], threads=threads)
    with np.errstate(all="ignore"):  # limits are infinite or NaN on purpose
        return [np.array(term) for term in formula.terms(np, state, order)]


def _chunk_solver(
    first: np.ndarray,
    second: np.ndarray,
    shape: tuple[int, ...],
    threads: int | None,
    request: _Request,
) -> Callable[[slice], Floats]:
    """Return a function from a slice of the flattened `shape` to its padded state."""
    pairs = _common_shape(first.shape, second.shape)
    if math.prod(pairs) >= math.prod(shape):
        first, second = _flatten(first, shape), _flatten(second, shape)
        return lambda part: solve_chunk(first[part], second[part], *request)
    shared = np.ascontiguousarray(_solve_all(first, second, threads, request))
    pair_of_value = _flatten(np.arange(shared.shape[1]).reshape(pairs), shape)

    def copy_state(part: slice) -> Floats:
        chosen = pair_of_value[part]
        if shared.shape[1] == 1:
            return shared.repeat(padded(chosen.size), axis=1)
        places = np.zeros(padded(chosen.size), np.intp)
        places[: chosen.size] = chosen
        return shared.take(places, axis=1)

    return copy_state


def _unstack(rows: np.ndarray, shape: tuple[int, ...]) -> list[np.ndarray]:
    rows = rows.reshape(len(rows), *shape)
    return [rows[j, ...] for j in range(len(rows))]


def evaluate(
    kernel: Callable[..., None],
    values: ArrayLike,
    mu: ArrayLike,
    nu: ArrayLike,
    *options: Any,
    width: int,
    outputs: int = 1,
    upper: ArrayLike | None = None,
    logs: bool = False,
    is_coarse: bool = False,
    threads: int | None = None,
    value_dtype: DTypeLike = np.float64,
    dtype: DTypeLike = np.float64,
) -> list[np.ndarray]:
    """Run kernel(values, columns, out, *options) on padded chunks of the broadcast arguments.

    Any `upper` is the second row of the kernel's values.
    """
    values, first, second = np.asarray(values), np.asarray(mu), np.asarray(nu)
    request, shape = (logs, width, is_coarse), values.shape
    rows = [values] if upper is None else [values, np.asarray(upper)]

    def run(given: list[np.ndarray], columns: Floats) -> np.ndarray:
        size, length = given[0].size, columns.shape[1]
        chunk, out = np.zeros((len(given), length), value_dtype), np.empty((outputs, length), dtype)
        for j, row in enumerate(given):
            chunk[j, :size] = row
        kernel(chunk, columns, out, *options)
        return out[:, :size]

    if first.shape == second.shape == shape == rows[-1].shape and values.size <= CHUNK:
        state = solve_chunk(first.ravel(), second.ravel(), *request)  # a training batch
        return _unstack(run([row.ravel() for row in rows], state), shape)
    shape = reduce(_common_shape, (array.shape for array in (first, second, *rows)))
    rows, size = [_flatten(row, shape) for row in rows], math.prod(shape)
    state_of = _chunk_solver(first, second, shape, threads, request)
    if size <= CHUNK:
        return _unstack(run(rows, state_of(slice(None))), shape)
    results = [np.empty(size, dtype) for _ in range(outputs)]

    def task(part: slice) -> None:
        found = run([row[part] for row in rows], state_of(part))
        for result, out in zip(results, found, strict=True):
            result[part] = out

    for_chunks(task, size, threads)
    return [result.reshape(shape) for result in results]
