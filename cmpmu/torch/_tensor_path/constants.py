"""The core's arrays as tensors, copied to each device once."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_copies: dict[tuple[Callable[[], np.ndarray], torch.device, torch.dtype], Tensor] = {}


def is_traced(tensor: Tensor) -> bool:
    """Whether this is a compiler's stand-in for a tensor, and no mere subclass with data."""
    return type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__


def constant(make: Callable[[], np.ndarray], like: Tensor) -> Tensor:
    """Return make() with the device and type of `like`."""
    key = make, like.device, like.dtype
    if key in _copies and not is_traced(like):
        return _copies[key]
    values = make().astype(np.float64 if like.dtype == torch.float64 else np.float32)
    copy = torch.tensor(values, device=like.device)
    if not is_traced(copy):  # a compiler keeps its own
        _copies[key] = copy
    return copy
