"""From a user's arrays or formulas to checked, complete rows; and the same for new data."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import require, require_counts, require_weights
from ..._core import Floats
from .._blocks import DISPERSION, MEAN, ZERO, Block
from .formulas import Formulas
from .frames import aligned, as_frame, as_matrix, as_vector, column_of, is_frame, require_dense

PREFIXES = {MEAN: "", DISPERSION: "nu_", ZERO: "zi_"}
ARGUMENTS = {MEAN: "exog", DISPERSION: "exog_nu", ZERO: "exog_zi"}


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

    @property
    def labels(self) -> pd.Index:
        """How the user knows the fitted rows."""
        index = pd.RangeIndex(len(self.is_kept)) if self.index is None else self.index
        return index if len(index) == len(self.y) else index[self.is_kept]

    def per_row(self, values: Any, name: str) -> np.ndarray:
        """Return labels given for all the rows, or for the fitted ones, for the fitted ones."""
        values = values if isinstance(values, pd.Series) else np.asarray(values, dtype=object)
        if values.ndim != 1:
            raise ValueError(f"{name} must be one column, but has shape {values.shape}")
        if len(values) == len(self.y):
            return np.asarray(
                aligned(values, name, None if self.index is None else self.labels, len(self.y))
            )
        return np.asarray(aligned(values, name, self.index, len(self.is_kept)))[self.is_kept]


def _require_finite(blocks: Mapping[int, Block], labels: pd.Index, allow_nan: bool = False) -> None:
    for block in blocks.values():
        if not (np.isinf(block.matrix).any() if allow_nan else not np.isfinite(block.matrix).all()):
            continue
        for name, column in zip(block.names, block.matrix.T, strict=True):
            require(
                ~np.isinf(column) if allow_nan else np.isfinite(column),
                column,
                f"column {name!r}",
                "finite",
                labels,
            )


def _title(name: str, columns: dict[str, str]) -> str:
    return f"{name} (column {columns[name]!r})" if name in columns else name


def _require_vectors(vectors: dict[str, Floats], columns: dict[str, str], labels: pd.Index) -> None:
    for name, values in vectors.items():
        title = _title(name, columns)
        if name == "freq_weights":
            require_weights(values, title, labels)
        elif name == "exposure":
            require(
                ~((values <= 0) | np.isinf(values)), values, title, "finite and above 0", labels
            )
        else:
            require(~np.isinf(values), values, title, "finite", labels)


def _read_vectors(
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


def _complete_rows(
    missing: dict[str, np.ndarray], vectors: dict[str, Floats], rows: int
) -> np.ndarray:
    """Return the rows that have every value, given each named input's missing ones."""
    missing = missing | {name: np.isnan(values) for name, values in vectors.items()}
    gaps = {name: is_absent for name, is_absent in missing.items() if is_absent.any()}
    is_missing = reduce(np.logical_or, gaps.values(), np.zeros(rows, dtype=bool))
    if empty := [name for name, is_absent in gaps.items() if is_absent.all()]:
        raise ValueError(f"there is no complete row to fit: {empty[0]} is missing in all {rows}")
    counts = sorted(((is_absent.sum(), name) for name, is_absent in gaps.items()), reverse=True)
    places = ", ".join(f"{count} in {name}" for count, name in counts[:5])
    if is_missing.all():
        cause = f": values are missing, {places}" if places else ""
        raise ValueError(f"there is no complete row to fit, among {rows}{cause}")
    if gaps:
        message = f"dropped {is_missing.sum()} of {rows} rows for missing values: {places}"
        warnings.warn(message, stacklevel=4)
    return ~is_missing


def _warn_unless_frequencies(weights: Floats) -> None:
    if (abs(weights - weights.round()) > 1e-9 * weights).any():
        warnings.warn(
            f"freq_weights are not whole numbers, but still count as {weights.sum():.6g} "
            f"observations in {len(weights)} rows: standard errors, tests and degrees of freedom "
            "rest on that. For sampling weights, scale them to a mean of 1, and use "
            "fit(cov_type='cluster') with a group for each row or sampled unit",
            stacklevel=5,
        )


def _checked(inputs: Inputs) -> Inputs:
    inputs.blocks = {
        kind: Block(b.matrix, [PREFIXES[kind] + name for name in b.names])
        for kind, b in inputs.blocks.items()
    }
    require_counts(inputs.y, f"the response {inputs.response!r}", inputs.labels)
    _require_finite(inputs.blocks, inputs.labels)
    _require_vectors(inputs.vectors, inputs.vector_columns, inputs.labels)
    if "freq_weights" in inputs.vectors:
        _warn_unless_frequencies(inputs.vectors["freq_weights"])
    return inputs


def _index_of(*inputs: Any) -> pd.Index | None:
    return next(
        (given.index for given in inputs if isinstance(given, (pd.Series, pd.DataFrame))), None
    )


def _default_names(matrix: Floats) -> list[str]:
    """Name columns as statsmodels does."""
    ones = next((j for j in np.flatnonzero(matrix[0] == 1) if (matrix[:, j] == 1).all()), None)
    names = [f"x{j + 1}" for j in range(matrix.shape[1] - (ones is not None))]
    return names if ones is None else [*names[:ones], "const", *names[ones:]]


