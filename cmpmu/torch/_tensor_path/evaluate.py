"""Broadcasting and chunking, so that memory stays O(n) and each pair is solved once."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._core import state as col
from ..._core.formulas import FORMULAS
from ..._core.state import State
from .likelihood import log_prob_terms
from .sampling import sample
from .solver import solve
from .tails import quantile, tail


def _in_chunks(function: Callable[..., Sequence[Tensor | None]], *tensors: Tensor) -> list[Tensor]:
    tensors = torch.broadcast_tensors(*tensors)
    # A chunk's nodes should fit a CPU's cache, but keep an accelerator busy.
    size = 2**11 if tensors[0].is_cpu else 2**16
    chunks = zip(*(tensor.reshape(-1).split(size) for tensor in tensors), strict=True)
    parts = [[out for out in function(*chunk) if out is not None] for chunk in chunks]
    return [torch.cat(outs).view(tensors[0].shape) for outs in zip(*parts, strict=True)]


def _solve(first: Tensor, second: Tensor, width: int, logs: bool = False) -> list[Tensor]:
    return _in_chunks(lambda a, b: solve(a, b, width, logs), first, second)


def derivatives(
    name: str,
    logs: bool,
    value: Tensor | None,
    first: Tensor,
    second: Tensor,
    order: int,
    dtype: torch.dtype,
) -> Sequence[Tensor]:
    first, second = first.to(dtype), second.to(dtype)
    if value is None:
        formula = FORMULAS[name]
        return formula.terms(torch, State(*_solve(first, second, formula.widths[order])), order)
    return _in_chunks(
        lambda y, *columns: log_prob_terms(y, State(*columns), logs, name, order),
        value.to(first.device, dtype),
        *_solve(first, second, col.FOR_SCORES if order == 1 else col.FOR_HESSIAN, logs),
    )


def query(name: str, value: Tensor | None, mu: Tensor, nu: Tensor, dtype: torch.dtype) -> Tensor:
    if value is None:
        return derivatives(name, False, None, mu, nu, 0, dtype)[0]
    functions: dict[str, Callable[[Tensor, State], Tensor]] = {
        "cdf": lambda k, state: tail(k.to(dtype), state, upper=False),
        "sf": lambda k, state: tail(k.to(dtype), state, upper=True),
        "icdf": lambda q, state: quantile(q.to(dtype), state, upper=False),
        "isf": lambda q, state: quantile(q.to(dtype), state, upper=True),
        "sample": lambda seeds, state: sample(seeds, state, lowest=0),
        "positive_sample": lambda seeds, state: sample(seeds, state, lowest=1),
    }
    columns = _solve(mu.to(dtype), nu.to(dtype), col.FOR_VARIANCE)
    return _in_chunks(
        lambda x, *chunk: [functions[name](x, State(*chunk))], value.to(mu.device), *columns
    )[0]
