"""The head under torch's tools for modules."""

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune
from torch.testing import assert_close

from cmpmu.torch import CMPMu, CMPMuHead, fit


class Doubled(nn.Module):
    def forward(self, x):
        return 2 * x

    def right_inverse(self, x):
        return x / 2


class LowRank(nn.Module):
    def __init__(self):
        super().__init__()
        self.left, self.right = nn.Parameter(torch.zeros(1, 2)), nn.Parameter(torch.randn(2, 3))

    def forward(self, weight):
        return weight + self.left @ self.right


CAN_BE_ZERO = {
    "pruned": lambda layer: prune.custom_from_mask(layer, "weight", torch.tensor([[1, 1, 0]])),
    "pruned bias": lambda layer: prune.identity(layer, "bias"),
    "weight norm": parametrizations.weight_norm,
    "doubled bias": lambda layer: parametrize.register_parametrization(layer, "bias", Doubled()),
    "low rank": lambda layer: parametrize.register_parametrization(layer, "weight", LowRank()),
}
TOOLS = CAN_BE_ZERO | {
    "spectral norm": parametrizations.spectral_norm,
    "spectral norm by hook": nn.utils.spectral_norm,
}


@pytest.mark.parametrize("tool", TOOLS)
def test_initialize_and_fit_through_a_tool(tool):
    x = torch.randn(400, 3)
    truth = CMPMu((1 + x[:, 0]).exp(), 2.0)
    y, head = truth.sample(), CMPMuHead(3)
    TOOLS[tool](head.mu_layer)
    head.initialize(y)
    at = x if tool in CAN_BE_ZERO else 0 * x
    assert_close(head(at).mean, y.mean().expand(400))
    before = -head(x).log_prob(y).mean()
    history = fit(head, x, y, epochs=60, lr=0.05, progress=False)
    assert history.train_loss[-1] < before - 0.1
    head.reset_parameters()
    assert head(x).log_prob(y).isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_hooks_see_and_change_each_layer(dtype):
    head = CMPMuHead(3, zeros="hurdle", dtype=dtype)
    for value, layer in enumerate(head.children()):
        layer.register_forward_hook(lambda _, __, out, value=value: 0 * out + value)
    assert [x.item() for x in head.log_parameters(torch.randn(3))] == [0, 1, 2]


def test_a_subclass_may_reshape_its_parameters_under_autocast():
    class Shifted(CMPMuHead):
        def log_parameters(self, features, offset=None):
            return super().log_parameters(features, offset)[0] + 1, torch.zeros(())

    head, x = Shifted(3).initialize([1, 1]), torch.randn(4, 3)
    with torch.autocast("cpu"):
        assert_close(head(x).log_mu, torch.ones(4))
        assert_close(head(x).log_nu, torch.zeros(4))


def test_a_spectral_norm_in_half_precision_keeps_iterating():
    head = CMPMuHead(3, 4, dtype=torch.bfloat16)
    before = nn.utils.spectral_norm(head.mu_layer).weight_u.clone()
    head(torch.randn(2, 3)).mean.sum().backward()
    assert head.mu_layer.weight_orig.grad.any()
    assert not torch.equal(head.mu_layer.weight_u, before)


def test_a_parametrized_shared_dispersion():
    y = CMPMu(5.0, 3.0).sample((500,))
    head, plain = (CMPMuHead(1, dispersion="shared") for _ in range(2))
    parametrize.register_parametrization(head, "log_nu", Doubled())
    assert_close(head.initialize(y).log_nu, plain.initialize(y).log_nu)
    parametrize.register_parametrization(head, "log_nu", nn.Tanh())
    with pytest.raises(ValueError, match="cannot set the head's log_nu"):
        head.initialize(y)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*quantiz:UserWarning")
def test_dynamic_quantisation():
    head, x = CMPMuHead(8), torch.randn(50, 8)
    quantised = torch.ao.quantization.quantize_dynamic(head, {nn.Linear})
    assert type(quantised.mu_layer) is not nn.Linear
    assert_close(quantised(x).mean, head(x).mean, rtol=0.1, atol=0)
    with pytest.raises(ValueError, match="quantised layer"):
        quantised.initialize(torch.ones(50))
