"""Every kind of head, and a short training run whose weights no wrapper may change."""

import torch
from torch import nn

from cmpmu.torch import CMPMu, CMPMuHead, nll_loss

KINDS = {
    "plain": {},
    "shared": {"dispersion": "shared", "out_features": 2},
    "fixed": {"dispersion": 2.0},
    "truncated": {"zeros": "truncated"},
    "inflated": {"zeros": "inflated"},
    "hurdle": {"zeros": "hurdle"},
    "mixture": {"components": 2},
    "robust": {"robust": True},
    "robust, fixed": {"robust": True, "dispersion": 1.0},
    "robust, shared": {"robust": True, "dispersion": "shared", "out_features": 2},
    "robust mixture": {"robust": True, "components": 3},
    "robust hurdle": {"robust": True, "components": 2, "zeros": "hurdle", "out_features": 2},
}
ROWS, STEPS, LR = 12, 3, 0.05


def scrambled(*arguments, scale=0.4, **options):
    """Return a head with random weights, whose levels are of that size too."""
    head = CMPMuHead(*arguments, **options)
    for name, parameter in head.named_parameters():
        nn.init.normal_(parameter, std=scale / (10 if name == "level_bias" else 1))
    return head


def problem(kind, dtype=torch.float64):
    """Return a network, its inputs and its targets."""
    torch.manual_seed(0)
    options = KINDS[kind]
    x = torch.randn(ROWS, 3, dtype=dtype)
    mu = (1 + x[:, :2] / 2).exp() if "out_features" in options else (1 + x[:, 0] / 2).exp()
    y = CMPMu(mu, 2.0).sample() + (options.get("zeros") == "truncated")
    net = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), CMPMuHead(4, **options).initialize(y))
    return net.to(dtype), x, y


def train(model, x, y, predict=None):
    """SGD, since Adam would hide a gradient of the wrong size."""
    optimizer = torch.optim.SGD(model.parameters(), LR)
    for _ in range(STEPS):
        optimizer.zero_grad()
        nll_loss((predict or model)(x), y).backward()
        optimizer.step()


def weights(model):
    whole = (p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())
    return torch.cat([parameter.detach().flatten() for parameter in whole])


def plainly_trained(kind, dtype=torch.float64):
    net, x, y = problem(kind, dtype)
    before = weights(net)
    train(net, x, y)
    assert (weights(net) - before).abs().max() > 1e-3
    return weights(net)
