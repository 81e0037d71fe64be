"""Numba settings shared by every kernel."""

import contextlib
import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import extending

Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
# Two versions of Numba round differently, and would write to the same files from one checkout.
_SOURCE_DIGEST = hashlib.sha256(_SOURCES + numba.__version__.encode()).hexdigest()[:12]
_config: Any = numba.config
_overriding = threading.RLock()


def _known(**options: Any) -> dict[str, Any]:
    """Return those of Numba's undocumented options that it still has. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# Kernels allocate nothing, so reference counting (_nrt) would only add atomic operations.
_OPTIONS = _known(_nrt=False, no_cfunc_wrapper=True, no_rewrites=True)

with contextlib.suppress(ImportError, AttributeError):
    from numba.core.compiler_lock import global_compiler_lock

    # A child forked during another thread's compilation would inherit a lock nobody releases.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Lanes have no Python form, so NUMBA_DISABLE_JIT can apply only to other people's code."""
    with _overriding:
        setting = _config.DISABLE_JIT
        try:
            _config.DISABLE_JIT = 0
            yield
        finally:
            _config.DISABLE_JIT = setting


def _jit(function: Function, **options: Any) -> Function:
    with _jit_enabled():
        compile_lazily = numba.njit(nogil=True, error_model="numpy", **_OPTIONS, **options)
        return cast(Function, compile_lazily(function))


def _shielded(compile_now: Callable[..., Any]) -> Callable[..., Any]:
    """Compile in another thread: Ctrl-C inside Numba can leave its registries broken for good."""

    def wait_for(*arguments: Any) -> Any:
        worker = ThreadPoolExecutor(1, thread_name_prefix="cmpmu-compile")
        try:
            job = worker.submit(compile_now, *arguments)
        except RuntimeError:  # the interpreter is shutting down
            return compile_now(*arguments)
        worker.shutdown(wait=False)
        return job.result()

    return wait_for


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return _jit(function, **_known(no_cpython_wrapper=True))


def inlined(function: Function) -> Function:
    """Compile a small helper into each of its callers."""
    return _jit(function, **_known(no_cpython_wrapper=True, forceinline=True))


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Define an operation by its LLVM code. Callers leave out its first argument."""
    return cast(Callable[..., Any], extending.intrinsic(function))


def kernel(function: Function) -> Function:
    """Compile an entry point on first use, and cache it on disk where that is possible."""
    # Numba watches the kernel's own file alone; the name keys the cache on its callees too.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    try:
        compiled: Any = _jit(function, cache=True)
    except RuntimeError:  # no writable cache folder
        compiled = _jit(function)
    if hasattr(compiled, "_compile_for_args"):
        compiled._compile_for_args = _shielded(compiled._compile_for_args)
    return cast(Function, _jit_enabled()(compiled)) if _config.DISABLE_JIT else compiled
