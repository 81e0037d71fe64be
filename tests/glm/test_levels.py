"""What becomes a factor is what the user meant to."""

import ctypes
import datetime
import pickle
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from cmpmu import GLM
from cmpmu.glm._linalg.matrices import memory
from tests.glm.data import simulated


def frame(levels):
    return pd.DataFrame({"k": pd.Series(levels * 4, dtype=object), "y": 1})


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (["A ", "A", "B"], r"case or spaces, such as \['A', 'A '\]"),
        (["New York", "new\u00a0york", "B"], "case or spaces"),
        (["\ufeffa", "a"], "case or spaces"),
        (["St. Ives", "St Ives", "Ely"], "stray mark"),
        (["mill", "mill,", "Ely"], "stray mark"),
        (["mill", '"mill"', "Ely"], "stray mark"),
        (["mill", "mill\x00", "Ely"], "stray mark"),
        (["mill", "mi\x7fll", "Ely"], "stray mark"),
        (["", "A", "B"], r"missing values, \[''\]"),
        (["N/A", "low", "high", "?"], r"missing values, \['\?', 'N/A'\]"),
        ([".", "0", "1"], "missing values"),
        (["2020-01-31", "2020-02-01 10:30"], "dates.*pd.to_datetime"),
        (["31/01/2020", "1.2.20", "3 Feb 2020", "Feb 4, 2020"], "dates"),
        ([datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)], "dates"),
        (["$1,200.50", "($3)", "4,50 €", "12%"], "amounts.*pd.to_numeric"),
    ],
)
def test_doubtful_levels_warn_unless_meant(levels, message):
    if pd.Series(levels).astype("category").cat.categories.size < len(levels):
        pytest.skip("this pandas ends text at a null character, and so joins the levels itself")
    with pytest.warns(UserWarning, match=rf"column 'k' has .*{message}.*write C\(k\)") as caught:
        GLM.from_formula("y ~ k", frame(levels))
    assert caught[0].filename == __file__
    assert len(GLM.from_formula("y ~ C(k)", frame(levels)).exog_names) == len(levels) + 1


@pytest.mark.parametrize(
    "levels",
    [
        ["none", "some"],
        ["+", "-"],
        ["1-5", "6-10"],
        ["Jan", "Feb"],
        ["1.5 mg", "15 mg"],
        ["A+", "A-"],
        ["A", "A*"],
    ],
)
def test_ordinary_levels_are_quiet(levels):
    assert len(GLM.from_formula("y ~ k", frame(levels)).exog_names) == 3


def test_categories_of_digits_stay_levels_in_any_library():
    data = frame(["10", "20", "30"]).astype({"k": "category"})
    table = pa.table(data)
    for given in (
        table.to_pandas(types_mapper=pd.ArrowDtype),
        {name: table[name] for name in ("k", "y")},
        pl.DataFrame(data.to_dict("list")).cast({"k": pl.Categorical}),
    ):
        assert GLM.from_formula("y ~ k", given).exog_names[1:3] == ["k[T.20]", "k[T.30]"]


@pytest.mark.parametrize(
    ("formula", "formula_nu", "message"),
    [
        ("y ~ label", None, "'label' has 10,000 levels, more than the limit of 5,000"),
        ("y ~ 1", "~ C(number)", r"'C\(number\)' has 10,000 levels"),
        ("y ~ C(number + 1)", None, "10,000 levels"),
        ("y ~ C(number % 100):C(number // 100)", None, "10,000 levels"),
    ],
)
def test_an_id_is_refused_before_it_takes_memory(formula, formula_nu, message):
    number = np.arange(20_000) // 2
    data = pd.DataFrame({"number": number, "label": [f"P{n}" for n in number], "y": 1})
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            GLM.from_formula(formula, data, formula_nu)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()
    with pytest.raises(ValueError, match="'label' has 2,000 levels, one for each row"):
        GLM.from_formula("y ~ label", data[:4000:2])


@pytest.mark.parametrize("term", ["month", "C(month)", "C(month.dt.month)"])
def test_periods_are_levels(term):
    data = simulated().assign(number=np.arange(300) % 4)
    data["month"] = pd.period_range("2020-09", periods=4, freq="M")[data.number]
    right = GLM.from_formula("y ~ C(number)", data).fit()
    fit = GLM.from_formula(f"y ~ {term}", data).fit()
    assert_allclose(fit.params, right.params)
    for stored in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(stored.predict(data[2:5]), right.fittedvalues[2:5])
        assert_allclose(stored.marginal_means("month").table, right.marginal_means("number").table)
        stored.remove_data()
        assert_allclose(stored.predict(data[2:5]), right.fittedvalues[2:5])


def test_intervals_are_levels():
    data = simulated().assign(number=np.arange(300) % 3)
    data["band"] = pd.interval_range(0, 3)[data.number]
    found, right = (GLM.from_formula(f"y ~ {term}", data).fit() for term in ("band", "C(number)"))
    assert_allclose(found.predict(data[1:3]), right.fittedvalues[1:3])


def test_memory_is_guarded_without_sysconf(monkeypatch):
    def one_gibibyte(kibibytes):
        kibibytes._obj.value = 2**20

    monkeypatch.delattr("os.sysconf", raising=False)
    monkeypatch.delattr(ctypes, "windll", raising=False)
    assert 2**30 < memory() < 2**36
    kernel = SimpleNamespace(GetPhysicallyInstalledSystemMemory=one_gibibyte)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel), raising=False)
    assert memory() == 2**30
    data = {"y": np.ones(100_000), "g": np.arange(100_000) % 2000}
    with pytest.raises(ValueError, match="more than this computer's memory"):
        GLM.from_formula("y ~ C(g, contr.helmert)", data)
