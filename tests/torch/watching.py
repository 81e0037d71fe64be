"""Counting what the dispatcher sees."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from cmpmu.torch import _ops

ORDERS = {"query": 0, "first_order": 1, "second_order": 2}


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


class Recorder(TorchDispatchMode):
    """Lists the operations and their results' types, those inside the package's operators too.

    Like a GPU, and unlike some operations on meta tensors, it refuses to mix devices.
    """

    def __init__(self):
        super().__init__()
        self.calls = []

    @property
    def dtypes(self):
        return {dtype for _, dtype in self.calls}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        namespace, name = function.name().split("::")
        if namespace == "cmpmu" and name in ORDERS:
            with self:
                return _ops.compute(ORDERS[name], *args)
        given = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        assert name == "copy_" or len({x.device for x in given if x.dim() or not x.is_cpu}) < 2, (
            name
        )
        result = function(*args, **(kwargs or {}))
        self.calls += [(name, x.dtype) for x in tree_leaves(result) if isinstance(x, torch.Tensor)]
        return result
