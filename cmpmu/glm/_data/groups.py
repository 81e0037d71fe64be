"""The groups and columns of random effects, read the same way for fitting and for prediction."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._core import Floats
from ..._frames import column_of, is_text
from .._predictors import MEAN, Block, Grouping, require_finite
from .formulas import Formulas
from .levels import MAX_LEVELS, warn_of_doubtful_levels
from .schema import LearnedFormulas, restored_formulas, typical_values
from .syntax import Bar

UNKNOWN, MISSING = -1, -2  # codes of new rows
# For one grouping. A Hessian takes a pass for each parameter, at the square of the effects a row.
MAX_EFFECTS, MAX_COVARIANCES = 100, 1000
_FEWER_EFFECTS = "For a factor f with many levels, write (1 | g) + (1 | g:f), which has 2 variances"


def _require_few_levels(term: str, levels: int) -> None:
    if levels > MAX_EFFECTS:
        raise ValueError(
            f"the random slope {term!r} has {levels:,} levels, more than the limit of "
            f"{MAX_EFFECTS} effects for each group. {_FEWER_EFFECTS}"
        )


def _codes_and_levels(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:  # labels of several types have no order
        codes, levels = pd.factorize(column)
    return codes.astype(np.int64), levels.tolist()


class Groups:
    """Terms on the same columns share one grouping, in which their effects are independent."""

    levels_by_column: dict[str, list[Any]]
    effects: list[list[str]]  # the names of each term's columns
    cells: list[list[np.ndarray]]  # for each grouping and each of its columns, its levels' codes

    def __init__(
        self, bars: list[Bar], response: str, data: pd.DataFrame, namespace: Mapping[str, Any]
    ) -> None:
        self.bars = bars
        names = dict.fromkeys(name for bar in bars for name in bar.groups)
        self._sources = {name: column_of(data, name, "the random effect") for name in names}
        self.formulas: list[Formulas | None] = []
        for bar in bars:
            texts = {MEAN: f"{response} ~ {bar.effects}"}
            self.formulas.append(None if bar.effects == "1" else Formulas(texts, data, namespace))

    def missing(self) -> dict[str, np.ndarray]:
        found = {f"column {name!r}": c.isna().to_numpy() for name, c in self._sources.items()}
        for formulas in filter(None, self.formulas):
            found |= formulas.missing()
        return found

    def fit(self, is_kept: np.ndarray, labels: pd.Index) -> tuple[Grouping, ...]:
        """Fix the levels and the columns on these rows."""
        coded = {}
        for name, column in self.__dict__.pop("_sources").items():
            coded[name] = _, levels = _codes_and_levels(
                column if is_kept.all() else column[is_kept]
            )
            is_meant = any(bar.are_levels_meant for bar in self.bars if name in bar.groups)
            if is_text(column) and not is_meant and len(levels) <= MAX_LEVELS:
                warn_of_doubtful_levels(name, levels, was_text=False)
        ones = Block(np.ones((len(labels), 1)), ["Intercept"])
        blocks = [
            own.fit(is_kept, check_levels=_require_few_levels)[2][MEAN] if own else ones
            for own in self.formulas
        ]
        require_finite(dict(enumerate(blocks)), labels)
        groupings = self.number(coded, blocks)
        for place, (grouping, numbers) in enumerate(
            zip(groupings, self._members().values(), strict=True)
        ):
            if grouping.size < 2:
                (label,) = self.levels()[place]
                raise ValueError(
                    f"the grouping {grouping.name!r} has a single level, {label!r}, "
                    "in the rows that are fitted. A random effect needs several: remove its term"
                )
            self._check_effects(grouping, numbers)
        return groupings

    def _check_effects(self, grouping: Grouping, numbers: list[int]) -> None:
        name, names = grouping.name, grouping.columns.names
        if not all(self.effects[number] for number in numbers):
            raise ValueError(f"a random term of {name!r} has no effect: remove it")
        if len(set(names)) < len(names):
            raise ValueError(
                f"{name!r} has the effects {names}, one of them twice. A term has an intercept "
                f"unless it says otherwise, as in (0 + x | {name})"
            )
        widths = [at.stop - at.start for at in grouping.correlated]
        covariances = sum(width * (width + 1) // 2 for width in widths)
        if len(names) > MAX_EFFECTS or covariances > MAX_COVARIANCES:
            terms = " + ".join(self.bars[number].effects for number in numbers)
            raise ValueError(
                f"({terms} | {name}) has {len(names)} effects for each group, with "
                f"{covariances:,} variances and correlations. The limits are {MAX_EFFECTS} and "
                f"{MAX_COVARIANCES:,}. {_FEWER_EFFECTS}"
            )

    def _members(self) -> dict[tuple[str, ...], list[int]]:
        """Return each grouping's columns, and the numbers of its terms."""
        found: dict[frozenset[str], tuple[tuple[str, ...], list[int]]] = {}
        for number, (_, groups, *_) in enumerate(self.bars):
            found.setdefault(frozenset(groups), (groups, []))[1].append(number)
        return dict(found.values())

    def number(
        self, coded: dict[str, tuple[np.ndarray, list[Any]]], blocks: list[Block]
    ) -> tuple[Grouping, ...]:
        """Number the combinations of levels that occur, given each column's codes and levels."""
        self.levels_by_column = {name: levels for name, (_, levels) in coded.items()}
        self.effects, self.cells, rows = [block.names for block in blocks], [], []
        for (first, *others), numbers in self._members().items():
            codes = coded[first][0]
            for own, levels in map(coded.__getitem__, others):
                codes = pd.factorize(codes * len(levels) + own, sort=True)[0].astype(np.int64)
            one_row_each = np.empty(codes.max() + 1, dtype=np.int64)
            one_row_each[codes] = np.arange(len(codes))
            self.cells.append([coded[name][0][one_row_each] for name in (first, *others)])
            rows.append((codes, np.hstack([blocks[number].matrix for number in numbers])))
        return self.groupings(rows)

    def groupings(
        self, rows: list[tuple[np.ndarray, Floats]] | None = None
    ) -> tuple[Grouping, ...]:
        """Return the groupings, given each one's codes and columns; by default without rows."""
        found = []
        for place, (groups, numbers) in enumerate(self._members().items()):
            names: list[str] = []
            correlated = []
            for number in numbers:
                start, names = len(names), names + self.effects[number]
                alone = [slice(j, j + 1) for j in range(start, len(names))]
                correlated += (
                    [slice(start, len(names))] if self.bars[number].is_correlated else alone
                )
            codes, matrix = rows[place] if rows else (np.empty(0, int), np.empty((0, len(names))))
            size = len(self.cells[place][0])
            found.append(Grouping(":".join(groups), codes, size, Block(matrix, names), correlated))
        return tuple(found)

    def _known(self, name: str) -> pd.Index:
        return pd.Index(self.levels_by_column[name], dtype=object, tupleize_cols=False)

    def levels(self) -> list[pd.Index]:
        """Return each grouping's labels. Those of a combination are joined by colons."""
        found = []
        for groups, cells in zip(self._members(), self.cells, strict=True):
            pairs = zip(groups, cells, strict=True)
            parts = [self._known(name)[codes] for name, codes in pairs]
            labels: Any = parts[0].tolist()
            if len(parts) > 1:
                labels = [":".join(map(str, cell)) for cell in zip(*parts, strict=True)]
            found.append(pd.Index(labels, name=":".join(groups), tupleize_cols=False))
        return found

    def new_columns(self, data: pd.DataFrame) -> list[Floats]:
        """Return each grouping's columns for new rows, with NaN in an incomplete one."""
        ones = np.ones((len(data), 1))
        matrices = [
            formulas.matrices(data)[MEAN] if formulas else ones for formulas in self.formulas
        ]
        return [np.hstack([matrices[j] for j in numbers]) for numbers in self._members().values()]

    def new_codes(self, data: pd.DataFrame) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return for each grouping the rows' fitted levels, and a numbering of the rows' own."""
        role, found = "a prediction with the effects", []
        columns = {
            name: column_of(data, name, role).astype(object) for name in self.levels_by_column
        }
        for groups, cells in zip(self._members(), self.cells, strict=True):
            own = [self._known(name).get_indexer(columns[name]) for name in groups]
            fitted = pd.MultiIndex.from_arrays(cells)
            codes = fitted.get_indexer(pd.MultiIndex.from_arrays(own))
            codes[np.any([columns[name].isna() for name in groups], axis=0)] = MISSING
            labels = np.column_stack([pd.factorize(columns[name])[0] for name in groups])
            found.append((codes, np.unique(labels, axis=0, return_inverse=True)[1].ravel()))
        return found

    def without_rows(self) -> Self:
        small = copy.copy(self)
        small.formulas = [
            own and LearnedFormulas(own, typical_values(own)) for own in self.formulas
        ]
        return small

    def state(self) -> dict[str, Any]:
        """Return plain data."""
        names = "levels_by_column", "effects", "cells"
        formulas = [own and own.__getstate__() for own in self.formulas]
        plain = {"bars": list(map(tuple, self.bars)), "formulas": formulas}
        return plain | {name: getattr(self, name) for name in names}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        groups = cls.__new__(cls)
        vars(groups).update(state, bars=[Bar(*bar) for bar in state["bars"]])
        groups.formulas = [own and restored_formulas(own) for own in state["formulas"]]
        return groups
