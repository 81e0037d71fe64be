import copy
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from torch.distributions import Categorical, Independent, MixtureSameFamily, Poisson, kl_divergence

from cmpmu import _core, cmp_mu, truncated_cmp_mu, zi_cmp_mu
from cmpmu.torch import CMPMu, HurdleCMPMu, TruncatedCMPMu, ZeroInflatedCMPMu
from tests.support import assert_close, assert_draws_follow

MU = np.array([1e-9, 0.3, 2.0, 6.4, 40.0, 3.5, 2.25])
NU = np.array([0.5, 3.0, 0.0, 1.7, 0.2, 60.0, np.inf])
K = np.arange(400.0)[:, None]
OFF = {"validate_args": False}


def double(values):
    return torch.tensor(np.array(values), dtype=torch.float64)


def with_scipy_pmf(kind, **options):
    """Return a distribution over (MU, NU), and its pmf at K from scipy's side."""
    pair = double(MU), double(NU)
    if kind is CMPMu:
        return CMPMu(*pair, **options), cmp_mu.pmf(K, MU, NU)
    if kind is ZeroInflatedCMPMu:
        return kind(*pair, probs=0.3, **options), zi_cmp_mu.pmf(K, MU, NU, 0.3)
    truncated = truncated_cmp_mu.pmf(K, MU, NU)
    if kind is TruncatedCMPMu:
        return kind(*pair, **options), truncated
    logs = {"log_mu": pair[0].log(), "log_nu": pair[1].log(), "logits": np.log(3 / 7)}
    return kind(**logs, **options), 0.3 * (K == 0) + 0.7 * truncated


each_kind = pytest.mark.parametrize("kind", [CMPMu, ZeroInflatedCMPMu, TruncatedCMPMu, HurdleCMPMu])


@each_kind
def test_agrees_with_scipy(kind, path):
    ours, pmf = with_scipy_pmf(kind, **OFF)
    assert_allclose(ours.log_prob(double(K)).exp(), pmf, rtol=1e-9, atol=1e-300)
    mean = (K * pmf).sum(0)
    assert_allclose(ours.mean, mean, rtol=1e-10)
    assert_allclose(ours.variance, ((K - mean) ** 2 * pmf).sum(0), rtol=1e-9, atol=1e-14)
    cdf = np.cumsum(pmf, axis=0)
    assert_allclose(ours.cdf(double(K[:60] + 0.5)), cdf[:60], rtol=1e-9)
    assert ours.cdf(-1).tolist() == [0] * len(MU)
    for q in (0.01, 0.31, 0.97):
        assert_array_equal(ours.icdf(q), (cdf < q).sum(0))


@each_kind
def test_draws_follow_the_pmf(kind, path):
    ours, pmf = with_scipy_pmf(kind)
    draws = ours.sample((20_000,))
    shares = np.array([np.bincount(column, minlength=400) for column in draws.T.long()]).T / 20_000
    assert (abs(shares - pmf) <= 4.5 * np.sqrt(pmf / 20_000) + 1e-4).all()


@each_kind
def test_expand_pickle_and_seed(kind):
    ours, _ = with_scipy_pmf(kind)
    wider = copy.deepcopy(pickle.loads(pickle.dumps(ours.expand((2, len(MU))))))
    torch.manual_seed(1)
    draws = wider.sample((3,))
    torch.manual_seed(1)
    assert_array_equal(ours.sample((3, 2)), draws)
    assert_array_equal(wider.log_prob(draws), ours.log_prob(draws.long()))
    assert wider.variance.shape == wider.icdf(0.5).shape == (2, len(MU))
    assert repr(ours).startswith(kind.__name__)


@pytest.mark.parametrize("kind", [CMPMu, TruncatedCMPMu, lambda *pair: HurdleCMPMu(*pair, 0.2)])
def test_icdf_inverts_a_float32_cdf(kind):
    ours, k = kind(torch.tensor([6.0, 9.3, 12.5]), 0.7), torch.arange(1.0, 20)[:, None]
    assert_array_equal(ours.icdf(ours.cdf(k)), k.expand(-1, 3))
    assert ours.icdf(1.0).isinf().all()


