"""Frames and columns as people have them, turned into plain ones."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from ._checks import RefusalError, as_floats
from ._core import Floats
from ._numerals import cure_for

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_SHOWN_CELLS = 1000  # enough to show how a column writes its numbers


def is_frame(data: Any) -> bool:
    return isinstance(data, Mapping) or hasattr(data, "columns")


def is_dask(*values: Any) -> bool:
    """Whether any of these is a Dask collection."""
    return any(hasattr(type(value), "__dask_graph__") for value in values)


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas frame for a pandas or polars frame, a dict, or one row as a Series."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        columns = {name: _from_columnar(column) for name, column in data.items()}
        return pd.DataFrame(
            columns, index=None if any(np.ndim(c) for c in columns.values()) else [0]
        )
    if is_dask(data):
        raise TypeError(
            "this is not offered for Dask data, which only the GLMs and their predict take: use "
            "data.compute(), or data.map_partitions"
        )
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_columnar(column) for column in data.get_columns()})
    raise TypeError(f"data must be a pandas or polars frame, or a dict, not {type(data).__name__}")


def _from_columnar(column: Any) -> Any:
    """Convert a polars or Arrow column, and leave any other."""
    if not hasattr(column, "null_count"):
        return column
    if not hasattr(column, "dtype"):  # an Arrow array
        return column.to_pandas().array
    if hasattr(column.dtype, "categories") and isinstance(
        column.dtype.categories, type(column)
    ):  # Enum
        return pd.Categorical(column.to_numpy(), column.dtype.categories.to_list())
    if type(column.dtype).__name__ == "Categorical":
        return pd.Categorical(column.to_numpy())
    return (
        pd.array(column.to_list(), "Int64")
        if column.dtype.is_integer() and column.null_count()
        else column.to_numpy()
    )


def nearest_columns(name: str, columns: Iterable[Any]) -> str:
    """Return a sentence that offers the columns most like an unknown name."""
    known = {str(column).strip().casefold(): column for column in columns}
    nearest = difflib.get_close_matches(name.strip().casefold(), known, cutoff=0.5)
    if nearest:
        return f". The nearest columns are {[known[key] for key in nearest]}"
    more = " and more" if len(known) > 10 else ""
    return f". The columns are {list(known.values())[:10]}{more}"


def column_of(frame: pd.DataFrame, name: str, role: str = "the formula") -> pd.Series:
    if name not in frame.columns:
        hint = nearest_columns(name, frame.columns)
        raise RefusalError(f"{role} needs the column {name!r}, which the data does not have{hint}")
    column = frame[name]
    if column.ndim != 1:
        raise RefusalError(f"the data has more than one column named {name!r}")
    return with_pandas_categories(column)


def with_pandas_categories(column: pd.Series) -> pd.Series:
    """Turn Arrow's categories into a Categorical, and leave any other column."""
    if not hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):
        return column
    arrow: Any = column.array
    return pd.Series(arrow.__arrow_array__().to_pandas().array, column.index, name=column.name)


def is_text(column: pd.Series) -> bool:
    """Whether a column holds labels that are not yet a Categorical."""
    if column.dtype == object:
        return types.infer_dtype(column) not in (*_NUMBER_KINDS, "boolean")
    return isinstance(column.dtype, pd.StringDtype) or (
        not isinstance(column.dtype, pd.CategoricalDtype) and types.is_string_dtype(column.dtype)
    )


def is_span(column: pd.Series) -> bool:
    """Whether a column holds periods or intervals, which have an order but are no numbers."""
    return isinstance(column.dtype, (pd.PeriodDtype, pd.IntervalDtype))


def to_numbers(values: Any, name: str) -> Floats:
    """Return floats, with NaN for missing values. Text is accepted if all of it is numbers."""
    values = _from_columnar(values)
    if not isinstance(values, (pd.Series, pd.api.extensions.ExtensionArray)):
        array = values if np.ma.isMaskedArray(values) else np.asarray(values)
        if array.dtype.kind in "biufc":
            return as_floats(array, name)
        return to_numbers(pd.Series(array.ravel()), name).reshape(array.shape)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values.to_numpy(dtype=np.float64)
    column = pd.Series(values)
    if column.dtype.kind in "mMc":
        raise RefusalError(f"{name} must hold real numbers, not {column.dtype}: convert it")
    if not types.is_numeric_dtype(column.dtype):
        parsed = pd.to_numeric(column.astype(object), errors="coerce")
        is_bad = parsed.isna().to_numpy() & column.notna().to_numpy()
        if is_bad.any():
            ((row, value),) = column[is_bad].head(1).items()
            cure = cure_for(column[is_bad].head(_SHOWN_CELLS))
            raise RefusalError(f"{name} must hold numbers, but row {row!r} has {value!r}{cure}")
        column = parsed
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def aligned(values: Any, name: str, index: pd.Index | None, rows: int) -> Any:
    """Return `values` in the order of the rows; pandas labels must be the data's own."""
    if is_dask(values):
        from .glm._dask.pairing import in_memory

        return in_memory(values, name, index, rows)
    if len(values) != rows:
        raise RefusalError(f"{name} has {len(values)} rows, but the data has {rows}")
    if (
        index is None
        or not isinstance(values, (pd.Series, pd.DataFrame))
        or values.index.equals(index)
    ):
        return values
    if index.is_unique and values.index.is_unique and index.isin(values.index).all():
        return values.reindex(index)
    raise RefusalError(
        f"the index of {name} differs from the data's: pass an array to match by position"
    )


def as_vector(values: Any, name: str, index: pd.Index | None, rows: int) -> Floats:
    """Return one number for each row; a scalar stands for all of them."""
    if sparse.issparse(values):
        raise TypeError(f"{name} must be dense: pass {name}.toarray()")
    if np.ndim(values) == 0:
        return np.full(rows, to_numbers(values, name))
    vector = to_numbers(aligned(values, name, index, rows), name)
    if vector.shape not in ((rows,), (rows, 1)):
        raise RefusalError(f"{name} must be one column, but has shape {vector.shape}")
    return vector.reshape(rows)
