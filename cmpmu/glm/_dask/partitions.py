"""Passes over the partitions, on whichever scheduler Dask is set to use."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, TypeVar

import dask
import numpy as np

from ..._progress import Progress
from .._linalg.matrices import memory

T = TypeVar("T")
_FAN_IN = 8
_CACHED_SHARE = 0.25  # of the memory: a fit holds a whitened copy too, and Dask spills from 0.6


def _quietly(function: Callable[..., T], *arguments: Any) -> T:
    with np.errstate(all="ignore"):  # a trial step may leave the range
        return function(*arguments)


def mapped(function: Callable[..., Any], parts: list[Any]) -> list[Any]:
    """Return a lazy call for each part. The function is sent once, and not with each."""
    shared = dask.delayed(function, traverse=False)
    return [dask.delayed(_quietly)(shared, part) for part in parts]


def persisted(parts: list[Any]) -> list[Any]:
    with warnings.catch_warnings():  # as in `Passes.run`
        return list(dask.persist(*parts, optimize_graph=False))


def _worker_limit(dask_worker: Any) -> float | None:
    return dask_worker.memory_manager.memory_limit


def _cluster_memory() -> float:
    if "distributed" in sys.modules:
        client = getattr(dask.base.get_scheduler(), "__self__", None)
        if isinstance(client, sys.modules["distributed"].Client):
            limits = client.run(_worker_limit).values()
            return sum(limit or memory() / len(limits) for limit in limits)
    return memory()


def fits_in_memory(size: float) -> bool:
    return size < _CACHED_SHARE * _cluster_memory()


class Passes:
    """Runs passes over the data, counts them, and shows their progress."""

    def __init__(self) -> None:
        self.count, self.shows_progress = 0, True
        self._tick: Callable[[], None] | None = None

    @contextmanager
    def watched(self) -> Iterator[None]:
        outer = self._tick
        with Progress("Dask", self.shows_progress, "passes") as tick:
            self._tick = outer or tick
            try:
                yield
            finally:
                self._tick = outer

    def run(self, parts: list[Any], combine: Callable[[T, T], T]) -> T:
        """Combine lazy results in a fixed tree, so that the sum does not depend on the workers."""
        while len(parts) > 1:
            groups = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
            parts = mapped(lambda results: reduce(combine, results), groups)
        with warnings.catch_warnings():  # threads that set filters at once can leave them set
            (result,) = dask.compute(parts[0], optimize_graph=False)
        self.count += 1
        if self._tick is not None:
            self._tick()
        return result
