"""Serial effects, against glmmTMB, dense algebra and a filter on a fixed grid."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.tseries.offsets import BMonthEnd, MonthEnd
from scipy import optimize, stats

from cmpmu import GLM, GLMM, BoundaryWarning
from tests.glm.mixed_cases import SERIES, serial_model
from tests.glm.mixed_oracles import dense_poisson_laplace, distance_from_the_top, filter_llf, series

PANEL = series([30, 25, 40, 1, 30], 8.0, 0.7)


def fitted(terms, data=PANEL, nu=1, **options):
    return GLMM.from_formula(f"y ~ x + {terms}", data, nu=nu).fit(progress=False, **options)


def serial_covariance(fit, name, rows):
    sd, parameter = (
        own.loc[name].iloc[0, 0] for own in (fit.variance_components, fit.serial_parameters)
    )
    gaps = abs(np.subtract.outer(*2 * [rows.t.to_numpy()]))
    correlations = parameter**gaps if "ar1" in name else np.exp(-gaps / parameter)
    return sd**2 * correlations * (1 if "| 1" in name else np.equal.outer(*2 * [rows.g.to_numpy()]))


@pytest.fixture(scope="module")
def fit():
    return fitted("ar1(t | g)")


@pytest.mark.parametrize("name", SERIES)
def test_against_glmmtmb(name):
    case = SERIES[name]
    fit, theirs = serial_model(case).fit(nodes=1), case["variance"]["correlated"]
    assert_allclose(fit.llf, case["loglik"], rtol=0, atol=1e-5)
    table = pd.DataFrame(case["coefficients"])
    assert_allclose(fit.params[: table.shape[1]], table.loc["estimate"], atol=1e-4)
    assert_allclose(fit.bse[: table.shape[1]], table.loc["se"], rtol=1e-3)
    found = fit.variance_components["sd"].item(), fit.serial_parameters["estimate"].item()
    assert_allclose(found, [theirs["sd"], theirs.get("rho") or theirs["range"]], rtol=1e-4)
    rows = case["fitted"]["rows"]
    assert_allclose(fit.fittedvalues.iloc[rows], case["fitted"]["mean"], rtol=1e-4)
    errors = fit.get_prediction(which="linear").se[rows]
    assert_allclose(errors, case["fitted"]["link_se_unconditional"], rtol=1e-3)
    if exact := case.get("loglik_exact_at_these_estimates"):
        assert_allclose(fit.model.fit(nodes=25).llf, exact, rtol=0, atol=5e-3)


@pytest.mark.filterwarnings("ignore::cmpmu.BoundaryWarning")
@pytest.mark.parametrize(
    "terms",
    [
        ["ou(t | g)"],
        ["ar1(t | 1)", "(1 | g)"],
        ["ar1(t | g)", "(1 | k)", "(1 | g)"],
        ["ar1(t | g)", "ou(t | 1)"],
        ["ar1(t | 1)", "(1 | g:t)"],
        ["ar1(t | g)", "(1 | t)"],
    ],
)
def test_against_dense_algebra(terms):
    data = pd.concat(
        [series([70, 60], 8.0, -0.6 if "(1 | k)" in terms else 0.8, seed=s) for s in (0, 1)]
    )
    data = data.assign(y=data.y * (1 + data.k % 2) + data.g * 4 + data.t // 9).reset_index(
        drop=True
    )
    fit, covariance = fitted(" + ".join(terms), data, nodes=1), 0
    for name, sd in fit.variance_components["sd"].droplevel("term").items():
        if name in terms:
            covariance += serial_covariance(fit, name, data) if sd else 0
        else:
            covariance += sd**2 * np.equal.outer(
                *2 * [data.groupby(name.split(":")).ngroup().to_numpy()]
            )
    base = fit.predict(which="linear", effects="zero").to_numpy()
    value, modes, _ = dense_poisson_laplace(data.y, base, covariance)
    assert_allclose(fit.llf, value, rtol=0, atol=1e-3)
    assert_allclose(fit.predict(data, "linear"), base + modes, atol=1e-3)


@pytest.mark.parametrize(("lengths", "rho", "points"), [([250], 0.7, 81), ([8] * 50, 0.985, 161)])
def test_rare_counts_take_the_filter(lengths, rho, points):
    data = series(lengths, 0.4, rho, sd=1.2, seed=3)
    fit = fitted("ar1(t | g)", data, nodes=25 if rho > 0.9 else None)
    found = np.r_[fit.params, fit.variance_components["sd"], fit.serial_parameters["estimate"]]

    def llf(params):
        return filter_llf(data, np.insert(params, 2, 1.0), points)

    distance, errors = distance_from_the_top(llf, found)
    assert "by a filter" in " ".join(str(fit.summary()).split())
    assert distance < 0.02
    assert_allclose(fit.llf, llf(found), rtol=0, atol=5e-3)
    assert_allclose(fit.bse, errors[:2], rtol=0.01)


def test_laplace_invents_a_large_nu():
    data = series([1000], 0.25, 0.8, seed=1)
    with pytest.warns(UserWarning, match="nodes=1|tell apart|infinity"):
        assert fitted("ar1(t | 1)", data, None, nodes=1).nu > 8
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*hard to tell apart")
        fit = fitted("ar1(t | 1)", data, None)
    assert abs(fit.nu - 1) < 2 * fit.bse["nu"] < 2


def test_the_limits_of_rho_are_the_profiles(fit):
    start = np.r_[fit.params, fit.variance_components["sd"]]
    data = PANEL.query("g < 2").reset_index(drop=True)
    fit = fitted("ar1(t | g)", data, nodes=25)
    for rho in fit.serial_parameters.iloc[0, 1:3]:
        best = optimize.minimize(
            lambda p, r=rho: -filter_llf(data, [*p[:2], 1, p[2], r], 61), start, tol=1e-2
        )
        assert_allclose(2 * (fit.llf + best.fun), 3.84, atol=0.05)


START = pd.Timestamp("2021-03-01")
TIMES = {
    "floats": (lambda t: t + 0.5, ""),
    "categories": (lambda t: pd.Categorical(t, np.arange(60)[::-1]), ""),
    "days": (lambda t: START + pd.to_timedelta(t, "D"), "day"),
    "objects": (lambda t: (START + pd.to_timedelta(t, "D")).dt.date, "day"),
    "local days": (
        lambda t: (START + pd.to_timedelta(t, "D")).dt.tz_localize("Europe/Paris"),
        "day",
    ),
    "days in UTC": (lambda t: TIMES["local days"][0](t).dt.tz_convert(None), "day"),
    "rounded": (lambda t: t * 0.1 * 10, ""),
    "weeks": (lambda t: START + pd.to_timedelta(7 * t, "D"), "7 days"),
    "hours": (lambda t: pd.to_timedelta(t, "h"), "hour"),
    "month ends": (lambda t: pd.date_range(START, periods=60, freq=MonthEnd())[t], "month"),
    "four weeks": (lambda t: START + pd.to_timedelta(28 * t, "D"), "28 days"),
    "last weekdays": (lambda t: pd.date_range(START, periods=60, freq=BMonthEnd())[t], "month"),
    "months in UTC": (
        lambda t: pd.date_range(START, periods=60, freq="MS", tz="Europe/London").tz_convert(None)[
            t
        ],
        "month",
    ),
    "long periods": (lambda t: pd.period_range(START, periods=60, freq="2M")[t], "period (2M)"),
    "years": (lambda t: pd.date_range(START, periods=60, freq="YS")[t], "12 months"),
    "periods": (lambda t: pd.period_range(START, periods=60, freq="Q")[t], "period (Q-DEC)"),
}


@pytest.mark.parametrize("name", TIMES)
def test_time_of_any_type_in_any_order(fit, name):
    (convert, unit), new = TIMES[name], pd.DataFrame({"g": 0, "t": [3, 31, 35], "x": 0})
    data = PANEL.sort_values("x")
    other = fitted("ar1(0 + t | g)", data.assign(t=convert(data.t)))
    assert_allclose(other.llf, fit.llf)
    assert other.serial_parameters["unit"].item() == unit
    assert_allclose(*(own.serial_parameters["estimate"] for own in (other, fit)), rtol=1e-4)
    other.remove_data()
    stored = pickle.loads(pickle.dumps(other))
    assert_allclose(stored.predict(new.assign(t=convert(new.t))), fit.predict(new), rtol=1e-4)


def test_ou_is_ar1_on_whole_steps(fit):
    dates = pl.from_pandas(PANEL.assign(t=START + pd.to_timedelta(2 * PANEL.t, "D")))
    other = fitted("ou(t | g)", dates)
    assert_allclose(other.llf, fit.llf)
    ranges, rhos = (own.serial_parameters.iloc[0, :3].astype(float) for own in (other, fit))
    assert_allclose(np.exp(-2 / ranges), rhos, atol=1e-3)
    even = fitted("ar1(t | g)", PANEL.assign(t=1000 * PANEL.t))
    assert_allclose(even.serial_parameters.iloc[0, :3].astype(float) ** 1000, rhos, atol=1e-3)


@pytest.mark.parametrize("term", ["ar1(t | g)", "ou(t | g)"])
def test_forecasts_against_a_normal_conditional(term):
    """With large counts the effects are normal given them."""
    data = series([30, 25], 3000.0, 0.8 if "ou" in term else -0.8, sd=0.05)
    fit, gap = fitted(term, data), np.setdiff1d(range(25), data.t[data.g == 1])[1]
    new = pd.DataFrame({"g": [0, 0, 0, 0, 1, 1], "t": [30, 31, 34, 90, -2, gap], "x": 0.0})
    whole, n = serial_covariance(fit, term, pd.concat([data, new])), len(data)
    base = fit.predict(which="linear", effects="zero").to_numpy()
    _, modes, posterior = dense_poisson_laplace(data.y, base, whole[:n, :n])
    weights = np.linalg.solve(whole[:n, :n], whole[:n, n:]).T
    covariance = whole[n:, n:] + weights @ (posterior - whole[:n, :n]) @ weights.T
    mean = np.exp(fit.params["Intercept"] + weights @ modes + np.diag(covariance) / 2)
    assert_allclose(fit.predict(new), mean, rtol=2e-4)
    spread = np.outer(mean, mean) * np.expm1(covariance) + np.diag(mean)
    assert_allclose(fit.predict(new, "variance"), np.diag(spread), rtol=2e-3)
    draws = fit.simulate(new, 1000, 0)
    assert_allclose(draws.mean(axis=1), mean, rtol=6e-3)
    assert_allclose(np.cov(draws), spread, atol=0.12 * spread.max())
    table = fit.get_prediction(new[:4]).summary_frame()
    assert (np.diff(table.mean_ci_upper / table.mean_ci_lower) > 0).all()
    assert_allclose(
        table.obs_ci_upper, stats.norm.isf(0.025, mean, np.sqrt(np.diag(spread)))[:4], rtol=0.02
    )


@pytest.mark.parametrize("gaps", [[2, 2, 2, 1, 2, 2, 2, 3], [5], [2, 2, 3]])
def test_a_negative_rho_behind_gaps(gaps):
    data = series([150] * 3, 20.0, -0.9)
    data = data[data.t.isin(np.cumsum(np.resize(gaps, 150)))]
    assert_allclose(fitted("ar1(t | g)", data).serial_parameters["estimate"], -0.9, atol=0.06)


def test_both_signs_fit_where_one_gap_is_odd():
    data = series([120] * 2, 20.0, 0.9).query("t % 2 == 0 and t < 90 or t == 119")
    with pytest.warns(UserWarning, match=r"a rho of -?0\.\d+ fits nearly as well"):
        fitted("ar1(t | g)", data)


@pytest.mark.filterwarnings("ignore")  # a second peak, or a boundary
@pytest.mark.parametrize("seed", range(4))
def test_the_range_is_the_best_of_its_peaks(seed):
    """Bursts of times see a short range, and the gaps between them a long one."""
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.choice([0.01, 30], 60))
    distances = abs(t - t[:, None])
    effects = rng.multivariate_normal(
        0 * t, 0.25 * np.exp(-distances / 100) + 0.05 * np.exp(-distances / 0.02)
    )
    y = rng.poisson(np.exp(3 + effects))
    fit = GLMM.from_formula("y ~ ou(t | 1)", {"y": y, "t": t}, nu=1).fit(nodes=1)
    for length, sd in itertools.product([0.03, 0.3, 3, 30, 100], [0.4, 0.55]):
        value = dense_poisson_laplace(y, fit.params.item(), sd**2 * np.exp(-distances / length))[0]
        assert value < fit.llf + 1e-3


def test_large_counts_at_a_correlation_of_one():
    rng, (g, t) = np.random.default_rng(0), np.indices((6, 50)).reshape(2, -1)
    data = {"y": np.round(2e5 * np.exp(rng.normal(size=6))[g]), "g": g, "t": t, "x": t % 2}
    with pytest.warns(BoundaryWarning, match="is a random intercept"):
        serial = fitted("ar1(t | g)", data)
    constant = fitted("(1 | g)", data)
    assert_allclose(serial.llf, constant.llf, rtol=0, atol=0.01)
    assert_allclose(serial.variance_components, constant.variance_components, rtol=0.01)


def test_new_series_and_missing_times(fit):
    new = pd.DataFrame({"g": [9, 9, 9, 0], "t": [0, 0, 1, np.nan], "x": 0.0})
    with pytest.warns(UserWarning, match="3 of 4 rows have a series"):
        found = fit.predict(new)
    assert_allclose(found, [*fit.predict(new[:3], effects="average"), np.nan])
    logs = np.log(fit.simulate(new[:3], 500, 0, effects="new", exposure=1e4))
    assert_allclose(
        np.corrcoef(logs)[0], [1, 1, fit.serial_parameters["estimate"].item()], atol=0.07
    )
    with pytest.raises(ValueError, match="row 0 lies between two"):
        fit.predict(new[:1].assign(g=0, t=0.5))
    with pytest.raises(ValueError, match="use get_prediction"):
        fit.marginal_means(["t", "g"], at={"t": [3, 99]}, effects="fitted")
    with pytest.raises(ValueError, match="fitted as numbers"):
        fit.predict(new[:1].assign(t=START))


def test_comparisons_with_its_limits(fit):
    plain = GLM.from_formula("y ~ x", PANEL, nu=1).fit()
    assert fit.compare_lr_test(plain).df == 2
    constant = fit.compare_lr_test(fitted("(1 | g)"))
    assert_allclose(constant.pvalue, stats.chi2.sf(constant.statistic, 1) / 2)
    with pytest.warns(UserWarning, match="a level for each row"):
        independent = fitted("(1 | g:t)", nodes=1)
    test = fit.compare_lr_test(independent)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 1))
    with pytest.raises(ValueError, match="not nested"):
        fitted("ar1(t | g)", nu=None).compare_lr_test(fitted("ar1(t | 1)"))


def test_boundaries_and_doubts():
    data = pd.DataFrame(
        {"g": np.repeat(range(8), 6), "t": np.tile(range(6), 8), "x": np.tile([0, 1], 24)}
    )
    with pytest.warns(BoundaryWarning, match="is a random intercept"):
        constant = fitted("ar1(t | g)", data.assign(y=3 + 5 * data.g))
    assert_allclose(constant.llf, fitted("(1 | g)", data.assign(y=3 + 5 * data.g)).llf, atol=1e-3)
    with pytest.warns(BoundaryWarning, match="is 0, on its boundary"):
        absent = fitted("ou(t | g)", data.assign(y=5))
    assert_allclose(absent.serial_parameters.iloc[0, :3].astype(float), [np.nan, 0, np.inf])
    with pytest.warns(UserWarning, match="nu and the effect .* hard to tell apart"):
        fitted("ar1(t | 1)", series([300], 6.0, 0.3, sd=0.3, seed=2), None)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("ar1(0 + factor(t) | g)", r"write ar1\(t \| g\)"),
        ("ar1(t + x | g)", r"write ar1\(t \| g\)"),
        ("ou(t || g)", "cannot read"),
        ("ou(t | g + k)", r"write ou\(t \| g\)"),
        ("ar2(t | g)", "cannot read a random effect"),
        ("ar1(x | g)", r"whole steps.*ou\(x \| g\)"),
        ("ar1(t | t)", "cannot also name"),
        ("ar1(k | g:t)", "two different times"),
        ("ar1(t | g) + ar1(t | g)", "twice"),
        ("ar1(text | g)", "pd.to_datetime"),
        ("k:ar1(t | g)", "a term of its own"),
        ("diag(x | g)", r"diag\(\.\.\.\) is not supported.*\|\|"),
        ("(1 | g) + cs(0 + k | g)", r"cs\(\.\.\.\) is not supported"),
    ],
)
def test_bad_terms_say_what_to_write(terms, message):
    with pytest.raises(ValueError, match=message):
        fitted(terms, PANEL.assign(text="May"))
    with pytest.raises(ValueError, match="GLMM"):
        GLM.from_formula("y ~ ar1(t | g)", PANEL)


def test_a_long_series_across_many_levels_is_refused_at_once():
    t = np.arange(60_000)
    with pytest.raises(ValueError, match="too many levels"):
        fitted("ar1(t | 1) + (1 | k)", {"y": t % 3, "x": t % 2, "t": t, "k": t % 2000})
