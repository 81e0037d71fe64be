"""The blocks of zeros that s(x, by=g) leaves in dense matrices.

In the design, a level's columns are 0 outside its rows. So in the information, the levels' blocks
meet only through the other columns, the border. Both are read from the zeros themselves.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._core import Floats

_WIDE = 100  # columns; in fewer, the search costs more than it saves
_PROBE_STEP = 37  # a look at so few rows is enough to pass over a matrix without zeros
_GATHER_COST = 30  # of picking one value out of a matrix, in multiplications by BLAS


class Block(NamedTuple):
    columns: slice
    rows: np.ndarray  # outside these, the columns are 0


class Blocks(NamedTuple):
    thin: list[Block]
    border: np.ndarray  # all the other columns


def _runs(matrix: Floats) -> list[Block]:
    """Return the runs of two or more columns that have their zeros in the same rows."""
    if matrix.shape[1] < _WIDE or matrix[::_PROBE_STEP].all():
        return []
    is_filled = matrix != 0
    changes = np.flatnonzero((is_filled[:, 1:] != is_filled[:, :-1]).any(axis=0))
    edges = pairwise([0, *(changes + 1).tolist(), matrix.shape[1]])
    return [Block(slice(a, b), np.flatnonzero(is_filled[:, a])) for a, b in edges if b - a > 1]


def _if_most_columns(thin: list[Block], width: int) -> Blocks | None:
    is_border = np.ones(width, dtype=bool)
    for block in thin:
        is_border[block.columns] = False
    return Blocks(thin, np.flatnonzero(is_border)) if is_border.sum() < width / 2 else None


def design_blocks(matrix: Floats) -> Blocks | None:
    """Return the blocks whose rows are worth picking out, if they hold most of the columns."""
    thin = []
    for block in _runs(matrix):
        width = block.columns.stop - block.columns.start
        if len(block.rows) * (width + _GATHER_COST) < len(matrix) * width:
            thin.append(block)
    return _if_most_columns(thin, matrix.shape[1])


def diagonal_blocks(symmetric: Floats) -> Blocks | None:
    """Return blocks that have only zeros between them, if they hold most of the columns."""
    thin = []
    is_taken = np.zeros(len(symmetric), dtype=bool)
    for block in sorted(_runs(symmetric), key=lambda block: len(block.rows)):
        if not is_taken[block.rows].any():
            thin.append(block)
            is_taken[block.columns] = True
    return _if_most_columns(thin, len(symmetric)) if len(thin) > 1 else None


def design_product(matrix: Floats, right: Floats) -> Floats:
    """Return matrix @ right."""
    if (blocks := design_blocks(matrix)) is None:
        return (right.T @ matrix.T).T  # column-major, like the design
    product = matrix[:, blocks.border] @ right[blocks.border]
    for columns, rows in blocks.thin:
        product[rows] += matrix[rows, columns] @ right[columns]
    return product
