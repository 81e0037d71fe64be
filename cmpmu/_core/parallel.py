"""Chunks of work over a thread pool.

Numba's own threading layers kill forked children or abort when called from several threads,
so kernels are serial, release the GIL, and share this pool instead.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numba

CHUNK = 8192

_pool: ThreadPoolExecutor


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="cmpmu")


_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def for_each(task: Callable[[Any], None], items: Sequence[Any], threads: int | None = None) -> None:
    """Run `task` on every item."""
    waiting = iter(items)

    def work() -> None:
        for item in waiting:
            task(item)

    helpers: list[Future[None]] = []
    try:
        try:
            for _ in range(min(_thread_count(threads), len(items)) - 1):
                helpers.append(_pool.submit(work))
        except RuntimeError:  # the interpreter is shutting down: this thread does it all
            pass
        work()
    finally:
        for _ in waiting:  # after an interrupt, leave the helpers nothing to do
            pass
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def for_chunks(task: Callable[[slice], None], size: int, threads: int | None = None) -> None:
    """Run `task` on consecutive slices that cover range(size)."""
    if size <= CHUNK:
        task(slice(0, size))
        return
    threads = min(_thread_count(threads), size // CHUNK)
    for_each(lambda start: task(slice(start, start + CHUNK)), range(0, size, CHUNK), threads)


def _thread_count(threads: int | None) -> int:
    return threads or numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
