"""Dask data gives what the same rows give in memory."""

import pickle
import warnings
from itertools import pairwise
from operator import attrgetter

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import sparse

from cmpmu import GLM, GLMM, BoundaryWarning, HurdleGLM, TruncatedGLM, ZeroInflatedGLM
from tests.glm.data import assert_same, sparse_from, wide
from tests.support import run_python


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def awkward():
    """Sorted, so that no partition has every level; with gaps, and a stretch without weight."""
    data = wide(600, 6).sort_values(["g", "x"], ignore_index=True)
    data.loc[::37, "x"], data.loc[5::61, "kind"], data.loc[9::97, "hours"] = np.nan, None, np.nan
    data.loc[::4, "y"], data.loc[120:129, "w"] = 0, 0
    return data


def lazy(data):
    """One partition is empty, one has a single incomplete row, and one has no weight."""
    edges = [0, 1, 120, 130, 130, 400, len(data)]
    parts = [data[start:stop] for start, stop in pairwise(edges)]
    return dd.from_delayed([dask.delayed(part) for part in parts], data[:0])


DATA = awkward()
LAZY = lazy(DATA)


def both(formula, data=DATA, model=GLM, **options):
    return [model.from_formula(formula, d, missing="drop", **options) for d in (lazy(data), data)]


@pytest.fixture(scope="module")
def fits():
    with dask.config.set(scheduler="synchronous"):
        return [model.fit() for model in both("y ~ g + x + kind", exposure="hours")]


@pytest.mark.parametrize("model", [GLM, TruncatedGLM, ZeroInflatedGLM, HurdleGLM])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_each_kind_equals_its_fit_in_memory(model, cov_type):
    options = {"exposure": "hours", "freq_weights": "w", "formula_nu": "~ x"}
    data = DATA.assign(y=DATA.y + 1) if model is TruncatedGLM else DATA
    errors = {"cov_type": cov_type, "cov_kwds": {"groups": "h"} if cov_type == "cluster" else None}
    ours, plain = (m.fit(**errors) for m in both("y ~ g + x + kind", data, model, **options))
    assert_same(ours, plain)
    counts = attrgetter("nobs", "n_dropped", "df_resid", "model.exog_names")
    assert counts(ours) == counts(plain)
    assert_allclose(ours.pvalues, plain.pvalues, rtol=1e-6)


def test_data_that_is_read_again_for_each_pass(monkeypatch, fits):
    monkeypatch.setattr("cmpmu.glm._dask.partitions._CACHED_SHARE", 0)
    model = both("y ~ g + x + kind", exposure="hours")[0]
    assert model._rows.dask.kept is None
    with dask.config.set(scheduler="threads"):
        assert_same(model.fit(), fits[1])
    rng = np.random.default_rng(0)
    shifting = LAZY.map_partitions(lambda part: part[rng.random(len(part)) < 0.9])
    with pytest.raises(ValueError, match="changed between two passes"):
        GLM.from_formula("y ~ year", shifting).fit()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "y ~ scale(x) + center(np.log(year)) + I(scale(x)**2)",
        "y ~ C(g, Treatment('L0004')) * x + C(w)",
        "y ~ C(year // 5) + C(x > 2) + pd.cut(x, [-9, -1, 1, 9])",
        "y ~ bs(x, knots=[-1, 1], lower_bound=-5, upper_bound=5) + poly(hours, 2, raw=True)",
        "I(y + 1) ~ . - h",
    ],
)
def test_levels_and_transforms_come_from_all_partitions(formula):
    ours, plain = (model.fit() for model in both(formula))
    assert_same(ours, plain)
    assert ours.params.index.equals(plain.params.index)
    assert_series_equal(ours.predict(DATA[::50]), plain.predict(DATA[::50]))


def test_types_of_columns():
    data = DATA.dropna().reset_index(drop=True)
    data["kind"] = pd.Categorical(data.kind, ["c", "unused", "a", "b"])
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.h, "D")
    data["is_late"], data["odd name"] = data.year > 2010, data.hours.astype("Float64")
    ours, plain = (
        m.fit() for m in both("y ~ kind + is_late + I(day.dt.day) + scale(`odd name`)", data)
    )
    assert_same(ours, plain)
    assert_frame_equal(*(fit.marginal_means("kind").table for fit in (ours, plain)))
    arrow = DATA.convert_dtypes(dtype_backend="pyarrow")
    assert_same(*(m.fit() for m in both("y ~ g + C(w) + x", arrow, exposure="hours")))
    unknown = dd.from_pandas(data, 3).astype({"g": "category"})
    assert_same(*(GLM.from_formula("y ~ g", d).fit() for d in (unknown, data)))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ bs(x, df=5)", r"bs\(x, df=5\) learns from the data"),
        ("y ~ poly(x, 4)", "learns from the data"),
        ("y ~ cr(x, df=6)", "learns from the data"),
        ("y ~ scale(x, ddof=0)", "learns from the data"),
        ("y ~ scale(center(x)**2)", "learns from the data"),
        ("y ~ I(x - x.mean())", "would differ between partitions"),
        ("y ~ I(x > x.mean() + 2.5 * x.std())", "would differ between partitions"),
        ("y ~ C(pd.qcut(x, 2, labels=False))", "would differ between partitions"),
        ("I(y - y.min()) ~ x", "would differ between partitions"),
        ("y ~ z", "'z', which is neither a column"),
        ("x ~ 1", "the response 'x' must be counts"),
        ("y ~ np.log(x)", r"'np.log\(x\)' must be finite, but row \d+"),
        ("y ~ x + I(2 * x)", "is collinear with"),
    ],
)
def test_formulas_that_are_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        GLM.from_formula(formula, LAZY, missing="drop").fit()


