import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    PredefinedSplit,
    RepeatedKFold,
    ShuffleSplit,
    TimeSeriesSplit,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

from cmpmu import BoundaryWarning, cmp_mu
from cmpmu.integrations.boosting import CMPMuBoostingRegressor
from tests.integrations.stored_searches import described
from tests.support import FIXTURES, run_integration, run_python


@pytest.fixture(params=["lightgbm", "xgboost"])
def make(request):
    return lambda **options: CMPMuBoostingRegressor(request.param, n_jobs=1, **options)


def simulated(rows=3000, seed=0):
    """Return features, counts, hours and the true distribution. Only `kind` moves nu."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=rows), "noise": rng.normal(size=rows)})
    X["kind"], hours = rng.choice(list("abcd"), rows), rng.uniform(0.5, 3, rows)
    X.loc[::7, "x"] = np.nan
    rate = np.select([X.x.isna(), X.x > 0], [12, 6], 3)
    truth = cmp_mu(rate * hours, np.where(X.kind.isin(["a", "c"]), 0.5, 6))
    return X, truth.rvs(random_state=rng), hours, truth


X, Y, HOURS, _ = simulated(400)


def test_it_comes_close_to_the_true_distribution(make):
    (X, y, hours, _), (new, new_y, new_hours, truth) = simulated(), simulated(seed=1)
    before = X.copy()
    model = make().fit(X, y, exposure=hours)
    pd.testing.assert_frame_equal(X, before)
    predicted = model.predict_distribution(new, new_hours)
    assert predicted.logpmf(new_y).mean() > truth.logpmf(new_y).mean() - 0.04
    assert_allclose(model.predict(new, new_hours), predicted.mean())
    assert_allclose(model.predict(new, 1) * new_hours, predicted.mean())
    assert model.feature_importances_[0] > 0.9
    assert model.nu_feature_importances_[2] > 0.9


def test_the_defaults_do_not_overfit_a_constant_nu(make):
    rng = np.random.default_rng(0)
    noise, y = rng.normal(size=(3000, 10)), cmp_mu.rvs(5, 3, size=3000, random_state=rng)
    model, constant = (make(nu=nu).fit(noise[:1000], y[:1000]) for nu in ("boosted", "constant"))
    fit = model.log_likelihood_scorer(model, noise[1000:], y[1000:])
    assert fit > cmp_mu.logpmf(y[1000:], 5, 3).mean() - 0.01
    assert_allclose(constant.nu_, cmp_mu.fit(y[:1000])[1], rtol=0.02)
    assert not constant.nu_feature_importances_.any()


def test_nu_is_fitted_around_means_that_never_saw_the_row(make):
    rng = np.random.default_rng(0)
    options = {"nu": "constant", "early_stopping_rounds": None, "n_estimators": 100}
    noise, y = rng.normal(size=(500, 5)), rng.poisson(20, 500)
    model = make(learning_rate=0.5, **options).fit(noise, y)
    assert np.var(y - model.predict(noise)) < 10 < 20 / model.nu_


def test_weights_act_on_both_parts(make):
    rng = np.random.default_rng(0)
    side, is_counted = rng.integers(2, size=(4000, 1)), rng.random(4000) < 0.5
    mu, nu = np.where(is_counted == side[:, 0], [[9], [8]], [[4], [0.5]])
    y = cmp_mu.rvs(mu, nu, random_state=rng)
    predicted = make().fit(side, y, np.where(is_counted, 1, 1e-6)).predict_distribution([[0], [1]])
    assert_allclose(predicted.args, [[4, 9], [0.5, 8]], rtol=0.25)


def test_only_the_ratios_of_weights_matter(make):
    def fitted(rows, weights):
        return make().fit(X[rows], Y[rows], weights).predict_distribution(X).args

    everyone, some = np.full(400, True), HOURS > 1
    assert_allclose(fitted(everyone, 1e-9 * HOURS), fitted(everyone, 1e307 * HOURS), rtol=1e-5)
    assert_allclose(fitted(everyone, some / 7), fitted(some, None), rtol=1e-5)


@pytest.mark.parametrize("shape", [3, 1e9], ids=["dispersed", "poisson"])
def test_small_means_are_fitted_beside_large_ones(make, shape):
    rng = np.random.default_rng(0)
    kind = rng.choice(3, 1500, p=[0.3, 0.1, 0.6])
    y = rng.poisson(np.array([0.5, 10, 1e5])[kind] * rng.gamma(shape, 1 / shape, 1500))
    features = np.column_stack([kind, rng.normal(size=1500)])
    predicted = make(nu=1).fit(features, y).predict(features)
    assert_allclose(np.bincount(kind, predicted), np.bincount(kind, y), rtol=0.2)


@pytest.mark.filterwarnings("ignore::cmpmu.BoundaryWarning")
@pytest.mark.parametrize("cv", [3, ShuffleSplit(2, test_size=0.3, random_state=0)])
def test_means_of_wide_counts_add_up(make, cv):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(1500, 2)), rng.uniform(1, 3, 1500)
    hours = rng.uniform(1, 3, 1500)
    y = rng.poisson(30 * hours * np.exp(x[:, 0]) * rng.gamma(0.3, 1 / 0.3, 1500))
    predicted = make(nu=1, cv=cv).fit(x, y, weights, hours).predict(x, hours)
    assert_allclose(weights @ predicted, weights @ y, rtol=1e-6)


def test_new_means_of_wide_counts_are_right_at_every_scale(make):
    rng = np.random.default_rng(0)
    kind, means = np.arange(3000) % 3, np.array([1, 100, 1e4])
    y = rng.poisson(means[kind] * rng.gamma(0.5, 2, 3000))
    x, new = (np.column_stack([kind, rng.normal(size=(3000, 2))]) for _ in range(2))
    predicted = make(nu=1).fit(x, y).predict(new)
    assert_allclose(np.bincount(kind, predicted), np.bincount(kind, y), rtol=0.1)


def test_huge_counts_beside_small_ones_keep_their_variance(make):
    rng = np.random.default_rng(1)
    kind = rng.integers(3, size=1500)
    x, mu = np.column_stack([kind, rng.normal(size=1500)]), np.array([0.1, 5, 1e6])[kind]
    variance = make().fit(x, rng.poisson(mu)).predict_distribution(x).var()
    assert_allclose(np.median(variance[kind == 2]), 1e6, rtol=0.3)


def test_widths_suit_small_and_large_exposures(make):
    rng = np.random.default_rng(0)
    x, hours = rng.normal(size=(2000, 1)), 10 ** rng.uniform(0, 5, 2000)
    mu = hours * np.exp(0.5 * x[:, 0])
    y = rng.poisson(mu)
    model = pickle.loads(pickle.dumps(make().fit(x[:1000], y[:1000], exposure=hours[:1000])))
    low, high = model.predict_distribution(x, hours).interval(0.9)
    is_new = np.arange(2000) >= 1000
    small, large = is_new & (mu < 100), is_new & (mu > 1e4)
    true_widths = np.diff(stats.poisson.interval(0.9, mu[small]), axis=0)
    assert_allclose((high - low)[small].mean(), true_widths.mean(), rtol=0.2)
    assert ((low <= y) & (y <= high))[large].mean() > 0.85


def test_intervals_suit_a_factor_with_three_rows_a_level(make):
    rng = np.random.default_rng(0)
    level = rng.permutation(np.arange(450) % 150)
    mu, shops = rng.lognormal(4, 1, 150)[level], pd.DataFrame({"shop": level.astype(str)})
    low, high = make().fit(shops, rng.poisson(mu)).predict_distribution(shops).interval(0.9)
    truth = stats.poisson(mu)
    assert (truth.cdf(high) - truth.cdf(low - 1)).mean() > 0.88
    # Means from two rows add half again to the variance.
    assert (high - low).mean() < 1.5 * np.diff(truth.interval(0.9), axis=0).mean()


def test_a_long_tail_beside_huge_counts_draws_a_warning(make):
    rng = np.random.default_rng(0)
    is_small = np.arange(1000) % 2 == 0
    y = rng.poisson(np.where(is_small, 20 * rng.gamma(0.1, 10, 1000), 1e6 * rng.gamma(9, 1, 1000)))
    with pytest.warns(BoundaryWarning, match="nu runs to 0 in some rows"):
        make(nu="constant").fit(is_small[:, None], y)


@pytest.mark.parametrize(
    "options", [{"n_estimators": 9}, {"mean_params": {"min_child_weight": 99}}]
)
def test_small_means_that_stay_too_high_draw_a_warning(make, options):
    kind = np.arange(900) % 3
    y = np.random.default_rng(0).poisson(np.array([0.02, 1e3, 1e4])[kind])
    with pytest.warns(ConvergenceWarning, match="smallest means are more than twice too high"):
        make(nu=1, **options).fit(kind[:, None], y)


@pytest.mark.parametrize(("levels", "rows"), [(5, 8), (60, 6)])
def test_a_factor_with_few_rows_a_level_moves_the_mean(make, levels, rows):
    rng = np.random.default_rng(0)
    means = rng.permutation(np.geomspace(20, 500, levels)).repeat(rows)
    shops = pd.DataFrame({"shop": np.arange(levels).repeat(rows).astype(str)})
    predicted = make(nu=1).fit(shops, rng.poisson(means)).predict(shops)
    assert np.median(abs(predicted / means - 1)) < 0.1


def test_a_factor_with_few_rows_a_level_moves_nu(make):
    level = np.arange(720) % 60
    y = cmp_mu.rvs(10, np.where(level % 2, 0.3, 10), random_state=0)
    shops = pd.DataFrame({"shop": level.astype(str)})
    nu = make().fit(shops, y).predict_distribution(shops).args[1]
    assert np.median(nu[level % 2 == 1]) < 0.6 < 4 < np.median(nu[level % 2 == 0])


def test_a_time_series_is_forecast_from_its_latest_rows(make):
    day = np.arange(600)[:, None]
    y = np.random.default_rng(0).poisson(np.select([day < 50, day < 540], [5, 20], 60))[:, 0]
    assert_allclose(make(cv=TimeSeriesSplit(20)).fit(day, y).predict([[600]]), 60, rtol=0.15)
    rising = np.random.default_rng(0).poisson(10 + day[:, 0] / 5)
    assert_allclose(make(cv=TimeSeriesSplit()).fit(day, rising).predict([[600]]), 130, rtol=0.1)


@pytest.mark.parametrize(
    "cv",
    [
        TimeSeriesSplit(3, gap=5),
        ShuffleSplit(2, test_size=0.4, random_state=0),
        RepeatedKFold(n_splits=2, n_repeats=2, random_state=0),
        PredefinedSplit(np.repeat([-1, 0], 600)),
    ],
    ids=lambda cv: type(cv).__name__,
)
def test_any_splitter_finds_both_parameters(make, cv):
    side = np.arange(1200) % 2
    y = cmp_mu.rvs(4 + 5 * side, 0.5 + 5.5 * side, random_state=0)
    mu, nu = make(cv=cv).fit(side[:, None], y).predict_distribution([[0], [1]]).args
    assert_allclose(mu, [4, 9], rtol=0.07)
    assert_allclose(nu, [0.5, 6], rtol=0.3)


def test_training_on_held_out_rows_draws_a_warning(make):
    with pytest.warns(UserWarning, match="cv trains on rows that it holds out"):
        make(cv=[(np.arange(400), np.arange(400))], n_estimators=3).fit(X, Y)


@pytest.mark.parametrize("nu_elsewhere", [1, 20])
def test_a_minority_wider_than_geometric_draws_a_warning(make, nu_elsewhere):
    rng = np.random.default_rng(0)
    is_wide = np.arange(1500) % 8 == 0
    others = cmp_mu.rvs(10, nu_elsewhere, size=1500, random_state=rng)
    y = np.where(is_wide, rng.negative_binomial(0.3, 0.3 / 10.3, 1500), others)
    with pytest.warns(BoundaryWarning, match="nu runs to 0 in some rows"):
        assert make().fit(is_wide[:, None], y).nu_ > 0.01
    make().fit(is_wide[:, None], np.where(is_wide, rng.geometric(1 / 11, 1500) - 1, others))


@pytest.mark.parametrize("nu", ["boosted", "constant"])
@pytest.mark.parametrize("largest", [1, 2])
def test_rare_events_are_taken_as_poisson(make, nu, largest):
    y, same = np.zeros(2000), np.ones((2000, 1))
    y[::50], y[0] = 1, largest
    with pytest.warns(BoundaryWarning, match="too rare to estimate nu"):
        model = make(nu=nu).fit(same, y, exposure=1)
    assert_allclose(model.predict_distribution(same[:1], 2000).stats(), y.sum())


def test_rare_events_that_tell_their_dispersion_keep_it(make):
    same, row = np.ones((2000, 1)), np.arange(2000)
    with pytest.warns(BoundaryWarning, match="more dispersed than a geometric"):
        make().fit(same, 3 * (row % 100 == 0))
    with pytest.warns(BoundaryWarning, match="no count is above 1"):
        assert_allclose(make().fit(same, row % 4 == 0).predict_distribution([[1]]).var(), 3 / 16)


def test_groups_stay_whole(make):
    rng = np.random.default_rng(0)
    groups = np.arange(1000) // 25
    y = rng.poisson(rng.gamma(5, 4, 40)[groups])
    model = make(nu="constant")
    assert model.fit(groups[:, None], y).nu_ > 2 * model.fit(groups[:, None], y, groups=groups).nu_


def test_labels_are_matched_by_value_in_any_frame(make):
    model = make().fit(X.astype({"kind": "category"}), Y + 20 * (X.kind == "c"))
    expected, order = model.predict(X), list("dzcba")
    assert_array_equal(model.predict(X.assign(kind=pd.Categorical(X.kind, order))), expected)
    assert_array_equal(model.predict(pl.from_pandas(X)), expected)
    assert_array_equal(model.predict(X[X.kind == "c"]), expected[X.kind == "c"])
    with pytest.warns(UserWarning, match="'kind' has levels that the fit never saw in 400 rows"):
        assert_array_equal(model.predict(X.assign(kind="z")), model.predict(X.assign(kind=None)))
    with pytest.raises(ValueError, match="X must be a frame"):
        model.predict(np.zeros((1, 3)))
    with pytest.raises(ValueError, match="same order"):
        model.predict(X[["noise", "x", "kind"]])


def test_a_sparse_matrix_means_what_its_dense_form_does(make):
    dense = np.column_stack([np.sign(X.x.fillna(0)), X.kind == "a"])
    for given in dense, sparse.csc_array(dense):
        model = make().fit(given, Y)
        assert_array_equal(model.predict(dense), model.predict(sparse.coo_array(dense)))
        assert_allclose(model.predict([[0, 0]]), Y[X.x.isna()].mean(), rtol=0.1)


def test_the_engines_parameters_reach_their_own_part(make):
    grid = np.linspace(-2, 2, 50)[:, None]
    x = X[["x"]].fillna(0).to_numpy()
    rising = make(mean_params={"monotone_constraints": (1,)}).fit(x, Y).predict(grid)
    assert (np.diff(rising) >= 0).all()
    assert (np.diff(make().fit(x, Y).predict(grid)) < 0).any()
    by_alias = make(mean_params={"eta": 0.7}, nu=1).fit(X, Y).predict(X)
    assert_array_equal(by_alias, make(learning_rate=0.7, nu=1).fit(X, Y).predict(X))
    rigid = make(nu_params={"min_child_weight": 1e9}).fit(X, Y)
    assert rigid.feature_importances_.any()
    assert not rigid.nu_feature_importances_.any()


def test_edges_of_nu_and_features_that_say_nothing(make):
    same = np.ones((200, 2))
    with pytest.warns(BoundaryWarning, match="more dispersed than a geometric"):
        wide = make(nu="constant").fit(same, np.tile([0, 0, 0, 40], 50))
    assert_allclose(wide.predict_distribution(same[:1]).var(), 110, rtol=1e-3)
    with pytest.warns(BoundaryWarning, match="almost exactly their means"):
        assert_allclose(make().fit(same, np.full(200, 3)).predict(same), 3)


def test_exposure_is_routed_and_never_forgotten(make):
    with pytest.raises(ValueError, match="new rows need exposure="):
        make().fit(X, Y, exposure=HOURS).predict(X)
    with sklearn.config_context(enable_metadata_routing=True):
        model = make(nu=1).set_fit_request(exposure=True).set_score_request(exposure=True)
        assert cross_val_score(model, X, Y, params={"exposure": HOURS}, cv=2).min() > 0.6


def test_a_search_routes_exposure_and_weights_to_the_scorer(make):
    training, held, weights = np.arange(300), np.arange(300, 400), 1.0 + np.arange(400) % 5
    alone = make(nu=1).fit(X[:300], Y[:300], weights[:300], HOURS[:300])
    log_pmf = alone.predict_distribution(X[300:], HOURS[300:]).logpmf(Y[300:])
    with sklearn.config_context(enable_metadata_routing=True):
        model = make(nu=1).set_fit_request(exposure=True, sample_weight=True)
        search = GridSearchCV(
            make_pipeline(FunctionTransformer(), model),
            {},
            scoring={"likelihood": model.log_likelihood_scorer},
            cv=[(training, held)],
            refit=False,
        ).fit(X, Y, exposure=HOURS, sample_weight=weights)
    expected = np.average(log_pmf, weights=weights[300:])
    assert_allclose(search.cv_results_["mean_test_likelihood"], expected)


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"engine": "catboost"}, {}, "engine must be one of"),
        ({"nu": "free"}, {}, "nu must be 'boosted'"),
        ({"nu": -1}, {}, "nu must be 'boosted'"),
        ({"learning_rate": 0}, {}, "learning_rate must be above 0"),
        ({"n_estimators": 0}, {}, "n_estimators must be a whole number"),
        ({"mean_params": {"application": "tweedie"}}, {}, r"mean_params cannot hold \['objective"),
        ({"nu_params": {"num_leafs": 3}}, {}, "LightGBM has no parameter 'num_leafs'"),
        ({"nu_params": {"eta": 1, "shrinkage_rate": 2}}, {}, "contradicts its other name, 'eta'"),
        ({"cv": [([0, 1], [])]}, {}, "cv must give a split with training and held-out rows"),
        ({"cv": [([0, 1], [400])]}, {}, "cv must give positions among the 400 rows"),
        ({}, {"groups": [1, 2]}, r"groups has shape \(2,\), but X has 400 rows"),
        ({}, {"groups": X.x}, "groups is missing in row 0"),
        ({}, {"y": 0 * Y}, "all counts are zero"),
        ({}, {"y": Y - 5}, "y must be between 0"),
        ({}, {"exposure": 0 * HOURS}, "exposure must be finite and above 0, but row 0"),
        ({}, {"exposure": HOURS[1:]}, "exposure has 399 rows"),
        ({}, {"sample_weight": -HOURS}, "sample_weight must be finite and at least 0"),
        ({}, {"X": X.assign(day=pd.Timestamp(0))}, "column 'day' of X must hold real numbers"),
    ],
)
def test_refuses_bad_input(options, data, message):
    with pytest.raises(ValueError, match=message):
        CMPMuBoostingRegressor(**options).fit(**{"X": X, "y": Y} | data)


@pytest.mark.filterwarnings("ignore::cmpmu.BoundaryWarning", "ignore:y is not a whole number")
def test_scikit_learns_own_checks(make):
    reason = "a weighted row lies in one fold, and its repeats in several"
    names = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
    model = make(cv=2, n_estimators=30, early_stopping_rounds=2)
    results = check_estimator(
        model, expected_failed_checks=dict.fromkeys(names, reason), on_skip=None
    )
    assert sum(result["status"] == "passed" for result in results) > 50


def format_3_models():
    options = {"n_estimators": 5, "cv": KFold(2), "n_jobs": 1}
    models = [CMPMuBoostingRegressor(engine, **options) for engine in ("lightgbm", "xgboost")]
    return [model.fit(X, Y, exposure=HOURS) for model in models]


def test_pickles_keep_their_starts(make):
    model = make().fit(X, Y, exposure=HOURS)
    expected = model.predict_distribution(X, HOURS).args
    for other in pickle.loads(pickle.dumps(model)), copy.deepcopy(model):
        assert_array_equal(other.predict_distribution(X, HOURS).args, expected)


def test_format_3():
    for model, expected in pickle.loads((FIXTURES / "boosting_v3.pickle").read_bytes()):
        assert_allclose(model.predict_distribution(X[:8], HOURS[:8]).args, expected, rtol=1e-6)
        assert model.nu_n_estimators_ == 5
        assert sklearn.clone(model).fit(X, Y).score(X, Y) > 0


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", [3, 4])
def test_stored_searches(version):
    for stored, expected in pickle.loads((FIXTURES / f"search_v{version}.pickle").read_bytes()):
        assert_allclose(described(*stored), expected, rtol=1e-6)
        assert_allclose(described(*pickle.loads(pickle.dumps(stored))), expected, rtol=1e-6)


def test_a_long_fit_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("cmpmu._progress._DELAY", 0.0)
    CMPMuBoostingRegressor(progress=False, n_jobs=1).fit(X, Y)
    assert capsys.readouterr() == ("", "")
    CMPMuBoostingRegressor(n_jobs=1).fit(X, Y)
    shown = capsys.readouterr().err
    assert "mean:" in shown
    assert "nu:" in shown


def test_the_manual():
    assert run_integration("Boosting")["model"].nu_ > 5


def test_each_missing_library_names_its_extra():
    code = """
