import io
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.nn.functional import poisson_nll_loss
from torch.testing import assert_close

from cmpmu import cmp_mu
from cmpmu.torch import (
    CMPMu,
    CMPMuHead,
    CMPMuNLLLoss,
    HurdleCMPMu,
    TruncatedCMPMu,
    ZeroInflatedCMPMu,
    cmp_mu_nll_loss,
    fit,
)
from tests.support import FIXTURES

FAMILIES = {
    None: CMPMu,
    "inflated": ZeroInflatedCMPMu,
    "truncated": TruncatedCMPMu,
    "hurdle": HurdleCMPMu,
}


def problem():
    return torch.randn(5, requires_grad=True), torch.randn(5, requires_grad=True), torch.arange(5.0)


@pytest.mark.parametrize("reduction", ["none", "sum", "mean"])
def test_loss_is_poissons_at_nu_one(reduction):
    log_mu, _, y = problem()
    expected = poisson_nll_loss(log_mu, y, reduction="none") + torch.lgamma(y + 1)
    expected = expected if reduction == "none" else getattr(expected, reduction)()
    assert_close(CMPMuNLLLoss(reduction=reduction)(log_mu, 0.0, y.long()), expected)


@pytest.mark.parametrize("beta", [0, 0.5])
def test_weights_equal_repeats_and_zero_masks(beta, path):
    log_mu, log_nu, y = problem()
    y[1], y[4] = torch.nan, -100
    padded = log_mu + torch.tensor([0, torch.nan, 0, 0, 0])
    weighted = cmp_mu_nll_loss(padded, log_nu, y, torch.tensor([2, 0, 1, 1, 0]), beta)
    rows = [0, 0, 2, 3]
    repeated = cmp_mu_nll_loss(log_mu[rows], log_nu[rows], y[rows], beta=beta)
    assert_close(weighted, repeated)
    assert_close(*(torch.autograd.grad(loss, (log_mu, log_nu)) for loss in (weighted, repeated)))
    assert cmp_mu_nll_loss(log_mu, log_nu, y, torch.zeros(5, dtype=torch.bool)) == 0


def test_beta_one_gives_the_mean_a_squared_error_gradient():
    log_mu, log_nu, y = problem()
    cmp_mu_nll_loss(log_mu, log_nu, y, beta=1, reduction="sum").backward()
    assert_close(log_mu.grad, (log_mu.exp() - y) * log_mu.exp())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log_mu": torch.zeros(3, 1)}, r"log_mu has shape \(3, 1\)"),
        ({"target": torch.zeros(3, 1)}, r"target's shape \(3, 1\)"),
        ({"log_nu": torch.zeros(3, 1)}, "log_nu has shape"),
        ({"weight": torch.ones(3, 1)}, "weight has shape"),
        ({"target": torch.tensor([1, -1, 1])}, "target must hold counts .* -1"),
        ({"target": torch.tensor([1, 0.5, 1])}, "target must hold counts .* 0.5"),
        ({"weight": torch.tensor([1, -1, 1])}, "weight must hold"),
        ({"log_mu": torch.full((3,), 99.0)}, "log_mu must hold"),
        ({"reduction": "average"}, "reduction"),
        ({"beta": -1}, "beta"),
    ],
)
def test_loss_refuses_bad_input(change, message):
    arguments = {"log_mu": torch.zeros(3), "log_nu": torch.zeros(3), "target": torch.ones(3)}
    with pytest.raises(ValueError, match=message):
        cmp_mu_nll_loss(**arguments | change)


def test_targets_are_checked_after_an_unrelated_compile():
    torch.distributions.Distribution.set_default_validate_args(False)  # as torch.compile does
    head, y = CMPMuHead(1), torch.tensor([1.5, -1])
    with pytest.raises(ValueError, match="target must hold counts"):
        cmp_mu_nll_loss(torch.zeros(2), torch.zeros(2), y)
    with pytest.raises(ValueError, match="support"):
        fit(head, torch.ones(2, 1), y, progress=False)
    assert head.mu_layer.weight.isfinite().all()


def test_unchecked_bad_target_is_not_plausible():
    log_mu, log_nu, y = problem()
    loss = cmp_mu_nll_loss(log_mu, log_nu, y - 0.5, validate_args=False)
    assert loss == torch.inf
    assert torch.autograd.grad(loss, log_mu)[0].isnan().all()


@pytest.mark.parametrize("zeros", FAMILIES)
@pytest.mark.parametrize("dispersion", ["input", "shared", 1])
@pytest.mark.parametrize("outputs", [None, 1, 4])
def test_head_shapes_offset_and_start(zeros, dispersion, outputs):
    head, x, offset = (
        CMPMuHead(3, outputs, dispersion, zeros=zeros),
        torch.randn(2, 4, 3),
        torch.randn(2, 4),
    )
    counts = head(x, offset)
    assert type(counts) is FAMILIES[zeros]
    assert counts.batch_shape == ((2, 4) if outputs is None else (2, 4, outputs))
    assert (counts.nu == 1).all()
    assert_close((counts.log_mu - head(x).log_mu).reshape(2, 4, -1)[..., -1], offset)


@pytest.mark.parametrize("zeros", FAMILIES)
@pytest.mark.parametrize("size", [1e2, 1e10, 3e38])
def test_any_finite_features_give_finite_gradients(size, zeros, path):
    head = CMPMuHead(4, zeros=zeros)
    for parameter in head.parameters():
        torch.nn.init.normal_(parameter)
    x = (torch.empty(64, 4).uniform_(-1, 1) * size).requires_grad_()
    loss = -head(x).log_prob(torch.randint(1, 10**6, (64,))).mean()
    assert all(
        t.isfinite().all() for t in (loss, *torch.autograd.grad(loss, [x, *head.parameters()]))
    )


