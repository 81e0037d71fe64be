"""When the Triton kernel is not used. Its own tests are in the second environment."""

import sys
from types import SimpleNamespace

import pytest
import torch
from numpy.testing import assert_array_equal

from cmpmu.torch import _ops, cmp_mu_nll_loss
from cmpmu.torch._kernel import launch, program
from cmpmu.torch._tensor_path import constants
from tests.torch.stand_in_gpu import kernel_route
from tests.torch.watching import Watcher


def step(beta=0.0):
    logs = torch.linspace(-1, 2, 12).view(2, 6).requires_grad_()
    return torch.autograd.grad(cmp_mu_nll_loss(*logs, torch.arange(6), beta=beta), logs)[0]


@pytest.fixture
def right(tensor_path):
    expected = step()
    with kernel_route():
        yield expected


@pytest.fixture
def launches(monkeypatch):
    """Put the tensor path in the kernel's place. Its results pass through `change`."""
    record = SimpleNamespace(count=0, change=lambda terms: terms)

    def stand_in(own, tensors, shape):
        record.count += 1
        return record.change([*program.by_tensors(*own, *tensors)])

    monkeypatch.setattr(program, "program_for", lambda *key: key)
    monkeypatch.setattr(launch, "_launch", stand_in)
    return record


def assert_falls_back(right, reason):
    with pytest.warns(RuntimeWarning, match=f"Triton kernel cannot be used.*{reason}") as warned:
        found = step(), step(), step(beta=1)
    assert len(warned) == 1
    assert_array_equal(found[0], right)


def test_a_kernel_is_checked_once(right, launches):
    assert_array_equal([step(), step()], [right, right])
    assert launches.count == 3


def test_without_triton(right, monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr(program, "program_for", program.program_for.__wrapped__)
    assert_falls_back(right, "ModuleNotFoundError")


@pytest.mark.parametrize("is_checked", [False, True])
def test_a_failure_to_compile_or_to_launch(right, launches, is_checked):
    def fail(terms):
        raise RuntimeError("Failed to find C compiler")

    if is_checked:
        step()
    launches.change = fail
    assert_falls_back(right, "C compiler")


@pytest.mark.parametrize("change", [lambda x: x * 1.01, lambda x: x.nan_to_num()])
def test_a_wrong_gradient(right, launches, change):
    launches.change = lambda terms: [*terms[:2], change(terms[2])]
    assert_falls_back(right, "test values are wrong")


def test_the_switch(right, launches, monkeypatch):
    monkeypatch.setenv("CMPMU_DISABLE_TRITON", "1")
    assert_array_equal(step(), right)
    assert not launches.count


def test_a_capture_neither_checks_nor_builds_a_table(right, launches, monkeypatch):
    with monkeypatch.context() as capture:
        capture.setattr(launch, "is_capturing", lambda device: True)
        capture.setattr(constants, "is_capturing", lambda device: True)
        assert_array_equal(step(), right)
        assert not launches.count
        capture.setattr(constants, "_copies", {})
        with pytest.raises(RuntimeError, match="once before it"):
            step()
        assert not constants._copies
    step()
    monkeypatch.setattr(launch, "is_capturing", lambda device: True)
    step()
    assert launches.count == 3


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="an older torch has no tag")
def test_operators_that_synchronise_are_tagged():
    operators = _ops.query, _ops.refuse, _ops.first_order, _ops.second_order
    assert [torch.Tag.cudagraph_unsafe in own.tags for own in operators] == [1, 1, 0, 0]


def test_beta_needs_no_long_sum(tensor_path):
    step(beta=1)
    with Watcher() as watcher:
        step(beta=1)
    assert watcher.operations < 650
