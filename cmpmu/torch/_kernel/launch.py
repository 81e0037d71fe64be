"""When the kernel runs: on a GPU where it has once agreed with the tensor path."""

import os
import threading
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._modes import is_capturing, is_eager
from .._tensor_path.constants import constant

if TYPE_CHECKING:
    from .program import Program

SWITCH = "CMPMU_DISABLE_TRITON"
_DEVICE_TYPES = ("cuda",)  # which includes AMD's
_NAMES = "log_prob", "truncated_log_prob", "hurdle_log_prob", "variance"
_PLAIN_TYPES = Tensor, torch.nn.Parameter
_TOLERANCE = 1e-3  # the two round differently, and a wrong kernel is wrong by far more

_checked: dict[tuple[torch.device, str, bool], "Program"] = {}
_failed: set[torch.device] = set()
_first_use = threading.Lock()


def may_run(name: str, value: Tensor | None, first: Tensor, second: Tensor) -> bool:
    """Whether a kernel may serve these tensors. No transform or tracer could see into it."""
    device = first.device
    if device.type not in _DEVICE_TYPES or device in _failed or name not in _NAMES:
        return False
    for tensor in (first, second) if value is None else (value, first, second):
        if type(tensor) not in _PLAIN_TYPES or tensor.dtype == torch.float64:
            return False
    is_off = os.environ.get(SWITCH, "0") not in ("", "0")
    return second.device == device and not is_off and is_eager()


def _launch(program: "Program", tensors: Sequence[Tensor], shape: torch.Size) -> list[Tensor]:
    from .program import BLOCK, WARPS

    device, flat, strides = tensors[-1].device, [], []
    for tensor in tensors:
        if tensor.dtype != torch.float32 or tensor.device != device or tensor.is_neg():
            tensor = tensor.resolve_neg().to(device, torch.float32)
        if tensor.shape != shape or len(shape) != 1:
            tensor = tensor.expand(shape).reshape(-1)  # a view, wherever one stride serves
        flat.append(tensor)
        strides.append(tensor.stride(0))
    outputs, size = [flat[0].new_empty(shape) for _ in range(program.outputs)], shape.numel()
    if size:
        is_elsewhere = device.type == "cuda" and device.index != torch.cuda.current_device()
        arguments = *flat, *strides, *outputs, constant(program.table, flat[0]), size
        with torch.cuda.device(device) if is_elsewhere else nullcontext():
            program.kernel[(-(-size // BLOCK),)](*arguments, BLOCK=BLOCK, num_warps=WARPS)
    return outputs


def _probe(logs: bool) -> Tensor:
    """Return counts and parameters on both sides of the split, at the limits, and out of range."""
    means = [0, 1e-12, 0.02, 0.7, 1.4, 2.6, 7.3, 41.5, 300.5, -1, 2e15, torch.nan]
    dispersions = [0, 1e-4, 0.3, 1, 2.2, 6, 40, 500, torch.nan]
    axes = (
        torch.tensor(own, dtype=torch.float32, device="cpu")
        for own in ([-9, -1, 0, 1, 2.5, 6], means, dispersions)
    )
    steps, mu, nu = torch.cartesian_prod(*axes).T
    y = mu.nan_to_num().clamp(0, 1e3).floor() + steps
    return torch.stack([y, mu.log(), nu.log()] if logs else [y, mu, nu])


def _checked_program(name: str, logs: bool, device: torch.device) -> "Program":
    from .program import by_tensors, program_for

    program, tensors = program_for(name, logs), _probe(logs).to(device)[name == "variance" :]
    found, right = (
        _launch(program, tensors.unbind(), tensors.shape[1:]),
        by_tensors(name, logs, *tensors),
    )
    is_close = torch.isclose(
        torch.stack(found), torch.stack([*right]), _TOLERANCE, _TOLERANCE, equal_nan=True
    )
    if not is_close.all():
        raise ArithmeticError(f"{int((~is_close).sum())} of its test values are wrong")
    return program


def _give_up(device: torch.device, error: Exception) -> None:
    if device not in _failed:
        _failed.add(device)
        reason = f"{type(error).__name__}: {str(error).strip()[-200:]}"
        warnings.warn(
            f"cmpmu's Triton kernel cannot be used on {device} ({reason}). Plain tensor operations "
            f"take its place: the results are the same, but slower. Set {SWITCH}=1 not to try it",
            RuntimeWarning,
            stacklevel=2,
        )


def run(name: str, logs: bool, tensors: Sequence[Tensor], shape: torch.Size) -> list[Tensor] | None:
    """Return `by_tensors`' results; or None, if the tensor path must find them after all."""
    device = tensors[-1].device
    try:
        if (key := (device, name, logs)) not in _checked:
            if is_capturing(device):  # the check has to look at values
                return None
            with _first_use, torch.autocast(device.type, enabled=False):
                _checked[key] = _checked_program(name, logs, device)
        return _launch(_checked[key], tensors, shape)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton, its compilers and a driver can each fail in their own way
        _give_up(device, error)
        return None
