"""The groups and columns of random effects, read the same way for fitting and for prediction."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..._checks import RefusalError
from ..._core import Floats
from ..._frames import column_of, is_text
from .._predictors import MEAN, Block, Grouping, Timeline, require_finite
from .formulas import Formulas
from .levels import MAX_LEVELS, warn_of_doubtful_levels
from .packed_dates import warn_of_packed_dates
from .schema import LearnedFormulas, Typical, restored_formulas, typical_values
from .syntax import Bar
from .times import Clock, is_fractional, plain_times

UNKNOWN, MISSING = -1, -2  # codes of new rows
# For one grouping. A Hessian takes a pass for each parameter, at the square of the effects a row.
MAX_EFFECTS, MAX_COVARIANCES = 100, 1000
_FOR_EFFECTS = "a prediction with the effects"
_FEWER_EFFECTS = "For a factor f with many levels, write (1 | g) + (1 | g:f), which has 2 variances"


def _require_few_levels(term: str, levels: int) -> None:
    if levels > MAX_EFFECTS:
        raise RefusalError(
            f"the random slope {term!r} has {levels:,} levels, more than the limit of "
            f"{MAX_EFFECTS} effects for each group. {_FEWER_EFFECTS}"
        )


def _check_timeline(name: str, timeline: Timeline, terms: int) -> None:
    if terms > 1:
        raise RefusalError(f"the formula has {name} twice")
    if not timeline.later.size:
        raise RefusalError(f"{name} needs a series with two different times, but each has only one")
    gaps = np.diff(timeline.times)[timeline.later - 1]
    if timeline.kind == "ar1" and (is_uneven := is_fractional(gaps) | (gaps < 0.5)).any():
        raise RefusalError(
            f"{name} needs whole steps, but two times are {gaps[is_uneven][0]:.6g} apart. For "
            f"uneven times, write ou{name.removeprefix('ar1')}"
        )


def _codes_and_levels(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:  # labels of several types have no order
        codes, levels = pd.factorize(column)
    return codes.astype(np.int64), levels.tolist()


class NewLevels(NamedTuple):
    """One grouping's levels in some rows. For a serial effect, these are of its series."""

    codes: np.ndarray  # the fitted level, or UNKNOWN, or MISSING
    labels: np.ndarray | None  # a numbering of the rows' own levels
    times: Floats | None = None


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
        for time in (bar.groups[-1] for bar in bars if bar.structure):
            self._sources[time] = plain_times(self._sources[time], time)
        self.formulas: list[Formulas | None] = []
        for bar in bars:
            texts = {MEAN: f"{response} ~ {bar.effects}"}
            self.formulas.append(None if bar.effects == "1" else Formulas(texts, data, namespace))
        if any(own.smooth_terms for own in filter(None, self.formulas)):
            raise RefusalError(
                "a random effect cannot hold a smooth: write s(x, by=g) as a term of its own"
            )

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
        for place, (grouping, (_, numbers)) in enumerate(
            zip(groupings, self._members(), strict=True)
        ):
            if grouping.timeline is not None:
                self._check_numbered_times(self.level_columns[place][-1])
                _check_timeline(grouping.name, grouping.timeline, len(numbers))
            elif grouping.size < 2:
                (label,) = self.levels()[place]
                raise RefusalError(
                    f"the grouping {grouping.name!r} has a single level, {label!r}, "
                    "in the rows that are fitted. A random effect needs several: remove its term"
                )
            self._check_effects(grouping, numbers)
        return groupings

    def _check_numbered_times(self, name: str, new: pd.Index | None = None) -> None:
        fitted = pd.Index(self.levels_by_column[name])
        if fitted.dtype.kind not in "iuf":
            return
        if new is None:
            warn_of_packed_dates(name, fitted.to_numpy(float))
        elif new.dtype.kind in "iuf":
            warn_of_packed_dates(name, new.to_numpy(float), fitted.to_numpy(float))

    def _check_effects(self, grouping: Grouping, numbers: list[int]) -> None:
        name, names = grouping.name, grouping.columns.names
        if not all(self.effects[number] for number in numbers):
            raise RefusalError(f"a random term of {name!r} has no effect: remove it")
        if len(set(names)) < len(names):
            raise RefusalError(
                f"{name!r} has the effects {names}, one of them twice. A term has an intercept "
                f"unless it says otherwise, as in (0 + x | {name})"
            )
        widths = [at.stop - at.start for at in grouping.correlated]
        covariances = sum(width * (width + 1) // 2 for width in widths)
        if len(names) > MAX_EFFECTS or covariances > MAX_COVARIANCES:
            terms = " + ".join(self.bars[number].effects for number in numbers)
            raise RefusalError(
                f"({terms} | {name}) has {len(names)} effects for each group, with "
                f"{covariances:,} variances and correlations. The limits are {MAX_EFFECTS} and "
                f"{MAX_COVARIANCES:,}. {_FEWER_EFFECTS}"
            )

    def _members(self) -> list[tuple[Bar, list[int]]]:
        """Return each grouping's first term, and the numbers of all its terms."""
        found: dict[Any, tuple[Bar, list[int]]] = {}
        for number, bar in enumerate(self.bars):
            key = bar.name if bar.structure else frozenset(bar.groups)
            found.setdefault(key, (bar, []))[1].append(number)
        return list(found.values())

    def number(
        self, coded: dict[str, tuple[np.ndarray, list[Any]]], blocks: list[Block]
    ) -> tuple[Grouping, ...]:
        """Number the combinations of levels that occur, given each column's codes and levels."""
        self.levels_by_column = {name: levels for name, (_, levels) in coded.items()}
        self.effects, self.cells, rows = [block.names for block in blocks], [], []
        for bar, numbers in self._members():
            first, *others = bar.groups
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
        for place, (bar, numbers) in enumerate(self._members()):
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
            timeline = self._timeline(bar, self.cells[place])[0] if bar.structure else None
            found.append(
                Grouping(bar.name, codes, size, Block(matrix, names), correlated, timeline)
            )
        return tuple(found)

    def _timeline(self, bar: Bar, cells: list[np.ndarray]) -> tuple[Timeline, Clock]:
        *of_series, of_time = cells
        is_link = np.ones(len(of_time) - 1, dtype=bool)
        for codes in of_series:
            is_link &= np.diff(codes) == 0
        times = pd.Index(self.levels_by_column[bar.groups[-1]])[of_time]
        clock = Clock.of(times, is_link, has_steps=bar.structure == "ar1")
        series, steps = np.r_[0, np.cumsum(~is_link)], clock.read(times, bar.groups[-1])
        return Timeline(bar.structure, series, steps, clock.unit), clock

    def _known(self, name: str) -> pd.Index:
        return pd.Index(self.levels_by_column[name], dtype=object, tupleize_cols=False)

    def levels(self) -> list[pd.Index]:
        """Return each grouping's labels. A combination's are joined by colons, unless serial."""
        found = []
        for (bar, _), cells in zip(self._members(), self.cells, strict=True):
            pairs = zip(bar.groups, cells, strict=True)
            parts = [self._known(name)[codes].tolist() for name, codes in pairs]
            if len(parts) == 1:
                name = bar.groups[0] if bar.structure else bar.name
                found.append(pd.Index(parts[0], name=name, tupleize_cols=False))
            elif bar.structure:
                found.append(pd.MultiIndex.from_arrays(parts, names=bar.groups))
            else:
                labels = [":".join(map(str, cell)) for cell in zip(*parts, strict=True)]
                found.append(pd.Index(labels, name=bar.name))
        return found

    def level_table(self, place: int) -> pd.DataFrame:
        """Return the values of one grouping's columns in each of its levels."""
        pairs = zip(self.level_columns[place], self.cells[place], strict=True)
        return pd.DataFrame({name: self._known(name)[codes] for name, codes in pairs}, dtype=object)

    @property
    def level_columns(self) -> list[tuple[str, ...]]:
        """For each grouping, the columns that give its levels."""
        return [bar.groups for bar, _ in self._members()]

    def new_columns(self, data: pd.DataFrame, given: Mapping[str, Any] = {}) -> list[Floats]:
        """Return each grouping's columns for new rows, with NaN in an incomplete one."""
        ones = np.ones((len(data), 1))
        matrices = [
            formulas.matrices(data, given)[MEAN] if formulas else ones for formulas in self.formulas
        ]
        return [np.hstack([matrices[j] for j in numbers]) for _, numbers in self._members()]

    @property
    def slope_columns(self) -> set[str]:
        return {name for own in self.formulas if own for name in own.frame.columns}

    def typical_slopes(self) -> dict[str, Typical]:
        """Return where the slopes' columns stand in a reference grid, while the rows are here."""
        with_rows = (own for own in self.formulas if own and len(own.frame))
        return {name: column for own in with_rows for name, column in typical_values(own).items()}

    def columns_with(self, name: str, values: Any, groupings: Sequence[Grouping]) -> list[Floats]:
        """Return each grouping's columns on the fitted rows, with other values in one column."""
        frame = pd.DataFrame(index=pd.RangeIndex(len(groupings[0].codes)))
        for own in filter(None, self.formulas):
            frame = frame.assign(**own.frame)
        return self.new_columns(frame.assign(**{name: values}))

    def _new_codes(
        self, data: pd.DataFrame, names: tuple[str, ...], cells: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' places among these columns' cells, and a numbering of their own."""
        if not names:
            return np.zeros(len(data), np.intp), np.zeros(len(data), np.intp)
        columns = [column_of(data, name, _FOR_EFFECTS).astype(object) for name in names]
        own = [self._known(n).get_indexer(column) for n, column in zip(names, columns, strict=True)]
        codes = pd.MultiIndex.from_arrays(cells).get_indexer(pd.MultiIndex.from_arrays(own))
        codes[np.any([column.isna() for column in columns], axis=0)] = MISSING
        labels = np.column_stack([pd.factorize(column)[0] for column in columns])
        return codes, np.unique(labels, axis=0, return_inverse=True)[1].ravel()

    def new_levels(self, data: pd.DataFrame, place: int) -> NewLevels:
        """Return the levels of one grouping in new rows."""
        bar, cells = self._members()[place][0], self.cells[place]
        if not bar.structure:
            return NewLevels(*self._new_codes(data, bar.groups, cells))
        (timeline, clock), time = self._timeline(bar, cells), bar.groups[-1]
        firsts = np.unique(timeline.series, return_index=True)[1]
        codes, labels = self._new_codes(data, bar.groups[:-1], [own[firsts] for own in cells[:-1]])
        given = pd.Index(plain_times(column_of(data, time, _FOR_EFFECTS), time))
        times = clock.read(given, time)
        self._check_numbered_times(time, given)
        codes[np.isnan(times)] = MISSING
        if bar.structure == "ar1":
            origins = pd.Series(times).groupby(labels).transform("min").to_numpy()
            origins = np.where(codes >= 0, timeline.times[firsts[codes.clip(0)]], origins)
            if (is_between := is_fractional(times - origins) & (codes != MISSING)).any():
                raise RefusalError(
                    f"{bar.name} moves in whole steps{clock.unit and ' of '}{clock.unit}, but row "
                    f"{data.index[is_between].tolist()[0]!r} lies between two"
                )
        return NewLevels(codes, labels, times)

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
