"""The ranked probability score and the randomized PIT, against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special, stats
from torch.distributions import NegativeBinomial, Poisson
from torch.testing import assert_close

from cmpmu import cmp_mu, truncated_cmp_mu, zi_cmp_mu
from cmpmu.dist._zero_modified import hurdle_cmp_mu
from cmpmu.torch import (
    CMPMu,
    HurdleCMPMu,
    MixtureCMPMu,
    TruncatedCMPMu,
    ZeroInflatedCMPMu,
    randomized_pit,
    ranked_probability_score,
)
from tests.torch.kinds import KINDS, scrambled

SCORES = [ranked_probability_score, randomized_pit]


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def geometric_gap(mu, y):
    """E|X - y| for a geometric X, from P(X >= k) = (mu / (1 + mu))^k."""
    return y - mu + 2 * mu * np.exp(-y * np.log1p(1 / mu))


def geometric_pair_gap(a, b):
    """E|X - Y|, from the minimum of two geometric counts being geometric."""
    return a + b - 2 * a * b / (1 + a + b)


@pytest.mark.parametrize("mu", [1e-3, 0.7, 9, 400, 1e6, 1e15])
def test_geometric(mu):
    y = np.unique(np.round([0, 1, 5, mu / 7, mu, 6 * mu, 1e3 * mu]))
    expected = geometric_gap(mu, y) - geometric_pair_gap(mu, mu) / 2
    assert_allclose(ranked_probability_score(CMPMu(double(mu), 0), y), expected, rtol=1e-11)


@pytest.mark.parametrize("mu", [0.2, 12, 3e4])
def test_poisson(mu, path):
    """The score is E|X - y| - E|X - X'| / 2, and X - X' has Skellam's distribution."""
    y = np.round([0, mu, mu + 2 * mu**0.5, 3 * mu + 1])
    gap = (y - mu) * (2 * stats.poisson.cdf(y, mu) - 1) + 2 * mu * stats.poisson.pmf(y, mu)
    expected = gap - mu * (special.i0e(2 * mu) + special.i1e(2 * mu))
    assert_allclose(ranked_probability_score(CMPMu(double(mu), 1), y), expected, rtol=1e-9)


def test_point_masses_far_apart():
    atoms, weights = np.array([3, 1e6 + 1, 1e12 + 7]), np.array([0.5, 0.4999, 1e-4])
    y = np.array([0, 3, 77, 1e6 + 1, 2e12])
    expected = (
        abs(y[:, None] - atoms) @ weights - weights @ abs(atoms[:, None] - atoms) @ weights / 2
    )
    mixture = MixtureCMPMu(CMPMu(double(atoms), math.inf), weights)
    assert_allclose(ranked_probability_score(mixture, y), expected, rtol=1e-9)


def test_geometric_mixtures_on_many_scales():
    rng = np.random.default_rng(0)
    mu, weights = 10 ** rng.uniform(-1, 9, (20, 2)), rng.dirichlet([1, 1], 20)
    y = np.floor(10 ** rng.uniform(-1, 9, 20))
    pairs = geometric_pair_gap(mu[:, :, None], mu[:, None])
    expected = (weights * geometric_gap(mu, y[:, None])).sum(1)
    expected -= np.einsum("ni,nij,nj->n", weights, pairs, weights) / 2
    mixture = MixtureCMPMu(CMPMu(double(mu), 0), weights)
    assert_allclose(ranked_probability_score(mixture, y), expected, rtol=1e-10)


@pytest.mark.parametrize("family", [CMPMu, TruncatedCMPMu, ZeroInflatedCMPMu, HurdleCMPMu])
def test_every_family_against_a_sum_and_for_uniformity(family):
    log_mu, log_nu = torch.empty(2, 2000, dtype=torch.float64).uniform_(-3, 4)
    extra = {"probs": 0.3} if family in (ZeroInflatedCMPMu, HurdleCMPMu) else {}
    counts = family(log_mu=log_mu, log_nu=log_nu, **extra)
    y = counts.sample()
    assert stats.kstest(randomized_pit(counts, y), "uniform").pvalue > 1e-3
    assert stats.kstest(randomized_pit(counts, y + 1), "uniform").pvalue < 1e-9
    few = family(log_mu=log_mu[:40], log_nu=log_nu[:40], validate_args=False, **extra)
    k = torch.arange(2000)[:, None]
    expected = (few.log_prob(k).exp().cumsum(0) - (k >= y[:40]).double()).square().sum(0)
    assert_close(ranked_probability_score(few, y[:40]), expected, rtol=1e-10, atol=1e-13)


