"""One partition's rows as plain arrays, and what is counted while they are read."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..._checks import require_counts
from ..._core import Floats
from .._blocks import Block
from .._data.inputs import are_fractional, require_finite, require_positive, require_vectors
from .._data.missing import Gaps
from .._matrices import Matrix, column_ends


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
        require_counts(self.y, f"the response {response!r}", self.labels)
        if is_truncated:
            require_positive(self.y, response, self.labels)
        require_finite(self.blocks, self.labels)
        # One partition may well have no weight.
        vectors = {n: v for n, v in self.vectors.items() if n != "freq_weights" or v.any()}
        require_vectors(vectors, vector_columns, self.labels)


class Survey(NamedTuple):
    """What the model keeps of some pieces."""

    total_weight: float
    vector_sums: dict[str, float]
    are_fractional: bool
    largest_count: float  # that has weight
    y_ends: Floats
    ends: dict[int, Floats]
    no_rows: dict[int, Matrix]  # each block's matrix, for its type

    @classmethod
    def of(cls, piece: Piece) -> Self:
        weights = piece.vectors.get("freq_weights", np.ones_like(piece.y))
        others = {name: v for name, v in piece.vectors.items() if name != "freq_weights"}
        return cls(
            float(weights.sum()),
            {name: float(weights @ values) for name, values in others.items()},
            are_fractional(weights),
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
            largest_count=max(self.largest_count, other.largest_count),
            y_ends=column_ends(np.r_[self.y_ends, other.y_ends]),
            ends={k: column_ends(np.r_[ends, other.ends[k]]) for k, ends in self.ends.items()},
        )


class Census(NamedTuple):
    """The first reading of some partitions."""

    gaps: Gaps
    sizes: list[int]  # each one's rows that have weight
    survey: Survey | None  # None if no row is complete

    def plus(self, other: Self) -> Self:
        both = self.survey and other.survey and self.survey.plus(other.survey)
        survey = both or self.survey or other.survey
        return type(self)(self.gaps.plus(other.gaps), self.sizes + other.sizes, survey)
