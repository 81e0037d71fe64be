import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime

from cmpmu import GLM, HurdleGLM, TruncatedGLM, ZeroInflatedGLM, cmp_mu
from tests.glm.data import simulated
from tests.support import FIXTURES, run_python

DATA = simulated()
KINDS = [GLM, TruncatedGLM, ZeroInflatedGLM, HurdleGLM]


@pytest.fixture(scope="module", params=KINDS)
def fitted(request):
    data = simulated(3000, zeros=0 if request.param is GLM else 0.25)
    data = data[data.y > 0] if request.param is TruncatedGLM else data
    return request.param.from_formula("y ~ x + g", data, "~ z", exposure="hours").fit(), data


def test_predictions_agree_with_each_other(fitted):
    fit, data = fitted
    new, k = data[:6].assign(hours=3.0), np.arange(200)
    pmf = fit.predict(new, "prob", y_values=k)
    assert pmf.index.equals(new.index)
    assert_allclose(pmf @ k, fit.predict(new))
    assert_allclose(pmf @ k**2 - (pmf @ k) ** 2, fit.predict(new, "variance"))
    assert_allclose(np.exp(fit.predict(new, "linear")), fit.predict(data[:6], "mu", exposure=3))
    assert_allclose(fit.get_distribution(data).logpmf(data.y).sum(), fit.llf)
    assert_allclose(fit.predict(data, "nu"), fit.nu)
    assert fit.predict(which="prob").shape == (len(data), data.y.max() + 1)
    draws = fit.simulate(new, 20_000, random_state=0)
    assert_allclose(draws.mean(axis=1), fit.predict(new), rtol=0.03)
    assert (
        np.isnan(fit.simulate(new.assign(x=[np.nan, *new.x[1:]]))).tolist() == [True] + [False] * 5
    )


def test_intervals(fitted):
    fit, data = fitted
    table = fit.get_prediction(data[:4]).summary_frame(0.1)
    slopes = approx_fprime(
        fit.params.to_numpy(), lambda p: fit.model.predict(p, data[:4]).to_numpy(), centered=True
    )
    assert_allclose(
        table.mean_se**2, np.diag(slopes @ fit.cov_params().to_numpy() @ slopes.T), rtol=1e-6
    )
    assert_allclose(
        table.mean_ci_upper,
        table["mean"] * np.exp(stats.norm.isf(0.05) * table.mean_se / table["mean"]),
    )
    assert_array_equal(
        table[["obs_ci_lower", "obs_ci_upper"]].T, fit.get_distribution(data[:4]).interval(0.9)
    )


def test_a_right_model_has_uniform_pit_and_normal_residuals(fitted):
    fit, data = fitted
    assert stats.kstest(fit.pit(0), "uniform").pvalue > 0.01
    assert_allclose(stats.norm.cdf(fit.resid_quantile(0)), fit.pit(0))
    averaged = np.mean(
        [np.histogram(fit.pit(seed), 5, (0, 1), density=True)[0] for seed in range(20)], axis=0
    )
    assert_allclose(fit.pit_histogram(5), averaged, atol=0.02)
    assert_allclose(fit.resid_pearson.std(), 1, atol=0.05)
    assert_allclose(fit.leverage.sum(), 4)
    assert fit.cooks_distance.index.equals(data.index)


def test_deviance_and_leverage_from_first_principles(fitted):
    fit, data = fitted
    shapes, dist = (
        [np.broadcast_to(a, len(data))[:8] for a in fit.get_distribution().args],
        fit.get_distribution().dist,
    )
    y, grid = data.y.to_numpy()[:8], np.geomspace(1e-9, 40, 60_000)[:, None]
    zero_part = [1.0 * (y == 0)] * (len(shapes) - 2)
    lost = dist.logpmf(y, grid, shapes[1], *zero_part).max(axis=0) - dist.logpmf(y, *shapes)
    assert_allclose(fit.resid_deviance.iloc[:8] ** 2, 2 * lost, atol=1e-5)

    k, (mu, *rest) = np.arange(dist.a, 150)[:, None], shapes
    score = (dist.logpmf(k, mu * (1 + 1e-6), *rest) - dist.logpmf(k, mu * (1 - 1e-6), *rest)) / (
        2e-6 * mu
    )
    logit = stats.logistic.ppf(rest[-1]) if zero_part else None
    assert_allclose(
        fit.model._problem.family.mean_information(mu, rest[0], logit),
        (dist.pmf(k, *shapes) * score**2).sum(0),
        rtol=1e-6,
    )


