"""A smooth term as it was fitted, and its columns for any rows."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor

from ..._checks import RefusalError
from ..._core import Floats
from . import splines
from .columns import UnknownLevelError
from .factors import as_levels, unwrapped, values_of
from .smooth_syntax import SmoothTerm
from .smooth_times import as_times, clock_of, holds_times, learn_clock, times_at


class Smooth(NamedTuple):
    """Its columns are (basis - centre) @ blend, for each of `levels` or times a number."""

    basis: splines.Basis
    centre: Floats
    blend: Floats
    penalties: Floats  # a row for each smoothing parameter
    ends: Floats  # of each variable, as two rows
    known_levels: list[Any] | None
    has_base: bool  # whether the first level has the same smooth without `by`, and none of its own
    transforms: dict[str, Any]  # what code such as scale(x) learned, and the clocks of times
    can_grow: bool  # whether the data allow a larger k
    columns_by_level: list[list[int]] | None = None  # those that each of `levels` has, if not all

    @property
    def levels(self) -> list[Any] | None:
        return self.known_levels and self.known_levels[self.has_base :]

    def curve(self, points: Floats) -> Floats:
        """Return the columns for one level."""
        return self.basis(points) @ self.blend - self.centre @ self.blend

    def columns(self, term: SmoothTerm, frame: pd.DataFrame, context: Mapping[str, Any]) -> Floats:
        return self.by_rows(
            term, frame, self.curve(points_of(term, frame, context, self.transforms))
        )

    def by_rows(self, term: SmoothTerm, frame: pd.DataFrame, curve: Floats) -> Floats:
        if term.by is None:
            return curve
        by = frame[term.by.name]
        if self.levels is None:
            return curve * by.to_numpy(float)[:, None]
        if unknown := set(by.unique().tolist()) - set(self.known_levels or ()):
            raise UnknownLevelError(f"{term.text} meets levels that it does not know: {unknown}")
        kept: list[Any] = self.columns_by_level or [slice(None)] * len(self.levels)
        pairs = zip(self.levels, kept, strict=True)
        return np.hstack([curve[:, at] * (by == level).to_numpy()[:, None] for level, at in pairs])

    def at_level(self, place: int) -> Self:
        """Return it with the columns of one of `levels`."""
        if self.columns_by_level is None:
            return self
        kept = self.columns_by_level[place]
        return self._replace(blend=self.blend[:, kept], penalties=self.penalties[:, kept])

    @property
    def flat_levels(self) -> list[Any]:
        """The levels that have one value of the variable, and so no curve."""
        pairs = zip(self.levels or (), self.columns_by_level or (), strict=False)
        return [level for level, kept in pairs if not kept]

    def titles(self, term: SmoothTerm) -> list[str]:
        """Name each of its curves."""
        if term.by is None or self.levels is None:
            return [term.title if term.by is None else f"{term.title}:{term.by.name}"]
        return [f"{term.title}:{term.by.name}[{level}]" for level in self.levels]

    def state(self) -> tuple[Any, ...]:
        return splines.basis_state(self.basis), *self[1:]

    @classmethod
    def restored(cls, state: tuple[Any, ...]) -> Self:
        return cls(splines.restored_basis(*state[0]), *state[1:])


class PlacedSmooth(NamedTuple):
    """One curve or surface, with its columns in its formula's design."""

    title: str
    at: slice
    term: SmoothTerm
    smooth: Smooth
    level: Any = None


def placed(terms: list[SmoothTerm], smooths: list[Smooth], start: int) -> Iterator[PlacedSmooth]:
    for term, smooth in zip(terms, smooths, strict=True):
        curves = zip(smooth.titles(term), smooth.levels or [None], strict=True)
        for place, (title, level) in enumerate(curves):
            at_level = smooth.at_level(place)
            if width := at_level.blend.shape[1]:
                yield PlacedSmooth(title, slice(start, start + width), term, at_level, level)
            start += width


def _values(
    term: SmoothTerm,
    variable: Factor,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    transforms: dict[str, Any],
) -> pd.Series:
    """Return one variable as numbers or as times."""
    try:
        marked = values_of(variable, frame, context, transforms)
    except (FormulaicError, AttributeError, TypeError) as error:
        raise RefusalError(f"cannot evaluate {term.text}: {error}") from error
    values = unwrapped(marked)
    if holds_times(values) and len(values) == len(frame):
        return as_times(pd.Series(values), variable.expr)
    if as_levels(marked) is not None:
        raise RefusalError(
            f"in {term.text}, {variable.expr!r} is a factor, and only a number or a time can be "
            f"smoothed. Add it as a plain term, or write s(x, by={variable.expr}) for a curve "
            "at each level. Convert dates that are text by pd.to_datetime"
        )
    numbers = np.asarray(values)
    if numbers.shape != (len(frame),) or numbers.dtype.kind not in "biuf":
        raise RefusalError(f"in {term.text}, {variable.expr!r} must be one column of numbers")
    return pd.Series(numbers, dtype=float)


def points_of(
    term: SmoothTerm,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    transforms: dict[str, Any],
    is_learning: bool = False,
) -> Floats:
    """Return the values of a term's variables, as columns of numbers. `values_at` undoes it."""
    columns = []
    for variable in term.variables:
        name = variable.expr
        values = _values(term, variable, frame, context, transforms)
        is_number = values.dtype.kind == "f"
        if is_learning and not is_number:
            learn_clock(pd.Index(values), name, transforms)
        if (clock := clock_of(name, transforms)) is not None:
            columns.append(clock.read(pd.Index(values), name))
        elif is_number:
            columns.append(values.to_numpy())
        else:
            raise RefusalError(f"in {term.text}, {name!r} was fitted as numbers, not as times")
    return np.column_stack(columns)


def values_at(term: SmoothTerm, points: Floats, transforms: dict[str, Any]) -> pd.DataFrame:
    """Return a column for each variable, under its text, with times where it was fitted as such."""
    columns: dict[str, Any] = {}
    for variable, numbers in zip(term.variables, points.T, strict=True):
        clock = clock_of(variable.expr, transforms)
        columns[variable.expr] = numbers if clock is None else times_at(clock, numbers)
    return pd.DataFrame(columns)
