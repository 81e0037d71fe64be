"""Derivatives have the right values under every transform; zeros would not pass."""

import itertools

import numpy as np
import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.distributions import kl_divergence
from torch.testing import assert_close as assert_equal_tensors

from cmpmu.torch import (
    CMPMu,
    CMPMuHead,
    HurdleCMPMu,
    TruncatedCMPMu,
    ZeroInflatedCMPMu,
    cmp_mu_nll_loss,
    log_rate,
    rate,
)
from tests.support import REFERENCE as REF
from tests.support import assert_close, log_uniform

Y = torch.tensor([0, 3, 11])
UPPER = torch.tensor([2, 3, torch.inf])
OFF = {"validate_args": False}
FUNCTIONS = {
    "log_rate": log_rate,
    "rate": rate,
    "log_prob": lambda a, b: CMPMu(a, b, **OFF).log_prob(Y),
    "loss": lambda a, b: cmp_mu_nll_loss(a / 4, b - 1, Y, reduction="none"),
    "variance": lambda a, b: CMPMu(a, b, **OFF).variance,
    "entropy": lambda a, b: CMPMu(log_mu=a / 4, log_nu=b, **OFF).entropy(),
    "kl": lambda a, b: kl_divergence(CMPMu(a, b, **OFF), CMPMu(b + 2, a / 5, **OFF)),
    "truncated": lambda a, b: TruncatedCMPMu(a, b, **OFF).log_prob(Y + 1),
    "inflated": lambda a, b: ZeroInflatedCMPMu(a, b, logits=a - 2 * b, **OFF).log_prob(Y),
    "inflated by probs": lambda a, b: ZeroInflatedCMPMu(a, b, b / 4, **OFF).log_prob(Y),
    "hurdle": lambda a, b: HurdleCMPMu(log_mu=a / 4, log_nu=b, logits=-b, **OFF).log_prob(Y),
    "hurdle variance": lambda a, b: HurdleCMPMu(a, b, b / 4, **OFF).variance,
    "interval": lambda a, b: CMPMu(a, b, **OFF).log_prob(Y, UPPER),
    "censored loss": lambda a, b: cmp_mu_nll_loss(a / 4, b - 1, Y, reduction="none", upper=UPPER),
    "hurdle cdf": lambda a, b: HurdleCMPMu(a, b, logits=a - 2 * b, **OFF).cdf(Y),
    "truncated log_sf": lambda a, b: TruncatedCMPMu(log_mu=a / 4, log_nu=b, **OFF).log_sf(Y + 1),
}
each_function = pytest.mark.parametrize("f", FUNCTIONS.values(), ids=FUNCTIONS)


def leaves(*values, dtype=torch.float64):
    values = values or ([0.4, 3.3, 12.7], [1.7, 2.6, 0.3])
    return tuple(torch.tensor(np.array(v), dtype=dtype, requires_grad=True) for v in values)


def gradients(f, *inputs):
    return torch.autograd.grad(f(*inputs).sum(), inputs)


@each_function
def test_gradcheck(f, path):
    fast = path == "tensor ops"
    assert torch.autograd.gradcheck(
        f, leaves(), check_forward_ad=True, check_batched_grad=True, fast_mode=fast
    )
    assert torch.autograd.gradgradcheck(f, leaves(), check_fwd_over_rev=True, fast_mode=fast)


@each_function
def test_function_transforms(f):
    a, b = leaves()
    expected = gradients(f, a, b)
    hessian = torch.autograd.functional.hessian(lambda a, b: f(a, b).sum(), (a, b))
    a, b = a.detach(), b.detach()

    def total(a, b):
        return f(a, b).sum()

    both = (0, 1)
    assert_equal_tensors(func.grad(total, both)(a, b), expected)
    assert_equal_tensors(func.jvp(f, (a, b), (b, a))[1], expected[0] * b + expected[1] * a)
    assert_equal_tensors(func.hessian(total, both)(a, b), hessian)
    assert_equal_tensors(func.jacrev(func.jacrev(total, both), both)(a, b), hessian)
    assert_equal_tensors(func.jacrev(func.jacfwd(total, both), both)(a, b), hessian)
    assert_equal_tensors(func.jacfwd(func.jacfwd(total, both), both)(a, b), hessian)
    many = torch.stack([a, a + 1], dim=1)
    assert_equal_tensors(func.vmap(f, (1, None))(many, b), torch.stack([f(a, b), f(a + 1, b)]))
    assert_equal_tensors(func.vmap(func.grad(total), (1, None))(many, b)[0], expected[0])
    assert_equal_tensors(func.vmap(f, (None, 0))(a, b)[1], f(a, b[1].expand(3)))


