"""A regression whose rows are in partitions."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple, NoReturn, Self, TypeVar

from .._blocks import DISPERSION, MEAN, Block, ones_block
from .._fitting.problem import Problem
from .data import DaskData, Piece
from .partitions import mapped, persisted

T = TypeVar("T")


@dataclass(frozen=True)
class ProblemBuilder:
    """How a piece becomes a problem: as the model's own, which is then changed in steps."""

    model: Problem  # with no rows
    steps: tuple[Callable[[Problem], Problem], ...] = ()

    def __call__(self, piece: Piece) -> Problem:
        blocks = {k: Block(b.matrix, self.model.blocks[k].names) for k, b in piece.blocks.items()}
        if self.model.has_constant_nu:
            blocks[DISPERSION] = ones_block(len(piece.y), "nu")
        rows = replace(
            self.model,
            y=piece.y,
            blocks=dict(sorted(blocks.items())),
            offset=piece.vectors.get("offset"),
            exposure=piece.vectors.get("exposure"),
            weights=piece.vectors.get("freq_weights"),
        )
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
    """Its blocks have no rows, and it has no `y`: code that reaches for them fails at once."""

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
    def of(cls, data: DaskData, stand_in: Problem) -> Self:
        model = stand_in.rows(slice(0))
        blocks = {k: Block(m, model.blocks[k].names) for k, m in data.summary.no_rows.items()}
        model = replace(model, blocks=model.blocks | blocks)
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

    def watched(self) -> AbstractContextManager[Any]:
        return self.data.passes.watched()
