"""The covariances between rows that random effects can give, compared by what they span.

The variance of a column a gives the rows of one level the covariance a a', and the covariance of
two columns gives them a b' + b a'. These matrices do not depend on how a model is written. Their
inner products are sums over the cells of two groupings, so none is ever built.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement, compress, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._checks import RefusalError
from ..._core import Floats
from .._fitting.boundaries import Boundary, BoundaryKind
from .._predictors import Grouping
from .design import whitening
from .pattern import is_nested

_ROUNDING = 1e-12  # of inner products, between matrices of length 1
_CONFOUNDED = (
    "the data cannot tell {} apart, so their split is arbitrary. Two groupings may part the rows "
    "alike, or a slope's column may not vary within the groups. Remove one of these effects"
)
_NOT_NESTED = (
    "the smaller model's random effects of {!r} are not nested in this one's: compare their aic"
)
_ALSO_FIXED = (
    "{} cannot be estimated, since the fixed effects already give each level its own value. Make "
    "that factor either fixed or random"
)


class Structure(NamedTuple):
    """One grouping's whitened columns, and the pairs of them that have a parameter."""

    codes: np.ndarray
    columns: Floats
    pairs: np.ndarray  # two rows: each parameter's first column, and its second

    @classmethod
    def of(cls, grouping: Grouping) -> "Structure":
        sets = (range(at.start, at.stop) for at in grouping.correlated)
        pairs = [pair for own in sets for pair in combinations_with_replacement(own, 2)]
        columns = grouping.columns.matrix @ whitening(grouping)
        return cls(grouping.codes, columns, np.array(pairs).T)


def _inner_products(a: Structure, b: Structure) -> Floats:
    cells = a.codes if a is b else pd.factorize(a.codes * (b.codes.max() + 1) + b.codes)[0]
    members = sparse.csr_array((np.ones(len(cells)), (cells, np.arange(len(cells)))))
    sums = np.hstack([members @ (b.columns * column[:, None]) for column in a.columns.T])
    products = (sums.T @ sums).reshape(2 * (a.columns.shape[1], b.columns.shape[1]))
    (i, j), (k, m) = a.pairs[:, :, None], b.pairs[:, None]
    return products[i, k, j, m] + products[i, m, j, k]


def _cosines(structures: list[Structure]) -> tuple[Floats, Floats]:
    """Return the cosines between all the parameters' matrices, and those matrices' lengths."""
    gram = np.block([[_inner_products(a, b) for b in structures] for a in structures])
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    return gram / lengths / lengths[:, None], lengths


def _by_grouping(values: np.ndarray, structures: list[Structure]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([own.pairs.shape[1] for own in structures])[:-1])


def _confounded_columns(groupings: Sequence[Grouping]) -> list[np.ndarray]:
    """Mark each grouping's columns whose variances can be traded for others at no cost."""
    marks = [np.zeros(len(grouping.columns.names), dtype=bool) for grouping in groupings]
    # A serial effect's correlation tells it from any other.
    plain = [(g, mark) for g, mark in zip(groupings, marks, strict=True) if not g.timeline]
    if sum(len(mark) for _, mark in plain) <= 1:
        return marks
    structures = [Structure.of(grouping) for grouping, _ in plain]
    values, vectors = np.linalg.eigh(_cosines(structures)[0])
    is_traded = np.linalg.norm(vectors[:, values < _ROUNDING / 10], axis=1) > 1e-4
    parts = zip(plain, structures, _by_grouping(is_traded, structures), strict=True)
    for (grouping, mark), structure, own in parts:
        mark[structure.pairs[:, own]] = True
        for at in grouping.correlated:  # whitening blends the columns of a set
            mark[at] = mark[at].any()
    return marks


def _is_same_serial(a: Grouping, b: Grouping) -> bool:
    """Whether two serial effects give the same correlations, whatever their labels."""
    assert a.timeline is not None
    assert b.timeline is not None
    if a.timeline.kind != b.timeline.kind or not (
        is_nested(_series(a), _series(b)) and is_nested(_series(b), _series(a))
    ):
        return False
    series, times = _series(a).codes, [g.timeline.times[g.codes] for g in (a, b) if g.timeline]
    first, second = (
        own - (np.bincount(series, own) / np.bincount(series))[series] for own in times
    )
    return bool(abs(first @ second) > (1 - 1e-10) * np.linalg.norm(first) * np.linalg.norm(second))


