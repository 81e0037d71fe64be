"""Every kind of head, under every wrapper, ends on the weights of plain training."""

import json
import sys
from functools import partial
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn.parallel import scatter_gather
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from cmpmu.torch import CMPMuHead
from tests.support import on_two_processes
from tests.torch.kinds import KINDS, plainly_trained, problem, train, weights


def gathered(net, x):
    """As DataParallel joins its replicas' outputs. Only the copy between GPUs is stood in for."""
    copy = SimpleNamespace(apply=lambda device, dim, *tensors: torch.cat(tensors, dim))
    with mock.patch.object(scatter_gather, "Gather", copy):
        return scatter_gather.gather([net(x[:7]), net(x[7:])], 0)


def compiled(net, x):
    return torch.compile(net, backend="aot_eager", fullgraph=True)(x)


def reentrant_checkpoint(net, x):
    """This form tracks bare tensors only, so it takes the way through `log_parameters`."""
    return net[-1].distribution(
        *checkpoint(net[-1].log_parameters, net[:-1](x), use_reentrant=True)
    )


WRAPPERS = {
    "gather": gathered,
    "compile": compiled,
    "checkpoint": partial(checkpoint, use_reentrant=False),
    "reentrant checkpoint": reentrant_checkpoint,
    "vmap": lambda net, x: torch.vmap(net)(x),
    "rows joined": lambda net, x: torch.cat([net(x)[:5], net(x[5:]).to(x)]),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("kind", KINDS)
def test_in_one_process(kind, wrapper):
    torch.compiler.reset()
    torch.distributions.Distribution.set_default_validate_args(wrapper != "vmap")  # for torch 2.6
    net, x, y = problem(kind)
    train(net, x, y, partial(WRAPPERS[wrapper], net))
    assert_close(weights(net), plainly_trained(kind), rtol=0, atol=1e-10)


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.slow
def test_on_two_processes():
    errors = json.loads(on_two_processes("-m", "tests.torch.distributed_wrappers"))
    assert len(errors) == 15 * len(KINDS)
    assert {case: error for case, error in errors.items() if not error < 1e-10} == {}


@pytest.mark.parametrize("only_layers", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_head_from_the_meta_device_is_valid(kind, only_layers):
    """transformers initialises the layers that it knows, and leaves other parameters alone."""
    with torch.device("meta"):
        head = CMPMuHead(4, **KINDS[kind])
    torch.use_deterministic_algorithms(True)  # unwritten memory then holds NaN
    try:
        head.to_empty(device="cpu")
    finally:
        torch.use_deterministic_algorithms(False)
    for part in head.modules():
        if isinstance(part, nn.Linear) or not only_layers:
            part.reset_parameters()
    assert all(type(p) is nn.Parameter and p.isfinite().all() for p in head.parameters())
    assert (head(torch.zeros(4)).log_prob(1) > -4).all()


@pytest.mark.parametrize("kind", ["shared", "robust"])
def test_weights_loaded_into_a_meta_head_are_kept(kind):
    head = problem(kind)[0][-1]
    empty = CMPMuHead(4, **KINDS[kind], device="meta", dtype=torch.float64)
    empty.load_state_dict(head.state_dict(), assign=True)
    assert_close(weights(empty), weights(head))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit")
@pytest.mark.parametrize("kind", KINDS)
def test_torchscript_traces_the_parameters(kind):
    """It reads every attribute of a module, so no property may raise."""

    class Parameters(CMPMuHead):
        forward = CMPMuHead.log_parameters

    head, x = Parameters(4, **KINDS[kind]), torch.randn(5, 4)
    assert_close(torch.jit.trace(head, x[:3])(x), head(x))
