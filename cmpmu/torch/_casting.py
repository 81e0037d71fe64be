"""Finding the types in which a model takes its inputs."""

from itertools import product

import torch
from torch import Tensor, nn

from ._modes import keeping_modes


def _accepts(model: nn.Module, inputs: list[Tensor]) -> bool:
    try:
        with keeping_modes(model), torch.no_grad():
            model.eval()(*inputs)
    except RuntimeError:
        return False
    return True


def input_dtypes(model: nn.Module, inputs: list[Tensor], dtype: torch.dtype) -> list[torch.dtype]:
    """Return each input's own type, or the model's `dtype` where the model needs that.

    Only a trial tells integer features, which must be cast, from indices, which must not; or
    features from an offset, which half precision would round.
    """
    given = [tensor.dtype for tensor in inputs]
    options = [dict.fromkeys([own, dtype]) for own in given]
    trials = sorted(product(*options), key=lambda dtypes: dtypes.count(dtype))
    for dtypes in trials if len(trials) > 1 else []:
        if _accepts(model, [x.to(own) for x, own in zip(inputs, dtypes, strict=True)]):
            return list(dtypes)
    return given
