"""The three linear predictors: what the data and the fitting share."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from .._checks import require
from .._core import Floats
from ._linalg.matrices import Matrix, column, entries, first_column_with

MEAN, DISPERSION, ZERO = range(3)
Zeros: TypeAlias = Literal["inflated", "hurdle", "truncated"]
PART_NAMES = {MEAN: "mean", DISPERSION: "dispersion", ZERO: "zero part"}


class Block(NamedTuple):
    """Named columns."""

    matrix: Matrix
    names: list[str]


class Timeline(NamedTuple):
    """The levels of a serial effect: series by series, and within each in the order of time."""

    kind: str  # "ar1" or "ou"
    series: np.ndarray  # each level's, from 0
    times: Floats  # each level's, in `unit`
    unit: str = ""

    @property
    def later(self) -> np.ndarray:
        """The levels that follow another in their series."""
        return 1 + np.flatnonzero(np.diff(self.series) == 0)

    @property
    def gaps(self) -> Floats:
        """The time from its predecessor to each of `later`."""
        gaps = np.diff(self.times)[self.later - 1]
        return gaps.round() if self.kind == "ar1" else gaps


class Grouping(NamedTuple):
    """The random effects of one grouping factor: each level has one for each column."""

    name: str
    codes: np.ndarray  # each row's level, from 0
    size: int
    columns: Block
    correlated: list[slice]  # the columns in sets that are independent of each other
    timeline: Timeline | None = None  # for a serial effect, whose levels are correlated

    def rows(self, chosen: Any) -> Self:
        matrix, names = self.columns
        return self._replace(codes=self.codes[chosen], columns=Block(matrix[chosen], names))


class SmoothColumns(NamedTuple):
    """A smooth's place in its predictor, and its diagonal penalties: one for each parameter."""

    at: slice
    penalties: Floats


class Predictor(NamedTuple):
    """link(parameter) = matrix @ coefficients + offset + the groupings' effects."""

    matrix: Matrix
    names: list[str]
    link: links.Link
    offset: Floats | None = None
    penalty: Floats | None = None  # takes sum(penalty * coefficients**2) / 2 off the likelihood
    groupings: tuple[Grouping, ...] = ()
    smooths: tuple[SmoothColumns, ...] = ()  # once their smoothness is chosen, they set `penalty`

    @property
    def penalties(self) -> Floats:
        """The smooths' penalties, each as a row over all the columns."""
        rows = [
            np.pad(own, [(0, 0), (at.start, len(self.names) - at.stop)]) for at, own in self.smooths
        ]
        return np.vstack([np.empty((0, len(self.names))), *rows])

    @property
    def free_columns(self) -> int:
        """The number of those that no smooth penalises."""
        return len(self.names) - sum(int(own.any(axis=0).sum()) for _, own in self.smooths)

    def rows(self, chosen: Any) -> Self:
        offset = self.offset[chosen] if self.offset is not None else None
        groupings = tuple(grouping.rows(chosen) for grouping in self.groupings)
        return self._replace(matrix=self.matrix[chosen], offset=offset, groupings=groupings)


def require_finite(blocks: Mapping[int, Block], labels: pd.Index, allow_nan: bool = False) -> None:
    def is_allowed(values: Floats) -> np.ndarray:
        return ~np.isinf(values) if allow_nan else np.isfinite(values)

    for matrix, names in blocks.values():
        is_valid = is_allowed(entries(matrix))
        if not is_valid.all():
            place = first_column_with(matrix, ~is_valid)
            values = column(matrix, place)
            require(is_allowed(values), values, f"column {names[place]!r}", "finite", labels)
