"""A model's Dask data: read and checked once, and then kept or read again for each pass."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from ..._caps import LimitRange
from ..._checks import RefusalError
from ..._core import Floats
from .._data.inputs import (
    Gaps,
    are_fractional,
    censored_rows,
    limit_range,
    require_positive,
    require_response,
    require_vectors,
    warn_of_fractions,
)
from .._data.schema import Typical
from .._linalg.matrices import Matrix, column_ends
from .._predictors import Block, require_finite
from .._rows import Counts, Overview, RowsElsewhere
from .partitions import Passes, fits_in_memory, mapped, persisted

T = TypeVar("T")


class Piece(NamedTuple):
    """The complete rows of a partition."""

    y: Floats
    blocks: dict[int, Block]
    vectors: dict[str, Floats]
    groups: list[Any]  # labels for clusters, if any were asked for
    labels: pd.Index | None

    def weighted(self) -> Self:
        """Drop the labels, and the rows of weight 0."""
        weights = self.vectors.get("freq_weights")
        if weights is None or weights.all():
            return self._replace(labels=None)
        kept = weights > 0
        return type(self)(
            self.y[kept],
            {kind: Block(matrix[kept], names) for kind, (matrix, names) in self.blocks.items()},
            {name: values[kept] for name, values in self.vectors.items()},
            [labels[kept] for labels in self.groups],
            None,
        )

    def check(self, response: str, vector_columns: dict[str, str], is_truncated: bool) -> None:
        assert self.labels is not None
        require_response(self.y, self.vectors, response, vector_columns, self.labels)
        if is_truncated:
            require_positive(self.y, self.vectors, response, self.labels)
        require_finite(self.blocks, self.labels)
        # One partition may well have no weight.
        vectors = {n: v for n, v in self.vectors.items() if n != "freq_weights" or v.any()}
        require_vectors(vectors, vector_columns, self.labels)


class PieceSummary(NamedTuple):
    """What the model keeps of some pieces."""

    total_weight: float
    vector_sums: dict[str, float]
    are_fractional: bool
    censored: int
    limits: LimitRange
    largest_count: float  # among the rows that have weight
    y_ends: Floats
    ends: dict[int, Floats]
    no_rows: dict[int, Matrix]  # each block's matrix, for its type

    @classmethod
    def of(cls, piece: Piece) -> Self:
        weights = piece.vectors.get("freq_weights", np.ones_like(piece.y))
        others = {name: v for name, v in piece.vectors.items() if name in ("offset", "exposure")}
        return cls(
            float(weights.sum()),
            {name: float(weights @ values) for name, values in others.items()},
            are_fractional(weights),
            censored_rows(piece.y, piece.vectors),
            limit_range(piece.y, piece.vectors),
            float(piece.y[weights > 0].max(initial=0)),
            column_ends(piece.y),
            {kind: column_ends(block.matrix) for kind, block in piece.blocks.items()},
            {kind: block.matrix[:0].copy() for kind, block in piece.blocks.items()},
        )

    def plus(self, other: Self) -> Self:
        return self._replace(
            total_weight=self.total_weight + other.total_weight,
            vector_sums={n: total + other.vector_sums[n] for n, total in self.vector_sums.items()},
            are_fractional=self.are_fractional or other.are_fractional,
            censored=self.censored + other.censored,
            limits=self.limits.plus(other.limits),
            largest_count=max(self.largest_count, other.largest_count),
            y_ends=column_ends(np.r_[self.y_ends, other.y_ends]),
            ends={k: column_ends(np.r_[ends, other.ends[k]]) for k, ends in self.ends.items()},
        )


class PartitionCounts(NamedTuple):
    """The first reading of some partitions."""

    gaps: Gaps
    sizes: list[int]  # each one's rows that have weight
    summary: PieceSummary | None  # None if no row is complete

    def plus(self, other: Self) -> Self:
        both = self.summary and other.summary and self.summary.plus(other.summary)
        summary = both or self.summary or other.summary
        return type(self)(self.gaps.plus(other.gaps), self.sizes + other.sizes, summary)


Reader = Callable[[Any, bool], tuple[Piece | None, Gaps]]  # a partition, and whether to check it


class Source(Protocol):
    def partitions(self, groups: Sequence[Any] = ()) -> tuple[list[Any], Reader]:
        """Return the lazy partitions, with any labels for clusters, and how to read one."""


def _first_reading(read: Reader, partition: Any) -> tuple[Piece | None, PartitionCounts]:
    piece, gaps = read(partition, True)
    if piece is None:
        return None, PartitionCounts(gaps, [0], None)
    weighted = piece.weighted()
    return weighted, PartitionCounts(gaps, [len(weighted.y)], PieceSummary.of(piece))


def _counts(read: Reader, partition: Any) -> PartitionCounts:
    return _first_reading(read, partition)[1]


def _on_kept(function: Callable[[Piece], T], kept: tuple[Piece, PartitionCounts]) -> T:
    return function(kept[0])


def _on_read(function: Callable[[Piece], T], read: Reader, numbered: tuple[Any, int]) -> T:
    piece = read(numbered[0], False)[0]
    piece = piece and piece.weighted()
    if piece is None or len(piece.y) != numbered[1]:
        raise RefusalError(
            "the Dask data changed between two passes: give any sampling a random_state, or "
            "persist the data"
        )
    return function(piece)


class DaskData:
    def __init__(self, source: Source, design_bytes: float, passes: Passes) -> None:
        self.source, self.passes = source, passes
        self.partitions, self.read = source.partitions()
        self.kept = None
        if fits_in_memory(design_bytes):
            readings = mapped(partial(_first_reading, self.read), self.partitions)
            self.kept = persisted(readings)
            counts = mapped(itemgetter(1), self.kept)
        else:
            counts = mapped(partial(_counts, self.read), self.partitions)
        counted: PartitionCounts = passes.run(counts, PartitionCounts.plus)
        self.gaps, self.sizes, self._summary = counted.gaps, counted.sizes, counted.summary

    @property
    def summary(self) -> PieceSummary:
        assert self._summary is not None
        return self._summary

    def each(self, function: Callable[[Piece], Any]) -> list[Any]:
        """Return a lazy call for each piece that has rows."""
        if self.kept is None:
            numbered = [pair for pair in zip(self.partitions, self.sizes, strict=True) if pair[1]]
            return mapped(partial(_on_read, function, self.read), numbered)
        kept = [piece for piece, size in zip(self.kept, self.sizes, strict=True) if size]
        return mapped(partial(_on_kept, function), kept)

    def as_rows(self, typical: dict[str, Typical]) -> RowsElsewhere:
        summary, rows = self.summary, self.gaps.rows - self.gaps.dropped
        if not summary.total_weight:
            raise RefusalError("freq_weights are all zero: no data is left")
        if summary.are_fractional:
            warn_of_fractions(summary.total_weight, rows)
        summary.limits.warn_if_capped()
        means = {name: total / summary.total_weight for name, total in summary.vector_sums.items()}
        overview = Overview(float(summary.y_ends[1]), summary.ends, means, typical)
        counts = Counts(rows, summary.total_weight, self.gaps.dropped, summary.censored)
        return RowsElsewhere(counts, overview, True, self)
