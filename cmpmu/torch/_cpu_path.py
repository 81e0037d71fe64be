"""CPU tensors through the compiled core, which works in float64, with fewer terms for float32."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .. import _core

_QUERIES: dict[str, Callable[..., np.ndarray]] = {
    "cdf": partial(_core.tail, upper=False),
    "sf": partial(_core.tail, upper=True),
    "icdf": partial(_core.quantile, upper=False),
    "isf": partial(_core.quantile, upper=True),
    "sample": _core.sample,
    "positive_sample": partial(_core.sample, lowest=1),
}


def _array(tensor: Tensor) -> np.ndarray:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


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
    threads = torch.get_num_threads()
    if value is None:
        terms = _core.quantity(name, _array(first), _array(second), order, threads)
        return [torch.from_numpy(term).to(dtype) for term in terms]
    terms = (_core.scores if order == 1 else _core.curvatures)(
        _array(value),
        _array(first),
        _array(second),
        logs=logs,
        form=name,
        upper=None if upper is None else _array(upper),
        is_coarse=order == 1 and dtype == torch.float32,
        threads=threads,
        dtype=np.float64 if dtype == torch.float64 else np.float32,
    )
    return [torch.from_numpy(term) for term in terms[3 * order - 3 : 3 * order]]


def _scores(
    logs: bool, value: np.ndarray, first: np.ndarray, second: np.ndarray
) -> list[np.ndarray]:
    return _core.scores(
        value,
        first,
        second,
        logs=logs,
        is_coarse=first.dtype == np.float32,
        threads=torch.get_num_threads(),
        dtype=first.dtype,
    )


def mixture_scores(
    logs: bool, value: Tensor, first: Tensor, second: Tensor, logits: Tensor
) -> Sequence[Tensor]:
    """Return a mixture's log pmf, and its derivatives in each of the three parameters."""
    values = _array(value)[..., None].repeat(first.shape[-1], -1)
    scores = _scores(logs, values, _array(first), _array(second))
    log_p, slopes = _core.mixture_scores(scores, _array(logits))
    return [torch.from_numpy(array) for array in (log_p, *slopes)]


def robust_scores(
    shares: tuple[float, float], value: Tensor, log_mu: Tensor, shape: Tensor
) -> Sequence[Tensor]:
    """Return the log pmf of one component with a geometric part, and its two derivatives."""
    y, first, second = _array(value), _array(log_mu), _array(shape)
    scores = _scores(True, y, first, second[..., 0])
    arrays = _core.robust_scores(scores, y, first, second, shares)
    return [torch.from_numpy(array) for array in arrays]


def query(name: str, value: Tensor, mu: Tensor, nu: Tensor, dtype: torch.dtype) -> Tensor:
    result = _QUERIES[name](_array(value), _array(mu), _array(nu), threads=torch.get_num_threads())
    return torch.from_numpy(result).to(dtype)
