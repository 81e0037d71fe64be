"""The manual's sections run, and its recipes give the right numbers."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import cmpmu
from tests.support import LIGHTNING_NOISE, import_pinned, run_integration

pytestmark = pytest.mark.filterwarnings(*LIGHTNING_NOISE)


def test_gluonts():
    import_pinned("gluonts")
    assert run_integration("GluonTS")["forecast"].samples.shape == (100, 12)


def test_pymc_and_bambi():
    import_pinned("bambi")
    names = run_integration("PyMC and Bambi")
    assert 1 < names["trace"].posterior["nu"].mean() < 1.6
    assert names["fit"].posterior["nu_whtknght"].mean() < -0.5


def test_jax_and_numpyro():
    jax = import_pinned("jax")
    import_pinned("numpyro")
    names, k, mu = run_integration("JAX and NumPyro"), np.array([0.0, 2, 9]), np.array([1.0, 2, 3])
    value_and_slopes = jax.value_and_grad(names["log_pmf"], argnums=(1, 2))
    value, slopes = jax.jit(jax.vmap(value_and_slopes, (0, 0, None)))(k, mu, 1.5)
    assert_allclose([value, *slopes], cmpmu.scores(k, mu, 1.5), rtol=1e-12)
    draws = names["mcmc"].get_samples()
    assert_allclose([draws["mu"].mean(), draws["nu"].mean()], [3, 2], rtol=0.15)


def test_ngboost():
    import_pinned("ngboost")
    names = run_integration("NGBoost")
    predicted = names["model"].pred_dist(names["X"][2000:])
    y, mean = names["y"][2000:], predicted.mean()
    assert predicted.logpmf(y).mean() > stats.poisson.logpmf(y, mean).mean() + 0.4
    assert predicted.sample(3).shape == (3, len(y))


@pytest.mark.filterwarnings("ignore::UserWarning:pytorch_forecasting", "ignore:ReduceLROnPlateau")
def test_pytorch_forecasting():
    import_pinned("pytorch_forecasting")
    names = run_integration("pytorch-forecasting")
    assert_allclose(names["draws"], names["draws"].round().abs())
    assert names["draws"].shape == (1, 12, 100)
    loss = names["CMPMuLoss"]().loss(torch.tensor([[[3.0, 0.0]]]), torch.tensor([[2.0]]))
    assert_allclose(loss, -stats.poisson.logpmf(2, 3), rtol=1e-6)


def test_lightning():
    import_pinned("lightning")
    names = run_integration("Lightning")
    assert (names["predicted"].mean - names["y"]).abs().mean() < 2.5


def test_hugging_face():
    import_pinned("transformers")
    assert run_integration("Hugging Face")["predicted"].interval(0.9)[0].shape == (3,)
