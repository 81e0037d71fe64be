"""Formulas that learn from all partitions at once, so that each builds the same columns."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor

from .._data.formulas import Formulas
from .._data.inputs import PREFIXES
from .._data.levels import level_count
from .._data.row_check import RowCheck
from .._matrices import is_dense, require_few_columns
from .transforms import Plan, Scan, States, plan


class PooledFormulas(Formulas):
    """Its `frame` is a skeleton: made-up rows that hold every level and each number's range."""

    _on_unknown_level = "ignore"  # a made-up row may give a computed factor a made-up level
    _states: States
    _levels: dict[str, list[Any]]

    @property
    def source_names(self) -> list[str]:
        return list(self._sources)

    @property
    def level_names(self) -> set[str]:
        return {use.name for use in self._uses if use.is_level}

    def _first_spec(self, kind: int) -> ModelSpec:
        levels = {f: (Factor.Kind.CATEGORICAL, {"categories": c}) for f, c in self._levels.items()}
        return (
            super()
            ._first_spec(kind)
            .update(transform_state=dict(self._states), encoder_state=levels)
        )

    def _pool(self, scan: Callable[[Plan], Scan]) -> None:
        computed = [factor.expr for factor in self.factors if self._is_computed(factor)]
        todo = plan(computed, self.frame, self.context)
        moments, levels = scan(todo) if todo.to_scan else Scan({}, {})
        self._states = todo.fixed | {call: pooled.state for call, pooled in moments.items()}
        self._levels = {f: pd.Categorical(v).categories.tolist() for f, v in levels.items()}

    def _check_response(self, skeleton: pd.DataFrame) -> str:
        def build(rows: pd.DataFrame) -> dict[str, Any]:
            name, values = self.response(dict(rows.items()), pd.RangeIndex(len(rows)))
            return {name: values[:, None]}

        return next(iter(RowCheck(build, skeleton).tolerances))

    def learn(
        self, skeleton: pd.DataFrame, rows: int, scan: Callable[[Plan], Scan]
    ) -> tuple[str, dict[int, list[str]]]:
        """Fix the levels and transforms. Return the names of the response and of the columns."""
        sources = {str(name): column for name, column in skeleton.items()}
        self._fix_frame(sources, skeleton.index)
        self._pool(scan)
        counts = {f.expr: level_count(f, self.frame, self.context) for f in self.factors}
        counts |= {expression: len(levels) for expression, levels in self._levels.items()}
        self._choose_forms(counts, rows, may_be_sparse=True)
        self._warn_of_levels(sources)
        self._specs, names, self.bytes_per_row = {}, {}, 32.0
        for kind in self.texts:
            spec, (matrix, columns) = self._materialize(self._first_spec(kind), self.frame)
            if unknown := [
                c for c, state in spec.transform_state.items() if state and c not in self._states
            ]:
                raise ValueError(f"{unknown[0]} cannot learn from Dask data: compute it beforehand")
            require_few_columns(0 if is_dense(matrix) else len(columns), "the formula")
            self._specs[kind], names[kind] = spec, [PREFIXES[kind] + name for name in columns]
            self.bytes_per_row += (
                8 * len(columns) if is_dense(matrix) else 12 * matrix.nnz / len(skeleton)
            )
        self.require_row_by_row()
        return self._check_response(skeleton), names
