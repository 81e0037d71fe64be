"""The adjusted profile likelihood, against a general optimiser on its definition."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools import numdiff

from cmpmu import GLM, BoundaryWarning, cmp_mu
from tests.glm.data import KINDS, simulated, suited_to

DATA = simulated(40, seed=3)
FORMULA = "y ~ x + g"


def adjusted(model, nu):
    """The definition, from the distribution's own pmf and variance."""
    x, y = model.exog, model.endog
    beta = sm.GLM(y, x, sm.families.Poisson()).fit().params
    for _ in range(25):  # Fisher scoring
        mu = np.exp(x @ beta)
        variance = cmp_mu.var(mu, nu)
        information = (x.T * mu**2 / variance) @ x
        beta = beta + np.linalg.solve(information, x.T @ ((y - mu) * mu / variance))
    return cmp_mu.logpmf(y, mu, nu).sum() - np.linalg.slogdet(information / 2 / np.pi)[1] / 2


def test_a_constant_nu():
    model = GLM.from_formula(FORMULA, DATA)
    fit = model.fit(reml=True)
    best = optimize.minimize_scalar(lambda nu: -adjusted(model, nu), (0.2, 1, 3))
    assert_allclose([fit.nu, fit.llf], [best.x, -best.fun], rtol=1e-6)
    around = [adjusted(model, fit.nu + step) for step in (-1e-3, 0, 1e-3)]
    assert_allclose(fit.bse["nu"], (-np.diff(around, 2)[0] / 1e-6) ** -0.5, rtol=2e-3)
    assert_allclose(fit.bse[:-1], GLM.from_formula(FORMULA, DATA, nu=fit.nu).fit().bse, rtol=1e-6)
    assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(fit.tvalues), 36))
    assert_allclose(fit.test_poisson().statistic, 2 * (fit.llf - adjusted(model, 1)), rtol=1e-6)
    for end in fit.conf_int_nu(0.1):
        assert_allclose(2 * (fit.llf - adjusted(model, end)), stats.chi2.isf(0.1, 1), rtol=1e-6)
        held = GLM.from_formula("y ~ 0 + g + I(9 * x)", DATA, nu=end).fit()
        assert_allclose(fit.compare_lr_test(held).pvalue, 0.1, rtol=1e-6)


def test_a_formula_for_nu():
    model = GLM.from_formula(FORMULA, DATA, "~ flag")
    fit = model.fit(reml=True)

    def loss(gamma):
        return -adjusted(model, np.exp(model.exog_nu @ gamma))

    gamma = fit.params.to_numpy()[-2:]
    assert_allclose(fit.llf, -loss(gamma), rtol=1e-9)
    assert_allclose(numdiff.approx_fprime(gamma, loss, 1e-4, centered=True), 0, atol=1e-5)
    hessian = numdiff.approx_hess3(gamma, loss, 1e-3)
    assert_allclose(fit.cov_params().iloc[-2:, -2:], np.linalg.inv(hessian), rtol=3e-3)
    assert_allclose(fit.test_poisson().statistic, 2 * (fit.llf + loss(0 * gamma)), rtol=1e-6)
    constant = GLM.from_formula(FORMULA, DATA).fit(reml=True)
    assert_allclose(
        fit.compare_lr_test(constant).statistic, 2 * (fit.llf - constant.llf), rtol=1e-6
    )


def test_estimated_weights_widen_the_errors_as_in_meiers_formula():
    """Two samples of one mean have var = (1 + 4 s (1 - s) (2 / df)) / W, at weight shares s."""
    flag = np.arange(200) % 2
    y = cmp_mu.rvs(1e6, 1 + flag, random_state=0)
    fit = GLM.from_formula("y ~ 1", {"y": y, "flag": flag}, "~ flag").fit(reml=True)
    weights = (fit.mu**2 / fit.predict(which="variance")).groupby(flag).sum()
    share = weights[0] / weights.sum()
    inflation = fit.bse["Intercept"] ** 2 * weights.sum() - 1
    assert_allclose(inflation, 4 * share * (1 - share) * 2 / 99, rtol=0.02)


