import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from cmpmu import GLM, HurdleGLM, TruncatedGLM, ZeroInflatedGLM
from cmpmu.torch import CMPMu, CMPMuHead, fit
from tests.glm.data import simulated
from tests.support import on_two_processes, run_python


def toy(rows=300):
    x = torch.randn(rows, 2, dtype=torch.float64)
    return x, CMPMu((1 + 0.4 * x[:, 0]).exp(), 2.0).sample()


@pytest.mark.parametrize("dispersion", ["shared", "input"])
@pytest.mark.parametrize("through_loader", [False, True])
def test_a_bare_head_reproduces_the_glm(dispersion, through_loader):
    (x, y), offset = toy(), torch.rand(300, dtype=torch.float64) / 5
    design = np.column_stack([np.ones(300), x])
    glm = GLM(
        y.numpy(), design, design if dispersion == "input" else None, offset=offset.numpy()
    ).fit()
    head = CMPMuHead(2, dispersion=dispersion, dtype=torch.float64)
    data = (DataLoader(TensorDataset(x, offset, y), 128),) if through_loader else ((x, offset), y)
    history = fit(head, *data, optimizer="lbfgs", progress=False)
    assert_allclose(-300 * history.train_loss[-1], glm.llf, atol=1e-8, rtol=0)
    assert_allclose(head.mu_layer.weight.detach()[0], glm.params[1:3], atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (GLM, {}),
        (GLM, {"nu": 0}),
        (GLM, {"formula_nu": "~ z"}),
        (TruncatedGLM, {}),
        (HurdleGLM, {"formula_zi": "~ g"}),
        (ZeroInflatedGLM, {"formula_nu": "~ x"}),
    ],
)
def test_a_fitted_glm_converts_to_a_head(kind, options):
    data = simulated(zeros=0 if kind is GLM else 0.3)
    data = data[data.y > 0] if kind is TruncatedGLM else data
    results = kind.from_formula("y ~ x + g", data, exposure="hours", **options).fit()
    features, y, hours = (
        torch.tensor(np.array(a)) for a in (results.design_matrix(data), data.y, data.hours)
    )
    counts = CMPMuHead.from_glm(results)(features, hours.log())
    assert_allclose(counts.log_prob(y).sum().item(), results.llf, rtol=1e-12)
    assert_allclose(counts.mean.detach(), results.fittedvalues, rtol=1e-10)


def test_early_stopping_restores_the_best_weights(capsys):
    (x, y), held_out = toy(20), toy()
    model = nn.Sequential(nn.Linear(2, 64), nn.ReLU(), CMPMuHead(64)).double().eval()
    history = fit(model, x.numpy(), y.numpy(), validation=held_out, patience=5, epochs=500)
    assert len(history.validation_loss) == history.best_epoch + 6
    assert_allclose(
        -model(held_out[0]).log_prob(held_out[1]).mean().item(), min(history.validation_loss)
    )
    assert not model.training
    assert "epoch" in capsys.readouterr().err


def test_trains_any_distribution():
    class PoissonHead(nn.Linear):
        def forward(self, x):
            return torch.distributions.Poisson(super().forward(x).squeeze(-1).exp())

    model, y = PoissonHead(1, 1), torch.tensor([1.0, 2, 6])
    fit(model, torch.zeros(3, 1), y, lr=0.1, epochs=300, beta=0.5, weight_decay=0.1, progress=False)
    assert_allclose(model.bias.exp().item(), 3, rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": torch.ones(4, 1)}, r"target's shape \(4, 1\)"),
        ({"y": torch.ones(3)}, "same rows"),
        ({"y": None}, "DataLoader alone"),
        ({"y": -torch.ones(4)}, "support"),
        ({"optimizer": "sgd"}, "optimizer"),
        ({"optimizer": "lbfgs", "beta": 1}, "need optimizer='adam'"),
        ({"batch_size": 0}, "batch_size"),
    ],
)
def test_refuses_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        fit(CMPMuHead(2), **{"X": torch.ones(4, 2), "y": torch.ones(4), "progress": False} | change)


def test_says_when_training_fails():
    torch.distributions.Distribution.set_default_validate_args(False)
    with pytest.raises(FloatingPointError, match="not finite in epoch 0"):
        fit(CMPMuHead(2), torch.full((4, 2), torch.nan), torch.ones(4), progress=False)
    with pytest.warns(RuntimeWarning, match="not settled"):
        fit(CMPMuHead(2), *toy(), optimizer="lbfgs", epochs=1, progress=False)


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.slow
def test_two_processes_match_one():
    script = Path(__file__).with_name("distributed_fit.py")
    two = json.loads(on_two_processes(script))
    for name, expected in json.loads(run_python(script)).items():
        assert_allclose(two[name], expected, atol=1e-6 if name == "lbfgs" else 1e-10, err_msg=name)
