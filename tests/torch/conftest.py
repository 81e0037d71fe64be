import pytest
import torch


@pytest.fixture(autouse=True)
def _fresh_torch():
    torch.manual_seed(0)
    torch.set_num_threads(1)  # tests run side by side
    torch.distributions.Distribution.set_default_validate_args(True)  # compile turns it off


@pytest.fixture(params=["core", "tensor ops"])
def path(request, monkeypatch):
    monkeypatch.setattr("cmpmu.torch._ops._force_tensor_path", request.param == "tensor ops")
    return request.param


@pytest.fixture
def tensor_path(monkeypatch):
    monkeypatch.setattr("cmpmu.torch._ops._force_tensor_path", True)
