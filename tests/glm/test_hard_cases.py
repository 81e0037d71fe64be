"""A fit converges, or says why."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from cmpmu import GLM, BoundaryWarning, HurdleGLM, TruncatedGLM, ZeroInflatedGLM, cmp_mu
from tests.glm.data import simulated


@pytest.mark.parametrize("scale", [1e6, 1e-6, 1e100])
def test_scale_of_a_covariate_does_not_matter(scale):
    data = simulated()
    plain = GLM.from_formula("y ~ x + z", data, "~ x").fit()
    scaled = GLM.from_formula(
        "y ~ x + z", data.assign(x=data.x * scale, z=data.z / scale), "~ x"
    ).fit()
    assert_allclose(scaled.llf, plain.llf, rtol=1e-12)
    assert_allclose(scaled.tvalues, plain.tvalues, rtol=1e-7)
    assert_allclose(
        scaled.wald_test("x = 0, z = 0").statistic, plain.wald_test("x = 0, z = 0").statistic
    )
    assert_allclose(scaled.lr_test("x = 0, z = 0"), plain.lr_test("x = 0, z = 0"))


def test_a_raw_year_and_its_square():
    data = simulated().assign(year=lambda d: np.round(2005 + 3 * d.x).astype("int16"))
    raw = GLM.from_formula("y ~ year + I(year**2)", data).fit()
    centred = GLM.from_formula("y ~ year + I(year**2)", data.assign(year=data.year - 2005)).fit()
    assert_allclose(raw.llf, centred.llf, rtol=1e-10)
    assert_allclose(raw.tvalues[-2:], centred.tvalues[-2:], rtol=1e-7)
    assert_allclose(
        raw.get_prediction().summary_frame(), centred.get_prediction().summary_frame(), rtol=1e-7
    )


@pytest.mark.parametrize(
    ("level", "nu"), [(3e4, 1e-4), (3e4, 0.02), (3e4, 5), (3e4, 5e3), (1e9, 1), (0.05, 1)]
)
def test_counts_of_any_size(level, nu):
    x = np.random.default_rng(0).normal(size=3000)
    y = cmp_mu.rvs(level * np.exp(0.5 * x), nu, random_state=1)
    fit = GLM(y, sm.add_constant(x)).fit()
    assert (abs(fit.params - [np.log(level), 0.5, nu]) < 4 * fit.bse).all()


def test_wider_than_geometric():
    data = sm.datasets.randhie.load_pandas()
    exog = sm.add_constant(data.exog)
    with pytest.warns(BoundaryWarning, match="nu is 0.*HC0.*negative binomial"):
        fit, robust = (GLM(data.endog, exog).fit(cov_type=kind) for kind in ("nonrobust", "HC0"))
    geometric = sm.GLM(data.endog, exog, sm.families.NegativeBinomial(alpha=1.0))
    assert (fit.nu, fit.converged, fit.at_boundary) == (0, True, ("nu",))
    assert_allclose(fit.params[:-1], geometric.fit(tol=1e-13).params, rtol=1e-5)
    assert_allclose(robust.bse[:-1], geometric.fit(cov_type="HC0", tol=1e-13).bse, rtol=1e-5)


@pytest.mark.parametrize(
    ("response", "formula"),
    [
        ("1 * flag", "y ~ x"),
        ("1 * (y > 2)", "y ~ g"),
        ("0 * y + 5", "y ~ 1"),
        ("0 * y + 5", "y ~ x + g"),
        ("0 * y + 1", "y ~ x"),
        ("0 * y + 40000", "y ~ x"),
        ("3 + flag", "y ~ x + g"),
    ],
)
def test_nu_runs_to_infinity(response, formula):
    data = simulated()
    data["y"] = data.eval(response)
    with pytest.warns(BoundaryWarning, match="nu runs to infinity"):
        fit = GLM.from_formula(formula, data).fit()
    assert np.isfinite([*fit.params, *fit.bse, *fit.resid_pearson, fit.deviance]).all()
    assert_allclose(fit.llf, np.log1p(-abs(fit.resid_response)).sum(), atol=1e-4)


@pytest.mark.parametrize(
    ("level", "named"), [("c", ("g[T.c]",)), ("a", ("Intercept", "g[T.b]", "g[T.c]"))]
)
def test_a_level_with_only_zeros(level, named):
    data = simulated()
    data.loc[data.g == level, "y"] = 0
    with pytest.warns(BoundaryWarning, match=r"only zeros.*g\[T\.c\]"):
        fit = GLM.from_formula("y ~ x + g", data).fit()
    rest = GLM.from_formula("y ~ x + g", data[data.g != level]).fit()
    assert fit.at_boundary == named
    assert_allclose(
        [fit.llf, fit.nu, fit.params["x"], fit.bse["x"]],
        [rest.llf, rest.nu, rest.params["x"], rest.bse["x"]],
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("counts", "cause"), [([3, 4], "infinity"), ([4], "infinity"), ([0, 0, 0, 0, 40], "0")]
)
def test_a_level_whose_nu_runs_off(counts, cause):
    data = simulated()
    data.loc[data.g == "b", "y"] = np.resize(counts, (data.g == "b").sum())
    with pytest.warns(BoundaryWarning, match=rf"nu runs to {cause} .*nu_g\[T\.b\]"):
        fit = GLM.from_formula("y ~ g", data, "~ g").fit()
    assert fit.at_boundary == ("nu_g[T.b]",)
    assert_allclose(fit.nu[data.g == "a"], cmp_mu.fit(data.y[data.g == "a"])[1], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + z + I(x - 2 * z)", {}, r"'I\(x - 2 \* z\)' is collinear with \['x', 'z'\]"),
        ("y ~ I(0 * x)", {}, "all zero"),
        ("y ~ x", {"formula_nu": "~ z + I(3 * z)"}, r"nu_z.*dispersion"),
        ("y ~ C(x) + z", {}, r"more columns \(301\) than rows \(300\)"),
        ("I(0 * y) ~ x", {}, "all counts are zero"),
        ("y ~ 0 + x", {"link": "identity"}, "no start"),
    ],
)
def test_designs_that_cannot_be_fitted(formula, options, message):
    with pytest.raises(ValueError, match=message):
        GLM.from_formula(formula, simulated(), **options).fit()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("y", -1, "'y' must be counts"),
        ("y", 2.5, "'y' must be counts"),
        ("y", np.inf, "'y' must be counts"),
        ("hours", 0, "'hours'.* above 0"),
        ("w", -1, "'w'"),
        ("x", np.inf, "'x' must be finite"),
        ("z", -np.inf, "offset.*'z'"),
    ],
)
def test_bad_values_name_their_column_and_row(column, value, message):
    data = simulated().astype({"y": float}).rename(index=lambda i: f"firm {i}")
    data.loc[["firm 7", "firm 9"], column] = value
    with pytest.raises(ValueError, match=f"{message}.*row 'firm 7'"):
        GLM.from_formula("y ~ x", data, offset="z", exposure="hours", freq_weights="w")


def test_binary_data_warns_even_where_nu_is_finite():
    with pytest.warns(BoundaryWarning, match="all 0 or 1"):
        GLM.from_formula("I(1 * (y > 2)) ~ x", simulated()).fit()


def test_says_why_it_stopped():
    data = simulated()
    with pytest.warns(ConvergenceWarning, match="1 iterations"):
        assert not GLM.from_formula("y ~ x", data, "~ x").fit(maxiter=1).converged
    data.loc[data.g == "c", "y"] = 0
    with pytest.warns(BoundaryWarning, match=r"mean reached 0.*g\[T\.c\]"):
        GLM.from_formula("y ~ g", data, link="identity").fit()


@pytest.mark.parametrize("kind", [GLM, TruncatedGLM, ZeroInflatedGLM, HurdleGLM])
def test_small_random_problems_converge_or_warn(kind):
    rng = np.random.default_rng(0)
    for _ in range(40):
        rows = rng.choice([8, 20, 60])
        exog = sm.add_constant(rng.normal(size=(rows, 2)))
        mu, nu = np.exp(exog @ rng.normal([1, 0, 0], [2, 0.5, 0.5])), np.exp(rng.normal(0, 2))
        y = cmp_mu.rvs(mu, nu, random_state=rng)
        y[:3] += 1
        y = y + (y == 0) * (kind is TruncatedGLM)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = kind(y, exog, exog[:, :2] if rng.random() < 0.3 else None).fit()
        assert {w.category for w in caught} <= {BoundaryWarning}
        assert np.isfinite([*fit.params, *fit.bse]).all()
        assert fit.converged or caught
        if kind is GLM:
            assert fit.llf >= cmp_mu.logpmf(y, mu, nu).sum()
