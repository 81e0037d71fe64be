"""A Triton kernel for one quantity, made from the tensor path."""

import linecache
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _tensor_path
from .printer import scalar_code

BLOCK, WARPS = 128, 4  # one element for each thread
_SOURCE = """
def cmpmu_kernel({arguments}, {strides}, {outputs}, table, size, BLOCK: tl.constexpr):
    places = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    is_inside = places < size
    {body}
"""


class Program(NamedTuple):
    """The kernel takes each argument, each one's stride, each output, the table and the size."""

    kernel: Any
    outputs: int
    table: Callable[[], np.ndarray]


def by_tensors(name: str, logs: bool, *tensors: Tensor) -> Sequence[Tensor]:
    """Return the variance of two parameters; or for a count too, a log pmf and its gradient."""
    if name == "variance":
        return _tensor_path.derivatives(name, logs, None, tensors[0], tensors[1], 0, torch.float32)
    value, first, second = tensors
    return _tensor_path.derivatives(name, logs, value, first, second, 1, torch.float32)


@cache
def program_for(name: str, logs: bool) -> Program:
    import triton

    from . import functions

    arguments = [f"x{j}" for j in range(2 if name == "variance" else 3)]
    code = scalar_code(partial(by_tensors, name, logs), len(arguments))
    strides, outputs = [f"{x}_stride" for x in arguments], [f"out_{v}" for v in code.results]
    loads = (f"v{x[1:]} = tl.load({x} + places * {x}_stride, is_inside, 1.0)" for x in arguments)
    stores = (f"tl.store(out_{v} + places, {v}, is_inside)" for v in code.results)
    source = _SOURCE.format(
        arguments=", ".join(arguments),
        strides=", ".join(strides),
        outputs=", ".join(outputs),
        body="\n    ".join([*loads, *code.lines, *stores]),
    )
    # Triton reads a function's source, which this way needs no file.
    filename, names = f"<cmpmu kernel {name} {logs}>", dict(vars(functions))
    linecache.cache[filename] = len(source), None, source.splitlines(keepends=True), filename
    exec(compile(source, filename, "exec"), names)
    # Triton would compile anew for each kind of size and alignment, which takes seconds.
    kernel = triton.jit(
        names["cmpmu_kernel"],
        do_not_specialize=[*strides, "size"],
        do_not_specialize_on_alignment=[*arguments, *outputs],
    )
    return Program(kernel, len(outputs), lambda: code.table)
