import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import sandwich_covariance as sandwiches

from cmpmu import GLM, BoundaryWarning, TruncatedGLM, cmp_mu
from tests.glm.data import simulated

DATA = simulated()


def fit(formula, data=DATA, **options):
    return GLM.from_formula(formula, data, **options).fit()


def test_nested_models_and_constraints_agree():
    full, small = fit("y ~ x + g"), fit("y ~ x")
    statistic = 2 * (full.llf - small.llf)
    assert_allclose(full.compare_lr_test(small), (statistic, stats.chi2.sf(statistic, 2), 2))
    assert_allclose(
        full.compare_lr_test(small, use_f=True).pvalue, stats.f.sf(statistic / 2, 2, 296)
    )
    for constraints in (
        "g[T.b] = 0, g[T.c] = 0",
        np.eye(4)[2:],
        np.eye(5)[2:4],
        (np.eye(4)[2:], [0, 0]),
    ):
        assert_allclose(full.lr_test(constraints), full.compare_lr_test(small), rtol=1e-7)
    known_slope = fit("y ~ g", offset=0.3 * DATA.x)
    assert_allclose(full.lr_test("2 * x = 0.6"), full.compare_lr_test(known_slope), rtol=1e-7)
    assert small.lr_test((np.eye(2), small.params[:2])).statistic < 1e-8


def test_wald_tests():
    full = fit("y ~ x + g", formula_nu="~ g")
    names = ["g[T.b]", "g[T.c]"]
    gap = full.params[names] - [0.3, 0]
    expected = gap @ np.linalg.solve(full.cov_params().loc[names, names], gap)
    assert_allclose(full.wald_test("g[T.b] = 0.3, g[T.c] = 0").statistic, expected)
    assert_allclose(full.wald_test((np.eye(4)[2:], [0.3, 0])).statistic, expected)
    assert_allclose(full.f_test("g[T.b] = 0.3, g[T.c] = 0").fvalue, expected / 2)
    assert_allclose(full.t_test("x").tvalue, full.tvalues["x"])
    table = full.wald_test_terms().table
    assert table.index.tolist() == ["Intercept", "x", "g", "nu_Intercept", "nu_g"]
    assert_allclose(table.loc["x", "statistic"], full.tvalues["x"] ** 2)


def test_drop1_keeps_main_effects_under_their_interaction():
    full = fit("y ~ x * g + z", formula_nu="~ flag")
    table = full.drop1()
    assert table.index.tolist() == ["z", "x:g", "nu_flag"]
    for term, smaller in (
        ("x:g", fit("y ~ x + g + z", formula_nu="~ flag")),
        ("nu_flag", fit("y ~ x * g + z")),
    ):
        test = full.compare_lr_test(smaller)
        assert_allclose(
            table.loc[term],
            [test.df, smaller.llf, smaller.aic, test.statistic, test.pvalue],
            rtol=1e-6,
        )
    assert GLM(DATA.y, sm.add_constant(DATA[["x", "z"]])).fit().drop1().index.tolist() == ["x", "z"]


