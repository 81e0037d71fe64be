"""Fits that are long enough to start from a sample, and to take the other short cuts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from cmpmu import GLM, BoundaryWarning, cmp_mu

ROWS = 51_000


def _simulated(columns=4, mean=3.0, nu=1.4):
    rng = np.random.default_rng(columns)
    exog = np.c_[np.ones(ROWS), rng.normal(2, 1, (ROWS, columns - 1))]
    mu = mean * np.exp((exog[:, 1:] - 2) @ rng.normal(0, 0.4 / np.sqrt(columns), columns - 1))
    return cmp_mu.rvs(mu, nu, random_state=rng), exog, rng


def _assert_same_as_from_all_rows(model, monkeypatch, **method):
    quick = model.fit(**method)
    monkeypatch.setattr("cmpmu.glm._fitting.problem._MANY_ROWS", np.inf)
    monkeypatch.setattr("cmpmu.glm._linalg.roots.TALL", np.inf)
    monkeypatch.setattr("cmpmu.glm._linalg.products.TALL", np.inf)
    plain = model.fit(**method)
    assert quick.converged
    np.testing.assert_allclose(quick.params, plain.params, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(quick.bse, plain.bse, rtol=1e-7)
    assert quick.llf == pytest.approx(plain.llf, abs=1e-7)


@pytest.mark.parametrize("zeros", [None, "inflated", "hurdle", "truncated"])
def test_each_family(zeros, monkeypatch):
    y, exog, rng = _simulated()
    y = np.maximum(y, 1) if zeros == "truncated" else y * (rng.random(ROWS) < 0.9)
    options = {"exposure": rng.uniform(0.9, 1.1, ROWS), "freq_weights": rng.integers(0, 40, ROWS)}
    _assert_same_as_from_all_rows(GLM(y, exog, zeros=zeros, **options), monkeypatch)


def test_reml(monkeypatch):
    y, exog, _ = _simulated()
    _assert_same_as_from_all_rows(GLM(y, exog), monkeypatch, reml=True)


def test_a_likelihood_with_kinks(monkeypatch):
    y, exog, _ = _simulated(2, mean=2.0)
    _assert_same_as_from_all_rows(GLM(y, exog, nu=30), monkeypatch)


def test_many_columns(monkeypatch):
    y, exog, _ = _simulated(64)
    _assert_same_as_from_all_rows(GLM(y, exog, exog_nu=exog[:, :2]), monkeypatch)


def test_rare_levels_and_outliers_that_the_sample_misses(monkeypatch):
    y, exog, _ = _simulated()
    exog[:, 3], y[-1] = np.isin(np.arange(ROWS), [7, 8]), 400
    _assert_same_as_from_all_rows(GLM(y, exog), monkeypatch)


def test_a_design_too_ill_conditioned_for_cross_products():
    y, exog, _ = _simulated()
    shifted = exog + np.array([0, 1e7, 0, 0])
    np.testing.assert_allclose(GLM(y, shifted).fit().bse[1:], GLM(y, exog).fit().bse[1:], 1e-6)
    with pytest.raises(ValueError, match=r"collinear|linear combination"):
        GLM(y, np.c_[exog, exog[:, 1] - exog[:, 2]]).fit()


def test_nu_at_zero():
    _, exog, rng = _simulated()
    y = rng.negative_binomial(0.5, 0.2, ROWS)
    with pytest.warns(BoundaryWarning):
        fit = GLM(y, exog).fit()
    geometric = sm.GLM(y, exog, sm.families.NegativeBinomial(alpha=1.0)).fit(tol=1e-12)
    assert fit.llf == pytest.approx(geometric.llf, abs=1e-6)


@pytest.mark.parametrize(("mean", "nu"), [(3, 1.0), (0.2, 0.3), (50, 0.05), (4, 9)])
def test_the_test_against_poisson(mean, nu):
    y, exog, rng = _simulated(mean=mean, nu=nu)
    options = {"exposure": rng.uniform(0.9, 1.1, ROWS), "freq_weights": rng.integers(1, 3, ROWS)}
    fit = GLM(y, exog, **options).fit()
    poisson = sm.GLM(y, exog, sm.families.Poisson(), **options).fit(tol=1e-12)
    assert fit.test_poisson().statistic == pytest.approx(2 * (fit.llf - poisson.llf), abs=1e-6)


def test_dask_takes_few_passes():
    dd = pytest.importorskip("dask.dataframe")
    y, exog, _ = _simulated()
    data = pd.DataFrame({"y": y, "a": exog[:, 1], "b": exog[:, 2]})
    fit = GLM.from_formula("y ~ a + b", dd.from_pandas(data, npartitions=3)).fit()
    assert fit.model._rows.dask.passes.count <= 7
    np.testing.assert_allclose(fit.params, GLM.from_formula("y ~ a + b", data).fit().params, 1e-9)
