"""Fits from Parquet on two Dask workers: one that fits in memory, and one that does not.

Each time runs from the files to the results. The design has 20 numbers and a factor of 10 levels.
"""

import argparse
import tempfile
import threading
import time
from contextlib import contextmanager

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster

from cmpmu import GLM, cmp_mu

from .common import duration, judged, print_table, race

NUMBERS, LEVELS, PARTITION = [f"x{j}" for j in range(20)], list("abcdefghij"), 125_000
FORMULA = "y ~ g + " + " + ".join(NUMBERS)
BYTES_PER_ROW = 8 * (len(NUMBERS) + len(LEVELS))
GB = 2**30


def write_parquet(folder, rows):
    rng = np.random.default_rng(0)
    for number in range(rows // PARTITION):
        data = pd.DataFrame(rng.normal(size=(PARTITION, len(NUMBERS))), columns=NUMBERS)
        codes = rng.integers(len(LEVELS), size=PARTITION)
        y = cmp_mu.rvs(np.exp(0.5 + 0.1 * (codes + data.sum(axis=1))), 1.5, random_state=rng)
        data.assign(g=np.array(LEVELS)[codes], y=y).to_parquet(f"{folder}/{number:04d}.parquet")


@contextmanager
def two_workers(memory_limit):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 40}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=memory_limit, **options)
    with cluster, Client(cluster) as client:
        yield client


def fit(data):
    return GLM.from_formula(FORMULA, data).fit(progress=False)


def passes(results):
    return results.model._rows.dask.passes.count


def that_fits(rows):
    with tempfile.TemporaryDirectory() as folder, two_workers(4 * GB):
        write_parquet(folder, rows)
        fits = [lambda read=read: fit(read(folder)) for read in (dd.read_parquet, pd.read_parquet)]
        on_dask, in_memory = race(*fits, rounds=3)
        ours, plain = (call() for call in fits)
    np.testing.assert_allclose([ours.params, ours.bse], [plain.params, plain.bse], rtol=1e-8)
    header = ["rows", "design", "passes", "time", "in memory", "ratio"]
    times = duration(on_dask), duration(in_memory), judged(on_dask / in_memory, 2)
    print_table(
        header, [(f"{rows:,}", f"{rows * BYTES_PER_ROW / GB:.2f} GB", passes(ours), *times)]
    )


@contextmanager
def peak_memory(processes):
    """Sample each process's resident memory."""
    peaks, done = np.zeros(len(processes)), threading.Event()

    def watch():
        while not done.wait(0.05):
            np.maximum(peaks, [process.memory_info().rss for process in processes], out=peaks)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def beyond_memory(rows, limit):
    with tempfile.TemporaryDirectory() as folder, two_workers(limit) as client:
        write_parquet(folder, rows)
        workers = client.run(lambda: psutil.Process().pid)
        with peak_memory([psutil.Process(), *map(psutil.Process, workers.values())]) as peaks:
            start = time.perf_counter()
            results = fit(dd.read_parquet(folder))
            seconds = time.perf_counter() - start
        assert workers == client.run(lambda: psutil.Process().pid), "a worker was restarted"
    assert abs(results.nu - 1.5) < 4 * results.bse["nu"]
    sizes = {
        "design": rows * BYTES_PER_ROW,
        "both workers' limit": 2 * limit,
        "a worker's peak": peaks[1:].max(),
        "the client's peak": peaks[0],
    }
    figures = [f"{size / GB:.2f} GB" for size in sizes.values()]
    row = f"{rows:,}", *figures, passes(results), duration(seconds)
    print_table(["rows", *sizes, "passes", "time"], [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["fits", "beyond"])
    only = parser.parse_args().only
    if only != "fits":  # first, so that the client's peak is its own
        beyond_memory(18_000_000, GB)
    if only != "beyond":
        that_fits(2_000_000)
