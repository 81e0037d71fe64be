"""From a user's arrays or formulas to checked, complete rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import require, require_counts, require_weights, warn
from ..._core import Floats
from ..._frames import aligned, as_frame, as_vector, column_of, is_dask
from .._blocks import DISPERSION, MEAN, ZERO, Block
from .._linalg.matrices import (
    Matrix,
    as_dense,
    as_given,
    column,
    entries,
    first_column_with,
    rows_with_nan,
)
from .designs import as_matrix, row_count
from .formulas import Formulas
from .missing import complete_rows

PREFIXES = {MEAN: "", DISPERSION: "nu_", ZERO: "zi_"}
ARGUMENTS = {MEAN: "exog", DISPERSION: "exog_nu", ZERO: "exog_zi"}
_REMOVED = "this needs the fitted rows, which remove_data() has removed"
_ON_DASK = (
    "this needs the fitted rows in memory, so it is not offered for Dask data. For their means, "
    "call predict(data), which is lazy; for checks of the fit, fit a sample in memory"
)


@dataclass
class Inputs:
    """The rows that are fitted, and what is needed to read more like them."""

    y: Floats
    response: str
    blocks: dict[int, Block]
    vectors: dict[str, Floats]  # any of offset, exposure and freq_weights
    is_kept: np.ndarray  # for each row that the user gave
    index: pd.Index | None  # of those rows, if the input had labels
    formulas: Formulas | None = None
    vector_columns: dict[str, str] = field(default_factory=dict)
    named_blocks: tuple[int, ...] = ()  # those that came from frames
    removed: dict[str, Any] | None = None  # what is left of the rows: see `without_rows`

    def require_rows(self) -> None:
        if self.removed is not None:
            raise ValueError(_ON_DASK if self.is_from_dask else _REMOVED)

    @property
    def is_from_dask(self) -> bool:
        return self.removed is not None and self.removed.get("is_dask", False)

    def as_given(self, matrix: Matrix, kinds: Iterable[int], purpose: str) -> Matrix:
        """Return a matrix for the user: sparse only if they gave one of these blocks so."""
        by_name = {*self.named_blocks, *(self.formulas.texts if self.formulas else ())}
        given = [self.blocks[k].matrix for k in kinds if k in self.blocks.keys() - by_name]
        return as_given(matrix, given, purpose)

    @property
    def labels(self) -> pd.Index:
        """How the user knows the fitted rows."""
        index = pd.RangeIndex(len(self.is_kept)) if self.index is None else self.index
        return index if len(index) == len(self.y) else index[self.is_kept]

    def as_frame(self) -> pd.DataFrame:
        """Return the fitted rows of the columns that the formulas read."""
        assert self.formulas is not None
        return self.formulas.frame.assign(**{self.response: self.y}).set_axis(self.labels)

    def per_row(self, values: Any, name: str) -> np.ndarray:
        """Return labels given for all the rows, or for the fitted ones, for the fitted ones."""
        if not (isinstance(values, pd.Series) or is_dask(values)):
            values = np.asarray(values, dtype=object)
        if values.ndim != 1:
            raise ValueError(f"{name} must be one column, but has shape {values.shape}")
        if len(values) == len(self.y):
            return np.asarray(
                aligned(values, name, None if self.index is None else self.labels, len(self.y))
            )
        return np.asarray(aligned(values, name, self.index, len(self.is_kept)))[self.is_kept]


def require_finite(blocks: Mapping[int, Block], labels: pd.Index, allow_nan: bool = False) -> None:
    def is_allowed(values: Floats) -> np.ndarray:
        return ~np.isinf(values) if allow_nan else np.isfinite(values)

    for matrix, names in blocks.values():
        is_valid = is_allowed(entries(matrix))
        if not is_valid.all():
            place = first_column_with(matrix, ~is_valid)
            values = column(matrix, place)
            require(is_allowed(values), values, f"column {names[place]!r}", "finite", labels)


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
        else:
            require(~np.isinf(values), values, title, "finite", labels)


def read_vectors(
    given: dict[str, Any], frame: pd.DataFrame | None, index: pd.Index | None, rows: int
) -> dict[str, Floats]:
    vectors = {}
    for name, values in given.items():
        if isinstance(values, str):
            if frame is None:
                raise ValueError(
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


def require_positive(y: Floats, response: str, labels: pd.Index) -> None:
    require(y > 0, y, f"the response {response!r} of a truncated model", "at least 1", labels)


def _checked(inputs: Inputs) -> Inputs:
    inputs.blocks = prefixed(inputs.blocks)
    require_counts(inputs.y, f"the response {inputs.response!r}", inputs.labels)
    require_finite(inputs.blocks, inputs.labels)
    require_vectors(inputs.vectors, inputs.vector_columns, inputs.labels)
    weights = inputs.vectors.get("freq_weights")
    if weights is not None and are_fractional(weights):
        warn_of_fractions(weights.sum(), len(weights))
    return inputs


def index_of(*inputs: Any) -> pd.Index | None:
    return next(
        (given.index for given in inputs if isinstance(given, (pd.Series, pd.DataFrame))), None
    )


def zero_columns(exog_zi: Any, exog_infl: Any) -> Any:
    """statsmodels' name for `exog_zi` is `exog_infl`."""
    if exog_zi is not None and exog_infl is not None:
        raise ValueError("exog_infl is another name for exog_zi: give one of them")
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
            kind: as_matrix(values, ARGUMENTS[kind], index, rows)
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
    endog: Any, matrices: dict[int, Any], vectors: dict[str, Any], missing: str | None = None
) -> Inputs:
    if np.ndim(endog) == 0 or matrices[MEAN] is None:
        raise ValueError("endog must hold one count for each row of the matrix exog")
    rows, index = row_count(endog), index_of(endog, *matrices.values())
    name = endog.columns[0] if hasattr(endog, "columns") else getattr(endog, "name", None)
    y = as_vector(endog, "endog", index, rows)
    read, numbers = Matrices(matrices, index, rows), read_vectors(vectors, None, index, rows)
    is_kept, gaps = complete_rows({"endog": np.isnan(y)} | read.missing(), numbers, rows)
    gaps.report(missing)
    kept = slice(None) if is_kept.all() else is_kept
    index = pd.RangeIndex(rows) if index is None and read.named else index
    numbers = {key: values[kept].copy() for key, values in numbers.items()}
    inputs = Inputs(y[kept].copy(), str(name or "y"), read.blocks(kept), numbers, is_kept, index)
    inputs.named_blocks = read.named
    return _checked(inputs)


def from_formulas(
    texts: dict[int, str],
    data: Any,
    vectors: dict[str, Any],
    namespace: Mapping[str, Any],
    missing: str | None = None,
    exog_zi: Any = None,
    also_missing: dict[str, np.ndarray] | None = None,
    may_be_sparse: bool = False,
) -> Inputs:
    frame = as_frame(data)
    index, rows = frame.index if isinstance(data, pd.DataFrame) else None, len(frame)
    formulas, read = Formulas(texts, frame, namespace), Matrices({ZERO: exog_zi}, index, rows)
    numbers = read_vectors(vectors, frame, index, rows)
    columns = {name: given for name, given in vectors.items() if isinstance(given, str)}
    titled = {title_of(name, columns): values for name, values in numbers.items()}
    absent = formulas.missing() | read.missing() | (also_missing or {})
    is_kept, gaps = complete_rows(absent, titled, rows)
    gaps.report(missing)
    response, y, blocks = formulas.fit(is_kept, may_be_sparse)
    numbers = {name: values[is_kept] for name, values in numbers.items()}
    blocks |= read.blocks(is_kept)
    return _checked(
        Inputs(y, response, blocks, numbers, is_kept, frame.index, formulas, columns, read.named)
    )
