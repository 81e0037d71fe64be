"""Profile intervals, rate ratios, and the tests by simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from cmpmu import GLM, BoundaryWarning, ZeroInflatedGLM
from tests.glm.data import KINDS, simulated, suited_to


@pytest.mark.parametrize("kind", KINDS)
def test_profile_limits_lose_the_right_likelihood(kind):
    model = kind.from_formula("y ~ x", suited_to(kind, 120), "~ z" if kind is GLM else None)
    fit = model.fit()
    limits = fit.conf_int(0.1, method="profile")
    assert limits.index.equals(fit.params.index)
    pd.testing.assert_frame_equal(fit.conf_int(0.1, [1], method="profile"), limits.loc[["x"]])
    for place, end in ((1, 0), (len(limits) - 1, 1)):

        def loss(rest, place=place, value=limits.iloc[place, end]):
            params = np.insert(rest, place, value)
            return -model.loglike(params), -np.delete(model.score(params), place)

        best = optimize.minimize(loss, np.delete(fit.params.to_numpy(), place), jac=True)
        assert_allclose(2 * (fit.llf + best.fun), stats.chi2.isf(0.1, 1), rtol=1e-6)


def test_a_level_of_zeros_has_one_finite_profile_limit():
    data = {"y": [0, 0, 0, 0, 2, 3, 1, 4], "g": list("aaaabbbb")}
    with pytest.warns(BoundaryWarning):
        fit = GLM.from_formula("y ~ 0 + g", data, nu=1).fit()
    # Four Poisson zeros have the log-likelihood -4 mu.
    limits = fit.rate_ratios(method="profile").loc["g[a]", ["lower", "upper"]]
    assert_allclose(limits, [0, stats.chi2.isf(0.05, 1) / 8], rtol=1e-6)


def test_after_reml_a_profile_holds_nu_and_uses_t():
    data = simulated(30)
    fit = GLM.from_formula("y ~ x", data).fit(reml=True)
    held = GLM.from_formula("y ~ x", data, nu=fit.nu).fit()
    for end in fit.conf_int(method="profile").loc["x"]:
        assert_allclose(
            held.lr_test(f"x = {end}").statistic, stats.t.isf(0.025, 28) ** 2, rtol=1e-6
        )


@pytest.mark.parametrize("kind", KINDS)
def test_rate_ratios_and_aicc(kind):
    data = suited_to(kind)
    fit = kind.from_formula("y ~ x + flag", data).fit()
    ratios = fit.rate_ratios(0.1)
    assert ratios.index.tolist() == ["Intercept", "x", "flag"]
    mu = fit.predict({"x": [0, 1], "flag": False}, "mu")
    assert_allclose(ratios.ratio[:2], [mu[0], mu[1] / mu[0]])
    assert_allclose(ratios[["lower", "upper"]], np.exp(fit.conf_int(0.1)[:3]))
    n, k = len(data), len(fit.params)
    assert_allclose(fit.aicc, -2 * fit.llf + 2 * k * n / (n - k - 1))


def test_rate_ratios_need_the_log_link():
    with pytest.raises(ValueError, match="log link"):
        GLM.from_formula("y ~ x", simulated(), link="sqrt").fit().rate_ratios()


def test_dispersion_against_the_chi_square_of_large_poisson_counts():
    y = stats.poisson.rvs(400, size=30, random_state=1)
    test = GLM.from_formula("y ~ 1", {"y": y}, nu=1).fit().test_dispersion(299, "greater")
    assert_allclose(test.statistic, y.var(ddof=1) / y.mean())
    assert_allclose(test.pvalue, stats.chi2.sf(29 * test.statistic, 29), atol=0.07)


def test_misfits_are_found_on_their_own_side():
    narrow = GLM.from_formula("y ~ x + g", simulated(nu=3), nu=1, exposure="hours").fit()
    assert narrow.test_dispersion(39, "less").pvalue == 1 / 40
    assert narrow.test_dispersion(39, "greater").pvalue == 1
    data = simulated(zeros=0.2)
    fit = GLM.from_formula("y ~ x", data, exposure="hours").fit()
    test = fit.test_zeros(39)
    assert test.pvalue == 2 / 40
    assert_allclose(test.statistic, (data.y == 0).sum() / fit.predict(which="prob")[0].sum())
    assert (
        ZeroInflatedGLM.from_formula("y ~ x", data, exposure="hours").fit().test_zeros(39).pvalue
        > 0.1
    )


@pytest.mark.parametrize("kind", KINDS)
def test_simulations_are_seeded_and_weights_equal_repeats(kind):
    data = suited_to(kind, 60)
    weighted = kind.from_formula("y ~ x", data, freq_weights="w").fit()
    repeated = kind.from_formula("y ~ x", data.loc[data.index.repeat(data.w)]).fit()
    assert_allclose(weighted.test_dispersion(9), repeated.test_dispersion(9), rtol=1e-6)
    if kind in KINDS[1::2]:  # these have the right number of zeros by construction
        assert_allclose(weighted.test_zeros(9), 1)


def test_simulations_refuse_bad_input():
    data = pd.DataFrame({"y": [1, 4, 2, 7], "w": [1.5, 1, 1, 1]})
    with pytest.warns(UserWarning, match="not whole"):
        fit = GLM.from_formula("y ~ 1", data, freq_weights="w").fit()
    for options, message in (
        ({}, "whole freq_weights"),
        ({"alternative": "up"}, "alternative"),
        ({"simulations": 0}, "simulations"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.test_zeros(**options)
