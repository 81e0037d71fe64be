"""From a user's arrays or formulas to checked, complete rows."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tools.sm_exceptions import MissingDataError

from ..._caps import LimitRange
from ..._checks import (
    BLANK_UPPER,
    RefusalError,
    require,
    require_counts,
    require_upper,
    require_weights,
    warn,
)
from ..._core import Floats
from ..._frames import aligned, as_frame, as_vector, column_of, is_frame, to_numbers
from .._linalg.matrices import (
    Matrix,
    as_dense,
    column,
    require_few_columns,
    rows_with_nan,
)
from .._predictors import DISPERSION, MEAN, ZERO, Block, Grouping, require_finite
from .copies import unshared
from .formulas import Formulas
from .groups import Groups
from .schema import Schema
from .syntax import Bar, left_side

_MANY_SPARSE = 50  # a frame with so many sparse columns stays sparse
PREFIXES = {MEAN: "", DISPERSION: "nu_", ZERO: "zi_"}
ONES = ...  # in the place of a matrix: one column of ones
ARGUMENTS = {MEAN: "exog", DISPERSION: "exog_nu", ZERO: "exog_zi"}


def _as_csr(values: Any, name: str, rows: int) -> Matrix:
    """Return a copy, with one stored entry for each value that is not 0."""
    if values.dtype.kind not in "biuf":
        raise RefusalError(f"{name} must hold real numbers, not {values.dtype}")
    if values.ndim != 2:
        raise RefusalError(f"{name} must be a matrix, but has shape {values.shape}")
    if values.shape[0] != rows:
        raise RefusalError(f"{name} has {values.shape[0]} rows, but the data has {rows}")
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
            raise RefusalError(f"{name} must be a matrix, but has shape {matrix.shape}")
        return matrix[:, None] if matrix.ndim == 1 else matrix, None
    frame = aligned(
        as_frame(values), name, index if isinstance(values, pd.DataFrame) else None, rows
    )
    return _frame_matrix(frame, name), [str(label) for label in frame.columns]


class MissingValueError(MissingDataError, RefusalError):
    """Rows are incomplete, and the user asked not to drop them."""


class Gaps(NamedTuple):
    rows: int
    dropped: int
    by_input: Counter[str]
    blank_limits: int  # the rows that lack nothing but `upper`

    def plus(self, other: Self) -> Self:
        by_input = self.by_input + other.by_input
        blank_limits = self.blank_limits + other.blank_limits
        return type(self)(
            self.rows + other.rows, self.dropped + other.dropped, by_input, blank_limits
        )

    def report(self, policy: str | None) -> None:
        """Raise or warn, as the argument `missing` asks."""
        if policy not in (None, "drop", "raise", "none"):
            raise RefusalError(f"missing must be 'drop', 'raise' or 'none', not {policy!r}")
        rows = self.rows
        cure = f". {BLANK_UPPER}" if self.blank_limits else ""
        if empty := [name for name, count in self.by_input.items() if count == rows]:
            raise RefusalError(
                f"there is no complete row to fit: {empty[0]} is missing in all {rows}{cure}"
            )
        counts = sorted(((count, name) for name, count in self.by_input.items()), reverse=True)
        places = ", ".join(f"{count} in {name}" for count, name in counts[:5])
        if self.dropped == rows:
            cause = f": values are missing, {places}" if places else ""
            raise RefusalError(f"there is no complete row to fit, among {rows}{cause}{cure}")
        if self.dropped and policy in ("raise", "none"):
            raise MissingValueError(
                f"values are missing, {places}: pass missing='drop' to drop those rows{cure}"
            )
        if self.dropped and policy is None:
            message = f"dropped {self.dropped} of {rows} rows for missing values: {places}{cure}"
            warn(message)


def complete_rows(
    missing: dict[str, np.ndarray], vectors: dict[str, Floats], columns: dict[str, str], rows: int
) -> tuple[np.ndarray, Gaps]:
    """Return the rows that have every value, given each named input's missing ones.

    `columns` names the vectors that were given as columns of the data.
    """
    missing = missing | {title_of(name, columns): np.isnan(v) for name, v in vectors.items()}
    gaps = {name: is_absent for name, is_absent in missing.items() if is_absent.any()}
    is_missing = reduce(np.logical_or, gaps.values(), np.zeros(rows, dtype=bool))
    counts = Counter({name: int(is_absent.sum()) for name, is_absent in gaps.items()})
    blank_limits = 0
    if (upper := title_of("upper", columns)) in gaps:
        others = (is_absent for name, is_absent in gaps.items() if name != upper)
        lacks_more = reduce(np.logical_or, others, np.zeros(rows, dtype=bool))
        blank_limits = int((gaps[upper] & ~lacks_more).sum())
    return ~is_missing, Gaps(rows, int(is_missing.sum()), counts, blank_limits)


@dataclass
class Arrays:
    """The complete rows of a user's input."""

    y: Floats
    matrices: dict[int, Matrix]
    vectors: dict[str, Floats]  # any of offset, exposure, freq_weights and upper
    is_kept: np.ndarray  # for each row that the user gave
    index: pd.Index | None  # of those rows, if the input had labels
    groupings: tuple[Grouping, ...] = ()

    @property
    def labels(self) -> pd.Index:
        """How the user knows the complete rows."""
        index = pd.RangeIndex(len(self.is_kept)) if self.index is None else self.index
        # A view has a name of its own, which the user may then change.
        return index.view() if len(index) == len(self.y) else index[self.is_kept]


