"""Design matrices as people have them: arrays, sparse matrices and frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._checks import require
from ..._core import Floats
from ..._frames import aligned, as_frame, is_frame, to_numbers
from .._linalg.matrices import Matrix, column, entries, first_column_with, require_few_columns
from .._predictors import Block

_MANY_SPARSE = 50  # a frame with so many sparse columns stays sparse


def _as_csr(values: Any, name: str, rows: int) -> Matrix:
    """Return a copy, with one stored entry for each value that is not 0."""
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {values.dtype}")
    if values.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {values.shape}")
    if values.shape[0] != rows:
        raise ValueError(f"{name} has {values.shape[0]} rows, but the data has {rows}")
    require_few_columns(values.shape[1], name)
    matrix = sparse.csr_array(values.astype(np.float64))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _sparse_column(column: pd.Series, name: str) -> Matrix:
    values: Any = column.array
    if isinstance(column.dtype, pd.SparseDtype) and column.dtype.fill_value in (0,):
        rows, numbers = values.sp_index.to_int_index().indices, to_numbers(values.sp_values, name)
        return sparse.csc_array((numbers, rows, [0, len(rows)]), (len(column), 1))
    return sparse.csc_array(to_numbers(column, name)[:, None])


def _frame_matrix(frame: pd.DataFrame, name: str) -> Matrix:
    columns = ((column, f"column {label!r} of {name}") for label, column in frame.items())
    if sum(isinstance(dtype, pd.SparseDtype) for dtype in frame.dtypes) >= _MANY_SPARSE:
        return _as_csr(sparse.hstack([_sparse_column(*c) for c in columns]), name, len(frame))
    matrix = np.empty(frame.shape, order="F")
    for j, (values, title) in enumerate(columns):
        matrix[:, j] = to_numbers(values, title)
    return matrix


def row_count(values: Any) -> int:
    return values.shape[0] if sparse.issparse(values) else len(values)


def as_matrix(
    values: Any, name: str, index: pd.Index | None, rows: int
) -> tuple[Matrix, list[str] | None]:
    """Return a matrix, and its column names if it has any."""
    if sparse.issparse(values):
        return _as_csr(values, name, rows), None
    if isinstance(values, pd.Series):
        values = values.to_frame("x1" if values.name is None else values.name)
    if not is_frame(values):
        matrix = to_numbers(aligned(values, name, None, rows), name)
        if matrix.ndim > 2:
            raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}")
        return matrix[:, None] if matrix.ndim == 1 else matrix, None
    frame = aligned(
        as_frame(values), name, index if isinstance(values, pd.DataFrame) else None, rows
    )
    return _frame_matrix(frame, name), [str(label) for label in frame.columns]


def require_finite(blocks: Mapping[int, Block], labels: pd.Index, allow_nan: bool = False) -> None:
    def is_allowed(values: Floats) -> np.ndarray:
        return ~np.isinf(values) if allow_nan else np.isfinite(values)

    for matrix, names in blocks.values():
        is_valid = is_allowed(entries(matrix))
        if not is_valid.all():
            place = first_column_with(matrix, ~is_valid)
            values = column(matrix, place)
            require(is_allowed(values), values, f"column {names[place]!r}", "finite", labels)
