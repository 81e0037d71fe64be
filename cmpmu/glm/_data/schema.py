"""What a model knows of its data without the rows: names, levels, transforms, typical values."""

import copy
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor

from ..._checks import RefusalError
from ..._core import Floats
from ..._frames import as_frame
from .._linalg.matrices import Matrix, as_dense
from .columns import has_two_values
from .factors import spellings, trial_values
from .formulas import Formulas
from .nested import hierarchies_of

if TYPE_CHECKING:
    from .groups import Groups

_TRIALS = 1000


class Typical(NamedTuple):
    values: list[Any]  # all levels, or a number's mean
    ends: tuple[Any, Any] | None  # a number's range


def _typical(column: pd.Series, is_level: bool, weights: Floats | None) -> Typical:
    if is_level or has_two_values(column.array):
        return Typical(pd.Categorical(column).categories.tolist(), None)
    low, high = column.min(), column.max()
    shares = (column - low) / (high - low) if high > low else np.zeros(len(column))
    return Typical([low + (high - low) * np.average(shares, weights=weights)], (low, high))


def typical_values(formulas: Formulas, weights: Floats | None = None) -> dict[str, Typical]:
    """Return the values at which each fitted column stands in a reference grid."""
    columns = formulas.frame.items()
    return {str(n): _typical(column, formulas.is_level(str(n)), weights) for n, column in columns}


class ComputedFactor(NamedTuple):
    """A factor that the formula computes, such as C(day.dt.month) or I(x > 0)."""

    text: str
    spellings: list[str]
    sources: list[str]  # the columns that it reads
    levels: list[Any]


def _spread_over(column: Typical, rng: np.random.Generator) -> pd.Series:
    if column.ends is None:
        return pd.Series(column.values).iloc[rng.permutation(_TRIALS) % len(column.values)]
    low, high = column.ends
    values = low + pd.Series(np.r_[0, 1, rng.random(_TRIALS - 2)]) * (high - low)
    if values.dtype.kind == "f":  # for code that asks for a whole number, as in x == 3
        values[::2] = values[::2].round()
    return values.clip(low, high)


def computed_factors(formulas: Formulas, typical: dict[str, Typical]) -> list[ComputedFactor]:
    """A computed number counts as a factor if it takes two values over its columns' ranges."""
    found, rng = {}, np.random.default_rng(0)
    for kind, factor, state in formulas.computed():
        sources = formulas.columns_in(frozenset([factor.expr]))
        if spellings(factor)[0] in typical:
            continue
        if (levels := formulas.levels_of(factor.expr, kind)) is None:
            trials = pd.DataFrame({n: _spread_over(typical[n], rng).array for n in sources})
            values = trial_values(factor, trials, formulas.context, state)
            levels = [False, True] if values.dtype == bool else np.unique(values).tolist()
            is_one_to_one = len(sources) == 1 and len(typical[sources[0]].values) == 2
            if len(levels) != 2 or is_one_to_one or not np.isfinite(levels).all():
                continue
        found[factor.expr] = ComputedFactor(factor.expr, spellings(factor), sources, levels)
    return list(found.values())


class LearnedFormulas(Formulas):
    """Formulas with what they learned from the rows, such as levels and knots, in plain types."""

    def __init__(self, formulas: Formulas, typical: dict[str, Typical]) -> None:
        probe = {name: column.values[-1:] for name, column in typical.items()}
        for hierarchy in hierarchies_of(list(formulas.nests)):
            probe |= hierarchy.cells[-1:].to_dict("list")
        self.texts, self._available = formulas.texts, formulas._available
        self.context, self.frame = formulas.context, formulas.frame.iloc[:0].copy()
        self.sparse_kinds, self.forced_factors = formulas.sparse_kinds, formulas.forced_factors
        self.nests, self.aliases = formulas.nests, formulas.aliases
        self.smooth_functions, self.smooths = formulas.smooth_functions, formulas.smooths
        self.smooth_starts = formulas.smooth_starts
        self._learned: dict[str, Any] = {"refusal": None, "probe": None, "kinds": {}}
        for kind, spec in formulas._specs.items():
            states = spec.encoder_state.items()
            self._learned["kinds"][kind] = {
                "transforms": copy.deepcopy(spec.transform_state),
                "levels": {f: list(s["categories"]) for f, (_, s) in states if "categories" in s},
                "terms": formulas.plain_terms(kind),
            }
        try:
            formulas.require_row_by_row()
        except RefusalError as error:
            self._learned["refusal"] = str(error)
        with suppress(RefusalError):  # a computed factor need not have a level there
            built = formulas.matrices(as_frame(probe))
            self._learned["probe"] = probe, {kind: as_dense(row) for kind, row in built.items()}

    @cached_property
    def _specs(self) -> dict[int, ModelSpec]:
        specs = {}
        for kind, learned in self._learned["kinds"].items():
            levels = learned["levels"].items()
            specs[kind] = self._first_spec(kind).update(
                transform_state=copy.deepcopy(learned["transforms"]),
                encoder_state={f: (Factor.Kind.CATEGORICAL, {"categories": c}) for f, c in levels},
            )
        return specs

    def plain_terms(self, kind: int) -> list[tuple[str, frozenset[str], slice]]:
        # Formats up to 7 name a factor as formulaic prints it: in backticks, if it has a colon.
        texts = {str(factor): factor.expr for factor in self.factors}
        return [
            (name, frozenset(texts.get(factor, factor) for factor in factors), at)
            for name, factors, at in self._learned["kinds"][kind]["terms"]
        ]

    def require_row_by_row(self, given: Collection[str] = ()) -> None:
        if self._learned["refusal"]:
            raise RefusalError(self._learned["refusal"])

    def check_rows(self, frame: pd.DataFrame, given: Collection[str] = ()) -> None:
        for kind in self.texts:
            self._row_check(kind, frame, given)

    @cached_property
    def _is_as_stored(self) -> bool:
        """Whether this formulaic reads the stored state as the one that wrote it did."""
        if self._learned["probe"] is None:
            return True
        row, stored = self._learned["probe"]
        found = {k: as_dense(m) for k, m in super().matrices(as_frame(row)).items()}
        return all(np.allclose(found[k], m, 1e-9, 1e-12, equal_nan=True) for k, m in stored.items())

    def matrices(self, data: pd.DataFrame, given: Mapping[str, Any] = {}) -> dict[int, Matrix]:
        if not self._is_as_stored:
            raise RefusalError(
                "the formula no longer gives the columns that were fitted: a function that it "
                "calls, or formulaic, has changed. Restore that, or fit the model again"
            )
        return super().matrices(data, given)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"learned": self._learned}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._learned = state["learned"]


def restored_formulas(state: dict[str, Any]) -> Formulas:
    formulas = object.__new__(LearnedFormulas if "learned" in state else Formulas)
    formulas.__setstate__(state)
    return formulas


@dataclass(frozen=True)
class Schema:
    """What is needed to read more rows like the fitted ones."""

    response: str
    names: dict[int, list[str]]  # of each predictor's columns; a constant nu has none
    vectors: tuple[str, ...]  # which of offset, exposure, freq_weights and upper it has
    is_labelled: bool  # whether the input had labels, so that the results have them
    named_kinds: tuple[int, ...] = ()  # the predictors that were given as frames
    vector_columns: dict[str, str] = field(default_factory=dict)  # the vectors given by name
    formulas: Formulas | None = None
    groups: "Groups | None" = None

    @property
    def formula_kinds(self) -> set[int]:
        return set(self.formulas.texts if self.formulas else ())
