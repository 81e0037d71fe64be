"""Monotone and interaction constraints, checked and with columns given by position.

The engines cannot be left to check them: LightGBM ends the process on some mistakes, and XGBoost
passes over others.
"""

import json
import warnings
from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral

import pandas as pd

from ._features import Columns

CONSTRAINTS = "monotone_constraints", "interaction_constraints"


def _listed(value: object, name: str) -> list[object]:
    """Return the items of a collection, or of the engines' text for one, such as "(1,0)"."""
    if isinstance(value, str):
        text = value.replace("(", "[").replace(")", "]").replace("+", "").replace(",]", "]")
        try:
            return json.loads(f"[{text}]")
        except ValueError:
            raise ValueError(f"{name} cannot be read from the text {value!r}") from None
    if not isinstance(value, Iterable):
        raise ValueError(f"{name} must be a list, not {value!r}")
    return list(value)


def _position(column: object, columns: Columns, name: str) -> int:
    """As in the engines, a number is a position if it can be one."""
    labels = columns.labels
    if isinstance(column, Integral) and (place := int(column)) in range(len(labels)):
        if column in labels and labels[place] != column:
            warnings.warn(
                f"{name} reads {place} as a position, which is the column labelled "
                f"{labels[place]!r}. To go by label, make the labels text: X.rename(columns=str)",
                stacklevel=2,
            )
        return place
    if isinstance(column, Hashable) and labels.count(column) == 1:
        return labels.index(column)
    raise ValueError(
        f"{name} names {column!r}, which is not one column of X; those start {columns.labels[:10]}"
    )


def monotone_signs(value: object, columns: Columns, name: str, may_be_short: bool) -> list[int]:
    """Return -1, 0 or 1 for each column, from a sequence or from a mapping by name."""
    width = len(columns.labels)
    if isinstance(value, Mapping | pd.Series):
        by_position = {_position(column, columns, name): sign for column, sign in value.items()}
        signs = [by_position.get(place, 0) for place in range(width)]
    else:
        if isinstance(value, str):
            value = value.strip("()[], ")
        signs = [value] if isinstance(value, Integral) else _listed(value, name)
        if may_be_short or not signs:
            signs += [0] * (width - len(signs))
    if len(signs) != width:
        raise ValueError(f"{name} has {len(signs)} values, but X has {width} columns")
    for place, (label, sign) in enumerate(zip(columns.labels, signs, strict=True)):
        if sign not in (-1, 0, 1):
            raise ValueError(f"{name} must hold -1, 0 or 1, but has {sign!r} for column {label!r}")
        if sign and place in columns.categorical:
            raise ValueError(
                f"{name} constrains column {label!r}, whose categories have no order: give it 0, "
                "or make the column an ordered Categorical"
            )
    return [(-1, 0, 1).index(sign) - 1 for sign in signs]


def interaction_groups(value: object, columns: Columns, name: str) -> list[list[int]]:
    """Return the groups of columns that may interact. A column in none gets one of its own."""
    groups = _listed(value, name)
    if isinstance(value, str) and value.replace(" ", "").startswith(("[[", "[]")):
        groups = _listed(groups[0], name)  # XGBoost's text has outer brackets, LightGBM's none
    positions = []
    for group in groups:
        if isinstance(group, str) or not isinstance(group, Iterable):
            raise ValueError(f"{name} must be a list of lists of columns, but holds {group!r}")
        positions.append([_position(column, columns, name) for column in group])
    listed = {place for group in positions for place in group}
    if not listed:
        return []
    # XGBoost does this itself, but LightGBM would never use such a column.
    return positions + [[place] for place in range(len(columns.labels)) if place not in listed]
