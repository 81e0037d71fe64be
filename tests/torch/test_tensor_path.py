"""The path for accelerators, run on the CPU and on the meta device."""

from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from torch import func

from cmpmu import _core
from cmpmu._core.state import FULL
from cmpmu.torch import CMPMu, TruncatedCMPMu, _ops, _tensor_path
from cmpmu.torch._tensor_path.solver import solve
from tests.oracle import oracle_at, seam_pair
from tests.support import REFERENCE as REF
from tests.support import assert_close, domain_sample, log_uniform, near_the_split
from tests.torch.watching import Watcher


def test_state_agrees_with_the_core_on_the_whole_domain():
    mu, nu = domain_sample(0, 20_000)
    nu[1::4] = np.minimum(log_uniform(np.random.default_rng(0), 0.01, 100, 5000) / mu[1::4], 1e4)
    ours, exact = solve(torch.tensor(mu), torch.tensor(nu), FULL), _core.solve(mu, nu, FULL)
    assert_close(ours.tilt.numpy() * exact.variance**0.5, exact.tilt * exact.variance**0.5, 1e-12)
    assert_close(ours.log_anchor, exact.log_anchor, 1e-12)
    assert_allclose(ours.variance, exact.variance, rtol=1e-10, atol=1e-300)
    assert_allclose(ours.information, exact.information, rtol=1e-9, atol=1e-300)


def test_reference_tails(tensor_path):
    mu, nu, y = (torch.tensor(REF[name].to_numpy()) for name in ("mu", "nu", "y"))
    assert_allclose(CMPMu(mu, nu).cdf(y), REF.cdf, rtol=1e-9, atol=1e-305)
    assert_allclose(
        _tensor_path.query("sf", y, mu, nu, torch.float64), REF.sf, rtol=1e-9, atol=1e-305
    )


@pytest.mark.parametrize(("name", "lowest"), [("sample", 0), ("positive_sample", 1)])
def test_same_seeds_give_the_cores_draws(name, lowest):
    mu, nu = domain_sample(1, 3000)
    seeds = torch.randint(2**62, mu.shape)
    draws = _tensor_path.query(name, seeds, torch.tensor(mu), torch.tensor(nu), torch.float64)
    assert_array_equal(draws, _core.sample(seeds.numpy(), mu, nu, lowest=lowest))


def test_float32_accuracy():
    rng = np.random.default_rng(0)
    mu = log_uniform(rng, 1e-12, 1e6, 20_000).astype(np.float32)
    nu = log_uniform(rng, 1e-6, 1e2, 20_000).astype(np.float32)
    y = _core.sample(rng.integers(2**62, size=mu.size), mu, nu).astype(np.float32)
    ours = _tensor_path.derivatives(
        "log_prob", False, *map(torch.tensor, (y, mu, nu)), 1, torch.float32
    )
    exact = _core.scores(y, mu, nu)
    assert_close(ours[0], exact[0], 1e-5)
    assert_close(ours[1], exact[1], 1e-5)
    assert_close(ours[2].numpy() * nu, exact[2] * nu, 1e-4)


def log_prob_and_gradients(kind, y, a, b, compile=lambda f: f):
    a, b = a.detach().requires_grad_(), b.detach().requires_grad_()
    value = compile(lambda a, b: kind(log_mu=a, log_nu=b, validate_args=False).log_prob(y))(a, b)
    return value.detach(), *torch.autograd.grad(value.sum(), (a, b))


def float32_problem(size):
    rng = np.random.default_rng(0)
    mu, nu = (x.astype(np.float32) for x in near_the_split(rng, size))
    y = _core.sample(rng.integers(2**62, size=size), mu, nu) + rng.integers(2, size=size)
    return tuple(torch.tensor(x, dtype=torch.float32) for x in (y, mu, nu))


def first_order(y, mu, nu, form="log_prob"):
    return torch.stack(_tensor_path.derivatives(form, False, y, mu, nu, 1, torch.float32))


def test_float32_on_both_sides_of_the_split():
    y, mu, nu = float32_problem(50_000)
    assert_close(first_order(y, mu, nu), _core.scores(y.numpy(), mu.numpy(), nu.numpy()), 1e-5)


@pytest.mark.parametrize("seam", ["split", "patch edge", "nearly whole", "small mean"])
def test_float32_against_mpmath(seam):
    rng = np.random.default_rng(0)
    for _ in range(5):
        mu, nu = torch.tensor([seam_pair(seam, rng)], dtype=torch.float32).T
        exact, y = oracle_at(mu.item(), nu.item()), mu.floor() + 1
        value, _, by_nu = first_order(y, mu, nu)
        assert_close(value, exact.logpmf(y.item()), 1e-5)
        assert_close(by_nu * nu, exact.score_nu(y.item()) * nu.item(), 1e-5)


