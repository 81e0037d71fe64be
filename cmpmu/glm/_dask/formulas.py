"""Formulas that learn from all partitions at once, so that each builds the same columns."""

import ast
import copy
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor

from ..._checks import RefusalError
from .._data.factors import as_levels, evaluate_factor, uncoded
from .._data.formulas import Formulas
from .._data.inputs import PREFIXES
from .._data.row_check import RowCheck
from .._linalg.matrices import require_few_columns, stored_bytes
from .columns import distinct

States = dict[str, dict[str, Any]]  # by the transform's call, as formulaic keeps them


def _is_same(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_is_same(a[key], b[key]) for key in a)
    return np.array_equal(a, b)


def _learned(
    expression: str, frame: pd.DataFrame, context: Mapping[str, Any]
) -> tuple[States, Any]:
    """Return the states, and the values; None if there are none, as for too few rows."""
    states: States = {}
    # Building the matrix reports a refusal.
    with suppress(RefusalError), warnings.catch_warnings(action="ignore"):
        return states, evaluate_factor(expression, frame, context, states)
    return states, None


def _can_be_pooled(call: str, learners: list[str], context: Mapping[str, Any]) -> bool:
    node: Any = ast.parse(call, mode="eval").body
    name = getattr(node.func, "id", "")
    is_plain = len(node.args) == 1 and not node.keywords and name not in context
    holds_another = any(other != call and other in call for other in learners)
    return name in ("center", "scale") and is_plain and not holds_another


class Plan(NamedTuple):
    fixed: States  # of the transforms that learn nothing
    pooled: list[str]  # the calls of center and scale
    levelled: list[str]  # the factors that give levels
    to_scan: list[str]  # the factors that give levels or call center or scale


def plan(expressions: list[str], sample: pd.DataFrame, context: Mapping[str, Any]) -> Plan:
    """A transform learns from the data if its state differs between many rows and one."""
    found = Plan({}, [], [], [])
    for expression in expressions:
        states, values = _learned(expression, sample, context)
        singles = [_learned(expression, sample[j : j + 1], context)[0] for j in range(4)]
        learners = [c for c, s in states.items() if not all(_is_same(s, o.get(c)) for o in singles)]
        # A column that is constant in the sample would seem to learn nothing.
        learners += [c for c in states if c not in learners and _can_be_pooled(c, [], context)]
        for call in learners:
            if not _can_be_pooled(call, learners, context):
                raise RefusalError(
                    f"{call} learns from the data, which on Dask only center(x) and scale(x) can. "
                    "Give a spline its knots, lower_bound and upper_bound, give poly raw=True, or "
                    "compute the columns beforehand"
                )
        found.fixed.update({call: s for call, s in states.items() if call not in learners})
        found.pooled.extend(learners)
        has_levels = values is not None and as_levels(values) is not None
        if has_levels:
            found.levelled.append(expression)
        if has_levels or learners:
            found.to_scan.append(expression)
    return found


class Moments(NamedTuple):
    rows: int
    mean: Any
    squares: Any  # about the mean; None for center(x)

    def plus(self, other: Self) -> Self:
        rows, gap = self.rows + other.rows, other.mean - self.mean
        between = gap**2 * (self.rows * other.rows / rows)
        squares = None if self.squares is None else self.squares + other.squares + between
        return type(self)(rows, self.mean + gap * (other.rows / rows), squares)

    @property
    def state(self) -> dict[str, Any]:
        scale = None if self.squares is None else np.sqrt(self.squares / max(self.rows - 1, 1))
        return {"ddof": 1, "center": self.mean, "scale": scale}


class Scan(NamedTuple):
    moments: dict[str, Moments]
    levels: dict[str, pd.Series]

    @classmethod
    def of(cls, frame: pd.DataFrame, todo: Plan, context: Mapping[str, Any]) -> Self:
        states, levels, rows = copy.deepcopy(todo.fixed), {}, len(frame)
        for expression in todo.to_scan:
            values = as_levels(evaluate_factor(expression, frame, context, states))
            if values is not None and expression in todo.levelled:
                levels[expression] = distinct(expression, values.dropna())
        moments = {}
        for call in todo.pooled:
            scale = states[call]["scale"]
            squares = None if scale is None else scale**2 * (rows - 1) if rows > 1 else 0.0
            moments[call] = Moments(rows, states[call]["center"], squares)
        return cls(moments, levels)

    def plus(self, other: Self) -> Self:
        moments = {call: own.plus(other.moments[call]) for call, own in self.moments.items()}
        levels = {f: distinct(f, own, other.levels[f]) for f, own in self.levels.items()}
        return type(self)(moments, levels)


class PooledFormulas(Formulas):
    """Its `frame` is a sample: made-up rows that hold every level and each number's range."""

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

    def _check_response(self, sample: pd.DataFrame) -> str:
        def build(rows: pd.DataFrame) -> dict[str, Any]:
            name, values = self.response(dict(rows.items()), pd.RangeIndex(len(rows)))
            return {name: values[:, None]}

        return next(iter(RowCheck(build, sample).tolerances))

    def learn(
        self, sample: pd.DataFrame, rows: int, scan: Callable[[Plan], Scan]
    ) -> tuple[str, dict[int, list[str]]]:
        """Fix the levels and transforms. Return the names of the response and of the columns."""
        sources = {str(name): column for name, column in sample.items()}
        arrays = self._fix_frame(sources, sample.index)
        self._pool(scan)
        held = {f.expr: uncoded(f, self.frame, arrays, self.context) for f in self.factors}
        held |= {
            text: held[text]._replace(level_count=len(own)) for text, own in self._levels.items()
        }
        self._choose_forms(held, rows, may_be_sparse=True)
        self._warn_of_levels(sources, arrays)
        self._specs, names, self.bytes_per_row = {}, {}, 32.0
        for kind in self.texts:
            spec, (matrix, columns) = self._materialize(self._first_spec(kind), self.frame)
            if unknown := [
                c for c, state in spec.transform_state.items() if state and c not in self._states
            ]:
                raise RefusalError(
                    f"{unknown[0]} cannot learn from Dask data: compute it beforehand"
                )
            if kind in self.sparse_kinds:
                require_few_columns(len(columns), "the formula")
            self._specs[kind], names[kind] = spec, [PREFIXES[kind] + name for name in columns]
            self.bytes_per_row += stored_bytes(matrix) / len(sample)
        self.require_row_by_row()
        return self._check_response(sample), names
