"""The random effects of the rows to predict: known ones, and those from the population."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ..._core import Floats
from .._blocks import Grouping
from .._data.frames import as_frame
from .._data.groups import MISSING, UNKNOWN, Groups
from .._mixed.components import Component


class Part(NamedTuple):
    """One grouping on the rows."""

    component: Component
    columns: Floats
    codes: np.ndarray  # the fitted level, or UNKNOWN, or MISSING
    labels: np.ndarray | None  # rows with the same one share a new effect


class RandomRows(NamedTuple):
    parts: list[Part]

    def known(self) -> Any:
        """Return the fitted effects' sum in each row; NaN where a label or a column is missing."""
        total: Any = 0.0
        for component, columns, codes, _ in self.parts:
            own = (columns * component.modes[codes.clip(0)]).sum(axis=1) * (codes >= 0)
            total = total + np.where(codes == MISSING, np.nan, own)
        return total

    def variances(self) -> Any:
        """Return the variance of the other effects' sum."""
        total: Any = 0.0
        for component, columns, codes, _ in self.parts:
            own = (columns @ component.covariance * columns).sum(axis=1)
            total = total + own * (codes == UNKNOWN)
        return np.maximum(total, 0)

    def draw(self, rng: Any) -> Any:
        """Return a draw of the other effects' sum."""
        total: Any = 0.0
        for component, columns, codes, labels in self.parts:
            if labels is not None and (codes == UNKNOWN).any():
                values, vectors = np.linalg.eigh(component.covariance)
                normals = rng.standard_normal((labels.max() + 1, len(values)))
                effects = (normals * np.sqrt(values.clip(0))) @ vectors.T
                total = total + (columns * effects[labels]).sum(axis=1) * (codes == UNKNOWN)
        return total


def _warn_of_new_levels(grouping: Grouping, codes: np.ndarray, frame: Any) -> None:
    if (is_new := codes == UNKNOWN).any():
        first = frame.index[is_new].tolist()[0]
        warnings.warn(
            f"{is_new.sum()} of {len(codes)} rows have a level of {grouping.name!r} that the fit "
            f"never saw, first row {first!r}: their effects come from the population",
            stacklevel=5,
        )


def random_rows(
    groups: Groups, groupings: list[Grouping], components: list[Component], data: Any, effects: str
) -> RandomRows:
    """`effects` is "fitted", "zero", "average", or "new" for those that rows share by label."""
    if effects == "zero":
        return RandomRows([])
    coded: list[Any] = [(grouping.codes, grouping.codes) for grouping in groupings]
    columns = [grouping.columns.matrix for grouping in groupings]
    if data is not None:
        frame = as_frame(data)
        columns = groups.new_columns(frame)
        unlabelled = [(np.zeros(len(frame), int), None)] * len(columns)
        coded = unlabelled if effects == "average" else groups.new_codes(frame)
    parts = []
    for j, (codes, labels) in enumerate(coded):
        if effects != "fitted":
            codes = np.where(codes == MISSING, MISSING, UNKNOWN)
        elif data is not None:
            _warn_of_new_levels(groupings[j], codes, frame)
        parts.append(Part(components[j], columns[j], codes, labels))
    return RandomRows(parts)
