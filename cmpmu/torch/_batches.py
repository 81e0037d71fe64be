"""Batches from tensors or from a DataLoader, shared among a team of processes."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from .._checks import BoundaryWarning, warn
from ..dist._fit import ALL_OPEN_ENDED
from ._caps import FirstTargets, warn_if_capped
from ._casting import Caller
from ._inputs import (
    as_tensor,
    broadcasts_to,
    narrowed,
    require_fit,
    require_limit,
    require_no_flags,
    signed,
    warn_if_square,
)
from ._loss_terms import in_range, require_weights
from ._team import Team

_TARGET_KEYS = "labels", "label", "target", "y"  # the first is Hugging Face's


class Batch(NamedTuple):
    """This process's share of a batch, and two sizes of the whole batch."""

    inputs: list[Any]
    target: Tensor
    upper: Tensor | None
    weight: Tensor | None
    targets: float
    total_weight: float


class Batches:
    """The data of training or of validation. Each pass over it yields a `Batch` at a time."""

    def __init__(self, name: str, team: Team) -> None:
        self.name = name
        self.team = team
        self.call_model = Caller(team.model, team.device, team.dtype)
        self.most_rows = 0  # in any batch so far
        self.mean_weight = 1.0

    def __iter__(self) -> Iterator[Batch]:
        raise NotImplementedError


def _read_input(values: Any, name: str, team: Team) -> Tensor | None:
    if values is None or isinstance(values, Tensor):
        return values
    tensor = as_tensor(values, name)
    return tensor.to(team.full_dtype) if tensor.is_floating_point() else tensor


def _read_target(values: Any, name: str, team: Team) -> Tensor:
    if isinstance(values, Tensor):
        return signed(values)
    tensor = as_tensor(values, name)
    if tensor.is_floating_point():
        return narrowed(tensor, team.full_dtype)
    return tensor.long() if tensor.dtype == torch.bool else tensor


def _read_weight(values: Any, target: Tensor, team: Team) -> Tensor:
    weight = as_tensor(values, "weight").detach()
    require_weights(weight)
    weight = weight.to(team.full_dtype)
    if target.dim() > 1 and weight.shape == target.shape[:1]:  # one for each row
        weight = weight.view(-1, *[1] * (target.dim() - 1))
    require_fit("weight", weight.shape, target)
    return weight.expand(target.shape)


def _read_all_weights(values: Any, target: Tensor, team: Team) -> Tensor:
    weight = as_tensor(values, "weight")
    require_weights(weight)
    warn_if_square("weight", weight, target.shape, "row")
    return _read_weight(in_range(weight), target, team)


def _read_upper(values: Any, target: Tensor, weight: Tensor | None, team: Team) -> Tensor:
    require_no_flags(values, target)
    upper = _read_target(values, "upper", team)
    require_fit("upper", upper.shape, target)
    # Check before any shuffling, so that an error names the user's row.
    if weight is None:
        require_limit(upper, target)
    else:
        require_limit(upper.where(weight != 0, 0), target.where(weight != 0, 0))
    if (upper == math.inf).all():
        warn(f"{ALL_OPEN_ENDED}: no weights are the best", BoundaryWarning)
    warn_if_capped(target, upper, weight, may_be_chance=False)
    return upper.expand(target.shape)


def _batch_edges(rows: int, size: int, least: int) -> list[int]:
    """Return where the batches start and end. The last has at least `least` rows, if others do."""
    edges = [*range(0, rows, size), rows]
    if len(edges) > 2 and rows - edges[-2] < least <= size:
        middle = (edges[-3] + rows + 1) // 2
        if rows - middle >= least:
            edges[-2] = middle  # the last two share their rows evenly
        else:
            del edges[-2]
    return edges


