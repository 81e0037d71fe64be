"""The Triton kernel: a training step's time on the host, and what it compiles to.

Without --device, Triton's real launcher runs on a driver that launches nothing, and the tensors are
on the CPU. With it, the kernel is verified and timed on that device.
"""

import argparse
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from unittest import mock

import torch

from cmpmu.torch._kernel import launch
from cmpmu.torch._kernel.program import program_for
from tests.torch.stand_in_gpu import compiled_for, registers_and_spills, stand_in_gpu

from .common import duration, judged, print_table, race
from .torch_speed import PEER, steps

FORMS = "loss", "log_prob", "loss with beta", "zero-inflated", "truncated", "hurdle"
TARGETS = {"sm_80": ("cuda", 80), "sm_90": ("cuda", 90), "gfx942": ("hip", "gfx942")}


def without_kernel(step: Callable[[], None]) -> Callable[[], None]:
    def call() -> None:
        os.environ[launch.SWITCH] = "1"
        step()
        del os.environ[launch.SWITCH]

    return call


def times(device: torch.device, size: int, driver: object) -> Iterator[list[str]]:
    step = steps("typical", size, torch.float32, device)
    for name in FORMS:
        step[name]()  # compiles the kernel, and checks it
    if driver is not None:
        driver.is_idle = True
    for name in FORMS:
        with mock.patch.object(launch, "_launch", wraps=launch._launch) as watched:
            step[name]()
        peer, ours, plain = race(step[PEER], step[name], without_kernel(step[name]), rounds=15)
        ratio = judged(ours / peer, 1) if name in FORMS[:2] else f"{ours / peer:.2f}"
        yield [name, watched.call_count, duration(ours), ratio, f"{plain / peer:.1f}"]


def resources() -> Iterator[list[object]]:
    for name in ("log_prob", "hurdle_log_prob"):
        for label, target in TARGETS.items():
            yield [
                name,
                label,
                *registers_and_spills(compiled_for(program_for(name, True), *target)),
            ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    device = parser.parse_args().device
    torch.set_num_threads(1)
    warnings.filterwarnings("error", "cmpmu's Triton")  # a kernel that fails its check ends the run
    header = ["step", "launches of the kernel", "time", f"x {PEER}", "the same without the kernel"]
    is_real = device.type != "cpu"
    with nullcontext() if is_real else stand_in_gpu() as driver:
        for size in (64, 10**4, 10**6) if is_real else (64,):
            print(
                f"\n{size:,} elements on {device if is_real else 'a driver that launches nothing'}"
            )
            print_table(header, times(device, size, driver))
    print_table(["kernel", "target", "registers", "bytes spilled"], resources())
