"""New rows for a fitted model, read as its own were."""

from typing import Any

import numpy as np
import pandas as pd

from ..._core import Floats
from ..._frames import as_frame, column_of, is_frame
from .._blocks import DISPERSION, MEAN, ZERO, Block
from .._linalg.matrices import Matrix, column_ends
from .designs import as_matrix, row_count
from .inputs import (
    ARGUMENTS,
    PREFIXES,
    Inputs,
    index_of,
    read_vectors,
    require_finite,
    require_vectors,
)


def _new_matrix(inputs: Inputs, kind: int, given: Any, index: pd.Index | None, rows: int) -> Matrix:
    block, argument = inputs.blocks[kind], ARGUMENTS[kind]
    if given is None:
        if kind != MEAN and (column_ends(block.matrix) == 1).all():
            return np.ones((rows, len(block.names)))
        raise ValueError(f"the model has {argument}, so new rows need {argument} too")
    has_names = kind in inputs.named_blocks or (inputs.formulas and kind in inputs.formulas.texts)
    if is_frame(given) and has_names:
        frame = as_frame(given).rename(columns=str)
        names = [name.removeprefix(PREFIXES[kind]) for name in block.names]
        given = pd.concat([column_of(frame, name, argument) for name in names], axis=1)
    matrix = as_matrix(given, argument, index, rows)[0]
    if matrix.shape[1] != len(block.names):
        raise ValueError(
            f"{argument} has {matrix.shape[1]} columns, but the model has {len(block.names)}"
        )
    return matrix


def _as_rows(inputs: Inputs, matrices: dict[int, Any]) -> dict[int, Any]:
    """Give a single row an axis, and turn a dict into a frame."""
    data = matrices[MEAN]
    if is_frame(data):
        return matrices | {MEAN: as_frame(data)}
    if np.ndim(data) == 0 or (np.ndim(data) == 1 and len(inputs.blocks[MEAN].names) > 1):
        given = {kind: row for kind, row in matrices.items() if row is not None}
        return matrices | {
            kind: as_frame(row) if isinstance(row, pd.Series) else [row]
            for kind, row in given.items()
        }
    return matrices


def new_rows(
    inputs: Inputs, matrices: dict[int, Any], vectors: dict[str, Any], transform: bool = True
) -> tuple[dict[int, Block], dict[str, Floats], pd.Index | None]:
    """Return the blocks, offset and exposure, and labels of new data, or of the fitted rows."""
    data, frame = matrices[MEAN], None
    by_formula = inputs.formulas.texts if inputs.formulas and transform else {}
    for kind in (DISPERSION, ZERO):
        is_wanted = data is not None and kind in inputs.blocks and kind not in by_formula
        if matrices[kind] is not None and not is_wanted:
            raise ValueError(f"{ARGUMENTS[kind]} is for new rows of a model that was given one")
    if data is None:
        inputs.require_rows()
        index = None if inputs.index is None else inputs.labels
        blocks, rows = inputs.blocks, len(inputs.y)
        defaults: dict[str, Any] = dict(inputs.vectors)
    else:
        defaults, built = {}, {}
        if inputs.formulas and transform:
            frame, defaults = as_frame(data), dict(inputs.vector_columns)
            index, rows, built = frame.index, len(frame), inputs.formulas.matrices(frame)
        else:
            matrices = _as_rows(inputs, matrices)
            index, rows = index_of(matrices[MEAN]), row_count(matrices[MEAN])
        for kind in inputs.blocks.keys() - built.keys():
            built[kind] = _new_matrix(inputs, kind, matrices[kind], index, rows)
        blocks = {kind: Block(built[kind], block.names) for kind, block in inputs.blocks.items()}

    given = {
        name: defaults.get(name) if values is None else values for name, values in vectors.items()
    }
    for name, values in given.items():
        if values is None and name in inputs.vectors:
            raise ValueError(f"the model has an {name}, so new rows need {name}= too")
    numbers = read_vectors(given, frame, index, rows)
    labels = pd.RangeIndex(rows) if index is None else index
    require_finite(blocks, labels, allow_nan=True)
    require_vectors(numbers, {name: v for name, v in given.items() if isinstance(v, str)}, labels)
    return blocks, numbers, index
