"""The head with several components."""

import io
import pickle

import pytest
import torch
from torch.autograd import gradcheck
from torch.func import functional_call, grad, vmap
from torch.testing import assert_close

from cmpmu.torch import CMPMu, CMPMuHead, MixtureCMPMu, fit
from tests.support import FIXTURES
from tests.torch.kinds import scrambled

ZEROS = [None, "inflated", "truncated", "hurdle"]


@pytest.mark.parametrize("zeros", ZEROS)
@pytest.mark.parametrize("dispersion", ["input", "shared", 2.0])
@pytest.mark.parametrize("outputs", [None, 1, 5])
def test_the_overall_mu_is_the_heads(zeros, dispersion, outputs):
    head = scrambled(3, outputs, dispersion, zeros=zeros, components=3)
    x, offset = torch.randn(2, 4, 3), torch.randn(2, 4)
    counts = head(x, offset)
    assert type(counts) is MixtureCMPMu
    assert counts.batch_shape == ((2, 4) if outputs is None else (2, 4, outputs))
    mu = (head.mu_layer(x) + offset[..., None]).exp().view(counts.batch_shape)
    assert_close(counts.mu, mu, rtol=1e-5, atol=0)
    if zeros in (None, "inflated"):
        kept = (-head.zero_layer(x)).sigmoid().view_as(mu) if zeros else 1
        assert_close(counts.mean, kept * mu, rtol=1e-5, atol=0)
    if zeros == "hurdle":
        assert_close(counts.log_prob(0).exp(), head.zero_layer(x).sigmoid().view_as(mu))


def test_one_component_is_the_plain_head():
    head = CMPMuHead(2, components=1)
    assert type(head(torch.zeros(2))) is CMPMu
    assert [name for name, _ in head.named_children()] == ["mu_layer", "nu_layer"]


@pytest.mark.parametrize("dispersion", ["input", "shared", 1.0])
@pytest.mark.parametrize("components", [2, 3, 12])
def test_components_start_apart_around_the_targets_mean(dispersion, components):
    y = torch.tensor([[0.0, 7, 0, 900], [1, 7, 0, 1000], [11, 7, 0, 1040]])
    head = CMPMuHead(2, 4, dispersion, components=components)
    for counts in (head(torch.ones(2)), head.initialize(y)(torch.ones(2))):
        assert (counts.components.mu.diff() > 0).all()
    assert_close(counts.mean, torch.tensor([4, 7, 0.5 / 3, 980]), rtol=1e-5, atol=0)


def test_learns_two_groups_that_one_component_cannot():
    x = torch.randn(1500, 1)
    mu = (0.3 * x).exp() * torch.tensor([3.0, 20])
    truth = MixtureCMPMu(CMPMu(mu, torch.tensor([3.0, 0.8])), [0.7, 0.3])
    y, excess = truth.sample(), []
    for components in (1, 2):
        head = CMPMuHead(1, components=components, dtype=torch.float64).initialize(y)
        fit(head, x, y, optimizer="lbfgs", progress=False)
        excess.append((truth.log_prob(y) - head(x).log_prob(y)).mean())
    assert excess[0] > 0.3
    assert excess[1] < 0


@pytest.mark.parametrize("zeros", ZEROS)
@pytest.mark.parametrize("size", [1, 1e2, 1e10, 3e38])
def test_any_finite_features_give_finite_gradients(size, zeros, path):
    head = scrambled(4, zeros=zeros, components=3, scale=3)
    x = (torch.empty(128, 4).uniform_(-1, 1) * size).requires_grad_()
    y = torch.cat([torch.randint(10**6, (64,)), torch.randint(4, (64,))]) + (zeros == "truncated")
    loss = -head(x).log_prob(y).mean()
    gradients = torch.autograd.grad(loss, [x, *head.parameters()])
    assert all(tensor.isfinite().all() for tensor in (loss, *gradients))


def test_training_survives_a_collapse_onto_one_count(path):
    y = torch.where(torch.rand(200) < 0.6, 3, CMPMu(9.0, 0.4).sample((200,)))
    x, head = torch.zeros(200, 1), CMPMuHead(1, components=2).initialize(y)
    fit(head, x, y, lr=0.1, epochs=250, progress=False)
    counts = head(x[0])
    assert counts.components.variance.min() < 0.05
    assert_close(counts.log_prob(3).exp(), (y == 3).float().mean(), atol=0.04, rtol=0)


