"""Type III tests, against R's in tests/reference/joint_tests.R and against coefficients."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.contrast import WaldTestResults

from cmpmu import GLM, GLMM, BoundaryWarning, HurdleGLM
from cmpmu.glm._analysis.joint_tests import joint_tests
from cmpmu.glm._fitting.covariance import Covariance
from tests.glm.data import sparse_from

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "joint_tests.json").read_text())
DATA = pd.DataFrame(REFERENCE["data"])


def poisson(terms, data=DATA, **options):
    return GLM.from_formula(f"y ~ {terms}", data, nu=1).fit(**options)


def assert_same_tests(fit, coded, names=None):
    """`coded` has sums to zero and centred numbers, so its coefficients are the contrasts."""
    table = coded.wald_test_terms().table.filter(regex="^(?!.*Intercept)", axis=0)
    ours = fit.joint_tests()[["statistic", "pvalue", "df"]]
    assert_allclose(ours, table.iloc[:, :3].to_numpy(float), rtol=1e-5)
    assert names is None or ours.index.tolist() == names


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case["formula"])
def test_against_emmeans(case):
    options = {"cov_type": case["cov_type"]}
    if case["cov_type"] == "cluster":
        options["cov_kwds"] = {"groups": "site", "use_correction": False}
    table = GLM.from_formula(case["formula"], DATA, nu=1).fit(**options).joint_tests()
    assert list(table) == ["statistic", "df", "pvalue"]
    assert table.index.tolist() == case["terms"]
    assert table.df.tolist() == case["df"]
    assert_allclose(table.statistic / table.df, case["F"], atol=6e-4)  # R prints three decimals


@pytest.mark.slow
def test_satterthwaite_against_lmertest():
    case = REFERENCE["split_plot"]
    model = GLMM.from_formula("y ~ a * b + b * x + (1 | block / a)", case["data"])
    fit = model.fit(reml=True, use_t=True)
    # Our errors also allow for those of the variances. lmerTest takes the variances as known.
    known = Covariance(np.pad(fit._fitted.satterthwaite.root, [(0, 1), (0, 0)]))
    table = joint_tests(replace(fit._fitted, covariance=known), True, None).loc[case["terms"]]
    assert_allclose(table.statistic, case["F"], rtol=3e-3)
    # lmerTest's figure depends on the axes that its coding gives a term of several columns.
    assert_allclose(table.df_denom, case["df_denom"], rtol=0.02)
    highest = fit.wald_test_terms().table.loc[["a:b", "b:x"]]
    fit.remove_data()
    table = pickle.loads(pickle.dumps(fit)).joint_tests().rename(columns={"df": "df_constraint"})
    assert_allclose(table.loc[highest.index, highest.columns], highest, rtol=1e-6)


def test_every_part_has_its_terms():
    data = DATA.assign(y=DATA.y * (DATA.index % 4 > 0))
    plain = HurdleGLM.from_formula("y ~ a * b", data, "~ b * x", formula_zi="~ c * z")
    coded = HurdleGLM.from_formula(
        "y ~ C(a, Sum) * C(b, Sum)",
        data,
        "~ C(b, Sum) * center(x)",
        formula_zi="~ C(c, Sum) * center(z)",
    )
    names = ["a", "b", "a:b", "nu_b", "nu_x", "nu_b:x", "zi_c", "zi_z", "zi_c:z"]
    assert_same_tests(plain.fit(use_t=True), coded.fit(use_t=True), names)


@pytest.mark.slow
def test_two_way_clusters_and_a_sparse_design():
    groups = DATA.site, DATA.index // 5
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    coded = poisson("C(a, Sum) * C(b, Sum) * C(c, Sum) * center(x)", **options)
    assert coded._estimates.covariance.negatives
    table = poisson("a * b * c * x", **options).joint_tests()
    assert_allclose(table.statistic, coded.wald_test_terms().table.statistic[1:], rtol=1e-5)
    with sparse_from(0):
        assert_same_tests(poisson("a * b"), poisson("C(a, Sum) * C(b, Sum)"))


def test_terms_of_one_number_share_a_row():
    data = DATA.assign(year=2000 + DATA.x)
    table = poisson("a * (year + I(year**2))", data).joint_tests()
    assert table.index.tolist() == ["a", "year + I(year ** 2)", "a:year + a:I(year ** 2)"]
    assert table.df.tolist() == [2, 2, 4]
    centred = poisson("C(a, Sum) * (center(x) + I(center(x) ** 2))")
    right = centred.wald_test("center(x) = 0, I(center(x) ** 2) = 0").statistic
    assert_allclose(table.statistic.iloc[1], right, rtol=1e-5)


def test_a_spline_with_crowded_knots_without_its_rows():
    fit = poisson("bs(size, df=8)", DATA.assign(size=np.exp(4 * DATA.x)))
    fit.remove_data()
    assert_same_tests(pickle.loads(pickle.dumps(fit)), fit)


def test_a_factor_with_a_curve_for_each_level_is_tested_at_the_mean():
    fit = poisson("b + s(x, by=b, k=5)")
    table, pair = fit.joint_tests(), fit.marginal_means("b").pairwise()
    assert table.index.tolist() == ["b"]
    assert_allclose(table.pvalue, pair.pvalue)


def test_a_cell_of_zeros_leaves_the_contrasts_without_it():
    is_zero = (DATA.a == "p") & (DATA.b == "u")
    with pytest.warns(BoundaryWarning):
        fit = poisson("a * b", DATA.assign(y=DATA.y * ~is_zero))
    with pytest.warns(BoundaryWarning, match="without an estimate"):
        table = fit.joint_tests()
    assert table.df.tolist() == [1, 0, 1]
    assert table.loc["b"].isna().tolist() == [True, False, True]
    rest = poisson("a * b", DATA[DATA.a != "p"]).joint_tests()
    assert_allclose(table.drop("b"), rest.drop("b"), rtol=1e-5)


def test_a_contrast_without_an_error_has_no_test():
    few = poisson("a + x", cov_type="cluster", cov_kwds={"groups": "b"})
    fixed = GLM.from_formula("y ~ a + x", DATA).fit_constrained("a[T.q] = a[T.r]")
    for fit in (few, fixed):
        with pytest.warns(UserWarning, match="no standard error"):
            assert fit.joint_tests().pvalue.isna().tolist() == [True, False]


def test_it_needs_a_formula():
    assert poisson("1").joint_tests().empty
    with pytest.raises(ValueError, match="joint_tests needs every part of the model as a formula"):
        GLM(DATA.y, DATA[["x", "z"]]).fit().joint_tests()


def test_wald_test_terms_says_where_a_baseline_matters():
    tests = poisson("a * x + b").wald_test_terms()
    assert all(words in str(tests) for words in ("['a', 'x']", "baseline", "joint_tests()"))
    assert "baseline" in repr(tests)
    stored = pickle.dumps(tests)
    assert b"cmpmu" not in stored
    pd.testing.assert_frame_equal(pickle.loads(stored).summary_frame(), tests.summary_frame())
    assert type(poisson("a + x").wald_test_terms()) is WaldTestResults
    for terms in ("x * I(x > 5)", "x + z + I(x * z)"):
        assert "baseline" in str(poisson(terms).wald_test_terms())
