import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.exceptions import DataConversionWarning
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from cmpmu import GLM, CMPMuRegressor
from tests.glm.data import simulated

DATA = simulated()
X = DATA[["x", "z", "hours"]]


EXPECTED_FAILURES = dict.fromkeys(
    [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")],
    "its 30 features fit its 15 rows exactly, so nu runs to infinity and there is no maximum "
    "for two fits to agree on; with nu fixed, the check passes",
)


@pytest.mark.filterwarnings("ignore::cmpmu.BoundaryWarning", "ignore:y is not a whole number")
@pytest.mark.parametrize(("nu", "excused"), [(None, EXPECTED_FAILURES), (2.0, None)])
def test_scikit_learns_own_checks(nu, excused):
    results = check_estimator(CMPMuRegressor(nu=nu), expected_failed_checks=excused, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50


def test_without_a_penalty_it_is_the_glm():
    glm = GLM.from_formula("y ~ x + z + hours", DATA, freq_weights="w").fit()
    model = CMPMuRegressor(alpha=0).fit(X, DATA.y, DATA.w)
    assert_allclose([model.intercept_, *model.coef_, model.nu_], glm.params, rtol=1e-7)
    assert_allclose(model.log_likelihood_scorer(model, X, DATA.y, DATA.w) * DATA.w.sum(), glm.llf)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_at_nu_one_it_is_the_penalised_poisson_regressor(fit_intercept):
    y = DATA.y + 0.3
    peer = PoissonRegressor(
        alpha=0.7, fit_intercept=fit_intercept, solver="newton-cholesky", tol=1e-12
    ).fit(X, y, DATA.w)
    with pytest.warns(DataConversionWarning, match="not a whole number in 300 rows"):
        ours = CMPMuRegressor(0.7, fit_intercept=fit_intercept, nu=1).fit(X, y, DATA.w)
    assert_allclose(ours.coef_, peer.coef_, rtol=1e-7)
    assert_allclose(ours.score(X, y), peer.score(X, y))


def test_grid_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), CMPMuRegressor())
    search = GridSearchCV(
        pipeline,
        {"cmpmuregressor__alpha": [0.01, 100]},
        scoring=CMPMuRegressor.log_likelihood_scorer,
    )
    assert search.fit(X, DATA.y).best_params_ == {"cmpmuregressor__alpha": 0.01}
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_only_the_ratios_of_weights_matter(scale):
    plain, scaled = (CMPMuRegressor().fit(X, DATA.y, DATA.w * s) for s in (1, scale))
    assert_allclose([*scaled.coef_, scaled.nu_], [*plain.coef_, plain.nu_], rtol=1e-9)


def test_the_scorer_gets_routed_weights():
    first, rest = np.arange(150), np.arange(150, 300)
    y, w = DATA.y.to_numpy(), DATA.w.to_numpy()
    fitted = CMPMuRegressor().fit(X.iloc[first], y[first], w[first])
    log_pmf = fitted.predict_distribution(X.iloc[rest]).logpmf(y[rest])
    weighted = np.average(log_pmf, weights=w[rest])

    def score(name, **requests):
        model = CMPMuRegressor().set_fit_request(sample_weight=name)
        scorer = model.set_score_request(sample_weight=name).log_likelihood_scorer
        scorer = pickle.loads(pickle.dumps(scorer.set_score_request(**requests)))
        return cross_val_score(model, X, y, cv=[(first, rest)], scoring=scorer, params={name: w})

    with sklearn.config_context(enable_metadata_routing=True):
        assert_allclose(score("sample_weight", sample_weight=False), log_pmf.mean())
        assert_allclose(score("sample_weight"), weighted)
        assert_allclose(score("size", sample_weight="size"), weighted)
        with pytest.warns(UserWarning, match="the score is not weighted by 'size'"):
            score("size")


def test_the_scorer_checks_its_weights():
    model = CMPMuRegressor().fit(X, DATA.y)
    with pytest.raises(ValueError, match="sample_weight must be finite and at least 0"):
        model.log_likelihood_scorer(model, X, DATA.y, DATA.x)


def test_refuses_bad_input():
    with pytest.raises(ValueError, match="y must be between 0"):
        CMPMuRegressor().fit(X, DATA.y - 1)
    with pytest.raises(ValueError, match="alpha"):
        CMPMuRegressor(alpha=-1).fit(X, DATA.y)
