"""The residuals' autocorrelation, against sums over pairs and against simulated series."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from cmpmu import GLM, GLMM, cmp_mu
from cmpmu.glm._analysis.series_residuals import _forecast_errors
from tests.glm.data import sparse_from


def panel(rng, series=4, times=30, mean=6.0, sd=0.0, season=0.0):
    """Shuffled rows, of which a tenth are lost. A serial effect has this sd, and rho = 0.7."""
    drift = rng.normal(size=(series, times))
    for time in range(1, times):
        drift[:, time] = 0.7 * drift[:, time - 1] + np.sqrt(1 - 0.7**2) * drift[:, time]
    g, t = np.indices(drift.shape).reshape(2, -1)
    x = rng.normal(size=len(g))
    mu = mean * np.exp(0.3 * x + sd * drift.ravel() + season * np.sin(t * np.pi / 3))
    data = pd.DataFrame({"g": g, "t": t, "x": x, "y": cmp_mu.rvs(mu, 1.5, random_state=rng)})
    return data.sample(frac=0.9, random_state=rng)


def plotted(fit, *arguments, random_state=0, **options):
    """Read the correlations and their band from the axes."""
    ax = Figure().subplots()
    fit.plot_autocorrelation(*arguments, random_state=random_state, ax=ax, **options)
    lags, correlations = ax.lines[0].get_data()
    lower, upper = np.transpose([bar.get_bbox().intervaly for bar in ax.patches])
    table = pd.DataFrame({"correlation": correlations, "lower": lower, "upper": upper}, lags)
    return table.rename_axis(ax.get_xlabel())


def is_outside(table):
    return ~table.correlation.between(table.lower, table.upper)


DATA = panel(np.random.default_rng(0), sd=0.4)


@pytest.fixture(scope="module")
def fit():
    return GLM.from_formula("y ~ x", DATA).fit()


def test_against_sums_over_pairs(fit):
    residuals = fit.resid_quantile(0)
    rows = DATA.assign(r=residuals - residuals.mean())
    table = plotted(fit, "t", "g", lags=3)
    for lag in (1, 2, 3):
        pairs = rows.merge(rows.assign(t=rows.t - lag), on=["g", "t"])
        right = pairs.r_x @ pairs.r_y / np.sqrt((pairs.r_x @ pairs.r_x) * (pairs.r_y @ pairs.r_y))
        assert_allclose(table.correlation[lag], right)
        assert_allclose((table.upper - table.lower)[lag] / 2, 1.96 / np.sqrt(len(pairs)), rtol=0.01)
    assert is_outside(table)[1]


def test_rows_at_one_time_are_pooled(fit):
    residuals = fit.resid_quantile(0)
    by_time = (residuals - residuals.mean()).groupby(DATA.t)
    pooled = (by_time.sum() / np.sqrt(by_time.size())).to_numpy()
    right = pooled[1:] @ pooled[:-1] / np.linalg.norm(pooled[1:]) / np.linalg.norm(pooled[:-1])
    assert_allclose(plotted(fit, "t", lags=1).correlation, right)


def test_any_form_of_the_times(fit):
    right, months = plotted(fit, "t", "g", 2), pd.period_range("2020-01", periods=30, freq="M")
    days = pd.date_range("2020-03-10", periods=30, tz="Europe/Paris")  # the clocks change
    forms = {
        "month": months.to_timestamp(how="end").normalize().to_numpy("datetime64[ns]"),
        "period (M)": months,
        "day": days,
        "5 in time": 1900 + 5 * np.arange(30),
        "0.083 in time": (2020 + np.arange(30) / 12).round(3),
    }
    for unit, times in forms.items():
        table = plotted(fit, times[DATA.t], DATA.g.astype(str).sort_index(), 2)
        assert_allclose(table, right)
        assert table.index.name == f"lag, in steps of {unit}"


def test_by_default_a_dropped_row_is_a_gap():
    data = DATA.sort_values(["g", "t"]).assign(row=range(len(DATA)))
    data["x"] = data.x.mask(data.row % 7 == 3)
    fit = GLM.from_formula("y ~ x", data, missing="drop").fit()
    assert_allclose(plotted(fit, lags=2), plotted(fit, "row", lags=2))


def test_the_band_is_lower_where_each_series_has_a_coefficient():
    data = pd.DataFrame({"g": np.arange(200) // 5, "t": np.arange(200) % 5})
    data["y"] = np.random.default_rng(0).poisson(1000, 200)
    with sparse_from(0):
        table = plotted(GLM.from_formula("y ~ C(g)", data).fit(cov_type="HC0"), "t", "g")
    # Any two of five deviations from their mean have a correlation of -1 / 4.
    assert_allclose((table.lower + table.upper) / 2, [-0.25] * 4, atol=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "T"}, "time needs the column 'T'"),
        ({"time": "t", "groups": ["g", "t"]}, "no series has two different times"),
        ({"time": DATA.t.where(DATA.t > 0)}, "time is missing"),
        ({"time": DATA.t.map("week {}".format)}, "numbers or dates"),
        ({"groups": [1, 2]}, "groups has 2 rows"),
        ({"lags": 0}, "lags must be"),
    ],
)
def test_slips(fit, options, message):
    with pytest.raises(ValueError, match=message):
        plotted(fit, **options)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["ar1", "ou"])
def test_a_serial_effect_gives_the_defaults_and_the_forecasts(term):
    fit = GLMM.from_formula(f"y ~ x + {term}(t | g)", DATA).fit()
    assert_allclose(plotted(pickle.loads(pickle.dumps(fit))), plotted(fit, DATA.t, DATA.g), 1e-6)
    # The filter inverts the Cholesky factor of the readings' covariance.
    timeline, estimate = fit.model._problem.groupings[0].timeline, fit.serial_parameters.estimate
    rho = estimate.item() if term == "ar1" else np.exp(-1 / estimate.item())
    gaps = abs(timeline.times - timeline.times[:, None])
    covariance = fit.variance_components.iloc[0, 0] ** 2 * rho**gaps
    covariance *= timeline.series == timeline.series[:, None]
    precisions, identity = np.arange(len(gaps)) % 5.0, np.eye(len(gaps))
    factor = np.linalg.cholesky(covariance * np.sqrt(np.outer(precisions, precisions)) + identity)
    errors = _forecast_errors(timeline, fit._components[0], precisions, factor)
    assert_allclose(errors, identity, atol=1e-9)
    fit.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        plotted(fit)


@pytest.mark.slow
def test_it_shows_a_season_that_a_serial_effect_leaves():
    data = panel(np.random.default_rng(0), series=3, times=100, sd=0.4, season=0.4)
    missed, right = (
        plotted(GLMM.from_formula(f"y ~ x + {terms} + ar1(t | g)", data).fit(), lags=6)
        for terms in ("1", "np.sin(t * np.pi / 3)")
    )
    assert missed.correlation[3] < missed.lower[3]
    assert missed.correlation[6] > missed.upper[6]
    assert not is_outside(right)[[3, 6]].any()
