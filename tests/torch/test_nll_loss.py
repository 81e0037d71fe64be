"""The loss for any distribution, and padding that is masked."""

import math

import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from torch.distributions import NegativeBinomial, Poisson
from torch.testing import assert_close

from cmpmu.torch import CMPMu, HurdleCMPMu, TruncatedCMPMu, cmp_mu_nll_loss, nll_loss
from tests.torch.kinds import KINDS, problem

MU, Y = torch.tensor([0.5, 2, 9]), torch.tensor([0, 3, 7])


@pytest.mark.parametrize("make", [Poisson, lambda mu: CMPMu(mu, 1.0)])
def test_against_poisson(make):
    weight = torch.tensor([2.0, 0, 0.5])
    terms = -stats.poisson.logpmf(Y, MU) * MU.numpy() ** 0.5 * weight.numpy()
    for reduction, expected in {
        "none": terms,
        "sum": terms.sum(),
        "mean": terms.sum() / 2.5,
    }.items():
        loss = nll_loss(make(MU), Y, weight=weight, beta=0.5, reduction=reduction)
        assert_allclose(loss, expected, rtol=2e-6)


def test_censoring_and_broadcasting():
    loss = nll_loss(CMPMu(2.0, 1.0), Y, upper=math.inf, weight=torch.tensor(3.0))
    assert_allclose(loss, -stats.poisson.logsf(Y - 1, 2).mean(), rtol=1e-6)


def value_and_gradient(net, loss):
    return loss, *torch.autograd.grad(loss, list(net.parameters()))


@pytest.mark.parametrize("padding", [-1, -100, math.nan])
@pytest.mark.parametrize("kind", KINDS)
def test_padding_is_as_if_its_rows_were_left_out(kind, padding, path):
    torch.distributions.Distribution.set_default_validate_args(False)
    net, x, y = problem(kind)
    padded = torch.cat([y[:8], torch.full_like(y[8:], padding)])
    is_kept = padded >= 0
    for reach in None, 2:
        upper = None if reach is None else padded + reach * is_kept
        loss = -net(x[:8]).log_prob(y[:8], None if reach is None else upper[:8]).mean()
        expected = value_and_gradient(net, loss)
        for loss in (
            nll_loss(net(x), padded, upper=upper, ignore_index=padding),
            nll_loss(net(x), padded, upper=upper, weight=is_kept),
            -net(x).log_prob(padded, upper)[is_kept].mean(),
        ):
            assert_close(value_and_gradient(net, loss), expected)


def test_masked_parameters_may_be_anything():
    """A padded position can hold NaN, or a mean of 0 beside a positive count."""
    mu = torch.tensor([2.0, math.nan, 0], requires_grad=True)
    counts = HurdleCMPMu(mu, 1.0, torch.tensor([0.5, 0.5, 1]), validate_args=False)
    loss = nll_loss(counts, Y + 1, weight=torch.tensor([1, 0, 0]), beta=0.5)
    assert loss.isfinite()
    assert torch.autograd.grad(loss, mu)[0][1:].tolist() == [0, 0]


def test_other_ways_to_mask_afterwards():
    log_mu = torch.zeros(2, requires_grad=True)
    truncated = TruncatedCMPMu(log_mu=log_mu, log_nu=0.0, validate_args=False)
    y = torch.tensor([2, 0])
    for terms in (
        truncated.log_prob(y),
        truncated.log_prob(y, y),
        -cmp_mu_nll_loss(log_mu, 0.0, y - 1, reduction="none", validate_args=False),
    ):
        assert terms[1] == -math.inf
        assert torch.autograd.grad(terms[0], log_mu)[0][1] == 0


def test_nothing_but_padding():
    mu = MU.clone().requires_grad_()
    loss = nll_loss(CMPMu(mu, 1.0), torch.full((3,), -1), ignore_index=-1)
    assert (loss, *torch.autograd.grad(loss, mu)[0]) == (0, 0, 0, 0)


def test_bytes_are_not_mistaken_for_padding():
    y = torch.tensor([156], dtype=torch.uint8)
    assert_close(
        nll_loss(CMPMu(150.0, 1.0), y, ignore_index=-100), -CMPMu(150.0, 1.0).log_prob(156)
    )


def test_compiles_whole():
    net, x, y = problem("robust mixture")
    y[0] = -1

    def loss():
        return nll_loss(net(x), y, ignore_index=-1, beta=0.25)

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_close(value_and_gradient(net, compiled()), value_and_gradient(net, loss()))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"target": Y - 1}, ValueError, "target must hold counts"),
        ({"target": Y / 2, "ignore_index": -1}, ValueError, "but has 1.5"),
        ({"target": Y[:, None]}, ValueError, r"target's shape \(3, 1\)"),
        ({"target": [0, 3, 7]}, TypeError, "target must be a tensor"),
        ({"predicted": MU}, TypeError, "predicted must be a distribution"),
        ({"predicted": TruncatedCMPMu(MU, 1.0)}, ValueError, "truncated support"),
        ({"predicted": CMPMu(0 * MU, 1.0)}, ValueError, "where the mean is 0"),
        ({"predicted": NegativeBinomial(MU, 0.5), "upper": 9}, TypeError, "upper needs"),
        ({"weight": -MU}, ValueError, "weight must hold"),
        ({"weight": MU[:, None]}, ValueError, "weight has shape"),
        ({"upper": Y - 1}, ValueError, "upper"),
        ({"upper": Y > 0}, TypeError, "not whether it is censored"),
        ({"upper": True}, TypeError, "not whether it is censored"),
        ({"ignore_index": Y > 0}, TypeError, "ignore_index must be one number"),
        ({"beta": -1}, ValueError, "beta"),
        ({"reduction": "average"}, ValueError, "reduction"),
    ],
)
def test_refuses_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        nll_loss(**{"predicted": CMPMu(MU, 1.0), "target": Y} | change)


@pytest.mark.parametrize(
    ("count", "dtype"),
    [(10**6, torch.int64), (200, torch.bfloat16), (255, torch.uint8), (40000, torch.uint16)],
)
def test_the_targets_type_changes_nothing(count, dtype):
    mu, y = torch.tensor([count], dtype=torch.float64), torch.tensor([count]).to(dtype)
    for predicted in Poisson(mu), CMPMu(mu, 1.0):
        loss = nll_loss(predicted, y, weight=torch.tensor([1e-300], dtype=torch.float64))
        assert_allclose(loss, -stats.poisson.logpmf(count, count), rtol=1e-8)


def test_weights_beyond_float32():
    weight = torch.tensor([1.0, 2, 3], dtype=torch.float64)
    for scale in 1e-60, 1e60:
        assert_close(*(nll_loss(CMPMu(MU, 1.0), Y, weight=w) for w in (weight, scale * weight)))


def test_one_axis_beside_a_square_batch_of_sequences_is_questioned():
    head, x = problem("plain")[0][-1], torch.zeros(3, 3, 4)
    with pytest.warns(UserWarning, match="offset has shape .* fits both"):
        predicted = head(x, MU)
    with pytest.warns(UserWarning, match="weight has shape .* fits both"):
        nll_loss(predicted, torch.ones(3, 3), weight=MU)
    nll_loss(head(x, MU[:, None]), torch.ones(3, 3), weight=MU[None])
