"""Nested factors, and a control beside a factorial. The reference is one factor of the cells."""

import pickle
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cmpmu import GLM, GLMM, ZeroInflatedGLM
from tests.glm.data import sparse_from


def sampled(cells, names):
    rng, data = np.random.default_rng(0), pd.DataFrame(cells * 12, columns=names)
    data["cell"], data["x"] = np.tile(range(len(cells)), 12), rng.uniform(2000, 2003, len(data))
    data["block"] = np.repeat(range(6), 2 * len(cells))
    effects = rng.normal(2, 0.4, len(cells))[data.cell] + rng.normal(0, 0.3, 6)[data.block]
    return data.assign(y=rng.poisson(np.exp(effects)))


PLOTS = [("n", "n1"), ("n", "n2"), ("s", "s1"), ("s", "s2"), ("s", "s3"), ("w", "w1")]
SITES = sampled(PLOTS, ["site", "plot"]).assign(number=lambda data: "p" + data["plot"].str[1])
TRIAL = sampled([(0, "none"), *product([1, 2, 4], ["oil", "wax"])], ["dose", "kind"])
TRIAL = TRIAL.assign(treated=TRIAL.dose > 0, dummy=1.0 * (TRIAL.dose > 0))


def cell_logs(fit):
    return np.log(fit.marginal_means("cell").table["mean"].to_numpy())


@pytest.mark.parametrize("terms", ["site / plot", "site * plot", "site / number"])
@pytest.mark.parametrize("model", [GLM, GLMM])
def test_plots_within_sites(terms, model):
    more = " + (1 | block)" if model is GLMM else ""
    fit, right = (model.from_formula(f"y ~ x + {t}{more}", SITES).fit() for t in (terms, "C(cell)"))
    assert_allclose([fit.llf, fit.aic], [right.llf, right.aic])
    logs, inner = cell_logs(right), terms.split()[-1]
    by_site = np.exp([logs[:2].mean(), logs[2:5].mean(), logs[5]])
    for stored in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(stored.predict(SITES[:4]), right.predict(SITES[:4]), rtol=1e-5)
        assert_allclose(stored.marginal_means("site").table["mean"], by_site, rtol=1e-5)
        assert_allclose(stored.marginal_means().table["mean"], by_site.prod() ** (1 / 3), rtol=1e-5)
    means = fit.marginal_means(inner, by="site")
    assert_allclose(means.table, right.marginal_means("cell").table, rtol=1e-4)
    ratios = np.exp(logs[[0, 2, 2, 3]] - logs[[1, 3, 4, 4]])
    assert_allclose(means.pairwise()["ratio"], ratios, rtol=1e-5)
    assert means.pairwise().index.get_level_values("site").tolist() == list("nsss")


@pytest.mark.parametrize(
    ("outer", "inner"),
    [
        ("site", "C(plot.str.upper())"),
        ("site.str.upper()", "plot"),
        ("site", "C(cell + 1)"),
        ("np.where(cell < 2, 'n', np.where(cell < 5, 's', 'w'))", "C(cell + 1)"),
        ("site", "C(month.dt.month)"),
    ],
)
def test_computed_factors_are_nested_too(outer, inner):
    data = SITES.assign(month=pd.period_range("2020-01", periods=6, freq="M")[SITES.cell])
    fit, right = (
        GLM.from_formula(f"y ~ {t}", data).fit() for t in (f"{outer} / {inner}", "site / plot")
    )
    assert_allclose(fit.marginal_means(outer).table, right.marginal_means("site").table)
    fit.remove_data()
    assert_allclose(fit.predict(data[:7]), right.predict(data[:7]))
    assert_allclose(fit.marginal_means(inner).table, right.marginal_means("plot").table)


def test_effects_and_plots_of_nested_factors():
    fit = GLM.from_formula("y ~ C(dose) * kind + x", TRIAL).fit()
    with pytest.warns(UserWarning, match="is nested with another factor") as caught:
        assert fit.marginal_effects()["effect"].isna().tolist() == [True, True, False]
    assert len(caught) == 2
    figure = fit.marginal_means("C(dose)", by="kind", at={"kind": ["wax", "none"]}).plot()
    plt.close(figure)
    assert [text.get_text() for text in figure.axes[0].get_xticklabels()] == list("0124")