class TensorBatches(Batches):
    """Batches of `size` rows from data in memory. Each process takes its share of each."""

    def __init__(
        self, name: str, inputs: Any, target: Any, upper: Any, weight: Any, team: Team
    ) -> None:
        super().__init__(name, team)
        self.size: int | None = None
        self.generator: torch.Generator | None = None
        self.least_rows = 1
        self.target = _read_target(target, name, team)
        self.weight = None if weight is None else _read_all_weights(weight, self.target, team)
        self.upper = None if upper is None else _read_upper(upper, self.target, self.weight, team)
        if self.weight is not None:
            self.mean_weight = self.weight.mean().item()
            if self.mean_weight == 0:
                raise ValueError(f"weight is 0 for all the targets of {name}")

        self.keys = list(inputs) if isinstance(inputs, Mapping) else None
        if isinstance(inputs, Mapping):
            inputs = tuple(inputs.values())
        elif not isinstance(inputs, tuple):
            inputs = (inputs,)
        self._read_inputs([_read_input(x, name, team) for x in inputs])

    def _read_inputs(self, given: list[Tensor | None]) -> None:
        rows = self.target.shape[:1]
        one_row = (1, *self.target.shape[1:])
        # An offset may be the same in every row, or be None.
        self.is_shared = [
            x is None or (x.shape[:1] != rows and broadcasts_to(x.shape, one_row)) for x in given
        ]
        if self.keys is None or all(self.is_shared):  # the features come first
            self.is_shared[:1] = [False]
        self.inputs: list[Any] = list(given)
        by_row = []
        for position, x in enumerate(given):
            if x is None:
                self.is_shared[position] = True
            elif self.is_shared[position]:  # with all its axes, no batch can mistake it
                self.inputs[position] = x[(None,) * (self.target.dim() - x.dim())]
            else:
                by_row.append(x)
        lengths = [len(x) if x.dim() else 0 for x in (*by_row, self.target)]
        if len(set(lengths)) > 1 or not lengths[0]:
            raise ValueError(
                f"{self.name} must have the same rows, and some, in inputs and targets: {lengths}"
            )

    def shuffle_into(self, size: int) -> None:
        """Make these training batches, of `size` rows in a new order on each pass."""
        self.size = size
        seed = torch.randint(2**62, (), device="cpu") * (self.team.rank == 0)  # all take the first
        self.generator = torch.Generator().manual_seed(int(self.team.add_up(seed)))
        batch_norm = nn.modules.batchnorm._BatchNorm
        if any(isinstance(part, batch_norm) for part in self.team.model.modules()):
            self.least_rows = 2 * self.team.size  # it cannot train on one row

    def __iter__(self) -> Iterator[Batch]:
        rows = len(self.target)
        order = None
        if self.generator is not None:
            order = torch.randperm(rows, generator=self.generator, device="cpu")
        for start, stop in pairwise(_batch_edges(rows, self.size or rows, self.least_rows)):
            self.most_rows = max(self.most_rows, stop - start)
            share = slice(start + self.team.rank, stop, self.team.size)
            chosen = share if order is None else order[share]
            pairs = zip(self.inputs, self.is_shared, strict=True)
            inputs: list[Any] = [x if is_shared else x[chosen] for x, is_shared in pairs]
            if self.keys is not None:
                inputs = [dict(zip(self.keys, inputs, strict=True))]
            upper = None if self.upper is None else self.upper[chosen]
            weight = None if self.weight is None else self.weight[chosen]
            count = (stop - start) * self.target[0].numel()
            # These weights are right in the sum over a pass, which is all that is asked of them.
            yield Batch(inputs, self.target[chosen], upper, weight, count, count * self.mean_weight)


