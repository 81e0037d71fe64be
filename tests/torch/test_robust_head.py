"""The head with a geometric part and quick levels."""

import math
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call
from torch.testing import assert_close

from benchmarks.networks import plain_loops
from cmpmu.torch import CMPMu, CMPMuHead, MixtureCMPMu, fit, nll_loss
from tests.support import FIXTURES
from tests.torch.kinds import KINDS, scrambled

ZEROS = [None, "inflated", "truncated", "hurdle"]


def test_is_a_poisson_and_a_geometric_with_one_mean(path):
    head = scrambled(3, dispersion=1.0, robust=True, dtype=torch.float64)
    x, offset = torch.randn(9, 3).double(), torch.linspace(-20, 12, 9).double()
    y = torch.tensor([0, 1, 0, 2, 0, 5, 3000, 3000, 160000])
    counts = head(x, offset)
    mu = (head.mu_layer(x)[:, 0] + offset).exp().detach().numpy()
    odds = math.log1p(math.exp(head.level_bias.sum().item() / 10))
    share = 0.005 + 0.495 * odds / (1 + odds)
    geometric = y.numpy() * np.log(mu) - (y.numpy() + 1) * np.log1p(mu)
    poisson = stats.poisson.logpmf(y, mu)
    expected = np.logaddexp(math.log1p(-share) + poisson, math.log(share) + geometric)
    assert type(counts) is MixtureCMPMu
    assert_allclose(counts.log_prob(y).detach(), expected, rtol=1e-9, atol=1e-14)
    assert_allclose(counts.mean.detach(), mu, rtol=1e-12)
    assert_allclose(counts.variance.detach(), mu + share * mu**2, rtol=1e-10)


