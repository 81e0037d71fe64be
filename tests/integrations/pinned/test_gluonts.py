import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from cmpmu import cmp_mu
from cmpmu.torch import CMPMuHead
from tests.support import LIGHTNING_NOISE, import_pinned

import_pinned("gluonts")
pytestmark = pytest.mark.filterwarnings(*LIGHTNING_NOISE)

import gluonts.torch  # noqa: E402
from gluonts.core import serde  # noqa: E402
from gluonts.model import Predictor  # noqa: E402

from cmpmu.integrations.gluonts import CMPMuOutput  # noqa: E402

QUIET = {"enable_progress_bar": False, "logger": False, "enable_model_summary": False}


def series(*targets):
    start = pd.Period("2020-01-01", "D")
    return [{"start": start, "target": np.asarray(y, np.float32)} for y in targets]


def train(name, data, epochs=1, batches=3, output=None, **options):
    torch.manual_seed(0)
    np.random.seed(0)  # noqa: NPY002
    estimator = getattr(gluonts.torch, name + "Estimator")(
        prediction_length=4,
        context_length=12,
        distr_output=output or CMPMuOutput(),
        num_batches_per_epoch=batches,
        trainer_kwargs={"max_epochs": epochs, **QUIET},
        **options,
    )
    return estimator.train(data)


def test_it_scales_the_mean_and_never_the_counts():
    output, arguments = CMPMuOutput(), (torch.tensor([0.3, -2.0]), torch.tensor([1.0, -1.0]))
    plain, scale, y = output.distribution(arguments), torch.tensor(40.0), torch.tensor([33.0, 2])
    assert_allclose(output.distribution(arguments, scale=scale).mean, 40 * plain.mean, rtol=1e-6)
    expected = -cmp_mu.logpmf(y, 40 * np.log1p(np.exp([0.3, -2])), np.exp([1, -1]))
    assert_allclose(output.loss(y, arguments, scale=scale), expected, rtol=1e-5)
    assert_array_equal(arguments[0], torch.tensor([0.3, -2.0]))
    centred = output.distribution(arguments, loc=torch.tensor(1000.0), scale=torch.tensor(10.0))
    assert_allclose(centred.mean, [1003, 980], rtol=1e-6)


def test_a_context_of_zeros_and_wild_outputs_keep_the_loss_finite():
    output, two = CMPMuOutput(), torch.tensor(2.0)
    assert output.loss(two, (torch.tensor(0.0),) * 2, scale=torch.tensor(1e-10)) < 7
    wild = torch.tensor([-1e15, -100, -20, 0, 100, 1e15], requires_grad=True)
    loss = output.loss(two, (wild[:, None], wild), torch.tensor(5.0), torch.tensor(1e3))
    assert loss.isfinite().all()
    assert torch.autograd.grad(loss.sum(), wild)[0].isfinite().all()


@pytest.mark.parametrize("zeros", [None, "truncated", "inflated", "hurdle"])
@pytest.mark.parametrize("components", [1, 3])
def test_every_form_is_the_heads_and_scales_its_mu(zeros, components):
    output = serde.load_json(serde.dump_json(CMPMuOutput(zeros=zeros, components=components)))
    arguments, scale = output.get_args_proj(5)(torch.randn(2, 4, 5)), torch.tensor([[3.0], [40]])
    counts, like = (
        output.distribution(arguments, scale=scale),
        CMPMuHead(1, zeros=zeros, components=components)(torch.ones(1, 1)),
    )
    assert (type(counts), counts.support) == (type(like), like.support)
    torch.testing.assert_close(counts.mu, scale * torch.nn.functional.softplus(arguments[0]))
    padding = torch.full((2, 4), output.value_in_support)
    assert output.loss(padding, arguments, scale=scale).isfinite().all()


@pytest.mark.parametrize("zeros", [None, "truncated", "inflated", "hurdle"])
@pytest.mark.parametrize("components", [1, 3])
def test_a_robust_output_has_a_geometric_part_and_quick_levels(zeros, components):
    output = CMPMuOutput(zeros=zeros, components=components, robust=True)
    output = serde.load_json(serde.dump_json(output))
    layer, x = output.get_args_proj(5), torch.zeros(2, 4, 5)
    counts = output.distribution(layer(x), scale=torch.tensor(40.0))
    assert counts.components.batch_shape == (2, 4, components + 1)
    assert (counts.components.nu[..., -1] == 0).all()
    torch.testing.assert_close(counts.components.mu[..., -1], counts.mu)
    torch.testing.assert_close(counts.mu, 40 * output.distribution(layer(x)).mu)

    optimizer = torch.optim.Adam(layer.parameters(), 1e-3)
    counts.components.log_nu[..., 0].sum().backward()
    optimizer.step()
    change = output.distribution(layer(x)).components.log_nu - counts.components.log_nu
    assert_allclose(change[..., 0].detach(), -0.101, rtol=1e-3)  # the level's step and the bias's


def test_options_are_checked_and_serialised():
    output = CMPMuOutput(beta=0.5, nu_bounds=(0.1, 8))
    for copy in serde.load_json(serde.dump_json(output)), pickle.loads(pickle.dumps(output)):
        assert copy.beta == 0.5
        assert 7.9 < copy.distribution((torch.tensor(0.0), torch.tensor(1e6))).nu < 8
    with pytest.raises(ValueError, match="nu_bounds must be"):
        CMPMuOutput(nu_bounds=(3, 1))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("DeepAR", {"freq": "D"}),
        ("TemporalFusionTransformer", {"freq": "D"}),
        ("SimpleFeedForward", {}),
        ("DLinear", {"scaling": "std"}),
        ("PatchTST", {"patch_len": 4, "stride": 4}),
        ("TiDE", {"freq": "D"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize(
    "form",
    [{}, {"components": 2, "zeros": "hurdle"}, {"components": 3, "robust": True}],
    ids=["plain", "mixed", "robust"],
)
def test_each_estimator_trains_forecasts_and_serialises(name, options, form, tmp_path):
    busy = cmp_mu.rvs(30, 3, size=60, random_state=0)
    data = series(busy, np.zeros(60), np.r_[np.zeros(50), busy[:10] // 10], np.full(60, 7))
    predictor, forecasts = train(name, data, output=CMPMuOutput(**form), **options), []
    predictor.serialize(tmp_path)
    for model in predictor, Predictor.deserialize(tmp_path):
        torch.manual_seed(0)
        forecasts.append([forecast.quantile(0.9) for forecast in model.predict(data)])
    assert_array_equal(*forecasts)
    assert_array_equal(forecasts[0], np.round(forecasts[0]))
    assert np.min(forecasts[0][0]) > np.max(forecasts[0][1]) >= 0


def test_deepar_learns_counts_narrower_than_poisson():
    data = series(*cmp_mu.rvs(20, 10, size=(8, 200), random_state=0))
    predictor = train("DeepAR", data, epochs=2, batches=50, freq="D", lr=0.01, lags_seq=[1])
    draws = np.array([forecast.samples for forecast in predictor.predict(data)])
    assert_allclose(draws.mean(), 20, atol=1)
    assert 1.3 < draws.var(axis=1).mean() < 4  # 2 is true, and Poisson's is 20
