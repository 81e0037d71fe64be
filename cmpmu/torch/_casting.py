"""Finding how a model takes its inputs: by position or by name, and in which types."""

import inspect
from collections.abc import Mapping
from itertools import combinations, islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils import _pytree as pytree

from ._modes import keeping_modes

_MAX_TRIALS = 256  # every choice among eight inputs; casting them all is tried in any case


def _unwrapped(model: nn.Module) -> nn.Module:
    """Return the module inside wrappers whose `forward` takes anything."""
    if isinstance(model, (DistributedDataParallel, nn.DataParallel)):
        return _unwrapped(model.module)
    compiled = dict(model.named_children()).get("_orig_mod")
    return model if compiled is None else _unwrapped(compiled)


def _takes_names(model: nn.Module, inputs: list[Any]) -> bool:
    """Whether the inputs are one dict, whose keys are arguments of the model's `forward`."""
    if len(inputs) != 1 or not isinstance(inputs[0], dict):
        return False
    try:
        signature = inspect.signature(_unwrapped(model).forward)
    except ValueError:  # TorchScript may have none
        return True
    try:
        signature.bind(**inputs[0])
    except TypeError as error:
        if signature.parameters.keys().isdisjoint(inputs[0]):
            return False
        raise ValueError(
            f"the batch has the inputs {list(inputs[0])}, but the model's forward takes "
            f"{list(signature.parameters)}: {error}"
        ) from None
    return True


class Caller:
    """Calls a model on batches of inputs, in the way that suits the first batch."""

    def __init__(self, model: nn.Module, device: torch.device, dtype: torch.dtype) -> None:
        self.model = model
        self.device = device
        self.dtype = dtype
        self.takes_names = False
        self.dtypes: list[torch.dtype | None] | None = None

    def __call__(self, inputs: list[Any]) -> Any:
        # A tokenizer's output is a mapping, but no dict.
        inputs = [dict(x) if isinstance(x, Mapping) else x for x in inputs]
        leaves, layout = pytree.tree_flatten(inputs)
        if self.dtypes is None:
            self.takes_names = _takes_names(self.model, inputs)
            self.dtypes = self._choose_dtypes(leaves, layout)
        torch.clear_autocast_cache()  # it would hold the weights from before the last step
        tensors = sum(isinstance(leaf, Tensor) for leaf in leaves)
        if tensors != len(self.dtypes):  # a list of images has its own length in each batch
            return self._call(leaves, layout, [None] * tensors)
        return self._call(leaves, layout, self.dtypes)

    def _call(
        self, leaves: list[Any], layout: pytree.TreeSpec, dtypes: list[torch.dtype | None]
    ) -> Any:
        """Call the model. `dtypes` has an entry for each tensor, with None to keep its type."""
        remaining = iter(dtypes)
        moved = [x.to(self.device, next(remaining)) if isinstance(x, Tensor) else x for x in leaves]
        inputs = pytree.tree_unflatten(moved, layout)
        return self.model(**inputs[0]) if self.takes_names else self.model(*inputs)

    def _choose_dtypes(
        self, leaves: list[Any], layout: pytree.TreeSpec
    ) -> list[torch.dtype | None]:
        """Return the model's type for each tensor that the model needs in it.

        Only a trial tells integer features, which must be cast, from indices, which must not; or
        features from an offset, which half precision would round.
        """
        given = [leaf.dtype for leaf in leaves if isinstance(leaf, Tensor)]
        differing = [j for j, dtype in enumerate(given) if dtype != self.dtype]
        fewest_first = (cast for n in range(len(differing)) for cast in combinations(differing, n))
        for cast in [*islice(fewest_first, _MAX_TRIALS), differing] if differing else []:
            dtypes = [self.dtype if j in cast else None for j in range(len(given))]
            try:
                with keeping_modes(self.model), torch.no_grad():
                    self.model.eval()
                    self._call(leaves, layout, dtypes)
            except RuntimeError:
                continue
            return dtypes
        return [None] * len(given)