class LoaderBatches(Batches):
    """The batches of a DataLoader, which are tuples or dicts.

    `target`, `upper` and `weight` may each name a key of a dict. The last two may also be True:
    they then follow the target in a tuple, or have their own names as keys.
    """

    def __init__(
        self, name: str, loader: DataLoader[Any], target: Any, upper: Any, weight: Any, team: Team
    ) -> None:
        super().__init__(name, team)
        self.loader = loader
        self.keys = {"target": target}
        for role, key in {"upper": upper, "weight": weight}.items():
            if key is not None:
                self.keys[role] = role if key is True else key
        self.first_targets = FirstTargets()
        self.passes = 0
        self.count_so_far = 0.0
        self.weight_so_far = 0.0

    def _split_dict(self, batch: Mapping[str, Any]) -> tuple[list[Any], dict[str, Any]]:
        keys = self.keys
        if keys["target"] is None:
            candidates = [key for key in _TARGET_KEYS if key in batch]
            if len(candidates) != 1:
                raise ValueError(
                    f"{self.name} yields dicts with the keys {list(batch)}: pass the key of the "
                    "counts as y"
                )
            keys = keys | {"target": candidates[0]}
        for role, key in keys.items():
            if key not in batch:
                raise ValueError(f"{self.name} has no key {key!r} for the {role}: {list(batch)}")
        inputs = {key: value for key, value in batch.items() if key not in keys.values()}
        return [inputs], {role: batch[key] for role, key in keys.items()}

    def _read(self, batch: Any) -> Batch:
        """Return a batch with the sizes of this process's share."""
        ends = len(self.keys)
        if isinstance(batch, Mapping):
            inputs, parts = self._split_dict(batch)
        elif isinstance(batch, (tuple, list)) and len(batch) > ends:
            inputs = list(batch[:-ends])
            parts = dict(zip(self.keys, batch[-ends:], strict=True))
        else:
            raise ValueError(
                f"{self.name} must yield (input, ..., {', '.join(self.keys)}) tuples, or dicts"
            )
        target = _read_target(parts["target"], f"the target of {self.name}", self.team)
        require_no_flags(parts.get("upper"), target)
        upper = _read_target(parts["upper"], "upper", self.team) if "upper" in parts else None
        if "weight" not in parts:
            return Batch(inputs, target, upper, None, target.numel(), target.numel())
        weight = _read_weight(parts["weight"], target, self.team)
        return Batch(inputs, target, upper, weight, target.numel(), weight.sum().item())

    def __iter__(self) -> Iterator[Batch]:
        if hasattr(self.loader.sampler, "set_epoch"):
            self.loader.sampler.set_epoch(self.passes)
        self.passes += 1
        shares = map(self._read, self.loader)
        is_empty = True
        while True:
            share = next(shares, None)
            sizes = (0, 0, 0) if share is None else (1, share.targets, share.total_weight)
            busy, count, total_weight = self.team.add_up_numbers(*sizes)
            if busy == 0 and not is_empty:
                self.first_targets.check()
                return
            if share is None or busy < self.team.size:  # the others would wait for ever
                raise ValueError(f"{self.name} must yield batches, and as many in each process")
            is_empty = False
            self._record(share, count, total_weight)
            yield share._replace(targets=count, total_weight=total_weight)

    def _record(self, share: Batch, count: float, total_weight: float) -> None:
        if share.upper is not None:
            require_fit("upper", share.upper.shape, share.target)
            self.first_targets.add(share.target, share.upper, share.weight)
        # From the whole batch's count, so that all processes agree.
        targets_in_row = max(share.target.shape[1:].numel(), 1)
        rows = share.target.shape[:1].numel() if self.team.size == 1 else count / targets_in_row
        self.most_rows = max(self.most_rows, int(rows))
        self.count_so_far += count
        self.weight_so_far += total_weight
        if self.weight_so_far > 0:
            self.mean_weight = self.weight_so_far / self.count_so_far


def read_batches(
    name: str, inputs: Any, target: Any, upper: Any, weight: Any, team: Team
) -> Batches:
    """Return the batches of tensors with their targets, or of a DataLoader."""
    is_loader = isinstance(inputs, DataLoader)
    if is_loader != (target is None or isinstance(target, str)):
        raise ValueError(f"{name} must be tensors with their targets, or a DataLoader alone")
    upper = None if upper is False else upper
    weight = None if weight is False else weight
    for role, noun, values in ("upper", "limit", upper), ("weight", "weight", weight):
        if values is not None and is_loader != (values is True or isinstance(values, str)):
            raise ValueError(
                f"{role} must hold a {noun} for each target; or be True beside a DataLoader, which "
                f"then yields (input, ..., target, {role})"
            )
    kind = LoaderBatches if is_loader else TensorBatches
    return kind(name, inputs, target, upper, weight, team)
