"""A regression whose rows are in partitions, and whose clusters may span them."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields, replace
from functools import partial
from operator import add
from typing import Any, NamedTuple, NoReturn, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from ..._checks import RefusalError
from ..._core import Floats
from .._data.inputs import without_upper
from .._fitting.covariance import ClusterSums
from .._fitting.problem import Problem
from .._linalg.matrices import Matrix, on_top_of_each_other
from .._linalg.roots import Squares
from .._predictors import MEAN
from .._rows import require_groups
from .columns import ODD, kinds_of, label_keys, require_one_kind
from .data import DaskData, Piece, Reader
from .partitions import mapped, persisted

T = TypeVar("T")
_MOST_SHARES = 16


@dataclass(frozen=True)
class ProblemBuilder:
    """How a piece becomes a problem: as the model's own, which is then changed in steps."""

    model: Problem  # with no rows
    steps: tuple[Callable[[Problem], Problem], ...] = ()

    def __call__(self, piece: Piece) -> Problem:
        matrices = {kind: block.matrix for kind, block in piece.blocks.items()}
        vectors = without_upper(piece.vectors) if self.model.upper is None else piece.vectors
        return _in_turn(self.steps, self.model.on_rows(piece.y, matrices, vectors))


def _in_turn(functions: Sequence[Callable[[Any], Any]], value: Any) -> Any:
    for function in functions:
        value = function(value)
    return value


class _Held(NamedTuple):
    """Each partition's problem after the builder's first steps."""

    parts: list[Any]
    steps: int


class PartitionedProblem(Problem):
    """Its predictors have no rows, and it has no `y`: code that reaches for them fails at once."""

    is_in_memory = False
    data: DaskData
    builder: ProblemBuilder
    shape: Problem  # the same with no rows
    made: _Held | None

    def __init__(
        self, data: DaskData, builder: ProblemBuilder, shape: Problem, made: _Held | None = None
    ) -> None:
        own = {field.name: getattr(shape, field.name) for field in fields(Problem)}
        self.__dict__.update(own, y=None, data=data, builder=builder, shape=shape, made=made)

    @classmethod
    def of(cls, data: DaskData, form: Problem) -> Self:
        names = [*data.summary.vector_sums, *(["upper"] if data.summary.censored else [])]
        model = form.on_rows(form.y, data.summary.no_rows, dict.fromkeys(names, form.y))
        return cls(data, ProblemBuilder(model), model)

    def __reduce__(self) -> NoReturn:
        raise TypeError("a function for the workers must not hold the whole problem")

    @property
    def size(self) -> int:
        return sum(self.data.sizes)

    @property
    def total_weight(self) -> float:
        return self.data.summary.total_weight

    @property
    def largest_count(self) -> float:
        return self.data.summary.largest_count

    @property
    def is_known_to_have_an_intercept(self) -> bool:
        low, high = self.data.summary.ends[MEAN]
        return not self.builder.steps and bool(((low == high) & (low != 0)).any())

    def weighted_rows(self) -> Self:
        return self  # no other row is ever read

    def gather(self, function: Callable[[Problem], T], combine: Callable[[T, T], T]) -> T:
        if self.made is None:
            parts = self.data.each(partial(_in_turn, (self.builder, function)))
        else:
            rest = *self.builder.steps[self.made.steps :], function
            parts = mapped(partial(_in_turn, rest), self.made.parts)
        return self.data.passes.run(parts, combine)

    def sample(self, share: float) -> Problem:
        """The same pass finds `reach`, which the solver would soon take another for."""
        sample, self.__dict__["reach"] = self.gather(
            lambda rows: (rows.sample(share), rows.reach),
            lambda a, b: (a[0].followed_by(b[0]), np.maximum(a[1], b[1])),
        )
        return sample

    def held(self) -> Self:
        if self.data.kept is None:
            return self
        made = _Held(persisted(self.data.each(self.builder)), len(self.builder.steps))
        return type(self)(self.data, self.builder, self.shape, made)

    def changed(self, function: Callable[[Any], Any]) -> Self:
        builder = replace(self.builder, steps=(*self.builder.steps, function))
        return type(self)(self.data, builder, function(self.shape), self.made)

    def watched(self, progress: bool | None = None) -> AbstractContextManager[object]:
        if progress is not None:
            self.data.passes.shows_progress = progress
        return self.data.passes.watched()

    def require_in_memory(self, what: str, advice: str) -> None:
        raise RefusalError(f"{what} is not offered for Dask data: {advice}")

    def longest_moves(self, step: Floats, harmless: float) -> dict[int, float]:
        places = {kind: at for kind, at in self.slices.items() if self.is_on_log_scale(kind)}
        bounds = {kind: float(self.reach[at] @ abs(step[at])) for kind, at in places.items()}
        if all(bound <= harmless for bound in bounds.values()):
            return bounds
        return super().longest_moves(step, harmless)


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
        raise RefusalError(f"groups is missing in at least {missing} of the rows that are fitted")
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
    """The clusters' totals meet on the workers, a share of them at a time."""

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
