"""Tensors from data as people have it, and the reading of an offset's shape."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from .._checks import require_upper, text_cure, warn
from ._modes import all_true, can_look, is_eager
from ._ops import result_dtype, takes_cpu_route


def _as_floats(values: Any, name: str) -> np.ndarray:
    """Read a frame or column whose types NumPy does not share, such as floats beside booleans."""
    if hasattr(values, "columns") and hasattr(values, "items"):
        columns = [
            _as_floats(column, f"column {label!r} of {name}") for label, column in values.items()
        ]
        return np.column_stack(columns)
    try:
        if np.asarray(values).dtype.kind in "mMc":
            raise TypeError(f"it has {np.asarray(values).dtype}")
        if hasattr(values, "isna"):
            return values.astype(object).mask(values.isna()).to_numpy(float, na_value=np.nan)
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        message = f"{name} must hold real numbers or booleans: {error}{text_cure(values)}"
        raise ValueError(message) from None


def _as_array(values: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        values = values.astype(float).filled(np.nan)
    array = np.asarray(values)
    return array if array.dtype.kind in "biuf" else _as_floats(values, name)


def as_float_array(values: ArrayLike, name: str) -> NDArray[np.float64]:
    return _as_array(values, name).astype(np.float64)


def as_unrounded(values: ArrayLike, name: str, dtype: torch.dtype) -> Tensor:
    """Return a CPU tensor in float32 if that is `dtype` and rounds nothing, or else in float64."""
    array = as_float_array(values, name)
    with np.errstate(over="ignore"):
        narrow = array.astype(np.float32)
    is_held = dtype == torch.float32 and np.array_equal(narrow, array, equal_nan=True)
    return as_tensor(narrow if is_held else array, name)


def as_tensor(values: Any, name: str) -> Tensor:
    """Return a tensor for an array, list, Series or frame, with no value rounded."""
    if isinstance(values, Tensor):
        return values
    array = _as_array(values, name)
    # torch computes with few of the unsigned types, and has no long double or foreign byte order.
    is_wide_unsigned = array.dtype.kind == "u" and array.itemsize > 1
    dtype = np.int64 if is_wide_unsigned else f"{array.dtype.kind}{min(array.itemsize, 8)}"
    return torch.from_numpy(np.array(array, dtype, order="C"))


def as_doubles(tensor: Tensor) -> NDArray[np.float64]:
    readable = tensor.float() if tensor.dtype == torch.bfloat16 else tensor
    return readable.numpy(force=True).astype(np.float64)


def signed(counts: Tensor) -> Tensor:
    """Return counts in a type that torch can compare and mask."""
    is_wide_unsigned = counts.dtype in (torch.uint16, torch.uint32, torch.uint64)
    return counts.long() if is_wide_unsigned else counts


def require_no_flags(upper: Any, counts: Tensor) -> None:
    """Refuse a mask of the censored counts, which would be read as limits of 0 and 1."""
    is_flag = isinstance(upper, bool) or str(getattr(upper, "dtype", "")).endswith("bool")
    if is_flag and counts.dtype != torch.bool:
        raise TypeError(
            "upper must hold the most that each count can be, not whether it is censored: use "
            "torch.where(is_censored, torch.inf, counts)"
        )


def as_limit(upper: Tensor | ArrayLike, counts: Tensor) -> Tensor:
    """Return the upper limits of some counts, on their device."""
    require_no_flags(upper, counts)
    if isinstance(upper, Tensor):
        return signed(upper).to(counts.device)
    dtype = torch.float64 if takes_cpu_route(counts) else result_dtype(counts)
    if isinstance(upper, (int, float)):
        return torch.full((), upper, dtype=dtype, device=counts.device)
    if torch.compiler.is_compiling():
        return torch.as_tensor(upper, dtype=dtype, device=counts.device)
    limits = as_float_array(upper, "upper").astype(
        np.float64 if dtype == torch.float64 else np.float32
    )
    return as_tensor(limits, "upper").to(counts.device)


def require_limit(upper: Tensor, counts: Tensor) -> None:
    """Refuse an upper limit that is NaN, fractional or below its count. It synchronises."""
    if can_look(upper) and can_look(counts):
        require_upper(as_doubles(upper), as_doubles(counts), may_be_nan=False)
    elif not all_true(~(upper < counts) & ((upper % 1 == 0) | (upper == math.inf))):
        raise ValueError("upper must be a whole number that is at least the count, or inf")


def narrowed(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Return `tensor` in `dtype` if that rounds none of its values."""
    narrow = tensor.to(dtype)
    return narrow if ((narrow == tensor) | tensor.isnan()).all() else tensor


def broadcasts_to(shape: torch.Size, wanted: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(wanted), strict=False)
    return len(shape) <= len(wanted) and all(own == 1 or own == size for own, size in pairs)


def require_fit(
    name: str, shape: torch.Size, target: Tensor, target_name: str = "the target"
) -> None:
    """Refuse a shape that would broadcast the target, such as (n, 1) against (n,)."""
    if shape != target.shape and not broadcasts_to(shape, target.shape):
        raise ValueError(
            f"{name} has shape {tuple(shape)}, which does not broadcast to {target_name}'s "
            f"shape {tuple(target.shape)}: squeeze or unsqueeze one of them"
        )


def warn_if_square(name: str, tensor: Tensor, shape: torch.Size, reading: str) -> None:
    """Warn of one axis that fits both the first and the last of `shape`, as rows or as steps."""
    if tensor.dim() != 1 or len(shape) < 2 or not is_eager():
        return
    if len(tensor) == shape[0] == shape[-1] > 1:
        warn(
            f"{name} has shape {tuple(tensor.shape)}, which fits both the rows and the last axis, "
            f"and is read as one for each {reading}. Give it {len(shape)} axes to say which"
        )


def offset_by_row(offset: Tensor, shape: torch.Size) -> Tensor:
    """Give an offset that has one value for each row an axis for the outputs, which end `shape`."""
    if offset.shape != shape[:-1]:
        return offset
    if (
        not torch.compiler.is_compiling()
        and offset.numel() > 1
        and broadcasts_to(offset.shape, shape)
    ):
        warnings.warn(
            f"offset has shape {tuple(offset.shape)}, which fits both the rows and the outputs, "
            f"and is read as one for each row. Say which: shape {(*offset.shape, 1)} for the "
            f"rows, or {(1, *offset.shape)} for the outputs",
            stacklevel=3,
        )
    return offset[..., None]
