"""Batches from tensors or a DataLoader, shared among processes under DistributedDataParallel."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader


class Team:
    """The processes that train one model: those of a DistributedDataParallel, or just this one."""

    def __init__(self, model: nn.Module) -> None:
        parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        if not parameters:
            raise ValueError("model has no parameters to train")
        self.device, self.dtype = parameters[0].device, parameters[0].dtype
        self.group = model.process_group if isinstance(model, DistributedDataParallel) else None
        self.rank = 0 if self.group is None else distributed.get_rank(self.group)
        self.size = 1 if self.group is None else distributed.get_world_size(self.group)

    def add_up(self, tensor: Tensor) -> Tensor:
        """Return the sum of `tensor` over the processes."""
        if self.size > 1:
            tensor = tensor.to(self.device, copy=True)
            distributed.all_reduce(tensor, group=self.group)
        return tensor


def _as_tensor(values: Any, dtype: torch.dtype | None) -> Tensor:
    if isinstance(values, Tensor):
        return values
    tensor = torch.tensor(np.ascontiguousarray(values))
    return tensor.to(dtype) if dtype and tensor.is_floating_point() else tensor


class Batches:
    """Yields (inputs, target, number of targets in the batch over all processes)."""

    def __init__(
        self, name: str, inputs: Any, target: Any, size: int | None, shuffle: bool, team: Team
    ) -> None:
        self.name, self.team, self.size, self.passes = name, team, size, 0
        self.loader = inputs if isinstance(inputs, DataLoader) else None
        if (self.loader is None) == (target is None):
            raise ValueError(f"{name} must be tensors with their targets, or a DataLoader alone")
        if self.loader is not None:
            return
        inputs = inputs if isinstance(inputs, tuple) else (inputs,)
        self.tensors = [
            *(_as_tensor(x, team.dtype) for x in inputs),
            _as_tensor(target, team.dtype),
        ]
        lengths = [len(tensor) for tensor in self.tensors]
        if len(set(lengths)) > 1 or not lengths[0]:
            raise ValueError(
                f"{name} must have the same rows, and some, in inputs and targets: {lengths}"
            )
        self.generator = None
        if shuffle and size is not None:
            seed = torch.randint(2**62, ()) * (team.rank == 0)  # all take the first one's
            self.generator = torch.Generator().manual_seed(int(team.add_up(seed)))

    def __iter__(self) -> Iterator[tuple[list[Tensor], Tensor, int]]:
        for tensors, count in (
            self._from_tensors() if self.loader is None else self._from_loader(self.loader)
        ):
            *inputs, target = (tensor.to(self.team.device) for tensor in tensors)
            yield inputs, target, count

    def _from_tensors(self) -> Iterator[tuple[list[Tensor], int]]:
        rows, team = len(self.tensors[-1]), self.team
        order = None if self.generator is None else torch.randperm(rows, generator=self.generator)
        for start in range(0, rows, self.size or rows):
            stop = min(start + (self.size or rows), rows)
            share = slice(start + team.rank, stop, team.size)
            chosen = share if order is None else order[share]
            yield (
                [tensor[chosen] for tensor in self.tensors],
                (stop - start) * self.tensors[-1][0].numel(),
            )

    def _from_loader(self, loader: DataLoader) -> Iterator[tuple[list[Tensor], int]]:
        if hasattr(loader.sampler, "set_epoch"):
            loader.sampler.set_epoch(self.passes)
        self.passes += 1
        batches, is_empty = iter(loader), True
        while True:
            batch = next(batches, None)
            if batch is not None and not (isinstance(batch, (tuple, list)) and len(batch) > 1):
                raise ValueError(f"{self.name} must yield (input, ..., target) tuples")
            own = [0, 0] if batch is None else [1, batch[-1].numel()]
            busy, count = self.team.add_up(torch.tensor(own)).tolist()
            if busy == 0 and not is_empty:
                return
            if batch is None or busy < self.team.size:  # the others would wait for ever
                raise ValueError(f"{self.name} must yield batches, and as many in each process")
            is_empty = False
            yield list(batch), count
