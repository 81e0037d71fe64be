"""Under torchrun: trains each head in each wrapper, and prints how far its weights are off."""

import json
import warnings
from functools import partial

import torch
from torch import distributed
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.nn.parallel import DistributedDataParallel

from cmpmu.torch import CMPMuHead, fit
from tests.torch.kinds import KINDS, LR, STEPS, plainly_trained, problem, train, weights


def sharded(net, mesh, with_head=False, **options):
    if with_head:
        fully_shard(net[-1], mesh=mesh, **options)
    return fully_shard(net, mesh=mesh, **options)


def wrappers():
    shard = partial(sharded, mesh=init_device_mesh("cpu", (2,)))
    return {
        "DDP": DistributedDataParallel,
        "static_graph": partial(DistributedDataParallel, static_graph=True),
        "find_unused_parameters": partial(DistributedDataParallel, find_unused_parameters=True),
        "gradient_as_bucket_view": partial(DistributedDataParallel, gradient_as_bucket_view=True),
        "fully_shard of the root": shard,
        "fully_shard of the head": partial(shard, with_head=True),
        "fully_shard with a cast": partial(
            shard, with_head=True, mp_policy=MixedPrecisionPolicy(output_dtype=torch.float64)
        ),
    }


def by_loop(model, x, y):
    share = slice(distributed.get_rank(), None, 2)
    train(model, x[share], y[share])


def by_fit(model, x, y):
    optimizer = torch.optim.SGD(model.parameters(), LR)
    fit(model, x, y, validation=(x, y), optimizer=optimizer, epochs=STEPS, progress=False)


def start_once_sharded(kind):
    """Return how far off a head is that was built on the meta device, sharded and initialised."""
    net, _, y = problem(kind)
    head = CMPMuHead(4, **KINDS[kind], device="meta", dtype=torch.float64)
    fully_shard(head, mesh=init_device_mesh("cpu", (2,))).to_empty(device="cpu")
    head.reset_parameters()
    assert weights(head).isfinite().all()
    expected = weights(net[-1].initialize(y))
    return (weights(head.initialize(y)) - expected).abs().max().item()


def main():
    distributed.init_process_group("gloo")
    torch.set_num_threads(1)
    warnings.filterwarnings("error", "FSDP")
    errors = {}
    for kind in KINDS:
        errors[f"{kind}; from the meta device"] = start_once_sharded(kind)
        expected = plainly_trained(kind)
        for name, wrap in wrappers().items():
            for way in by_loop, by_fit:
                net, x, y = problem(kind)
                way(wrap(net), x, y)
                for part in net.modules():
                    getattr(part, "reshard", lambda: None)()
                errors[f"{kind}; {name}; {way.__name__}"] = (
                    (weights(net) - expected).abs().max().item()
                )
    if distributed.get_rank() == 0:
        print(json.dumps(errors))
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