def test_python_numbers_and_arrays_keep_their_digits(path):
    counts = CMPMu(3.0, 2.0)
    for q in (1 - 1e-8, [1 - 1e-12], np.array([1e-60, 0.3])):
        assert_array_equal(counts.icdf(q), cmp_mu.ppf(q, 3, 2))
        assert counts.icdf(q).dtype == counts.cdf(q).dtype == torch.float32
    assert counts.cdf(2 - 1e-9) == counts.cdf(1)
    assert counts.icdf(counts.cdf(4).item()) == 4
    assert CMPMu(2.0**24, np.inf).log_prob(2.0**24 + 1) == -np.inf
    assert not CMPMu(torch.rand(200), 1.0).icdf(torch.rand(200)).signbit().any()


@pytest.mark.parametrize("logs", [False, True])
def test_derived_parameters_follow_training_in_place(logs):
    a, b, c = (torch.tensor(0.5, requires_grad=True) for _ in range(3))
    given = {"log_mu": a, "log_nu": b, "logits": c} if logs else {"mu": a, "nu": b, "probs": c}
    names = [*HurdleCMPMu.arg_constraints, "mean"]
    old = HurdleCMPMu(**given)
    before = [getattr(old, name).item() for name in names]
    with torch.no_grad():
        for tensor in (a, b, c):
            tensor += 0.25
    after = [getattr(HurdleCMPMu(**given), name).item() for name in names]
    assert [getattr(old, name).item() for name in names] == after
    assert not set(before) & set(after)


def test_a_pickle_that_holds_a_cached_mean_opens_without_it():
    old = CMPMu(log_mu=0.0, log_nu=0.0)
    old.__dict__["mu"] = torch.tensor(99.0)
    assert pickle.loads(pickle.dumps(old)).mean == 1


def test_mode_and_entropy(path):
    ours, pmf = with_scipy_pmf(CMPMu)
    assert_array_equal(ours.mode, pmf.argmax(0))
    assert_allclose(ours.entropy(), cmp_mu.entropy(MU, NU), rtol=1e-10)
    whole = torch.arange(50.0, dtype=torch.float64)
    for nu in (1.0, 1e4, np.inf):
        assert_array_equal(CMPMu(whole, nu).mode, whole)


def test_huge_draws():
    assert_draws_follow(CMPMu(double(1e9), 0.5).sample((50_000,)).numpy(), cmp_mu(1e9, 0.5))


def test_kl_divergence(path):
    p, pmf = with_scipy_pmf(CMPMu)
    log_pmf = np.where(pmf > 0, cmp_mu.logpmf(K, MU, NU), 0)
    for q, log_q in (
        (CMPMu(double(5), 0.4), cmp_mu.logpmf(K, 5, 0.4)),
        (Poisson(double(3)), cmp_mu.logpmf(K, 3, 1)),
    ):
        assert_allclose(kl_divergence(p, q), (pmf * (log_pmf - log_q)).sum(0), rtol=1e-10)
    assert_allclose(kl_divergence(p, p), 0, atol=1e-12)
    assert kl_divergence(CMPMu(2.5, 1.0), CMPMu(2.5, np.inf)) == np.inf
    a, b = double(1e9), double(1e9 + 3e4)
    exact = 3e4 - 1e9 * np.log1p(3e-5)
    assert_allclose(kl_divergence(Poisson(a), CMPMu(b, 1.0)), exact, rtol=1e-9)


def test_kl_gradient_at_a_whole_mean():
    mu = double(3).requires_grad_()
    kl_divergence(CMPMu(mu, 1.0), Poisson(double(5))).backward()
    assert_allclose(mu.grad, np.log(3 / 5))
    zero = double(0).requires_grad_()
    kl_divergence(CMPMu(double(0), 2.0), CMPMu(zero, 1.0)).backward()
    assert zero.grad == 1


def test_inside_independent_and_mixture():
    mu, y = double([[1, 4], [2, 9], [3, 5]]), torch.tensor([2, 6])
    pairs = Independent(CMPMu(mu, 1.5), 1)
    mixture = MixtureSameFamily(Categorical(double([1, 1, 2])), pairs)
    joint = cmp_mu.pmf(y, mu, 1.5).prod(1)
    assert_allclose(mixture.log_prob(y).exp(), joint @ [0.25, 0.25, 0.5])
    assert_allclose(mixture.sample((20_000,)).var(0), mixture.variance, rtol=0.05)
    assert_allclose(
        MixtureSameFamily(Categorical(double([1, 1])), CMPMu(mu[0], 2)).cdf(y[0]),
        cmp_mu.cdf(2, mu[0], 2).mean(),
    )


