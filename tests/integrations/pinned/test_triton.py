"""The Triton kernel without a GPU: compiled, its PTX emulated, and in Triton's interpreter."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from cmpmu import _core
from cmpmu.torch import (
    CMPMu,
    HurdleCMPMu,
    MixtureCMPMu,
    TruncatedCMPMu,
    ZeroInflatedCMPMu,
    _ops,
    cmp_mu_nll_loss,
)
from cmpmu.torch._kernel.program import by_tensors, program_for
from tests.support import (
    REFERENCE,
    assert_close,
    import_pinned,
    log_uniform,
    near_the_split,
    run_python,
)
from tests.torch.ptx import Machine
from tests.torch.stand_in_gpu import compiled_for, registers_and_spills, stand_in_gpu
from tests.torch.watching import Watcher

import_pinned("triton")
FORMS = "log_prob", "truncated_log_prob", "hurdle_log_prob"


@pytest.fixture
def gpu():
    with stand_in_gpu() as driver:
        yield driver


def floats(*arrays):
    return [torch.tensor(np.asarray(own), dtype=torch.float32) for own in arrays]


def launched(form, logs, *tensors):
    return torch.stack(_ops.compute(1, form, logs, *tensors))


def sample(size):
    rng = np.random.default_rng(0)
    spread = log_uniform(rng, 1e-12, 1e6, size), log_uniform(rng, 1e-6, 1e2, size)
    mu, nu = np.float32(np.c_[near_the_split(rng, size), spread])
    y = _core.sample(rng.integers(2**62, size=mu.size), mu, nu) + rng.integers(2, size=mu.size)
    return floats(y, mu, nu)


def test_against_the_references(gpu):
    rows = REFERENCE[(np.float32(REFERENCE.y) == REFERENCE.y) & (REFERENCE.mu < 1e4)]
    y, mu, nu = floats(rows.y, rows.mu, rows.nu)
    value, by_mu, by_nu = launched("log_prob", False, y, mu, nu).double().numpy()
    # Rounding the parameters to float32 moves the answer by its gradient.
    value -= by_mu * (mu.numpy() - rows.mu) + by_nu * (nu.numpy() - rows.nu)
    assert_close(value, rows.logpmf, 1e-5)
    assert gpu.launches == 2


@pytest.mark.parametrize("form", FORMS)
def test_each_form_against_the_core(gpu, form):
    gpu.rng = np.random.default_rng(0)
    y, mu, nu = sample(20_000)
    found, exact = launched(form, False, y, mu, nu), _core.scores(y, mu, nu, form=form)
    plain, scales = torch.stack([*by_tensors(form, False, y, mu, nu)]), [1, mu.clamp(max=1), nu]
    for ours, theirs, right, scale in zip(
        found, plain, torch.tensor(np.array(exact)), scales, strict=True
    ):
        errors = [
            ((own - right) * scale / (right * scale).abs().clamp(min=1)).nan_to_num().abs().max()
            for own in (ours, theirs)
        ]
        assert errors[0] < 2 * errors[1] + 1e-6 < 1e-3
        assert_array_equal(ours.isnan(), right.isnan())

    means = [0, 1e-44, 1e-20, 1e-12, 0.5, 1, 2.5, 300, 2**24, 1e15, -1, 2e15, np.nan]
    dispersions = [0, -0.0, 1e-40, 1, 50, 1e20, 3e38, np.inf, -1, np.nan]
    grid = torch.cartesian_prod(*floats([0, 1, 2, 0.5, -1, np.inf, np.nan], means, dispersions)).T
    found, plain = launched(form, False, *grid), torch.stack([*by_tensors(form, False, *grid)])
    assert_close(found[0], plain[0], 1e-5)
    assert_array_equal(found.isnan(), plain.isnan())


KINDS = {
    "plain": lambda a, b, c: CMPMu(log_mu=a, log_nu=b),
    "inflated": lambda a, b, c: ZeroInflatedCMPMu(log_mu=a, log_nu=b, logits=c),
    "hurdle": lambda a, b, c: HurdleCMPMu(log_mu=a, log_nu=b, logits=c),
    "truncated": lambda a, b, c: TruncatedCMPMu(log_mu=a, log_nu=b),
    "mixture": lambda a, b, c: MixtureCMPMu(
        [CMPMu(log_mu=a, log_nu=b), CMPMu(log_mu=c, log_nu=b)], [0.3, 0.7]
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_distributions_by_their_logs(gpu, kind):
    torch.manual_seed(0)
    features, y = torch.randn(7, 43, 3), torch.randint(int(kind == "truncated"), 9, (7, 43))

    def step(dtype):
        own = features.to(dtype).requires_grad_()
        value = KINDS[kind](*own.unbind(-1)).log_prob(y)
        return value.detach(), *torch.autograd.grad(value.sum(), own)

    for found, right in zip(step(torch.float32), step(torch.float64), strict=True):
        assert_close(found, right, 2e-5)
    assert gpu.launches >= 2


def test_logs_at_their_limits(gpu):
    ends = [-math.inf, -120, -95, -20, 0, math.log(1e15), 35, 100, math.inf, math.nan]
    gpu.rng, grid = np.random.default_rng(0), torch.cartesian_prod(*floats([0, 1, 3], ends, ends)).T
    found, plain = (
        launched("log_prob", True, *grid),
        torch.stack([*by_tensors("log_prob", True, *grid)]),
    )
    assert_close(found[0], plain[0], 1e-5)
    assert_array_equal(found.isnan(), plain.isnan())


def test_any_layout_takes_the_one_kernel(gpu):
    y, mu, nu = (own[:600] for own in sample(300))
    whole = launched("log_prob", False, y, mu, nu)
    for part in (slice(5, 6), slice(1, 130), slice(1, None, 3), slice(0)):
        assert_array_equal(launched("log_prob", False, y[part], mu[part], nu[part]), whole[:, part])
    square = launched("log_prob", False, y[:4, None].long(), mu[:6].view(2, 3).T.flatten(), nu[0])
    assert_array_equal(square[:, 0, 0], whole[:, 0])
    assert_array_equal(launched("log_prob", False, y[0], mu[0], nu[0]), whole[:, 0])


def test_the_loss_with_beta_takes_two_launches(gpu):
    torch.manual_seed(0)
    (a, b), y = torch.randn(2, 64), torch.randint(6, (64,))

    def step(dtype):
        leaves = [own.to(dtype).requires_grad_() for own in (a.clone(), b.clone())]
        loss = cmp_mu_nll_loss(*leaves, y, beta=0.5)
        return torch.cat([loss.detach()[None], *torch.autograd.grad(loss, leaves)])

    assert_allclose(step(torch.float32), step(torch.float64), rtol=1e-4, atol=1e-6)
    gpu.launches = 0
    step(torch.float32)
    assert gpu.launches == 2


def test_second_derivatives_and_tracers_take_the_tensor_path(gpu):
    mu = torch.tensor([0.4, 3.3], requires_grad=True)

    def score(mu):
        return CMPMu(mu, 2.0, validate_args=False).log_prob(2).sum()

    _, slopes, _, bends, *_ = _core.curvatures(2, mu.detach().numpy(), 2.0)
    (first,) = torch.autograd.grad(score(mu), mu, create_graph=True)
    assert_close(first.detach(), slopes, 1e-5)
    assert_close(torch.autograd.grad(first.sum(), mu)[0], bends, 1e-5)
    assert_close(torch.func.vmap(torch.func.grad(score))(mu.detach()), slopes, 1e-5)
    assert_close(torch.func.jacfwd(score)(mu.detach()), slopes, 1e-5)
    gpu.launches = 0
    with Watcher() as watcher:
        score(mu)
    assert (gpu.launches, watcher.operations > 100) == (0, True)


def test_the_emulator_notices_a_read_past_the_end(gpu):
    compiled, x = compiled_for(program := program_for("variance", False), "cuda", 80), torch.ones(5)
    arguments = x, x, 1, 1, torch.ones(6), torch.tensor(program.table()), 6
    with pytest.raises(AssertionError, match="out of bounds"):
        Machine(arguments, 1, 128).run(compiled.asm["ptx"])


@pytest.mark.parametrize("target", [("cuda", 80), ("cuda", 90), ("hip", "gfx942")])
def test_the_largest_kernel_compiles_without_spills(target):
    registers, spills = registers_and_spills(
        compiled_for(program_for("hurdle_log_prob", True), *target)
    )
    assert (0 < registers <= 255, spills) == (True, 0)


def test_in_the_interpreter():
    script = """
import numpy as np, torch, warnings
from cmpmu import _core
from cmpmu.torch import _kernel
from tests.integrations.pinned.test_triton import assert_close, sample
warnings.filterwarnings("error", "cmpmu")
y, mu, nu = (own[::4] for own in sample(256))
with np.errstate(all="ignore"):
    found = _kernel.run("log_prob", False, [y, mu, nu], y.shape)
assert_close(found[:2], _core.scores(y, mu, nu)[:2], 2e-5)
"""
    run_python("-c", script, TRITON_INTERPRET="1")
