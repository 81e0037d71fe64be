"""A smooth of times is the smooth of their count of days or periods."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from numpy.testing import assert_allclose

from cmpmu import GLM, GLMM
from cmpmu.glm._analysis.smooths import smooths_of
from cmpmu.glm._data.smooths import points_of, values_at

DAYS = pd.Series(pd.date_range("2021-02-01", periods=130, freq="D"))
FORMS = {
    "seconds": DAYS.dt.as_unit("s"),
    "nanoseconds": DAYS.dt.as_unit("ns"),
    "zone": DAYS.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin"),
    "objects": DAYS.dt.date,
    "arrow": DAYS.astype("date32[pyarrow]"),
    "months": pd.Series(pd.period_range("2001-03", periods=130, freq="M")),
    "fortnights": pd.Series(pd.period_range("2001-03-05", periods=130, freq="2W")),
    "durations": DAYS - pd.Timestamp("2021-01-01"),
}


def series(times):
    rng = np.random.default_rng(0)
    step = np.arange(100)
    counts = rng.poisson(np.exp(2 + np.sin(step / 12) / 2 + step % 4 / 3))
    return pd.DataFrame({"t": times[:100], "step": step, "g": step % 4, "y": counts})


def fitted(terms, times):
    return GLM.from_formula(f"y ~ {terms}", series(times), nu=1).fit()


@pytest.fixture(scope="module")
def by_number():
    return fitted("s(step)", DAYS)


@pytest.mark.parametrize("form", FORMS)
def test_times_are_counted(form, by_number):
    fit = fitted("s(t)", FORMS[form])
    assert_allclose(fit.params, by_number.params, atol=1e-8)
    fit.remove_data()
    fit = pickle.loads(pickle.dumps(fit))
    steps = [120, 3, 50]
    new = pd.DataFrame({"t": FORMS[form][steps], "step": steps})
    assert_allclose(fit.predict(new), by_number.predict(new))

    ((_, placed),) = smooths_of(fit._fitted)
    times = values_at(placed.term, np.c_[steps], placed.smooth.transforms)
    assert_allclose(points_of(placed.term, times, {}, placed.smooth.transforms)[:, 0], steps)
    assert_allclose(fit.predict(times), by_number.predict(new))


def test_new_rows_may_have_another_unit_or_zone(by_number):
    fit = fitted("s(t)", FORMS["zone"])
    noon = pd.Timestamp("2021-02-11 21:00", tz="Asia/Tokyo").as_unit("ms")
    assert_allclose(fit.predict({"t": [noon, pd.NaT]}), by_number.predict({"step": [10.5, np.nan]}))
    fit = fitted("s(t)", pd.Series(np.arange(100).astype("timedelta64[s]")))
    assert_allclose(fit.predict({"t": [pd.Timedelta("2.5s")]}), by_number.predict({"step": [2.5]}))


@pytest.mark.parametrize("new", [[3.0], ["2021-02-11"], FORMS["zone"], FORMS["months"]])
def test_new_rows_of_another_kind_are_refused(new):
    with pytest.raises(ValueError, match="the time 't'"):
        fitted("s(t)", DAYS).predict({"t": new})


def test_knots_are_no_dates():
    with pytest.raises(ValueError, match="knots must be numbers"):
        GLM.from_formula("y ~ s(t, knots=ends)", series(DAYS), eval_env={"ends": DAYS[::99]})


def test_other_terms_may_read_the_same_times():
    fit = fitted("s(t) + C(t.dt.day_of_week)", FORMS["objects"])
    right = fitted("s(step) + C(step % 7)", DAYS)
    assert_allclose(fit.predict({"t": FORMS["objects"][[110]]}), right.predict({"step": [110]}))


def test_times_may_be_computed(by_number):
    fit = fitted("s(t.dt.to_period('D'))", DAYS)
    assert_allclose(fit.predict({"t": DAYS[[110]]}), by_number.predict({"step": [110]}))


@pytest.mark.parametrize(
    ("form", "ends"),
    [("zone", ["2021-02-01", "2021-05-11"]), ("months", ["2001-03-01", "2009-06-01"])],
)
def test_a_plot_has_dates_on_its_axis(form, ends):
    figure = fitted("s(t)", FORMS[form]).plot_smooths()
    (ax,) = figure.axes
    assert_allclose(ax.lines[0].get_xdata()[[0, -1]], dates.date2num(pd.to_datetime(ends)))
    assert isinstance(ax.xaxis.get_major_formatter(), dates.ConciseDateFormatter)
    surface = fitted("te(g, t, k=3)", FORMS[form]).plot_smooths()
    assert_allclose(surface.axes[0].get_ylim(), dates.date2num(pd.to_datetime(ends)))
    pyplot.close(figure)
    pyplot.close(surface)


def test_a_mixed_model_smooths_times():
    fits = [GLMM.from_formula(f"y ~ s({x}) + (1 | g)", series(DAYS)).fit() for x in ("t", "step")]
    assert_allclose(fits[0].params, fits[1].params, atol=1e-8)
