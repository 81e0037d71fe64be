"""Loops over the rows of Z, and over a sparse L D L' factor that ends in a dense triangle.

Z is given by `index` and `z`: for each row, the places of its effects in rising order, and its
values there. A symmetric matrix is one flat array. Its first columns are compressed, diagonal
first, by `starts` and `rows`. The last `dense` columns follow as a square, column by column.
"""

import numpy as np

from ..._core import Floats
from ..._core.jit import inlined, kernel

Places = np.ndarray


@inlined
def _find(starts: Places, rows: Places, dense: int, column: int, row: int, before: int) -> int:
    """Return where an entry is stored, given a place `before` it in its column, or -1."""
    sparse = starts.size - 1
    if column >= sparse:
        return starts[sparse] + (column - sparse) * dense + (row - sparse)
    low, high = max(before + 1, starts[column]), starts[column + 1] - 1
    while rows[low] != row:  # a binary search that tries the next entry first
        middle = (low + high + 1) // 2
        low, high = (middle, high) if rows[middle] <= row else (low + 1, middle - 1)
    return low


@kernel
def multiply(index: Places, z: Floats, effects: Floats, out: Floats) -> None:
    """Write Z u."""
    for i in range(z.shape[0]):
        total = 0.0
        for j in range(z.shape[1]):
            total += z[i, j] * effects[index[i, j]]
        out[i] = total


@kernel
def add_transposed(index: Places, z: Floats, values: Floats, out: Floats) -> None:
    """Add Z' values."""
    for i in range(z.shape[0]):
        for j in range(z.shape[1]):
            out[index[i, j]] += z[i, j] * values[i]


@kernel
def factorise(
    starts: Places,
    rows: Places,
    dense: int,
    index: Places,
    z: Floats,
    weights: Floats,
    matrix: Floats,
) -> bool:
    """Add Z' W Z, and eliminate the sparse columns. Return whether their pivots are positive."""
    for i in range(z.shape[0]):
        for j in range(z.shape[1]):
            scaled, place = weights[i] * z[i, j], -1
            for k in range(j, z.shape[1]):
                place = _find(starts, rows, dense, index[i, j], index[i, k], place)
                matrix[place] += scaled * z[i, k]
    for column in range(starts.size - 1):
        pivot, end = matrix[starts[column]], starts[column + 1]
        if not pivot > 0.0:
            return False
        for a in range(starts[column] + 1, end):
            ratio, place = matrix[a] / pivot, -1
            for b in range(a, end):
                place = _find(starts, rows, dense, rows[a], rows[b], place)
                matrix[place] -= ratio * matrix[b]
            matrix[a] = ratio
    return True


@kernel
def substitute(
    starts: Places, rows: Places, factor: Floats, x: Floats, forward: bool, backward: bool
) -> None:
    """Solve by the sparse columns of L D, and then by those of L', in place."""
    for column in range(starts.size - 1 if forward else 0):
        for a in range(starts[column] + 1, starts[column + 1]):
            x[rows[a]] -= factor[a] * x[column]
        x[column] /= factor[starts[column]]
    for column in range(starts.size - 2 if backward else -1, -1, -1):
        for a in range(starts[column] + 1, starts[column + 1]):
            x[column] -= factor[a] * x[rows[a]]


@kernel
def invert(
    starts: Places,
    rows: Places,
    dense: int,
    factor: Floats,
    inverse: Floats,
    index: Places,
    z: Floats,
    products: Floats,
) -> None:
    """Complete the inverse on the factor's own pattern, from its dense part (Takahashi).

    Then write, for each row of Z, the entries of inverse @ row at that row's own effects.
    """
    for column in range(starts.size - 2, -1, -1):
        first, end = starts[column], starts[column + 1]
        diagonal = 1.0 / factor[first]
        for a in range(first + 1, end):
            place = _find(starts, rows, dense, rows[a], rows[a], -1)
            total = inverse[a] - inverse[place] * factor[a]
            for b in range(a + 1, end):
                place = _find(starts, rows, dense, rows[a], rows[b], place)
                total -= inverse[place] * factor[b]
                inverse[b] -= inverse[place] * factor[a]
            inverse[a] = total
            diagonal -= total * factor[a]
        inverse[first] = diagonal
    for i in range(z.shape[0]):
        for j in range(z.shape[1]):
            place = _find(starts, rows, dense, index[i, j], index[i, j], -1)
            products[i, j] += inverse[place] * z[i, j]
            for k in range(j + 1, z.shape[1]):
                place = _find(starts, rows, dense, index[i, j], index[i, k], place)
                products[i, j] += inverse[place] * z[i, k]
                products[i, k] += inverse[place] * z[i, j]
