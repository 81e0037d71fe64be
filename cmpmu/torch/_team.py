"""The processes that train one model together."""

import sys
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel


def _process_group(model: nn.Module) -> Any:
    """Return the processes that average all the model's gradients, or None."""
    # torch.compile, or any other wrapper, holds it as a submodule.
    for part in model.modules():
        if isinstance(part, DistributedDataParallel):
            return part.process_group
    fsdp = sys.modules.get("torch.distributed.fsdp")  # it is slow to import
    if fsdp is None:
        return None
    sharded = [part for part in model.modules() if isinstance(part, fsdp.FSDPModule)]
    for part in sharded:
        part.reshard()  # after a pass without gradients, the root holds whole parameters
    averaged = {id(parameter) for part in sharded for parameter in part.parameters()}
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if not sharded or not all(id(parameter) in averaged for parameter in parameters):
        return None
    mesh = getattr(parameters[0], "device_mesh", None)
    return mesh.get_group() if mesh is not None and mesh.ndim == 1 else distributed.group.WORLD


class Team:
    """The processes of a DistributedDataParallel or of `fully_shard`, or else just this one."""

    def __init__(self, model: nn.Module) -> None:
        parameter = next((p for p in model.parameters() if p.requires_grad), None)
        if parameter is None:
            raise ValueError("model has no parameters to train")
        self.model = model
        self.device = parameter.device
        self.dtype = parameter.dtype
        self.full_dtype = torch.promote_types(self.dtype, torch.float32)
        self.group = _process_group(model)
        self.rank = 0 if self.group is None else distributed.get_rank(self.group)
        self.size = 1 if self.group is None else distributed.get_world_size(self.group)

    def add_up(self, tensor: Tensor) -> Tensor:
        """Return the sum of `tensor` over the processes."""
        if self.size > 1:
            tensor = tensor.to(self.device, copy=True)
            distributed.all_reduce(tensor, group=self.group)
        return tensor

    def add_up_numbers(self, *numbers: float) -> list[float]:
        """Return the sum of each number over the processes."""
        if self.size == 1:
            return list(numbers)
        return self.add_up(torch.tensor(numbers, dtype=self.full_dtype, device="cpu")).tolist()
