"""A pass over the rows, whose chunks share the threads."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial, reduce
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from ..._core.parallel import CHUNK, for_chunks
from .problem import Problem, add

T = TypeVar("T")

_limiting: dict[str, object] = {}


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Chunks already run side by side; BLAS threads on top would nearly double the time."""
    claim = object()
    try:  # wherever an interrupt lands, both the claim and the setting are given back
        if (
            _limiting.setdefault("blas", claim) is not claim
        ):  # another fit has set the limit, and will lift it
            yield
            return
        with _thread_pools().limit(limits=None):
            _thread_pools().limit(limits=1, user_api="blas")
            yield
    finally:
        if _limiting.get("blas") is claim:
            del _limiting["blas"]


def _each_chunk(problem: Problem, function: Callable[[Problem], T]) -> list[T]:
    parts: dict[int, T] = {}

    def task(rows: slice) -> None:
        parts[rows.start] = function(problem.rows(rows))

    for_chunks(task, len(problem.y))
    return [parts[start] for start in sorted(parts)]


def _partition_total(
    problem: Problem, function: Callable[[Problem], T], combine: Callable[[T, T], T]
) -> T:
    if len(problem.y) <= CHUNK:
        return function(problem)
    if not problem.layout.gains_from_threads:
        return problem.total(function, combine)
    # Partial sums are added in order, so the result does not depend on the threads. A group's
    # matrices are all that is held at once.
    group = CHUNK * max(2, 2**24 // (len(problem.names) ** 2 + 1))
    with serial_blas():
        parts = (part for rows in problem.chunks(group) for part in _each_chunk(rows, function))
        return reduce(combine, parts)


def threaded_total(
    problem: Problem, function: Callable[[Problem], T], combine: Callable[[T, T], T] = add
) -> T:
    """As `Problem.total`, for a function that is safe to call from several threads."""
    return problem.gather(partial(_partition_total, function=function, combine=combine), combine)
