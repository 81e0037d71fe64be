"""Forward and backward passes from log-parameters, against torch's own count distributions."""

import argparse
import resource
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.distributions import NegativeBinomial, Poisson

from cmpmu import cmp_mu
from cmpmu.torch import CMPMu, HurdleCMPMu, TruncatedCMPMu, ZeroInflatedCMPMu, cmp_mu_nll_loss

from .common import CASES, draw_parameters, duration, judged, print_table, race, seconds, verdict

REGION_SIZES = 256, 4096, 10**5
PEER = "negative binomial"


def dtypes(device: torch.device) -> dict[str, torch.dtype]:
    both = {"float32": torch.float32, "float64": torch.float64}
    return {"float32": torch.float32} if device.type == "mps" else both


def steps(
    case: str,
    size: int,
    dtype: torch.dtype,
    device: torch.device,
    wrap: Callable[[Callable[[], Tensor]], Callable[[], Tensor]] = lambda loss: loss,
) -> dict[str, Callable[[], None]]:
    """Return, for each loss, a call that finds it and its gradient."""
    mu, nu, shape = draw_parameters(case, size)
    y = torch.tensor(cmp_mu.rvs(mu, nu, random_state=0), dtype=dtype, device=device)
    with np.errstate(divide="ignore"):
        logs = np.log([mu, nu, shape])
    a, b, c = (torch.tensor(x, dtype=dtype, device=device, requires_grad=True) for x in logs)
    positive = y.clamp(min=1)
    # A fifth of the counts are only known to reach a stock, which lies at or below them.
    rng = np.random.default_rng(1)
    is_capped = torch.tensor(rng.random(size) < 0.2, device=device)
    stock = (
        torch.tensor(cmp_mu.ppf(rng.uniform(0.05, 0.95, size), mu, nu))
        .to(y)
        .minimum(y)
        .clamp(min=1)
    )
    sales, upper = stock.where(is_capped, y), y.masked_fill(is_capped, torch.inf)
    ours = {"log_mu": a, "log_nu": b, "validate_args": False}
    losses = {
        PEER: lambda: (
            -NegativeBinomial(c.exp(), logits=a - c, validate_args=False).log_prob(y).mean()
        ),
        "loss": lambda: cmp_mu_nll_loss(a, b, y),
        "log_prob": lambda: -CMPMu(**ours).log_prob(y).mean(),
        "loss with beta": lambda: cmp_mu_nll_loss(a, b, y, beta=0.5),
        "Poisson": lambda: -Poisson(a.exp(), validate_args=False).log_prob(y).mean(),
        "zero-inflated": lambda: -ZeroInflatedCMPMu(**ours, logits=c).log_prob(y).mean(),
        "truncated": lambda: -TruncatedCMPMu(**ours).log_prob(positive).mean(),
        "hurdle": lambda: -HurdleCMPMu(**ours, logits=c).log_prob(y).mean(),
        "none censored": lambda: cmp_mu_nll_loss(a, b, y, upper=y),
        "a fifth censored": lambda: cmp_mu_nll_loss(a, b, sales, upper=upper),
    }

    def step(loss: Callable[[], Tensor]) -> None:
        torch.autograd.grad(loss(), (a, b, c), allow_unused=True)
        if device.type != "cpu":
            torch.accelerator.synchronize(device)

    return {name: partial(step, wrap(loss)) for name, loss in losses.items()}


def in_each_region(device: torch.device) -> Iterator[list[str]]:
    for case in CASES:
        row = [case]
        for dtype in dtypes(device).values():
            for size in REGION_SIZES:
                step = steps(case, size, dtype, device)
                peer, time = race(step[PEER], step["loss"], rounds=11)
                is_headline = (size, dtype) == (10**5, torch.float32)
                row.append(judged(time / peer, 0.5 if is_headline else 1))
        yield row


def censored(device: torch.device) -> Iterator[list[str]]:
    for case in CASES:
        row = [case]
        for size in REGION_SIZES:
            step = steps(case, size, torch.float32, device)
            names = PEER, "loss", "none censored", "a fifth censored"
            peer, plain, none, fifth = race(*(step[name] for name in names), rounds=11)
            row += [judged(fifth / peer, 2), f"{none / plain:.2f}"]
        yield row


def other_forms(device: torch.device) -> Iterator[list[str]]:
    for size in (256, 4096, 10**6):
        for label, dtype in dtypes(device).items():
            step = steps("typical", size, dtype, device)
            peer, *times = race(*(call for name, call in step.items() if "censored" not in name))
            plain, zero_forms = times[1], times[-3:]
            yield [
                f"{size:,}",
                label,
                duration(peer),
                *(f"{time / peer:.2f}" for time in times[:4]),
                *(judged(time / plain, 2) for time in zero_forms),
            ]


def print_table_time() -> None:
    """Print what a new process's first step spends on the table, given a batch that needs all."""
    torch.set_num_threads(1)
    cmp_mu_nll_loss(torch.zeros(2), torch.tensor([0.0, 5]), torch.ones(2))  # loads the kernels
    log_mu = torch.linspace(-8, 20, 4096, dtype=torch.float64)
    print(seconds(partial(cmp_mu_nll_loss, log_mu, -log_mu.abs(), torch.ones(4096))))


def print_peak_memory(name: str) -> None:
    """Print the megabytes that one step at 1e7 elements adds to this process."""
    steps("typical", 10**5, torch.float32, torch.device("cpu"))[name]()
    a, b = (torch.empty(10**7).uniform_(-0.7, 1.5).requires_grad_() for _ in range(2))
    y = torch.full((10**7,), 2.0)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if name == "loss":
        cmp_mu_nll_loss(a, b, y).backward()
    else:
        NegativeBinomial(b.exp(), logits=a - b, validate_args=False).log_prob(y).mean().backward()
    print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) // 1024)


def in_new_process(task: str) -> str:
    command = [sys.executable, "-m", __spec__.name, "--child", task]
    return subprocess.check_output(command, text=True).strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    device, threads = options.device, torch.get_num_threads()
    if options.child:
        return print_table_time() if options.child == "table" else print_peak_memory(options.child)
    if device.type == "cpu":  # first, since a child process starts from its parent's peak
        ours, peer = in_new_process("loss"), in_new_process(PEER)
        print(f"\nPeak memory added at 1e7 float32 elements: {ours} MB, {PEER} {peer} MB")
        build = min(float(in_new_process("table")) for _ in range(2))  # the first may compile
        print(f"Building the whole table: {duration(build)}, target {verdict(build, 1)} s")

    print(f"\nThe loss on {device}, as a ratio to NegativeBinomial, one thread")
    torch.set_num_threads(1)
    sizes = [f"{label}, {size:,}" for label in dtypes(device) for size in REGION_SIZES]
    print_table(["region", *sizes], in_each_region(device))
    print("\nIn float32: a fifth censored over NegativeBinomial; an idle upper over no upper")
    kinds = [f"{kind}, {size:,}" for size in REGION_SIZES for kind in ("a fifth", "none")]
    print_table(["region", *kinds], censored(device))
    print(f"\n{threads} threads. The last three are ratios to CMPMu.log_prob")
    torch.set_num_threads(threads)
    forms = [
        "loss",
        "`log_prob`",
        "loss with beta",
        "Poisson",
        "zero-inflated",
        "truncated",
        "hurdle",
    ]
    print_table(["elements", "type", PEER, *forms], other_forms(device))


if __name__ == "__main__":
    main()
