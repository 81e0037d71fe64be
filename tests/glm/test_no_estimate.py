"""What rests on a coefficient without a finite estimate is open, and nothing else changes."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from cmpmu import GLM, GLMM, BoundaryWarning, HurdleGLM, ZeroInflatedGLM
from tests.glm.data import sparse_from, wide


def with_zeros(*sites):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"site": list("abcd") * 24, "dose": ["low"] * 48 + ["high"] * 48})
    data["block"] = np.arange(96) // 4 % 6
    y = rng.poisson(5 * np.exp(rng.normal(0, 0.4, 6)[data.block]))
    return data.assign(y=y * ~data.site.isin(sites))


def quiet_fit(model, **options):
    with pytest.warns(BoundaryWarning, match="no finite estimate"):
        return model.fit(**options)


FITS = {
    "plain": lambda data: (GLM.from_formula("y ~ site + dose", data), {}),
    "robust": lambda data: (GLM.from_formula("y ~ site + dose", data), {"cov_type": "HC0"}),
    "dask": lambda data: (GLM.from_formula("y ~ site + dose", dd.from_pandas(data, 2)), {}),
    "mixed": lambda data: (GLMM.from_formula("y ~ site + dose + (1 | block)", data), {}),
}


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize("site", ["a", "c"])
def test_marginal_means(kind, site):
    data = with_zeros(site)
    (model, options), others = FITS[kind](data), sorted(set("abcd") - {site})
    fit = quiet_fit(model, **options)
    right = FITS[kind](data[data.site != site])[0].fit(**options)
    with pytest.warns(BoundaryWarning, match="2 of these means, first 'high', have no estimate"):
        means = fit.marginal_means("dose")
    assert_allclose(means.table[["mean", "lower", "upper"]], [[np.nan, 0, np.inf]] * 2)
    expected = right.marginal_means("dose")
    assert_allclose(means.pairwise(), expected.pairwise(), rtol=1e-3)
    assert_allclose(fit.marginal_means("dose", at={"site": others}).table, expected.table, 1e-3)
    by_site = fit.marginal_means("site").table
    assert_allclose(by_site.loc[site, ["mean", "lower", "upper"]], [0, 0, np.inf], atol=1e-5)
    assert_allclose(by_site.loc[others], right.marginal_means("site").table, rtol=1e-3)
    assert fit.pvalues["site[T.c]"] > 0.9


def test_two_levels_of_zeros_have_no_ratio():
    fit = quiet_fit(GLM.from_formula("y ~ site", with_zeros("a", "b")), cov_type="HC0")
    ratios = fit.marginal_means("site").pairwise()
    assert_allclose(ratios["ratio"][:2], [np.nan, 0], atol=1e-6)
    assert np.isinf(ratios["upper"]).tolist() == [True] * 5 + [False]


@pytest.mark.parametrize("level", ["L0000", "L0007"])
def test_one_level_among_many(level):
    data = wide(levels=300)
    data.loc[data.g == level, "y"] = 0
    with sparse_from(0):
        fit = quiet_fit(GLM.from_formula("y ~ g + kind", data), cov_type="HC0")
    with pytest.warns(BoundaryWarning, match="no estimate"):
        assert fit.marginal_means("kind").table["mean"].isna().all()
    assert np.isinf(fit.marginal_means("g").table["upper"]).sum() == 1


@pytest.mark.parametrize("is_mixed", [False, True])
@pytest.mark.parametrize(
    ("sites", "is_open"),
    [
        ("c", [[0, 0], [0, 0], [1, 0], [0, 0]]),
        ("a", [[1, 0], [0, 1], [0, 1], [0, 1]]),
        ("ac", [[1, 0], [0, 1], [1, 1], [0, 1]]),
    ],
)
def test_profile_limits(sites, is_open, is_mixed):
    model, more = (GLMM, " + (1 | block)") if is_mixed else (GLM, "")
    fit = quiet_fit(model.from_formula(f"y ~ site{more}", with_zeros(*sites), nu=1))
    limits = fit.conf_int(method="profile").to_numpy()
    assert np.isinf(limits).tolist() == is_open
    assert not np.isnan(limits).any()


def test_the_finite_limit_in_closed_form():
    data = with_zeros("a")
    fit = quiet_fit(GLM.from_formula("y ~ site", data, nu=1))
    total, loss = data.y[data.site == "b"].sum(), stats.chi2.isf(0.05, 1) / 2
    lower = optimize.brentq(lambda log: total * np.log1p(np.exp(-log)) - loss, 0, 20)
    assert_allclose(fit.conf_int(method="profile").loc["site[T.b]"], [lower, np.inf], rtol=1e-6)


def test_profile_limits_of_a_zero_part():
    data = with_zeros()
    data["y"] = (data.y + 1) * ((data.site == "a") | (data.block > 1))
    fit = quiet_fit(HurdleGLM.from_formula("y ~ 1", data, formula_zi="~ site", nu=1))
    with warnings.catch_warnings(action="error"):
        limits = fit.conf_int(cols=[1, 2], method="profile")
    assert np.isinf(limits).to_numpy().tolist() == [[True, False], [False, True]]


def test_an_average_of_two_cells_is_no_zero():
    data = with_zeros()
    data.loc[(data.site == "b") & (data.dose == "low"), "y"] = 0
    fit = quiet_fit(GLM.from_formula("y ~ site * dose", data, nu=1))
    with pytest.warns(BoundaryWarning, match="1 of these means, first 'b'"):
        assert fit.marginal_means("site").table["mean"].isna().tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize("options", [{"reml": True}, {"cov_type": "HC0"}])
def test_a_joint_test_does_not_depend_on_the_baseline(options):
    data = with_zeros("a")
    first, second = (
        quiet_fit(GLM.from_formula("y ~ site + dose", rows), **options).wald_test_terms().table
        for rows in (data, data.assign(site=data.site.replace("a", "z")))
    )
    assert_allclose(
        *(t.loc["site", ["statistic", "df_constraint"]].astype(float) for t in (first, second)),
        rtol=1e-3,
    )


def test_either_part_can_give_a_level_its_zeros():
    data = with_zeros("c").assign(y=lambda rows: rows.y * (rows.index % 7 > 0))
    fit = quiet_fit(ZeroInflatedGLM.from_formula("y ~ site", data, formula_zi="~ site", nu=1))
    limits = fit.conf_int(cols=[2, 6], method="profile")
    assert limits.to_numpy().tolist() == [[-np.inf, np.inf]] * 2
