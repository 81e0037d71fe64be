"""float32 on an accelerator's route against float64 on the CPU, at random parameters."""

from unittest import mock

import numpy as np
import pytest
import torch
from torch.distributions import Poisson, kl_divergence

from cmpmu.torch import (
    CMPMu,
    HurdleCMPMu,
    MixtureCMPMu,
    TruncatedCMPMu,
    ZeroInflatedCMPMu,
    randomized_pit,
    ranked_probability_score,
)
from tests.support import log_uniform
from tests.sweeps.sizes import seeds

SIZE = 8
WIDTHS = [1, np.inf, 3, 0, 40, np.inf, 2, 1000]
KINDS = [CMPMu, TruncatedCMPMu, ZeroInflatedCMPMu, HurdleCMPMu, MixtureCMPMu]
# The error allowed is rtol * |value| + atol. Gradients are by log mu and log nu.
TOLERANCES = {
    "mean": (1e-5, 0),
    "variance": (5e-5, 1e-15),
    "log_prob": (1e-5, 1e-5),
    "entropy": (1e-5, 1e-6),
    "kl": (2e-5, 1e-5),
    "cdf": (5e-5, 0),
    "score": (5e-5, 1e-20),
    "gradient": (2e-3, 2e-4),  # its atol is in units of max(1, |value|)
}


def draw_parameters(rng):
    """Return mu, nu and a probability, for two components."""
    mu = log_uniform(rng, 1e-6, 1e5, SIZE) * log_uniform(rng, 0.3, 1, (2, SIZE))
    mu, nu = np.maximum(mu, 1e-6), log_uniform(rng, 1e-3, 1e2, (2, SIZE))
    mu[:, 0], nu[:, 1], nu[:, 2] = np.ceil(mu[:, 0]), 0, 1
    return [torch.tensor(a).float() for a in (mu, nu, rng.uniform(0.01, 0.99, (2, SIZE)))]


def build(kind, part, mu, nu, probs):
    if kind is MixtureCMPMu:
        members = [build(part, None, mu[[j]], nu[[j]], probs[[j]]) for j in (0, 1)]
        return MixtureCMPMu(members, probs.T)
    return kind(mu[0], nu[0], *([probs[0]] if kind in (ZeroInflatedCMPMu, HurdleCMPMu) else []))


def answers(kind, part, parameters, y):
    """Yield (what, value, the unit of its atol)."""
    mu, nu, probs = (tensor.clone().requires_grad_() for tensor in parameters)
    counts = build(kind, part, mu, nu, probs)
    smooth = [
        ("mean", counts.mean),
        ("variance", counts.variance),
        ("log_prob", counts.log_prob(y)),
        ("log_prob", counts.log_prob(y, y + torch.tensor(WIDTHS))),
        ("log_prob", counts.log_cdf(y)),
        ("cdf", counts.cdf(y)),
        ("score", ranked_probability_score(counts, y)),
    ]
    if kind is CMPMu:
        smooth.append(("entropy", counts.entropy()))
        for other in CMPMu(mu[1], nu[1]), Poisson(mu[1]):
            smooth += [("kl", kl_divergence(counts, other)), ("kl", kl_divergence(other, counts))]
    for name, value in smooth:
        yield name, value, 1
        slopes = torch.autograd.grad(
            value.sum(), (mu, nu), retain_graph=True, materialize_grads=True
        )
        yield "gradient", torch.cat(slopes) * torch.cat([mu, nu]), value.abs().clamp(min=1)


@pytest.mark.parametrize("seed", seeds(quick=3, large=60))
def test_float32_on_an_accelerator_agrees_with_float64(seed):
    """A seed takes two kinds in turn, so any three seeds in a row take them all."""
    for turn in 2 * seed, 2 * seed + 1:
        compare(KINDS[turn % len(KINDS)], seed)


def compare(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    torch.manual_seed(seed)
    parameters, part = draw_parameters(rng), KINDS[seed % 4]
    doubles, q = [tensor.double() for tensor in parameters], rng.uniform(0.001, 0.999, SIZE)
    q[::3] = 1 - log_uniform(rng, 1e-12, 1e-3, 3)
    with mock.patch("cmpmu.torch._ops._force_tensor_path", True):
        counts = build(kind, part, *parameters)
        y = counts.sample()
        ours = list(answers(kind, part, parameters, y))
        quantiles, pit = counts.icdf(q), randomized_pit(counts, y)
        mode = counts.mode if kind is CMPMu else None

    pairs = zip(ours, answers(kind, part, doubles, y), strict=True)
    for (name, value, _), (_, exact, unit) in pairs:
        rtol, atol = TOLERANCES[name]
        assert value.dtype == torch.float32
        assert ((value - exact).abs() <= rtol * exact.abs() + atol * unit).all(), (
            name,
            value,
            exact,
        )

    counts, slack = build(kind, part, *doubles), 5e-5 * np.minimum(q, 1 - q)
    assert ((counts.icdf(q - slack) <= quantiles) & (quantiles <= counts.icdf(q + slack))).all()
    assert ((counts.cdf(y - 1) - 1e-5 <= pit) & (pit <= counts.cdf(y) + 1e-5)).all()
    assert ((counts.cdf(y) > 1e-7) & (counts.cdf(y - 1) < 1 - 1e-7)).all()  # a likely draw
    if mode is not None:
        assert (counts.log_prob(mode) >= counts.log_prob(counts.mode) - 1e-5).all()
