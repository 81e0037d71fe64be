"""What programs written for statsmodels do to results: inspect them, and set their attributes."""

import inspect
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_equal
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.iolib.summary2 import summary_col

from cmpmu import GLM, GLMM
from tests.glm.data import grouped

DATA = grouped(rows=120)
MODELS = {
    "plain": lambda: GLM.from_formula("y ~ x + kind", DATA),
    "mixed": lambda: GLMM.from_formula("y ~ x + kind + (1 | g)", DATA),
    "nu by formula": lambda: GLM.from_formula("y ~ x", DATA, "~ z"),
    "smooth": lambda: GLM.from_formula("y ~ s(x, k=5)", DATA),
    "censored": lambda: GLM.from_formula("y ~ x", DATA, upper=DATA.y + (DATA.w == 0)),
}


@pytest.fixture(params=["plain", "mixed"])
def results(request):
    return MODELS[request.param]().fit()


@pytest.mark.parametrize(
    ("kind", "missing"),
    [
        ("plain", []),
        ("mixed", ["cooks_distance", "leverage", "null_deviance"]),
        ("nu by formula", []),
        ("smooth", ["llr_pvalue"]),
        ("censored", ["cooks_distance", "deviance", "resid"]),
    ],
)
def test_a_member_that_is_not_offered_counts_as_missing(kind, missing):
    fit = MODELS[kind]().fit()
    for name in missing:
        assert not hasattr(fit, name)
        assert getattr(fit, name, None) is None
    assert "fittedvalues" in dict(inspect.getmembers(fit))

    fit.remove_data()
    assert not hasattr(fit, "fittedvalues")
    assert "params" in dict(inspect.getmembers(fit))


def test_a_member_that_needs_dask_rows_counts_as_missing():
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    fit = GLM.from_formula("y ~ x", frame).fit()
    stored = pickle.loads(pickle.dumps(fit))
    assert not hasattr(stored, "deviance")
    assert "deviance" in dict(inspect.getmembers(fit))
    assert "params" in dict(inspect.getmembers(stored))
    assert not hasattr(fit, "resid")


@pytest.mark.parametrize("attribute", ["param_names", "xnames"])
def test_names_set_on_the_data_label_the_estimates(results, attribute):
    names = ["Constant", "Dose", "Second", "Third", "Dispersion"]
    slope = results.params["x"]
    setattr(results.model.data, attribute, names)
    for values in (results.params, results.bse, results.tvalues, results.pvalues):
        assert values.index.tolist() == names
    for covariance in (results.cov_params(), results.normalized_cov_params):
        assert covariance.index.tolist() == covariance.columns.tolist() == names
    assert results.conf_int().index.tolist() == names
    assert results.conf_int(cols=[1]).index.tolist() == ["Dose"]
    assert "Dose" in summary_col([results]).as_text()
    assert results.params["Dose"] == results.t_test("x = 0").effect.item() == slope


def test_cov_names_label_the_covariance_alone(results):
    results.model.data.cov_names = list("abcde")
    assert results.cov_params().columns.tolist() == list("abcde")
    assert results.params.index[0] == "Intercept"


def wald_figures(results):
    return {
        "bse": results.bse.to_numpy(),
        "cov_params": results.cov_params().to_numpy(),
        "conf_int": results.conf_int().to_numpy(),
        "t_test": results.t_test("x = 0").sd,
        "wald_test": results.wald_test("x = 0").statistic,
        "f_test": results.f_test("x = 0").statistic,
        "terms": results.wald_test_terms().table.statistic.to_numpy(),
        "pairs": results.t_test_pairwise("kind").result_frame["std err"].to_numpy(),
        "summary2": results.summary2().tables[1].to_numpy(),
    }


@pytest.mark.parametrize(("name", "value"), [("scale", 4.0), ("cov_params_default", np.eye(5))])
def test_an_attribute_set_after_the_fit_changes_no_test(results, name, value):
    before = wald_figures(results)
    setattr(results, name, value)
    for fit in (results, pickle.loads(pickle.dumps(results))):
        assert_equal(getattr(fit, name), value)
        assert_equal(wald_figures(fit), before)
    assert_allclose(results.cov_params(scale=4), 4 * before["cov_params"])


def test_summary2_shows_the_fit_whatever_was_overwritten(results):
    before = results.summary2().tables[1].to_numpy()
    assert "llnull" in vars(results)  # so that it is fitted only once
    results.bse = 2 * results.bse
    assert_equal(results.summary2().tables[1].to_numpy(), before)


def test_statsmodels_treats_a_later_scale_alike():
    ours = GLM.from_formula("y ~ x", DATA, nu=1).fit()
    peer = smf.glm("y ~ x", DATA, family=sm.families.Poisson()).fit(tol=1e-13)
    ours.scale = peer.scale = 4.0
    assert_allclose(ours.bse, peer.bse, rtol=1e-6)
    assert_allclose(ours.cov_params(), peer.cov_params(), rtol=1e-6)
    assert_allclose(ours.t_test("x = 0").sd, peer.t_test("x = 0").sd, rtol=1e-6)


def test_results_have_the_class_that_tools_for_tables_look_for(results):
    assert ResultsWrapper in type(results).__mro__


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("has_rows", [True, False])
def test_stargazer_makes_a_table(kind, has_rows):
    stargazer = pytest.importorskip("stargazer.stargazer")
    fit = MODELS[kind]().fit()
    if not has_rows:
        fit.remove_data()
    table = stargazer.Stargazer([fit])
    for text in (table.render_latex(), table.render_html()):
        assert f"{fit.params['Intercept']:.3f}" in text
        assert f"({fit.bse['Intercept']:.3f})" in text
