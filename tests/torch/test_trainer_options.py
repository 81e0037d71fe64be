"""The trainer's weights, optimizers, callbacks and batches, against loops written out."""

import copy
import math

import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.optim import lr_scheduler
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from cmpmu.torch import CMPMu, CMPMuHead, nll_loss
from cmpmu.torch import fit as fit_loudly
from tests.torch.kinds import problem, weights


def fit(*arguments, epochs=4, **options):
    return fit_loudly(*arguments, epochs=epochs, progress=False, **options)


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
@pytest.mark.parametrize("form", ["rows", "targets", "loader", "dicts"])
def test_weights_are_repeated_rows(form, optimizer):
    x = torch.randn(40, 3, dtype=torch.float64)
    y = CMPMu((1 + x[:, :2] / 2).exp(), 1.0).sample()
    repeats = torch.tensor([0, 1, 2, 3] * 10)
    heads = [CMPMuHead(3, 2, "shared", dtype=torch.float64).initialize(y) for _ in range(2)]
    repeated = x.repeat_interleave(repeats, 0), y.repeat_interleave(repeats, 0)
    options = {"optimizer": optimizer, "epochs": 9 if optimizer == "adam" else 100}
    expected = fit(heads[0], *repeated, **options)

    y[0] = math.nan
    rows = [{"features": a, "n": b, "w": c} for a, b, c in zip(x, y, repeats, strict=True)]
    data, weight = {
        "rows": ((x, y), repeats.numpy()),
        "targets": ((x, y), repeats[:, None].expand(-1, 2)),
        "loader": ((DataLoader(TensorDataset(x, y, repeats), 40),), True),
        "dicts": ((DataLoader(rows, 40), "n"), "w"),
    }[form]
    history = fit(heads[1], *data, weight=weight, **options)
    assert_allclose(history.train_loss[-1], expected.train_loss[-1], rtol=1e-8)
    assert_close(*map(weights, heads), rtol=0, atol=1e-5)


def test_weights_count_in_batches_of_one():
    head, y = CMPMuHead(1, dispersion=1.0).initialize([3]), torch.tensor([1, 5] * 50)
    fit(head, torch.zeros(100, 1), y, weight=torch.tensor([9, 1] * 50), batch_size=1)
    assert head(torch.zeros(1)).mean.item() == pytest.approx(1.4, abs=0.15)


def test_validation_takes_weights_and_leaves_beta_out():
    net, x, y = problem("plain")
    weight = torch.rand(len(y))
    history = fit(net, x, y, beta=0.5, validation=(x, y, y + 1, weight))
    expected = nll_loss(net(x), y, upper=y + 1, weight=weight).item()
    assert_allclose(history.validation_loss[history.best_epoch], expected, rtol=1e-6)


@pytest.mark.parametrize("by_batch", [False, True])
def test_an_optimizer_a_scheduler_and_clipping_are_a_plain_loop_and_resume(by_batch):
    def parts():
        net, x, y = problem("robust")
        optimizer = torch.optim.SGD(net.parameters(), 0.1, momentum=0.9)
        scheduler = lr_scheduler.ExponentialLR(optimizer, 0.5)
        if by_batch:
            scheduler = lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=12)
        return net, DataLoader(TensorDataset(x, y), 4), optimizer, scheduler

    expected, loader, optimizer, scheduler = parts()
    for _ in range(4):
        for step, (x, y) in enumerate(loader):
            optimizer.zero_grad()
            nll_loss(expected(x), y, beta=0.5).backward()
            nn.utils.clip_grad_norm_(expected.parameters(), 0.3)
            optimizer.step()
            if by_batch or step == 2:
                scheduler.step()

    net, loader, optimizer, scheduler = parts()
    for _ in range(2):
        fit(net, loader, optimizer=optimizer, scheduler=scheduler, clip=0.3, beta=0.5, epochs=2)
    assert_close(weights(net), weights(expected))


def test_a_plateau_scheduler_watches_the_validation_loss():
    net, x, y = problem("plain")
    optimizer = torch.optim.Adam(net.parameters())
    scheduler = lr_scheduler.ReduceLROnPlateau(optimizer)
    history = fit(
        net, x, y, validation=(x, y + 1), optimizer=optimizer, scheduler=scheduler, epochs=1
    )
    assert scheduler.best == history.validation_loss[0]


def test_an_lbfgs_of_the_users():
    head, y = CMPMuHead(1, dispersion=1.0), torch.tensor([1, 2, 6])
    optimizer = torch.optim.LBFGS(head.parameters(), line_search_fn="strong_wolfe")
    fit(head, torch.zeros(3, 1), y, optimizer=optimizer)
    assert head(torch.zeros(1)).mean.item() == pytest.approx(3, rel=1e-3)


def test_a_callback_sees_each_epoch_and_may_stop():
    seen = []

    def callback(history):
        seen.append(len(history.train_loss))
        return len(seen) == 3 or "what a logger returned"

    assert len(fit(*problem("plain"), epochs=9, callback=callback).train_loss) == 3
    assert seen == [1, 2, 3]


def test_weights_that_no_epoch_improves_on_are_kept():
    net, x, y = problem("robust")
    fit(net, x, y, epochs=30)
    given = weights(net)
    assert fit(net, x, y + 30, validation=(x, y)).best_epoch == -1
    assert torch.equal(weights(net), given)
    torch.distributions.Distribution.set_default_validate_args(False)
    with pytest.raises(FloatingPointError):
        fit(net, x * math.nan, y, validation=(x, y))
    assert torch.equal(weights(net), given)


