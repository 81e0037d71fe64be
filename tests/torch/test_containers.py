"""A distribution indexes, moves, detaches and joins as a tensor does."""

import copy
import dataclasses
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal
from scipy import stats
from torch.testing import assert_close
from torch.utils import _pytree as pytree

from cmpmu.torch import CMPMu, HurdleCMPMu, MixtureCMPMu
from tests.torch.kinds import KINDS, scrambled

BY_HAND = {
    "by mean": lambda x: CMPMu(x[..., 0].exp(), 2.0),
    "by probs": lambda x: HurdleCMPMu(x[..., 0].exp(), 0.5, x[..., 1].sigmoid()),
    "by weights": lambda x: MixtureCMPMu(CMPMu(x.exp(), 1.5), x.abs()),
}
MASK = torch.tensor([True, False, True, True])
INDICES = [1, -1, slice(1, 3), [2, 0], np.array([3]), MASK, (0, 2), (..., 1), (..., None), None, ()]
INDICES += [(slice(None), torch.tensor([1, 0])), MASK[:, None].expand(4, 5)]


@pytest.fixture(params=[*KINDS, *BY_HAND])
def predicted(request):
    """A batch of the shape (4, 5), and a last axis for any outputs."""
    make = BY_HAND.get(request.param) or scrambled(3, **KINDS[request.param])
    return make(torch.randn(4, 5, 3, requires_grad=True))


def test_indexing(predicted):
    for index in INDICES:
        picked = predicted[index]
        assert type(picked) is type(predicted)
        assert picked.batch_shape == predicted.mean[index].shape
        assert_close(picked.log_prob(2), predicted.log_prob(2)[index])
    with pytest.raises(IndexError):  # never the axis of the components
        predicted[(0,) * (len(predicted.batch_shape) + 1)]


@pytest.mark.parametrize("join", [torch.cat, torch.stack])
def test_joining(predicted, join):
    other = predicted[[3, 2, 1, 0]].expand(predicted.batch_shape)
    for dim in 0, 1, -1:
        expected = join([predicted.log_prob(2), other.log_prob(2)], dim)
        assert_close(join([predicted, other], dim=dim).log_prob(2), expected)
    with pytest.raises(IndexError, match="batch axes"):
        join([predicted, other], len(predicted.batch_shape) + (join is torch.stack))


def test_only_alike_distributions_join():
    plain = CMPMu(torch.ones(2), 1.0)
    with pytest.raises(TypeError, match="CMPMu and HurdleCMPMu"):
        torch.cat([plain, HurdleCMPMu(torch.ones(2), 1.0, 0.5)])
    with pytest.raises(ValueError, match="the same parameters"):
        torch.cat([plain, CMPMu(log_mu=torch.ones(2), log_nu=1.0)])
    with pytest.raises(TypeError):
        torch.exp(plain)


def test_moving_and_detaching(predicted):
    assert predicted.cpu().mean.requires_grad
    assert not predicted.detach().log_prob(1).requires_grad
    assert predicted.to("meta").mean.is_meta
    assert predicted.to(torch.float64).log_prob(1).dtype == torch.float64
    assert torch.equal(predicted.to(torch.bfloat16).log_prob(1), predicted.log_prob(1))
    with pytest.raises(TypeError, match="floating type"):
        predicted.to(torch.long)


def test_copies_and_rebuilds(predicted):
    detached = predicted.detach()
    for same in (
        pickle.loads(pickle.dumps(detached)),
        copy.deepcopy(detached),
        dataclasses.replace(predicted),
        pytree.tree_map(torch.clone, predicted),
    ):
        assert_close(same.log_prob(1), predicted.log_prob(1))
    leaves, layout = pytree.tree_flatten(predicted)
    assert pytree.tree_flatten(pytree.tree_map(lambda _: 0, predicted)) == (
        [0] * len(leaves),
        layout,
    )


def test_a_subclass_keeps_its_constructor_and_attributes():
    class Named(CMPMu):
        def __init__(self, name, mu):
            super().__init__(mu, 1.0, validate_args=False)
            self.name = name

    named = Named("rooms", torch.ones(3))
    for same in named[1:], dataclasses.replace(named), pytree.tree_map(torch.clone, named):
        assert (type(same), same.name, same.log_prob(-1)[0]) == (Named, "rooms", -torch.inf)


def test_iteration_is_not_mistaken_for_the_rows():
    with pytest.raises(AttributeError, match="index it instead"):
        _ = [row.mean for row in CMPMu(torch.ones(3), 1.0)]


def test_pandas_and_numpy_take_it_for_one_cell():
    counts = CMPMu(torch.ones(2), 2.0)
    frame = pd.DataFrame({"row": [1, 2], "first": counts or None}).assign(counts=counts)
    assert all(cell is counts for cell in [*frame.counts, *frame.apply(lambda _: counts, axis=1)])
    assert np.array([counts] * 3).shape == (3,)


@pytest.mark.parametrize("kind", ["plain", "hurdle", "robust"])
def test_quantiles_export_for_any_batch_size(kind):
    class Limits(torch.nn.Sequential):
        def forward(self, x):
            return super().forward(x).interval(0.9)

    net, x = Limits(scrambled(3, **KINDS[kind])), torch.randn(5, 3)
    program = torch.export.export(net, (x,), dynamic_shapes=[{0: torch.export.Dim("rows")}])
    assert_close(program.module()(x[:2]), net(x[:2]))


@pytest.mark.parametrize("kind", ["plain", "robust"])
def test_a_saved_program_returns_the_distribution(kind):
    head, x, buffer = scrambled(3, **KINDS[kind]), torch.randn(6, 3), io.BytesIO()
    rows = [{0: torch.export.Dim("rows")}]
    torch.export.save(torch.export.export(head, (x[:4].clone(),), dynamic_shapes=rows), buffer)
    loaded = torch.export.load(io.BytesIO(buffer.getvalue())).module()
    assert_close(loaded(x).log_prob(2), head(x).log_prob(2))


def test_quantiles_invert_the_summed_pmf(predicted):
    levels = [0.05, 0.5, 0.95]
    exact = predicted.detach().to(torch.float64)
    counts = torch.arange(1, 2000).view(-1, *[1] * len(exact.batch_shape))
    cdf = torch.cat([exact.cdf(0)[None], exact.log_prob(counts).exp()]).cumsum(0)
    expected = torch.stack([(cdf < level).sum(0) for level in levels], -1)
    assert_array_equal(predicted.quantiles(levels), expected)
    assert_array_equal(predicted.quantiles(torch.tensor(levels)), expected)
    assert_array_equal(predicted.quantiles(0.5), expected[..., 1])
    assert_array_equal(torch.stack(predicted.interval(0.9), -1), expected[..., ::2])


def test_intervals_are_scipys(path):
    mu = np.array([0.3, 7, 400])  # as many rows as levels below
    counts = CMPMu(torch.tensor(mu).float(), 1.0)
    for confidence in 0, 0.5, 0.99, 1 - 1e-9:
        assert_array_equal(counts.interval(confidence), stats.poisson.interval(confidence, mu))
    levels = [0.1, 0.6, 0.9]
    assert_array_equal(counts.quantiles(levels), stats.poisson.ppf(levels, mu[:, None]))


@pytest.mark.parametrize("bad", [[5, 95], -0.1, np.nan, [[0.5]]])
def test_refuses_what_is_no_probability(bad):
    counts = CMPMu(3.0, 1.0, validate_args=False)
    with pytest.raises(ValueError, match="levels must"):
        counts.quantiles(bad)
    with pytest.raises(ValueError, match="confidence must"):
        counts.interval(bad)
