"""A sparse design gives what the same design gives as an array."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import sparse
from sklearn.linear_model import PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from cmpmu import (
    GLM,
    GLMM,
    BoundaryWarning,
    CMPMuRegressor,
    HurdleGLM,
    TruncatedGLM,
    ZeroInflatedGLM,
)
from cmpmu.glm._linalg.roots import factorise
from tests.glm.data import assert_same, sparse_from, wide

MODELS = [GLM, TruncatedGLM, ZeroInflatedGLM, HurdleGLM]


DATA = wide()
X = GLM.from_formula("y ~ x + g + year", DATA).exog


def suited(model):
    if model is TruncatedGLM:
        return DATA[DATA.y > 0]
    return DATA if model is GLM else DATA.assign(y=DATA.y * (DATA.index % 4 > 0))


def both(formula, data=DATA, model=GLM, **options):
    """Return the model with a sparse design, and with a dense one."""
    models = []
    for values in (0, np.inf):
        with sparse_from(values):
            models.append(model.from_formula(formula, data, **options))
    assert [built._problem.layout.is_sparse for built in models] == [True, False]
    return models


@pytest.mark.parametrize("model", MODELS)
def test_each_kind_equals_its_dense_fit(model):
    options = {"exposure": "hours", "freq_weights": "w", "formula_nu": "~ kind"}
    models = both("y ~ g + x + year + I(year**2)", suited(model), model, **options)
    ours, dense = (built.fit() for built in models)
    assert_same(ours, dense)
    new = DATA[:5].assign(g=["L0000", None, "L0007", "L0059", "L0007"])
    assert_frame_equal(*(fit.get_prediction(new).summary_frame() for fit in (ours, dense)))
    assert_frame_equal(ours.marginal_effects(), dense.marginal_effects(), rtol=1e-6, atol=1e-7)
    for arguments in ("g",), ("kind",), ("kind", "g"), ():
        assert_frame_equal(*(fit.marginal_means(*arguments).table for fit in (ours, dense)))
    assert str(ours.summary()) == str(dense.summary())


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (GLM, "y ~ g + C(h) + bs(x, df=4)", {}),
        (GLM, "y ~ 0 + g + g:x", {"nu": 1.5}),
        (GLM, "y ~ C(g, Sum) + I(x > 0)", {"link": "sqrt"}),
        (GLM, "y ~ x", {"formula_nu": "~ C(year // 0.39)", "exposure": "hours"}),
        (GLM, "y ~ g + x", {"formula_nu": "~ g"}),
        (HurdleGLM, "y ~ x", {"formula_zi": "~ g"}),
        (ZeroInflatedGLM, "y ~ g", {"formula_zi": "~ x"}),
    ],
)
def test_large_factors_in_any_place(model, formula, options):
    ours, dense = (built.fit() for built in both(formula, suited(model), model, **options))
    assert_same(ours, dense)
    assert_allclose(ours.predict(DATA[:9]), dense.predict(DATA[:9]))


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC0"},
        {"cov_type": "HC3", "cov_kwds": {"use_correction": True}},
        {"cov_type": "cluster", "cov_kwds": {"groups": "h"}},
        {"cov_type": "cluster", "cov_kwds": {"groups": DATA.index // 3}},
        {"cov_type": "cluster", "cov_kwds": {"groups": ("h", DATA.index // 3)}},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
    ],
)
def test_robust_errors(options):
    ours, dense = (built.fit(**options) for built in both("y ~ g + x"))
    assert_same(ours, dense)
    assert_allclose(ours.cov_params(), dense.cov_params(), atol=1e-12)


@pytest.mark.parametrize(("model", "formula_nu"), [(GLM, None), (GLM, "~ x"), (HurdleGLM, None)])
def test_reml(model, formula_nu):
    models = both("y ~ g + x", suited(model)[:900], model, formula_nu=formula_nu)
    assert_same(*(built.fit(reml=True) for built in models))


def test_reml_mends_nu_where_levels_have_few_rows():
    model = GLM.from_formula("y ~ g + x", wide(4000, 1000), exposure="hours")
    by_ml = model.fit()
    assert by_ml.nu > 2
    assert "use fit(reml=True)" in " ".join(str(by_ml.summary()).split())
    assert abs(model.fit(reml=True).nu - 1.6) < 0.1


@pytest.mark.parametrize(("levels", "is_advised"), [(100, False), (400, True)])
def test_reml_is_advised_where_the_bias_exceeds_a_standard_error(levels, is_advised):
    summary = GLM.from_formula("y ~ g + x", wide(12_000, levels), exposure="hours").fit().summary()
    assert ("reml=True" in str(summary)) == is_advised


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("empty", [["L0003", "L0040"], ["L0000", "L0003"]])
def test_levels_with_only_zeros(empty, reml):
    data, fits = DATA.assign(y=DATA.y * ~DATA.g.isin(empty)), []
    for model in both("y ~ g + x", data):
        with pytest.warns(BoundaryWarning, match="mu runs to 0"):
            fits.append(model.fit(reml=reml))
    assert fits[0].at_boundary == fits[1].at_boundary
    assert_allclose(*([fit.llf, fit.nu, fit.params["x"], fit.bse["x"]] for fit in fits), rtol=1e-7)


def test_the_rest_of_the_results():
    (model, dense_model), small = both("y ~ g + x + kind"), both("y ~ g")[0].fit()
    ours, dense = model.fit(), dense_model.fit()
    getters = [
        lambda fit: fit.model.exog,
        lambda fit: fit.model.hessian(fit.params),
        lambda fit: fit.model.score_obs(fit.params),
        lambda fit: fit.design_matrix(DATA[:3].assign(x=[0, np.nan, 1])),
        lambda fit: [fit.deviance, fit.null_deviance, fit.llnull, fit.pearson_chi2],
        lambda fit: fit.cooks_distance,
        lambda fit: fit.get_influence(observed=True).dfbetas,
        lambda fit: fit.drop1(),
        lambda fit: fit.lr_test("x = 0.2, kind[T.b] = kind[T.c]"),
        lambda fit: fit.model.fit_constrained("g[T.L0001] = x").bse,
        lambda fit: fit.compare_lr_test(small),
        lambda fit: fit.conf_int(cols=[5], method="profile"),
        lambda fit: fit.wald_test_terms().table,
        lambda fit: fit.get_margeff(at="mean").margeff_se,
        lambda fit: fit.test_zeros(3),
        lambda fit: fit.t_test_pairwise("kind").result_frame.coef,
        lambda fit: fit.marginal_means("g").pairwise("holm"),
        lambda fit: fit.get_prediction(which="variance", average=True).se,
    ]
    for get in getters:
        assert_allclose(np.array(get(ours), float), np.array(get(dense), float), 1e-6, 1e-8)
    with pytest.raises(ValueError, match="not nested"):
        GLM.from_formula("y ~ C(h) * kind", DATA).fit().compare_lr_test(small)
    with pytest.raises(ValueError, match="not nested"):
        ours.compare_lr_test(GLM.from_formula("y ~ year", DATA).fit())


@pytest.mark.parametrize("model", [GLM, HurdleGLM])
def test_a_levels_effect_is_the_change_in_the_average_prediction(model):
    data = suited(model)
    fit = both("y ~ g + x", data, model, exposure="hours")[0].fit()

    def effect(params, level):
        means = (fit.model.predict(params, data.assign(g=g)).mean() for g in ("L0000", level))
        return np.diff(list(means))[0]

    row, steps = fit.marginal_effects().loc["g[L0031 - L0000]"], 1e-6 * np.eye(len(fit.params))
    assert_allclose(row.effect, effect(fit.params, "L0031"), rtol=1e-9)
    covariance = fit.cov_params().to_numpy()
    slopes = np.zeros(len(steps))
    for j in (0, 31, *range(60, len(steps))):
        slopes[j] = np.diff([effect(fit.params + s * steps[j], "L0031") for s in (-1, 1)])[0] / 2e-6
    assert_allclose(row.se, np.sqrt(slopes @ covariance @ slopes), rtol=1e-6)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_scipy_matrices(form):
    y, given = suited(HurdleGLM).y.to_numpy(), form(X)
    ours, dense = (HurdleGLM(y, m, exog_zi=m).fit() for m in (given, X))
    assert_same(ours, dense)
    assert ours.model.exog_names == dense.model.exog_names
    assert sparse.issparse(ours.model.exog)
    assert_array_equal(given.toarray(), X)
    for new in form(X[:4]), X[:4]:
        assert_allclose(ours.predict(new, exog_zi=new), dense.predict(new, exog_zi=X[:4]))
    assert_frame_equal(ours.marginal_effects(), dense.marginal_effects())


def test_a_frame_of_sparse_dummies_keeps_its_names():
    frames = (pd.get_dummies(DATA[["x", "g"]], sparse=is_sparse) for is_sparse in (True, False))
    ours, dense = (GLM(DATA.y, frame).fit() for frame in frames)
    assert ours.model._problem.layout.is_sparse
    assert_same(ours, dense)
    assert ours.params.index.equals(dense.params.index)


def test_bad_columns_are_named_as_in_a_dense_design():
    extras = [0 * X[:, 0], X[:, 1] - X[:, -1], X[:, 5] + X[:, 9], DATA.g == "L0000"]
    for extra in [*extras, np.column_stack(extras[2:]), np.where(DATA.index == 7, np.inf, 0)]:
        messages = []
        for form in sparse.csr_array, np.asarray:
            with pytest.raises(ValueError, match="column 'x62'") as error:
                GLM(DATA.y, form(np.column_stack([X, extra]))).fit()
            messages.append(str(error.value))
        assert messages[0] == messages[1]
    with pytest.raises(ValueError, match=r"remove one of the terms \['g', 'region'\]"):
        both("y ~ g + region", DATA.assign(region=DATA.g.str[:4]))[0].fit()


def test_missing_values_and_rows_that_depend_on_others():
    holed = sparse.lil_array(X)
    holed[3, 8] = np.nan
    with pytest.warns(UserWarning, match="dropped 1 of 2400 rows for missing values: 1 in exog"):
        fit = GLM(DATA.y, holed).fit()
    assert np.isnan(fit.predict(holed[2:5])).tolist() == [False, True, False]
    with pytest.raises(ValueError, match="depends on other rows"):
        both("y ~ g + g:I(x - x.mean())")[0].fit().predict(DATA[:3])


def test_too_many_columns_are_refused_at_once():
    huge = sparse.eye_array(10_001, format="csr")
    with pytest.raises(ValueError, match=r"exog has 10,001 columns, .* 10,000.*GLMM"):
        GLM(np.ones(10_001), huge)
    with pytest.raises(ValueError, match="X has 10,001 columns"):
        CMPMuRegressor().fit(huge, np.ones(10_001))


def test_thousands_of_levels_take_little_memory():
    data = wide(20_000, 2000)
    tracemalloc.start()
    try:
        fit = GLM.from_formula("y ~ g + x", data, exposure="hours").fit()
        assert np.isfinite([*fit.bse, *fit.get_prediction().se]).all()
        assert tracemalloc.get_traced_memory()[1] < 8 * 2000**2  # one dense square
    finally:
        tracemalloc.stop()


def test_a_mixed_model_keeps_its_design_dense():
    with sparse_from(0):
        assert not GLMM.from_formula("y ~ g + (1 | h)", DATA)._problem.layout.is_sparse


def test_the_estimator_behind_a_one_hot_encoder():
    features, peer = (
        DATA[["g", "h"]],
        PoissonRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-12),
    )
    ours, theirs = (
        make_pipeline(OneHotEncoder(), model).fit(features, DATA.y)
        for model in (CMPMuRegressor(0.01, nu=1), peer)
    )
    assert_allclose(ours.predict(features), theirs.predict(features), rtol=1e-8)
    coded = OneHotEncoder().fit_transform(features)
    free, dense = (CMPMuRegressor(0.01).fit(m, DATA.y) for m in (coded, coded.toarray()))
    assert_allclose([*free.coef_, free.nu_], [*dense.coef_, dense.nu_], atol=1e-9)


def test_pickles_with_and_without_rows():
    fit = both("y ~ g + np.log(hours)")[0].fit()
    expected = fit.get_prediction(DATA[:4]).summary_frame()
    copy = pickle.loads(pickle.dumps(fit))
    assert_allclose(copy.resid_pearson, fit.resid_pearson)
    copy.remove_data()
    for stored in pickle.loads(pickle.dumps(copy)), copy:
        assert_frame_equal(stored.get_prediction(DATA[:4]).summary_frame(), expected)
        assert_frame_equal(stored.marginal_means("g").table, fit.marginal_means("g").table)


@pytest.mark.parametrize("levels", [(300,), (250, 30), (300, 220), (260, 250, 9)])
def test_elimination_inverts(levels):
    rng = np.random.default_rng(0)
    factors = [np.eye(size)[rng.permutation(3000) % size][:, 1:] for size in levels]
    design = np.hstack([rng.normal(size=(3000, 2)), *factors, np.ones((3000, 1))])
    gram = design.T @ design
    root, is_definite, log_determinant = factorise(sparse.csr_array(gram))
    assert is_definite
    assert_allclose(root.T @ gram @ root, np.eye(len(gram)), atol=1e-9)
    assert_allclose(log_determinant, np.linalg.slogdet(gram)[1])
    gram[0, 0] *= -1
    root, is_definite, _ = factorise(sparse.csr_array(gram))
    assert not is_definite
    assert np.isfinite(root.sum())


@pytest.mark.parametrize("origin", [0, 1e6])
def test_a_slope_for_each_level_far_from_zero(origin):
    data = wide(1200, 50)
    right = GLM.from_formula("y ~ g * center(year)", data).fit(reml=True)
    with sparse_from(0):
        found = GLM.from_formula(f"y ~ g * I(year + {origin})", data).fit(reml=True)
    assert_allclose([found.nu, found.aic], [right.nu, right.aic], rtol=1e-7)
    assert_allclose(found.get_prediction(data[:9]).se, right.get_prediction(data[:9]).se, rtol=1e-6)
