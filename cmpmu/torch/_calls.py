"""The two ways to ask for a quantity, each by the route that suits what torch is doing."""

import torch
from torch import Tensor

from . import _autograd
from ._ops import has_kernel, is_plain


def differentiable(
    name: str, first: Tensor, second: Tensor, value: Tensor | None = None, *, logs: bool = False
) -> Tensor:
    """Return a quantity of (mu, nu), or of their logs, with two orders of derivatives."""
    arguments = name, logs, value, first, second
    if torch.compiler.is_compiling():
        from . import _graph

        return _graph.apply_first_order(*arguments)
    if is_plain(value, first, second) or (
        value is not None and has_kernel(name, value, first, second)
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
