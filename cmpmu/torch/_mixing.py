"""From a layer's outputs to the parameters of a mixture, for the head and for GluonTS."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from .._core import MAX_MU
from ._bounds import is_straight, soft_clamp

_MAX_RATIO = 1e5  # between two components' means, and between their weights
_MIXTURE_BOUNDS = -math.log(_MAX_RATIO) / 2, math.log(_MAX_RATIO) / 2

# The least and most share of a robust head's geometric part. Stored heads depend on both.
# At 0.5%, no count costs over 5.3 nats more than under the geometric distribution. Up to a half,
# the other components still get the gradient of the counts that they fit.
SHARES = 0.005, 0.5
_FIRST_SHARE = 0.08  # for the rows that a poor mean misses; under SGD, more is slow to shed
_FIRST_ODDS = (_FIRST_SHARE - SHARES[0]) / (SHARES[1] - _FIRST_SHARE)
FIRST_SHARE_OUTPUT = math.log(math.expm1(_FIRST_ODDS))
# A robust head's components move their means apart this much more slowly than its other outputs.
# At full speed, long training uses them to learn single rows by heart.
SHIFT_SCALE = 0.1


def largest_mean(components: int) -> float:
    """Return the overall mean at which a component's may reach the limit."""
    return MAX_MU if components == 1 else MAX_MU / _MAX_RATIO


def split_mean(mixing: Tensor, may_look: bool, robust: bool = False) -> tuple[Tensor, Tensor]:
    """Return the logs of the components' means over the overall mean, and their log weights."""
    if robust:
        logits, shifts = mixing.chunk(2, -1)
        mixing = torch.cat([logits, SHIFT_SCALE * shifts], -1)
    logits, shifts = soft_clamp(mixing, _MIXTURE_BOUNDS, may_look).chunk(2, -1)
    log_weights = logits.log_softmax(-1)
    log_shares_of_mean = (logits + shifts).log_softmax(-1)
    return log_shares_of_mean - log_weights, log_weights


def overall_log_mean(log_first_mean: Tensor, log_ratios: Tensor) -> Tensor:
    """Return a robust head's log mu, from the mean of its first component, which is the heaviest.

    If the layer gave the overall mean, a rare component could wander off to correct the first
    one's mean. That would fit the counts well, and leave `mu` itself wrong.
    """
    return log_first_mean - log_ratios[..., 0]


def with_geometric_part(
    log_mu: Tensor, shape: Tensor, split: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the log means, log nus and log weights, with the geometric part as the last component.

    `log_mu` is the overall mean, which that part has too. The last axis of `shape` has the other
    components' log nus, and then the output for the share. Several need `split_mean`'s result too.
    """
    log_nus, share_output = shape.split([shape.shape[-1] - 1, 1], -1)
    log_nus = pad(log_nus, (0, 1), value=-math.inf)
    # A sigmoid's slope would vanish at the top, where one bad step could then leave the share.
    odds = softplus(share_output)
    share = SHARES[0] + (SHARES[1] - SHARES[0]) * odds / (1 + odds)
    if split is None:
        log_weights = torch.cat([1 - share, share], -1).log()
        return log_mu.unsqueeze(-1).expand_as(shape), log_nus, log_weights
    log_ratios, log_weights = split
    log_mus = log_mu.unsqueeze(-1) + pad(log_ratios, (0, 1))
    log_weights = torch.cat([log_weights + (1 - share).log(), share.log()], -1)
    return log_mus, log_nus, log_weights


def bounded_shape(shape: Tensor, log_nu_bounds: tuple[float, float], may_look: bool) -> Tensor:
    """Bound the log nus in a `shape` for `with_geometric_part`, but not its last column."""
    if may_look and is_straight(shape, log_nu_bounds):
        return shape
    log_nus, share_output = shape.split([shape.shape[-1] - 1, 1], -1)
    return torch.cat([soft_clamp(log_nus, log_nu_bounds, may_look), share_output], -1)
