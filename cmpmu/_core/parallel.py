"""Chunks of work over a thread pool.

Numba's own threading layers kill forked children or abort when called from several threads,
so kernels are serial, release the GIL, and share this pool instead.
"""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numba

CHUNK = 8192

_pool: ThreadPoolExecutor


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="cmpmu")


_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def for_chunks(task: Callable[[slice], None], size: int, threads: int | None = None) -> None:
    """Run `task` on consecutive slices that cover range(size)."""
    if size <= CHUNK:
        task(slice(0, size))
        return
    starts = iter(range(0, size, CHUNK))

    def work() -> None:
        for start in starts:
            task(slice(start, start + CHUNK))

    threads = threads or numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    helpers: list[Future[None]] = []
    try:
        for _ in range(min(threads, size // CHUNK) - 1):
            helpers.append(_pool.submit(work))
    except RuntimeError:  # the interpreter is shutting down: this thread does it all
        pass
    try:
        work()
    finally:
        for _ in starts:  # after an interrupt, leave the helpers nothing to do
            pass
    for helper in helpers:
        if not helper.cancel():
            helper.result()
