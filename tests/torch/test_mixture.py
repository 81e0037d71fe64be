"""Mixtures against sums over the counts."""

import math
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from cmpmu.torch import CMPMu, HurdleCMPMu, MixtureCMPMu, TruncatedCMPMu, ZeroInflatedCMPMu

COUNTS = np.arange(700)
MU, NU, WEIGHTS, ZERO = [0.4, 6.0, 25.0], [2.0, 9.0, 0.2], [0.5, 0.3, 0.2], 0.3
FAMILIES = [CMPMu, TruncatedCMPMu, ZeroInflatedCMPMu, HurdleCMPMu]


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def brute_pmf(family, mu, nu):
    def pmf(log_rate):
        return special.softmax(log_rate * COUNTS - nu * special.gammaln(COUNTS + 1))

    masses = pmf(optimize.brentq(lambda x: pmf(x) @ COUNTS - mu, -50, 50, xtol=1e-15))
    if family in (TruncatedCMPMu, HurdleCMPMu):
        masses = masses * (COUNTS > 0) / masses[1:].sum()
    has_zero_part = family in (ZeroInflatedCMPMu, HurdleCMPMu)
    return (1 - ZERO) * masses + ZERO * (COUNTS == 0) if has_zero_part else masses


def build(family, mu, nu):
    return family(mu, nu, ZERO) if family in (ZeroInflatedCMPMu, HurdleCMPMu) else family(mu, nu)


def example(family, logs=False):
    weights = {"log_weights": double(WEIGHTS).log() + 7} if logs else {"weights": double(WEIGHTS)}
    pmf = sum(w * brute_pmf(family, mu, nu) for w, mu, nu in zip(WEIGHTS, MU, NU, strict=True))
    return MixtureCMPMu(build(family, double(MU), double(NU)), **weights), pmf


@pytest.mark.parametrize(
    ("family", "logs"), [*zip(FAMILIES, [False, True, True, False], strict=True)]
)
def test_against_brute_force(family, logs, path):
    mixture, pmf = example(family, logs)
    k = COUNTS[int(family is TruncatedCMPMu) : 150]
    assert_allclose(mixture.log_prob(torch.tensor(k)), np.log(pmf[k]), rtol=1e-11)
    assert_allclose(mixture.cdf(torch.tensor(k + 0.5)), pmf.cumsum()[k], rtol=1e-11)
    assert_allclose(mixture.mean, pmf @ COUNTS, rtol=1e-11)
    assert_allclose(mixture.variance, pmf @ (COUNTS - pmf @ COUNTS) ** 2, rtol=1e-11)
    assert_allclose(mixture.mu, np.dot(WEIGHTS, MU))
    q = np.array([1e-9, 0.11, 0.42, 0.6, 0.79, 0.81, 0.99, 1 - 1e-9])
    assert_allclose(mixture.icdf(torch.tensor(q)), np.searchsorted(pmf.cumsum(), q))
    assert mixture.icdf(double([0, 1])).tolist() == [k[0], math.inf]
    assert mixture.cdf(double([-1, math.inf])).tolist() == [0, 1]


@pytest.mark.parametrize("family", FAMILIES)
def test_draws_follow_the_pmf(family, path):
    mixture, pmf = example(family)
    draws = mixture.expand((2, 5)).sample((1500,))
    assert draws.shape == (1500, 2, 5)
    observed = np.bincount(draws.flatten().clamp(max=40).long())
    expected = draws.numel() * np.append(pmf[:40], pmf[40:].sum())
    assert not observed[expected == 0].any()
    assert stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue > 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_icdf_is_the_least_count_that_reaches_a_probability(dtype):
    log_mu = torch.empty(300, 3, dtype=dtype).uniform_(-8, 11)
    parts = CMPMu(log_mu=log_mu, log_nu=torch.empty_like(log_mu).uniform_(-6, 6))
    mixture, q = MixtureCMPMu(parts), torch.rand(300, dtype=dtype)
    q[:100] = 1 / 3  # where the cdf is flat, between two components
    k = mixture.icdf(q)
    assert (mixture.cdf(k) >= q).all()
    assert (mixture.cdf(k - 1) < q).all()


def test_a_weight_of_zero_removes_its_component():
    weights = double([1, 0]).requires_grad_()
    mixture = MixtureCMPMu([CMPMu(double(2), math.inf), CMPMu(double(9), 1)], weights)
    assert mixture.log_prob(9) == -math.inf
    assert mixture.icdf(double([0, 0.5, 1])).tolist() == [2, 2, 2]
    assert (mixture.sample((100,)) == 2).all()
    (gradient,) = torch.autograd.grad(mixture.log_prob(2), weights)
    assert_allclose(gradient, [0, stats.poisson.pmf(2, 9) - 1], atol=1e-14)


