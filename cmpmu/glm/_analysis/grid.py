"""The reference grid behind marginal means: chosen variables crossed, the others averaged."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from ..._core import Floats
from .._blocks import Block
from .._data.frames import nearest_columns
from .._data.inputs import require_vectors
from .._data.typical import Typical, mean_vectors, typical_values
from .._fitting.problem import Problem
from .._matrices import Matrix, entries, side_by_side
from .effects import require_formulas_throughout
from .fitted import Fitted
from .prediction import on_blocks

_MAX_VALUES = 2 * 10**8  # in the design of one grid


@dataclass(frozen=True)
class Grid:
    fitted: Fitted
    columns: dict[str, Typical]  # the values of every variable
    vectors: dict[str, float]  # the offset and exposure, unless `followed` names their column
    followed: dict[str, str]

    def cells(self, names: list[str]) -> pd.Index:
        """Return every combination of these variables' values, the last changing fastest."""
        if not names:
            return pd.Index(["overall"])
        rows = math.prod(len(self.columns[name].values) for name in names)
        if rows * len(self.fitted.params) > _MAX_VALUES:
            raise ValueError(f"a grid over {names} has {rows:,} rows: choose fewer values with at=")
        index = pd.MultiIndex.from_product([self.columns[n].values for n in names], names=names)
        return index if len(names) > 1 else index.get_level_values(0)

    def _frame(self, names: list[str]) -> pd.DataFrame:
        """Cross these variables, and hold each of the others at its first value."""
        crossed = self.cells(names).to_frame(index=False) if names else pd.DataFrame(index=[0])
        held = {name: c.values[0] for name, c in self.columns.items() if name not in names}
        return crossed.assign(**held)

    def _places(self, names: list[str], some: tuple[str, ...]) -> np.ndarray:
        """Return, for each cell of `names`, its place among the cells of `some` of them."""
        places, sizes = np.zeros(1, dtype=int), {n: len(self.columns[n].values) for n in names}
        for name, size in sizes.items():
            is_own = name in some
            places = (places[:, None] * (size if is_own else 1) + is_own * np.arange(size)).ravel()
        return places

    def _blocks(self, names: list[str]) -> dict[int, Block]:
        """A term is averaged over its own variables alone, so that the grid stays small."""
        inputs, cells = self.fitted.inputs, len(self.cells(names))
        formulas, terms = inputs.formulas, defaultdict(list)
        assert formulas is not None
        for kind in formulas.texts:
            for _, factors, at in formulas.terms(kind):
                read = formulas.columns_in(factors)
                varied = [n for n in read if n not in names and len(self.columns[n].values) > 1]
                own = [name for name in names if name in read or not varied]
                terms[tuple(own), tuple(varied)].append((kind, at))
        parts: dict[int, dict[int, Matrix]] = defaultdict(dict)
        for (crossed, averaged), users in terms.items():
            matrices = formulas.matrices(self._frame([*crossed, *averaged]))
            size = len(self.cells(list(averaged)))
            means = sparse.kron(
                sparse.eye_array(len(self.cells(list(crossed)))), [[1 / size] * size]
            )
            for kind, at in users:
                if at.stop > at.start:
                    by_cell = sparse.csr_array(means) @ matrices[kind][:, at]
                    parts[kind][at.start] = by_cell[self._places(names, crossed)]
        blocks = {}
        for kind, (matrix, columns) in inputs.blocks.items():
            ordered = [part for _, part in sorted(parts[kind].items())]
            blocks[kind] = Block(side_by_side(ordered or [matrix[[0] * cells]]), columns)
        return blocks

    def _vector(self, name: str, names: list[str]) -> Floats:
        column = self.followed.get(name)
        if column in names:
            return self._frame(names)[column].to_numpy(dtype=float)
        return np.full(len(self._frame(names)), self.vectors[name])

    def problem(self, names: list[str]) -> Problem:
        """Return the model with one row for each cell, its linear predictors averaged."""
        vectors = {name: self._vector(name, names) for name in self.vectors}
        require_vectors(vectors, {}, self.cells(names))
        blocks = self._blocks(names)
        if not all(np.isfinite(entries(block.matrix)).all() for block in blocks.values()):
            raise ValueError("the formula is not finite on this grid: choose other values with at=")
        return on_blocks(self.fitted.problem, blocks, vectors)


def reference_grid(
    fitted: Fitted, names: list[str], at: Mapping[str, Any], given: dict[str, float | None]
) -> Grid:
    inputs = fitted.inputs
    require_formulas_throughout(inputs, "marginal_means")
    columns, vectors = typical_values(inputs), mean_vectors(inputs)
    followed = {v: c for v, c in inputs.vector_columns.items() if v in vectors and given[v] is None}
    for vector, column in followed.items():
        ends = inputs.vectors[vector].min(), inputs.vectors[vector].max()
        columns.setdefault(column, Typical([vectors[vector]], ends))
    for name in (*names, *at):
        if name not in columns:
            raise ValueError(f"the model has no variable {name!r}{nearest_columns(name, columns)}")
    if len(set(names)) < len(names):
        raise ValueError(f"a variable is named twice in {names}")
    for name, values in at.items():
        chosen = pd.Series(values if np.ndim(values) else [values])
        if chosen.empty or chosen.isna().any():
            raise ValueError(f"at[{name!r}] must hold at least one value, and no missing one")
        columns[name] = columns[name]._replace(values=chosen.unique().tolist())
    for vector, column in followed.items():  # averaged on the predictor's scale, like the rest
        values = np.array(columns[column].values, dtype=float)
        require_vectors({vector: values}, {vector: column}, pd.RangeIndex(len(values)))
        vectors[vector] = float(stats.gmean(values) if vector == "exposure" else values.mean())
    vectors |= {name: float(value) for name, value in given.items() if value is not None}
    return Grid(fitted, columns, vectors, followed)