def test_pit_is_uniform_within_its_step_and_seeded():
    def draw():
        generator = torch.Generator().manual_seed(1)
        return randomized_pit(CMPMu(1.0, 0.0), torch.full((3000,), 2), generator=generator)

    assert stats.kstest(draw(), stats.uniform(0.75, 0.125).cdf).pvalue > 1e-3
    assert torch.equal(draw(), draw())


@pytest.mark.parametrize("score", SCORES)
def test_shapes_and_types(score, path):
    counts = CMPMu(torch.tensor([1.0, 2, 3]), 2.0)
    for target in (2, [0, 1, 2], pd.Series([0.0, 1, 2]), torch.tensor([0, 1, 2])):
        result = score(counts, target)
        assert (result.shape, result.dtype) == ((3,), torch.float32)
    assert score(counts, torch.ones(2, 3).double()).dtype == torch.float64
    assert score(CMPMu(torch.ones(0), 1.0), torch.ones(0)).shape == (0,)
    broken = CMPMu(torch.tensor([1, math.nan]), 1.0, validate_args=False)
    assert score(broken, 1).isnan().tolist() == [False, True]


@pytest.mark.parametrize("score", SCORES)
def test_refuses_bad_input(score):
    counts = CMPMu(torch.ones(3, requires_grad=True), 1.0)
    for target in (-1, 0.5, math.nan, math.inf):
        with pytest.raises(ValueError, match="target must hold counts"):
            score(counts, target)
    with pytest.raises(ValueError, match=r"target's shape \(3, 1\)"):
        score(counts, torch.ones(3, 1))
    with pytest.raises(TypeError, match="Binomial has none"):
        score(torch.distributions.Binomial(3, 0.5), 1)
    with pytest.raises(TypeError, match="of counts, not Normal"):
        score(torch.distributions.Normal(0.0, 1.0), 1)


@pytest.mark.parametrize(
    "frozen",
    [
        cmp_mu([0.5, 4, 30], 0.6),
        cmp_mu(nu=[[2.0], [9.0]], mu=pd.Series([1.0, 2, 3]), loc=2),
        truncated_cmp_mu(2, 0.1),
        zi_cmp_mu([1, 2, 20], 3, pi=0.3),
        hurdle_cmp_mu(6, 1.5, [0.1, 0.5, 1]),
        stats.nbinom(3, 0.2),
    ],
)
def test_frozen_scipy_distributions(frozen):
    y, k = np.array([0, 3, 25]), np.arange(600)[:, None, None]
    cdf = frozen.pmf(k).cumsum(0)
    score = ranked_probability_score(frozen, y)
    assert score.shape == frozen.pmf(y).shape
    assert_allclose(score, ((cdf - (k >= y)) ** 2).sum(0).squeeze(), rtol=1e-10, atol=1e-20)
    pit = randomized_pit(frozen, torch.tensor(y)).numpy()
    assert ((frozen.cdf(y - 1) <= pit) & (pit <= frozen.cdf(y))).all()


@pytest.mark.parametrize("score", SCORES)
def test_frozen_distributions_at_fault(score):
    assert score(cmp_mu([1, np.nan], 1), 1).isnan().tolist() == [False, True]
    assert score(cmp_mu(1, 1), 1).shape == ()
    with pytest.raises(ValueError, match=r"target's shape \(2, 1\)"):
        score(cmp_mu([1, 2], 1), [[1], [2]])
    with pytest.raises(ValueError, match="loc is not whole"):
        score(cmp_mu(1, 1, loc=0.5), 1)
    with pytest.raises(TypeError, match="of counts, not norm"):
        score(stats.norm(), 1)
    with pytest.raises(TypeError, match="with its parameters"):
        score(cmp_mu, 1)


