"""Batches from tensors or a DataLoader, shared among processes under DistributedDataParallel."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from .._checks import BoundaryWarning, warn
from ..dist._fit import ALL_OPEN_ENDED
from ._casting import input_dtypes
from ._inputs import as_tensor, broadcasts_to, narrowed, require_fit, require_limit

_TRIAL_ROWS = 256


class Team:
    """The processes that train one model: those of a DistributedDataParallel, or just this one."""

    def __init__(self, model: nn.Module) -> None:
        parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        if not parameters:
            raise ValueError("model has no parameters to train")
        self.device, self.dtype = parameters[0].device, parameters[0].dtype
        self.model, self.full_dtype = model, torch.promote_types(self.dtype, torch.float32)
        # torch.compile, or any other wrapper, holds it as a submodule.
        parallel = (part for part in model.modules() if isinstance(part, DistributedDataParallel))
        self.group = next((part.process_group for part in parallel), None)
        self.rank = 0 if self.group is None else distributed.get_rank(self.group)
        self.size = 1 if self.group is None else distributed.get_world_size(self.group)

    def add_up(self, tensor: Tensor) -> Tensor:
        """Return the sum of `tensor` over the processes."""
        if self.size > 1:
            tensor = tensor.to(self.device, copy=True)
            distributed.all_reduce(tensor, group=self.group)
        return tensor


def _read_input(values: Any, name: str, team: Team) -> Tensor:
    if isinstance(values, Tensor):
        return values
    tensor = as_tensor(values, name)
    return tensor.to(team.full_dtype) if tensor.is_floating_point() else tensor


def _read_target(values: Any, name: str, team: Team) -> Tensor:
    if isinstance(values, Tensor):
        return values
    tensor = as_tensor(values, name)
    if tensor.is_floating_point():
        return narrowed(tensor, team.full_dtype)
    return tensor.long() if tensor.dtype == torch.bool else tensor


def _read_upper(values: Any, target: Tensor, team: Team) -> Tensor:
    upper = _read_target(values, "upper", team)
    require_fit("upper", upper.shape, target)
    require_limit(upper, target)  # before any shuffling, so that an error names the user's row
    if (upper == math.inf).all():
        warn(f"{ALL_OPEN_ENDED}: no weights are the best", BoundaryWarning)
    return upper.expand(target.shape)


class Batches:
    """Yields (inputs, target, any upper, number of targets in the batch over all processes).

    For a DataLoader, `upper` is True if each of its batches ends in the upper limits.
    """

    def __init__(
        self,
        name: str,
        inputs: Any,
        target: Any,
        upper: Any,
        size: int | None,
        shuffle: bool,
        team: Team,
    ) -> None:
        self.name, self.team, self.size, self.passes = name, team, size, 0
        self.dtypes: list[torch.dtype] | None = None
        self.loader = inputs if isinstance(inputs, DataLoader) else None
        if (self.loader is None) == (target is None):
            raise ValueError(f"{name} must be tensors with their targets, or a DataLoader alone")
        self.ends = 1 if upper is None or upper is False else 2  # the tensors after the inputs
        if self.ends == 2 and (upper is True) == (self.loader is None):
            raise ValueError(
                "upper must hold a limit for each target; or be True beside a DataLoader, which "
                "then yields (input, ..., target, upper)"
            )
        if self.loader is not None:
            return
        target = _read_target(target, name, team)
        limits = [_read_upper(upper, target, team)] if self.ends == 2 else []
        first, *others = (
            _read_input(x, name, team) for x in (inputs if isinstance(inputs, tuple) else (inputs,))
        )
        rows, one_row = target.shape[:1], (1, *target.shape[1:])
        # An offset may be the same in every row. With all its axes, no batch can mistake it.
        is_shared = [x.shape[:1] != rows and broadcasts_to(x.shape, one_row) for x in others]
        others = [
            x[(None,) * (target.dim() - x.dim())] if shared else x
            for x, shared in zip(others, is_shared, strict=True)
        ]
        self.tensors = [first, *others, target, *limits]
        self.is_shared = [False, *is_shared, *[False] * self.ends]
        pairs = zip(self.tensors, self.is_shared, strict=True)
        lengths = [len(x) if x.dim() else 0 for x, shared in pairs if not shared]
        if len(set(lengths)) > 1 or not lengths[0]:
            raise ValueError(
                f"{name} must have the same rows, and some, in inputs and targets: {lengths}"
            )
        self._choose_dtypes(self._rows(slice(_TRIAL_ROWS))[: -self.ends])
        self.generator = None
        if shuffle and size is not None:
            seed = torch.randint(2**62, ()) * (team.rank == 0)  # all take the first one's
            self.generator = torch.Generator().manual_seed(int(team.add_up(seed)))

    def _choose_dtypes(self, inputs: list[Tensor]) -> list[torch.dtype]:
        if self.dtypes is None:
            on_device = [tensor.to(self.team.device) for tensor in inputs]
            self.dtypes = input_dtypes(self.team.model, on_device, self.team.dtype)
        return self.dtypes

    def __iter__(self) -> Iterator[tuple[list[Tensor], Tensor, Tensor | None, int]]:
        device = self.team.device
        for tensors, count in (
            self._from_tensors() if self.loader is None else self._from_loader(self.loader)
        ):
            inputs, target = tensors[: -self.ends], tensors[-self.ends].to(device)
            upper = tensors[-1].to(device) if self.ends == 2 else None
            pairs = zip(inputs, self._choose_dtypes(inputs), strict=True)
            yield [tensor.to(device, dtype) for tensor, dtype in pairs], target, upper, count

    def _rows(self, chosen: slice | Tensor) -> list[Tensor]:
        pairs = zip(self.tensors, self.is_shared, strict=True)
        return [tensor if shared else tensor[chosen] for tensor, shared in pairs]

    def _from_tensors(self) -> Iterator[tuple[list[Tensor], int]]:
        rows, team = len(self.tensors[-1]), self.team
        order = None if self.generator is None else torch.randperm(rows, generator=self.generator)
        for start in range(0, rows, self.size or rows):
            stop = min(start + (self.size or rows), rows)
            share = slice(start + team.rank, stop, team.size)
            count = (stop - start) * self.tensors[-1][0].numel()
            yield self._rows(share if order is None else order[share]), count

    def _from_loader(self, loader: DataLoader) -> Iterator[tuple[list[Tensor], int]]:
        if hasattr(loader.sampler, "set_epoch"):
            loader.sampler.set_epoch(self.passes)
        self.passes += 1
        batches, is_empty = iter(loader), True
        while True:
            batch = next(batches, None)
            is_whole = isinstance(batch, (tuple, list)) and len(batch) > self.ends
            if batch is not None and not is_whole:
                last = "target" if self.ends == 1 else "target, upper"
                raise ValueError(f"{self.name} must yield (input, ..., {last}) tuples")
            own = [0, 0] if batch is None else [1, batch[-self.ends].numel()]
            busy, count = self.team.add_up(torch.tensor(own)).tolist()
            if busy == 0 and not is_empty:
                return
            if batch is None or busy < self.team.size:  # the others would wait for ever
                raise ValueError(f"{self.name} must yield batches, and as many in each process")
            is_empty = False
            yield list(batch), count
