"""Worst errors against 50-digit mpmath, and of float32 against float64."""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from unittest import mock

import numpy as np
import torch

from cmpmu import cmp_mu
from cmpmu.torch import CMPMu
from tests.oracle import SEAMS, oracle_at, seam_pair
from tests.support import log_uniform

from .common import print_table

PAIRS = 150  # for each seam
DRAWS = 50_000


def value_and_gradients(
    make: dict[str, np.ndarray], y: np.ndarray, dtype: torch.dtype, device: str = "cpu"
) -> np.ndarray:
    like = {"dtype": dtype, "device": device}
    leaves = {name: torch.tensor(x, **like, requires_grad=True) for name, x in make.items()}
    log_prob = CMPMu(**leaves).log_prob(torch.tensor(y, **like))
    gradients = torch.autograd.grad(log_prob.sum(), [*leaves.values()])
    return torch.stack([log_prob, *gradients]).numpy(force=True)


def against_mpmath() -> Iterator[list[str]]:
    rng = np.random.default_rng(100)
    for seam in SEAMS:
        errors = defaultdict(list)
        for _ in range(PAIRS):
            mu, nu = seam_pair(seam, rng)
            exact, ours = oracle_at(mu, nu), cmp_mu(mu, nu)
            errors["variance"].append(abs(ours.var() / exact.variance - 1))
            for y in (ours.ppf(1e-300), ours.ppf(rng.random()), ours.isf(1e-300)):
                if y < 2**53:
                    value, _, by_nu = value_and_gradients({"mu": mu, "nu": nu}, y, torch.float64)
                    for name, found, true in (
                        ("log pmf", value, exact.logpmf(y)),
                        ("score", by_nu, exact.score_nu(y)),
                    ):
                        errors[name].append(abs(found - true) / max(1, abs(true)))
                    tails = zip((ours.logcdf(y), ours.logsf(y)), exact.log_tails(y), strict=True)
                    errors["tails"] += [abs(found - true) for found, true in tails if true > -700]
        yield [
            seam,
            *(
                f"{float(max(errors[name])):.0e}"
                for name in ("log pmf", "variance", "tails", "score")
            ),
        ]


def in_float32(device: str) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    for largest in (1e2, 1e4, 1e6):
        mu, nu = log_uniform(rng, largest / 1e4, largest, DRAWS), log_uniform(rng, 1e-3, 1e2, DRAWS)
        y = cmp_mu.rvs(mu, nu, random_state=rng).astype(np.float32)
        for given in ({"mu": mu, "nu": nu}, {"log_mu": np.log(mu), "log_nu": np.log(nu)}):
            rounded = {name: values.astype(np.float32) for name, values in given.items()}
            exact = value_and_gradients(rounded, y, torch.float64)
            core = value_and_gradients(rounded, y, torch.float32)
            with mock.patch("cmpmu.torch._ops._force_tensor_path", True):
                tensors = value_and_gradients(rounded, y, torch.float32, device)
            errors = (abs(np.array([tensors, core]) - exact) / np.maximum(1, abs(exact))).max(-1)
            worst = (f"{error:.0e}" for error in (*errors[0], errors[1].max()))
            yield [f"{largest:.0e}", ", ".join(given), *worst]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="where the tensor path runs")
    device = parser.parse_args().device
    print(f"\nThe tensor path on {device}; in the last column, the worst of the three by the core")
    terms = ["`log_prob`", "first gradient", "second gradient", "CPU"]
    print_table(["mu up to", "parameters", *terms], in_float32(device))
    print_table(
        [f"region ({PAIRS} pairs each)", "log pmf", "variance", "cdf, sf", "score for nu"],
        against_mpmath(),
    )