@pytest.mark.parametrize("dispersion", ["shared", "input"])
def test_nu_reaches_its_level(dispersion):
    x = torch.randn(1000, 4)
    y = CMPMu(torch.exp(3 + x[:, 0]), 3.0).sample()
    head = CMPMuHead(32, dispersion=dispersion).initialize(y)
    net = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), head)
    assert net(x).nu.median() < 0.01
    fit(net, x, y, lr=1e-3, epochs=150)
    assert 2 < net(x).nu.median() < 4


@pytest.mark.parametrize("is_all_in_eval", [False, True])
def test_a_frozen_part_stays_in_eval_mode(is_all_in_eval):
    backbone = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout())
    net = nn.Sequential(backbone, nn.BatchNorm1d(4), CMPMuHead(4))
    backbone.requires_grad_(False)
    (net if is_all_in_eval else backbone).eval()
    before, modes = copy.deepcopy(backbone.state_dict()), []
    backbone[2].register_forward_hook(lambda part, *_: modes.append(part.training))
    fit(net, *problem("plain", torch.float32)[1:])
    assert_close(backbone.state_dict(), before)
    assert not any(modes)
    assert net[1].num_batches_tracked == 4


@pytest.mark.parametrize(
    ("rows", "size", "expected"), [(17, 8, [8, 5, 4]), (5, 2, [2, 3]), (18, 8, [8, 8, 2])]
)
def test_batch_norm_never_gets_one_row(rows, size, expected):
    net, sizes = nn.Sequential(nn.BatchNorm1d(2), CMPMuHead(2)), []
    net.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    fit(net, torch.randn(rows, 2), torch.ones(rows), batch_size=size, epochs=1)
    assert sizes == expected


@pytest.mark.parametrize("through_loader", [False, True])
def test_no_batch_is_larger_than_those_of_training(through_loader):
    head, sizes = CMPMuHead(2), []
    head.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    x, y = torch.randn(300, 2).double(), torch.ones(300)  # another type, so that it is tried
    data = (DataLoader(TensorDataset(x, y), 8),) if through_loader else (x, y)
    fit(head, *data, validation=(x, y), epochs=1, batch_size=256 if through_loader else 8)
    assert max(sizes) == 8


class Whole(nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, batch):
        return self.net(batch["x"])


class ByName(Whole):
    def forward(self, x, note=None):
        return self.net(x)


@pytest.mark.parametrize("form", ["tensors", "pairs", "dicts"])
@pytest.mark.parametrize("kind", [Whole, ByName])
def test_dict_batches(kind, form):
    expected, x, y = problem("plain")
    net = kind(copy.deepcopy(expected))
    fit(expected, x, y)
    pairs = [({"x": a, "note": "text"}, b) for a, b in zip(x, y, strict=True)]
    data = {
        "tensors": ({"x": x.numpy()}, y),
        "pairs": (DataLoader(pairs, 12),),
        "dicts": (DataLoader([inputs | {"labels": b} for inputs, b in pairs], 12),),
    }[form]
    fit(torch.compile(net, backend="eager"), *data, validation=data if len(data) > 1 else data[0])
    assert_close(weights(net), weights(expected))


def test_under_another_default_device():
    net, x, y = problem("robust")
    with torch.device("meta"):
        history = fit(net, x, y, validation=(x, y), batch_size=5)
    assert history.train_loss[-1] < history.train_loss[0]


def test_slips_in_the_inputs_are_named():
    head, x, y = CMPMuHead(2), torch.ones(4, 2), torch.ones(4)
    with pytest.warns(UserWarning, match="X has 2 inputs, but validation has 1"):
        fit(head, (x, y), y, validation=(x, y))
    with pytest.raises(ValueError, match="unexpected keyword argument 'ofset'"):
        fit(head, {"features": x, "ofset": y}, y)
    with pytest.raises(TypeError, match="not whether it is censored"):
        fit(head, x, y, upper=(y > 0).numpy())
    with pytest.warns(UserWarning, match="fits both the rows and the last axis"):
        fit(CMPMuHead(2, 4), x, torch.ones(4, 4), weight=y)


def test_an_input_may_be_none_and_weights_may_be_tiny():
    _, x, y = problem("plain", torch.float32)
    head = CMPMuHead(3)
    twin = copy.deepcopy(head)
    fit(head, x, y)
    fit(twin, {"features": x, "offset": None}, y, weight=torch.ones(len(y)).double() * 1e-60)
    assert_close(weights(twin), weights(head))


STRANGER = torch.optim.SGD([torch.zeros(1, requires_grad=True)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weight": -torch.ones(4)}, "weight must hold finite values"),
        ({"weight": torch.zeros(4)}, "weight is 0 for all"),
        ({"weight": torch.ones(3)}, "weight has shape"),
        ({"weight": True}, "weight must hold a weight for each target"),
        ({"optimizer": torch.optim.SGD}, "or an optimizer such as"),
        ({"optimizer": STRANGER}, "none of the model's parameters"),
        ({"optimizer": STRANGER, "lr": 0.1}, "give them to your own"),
        ({"scheduler": lr_scheduler.StepLR(STRANGER, 1)}, "scheduler must be built on"),
        ({"clip": 0}, "clip must be"),
        ({"clip": 1, "optimizer": "lbfgs"}, "not L-BFGS"),
        ({"beta": -1}, "beta must be"),
        ({"X": DataLoader([{"n": 1}]), "y": None}, "pass the key of the counts as y"),
        ({"X": DataLoader([{"n": 1}]), "y": "m"}, "no key 'm'"),
    ],
)
def test_refuses_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        fit(CMPMuHead(2), **{"X": torch.ones(4, 2), "y": torch.ones(4)} | change)
