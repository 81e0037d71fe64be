"""A model's data as the constructors take it: Dask arrays or frames, and what is beside them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._frames import as_vector
from .._data.inputs import (
    ARGUMENTS,
    Gaps,
    Matrices,
    complete_rows,
    default_names,
    index_of,
    prefixed,
    read_vectors,
)
from .._data.schema import Schema
from .._predictors import MEAN, Block
from .._rows import RowsElsewhere
from .data import DaskData, Piece, Reader
from .pairing import Paired, Partition, is_by_row, paired
from .partitions import Passes


@dataclass(frozen=True)
class _ArrayReader:
    constants: dict[str, Any]
    response: str
    is_truncated: bool

    def __call__(self, partition: tuple[int, Partition], checks: bool) -> tuple[Piece | None, Gaps]:
        start, given = partition[0], partition[1] | self.constants
        index = index_of(*given.values())
        rows = len(given["endog"])
        y = as_vector(given.pop("endog"), "endog", None, rows)
        matrices = {kind: given.pop(name, None) for kind, name in ARGUMENTS.items()}
        groups = [given.pop(name) for name in list(given) if name.startswith("groups")]
        read, vectors = Matrices(matrices, None, rows), read_vectors(given, None, None, rows)
        is_kept, gaps = complete_rows({"endog": np.isnan(y)} | read.missing(), vectors, rows)
        if not is_kept.any():
            return None, gaps
        kept, blocks = slice(None) if is_kept.all() else is_kept, {}
        for kind, (matrix, columns) in read.read.items():
            names = columns or [f"{ARGUMENTS[kind]}[:, {j}]" for j in range(matrix.shape[1])]
            blocks[kind] = Block(matrix[kept], names)
        vectors = {name: values[kept] for name, values in vectors.items()}
        labels = (pd.RangeIndex(start, start + rows) if index is None else index)[kept]
        piece = Piece(y[kept], blocks, vectors, [column[kept] for column in groups], labels)
        if checks:
            piece.check(self.response, {}, self.is_truncated)
        return piece, gaps


@dataclass
class _ArraySource:
    by_row: dict[str, Any]
    rows: Paired
    read: Reader
    passes: Passes

    def partitions(self, groups: Sequence[Any] = ()) -> tuple[list[Any], Reader]:
        if any(isinstance(labels, str) for labels in groups):
            raise ValueError("groups can be a column's name only in a model built from a formula")
        extra = {"groups" + " " * j: labels for j, labels in enumerate(groups)}
        parts, sizes = paired(self.by_row | extra, self.passes) if extra else self.rows
        starts = np.cumsum([0, *sizes[:-1]]).tolist() if sizes else [0] * len(parts)
        return list(zip(starts, parts, strict=True)), self.read


def _width(values: Any) -> int:
    if hasattr(values, "columns"):
        return len(values.columns)
    return 1 if np.ndim(values) == 1 else np.shape(values)[1]


def from_dask_arrays(
    endog: Any,
    matrices: dict[int, Any],
    vectors: dict[str, Any],
    missing: str | None,
    is_truncated: bool,
) -> tuple[Schema, RowsElsewhere]:
    if not (is_by_row(endog) and is_by_row(matrices[MEAN])):
        raise ValueError("endog must hold one count for each row of the matrix exog")
    named = {ARGUMENTS[k]: m for k, m in matrices.items()} | {"endog": endog} | vectors
    given = {name: values for name, values in named.items() if values is not None}
    by_row = {name: values for name, values in given.items() if is_by_row(values)}
    constants = {name: values for name, values in given.items() if name not in by_row}
    response = str(getattr(endog, "name", None) or "y") if hasattr(endog, "index") else "y"
    passes = Passes()
    rows = paired(by_row, passes)
    count = len(endog) if rows.sizes is None else sum(rows.sizes)
    source = _ArraySource(by_row, rows, _ArrayReader(constants, response, is_truncated), passes)
    data = DaskData(source, 8 * count * sum(map(_width, by_row.values())), passes)
    data.gaps.report(missing)

    columns = {k: list(map(str, m.columns)) for k, m in matrices.items() if hasattr(m, "columns")}
    ends = data.summary.ends.items()
    blocks = prefixed({k: Block(rows, columns.get(k) or default_names(rows)) for k, rows in ends})
    names, elsewhere = {kind: block.names for kind, block in blocks.items()}, data.as_rows({})
    vector_names = tuple(elsewhere.overview.vector_means)
    return Schema(response, names, vector_names, bool(columns), tuple(columns)), elsewhere
