"""Where a model's rows are: in memory, on Dask, or removed. This file chooses the route."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from .._checks import RefusalError, warn
from .._core import Floats
from .._frames import aligned, as_frame, column_of, is_dask
from ._data.formulas import Formulas
from ._data.inputs import (
    Arrays,
    censored_rows,
    from_arrays,
    from_formulas,
    require_positive,
    without_upper,
)
from ._data.new_rows import NewData
from ._data.schema import LearnedFormulas, Schema, Typical, typical_values
from ._data.scope import Subset
from ._data.syntax import Bar
from ._fitting.covariance import Clusters, Codes
from ._fitting.problem import NotOfferedError, Problem
from ._linalg.matrices import Matrix, as_given, column_ends

if TYPE_CHECKING:
    from ._dask.data import DaskData

_REMOVED = "this needs the fitted rows, which remove_data() has removed"
_NOT_STORED = "this needs the Dask data, which stored results do not keep"
_ON_DASK = (
    "this needs the fitted rows in memory, so it is not offered for Dask data. For their means, "
    "call predict(data), which is lazy; for checks of the fit, fit a sample in memory"
)


class Overview(NamedTuple):
    """What is known of the rows wherever they are. With a schema, it serves to predict."""

    largest_count: float
    column_ends: dict[int, Floats]  # for each matrix, its columns' least values and their greatest
    vector_means: dict[str, float]  # of the offset and the exposure
    typical: dict[str, Typical]


class Counts(NamedTuple):
    rows: int
    weight: float
    dropped: int
    censored: int = 0


@dataclass
class RowsInMemory(Arrays):
    formulas: Formulas | None = None
    source: Subset | None = None  # the user's data, which is never pickled
    response: str | None = None  # the name of the counts in it

    was_on_dask = False

    @property
    def counts(self) -> Counts:
        weights, rows = self.vectors.get("freq_weights"), len(self.y)
        weight = float(rows if weights is None else weights.sum())
        return Counts(rows, weight, len(self.is_kept) - rows, censored_rows(self.y, self.vectors))

    @cached_property
    def overview(self) -> Overview:
        weights = self.vectors.get("freq_weights")
        names = (name for name in ("offset", "exposure") if name in self.vectors)
        return Overview(
            self.largest_count,
            {kind: column_ends(matrix) for kind, matrix in self.matrices.items()},
            {name: float(np.average(self.vectors[name], weights=weights)) for name in names},
            typical_values(self.formulas, weights) if self.formulas else {},
        )

    @property
    def largest_count(self) -> float:
        return float(self.y.max())

    def column_ends(self, kind: int) -> Floats:
        return column_ends(self.matrices[kind])

    def vector_ends(self, name: str) -> tuple[float, float]:
        return self.vectors[name].min(), self.vectors[name].max()

    def in_memory(self) -> "RowsInMemory":
        return self

    def held_problem(self, form: Problem) -> Problem:
        """Return a model's form with those rows that are in this process."""
        vectors = self.vectors if self.counts.censored else without_upper(self.vectors)
        return form.on_rows(self.y, self.matrices, vectors, self.groupings)

    def whole_problem(self, held: Problem) -> Problem:
        """Return it with all the rows, for what needs only sums over them."""
        return held

    def _warn_if_edited(self, frame: pd.DataFrame, name: str) -> None:
        """A column that `fit` names is read from the frame as it is now, perhaps sorted since."""
        if self.response is None or self.response not in frame.columns:
            return
        counts = self._per_row(column_of(frame, self.response), name)
        if not np.array_equal(pd.to_numeric(counts, errors="coerce"), self.y):
            warn(
                f"the counts in the data have changed since the model was built. If its rows have "
                f"moved, {name} no longer matches them: build the model again"
            )

    def _per_row(self, labels: Any, name: str) -> np.ndarray:
        """Return labels for the fitted rows, from a column's name or from labels for more rows."""
        if isinstance(labels, str):
            if self.source is None:
                raise RefusalError(
                    f"{name} can be a column's name only in a model just built from a formula, "
                    "and not loaded from a file: pass the column itself"
                )
            frame = as_frame(self.source.data)
            labels = column_of(frame, labels, name)
            self._warn_if_edited(frame, name)
        if not (isinstance(labels, pd.Series) or is_dask(labels)):
            labels = np.asarray(labels, dtype=object)
        if labels.ndim != 1:
            raise RefusalError(f"{name} must be one column, but has shape {labels.shape}")
        if self.source is not None and len(labels) != len(self.is_kept):
            labels = self.source.of(name, labels)
        if len(labels) == len(self.y):
            index = None if self.index is None else self.labels
            return np.asarray(aligned(labels, name, index, len(self.y)))
        return np.asarray(aligned(labels, name, self.index, len(self.is_kept)))[self.is_kept]

    def codes(self, labels: Any, name: str) -> np.ndarray:
        """Number the labels of the rows that have weight; times in their own order."""
        has_weight = self.vectors.get("freq_weights", np.ones_like(self.y)) > 0
        codes, levels = pd.factorize(self._per_row(labels, name)[has_weight], sort=name == "time")
        require_groups(name, (codes < 0).sum(), len(levels))
        return codes

    def clusters(self, columns: list[Any]) -> tuple[Clusters, ...]:
        """Return the clusters of one column; or of two, and then their cells."""
        ways = [self.codes(labels, "groups") for labels in columns]
        if len(ways) == 2:
            ways.append(np.unique(np.column_stack(ways), axis=0, return_inverse=True)[1].ravel())
        return tuple(map(Codes, ways))


