"""The operators that torch's compilers see, with their shape and vmap rules.

Each takes a quantity's name, whether the parameters are logs, the quantity's argument if it
has one, and the two parameters. `first_order` returns the value and both partial derivatives,
`second_order` the three second derivatives, and `query` a value that has no derivative.
With a last argument, `upper`, a log pmf becomes the log probability of the counts up to that.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from . import _cpu_path, _kernel, _tensor_path
from ._modes import have_tangents, is_eager, is_exporting, is_transformed

_force_tensor_path = False  # lets tests and benchmarks send CPU tensors an accelerator's way
_PLAIN_TYPES = Tensor, torch.nn.Parameter
_MAX_FUSED = 2**21  # fused code takes its batch whole; above this, the operator goes in chunks

# Before a log pmf's name, this caps its derivatives at the largest float. They overflow beside a
# point mass, where a mixture gives the component no weight: 0 * inf would make the gradient NaN.
CAPPED = "capped_"

LIBRARY = torch.library.Library("cmpmu", "DEF")


def takes_cpu_route(tensor: Tensor) -> bool:
    """Whether float64 and a look at the values are cheap. Every choice of route asks here."""
    return tensor.is_cpu and not _force_tensor_path


def is_plain(*tensors: Tensor | None) -> bool:
    """Whether these are ordinary CPU tensors, with no transform or tracer watching."""
    if not is_eager():
        return False
    for tensor in tensors:
        if tensor is not None and not (type(tensor) in _PLAIN_TYPES and tensor.is_cpu):
            return False
    return not _force_tensor_path


def result_dtype(*tensors: Tensor | None) -> torch.dtype:
    """Return float64 if any tensor has it, and otherwise float32."""
    for tensor in tensors:
        if tensor is not None and tensor.dtype == torch.float64:
            return torch.float64
    return torch.float32


def _result_shape(value: Tensor | None, first: Tensor, *others: Tensor | None) -> torch.Size:
    shape = first.shape
    for other in (*others, value):
        # Comparing sizes across ranks would tie an exported program to some batch sizes.
        if other is not None and (other.dim() != len(shape) or other.shape != shape):
            shape = torch.broadcast_shapes(shape, other.shape)
    return shape


def _unexpand(tensor: Tensor) -> Tensor:
    """Undo `expand`, so that a repeated parameter is solved once."""
    strides = tensor.stride()
    return tensor[tuple(slice(None if s else 1) for s in strides)] if 0 in strides else tensor


def _path(tensor: Tensor, other: Tensor) -> ModuleType:
    return _cpu_path if takes_cpu_route(tensor) and other.is_cpu else _tensor_path


def should_inline(value: Tensor | None, first: Tensor, second: Tensor) -> bool:
    """Whether to run the float32 tensor path in the open, where a compiler can fuse them."""
    if _path(first, second) is _cpu_path:
        return False
    # A saved program must run on any device, and vmap would hide a batch's size from chunking.
    if is_exporting() or is_transformed():
        return False
    if result_dtype(value, first, second) != torch.float32:
        return False
    return math.prod(_result_shape(value, first, second)) <= _MAX_FUSED


def has_kernel(name: str, value: Tensor | None, first: Tensor, second: Tensor) -> bool:
    """Whether one launch may find a log pmf with its gradient, or a variance without one."""
    return not takes_cpu_route(first) and _kernel.may_run(
        name.removeprefix(CAPPED), value, first, second
    )


def compute(
    order: int,
    name: str,
    logs: bool,
    value: Tensor | None,
    first: Tensor,
    second: Tensor,
    upper: Tensor | None = None,
) -> Any:
    shape, dtype = _result_shape(value, first, second, upper), result_dtype(value, first, second)
    plain_name = name.removeprefix(CAPPED)
    terms: Sequence[Tensor] | None = None
    may_launch = upper is None and order == (0 if value is None else 1)
    if may_launch and has_kernel(name, value, first, second):
        given = (first, second) if value is None else (value, first, second)
        terms = _kernel.run(plain_name, logs, given, shape)
    if terms is None:
        path, first, second = _path(first, second), _unexpand(first), _unexpand(second)
        if order == 0 and value is not None:
            terms = [path.query(name, value.expand(shape), first, second, dtype)]
        else:
            terms = path.derivatives(plain_name, logs, value, first, second, order, dtype, upper)
    if order == 0:
        return terms[0].expand(shape).contiguous()
    if name.startswith(CAPPED):
        most, values = torch.finfo(dtype).max, 2 - order  # only the first order holds the value
        terms = [*terms[:values], *(term.clamp(-most, most) for term in terms[values:])]
    if terms[0].shape != shape:
        terms = [term.expand(shape) for term in terms]
    return terms[0].contiguous(), terms[1].contiguous(), terms[2].contiguous()


def _fake(
    order: int,
    name: str,
    logs: bool,
    value: Tensor | None,
    first: Tensor,
    second: Tensor,
    upper: Tensor | None = None,
) -> Any:
    shape, dtype = _result_shape(value, first, second, upper), result_dtype(value, first, second)
    outputs = tuple(first.new_empty(shape, dtype=dtype) for _ in range(3))
    return outputs if order else outputs[0]


def _batched(
    operator: Callable[..., Any], info: Any, dims: Any, name: str, logs: bool, *tensors: Any
) -> Any:
    """Put each mapped axis in front, and let broadcasting do the rest."""
    pairs = list(zip(tensors, dims[2:], strict=True))
    rank = max(t.dim() - (dim is not None) for t, dim in pairs if t is not None)
    aligned = [
        t if dim is None else t.movedim(dim, 0)[:, *[None] * (rank + 1 - t.dim())]
        for t, dim in pairs
    ]
    outputs = operator(name, logs, *aligned)
    return outputs, (0, 0, 0) if isinstance(outputs, tuple) else 0


def _refuse_tangents(operator: Any, keys: Any, name: str, logs: bool, *tensors: Any) -> Any:
    """torch has no forward-mode rule for an operator, and would silently drop the tangents."""
    if have_tangents(*tensors):
        raise NotImplementedError(
            f"an exported program has no forward-mode derivative of {name}: use backward, or "
            "the module that was exported"
        )
    return operator.redispatch(keys.remove(keys.highestPriorityTypeId()), name, logs, *tensors)


def _define(name: str, order: int, tags: tuple[Any, ...] = ()) -> Any:
    returns = "(Tensor, Tensor, Tensor)" if order else "Tensor"
    tensors = "Tensor? value, Tensor first, Tensor second, Tensor? upper=None"
    LIBRARY.define(
        f"{name}(str name, bool logs, {tensors}) -> {returns}",
        tags=tags,
    )
    LIBRARY.impl(name, partial(compute, order), "CompositeExplicitAutograd")
    operator = getattr(torch.ops.cmpmu, name).default
    torch.library.register_fake(operator, partial(_fake, order), lib=LIBRARY)
    torch.library.register_vmap(operator, partial(_batched, operator), lib=LIBRARY)
    LIBRARY.impl(name, partial(_refuse_tangents, operator), "ADInplaceOrView", with_keyset=True)
    return operator


# Draws, quantiles and refusals look at values, which no CUDA graph can. torch 2.6 lacks the tag.
_SYNCHRONISES = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()
query = _define("query", 0, _SYNCHRONISES)
first_order = _define("first_order", 1)
second_order = _define("second_order", 2)


def _refuse(grad: Tensor, message: str) -> Tensor:
    """Raise if a gradient reaches a quantity that has no derivative."""
    if grad.any():
        raise NotImplementedError(message)
    return torch.zeros_like(grad)


LIBRARY.define("refuse(Tensor grad, str message) -> Tensor", tags=_SYNCHRONISES)
LIBRARY.impl("refuse", _refuse, "CompositeExplicitAutograd")
refuse = torch.ops.cmpmu.refuse.default
torch.library.register_fake(refuse, lambda grad, message: torch.empty_like(grad), lib=LIBRARY)
torch.library.register_vmap(
    refuse, lambda info, dims, grad, message: (refuse(grad, message), dims[0]), lib=LIBRARY
)
