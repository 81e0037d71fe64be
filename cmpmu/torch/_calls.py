"""The two ways to ask for a quantity, each by the route that suits what torch is doing."""

from typing import Literal

import torch
from torch import Tensor

from . import _autograd
from ._ops import has_kernel, is_plain


def differentiable(
    name: str,
    first: Tensor,
    second: Tensor,
    value: Tensor | None = None,
    *,
    logs: bool = False,
    upper: Tensor | None = None,
) -> Tensor:
    """Return a quantity of (mu, nu), or of their logs, with two orders of derivatives."""
    arguments = name, logs, value, first, second, upper
    if torch.compiler.is_compiling():
        from . import _graph

        return _graph.apply_first_order(*arguments)
    if is_plain(value, first, second, upper) or (
        value is not None and upper is None and has_kernel(name, value, first, second)
    ):
        return _autograd.apply_eagerly(*arguments)
    return _autograd.apply_first_order(*arguments)


def query(name: str, mu: Tensor, nu: Tensor, value: Tensor | None = None) -> Tensor:
    """Return a quantity that raises when it is differentiated."""
    logs = False
    if torch.compiler.is_compiling():
        from . import _graph

        return _graph.apply_query(name, logs, value, mu, nu)
    return _autograd.apply_query(name, logs, value, mu, nu)


def tail(name: Literal["cdf", "sf"], mu: Tensor, nu: Tensor, value: Tensor) -> Tensor:
    """Return a tail as a constant. Its derivatives come from the probability of its counts."""
    return query(name, mu.detach(), nu.detach(), value.detach())
