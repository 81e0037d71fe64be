"""Factors whose levels occur in only some combinations, by design.

Plots lie within sites. A control has no dose and no kind of treatment, beside a factorial of both.
The other combinations do not exist, so they get no coefficient, no prediction and no share in a
marginal mean.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from ..._checks import RefusalError
from ..._core import Floats
from .columns import UnknownLevelError

_SAMPLE = 2000  # rows that show most pairs of factors to be fully crossed
_MOST_CELLS = 10**6
_DEPENDENT = 1e-9  # the share of a column's sum of squares that the others leave unexplained


class Nest(NamedTuple):
    """The combinations of some columns that occur, and the block that each belongs to."""

    levels: dict[str, list[Any]]
    blocks: list[int]

    @property
    def cells(self) -> pd.DataFrame:
        return pd.DataFrame(self.levels, dtype=object)

    @property
    def has_factorial_block(self) -> bool:
        """Whether no column's level follows from the others', as with a control."""
        return all(count > len(set(self.blocks)) for count in self.cells.nunique())

    def require_known(self, frame: pd.DataFrame) -> None:
        names = list(self.levels)
        rows = frame[names].drop_duplicates().astype(object)
        known = set(zip(*self.levels.values(), strict=True))
        for cell in rows.itertuples(index=False, name=None):
            if cell not in known:
                where = " with ".join(f"{n} = {v!r}" for n, v in zip(names, cell, strict=True))
                raise UnknownLevelError(
                    f"the factors {names} are nested, and the fit never saw {where}"
                )


class _Coded(NamedTuple):
    codes: np.ndarray
    levels: list[Any]


def _coded(values: Any) -> _Coded:
    if isinstance(values, pd.Categorical):
        is_used = np.bincount(values.codes.clip(0), minlength=len(values.categories)) > 0
        values = values if is_used.all() else values.remove_unused_categories()
        return _Coded(values.codes, values.categories.tolist())
    codes, levels = pd.Series(values, copy=False).factorize()
    return _Coded(codes, levels.tolist())


def _occurring(columns: list[_Coded]) -> tuple[np.ndarray, ...] | None:
    """Return the codes of the combinations that occur; None if all do."""
    sizes = [len(column.levels) for column in columns]
    for step in dict.fromkeys([len(columns[0].codes) // _SAMPLE + 1, 1]):
        keys = pd.unique(np.ravel_multi_index([column.codes[::step] for column in columns], sizes))
        if len(keys) == np.prod(sizes):
            return None
    return np.unravel_index(np.sort(keys), sizes)


def _complete_blocks(first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
    """Label each pair by its block, if the pairs form separate factorials with no empty cell."""
    block_of_first = np.full(first.max() + 1, second.max())
    np.minimum.at(block_of_first, first, second)
    blocks, block_of_second = block_of_first[first], np.empty(second.max() + 1, dtype=int)
    block_of_second[second] = blocks
    if (block_of_second[second] != blocks).any():
        return None
    cells = np.bincount(block_of_first) @ np.bincount(block_of_second)
    return blocks if cells == len(blocks) else None


def _written_within(name: str, terms: list[frozenset[str]]) -> list[str]:
    """Return the columns that go with this one in every term, as `a` does with `b` in a/b."""
    own, others = [t for t in terms if name in t], [t for t in terms if name not in t]
    always = frozenset.intersection(*own) if own else frozenset()
    return sorted(column for column in always if any(column in term for term in others))


def find_nests(factors: dict[str, Any], sides: Iterable[list[frozenset[str]]]) -> list[Nest]:
    """`sides` holds for each formula the factors that each of its terms reads."""
    coded = {name: _coded(values) for name, values in factors.items()}
    coded = {name: own for name, own in coded.items() if own.codes.min() >= 0}  # none is missing
    found: dict[frozenset[str], Nest] = {}

    def keep(names: Iterable[str], cells: tuple[np.ndarray, ...], blocks: np.ndarray) -> None:
        pairs = zip(names, cells, strict=True)
        levels = {name: [coded[name].levels[code] for code in codes] for name, codes in pairs}
        found.setdefault(frozenset(levels), Nest(levels, blocks.tolist()))

    for pair in combinations(sorted(coded), 2):
        columns = [coded[name] for name in pair]
        cells = _occurring(columns) if max(len(c.levels) for c in columns) > 2 else None
        if cells and (blocks := _complete_blocks(*cells)) is not None:
            keep(pair, cells, blocks)
    for side in sides:
        terms = [term.intersection(coded) for term in side]
        for name in coded if max(map(len, terms), default=0) > 1 else ():
            outer = _written_within(name, terms)
            if outer and (cells := _occurring([coded[n] for n in (*outer, name)])):
                blocks = np.unique(cells[:-1], axis=1, return_inverse=True)[1].ravel()
                keep([*outer, name], cells, blocks)
    return list(found.values())


def _shares(cells: pd.DataFrame, block_keys: list[int]) -> Floats:
    """Give the outermost blocks equal shares, and then the blocks and the cells within each."""
    keys = sorted(block_keys, key=lambda key: cells[key].nunique())
    shares = 1 / cells.groupby(keys)[keys[0]].transform("size") / cells[keys[0]].nunique()
    for depth in range(1, len(keys)):
        shares /= cells.groupby(keys[:depth])[keys[depth]].transform("nunique")
    return shares.to_numpy()


class Hierarchy(NamedTuple):
    """The combinations that exist of columns which nests tie together, with their shares."""

    cells: pd.DataFrame
    shares: Floats
    nests: list[Nest]

    def shapes(self, terms: list[frozenset[str]]) -> bool:
        """Whether a formula is written for these nests, so that it may lose columns to them.

        In `a + b`, with b nested in a, the coefficients of a would mean nothing: that is refused.
        """
        read = frozenset().union(*terms)
        return any(
            any(term.issuperset(nest.levels) for term in terms)
            or (read.issuperset(nest.levels) and nest.has_factorial_block)
            for nest in self.nests
        )


def hierarchies_of(
    nests: list[Nest], chosen: dict[str, list[Any]] | None = None
) -> Iterator[Hierarchy]:
    """Join the nests that share a column. Only the `chosen` levels of a column are kept."""
    left = list(nests)
    while left:
        joined = [left.pop(0)]
        cells = joined[0].cells.join(pd.DataFrame({0: joined[0].blocks}))
        while nest := next((n for n in left if not n.levels.keys().isdisjoint(cells)), None):
            left.remove(nest)
            own = nest.cells.join(pd.DataFrame({len(joined): nest.blocks}))
            shared = [name for name in nest.levels if name in cells]
            sizes = [part.groupby(shared, sort=False).size() for part in (cells, own)]
            if (sizes[0] * sizes[1]).sum() > _MOST_CELLS:
                raise RefusalError(f"the factors nested with {shared} have too many combinations")
            cells = cells.merge(own, on=shared, sort=False)
            joined.append(nest)
        keys = list(range(len(joined)))
        for name in cells.columns.intersection(list(chosen or ())):
            cells = cells[cells[name].isin((chosen or {})[name])].reset_index(drop=True)
        shares = _shares(cells, keys) if len(cells) else np.empty(0)
        yield Hierarchy(cells.drop(columns=keys), shares, joined)


class Aliases(NamedTuple):
    """Which of a design's columns stay, once those of combinations that do not exist are gone."""

    kept: np.ndarray
    # By term: directions of its coefficients that the other terms would take over without it.
    shared: dict[str, Floats]