def test_a_nest_starts_from_its_first_level_and_has_no_other_combination():
    fit = GLM.from_formula("y ~ site / plot", SITES).fit()
    assert [name[-3:-1] for name in fit.params.index[3:-1]] == ["n2", "s2", "s3"]
    assert "are nested" in str(fit.summary())
    fit.remove_data()
    with pytest.raises(ValueError, match="never saw plot = 's1' with site = 'n'"):
        fit.predict({"site": "n", "plot": "s1"})
    assert fit.marginal_means("plot", at={"site": "n"}).table.index.tolist() == ["n1", "n2"]


@pytest.mark.parametrize(
    "terms",
    [
        "C(dose) * kind",
        "treated + kind * C(dose)",
        "treated / (C(dose) * kind)",
        "dummy / (C(dose) * kind)",
        "I(dose > 0) / (C(dose) * kind)",
    ],
)
@pytest.mark.parametrize("least_sparse", [0, 10**9])
def test_a_control_beside_a_factorial(terms, least_sparse, monkeypatch):
    monkeypatch.setattr("cmpmu.glm._data.levels._SPARSE_LEVELS", 2)
    with sparse_from(least_sparse):
        fit = GLM.from_formula(f"y ~ {terms}", TRIAL).fit()
    right = GLM.from_formula("y ~ C(cell)", TRIAL).fit()
    assert_allclose(fit.aic, right.aic)
    control, *rest = cell_logs(right)
    factorial = np.reshape(rest, (3, 2))
    for name, logs in (("dose", factorial.mean(axis=1)), ("kind", factorial.mean(axis=0))):
        assert_allclose(np.log(fit.marginal_means(name).table["mean"]), [control, *logs])
    assert_allclose(np.log(fit.marginal_means().table["mean"]), (control + factorial.mean()) / 2)


@pytest.mark.parametrize("terms", ["C(dose) + kind", "kind + C(dose)", "treated + C(dose) + kind"])
def test_each_term_is_tested_beside_the_control(terms):
    fit = GLM.from_formula(f"y ~ {terms}", TRIAL).fit()
    table, wald = fit.drop1(), fit.wald_test_terms().table
    for term, other in (("C(dose)", "kind"), ("kind", "C(dose)")):
        right = fit.compare_lr_test(GLM.from_formula(f"y ~ {other}", TRIAL).fit())
        assert_allclose(table.loc[term, ["statistic", "df"]], [right.statistic, right.df])
        assert wald.loc[term, "df_constraint"] == right.df
    ratio = fit.marginal_means("kind", at={"kind": ["oil", "wax"]}).pairwise()
    assert_allclose(wald.loc["kind", "pvalue"], ratio["pvalue"])
    assert "treated" not in table.index


def test_a_slope_for_each_plot_on_a_covariate_far_from_zero():
    formulas = "y ~ site / plot / I(x + 1e7)", "y ~ C(cell) * x"
    fit, right = (GLM.from_formula(formula, SITES).fit() for formula in formulas)
    assert_allclose(fit.aic, right.aic)


def test_a_nest_across_two_formulas_averages_only_what_exists():
    data = SITES.assign(y=SITES.y * (np.arange(len(SITES)) % 5 > 0))
    fit = ZeroInflatedGLM.from_formula("y ~ plot", data, formula_zi="~ site").fit()
    assert_allclose(fit.marginal_means("plot").table["mean"], fit.predict(data[:6]))


def test_what_the_nests_do_not_explain_is_still_refused():
    with pytest.raises(ValueError, match="'plot' is nested in 'site', write site / plot"):
        GLM.from_formula("y ~ site + plot", SITES).fit()
    with pytest.raises(ValueError, match="collinear"):
        GLM.from_formula("y ~ site / plot + cell", SITES).fit()
    with pytest.raises(ValueError, match="dose = 2 with kind = 'wax' has no rows"):
        GLM.from_formula("y ~ treated / (C(dose) * kind)", TRIAL[TRIAL.cell != 4]).fit()