def test_poisson_test_keeps_exposure_and_weights_and_counts_its_df():
    poisson = smf.glm(
        "y ~ x", DATA, family=sm.families.Poisson(), exposure=DATA.hours, freq_weights=DATA.w
    ).fit()
    for formula_nu, df in ((None, 1), ("~ g", 3)):
        ours = fit("y ~ x", formula_nu=formula_nu, exposure="hours", freq_weights="w")
        assert_allclose(ours.test_poisson()[::2], (2 * (ours.llf - poisson.llf), df))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda full: full.compare_lr_test(fit("y ~ x", DATA[1:])), "different rows"),
        (lambda full: full.compare_lr_test(fit("y ~ x", freq_weights="w")), "different rows"),
        (lambda full: full.compare_lr_test(fit("y ~ x", DATA.rename(index=str))), "different rows"),
        (lambda full: full.compare_lr_test(fit("y ~ z")), "mean is not nested"),
        (lambda full: full.compare_lr_test(fit("y ~ x", exposure="hours")), "not nested"),
        (lambda full: full.compare_lr_test(fit("y ~ 1", formula_nu="~ x")), "dispersion is not"),
        (lambda full: full.compare_lr_test(fit("y ~ x", link="sqrt")), "kind or link"),
        (lambda full: fit("y ~ x").compare_lr_test(full), "swap"),
        (lambda full: full.lr_test("nu = 1"), "mean's coefficients alone"),
        (lambda full: full.lr_test("x = 0, 2 * x = 1"), "independent"),
        (lambda full: full.conf_int_nu(95), "alpha"),
        (lambda full: fit("y ~ x", nu=2).test_poisson(), "fixed"),
        (lambda full: fit("y ~ x", formula_nu="~ x").conf_int_nu(), "one estimated nu"),
        (lambda full: full.model.fit(cov_type="HC9"), "cov_type"),
        (lambda full: full.model.fit(cov_type="cluster"), "groups"),
        (lambda full: full.model.fit(cov_kwds={"groups": "g"}), "do not apply"),
        (lambda full: full.model.fit([1, 2]), "start_params"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(fit("y ~ x + g"))


def test_profile_interval_for_nu():
    full = fit("y ~ x + g", exposure="hours")
    low, high = full.conf_int_nu(0.1)
    assert low < full.nu < high
    for end in (low, high):
        assert_allclose(
            full.compare_lr_test(fit("y ~ x + g", exposure="hours", nu=end)).pvalue, 0.1, rtol=1e-6
        )
    with pytest.warns(BoundaryWarning):
        wide, narrow = fit("I(y**3) ~ 1"), fit("flag ~ 1")
    assert wide.conf_int_nu()[0] == 0 < wide.conf_int_nu()[1]
    assert 1 < narrow.conf_int_nu()[0] < narrow.conf_int_nu()[1] == np.inf


def test_standard_error_of_nu_is_the_scores_spread():
    """The paper's printed information would make this error several times too small."""
    ours, k = fit("y ~ 1"), np.arange(200)
    mu, nu = ours.fittedvalues[0], ours.nu
    score = (cmp_mu.logpmf(k, mu, nu + 1e-5) - cmp_mu.logpmf(k, mu, nu - 1e-5)) / 2e-5
    assert_allclose(ours.bse["nu"] ** -2, 300 * cmp_mu.pmf(k, mu, nu) @ score**2, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(300) % 13}}],
)
def test_robust_covariance(options):
    ours = GLM.from_formula("y ~ g + x", DATA, nu=1).fit(**options)
    peer = smf.poisson("y ~ g + x", DATA).fit(disp=0, **options)
    assert_allclose(ours.cov_params(), peer.cov_params(), rtol=1e-6)


def test_sandwich_with_free_nu():
    ours = GLM.from_formula("y ~ x", DATA).fit(cov_type="HC0")
    bread = np.linalg.inv(ours.model.hessian(ours.params))
    scores = ours.model.score_obs(ours.params)
    assert_allclose(ours.cov_params(), bread @ scores.T @ scores @ bread)


def test_clusters_follow_the_dropped_rows():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 5), school=[f"s{i % 9}" for i in range(300)])
    expected = GLM.from_formula("y ~ x", data[5:]).fit(
        cov_type="cluster", cov_kwds={"groups": "school"}
    )
    with pytest.warns(UserWarning, match="dropped 5"):
        model = GLM.from_formula("y ~ x", data)
    for groups in ("school", data.school[::-1], data.school.tolist(), data.school[5:]):
        assert_allclose(
            model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse, expected.bse
        )
    with pytest.raises(ValueError, match="groups is missing"):
        model.fit(cov_type="cluster", cov_kwds={"groups": data.school.shift(-1)})


def test_marginal_effects_against_statsmodels():
    peer = smf.poisson("y ~ x + z", DATA).fit(disp=0).get_margeff()
    for model in (
        GLM.from_formula("y ~ x + z", DATA, nu=1),
        GLM(DATA.y, sm.add_constant(DATA[["x", "z"]]), nu=1),
    ):
        table = model.fit().marginal_effects()
        assert_allclose(table[["effect", "se"]].T, [peer.margeff, peer.margeff_se], rtol=1e-6)
        assert_allclose(table[["lower", "upper"]], peer.conf_int(), rtol=1e-5)