def title_of(name: str, columns: dict[str, str]) -> str:
    return f"{name} (column {columns[name]!r})" if name in columns else name


def require_vectors(vectors: dict[str, Floats], columns: dict[str, str], labels: pd.Index) -> None:
    for name, values in vectors.items():
        title = title_of(name, columns)
        if name == "freq_weights":
            require_weights(values, title, labels)
        elif name == "exposure":
            require(
                ~((values <= 0) | np.isinf(values)), values, title, "finite and above 0", labels
            )
        elif name == "offset":
            require(~np.isinf(values), values, title, "finite", labels)


def read_vectors(
    given: dict[str, Any], frame: pd.DataFrame | None, index: pd.Index | None, rows: int
) -> dict[str, Floats]:
    vectors = {}
    for name, values in given.items():
        if isinstance(values, str):
            if frame is None:
                raise RefusalError(
                    f"{name} can be a column's name only with a formula: pass its values"
                )
            vectors[name] = as_vector(
                column_of(frame, values, name), f"{name} (column {values!r})", None, rows
            )
        elif values is not None:
            vectors[name] = as_vector(values, name, index, rows)
    return vectors


def are_fractional(weights: Floats) -> bool:
    return bool((abs(weights - weights.round()) > 1e-9 * weights).any())


def warn_of_fractions(total_weight: float, rows: int) -> None:
    warn(
        f"freq_weights are not whole numbers, but still count as {total_weight:.6g} observations "
        f"in {rows} rows: standard errors, tests and degrees of freedom rest on that. For sampling "
        "weights, scale them to a mean of 1, and use fit(cov_type='cluster') with a group for each "
        "row or sampled unit"
    )


def prefixed(blocks: dict[int, Block]) -> dict[int, Block]:
    return {k: Block(b.matrix, [PREFIXES[k] + name for name in b.names]) for k, b in blocks.items()}


def require_response(
    y: Floats, vectors: dict[str, Floats], response: str, columns: dict[str, str], labels: pd.Index
) -> None:
    require_counts(y, f"the response {response!r}", labels)
    if "upper" in vectors:
        require_upper(vectors["upper"], y, title_of("upper", columns), labels)


def require_positive(
    y: Floats, vectors: dict[str, Floats], response: str, labels: pd.Index
) -> None:
    may_count = vectors.get("upper", y) > 0
    require(may_count, y, f"the response {response!r} of a truncated model", "at least 1", labels)


def censored_rows(y: Floats, vectors: dict[str, Floats]) -> int:
    """Count those that have weight."""
    if "upper" not in vectors:
        return 0
    return int(((vectors["upper"] > y) & (vectors.get("freq_weights", 1) > 0)).sum())


def limit_range(y: Floats, vectors: dict[str, Floats]) -> LimitRange:
    """Return the extremes of the counts and limits, in the rows that have weight."""
    if "upper" not in vectors:
        return LimitRange()
    has_weight = vectors["freq_weights"] > 0 if "freq_weights" in vectors else slice(None)
    return LimitRange.of(y[has_weight], vectors["upper"][has_weight])


def without_upper(vectors: dict[str, Floats]) -> dict[str, Floats]:
    return {name: values for name, values in vectors.items() if name != "upper"}


def _checked(
    response: str, blocks: dict[int, Block], arrays: Arrays, **schema: Any
) -> tuple[Schema, Arrays]:
    blocks, vectors, labels = prefixed(blocks), arrays.vectors, arrays.labels
    arrays.matrices = {kind: block.matrix for kind, block in blocks.items()}
    names = {kind: block.names for kind, block in blocks.items()}
    found = Schema(response, names, tuple(vectors), arrays.index is not None, **schema)
    require_response(arrays.y, vectors, response, found.vector_columns, labels)
    require_finite(blocks, labels)
    require_vectors(vectors, found.vector_columns, labels)
    if "freq_weights" in vectors and are_fractional(vectors["freq_weights"]):
        warn_of_fractions(vectors["freq_weights"].sum(), len(labels))
    limit_range(arrays.y, vectors).warn_if_capped()
    return found, arrays


def index_of(*inputs: Any) -> pd.Index | None:
    return next(
        (given.index for given in inputs if isinstance(given, (pd.Series, pd.DataFrame))), None
    )