def test_float32_at_tiny_and_huge_means(tensor_path):
    """At a count of 0, a geometric's score is the sum of (mu / (1 + mu))^(2 k) from k = 1."""
    mu = torch.tensor([1e-12, 1e-6, 3e4, 1e9, 1e14])
    expected = mu.double() ** 2 / (1 + 2 * mu.double())
    assert_allclose(ranked_probability_score(CMPMu(mu, 0.0), 0), expected, rtol=2e-5)
    inflated = ZeroInflatedCMPMu(mu, 0.0, 0.75)
    assert_allclose(ranked_probability_score(inflated, 0), expected / 16, rtol=2e-5)


def test_another_distribution_with_a_cdf():
    class Die(torch.distributions.Distribution):
        support, reach = torch.distributions.constraints.nonnegative_integer, 1

        def cdf(self, value):
            return (value.floor() / 6).clamp(0, self.reach)

    die = Die(validate_args=False)
    assert_close(ranked_probability_score(die, 6), torch.tensor(55 / 36))
    die.reach = 0.9
    with pytest.raises(ValueError, match="does not rise"):
        ranked_probability_score(die, 6)


def summed_score(log_prob, y, counts=3000):
    k = torch.arange(counts, dtype=torch.float64)[:, None]
    return (log_prob(k).exp().cumsum(0) - (k >= y).double()).square().sum(0)


@pytest.mark.parametrize(
    "make",
    [
        lambda a, b: Poisson(a * b),
        lambda a, b: NegativeBinomial(a, logits=b.log()),
        lambda a, b: NegativeBinomial(a, probs=b / (1 + b)),
    ],
)
def test_torchs_own_distributions(make):
    parameters = (
        double([0.3, 4, 50, 2]).requires_grad_(),
        double([9, 1, 0.2, 1e-6]).requires_grad_(),
    )
    y = torch.tensor([40, 3, 0, 0])
    score = ranked_probability_score(make(*parameters), y)
    expected = summed_score(make(*parameters).log_prob, y)
    assert_close(score, expected, rtol=1e-8, atol=0)
    slopes = [torch.autograd.grad(value.sum(), parameters) for value in (score, expected)]
    assert_close(*slopes, rtol=1e-6, atol=1e-12)
    many = make(*(p.detach().float().repeat(500) for p in parameters))
    pit = randomized_pit(many, many.sample())
    assert pit.dtype == torch.float32
    assert stats.kstest(pit, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_every_head_against_a_sum_with_two_orders_of_derivatives(kind):
    torch.distributions.Distribution.set_default_validate_args(False)
    head = scrambled(2, dtype=torch.float64, **KINDS[kind] | {"out_features": None})
    x, y = (
        torch.randn(5, 2, dtype=torch.float64, requires_grad=True),
        torch.tensor([0, 1, 2, 5, 90]),
    )
    results = []
    for score in ranked_probability_score(head(x), y), summed_score(head(x).log_prob, y, 600):
        (slope,) = torch.autograd.grad(score.sum(), x, create_graph=True)
        results.append([score, slope, *torch.autograd.grad(slope.sum(), x)])
    assert_close(*results, rtol=1e-8, atol=1e-9)
    single = ranked_probability_score(head(x).to(torch.float32), y)
    assert_close(single, results[1][0].float(), rtol=2e-6, atol=0)


def test_rows_too_wide_for_a_table_do_not_disturb_the_others():
    mu, y = double([3, 1e9, 2e4, 40, 1e-9]), torch.tensor([1, 10**9, 0, 500, 0])
    mixture = MixtureCMPMu(CMPMu(torch.stack([mu, 2 * mu], -1), double([30, 0.5])), [0.9, 0.1])
    alone = [ranked_probability_score(mixture[j], y[j]) for j in range(5)]
    assert_close(ranked_probability_score(mixture, y), torch.stack(alone), rtol=1e-12, atol=0)
