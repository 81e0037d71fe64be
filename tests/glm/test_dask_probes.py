"""If a release of Dask renames a step that pairing must recognise, pairing is refused."""

import re

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cmpmu import GLM
from cmpmu._checks import RefusalError
from cmpmu.glm._dask import lineage, probes

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"one": 1.0, "x": RNG.normal(size=300), "key": RNG.integers(30, size=300)})
DATA["y"] = RNG.poisson(np.exp(1 + 0.5 * DATA.x))
TASKS = "taskshuffle", "broadcastjoin", "blockwisemerge", "sample", "sort_index", "frompandas"
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def _first_use():
    def forget():
        probes._unknown_order_step.cache_clear()
        probes._unknown_source_step.cache_clear()

    forget()
    with dask.config.set(scheduler="synchronous"):
        yield
    forget()


def rename_task(monkeypatch, word):
    task_name = lineage._task_name
    monkeypatch.setattr(lineage, "_task_name", lambda key: task_name(key).replace(word, "other"))


def rename_class(monkeypatch, name):
    is_a = lineage._is_a
    monkeypatch.setattr(lineage, "_is_a", lambda step, *names: is_a(step, *set(names) - {name}))


def separate_arrays():
    frame = dd.from_pandas(DATA, 3)
    return frame.shuffle("key").y.values, frame[["one", "x"]].values


@pytest.mark.parametrize("word", ["shuffle", *(pytest.param(word, marks=slow) for word in TASKS)])
def test_a_renamed_task_is_noticed(monkeypatch, word):
    rename_task(monkeypatch, word)
    with pytest.raises(RefusalError, match="does not recognise"):
        GLM(*separate_arrays())


@slow
def test_a_renamed_step_from_frame_to_array_is_noticed(monkeypatch):
    monkeypatch.setattr(lineage, "_FRAME_TO_ARRAY_TASK", re.compile("an earlier name"))
    with pytest.raises(RefusalError, match="does not recognise"):
        GLM(*separate_arrays())


@slow
@pytest.mark.parametrize(
    "name", ["Merge", "ResetIndex", "ShuffleBase", "SortValues", "SetIndex", "Sample", "FromPandas"]
)
def test_a_renamed_expression_is_noticed(monkeypatch, name):
    rename_class(monkeypatch, name)
    with pytest.raises(RefusalError, match="does not recognise"):
        GLM(dd.from_pandas(DATA.y, 2), dd.from_pandas(DATA[["one", "x"]], 3))


@slow
def test_columns_of_one_frame_still_fit_after_a_shuffle_is_renamed(monkeypatch):
    rename_task(monkeypatch, "shuffle")
    frame = dd.from_pandas(DATA, 3).shuffle("key")
    expected = GLM.from_formula("y ~ x", DATA).fit().params
    assert_allclose(GLM.from_formula("y ~ x", frame).fit().params, expected)
    assert_allclose(GLM(frame.y, frame[["one", "x"]]).fit().params, expected)


@slow
def test_a_frame_that_could_be_shuffled_twice_unnoticed_must_be_persisted(monkeypatch):
    rename_class(monkeypatch, "Blockwise")
    frame = dd.from_pandas(DATA, 3).shuffle("key")
    with pytest.raises(RefusalError, match="persist it"):
        GLM.from_formula("y ~ x", frame)
    expected = GLM.from_formula("y ~ x", DATA).fit().params
    assert_allclose(GLM.from_formula("y ~ x", frame.persist()).fit().params, expected)
