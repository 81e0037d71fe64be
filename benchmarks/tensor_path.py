"""The accelerators' path in float32: its operations, and its time before and after compiling."""

import argparse
import os
from collections.abc import Iterator
from functools import partial
from unittest import mock

import torch
from torch._inductor import config, metrics

from tests.torch.watching import Watcher

from .common import judged, print_table, race
from .torch_speed import PEER, steps

SIZE = 10**5


def rows(device: torch.device) -> Iterator[list[object]]:
    eager = steps("mixed", SIZE, torch.float32, device)
    compiled = steps("mixed", SIZE, torch.float32, device, partial(torch.compile, fullgraph=True))
    names = PEER, "log_prob"
    counts = []
    for name in names:
        eager[name]()  # copies the table
        with Watcher() as watcher:
            eager[name]()
        metrics.reset()
        compiled[name]()
        counts.append([watcher.operations, watcher.written / SIZE, metrics.generated_kernel_count])
    peer, ours, fused_peer, fused = race(*(kind[n] for kind in (eager, compiled) for n in names))

    labels = "operations", "values written for each element", "kernels, compiled"
    for label, theirs, own, limit in zip(labels, *counts, (400, 2000, ""), strict=True):
        missed = " **missed**" if limit and own > limit else ""
        yield [label, f"{theirs:.0f}", f"{own:.0f}{missed}", limit]
    yield ["time, eager", 1, f"{ours / peer:.1f}", ""]
    yield ["time, compiled", f"{fused_peer / peer:.2f}", judged(fused / peer, 5), 5]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    device = parser.parse_args().device
    torch.set_num_threads(1)
    os.environ["CMPMU_DISABLE_TRITON"] = "1"  # benchmarks.kernel times that
    config.fx_graph_cache = False  # a cached kernel is not counted
    print(f"\nOne log_prob with its gradients on {device}: {SIZE:,} elements from all regions")
    with mock.patch("cmpmu.torch._ops._force_tensor_path", True):
        print_table(["", PEER, "CMP-mu", "target"], rows(device))


if __name__ == "__main__":
    main()
