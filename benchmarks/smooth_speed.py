"""Three smooths with a free nu, against mgcv's Poisson bam(discrete=TRUE). Both use one thread.

It needs Rscript with the package mgcv.
"""

import argparse
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cmpmu import GLM, cmp_mu

from .common import duration, print_table, seconds

ROUNDS = 5
PEER = """
suppressMessages(library(mgcv))
d <- read.csv("{path}")
fit <- function() bam({formula}, family = poisson, data = d, discrete = TRUE, nthreads = 1)
invisible(fit())
cat(median(replicate({rounds}, system.time(fit())[["elapsed"]])))
"""


def simulated(rows: int, nu: float) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((rows, 3)), columns=list("abc"))
    bends = 0.5 * np.sin(2 * np.pi * data.a) + np.exp(-20 * (data.b - 0.4) ** 2) + 0.3 * data.c
    return data.assign(y=cmp_mu.rvs(np.exp(0.8 + bends), nu, random_state=rng))


def formula_for(bs: str) -> str:
    return "y ~ " + " + ".join(f"s({name}, bs='{bs}')" for name in "abc")


def our_time(data: pd.DataFrame, bs: str, rounds: int = ROUNDS) -> float:
    GLM.from_formula(formula_for(bs), data[:1000]).fit()
    times = [seconds(lambda: GLM.from_formula(formula_for(bs), data).fit()) for _ in range(rounds)]
    return float(np.median(times))


def peer_time(data: pd.DataFrame, bs: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        code = PEER.format(path=path.as_posix(), formula=formula_for(bs), rounds=ROUNDS)
        return float(subprocess.check_output(["Rscript", "-e", code], text=True))


def print_growth(rows: int) -> None:
    """Print a new process's time, and the megabytes that the fit adds to its peak."""
    data = simulated(rows, 1.5)
    our_time(data[:1000], "tp", 1)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    time = our_time(data, "tp", 1)
    print(time, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) // 1024)


def time_by_levels(levels: int) -> float:
    """Each level has 50 rows, and a wave of its own height."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(levels), 50)
    data = pd.DataFrame({"g": pd.Categorical(g), "x": rng.random(len(g))})
    data["y"] = rng.poisson(np.exp(1.5 + rng.normal(0, 0.5, levels)[g] * np.sin(6 * data.x)))
    return seconds(lambda: GLM.from_formula("y ~ g + s(x, by=g)", data).fit(progress=False))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    numba.config.NUMBA_NUM_THREADS = 1
    threadpool_limits(1)
    if rows := parser.parse_args().child:
        return print_growth(rows)
    if not shutil.which("Rscript"):
        sys.exit("this benchmark needs R, with the package mgcv")
    growth = []
    for rows in (10**5, 3 * 10**5, 10**6):
        command = [sys.executable, "-m", __spec__.name, "--child", str(rows)]
        time, memory = subprocess.check_output(command, text=True).split()
        growth.append([f"{rows:,}", duration(float(time)), f"{memory} MB"])
    races = []
    for bs, nu in (("tp", 0.5), ("tp", 3), ("cr", 0.5), ("cr", 3)):
        data = simulated(10**5, nu)
        ours, peer = our_time(data, bs), peer_time(data, bs)
        races.append([bs, nu, duration(ours), duration(peer), f"{ours / peer:.2f}"])
    print_table(["`bs`", "true `nu`", "cmpmu", "`bam`", "ratio"], races)
    print_table(["rows", "time", "memory added"], growth)
    by_levels = ([levels, duration(time_by_levels(levels))] for levels in (25, 50, 100, 200))
    print_table(["levels of `by`", "time"], by_levels)


if __name__ == "__main__":
    main()
