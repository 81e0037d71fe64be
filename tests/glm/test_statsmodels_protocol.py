"""What programs written for statsmodels do to results: inspect them, and set their attributes."""

import inspect
import pickle

import pytest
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