def test_missing_rows_are_reported_as_in_memory():
    messages = []
    for data in LAZY, DATA:
        with pytest.warns(UserWarning, match="dropped 34 of 600") as caught:
            GLM.from_formula("y ~ x + kind", data, exposure="hours")
        messages.append([(str(w.message), w.filename) for w in caught])
        with pytest.raises(ValueError, match="values are missing"):
            GLM.from_formula("y ~ x", data, missing="raise")
        with pytest.raises(ValueError, match="no complete row"):
            GLM.from_formula("y ~ x", data[data.y < 0])
        with pytest.raises(ValueError, match=r"truncated model must be at least 1, but row \d+"):
            TruncatedGLM.from_formula("y ~ 1", data)
    assert messages[0] == messages[1]


def test_vectors_and_subsets_as_series():
    def fit(data, seasons):
        model = GLM.from_formula(
            "y ~ g", data, offset=data.year / 1e3, exposure=2.0, subset=data.h > 5
        )
        return model.fit(cov_type="cluster", cov_kwds={"groups": ("h", seasons)})

    assert_same(fit(LAZY, LAZY.year // 0.5), fit(DATA, DATA.year[DATA.h > 5] // 0.5))
    with pytest.raises(TypeError, match="exposure must be a column's name or a Dask Series"):
        GLM.from_formula("y ~ 1", LAZY, exposure=np.ones(600))


def test_a_cluster_is_the_same_as_an_integer_or_a_float():
    mixed = LAZY.map_partitions(lambda p: p.astype({"h": float}) if len(p) > 200 else p)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "h"}}
    assert_same(*(GLM.from_formula("y ~ year", d).fit(**options) for d in (mixed, DATA)))
    with pytest.raises(ValueError, match="groups is missing"):
        GLM.from_formula("y ~ 1", LAZY).fit(cov_type="cluster", cov_kwds={"groups": "kind"})


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_a_large_factor_stays_sparse(cov_type):
    data = wide().sort_values("g", ignore_index=True)
    with sparse_from(0):
        model = both("y ~ g + x", data)[0]
    assert model._whole_problem.layout.is_sparse
    errors = {"cov_type": cov_type, "cov_kwds": {"groups": "h"} if cov_type == "cluster" else None}
    assert_same(model.fit(**errors), GLM.from_formula("y ~ g + x", data).fit(**errors))


@pytest.mark.parametrize("model", [GLM, HurdleGLM])
def test_arrays(model):
    X, hours = np.column_stack([DATA.x, np.ones(600), DATA.year]), DATA.hours.to_numpy()
    y, lazy_x = DATA.y.to_numpy(), da.from_array(X, (250, 2))
    given = LAZY.y.to_dask_array(), lazy_x, lazy_x[:, :2]
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.h.to_numpy()}}
    ours = model(*given, exposure=hours, missing="drop").fit(**errors)
    plain = model(y, X, X[:, :2], exposure=hours, missing="drop").fit(**errors)
    assert np.isnan(given[0].shape).all()
    assert_same(ours, plain)
    assert ours.model.exog_names == plain.model.exog_names
    for which in "mean", "prob":
        predicted = ours.predict(lazy_x, which, exog_nu=lazy_x[:, :2], exposure=hours)
        expected = plain.predict(X, which, exog_nu=X[:, :2], exposure=hours)
        assert predicted.shape == expected.shape
        assert_allclose(predicted.compute(), expected, rtol=1e-7)
    with pytest.raises(ValueError, match="endog has 599 rows"):
        model(y[1:], lazy_x)


def test_frames_and_sparse_chunks_in_the_constructor():
    ours, plain = (GLM(d.y, d[["year", "h"]]).fit() for d in (LAZY, DATA))
    assert_series_equal(ours.params, plain.params)
    data = wide()
    X = GLM.from_formula("y ~ g", data).exog
    chunks = da.from_array(X, (900, -1)).map_blocks(sparse.csr_array)
    assert_same(GLM(data.y.to_numpy(), chunks).fit(), GLM(data.y.to_numpy(), X).fit())