@pytest.mark.parametrize("zeros", ZEROS)
@pytest.mark.parametrize("dispersion", ["input", "shared", 2.0])
@pytest.mark.parametrize("outputs", [None, 1, 5])
@pytest.mark.parametrize("components", [1, 3])
def test_combines_with_every_option(zeros, dispersion, outputs, components):
    head = scrambled(3, outputs, dispersion, zeros=zeros, components=components, robust=True)
    x, offset = torch.randn(2, 4, 3), torch.randn(2, 4)
    counts = head(x, offset)
    assert counts.batch_shape == ((2, 4) if outputs is None else (2, 4, outputs))
    assert counts.components.batch_shape[-1] == components + 1
    assert (counts.components.nu[..., -1] == 0).all()
    assert_close(counts.components.mu[..., -1], counts.mu)
    exposure = (offset if outputs is None else offset[..., None]).exp()
    assert_close(counts.mu, head(x).mu * exposure)
    assert head(x[0, 0]).batch_shape == counts.batch_shape[2:]

    y = torch.randint(1, 6, counts.batch_shape)
    assert_close(
        counts.log_prob(y, y + 1).exp(), counts.log_prob(torch.stack([y, y + 1])).exp().sum(0)
    )
    gradients = torch.autograd.grad(nll_loss(counts, y), list(head.parameters()))
    assert all(gradient.any() for gradient in gradients)

    head.initialize(y, offset)
    rate = y.sum((0, 1)) / exposure.sum()
    assert_close(head(x).mu, rate.expand(counts.batch_shape), rtol=1e-4, atol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_way_back_from_plain_tensors(kind):
    head, x = scrambled(3, **KINDS[kind]), torch.randn(5, 3)
    parameters = head.log_parameters(x)
    arrays = [tensor.detach().numpy() for tensor in parameters]
    for rebuilt in head.distribution(*parameters), head.distribution(*arrays):
        assert type(rebuilt) is type(head(x))
        assert_close(torch.cat([rebuilt, head(x)]).log_prob(2), head(x.repeat(2, 1)).log_prob(2))
    with pytest.raises(TypeError, match=r"head.distribution\(\*"):
        head.distribution(parameters)
    with pytest.raises(ValueError, match="log_mu"):
        head.distribution(parameters[0][0], *parameters[1:])


@pytest.mark.parametrize("components", [1, 3])
@pytest.mark.parametrize("size", [1, 1e2, 3e38])
def test_no_count_costs_much_more_than_under_the_geometric(size, components, path):
    head = scrambled(4, components=components, robust=True, scale=3)
    x = (torch.empty(128, 4).uniform_(-1, 1) * size).requires_grad_()
    y = torch.cat([torch.randint(10**6, (64,)), torch.randint(4, (64,))])
    counts = head(x)
    log_p = counts.log_prob(y)
    geometric = counts.components[..., -1].log_prob(y)
    assert (log_p >= geometric * (1 + 1e-5) + math.log(0.005) - 1e-4).all()
    gradients = torch.autograd.grad(log_p.mean(), [x, *head.parameters()])
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("components", [1, 2])
def test_two_orders_of_derivatives_by_differences(components, path):
    head = scrambled(2, components=components, robust=True, dtype=torch.float64)
    x, y = torch.randn(3, 2, dtype=torch.float64, requires_grad=True), torch.tensor([0, 1, 9])
    names = [name for name, _ in head.named_parameters()]

    def log_prob(x, *values):
        return functional_call(head, dict(zip(names, values, strict=True)), x).log_prob(y)

    assert gradcheck(log_prob, (x, *head.parameters()), fast_mode=True)
    assert gradgradcheck(log_prob, (x, *head.parameters()), fast_mode=True)


@pytest.mark.parametrize("components", [1, 3])
def test_no_exposure_and_bounds(components):
    head = scrambled(2, components=components, robust=True, nu_bounds=(0.5, 3), scale=3)
    x = torch.randn(50, 2)
    assert 0.5 < head(x).components.nu[:, :-1].min() < head(x).components.nu.max() < 3
    loss = nll_loss(head(x, torch.full((50,), -math.inf)), torch.zeros(50))
    assert_close(loss, torch.tensor(0.0), atol=1e-6, rtol=0)
    assert all(g.abs().max() < 1e-5 for g in torch.autograd.grad(loss, list(head.parameters())))


def test_refuses_bad_input():
    with pytest.raises(ValueError, match="robust must be True or False"):
        CMPMuHead(2, robust=0.05)
    head = CMPMuHead(2, robust=True)
    with pytest.raises(ValueError, match="log_mu"):
        head(torch.full((1, 2), math.nan))
    with pytest.raises(ValueError, match="support"):
        head(torch.zeros(1, 2)).log_prob(torch.tensor([1.5]))


@pytest.mark.parametrize("components", [1, 3])
def test_half_precision_and_autocast(components):
    head = scrambled(3, components=components, robust=True, dtype=torch.bfloat16)
    x = torch.randn(4, 3).bfloat16()
    with torch.autocast("cpu"):
        log_p = head(x).log_prob(3)
    assert_close(log_p, head.float()(x.float()).log_prob(3))


@pytest.mark.parametrize(("optimizer", "speed"), [(torch.optim.Adam, 100), (torch.optim.SGD, 10)])
def test_the_level_moves_quickly(optimizer, speed):
    head = CMPMuHead(1, robust=True, dtype=torch.float64)
    stepper = optimizer(head.parameters(), lr=1e-3)
    head.log_parameters(torch.zeros(1))[1][0].backward()
    stepper.step()
    assert_allclose(head.log_parameters(torch.zeros(1))[1][0].item(), -1e-3 * speed, rtol=1e-5)


def test_the_share_comes_back_from_far_above():
    """A spike in the loss can drive it there, and leaves Adam's scale of the gradient large."""
    head, y = CMPMuHead(1, robust=True, dispersion=50.0).initialize([5]), torch.full((8,), 5)
    nn.init.constant_(head.level_bias, 0.3)  # a level of 30
    optimizer = torch.optim.Adam(head.parameters(), 3e-3, eps=1e-4)
    for _ in range(400):
        optimizer.zero_grad()
        nll_loss(head(torch.zeros(8, 1)), y).backward()
        optimizer.step()
    assert head(torch.zeros(1)).weights[-1] < 0.02


@pytest.mark.parametrize("head", ["robust", "robust, 3"])
def test_beats_poisson_on_narrow_counts_in_a_plain_loop(head):
    ours, poisson = (
        plain_loops.run(("narrow", name, 7, plain_loops.LOOPS[:1], True))[0]["loss"]
        for name in (head, "Poisson")
    )
    assert ours < poisson - 0.1


def test_components_that_start_on_one_mean_find_two_groups():
    x = torch.randn(1500, 1)
    truth = MixtureCMPMu(CMPMu((0.3 * x).exp() * torch.tensor([3.0, 20]), 2.0), [0.7, 0.3])
    y = truth.sample()
    net = nn.Sequential(CMPMuHead(1, components=3, robust=True).initialize(y))
    fit(net, x, y, epochs=360, batch_size=None, progress=False)
    assert nll_loss(net(x), y) < nll_loss(truth, y) + 0.03
    assert_close(net(x).mean.mean(), y.mean(), rtol=0.03, atol=0)


def test_robust_heads_saved_in_format_7_still_open():
    stored = pickle.loads((FIXTURES / "robust_v7.pickle").read_bytes())
    assert len(stored) == 4
    for kind, (head, state, optimizer_state, x, counts, log_p) in stored.items():
        rebuilt = CMPMuHead(2, **KINDS[kind])
        rebuilt.load_state_dict(state)
        for opened in head(x), rebuilt(x), counts:
            assert_allclose(opened.log_prob(2).detach(), log_p, rtol=1e-5)
        optimizer = torch.optim.SGD(rebuilt.parameters())
        optimizer.load_state_dict(optimizer_state)
        assert all(optimizer.state[p]["momentum_buffer"].shape == p.shape for p in optimizer.state)
