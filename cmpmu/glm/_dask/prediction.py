"""Lazy predictions for Dask collections."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array
import dask.dataframe
import numpy as np
from dask.dataframe.utils import make_meta

from .arrays import in_step, is_by_row


def _by_position(predict: Callable[..., Any], names: list[str], *values: Any) -> Any:
    return predict(**dict(zip(names, values, strict=True)))


def _for_frames(predict: Callable[..., Any], by_row: dict[str, Any]) -> Any:
    for name, values in by_row.items():
        if not hasattr(values, "map_partitions"):
            raise TypeError(
                f"beside a Dask DataFrame, {name} must be a column's name, a number, or a Dask "
                "Series or DataFrame"
            )
    function = partial(_by_position, predict, list(by_row))
    no_rows = function(*map(make_meta, by_row.values()))  # this also raises early
    return dask.dataframe.map_partitions(function, *by_row.values(), meta=no_rows)


def _for_arrays(predict: Callable[..., Any], by_row: dict[str, Any]) -> Any:
    if len(by_row) > 1 or by_row["exog"].ndim == 1:
        by_row = in_step(by_row)
    if by_row["exog"].ndim == 1:
        by_row["exog"] = by_row["exog"][:, None]
    arrays = [a.rechunk({1: -1}) if a.ndim == 2 else a for a in by_row.values()]
    function = partial(_by_position, predict, list(by_row))
    no_rows = np.asarray(function(*(np.ones((0, *array.shape[1:])) for array in arrays)))
    # Each matrix has an axis of its own, which the prediction takes up.
    axes = [(0, 2 + place)[: array.ndim] for place, array in enumerate(arrays)]
    return dask.array.blockwise(
        function,
        (0, 1)[: no_rows.ndim],
        *(item for pair in zip(arrays, axes, strict=True) for item in pair),
        new_axes=dict(enumerate(no_rows.shape[1:], 1)),
        concatenate=True,
        meta=no_rows,
    )


def predict_lazily(predict: Callable[..., Any], given: dict[str, Any]) -> Any:
    """`given` holds `exog`, and whatever goes with it."""
    by_row = {name: values for name, values in given.items() if is_by_row(values)}
    predict = partial(predict, **{name: v for name, v in given.items() if name not in by_row})
    is_frame = hasattr(given["exog"], "map_partitions")
    return (_for_frames if is_frame else _for_arrays)(predict, by_row)
