"""A smooth's table, against mgcv in tests/reference/smooth_values.R and against predictions."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cmpmu import GLM, GLMM, HurdleGLM

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "smooth_values.json").read_text())
DATA, AT = pd.DataFrame(REFERENCE["data"]), pd.DataFrame(REFERENCE["at"])
FIGURES = ["value", "se", "lower", "upper"]


def poisson(terms, data=DATA, **options):
    return GLM.from_formula(f"y ~ {terms}", data, nu=1).fit(**options)


@pytest.fixture(scope="module")
def fit():
    return poisson("s(x, k=7)")


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case["term"])
def test_against_mgcv(case):
    fit = GLM.from_formula(case["formula"], DATA, nu=1).fit()
    for slope, right in ((False, case["values"]), ("x", case["slopes"])):
        table = fit.smooth_values(case["term"], AT, slope=slope)
        assert_allclose((table.value - right["value"]) / table.se, 0, atol=0.01)
        assert_allclose(table.se, right["se"], rtol=5e-3)  # the smoothness adds up to 7%
        assert_allclose(table.upper - table.value, stats.norm.isf(0.025) * table.se)


def test_the_default_grid(fit):
    table = fit.smooth_values("s(x)")
    assert list(table) == ["x", *FIGURES]
    assert_allclose(table.x, np.linspace(DATA.x.min(), DATA.x.max(), 100))
    assert_allclose(table.value + fit.params["Intercept"], fit.predict(table, "linear"))
    surface = poisson("te(x, z, k=3)").smooth_values("te(x, z)", simultaneous=True)
    assert list(surface) == ["x", "z", *FIGURES]
    assert len(surface.groupby(["x", "z"])) == len(surface) == 900


@pytest.mark.parametrize("use_t", [False, True])
def test_a_simultaneous_band_covers_draws_of_the_coefficients(use_t):
    fit, rng = poisson("s(x, k=7)", DATA[:20], use_t=use_t), np.random.default_rng(1)
    table = fit.smooth_values("s(x)", simultaneous=True, alpha=0.1)
    root = np.linalg.cholesky(fit.cov_params().to_numpy()[1:, 1:])
    errors = fit.design_matrix(table).to_numpy()[:, 1:] @ root @ rng.normal(size=(6, 20000))
    if use_t:
        errors /= np.sqrt(rng.chisquare(fit.df_resid, 20000) / fit.df_resid)
    is_covered = (table.upper - table.value).to_numpy() >= abs(errors).T
    assert_allclose(is_covered.all(axis=1).mean(), 0.9, atol=0.007)  # three standard errors
    assert table.equals(fit.smooth_values("s(x)", simultaneous=True, alpha=0.1))
    one = [fit.smooth_values("s(x)", {"x": 0.3}, simultaneous=flag) for flag in (False, True)]
    assert_allclose(*one)


def test_dates_and_periods(fit):
    start = pd.Timestamp("2020-01-01", tz="Europe/Paris")
    by_day = poisson("s(day, k=7)", DATA.assign(day=start + pd.to_timedelta(1000 * DATA.x, "D")))
    days = start + pd.to_timedelta([300, 600], "D")
    table = by_day.smooth_values("s(day)", {"day": days}, slope=True)
    assert table.day.tolist() == days.tolist()
    right = fit.smooth_values("s(x)", {"x": [0.3, 0.6]}, slope=True)
    assert_allclose(1000 * table[FIGURES], right[FIGURES], rtol=1e-4)
    assert by_day.smooth_values("s(day)").day.dt.tz == start.tz
    with pytest.raises(ValueError, match="must hold times"):
        by_day.smooth_values("s(day)", {"day": ["2020-05-01"]})
    months = pd.period_range("2020-01", periods=12, freq="M")
    by_month = poisson("s(month, k=5)", DATA.assign(month=months[(12 * DATA.x).astype(int)]))
    table = by_month.smooth_values("s(month)")
    assert table.month.tolist() == months.tolist()
    assert_allclose(table.value + by_month.params["Intercept"], by_month.predict(table, "linear"))


def test_a_computed_variable_and_a_name_that_is_taken(fit):
    logged = poisson("s(np.log(value), k=7)", DATA.assign(value=np.exp(DATA.x)))
    right = fit.smooth_values("s(x)", {"x": [0.3, 0.6]})
    for at in ({"value": np.exp([0.3, 0.6])}, {"np.log(value)": [0.3, 0.6]}):
        table = logged.smooth_values("s(np.log(value))", at)
        assert_allclose(table[FIGURES], right[FIGURES], rtol=1e-4)
    assert list(logged.smooth_values("s(np.log(value))", {"value": 2})) == ["value_", *FIGURES]
    with pytest.raises(ValueError, match="must be finite"):
        logged.smooth_values("s(np.log(value))", {"value": -1})


@pytest.mark.slow
def test_smooths_of_nu_and_of_zeros():
    data = DATA.assign(y=DATA.y * (np.sin(DATA.index**2.0) < DATA.z))
    fit = HurdleGLM.from_formula(
        "y ~ s(x, k=6)", data, "~ s(z, k=4)", formula_zi="~ s(z, k=4)"
    ).fit()
    nu, pi = fit.predict(AT, "nu"), fit.predict(AT, "pi")
    for prefix, linear in (("nu_", np.log(nu)), ("zi_", np.log(pi / (1 - pi)))):
        table = fit.smooth_values(f"{prefix}s(z)", AT)
        assert_allclose(table.value + fit.params[f"{prefix}Intercept"], linear)


@pytest.mark.slow
def test_a_mixed_fit_without_its_rows():
    data = DATA.assign(site=(8 * DATA.z).astype(int))
    fit = GLMM.from_formula("y ~ s(x, k=6) + (1 | site)", data).fit(reml=True, use_t=True)
    contrasts = fit.design_matrix(AT).assign(Intercept=0.0).to_numpy()
    band = fit.smooth_values("s(x)", slope=True, simultaneous=True)
    limits = fit.t_test(contrasts).conf_int()
    fit.remove_data()
    small = pickle.loads(pickle.dumps(fit))
    assert_allclose(small.smooth_values("s(x)", AT)[["lower", "upper"]], limits)
    assert_allclose(small.smooth_values("s(x)", slope=True, simultaneous=True), band)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"term": "x"}, r"one of \['s\(x\)'\]"),
        ({"at": {"X": [1]}}, "needs the column 'x'"),
        ({"at": {"x": [1], "g": ["a"]}}, "depends only on"),
        ({"at": {"x": [1, 2], "z": [1]}}, "equally long"),
        ({"at": {"x": []}}, "at least one point"),
        ({"at": {"x": [np.nan]}}, "no missing value"),
        ({"at": {"x": ["low"]}}, "must hold numbers"),
        ({"at": [1, 2]}, "a frame or a dict"),
        ({"slope": "z"}, "slope must name"),
        ({"alpha": 95}, "alpha"),
    ],
)
def test_slips(fit, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit.smooth_values(**{"term": "s(x)"} | options)
