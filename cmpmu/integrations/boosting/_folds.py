"""The rows that each model trains on, and the rows that judge it."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.model_selection import BaseCrossValidator, GroupKFold, KFold, check_cv

from ..._core import Floats

Splitter: TypeAlias = int | BaseCrossValidator | Iterable[tuple[ArrayLike, ArrayLike]]


@dataclass
class Folds:
    splits: list[tuple[np.ndarray, np.ndarray]]  # training and held-out rows, in rising order
    rows: int

    @cached_property
    def times_held_out(self) -> np.ndarray:
        held_out = np.concatenate([held for _, held in self.splits])
        return np.bincount(held_out, minlength=self.rows)

    @property
    def is_balanced(self) -> bool:
        """Whether all rows are held out equally often, so that the folds' average suits them."""
        return not np.ptp(self.times_held_out)

    def within(self, kept: np.ndarray) -> Self:
        """Return the folds for these rows alone, without those that have an empty side."""
        splits = [
            (np.flatnonzero(np.isin(kept, training)), np.flatnonzero(np.isin(kept, held)))
            for training, held in self.splits
        ]
        return type(self)([split for split in splits if all(map(len, split))], len(kept))


def _random_folds(number: int, rows: int, groups: np.ndarray | None, seed: int) -> Folds:
    """Return shuffled folds, or folds of whole groups."""
    splitter = KFold(number, shuffle=True, random_state=seed)
    if groups is not None:
        splitter = GroupKFold(number)
    return Folds(list(splitter.split(np.arange(rows), groups=groups)), rows)


def _folds_by_level(number: int, codes: Floats, seed: int) -> Folds:
    """Return shuffled folds that share out the rows of each level.

    A level that one fold holds out whole is new to that fold's trees, and the error would pass
    for dispersion. The factor with the most levels to share out comes first.
    """
    shared = [(np.unique(column, return_counts=True)[1] > 1).sum() for column in codes.T]
    shuffled = np.random.default_rng(seed).permutation(len(codes))
    order = np.lexsort([shuffled, *codes.T[np.argsort(shared, kind="stable")]])
    fold = np.argsort(order) % number
    splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(number)]
    return Folds(splits, len(codes))


def spare_folds(rows: int, groups: np.ndarray | None, seed: int) -> Folds:
    """Return up to three random folds, or none if the rows cannot be divided."""
    number = min(3, rows if groups is None else len(np.unique(groups)))
    return _random_folds(number, rows, groups, seed) if number > 1 else Folds([], rows)


def read_folds(
    cv: Splitter,
    features: Floats | sparse.csr_matrix,
    categorical: list[int],
    y: Floats,
    groups: np.ndarray | None,
    kept: np.ndarray,
    seed: int,
) -> Folds:
    """Return the folds that `cv` makes, with rows numbered by their place in `kept`."""
    if isinstance(cv, Integral):
        if categorical and groups is None and 2 <= int(cv) <= len(kept):
            return _folds_by_level(int(cv), features[:, categorical][kept], seed)
        return _random_folds(int(cv), len(kept), None if groups is None else groups[kept], seed)
    rows, splits = np.arange(len(y)), list(check_cv(cv).split(features, y, groups))
    try:
        splits = [(rows[training], rows[held]) for training, held in splits]
    except IndexError as error:
        raise ValueError(f"cv must give positions among the {len(y)} rows: {error}") from None
    folds = Folds(splits, len(y)).within(kept)
    if not folds.splits:
        raise ValueError("cv must give a split with training and held-out rows of weight above 0")
    if any(np.isin(held, training).any() for training, held in folds.splits):
        warnings.warn(
            "cv trains on rows that it holds out, so the trees overfit and nu is too high",
            stacklevel=3,
        )
    return folds
