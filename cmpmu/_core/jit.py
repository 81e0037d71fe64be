"""Numba settings shared by every kernel."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import extending
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting (_nrt) would only add atomic operations.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
_SOURCE_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:12]

if hasattr(os, "register_at_fork"):
    # A child forked during another thread's compilation would inherit a lock nobody releases.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


def _jit(function: Function, **options: Any) -> Function:
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return _jit(function, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    """Compile a small helper into each of its callers."""
    return _jit(function, no_cpython_wrapper=True, forceinline=True)


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Define an operation by its LLVM code. Callers leave out its first argument."""
    return cast(Callable[..., Any], extending.intrinsic(function))


def kernel(function: Function) -> Function:
    """Compile an entry point on first use, and cache it on disk where that is possible."""
    # Numba watches the kernel's own file alone; the name keys the cache on its callees too.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    try:
        return _jit(function, cache=True)
    except RuntimeError:  # no writable cache folder
        return _jit(function)
