"""Levels: biases that move quickly under any optimizer, with true gradients and no state.

Adam moves each parameter by about its learning rate a step, which is too slow for a log nu that
starts several units off. So a level is LEVEL_SPEED times the mean of n parameters. It moves
LEVEL_SPEED times as fast as a bias under Adam, and LEVEL_SPEED^2 / n times as fast under SGD.
"""

from typing import Any

import torch
from torch import Tensor, nn

LEVEL_SPEED = 100  # stored heads depend on it
_PARTS = 1000  # 10 times as fast under SGD, which is still stable at its usual rates
_LEAST_PARTS = 64  # for a loss that sums over its outputs, SGD is then at most 156 times as fast


def level_parts(outputs: int) -> int:
    """Return n. A mean over the outputs divides each one's gradient, so they need fewer parts."""
    return max(_PARTS // outputs, _LEAST_PARTS)


def add_levels(outputs: Tensor | None, parts: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a layer's outputs plus the levels, whose parts are on a last axis."""
    sums = parts.sum(-1, dtype=dtype)
    scale = LEVEL_SPEED / parts.shape[-1]
    return scale * sums if outputs is None else outputs.add(sums, alpha=scale)


class _ZeroOnceAllocated(nn.Parameter):
    """A parameter on the meta device, which gives zeros where a loader asks for empty memory."""

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        function = torch.zeros_like if function is torch.empty_like else function
        return nn.Parameter.__torch_function__(function, types, args, kwargs or {})


def bare_parameter(tensor: Tensor) -> nn.Parameter:
    """Return a parameter that is in no layer. transformers would leave one uninitialised."""
    return _ZeroOnceAllocated(tensor) if tensor.is_meta else nn.Parameter(tensor)
