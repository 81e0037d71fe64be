"""Counting what the dispatcher sees."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode


class Watcher(TorchDispatchMode):
    """Counts every operation, views too, and the values that those which are no views write."""

    def __init__(self):
        super().__init__()
        self.operations = self.written = self.largest = 0
        self.namespaces, self.dtypes = set(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.operations += 1
        self.namespaces.add(function.namespace)
        for out in result if isinstance(result, (tuple, list)) else [result]:
            if isinstance(out, torch.Tensor) and not function.is_view:
                self.written += out.numel()
                self.largest = max(self.largest, out.numel())
                self.dtypes.add(out.dtype)
        return result
