"""`fit` and `initialize` take data as people have it, and round none of it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from cmpmu.torch import CMPMu, CMPMuHead, fit

X, Y = np.array([[1, 0], [4, 1], [2, 1], [3, 0], [0, 1], [2, 0]]), np.array([3, 1, 4, 1, 5, 2])
LABELS = [0, 7, 2, 9, 4, 5]
FRAME = pd.DataFrame(X, LABELS, ["a", "b"])
FORMS = {
    "lists": (X.tolist(), Y.tolist()),
    "integer arrays": (X, Y.astype(np.uint16)),
    "reversed in memory": (X[::-1].astype(float)[::-1], Y[::-1].astype(">f8")[::-1]),
    "floats and booleans": (FRAME.astype({"a": float, "b": bool}), pd.Series(Y, LABELS)),
    "integer frame": (FRAME, pd.Series(Y, LABELS, dtype=object)),
    "nullable": (FRAME.astype({"a": "Int64", "b": "boolean"}), pd.Series(Y, LABELS, "Int64")),
    "polars": (pl.DataFrame({"a": X[:, 0] * 1.0, "b": X[:, 1] > 0}), pl.Series(Y)),
    "float64 tensors": (torch.tensor(X).double(), torch.tensor(Y).double()),
    "bfloat16 tensors": (torch.tensor(X).bfloat16(), torch.tensor(Y).bfloat16()),
}


def losses(*data):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), CMPMuHead(4))
    return fit(model, *data, epochs=3, progress=False).train_loss


@pytest.mark.parametrize("form", FORMS)
def test_every_form_trains_alike(form):
    x, y = FORMS[form]
    assert_allclose(losses(x, y), losses(torch.tensor(X).float(), Y), rtol=1e-6)
    assert_allclose(
        CMPMuHead(1).initialize(y, np.zeros(6))(torch.ones(1)).mean.item(), Y.mean(), 1e-6
    )


def test_a_loader_of_another_float_type():
    loader = DataLoader(TensorDataset(*FORMS["float64 tensors"]), 6)
    assert_allclose(losses(loader), losses(X, Y), rtol=1e-5)


def test_indices_stay_whole_beside_integer_features():
    class Mixed(nn.Module):
        def __init__(self):
            super().__init__()
            self.effects, self.slopes, self.head = nn.Embedding(6, 3), nn.Linear(2, 3), CMPMuHead(3)

        def forward(self, x, group):
            return self.head(self.slopes(x) + self.effects(group))

    history = fit(Mixed(), (X, np.arange(6)), Y, epochs=20, progress=False)
    assert history.train_loss[-1] < history.train_loss[0]


@pytest.mark.parametrize("are_indices", [True, False])
def test_dozens_of_integer_inputs(are_indices):
    class Wide(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Embedding(5, 3) if are_indices else nn.Linear(1, 3)
            self.head = CMPMuHead(3)

        def forward(self, *columns):
            return self.head(sum(self.layer(x).reshape(-1, 3) for x in columns) / len(columns))

    history = fit(Wide(), (X[:, :1],) * 40, Y, epochs=5, progress=False)
    assert history.train_loss[-1] < history.train_loss[0]


def test_text_is_refused_by_its_column():
    with pytest.raises(ValueError, match="column 'b' of X and y must hold real numbers"):
        losses(FRAME.assign(b="high"), Y)


@pytest.mark.parametrize(("dtype", "level"), [(torch.bfloat16, 1000), (torch.float32, 2**24)])
def test_targets_and_offsets_are_not_rounded(dtype, level):
    y, offset = level + np.array([1.0, 3, 5, -1]), np.log(np.full(4, level, np.float32))
    head = CMPMuHead(1, dispersion=1e3, dtype=dtype)
    nn.init.zeros_(head.mu_layer.bias)
    history = fit(head, (np.zeros((4, 1)), offset), y, epochs=1, lr=0.0, progress=False)
    exact = head(torch.zeros(4, 1), torch.tensor(offset)).log_prob(torch.tensor(y))
    assert_allclose(
        history.train_loss[0], -exact.mean().item(), rtol=1e-12 if level > 1e6 else 1e-6
    )


def test_autocast_trains_as_it_does_with_no_cache():
    def run(**options):
        torch.manual_seed(0)
        x = torch.randn(600, 2)
        y = CMPMu((2 + x[:, 0]).exp(), 2.0).sample()
        net = nn.Sequential(nn.Linear(2, 8), nn.ReLU(), CMPMuHead(8).initialize(y))
        with torch.autocast("cpu", torch.bfloat16, **options):
            history = fit(net, x, y, validation=(x, y), epochs=4, progress=False)
            return *history.train_loss, net(x).log_prob(y).mean().item()

    assert run() == run(cache_enabled=False)
