"""Design matrices from formulas, built the same way for fitting and for prediction."""

import builtins
import importlib
import unicodedata
import warnings
from collections.abc import Mapping
from functools import cached_property, partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS
from pandas.api import types

from ..._core import Floats
from .._blocks import DISPERSION, MEAN, ZERO, Block
from .frames import aligned, column_of, is_text, nearest_columns, to_numbers
from .levels import refuse_numbers_as_text, require_few_levels, warn_of_doubtful_levels
from .row_check import RowCheck
from .syntax import Use, has_dot, parse, uses_in, uses_of

_ARGUMENTS = {MEAN: "formula", DISPERSION: "formula_nu", ZERO: "formula_zi"}


class UnknownLevelError(ValueError):
    """New rows hold a level that the fit never saw."""


def _unknown_name(name: str, columns: pd.Index) -> str:
    """Say what a name that the formula reads, and nothing defines, was likely meant to be."""
    for column in map(str, columns):
        if column != name and unicodedata.normalize("NFKC", column) == name:
            return f"inside code, Python changes the letters of {column!r}: write Q({column!r})"
        if column.startswith(f"{name}."):
            return f"inside code, the dot in {column!r} means an attribute: write `{column}`"
    if name in map(str, columns):
        return f"the name of column {name} is not a string: use data.rename(columns=str)"
    hint = "" if name.endswith("()") else nearest_columns(name, columns)
    return (
        f"the formula uses {name!r}, which is neither a column of the data nor a defined name{hint}"
    )


