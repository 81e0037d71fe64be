"""One pass of the trainer over its data, for each kind of optimizer."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer, lr_scheduler

from ._batches import Batch, Batches
from ._head import CMPMuHead
from ._inputs import require_fit
from ._levels import LEVEL_SPEED
from ._loss_terms import loss_terms
from ._ops import is_plain, takes_cpu_route

LBFGS_STEPS_PER_EPOCH = 25
# How far Adam may move the level of log nu in a step. It crosses the widest gap from a start, about
# 10, in 200 steps. Its noise leaves nu about 5% off, with batches of 256.
_LEVEL_STEP = 0.05
STEPPED_BY_BATCH = lr_scheduler.OneCycleLR, lr_scheduler.CyclicLR  # as torch documents them


def _summed_loss(batches: Batches, batch: Batch, beta: float) -> tuple[Tensor, Tensor]:
    """Return the objective, and the plain negative log-likelihood detached."""
    predicted = batches.call_model(batch.inputs)
    if not isinstance(predicted, torch.distributions.Distribution):
        raise TypeError(f"model must return a distribution, not {type(predicted).__name__}")
    device = batches.team.device
    target = batch.target.to(device)
    require_fit("the model's distribution", predicted.batch_shape + predicted.event_shape, target)
    upper = None if batch.upper is None else batch.upper.to(device)
    if upper is not None:
        require_fit("upper", upper.shape, target)
    weight = None if batch.weight is None else batch.weight.to(device)

    def negative_sum(log_p: Tensor) -> Tensor:
        return -(log_p if weight is None else log_p * weight).sum()

    terms = loss_terms(predicted, target, weight, upper)
    loss = negative_sum(terms.log_p)
    if takes_cpu_route(loss) and not loss.item() < math.inf:
        terms.explain()  # before a step loses the weights
    return negative_sum(terms.scaled(beta)) if beta else loss, loss.detach()


def mean_loss(
    batches: Batches, beta: float = 0.0, learn: Callable[[Tensor, float], None] | None = None
) -> tuple[float, float]:
    """Pass over the data once. Return the mean loss of a target, and the targets' total weight.

    `learn` is given each batch's summed objective, and the number to divide it by.
    """
    total = torch.zeros((), device=batches.team.device)
    total_weight = 0.0
    for batch in batches:
        objective, loss = _summed_loss(batches, batch, beta)
        if learn is not None:
            # Processes average their gradients. Dividing by the batch's own weight would let a
            # batch of light rows count as much as one of heavy rows.
            learn(objective * batches.team.size, batch.targets * batches.mean_weight)
        total = total + loss
        total_weight += batch.total_weight
    if total_weight == 0:
        raise ValueError(f"{batches.name} has no target with a weight above 0")
    return batches.team.add_up(total).item() / total_weight, total_weight


def default_adam(model: nn.Module, lr: float, weight_decay: float) -> Optimizer:
    """Return AdamW, with a rate of its own for the level of each head's nu."""
    level_step = max(lr, min(LEVEL_SPEED * lr, _LEVEL_STEP))
    level_rates = {}
    for head in model.modules():
        if isinstance(head, CMPMuHead):
            rate = level_step / LEVEL_SPEED if head.robust else level_step
            level_rates.update(dict.fromkeys(head._level_parameters(), rate))
    others = [p for p in model.parameters() if p not in level_rates]
    groups: list[dict[str, Any]] = [
        {"params": [p for p in others if p.dim() > 1], "weight_decay": weight_decay},
        {"params": [p for p in others if p.dim() <= 1]},
        *({"params": [p], "lr": rate} for p, rate in level_rates.items()),
    ]
    # Fused, a step's cost hardly grows with the number of tensors.
    can_fuse = all(
        is_plain(p) and p.is_contiguous() and p.dtype in (torch.float32, torch.float64)
        for p in model.parameters()
    )
    return torch.optim.AdamW(groups, lr=lr, weight_decay=0.0, fused=can_fuse or None)


def default_lbfgs(model: nn.Module, lr: float) -> Optimizer:
    return torch.optim.LBFGS(
        model.parameters(),
        lr=lr,
        max_iter=LBFGS_STEPS_PER_EPOCH,
        max_eval=4 * LBFGS_STEPS_PER_EPOCH,
        tolerance_grad=1e-10,
        tolerance_change=1e-15,
        line_search_fn="strong_wolfe",
    )


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def stochastic_epoch(
    batches: Batches,
    optimizer: Optimizer,
    scheduler: lr_scheduler.LRScheduler | None,
    clip: float | None,
    beta: float,
) -> float:
    """Take a step for each batch, and return the mean of their losses."""

    def learn(objective: Tensor, divisor: float) -> None:
        optimizer.zero_grad()
        (objective / divisor).backward()
        if clip is not None:
            nn.utils.clip_grad_norm_(parameters_of(optimizer), clip)
        optimizer.step()
        if isinstance(scheduler, STEPPED_BY_BATCH):
            scheduler.step()

    return mean_loss(batches, beta, learn)[0]


def lbfgs_epoch(batches: Batches, optimizer: Optimizer) -> float:
    """Take steps on all the data, and return the loss after them."""

    def closure() -> float:
        optimizer.zero_grad()
        loss, total_weight = mean_loss(batches, learn=lambda objective, _: objective.backward())
        for parameter in parameters_of(optimizer):
            if parameter.grad is not None:
                parameter.grad /= total_weight
        return loss

    optimizer.step(closure)
    with torch.no_grad():
        return mean_loss(batches)[0]
