"""Saying in a formula's own terms why its columns are dependent, and what to change."""

import re
from itertools import product

import numpy as np
import pandas as pd

from .._data.formulas import Formulas
from .._data.levels import quoted
from .._data.nested import Nest
from .._fitting.problem import Problem
from .._linalg.bases import RankError
from .._predictors import ZERO


def _first_empty_cell(
    columns: pd.DataFrame, is_used: np.ndarray, nests: list[Nest]
) -> tuple[object, ...] | None:
    present = set(columns[is_used].itertuples(index=False, name=None))
    cells = product(*(column.drop_duplicates().tolist() for _, column in columns.items()))
    existing = [
        (
            columns.columns.get_indexer(list(nest.levels)),
            set(zip(*nest.levels.values(), strict=True)),
        )
        for nest in nests
        if set(columns).issuperset(nest.levels)
    ]

    def exists(cell: tuple[object, ...]) -> bool:
        return all(tuple(cell[j] for j in places) in known for places, known in existing)

    return next((cell for cell in cells if cell not in present and exists(cell)), None)


def _empty_cell(
    problem: Problem, kind: int, columns: pd.DataFrame, nests: list[Nest]
) -> str | None:
    has_weight = problem.row_weights > 0
    needs_counts = problem.family.zeros == "hurdle" and kind != ZERO
    causes = [
        (np.ones_like(has_weight), "has no rows"),
        (has_weight, "has only rows of weight 0"),
        (has_weight & ((problem.y > 0) | (not needs_counts)), "has only zeros"),
    ]
    for is_used, lack in causes:
        if (cell := _first_empty_cell(columns, is_used, nests)) is None:
            continue
        where = " with ".join(f"{n} = {level!r}" for n, level in zip(columns, cell, strict=True))
        if len(cell) > 1:
            return (
                f"the cell {where} {lack}. Drop the interaction, or use one factor of the cells "
                f"that occur, as made by data.groupby({list(columns)}).ngroup()"
            )
        only_zero_part = f", or keep {quoted(columns.columns[0])} in formula_zi alone"
        return f"the level {where} {lack}. Drop those rows, or merge that level with another" + (
            only_zero_part if lack == "has only zeros" else ""
        )
    return None


def explain_rank(error: RankError, problem: Problem, formulas: Formulas | None) -> str:
    has_rows = formulas is not None and len(formulas.frame.index) > 0  # or no cell can be searched
    if (
        not (formulas and has_rows and error.kind in formulas.texts)
        or "random effects" in error.finding
    ):
        return str(error)
    involved = {
        name: factors
        for name, factors, at in formulas.terms(error.kind)
        if any(at.start <= column < at.stop for column in error.columns)
    }
    nests = list(formulas.nests) if error.kind in formulas.aliases else []
    for factors in involved.values():
        columns = formulas.frame[formulas.level_columns(factors)]
        if not columns.empty and (found := _empty_cell(problem, error.kind, columns, nests)):
            return f"{found}. As it stands, {error.finding}"
    advice = _advice_on_terms(list(involved)) or error.advice
    return f"{error.finding}: {advice}{_advice_on_nesting(list(involved.values()), formulas)}"


def _advice_on_nesting(terms: list[frozenset[str]], formulas: Formulas) -> str:
    alone = {formulas.columns_in(t)[0]: min(t) for t in terms if len(formulas.columns_in(t)) == 1}
    for nest in formulas.nests:
        if alone.keys() >= nest.levels.keys():
            outer, *_, inner = nest.cells.nunique().sort_values().index
            return f". If {inner!r} is nested in {outer!r}, write {alone[outer]} / {alone[inner]}"
    return ""


def _advice_on_terms(involved: list[str]) -> str | None:
    for name in involved:
        if re.match(r"(cr|cc|cs)\(", name) and "constraints" not in name:
            return f"the spline spans a constant. Write {name[:-1]}, constraints='center')"
    terms = [name for name in involved if name != "1"]
    if len(terms) > 1:
        return f"remove one of the terms {terms}"
    return f"remove or simplify the term {terms[0]!r}" if terms else None
