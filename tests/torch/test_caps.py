"""upper=8, meant as "8 or more", warns wherever that can be seen without synchronising."""

import re

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from cmpmu.torch import CMPMu, CMPMuHead, CMPMuNLLLoss, _ops, cmp_mu_nll_loss, fit, nll_loss

ADVICE = re.escape("upper=torch.where(y < 8, y, torch.inf)")
Y = (torch.arange(40) % 11).clamp(max=8)
X = torch.zeros(40, 1)
LOG_MU = torch.ones(40)
CAP = torch.full((40,), 8.0)
SOUND = torch.where(Y < 8, Y, torch.inf)


def train(*data, **options):
    return fit(CMPMuHead(1), *data, epochs=1, progress=False, **options)


def loader(upper):
    return DataLoader(TensorDataset(X, Y, torch.as_tensor(upper).expand(40)), batch_size=10)


CALLS = {
    "nll_loss": lambda upper: nll_loss(CMPMu(LOG_MU.exp(), 1.0), Y, upper=upper),
    "cmp_mu_nll_loss": lambda upper: cmp_mu_nll_loss(LOG_MU, 0.0, Y, upper=upper),
    "module": lambda upper: CMPMuNLLLoss()(LOG_MU, 0.0, Y, upper=upper),
    "initialize": lambda upper: CMPMuHead(1).initialize(Y, upper=upper),
    "fit": lambda upper: train(X, Y, upper=upper),
    "validation": lambda upper: train(X, Y, upper=SOUND, validation=(X, Y, upper)),
    "loader": lambda upper: train(loader(upper), upper=True),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_cap_warns_and_the_right_form_does_not(name):
    for upper in (8, CAP):
        with pytest.warns(UserWarning, match=ADVICE):
            CALLS[name](upper)
    CALLS[name](SOUND)


def test_the_cap_of_one_output_warns():
    targets = torch.column_stack([Y.clamp(max=5), Y])
    upper = torch.column_stack([targets[:, 0], CAP])
    with pytest.warns(UserWarning, match=ADVICE):
        CMPMuHead(1, 2).initialize(targets, upper=upper)


def test_padding_does_not_hide_a_cap():
    padded = torch.cat([Y, torch.tensor([-100])])
    upper = torch.cat([CAP, torch.tensor([0.0])])
    with pytest.warns(UserWarning, match=ADVICE):
        nll_loss(CMPMu(3.0, 1.0), padded, upper=upper, ignore_index=-100)


@pytest.mark.parametrize(
    ("target", "upper"),
    [
        (Y, torch.inf),
        (torch.zeros(40), 3),  # all are "at most 3"
        (torch.tensor([0, 3] * 20), torch.full((40,), 3)),  # "at most 3", and exactly 3
        (torch.tensor([1, 3, 5]), torch.full((3,), 5)),  # too few to tell
    ],
)
def test_a_batch_may_share_a_limit(target, upper):
    counts = CMPMu(3.0, 1.0)
    expected = -counts.log_prob(target, upper).mean()
    torch.testing.assert_close(nll_loss(counts, target, upper=upper), expected)


@pytest.mark.slow
def test_off_the_cpu_only_a_number_is_judged(monkeypatch):
    monkeypatch.setattr(_ops, "_force_tensor_path", True)
    assert cmp_mu_nll_loss(LOG_MU, 0.0, Y, upper=CAP).isfinite()
    with pytest.warns(UserWarning, match=ADVICE):
        cmp_mu_nll_loss(LOG_MU, 0.0, Y, upper=8)


@pytest.mark.slow
@pytest.mark.parametrize("upper", [8, CAP])
def test_the_check_leaves_transforms_and_graphs_whole(upper):
    def loss(log_mu):
        return cmp_mu_nll_loss(log_mu, 0.0, Y, upper=upper)

    expected = cmp_mu_nll_loss(LOG_MU, 0.0, Y, upper=upper, validate_args=False)
    compiled = torch.compile(loss, backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(LOG_MU), expected)
    torch.testing.assert_close(torch.vmap(loss)(LOG_MU[None])[0], expected)
