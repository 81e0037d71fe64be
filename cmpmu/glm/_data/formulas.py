"""Design matrices from formulas, built the same way for fitting and for prediction."""

import copy
import importlib
import math
from collections import ChainMap, Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from itertools import chain
from types import ModuleType
from typing import Any, Literal

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term

from ..._checks import RefusalError, warn
from ..._core import Floats
from ..._frames import column_of, is_span, is_text, to_numbers
from .._linalg.matrices import Layout, Matrix, require_few_columns, with_gaps
from .._predictors import DISPERSION, MEAN, ZERO, Block
from .columns import UnknownLevelError, any_missing, has_two_values, like_fitted, plain_column
from .factors import (
    Uncoded,
    evaluate_factor,
    factors_of,
    forced_to_levels,
    materialize,
    random_like,
    uncoded,
    unwrapped,
    values_of,
)
from .levels import should_be_sparse, warn_of_doubtful_levels
from .nested import Aliases, Hierarchy, Nest, find_aliases, find_nests, hierarchies_of
from .row_check import RowCheck
from .scope import resolve_names
from .smooth_learning import learn_smooths
from .smooth_syntax import FUNCTIONS, SmoothTerm, read_margins, split_smooths
from .smooth_times import as_times, clock_of, holds_times
from .smooths import PlacedSmooth, Smooth, placed, points_of
from .syntax import Use, has_dot, parse, require_no_column_named_one, uses_in, uses_of

_ARGUMENTS = {MEAN: "formula", DISPERSION: "formula_nu", ZERO: "formula_zi"}
_ROWS_PER_COLUMN = 40  # in a made-up design, so that every combination which exists is in it


