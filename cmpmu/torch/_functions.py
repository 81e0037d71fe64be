"""The classical rate as a differentiable function of (mu, nu)."""

import torch
from torch import Tensor

from ._calls import differentiable
from ._ops import result_dtype


def as_parameters(*values: Tensor | float) -> list[Tensor]:
    """Return floating tensors of at least float32; numbers follow the tensors' type and device."""
    first = values[0]
    if isinstance(first, Tensor) and first.dtype in (torch.float32, torch.float64):
        alike = [
            v
            for v in values
            if isinstance(v, Tensor) and v.dtype == first.dtype and v.device == first.device
        ]
        if len(alike) == len(values):
            return alike
    tensors = [value for value in values if isinstance(value, Tensor)]
    floating = [tensor for tensor in tensors if tensor.is_floating_point()]
    dtype = (
        result_dtype(*floating)
        if floating
        else torch.promote_types(torch.get_default_dtype(), torch.float32)
    )
    devices = [t.device for t in tensors if not t.is_cpu] + [t.device for t in tensors]
    device = devices[0] if devices else None
    parameters = []
    for value in values:
        if isinstance(value, Tensor):
            if value.is_complex():
                raise TypeError(f"parameters must be real, not {value.dtype}")
            parameters.append(value.to(device, dtype))
        elif isinstance(value, (int, float)):
            parameters.append(torch.full((), value, dtype=dtype, device=device))  # needs no copy
        else:
            parameters.append(torch.as_tensor(value, dtype=dtype, device=device))
    return parameters


def is_within(x: Tensor, low: float, high: float) -> bool:
    """Whether low <= x <= high throughout, in fewer operations than comparing. It synchronises."""
    if not x.numel():
        return True
    least, most = x.data.aminmax()
    return low <= least.item() and most.item() <= high


def at_most_zero(log_p: Tensor) -> Tensor:
    """Take out the rounding that lifts a log probability above 0. A clamp would lose its slope."""
    return log_p - log_p.detach().clamp(min=0)


def log_rate(mu: Tensor | float, nu: Tensor | float) -> Tensor:
    """Return log lambda, the log of the classical rate parameter that gives this mean.

    Its gradient is exact: 1 / V in `mu`, and Cov(Y, log Y!) / V in `nu`, with V the variance.
    Second derivatives exist too.

    Parameters
    ----------
    mu, nu : Tensor or float
        The mean, from 0 to 1e15, and the dispersion, from 0 to inf.

    Returns
    -------
    Tensor
        The log rate, or NaN for invalid parameters.

    Examples
    --------
    >>> import torch
    >>> from cmpmu.torch import log_rate
    >>> mu = torch.tensor(4.0, requires_grad=True)
    >>> log_rate(mu, 1.0).backward()
    >>> mu.grad
    tensor(0.2500)
    """
    mu, nu = as_parameters(mu, nu)
    return differentiable("log_rate", mu, nu)


def rate(mu: Tensor | float, nu: Tensor | float) -> Tensor:
    """Return lambda, the classical rate parameter that gives this mean.

    Parameters
    ----------
    mu, nu : Tensor or float
        The mean, from 0 to 1e15, and the dispersion, from 0 to inf.

    Returns
    -------
    Tensor
        The rate. It overflows for a large `nu`, where `log_rate` does not.

    Examples
    --------
    >>> from cmpmu.torch import rate
    >>> rate(3.0, 0.0)
    tensor(0.7500)
    """
    mu, nu = as_parameters(mu, nu)
    return differentiable("rate", mu, nu)
