"""Fits from Parquet on two worker processes, and kills one of them in the middle of a fit."""

import os
import pickle
import signal
import sys
import threading

import dask.dataframe as dd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

from cmpmu import GLM, HurdleGLM
from cmpmu.glm._dask import partitions
from tests.glm.data import assert_same, wide

MODEL = {"formula_nu": "~ kind", "formula_zi": "~ scale(x)", "exposure": "hours"}
ERRORS = {"cov_type": "cluster", "cov_kwds": {"groups": "h"}}


def fit(data):
    return HurdleGLM.from_formula("y ~ g + x", data, **MODEL).fit(progress=False, **ERRORS)


def fit_with_a_kill(client, data):
    """Also check that what reaches the client is small."""
    run, victim = partitions.Passes.run, min(client.run(os.getpid).values())

    def run_and_kill(passes, parts, combine):
        if passes.count == 12:
            threading.Timer(0.02, os.kill, (victim, signal.SIGKILL)).start()
        result = run(passes, parts, combine)
        assert len(pickle.dumps(result)) < 10_000
        return result

    partitions.Passes.run = run_and_kill
    try:
        results = fit(data)
    finally:
        partitions.Passes.run = run
    client.wait_for_workers(2, timeout=100)
    assert victim not in client.run(os.getpid).values()
    return results


def check_pairing(lazy, data):
    """A cluster shuffles in a way of its own, and holds persisted partitions as futures."""
    columns, keys = ["x", "hours"], data[["h"]].drop_duplicates()
    in_memory = GLM(data.y, data[columns]).fit()
    for frame in lazy.merge(dd.from_pandas(keys, 3), on="h"), lazy.shuffle("h"):
        kept = frame.persist()
        for inputs in (frame.y, frame[columns]), (kept.y.values, kept[columns]):
            assert_same(GLM(*inputs).fit(progress=False), in_memory)
        with pytest.raises(ValueError, match="cannot be paired"):
            GLM(frame.y.values, frame[columns].values)


def main(folder):
    data = wide(20_000, 6).sort_values("g", ignore_index=True)
    dd.from_pandas(data, 5).to_parquet(folder)
    in_memory, options = fit(data), {"host": "127.0.0.1", "dashboard_address": None}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options)
    with cluster, Client(cluster) as client:
        lazy = dd.read_parquet(folder)
        calm = fit(lazy)
        assert calm.model._rows.dask.kept is not None
        assert_same(calm, in_memory)
        assert_allclose(calm.predict(lazy).compute(), in_memory.predict(data), rtol=1e-8)
        check_pairing(lazy, data)
        for name, share in ("kept", partitions._CACHED_SHARE), ("read again", 0):
            partitions._CACHED_SHARE = share
            shaken = fit_with_a_kill(client, lazy)
            assert_array_equal([shaken.params, shaken.bse], [calm.params, calm.bse])
            print(f"{name}: the same after a kill")


if __name__ == "__main__":
    main(sys.argv[1])