def test_influence_and_intervals_against_statsmodels():
    ours = GLM.from_formula("y ~ g + x", DATA, nu=1).fit()
    peer = smf.glm("y ~ g + x", DATA, family=sm.families.Poisson()).fit(tol=1e-13)
    assert_allclose(ours.leverage, peer.get_influence().hat_matrix_diag, rtol=1e-6)
    assert_allclose(ours.cooks_distance, peer.get_influence().cooks_distance[0], rtol=1e-6)
    assert_allclose(
        ours.get_prediction(DATA).conf_int(), peer.get_prediction(DATA).conf_int(), rtol=1e-6
    )


def test_quantile_residuals_stay_finite_for_a_wild_count():
    fit = GLM.from_formula("y ~ 1", DATA.assign(y=[900, *DATA.y[1:]]), nu=2).fit()
    assert 50 < fit.resid_quantile(0)[0] < np.inf


def test_prediction_from_arrays():
    exog = sm.add_constant(DATA[["x"]])
    fit = GLM(DATA.y, exog, exog, exposure=DATA.hours).fit()
    new = {"exog_nu": exog[:2], "exposure": DATA.hours[:2]}
    assert_allclose(fit.predict(exog[:2][["x", "const"]], **new), fit.fittedvalues[:2])
    assert_allclose(fit.predict([1, 0], exog_nu=[1, 0], exposure=1), np.exp(fit.params["const"]))
    for left_out in new:
        with pytest.raises(ValueError, match=f"new rows need {left_out}"):
            fit.predict(exog[:2], **new | {left_out: None})
    with pytest.raises(ValueError, match="3 columns"):
        fit.predict(np.ones((2, 3)), **new)
    with pytest.raises(ValueError, match="has no zero part"):
        fit.predict(which="pi")
    with pytest.raises(ValueError, match="which must be"):
        fit.predict(which="mode")
    with pytest.raises(ValueError, match="cols must hold positions"):
        fit.conf_int(cols=["x"])


def test_identity_link_never_predicts_a_negative_mean():
    fit = GLM.from_formula("I(y + 2) ~ x", DATA, link="identity").fit()
    edge = -fit.params["Intercept"] / fit.params["x"]
    assert fit.get_prediction({"x": edge + 0.01}).conf_int()[0, 0] == 0
    with pytest.raises(ValueError, match="linear predictor"):
        fit.predict({"x": edge - 1})


def test_plots(fitted):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    fit, data = fitted
    histogram, quantiles, rootogram, residuals = fit.plot_diagnostics(0).axes
    assert_allclose([bar.get_height() for bar in histogram.patches], fit.pit_histogram())
    assert_allclose(quantiles.lines[-1].get_ydata(), np.sort(fit.pit(0)))
    assert_allclose(sum(bar.get_height() ** 2 for bar in rootogram.patches), len(data))
    assert_allclose(residuals.lines[0].get_ydata(), fit.resid_quantile(0))
    large = GLM(cmp_mu.rvs(1e9, 1, size=50, random_state=0), np.ones(50)).fit()
    assert len(large.plot_rootogram().axes[0].patches) <= 51
    pyplot.close("all")


