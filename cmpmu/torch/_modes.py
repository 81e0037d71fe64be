"""What torch is doing around a call. Its private names are read late, and may be missing."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_transformed() -> bool:
    """Whether a transform of torch.func may be running."""
    try:
        return torch._C._are_functorch_transforms_active()
    except AttributeError:
        return True


def is_dispatch_watched() -> bool:
    """Whether a dispatch mode, such as a compiler's, may be active."""
    try:
        return torch._C._len_torch_dispatch_stack() > 0
    except AttributeError:
        return True


def is_forward_mode() -> bool:
    """Whether tensors may carry tangents."""
    return getattr(forward_ad, "_current_level", 0) >= 0


def have_tangents(*tensors: Tensor | None) -> bool:
    """Whether any of these carries a tangent, as seen from an operator's kernel below autograd."""
    if not is_forward_mode():
        return False
    try:
        autograd = torch._C.DispatchKey.AutogradFunctionality
        seeing: Any = torch._C._SetExcludeDispatchKeyGuard(autograd, False)
    except AttributeError:
        seeing = nullcontext()
    with seeing:
        return any(t is not None and forward_ad.unpack_dual(t)[1] is not None for t in tensors)


def is_exporting() -> bool:
    can_tell = hasattr(torch.compiler, "is_exporting")  # torch 2.6 cannot
    return (can_tell and torch.compiler.is_exporting()) or torch.jit.is_tracing()


def is_eager() -> bool:
    """Whether no transform or tracer is watching."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return not (is_forward_mode() or is_transformed() or is_dispatch_watched())


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being recorded, in which nothing runs yet."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def can_look(tensor: Tensor) -> bool:
    """Whether Python may branch on a tensor's values."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return not (tensor.is_meta or is_transformed() or is_dispatch_watched())


def all_true(mask: Tensor) -> bool:
    """Reduce a mask. Unlike `all`, torch's private form works under vmap."""
    return bool(getattr(torch, "_is_all_true", torch.all)(mask))


@contextmanager
def keeping_modes(model: torch.nn.Module) -> Iterator[None]:
    """Give each submodule its training or evaluation mode back afterwards."""
    modes = {module: module.training for module in model.modules()}
    try:
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def frozen_modes(model: torch.nn.Module) -> dict[torch.nn.Module, bool]:
    """Return the modes within each part that is in evaluation mode and has only frozen weights."""
    modes = {}
    for part in model.modules():
        is_trained = [parameter.requires_grad for parameter in part.parameters()]
        if not part.training and is_trained and not any(is_trained):
            modes.update({module: module.training for module in part.modules()})
    return modes
