"""Broadcasting and chunking, so that memory stays O(n) and each pair is solved once."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..._core import state as col
from ..._core.formulas import FORMULAS
from ..._core.state import State
from . import solver, split
from .constants import is_traced
from .intervals import interval_terms
from .likelihood import log_prob_terms
from .sampling import sample
from .tails import quantile, tail

_LIGHT_CHUNK, _HEAVY_CHUNK = 2**18, 2**16


def _in_chunks(
    function: Callable[..., Sequence[Tensor | None]], *tensors: Tensor, is_light: bool = False
) -> list[Tensor]:
    """Apply a function of flat tensors. One that `is_light` has no long sum."""
    if any(tensor.shape != tensors[0].shape for tensor in tensors):
        tensors = torch.broadcast_tensors(*tensors)
    shape = tensors[0].shape
    flat = tensors if len(shape) == 1 else [tensor.reshape(-1) for tensor in tensors]
    size = _LIGHT_CHUNK if is_light else _HEAVY_CHUNK
    if is_traced(flat[0]) or flat[0].shape[0] <= size:  # chunks would multiply a compiler's work
        outs = [out for out in function(*flat) if out is not None]
    else:
        chunks = zip(*(tensor.split(size) for tensor in flat), strict=True)
        parts = [[out for out in function(*chunk) if out is not None] for chunk in chunks]
        outs = [torch.cat(pieces) for pieces in zip(*parts, strict=True)]
    return outs if len(shape) == 1 else [out.view(shape) for out in outs]


def _solve(first: Tensor, second: Tensor, width: int, logs: bool = False) -> list[Tensor]:
    if first.dtype == torch.float32 and width <= col.FOR_SCORES:
        return _in_chunks(partial(split.solve, logs=logs), first, second, is_light=True)
    return _in_chunks(partial(solver.solve, width=width, logs=logs), first, second)


def derivatives(
    name: str,
    logs: bool,
    value: Tensor | None,
    first: Tensor,
    second: Tensor,
    order: int,
    dtype: torch.dtype,
    upper: Tensor | None = None,
) -> Sequence[Tensor]:
    first, second = first.to(dtype), second.to(dtype)
    if value is None:
        formula = FORMULAS[name]
        state = State(*_solve(first, second, formula.widths[order]))
        if name == "mode" and dtype == torch.float32:  # ties need more slack than in float64
            state = state._replace(tilt=state.tilt + 2e-6 / (1 + state.variance.sqrt()))
        return formula.terms(torch, state, order)
    value = value.to(first.device, dtype)
    columns = _solve(first, second, col.FOR_SCORES if order == 1 else col.FOR_HESSIAN, logs)
    if upper is not None:
        return _in_chunks(
            lambda y, last, *state: interval_terms(y, last, State(*state), logs, name, order),
            value,
            upper.to(first.device, dtype),
            *columns,
        )
    return _in_chunks(
        lambda y, *state: log_prob_terms(y, State(*state), logs, name, order),
        value,
        *columns,
        is_light=True,
    )


def query(name: str, value: Tensor, mu: Tensor, nu: Tensor, dtype: torch.dtype) -> Tensor:
    functions: dict[str, Callable[[Tensor, State], Tensor]] = {
        "cdf": lambda k, state: tail(k.to(dtype), state, upper=False),
        "sf": lambda k, state: tail(k.to(dtype), state, upper=True),
        "icdf": lambda q, state: quantile(q.to(dtype), state, upper=False),
        "isf": lambda q, state: quantile(q.to(dtype), state, upper=True),
        "sample": lambda seeds, state: sample(seeds, state, lowest=0),
        "positive_sample": lambda seeds, state: sample(seeds, state, lowest=1),
    }
    columns = _solve(mu.to(dtype), nu.to(dtype) + 0, col.FOR_VARIANCE)  # adding 0 clears -0
    return _in_chunks(
        lambda x, *chunk: [functions[name](x, State(*chunk))], value.to(mu.device), *columns
    )[0]
