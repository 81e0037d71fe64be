"""A small maximum-likelihood trainer."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from .._checks import warn
from ._base import CountDistribution
from ._batches import Batches, Team
from ._inputs import require_fit
from ._modes import keeping_modes
from ._ops import is_plain, takes_cpu_route

Data: TypeAlias = Tensor | ArrayLike
Inputs: TypeAlias = Data | tuple[Data, ...]

_LBFGS_STEPS_PER_EPOCH = 25


@dataclass
class History:
    """The losses of each epoch, as `fit` returns them.

    Parameters
    ----------
    train_loss, validation_loss : list of float
        The mean negative log-likelihood of a target. Without validation data, the second is empty.
    best_epoch : int
        The position of the epoch whose weights the model holds.

    Examples
    --------
    >>> from cmpmu.torch import History
    >>> History(train_loss=[2.0, 1.5], best_epoch=1).train_loss[-1]
    1.5
    """

    train_loss: list[float] = field(default_factory=list)
    validation_loss: list[float] = field(default_factory=list)
    best_epoch: int = 0


def _summed_loss(
    model: nn.Module, inputs: list[Tensor], target: Tensor, upper: Tensor | None, beta: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Return the objective, and the plain negative log-likelihood detached."""
    torch.clear_autocast_cache()  # it would hold the weights from before the last step
    distribution = model(*inputs)
    if not isinstance(distribution, torch.distributions.Distribution):
        raise TypeError(f"model must return a distribution, not {type(distribution).__name__}")
    require_fit(
        "the model's distribution", distribution.batch_shape + distribution.event_shape, target
    )
    if upper is None:
        terms = distribution.log_prob(target)
    elif isinstance(distribution, CountDistribution):
        require_fit("upper", upper.shape, target)
        terms = distribution.log_prob(target, upper)
    else:
        raise TypeError(
            f"upper needs one of cmpmu's distributions, not {type(distribution).__name__}"
        )
    loss = -terms.sum()
    is_checked = takes_cpu_route(loss)
    if isinstance(distribution, CountDistribution) and is_checked and not loss.item() < math.inf:
        # Validation may be off, as after any torch.compile: stop before the weights are lost.
        distribution._validate_ends(target, upper)
        is_unexposed = (terms == -math.inf) & (distribution.mean == 0) & (target > 0)
        if is_unexposed.any():
            raise ValueError(
                f"a target is {target[is_unexposed][0].item():g} where the mean is 0, as it is "
                "under an offset of -inf (no exposure)"
            )
    if beta:
        if distribution.event_shape:
            raise ValueError("beta needs a distribution of single counts, with no event shape")
        return -(terms * distribution.variance.detach() ** beta).sum(), loss.detach()
    return loss, loss.detach()


def _mean_loss(
    model: nn.Module,
    batches: Batches,
    beta: float = 0.0,
    learn: Callable[[Tensor, int], None] | None = None,
) -> tuple[float, int]:
    """Pass over the data once, handing each objective to `learn`. Also count the targets."""
    total, seen = torch.zeros((), device=batches.team.device), 0
    for inputs, target, upper, count in batches:
        objective, loss = _summed_loss(model, inputs, target, upper, beta)
        if learn is not None:
            learn(objective * batches.team.size, count)  # processes average their gradients
        total, seen = total + loss, seen + count
    return batches.team.add_up(total).item() / seen, seen


def _adam_epochs(
    model: nn.Module, batches: Batches, lr: float, weight_decay: float, beta: float
) -> Callable[[], float]:
    groups = [
        {"params": [p for p in model.parameters() if p.dim() > 1], "weight_decay": weight_decay},
        {"params": [p for p in model.parameters() if p.dim() <= 1], "weight_decay": 0.0},
    ]
    # Fused, a step's cost hardly grows with the number of tensors.
    can_fuse = all(
        is_plain(p) and p.is_contiguous() and p.dtype in (torch.float32, torch.float64)
        for p in model.parameters()
    )
    optimizer = torch.optim.AdamW(groups, lr=lr, fused=can_fuse or None)

    def learn(objective: Tensor, count: int) -> None:
        optimizer.zero_grad()
        (objective / count).backward()
        optimizer.step()

    return lambda: _mean_loss(model, batches, beta, learn)[0]


def _lbfgs_epochs(model: nn.Module, batches: Batches, lr: float) -> Callable[[], float]:
    optimizer = torch.optim.LBFGS(
        model.parameters(),
        lr=lr,
        max_iter=_LBFGS_STEPS_PER_EPOCH,
        max_eval=4 * _LBFGS_STEPS_PER_EPOCH,
        tolerance_grad=1e-10,
        tolerance_change=1e-15,
        line_search_fn="strong_wolfe",
    )

    def closure() -> float:
        optimizer.zero_grad()
        loss, seen = _mean_loss(model, batches, learn=lambda objective, _: objective.backward())
        for parameter in model.parameters():
            if parameter.grad is not None:
                parameter.grad /= seen
        return loss

    def run_epoch() -> float:
        optimizer.step(closure)
        with torch.no_grad():
            return _mean_loss(model, batches)[0]

    return run_epoch


@contextmanager
def _ending_on_best(model: nn.Module) -> Iterator[list[dict[str, Any]]]:
    """Yield a place for the best state, which the model takes however training ends."""
    best: list[dict[str, Any]] = []
    try:
        yield best
    finally:
        if best:
            model.load_state_dict(best[0])
        torch.clear_autocast_cache()


