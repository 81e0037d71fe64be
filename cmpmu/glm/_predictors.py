"""The three linear predictors: what the data and the fitting share."""

from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from statsmodels.genmod.families import links

from .._core import Floats
from ._linalg.matrices import Matrix

MEAN, DISPERSION, ZERO = range(3)
Zeros: TypeAlias = Literal["inflated", "hurdle", "truncated"]
PART_NAMES = {MEAN: "mean", DISPERSION: "dispersion", ZERO: "zero part"}


class Block(NamedTuple):
    """Named columns."""

    matrix: Matrix
    names: list[str]


class Grouping(NamedTuple):
    """The random effects of one grouping factor: each level has one for each column."""

    name: str
    codes: np.ndarray  # each row's level, from 0
    size: int
    columns: Block
    correlated: list[slice]  # the columns in sets that are independent of each other

    def rows(self, chosen: Any) -> Self:
        matrix, names = self.columns
        return self._replace(codes=self.codes[chosen], columns=Block(matrix[chosen], names))


class Predictor(NamedTuple):
    """link(parameter) = matrix @ coefficients + offset + the groupings' effects."""

    matrix: Matrix
    names: list[str]
    link: links.Link
    offset: Floats | None = None
    penalty: Floats | None = None  # takes sum(penalty * coefficients**2) / 2 off the likelihood
    groupings: tuple[Grouping, ...] = ()

    def rows(self, chosen: Any) -> Self:
        offset = self.offset[chosen] if self.offset is not None else None
        groupings = tuple(grouping.rows(chosen) for grouping in self.groupings)
        return self._replace(matrix=self.matrix[chosen], offset=offset, groupings=groupings)
