"""A natural slip in the data earns a message, and doing what it says gives the right fit."""

import io
import re
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from cmpmu import GLM, GLMM, BoundaryWarning, cmp_mu
from cmpmu._checks import RefusalError

RNG = np.random.default_rng(0)
X = RNG.normal(size=400)
CAPPED = pd.DataFrame({"x": X, "y": RNG.poisson(np.exp(1.5 + 0.4 * X)).clip(max=8), "cap": 8})
CAPPED["g"] = np.arange(400) % 10
CAP_ADVICE = re.escape("upper=np.where(y < 8, y, np.inf)")


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def message_of(call):
    """Return the refusal or the warning, since either leads to the cure."""
    with pytest.raises((RefusalError, UserWarning)) as caught:
        call()
    return str(caught.value)


@pytest.mark.parametrize(
    "build",
    [
        lambda: GLM.from_formula("y ~ x", CAPPED, upper=8),
        lambda: GLM.from_formula("y ~ x", CAPPED, upper="cap", zeros="hurdle"),
        lambda: GLM(CAPPED.y, X, upper=np.full(400, 8.0)),
        lambda: GLM(CAPPED.y, X, upper=np.where(X > 0, 8, 9), freq_weights=1 * (X > 0)),
        lambda: GLMM.from_formula("y ~ x + (1 | g)", CAPPED, upper=8),
        lambda: GLM.from_formula("y ~ x", dd.from_pandas(CAPPED.sort_values("y"), 2), upper="cap"),
        lambda: GLM(dd.from_pandas(CAPPED.y, 2), X, upper=8),
    ],
)
def test_a_cap_given_as_upper_warns(build):
    with pytest.warns(UserWarning, match=CAP_ADVICE):
        build()


def test_the_advice_on_a_cap_recovers_the_slope():
    message = message_of(lambda: GLM.from_formula("y ~ x", CAPPED, upper=8))
    upper = eval(message.partition("upper=")[2], {"np": np, "y": CAPPED.y})
    fit = GLM.from_formula("y ~ x", CAPPED, upper=upper).fit()
    assert abs(fit.params["x"] - 0.4) < 3 * fit.bse["x"] < 0.1


def test_one_distribution_shows_the_form_of_a_cap():
    with pytest.raises(ValueError, match=CAP_ADVICE):
        cmp_mu.fit(CAPPED.y, upper=8)
    with pytest.warns(BoundaryWarning, match=CAP_ADVICE):
        cmp_mu.fit(CAPPED.y, upper=CAPPED.cap)


def test_sound_limits_do_not_warn_even_if_a_partition_shares_one():
    data = pd.DataFrame({"y": [0, 3, 0, 3, 4, 6, 4, 6], "most": [3, 3, 3, 3, 6, 6, 6, 6]})
    assert GLM.from_formula("y ~ 1", dd.from_pandas(data, 2), upper="most").n_censored == 4
    assert GLM.from_formula("y ~ 1", data, upper=np.inf).n_censored == 8
    assert GLM.from_formula("y ~ 1", data.assign(y=0), upper=3).n_censored == 8


@pytest.mark.parametrize("text", ["5+", "5 or more", ">= 5", "≥5", "<3", "10-19", "10 to 19"])
def test_a_class_among_the_counts_leads_to_upper(text):
    counts = ["0", "2", text, "1"]
    for call in (
        lambda: GLM.from_formula("y ~ 1", {"y": counts}),
        lambda: GLM(counts, np.ones(4)),
        lambda: cmp_mu.fit(counts),
        lambda: cmp_mu.fit(pd.Series(counts)),
    ):
        assert re.search(f"{re.escape(text)}.*greatest in upper=", message_of(call))


def test_a_blank_upper_says_what_to_fill_in():
    data = CAPPED.assign(most=CAPPED.y.where(CAPPED.y < 8))
    for call in (
        lambda: GLM.from_formula("y ~ x", data, upper="most"),
        lambda: GLM.from_formula("y ~ x", data, upper="most", missing="raise"),
        lambda: GLM.from_formula("y ~ x", dd.from_pandas(data, 2), upper="most"),
        lambda: GLM(data.y, X, upper=np.nan),
        lambda: cmp_mu.fit(data.y, upper=data.most),
    ):
        assert "with inf for 'or more'" in message_of(call)
    without_counts = data.assign(y=data.most)
    assert "blank" not in message_of(
        lambda: GLM.from_formula("y ~ x", without_counts, upper="most")
    )


@pytest.mark.parametrize("role", ["y ~ price", "y ~ 1"])
@pytest.mark.parametrize(
    ("thousands", "decimal"),
    [(",", "."), (".", ","), (" ", "."), (" ", ","), ("\u202f", ","), ("'", "."), ("", ",")],
)
def test_the_advice_on_separators_reads_the_numbers(thousands, decimal, role):
    prices = [950.5, 1250.0, 2100.25, 31000.75, 1200300.5]
    marks = str.maketrans({",": thousands, ".": decimal})
    text = "price;y\n" + "\n".join(f"{price:,.2f};1".translate(marks) for price in prices)
    data = pd.read_csv(io.StringIO(text), sep=";")
    exposure = "price" if role == "y ~ 1" else None
    message = message_of(lambda: GLM.from_formula(role, data, exposure=exposure))
    options = eval("dict({})".format(re.search(r"read_csv\(\.\.\., (.*?)\)", message)[1]))
    assert_allclose(pd.read_csv(io.StringIO(text), sep=";", **options).price, prices)


