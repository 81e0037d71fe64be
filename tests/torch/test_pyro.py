import pyro
import pytest
import torch
from pyro import poutine
from torch.testing import assert_close

import cmpmu.torch
from cmpmu.torch import pyro as adapted


@pytest.mark.parametrize("name", sorted(set(adapted.__all__) - {"MixtureCMPMu"}))
def test_samples_in_a_plate_and_scores_with_a_gradient(name):
    mu = torch.tensor([2.0, 9.0], requires_grad=True)
    options = {"probs": 0.2} if name in ("HurdleCMPMu", "ZeroInflatedCMPMu") else {}

    def model():
        with pyro.plate("rows", 50):
            return pyro.sample("y", getattr(adapted, name)(mu, 1.5, **options).to_event(1))

    trace = poutine.trace(model).get_trace()
    draws = trace.nodes["y"]["value"]
    expected = getattr(cmpmu.torch, name)(mu, 1.5, **options).log_prob(draws).sum()
    assert draws.shape == (50, 2)
    assert_close(trace.log_prob_sum(), expected)
    assert_close(*(torch.autograd.grad(total, mu) for total in (trace.log_prob_sum(), expected)))


def test_a_mixture_samples_in_a_plate_and_is_learned():
    def model(y=None):
        logits = pyro.param("logits", torch.zeros(2))
        parts = adapted.CMPMu(torch.tensor([2.0, 30.0]), 1.5)
        with pyro.plate("rows", 400):
            return pyro.sample("y", adapted.MixtureCMPMu(parts, log_weights=logits), obs=y)

    pyro.clear_param_store()
    draws = model()
    assert draws.shape == (400,)
    assert 0.4 < (draws > 12).float().mean() < 0.6
    optimizer = pyro.optim.Adam({"lr": 0.1})
    svi = pyro.infer.SVI(model, lambda y: None, optimizer, pyro.infer.Trace_ELBO())
    for _ in range(100):
        svi.step(torch.tensor([2.0, 2, 2, 30]).repeat(100))
    assert_close(pyro.param("logits").softmax(0), torch.tensor([0.75, 0.25]), atol=0.01, rtol=0)