def test_the_bounds_hold():
    head = scrambled(2, components=2, mu_bounds=(0.5, 40), nu_bounds=(0.1, 9), scale=5)
    counts = head(10 * torch.randn(200, 2))
    assert 0.5 < counts.mean.min() < 1 < 30 < counts.mean.max() < 40
    assert 0.1 < counts.components.nu.min() < counts.components.nu.max() < 9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 0}, "components"),
        ({"components": 2.5}, "components"),
        ({"components": 2, "mu_bounds": (1, 1e12)}, r"mu_bounds .* 1e\+10"),
    ],
)
def test_refuses_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        CMPMuHead(2, **options)


def test_gradients_by_differences_and_under_vmap(path):
    head = scrambled(2, zeros="inflated", components=2, dtype=torch.float64)
    x, y = torch.randn(3, 2, dtype=torch.float64, requires_grad=True), torch.tensor([0, 1, 5])
    names = [name for name, _ in head.named_parameters()]

    def log_prob(x, *values):
        return functional_call(head, dict(zip(names, values, strict=True)), x).log_prob(y)

    assert gradcheck(log_prob, (x, *head.parameters()), fast_mode=True)
    (expected,) = torch.autograd.grad(head(x).log_prob(y).sum(), x)
    torch.distributions.Distribution.set_default_validate_args(False)  # as torch 2.6 needs
    assert_close(vmap(grad(lambda x, y: head(x).log_prob(y)))(x, y), expected)


def test_compiles_whole():
    head, y = scrambled(3, zeros="inflated", components=2), torch.tensor([0, 1, 2, 9])
    x = torch.randn(4, 3, requires_grad=True)

    def objective(x):
        counts = head(x)
        return (counts.log_prob(y) + counts.mean + counts.variance).sum()

    compiled = torch.compile(objective, fullgraph=True, backend="aot_eager")
    results = [(value, *torch.autograd.grad(value, x)) for value in (compiled(x), objective(x))]
    assert_close(*results)


def test_exports_its_log_parameters():
    class Exported(CMPMuHead):
        forward = CMPMuHead.log_parameters

    head, exported = scrambled(3, 2, components=3), Exported(3, 2, components=3)
    exported.load_state_dict(head.state_dict())
    x, y = torch.randn(6, 3), torch.randint(9, (6, 2))
    rows = [{0: torch.export.Dim("rows")}]
    program = torch.export.export(exported, (x[:4].clone(),), dynamic_shapes=rows)
    log_mu, log_nu, log_weights = program.module()(x)
    rebuilt = MixtureCMPMu(CMPMu(log_mu=log_mu, log_nu=log_nu), log_weights=log_weights)
    assert_close(rebuilt.log_prob(y), head(x).log_prob(y))


def test_meta_device_and_autocast():
    counts = CMPMuHead(3, components=2, device="meta")(torch.empty(5, 3, device="meta"))
    assert counts.log_prob(torch.empty(5, device="meta")).shape == (5,)
    head, x = scrambled(3, components=2), torch.randn(5, 3)
    with torch.autocast("cpu"):
        found = head(x).log_prob(2), head(x).mean
    assert_close(found, (head(x).log_prob(2), head(x).mean))


def test_round_trips():
    head, x, buffer = scrambled(2, 3, components=2), torch.randn(4, 2), io.BytesIO()
    torch.save(head.state_dict(), buffer)
    loaded = CMPMuHead(2, 3, components=2)
    loaded.load_state_dict(torch.load(io.BytesIO(buffer.getvalue())))
    for other in (loaded, pickle.loads(pickle.dumps(head))):
        assert_close(other.log_parameters(x), head.log_parameters(x))


def test_mixtures_saved_in_format_2_still_open():
    """The head's weights are 0, and each layer's biases are 0, 0.1, 0.2 and so on."""
    head, state, counts = pickle.loads((FIXTURES / "mixtures_v2.pickle").read_bytes())
    rebuilt = CMPMuHead(1, 2, components=2)
    rebuilt.load_state_dict(state)
    weights = torch.tensor([0.0, 0.1]).softmax(0)
    relative = torch.tensor([0.0, 0.1]).exp() / (weights @ torch.tensor([0.0, 0.1]).exp())
    mu, nu = torch.tensor([[0], [0.1]]).exp() * relative, (torch.arange(4).view(2, 2) / 10).exp()
    expected = (CMPMu(mu, nu).log_prob(3).exp() @ weights).log()
    for stored in (head(torch.ones(1)), rebuilt(torch.ones(1)), counts):
        assert_close(stored.log_prob(3), expected)
