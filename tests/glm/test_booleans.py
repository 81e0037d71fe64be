"""A boolean is a factor wherever that changes the fit, and a column of 0 and 1 elsewhere."""

import pickle

import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from cmpmu import GLM, GLMM, ZeroInflatedGLM
from tests.glm.data import grouped, simulated

DATA = simulated().assign(late=lambda data: data.z > 0)


@pytest.mark.parametrize(
    "terms", ["flag / x", "x:flag", "0 + flag", "flag:late", "g:flag", "x:I(scale(z) > 0)"]
)
def test_statsmodels_coefficients(terms):
    right = smf.poisson(f"y ~ {terms}", DATA).fit(disp=0)
    found = GLM.from_formula(f"y ~ {terms}", DATA, nu=1).fit()
    assert_allclose(found.params[right.params.index], right.params, atol=1e-7)
    stored = pickle.loads(pickle.dumps(found))
    stored.remove_data()
    assert_allclose(stored.predict(DATA[:1]), right.predict(DATA[:1]))


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("flag * x", ["Intercept", "flag", "x", "flag:x"]),
        ("0 + flag + late", ["flag[False]", "flag[True]", "late"]),
        ("0 + flag + g", ["flag", "g[a]", "g[b]", "g[c]"]),
        ("late + x:flag", ["Intercept", "late", "x:flag[False]", "x:flag[True]"]),
    ],
)
def test_the_other_booleans_keep_their_names(terms, names):
    assert GLM.from_formula(f"y ~ {terms}", DATA, nu=1).exog_names == names


def test_in_the_other_formulas():
    data = simulated(zeros=0.3)
    found, right = (
        ZeroInflatedGLM.from_formula("y ~ flag", data, f"~ 0 + {f}", formula_zi=f"~ x:{f}").fit()
        for f in ("flag", "C(flag)")
    )
    assert_allclose(found.params, right.params)
    assert "flag" in found.params


def test_as_a_random_slope():
    found, right = (
        GLMM.from_formula(f"y ~ x + (0 + {flag} || g)", grouped()).fit()
        for flag in ("flag", "C(flag)")
    )
    assert_allclose(found.llf, right.llf)


def test_a_new_value_that_is_no_boolean():
    fit = GLM.from_formula("y ~ x:flag", DATA).fit()
    assert_allclose(fit.predict({"x": 1, "flag": 1}), fit.predict({"x": 1, "flag": True}))
    with pytest.raises(ValueError, match="'flag' must be True or False"):
        fit.predict({"x": 1, "flag": 0.5})
