"""A serial effect, drawn against time."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from cmpmu import GLMM
from tests.glm.mixed_oracles import series

PANEL = series([12] * 12, 30.0, 0.7)
START = pd.Timestamp("2020-01-01")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def fitted(data=PANEL, term="ar1(t | g)"):
    return GLMM.from_formula(f"y ~ x + {term}", data, nu=1).fit(progress=False)


def test_a_line_and_a_band_for_each_series():
    fit = fitted()
    ax = fit.plot_serial_effect(series=[3, 1]).axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["3", "1"]
    effects = fit.random_effects["ar1(t | g)"].loc[3].Intercept
    errors = fit.random_effects_se["ar1(t | g)"].loc[3].Intercept
    assert_allclose(ax.lines[1].get_xydata(), np.c_[np.sort(PANEL.t[PANEL.g == 3]), effects])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(band.max(), (effects + 1.959964 * errors).max(), rtol=1e-6)

    crowded = fit.plot_serial_effect().axes[0]
    assert (len(crowded.lines), len(crowded.collections)) == (1 + 12, 0)
    with pytest.raises(ValueError, match="series must be among"):
        fit.plot_serial_effect(series=99)
    with pytest.raises(ValueError, match="group must be one of"):
        fit.plot_serial_effect("g")
    with pytest.raises(ValueError, match="no serial effect"):
        fitted(term="(1 | g)").plot_serial_effect()


@pytest.mark.parametrize(
    "times",
    [
        lambda t: START + pd.to_timedelta(t, "D"),
        lambda t: (START + pd.to_timedelta(t, "D")).dt.date,
        lambda t: (START + pd.to_timedelta(t, "D")).dt.tz_localize("Asia/Tokyo"),
        lambda t: (START + pd.to_timedelta(t, "D")).dt.to_period("D"),
        lambda t: pd.to_timedelta(t, "D"),
    ],
)
@pytest.mark.parametrize("term", ["ar1(t | 1)", "ar1(t | g:half)"])
def test_times_of_any_type_are_drawn_in_days(times, term):
    data = PANEL.query("g < 4").assign(t=lambda rows: times(rows.t), half=lambda rows: rows.g % 2)
    figure = fitted(data, term).plot_serial_effect(series=None if "| 1" in term else (1, 1))
    days = PANEL.t[PANEL.g < 4 if "| 1" in term else PANEL.g == 1]
    assert_allclose(np.diff(figure.axes[0].lines[1].get_xydata()[:, 0]), np.diff(np.unique(days)))
