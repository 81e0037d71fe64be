"""Clusters that span partitions. Their totals meet on the workers, a share of them at a time."""

from collections.abc import Callable
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._fitting.covariance import ClusterSums
from .._fitting.problem import Problem
from .._linalg.matrices import Matrix, on_top_of_each_other
from .._linalg.roots import Squares
from .._rows import require_groups
from .columns import ODD, kinds_of, label_keys, require_one_kind
from .data import DaskData, Piece, Reader
from .partitions import mapped
from .problem import PartitionedProblem, ProblemBuilder

_MOST_SHARES = 16


class _Totals(NamedTuple):
    """Some clusters' totals within one partition."""

    keys: np.ndarray
    totals: Matrix  # a row for each key
    kinds: list[frozenset[str]]  # of the partition's labels, for each way of clustering


def _shared_out(
    totals_of: Callable[[Piece, np.ndarray], Matrix],
    ways: list[int],
    shares: int,
    read: Reader,
    partition: Any,
) -> list[_Totals | None]:
    piece = read(partition, False)[0]
    piece = piece and piece.weighted()
    if piece is None or not len(piece.y):
        return [None] * shares
    if missing := sum(int(pd.isna(piece.groups[way]).sum()) for way in ways):
        raise ValueError(f"groups is missing in at least {missing} of the rows that are fitted")
    by_row, kinds = np.zeros(len(piece.y), dtype=np.uint64), []
    for way in ways:
        places, distinct = pd.factorize(piece.groups[way])
        by_row = by_row * ODD + label_keys(distinct)[places]
        kinds.append(kinds_of(distinct))
    codes, keys = pd.factorize(by_row)
    totals, share_of_key = totals_of(piece, codes), keys % np.uint64(shares)
    in_share = (share_of_key == j for j in range(shares))
    return [_Totals(keys[chosen], totals[chosen], kinds) for chosen in in_share]


def _finished(finish: Callable[[Matrix], Any], parts: list[_Totals | None]) -> Any:
    keys, totals, kinds = zip(*filter(None, parts), strict=True)
    for by_partition in zip(*kinds, strict=True):
        require_one_kind("groups", frozenset().union(*by_partition))
    codes, distinct = pd.factorize(np.concatenate(keys))
    places = codes, np.arange(len(codes))
    members = sparse.csr_array((np.ones(len(codes)), places), (len(distinct), len(codes)))
    return finish(members @ on_top_of_each_other(totals))


def _no_totals(piece: Piece, codes: np.ndarray) -> Matrix:
    return np.zeros((codes.max() + 1, 1))


def _totals(sums: ClusterSums, builder: ProblemBuilder, piece: Piece, codes: np.ndarray) -> Matrix:
    return sums(builder(piece), codes)


class DaskClusters:
    def __init__(self, data: DaskData, columns: list[Any], ways: list[int]) -> None:
        self.passes, self.ways = data.passes, ways
        self.partitions, self.read = data.source.partitions(columns)
        self.count = self._run(_no_totals, len, add)
        require_groups("groups", 0, self.count)

    def _run(
        self, totals_of: Callable[..., Matrix], finish: Callable[[Matrix], Any], combine: Any
    ) -> Any:
        shares = min(len(self.partitions), _MOST_SHARES)
        split = partial(_shared_out, totals_of, self.ways, shares, self.read)
        by_partition = mapped(split, self.partitions)
        by_share = [[parts[j] for parts in by_partition] for j in range(shares)]
        return self.passes.run(mapped(partial(_finished, finish), by_share), combine)

    def squares(self, problem: Problem, sums: ClusterSums) -> Squares:
        assert isinstance(problem, PartitionedProblem)
        return self._run(partial(_totals, sums, problem.builder), Squares.of, Squares.plus)
