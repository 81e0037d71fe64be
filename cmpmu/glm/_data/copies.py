"""Copies of what a model keeps, so that it does not follow the user's later edits."""

import mmap
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._frames import is_dask


def _is_frozen(array: np.ndarray) -> bool:
    """Whether nothing can write to this memory. A read-only view of a frame's column is not so."""
    owner: Any = array
    while isinstance(owner, np.ndarray):
        if owner.flags.writeable:
            return False
        owner = owner.base
    return owner is None or isinstance(owner, (bytes, mmap.mmap))


def unshared(matrix: Any, given: Any) -> Any:
    """Return the matrix read from `given`, copied only if an edit of that could reach it."""
    if not isinstance(matrix, np.ndarray) or _is_frozen(matrix):
        return matrix
    # Reading a frame or a list has made a copy already.
    is_array = hasattr(given, "__array__") and not hasattr(given, "columns")
    may_share = np.may_share_memory(matrix, given) if is_array else isinstance(given, memoryview)
    return matrix.copy(order="K") if may_share else matrix


def read_only(array: np.ndarray | None) -> Any:
    if array is None:
        return None
    view = array.view()
    view.flags.writeable = False
    return view


def snapshot(value: Any) -> Any:
    """Copy arrays, frames and plain containers of them. Other objects, such as functions, stay."""
    if isinstance(value, np.ndarray):
        return value if _is_frozen(value) else value.copy()
    if isinstance(value, (pd.Series, pd.DataFrame)) or sparse.issparse(value):
        return value.copy()
    if is_dask(value) and hasattr(value, "ndim"):  # assigning to it changes its plan in place
        return value.copy()
    if type(value) in (list, tuple, set):
        return type(value)(map(snapshot, value))
    if type(value) is dict:
        return {key: snapshot(item) for key, item in value.items()}
    return value