class Formulas:
    """A model's formulas, with the outside names and the `frame` that they were fitted on.

    While that frame has rows, new rows are checked against it, and a pickle learns from it again.
    """

    sparse_kinds: tuple[int, ...] = ()
    forced_factors: Mapping[int, tuple[str, ...]] = {}  # coded as levels, though not marked so
    nests: tuple[Nest, ...] = ()
    aliases: Mapping[int, Aliases] = {}  # for the designs that lose columns to the nests
    smooth_functions: tuple[str, ...] = ()  # those of s and te that the user has not defined
    smooths: Mapping[int, list[Smooth]] = {}
    smooth_starts: Mapping[int, int] = {}  # their columns follow the others
    _on_unknown_level: Literal["error", "ignore"] = "error"

    def __init__(
        self,
        texts: dict[int, str],
        data: pd.DataFrame,
        namespace: Mapping[str, Any],
        upper: object = None,
    ) -> None:
        """If `upper` names a column, that is part of the response."""
        left: Any = parse(texts[MEAN], _ARGUMENTS[MEAN], data.columns, True)[0]
        response = {use.name for use in uses_of(left)}
        response.update([upper] if isinstance(upper, str) else [])
        others = [name for name in data.columns if name not in response]
        # What a dot stands for, in any of the formulas.
        self.texts, self._available = texts, [name for name in others if isinstance(name, str)]
        self.smooth_functions = tuple(f for f in FUNCTIONS if not callable(namespace.get(f)))
        for kind, text in texts.items():
            require_no_column_named_one(text, self._sides[1][kind], self._available)
        terms = (term for own in self.smooth_terms.values() for term in own)
        self._margins = {term.text: read_margins(term, data, namespace) for term in terms}
        uses = self._uses + uses_of(self._sides[0])
        self._sources, self.context = resolve_names(uses, data, namespace)
        if len(self._available) < len(others) and any(map(has_dot, texts.values())):
            warn(
                "a dot leaves out the columns whose names are not strings: use "
                "data.rename(columns=str)"
            )

    @cached_property
    def _parts(self) -> tuple[Any, dict[int, tuple[SimpleFormula, list[SmoothTerm]]]]:
        sides = {
            kind: parse(text, _ARGUMENTS[kind], self._available, kind == MEAN)
            for kind, text in self.texts.items()
        }
        split = partial(split_smooths, functions=self.smooth_functions)
        return sides[MEAN][0], {kind: split(right) for kind, (_, right) in sides.items()}

    @cached_property
    def _sides(self) -> tuple[Any, dict[int, SimpleFormula]]:
        """The left side, and the right ones without their smooths."""
        return self._parts[0], {kind: plain for kind, (plain, _) in self._parts[1].items()}

    @cached_property
    def smooth_terms(self) -> dict[int, list[SmoothTerm]]:
        return {kind: terms for kind, (_, terms) in self._parts[1].items() if terms}

    @cached_property
    def _smooth_uses(self) -> dict[str, list[Use]]:
        return {term.text: term.uses for own in self.smooth_terms.values() for term in own}

    @cached_property
    def _uses(self) -> list[Use]:
        uses = *map(uses_of, self._sides[1].values()), *self._smooth_uses.values()
        return [use for own in uses for use in own]

    @cached_property
    def _smoothed_columns(self) -> Counter[str]:
        """How often each column stands in a smooth as it is."""
        terms = chain.from_iterable(self.smooth_terms.values())
        variables = (variable for term in terms for variable in term.variables)
        return Counter(v.expr for v in variables if v.eval_method.value == "lookup")

    def _is_smoothed_time(self, name: str, column: Any) -> bool:
        return name in self._smoothed_columns and holds_times(column)

    def _other_uses(self, name: str) -> list[Use]:
        """Return a column's uses, but for those as a smooth's variable."""
        uses = Counter(use for use in self._uses if use.name == name)
        uses[Use(name, is_level=False, is_bare=True)] -= self._smoothed_columns[name]
        return list(uses.elements())

    def placed_smooths(self, kind: int) -> list[PlacedSmooth]:
        if kind not in self.smooths:
            return []
        return list(placed(self.smooth_terms[kind], self.smooths[kind], self.smooth_starts[kind]))

    def missing(self) -> dict[str, np.ndarray]:
        """Return, for each column that a formula needs, which rows lack a value."""
        return {f"column {name!r}": c.isna().to_numpy() for name, c in self._sources.items()}

    def fit(
        self,
        is_kept: np.ndarray,
        may_be_sparse: bool = False,
        check_levels: Callable[[str, int], None] | None = None,
        weights: Floats | None = None,
    ) -> tuple[str, Floats, dict[int, Block]]:
        """Fix the levels and transforms on these rows. Return the response and the blocks.

        `check_levels` may refuse a term by its number of levels, before its columns are built.
        Smooths are centred under the `weights`, of which there is one for each of `is_kept`.
        """
        sources, index = self.__dict__.pop("_sources"), pd.RangeIndex(is_kept.sum())
        if not is_kept.all():
            sources = {name: column[is_kept] for name, column in sources.items()}
        columns = self._fix_frame(sources, index)
        held = {f.expr: uncoded(f, self.frame, columns, self.context) for f in self.factors}
        if check_levels is not None:
            for term in self._sides[1][MEAN]:
                check_levels(
                    str(term), math.prod(held[factor.expr].level_count for factor in term.factors)
                )
        self._choose_forms(held, len(index), may_be_sparse and not self.smooth_terms)
        self._warn_of_levels(sources, columns)
        self._specs, blocks = {}, {}
        for kind in self.texts:
            self._specs[kind], blocks[kind] = self._materialize(self._first_spec(kind), self.frame)
            if kind in self.sparse_kinds:
                require_few_columns(len(blocks[kind].names), _ARGUMENTS[kind])
        self._find_nests(columns, held)
        for kind, (kept, _) in self.aliases.items():
            matrix, names = blocks[kind]
            blocks[kind] = Block(matrix[:, kept], [names[j] for j in kept])
        weights = None if weights is None else weights[is_kept]
        return *self.response(sources, index), self._with_smooths(blocks, weights)

    def _with_smooths(self, blocks: dict[int, Block], weights: Floats | None) -> dict[int, Block]:
        margins = self.__dict__.pop("_margins")
        found = {
            kind: learn_smooths(
                terms, margins, self.frame, self.context, blocks[kind].matrix, weights
            )
            for kind, terms in self.smooth_terms.items()
        }
        self.smooths = {kind: [smooth for smooth, _ in own] for kind, own in found.items()}
        self.smooth_starts = {kind: len(blocks[kind].names) for kind in found}
        for kind, own in found.items():
            names = [
                f"{title}.{j + 1}"
                for title, at, *_ in self.placed_smooths(kind)
                for j in range(at.stop - at.start)
            ]
            matrix = np.hstack([blocks[kind].matrix, *(columns for _, columns in own)])
            blocks[kind] = Block(matrix, blocks[kind].names + names)
        return blocks

    def _computed_levels(self, frame: pd.DataFrame, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the values of the computed factors that are in nests."""
        nested, found = frozenset().union(*(nest.levels for nest in self.nests)), {}
        for _, factor, state in self.computed():
            if factor.expr in nested:
                values = given.get(factor.expr)
                values = values_of(factor, frame, self.context, state) if values is None else values
                found[factor.expr] = pd.Series(unwrapped(values)).array
        return found

    def _find_nests(self, columns: Mapping[str, Any], held: Mapping[str, Uncoded]) -> None:
        texts = (factor.expr for _, factor, _ in self.computed())
        computed = {text: held[text].values for text in texts if held[text].values is not None}
        in_c = {use.name for use in self._uses if use.is_level}
        factors = computed | {
            name: values
            for name, values in columns.items()
            if name in in_c or values.dtype.kind not in "fmM" or has_two_values(values)
            if not self._is_smoothed_time(name, values)
        }
        if len(factors) < 2:
            return
        read = {
            kind: [
                own.intersection(computed).union(self.columns_in(own.difference(computed)))
                for _, own, _ in self.terms(kind)
            ]
            for kind in self.texts
        }
        self.nests, aliases = tuple(find_nests(factors, read.values())), {}
        for kind, terms in read.items():
            nests = [nest for nest in self.nests if frozenset().union(*terms) & set(nest.levels)]
            if hierarchies := [
                hierarchy for hierarchy in hierarchies_of(nests) if hierarchy.shapes(terms)
            ]:
                nested = {name for hierarchy in hierarchies for name in hierarchy.cells}
                widths = [at.stop - at.start for _, _, at in self.terms(kind)]
                may_go = np.repeat([bool(term & nested) for term in terms], widths)
                design = self._design_of_all_cells(kind, hierarchies)
                found = find_aliases((design.T @ design).toarray(), self.terms(kind), may_go)
                if len(found.kept) < len(may_go):
                    aliases[kind] = found
        self.aliases = aliases

    def _design_of_all_cells(self, kind: int, hierarchies: list[Hierarchy]) -> Matrix:
        """Return a design whose columns depend on each other only through the nests."""
        spec, rng = self._specs[kind].update(output="sparse"), np.random.default_rng(0)
        size = len(spec.column_names) + sum(len(hierarchy.cells) for hierarchy in hierarchies)
        rows = _ROWS_PER_COLUMN * size
        frame = self.frame.iloc[rng.integers(len(self.frame), size=rows)].reset_index(drop=True)
        nested, given = {name for hierarchy in hierarchies for name in hierarchy.cells}, {}
        for hierarchy in hierarchies:
            cells = hierarchy.cells.iloc[rng.permutation(rows) % len(hierarchy.cells)]
            for name in cells.columns:
                if name in frame:
                    frame[name] = like_fitted(name, cells[name], self.frame[name])
                else:
                    given[name] = cells[name].infer_objects()
        for name, factor in factors_of(spec.formula).items():
            if name in given or nested.issuperset(self.columns_in(frozenset([name]))):
                continue
            if (levels := self.levels_of(name, kind)) is not None:
                given[name] = pd.Categorical.from_codes(
                    rng.integers(len(levels), size=rows), levels
                )
            else:
                values = values_of(factor, frame, self.context, spec.transform_state)
                given[name] = random_like(values, rng)
        return self._materialize(spec, frame, given)[1].matrix

    def levels_of(self, factor: str, kind: int) -> list[Any] | None:
        """Return the levels by which one formula codes a factor; None for a number."""
        state = self._specs[kind].encoder_state.get(factor, (None, {}))[1]
        return list(state["categories"]) if "categories" in state else None

    def _fix_frame(self, sources: Mapping[str, pd.Series], index: pd.Index) -> dict[str, Any]:
        """Set `frame`, and return its columns as arrays."""
        columns = {}
        for name in dict.fromkeys(use.name for use in self._uses if use.name in sources):
            column = sources[name]
            uses = [use for use in self._uses if use.name == name]
            if self._is_smoothed_time(name, column):
                column = as_times(column, name)
                uses = self._other_uses(name)
            columns[name] = plain_column(name, column, uses)
        self.frame = pd.DataFrame(columns, index=index)
        return columns

    def _warn_of_levels(self, sources: Mapping[str, pd.Series], columns: Mapping[str, Any]) -> None:
        for name in dict.fromkeys(use.name for use in self._uses if use.is_bare):
            if isinstance(columns[name], pd.Categorical):
                levels = columns[name].categories.tolist()
                warn_of_doubtful_levels(name, levels, is_text(sources[name]))

    @cached_property
    def factors(self) -> list[Factor]:
        sides = self._sides[1].values()
        return list({f.expr: f for side in sides for term in side for f in term.factors}.values())

    def _choose_forms(self, held: Mapping[str, Uncoded], rows: int, may_be_sparse: bool) -> None:
        sides, counts = (
            self._sides[1].items(),
            {name: own.level_count for name, own in held.items()},
        )
        self.forced_factors = {kind: forced_to_levels(side, held) for kind, side in sides}
        self.sparse_kinds = tuple(
            kind for kind, side in sides if should_be_sparse(side, counts, rows, may_be_sparse)
        )

    def response(self, sources: Mapping[str, pd.Series], index: pd.Index) -> tuple[str, Floats]:
        """Return the name and the values of the left side, from complete columns."""
        left = self._sides[0]
        uses = [use for use in uses_of(left) if use.name in sources]
        numbers = {use.name: to_numbers(sources[use.name], f"column {use.name!r}") for use in uses}
        if len(left) == len(uses) == 1 and uses[0].is_bare:
            return uses[0].name, numbers[uses[0].name]
        response = self._materialize(self._new_spec(left), pd.DataFrame(numbers, index=index))[1]
        if len(response.names) != 1:
            raise RefusalError(f"the response must be one column, not {response.names}")
        return response.names[0], response.matrix[:, 0]

    def _new_spec(self, side: SimpleFormula, kind: int | None = None) -> ModelSpec:
        forced = () if kind is None else self.forced_factors.get(kind, ())
        return ModelSpec(
            formula=side,
            na_action="ignore",
            output="sparse" if kind in self.sparse_kinds else "numpy",
            materializer_params={"forced": forced},
        )

    def _first_spec(self, kind: int) -> ModelSpec:
        return self._new_spec(self._sides[1][kind], kind)

    def _materialize(
        self, spec: ModelSpec, frame: pd.DataFrame, given: Mapping[str, Any] = {}
    ) -> tuple[ModelSpec, Block]:
        return materialize(spec, frame, self.context, given, self._on_unknown_level)

    @cached_property
    def _specs(self) -> dict[int, ModelSpec]:
        """Rebuilt after unpickling, so that pickles do not depend on formulaic's version."""
        return {k: self._materialize(self._first_spec(k), self.frame)[0] for k in self.texts}

    def learn_again(self, kind: int, states: Mapping[str, Any]) -> None:
        """Learn one formula's transforms from `frame`, but for those whose `states` are given."""
        spec = self._first_spec(kind).update(transform_state=copy.deepcopy(dict(states)))
        self._specs[kind] = self._materialize(spec, self.frame)[0]

    def matrix(self, kind: int, frame: pd.DataFrame, given: Mapping[str, Any] = {}) -> Matrix:
        matrix = self._materialize(self._specs[kind], frame.reset_index(drop=True), given)[1].matrix
        matrix = matrix[:, self.aliases[kind].kept] if kind in self.aliases else matrix
        if kind not in self.smooths:
            return matrix
        pairs = zip(self.smooth_terms[kind], self.smooths[kind], strict=True)
        return np.hstack([matrix, *(own.columns(term, frame, self.context) for term, own in pairs)])

    def _is_computed(self, *factors: Any) -> bool:
        """Whether any of them runs code on a column, other than C(column) and Q(column)."""
        uses = (use for factor in factors for use in uses_in(factor))
        return any(use.name in self.frame and not (use.is_bare or use.is_level) for use in uses)

    def computed(self) -> Iterator[tuple[int, Factor, dict[str, Any]]]:
        """Yield each computed factor, with its formula and what that one's transforms learned."""
        for kind, spec in self._specs.items():
            for factor in filter(self._is_computed, factors_of(spec.formula).values()):
                yield kind, factor, spec.transform_state

    @property
    def plain_columns(self) -> set[str]:
        """The columns that stand in a formula as they are, or in C(...)."""
        return {use.name for use in self._uses if use.is_bare or use.is_level}

    def _row_check(
        self, kind: int, frame: pd.DataFrame, given: Collection[str] = ()
    ) -> RowCheck | None:
        """Check the computed terms on these rows. They are built without the others."""
        terms = ([f for f in term.factors if f.expr not in given] for term in self._sides[1][kind])
        smoothed = ([own] for term in self.smooth_terms.get(kind, ()) for own in term.variables)
        every = chain(terms, smoothed)
        computed = list(dict.fromkeys(Term(own) for own in every if self._is_computed(*own)))
        if not computed:
            return None
        whole = self._specs[kind]
        learned = ChainMap(
            whole.transform_state, *(own.transforms for own in self.smooths.get(kind, ()))
        )
        spec = self._new_spec(SimpleFormula(computed), kind).update(
            transform_state=dict(learned), encoder_state=dict(whole.encoder_state)
        )
        return RowCheck(partial(self._by_term, kind, spec), frame)

    def _counted_times(self, kind: int, frame: pd.DataFrame) -> dict[str, Floats]:
        """Return the smooths' times as numbers, since formulaic can code no times."""
        counted = {}
        for term, smooth in zip(self.smooth_terms[kind], self.smooths[kind], strict=True):
            for j, variable in enumerate(term.variables):
                if clock_of(variable.expr, smooth.transforms):
                    points = points_of(term, frame, self.context, smooth.transforms)
                    counted[variable.expr] = points[:, j]
        return counted

    def _by_term(self, kind: int, spec: ModelSpec, frame: pd.DataFrame) -> dict[str, Matrix]:
        frame = frame.reset_index(drop=True)
        times = self._counted_times(kind, frame) if kind in self.smooths else {}
        spec, (matrix, _) = self._materialize(spec, frame, times)
        return {str(term): matrix[:, at] for term, at in spec.term_slices.items()}

    @cached_property
    def _known_row_checks(self) -> dict[frozenset[str], list[RowCheck]]:
        return {}

    def _row_checks(self, given: Collection[str]) -> list[RowCheck]:
        if (key := frozenset(given)) not in self._known_row_checks:
            checks = (self._row_check(kind, self.frame, given) for kind in self.texts)
            self._known_row_checks[key] = list(filter(None, checks))
        return self._known_row_checks[key]

    def require_row_by_row(self, given: Collection[str] = ()) -> None:
        """Refuse terms that depend on other rows, as far as the fitted ones show it."""
        self._row_checks(given)

    def _require_known_levels(self, kind: int, frame: pd.DataFrame, given: Collection[str]) -> None:
        """formulaic only warns of a new level, and among threads a warning can pass a filter."""
        spec = self._specs[kind]
        for expression, (_, state) in spec.encoder_state.items():
            if (
                "categories" in state
                and expression not in frame
                and expression not in given
                and self._on_unknown_level == "error"
            ):
                values = evaluate_factor(expression, frame, self.context, spec.transform_state)
                found = pd.Series(unwrapped(values)).dropna().unique()
                if unknown := set(found) - set(state["categories"]):
                    raise UnknownLevelError(
                        f"'{expression}' meets levels that it does not know: {unknown}"
                    )

    def check_rows(self, frame: pd.DataFrame, given: Collection[str] = ()) -> None:
        for row_check in self._row_checks(given):
            row_check.check(frame)

    def terms(self, kind: int) -> list[tuple[str, frozenset[str], slice]]:
        """Return each term's name, factors and columns. A smooth is its own one factor."""
        places: dict[str, slice] = {}
        for own in self.placed_smooths(kind):
            places[own.term.text] = slice(places.get(own.term.text, own.at).start, own.at.stop)
        smooths = [(text, frozenset([text]), at) for text, at in places.items()]
        return self.plain_terms(kind) + smooths

    def plain_terms(self, kind: int) -> list[tuple[str, frozenset[str], slice]]:
        terms = []
        for term, at in self._specs[kind].term_slices.items():
            if kind in self.aliases:
                at = slice(*np.searchsorted(self.aliases[kind].kept, [at.start, at.stop]).tolist())
            terms.append((str(term), frozenset(factor.expr for factor in term.factors), at))
        return terms

    def columns_in(self, factors: frozenset[str]) -> list[str]:
        """Return the columns of `frame` that these factors read."""
        names = {use.name for use in self._uses_in(factors)}
        return [name for name in self.frame.columns.tolist() if name in names]

    def _uses_in(self, factors: frozenset[str]) -> list[Use]:
        of_smooths = [use for text in factors for use in self._smooth_uses.get(text, ())]
        return [use for f in self.factors if f.expr in factors for use in uses_in(f)] + of_smooths

    def level_columns(self, factors: frozenset[str]) -> list[str]:
        """Return the columns of `frame` that these factors take as levels."""
        names = [use.name for use in self._uses_in(factors) if use.is_level or use.is_bare]
        return [n for n in self.frame.columns if n in names and self.is_level(n)]

    def is_level(self, name: str) -> bool:
        """Whether a column of `frame` enters as levels, not as a number."""
        return self.frame[name].dtype.kind not in "fmM" or any(
            use.is_level for use in self._uses if use.name == name
        )

    def is_nested(self, name: str) -> bool:
        """Whether a column or a computed factor cannot take each of its levels in every row."""
        nested = frozenset().union(*(nest.levels for nest in self.nests if self.aliases))
        return name in nested or name in self.columns_in(nested)

    def like_fitted(self, columns: Mapping[str, pd.Series], rows: int) -> pd.DataFrame:
        """Return complete columns in the types and levels of the fitted ones."""
        plain = {name: self._new_column(name, columns[name]) for name in self.frame.columns}
        return pd.DataFrame(plain, index=pd.RangeIndex(rows))

    def _new_column(self, name: str, column: pd.Series) -> Any:
        fitted = self.frame[name]
        if not self._is_smoothed_time(name, fitted) or column.empty:
            return like_fitted(name, column, fitted)
        times = as_times(column, name)
        # A clock reads any unit, and the fitted one may be too coarse for these times.
        return like_fitted(name, times, fitted) if self._other_uses(name) else times.array

    def matrices(self, data: pd.DataFrame, given: Mapping[str, Any] = {}) -> dict[int, Matrix]:
        """Return the design matrices for new data, with NaN in each incomplete row.

        `given` holds the values of computed factors that are not to follow their columns.
        """
        columns = {name: column_of(data, name) for name in self.frame.columns}
        is_kept = ~any_missing(columns, len(data))
        complete = {name: column[is_kept] for name, column in columns.items()}
        frame, matrices = self.like_fitted(complete, int(is_kept.sum())), {}
        self.require_row_by_row(given)
        for kind in self.texts:
            if is_kept.any():
                matrix = self.matrix(kind, frame, given)
                self._require_known_levels(kind, frame, given)
            else:
                width = max((at.stop for _, _, at in self.terms(kind)), default=0)
                matrix = Layout(kind in self.sparse_kinds).zeros(0, width)
            matrices[kind] = with_gaps(matrix, is_kept)
        if is_kept.any():
            self.check_rows(frame, given)
            if self.aliases:
                factors = frame.assign(**self._computed_levels(frame, given))
                for nest in self.nests:
                    nest.require_known(factors)
        return matrices

    def __getstate__(self) -> dict[str, Any]:
        """Return plain data, which is also what the models store."""
        modules = {
            name: value.__name__
            for name, value in self.context.items()
            if isinstance(value, ModuleType)
        }
        columns = {
            name: (column.cat.codes.to_numpy(), column.cat.categories.tolist(), column.cat.ordered)
            if column.dtype == "category"
            else column.to_numpy()
            for name, column in self.frame.items()
        }
        context = {name: value for name, value in self.context.items() if name not in modules}
        return {
            "texts": self.texts,
            "available": self._available,
            "rows": len(self.frame),
            "columns": columns,
            "date_types": {
                n: str(c.dtype) for n, c in self.frame.items() if c.dtype.kind == "M" or is_span(c)
            },
            "modules": modules,
            "context": context,
            "sparse_kinds": self.sparse_kinds,
            "forced_factors": self.forced_factors,
            "nests": [tuple(nest) for nest in self.nests],
            "aliases": {kind: tuple(aliases) for kind, aliases in self.aliases.items()},
            "smooth_functions": self.smooth_functions,
            "smooths": {kind: [s.state() for s in own] for kind, own in self.smooths.items()},
            "smooth_starts": self.smooth_starts,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.texts, self._available = state["texts"], state["available"]
        self.sparse_kinds = state.get("sparse_kinds", ())
        self.forced_factors = state.get("forced_factors", {})
        self.nests = tuple(Nest(*nest) for nest in state.get("nests", ()))
        self.aliases = {kind: Aliases(*own) for kind, own in state.get("aliases", {}).items()}
        self.smooth_functions = state.get("smooth_functions", ())
        self.smooth_starts, smooths = state.get("smooth_starts", {}), state.get("smooths", {})
        self.smooths = {kind: list(map(Smooth.restored, own)) for kind, own in smooths.items()}
        self.context = state["context"] | {
            name: importlib.import_module(path) for name, path in state["modules"].items()
        }
        columns = {
            name: pd.Categorical.from_codes(*stored) if isinstance(stored, tuple) else stored
            for name, stored in state["columns"].items()
        }
        self.frame = pd.DataFrame(columns, index=pd.RangeIndex(state["rows"]))
        for name, dtype in state.get("date_types", {}).items():
            with suppress(TypeError):  # a time zone without a name
                self.frame[name] = self.frame[name].astype(dtype)
