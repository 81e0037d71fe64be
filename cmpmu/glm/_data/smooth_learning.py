"""What a formula's smooths learn from the fitted rows: bases, centres, and which lines to keep."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import RefusalError
from ..._core import Floats
from .._linalg.eigenvectors import gram_schmidt
from .._linalg.matrices import require_room
from .._linalg.roots import spans, stack_triangle
from . import splines
from .packed_dates import warn_of_packed_dates
from .smooth_syntax import Margin, SmoothTerm
from .smooths import Smooth, points_of

MOST_COLUMNS = 2000  # of one term, over all the levels of its `by`
_DEPENDENT = 1e-7  # the share of a column's length that others leave unexplained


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


def _levels(term: SmoothTerm, frame: pd.DataFrame) -> list[Any] | None:
    if term.by is None or not (term.by.is_level or frame[term.by.name].dtype.kind != "f"):
        return None
    levels = pd.Categorical(frame[term.by.name]).categories.tolist()
    if len(levels) < 2:
        raise RefusalError(f"in {term.text}, {term.by.name!r} has a single level: leave by out")
    return levels


def _row_shares(weights: Floats | None, rows: int) -> Floats:
    """Return weights that add up to 1. Bad ones count as equal, until they are refused."""
    if weights is None or not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        return np.full(rows, 1 / rows)
    return weights / weights.sum()


def _sizes(columns: Floats, shares: Floats) -> Floats:
    """Return each column's root mean square, or 1 if it cannot be divided by that."""
    sizes = np.sqrt(np.einsum("i,ij,ij->j", shares, columns, columns))
    return np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)


def _size_of_by(values: Floats, shares: Floats) -> float:
    """Return the root mean square, also where the squares would leave the range of floats."""
    largest = abs(values).max()
    if not 0 < largest < np.inf:
        return 1.0  # such a column is refused later
    return float(largest * _sizes(values[:, None] / largest, shares)[0])


def _independent(columns: Floats, known: list[Floats], shares: Floats) -> list[int]:
    """Return the columns that add to the known ones and to those before them.

    All have a size of about 1.
    """
    triangle = stack_triangle(np.hstack([*known, columns]) * np.sqrt(shares)[:, None])
    first = triangle.shape[1] - columns.shape[1]
    kept: list[int] = []
    for j, column in enumerate(triangle.T[first:]):
        others = np.hstack([triangle[:, :first], triangle[:, first:][:, kept]])
        explained = others @ np.linalg.lstsq(others, column, rcond=_DEPENDENT)[0]
        if np.linalg.norm(column - explained) > _DEPENDENT:
            kept.append(j)
    return kept


def _blend(
    raw: Floats, centre: Floats, is_free: np.ndarray, known: list[Floats], shares: Floats
) -> Floats:
    """Keep the penalised functions, and then the free ones that are new, made orthogonal."""
    free = raw[:, is_free]
    new = np.flatnonzero(is_free)[_independent(free / _sizes(free, shares), known, shares)]
    triangle = gram_schmidt((raw[:, new] - centre[new]) * np.sqrt(shares)[:, None])[1]
    same = np.eye(raw.shape[1])
    return np.hstack([same[:, ~is_free], same[:, new] @ np.linalg.inv(triangle)])


def _lines_at_level(
    is_level: np.ndarray, lines: Floats, known: list[Floats], shares: Floats, plain: Floats
) -> list[int]:
    """Return the unpenalised columns that one level's rows can tell from what else it has."""
    if not shares[is_level].any():
        return list(range(lines.shape[1]))
    shares = shares[is_level] / shares[is_level].sum()
    ones, *earlier = (columns[is_level] for columns in known)
    kept = _independent(lines[is_level], [ones, *earlier], shares)
    if len(kept) == lines.shape[1] or spans(plain, is_level[:, None].astype(float)):
        return kept
    return _independent(lines[is_level], earlier, shares)  # a line may serve as its height


