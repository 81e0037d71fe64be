"""Heads with random options: each quick route against a general one, and against plain sums."""

import copy
from unittest import mock

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from cmpmu.torch import fit, nll_loss, ranked_probability_score
from tests.sweeps.sizes import seeds
from tests.torch.kinds import scrambled, weights

ROWS = 7


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def draw(seed):
    """Return a head, its arguments, counts, their upper limits, and weights."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    torch.distributions.Distribution.set_default_validate_args(True)
    head = scrambled(
        2,
        pick(rng, None, 1, 3),
        pick(rng, "input", "shared", 0.0, 4.0),
        zeros=pick(rng, None, None, "truncated", "inflated", "hurdle"),
        components=pick(rng, 1, 1, 2, 3),
        robust=pick(rng, False, True, True),
        dtype=torch.float64,
    )
    inputs = torch.randn(ROWS, 2).double(), torch.empty(ROWS).double().uniform_(-6, 2)
    y = head(*inputs).sample()
    y[0] += 15  # a surprise
    upper = pick(rng, None, y + torch.randint(3, y.shape))
    weight = torch.randint(3, y.shape).double()
    weight[0] = 1
    return rng, head, inputs, y, upper, weight


def with_gradient(head, loss):
    return loss, *torch.autograd.grad(loss, list(head.parameters()), materialize_grads=True)


@pytest.mark.parametrize("seed", seeds(quick=12, large=400))
def test_the_loss_is_the_weighted_sum_on_an_accelerators_route(seed):
    rng, head, inputs, y, upper, weight = draw(seed)
    beta = pick(rng, 0, 0.5)
    order = torch.randperm(ROWS)
    halves = [head(*(x[rows] for x in inputs)) for rows in order.split(5)]
    predicted = torch.cat(halves)[order.argsort()]
    padded = y.masked_fill(weight == 0, -100)
    options = {"weight": weight.clamp(min=1), "beta": beta, "upper": upper}
    ours = with_gradient(head, nll_loss(predicted, padded, ignore_index=-100, **options))
    with mock.patch("cmpmu.torch._ops._force_tensor_path", True):
        general = head.distribution(*head.log_parameters(*inputs))
        terms = general.log_prob(y, upper) * general.variance.detach() ** beta
        expected = with_gradient(head, -(weight * terms).sum() / weight.sum())
    assert_close(ours, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("seed", seeds(quick=12, large=400))
def test_scores_and_quantiles_are_sums_of_the_pmf(seed):
    rng, head, inputs, y, _, _ = draw(seed)
    predicted = head(*inputs).detach()
    top = int(predicted.icdf(1 - 1e-13).max().maximum(y.max())) + 2
    counts = torch.arange(top).view(-1, *[1] * y.dim())
    cdf = torch.cat([predicted.cdf(0)[None], predicted.log_prob(counts[1:]).exp()]).cumsum(0)
    expected = (cdf - (counts >= y).double()).square().sum(0)
    assert_close(ranked_probability_score(predicted, y), expected, rtol=1e-8, atol=1e-12)
    levels = rng.uniform(size=3)
    expected = torch.stack([(cdf < level).sum(0) for level in levels], -1)
    assert_close(predicted.quantiles(levels), expected.double())


@pytest.mark.parametrize("seed", seeds(quick=6, large=200))
def test_fit_is_a_plain_loop(seed):
    rng, head, inputs, y, upper, weight = draw(seed)
    beta, clip = pick(rng, 0, 0.25), pick(rng, None, 0.5)
    twin = copy.deepcopy(head)
    optimizer = torch.optim.SGD(twin.parameters(), 1e-3)
    for _ in range(2):
        optimizer.zero_grad()
        nll_loss(twin(*inputs), y, weight=weight, upper=upper, beta=beta).backward()
        torch.nn.utils.clip_grad_norm_(twin.parameters(), clip or np.inf)
        optimizer.step()

    data = {"X": inputs, "y": y, "upper": upper, "weight": weight}
    if pick(rng, False, True):
        columns = *inputs, y, *([] if upper is None else [upper]), weight
        loader = DataLoader(TensorDataset(*columns), ROWS)
        data = {"X": loader, "upper": upper is not None, "weight": True}
    optimizer = torch.optim.SGD(head.parameters(), 1e-3)
    fit(head, **data, optimizer=optimizer, beta=beta, clip=clip, epochs=2, progress=False)
    assert_close(weights(head), weights(twin))
