"""From a user's Dask arrays, or a Dask frame and formulas, to checked partitions."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from ..._checks import RefusalError
from ..._frames import as_vector, column_of, is_dask
from .._data.copies import snapshot
from .._data.formulas import Formulas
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
from .._data.row_check import OtherRowsError
from .._data.schema import LearnedFormulas, Schema
from .._predictors import MEAN, Block
from .._rows import RowsElsewhere
from .columns import ColumnSummary, sample
from .data import DaskData, Piece, Reader
from .formulas import Plan, PooledFormulas, Scan
from .lineage import has_same_plan, in_frame_order, may_hide_wanted_rows, partitions_of
from .pairing import Paired, Partition, is_by_row, paired
from .partitions import Passes, mapped
from .probes import require_one_reading

_SUBSET = "__subset__"


def _groups_name(way: int) -> str:
    """Two ways of clustering need two names, which messages print alike once they are stripped."""
    return "groups " if way else "groups"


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
        is_kept, gaps = complete_rows({"endog": np.isnan(y)} | read.missing(), vectors, {}, rows)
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
            raise RefusalError("groups can be a column's name only in a model built from a formula")
        extra = {_groups_name(j): labels for j, labels in enumerate(groups)}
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
        raise RefusalError("endog must hold one count for each row of the matrix exog")
    named = {ARGUMENTS[k]: m for k, m in matrices.items()} | {"endog": endog} | vectors
    given = {name: snapshot(values) for name, values in named.items() if values is not None}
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


def _column_for(data: Any, values: Any, name: str) -> tuple[str, dict[str, Any]]:
    """Return the column that will hold these values; and them, if the data does not yet."""
    if isinstance(values, str):
        column_of(make_meta(data), values, name.strip())
        return values, {}
    if not (is_dask(values) and values.ndim == 1):
        raise TypeError(
            f"with Dask data, {name.strip()} must be a column's name or a Dask Series, not "
            f"{type(values).__name__}"
        )
    return f"__{name}__", {name: values}


def _as_one_frame(partition: Partition) -> pd.DataFrame:
    beside = {name: values for name, values in partition.items() if name != "data"}
    return partition["data"].assign(
        **{f"__{name}__": getattr(values, "array", values) for name, values in beside.items()}
    )


def _partitions(data: Any, columns: list[str], beside: dict[str, Any], passes: Passes) -> list[Any]:
    """Return lazy frames with these columns of the data, and one for each Series beside it."""
    chosen = data[in_frame_order(data, columns)]
    if not beside:
        require_one_reading(chosen)
        return partitions_of(chosen)
    return mapped(_as_one_frame, paired({"data": chosen} | beside, passes, set(beside)).parts)


@dataclass(frozen=True)
class _CompleteRows:
    """Finds a partition's complete rows."""

    sources: list[str]
    vectors: dict[str, Any]  # a column's name, or one number
    vector_columns: dict[str, str]  # those that the user named
    reports_undecided: bool  # whether a row whose subset is NA counts as incomplete

    def __call__(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any], Gaps]:
        absent = {}
        if _SUBSET in frame:
            frame = frame[frame[_SUBSET].to_numpy(dtype=bool, na_value=self.reports_undecided)]
            absent["subset"] = frame[_SUBSET].isna().to_numpy()
        vectors = read_vectors(self.vectors, frame, None, len(frame))
        absent |= {f"column {name!r}": frame[name].isna().to_numpy() for name in self.sources}
        is_kept, gaps = complete_rows(absent, vectors, self.vector_columns, len(frame))
        if gaps.dropped:
            frame, vectors = frame[is_kept], {name: v[is_kept] for name, v in vectors.items()}
        return frame, vectors, gaps

    def columns(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        return {name: column_of(frame, name) for name in self.sources}


Summaries = tuple[Gaps, dict[str, ColumnSummary] | None]


def _summary(rows: _CompleteRows, levels: set[str], partition: pd.DataFrame) -> Summaries:
    frame, vectors, gaps = rows(partition)
    if not len(frame):
        return gaps, None
    weights, columns = vectors.get("freq_weights", np.ones(len(frame))), rows.columns(frame)
    return gaps, {
        n: ColumnSummary.of(n, column, n in levels, weights) for n, column in columns.items()
    }


def _both_summaries(a: Summaries, b: Summaries) -> Summaries:
    both = a[1] and b[1] and {name: own.plus(b[1][name]) for name, own in a[1].items()}
    return a[0].plus(b[0]), both or a[1] or b[1]


def _scan(
    rows: _CompleteRows, formulas: Formulas, todo: Plan, partition: pd.DataFrame
) -> Scan | None:
    frame = rows(partition)[0]
    if not len(frame):
        return None
    return Scan.of(formulas.like_fitted(rows.columns(frame), len(frame)), todo, formulas.context)


def _both_scans(a: Scan | None, b: Scan | None) -> Scan | None:
    return a.plus(b) if a and b else a or b


@contextmanager
def _row_by_row() -> Iterator[None]:
    try:
        yield
    except OtherRowsError as error:
        raise OtherRowsError(error.terms, "would differ between partitions") from None


@dataclass(frozen=True)
class _FrameReader:
    rows: _CompleteRows
    formulas: Formulas
    names: dict[int, list[str]]
    is_truncated: bool
    groups: tuple[str, ...] = ()

    def __call__(self, partition: pd.DataFrame, checks: bool) -> tuple[Piece | None, Gaps]:
        frame, vectors, gaps = self.rows(partition)
        if not len(frame):
            return None, gaps
        formulas, columns = self.formulas, self.rows.columns(frame)
        plain = formulas.like_fitted(columns, len(frame))
        response, y = formulas.response(columns, plain.index)
        blocks = {k: Block(formulas.matrix(k, plain), names) for k, names in self.names.items()}
        piece = Piece(y, blocks, vectors, [frame[name] for name in self.groups], frame.index)
        if checks:
            piece.check(response, self.rows.vector_columns, self.is_truncated)
            with _row_by_row():
                formulas.check_rows(plain)
        return piece, gaps


@dataclass
class _FrameSource:
    data: Any  # as it was when the model was built
    users_data: Any  # in which a column of clusters may have been assigned since
    columns: list[str]
    beside: dict[str, Any]
    parts: list[Any]
    read: _FrameReader
    passes: Passes

    def partitions(self, groups: Sequence[Any] = ()) -> tuple[list[Any], Reader]:
        if not groups:
            return self.parts, self.read
        names, beside = [], dict(self.beside)
        for place, labels in enumerate(groups):
            if isinstance(labels, str) and not has_same_plan(self.users_data, self.data):
                column_of(make_meta(self.users_data), labels, "groups")
                labels = self.users_data[labels]
            name, more = _column_for(self.data, labels, _groups_name(place))
            names.append(name)
            beside |= more
        parts = _partitions(self.data, self.columns + names, beside, self.passes)
        return parts, replace(self.read, groups=tuple(names))


def _read_beside(
    data: Any, vectors: dict[str, Any], subset: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return each vector as a number or a column's name, and the Series that must join the data."""
    by_name = dict(vectors)
    beside: dict[str, Any] = {}
    for name, values in vectors.items():
        if isinstance(values, str) or is_by_row(values):
            by_name[name], more = _column_for(data, values, name)
            beside |= more
    if subset is not None:
        if not (is_dask(subset) and subset.ndim == 1 and subset.dtype.kind == "b"):
            raise TypeError("with Dask data, subset must be a Dask Series of booleans")
        beside["subset"] = subset
    return by_name, beside


def _refuse_outside_columns(context: Mapping[str, Any], rows: int | None) -> None:
    """A name that the formula takes from the caller cannot be split as the partitions are."""
    for name, value in context.items():
        is_column = isinstance(value, (np.ndarray, pd.Series)) and value.shape == (rows,)
        if is_column or is_dask(value):
            raise RefusalError(
                f"the formula uses {name!r}, which is not a column of the Dask data: add it to "
                "the frame, or compute it if it is one number"
            )


def from_dask_frame(
    texts: dict[int, str],
    data: Any,
    vectors: dict[str, Any],
    subset: Any,
    namespace: Mapping[str, Any],
    missing: str | None,
    is_truncated: bool,
) -> tuple[Schema, RowsElsewhere]:
    if not hasattr(data, "columns"):
        raise TypeError(f"data must be a Dask DataFrame, not a Dask {type(data).__name__}")
    if vectors.pop("exog_infl") is not None:
        raise RefusalError("with Dask data, give the zero part as formula_zi, and not as exog_infl")
    formulas, passes = (
        PooledFormulas(texts, make_meta(data), namespace, vectors.get("upper")),
        Passes(),
    )
    if formulas.smooth_terms:
        raise RefusalError(
            "smooths are not offered for Dask data: fit them to the data or a sample in memory, "
            "or use a spline with fixed knots, such as bs(x, knots=...)"
        )
    named = {name: given for name, given in vectors.items() if isinstance(given, str)}
    subset = subset(data) if callable(subset) else subset
    by_name, beside = _read_beside(data, vectors, subset)
    _refuse_outside_columns(formulas.context, None)
    rows = _CompleteRows(formulas.source_names, by_name, named, may_hide_wanted_rows(subset, data))
    columns = [*rows.sources, *named.values()]
    parts = _partitions(data, columns, beside, passes)

    def scan(todo: Plan) -> Any:
        return passes.run(mapped(partial(_scan, rows, formulas, todo), parts), _both_scans)

    with passes.watched(), _row_by_row():
        summarised = mapped(partial(_summary, rows, formulas.level_names), parts)
        gaps, summaries = passes.run(summarised, _both_summaries)
        gaps.report(missing)
        _refuse_outside_columns(formulas.context, gaps.rows)
        assert summaries is not None
        complete = gaps.rows - gaps.dropped
        response, names = formulas.learn(sample(summaries), complete, scan)
        typical = {
            n: summaries[n].typical(formulas.frame[n], formulas.is_level(n))
            for n in formulas.frame.columns
        }
        learned = LearnedFormulas(formulas, typical)
        read = _FrameReader(rows, learned, names, is_truncated)
        source = _FrameSource(data.copy(), data, columns, snapshot(beside), parts, read, passes)
        found = DaskData(source, complete * formulas.bytes_per_row, passes)
    elsewhere = found.as_rows(typical)
    vector_names = tuple(elsewhere.overview.vector_means)
    return Schema(response, names, vector_names, True, (), named, learned), elsewhere
