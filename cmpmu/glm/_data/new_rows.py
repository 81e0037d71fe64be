"""New rows for a fitted model, read as its own were."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._checks import RefusalError
from ..._core import Floats
from ..._frames import as_frame, column_of, is_frame
from .._linalg.matrices import Matrix
from .._predictors import DISPERSION, MEAN, ZERO, Block, require_finite
from .inputs import (
    ARGUMENTS,
    PREFIXES,
    Arrays,
    as_matrix,
    index_of,
    read_vectors,
    require_vectors,
    row_count,
    zero_columns,
)
from .schema import Schema


class NewData(NamedTuple):
    """The rows to predict, as the user gave them. Without `exog`, they are the fitted ones."""

    exog: Any = None
    offset: Any = None
    exposure: Any = None
    exog_nu: Any = None
    exog_zi: Any = None
    exog_infl: Any = None
    transform: bool = True


def _new_matrix(schema: Schema, kind: int, given: Any, index: pd.Index | None, rows: int) -> Matrix:
    names, argument = schema.names[kind], ARGUMENTS[kind]
    if is_frame(given) and kind in {*schema.named_kinds, *schema.formula_kinds}:
        frame, own = (
            as_frame(given).rename(columns=str),
            (n.removeprefix(PREFIXES[kind]) for n in names),
        )
        given = pd.concat([column_of(frame, name, argument) for name in own], axis=1)
    matrix = as_matrix(given, argument, index, rows)[0]
    if matrix.shape[1] != len(names):
        raise RefusalError(
            f"{argument} has {matrix.shape[1]} columns, but the model has {len(names)}"
        )
    return matrix


def _as_rows(schema: Schema, matrices: dict[int, Any]) -> dict[int, Any]:
    """Give a single row an axis, and turn a dict into a frame."""
    data = matrices[MEAN]
    if is_frame(data):
        return matrices | {MEAN: as_frame(data)}
    if np.ndim(data) == 0 or (np.ndim(data) == 1 and len(schema.names[MEAN]) > 1):
        given = {kind: row for kind, row in matrices.items() if row is not None}
        return matrices | {
            kind: as_frame(row) if isinstance(row, pd.Series) else [row]
            for kind, row in given.items()
        }
    return matrices


def read_new_rows(
    schema: Schema, new: NewData, fitted: Callable[[], Arrays], is_ones: Callable[[int], bool]
) -> tuple[dict[int, Matrix], dict[str, Floats], pd.Index | None]:
    """Return the matrices, the offset and exposure, and any labels.

    A predictor whose fitted matrix `is_ones` needs no new one.
    """
    given = {
        MEAN: new.exog,
        DISPERSION: new.exog_nu,
        ZERO: zero_columns(new.exog_zi, new.exog_infl),
    }
    frame, by_formula = None, schema.formula_kinds if new.transform else set()
    for kind in (DISPERSION, ZERO):
        is_wanted = new.exog is not None and kind in schema.names.keys() - by_formula
        if given[kind] is not None and not is_wanted:
            raise RefusalError(f"{ARGUMENTS[kind]} is for new rows of a model that was given one")
    defaults: dict[str, Any] = {}
    if new.exog is None:
        arrays = fitted()
        index, rows = arrays.labels if schema.is_labelled else None, len(arrays.y)
        matrices, defaults = dict(arrays.matrices), arrays.vectors
    elif schema.formulas and new.transform:
        frame, defaults = as_frame(new.exog), schema.vector_columns
        index, rows, matrices = frame.index, len(frame), schema.formulas.matrices(frame)
    else:
        given = _as_rows(schema, given)
        index, rows, matrices = index_of(given[MEAN]), row_count(given[MEAN]), {}
    for kind in schema.names.keys() - matrices.keys():
        if given[kind] is not None:
            matrices[kind] = _new_matrix(schema, kind, given[kind], index, rows)
        elif is_ones(kind):
            matrices[kind] = np.ones((rows, len(schema.names[kind])))
        else:
            raise RefusalError(
                f"the model has {ARGUMENTS[kind]}, so new rows need {ARGUMENTS[kind]} too"
            )

    vectors = {"offset": new.offset, "exposure": new.exposure}
    vectors = {name: defaults.get(name) if v is None else v for name, v in vectors.items()}
    for name, values in vectors.items():
        if values is None and name in schema.vectors:
            raise RefusalError(f"the model has an {name}, so new rows need {name}= too")
    numbers = read_vectors(vectors, frame, index, rows)
    labels = pd.RangeIndex(rows) if index is None else index
    blocks = {kind: Block(matrices[kind], names) for kind, names in schema.names.items()}
    require_finite(blocks, labels, allow_nan=True)
    require_vectors(numbers, {name: v for name, v in vectors.items() if isinstance(v, str)}, labels)
    # A prediction keeps its exposure and its labels, to compute limits and tables later.
    numbers = {name: values.copy() for name, values in numbers.items()}
    return matrices, numbers, None if index is None else index.copy(deep=True)
