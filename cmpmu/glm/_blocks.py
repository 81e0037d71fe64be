"""The three linear predictors, and their columns: what the data and the fitting share."""

from typing import NamedTuple

import numpy as np

from ._linalg.matrices import Matrix

MEAN, DISPERSION, ZERO = range(3)
PART_NAMES = {MEAN: "mean", DISPERSION: "dispersion", ZERO: "zero part"}


class Block(NamedTuple):
    """The columns of one linear predictor."""

    matrix: Matrix
    names: list[str]


class Grouping(NamedTuple):
    """The random effects of one grouping factor: each level has one for each column."""

    name: str
    codes: np.ndarray  # each row's level, from 0
    size: int
    columns: Block
    correlated: list[slice]  # the columns in sets that are independent of each other


def ones_block(rows: int, name: str) -> Block:
    return Block(np.ones((rows, 1)), [name])