def from_arrays(endog: Any, matrices: dict[int, Any], vectors: dict[str, Any]) -> Inputs:
    if np.ndim(endog) == 0 or matrices[MEAN] is None:
        raise ValueError("endog must hold one count for each row of the matrix exog")
    rows, index = len(endog), _index_of(endog, *matrices.values())
    name = endog.columns[0] if hasattr(endog, "columns") else getattr(endog, "name", None)
    y = as_vector(endog, "endog", index, rows)
    read = {
        kind: as_matrix(given, ARGUMENTS[kind], index, rows)
        for kind, given in matrices.items()
        if given is not None
    }
    numbers = _read_vectors(vectors, None, index, rows)
    missing = {"endog": np.isnan(y)}
    for kind, (matrix, names) in read.items():
        for j in np.flatnonzero(np.isnan(matrix).any(axis=0)):
            label = repr(names[j]) if names else j
            missing[f"column {label} of {ARGUMENTS[kind]}"] = np.isnan(matrix[:, j])
    is_kept = _complete_rows(missing, numbers, rows)
    kept = slice(None) if is_kept.all() else is_kept
    blocks = {
        kind: Block(m[kept], _default_names(m[kept]) if names is None else names)
        for kind, (m, names) in read.items()
    }
    named = tuple(kind for kind, (_, names) in read.items() if names is not None)
    index = pd.RangeIndex(rows) if index is None and named else index
    numbers = {key: values[kept].copy() for key, values in numbers.items()}
    return _checked(
        Inputs(
            y[kept].copy(), str(name or "y"), blocks, numbers, is_kept, index, named_blocks=named
        )
    )


def from_formulas(
    texts: dict[int, str], data: Any, vectors: dict[str, Any], namespace: Mapping[str, Any]
) -> Inputs:
    frame = as_frame(data)
    formulas = Formulas(texts, frame, namespace)
    numbers = _read_vectors(
        vectors, frame, frame.index if isinstance(data, pd.DataFrame) else None, len(frame)
    )
    columns = {name: given for name, given in vectors.items() if isinstance(given, str)}
    titled = {_title(name, columns): values for name, values in numbers.items()}
    is_kept = _complete_rows(formulas.missing(), titled, len(frame))
    response, y, blocks = formulas.fit(is_kept)
    numbers = {name: values[is_kept] for name, values in numbers.items()}
    return _checked(Inputs(y, response, blocks, numbers, is_kept, frame.index, formulas, columns))


def _new_matrix(inputs: Inputs, kind: int, given: Any, index: pd.Index | None, rows: int) -> Floats:
    block, argument = inputs.blocks[kind], ARGUMENTS[kind]
    if given is None:
        if kind != MEAN and (block.matrix == 1).all():
            return np.ones((rows, len(block.names)))
        raise ValueError(f"the model has {argument}, so new rows need {argument} too")
    if kind in inputs.named_blocks and is_frame(given):
        frame = as_frame(given).rename(columns=str)
        names = [name.removeprefix(PREFIXES[kind]) for name in block.names]
        given = pd.concat([column_of(frame, name, argument) for name in names], axis=1)
    matrix = as_matrix(given, argument, index, rows)[0]
    if matrix.shape[1] != len(block.names):
        raise ValueError(
            f"{argument} has {matrix.shape[1]} columns, but the model has {len(block.names)}"
        )
    return matrix


def new_rows(
    inputs: Inputs, matrices: dict[int, Any], vectors: dict[str, Any]
) -> tuple[dict[int, Block], dict[str, Floats], pd.Index | None]:
    """Return the blocks, offset and exposure, and labels of new data, or of the fitted rows."""
    data, frame = matrices[MEAN], None
    for kind in (DISPERSION, ZERO):
        if matrices[kind] is not None and (
            data is None or inputs.formulas or kind not in inputs.blocks
        ):
            raise ValueError(f"{ARGUMENTS[kind]} is for new rows of a model that was given one")
    if data is None:
        index, blocks, rows = (
            None if inputs.index is None else inputs.labels,
            inputs.blocks,
            len(inputs.y),
        )
        defaults: dict[str, Any] = dict(inputs.vectors)
    else:
        defaults = dict(inputs.vector_columns)
        if inputs.formulas is not None:
            frame = as_frame(data)
            index, rows, built = frame.index, len(frame), inputs.formulas.matrices(frame)
        else:
            require_dense(data, "exog")
            if (
                not is_frame(data)
                and np.ndim(data) < 2
                and (np.ndim(data) == 0 or len(inputs.blocks[MEAN].names) > 1)
            ):  # one row
                matrices = {
                    k: m if m is None else as_frame(m) if isinstance(m, pd.Series) else [m]
                    for k, m in matrices.items()
                }
            data = as_frame(matrices[MEAN]) if is_frame(matrices[MEAN]) else matrices[MEAN]
            index, rows = _index_of(data), len(data)
            built = {
                kind: _new_matrix(inputs, kind, matrices[kind], index, rows)
                for kind in inputs.blocks
            }
        blocks = {kind: Block(built[kind], block.names) for kind, block in inputs.blocks.items()}

    given = {
        name: defaults.get(name) if values is None else values for name, values in vectors.items()
    }
    for name, values in given.items():
        if values is None and name in inputs.vectors:
            raise ValueError(f"the model has an {name}, so new rows need {name}= too")
    numbers = _read_vectors(given, frame, index, rows)
    labels = pd.RangeIndex(rows) if index is None else index
    _require_finite(blocks, labels, allow_nan=True)
    _require_vectors(numbers, {name: v for name, v in given.items() if isinstance(v, str)}, labels)
    return blocks, numbers, index
