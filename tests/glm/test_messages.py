"""A message names the cause in the user's terms, and its advice works."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from cmpmu import GLM, HurdleGLM
from tests.glm.data import simulated

DATA = simulated()
FIT = GLM.from_formula("y ~ x", DATA).fit()


@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_with_only_zeros_under_a_hurdle(level):
    data = DATA.assign(y=DATA.y * (DATA.g != level))
    with pytest.raises(ValueError, match=f"level g = '{level}' has only zeros"):
        HurdleGLM.from_formula("y ~ x + g", data).fit()
    with pytest.raises(ValueError, match=f"level g = '{level}' has only rows of weight 0"):
        GLM.from_formula("y ~ g", DATA, freq_weights=DATA.g != level).fit()


@pytest.mark.parametrize(("level", "flag"), [("a", False), ("b", True), ("c", False)])
def test_an_empty_cell(level, flag):
    data = DATA[(DATA.g != level) | (DATA.flag != flag)]
    with pytest.raises(ValueError, match=f"g = '{level}' with flag = {flag} has no rows") as error:
        GLM.from_formula("y ~ g * flag", data).fit()
    cell = eval(re.search(r"made by (.*ngroup\(\))", str(error.value))[1])
    assert len(GLM.from_formula("y ~ C(cell)", data.assign(cell=cell)).fit().params) == 6


@pytest.mark.parametrize("spline", ["cr", "cc"])
def test_a_spline_that_spans_a_constant(spline):
    with pytest.raises(ValueError, match="constraints='center'") as error:
        GLM.from_formula(f"y ~ {spline}(x, df=4)", DATA).fit()
    assert GLM.from_formula("y ~ " + str(error.value).partition("Write ")[2], DATA).fit().converged


def test_nested_factors_are_named_as_terms():
    with pytest.raises(ValueError, match=r"remove one of the terms \['g', 'is_b'\]"):
        GLM.from_formula("y ~ g + is_b", DATA.assign(is_b=DATA.g == "b")).fit()


def test_an_offset_that_is_no_log():
    minutes = np.random.default_rng(1).uniform(1, 60, 300)
    with pytest.warns(ConvergenceWarning, match="limit of 1e.15.*exposure=") as caught:
        GLM(np.round(0.2 * minutes), np.ones(300), offset=minutes).fit()
    assert "maxiter" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ Hours", {}, "The nearest columns are ['hours']"),
        ("y ~ x", {"exposure": "hour"}, "The nearest columns are ['hours']"),
        ("y ~ qqq", {}, "The columns are ['x', 'z'"),
        ("y ~ x + blank", {}, "column 'blank' is missing in all 300"),
        ("y ~ x", {"offset": "blank"}, "offset (column 'blank') is missing in all"),
        ("y ~ Q(2020)", {}, "data.rename(columns=str)"),
        ("y ~ `2020`", {}, "data.rename(columns=str)"),
        ("y ~ np.log(\u00b5g)", {}, "write `\u00b5g`"),
        ("y ~ C(site.id)", {}, "write `site.id`"),
    ],
)
def test_columns_that_cannot_be_used(formula, options, message):
    data = DATA.assign(blank=np.nan, **{"\u00b5g": DATA.hours, "site.id": DATA.g})
    data[2020] = DATA.z
    with pytest.raises(ValueError, match=re.escape(message)):
        GLM.from_formula(formula, data, **options)
    for name in ("`\u00b5g`", "Q('\u00b5g')"):
        assert len(GLM.from_formula(f"y ~ np.log({name}) + C(`site.id`)", data).exog_names) == 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.compare_lr_test(smf.poisson("y ~ 1", DATA).fit(disp=0)), "with nu=1"),
        (lambda: FIT.predict(newdata=DATA), "no argument 'newdata'"),
        (lambda: FIT.get_prediction(data=DATA), "no argument 'data'"),
        (lambda: FIT.predict(DATA, DATA.hours), "second argument is which"),
        (lambda: GLM(sparse.csr_matrix(DATA[["y"]]), FIT.model.exog), r"endog.toarray\(\)"),
    ],
)
def test_arguments_of_the_wrong_kind(call, message):
    with pytest.raises(TypeError, match=message):
        call()


@pytest.mark.parametrize("total", [1 - 1e-12, 1.0, 2.5])
def test_weights_that_are_no_frequencies(total):
    weights, options = DATA.w + 1, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(300)}}
    right = GLM.from_formula("y ~ x", DATA, freq_weights=weights).fit(**options)
    with pytest.warns(UserWarning, match="freq_weights are not whole numbers"):
        model = GLM.from_formula("y ~ x + 1", DATA, freq_weights=weights / weights.sum() * total)
    fit = model.fit(**options)
    assert_allclose(fit.params, right.params)
    assert_allclose(fit.bse, right.bse, rtol=0.005)
    assert fit.df_resid >= 0
    if total < 2:
        with pytest.raises(ValueError, match="freq_weights sum to 1"):
            fit.test_poisson(use_f=True)
