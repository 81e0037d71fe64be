"""What holds on an accelerator: devices, no float64, and float32 where formulas would cancel."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from torch.distributions import Poisson, kl_divergence

from cmpmu.torch import (
    CMPMu,
    CMPMuHead,
    HurdleCMPMu,
    MixtureCMPMu,
    TruncatedCMPMu,
    ZeroInflatedCMPMu,
    cmp_mu_nll_loss,
    fit,
    log_rate,
    randomized_pit,
    ranked_probability_score,
)
from tests.oracle import mp, oracle_at
from tests.torch.watching import Recorder

slow = partial(pytest.param, marks=pytest.mark.slow)
KINDS = {
    "plain": lambda mu: CMPMu(mu, 2.0),
    "truncated": lambda mu: TruncatedCMPMu(log_mu=mu, log_nu=1.0),
    "inflated": lambda mu: ZeroInflatedCMPMu(mu, 2.0, probs=0.2),
    "hurdle": lambda mu: HurdleCMPMu(mu, 2.0, logits=-1.0),
    "mixture": lambda mu: MixtureCMPMu([CMPMu(1.0, 3.0), CMPMu(mu, 2.0)], [0.3, 0.7]),
}


@pytest.fixture
def unchecked():
    """Meta tensors have no values to validate."""
    torch.distributions.Distribution.set_default_validate_args(False)
    yield
    torch.distributions.Distribution.set_default_validate_args(True)


def test_the_switch_runs_the_operations_of_another_device(tensor_path, unchecked):
    def operations(device):
        head = CMPMuHead(2, zeros="hurdle", device=device)
        x, y = torch.ones(3, 2, device=device), torch.ones(3, device=device)
        with Recorder() as recorder:
            counts = head(x, y)
            (counts.log_prob(y) + counts.mean).sum().backward()
        return recorder.calls

    operations("cpu"), operations("meta")  # a first use copies the tables
    assert operations("cpu") == operations("meta")


def test_the_switch_takes_an_accelerators_function_and_checks_nothing(tensor_path):
    """No dispatch mode watches here, since one would itself change the route."""
    x = torch.ones(2, requires_grad=True)
    assert type(CMPMu(x, 1.0).log_prob(1).grad_fn).__name__ == "_FirstOrderBackward"
    assert cmp_mu_nll_loss(x, x, -x.detach()) == math.inf
    assert CMPMuHead(2)(x).log_prob(-1) == -math.inf


@pytest.mark.parametrize(
    "kind", ["plain", "hurdle", *map(slow, ["truncated", "inflated", "mixture"])]
)
def test_float32_makes_no_float64(kind, tensor_path):
    mu = torch.tensor([0.01, 1.5], requires_grad=True)
    with Recorder() as recorder:
        counts = KINDS[kind](mu)
        total = (counts.log_prob([1.0, 2.0]) + counts.mean + counts.variance).sum()
        total = total + (counts.log_prob([1, 2], [np.inf, 4]) + counts.log_sf(3)).sum()
        torch.autograd.grad(total, mu, create_graph=True)[0].sum().backward()
        counts.cdf(1.3), counts.icdf(0.95), counts.icdf(0.3)
        randomized_pit(counts, counts.sample()), ranked_probability_score(counts, np.ones(2))
    assert torch.float64 not in recorder.dtypes


def test_float32_makes_no_float64_in_divergences_and_training(tensor_path):
    x, y = torch.rand(4, 1), torch.tensor([0, 1, 2, 5])
    with Recorder() as recorder:
        counts = CMPMu(x, 2.0)
        counts.mode, counts.entropy(), log_rate(x, 2.0), cmp_mu_nll_loss(x[:, 0], 0.0, y, beta=1)
        kl_divergence(counts, Poisson(2.0)), kl_divergence(Poisson(2.0), counts)
        head = CMPMuHead(1, zeros="inflated", components=2).initialize(y, x[:, 0])
        fit(head, (x, x[:, 0]), y, epochs=1, progress=False)
    assert torch.float64 not in recorder.dtypes


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize("method", ["log_prob", slow("cdf"), slow("icdf")])
def test_whatever_is_on_the_cpu_follows_the_device(make, method, unchecked):
    there = torch.ones(2, device="meta")
    for mu, value in (2.0, there), (there, torch.ones(2)):
        with Recorder():
            result = getattr(make(mu), method)(value)
        assert (result.device, result.shape, result.dtype) == (there.device, (2,), torch.float32)


def test_priors_weights_and_losses_follow_the_device(unchecked):
    there, prior = torch.ones(2, device="meta"), torch.tensor(3.0, requires_grad=True)
    pairs = [(CMPMu(there, 2.0), CMPMu(prior, 1.0)), (CMPMu(there, 2.0), Poisson(prior))]
    with Recorder():
        for p, q in [*pairs, (Poisson(there), CMPMu(log_mu=prior, log_nu=0.0))]:
            for divergence in kl_divergence(p, q), kl_divergence(q, p):
                assert divergence.is_meta
                assert divergence.requires_grad
        for parts in [CMPMu(1.0, 1.0), CMPMu(2.0, 1.0)], CMPMu([1.0, 2.0], 1.0):
            assert MixtureCMPMu(parts, there).variance.is_meta
        assert cmp_mu_nll_loss(prior, 0.0, there, weight=torch.tensor(2.0)).is_meta
        assert CMPMu(there, 2.0).log_prob(0.1).is_meta


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_truncated_moments_of_counts_that_are_nearly_all_one(dtype, path):
    pairs = [(1e-12, 1), (1e-6, 1), (1e-3, 0), (0.009, 0), (0.12, 0), (0.13, 0), (0.5, 20), (1, 30)]
    mu, nu = torch.tensor(pairs, dtype=dtype).T
    expected = []
    for pair in zip(mu.tolist(), nu.tolist(), strict=True):
        oracle = oracle_at(*pair)
        weights = [mp.exp(oracle.logpmf(k)) for k in range(1, 40)]
        first, second = (mp.fdot(weights, [k**j for k in range(39)]) / sum(weights) for j in (1, 2))
        expected.append([float(1 + first), float(second - first**2)])
    counts, rtol = TruncatedCMPMu(mu, nu), 1e-5 if dtype == torch.float32 else 1e-11
    assert_allclose(torch.stack([counts.mean, counts.variance], 1), expected, rtol=rtol)
    mixture = MixtureCMPMu([counts, counts, counts], [0.1, 0.3, 0.6])
    for same in HurdleCMPMu(mu, nu, probs=0.0), mixture:
        assert_allclose(same.variance, np.array(expected)[:, 1], rtol=rtol)


def test_truncated_geometric_at_tiny_means(tensor_path):
    """Less 1, it is the geometric distribution again."""
    mu = torch.tensor([0, 1e-30, 1e-12, 1e-6, 1e-4], requires_grad=True)
    counts, exact = TruncatedCMPMu(mu, 0.0), mu.detach().double()
    assert_allclose(torch.autograd.grad(counts.mean.sum(), mu)[0], 1, rtol=1e-5)
    assert_allclose(torch.autograd.grad(counts.variance.sum(), mu)[0], 1 + 2 * exact, rtol=1e-5)
    assert_allclose(counts.log_prob(1).detach(), -exact.log1p(), rtol=1e-4)


def test_gradients_at_huge_means(tensor_path):
    mu = torch.tensor([2e3, 1e5, 1e8, 1e12], requires_grad=True)
    exact = mu.detach().double()

    def slope(value):
        return torch.autograd.grad(value.sum(), mu)[0]

    assert_allclose(slope(CMPMu(mu, 1.0).variance), 1, rtol=1e-5)
    assert_allclose(slope(CMPMu(mu, 1.0).entropy()), (0.5 + 1 / 12 / exact) / exact, rtol=1e-5)
    poisson = kl_divergence(CMPMu(mu, 1.0), Poisson(2 * mu.detach()))
    assert_allclose(poisson.detach(), exact * (1 - math.log(2)), rtol=1e-5)
    assert_allclose(slope(poisson), -math.log(2), rtol=1e-4)
    geometric = kl_divergence(CMPMu(mu, 0.0), CMPMu(2 * mu.detach(), 0.0))
    assert_allclose(slope(geometric), (0.5 / exact).log1p() - (1 / exact).log1p(), rtol=1e-3)


def test_ties_and_point_masses(tensor_path):
    whole = torch.arange(1.0, 300)
    assert_array_equal(CMPMu(whole, 1.0).mode, whole)
    assert CMPMu(2.0**25, math.inf).cdf(torch.tensor([2.0**25 - 2, 2.0**25])).tolist() == [0, 1]


def test_quantiles_nearer_to_one_than_float32_holds(tensor_path):
    q = np.array([0.3, 0.9, 1 - 1e-10])
    poisson = stats.poisson(7)
    assert_array_equal(ZeroInflatedCMPMu(7.0, 1.0, 0.5).icdf(q), [0, *poisson.isf(2 - 2 * q[1:])])
    assert_array_equal(TruncatedCMPMu(7.0, 1.0).icdf(q), poisson.isf((1 - q) * poisson.sf(0)))
    mixture = MixtureCMPMu([CMPMu(0.0, 1.0), CMPMu(7.0, 1.0)])
    assert_array_equal(mixture.icdf(q), [0, *poisson.isf(2 - 2 * q[1:])])
    with pytest.raises(ValueError, match="must be a probability"):
        mixture.icdf(1 + 1e-12)
