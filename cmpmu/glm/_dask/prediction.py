"""Lazy predictions for Dask collections."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array
import numpy as np
import pandas as pd

from .lineage import is_dask_frame
from .pairing import Partition, are_of_one_source, is_by_row, map_together, paired
from .partitions import Passes, mapped


def _on_partition(predict: Callable[..., Any], partition: Partition) -> Any:
    return predict(**partition)


def _on_arrays(predict: Callable[..., Any], partition: Partition) -> np.ndarray:
    return np.asarray(predict(**partition))


def _on_exog(predict: Callable[..., Any], exog: Any) -> np.ndarray:
    return np.asarray(predict(exog=exog))


def _no_rows(values: Any) -> Any:
    if is_dask_frame(values):
        from dask.dataframe.utils import make_meta

        return make_meta(values)
    if isinstance(values, (pd.Series, pd.DataFrame)):
        return values.iloc[:0]
    return np.ones((0, *np.shape(values)[1:]))


def _for_frames(predict: Callable[..., Any], by_row: dict[str, Any]) -> Any:
    from dask.dataframe import from_delayed

    for name, values in by_row.items():
        if not is_dask_frame(values):
            raise TypeError(
                f"beside a Dask DataFrame, {name} must be a column's name, a number, or a Dask "
                "Series or DataFrame"
            )
    function = partial(_on_partition, predict)
    no_rows = function({name: _no_rows(v) for name, v in by_row.items()})  # this also raises early
    if are_of_one_source(by_row):  # the prediction then stays in step with that source's columns
        return map_together(function, by_row, no_rows, set())
    parts, exog = mapped(function, paired(by_row, Passes()).parts), by_row["exog"]
    is_divided = exog.known_divisions and exog.npartitions == len(parts)
    return from_delayed(parts, no_rows, exog.divisions if is_divided else None, verify_meta=False)


def _for_arrays(predict: Callable[..., Any], by_row: dict[str, Any]) -> dask.array.Array:
    if by_row["exog"].ndim == 1:
        by_row["exog"] = by_row["exog"][:, None]
    no_rows = _on_arrays(predict, {name: _no_rows(values) for name, values in by_row.items()})
    if len(by_row) == 1:  # nothing to pair, so the sizes of the chunks may stay unknown
        return dask.array.blockwise(
            partial(_on_exog, predict),
            (0, 1)[: no_rows.ndim],
            by_row["exog"].rechunk({1: -1}),
            (0, 2),
            new_axes=dict(enumerate(no_rows.shape[1:], 1)),
            concatenate=True,
            meta=no_rows,
        )
    parts, sizes = paired(by_row, Passes())
    assert sizes is not None
    chunks = zip(mapped(partial(_on_arrays, predict), parts), sizes, strict=True)
    return dask.array.concatenate(
        [dask.array.from_delayed(c, (rows, *no_rows.shape[1:]), meta=no_rows) for c, rows in chunks]
    )


def predict_lazily(predict: Callable[..., Any], given: dict[str, Any]) -> Any:
    """`given` holds `exog`, and then whatever goes with it."""
    by_row = {name: values for name, values in given.items() if is_by_row(values)}
    predict = partial(predict, **{name: v for name, v in given.items() if name not in by_row})
    return (_for_frames if is_dask_frame(given["exog"]) else _for_arrays)(predict, by_row)