def test_an_ensemble_averages_its_members():
    mu = torch.rand(4, dtype=torch.float64) * 9
    inner = MixtureCMPMu(CMPMu(log_mu=torch.randn(4, 2).double(), log_nu=0.3), [1, 3])
    members, k = [CMPMu(mu, 2.0), inner, CMPMu(double(5), 0.5)], torch.arange(9)[:, None]
    pmfs = torch.stack([member.log_prob(k).exp().expand(9, 4) for member in members], -1)
    assert_close(MixtureCMPMu(members).log_prob(k).exp(), pmfs.mean(-1))
    weights = torch.rand(4, 3).double()
    expected = (pmfs * weights).sum(-1) / weights.sum(-1)
    for given in ({"weights": weights}, {"log_weights": weights.log()}):
        mixture = MixtureCMPMu(members, **given)
        assert mixture.components.batch_shape == (4, 4)
        assert_close(pickle.loads(pickle.dumps(mixture)).log_prob(k).exp(), expected)


def test_weights_broadcast_and_stay_live():
    logits = torch.nn.Parameter(torch.zeros(3, 2))
    mixture = MixtureCMPMu(CMPMu(torch.tensor([1.0, 5]), 1.0), log_weights=logits)
    assert_close(mixture.mean, torch.full((3,), 3.0))
    logits.data[:, 0] = math.log(3)
    assert_close(mixture.mean, torch.full((3,), 2.0))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("name", ["weights", "log_weights"])
def test_derivatives_by_differences(family, name):
    def outputs(mu, nu, weights):
        mixture = MixtureCMPMu(build(family, mu, nu), **{name: weights})
        k = torch.tensor([int(family is TruncatedCMPMu), 2, 7, 30])
        return torch.cat([mixture.log_prob(k), mixture.mean[None], mixture.variance[None]])

    inputs = [double(values).requires_grad_() for values in (MU, NU, WEIGHTS)]
    assert gradcheck(outputs, inputs, check_forward_ad=True)
    assert gradgradcheck(outputs, inputs, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("mu", "nu"), [(1, 300), (1, 1e4), (3, math.inf), (0, 1), (2.5, math.inf)])
@pytest.mark.parametrize("logs", [False, True])
def test_a_collapsed_component_leaves_gradients_finite(mu, nu, logs, dtype, path):
    given = torch.tensor([[mu, 4.0], [nu, 1.0]], dtype=dtype)
    given = (given.log() if logs else given).requires_grad_()
    parts = CMPMu(log_mu=given[0], log_nu=given[1]) if logs else CMPMu(*given)
    mixture = MixtureCMPMu(parts)
    assert torch.autograd.grad(mixture.log_prob(torch.arange(9)).sum(), given)[0].isfinite().all()
    # Far from the collapsed one, all is as for Poisson(4) alone.
    (gradient,) = torch.autograd.grad(mixture.log_prob(8), given)
    assert_allclose(gradient[0], [0, 4 if logs else 1], rtol=1e-5, atol=1e-30)


def test_an_extra_zero_beside_a_point_mass_has_a_gradient(path):
    log_mu, logits = torch.zeros(2, requires_grad=True).unbind()
    log_prob = ZeroInflatedCMPMu(log_mu=log_mu, log_nu=9.0, logits=logits).log_prob(0)
    assert_allclose(torch.autograd.grad(log_prob, (log_mu, logits)), [0, 0.5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": [1, -0.5]}, "weights must give finite weights from 0"),
        ({"weights": [-1, -1]}, "weights must give"),
        ({"weights": [0, 0]}, "not all of them 0"),
        ({"log_weights": [0, math.nan]}, "log_weights must give"),
        ({"weights": [1, 1, 1]}, "weights must end in an axis of 2"),
        ({"weights": [1, 1], "log_weights": [0, 0]}, "not both"),
        ({"components": []}, "must not be empty"),
        ({"components": CMPMu(1.0, 1.0)}, "last batch axis"),
        ({"components": [CMPMu(1.0, 1.0), TruncatedCMPMu(1.0, 1.0)]}, "of one kind"),
        ({"components": [torch.distributions.Poisson(1.0)]}, "not Poisson"),
        ({"components": [CMPMu(torch.ones(3), 1), CMPMu(torch.ones(3, 1), 1)]}, "one batch shape"),
    ],
)
def test_refuses_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MixtureCMPMu(**{"components": CMPMu(torch.ones(2), 1.0)} | arguments)


def test_values_off_the_support():
    parts = TruncatedCMPMu(torch.ones(2), 1.0)
    with pytest.raises(ValueError, match="support"):
        MixtureCMPMu(parts).log_prob(0)
    for weights in (None, [1, 2]):
        unchecked = MixtureCMPMu(parts, weights, validate_args=False)
        assert (unchecked.log_prob(torch.tensor([0, 1.5])) == -math.inf).all()
    assert MixtureCMPMu(parts, [1, -2], validate_args=False).icdf(0.5).isnan()
