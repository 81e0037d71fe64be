"""The path for accelerators, run on the CPU and on the meta device."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from torch.utils._python_dispatch import TorchDispatchMode

from cmpmu import _core
from cmpmu._core.state import FULL
from cmpmu.torch import CMPMu, _tensor_path
from cmpmu.torch._tensor_path.nodes import NODE_COUNT
from cmpmu.torch._tensor_path.solver import solve
from tests.support import REFERENCE as REF
from tests.support import assert_close, domain_sample, log_uniform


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


class NoDoubles(TorchDispatchMode):
    largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            assert result.dtype != torch.float64, function
            self.largest = max(self.largest, result.numel())
        return result


def test_needs_no_values_no_float64_and_bounded_memory():
    """Meta tensors hold no data, so a synchronisation or a copy to the host would raise."""
    x, few = torch.empty(3 * 2**16, device="meta"), torch.empty(5, device="meta")
    with NoDoubles() as watcher:
        assert (
            _tensor_path.derivatives("log_prob", True, x, x, x, 1, torch.float32)[2].shape
            == x.shape
        )
        _tensor_path.derivatives("hurdle_log_prob", False, few, few, few, 2, torch.float32)
        _tensor_path.derivatives("entropy", False, None, few, few, 2, torch.float32)
        _tensor_path.query("cdf", few, few, few, torch.float32)
        _tensor_path.query("sample", few.long(), few, few, torch.float32)
    assert watcher.largest == 2**16 * NODE_COUNT


def test_saves_only_one_value_for_each_element(tensor_path):
    mu, saved = torch.rand(100, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.append(t.numel()) or t, lambda t: t
    ):
        CMPMu(mu, mu).log_prob(torch.ones(100))
    assert saved == [100] * 5
