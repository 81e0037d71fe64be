"""Smooth terms: what each learns from the fitted rows, and its columns for any rows."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor

from ..._checks import RefusalError
from ..._core import Floats
from .._linalg.matrices import require_room
from .._linalg.roots import stack_triangle
from . import splines
from .columns import UnknownLevelError
from .factors import as_levels, unwrapped, values_of
from .smooth_syntax import Margin, SmoothTerm
from .smooth_times import as_times, clock_of, holds_times, learn_clock, times_at

MOST_COLUMNS = 2000  # of one term, over all the levels of its `by`
_DEPENDENT = 1e-7  # the share of a column's length that others leave unexplained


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
        return np.hstack([curve * (by == level).to_numpy()[:, None] for level in self.levels])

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
        for title, level in zip(smooth.titles(term), smooth.levels or [None], strict=True):
            end = start + smooth.blend.shape[1]
            yield PlacedSmooth(title, slice(start, end), term, smooth, level)
            start = end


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


def _distinct(term: SmoothTerm, points: Floats, margin: Margin, what: str) -> Floats:
    if points.shape[1] == 1:
        distinct = np.unique(points)
    else:
        pairs = np.unique(points[:, 0] + 1j * points[:, 1])  # much quicker than by rows
        distinct = np.column_stack([pairs.real, pairs.imag])
    # The two ends of a period are one point, which the data need not hold twice.
    needed = margin.k - (margin.bs == "cc" and margin.knots is not None)
    if len(distinct) < needed:
        cure = f"Write k={len(distinct)} or less" if len(distinct) > 3 else "Make it a plain term"
        raise RefusalError(
            f"in {term.text}, {what} only {len(distinct)} distinct values, which is too few for "
            f"k={margin.k}. {cure}"
        )
    return distinct


def _basis_for(
    term: SmoothTerm, margins: list[Margin], points: Floats
) -> tuple[splines.Basis, Floats, bool]:
    """Also return the penalties, and whether a larger k is possible."""
    for variable, column in zip(term.variables, points.T, strict=True):
        if not np.isfinite(column).all():
            odd = column[~np.isfinite(column)][0]
            raise RefusalError(f"in {term.text}, {variable.expr!r} must be finite, but has {odd}")
    if len(margins) < points.shape[1]:
        distinct = _distinct(term, points, margins[0], "the two variables together have")
        if (
            np.linalg.matrix_rank(
                (distinct - distinct.mean(axis=0)) / (distinct.std(axis=0) + 1e-300), 1e-6
            )
            < 2
        ):
            raise RefusalError(f"in {term.text}, the points lie on one line: smooth one variable")
        return *splines.surface(distinct, margins[0].k), len(distinct) > margins[0].k
    built, can_grow = [], False
    for variable, margin, column in zip(term.variables, margins, points.T, strict=True):
        distinct = _distinct(term, column[:, None], margin, f"{variable.expr!r} has")
        built.append(splines.spline(distinct, *margin, is_margin=len(margins) > 1))
        can_grow |= len(distinct) > margin.k
    basis, penalties = built[0] if len(built) == 1 else splines.tensor_product(*built)
    return basis, penalties, can_grow


def _new_directions(columns: Floats, known: list[Floats]) -> Floats:
    """Return blends of the columns that span what they add to the known ones."""
    triangle = stack_triangle(np.hstack([*known, columns]))
    width = columns.shape[1]
    lengths = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    _, sizes, turn = np.linalg.svd(triangle[triangle.shape[1] - width :, -width:] / lengths)
    return turn[: len(sizes)][sizes > _DEPENDENT].T / lengths[:, None]


def _levels(term: SmoothTerm, frame: pd.DataFrame) -> list[Any] | None:
    if term.by is None or not (term.by.is_level or frame[term.by.name].dtype.kind != "f"):
        return None
    levels = pd.Categorical(frame[term.by.name]).categories.tolist()
    if len(levels) < 2:
        raise RefusalError(f"in {term.text}, {term.by.name!r} has a single level: leave by out")
    return levels


def learn_smooths(
    terms: list[SmoothTerm],
    margins: Mapping[str, list[Margin]],
    frame: pd.DataFrame,
    context: Mapping[str, Any],
) -> list[tuple[Smooth, Floats]]:
    """Return one formula's smooths, each with its columns.

    A smooth gives up its constant, and any straight line that a simpler smooth has.
    """
    found: dict[str, tuple[Smooth, Floats]] = {}
    unpenalised: dict[str | None, list[Floats]] = {}  # what the smooths of each `by` span so far
    seen: dict[object, SmoothTerm] = {}
    for term in sorted(terms, key=lambda term: len(term.variables)):
        by = term.by and term.by.name
        twin = seen.setdefault((frozenset(map(str, term.variables)), by), term)
        if twin is not term:
            raise RefusalError(f"{twin.text} and {term.text} smooth the same variables: keep one")
        transforms: dict[str, Any] = {}
        points = points_of(term, frame, context, transforms, is_learning=True)
        levels = _levels(term, frame)
        basis, penalties, can_grow = _basis_for(term, margins[term.text], points)
        width = penalties.shape[1] * len(levels or [None])
        if width > MOST_COLUMNS:
            raise RefusalError(
                f"{term.text} would have {width:,} columns, more than the limit of "
                f"{MOST_COLUMNS:,}: lower k, or merge levels"
            )
        require_room(len(frame), width, term.text)

        raw, is_free = basis(points), ~penalties.any(axis=0)
        is_centred = by is None or levels is not None
        known = unpenalised.setdefault(by, [np.ones((len(frame), 1))] if is_centred else [])
        same = np.eye(raw.shape[1])
        blend = np.hstack(
            [same[:, ~is_free], same[:, is_free] @ _new_directions(raw[:, is_free], known)]
        )
        centre = raw.mean(axis=0) if is_centred else np.zeros(raw.shape[1])
        curve = raw @ blend - centre @ blend
        sizes = np.sqrt(np.einsum("ij,ij->j", curve, curve) / len(curve))
        sizes[sizes == 0] = 1
        blend, curve = blend / sizes, curve / sizes
        known.append(curve[:, (~is_free).sum() :])
        ends = np.array([points.min(axis=0), points.max(axis=0)])
        has_base = any(other.by is None and other.title == term.title for other in terms)
        learned = ends, levels, has_base, transforms, can_grow
        smooth = Smooth(basis, centre, blend, penalties @ blend**2, *learned)
        found[term.text] = smooth, smooth.by_rows(term, frame, curve)
    return [found[term.text] for term in terms]