def _validation_parts(validation: Any, is_censored: bool) -> tuple[Any, Any, Any]:
    """Return the inputs, the targets and the upper limits."""
    if not isinstance(validation, (tuple, list)):
        return validation, None, is_censored
    if len(validation) not in (2, 3):
        raise ValueError(
            f"validation must be (X, y) or (X, y, upper), but has {len(validation)} parts"
        )
    if is_censored and len(validation) == 2:
        warn(
            "the training counts are censored, but those of validation are taken as exact. Pass "
            "validation=(X, y, upper), or (X, y, None) if they are"
        )
    return validation[0], validation[1], validation[2] if len(validation) == 3 else None


def fit(
    model: nn.Module,
    X: Inputs | DataLoader[Any],
    y: Data | None = None,
    *,
    upper: Data | bool | None = None,
    validation: tuple[Inputs, Data]
    | tuple[Inputs, Data, Data | None]
    | list[Any]
    | DataLoader[Any]
    | None = None,
    optimizer: Literal["adam", "lbfgs"] = "adam",
    lr: float | None = None,
    epochs: int = 100,
    batch_size: int | None = 256,
    weight_decay: float = 0.0,
    beta: float = 0.0,
    patience: int | None = 10,
    progress: bool = True,
) -> History:
    """Train a module that returns a distribution, in place, by maximum likelihood.

    Parameters
    ----------
    model : Module
        The network. If it is or holds a `DistributedDataParallel`, every process passes the same
        tensors and takes its share of each batch; or each passes a DataLoader with a
        `DistributedSampler`.
    X : Tensor, array, frame, tuple or DataLoader
        The input, or a tuple of the model's arguments, such as (features, offset). A DataLoader
        yields the arguments followed by the target. An input is cast to the model's type if the
        model refuses its own.
    y : Tensor, array, Series or frame, optional
        The counts, unless `X` is a DataLoader. They are never rounded.
    upper : Tensor, array, Series, frame or bool, optional
        For censored counts: each lies between `y` and `upper`, both included. It is inf for "or
        more". With DataLoaders pass True, and let them yield it after the target.
    validation : (X, y), (X, y, upper) or DataLoader, optional
        Data for early stopping. At the end, the weights with the best loss on it are restored.
    optimizer : {"adam", "lbfgs"}, default "adam"
        L-BFGS uses all the data in each step, takes up to 25 steps an epoch, and stops once the
        loss no longer falls. It suits small models such as a bare head, best in float64.
    lr : float, optional
        The learning rate. By default 0.01 for Adam, and 1 for L-BFGS.
    epochs : int, default 100
        The most passes over the data.
    batch_size : int or None, default 256
        For Adam on tensors; None means all rows. Shuffling follows `torch.manual_seed`.
    weight_decay, beta : float, default 0.0
        For Adam: decoupled decay of the weight matrices, and `beta` as in `cmp_mu_nll_loss`.
    patience : int or None, default 10
        Training stops after so many epochs without a better validation loss; with None, never.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    History
        The losses of each epoch.

    Examples
    --------
    >>> import torch
    >>> from cmpmu.torch import CMPMuHead, fit
    >>> x, y = torch.tensor([[0.0], [0], [0], [1], [1], [1]]), torch.tensor([1, 2, 3, 4, 6, 8])
    >>> head = CMPMuHead(1, dispersion="shared")
    >>> history = fit(head, x, y, optimizer="lbfgs", progress=False)
    >>> head(x[2:4]).mean.detach().round(decimals=2)
    tensor([2., 6.])
    """
    if optimizer not in ("adam", "lbfgs"):
        raise ValueError(f"optimizer must be 'adam' or 'lbfgs', not {optimizer!r}")
    for name, count in {"epochs": epochs, "batch_size": batch_size, "patience": patience}.items():
        if count is not None and count < 1:
            raise ValueError(f"{name} must be at least 1, not {count}")
    is_adam = optimizer == "adam"
    if not is_adam and (weight_decay or beta):
        raise ValueError("weight_decay and beta need optimizer='adam'")
    team = Team(model)
    batches = Batches("X and y", X, y, upper, batch_size if is_adam else None, True, team)
    held_out = None
    if validation is not None:
        parts = _validation_parts(validation, is_censored=batches.ends == 2)
        held_out = Batches("validation", *parts, batch_size and max(batch_size, 4096), False, team)
    if is_adam:
        run_epoch = _adam_epochs(model, batches, 0.01 if lr is None else lr, weight_decay, beta)
    else:
        run_epoch = _lbfgs_epochs(model, batches, 1.0 if lr is None else lr)

    history = History()
    bar = tqdm(range(epochs), unit="epoch", disable=not progress or team.rank > 0)
    with keeping_modes(model), bar, _ending_on_best(model) as best_state:
        for epoch in bar:
            model.train()
            history.train_loss.append(run_epoch())
            if held_out is not None:
                model.eval()
                with torch.no_grad():
                    history.validation_loss.append(_mean_loss(model, held_out)[0])
            watched = history.validation_loss or history.train_loss
            if not math.isfinite(history.train_loss[-1] + watched[-1]):
                raise FloatingPointError(
                    f"the loss is not finite in epoch {epoch}: check the data for NaN or "
                    "impossible targets, or lower lr"
                )
            bar.set_postfix(loss=f"{watched[-1]:.5g}", refresh=False)

            if held_out is None:
                history.best_epoch = epoch
            elif epoch == 0 or watched[-1] < watched[history.best_epoch]:
                history.best_epoch = epoch
                best_state[:] = [copy.deepcopy(model.state_dict())]
            has_settled = (
                not is_adam and epoch > 0 and history.train_loss[-1] >= history.train_loss[-2]
            )
            if has_settled or epoch - history.best_epoch == patience:
                break
        else:
            if not is_adam and held_out is None:
                warnings.warn(
                    f"L-BFGS has not settled in {epochs} epochs", RuntimeWarning, stacklevel=2
                )
    return history