def test_large_counts_divide_by_the_residual_degrees_of_freedom():
    """They are nearly normal, where REML's variance is RSS / (n - p)."""
    data = DATA.assign(y=cmp_mu.rvs(1e6 * np.exp(0.1 * DATA.x), 0.4, random_state=1))
    model = GLM.from_formula(FORMULA, data)
    assert_allclose(model.fit(reml=True).nu / model.fit().nu, 36 / 40, rtol=1e-5)


def test_different_means_are_compared_by_maximum_likelihood():
    large, small = (GLM.from_formula(formula, DATA) for formula in (FORMULA, "y ~ x"))
    ml, reml = large.fit(), large.fit(reml=True)
    assert_allclose([reml.aic, reml.aicc, reml.bic, reml.llr], [ml.aic, ml.aicc, ml.bic, ml.llr])
    expected = ml.compare_lr_test(small.fit())
    assert_allclose(reml.compare_lr_test(small.fit(reml=True)), expected)
    assert_allclose(ml.compare_lr_test(small.fit(reml=True)), expected)
    assert_allclose(reml.lr_test("g[T.b] = 0, g[T.c] = 0"), expected)
    pd.testing.assert_frame_equal(reml.drop1(), ml.drop1())


@pytest.mark.parametrize("kind", KINDS)
def test_weights_equal_repeats_and_nu_falls(kind):
    data = suited_to(kind, 60)
    model = kind.from_formula(FORMULA, data, freq_weights="w")
    weighted = model.fit(reml=True)
    repeated = kind.from_formula(FORMULA, data.loc[data.index.repeat(data.w)]).fit(reml=True)
    assert_allclose([*weighted.params, weighted.llf], [*repeated.params, repeated.llf], rtol=1e-6)
    assert_allclose(weighted.bse, repeated.bse, rtol=1e-4)
    assert 0.7 < weighted.nu / model.fit().nu < 1


def test_a_level_of_zeros_says_nothing_of_nu():
    data = DATA.assign(y=DATA.y * (DATA.g != "c"))
    with pytest.warns(BoundaryWarning, match="only zeros"):
        fit = GLM.from_formula(FORMULA, data).fit(reml=True)
    rest = GLM.from_formula(FORMULA, data[data.g != "c"]).fit(reml=True)
    assert fit.converged
    assert_allclose(fit.nu, rest.nu, rtol=1e-5)
    assert_allclose(fit.conf_int_nu(), rest.conf_int_nu(), rtol=1e-5)


def test_boundaries_and_refusals():
    wide = {"y": [0, 0, 0, 0, 1, 0, 30, 0, 2, 55]}
    with pytest.warns(BoundaryWarning, match="nu is 0"):
        assert GLM.from_formula("y ~ 1", wide).fit(reml=True).conf_int_nu()[0] == 0
    with pytest.raises(ValueError, match="reml needs more observations"):
        GLM([1, 4], np.eye(2)).fit(reml=True)
    assert not GLM.from_formula(FORMULA, DATA, nu=1).fit(reml=True).reml


def test_the_summary_advises_it_for_few_rows():
    model = GLM.from_formula(FORMULA, DATA)
    assert "reml=True" in str(model.fit().summary())
    assert "reml=True" not in str(GLM.from_formula(FORMULA, simulated()).fit().summary())
    fit = model.fit(reml=True)
    text = " ".join(str(fit.summary()).split())
    assert "reml=True" not in text
    assert f"REML Log-Likelihood: {fit.llf:.4f}" in text
    assert f"on 1 df, p = {fit.test_poisson().pvalue:.3g}" in text


@pytest.mark.parametrize(
    ("mean", "rows", "is_biased"), [(1, 2, True), (20, 2, False), (1, 10, False)]
)
def test_low_counts_in_pairs_get_a_warning(mean, rows, is_biased):
    person = np.repeat(np.arange(150), rows)
    y = np.random.default_rng(0).poisson(mean, person.size)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = GLM.from_formula("y ~ C(person)", {"y": y, "person": person}).fit(reml=True)
    assert any("still overstates nu" in str(w.message) for w in caught) == is_biased
    assert ("GLMM" in str(fit.summary())) == is_biased
