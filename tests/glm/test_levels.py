"""What becomes a factor is what the user meant to."""

import datetime
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from cmpmu import GLM


def frame(levels):
    return pd.DataFrame({"k": pd.Series(levels * 4, dtype=object), "y": 1})


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (["A ", "A", "B"], r"case or spaces, such as \['A', 'A '\]"),
        (["New York", "new\u00a0york", "B"], "case or spaces"),
        (["\ufeffa", "a"], "case or spaces"),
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
    with pytest.warns(UserWarning, match=rf"column 'k' has .*{message}.*write C\(k\)") as caught:
        GLM.from_formula("y ~ k", frame(levels))
    assert caught[0].filename == __file__
    assert len(GLM.from_formula("y ~ C(k)", frame(levels)).exog_names) == len(levels) + 1


@pytest.mark.parametrize(
    "levels", [["none", "some"], ["+", "-"], ["1-5", "6-10"], ["Jan", "Feb"], ["5 mg", "10 mg"]]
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
