"""The random effects of some rows: the part that the fit knows, and the part that it does not.

The unknown parts add up to one normal variable for each row, over which a prediction is averaged.
"""

from collections.abc import Collection, Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ..._checks import warn
from ..._core import Floats
from .._data.groups import MISSING, UNKNOWN, NewLevels
from .._linalg.matrices import Matrix
from .._mixed.components import Component
from .._predictors import Grouping
from .fitted import Fitted
from .forecasts import Bridge


class Part(NamedTuple):
    """One grouping on the rows. Only a serial effect has a `bridge` to its fitted times."""

    grouping: Grouping
    component: Component
    columns: Floats
    levels: NewLevels
    bridge: Bridge | None = None

    @classmethod
    def of(
        cls, grouping: Grouping, component: Component, columns: Floats, levels: NewLevels
    ) -> Self:
        if grouping.timeline is None or levels.times is None or component.serial is None:
            return cls(grouping, component, columns, levels)
        bridge = Bridge(grouping.timeline, component.serial, levels)
        return cls(grouping, component, columns, levels, bridge)

    @property
    def unknown_share(self) -> Floats:
        """Of each row's variance in the population."""
        return 1.0 * (self.levels.codes == UNKNOWN) if self.bridge is None else self.bridge.share

    @property
    def known_columns(self) -> Matrix:
        """The weights of the fitted modes, level by level."""
        if self.bridge is not None:
            return self.bridge.weights
        (rows, width), codes = self.columns.shape, self.levels.codes
        places = (codes.clip(0)[:, None] * width + np.arange(width)).ravel()
        values = (self.columns * (codes >= 0)[:, None]).ravel()
        shape = rows, self.component.modes.size
        return sparse.csr_array((values, places, width * np.arange(rows + 1)), shape)

    @property
    def known_offset(self) -> Floats:
        """NaN where a label is missing."""
        offset = np.where(self.levels.codes == MISSING, np.nan, 0.0)
        return offset if self.bridge is None else offset + self.bridge.skew(self.component.modes)

    @property
    def pairs(self) -> np.ndarray:
        """The entries of the covariance that are parameters: their rows, and their columns."""
        sets = (range(at.start, at.stop) for at in self.grouping.correlated)
        return np.array([p for own in sets for p in combinations_with_replacement(own, 2)]).T

    @property
    def variance_columns(self) -> Floats:
        """The weights of those entries in the unknown part's variance."""
        first, second = self.pairs
        products = (
            self.columns[:, first] * self.columns[:, second] * np.where(first == second, 1, 2)
        )
        return products * self.unknown_share[:, None]

    @property
    def population_variances(self) -> Floats:
        own = (self.columns @ self.component.covariance * self.columns).sum(axis=1)
        return own.clip(0) * self.unknown_share

    @property
    def forecast_variances(self) -> Floats | float:
        """What the errors of the fitted times add at other times."""
        return 0.0 if self.bridge is None else self.bridge.carried_variances

    def draws(self, size: int, rng: Any) -> Floats:
        """Return columns of the unknown part."""
        covariance, (codes, labels, _) = self.component.covariance, self.levels
        if labels is None or not self.unknown_share.any():
            return np.zeros((len(codes), size))
        if self.bridge is not None:
            return self.bridge.draws(float(np.sqrt(covariance.item())), size, rng)
        values, vectors = np.linalg.eigh(covariance)
        loadings = self.columns @ (vectors * np.sqrt(values.clip(0))) * (codes == UNKNOWN)[:, None]
        normals = rng.standard_normal((labels.max() + 1, len(values), size))
        return np.einsum("ij,ijk->ik", loadings, normals[labels])


class RandomRows(NamedTuple):
    parts: list[Part]

    def known(self) -> Any:
        """Return the known parts' sum in each row; NaN where a label or a column is missing."""
        return sum(p.known_columns @ p.component.modes.ravel() + p.known_offset for p in self.parts)

    def variances(self) -> Any:
        """Return the variance of the unknown parts' sum."""
        return sum(part.population_variances + part.forecast_variances for part in self.parts)

    def draws(self, size: int, rng: Any) -> Any:
        return sum(part.draws(size, rng) for part in self.parts)

    @property
    def values_per_draw(self) -> int:
        return sum(p.columns.size + (p.grouping.size if p.bridge else 0) for p in self.parts)


def _warn_of_new_levels(grouping: Grouping, codes: np.ndarray, frame: pd.DataFrame) -> None:
    if (is_new := codes == UNKNOWN).any():
        first, what = frame.index[is_new].tolist()[0], "series" if grouping.timeline else "level"
        warn(
            f"{is_new.sum()} of {len(codes)} rows have a {what} of {grouping.name!r} that the fit "
            f"never saw, first row {first!r}: their effects come from the population"
        )


def _own_levels(grouping: Grouping) -> NewLevels:
    if grouping.timeline is None:
        return NewLevels(grouping.codes, grouping.codes)
    series = grouping.timeline.series[grouping.codes]
    return NewLevels(series, series, grouping.timeline.times[grouping.codes])


def random_rows(
    fitted: Fitted,
    frame: pd.DataFrame | None,
    effects: str,
    averaged: Collection[int] = (),
    given: Mapping[str, Any] = {},
) -> RandomRows:
    """Read the effects of new rows, or of the fitted ones.

    `effects` is "fitted", "zero", "average", or "new" for those that rows share by label. The
    groupings whose numbers are `averaged` are so in any case. `given` is as in `Formulas.matrices`.
    """
    groups, groupings = fitted.schema.groups, fitted.problem.groupings
    if effects == "zero" or groups is None:
        return RandomRows([])
    if frame is None:
        columns: Sequence[Floats] = [grouping.columns.matrix for grouping in groupings]
    else:
        columns = groups.new_columns(frame, given)
    parts = []
    for j, grouping in enumerate(groupings):
        if effects == "average" or j in averaged:
            levels = NewLevels(np.full(len(columns[j]), UNKNOWN), None)
        else:
            levels = _own_levels(grouping) if frame is None else groups.new_levels(frame, j)
            if effects == "new":
                levels = levels._replace(codes=np.where(levels.codes == MISSING, MISSING, UNKNOWN))
            elif frame is not None:
                _warn_of_new_levels(grouping, levels.codes, frame)
        parts.append(Part.of(grouping, fitted.components[j], columns[j], levels))
    return RandomRows(parts)
