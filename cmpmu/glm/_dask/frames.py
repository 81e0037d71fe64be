"""A Dask DataFrame as a model's data."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from .._blocks import Block
from .._data.formulas import Formulas
from .._data.frames import column_of, is_dask
from .._data.inputs import Inputs, read_vectors, title_of
from .._data.missing import Gaps, complete_rows
from .._data.row_check import OtherRowsError
from .._data.without_rows import LearnedFormulas
from .columns import ColumnSurvey, skeleton
from .data import DaskData, Reader
from .formulas import PooledFormulas
from .partitions import Passes, mapped
from .pieces import Piece
from .transforms import Plan, Scan

_SUBSET = "__subset__"


def _attached(data: Any, values: Any, name: str) -> tuple[Any, str]:
    """Return the frame with these values as a column, and that column's name."""
    if isinstance(values, str):
        column_of(make_meta(data), values, name.strip())
        return data, values
    if not (is_dask(values) and values.ndim == 1):
        raise TypeError(
            f"with Dask data, {name.strip()} must be a column's name or a Dask Series, not "
            f"{type(values).__name__}"
        )
    return data.assign(**{f"__{name}__": values}), f"__{name}__"


@dataclass(frozen=True)
class _Rows:
    """Finds a partition's complete rows."""

    sources: list[str]
    vectors: dict[str, Any]  # a column's name, or one number
    vector_columns: dict[str, str]  # those that the user named

    def __call__(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any], Gaps]:
        if _SUBSET in frame:
            frame = frame[frame[_SUBSET].to_numpy(dtype=bool)]
        vectors = read_vectors(self.vectors, frame, None, len(frame))
        titled = {title_of(name, self.vector_columns): v for name, v in vectors.items()}
        absent = {f"column {name!r}": frame[name].isna().to_numpy() for name in self.sources}
        is_kept, gaps = complete_rows(absent, titled, len(frame))
        if gaps.dropped:
            frame, vectors = frame[is_kept], {name: v[is_kept] for name, v in vectors.items()}
        return frame, vectors, gaps

    def columns(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        return {name: column_of(frame, name) for name in self.sources}


Surveys = tuple[Gaps, dict[str, ColumnSurvey] | None]


def _survey(rows: _Rows, levels: set[str], partition: pd.DataFrame) -> Surveys:
    frame, vectors, gaps = rows(partition)
    if not len(frame):
        return gaps, None
    weights, columns = vectors.get("freq_weights", np.ones(len(frame))), rows.columns(frame)
    return gaps, {
        n: ColumnSurvey.of(n, column, n in levels, weights) for n, column in columns.items()
    }


def _both_surveys(a: Surveys, b: Surveys) -> Surveys:
    both = a[1] and b[1] and {name: own.plus(b[1][name]) for name, own in a[1].items()}
    return a[0].plus(b[0]), both or a[1] or b[1]


def _scan(rows: _Rows, formulas: Formulas, todo: Plan, partition: pd.DataFrame) -> Scan | None:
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
        message = str(error).replace("has no value for new ones", "would differ between partitions")
        raise ValueError(message) from None


@dataclass(frozen=True)
class _FrameReader:
    rows: _Rows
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
    data: Any
    columns: list[str]
    read: _FrameReader

    def partitions(self, groups: Sequence[Any] = ()) -> tuple[list[Any], Reader]:
        data, names = self.data, []
        for place, labels in enumerate(groups):
            data, name = _attached(data, labels, "groups" + " " * place)
            names.append(name)
        # One projection for all, since Dask may merge partitions by how many columns are read.
        parts = data[list(dict.fromkeys(self.columns + names))].to_delayed()
        return parts, replace(self.read, groups=tuple(names))


def _with_vectors(data: Any, vectors: dict[str, Any], subset: Any) -> tuple[Any, dict[str, Any]]:
    """Return the frame with each vector and the subset as a column, and the vectors by name."""
    by_name, subset = {}, subset(data) if callable(subset) else subset
    for name, values in vectors.items():
        if isinstance(values, str) or is_dask(values) or np.ndim(values):
            data, values = _attached(data, values, name)
        by_name[name] = values
    if subset is not None:
        if not (is_dask(subset) and subset.dtype.kind == "b"):
            raise TypeError("with Dask data, subset must be a Dask Series of booleans")
        data = data.assign(**{_SUBSET: subset})
    return data, by_name


def from_dask_frame(
    texts: dict[int, str],
    data: Any,
    vectors: dict[str, Any],
    subset: Any,
    namespace: Mapping[str, Any],
    missing: str | None,
    is_truncated: bool,
) -> tuple[Inputs, DaskData]:
    if not hasattr(data, "columns"):
        raise TypeError(f"data must be a Dask DataFrame, not a Dask {type(data).__name__}")
    if vectors.pop("exog_infl") is not None:
        raise ValueError("with Dask data, give the zero part as formula_zi, and not as exog_infl")
    formulas, passes = PooledFormulas(texts, make_meta(data), namespace), Passes()
    named = {name: given for name, given in vectors.items() if isinstance(given, str)}
    data, by_name = _with_vectors(data, vectors, subset)
    rows = _Rows(formulas.source_names, by_name, named)
    beside = [
        name
        for name in (*by_name.values(), _SUBSET)
        if isinstance(name, str) and name in data.columns
    ]
    columns = list(dict.fromkeys(rows.sources + beside))
    parts = data[columns].to_delayed()

    def scan(todo: Plan) -> Any:
        return passes.run(mapped(partial(_scan, rows, formulas, todo), parts), _both_scans)

    with passes.watched(), _row_by_row():
        surveyed = mapped(partial(_survey, rows, formulas.level_names), parts)
        gaps, surveys = passes.run(surveyed, _both_surveys)
        gaps.report(missing, stacklevel=3)
        assert surveys is not None
        complete = gaps.rows - gaps.dropped
        response, names = formulas.learn(skeleton(surveys), complete, scan)
        typical = {
            n: surveys[n].typical(formulas.frame[n], formulas.is_level(n))
            for n in formulas.frame.columns
        }
        learned = LearnedFormulas(formulas, typical)
        source = _FrameSource(data, columns, _FrameReader(rows, learned, names, is_truncated))
        found = DaskData(source, complete * formulas.bytes_per_row, passes)
    blocks = {kind: Block(ends, names[kind]) for kind, ends in found.survey.ends.items()}
    two_rows = np.ones(2, dtype=bool), pd.RangeIndex(2)
    inputs = Inputs(found.survey.y_ends, response, blocks, {}, *two_rows, learned, named)
    return found.stand_in(inputs, typical, stacklevel=3), found