def test_float32_at_the_edges():
    means = [0, 1e-44, 1e-20, 1e-12, 0.5, 1, 2.5, 300, 2**24, 1e15, -1, 2e15, np.nan]
    dispersions = [0, -0.0, 1e-40, 1, 50, 1e20, 3e38, np.inf, -1, np.nan]
    grid = torch.cartesian_prod(*map(torch.tensor, ([0, 1, 2.0, 0.5, -1], means, dispersions)))
    ours = first_order(*grid.T.contiguous())
    with np.errstate(over="ignore"):
        exact = np.float32(_core.scores(*grid.T.numpy()))
    assert_close(ours[0], exact[0], 1e-5)
    assert_array_equal(ours[1:].isnan(), np.isnan(exact[1:]))


def test_float32_values_ignore_their_batch():
    y, mu, nu = float32_problem(1003)
    whole = first_order(y, mu, nu)
    for part in (slice(5, 6), slice(7, 30), slice(1, None, 3)):
        assert_array_equal(first_order(y[part], mu[part], nu[part]), whole[:, part])


@pytest.mark.parametrize("kind", [CMPMu, TruncatedCMPMu])
def test_float32_log_prob_runs_in_the_open_without_data(kind):
    """Meta tensors hold no data, so a synchronisation or a copy to the host would raise."""
    x = torch.empty(1000, device="meta")
    log_prob_and_gradients(kind, x, x, x)
    with Watcher() as watcher:
        log_prob_and_gradients(kind, x, x, x)
    assert watcher.namespaces == {"aten"}
    assert torch.float64 not in watcher.dtypes
    assert 100 < watcher.operations <= (400 if kind is CMPMu else 500)
    assert watcher.written <= 2000 * len(x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_rest_needs_no_data_and_bounded_memory(dtype):
    x, few = torch.empty(2**19, device="meta"), torch.empty(5, device="meta")
    with Watcher() as watcher:
        assert _ops.compute(1, "log_prob", True, x, x, x.to(dtype))[2].shape == x.shape
        _ops.compute(2, "hurdle_log_prob", False, few, few, few.to(dtype))
        _ops.compute(2, "entropy", False, None, few, few.to(dtype))
        for name in ("cdf", "icdf"):
            _ops.compute(0, name, False, few, few, few.to(dtype))
        _ops.compute(0, "sample", False, few.long(), few, few.to(dtype))
    assert (torch.float64 in watcher.dtypes) == (dtype == torch.float64)
    assert watcher.largest <= 2**24


def test_a_tensor_subclass_goes_in_chunks_too():
    class Tagged(torch.Tensor):
        pass

    x = torch.empty(2**20, device="meta").as_subclass(Tagged)
    with Watcher() as watcher:
        first_order(x, x, x)
    assert watcher.largest <= 2**24


def test_constants_reach_a_device_once():
    x = torch.empty(3, device="meta")
    first_order(x, x, x)
    with mock.patch("torch.tensor", side_effect=AssertionError("copied again")):
        assert first_order(x, x, x).is_meta


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch", "ignore::FutureWarning:torch")
class TestCompilers:
    @pytest.mark.slow
    def test_inductor_sees_the_path(self, tensor_path):
        y, mu, nu = float32_problem(1000)
        arguments = CMPMu, y, mu.log(), nu.log()
        with torch.profiler.profile(acc_events=True) as profile:
            fused = log_prob_and_gradients(*arguments, partial(torch.compile, fullgraph=True))
        assert not any(event.name.startswith("cmpmu::") for event in profile.events())
        assert_close(fused[0], log_prob_and_gradients(*arguments)[0], 1e-4)
        assert_close(fused[2], log_prob_and_gradients(*arguments)[2], 1e-4)

    def test_transforms_and_export(self, tensor_path):
        class Score(torch.nn.Module):
            def forward(self, mu):
                return CMPMu(mu, 2.0, validate_args=False).log_prob(2).sum()

        mu, score = torch.tensor([0.4, 3.3]), Score()
        _, slopes, _, bends, *_ = _core.curvatures(2, mu.numpy(), 2.0)
        compiled = partial(torch.compile, fullgraph=True, backend="aot_eager")
        for gradient in (func.grad(score), func.jacfwd(score), func.vmap(func.grad(score))):
            assert_close(gradient(mu), slopes, 1e-5)
        assert_close(compiled(func.grad(score))(mu), slopes, 1e-5)
        assert_close(compiled(score, dynamic=True)(mu), score(mu), 1e-6)
        assert_close(func.hessian(score)(mu).diag(), bends, 1e-5)
        program = torch.export.export(score, (mu,))
        assert_close(program.module()(mu), score(mu), 1e-6)
        if hasattr(torch.compiler, "is_exporting"):  # from torch 2.7 on
            assert "cmpmu.first_order" in str(program.graph)


def test_saves_only_one_value_for_each_element(tensor_path):
    mu, saved = torch.rand(100, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.append(t.numel()) or t, lambda t: t
    ):
        CMPMu(mu, mu).log_prob(torch.ones(100))
    assert saved == [100] * 5