def test_many_values_under_one_pair_solve_once(monkeypatch):
    evaluate, sizes = _core.evaluate, []
    solve = evaluate.solve_chunk
    monkeypatch.setattr(
        evaluate, "solve_chunk", lambda a, *rest: sizes.append(a.size) or solve(a, *rest)
    )
    CMPMu(3.0, 2.0).expand((20_000,)).log_prob(torch.arange(20_000))
    assert sizes == [1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: CMPMu(-1.0, 1.0), "parameter mu"),
        (lambda: CMPMu(log_mu=0.0, log_nu=np.nan), "parameter log_nu"),
        (lambda: CMPMu(log_mu=40.0, log_nu=0.0), "log_mu must be at most"),
        (lambda: CMPMu(1.0, log_nu=1.0), "give either"),
        (lambda: CMPMu(1.0, 1.0, log_mu=0.0), "give either"),
        (lambda: CMPMu(1.0, 1.0).log_prob(1.5), "support"),
        (lambda: CMPMu(1.0, 1.0).icdf(1.5), "probability"),
        (lambda: TruncatedCMPMu(1.0, 1.0).log_prob(0), "support"),
        (lambda: HurdleCMPMu(1.0, 1.0), "probs or logits"),
        (lambda: ZeroInflatedCMPMu(1.0, 1.0, 1.5), "parameter probs"),
    ],
)
def test_validation(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@each_kind
def test_without_validation_a_bad_value_is_never_plausible(kind, path):
    ours, _ = with_scipy_pmf(kind, **OFF)
    assert not ours.log_prob(double([[-1], [0.5], [np.inf], [np.nan]])).isfinite().any()


def test_types_and_empty_batches(path):
    assert CMPMu(torch.tensor(3), 1.5).nu == 1.5
    assert CMPMu(torch.tensor(3.0).half(), 1).log_prob(2).dtype == torch.float32
    empty = CMPMu(torch.empty(0, 2), 1.0)
    assert (
        empty.sample().shape
        == empty.log_prob(1).shape
        == empty.entropy().shape
        == empty.icdf(0.5).shape
        == (0, 2)
    )


@pytest.mark.parametrize("kind", [ZeroInflatedCMPMu, HurdleCMPMu])
def test_extreme_logits(kind, path):
    logits = torch.tensor([[-100.0], [100.0]], requires_grad=True)
    log_prob = kind(200.0, 1.0, logits=logits).log_prob(torch.tensor([0, 200]))
    at_mean = cmp_mu.logpmf(200, 200, 1)
    assert_close(log_prob.detach(), [[-100, at_mean], [0, at_mean - 100]], 1e-6)
    assert_close(torch.autograd.grad(log_prob.sum(), logits)[0], [[1], [-1]], 1e-6)


def test_inflation_gradient_at_zero_probability():
    probs = double(0).requires_grad_()
    ZeroInflatedCMPMu(double(2), 1.0, probs).log_prob(torch.tensor([0, 3])).sum().backward()
    assert_allclose(probs.grad, np.expm1(2) - 1)


@pytest.mark.parametrize("log_mu", [-20.0, -300.0, -2000.0])
def test_truncation_at_a_tiny_mean(log_mu, path):
    log_mu = double([log_mu] * 2).requires_grad_()
    ours = TruncatedCMPMu(log_mu=log_mu, log_nu=0.0)
    log_prob, mu = ours.log_prob(torch.tensor([1, 2])), log_mu[0].exp().item()
    assert_close(log_prob.detach(), [-mu / 2, log_mu[0].item() - np.log(2) - mu / 2], 1e-14)
    assert_close(torch.autograd.grad(log_prob.sum(), log_mu)[0], [-mu / 2, 1 - mu / 2], 1e-14)
    assert ours.sample().tolist() == ours.mean.round().tolist() == [1, 1]
