"""Fits against the reference values, statsmodels, and their own invariances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.numdiff import approx_fprime

from cmpmu import GLM, HurdleGLM, TruncatedGLM, ZeroInflatedGLM, cmp_mu
from tests.glm.data import simulated
from tests.support import GLM_FITS, dataset

LINKS = sm.families.links


@pytest.mark.parametrize("name", GLM_FITS)
def test_reference_fits(name):
    reference = GLM_FITS[name]
    fit = GLM.from_formula(
        reference["formula"], dataset(reference["data"]), reference["formula_nu"]
    ).fit()
    assert fit.converged
    assert_allclose(fit.llf, reference["llf"], atol=1e-6, rtol=0)
    ours, expected = pd.concat([fit.params, fit.bse], axis=1), dict(reference["beta"])
    if reference["formula_nu"]:
        expected |= {f"nu_{term}": pair for term, pair in reference["log_nu"].items()}
    else:
        ours.loc["nu"] = np.log(fit.nu), fit.bse["nu"] / fit.nu
        expected["nu"] = reference["log_nu"]["Intercept"]
    assert len(ours) == len(expected)
    assert_allclose(ours.loc[list(expected)], list(expected.values()), rtol=1e-5, atol=1e-7)
    assert_allclose([fit.aic, fit.deviance], [reference["aic"], reference["deviance"]], rtol=1e-6)
    assert_allclose(fit.llf - fit.test_poisson().statistic / 2, reference["poisson_llf"], rtol=1e-9)
    first = fit.fittedvalues[0], fit.predict(which="variance")[0], fit.leverage[0]
    assert_allclose(first, list(reference["first_row"].values()), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    "link", [LINKS.Log(), LINKS.Identity(), LINKS.Sqrt(), LINKS.InversePower()]
)
@pytest.mark.parametrize("nu", [0, 1])
def test_fixed_nu_is_a_statsmodels_glm(link, nu):
    data = simulated().assign(y=lambda d: d.y + 3)
    family = (
        sm.families.Poisson(link, check_link=False)
        if nu
        else sm.families.NegativeBinomial(link, 1.0, check_link=False)
    )
    options = {"offset": data.hours / 50, "freq_weights": data.w + 1}
    peer = smf.glm("y ~ g + x", data, family=family, **options).fit(
        tol=1e-13, tol_criterion="params"
    )
    ours = GLM.from_formula("y ~ g + x", data, link=link, nu=nu, **options).fit()
    for name in (
        "params",
        "bse",
        "llf",
        "aic",
        "deviance",
        "df_resid",
        "df_model",
        "fittedvalues",
        "resid_pearson",
        "resid_deviance",
    ):
        assert_allclose(
            getattr(ours, name), getattr(peer, name), rtol=1e-6, atol=1e-8, err_msg=name
        )
    assert_allclose(ours.bic, peer.bic_llf)


@pytest.mark.parametrize("link", ["identity", "sqrt"])
def test_other_links_reach_the_maximum_of_the_plain_likelihood(link):
    data = simulated().assign(y=lambda d: d.y + 2)
    fit = GLM.from_formula("y ~ x", data, link=link, exposure="hours").fit()

    def loss(p):
        return -cmp_mu.logpmf(
            data.y, data.hours * (p[0] + p[1] * data.x) ** (1 + (link == "sqrt")), p[2]
        ).sum()

    found = optimize.minimize(loss, fit.params * 1.05, method="Nelder-Mead", tol=1e-9)
    assert_allclose(fit.params, found.x, rtol=1e-5)


def model_of(kind, data, **options):
    data = data[data.y > 0] if kind is TruncatedGLM else data
    zero_part = {"formula_zi": "~ z"} if kind in (ZeroInflatedGLM, HurdleGLM) else {}
    return kind.from_formula("y ~ x + g", data, **zero_part, **options)


each_kind = pytest.mark.parametrize("kind", [GLM, TruncatedGLM, ZeroInflatedGLM, HurdleGLM])


@each_kind
@pytest.mark.parametrize("options", [{}, {"formula_nu": "~ z"}, {"link": "sqrt"}])
def test_derivatives_against_finite_differences(kind, options):
    model = model_of(kind, simulated(zeros=0.2), exposure="hours", freq_weights="w", **options)
    params = (
        np.linspace(1.2, 0.2, len(model.exog_names))
        * np.r_[1, 0.1, np.ones(len(model.exog_names) - 2)]
    )
    assert_allclose(
        model.score(params), approx_fprime(params, model.loglike, 1e-4, centered=True), rtol=1e-6
    )
    assert_allclose(
        model.hessian(params),
        approx_fprime(params, model.score, 1e-4, centered=True),
        rtol=1e-5,
        atol=1e-5,
    )
    assert_allclose(model.score_obs(params).sum(0), model.score(params))
    assert_allclose(model.loglikeobs(params).sum(), model.loglike(params))


@each_kind
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_weights_equal_repeated_rows(kind, cov_type):
    data = simulated(zeros=0.2).assign(school=np.arange(300) % 17)
    options = {
        "cov_type": cov_type,
        "cov_kwds": {"groups": "school"} if cov_type == "cluster" else None,
    }
    weighted = model_of(kind, data, freq_weights="w").fit(**options)
    repeated = model_of(kind, data.loc[data.index.repeat(data.w)]).fit(**options)
    for name in ("params", "bse", "llf", "bic", "deviance", "df_resid"):
        assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-6, err_msg=name)
    assert_allclose(weighted.test_poisson(), repeated.test_poisson(), rtol=1e-6)
    assert_allclose(weighted.pit_histogram(), repeated.pit_histogram(), rtol=1e-6)
    assert_allclose(weighted.marginal_effects(), repeated.marginal_effects(), rtol=1e-4, atol=1e-8)


def test_exposure_is_a_logged_offset_and_arrays_equal_formulas():
    data = simulated()
    by_formula = GLM.from_formula("y ~ x", data, "~ z", exposure="hours").fit()
    exog, exog_nu = (sm.add_constant(data[name].to_numpy()) for name in "xz")
    by_arrays = GLM(data.y.to_numpy(), exog, exog_nu, offset=np.log(data.hours.to_numpy())).fit()
    assert by_arrays.model.exog_names == ["const", "x1", "nu_const", "nu_x1"]
    assert isinstance(by_arrays.params, np.ndarray)
    assert_allclose(by_arrays.params, by_formula.params, atol=1e-8)
    assert_allclose(by_arrays.nu, by_formula.nu)


def test_many_rows_fit_alike_on_any_number_of_threads(monkeypatch):
    model = GLM.from_formula("y ~ x + g", simulated(40_000), exposure="hours")
    fit = model.fit()
    assert (abs(fit.params - [1, 0.4, 0.3, 0, 1.8]) < 4 * fit.bse).all()
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 1)
    assert model.fit().params.equals(fit.params)