import importlib, sys, cmpmu.integrations
libraries = "lightgbm", "xgboost", "gluonts", "pymc"
assert not {*libraries, "sklearn", "torch"} & set(sys.modules)
sys.modules.update(dict.fromkeys([*libraries, "pytensor"]))
from cmpmu.integrations.boosting import CMPMuBoostingRegressor
for name in libraries:
    try:
        if name in ("lightgbm", "xgboost"):
            CMPMuBoostingRegressor(name).fit([[0]] * 9, [1] * 9)
        importlib.import_module("cmpmu.integrations." + name)
    except ImportError as error:
        print(str(error).split()[-2])
"""
    assert run_python("-c", code).split() == ["'lightgbm'", "'xgboost'", "'gluonts'", "'pymc'"]


@pytest.mark.parametrize("engine", ["lightgbm", "xgboost"])
@pytest.mark.parametrize("form", ["frame", "sparse"])
def test_contributions_add_up_and_find_each_features_effect(engine, form):
    rng = np.random.default_rng(0)
    codes, hours = rng.integers(2, size=(4000, 3)), rng.uniform(1, 3, 4000)
    y = cmp_mu.rvs(hours * np.exp(1 + codes @ [1.2, -0.5, 0]), 3, random_state=rng)
    X = pd.DataFrame(codes, columns=list("abc")).astype({"b": "category"})
    X = X if form == "frame" else sparse.csr_array(codes)
    model = CMPMuBoostingRegressor(engine, nu=1, n_jobs=1).fit(X, y, exposure=hours)
    parts = model.predict_contributions(X, hours)
    assert_allclose(np.exp(parts.sum(axis=1)), model.predict(X, hours), rtol=1e-5)
    effects = [
        parts[column == 1, j].mean() - parts[column == 0, j].mean()
        for j, column in enumerate(codes.T)
    ]
    assert_allclose(effects, [1.2, -0.5, 0], atol=0.03)
    assert np.ptp(parts[:, -1] - np.log(hours)) < 1e-6
