import pyro
import pytest
import torch
from pyro import poutine
from torch.testing import assert_close

import cmpmu.torch
from cmpmu.torch import pyro as adapted


@pytest.mark.parametrize("name", adapted.__all__)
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
