"""Finding the types in which a model takes its inputs."""

from itertools import combinations, islice

import torch
from torch import Tensor, nn

from ._modes import keeping_modes

_MAX_TRIALS = 256  # every choice among eight inputs; casting them all is tried in any case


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
    differing = [j for j, own in enumerate(given) if own != dtype]
    fewest_first = (cast for n in range(len(differing)) for cast in combinations(differing, n))
    for cast in [*islice(fewest_first, _MAX_TRIALS), differing] if differing else []:
        dtypes = [dtype if j in cast else own for j, own in enumerate(given)]
        if _accepts(model, [x.to(own) for x, own in zip(inputs, dtypes, strict=True)]):
            return dtypes
    return given