def everything(a, b):
    return sum(f(a, b) for f in FUNCTIONS.values())


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch", "ignore::FutureWarning:torch")
class TestCompilers:
    @pytest.mark.slow
    def test_inductor(self):
        compiled = torch.compile(everything, fullgraph=True)
        assert_equal_tensors(compiled(*leaves()), everything(*leaves()))
        assert_equal_tensors(gradients(compiled, *leaves()), gradients(everything, *leaves()))

    def test_compiled_transforms(self):
        a, b = (x.detach() for x in leaves())

        def total(a, b):
            return sum(
                FUNCTIONS[name](a, b).sum() for name in ("log_rate", "rate", "log_prob", "interval")
            )

        for transformed in (func.grad(total), func.jacfwd(total), func.hessian(total)):
            compiled = torch.compile(transformed, fullgraph=True, backend="aot_eager")
            assert_equal_tensors(compiled(a, b), transformed(a, b))

    def test_compiled_queries_raise_only_when_differentiated(self):
        def both(a, b):
            return CMPMu(a, b, **OFF).mode, CMPMu(a, b, **OFF).log_prob(Y)

        compiled = torch.compile(both, fullgraph=True, backend="aot_eager")
        assert_equal_tensors(
            gradients(lambda *ab: compiled(*ab)[1], *leaves()),
            gradients(FUNCTIONS["log_prob"], *leaves()),
        )
        with pytest.raises(NotImplementedError, match="mode is not differentiable"):
            gradients(lambda *ab: compiled(*ab)[0], *leaves())

    @pytest.mark.parametrize("strict", [False, True])
    def test_export(self, strict, tmp_path):
        class Scorer(torch.nn.Module):
            def __init__(self):
                super().__init__()
                self.head = CMPMuHead(2)

            def forward(self, x, y):
                log_mu, log_nu = self.head.log_parameters(x)
                censored = self.head(x).log_prob(y, y + 2) + self.head(x).cdf(y)
                return censored + self.head(x).log_prob(y) + log_rate(log_mu.exp(), log_nu.exp())

        model, rows = Scorer(), {0: torch.export.Dim("rows")}
        program = torch.export.export(
            model, (torch.randn(3, 2), Y), dynamic_shapes=(rows, rows), strict=strict
        )
        torch.export.save(program, tmp_path / "model.pt2")
        exported = torch.export.load(tmp_path / "model.pt2").module()
        (x,), y = (
            leaves(np.random.default_rng(0).normal(size=(5, 2)), dtype=torch.float32),
            torch.arange(5),
        )
        assert_equal_tensors(exported(x, y), model(x, y))
        assert_equal_tensors(
            gradients(lambda x: exported(x, y), x), gradients(lambda x: model(x, y), x)
        )

    @pytest.mark.filterwarnings("ignore:.*LeafSpec:FutureWarning")  # torch's own
    def test_forward_mode_through_an_exported_program_is_refused(self):
        class Score(torch.nn.Module):
            def forward(self, mu, scale):
                return scale * CMPMu(mu, 2.0, **OFF).log_prob(2)

        mu, one = torch.tensor([3.0, 4.0]), torch.ones(2)
        program = torch.export.export(Score(), (mu, one))
        for exported in (program.module(), program.run_decompositions().module()):
            with pytest.raises(NotImplementedError, match="no forward-mode derivative"):
                func.jacfwd(exported)(mu, one)
            with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="no forward"):
                exported(forward_ad.make_dual(mu, one), one)
            assert_equal_tensors(func.jacfwd(exported, 1)(mu, one), Score()(mu, one).diag())

    def test_operator_registration(self):
        checks = torch.library.opcheck(
            torch.ops.cmpmu.first_order,
            ("log_prob", False, Y, *leaves()),
            test_utils=("test_schema", "test_autograd_registration", "test_faketensor"),
        )
        assert set(checks.values()) == {"SUCCESS"}


def test_meta_device():
    a, b = (torch.empty(4, 1, device="meta", requires_grad=True) for _ in range(2))
    y = torch.empty(4, 3, device="meta")
    total = cmp_mu_nll_loss(a, b, y) + rate(a, b) + CMPMu(a, b, **OFF).log_prob(y)
    assert total.shape == (4, 3)
    assert [g.shape for g in torch.autograd.grad(total.sum(), (a, b))] == [(4, 1)] * 2
    assert CMPMuHead(3, device="meta")(y).sample((2,)).shape == (2, 4)


def test_autocast_keeps_counts_and_float32():
    head, x, y = CMPMuHead(2), torch.randn(3, 2), torch.tensor([257, 256, 255])
    log_mu = torch.full((3,), 5.5, dtype=torch.bfloat16, requires_grad=True)
    with torch.autocast("cpu"):
        through_head = head(x).log_prob(y)
        loss = cmp_mu_nll_loss(log_mu, 0.0, y, reduction="none")
    assert_equal_tensors(through_head, head(x).log_prob(y))
    assert_equal_tensors(loss, cmp_mu_nll_loss(log_mu.float(), 0.0, y, reduction="none"))
    assert_equal_tensors(torch.autograd.grad(loss.sum(), log_mu)[0], (np.exp(5.5) - y).bfloat16())