def test_the_rootogram_never_pools_zero():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    y = cmp_mu.rvs(40, 0.02, size=500, random_state=0) * (np.arange(500) >= 100)
    fit = GLM(y, np.ones(500), nu=0.02).fit()
    zero, *others = fit.plot_rootogram().axes[0].patches
    assert len(others) < y.max() / 2
    assert_allclose(zero.get_height() ** 2, (y == 0).sum())
    assert_allclose((zero.get_y() + zero.get_height()) ** 2, 500 * cmp_mu.pmf(0, y.mean(), 0.02))
    pyplot.close("all")


def test_summary(fitted):
    fit, _ = fitted
    text = str(fit.summary())
    for expected in (f"{fit.llf:.4f}", f"{fit.aic:.2f}", f"{fit.params['x']:.4f}", "nu_z"):
        assert expected in text


def test_results_predict_in_a_new_process(tmp_path):
    knots = [-0.5, 0.5]  # noqa: F841
    fit = GLM.from_formula(
        "y ~ bs(x, knots=knots) + np.tanh(z) + g", DATA, "~ scale(z)", exposure="hours"
    ).fit()
    fit.save(tmp_path / "fit.pickle")
    new = {"x": 0.3, "z": 1.0, "g": "b", "hours": 2}
    code = (
        f"import pickle; print(pickle.load(open('fit.pickle', 'rb')).predict({new}, 'variance')[0])"
    )
    assert float(run_python("-c", code, cwd=tmp_path)) == fit.predict(new, "variance")[0]


def test_results_saved_in_format_1_still_open():
    """The fixture holds fits, new data for each, and what the fits gave when they were saved."""
    for fit, new, saved in pickle.loads((FIXTURES / "glm_results_v1.pickle").read_bytes()):
        assert_allclose(fit.params, saved["params"], rtol=0)
        assert_allclose(fit.bse, saved["bse"], rtol=1e-12)
        assert_allclose(fit.predict(new), saved["predict"], rtol=1e-10)
        assert_allclose([fit.deviance, fit.test_poisson().statistic], saved["others"], rtol=1e-7)
        assert f"{fit.llf:.4f}" in str(fit.summary())


def test_limits_of_a_parameter_are_those_of_its_linear_predictor():
    data = simulated(60, zeros=0.1)
    fit = HurdleGLM.from_formula("y ~ x", data, "~ x", formula_zi="~ x").fit()
    for which, prefix, inverse in [("mu", "", np.exp), ("nu", "nu_", np.exp), ("pi", "zi_", expit)]:
        linear = fit.t_test(f"{prefix}Intercept + 3 * {prefix}x").conf_int()
        prediction = pickle.loads(pickle.dumps(fit.get_prediction({"x": [3]}, which=which)))
        assert_allclose(prediction.conf_int(), inverse(linear), rtol=1e-5)
    # Under a hurdle, pi is the probability of 0.
    zero = fit.get_prediction({"x": [3]}, which="prob", y_values=[0])
    assert_allclose(zero.conf_int(), expit(linear), rtol=1e-5)


def test_symmetric_limits_end_with_the_range():
    fit = GLM.from_formula("y ~ 1", {"y": [0, 1, 5, 2]}).fit()
    upper = fit.params["nu"] + stats.norm.isf(0.025) * fit.bse["nu"]
    assert_allclose(fit.conf_int().loc["nu"], [0, upper])
    assert_allclose(fit.get_prediction(which="nu").conf_int()[0], [0, upper], rtol=1e-6)
    assert fit.get_prediction(which="variance").conf_int()[0, 0] == 0
    assert fit.get_prediction(which="prob", y_values=[9], average=True).conf_int()[0, 0] == 0


def test_a_truncated_count_has_a_mean_of_at_least_1():
    fit = TruncatedGLM.from_formula("y ~ 1", {"y": [1] * 9 + [2]}, nu=1).fit()
    assert fit.get_prediction().conf_int()[0, 0] == 1
    assert fit.get_prediction(average=True).conf_int()[0, 0] == 1
    assert fit.marginal_means().table["lower"].item() == 1
    assert fit.marginal_means(which="mu").table["lower"].item() < 1
    assert_array_equal(fit.get_prediction(which="prob", y_values=[0]).conf_int(), 0)