def test_summaries_and_tests(fits):
    ours, plain = fits
    assert str(ours.summary()) == str(plain.summary())
    getters = [
        lambda fit: [fit.deviance, fit.null_deviance, fit.llr, fit.pearson_chi2, fit.aic],
        lambda fit: fit.wald_test_terms().table,
        lambda fit: fit.lr_test("x = 0.2"),
        lambda fit: fit.drop1(),
        lambda fit: fit.model.fit_constrained("kind[T.b] = x").bse,
        lambda fit: fit.model.score(fit.params + 0.01),
        lambda fit: fit.marginal_means("kind").pairwise(),
        lambda fit: fit.get_prediction(DATA[:9]).summary_frame(),
    ]
    for get in getters:
        assert_allclose(np.array(get(ours), float), np.array(get(plain), float), rtol=1e-7)
    complete = DATA.dropna().reset_index(drop=True)
    small = [model.fit() for model in both("y ~ g", complete, exposure="hours", nu=1.5)]
    assert_allclose(ours.compare_lr_test(small[0]), plain.compare_lr_test(small[1]))
    with pytest.raises(ValueError, match="only columns that this one has"):
        ours.compare_lr_test(both("y ~ year", complete, exposure="hours")[0].fit())
    with pytest.raises(ValueError, match="different rows"):
        ours.compare_lr_test(both("y ~ g")[0].fit())


@pytest.mark.parametrize("which", ["mean", "prob"])
def test_prediction_is_lazy(fits, which):
    calls = []
    counted = LAZY.map_partitions(lambda part: calls.append(1) or part, meta=DATA[:0])
    for fit in fits:
        calls.clear()
        predicted = fit.predict(counted, which)
        assert not calls
        assert_allclose(predicted.compute(), fits[1].predict(DATA, which), rtol=1e-7)
    doubled = fits[0].predict(LAZY, exposure=2 * LAZY.hours).compute()
    assert_series_equal(doubled, 2 * fits[1].predict(DATA))
    with pytest.raises(ValueError, match="needs the column 'x'"):
        fits[0].predict(LAZY.drop(columns="x"))


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: fit.fittedvalues,
        lambda fit: fit.resid_pearson,
        lambda fit: fit.leverage,
        lambda fit: fit.predict(),
        lambda fit: fit.marginal_effects(),
        lambda fit: fit.test_zeros(),
        lambda fit: fit.pit(),
        lambda fit: fit.get_prediction(LAZY),
        lambda fit: fit.model.fit(reml=True),
        lambda fit: fit.model.fit(cov_type="HAC", cov_kwds={"maxlags": 1}),
        lambda fit: GLMM.from_formula("y ~ (1 | g)", LAZY),
    ],
)
def test_what_needs_every_row_says_so(fits, use):
    with pytest.raises((TypeError, ValueError), match="not offered for Dask data"):
        use(fits[0])


def test_a_new_level_is_refused_even_if_another_thread_resets_the_warnings(monkeypatch):
    fit = GLM.from_formula("y ~ C(w)", LAZY).fit()
    with warnings.catch_warnings(action="ignore"):
        monkeypatch.setattr(warnings, "simplefilter", lambda *_: None)
        with pytest.raises(ValueError, match="levels that it does not know"):
            fit.predict(LAZY.assign(w=LAZY.w + 1)).compute()


def test_an_intercept_is_seen_without_a_pass(monkeypatch):
    monkeypatch.delattr("cmpmu.glm._engine.spans_a_constant")
    assert GLM.from_formula("y ~ g", LAZY).fit().k_constant == 1


def test_a_pickle_has_no_rows_and_needs_no_pass(fits):
    fit = both("y ~ g + x + kind", exposure="hours")[0].fit()
    passes, stored = fit.model._rows.dask.passes.count, pickle.dumps(fit)
    assert fit.model._rows.dask.passes.count == passes
    assert len(stored) < 6000
    assert b"_dask." not in stored
    copy = pickle.loads(pickle.dumps(pickle.loads(stored)))
    assert_series_equal(copy.predict(DATA), fits[1].predict(DATA))
    assert "There is no test against Poisson" in str(copy.summary())
    with pytest.raises(ValueError, match="stored results do not keep"):
        copy.test_poisson()
    summary = str(fit.summary())
    fit.remove_data()
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == summary


@pytest.mark.parametrize("link", ["log", "sqrt"])
def test_boundaries_are_found(link):
    found = []
    for model in both("y ~ g", DATA.assign(y=DATA.y * (DATA.g != "L0003")), link=link):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit()
        found.append([str(w.message) for w in caught if w.category is BoundaryWarning])
    assert found[0] == found[1]
    assert "g[T.L0003]" in found[0][0]


def test_a_long_fit_shows_progress(fits, monkeypatch, capsys):
    monkeypatch.setattr("cmpmu._progress._DELAY", 0.0)
    fits[0].model.fit(progress=False)
    assert not capsys.readouterr().err
    fits[0].model.fit()
    assert "passes" in capsys.readouterr().err


@pytest.mark.slow
def test_on_a_cluster_that_loses_a_worker(tmp_path):
    lines = run_python("-m", "tests.glm.cluster_fit", tmp_path).splitlines()
    assert lines == ["kept: the same after a kill", "read again: the same after a kill"]
