"""Forward and backward passes from log-parameters, against torch's own count distributions."""

import resource
import subprocess
import sys
from collections.abc import Callable, Iterator
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.distributions import NegativeBinomial, Poisson

from cmpmu import cmp_mu
from cmpmu.torch import CMPMu, HurdleCMPMu, TruncatedCMPMu, ZeroInflatedCMPMu, cmp_mu_nll_loss

from .common import draw_parameters, duration, print_table, race, verdict

SIZES = 256, 4096, 10**6
DTYPES = {"float32": torch.float32, "float64": torch.float64}


def steps(region: str, size: int, dtype: torch.dtype) -> dict[str, Callable[[], object]]:
    mu, nu = draw_parameters(region, size)
    y = torch.tensor(cmp_mu.rvs(mu, nu, random_state=0), dtype=dtype)
    a, b, c = (torch.tensor(np.log(x), dtype=dtype, requires_grad=True) for x in (mu, nu, nu))
    positive = y.clamp(min=1)
    ours = {"log_mu": a, "log_nu": b, "validate_args": False}

    def tensor_ops() -> Tensor:
        with mock.patch("cmpmu.torch._ops._force_tensor_path", True):
            return cmp_mu_nll_loss(a, b, y, validate_args=False)

    losses = {
        "negative binomial": lambda: (
            -NegativeBinomial(b.exp(), logits=a - b, validate_args=False).log_prob(y).mean()
        ),
        "loss": lambda: cmp_mu_nll_loss(a, b, y),
        "log_prob": lambda: -CMPMu(**ours).log_prob(y).mean(),
        "Poisson": lambda: -Poisson(a.exp(), validate_args=False).log_prob(y).mean(),
        "tensor ops": tensor_ops,
        "zero-inflated": lambda: -ZeroInflatedCMPMu(**ours, logits=c).log_prob(y).mean(),
        "truncated": lambda: -TruncatedCMPMu(**ours).log_prob(positive).mean(),
        "hurdle": lambda: -HurdleCMPMu(**ours, logits=c).log_prob(y).mean(),
    }
    return {
        name: lambda loss=loss: torch.autograd.grad(loss(), (a, b, c), allow_unused=True)
        for name, loss in losses.items()
    }


def against_peers() -> Iterator[list[str]]:
    cases = [("typical", size, 1.0) for size in SIZES] + [("wide", 10**6, 5.0)]
    for region, size, limit in cases:
        for label, dtype in DTYPES.items():
            step = steps(region, size, dtype)
            peer, *times = race(
                *(step[name] for name in ("negative binomial", "loss", "log_prob", "Poisson"))
            )
            times += race(step["tensor ops"], rounds=1)
            ratios = [
                f"{time / peer:.2f}" if time < 10 * peer else f"{time / peer:.0f}" for time in times
            ]
            yield [
                region,
                f"{size:,}",
                label,
                duration(peer),
                *ratios,
                verdict(times[0] / peer, limit),
            ]


def zero_forms() -> Iterator[list[str]]:
    for size in SIZES:
        for label, dtype in DTYPES.items():
            step = steps("typical", size, dtype)
            plain, *times = race(
                *(step[name] for name in ("log_prob", "zero-inflated", "truncated", "hurdle"))
            )
            yield [
                f"{size:,}",
                label,
                *(f"{time / plain:.2f}" for time in times),
                verdict(max(times) / plain, 2),
            ]


def print_peak_memory(name: str) -> None:
    """Print the megabytes that one step at 1e7 elements adds to this process."""
    steps("typical", 10**5, torch.float32)[name]()
    a, b = (torch.empty(10**7).uniform_(-0.7, 1.5).requires_grad_() for _ in range(2))
    y = torch.full((10**7,), 2.0)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if name == "loss":
        cmp_mu_nll_loss(a, b, y).backward()
    else:
        NegativeBinomial(b.exp(), logits=a - b, validate_args=False).log_prob(y).mean().backward()
    print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) // 1024)


def main() -> None:
    # First, since a child process starts from its parent's peak.
    command = [sys.executable, "-m", __spec__.name]
    peaks = [
        subprocess.check_output([*command, name], text=True).strip()
        for name in ("loss", "negative binomial")
    ]
    print(
        f"\nPeak memory added at 1e7 float32 elements: {peaks[0]} MB, negative binomial "
        f"{peaks[1]} MB"
    )
    print(f"\nTime as a ratio to NegativeBinomial, {torch.get_num_threads()} threads")
    print_table(
        [
            "region",
            "elements",
            "type",
            "negative binomial",
            "loss",
            "`log_prob`",
            "Poisson",
            "tensor ops",
            "target for loss",
        ],
        against_peers(),
    )
    print("\nTime as a ratio to CMPMu.log_prob")
    print_table(
        ["elements", "type", "zero-inflated", "truncated", "hurdle", "target"], zero_forms()
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        print_peak_memory(sys.argv[1])
    else:
        main()
