"""A factor that the formula computes is averaged and compared as a stored one is."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cmpmu import GLM
from tests.glm.data import simulated

DATA = simulated().assign(day=pd.date_range("2021-01-01", periods=300))
NAMES = {"np": np, "pd": pd}


def both_fits(terms, code, written, data=DATA):
    stored = DATA.assign(k=eval(code, NAMES | dict(DATA.items())))
    right = GLM.from_formula("y ~ " + terms.format("C(k)"), stored).fit()
    return GLM.from_formula("y ~ " + terms.format(written.format(code)), data).fit(), right


@pytest.mark.parametrize("terms", ["flag + {}", "x + flag * {}"])
@pytest.mark.parametrize(
    ("code", "written"),
    [
        ("day.dt.quarter", "C({})"),
        ("day.dt.quarter", "C({}, contr.sum)"),
        ("x > 0.5", "I({})"),
        ("x > 0.5", "C({})"),
        ("g == 'a'", "I({})"),
        ("np.where(z > 1, 3, 0)", "{}"),
        ("np.where(z > 1, 'hi', 'lo')", "{}"),
        ("day.dt.to_period('Q')", "{}"),
        ("pd.cut(z, [-9, 0, 0.5, 9])", "{}"),
        ("pd.qcut(z, 3, labels=False)", "C({})"),
    ],
)
def test_as_a_stored_factor(terms, code, written):
    fit, right = both_fits(terms, code, written)
    assert_allclose(fit.marginal_means("flag").table, right.marginal_means("flag").table, rtol=1e-6)
    expected = right.marginal_means("k", by="flag")
    for name in (code, written.format(code)):
        means = pickle.loads(pickle.dumps(fit.marginal_means(name, by="flag")))
        assert means.table.index.tolist() == expected.table.index.tolist()
        assert_allclose(means.pairwise("none"), expected.pairwise("none"), rtol=1e-5)


@pytest.mark.parametrize(
    ("code", "written"), [("day.dt.quarter", "C({})"), ("1 * (x > 0)", "I({})")]
)
def test_without_rows_and_on_dask(code, written):
    lazy, right = both_fits("g + {}", code, written, dd.from_pandas(DATA, 2))
    small = both_fits("g + {}", code, written)[0]
    small.remove_data()
    for fit in (lazy, small):
        assert_allclose(fit.marginal_means("g").table, right.marginal_means("g").table, rtol=1e-6)
        assert f"Averaged over {code}, on" in repr(fit.marginal_means("g"))


def test_it_follows_a_column_that_is_named():
    fit = GLM.from_formula("y ~ x + I(x > 0)", DATA).fit()
    means = fit.marginal_means("x", at={"x": [-1, 2]})
    assert_allclose(means.table["mean"], fit.predict({"x": [-1, 2]}))
    with pytest.raises(ValueError, match="name one of them"):
        fit.marginal_means("x > 0", at={"x": 1})
    with pytest.raises(ValueError, match="the levels are"):
        fit.marginal_means(at={"x > 0": "yes"})


def test_pairwise_coefficients():
    fit, right = both_fits("g + {}", "day.dt.quarter", "C({})")
    found, expected = fit.t_test_pairwise("C(day.dt.quarter)"), right.t_test_pairwise("C(k)")
    pd.testing.assert_frame_equal(found.result_frame, expected.result_frame)


def test_what_a_date_cannot_do_is_said():
    with pytest.raises(ValueError, match=r"write I\(day.dt.month\)"):
        GLM.from_formula("y ~ day.dt.month", DATA)
    with pytest.warns(UserWarning, match="'day' holds times"):
        effects = GLM.from_formula("y ~ x + I(day.dt.month)", DATA).fit().marginal_effects()
    assert effects["effect"].isna().to_dict() == {"x": False, "day": True}