def test_labels_with_digits_are_not_taken_for_numbers():
    labels = ["1 2", "10 20", "1.2.3", "A 100"]
    assert len(GLM.from_formula("y ~ g", {"g": labels, "y": [1, 2, 3, 4]}).exog_names) == 5


def series(times):
    return pd.DataFrame({"t": times, "y": np.arange(len(times)) % 5})


@pytest.mark.parametrize(
    ("times", "shown"),
    [
        (["1", "2", "n.a.", "4"], r"'n\.a\.' in row 2: correct it"),
        ([*pd.date_range("2024", periods=3), "?"], r"'\?' in row 3: correct it"),
        (["2024-01", "2024-02", "2024-03"], "'2024-01' in row 0: .*pd.to_datetime"),
        (["1", "1,5", "2"], "'1,5' in row 1: .*decimal=','"),
    ],
)
def test_text_among_times_names_its_cell(times, shown):
    with pytest.raises(RefusalError, match=shown):
        GLMM.from_formula("y ~ ou(t | 1)", series(times))


def packed(frequency, pattern):
    return pd.period_range("2020-11-20", periods=60, freq=frequency).strftime(pattern).astype(float)


WEEKS = pd.date_range("2020-11-02", periods=60, freq="7D").isocalendar()


@pytest.mark.parametrize(
    "times",
    [
        packed("M", "%Y%m"),
        packed("M", "%Y.%m"),
        packed("Q", "%Y%q"),
        packed("D", "%Y%m%d").astype(int),
        packed("M", "%Y%m01"),
        packed("D", "%Y%j"),
        packed("h", "%Y%m%d%H"),
        (100 * WEEKS.year + WEEKS.week).to_numpy(int),
    ],
)
def test_the_advice_on_packed_dates_makes_the_steps_even(times):
    data = series(times)
    message = message_of(lambda: GLMM.from_formula("y ~ ou(t | 1)", data))
    cure = re.search(r"Replace it by (.*)\. If", message)[1]
    data["t"] = eval(cure, {"pd": pd, "data": data})
    (grouping,) = GLMM.from_formula("y ~ ar1(t | 1)", data)._problem.groupings
    assert_allclose(np.diff(grouping.timeline.times), 1)


@pytest.mark.parametrize(
    "times",
    [
        np.arange(1990, 2030),
        np.arange(202401, 202413),  # within one year
        np.arange(201901, 202501, 100),  # one in each year
        np.arange(202380, 202420),
        np.arange(19_990, 20_030),  # days since 1970
        2020 + np.arange(40) / 12,
        2020 + np.arange(40) / 4,
        2020 + np.arange(40) / 10,
    ],
)
def test_true_times_are_not_taken_for_packed_dates(times):
    assert GLMM.from_formula("y ~ ou(t | 1)", series(times)).nobs == len(times)


def test_packed_dates_warn_wherever_their_gaps_count():
    data = series(packed("M", "%Y%m"))
    with pytest.warns(UserWarning, match="a year and a month"):
        GLM.from_formula("y ~ s(t)", data)
    with pytest.warns(UserWarning, match="a year and a month"):
        pyplot.close(GLM.from_formula("y ~ 1", data).fit().plot_autocorrelation("t"))


@pytest.mark.slow
def test_a_forecast_past_december_warns():
    with warnings.catch_warnings(action="ignore"):
        fit = GLMM.from_formula("y ~ ar1(t | 1)", series(np.arange(202401, 202413)), nu=1).fit()
    with pytest.warns(UserWarning, match="202412 and 202501 count as 89 apart"):
        fit.predict({"t": [202501]})


def test_clusters_from_a_frame_that_was_sorted_since_warn():
    data = CAPPED.copy()
    model = GLM.from_formula("y ~ x", data)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    expected = model.fit(**options).bse
    data["site"] = data.g
    assert_allclose(model.fit(cov_type="cluster", cov_kwds={"groups": "site"}).bse, expected)
    data.iloc[:] = data.sort_values("x", ignore_index=True)
    with pytest.warns(UserWarning, match="build the model again"):
        model.fit(**options)


def test_only_a_matrix_that_can_be_edited_is_copied(tmp_path):
    def is_shared(matrix):
        return np.shares_memory(GLM(CAPPED.y, matrix).data.exog, matrix)

    matrix = np.column_stack([np.ones(400), X])
    view = matrix.view()
    view.flags.writeable = False
    np.save(tmp_path / "matrix.npy", matrix)
    assert not is_shared(matrix)
    assert not is_shared(view)
    assert is_shared(np.load(tmp_path / "matrix.npy", mmap_mode="r"))
    matrix.flags.writeable = False
    assert is_shared(matrix)


@pytest.mark.parametrize("term", ["I(x > x.iloc[3]) + 0", "s(np.gradient(x), k=4)"])
def test_code_that_fails_on_one_row_is_refused_and_still_stored(term):
    fit = GLM.from_formula(f"y ~ {term}", CAPPED, nu=1).fit()
    with pytest.raises(RefusalError, match="depends on other rows"):
        fit.predict(CAPPED)
    fit.remove_data()
    with pytest.raises(RefusalError, match="depends on other rows"):
        fit.predict(CAPPED)
