"""Inputs that can still read new rows, but hold none of the fitted ones."""

import copy
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor

from ..._frames import as_frame
from .._blocks import Block
from .._linalg.matrices import Matrix, as_dense, column_ends
from .formulas import Formulas
from .inputs import Inputs
from .nested import families_of
from .typical import Typical, mean_vectors, typical_values


class LearnedFormulas(Formulas):
    """Formulas with what they learned from the rows, such as levels and knots, in plain types."""

    def __init__(self, formulas: Formulas, typical: dict[str, Typical]) -> None:
        probe = {name: column.values[-1:] for name, column in typical.items()}
        for family in families_of(list(formulas.nests)):
            probe |= family.cells[-1:].to_dict("list")
        self.texts, self._available = formulas.texts, formulas._available
        self.context, self.frame = formulas.context, formulas.frame.iloc[:0].copy()
        self.sparse_kinds, self.boolean_factors = formulas.sparse_kinds, formulas.boolean_factors
        self.nests, self.aliases = formulas.nests, formulas.aliases
        self._learned: dict[str, Any] = {"refusal": None, "probe": None, "kinds": {}}
        for kind, spec in formulas._specs.items():
            states = spec.encoder_state.items()
            self._learned["kinds"][kind] = {
                "transforms": copy.deepcopy(spec.transform_state),
                "levels": {f: list(s["categories"]) for f, (_, s) in states if "categories" in s},
                "terms": formulas.terms(kind),
            }
        try:
            formulas.require_row_by_row()
        except ValueError as error:
            self._learned["refusal"] = str(error)
        with suppress(ValueError):  # a computed factor need not have a level there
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

    def terms(self, kind: int) -> list[tuple[str, frozenset[str], slice]]:
        return list(self._learned["kinds"][kind]["terms"])

    def require_row_by_row(self, given: Collection[str] = ()) -> None:
        if self._learned["refusal"]:
            raise ValueError(self._learned["refusal"])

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
            raise ValueError(
                "the formula no longer gives the columns that were fitted: a function that it "
                "calls, or formulaic, has changed. Restore that, or fit the model again"
            )
        return super().matrices(data, given)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"learned": self._learned}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._learned = state["learned"]


def without_rows(inputs: Inputs) -> Inputs:
    """Return inputs with two stand-in rows: each column's least value, and its greatest."""
    if inputs.removed is not None:
        return inputs
    typical, rows = typical_values(inputs), len(inputs.y)
    weights = inputs.vectors.get("freq_weights")

    return replace(
        inputs,
        y=column_ends(inputs.y),
        blocks={
            kind: Block(column_ends(block.matrix), block.names)
            for kind, block in inputs.blocks.items()
        },
        vectors={name: np.full(2, mean) for name, mean in mean_vectors(inputs).items()},
        is_kept=np.ones(2, dtype=bool),
        index=None if inputs.index is None else pd.RangeIndex(2),
        formulas=inputs.formulas and LearnedFormulas(inputs.formulas, typical),
        removed={
            "counts": (
                rows,
                float(rows if weights is None else weights.sum()),
                len(inputs.is_kept) - rows,
            ),
            "typical": {name: tuple(column) for name, column in typical.items()},
        },
    )