@dataclass
class RowsElsewhere:
    """Rows that were removed, or that are on Dask. The methods are those of `RowsInMemory`."""

    counts: Counts
    overview: Overview
    was_on_dask: bool = False
    dask: "DaskData | None" = None  # never pickled

    @property
    def largest_count(self) -> float:
        return self.overview.largest_count

    def column_ends(self, kind: int) -> Floats:
        return self.overview.column_ends[kind]

    def vector_ends(self, name: str) -> tuple[float, float]:
        return self.overview.vector_means[name], self.overview.vector_means[name]

    def in_memory(self) -> NoReturn:
        raise NotOfferedError(_ON_DASK if self.was_on_dask else _REMOVED)

    def held_problem(self, form: Problem) -> Problem:
        return form

    def _on_dask(self) -> "DaskData":
        if self.dask is None:
            raise NotOfferedError(_NOT_STORED if self.was_on_dask else _REMOVED)
        return self.dask

    def whole_problem(self, held: Problem) -> Problem:
        data = self._on_dask()
        from ._dask.problem import PartitionedProblem

        return PartitionedProblem.of(data, held)

    def codes(self, labels: Any, name: str) -> NoReturn:
        raise RefusalError("errors for rows in time are not offered for Dask data")

    def clusters(self, columns: list[Any]) -> tuple[Clusters, ...]:
        from ._dask.problem import DaskClusters

        ways = [[0]] if len(columns) == 1 else [[0], [1], [0, 1]]
        return tuple(DaskClusters(self._on_dask(), columns, way) for way in ways)


Rows: TypeAlias = RowsInMemory | RowsElsewhere


def require_groups(name: str, missing: int, distinct: int) -> None:
    if missing:
        raise RefusalError(f"{name} is missing in {missing} of the rows that are fitted")
    if distinct < 2:
        raise RefusalError(
            f"{name} must hold at least two {'times' if name == 'time' else 'clusters'}"
        )


def without_rows(schema: Schema, rows: Rows) -> tuple[Schema, RowsElsewhere]:
    if isinstance(rows, RowsElsewhere):
        return schema, replace(rows, dask=None)
    formulas = schema.formulas and LearnedFormulas(schema.formulas, rows.overview.typical)
    groups = schema.groups and schema.groups.without_rows()
    return replace(schema, formulas=formulas, groups=groups), RowsElsewhere(
        rows.counts, rows.overview
    )


def for_the_user(
    matrix: Matrix, schema: Schema, rows: Rows, kinds: Iterable[int], purpose: str
) -> Matrix:
    """Return a matrix as sparse only if the user gave one of these predictors so."""
    bare = set(kinds) - {*schema.named_kinds, *schema.formula_kinds}
    given = [rows.matrices[kind] for kind in bare] if isinstance(rows, RowsInMemory) else []
    return as_given(matrix, given, purpose)


def _in_memory(
    schema: Schema, arrays: Arrays, is_truncated: bool, source: Subset | None = None
) -> tuple[Schema, Rows]:
    if is_truncated:
        require_positive(arrays.y, arrays.vectors, schema.response, arrays.labels)
    return schema, RowsInMemory(
        **vars(arrays), formulas=schema.formulas, source=source, response=schema.response
    )


def read_arrays(
    endog: Any,
    matrices: dict[int, Any],
    vectors: dict[str, Any],
    missing: str | None,
    is_truncated: bool,
) -> tuple[Schema, Rows]:
    if is_dask(endog, *matrices.values()):
        from ._dask.inputs import from_dask_arrays

        return from_dask_arrays(endog, matrices, vectors, missing, is_truncated)
    return _in_memory(*from_arrays(endog, matrices, vectors, missing), is_truncated)


def read_formulas(
    texts: dict[int, str],
    bars: list[Bar],
    data: Any,
    beside: dict[str, Any],
    subset: Any,
    namespace: Mapping[str, Any],
    missing: str | None,
    is_truncated: bool,
) -> tuple[Schema, Rows]:
    if is_dask(data) and not bars:
        from ._dask.inputs import from_dask_frame

        return from_dask_frame(texts, data, beside, subset, namespace, missing, is_truncated)
    chosen = Subset(data, subset)
    read = from_formulas(
        texts, bars, chosen.data, chosen.of_each(beside), chosen.names(namespace), missing
    )
    return _in_memory(*read, is_truncated, chosen)


def predict_wherever(
    new: NewData, here: Callable[[NewData], Any], on_workers: Callable[[], Callable[..., Any]]
) -> Any:
    """Predict for a Dask collection lazily, by a function that holds no fitted row."""
    if not is_dask(new.exog):
        return here(new)
    from ._dask.prediction import predict_lazily

    return predict_lazily(on_workers(), {n: v for n, v in new._asdict().items() if v is not None})
