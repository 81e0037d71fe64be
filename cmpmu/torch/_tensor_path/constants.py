"""The core's arrays as tensors, copied to each device once."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._modes import is_capturing

_copies: dict[tuple[Callable[[], np.ndarray], torch.device, torch.dtype], Tensor] = {}


def is_traced(tensor: Tensor) -> bool:
    """Whether this is a compiler's stand-in for a tensor, and no mere subclass with data."""
    return type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__


def constant(make: Callable[[], np.ndarray], like: Tensor) -> Tensor:
    """Return make() with the device and type of `like`."""
    key = make, like.device, like.dtype
    if key in _copies and not is_traced(like):
        return _copies[key]
    if not is_traced(like) and is_capturing(like.device):  # the copy would hold no values yet
        raise RuntimeError(
            "cmpmu's tables cannot reach a device during the capture of a CUDA graph: run the same "
            "step once before it"
        )
    values = make().astype(np.float64 if like.dtype == torch.float64 else np.float32)
    copy = torch.tensor(values, device=like.device)
    if not is_traced(copy):  # a compiler keeps its own
        _copies[key] = copy
    return copy