def test_reference_scores(path):
    mu, nu = leaves(REF.mu, REF.nu)
    log_prob = CMPMu(mu, nu).log_prob(torch.tensor(REF.y.to_numpy()))
    by_mu, by_nu = torch.autograd.grad(log_prob.sum(), (mu, nu))
    assert_close(log_prob.detach(), REF.logpmf, 1e-10)
    assert_close(by_mu, REF.score_mu, 1e-8)
    assert_close(by_nu, REF.score_nu, 1e-8)
    by_mu, by_nu = gradients(log_rate, mu, nu)
    np.testing.assert_allclose(by_mu, 1 / REF["var"], rtol=1e-9)
    assert_close(by_nu, REF.dlograte_dnu, 1e-8)


@pytest.mark.parametrize("logs", [False, True])
def test_float32_rounds_only_the_result(logs):
    rng = np.random.default_rng(0)
    pair = log_uniform(rng, 1e-3, 3e6, 3000), log_uniform(rng, 1e-3, 1e2, 3000)
    y = CMPMu(*leaves(*pair)).sample().long()
    single = leaves(*(np.log(pair) if logs else pair), dtype=torch.float32)
    double = leaves(*(x.detach().numpy() for x in single))

    def f(a, b):
        return (CMPMu(log_mu=a, log_nu=b) if logs else CMPMu(a, b)).log_prob(y)

    for ours, exact in zip(
        (f(*single), *gradients(f, *single)), (f(*double), *gradients(f, *double)), strict=True
    ):
        assert ours.dtype == torch.float32
        assert_close(ours.detach(), exact.detach(), 1e-6)


def test_derivatives_at_the_edges(path):
    mu, nu = leaves([0, 0, 0, 2], [0, 1, 2, 0])
    by_mu, by_nu = gradients(lambda a, b: CMPMu(a, b).log_prob(0), mu, nu)
    assert_close(by_mu, [-1, -1, -1, -1 / 3], 1e-12)
    assert_close(
        by_nu, [0, 0, 0, (CMPMu(mu, nu + 1e-8).log_prob(0)[3].item() + np.log(3)) / 1e-8], 1e-5
    )
    assert_close(gradients(rate, mu, nu)[0], [1, 1, 1, 1 / 9], 1e-12)
    assert_close(gradients(lambda a, b: CMPMu(a, b).variance, mu, nu)[0], [1, 1, 1, 5], 1e-10)
    curvature = func.hessian(lambda a: CMPMu(a, nu.detach(), **OFF).log_prob(0).sum())(mu.detach())
    assert_close(curvature.diag(), [1, 0, -0.5, 1 / 9], 1e-10)

    log_mu, log_nu = leaves([-2000, -np.inf, 0], [0, 0, -np.inf])
    loss = cmp_mu_nll_loss(log_mu, log_nu, torch.tensor([2, 0, 1]), reduction="none")
    assert_close(loss.detach(), [4000 + np.log(2), 0, np.log(4)], 1e-12)
    assert_close(
        np.array(torch.autograd.grad(loss.sum(), (log_mu, log_nu))),
        [[-2, 0, 0], [np.log(2), 0, 0]],
        1e-12,
    )


@pytest.mark.parametrize(
    "f",
    [
        lambda a, b: CMPMu(3.0, 1.0, **OFF).log_prob(0, a + b),
        lambda a, b: CMPMu(a, b).icdf(0.5),
        lambda a, b: CMPMu(a, b).mode,
        lambda a, b: CMPMu(3.0, 1.0, **OFF).log_prob(a + b),
        lambda a, b: HurdleCMPMu(2.0, 1.0, logits=a + b).icdf(0.5),
    ],
)
def test_what_has_no_derivative_raises(f):
    with pytest.raises(NotImplementedError, match="not differentiable"):
        gradients(f, *leaves())
    with pytest.raises(NotImplementedError, match="not differentiable"):
        func.jvp(f, leaves(), leaves())


@pytest.mark.parametrize("modes", list(itertools.product([func.jacrev, func.jacfwd], repeat=3)))
def test_third_derivatives_are_never_a_number(modes):
    inner, middle, outer = modes
    third = outer(middle(inner(lambda mu: log_rate(mu, 2.0))))
    if middle is outer is func.jacfwd:
        assert third(torch.tensor(3.0)).isnan()
    else:
        with pytest.raises(NotImplementedError, match="beyond the second"):
            third(torch.tensor(3.0))