def _columns_by_level(
    term: SmoothTerm,
    smooth: Smooth,
    by: pd.Series,
    points: Floats,
    lines_at: Callable[[np.ndarray], list[int]],
) -> list[list[int]] | None:
    """Return the columns that each level keeps, or None if each keeps all.

    A level in which a variable has one value, as a control has one dose, can have no slope in it.
    """
    width = smooth.blend.shape[1]
    bends = list(range(smooth.penalties.any(axis=0).sum()))
    by_level = []
    for level in smooth.known_levels or ():
        is_level = (by == level).to_numpy()
        kept = bends + [len(bends) + j for j in lines_at(is_level)]
        is_one_point = not np.ptp(points[is_level], axis=0).any()
        by_level.append([] if is_one_point and len(kept) < width else kept)
    if smooth.has_base and len(by_level.pop(0)) < width:
        raise RefusalError(
            f"in {term.text}, the first level of {by.name!r} has too few distinct values for the "
            f"curve from which the others differ: put another level first, or remove {term.title}"
        )
    if not any(by_level):
        raise RefusalError(
            f"in {term.text}, the levels of {by.name!r} have one value each, so they can have no "
            "curves: remove the term"
        )
    return None if all(len(kept) == width for kept in by_level) else by_level


def _require_room(term: SmoothTerm, rows: int, width: int) -> None:
    if width > MOST_COLUMNS:
        raise RefusalError(
            f"{term.text} would have {width:,} columns, more than the limit of "
            f"{MOST_COLUMNS:,}: lower k, or merge levels"
        )
    require_room(rows, width, term.text)


def learn_smooths(
    terms: list[SmoothTerm],
    margins: Mapping[str, list[Margin]],
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    plain: Floats,
    weights: Floats | None,
) -> list[tuple[Smooth, Floats]]:
    """Return one formula's smooths, each with its columns. `plain` holds its other terms' columns.

    A smooth gives up its constant, and any straight line that a simpler smooth has. Centres and
    sizes are weighted, so that weights give the same columns as repeated rows.
    """
    shares = _row_shares(weights, len(frame))
    learned: dict[str, tuple[Smooth, Floats]] = {}
    unpenalised: dict[str | None, list[Floats]] = {}  # what the smooths of each `by` span so far
    seen: dict[object, SmoothTerm] = {}
    for term in sorted(terms, key=lambda term: len(term.variables)):
        by = None if term.by is None else term.by.name
        twin = seen.setdefault((frozenset(map(str, term.variables)), by), term)
        if twin is not term:
            raise RefusalError(f"{twin.text} and {term.text} smooth the same variables: keep one")
        transforms: dict[str, Any] = {}
        points = points_of(term, frame, context, transforms, is_learning=True)
        for variable, values in zip(term.variables, points.T, strict=True):
            if variable.expr in frame and frame[variable.expr].dtype.kind == "f":
                warn_of_packed_dates(variable.expr, values)
        levels = _levels(term, frame)
        basis, penalties, can_grow = _basis_for(term, margins[term.text], points)
        _require_room(term, len(frame), penalties.shape[1] * len(levels or [None]))

        raw = basis(points)
        is_free = penalties.sum(axis=0) == 0
        is_centred = by is None or levels is not None
        known = unpenalised.setdefault(by, [np.ones((len(frame), 1))] if is_centred else [])
        centre = shares @ raw if is_centred else np.zeros(raw.shape[1])
        blend = _blend(raw, centre, is_free, known, shares)
        curve = raw @ blend - centre @ blend
        sizes = _sizes(curve, shares)
        blend /= sizes
        curve /= sizes
        penalties = penalties @ blend**2
        lines = curve[:, (~is_free).sum() :].copy()
        if not is_centred:  # the columns then have a size of about 1 in any unit of `by`
            unit = _size_of_by(frame[by].to_numpy(float), shares)
            blend /= unit
            curve /= unit

        ends = np.array([points.min(axis=0), points.max(axis=0)])
        has_base = any(other.by is None and other.title == term.title for other in terms)
        smooth = Smooth(
            basis, centre, blend, penalties, ends, levels, has_base, transforms, can_grow
        )
        if levels is not None:
            at_level = partial(
                _lines_at_level, lines=lines, known=known, shares=shares, plain=plain
            )
            by_level = _columns_by_level(term, smooth, frame[by], points, at_level)
            smooth = smooth._replace(columns_by_level=by_level)
        known.append(lines)
        learned[term.text] = smooth, smooth.by_rows(term, frame, curve)
    return [learned[term.text] for term in terms]
