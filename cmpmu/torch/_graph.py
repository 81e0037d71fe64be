"""Imported only under torch.compile, as `allow_in_graph` loads Dynamo, which takes seconds."""

from typing import Any

import torch

from ._autograd import apply


@torch.compiler.allow_in_graph
def apply_in_graph(is_query: bool, *arguments: Any) -> torch.Tensor:
    return apply(is_query, *arguments)