def find_aliases(
    gram: Floats, terms: list[tuple[str, frozenset[str], slice]], may_go: np.ndarray
) -> Aliases:
    """Leave out each column that `may_go`, if those before it span it.

    Within a term the columns are taken from the last, so that a nest's first level is its baseline.
    """
    scale = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    gram = gram / scale / scale[:, None]
    basis: list[int] = []
    lower, spanned = np.zeros_like(gram), []  # Cholesky's factor, column by column
    for j in (j for _, _, at in terms for j in reversed(range(at.start, at.stop))):
        known = lower[j, : len(basis)]
        if gram[j, j] - known @ known > _DEPENDENT:
            rest = gram[:, j] - lower[:, : len(basis)] @ known
            lower[:, len(basis)] = rest / np.sqrt(rest[j])
            basis.append(j)
        elif may_go[j]:
            spanned.append(j)
    kept, gone = np.setdiff1d(np.arange(len(gram)), spanned), np.array(spanned, dtype=int)
    blends = np.zeros((len(gram), len(gone)))  # the columns that went, in those of the basis
    root = lower[basis, : len(basis)], True
    blends[basis] = linalg.cho_solve(root, gram[basis][:, gone])
    blends[abs(blends) < 1e-7] = 0

    shared = {}
    for name, factors, at in terms:
        is_apart = np.ones(len(gone), dtype=bool)
        for _, others, where in terms:
            is_apart &= ~((factors <= others) & (where.start <= gone) & (gone < where.stop))
        own = kept[(at.start <= kept) & (kept < at.stop)]
        if (blend := blends[own][:, is_apart]).any():
            shared[name] = linalg.orth(blend, 1e-7) / scale[own, None]
    return Aliases(kept, shared)
