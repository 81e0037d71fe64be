"""A row with no exposure has the count 0, and tells a head nothing."""

import math

import pytest
import torch
from torch.testing import assert_close

from cmpmu.torch import CMPMuHead, cmp_mu_nll_loss, fit


def problem():
    """The first two rows have no exposure."""
    y, hours = torch.tensor([0, 0, 0, 2, 1, 7]), torch.tensor([0, 0, 0.5, 1, 1, 3])
    return torch.randn(6, 2), hours.log(), y


def gradients(head, loss):
    return torch.autograd.grad(loss, list(head.parameters()), materialize_grads=True)


@pytest.mark.parametrize("components", [1, 2])
@pytest.mark.parametrize("zeros", [None, "inflated", "hurdle", "truncated"])
def test_it_changes_neither_the_start_nor_the_gradient(zeros, components, path):
    (x, offset, y), least = problem(), int(zeros == "truncated")
    head, peer = (CMPMuHead(2, zeros=zeros, components=components) for _ in range(2))
    head.initialize(y, offset), peer.initialize(y[2:], offset[2:])
    assert_close(head.state_dict(), peer.state_dict())
    counts, y = head(x, offset), y.clamp(min=least)
    assert_close(
        gradients(head, counts.log_prob(y).sum()),
        gradients(peer, peer(x[2:], offset[2:]).log_prob(y[2:]).sum()),
    )
    counts = head(x[:2], offset[:2])
    certain = [counts.mean - least, counts.variance, counts.log_prob(least), counts.cdf(least) - 1]
    certain += [counts.sample() - least, counts.icdf(0.99) - least]
    assert_close(torch.stack(certain), torch.zeros(6, 2))
    assert all(grad.isfinite().all() for grad in gradients(head, sum(certain[:2]).sum()))


@pytest.mark.parametrize("dispersion", ["input", "shared", 0.0, math.inf])
def test_the_loss_needs_no_mask(dispersion):
    (x, offset, _), y = problem(), torch.tensor([0, 0, 0, 1, 0, 1])
    head = CMPMuHead(2, 2, dispersion)
    x, offset, y = x / 10, offset - 2, y[:, None].expand(6, 2)

    def loss(rows):
        parameters = head.log_parameters(x[rows], offset[rows])
        return cmp_mu_nll_loss(*parameters, y[rows], beta=0.5, reduction="sum")

    assert_close(gradients(head, loss(slice(None))), gradients(head, loss(slice(2, None))))


def test_a_masked_row_may_have_an_unknown_offset():
    (x, offset, y), head = problem(), CMPMuHead(2)
    offset[:2] = torch.tensor([math.nan, math.inf])
    loss = cmp_mu_nll_loss(*head.log_parameters(x, offset), y, weight=offset.isfinite())
    assert all(grad.isfinite().all() for grad in gradients(head, loss))


def test_fit_finds_the_poisson_rate():
    _, offset, y = problem()
    x, head = torch.zeros(6, 1), CMPMuHead(1, dispersion=1.0, dtype=torch.float64)
    fit(head, (x, offset), y, optimizer="lbfgs", progress=False)
    assert head(x[0]).mean.item() == pytest.approx(10 / 5.5)


@pytest.mark.parametrize("zeros", [None, "inflated", "hurdle"])
def test_a_count_without_exposure_is_refused(zeros):
    (x, offset, y), head = problem(), CMPMuHead(2, zeros=zeros)
    with pytest.raises(ValueError, match=r"offset is -inf .* for all the targets of an output"):
        head.initialize(y[:2], offset[:2])
    y[1] = 1
    with pytest.raises(ValueError, match=r"targets must be 0 where offset is -inf .* row 1"):
        head.initialize(y, offset)
    with pytest.raises(ValueError, match=r"a target is 1 where the mean is 0.* offset of -inf"):
        fit(head, (x, offset), y, progress=False)


def test_a_truncated_head_takes_a_one_without_exposure():
    (x, offset, y), head = problem(), CMPMuHead(2, zeros="truncated")
    x, y = x.float(), torch.where(offset.isinf(), 1, y + 1)
    fit(head.initialize(y, offset), (x, offset), y, epochs=1, progress=False)
    assert head(x, offset.float()).mean[0] == 1