def _plain_column(name: str, column: pd.Series, uses: list[Use]) -> Any:
    """Return a complete column as a Categorical, booleans, or numbers that cannot overflow."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories().array
        return pd.Categorical.from_codes(used.codes, used.categories.tolist(), used.ordered)
    if is_text(column):
        if not any(use.is_level for use in uses):
            refuse_numbers_as_text(name, column)
        return pd.Categorical(column.to_numpy(dtype=object))
    kind = types.infer_dtype(column)
    if kind == "boolean":
        return column.to_numpy(dtype=bool)
    if kind == "integer" and any(use.is_level for use in uses):
        return column.to_numpy(dtype=np.int64)
    if column.dtype.kind in "mM" and not any(use.is_bare for use in uses):
        return column.array
    return to_numbers(column, f"column {name!r}")


def _like_fitted(name: str, column: pd.Series, fitted: pd.Series) -> Any:
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        codes = fitted.cat.categories.astype(object).get_indexer(column.to_numpy(dtype=object))
        if (codes < 0).any():
            unseen = column[codes < 0].astype(object).unique().tolist()
            known = fitted.cat.categories.tolist()
            raise UnknownLevelError(
                f"column {name!r} has levels that the fit never saw: {unseen[:10]}; it knows "
                f"{known[:10]}"
            )
        return pd.Categorical.from_codes(codes, dtype=fitted.dtype)
    if fitted.dtype.kind in "mM":
        return column.array
    numbers = to_numbers(column, f"column {name!r}")
    with np.errstate(invalid="ignore"):
        same_type = numbers.astype(fitted.dtype)
    return same_type if (same_type == numbers).all() else numbers


def _any_missing(columns: Mapping[str, pd.Series], rows: int) -> np.ndarray:
    is_missing = np.zeros(rows, dtype=bool)
    for column in columns.values():
        is_missing |= column.isna().to_numpy()
    return is_missing


class Formulas:
    """A model's formulas, with the columns and outside names that they were fitted on."""

    def __init__(
        self, texts: dict[int, str], data: pd.DataFrame, namespace: Mapping[str, Any]
    ) -> None:
        left: Any = parse(texts[MEAN], _ARGUMENTS[MEAN], data.columns, True)[0]
        response = {use.name for use in uses_of(left)}
        others = [name for name in data.columns if name not in response]
        # What a dot stands for, in any of the formulas.
        self.texts, self._available = texts, [name for name in others if isinstance(name, str)]
        self.context: dict[str, Any] = {}
        self._sources: dict[str, pd.Series] = {}
        for use in self._uses + uses_of(self._sides[0]):
            name = use.name.removesuffix("()")
            value = namespace.get(name)
            if use.name in data.columns:
                self._sources[name] = column_of(data, name)
            elif isinstance(value, (np.ndarray, pd.Series)) and value.shape == (len(data),):
                self._sources[name] = pd.Series(
                    aligned(value, name, data.index, len(data)), index=data.index
                )
            elif (
                name in namespace
                and not use.is_bare
                and (use.name == name or callable(value))
                and not (name in ("C", "I", "Q") and use.name != name)
            ):
                self.context[name] = value
            elif use.is_bare or not (name in TRANSFORMS or hasattr(builtins, name)):
                raise ValueError(_unknown_name(use.name, data.columns))
        if len(self._available) < len(others) and any(map(has_dot, texts.values())):
            warnings.warn(
                "a dot leaves out the columns whose names are not strings: use "
                "data.rename(columns=str)",
                stacklevel=4,
            )

    @cached_property
    def _sides(self) -> tuple[Any, dict[int, SimpleFormula]]:
        sides = {
            kind: parse(text, _ARGUMENTS[kind], self._available, kind == MEAN)
            for kind, text in self.texts.items()
        }
        return sides[MEAN][0], {kind: right for kind, (_, right) in sides.items()}

    @cached_property
    def _uses(self) -> list[Use]:
        return [use for side in self._sides[1].values() for use in uses_of(side)]

    def missing(self) -> dict[str, np.ndarray]:
        """Return, for each column that a formula needs, which rows lack a value."""
        return {f"column {name!r}": c.isna().to_numpy() for name, c in self._sources.items()}

    def fit(self, is_kept: np.ndarray) -> tuple[str, Floats, dict[int, Block]]:
        """Fix the levels and transforms on these rows. Return the response and the blocks."""
        sources, index = self.__dict__.pop("_sources"), pd.RangeIndex(is_kept.sum())
        if not is_kept.all():
            sources = {name: column[is_kept] for name, column in sources.items()}
        columns = {}
        for name in dict.fromkeys(use.name for use in self._uses if use.name in sources):
            columns[name] = _plain_column(
                name, sources[name], [use for use in self._uses if use.name == name]
            )
        self.frame = pd.DataFrame(columns, index=index)
        for side in self._sides[1].values():
            require_few_levels(side, self.frame, self.context)
        for name in dict.fromkeys(use.name for use in self._uses if use.is_bare):
            if self.frame[name].dtype == "category":
                levels = self.frame[name].cat.categories.tolist()
                warn_of_doubtful_levels(name, levels, is_text(sources[name]))
        self._specs, blocks = {}, {}
        for kind, side in self._sides[1].items():
            self._specs[kind], blocks[kind] = self._materialize(self._new_spec(side), self.frame)

        left = self._sides[0]
        uses = [use for use in uses_of(left) if use.name in sources]
        numbers = {use.name: to_numbers(sources[use.name], f"column {use.name!r}") for use in uses}
        if len(left) == len(uses) == 1 and uses[0].is_bare:
            return uses[0].name, numbers[uses[0].name], blocks
        response = self._materialize(self._new_spec(left), pd.DataFrame(numbers, index=index))[1]
        if len(response.names) != 1:
            raise ValueError(f"the response must be one column, not {response.names}")
        return response.names[0], response.matrix[:, 0], blocks

    @staticmethod
    def _new_spec(side: SimpleFormula) -> ModelSpec:
        return ModelSpec(formula=side, na_action="ignore", output="numpy")

    def _materialize(self, spec: ModelSpec, frame: pd.DataFrame) -> tuple[ModelSpec, Block]:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):  # NaN is reported by row
                warnings.simplefilter("error", DataMismatchWarning)
                built: Any = spec.get_model_matrix(frame, context=self.context)
        except DataMismatchWarning as warning:
            levels = str(warning).partition(": ")[2].partition(". They")[0]
            raise UnknownLevelError(
                f"'{spec.formula}' meets levels that it does not know: {levels}"
            ) from None
        except FormulaicError as error:
            raise ValueError(f"cannot evaluate '{spec.formula}': {error}") from error
        matrix = np.asarray(built, dtype=np.float64).reshape(len(frame), -1)
        return built.model_spec, Block(matrix, list(built.model_spec.column_names))

    @cached_property
    def _specs(self) -> dict[int, ModelSpec]:
        """Rebuilt after unpickling, so that pickles do not depend on formulaic's version."""
        return {
            kind: self._materialize(self._new_spec(side), self.frame)[0]
            for kind, side in self._sides[1].items()
        }

    def _matrix(self, kind: int, frame: pd.DataFrame) -> Floats:
        return self._materialize(self._specs[kind], frame.reset_index(drop=True))[1].matrix

    def _is_computed(self, term: Any) -> bool:
        """Whether a term runs code on a column, other than C(column) and Q(column)."""
        uses = (use for factor in term.factors for use in uses_in(factor))
        return any(use.name in self.frame and not (use.is_bare or use.is_level) for use in uses)

    def _computed_terms(self, kind: int) -> dict[str, slice]:
        computed = {str(term) for term in self._sides[1][kind] if self._is_computed(term)}
        return {name: at for name, _, at in self.terms(kind) if name in computed}

    @cached_property
    def _row_checks(self) -> dict[int, RowCheck]:
        return {
            kind: RowCheck(partial(self._matrix, kind), self.frame, terms)
            for kind in self.texts
            if (terms := self._computed_terms(kind))
        }

    def require_row_by_row(self) -> None:
        """Refuse terms that depend on other rows, as far as the fitted ones show it."""
        _ = self._row_checks

    def _check_rows(self, kind: int, frame: pd.DataFrame, matrix: Floats) -> None:
        if kind in self._row_checks:
            self._row_checks[kind].check(frame, matrix)

    def terms(self, kind: int) -> list[tuple[str, frozenset[str], slice]]:
        """Return each term's name, factors and columns."""
        slices = self._specs[kind].term_slices.items()
        return [(str(term), frozenset(map(str, term.factors)), at) for term, at in slices]

    def columns_in(self, factors: frozenset[str]) -> list[str]:
        """Return the columns of `frame` that these factors read."""
        names = {use.name for use in self._uses_in(factors)}
        return [name for name in self.frame.columns if name in names]

    def _uses_in(self, factors: frozenset[str]) -> list[Use]:
        used = (f for side in self._sides[1].values() for t in side for f in t.factors)
        return [use for factor in used if str(factor) in factors for use in uses_in(factor)]

    def level_columns(self, factors: frozenset[str]) -> list[str]:
        """Return the columns of `frame` that these factors take as levels."""
        names = [use.name for use in self._uses_in(factors) if use.is_level or use.is_bare]
        return [n for n in self.frame.columns if n in names and self.is_level(n)]

    def is_level(self, name: str) -> bool:
        """Whether a column of `frame` enters as levels, not as a number."""
        return self.frame[name].dtype.kind not in "fmM" or any(
            use.is_level for use in self._uses if use.name == name
        )

    def matrices(self, data: pd.DataFrame) -> dict[int, Floats]:
        """Return the design matrices for new data, with NaN in each incomplete row."""
        columns = {name: column_of(data, name) for name in self.frame.columns}
        is_kept = ~_any_missing(columns, len(data))
        plain = {
            name: _like_fitted(name, column[is_kept], self.frame[name])
            for name, column in columns.items()
        }
        frame, matrices = pd.DataFrame(plain, index=pd.RangeIndex(is_kept.sum())), {}
        self.require_row_by_row()
        for kind in self.texts:
            width = max((at.stop for _, _, at in self.terms(kind)), default=0)
            matrices[kind] = np.full((len(data), width), np.nan)
            if is_kept.any():
                matrices[kind][is_kept] = matrix = self._matrix(kind, frame)
                self._check_rows(kind, frame, matrix)
        return matrices

    def __getstate__(self) -> dict[str, Any]:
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
            "modules": modules,
            "context": context,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.texts, self._available = state["texts"], state["available"]
        self.context = state["context"] | {
            name: importlib.import_module(path) for name, path in state["modules"].items()
        }
        columns = {
            name: pd.Categorical.from_codes(*stored) if isinstance(stored, tuple) else stored
            for name, stored in state["columns"].items()
        }
        self.frame = pd.DataFrame(columns, index=pd.RangeIndex(state["rows"]))
