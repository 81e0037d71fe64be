"""A model's terms: hypotheses on them, and what to change where their columns are dependent."""

import re
import textwrap
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from scipy import linalg
from statsmodels.stats.contrast import WaldTestResults

from ..._checks import RefusalError, listed
from ..._core import Floats
from .._data.formulas import Formulas
from .._data.inputs import PREFIXES
from .._data.levels import quoted
from .._data.nested import Nest, hierarchies_of
from .._data.schema import computed_factors
from .._fitting.problem import Problem
from .._linalg.bases import RankError
from .._linalg.matrices import as_dense
from .._predictors import MEAN, ZERO
from .fitted import Fitted


class Term(NamedTuple):
    name: str
    kind: int
    at: slice  # within its block
    can_go: bool  # it is no intercept, and no part of an interaction
    shared: Floats | None = None  # as in `Aliases`

    @property
    def df(self) -> int:
        return self.at.stop - self.at.start - (0 if self.shared is None else self.shared.shape[1])

    @property
    def hypothesis(self) -> Floats:
        """The combinations of its coefficients that are 0 if the term has no effect."""
        if self.shared is None:
            return np.eye(self.df)
        return linalg.null_space(self.shared.T).T


def terms_of(fitted: Fitted) -> list[Term]:
    """Return those that are no smooths. Without a formula, each column is a term."""
    found, formulas = [], fitted.schema.formulas
    for kind, names in fitted.schema.names.items():
        if formulas is None or kind not in formulas.texts:
            can_go = fitted.varies(kind)
            found += [Term(n, kind, slice(j, j + 1), can_go[j]) for j, n in enumerate(names)]
            continue
        terms, aliases = formulas.plain_terms(kind), formulas.aliases.get(kind)
        for name, factors, at in terms:
            stays = name == "1" or any(factors < others for _, others, _ in terms)
            title = PREFIXES[kind] + ("Intercept" if name == "1" else name)
            found.append(
                Term(title, kind, at, not stays, aliases.shared.get(name) if aliases else None)
            )
    return [term for term in found if term.df]


class _TestsWithNote(WaldTestResults):
    """statsmodels' table of tests, which prints a note below itself."""

    note: str

    def __str__(self) -> str:
        return f"{super().__str__()}\n\n{self.note}"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle must name no private class, so it holds statsmodels' own."""
        return WaldTestResults, (None, self.distribution, None, self.table), vars(self)


def _inside_interactions(fitted: Fitted) -> set[str]:
    """Return the terms whose factors, or columns of the data, are only some of another's."""
    if (formulas := fitted.schema.formulas) is None:
        return set()
    names = set()
    for kind in formulas.texts:
        terms = [(n, f, set(formulas.columns_in(f))) for n, f, _ in formulas.plain_terms(kind)]
        for name, factors, columns in terms:
            if columns and any(factors < more or columns < read for _, more, read in terms):
                names.add(PREFIXES[kind] + name)
    return names


def with_baseline_note(tests: WaldTestResults, fitted: Fitted) -> WaldTestResults:
    """Make tests of coefficients say which of them depend on the other variables' baselines."""
    inside = _inside_interactions(fitted)
    if names := [name for name in tests.table.index if name in inside]:
        tests.__class__ = _TestsWithNote
        tests.note = textwrap.fill(
            f"Beside an interaction, the tests of {listed(names)} hold only where the other "
            "variables' columns are 0: by default, at a factor's baseline level and a number's 0. "
            "joint_tests() averages over the other variables instead.",
            78,
        )
    return tests


def read_constraints(constraints: Any, problem: Problem) -> tuple[Floats, Floats]:
    """Return (M, delta) for what statsmodels' Wald tests accept, or an M for the mean alone."""
    names, mean_names = problem.names, problem.predictors[MEAN].names
    first = np.asarray(constraints[0] if isinstance(constraints, tuple) else constraints)
    is_short = first.dtype.kind in "biuf" and first.shape[-1:] == (len(mean_names),)
    try:
        parsed = DesignInfo(mean_names if is_short else names).linear_constraint(constraints)
    except PatsyError as error:
        error.add_note(f"the parameters are {listed(names)}")
        raise
    matrix = np.asarray(parsed.coefs, float)
    matrix = np.pad(matrix, [(0, 0), (0, len(names) - matrix.shape[1])])
    return matrix, np.asarray(parsed.constants, float).ravel()


def level_coding(fitted: Fitted, name: str) -> tuple[list[Any], Floats, slice]:
    """Return the levels of a factor in the mean, the row that codes each, and its columns."""
    formulas, factors = fitted.schema.formulas, {}
    if formulas is None:
        raise RefusalError("t_test_pairwise needs a model built from a formula")
    typical = fitted.rows.overview.typical
    computed = {factor.text: factor.levels for factor in computed_factors(formulas, typical)}
    for term, parts, at in formulas.plain_terms(MEAN):
        columns = [term] if term in computed else formulas.level_columns(parts)
        if len(parts) == len(columns) == 1:
            factors[term] = columns[0], at
    if name not in factors:
        raise RefusalError(f"term_name must be one of the factors {list(factors)}, not {name!r}")
    (column, at), held = factors[name], {n: values[0] for n, (values, _) in typical.items()}
    if formulas.is_nested(column):
        raise RefusalError(f"{name!r} is nested with another factor: compare its marginal_means")
    for hierarchy in hierarchies_of(list(formulas.nests)):
        held |= hierarchy.cells.iloc[0].to_dict()
    levels = computed[name] if name in computed else typical[column].values
    given = {
        text: own if text == name else [held.get(text, own[0])] * len(levels)
        for text, own in computed.items()
    }
    if name not in computed:
        held[column] = levels
    rows = pd.DataFrame(held, range(len(levels)))
    return levels, as_dense(formulas.matrices(rows, given)[MEAN][:, at]), at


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
        (has_weight & ((problem.highest_counts > 0) | (not needs_counts)), "has only zeros"),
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
    # Empty cells are sought in the rows.
    has_rows = formulas is not None and len(formulas.frame.index) > 0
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
    smooths = [
        term.text for term in formulas.smooth_terms.get(error.kind, ()) if term.text in involved
    ]
    if smooths and (advice := _advice_on_smooths(smooths, involved, formulas)):
        return advice
    nests = list(formulas.nests) if error.kind in formulas.aliases else []
    for factors in involved.values():
        columns = formulas.frame[formulas.level_columns(factors)]
        if not columns.empty and (found := _empty_cell(problem, error.kind, columns, nests)):
            return f"{found}. As it stands, {error.finding}"
    advice = _advice_on_terms(list(involved)) or error.advice
    return f"{error.finding}: {advice}{_advice_on_nesting(list(involved.values()), formulas)}"


def _advice_on_smooths(
    smooths: list[str], involved: dict[str, frozenset[str]], formulas: Formulas
) -> str | None:
    smoothed = set(formulas.columns_in(frozenset(smooths)))
    for name, factors in involved.items():
        shared = smoothed.intersection(formulas.columns_in(factors))
        numbers = sorted(column for column in shared if not formulas.is_level(column))
        if name in smooths or not numbers:
            continue
        advice = (
            f"{numbers[0]!r} is both linear and smooth. {smooths[-1]} already holds that "
            f"straight line: remove the term {name!r}"
        )
        if len(factors) > 1:
            return f"{advice}. For a curve that differs by a factor g, add s({numbers[0]}, by=g)"
        if f"by={numbers[0]}" in smooths[-1]:
            return f"{advice}. For a curve at each of its values, write by=C({numbers[0]})"
        return advice
    return None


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
