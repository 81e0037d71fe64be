"""Dask arrays as a model's data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
import pandas as pd

from .._blocks import MEAN, Block
from .._data.frames import as_vector, is_dask
from .._data.inputs import ARGUMENTS, Inputs, Matrices, default_names, prefixed, read_vectors
from .._data.missing import Gaps, complete_rows
from .data import DaskData, Reader
from .partitions import Passes
from .pieces import Piece


def _as_array(values: Any, name: str) -> Any:
    """Return a Dask array whose chunks have known sizes."""
    if hasattr(values, "to_dask_array"):
        is_number = not name.startswith("groups")
        return (values.astype(float) if is_number else values).to_dask_array(lengths=True)
    if not is_dask(values):
        values = values.tocsr() if hasattr(values, "tocsr") else np.asarray(values)
        return dask.array.from_array(values, chunks=-1, asarray=False)
    return values.copy().compute_chunk_sizes() if np.isnan(values.shape).any() else values


def in_step(given: dict[str, Any], chunks: tuple[int, ...] | None = None) -> dict[str, Any]:
    """Return arrays with whole rows in each chunk, and with the chunks of the widest Dask one."""
    arrays = {name: _as_array(values, name) for name, values in given.items()}
    if chunks is None:
        widest = max((arrays[n] for n in given if is_dask(given[n])), key=lambda array: array.size)
        chunks = widest.chunks[0]
    for name, array in arrays.items():
        if len(array) != sum(chunks):
            raise ValueError(f"{name} has {len(array)} rows, but the data has {sum(chunks)}")
    return {n: array.rechunk((chunks, *array.shape[1:])) for n, array in arrays.items()}


def is_by_row(values: Any) -> bool:
    return is_dask(values) or np.ndim(values) > 0


@dataclass(frozen=True)
class _ArrayReader:
    constants: dict[str, Any]
    response: str
    is_truncated: bool

    def __call__(
        self, partition: tuple[int, dict[str, Any]], checks: bool
    ) -> tuple[Piece | None, Gaps]:
        start, given = partition[0], partition[1] | self.constants
        rows = len(given["endog"])
        y = as_vector(given.pop("endog"), "endog", None, rows)
        matrices = {kind: given.pop(name, None) for kind, name in ARGUMENTS.items()}
        matrices = {k: np.ones(rows) if np.isscalar(m) else m for k, m in matrices.items()}
        groups = [given.pop(name) for name in list(given) if name.startswith("groups")]
        read, vectors = Matrices(matrices, None, rows), read_vectors(given, None, None, rows)
        is_kept, gaps = complete_rows({"endog": np.isnan(y)} | read.missing(), vectors, rows)
        if not is_kept.any():
            return None, gaps
        kept, blocks = slice(None) if is_kept.all() else is_kept, {}
        for kind, (matrix, _) in read.read.items():
            names = [f"{ARGUMENTS[kind]}[:, {j}]" for j in range(matrix.shape[1])]
            blocks[kind] = Block(matrix[kept], names)
        vectors = {name: values[kept] for name, values in vectors.items()}
        labels = pd.RangeIndex(start, start + rows)[kept]
        piece = Piece(y[kept], blocks, vectors, [column[kept] for column in groups], labels)
        if checks:
            piece.check(self.response, {}, self.is_truncated)
        return piece, gaps


@dataclass
class _ArraySource:
    arrays: dict[str, Any]
    read: Reader

    def partitions(self, groups: Sequence[Any] = ()) -> tuple[list[Any], Reader]:
        if any(isinstance(labels, str) for labels in groups):
            raise ValueError("groups can be a column's name only in a model built from a formula")
        chunks = self.arrays["endog"].chunks[0]
        extra = in_step({"groups" + " " * j: labels for j, labels in enumerate(groups)}, chunks)
        blocks = {name: a.to_delayed().ravel() for name, a in (self.arrays | extra).items()}
        starts = np.cumsum([0, *chunks[:-1]]).tolist()
        parts = [(start, {n: b[j] for n, b in blocks.items()}) for j, start in enumerate(starts)]
        return parts, self.read


def from_dask_arrays(
    endog: Any,
    matrices: dict[int, Any],
    vectors: dict[str, Any],
    missing: str | None,
    is_truncated: bool,
) -> tuple[Inputs, DaskData]:
    """A number in place of a matrix stands for a column of ones."""
    if not (is_by_row(endog) and is_by_row(matrices[MEAN])):
        raise ValueError("endog must hold one count for each row of the matrix exog")
    named = {"endog": endog} | {ARGUMENTS[k]: m for k, m in matrices.items()} | vectors
    given = {name: values for name, values in named.items() if values is not None}
    arrays = in_step({name: values for name, values in given.items() if is_by_row(values)})
    constants = {name: values for name, values in given.items() if name not in arrays}
    response = str(getattr(endog, "name", None) or "y") if hasattr(endog, "index") else "y"
    source, passes = _ArraySource(arrays, _ArrayReader(constants, response, is_truncated)), Passes()
    data = DaskData(source, 8 * sum(array.size for array in arrays.values()), passes)
    data.gaps.report(missing, stacklevel=4)

    columns = {k: list(map(str, m.columns)) for k, m in matrices.items() if hasattr(m, "columns")}
    ends = data.survey.ends.items()
    blocks = prefixed({k: Block(rows, columns.get(k) or default_names(rows)) for k, rows in ends})
    index = pd.RangeIndex(2) if columns else None
    inputs = Inputs(data.survey.y_ends, response, blocks, {}, np.ones(2, dtype=bool), index)
    inputs.named_blocks = tuple(columns)
    return data.stand_in(inputs, {}, stacklevel=4), data
