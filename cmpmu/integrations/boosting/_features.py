"""From a frame with categories to the matrix of numbers that both engines read alike."""

import re
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core import Floats
from ..._frames import as_frame, is_text, to_numbers, with_pandas_categories

Levels = dict[int, list[Any]]  # by the column's position
_LEAST_ROWS = 8


class Columns(NamedTuple):
    labels: list[Hashable]  # a frame's, or else the positions
    categorical: list[int]  # the positions of those whose levels have no order

    @property
    def engine_names(self) -> list[str]:
        """The labels as distinct words, since each engine refuses some punctuation."""
        names = [re.sub(r"[^\w.-]", "_", str(label)) or "_" for label in self.labels]
        if len(set(names)) < len(names):
            return [f"{name}_{place}" for place, name in enumerate(names)]
        return names


def find_levels(table: Any) -> tuple[Levels, list[int]]:
    """Return the levels of each column of labels, and the columns whose levels have no order."""
    levels, unordered = {}, []
    for place, (_, given) in enumerate(as_frame(table).items()):
        column = with_pandas_categories(given)
        if isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype) or is_text(column):
            labels = pd.Categorical(column)
            if labels.ordered:
                levels[place] = labels.categories.tolist()
            else:  # in order of appearance, so that their spelling breaks no tie between splits
                levels[place] = labels.dropna().unique().tolist()
                unordered.append(place)
    return levels, unordered


def _codes(column: pd.Series, levels: list[Any]) -> Floats:
    labels = pd.Categorical(with_pandas_categories(column))
    places = pd.Index(levels, dtype=object).get_indexer(labels.categories.astype(object))
    codes = np.append(places, -1)[labels.codes]  # a missing label has the code -1
    is_new = (codes < 0) & (labels.codes >= 0)
    if is_new.any():
        warnings.warn(
            f"column {column.name!r} has levels that the fit never saw in {is_new.sum()} rows, "
            f"such as {column[is_new].tolist()[0]!r}: they count as missing",
            stacklevel=5,
        )
    return np.where(codes < 0, np.nan, codes)


def encode(table: Any, levels: Levels) -> Floats:
    """Return floats, with each label's place among its levels, and NaN for what is missing."""
    frame = as_frame(table)
    matrix = np.empty(frame.shape)
    for place, (name, column) in enumerate(frame.items()):
        if place in levels:
            matrix[:, place] = _codes(column, levels[place])
        else:
            matrix[:, place] = to_numbers(column, f"column {name!r} of X")
    return matrix


def find_scarce_levels(features: Floats, categorical: list[int]) -> dict[int, Floats]:
    """Return the codes of the levels that have too few rows for a nu of their own.

    Their rows' out-of-fold errors are mostly each other's noise, so cross-validation would
    reward trees for learning it.
    """
    tallies = {place: np.unique(features[:, place], return_counts=True) for place in categorical}
    scarce = {place: codes[rows < _LEAST_ROWS] for place, (codes, rows) in tallies.items()}
    return {place: codes for place, codes in scarce.items() if len(codes)}


def without_levels(features: Floats, levels: Mapping[int, Floats]) -> Floats:
    """Return the features with these codes missing."""
    features = features.copy() if levels else features
    for place, codes in levels.items():
        features[np.isin(features[:, place], codes), place] = np.nan
    return features
