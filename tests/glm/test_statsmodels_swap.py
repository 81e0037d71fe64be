"""statsmodels' idioms at nu = 1, each against statsmodels' own figure."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.outliers_influence import variance_inflation_factor
from statsmodels.tools import numdiff
from statsmodels.tools.sm_exceptions import MissingDataError

from cmpmu import GLM, ZeroInflatedGLM
from tests.glm.data import KINDS, simulated, suited_to

DATA = simulated(nu=1).assign(site=np.arange(300) // 20, year=np.arange(300) % 20)
FORMULA, NEW = "y ~ g + x + w", DATA.head(5)


def pair(formula=FORMULA, data=DATA, model=(), **options):
    ours = GLM.from_formula(formula, data, nu=1, **dict(model)).fit(**options)
    peer = smf.glm(formula, data, family=sm.families.Poisson(), **dict(model))
    return ours, peer.fit(tol=1e-13, **options)


def poisson(**model):
    return smf.poisson(FORMULA, DATA, **model).fit(disp=0, tol=1e-13)


def close(ours, theirs, rtol=1e-6):
    assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), rtol=rtol, atol=1e-9)


def test_missing():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 9))
    close(*(fit.params for fit in pair(data=data, model={"missing": "drop"})))
    assert GLM(data.y, data[["x"]], missing="drop").n_dropped == 9
    for policy in ("raise", "none"):
        with pytest.raises(MissingDataError, match="9 in column 'x'"):
            GLM.from_formula(FORMULA, data, missing=policy)


@pytest.mark.parametrize("subset", [DATA.z > 0, (DATA.z > 0).to_numpy(), DATA.index[:90:-1]])
def test_subset(subset):
    ours, theirs = pair(model={"subset": subset, "exposure": DATA.hours.loc[subset]})
    close(ours.params, theirs.params)
    pd.testing.assert_frame_equal(ours.model.data.frame, theirs.model.data.frame)
    for hours in (DATA.hours, DATA.hours.to_numpy(), "hours"):
        whole = GLM.from_formula(FORMULA, DATA, nu=1, subset=subset, exposure=hours).fit()
        close(whole.params, theirs.params)


def test_eval_env():
    def twice(x):
        return 2 * x

    def helper(**options):
        return GLM.from_formula("y ~ twice(x)", DATA, nu=1, **options).fit().params

    expected = smf.poisson("y ~ twice(x)", DATA).fit(disp=0).params
    for eval_env in (1, 2, {"twice": twice}):
        close(helper(eval_env=eval_env), expected)
    with pytest.raises(ValueError, match="twice"):
        helper(eval_env=-1)


def test_fit_options_and_a_start_for_the_mean():
    model, theirs = GLM.from_formula(FORMULA, DATA, nu=1), poisson()
    close(model.fit(disp=0, method="bfgs", tol=1e-4, full_output=True).params, theirs.params)
    free = GLM.from_formula(FORMULA, DATA)
    close(free.fit(theirs.params).params, free.fit().params)
    with pytest.warns(Warning, match="did not converge"):
        close(free.fit(theirs.params + 0.1, maxiter=0).params[:-1], theirs.params + 0.1)


def test_exog_infl():
    data = simulated(nu=1, zeros=0.3)
    exog, infl = sm.add_constant(data[["x"]]), sm.add_constant(data[["z"]])
    peer = sm.ZeroInflatedPoisson(data.y, exog, exog_infl=infl)
    theirs = peer.fit(peer.fit(disp=0, maxiter=500).params, method="newton", disp=0)
    by_arrays = ZeroInflatedGLM(data.y, exog, exog_infl=infl, inflation="logit", nu=1).fit()
    by_formula = ZeroInflatedGLM.from_formula("y ~ x", data, exog_infl=infl, nu=1).fit()
    for ours, new in ((by_arrays, exog), (by_formula, data)):
        close(np.roll(ours.params, 2), theirs.params, 1e-5)
        close(ours.predict(new[:4], exog_infl=infl[:4]), theirs.predict()[:4], 1e-5)
    assert by_formula.drop1().index.tolist() == ["x", "zi_z"]
    with pytest.raises(ValueError, match="as a formula"):
        by_formula.marginal_means("x")


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds"),
    [
        ("hc0", {}),
        ("HC1", {}),
        ("hc3", {}),
        ("HAC", {"maxlags": 3}),
        ("hac", {"maxlags": 2, "use_correction": True, "kernel": "uniform"}),
        ("Cluster", {"groups": DATA.site, "df_correction": False, "use_correction": False}),
        ("cluster", {"groups": DATA[["site", "year"]].to_numpy()}),
        ("cluster", {"groups": (DATA.site, DATA.year // 2)}),
        ("hac-panel", {"groups": DATA.site, "maxlags": 2}),
        ("nw-panel", {"time": DATA.year, "maxlags": 2, "use_correction": "cluster"}),
        ("hac-groupsum", {"time": DATA.year.to_numpy(), "maxlags": 1}),
    ],
)
def test_robust_covariances(cov_type, cov_kwds):
    ours, theirs = pair(cov_type=cov_type, cov_kwds=cov_kwds, use_t=True)
    close(ours.cov_params(), theirs.cov_params())
    close(ours.conf_int(), theirs.conf_int())
    close(ours.get_prediction(NEW).se_mean, theirs.get_prediction(NEW).se_mean)


@pytest.mark.parametrize("cov_type", ["HC1", "HC2", "HC3"])
def test_corrected_sandwiches_are_those_of_the_working_least_squares(cov_type):
    model = GLM.from_formula(FORMULA, DATA, nu=1)
    fit = model.fit(cov_type=cov_type, cov_kwds={"use_correction": True})
    working = sm.OLS(fit.resid_pearson.to_numpy(), model.exog * np.sqrt(fit.mu.to_numpy())[:, None])
    close(fit.bse, working.fit(cov_type=cov_type).bse)
    assert f"{cov_type} equals HC0" in str(model.fit(cov_type=cov_type).summary())


def test_two_way_clusters_that_give_a_negative_variance():
    groups = DATA.site // 2, DATA.year // 4
    with pytest.warns(RuntimeWarning, match=r"negative variance for \['x'\]"):
        ours, theirs = pair(cov_type="cluster", cov_kwds={"groups": groups})
    close(ours.cov_params(), theirs.cov_params())
    assert ours.bse.isna().tolist() == [False, False, False, True, False]


def test_two_way_clusters_by_name():
    model = GLM.from_formula(FORMULA, DATA)
    named, given = ({"groups": groups} for groups in (["site", "year"], DATA[["site", "year"]]))
    close(*(model.fit(cov_type="cluster", cov_kwds=kwds).bse for kwds in (named, given)))


def test_measures_of_fit():
    model = {"exposure": DATA.hours}
    (ours, theirs), discrete = pair(model=model), poisson(**model)
    for name in ("llnull", "null_deviance", "pearson_chi2", "bic_llf", "mu"):
        close(getattr(ours, name), getattr(theirs, name))
    for name in ("llr", "llr_pvalue", "prsquared"):
        close(getattr(ours, name), getattr(discrete, name), 1e-5)
    close(ours.pseudo_rsquared(), theirs.pseudo_rsquared())
    close(ours.pseudo_rsquared("McFadden"), theirs.pseudo_rsquared("McFadden"))
    close(ours.info_criteria("BIC", dk_params=1), theirs.info_criteria("bic", dk_params=1))


@pytest.mark.parametrize("kind", KINDS)
def test_the_null_model_has_its_own_nu_and_zeros(kind):
    data = suited_to(kind)
    fit = kind.from_formula("y ~ x", data, "~ z").fit()
    null = kind.from_formula("y ~ 1", data).fit()
    close([fit.llr, fit.llr_pvalue], fit.compare_lr_test(null)[:2])
    close(null.null_deviance, null.deviance)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean", "method": "eyex"},
        {"at": "median"},
        {"method": "dyex"},
        {"at": "zero", "method": "eydx"},
        {"dummy": True, "count": True},
        {"at": "mean", "atexog": {3: 2.0}, "dummy": True},
    ],
)
def test_get_margeff(options):
    ours, theirs = pair()[0].get_margeff(**options), poisson().get_margeff(**options)
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), atol=1e-8)
    assert "g[T.b]" in str(ours.summary())


@pytest.mark.parametrize("kind", KINDS)
def test_get_margeff_moves_a_column_in_every_part(kind):
    fit = kind.from_formula("y ~ x", suited_to(kind), "~ x + z", freq_weights="w").fit()
    margins, effects = fit.get_margeff(), fit.marginal_effects()
    close([margins.margeff, margins.margeff_se], effects[["effect", "se"]].T, 1e-4)


def test_influence():
    ours, theirs = pair()
    close(ours.get_hat_matrix_diag(), theirs.get_hat_matrix_diag())
    close(*(fit.get_influence().summary_frame() for fit in (ours, theirs)))
    close(*(fit.get_influence().cooks_distance for fit in (ours, theirs)))
    link = sm.families.links.Sqrt()
    with pytest.warns(Warning, match="domain"):
        peer = smf.glm(FORMULA, DATA, family=sm.families.Poisson(link)).fit(tol=1e-13)
    ours = GLM.from_formula(FORMULA, DATA, nu=1, link=link).fit()
    close(ours.get_hat_matrix_diag(observed=True), peer.get_hat_matrix_diag(), 1e-5)


def test_influence_with_a_free_nu_is_near_a_refit():
    fit = GLM.from_formula("y ~ x", DATA).fit()
    without = GLM.from_formula("y ~ x", DATA.drop(7)).fit()
    found = fit.get_influence().summary_frame().loc[7].filter(like="dfb_")
    assert_allclose(found, (fit.params - without.params) / fit.bse, rtol=0.1, atol=3e-3)


@pytest.mark.parametrize("term", ["g", "C(w)"])
def test_t_test_pairwise(term):
    ours, theirs = (fit.t_test_pairwise(term).result_frame for fit in pair("y ~ g + C(w) + x"))
    pd.testing.assert_frame_equal(ours, theirs)


def test_fit_constrained():
    constraints = "g[T.b] = 2 * g[T.c], x + w = 0.5"
    ours = GLM.from_formula(FORMULA, DATA, nu=1).fit_constrained(constraints, disp=0)
    theirs = smf.glm(FORMULA, DATA, family=sm.families.Poisson()).fit_constrained(
        constraints, tol=1e-13
    )
    for name in ("params", "bse", "llf", "df_resid", "aic", "fittedvalues"):
        close(getattr(ours, name), getattr(theirs, name))


def test_a_constrained_fit_is_the_smaller_model():
    model, smaller = GLM.from_formula(FORMULA, DATA), GLM.from_formula("y ~ g + x", DATA).fit()
    fit = model.fit_constrained("w = 0")
    close(fit.params.drop("w"), smaller.params)
    assert np.isnan(fit.pvalues["w"])
    assert "linear constraints" in str(fit.summary())
    for call in (lambda r: r.test_poisson(), lambda r: r.lr_test("x = 0"), lambda r: r.leverage):
        close(call(fit), call(smaller))
    close(model.fit().compare_lr_test(fit), model.fit().lr_test("w = 0"))
    with pytest.raises(ValueError, match="without constraints"):
        fit.drop1()


def test_summaries():
    ours, theirs = pair()
    pd.testing.assert_frame_equal(ours.summary2().tables[1], theirs.summary2().tables[1])
    options = {"yname": "visits", "xname": list("abcde"), "title": "Table 2", "alpha": 0.1}
    assert str(ours.summary(**options).tables[1]) == str(theirs.summary(**options).tables[1])
    free = GLM.from_formula(FORMULA, DATA).fit()
    for text in (str(free.summary(**options)), str(free.summary2(**options))):
        assert all(word in text for word in ("visits", "Table 2", "\nnu ", "Against Poisson"))
    assert "&lt;b&gt;" in free.summary2(xname=["<b>", *"bcde"]).as_html()


def test_predict():
    ours, theirs = pair()[0], poisson()
    close(ours.predict(NEW, which="var"), theirs.predict(NEW, which="var"))
    exog = theirs.model.exog[:4]
    close(ours.predict(exog, transform=False), theirs.predict(exog, transform=False))


@pytest.mark.parametrize(
    "options",
    [
        {"which": "mean"},
        {"which": "linear"},
        {"which": "var"},
        {"average": True},
        {"average": True, "agg_weights": np.array([0.5, 1.5, 1, 0, 2])},
        {"which": "prob", "average": True, "y_values": np.arange(3)},
    ],
)
def test_get_prediction(options):
    ours, theirs = (fit.get_prediction(NEW, **options) for fit in (pair()[0], poisson()))
    close(ours.predicted, theirs.predicted)
    close(ours.summary_frame(), theirs.summary_frame(), 1e-5)
    assert ours.summary_frame().columns.equals(theirs.summary_frame().columns)


@pytest.mark.parametrize("kind", KINDS)
def test_errors_of_probabilities_allow_for_every_parameter(kind):
    fit = kind.from_formula("y ~ x", suited_to(kind)).fit()

    def predict(params):
        return fit.model.predict(params, NEW, "prob", y_values=[1, 4]).to_numpy().ravel()

    slopes = numdiff.approx_fprime(fit.params.to_numpy(), predict, centered=True)
    table = fit.get_prediction(NEW, which="prob", y_values=[1, 4]).summary_frame()
    close(table.predicted, predict(fit.params))
    close(table.se, np.sqrt(np.diag(slopes @ fit.cov_params().to_numpy() @ slopes.T)), 1e-5)


def test_variance_inflation():
    def factors(model):
        width = len(model.exog_names)
        return pd.Series(
            [variance_inflation_factor(model.exog, j) for j in range(width)], model.exog_names
        )

    pd.testing.assert_series_equal(*(factors(fit.model) for fit in pair()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.fit(scale="X2"), "scale has no meaning .* cov_type"),
        (lambda model: model.fit(method="adam"), "method must be"),
        (lambda model: model.fit(covtype="HC0"), "no argument 'covtype'"),
        (lambda model: model.fit([1, 2]), "start_params must hold"),
        (lambda model: model.fit(cov_type="HAC"), "maxlags"),
        (lambda model: model.fit(cov_type="HAC", cov_kwds={"maxlags": -1}), "maxlags must be"),
        (lambda m: m.fit(cov_type="hac-panel", cov_kwds={"maxlags": 1, "groups": "g"}), "sorted"),
        (lambda m: m.fit(cov_type="cluster", cov_kwds={"groups": list("gwx")}), "3 columns"),
        (lambda model: model.fit_constrained("nu = 1"), "nu="),
        (lambda model: model.fit().t_test_pairwise("x"), r"one of the factors \['g'\]"),
        (lambda _: GLM.from_formula(FORMULA, DATA, var_weights=DATA.w), "use exposure="),
        (lambda _: GLM(DATA.y, DATA.x, family=sm.families.Poisson()), "nu=1"),
        (lambda _: GLM.from_formula(FORMULA, DATA, subset=["a"]), "subset must be"),
        (lambda _: GLM.from_formula(FORMULA, DATA, missing="skip"), "missing must be"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(GLM.from_formula(FORMULA, DATA))
