"""The reference grid behind marginal means: chosen variables crossed, the others averaged."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse, stats

from ..._checks import RefusalError, warn
from ..._core import Floats
from ..._frames import nearest_columns
from .._data.formulas import Formulas
from .._data.inputs import require_vectors
from .._data.nested import hierarchies_of
from .._data.schema import ComputedFactor, Typical, computed_factors
from .._fitting.problem import Problem
from .._linalg.matrices import Matrix, entries, side_by_side
from .._stored import fitted_state, restored_fitted
from .averages import WithEffects, columns_of, with_effects
from .effects import require_formulas_throughout
from .fitted import Fitted
from .group_cells import existing_groups, with_random_columns
from .prediction import for_prediction
from .random_effects import random_rows

_MAX_VALUES = 2 * 10**8  # in the design of one grid
_SHARE = 0  # the column of a row's share in an average; the variables' names are strings


def _labels(values: list[Any]) -> pd.Index:
    return pd.Index(values, tupleize_cols=False)


@dataclass(frozen=True)
class Grid:
    """Within it, a variable's value is held as its place among that variable's `values`."""

    fitted: Fitted
    columns: dict[str, Typical]  # the values of every variable
    vectors: dict[str, float]  # the offset and exposure, unless `followed` names their column
    followed: dict[str, str]
    computed: tuple[tuple[str, str], ...] = ()  # factors that are variables, and those variables
    is_uneven: bool = False  # averages by other weights, which shows what they mix
    effects: str = "zero"
    averaged: tuple[int, ...] = ()  # the groupings that are so, although `effects` is "fitted"
    groups: tuple[dict[str, np.ndarray], ...] = ()  # for the others, the combinations that exist

    @property
    def formulas(self) -> Formulas:
        assert self.fitted.schema.formulas is not None
        return self.fitted.schema.formulas

    @cached_property
    def _hierarchies(self) -> list[pd.DataFrame]:
        """The combinations of nested variables that exist."""
        found, variables = [], {name: name for name in self.columns} | dict(self.computed)
        chosen = {name: self.columns[variable].values for name, variable in variables.items()}
        for cells, shares, _ in hierarchies_of(list(self.formulas.nests), chosen):
            if cells.empty:
                raise RefusalError(f"{list(cells)} are nested, and no cell has the values in at=")
            places = {  # a computed factor that follows its columns is no variable
                variables[n]: _labels(chosen[n]).astype(object).get_indexer(cells[n])
                for n in cells.columns.intersection(list(variables))
            }
            if places:
                found.append(pd.DataFrame(places | {_SHARE: shares}))
        for table in (pd.DataFrame(own | {_SHARE: 1.0}) for own in self.groups):
            overlaps = [len(table.columns.intersection(other.columns)) > 1 for other in found]
            for other in compress(found, overlaps):
                table = table.merge(other.drop(columns=_SHARE))
            found = [*compress(found, np.logical_not(overlaps)), table]
        return found

    def state(self) -> dict[str, Any]:
        """Return plain data."""
        columns = {name: tuple(column) for name, column in self.columns.items()}
        rest: dict[str, Any] = {
            "vectors": self.vectors,
            "followed": self.followed,
            "computed": self.computed,
        }
        rest |= {"effects": self.effects, "averaged": self.averaged, "groups": self.groups}
        return {"fitted": fitted_state(self.fitted), "columns": columns} | rest

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        columns = {name: Typical(*column) for name, column in state["columns"].items()}
        return cls(**state | {"fitted": restored_fitted(state["fitted"]), "columns": columns})

    def _crossed(self, names: Collection[str], whole_hierarchies: bool) -> pd.DataFrame:
        """Cross these variables, and with `whole_hierarchies` those that are nested with them."""
        parts = [
            hierarchy
            for hierarchy in self._hierarchies
            if not hierarchy.columns.intersection(names).empty
        ]
        if not whole_hierarchies:
            parts = [p[p.columns.intersection(names)].drop_duplicates() for p in parts]
        for name in names:
            if not any(name in part for part in parts):
                parts.append(pd.DataFrame({name: range(len(self.columns[name].values))}))
        rows = math.prod(map(len, parts))
        if rows * len(self.fitted.params) > _MAX_VALUES:
            raise RefusalError(
                f"a grid over {list(names)} has {rows:,} rows: choose fewer values with at="
            )
        crossed: dict[Any, Any] = {_SHARE: np.ones(rows)}
        for part, places in zip(parts, np.indices([len(part) for part in parts]), strict=True):
            own = {name: column.to_numpy()[places.ravel()] for name, column in part.items()}
            crossed |= own | {_SHARE: crossed[_SHARE] * own.get(_SHARE, 1.0)}
        return pd.DataFrame(crossed)

    def with_nested(self, names: Collection[str]) -> set[str]:
        """Return these variables, and those that are nested with any of them."""
        tied = (h.columns.drop(_SHARE) for h in self._hierarchies if not set(names).isdisjoint(h))
        return set(names).union(*tied)

    def places(self, names: list[str]) -> pd.DataFrame:
        """Return a row for each cell, with the places of these variables' values."""
        return self._crossed(names, False).sort_values([*names, _SHARE], ignore_index=True)

    def _values(self, name: str, places: Any) -> pd.Index:
        return _labels(self.columns[name].values)[np.asarray(places)]

    def cells(self, names: list[str]) -> pd.Index:
        """Return the combinations of these variables' values, the last changing fastest."""
        if not names:
            return pd.Index(["overall"])
        places = self.places(names)
        index = pd.MultiIndex.from_arrays([self._values(n, places[n]) for n in names], names=names)
        return index if len(names) > 1 else index.get_level_values(0)

    def _frame(self, places: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Return these rows, and their computed factors. Other variables stand at a first value."""
        held = dict.fromkeys(self.columns, 0)
        for hierarchy in self._hierarchies:
            held |= {name: hierarchy[name].iloc[0] for name in hierarchy.columns.drop(_SHARE)}
        values = {
            name: self._values(name, places.get(name, [first] * len(places)))
            for name, first in held.items()
        }
        given = {factor: values[name] for factor, name in self.computed}
        return pd.DataFrame(values, range(len(places))), given

    def read_by(self, factors: frozenset[str]) -> set[str]:
        """Return the variables on which a term with these factors depends."""
        computed = dict(self.computed)
        columns = self.formulas.columns_in(factors.difference(computed))
        return {*columns, *(computed[factor] for factor in factors if factor in computed)}

    def others(self, names: list[str]) -> dict[str, list[Any]]:
        """Return the values of the other variables on which the means depend."""
        terms = (term for kind in self.formulas.texts for term in self.formulas.terms(kind))
        read = set(self.followed.values()).union(*(self.read_by(term[1]) for term in terms))
        read = read.difference(*self.groups)
        return {n: c.values for n, c in self.columns.items() if n in read and n not in names}

    def _keys(self, places: pd.DataFrame, names: list[str]) -> np.ndarray:
        keys = np.zeros(len(places), dtype=np.int64)
        for name in names:
            keys = keys * len(self.columns[name].values) + places[name].to_numpy()
        return keys

    def _averages(self, places: pd.DataFrame, cells: pd.DataFrame) -> tuple[Matrix, np.ndarray]:
        """Return the matrix that averages `places` within cells, and each cell's row of it."""
        names = [name for name in cells if name != _SHARE and name in places]
        distinct, groups = np.unique(self._keys(places, names), return_inverse=True)
        shares = places[_SHARE].to_numpy()
        if self.is_uneven:
            shares = shares * np.random.default_rng(0).uniform(1, 3, len(shares))
        shares = shares / np.bincount(groups, shares)[groups]
        means = sparse.csr_array((shares, (groups, np.arange(len(groups)))))
        return means, np.searchsorted(distinct, self._keys(cells, names))

    def term_averages(
        self, names: list[str], variables: Collection[str], terms: list[tuple[int, slice]]
    ) -> list[Matrix]:
        """Return the columns of terms that read only `variables`, in each cell of `names`."""
        places = self._crossed(variables, whole_hierarchies=True)
        matrices = self.formulas.matrices(*self._frame(places))
        means, rows = self._averages(places, self.places(names))
        return [(means @ matrices[kind][:, at])[rows] for kind, at in terms]

    def _averaged(self, names: list[str]) -> dict[int, Matrix]:
        """A term is averaged over its own variables alone, so that the grid stays small."""
        cells, terms = self.places(names), defaultdict(list)
        for kind in self.formulas.texts:
            for _, factors, at in self.formulas.terms(kind):
                read = {n for n in self.read_by(factors) if len(self.columns[n].values) > 1}
                if at.stop > at.start:
                    terms[tuple(sorted(names if read <= set(names) else read))].append((kind, at))
        parts: dict[int, dict[int, Matrix]] = defaultdict(dict)
        for variables, users in terms.items():
            averages = self.term_averages(names, variables, users)
            for (kind, at), columns in zip(users, averages, strict=True):
                parts[kind][at.start] = columns
        matrices = {}
        for kind in self.fitted.schema.names:
            ordered = [part for _, part in sorted(parts[kind].items())]
            constant = self.fitted.rows.overview.column_ends[kind][:1]  # it has no formula
            matrices[kind] = side_by_side(ordered or [constant.repeat(len(cells), axis=0)])
        return matrices

    def _vector(self, name: str, names: list[str]) -> Floats:
        column, cells = self.followed.get(name), self.places(names)
        if column in names:
            return self._values(column, cells[column]).to_numpy(dtype=float)
        return np.full(len(cells), self.vectors[name])

    def problem(self, names: list[str]) -> Problem:
        """Return the model with one row for each cell, its linear predictors averaged."""
        vectors = {name: self._vector(name, names) for name in self.vectors}
        require_vectors(vectors, {}, self.cells(names))
        matrices = self._averaged(names)
        if not all(np.isfinite(entries(matrix)).all() for matrix in matrices.values()):
            raise RefusalError(
                "the formula is not finite on this grid: choose other values with at="
            )
        return for_prediction(self.fitted.problem, matrices, vectors)

    def model(self, names: list[str]) -> tuple[Fitted, Problem]:
        """Return the fit and `problem`, both with any random effects that the means take in."""
        problem, groups = self.problem(names), self.fitted.schema.groups
        if self.effects == "zero" or groups is None:
            return self.fitted, problem
        read = groups.slope_columns.union(variable for _, variable in self.computed)
        if self.effects == "fitted":
            read.update(
                *(own for j, own in enumerate(groups.level_columns) if j not in self.averaged)
            )
        places = self._crossed(sorted(read), whole_hierarchies=True)
        frame, given = self._frame(places)
        random = random_rows(self.fitted, frame, self.effects, self.averaged, given)
        means, rows = self._averages(places, self.places(names))
        columns = {
            kind: ((means @ matrix)[rows], (means @ offset)[rows])
            for kind, (matrix, offset) in columns_of(random).items()
        }
        return with_effects(self.fitted, random), WithEffects.of(problem, columns)


def _variable_of(factor: ComputedFactor, named: list[str], fixed: set[str]) -> str | None:
    """Return the name under which a computed factor is a variable; None if it follows its columns.

    `fixed` are the columns whose levels the grid runs through in any case.
    """
    spellings = {text.replace(" ", "").replace('"', "'") for text in factor.spellings}
    own = [name for name in named if str(name).replace(" ", "").replace('"', "'") in spellings]
    sources = [name for name in named if name in factor.sources]
    if own and len(set(own + sources)) > 1:
        raise RefusalError(f"{sorted(set(own + sources))} all set {factor.text}: name one of them")
    if own:
        return own[0]
    return None if sources or fixed.issuperset(factor.sources) else factor.spellings[0]


def _stand_ins(fitted: Fitted, given: dict[str, float | None]) -> dict[str, float | None]:
    """An offset is most often a logged exposure, so a value for one takes the other's place."""
    (asked, *more), has = [n for n in given if given[n] is not None] or [""], fitted.schema.vectors
    other, nothing = ("offset", 0.0) if asked == "exposure" else ("exposure", 1.0)
    if not asked or more or other not in has:
        return given
    if asked not in has and fitted.problem.has_log_link:
        return given | {other: nothing}
    warn(
        f"the model also has an {other}, which stays at its mean. For rates, pass exposure=1 and "
        "offset=0"
    )
    return given


def _choose(name: str, column: Typical, values: Any, is_closed: bool) -> Typical:
    """Take the values that `at` gives. A variable that `is_closed` has only its own."""
    chosen = pd.Series(values if np.ndim(values) else [values])
    if chosen.empty or chosen.isna().any():
        raise RefusalError(f"at[{name!r}] must hold at least one value, and no missing one")
    distinct = chosen.unique().tolist()
    if is_closed and (unknown := [value for value in distinct if value not in column.values]):
        raise RefusalError(f"at[{name!r}] has {unknown}, but the levels are {column.values[:10]}")
    return column._replace(values=distinct)


def column_for(name: str, fitted: Fitted) -> str:
    """Return the column that a factor such as C(site) stands for, or else the name as it is."""
    formulas = fitted.schema.formulas
    if formulas is None or name in formulas.frame or not isinstance(name, str):
        return name
    texts = (f.expr for f in formulas.factors if f.expr.replace(" ", "") == name.replace(" ", ""))
    columns = formulas.level_columns(frozenset(texts))
    return columns[0] if len(columns) == 1 else name


def reference_grid(
    fitted: Fitted,
    names: list[str],
    at: Mapping[str, Any],
    given: dict[str, float | None],
    effects: str = "zero",
) -> Grid:
    schema, formulas = fitted.schema, fitted.schema.formulas
    require_formulas_throughout(fitted, "marginal_means")
    assert formulas is not None
    columns, vectors, computed = (
        dict(fitted.rows.overview.typical),
        dict(fitted.rows.overview.vector_means),
        {},
    )
    fixed = {name for name in formulas.plain_columns & columns.keys() if not columns[name].ends}
    for factor in computed_factors(formulas, columns):
        if (variable := _variable_of(factor, [*names, *at], fixed)) is not None:
            columns[variable], computed[factor.text] = Typical(factor.levels, None), variable
    is_set = {v for v, column in schema.vector_columns.items() if column in (*names, *at)}
    given = given if is_set & vectors.keys() else _stand_ins(fitted, given)
    followed = {v: c for v, c in schema.vector_columns.items() if v in vectors and given[v] is None}
    for vector, column in followed.items():
        ends = fitted.rows.vector_ends(vector)
        columns.setdefault(column, Typical([vectors[vector]], ends))
    columns, averaged = with_random_columns(fitted, columns, {*names, *at}, effects)
    for name in (*names, *at):
        if name not in columns and schema.groups and name in schema.groups.levels_by_column:
            raise RefusalError(f"{name!r} gives the groups, so its means need effects='fitted'")
        if name not in columns:
            raise RefusalError(
                f"the model has no variable {name!r}{nearest_columns(name, columns)}"
            )
    if len(set(names)) < len(names):
        raise RefusalError(f"a variable is named twice in {names}")
    closed = set(computed.values()).union(*(nest.levels for nest in formulas.nests))
    columns |= {n: _choose(n, columns[n], values, n in closed) for n, values in at.items()}
    for vector, column in followed.items():  # averaged on the predictor's scale, like the rest
        values = np.array(columns[column].values, dtype=float)
        require_vectors({vector: values}, {vector: column}, pd.RangeIndex(len(values)))
        vectors[vector] = float(stats.gmean(values) if vector == "exposure" else values.mean())
    vectors |= {name: float(value) for name, value in given.items() if value is not None}
    groups: list[dict[str, np.ndarray]] = []
    if effects == "fitted" and schema.groups:
        columns, groups = existing_groups(fitted, columns, at.keys(), averaged)
    grid = Grid(fitted, columns, vectors, followed, tuple(computed.items()))
    return replace(grid, effects=effects, averaged=averaged, groups=tuple(groups))
