"""A model's Dask data: read and checked once, and then kept or read again for each pass."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, Protocol, TypeVar

import numpy as np

from .._data.inputs import Inputs, warn_of_fractions
from .._data.missing import Gaps
from .partitions import Passes, fits_in_memory, mapped, persisted
from .pieces import Census, Piece, Survey

T = TypeVar("T")
Reader = Callable[[Any, bool], tuple[Piece | None, Gaps]]  # a partition, and whether to check it


class Source(Protocol):
    def partitions(self, groups: Sequence[Any] = ()) -> tuple[list[Any], Reader]:
        """Return the lazy partitions, with any labels for clusters, and how to read one."""


def _first_reading(read: Reader, partition: Any) -> tuple[Piece | None, Census]:
    piece, gaps = read(partition, True)
    if piece is None:
        return None, Census(gaps, [0], None)
    weighted = piece.weighted()
    return weighted, Census(gaps, [len(weighted.y)], Survey.of(piece))


def _census(read: Reader, partition: Any) -> Census:
    return _first_reading(read, partition)[1]


def _on_kept(function: Callable[[Piece], T], kept: tuple[Piece, Census]) -> T:
    return function(kept[0])


def _on_read(function: Callable[[Piece], T], read: Reader, numbered: tuple[Any, int]) -> T:
    piece = read(numbered[0], False)[0]
    piece = piece and piece.weighted()
    if piece is None or len(piece.y) != numbered[1]:
        raise ValueError(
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
            counts = mapped(partial(_census, self.read), self.partitions)
        census: Census = passes.run(counts, Census.plus)
        self.gaps, self.sizes, self._survey = census.gaps, census.sizes, census.survey

    @property
    def survey(self) -> Survey:
        assert self._survey is not None
        return self._survey

    def each(self, function: Callable[[Piece], Any]) -> list[Any]:
        """Return a lazy call for each piece that has rows."""
        if self.kept is None:
            numbered = [pair for pair in zip(self.partitions, self.sizes, strict=True) if pair[1]]
            return mapped(partial(_on_read, function, self.read), numbered)
        kept = [piece for piece, size in zip(self.kept, self.sizes, strict=True) if size]
        return mapped(partial(_on_kept, function), kept)

    def stand_in(self, inputs: Inputs, typical: dict[str, Any], stacklevel: int) -> Inputs:
        """Give inputs their counts, and the mean offset and exposure, as `without_rows` does."""
        survey, rows = self.survey, self.gaps.rows - self.gaps.dropped
        if not survey.total_weight:
            raise ValueError("freq_weights are all zero: no data is left")
        if survey.are_fractional:
            warn_of_fractions(survey.total_weight, rows, stacklevel + 1)
        sums = survey.vector_sums.items()
        inputs.vectors = {name: np.full(2, total / survey.total_weight) for name, total in sums}
        inputs.removed = {
            "counts": (rows, survey.total_weight, self.gaps.dropped),
            "typical": {name: tuple(column) for name, column in typical.items()},
            "is_dask": True,
        }
        return inputs