def zero_columns(exog_zi: Any, exog_infl: Any) -> Any:
    """statsmodels' name for `exog_zi` is `exog_infl`."""
    if exog_zi is not None and exog_infl is not None:
        raise RefusalError("exog_infl is another name for exog_zi: give one of them")
    return exog_infl if exog_zi is None else exog_zi


def default_names(matrix: Matrix) -> list[str]:
    """Name columns as statsmodels does."""
    candidates = np.flatnonzero(as_dense(matrix[:1])[0] == 1).tolist()
    ones = next((j for j in candidates if (column(matrix, j) == 1).all()), None)
    names = [f"x{j + 1}" for j in range(matrix.shape[1] - (ones is not None))]
    return names if ones is None else [*names[:ones], "const", *names[ones:]]


class Matrices:
    """Matrices that were given as they are, and not by a formula."""

    def __init__(self, given: dict[int, Any], index: pd.Index | None, rows: int) -> None:
        self.read = {
            kind: as_matrix(
                np.ones(rows) if values is ONES else values, ARGUMENTS[kind], index, rows
            )
            for kind, values in given.items()
            if values is not None
        }
        self.named = tuple(kind for kind, (_, names) in self.read.items() if names is not None)

    def missing(self) -> dict[str, np.ndarray]:
        found = {}
        for kind, (matrix, names) in self.read.items():
            for j, is_missing in rows_with_nan(matrix).items():
                where = "" if j is None else f"column {repr(names[j]) if names else j} of "
                found[where + ARGUMENTS[kind]] = is_missing
        return found

    def blocks(self, kept: Any) -> dict[int, Block]:
        chosen = {kind: (matrix[kept], names) for kind, (matrix, names) in self.read.items()}
        return {
            kind: Block(matrix, default_names(matrix) if names is None else names)
            for kind, (matrix, names) in chosen.items()
        }


def from_arrays(
    endog: Any, matrices: dict[int, Any], vectors: dict[str, Any], missing: str | None
) -> tuple[Schema, Arrays]:
    if np.ndim(endog) == 0 or matrices[MEAN] is None:
        raise RefusalError("endog must hold one count for each row of the matrix exog")
    rows, index = row_count(endog), index_of(endog, *matrices.values())
    name = endog.columns[0] if hasattr(endog, "columns") else getattr(endog, "name", None)
    y = as_vector(endog, "endog", index, rows)
    read, numbers = Matrices(matrices, index, rows), read_vectors(vectors, None, index, rows)
    is_kept, gaps = complete_rows({"endog": np.isnan(y)} | read.missing(), numbers, {}, rows)
    gaps.report(missing)
    kept = slice(None) if is_kept.all() else is_kept
    if index is not None:
        index = index.copy(deep=True)
    elif read.named:
        index = pd.RangeIndex(rows)
    numbers = {key: values[kept].copy() for key, values in numbers.items()}
    arrays = Arrays(y[kept].copy(), {}, numbers, is_kept, index)
    blocks = {
        kind: block._replace(matrix=unshared(block.matrix, matrices[kind]))
        for kind, block in read.blocks(kept).items()
    }
    return _checked(str(name or "y"), blocks, arrays, named_kinds=read.named)


def from_formulas(
    texts: dict[int, str],
    bars: list[Bar],
    data: Any,
    beside: dict[str, Any],
    namespace: Mapping[str, Any],
    missing: str | None,
) -> tuple[Schema, Arrays]:
    """`beside` holds the vectors, and any matrix exog_infl."""
    frame, vectors = as_frame(data), dict(beside)
    index, rows = frame.index if isinstance(data, pd.DataFrame) else None, len(frame)
    groups = Groups(bars, left_side(texts[MEAN]), frame, namespace) if bars else None
    formulas = Formulas(texts, frame, namespace, beside.get("upper"))
    read = Matrices({ZERO: vectors.pop("exog_infl")}, index, rows)
    numbers = read_vectors(vectors, frame, index, rows)
    columns = {name: given for name, given in vectors.items() if isinstance(given, str)}
    absent = formulas.missing() | read.missing() | (groups.missing() if groups else {})
    is_kept, gaps = complete_rows(absent, numbers, columns, rows)
    gaps.report(missing)
    weights = numbers.get("freq_weights")
    response, y, blocks = formulas.fit(is_kept, may_be_sparse=not bars, weights=weights)
    numbers = {name: values[is_kept] for name, values in numbers.items()}
    arrays = Arrays(y.copy(), {}, numbers, is_kept, frame.index.copy(deep=True))
    known = {"named_kinds": read.named, "vector_columns": columns, "formulas": formulas}
    schema, arrays = _checked(
        response, blocks | read.blocks(is_kept), arrays, **known, groups=groups
    )
    arrays.groupings = groups.fit(is_kept, arrays.labels) if groups else ()
    return schema, arrays
