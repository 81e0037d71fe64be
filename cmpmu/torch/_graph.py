"""Imported only under torch.compile, as `allow_in_graph` loads Dynamo, which takes seconds."""

from typing import Any

import torch

from . import _autograd


@torch.compiler.allow_in_graph
def apply_first_order(*arguments: Any) -> torch.Tensor:
    return _autograd.apply_first_order(*arguments)


@torch.compiler.allow_in_graph
def apply_query(*arguments: Any) -> torch.Tensor:
    return _autograd.apply_query(*arguments)
