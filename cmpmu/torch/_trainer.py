"""A small maximum-likelihood trainer."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from .._checks import warn
from . import _epochs
from ._batches import Batches, TensorBatches, read_batches
from ._loss_terms import require_beta
from ._modes import frozen_modes, keeping_modes
from ._team import Team

Data: TypeAlias = Tensor | ArrayLike
Inputs: TypeAlias = Data | tuple[Data, ...] | Mapping[str, Data]


@dataclass
class History:
    """The losses of each epoch, as `fit` returns them.

    Parameters
    ----------
    train_loss, validation_loss : list of float
        The mean negative log-likelihood of a target. Without validation data, the second is empty.
    best_epoch : int
        The position of the epoch whose weights the model holds. It is -1 if no epoch had a
        validation loss as low as that of the weights that `fit` was given, which the model then
        keeps.

    Examples
    --------
    >>> from cmpmu.torch import History
    >>> History(train_loss=[2.0, 1.5], best_epoch=1).train_loss[-1]
    1.5
    """

    train_loss: list[float] = field(default_factory=list)
    validation_loss: list[float] = field(default_factory=list)
    best_epoch: int = 0


class _Validation:
    """Measures the validation loss, and keeps the weights that were given and the best since."""

    def __init__(self, model: nn.Module, held_out: Batches, training: Batches) -> None:
        self.model = model
        self.held_out = held_out
        self.training = training
        self.given = self.best = copy.deepcopy(model.state_dict())

    @torch.no_grad()
    def loss(self) -> float:
        if isinstance(self.held_out, TensorBatches):
            self.held_out.size = self.training.most_rows  # more might not fit in memory
        self.model.eval()
        return _epochs.mean_loss(self.held_out)[0]

    def keep_as_best(self) -> None:
        self.best = copy.deepcopy(self.model.state_dict())

    def prefers_given(self, best_loss: float) -> bool:
        """Make the given weights the best, if they are. Only training shows what batches fit."""
        self.model.load_state_dict(self.given)
        if not self.loss() < best_loss:
            return False
        self.best = self.given
        return True

    def restore_best(self) -> None:
        self.model.load_state_dict(self.best)


def _read_validation(
    validation: Any, X: Any, y: Any, upper: Any, weight: Any, team: Team
) -> Batches:
    is_censored = upper is not None and upper is not False
    if not isinstance(validation, (tuple, list)):  # a DataLoader, whose batches are like training's
        if isinstance(X, DataLoader):
            return read_batches("validation", validation, y, upper, weight, team)
        return read_batches("validation", validation, None, is_censored, None, team)
    if len(validation) not in (2, 3, 4):
        raise ValueError(
            "validation must be (X, y), (X, y, upper) or (X, y, upper, weight), but has "
            f"{len(validation)} parts"
        )
    if is_censored and len(validation) == 2:
        warn(
            "the training counts are censored, but those of validation are taken as exact. Pass "
            "validation=(X, y, upper), or (X, y, None) if they are"
        )
    inputs, target, limits, weights = [*validation, None, None][:4]
    return read_batches("validation", inputs, target, limits, weights, team)


def _warn_of_other_inputs(training: Batches, held_out: Batches | None) -> None:
    """A model with an optional offset would be validated without it, in silence."""
    if not (isinstance(training, TensorBatches) and isinstance(held_out, TensorBatches)):
        return
    if len(training.inputs) != len(held_out.inputs):
        warn(
            f"X has {len(training.inputs)} inputs, but validation has {len(held_out.inputs)}. Pass "
            "several as validation=((features, offset), y)"
        )


def _read_optimizer(
    optimizer: str | Optimizer, model: nn.Module, lr: float | None, weight_decay: float
) -> Optimizer:
    if optimizer == "adam":
        return _epochs.default_adam(model, 0.01 if lr is None else lr, weight_decay)
    if optimizer == "lbfgs":
        return _epochs.default_lbfgs(model, 1.0 if lr is None else lr)
    if not isinstance(optimizer, Optimizer):
        raise ValueError(
            "optimizer must be 'adam', 'lbfgs', or an optimizer such as "
            f"torch.optim.SGD(model.parameters()), not {optimizer!r}"
        )
    if lr is not None or weight_decay:
        raise ValueError("lr and weight_decay are for fit's optimizers: give them to your own")
    if set(_epochs.parameters_of(optimizer)).isdisjoint(model.parameters()):
        raise ValueError("optimizer holds none of the model's parameters")
    return optimizer


def _require_options(
    optimizer: str | Optimizer, scheduler: Any, clip: float | None, callback: Any
) -> None:
    if scheduler is not None and getattr(scheduler, "optimizer", None) is not optimizer:
        raise ValueError("scheduler must be built on an optimizer, which you pass as optimizer")
    if clip is not None and (isinstance(clip, bool) or not clip > 0):
        raise ValueError(f"clip must be a norm above 0, such as 1.0, not {clip}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the History, not {callback!r}")


def _record_epoch(history: History, train_loss: float, judge: _Validation | None) -> None:
    epoch = len(history.train_loss)
    history.train_loss.append(train_loss)
    if judge is not None:
        history.validation_loss.append(judge.loss())
    watched = history.validation_loss or history.train_loss
    if not math.isfinite(train_loss + watched[-1]):
        raise FloatingPointError(
            f"the loss is not finite in epoch {epoch}: check the data for NaN or impossible "
            "targets, or lower lr"
        )
    if judge is None:
        history.best_epoch = epoch
    elif epoch == 0 or watched[-1] < watched[history.best_epoch]:
        history.best_epoch = epoch
        judge.keep_as_best()


def _is_true(answer: object) -> bool:
    """Whether a callback asks to stop. One that returns what a logger returned does not."""
    if isinstance(answer, Tensor):
        answer = answer.tolist()
    return isinstance(answer, (bool, np.bool_)) and bool(answer)


def _step_after_epoch(scheduler: LRScheduler | None, watched_loss: float) -> None:
    if isinstance(scheduler, ReduceLROnPlateau):
        scheduler.step(watched_loss)
    elif scheduler is not None and not isinstance(scheduler, _epochs.STEPPED_BY_BATCH):
        scheduler.step()


def fit(
    model: nn.Module,
    X: Inputs | DataLoader[Any],
    y: Data | str | None = None,
    *,
    upper: Data | bool | str | None = None,
    weight: Data | bool | str | None = None,
    validation: tuple[Inputs, Data]
    | tuple[Inputs, Data, Data | None]
    | tuple[Inputs, Data, Data | None, Data | None]
    | list[Any]
    | DataLoader[Any]
    | None = None,
    optimizer: Literal["adam", "lbfgs"] | Optimizer = "adam",
    scheduler: LRScheduler | None = None,
    lr: float | None = None,
    epochs: int = 100,
    batch_size: int | None = 256,
    weight_decay: float = 0.0,
    beta: float = 0.0,
    clip: float | None = None,
    patience: int | None = 10,
    callback: Callable[[History], object] | None = None,
    progress: bool = True,
) -> History:
    """Train a module that returns a distribution, in place, by maximum likelihood.

    Parameters
    ----------
    model : Module
        The network. A part of it that is frozen and in eval mode stays so. Under
        `DistributedDataParallel` or `fully_shard`, every process passes the same tensors and takes
        its share of each batch; or each passes a DataLoader with a `DistributedSampler`.
    X : Tensor, array, frame, tuple, dict or DataLoader
        The input, or a tuple of the model's arguments, such as (features, offset). A dict is passed
        as keyword arguments if the model takes those, and otherwise whole. A DataLoader yields the
        arguments followed by the target, or dicts. An input is cast to the model's type if the
        model refuses its own.
    y : Tensor, array, Series, frame or str, optional
        The counts, which are never rounded. For a DataLoader of dicts it is their key, which need
        not be given if it is "labels", "label", "target" or "y".
    upper : Tensor, array, Series, frame, bool or str, optional
        For censored counts: each lies between `y` and `upper`, both included. It is inf for "or
        more". With DataLoaders pass its key; or pass True, and let them yield it after the target.
    weight : Tensor, array, Series, frame, bool or str, optional
        A weight for each row or for each target. One of 0 masks its target, even a NaN. With
        DataLoaders pass its key; or pass True, and let them yield it last.
    validation : (X, y), (X, y, upper), (X, y, upper, weight) or DataLoader, optional
        Data for early stopping. The model ends on the weights with the best loss on it, which may
        be those that it came with. Without it, the model ends on those of the last step.
    optimizer : {"adam", "lbfgs"} or Optimizer, default "adam"
        "adam" gives the level of a head's `nu` a learning rate of its own. L-BFGS uses all the data
        in each step, takes up to 25 steps an epoch, and stops once the loss no longer falls. It
        suits small models such as a bare head, best in float64. An optimizer of yours is used as it
        is, and keeps its state for the next call.
    scheduler : LRScheduler, optional
        One for your `optimizer`. It steps after each epoch, but `OneCycleLR` and `CyclicLR` after
        each batch. `ReduceLROnPlateau` is given the validation loss, or else the training loss.
    lr : float, optional
        The learning rate. By default 0.01 for "adam", and 1 for "lbfgs".
    epochs : int, default 100
        The most passes over the data.
    batch_size : int or None, default 256
        For tensors, except under L-BFGS; None means all rows. Shuffling follows
        `torch.manual_seed`. Validation tensors go in batches no larger than those of training.
    weight_decay : float, default 0.0
        For "adam": decoupled decay of the weight matrices.
    beta : float, default 0.0
        As in `nll_loss`. The losses that are reported and compared leave it out.
    clip : float, optional
        The largest norm of the gradient. A larger one is scaled down to it.
    patience : int or None, default 10
        Training stops after so many epochs without a better validation loss; with None, never.
    callback : callable, optional
        It is called with the `History` after each epoch. Training stops if it returns True.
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
    for name, count in {"epochs": epochs, "batch_size": batch_size, "patience": patience}.items():
        if count is not None and count < 1:
            raise ValueError(f"{name} must be at least 1, not {count}")
    require_beta(beta)
    _require_options(optimizer, scheduler, clip, callback)
    is_lbfgs = optimizer == "lbfgs" or isinstance(optimizer, torch.optim.LBFGS)
    if is_lbfgs and (weight_decay or beta or clip):
        raise ValueError("weight_decay, beta and clip need optimizer='adam', not L-BFGS")

    team = Team(model)
    batches = read_batches("X and y", X, y, upper, weight, team)
    if isinstance(batches, TensorBatches) and batch_size is not None and not is_lbfgs:
        batches.shuffle_into(batch_size)
    held_out = (
        None if validation is None else _read_validation(validation, X, y, upper, weight, team)
    )
    _warn_of_other_inputs(batches, held_out)
    if is_lbfgs and any(hasattr(p, "device_mesh") for p in model.parameters()):
        raise ValueError("torch's L-BFGS cannot train a model under fully_shard: use 'adam'")
    stepper = _read_optimizer(optimizer, model, lr, weight_decay)
    judge = None if held_out is None else _Validation(model, held_out, batches)
    kept_modes = frozen_modes(model)
    history = History()

    def run_epoch() -> None:
        model.train()
        for module, is_training in kept_modes.items():
            module.training = is_training
        if is_lbfgs:
            loss = _epochs.lbfgs_epoch(batches, stepper)
        else:
            loss = _epochs.stochastic_epoch(batches, stepper, scheduler, clip, beta)
        _record_epoch(history, loss, judge)

    def should_stop(epoch: int) -> bool:
        if callback is not None:
            (requests,) = team.add_up_numbers(_is_true(callback(history)))
            if requests:  # one process is enough, or the others would wait for ever
                return True
        has_settled = is_lbfgs and epoch > 0 and history.train_loss[-1] >= history.train_loss[-2]
        return has_settled or epoch - history.best_epoch == patience

    bar = tqdm(range(epochs), unit="epoch", disable=not progress or team.rank > 0)
    with keeping_modes(model), bar:
        try:
            for epoch in bar:
                run_epoch()
                watched_loss = (history.validation_loss or history.train_loss)[-1]
                bar.set_postfix(loss=f"{watched_loss:.5g}", refresh=False)
                _step_after_epoch(scheduler, watched_loss)
                if should_stop(epoch):
                    break
            else:
                if optimizer == "lbfgs" and judge is None:
                    warnings.warn(
                        f"L-BFGS has not settled in {epochs} epochs", RuntimeWarning, stacklevel=2
                    )
            if judge is not None and judge.prefers_given(min(history.validation_loss)):
                history.best_epoch = -1
        finally:
            if judge is not None:
                judge.restore_best()
            torch.clear_autocast_cache()
    return history
