"""From a frame with categories to the matrix of numbers that both engines read alike."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Floats
from ...glm._data.frames import as_frame, is_text, to_numbers

Levels = dict[int, list[Any]]  # by the column's position


def find_levels(table: Any) -> tuple[Levels, list[int]]:
    """Return the levels of each column of labels, and the columns whose levels have no order."""
    levels, unordered = {}, []
    for place, (_, column) in enumerate(as_frame(table).items()):
        if isinstance(column.dtype, pd.CategoricalDtype) or is_text(column):
            labels = pd.Categorical(column).remove_unused_categories()
            levels[place] = (
                pd.Categorical(column) if labels.ordered else labels
            ).categories.tolist()
            unordered += [] if labels.ordered else [place]
    return levels, unordered


def _codes(column: pd.Series, levels: list[Any]) -> Floats:
    labels = pd.Categorical(column)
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