@pytest.mark.parametrize("term", ["I(x > 0)", "I(w > 1)"])
def test_a_step_has_no_marginal_effect(term):
    with pytest.warns(UserWarning, match="enters in steps"):
        assert fit(f"y ~ {term} + z").marginal_effects().effect.isna().tolist() == [True, False]


def test_marginal_effects_pass_through_every_term():
    data = DATA[DATA.y > 0]
    ours = TruncatedGLM.from_formula("y ~ x + I(x**2) + g + flag", data, "~ x").fit()

    def mean(**change):
        return ours.predict(data.assign(**change)).mean()

    expected = {
        "x": (mean(x=data.x + 1e-4) - mean(x=data.x - 1e-4)) / 2e-4,
        "g[b - a]": mean(g="b") - mean(g="a"),
        "g[c - a]": mean(g="c") - mean(g="a"),
        "flag[True - False]": mean(flag=True) - mean(flag=False),
    }
    pd.testing.assert_series_equal(
        ours.marginal_effects().effect, pd.Series(expected, name="effect")
    )


@pytest.mark.parametrize(
    "argument",
    [
        lambda data: {"exposure": data.hours},
        lambda data: {"exposure": data.hours / 60},
        lambda data: {"offset": np.log(data.hours)},
        lambda data: {"offset": data.hours},
    ],
)
def test_marginal_effects_pass_through_exposure_and_offset(argument):
    ours, moved = fit("y ~ x + hours", **argument(DATA)), DATA.assign(hours=DATA.hours + 1e-6)
    expected = (ours.predict(moved, **argument(moved)) - ours.fittedvalues).mean() / 1e-6
    arrays = GLM(DATA.y, sm.add_constant(DATA[["x", "hours"]]), **argument(DATA)).fit()
    for table in (ours.marginal_effects(), arrays.marginal_effects()):
        assert_allclose(table.effect, [ours.params.x * ours.fittedvalues.mean(), expected], 1e-5)


def test_marginal_effects_of_a_factor_that_is_the_exposure():
    data = DATA.assign(w=DATA.w + 1)
    effects = GLM.from_formula("y ~ C(w)", data, exposure="w").fit().marginal_effects().effect
    means = data.groupby("w").y.mean().to_numpy()
    assert_allclose(effects, means[1:] - means[0], rtol=1e-6)


def test_a_computed_factor_costs_no_other_marginal_effect():
    ours = fit("y ~ x + C(w % 2)")
    with pytest.warns(UserWarning, match="'w' enters in steps"):
        effects = ours.marginal_effects().effect
    assert_allclose(effects, [ours.params.x * ours.fittedvalues.mean(), np.nan])


def test_every_wald_test_takes_a_contrast_on_the_mean_alone():
    ours = fit("y ~ x + z")
    assert_allclose(ours.t_test(np.eye(3)).tvalue, ours.tvalues[:3])
    assert_allclose(ours.t_test(([0, 1, 0], 0.4)).tvalue, ours.t_test("x = 0.4").tvalue)
    with_own = ours.wald_test([0, 1, 0], cov_p=ours.cov_params(), scalar=True)
    assert_allclose(with_own.statistic, ours.tvalues.x**2)


def test_statsmodels_sandwiches_take_our_results():
    ours = fit("y ~ x", nu=1)
    peer = smf.glm("y ~ x", DATA, family=sm.families.Poisson()).fit(tol=1e-13)
    groups, times = DATA.w.to_numpy(), np.arange(300) % 20
    for sandwich in (
        sandwiches.cov_white_simple,
        lambda results: sandwiches.cov_hac(results, nlags=2),
        lambda results: sandwiches.cov_cluster(results, groups),
        lambda results: sandwiches.cov_cluster_2groups(results, groups, times)[0],
        lambda results: sandwiches.cov_nw_groupsum(results, 2, times),
        lambda results: sandwiches.cov_nw_panel(results, 2, [(0, 150), (150, 300)]),
    ):
        assert_allclose(sandwich(ours), sandwich(peer), rtol=1e-6)
