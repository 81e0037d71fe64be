"""A regression whose rows are in partitions."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple, NoReturn, Self, TypeVar

from ..._core import Floats
from .._fitting.problem import Problem
from .._predictors import MEAN
from .data import DaskData, Piece
from .partitions import mapped, persisted

T = TypeVar("T")


@dataclass(frozen=True)
class ProblemBuilder:
    """How a piece becomes a problem: as the model's own, which is then changed in steps."""

    model: Problem  # with no rows
    steps: tuple[Callable[[Problem], Problem], ...] = ()

    def __call__(self, piece: Piece) -> Problem:
        matrices = {kind: block.matrix for kind, block in piece.blocks.items()}
        rows = self.model.on_rows(piece.y, matrices, piece.vectors)
        return _in_turn(self.steps, rows)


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
        model = form.on_rows(
            form.y, data.summary.no_rows, dict.fromkeys(data.summary.vector_sums, form.y)
        )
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
        raise ValueError(f"{what} is not offered for Dask data: {advice}")

    def longest_moves(self, step: Floats, harmless: float) -> dict[int, float]:
        places = {kind: at for kind, at in self.slices.items() if self.is_on_log_scale(kind)}
        bounds = {kind: float(self.reach[at] @ abs(step[at])) for kind, at in places.items()}
        if all(bound <= harmless for bound in bounds.values()):
            return bounds
        return super().longest_moves(step, harmless)
