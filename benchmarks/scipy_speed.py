"""`cmp_mu` against `scipy.stats.nbinom`, its cost across the domain, and its start-up time."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numba
import numpy as np
from matplotlib.figure import Figure
from scipy.stats import nbinom

from cmpmu import cmp_mu

from .common import CASES, draw_parameters, duration, judged, print_table, race, seconds, verdict

SIZE, REGION_SIZE = 10**6, 10**5
REGION_TARGETS = {"logpmf": 0.7, "cdf": 1, "rvs": 1}
OUTPUT = Path("output")


def on_one_thread(call: partial) -> None:
    threads, numba.config.NUMBA_NUM_THREADS = numba.config.NUMBA_NUM_THREADS, 1
    call()
    numba.config.NUMBA_NUM_THREADS = threads


def rivals(method: str, mu: object, nu: object, shape: object, size: int | None) -> list[partial]:
    """Return the peer's call and ours. The peer has the same mean."""
    rng = np.random.default_rng(0)
    first = rng.random(size) if method == "ppf" else cmp_mu.rvs(mu, nu, size=size, random_state=rng)
    return [
        partial(dist.rvs, *shapes, size=size, random_state=rng)
        if method == "rvs"
        else partial(getattr(dist, method), first, *shapes)
        for dist, shapes in ((nbinom, (shape, shape / (shape + mu))), (cmp_mu, (mu, nu)))
    ]


def in_each_region() -> Iterator[list[str]]:
    for case in CASES:
        row = [case]
        for method, limit in REGION_TARGETS.items():
            peer, ours = rivals(method, *draw_parameters(case, REGION_SIZE), REGION_SIZE)
            theirs, time = race(peer, partial(on_one_thread, ours), rounds=11)
            row.append(judged(time / theirs, limit))
        yield row
    yield ["**target**", *(f"**{limit}**" for limit in REGION_TARGETS.values())]


def on_all_threads() -> Iterator[list[str]]:
    typical, one = draw_parameters("typical", SIZE), (5.0, 1.5, 1.5)
    cases = [
        ("logpmf", "typical region", typical, SIZE, 1),
        ("cdf", "typical region", typical, SIZE, 1),
        ("sf", "typical region", typical, SIZE, 1),
        ("ppf", "typical region", typical, SIZE, 0.5),
        ("rvs", "typical region", typical, SIZE, 2),
        ("rvs", "one (mu, nu)", one, SIZE, 1),
        ("pmf", "one (mu, nu)", one, SIZE, 1),
        ("pmf", "one scalar", one, None, 1.5),
    ]
    for method, label, parameters, size, limit in cases:
        theirs, time = race(*rivals(method, *parameters, size), rounds=5)
        ratio = time / theirs
        yield [f"`{method}`", label, duration(theirs), f"{ratio:.2f}", verdict(ratio, limit)]


def plot_cost() -> None:
    rng, means = np.random.default_rng(0), np.geomspace(1e-2, 1e9, 23)
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for ax, method in zip(
        figure.subplots(1, 3, sharey=True), ("logpmf", "rvs", "cdf"), strict=True
    ):
        for nu in (1e-7, 0.01, 1, 100):
            costs = []
            for mean in means:
                shapes = mean * rng.uniform(0.8, 1.25, 8000), nu * rng.uniform(0.8, 1.25, 8000)
                counts = [] if method == "rvs" else [cmp_mu.rvs(*shapes, random_state=rng)]
                costs += race(partial(getattr(cmp_mu, method), *counts, *shapes), rounds=3)
            ax.loglog(means, np.array(costs) / 8000 * 1e9, label=f"nu = {nu:g}")
        ax.set(title=method, xlabel="mu", ylim=(10, 3e3))
    figure.axes[0].set_ylabel("ns for each element, one thread")
    figure.axes[0].legend(frameon=False, ncols=2, fontsize="small")
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "cost.png", dpi=110)


def start_up() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as cache:

        def run(code: str) -> float:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            return seconds(
                partial(subprocess.check_call, [sys.executable, "-c", code], env=environment)
            )

        query = "import cmpmu; cmpmu.cmp_mu.pmf(3, 2.5, [1.5, 15])"  # both sides of the split
        first = run(query)
        yield ["first-ever import and `pmf` call", duration(first), verdict(first, 10)]
        extra = np.median([run(query) - run("import scipy.stats") for _ in range(5)])
        yield ["later ones, beyond importing `scipy.stats`", duration(extra), verdict(extra, 1)]


if __name__ == "__main__":
    print(f"\nTime as a ratio to scipy.stats.nbinom: {REGION_SIZE:,} elements, one thread")
    print_table(["region", *(f"`{method}`" for method in REGION_TARGETS)], in_each_region())
    print(f"\n{SIZE:,} elements, {numba.config.NUMBA_NUM_THREADS} threads")
    print_table(["method", "parameters", "`nbinom`", "ratio", "target"], on_all_threads())
    print_table(["a new process", "time", "target (s)"], start_up())
    plot_cost()
    print(f"\nCost against mu: {OUTPUT / 'cost.png'}")
