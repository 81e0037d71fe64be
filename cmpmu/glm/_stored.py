"""What pickles need in order to open: their format, and the module names that they hold."""

import importlib
import sys
from typing import Any

from scipy import sparse

from ._matrices import Matrix, is_dense

FORMAT = 4

_MOVED = {
    "_exports": "._analysis.exports",
    "_families": "._fitting.families",
    "_formulas": "._data.formulas",
    "_prediction": "._analysis.intervals",
    "_problem": "._fitting.problem",
    "_summary": "._analysis.summary",
}


def require_format(state: dict[str, Any]) -> None:
    """Each format adds fields to the one before, and their defaults are what that one meant."""
    if state["format"] > FORMAT:
        raise ValueError(f"this pickle has format {state['format']}: open it with a newer cmpmu")


def register_stored_names() -> None:
    for name, place in _MOVED.items():
        sys.modules[f"{__package__}.{name}"] = importlib.import_module(place, __package__)


def plain_matrix(matrix: Matrix) -> Any:
    """Return a sparse matrix as arrays, which do not depend on scipy's classes."""
    if matrix is None or is_dense(matrix):
        return matrix
    return (matrix.data, matrix.indices, matrix.indptr), matrix.shape


def restored_matrix(stored: Any) -> Matrix:
    return sparse.csr_array(*stored) if isinstance(stored, tuple) else stored