@pytest.mark.parametrize("bias", [-60, 60])
@pytest.mark.parametrize("name", ["mu", "nu"])
def test_bounds_hold_and_a_saturated_unit_recovers(name, bias):
    x, y = torch.zeros(200, 1), CMPMu(5.0, 1.0).sample((200,))
    head = CMPMuHead(1, mu_bounds=(0.1, 100), nu_bounds=(0.1, 10)).initialize(y)
    torch.nn.init.constant_(getattr(head, f"{name}_layer").bias, bias)
    assert 0.1 < getattr(head(x), name)[0] < {"mu": 100, "nu": 10}[name]
    fit(head, x, y, lr=0.3, epochs=400, progress=False)
    assert_allclose(getattr(head(x), name)[0].item(), cmp_mu.fit(y)[name == "nu"], rtol=0.02)


def test_large_counts_train_after_initialize():
    x = torch.randn(2000, 2)
    truth = CMPMu(1e4 * (0.2 * x[:, 0]).exp(), 0.1)
    y = truth.sample()
    head = CMPMuHead(2).initialize(y)
    assert_allclose([head(x).mu[0].item(), head(x).nu[0].item()], cmp_mu.fit(y), rtol=1e-5)
    fit(head, x, y, progress=False)
    assert (truth.log_prob(y) - head(x).log_prob(y)).mean() < 0.03


def test_initialize_with_exposure_gaps_and_several_outputs():
    targets, offset = (
        torch.tensor([[2, 0], [6, 0], [torch.nan, 0]]),
        torch.tensor([1.0, 3, 9]).log(),
    )
    counts = CMPMuHead(1, 2).initialize(targets, offset)(torch.ones(1))
    assert_close(counts.mu, torch.tensor([2, 0.5 / 13]))
    assert counts.log_nu.isfinite().all()
    with pytest.raises(ValueError, match="targets must be counts"):
        CMPMuHead(1).initialize(torch.tensor([1, -1]))


@pytest.mark.parametrize("nu", [0.3, 1, 6])
def test_initialize_fits_nu_around_the_offset(nu):
    offset = torch.empty(3000).uniform_(0, 6)
    y = CMPMu(3 * offset.exp(), nu).sample()
    start = CMPMuHead(1).initialize(y, offset)(torch.zeros(1))
    assert_allclose([start.mu.item(), start.nu.item()], [3, nu], rtol=0.08)
    with pytest.raises(ValueError, match="offset must be finite"):
        CMPMuHead(1).initialize(y, offset * torch.nan)


@pytest.mark.parametrize(
    ("outputs", "shape"),
    [(None, (4, 1)), (None, (6,)), (None, ()), (3, (4, 6)), (3, (3,)), (3, (4, 1, 1)), (3, (6, 3))],
)
def test_initialize_and_fit_take_any_offset_that_forward_takes(outputs, shape):
    head, x, offset = CMPMuHead(2, outputs), torch.randn(4, 6, 2), torch.randn(shape)
    y = CMPMu(9 * head(x, offset).mean.detach(), 2.0).sample()
    start = head.initialize(y, offset)(x, offset)
    assert_close(start.mean.sum((0, 1)), y.sum((0, 1)))
    history = fit(head, (x, offset), y, lr=0, epochs=1, batch_size=3, progress=False)
    assert_allclose(history.train_loss, -start.log_prob(y).mean().item(), rtol=1e-6)


def test_an_offset_that_fits_rows_and_outputs_warns():
    head, x, offset = CMPMuHead(4, 3), torch.zeros(3, 4), torch.tensor([0.0, 1, 2])
    with pytest.warns(UserWarning, match=r"\(3, 1\) for the rows, or \(1, 3\) for the outputs"):
        assert_close(head(x, offset).mean, head(x, offset[:, None]).mean)
    with pytest.warns(UserWarning, match="offset has shape"):
        head.initialize(torch.ones(3, 3), offset)


@pytest.mark.parametrize(
    "options",
    [
        {"dispersion": "own"},
        {"dispersion": -1},
        {"zeros": "many"},
        {"mu_bounds": (0, 1)},
        {"nu_bounds": (2, 1)},
    ],
)
def test_head_refuses_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        CMPMuHead(2, **options)


def test_head_refuses_an_offset_that_would_broadcast():
    with pytest.raises(ValueError, match="offset has shape"):
        CMPMuHead(2)(torch.zeros(5, 2), torch.zeros(5, 1))


def test_round_trips():
    head, x, buffer = CMPMuHead(2, 3, zeros="hurdle"), torch.randn(4, 2), io.BytesIO()
    torch.save(head.state_dict(), buffer)
    loaded = CMPMuHead(2, 3, zeros="hurdle")
    loaded.load_state_dict(torch.load(io.BytesIO(buffer.getvalue())))
    for other in (loaded, pickle.loads(pickle.dumps(head))):
        assert_close(other.log_parameters(x), head.log_parameters(x))


def test_heads_saved_in_format_1_still_open():
    """Every weight and bias in the fixtures is 0.25."""
    x, y = torch.tensor([[1.0, 2.0]]), torch.tensor([3])
    states = torch.load(FIXTURES / "head_states_v1.pt")
    pickled = pickle.loads((FIXTURES / "heads_v1.pickle").read_bytes())
    for dispersion, nu in (("input", np.e), ("shared", np.exp(0.25)), (2.0, 2.0)):
        head = CMPMuHead(2, dispersion=dispersion, zeros="inflated")
        head.load_state_dict(states[dispersion])
        for stored in (head, pickled[dispersion]):
            assert_allclose(
                stored(x).log_prob(y).item(), cmp_mu.logpmf(3, np.e, nu) - np.log1p(np.e), rtol=1e-6
            )
