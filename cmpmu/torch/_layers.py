"""Calling a head's layers in full precision."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, distributed, nn

from ._functions import is_within
from ._ops import is_plain, result_dtype

Result = TypeVar("Result")

_MAX_FEATURE = 1e18  # so that a product with the weights, or with a gradient, stays finite


def in_full_precision(
    function: Callable[[Tensor, Tensor | None], Result], features: Tensor, offset: Tensor | None
) -> Result:
    """Call a function with autocast off: bfloat16 would move a mean of 1e4 by three deviations."""
    kind = "cpu" if features.is_cpu else features.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        with torch.autocast(kind, enabled=False):
            return function(features, offset)
    return function(features, offset)


def shardable(outputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """Return outputs that are no views, where `fully_shard` may be at work.

    It frees the memory of a parameter after the forward pass, and warns of any other view.
    """
    if not (distributed.is_available() and distributed.is_initialized()):
        return outputs
    return tuple(output.clone() for output in outputs)


def _call_widened(layer: nn.Module, features: Tensor) -> Tensor:
    """Call a layer of half precision in float32."""
    state = dict([*layer.named_parameters(), *layer.named_buffers()])
    widened = {name: t.float() for name, t in state.items() if t.is_floating_point()}
    output = torch.func.functional_call(layer, widened, (features,))
    for name, buffer in layer.named_buffers():  # a spectral norm updates its own
        if widened.get(name, buffer) is not buffer:
            buffer.copy_(widened[name].detach())
    return output


def _any_parameter(layer: nn.Module) -> Tensor | None:
    """Return a tensor with the type of a layer's weights. A quantised layer has none."""
    bias = getattr(layer, "bias", None)
    if isinstance(bias, nn.Parameter):
        return bias
    # DataParallel's copies of a layer hold plain tensors.
    return next(layer.parameters(), bias if isinstance(bias, Tensor) else None)


class Layers:
    """Calls a head's layers on one batch of features."""

    def __init__(
        self, mu_layer: nn.Module, features: Tensor, offset: Tensor | None, outputs: int | None
    ) -> None:
        if not (offset is None or isinstance(offset, Tensor)):
            raise TypeError(f"offset must be a tensor, not {type(offset).__name__}")
        parameter = _any_parameter(mu_layer)
        self.outputs = outputs
        self.dtype = result_dtype(parameter)
        self.is_half = parameter is not None and parameter.dtype != self.dtype
        if features.dtype != self.dtype:
            features = features.to(self.dtype)
        # On a CPU, a look at the values costs less than clamping them.
        self.may_look = is_plain(features, parameter, offset)
        if not (self.may_look and is_within(features, -_MAX_FEATURE, _MAX_FEATURE)):
            features = features.clamp(-_MAX_FEATURE, _MAX_FEATURE)
        self.features = features

    def _call(self, layer: nn.Module, inputs: Tensor) -> Tensor:
        return _call_widened(layer, inputs) if self.is_half else layer(inputs)

    def value(self, layer: nn.Module) -> Tensor:
        """Return one number for each count."""
        output = self._call(layer, self.features)
        return output.squeeze(-1) if self.outputs is None else output

    def vector(self, layer: nn.Module) -> Tensor:
        """Return several numbers for each count, on a last axis."""
        output = self._call(layer, self.features)
        return output if self.outputs is None else output.unflatten(-1, (self.outputs, -1))