def _series(serial: Grouping) -> Grouping:
    """Return the random intercept that a serial effect is at a correlation of 1."""
    assert serial.timeline is not None
    series = serial.timeline.series
    return serial._replace(codes=series[serial.codes], size=series[-1] + 1, timeline=None)


def added_variances(large: Sequence[Grouping], small: Sequence[Grouping]) -> int:
    """Return how many of the larger model's parameters are on a boundary in the smaller one.

    A serial effect may be absent there, or at a correlation of 0 or 1.
    """
    added = [grouping for grouping in large if grouping.timeline]
    for grouping in (grouping for grouping in small if grouping.timeline):
        places = [j for j, other in enumerate(added) if _is_same_serial(grouping, other)]
        if not places:
            raise RefusalError(_NOT_NESTED.format(grouping.name))
        del added[places[0]]
    large, small = ([g for g in own if not g.timeline] for own in (large, small))

    def limits(serial: Grouping) -> list[tuple[list[Grouping], int]]:
        is_range = serial.timeline is not None and serial.timeline.kind == "ou"
        return [([], 1), ([serial._replace(timeline=None)], int(is_range)), ([_series(serial)], 1)]

    errors = []
    for choice in product(*map(limits, added)):
        stand_ins = [grouping for own, _ in choice for grouping in own]
        try:
            return _added_plain([*large, *stand_ins], small) + sum(count for _, count in choice)
        except RefusalError as error:
            errors.append(error)
    raise errors[0]


def _added_plain(large: Sequence[Grouping], small: Sequence[Grouping]) -> int:
    """Return how many of the larger model's variances are 0 in the smaller, if that is nested."""
    if not small:
        return sum(len(grouping.columns.names) for grouping in large)
    if not large:
        raise RefusalError(_NOT_NESTED.format(small[0].name))
    outer, inner = ([Structure.of(grouping) for grouping in own] for own in (large, small))
    (cosines, lengths), size = _cosines(outer + inner), sum(s.pairs.shape[1] for s in outer)
    links = cosines[:size, size:]
    blends = np.linalg.lstsq(cosines[:size, :size], links, rcond=_ROUNDING / 100)[0]
    is_apart = 1 - (links * blends).sum(axis=0) > _ROUNDING * (1 + (blends**2).sum(axis=0))
    for grouping, own in zip(small, _by_grouping(is_apart, inner), strict=True):
        if own.any():
            raise RefusalError(_NOT_NESTED.format(grouping.name))
    # The larger model's covariances, where each of the smaller one's effects has some variance.
    is_variance = np.concatenate([s.pairs[0] == s.pairs[1] for s in inner])
    entries = blends @ (is_variance * lengths[size:]) / lengths[:size]
    added = 0
    for structure, own in zip(outer, _by_grouping(entries, outer), strict=True):
        half = np.zeros(2 * structure.columns.shape[1:])
        half[*structure.pairs] = own
        added += int((np.linalg.eigvalsh(half + half.T) < 1e-7 * abs(entries).max()).sum())
    return added


def _in_the_mean(grouping: Grouping, columns: Floats) -> np.ndarray:
    """Mark the effects that the mean's own, whitened columns already give each level."""
    if grouping.size > columns.shape[1]:
        return np.zeros(len(grouping.columns.names), dtype=bool)
    draws = np.random.default_rng(0).normal(size=grouping.size)[grouping.codes]
    effects = grouping.columns.matrix * draws[:, None]
    rest = effects - columns @ np.linalg.lstsq(columns, effects, rcond=None)[0]
    return np.linalg.norm(rest, axis=0) < 1e-9 * np.linalg.norm(effects, axis=0)


def undetermined(
    groupings: list[Grouping], columns: Floats
) -> tuple[list[np.ndarray], list[Boundary]]:
    """Mark each grouping's effects whose variance the data cannot give, and say why."""
    causes = {
        _CONFOUNDED: _confounded_columns(groupings),
        _ALSO_FIXED: [_in_the_mean(grouping, columns) for grouping in groupings],
    }
    boundaries = []
    for message, marks in causes.items():
        pairs = zip(groupings, marks, strict=True)
        if names := [
            f"sd({g.name}: {n})" for g, own in pairs for n in compress(g.columns.names, own)
        ]:
            boundaries.append(Boundary(BoundaryKind.UNIDENTIFIED, names, message.format(names)))
    return [a | b for a, b in zip(*causes.values(), strict=True)], boundaries
