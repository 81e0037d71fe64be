"""What a mixed model reads, and what its results offer."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from cmpmu import GLM, GLMM, cmp_mu, truncated_cmp_mu
from cmpmu.glm._data.syntax import split_bars
from tests.glm.data import grouped
from tests.support import FIXTURES

DATA = grouped(slope=0.3)
FORMULA = "y ~ x + kind + (1 + x | g)"


def fitted(formula=FORMULA, data=DATA, reml=False, **options):
    return GLMM.from_formula(formula, data, exposure="hours", **options).fit(reml=reml)


@pytest.fixture(scope="module")
def fit():
    return fitted()


@pytest.mark.parametrize(
    ("formula", "fixed", "bars"),
    [
        ("y ~ (1|g)", "y ~ 1", [("1", ("g",), True)]),
        ("y~(x||g)+z-1", "y~1+z-1", [("x", ("g",), False)]),
        (
            "y ~ 0 + z + (1 | a/b/c)",
            "y ~ 0 + z",
            [("1", tuple(g), True) for g in ("a", "ba", "cba")],
        ),
        (
            "y ~ I(a | b) + (log(x) | `a|b`:C(d.e)) + (u + v)",
            "y ~ I(a | b) + (u + v)",
            [("log(x)", ("a|b", "d.e"), True)],
        ),
    ],
)
def test_reading_bars(formula, fixed, bars):
    found = split_bars(formula)
    assert (found[0], [bar[:3] for bar in found[1]]) == (fixed, bars)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "no random effect"),
        ("y ~ x * (1 | g)", {}, "a term of its own"),
        ("y ~ (1 | g + k)", {}, "must be columns"),
        ("y ~ (1 | g | k)", {}, "cannot read"),
        ("y ~ (0 | g)", {}, "has no effect"),
        ("y ~ (1 | gg)", {}, r"column 'gg'.*\['g'\]"),
        ("y ~ (1 + xx | g)", {}, "'xx'"),
        ("y ~ (1 | g) + (x | g)", {}, r"twice.*\(0 \+ x \| g\)"),
        ("y ~ (x + I(2 * x) | g)", {}, "collinear .* random effects of 'g'"),
        ("y ~ x + I(2 * x) + (1 | g)", {}, "remove one of the terms"),
        ("y ~ (1 | g)", {"subset": DATA.g == 3}, "'g' has a single level, 3"),
        ("y ~ (1 | g)", {"formula_nu": "~ (1 | k)"}, "only the mean's formula"),
        ("y ~ (1 | g)", {"zeros": "hurdle", "formula_zi": "~ (1 | k)"}, "only the mean's formula"),
        ("y ~ (1 | g)", {"formula_zi": "~ x"}, "needs zeros="),
        ("y ~ (1 | g)", {"zeros": "many"}, "zeros must be"),
        ("y ~ (1 | g)", {"zeros": "truncated"}, "at least 1"),
        ("x ~ (1 | g)", {}, "must be counts"),
    ],
)
def test_bad_models_are_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        GLMM.from_formula(formula, DATA, **options).fit()


def test_bad_options_are_refused(fit):
    scalar = GLMM.from_formula("y ~ (1 | g)", DATA)
    calls = {
        "up to three effects": lambda: GLMM.from_formula("y ~ (1 | g) + (1 | k)", DATA).fit(
            nodes=9
        ),
        "from 2 to 141": lambda: fit.model.fit(nodes=200),
        "nodes=1": lambda: scalar.fit(nodes=9, reml=True),
        "whole number": lambda: scalar.fit(nodes=0),
        "effects must be": lambda: fit.predict(effects="new"),
        "needs the column 'g'": lambda: fit.predict(DATA.drop(columns="g")),
        "need effects='fitted'": lambda: fit.marginal_means("g"),
        "name all the columns": lambda: fit.marginal_means("kind", effects="fitted"),
        "GLMM": lambda: GLM.from_formula(FORMULA, DATA),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_two_huge_crossed_groupings_are_refused_at_once():
    a, b = np.random.default_rng(0).integers(20_000, size=(2, 30_000))
    with pytest.raises(ValueError, match="more than the limit"):
        GLMM.from_formula("y ~ (1 | a) + (1 | b)", {"y": a % 4, "a": a, "b": b}).fit()


def test_labels_of_any_type_and_missing_ones(fit):
    text = DATA.assign(g="site " + DATA.g.astype(str))
    unused = DATA.assign(g=pd.Categorical(DATA.g, range(20)))
    for data in (text, unused, pl.from_pandas(text)):
        assert_allclose(fitted(data=data).predict(data), fit.fittedvalues, rtol=1e-4)
    gaps = text.assign(g=text.g.mask(text.index < 3), z=text.z.mask(text.index == 9))
    with pytest.warns(UserWarning, match="dropped 4 of 240 rows.*3 in column 'g', 1 in column 'z'"):
        partial = fitted("y ~ x + (1 | g) + (0 + z | g)", gaps.assign(z=gaps.z * 0 + gaps.x))
    assert np.flatnonzero(partial.predict(gaps).isna()).tolist() == [0, 1, 2, 9]
    with pytest.warns(UserWarning, match="look like missing values"):
        GLMM.from_formula(FORMULA, text.replace("site 1", "N/A"))
    GLMM.from_formula("y ~ (1 | C(g))", text.replace("site 1", "N/A"))


def test_predictions_by_hand(fit):
    new = DATA.iloc[[5, 0, 9]]
    fixed = fit.design_matrix(new) @ fit.params[:-1] + np.log(new.hours)
    modes = fit.random_effects["g"].loc[new.g].to_numpy()
    assert_allclose(fit.predict(new), np.exp(fixed + modes[:, 0] + modes[:, 1] * new.x))
    assert_allclose(fit.predict(new), fit.fittedvalues[new.index])
    (a, b), r = fit.variance_components["sd"], fit.correlations["corr"].item()
    variance, ungrouped = a**2 + 2 * r * a * b * new.x + (b * new.x) ** 2, new.drop(columns="g")
    assert_allclose(fit.predict(ungrouped, effects="zero"), np.exp(fixed))
    assert_allclose(fit.predict(ungrouped, effects="average"), np.exp(fixed + variance / 2))
    assert_allclose(fit.get_prediction(ungrouped, effects="zero").predicted_mean, np.exp(fixed))
    assert_allclose(fit.get_distribution(new).var(), fit.predict(new, "variance"))
    with pytest.warns(UserWarning, match="1 of 3 rows have a level of 'g' that the fit never saw"):
        mixed = fit.predict(new.assign(g=[new.g.iloc[0], 99, new.g.iloc[2]]))
    assert_allclose(
        mixed, fit.predict(new).where([True, False, True], np.exp(fixed + variance / 2))
    )


def test_a_new_level_in_a_known_parent_keeps_the_parents_effect():
    data = DATA.assign(y=DATA.y + 3 * DATA.h * (DATA.g % 2))
    fit = fitted("y ~ (1 | g/h)", data)
    with pytest.warns(UserWarning, match="'h:g'"):
        found = fit.predict({"g": 4, "h": 7, "hours": 1}).item()
    sd = fit.variance_components.loc[("h:g", "Intercept"), "sd"]
    assert_allclose(
        np.log(found), fit.params["Intercept"] + fit.random_effects["g"].loc[4].item() + sd**2 / 2
    )
    assert_allclose(fit.predict(data[::-1]), fit.fittedvalues[::-1])


@pytest.mark.parametrize("family", [cmp_mu, truncated_cmp_mu])
def test_population_averages_against_integration(family):
    zeros = "truncated" if family is truncated_cmp_mu else None
    fit, new = fitted("y ~ (1 | g)", DATA[DATA.y > 0], zeros=zeros), {"hours": 30}
    sd, mu = fit.variance_components["sd"].item(), fit.predict(new, "mu", effects="zero").item()
    u = np.linspace(-9, 9, 3001)
    counts = family(mu * np.exp(sd * u), fit.nu)
    parts = counts.mean(), counts.var() + counts.mean() ** 2, counts.pmf(1), counts.pmf(150)
    mean, square, *chances = integrate.trapezoid(np.array(parts) * stats.norm.pdf(u), u)
    found = [fit.predict(new, which, effects="average").item() for which in ("mean", "variance")]
    assert_allclose(found, [mean, square - mean**2], rtol=1e-8)
    assert_allclose(
        fit.predict(new, "prob", effects="average", y_values=[1, 150]).iloc[0], chances, rtol=1e-6
    )


def test_simulation(fit):
    new = DATA.iloc[[0, 0, 0]].assign(g=[1, 1, 2], hours=20)
    draws = fit.simulate(new, 400, 0)
    assert_allclose(draws.mean(axis=1), fit.predict(new), rtol=0.03)
    fresh = fit.simulate(new, 400, 0, effects="new")
    assert_allclose(fresh.mean(axis=1), fit.predict(new, effects="average"), rtol=0.1)
    together, apart = np.corrcoef(fresh)[0, 1:]
    assert together > 0.9
    assert abs(apart) < 0.15
    pd.testing.assert_series_equal(*(fit.simulate(random_state=1, effects="new") for _ in range(2)))


def test_likelihood_ratio_tests_allow_for_the_boundary(fit):
    intercepts = fitted("y ~ x + kind + (1 | g)")
    statistic, pvalue, df = fit.compare_lr_test(intercepts)
    assert_allclose([statistic, df], [2 * (fit.llf - intercepts.llf), 2])
    assert_allclose(pvalue, stats.chi2.sf(statistic, [1, 2]).mean())
    plain = GLM.from_formula("y ~ x + kind", DATA, exposure="hours").fit()
    statistic, pvalue, _ = intercepts.compare_lr_test(plain)
    assert_allclose(pvalue, stats.chi2.sf(statistic, 1) / 2)
    fewer = fit.compare_lr_test(fitted("y ~ x + (1 + x | g)"))
    assert_allclose(fewer.pvalue, stats.chi2.sf(fewer.statistic, 2))
    assert_allclose(fit.lr_test("kind[T.b] = 0, kind[T.c] = 0"), fewer, rtol=1e-5)
    assert_allclose(fit.drop1().loc["kind", "statistic"], fewer.statistic, rtol=1e-5)
    assert_allclose(fit.test_poisson(), fit.compare_lr_test(fitted(nu=1)), rtol=1e-5)
    assert_allclose(fit.aic, 2 * (5 + 3 - fit.llf))
    with pytest.raises(ValueError, match="not nested"):
        fit.compare_lr_test(fitted("y ~ x + (1 | k)", DATA.assign(k=DATA.g // 2)))
    with pytest.raises(ValueError, match="swap"):
        plain.compare_lr_test(fit)


def test_reml_fits_are_compared_on_the_right_likelihood(fit):
    reml, intercepts = fitted(reml=True), fitted("y ~ x + kind + (1 | g)", reml=True)
    assert_allclose(reml.compare_lr_test(intercepts).statistic, 2 * (reml.llf - intercepts.llf))
    smaller = "y ~ x + (1 + x | g)"
    assert_allclose(
        reml.compare_lr_test(fitted(smaller, reml=True)), fit.compare_lr_test(fitted(smaller))
    )
    assert_allclose(reml.aic, fit.aic)


def test_intervals_are_near_the_profile():
    """The profile in the sd is traced by holding the others, which are nearly orthogonal to it."""
    fit = fitted("y ~ x + (1 | g)")
    assert_allclose(fit.conf_int(method="profile"), fit.conf_int(), rtol=0.08)
    u = np.linspace(-6, 6, 241)[:, None]
    typical = fit.predict(effects="zero").to_numpy()
    members = pd.get_dummies(DATA.g).to_numpy(float)

    def llf(sd):
        rows = cmp_mu.logpmf(DATA.y, typical * np.exp(sd * u), fit.nu)
        return np.log(np.exp(rows @ members).T @ stats.norm.pdf(u)).sum()

    best, *ends = map(llf, fit.variance_components.iloc[0])
    assert_allclose(2 * (best - np.array(ends)), 3.84, rtol=0.1)


def test_marginal_means_residuals_summary_and_plots(fit):
    means = fit.marginal_means("kind", exposure=1)
    grid = {"kind": list("abc"), "x": DATA.x.mean(), "hours": 1}
    assert_allclose(means.table["mean"], fit.predict(grid, effects="zero"))
    assert_allclose(means.pairwise("none").loc["a / b", "pvalue"], fit.pvalues["kind[T.b]"])
    assert stats.kstest(fit.resid_quantile(0), "norm").pvalue > 0.01
    text = " ".join(str(fit.summary()).split())
    assert "g 15 sd Intercept {:.4f} {:.4f} {:.4f}".format(*fit.variance_components.iloc[0]) in text
    assert f"corr Intercept, x {fit.correlations['corr'].item():.4f}" in text
    assert "corr Intercept" in fit.summary().as_html()
    assert len(fit.plot_diagnostics(0).axes) == 4
    first, _ = fit.plot_random_effects().axes
    assert_allclose(first.lines[0].get_xdata(), np.sort(fit.random_effects["g"]["Intercept"]))
    plt.close("all")


def stored_case():
    data = grouped(80, zeros=0.2, slope=0.4).assign(g=lambda data: "g" + data.g.astype(str))
    return fitted("y ~ x + (1 + scale(x) | g)", data, True, zeros="hurdle", formula_zi="~ z"), data


def test_pickles_and_the_fixture_of_format_2():
    fit, data = stored_case()
    for stored in (pickle.dumps(fit), (FIXTURES / "glmm_results_v2.pickle").read_bytes()):
        loaded = pickle.loads(stored)
        assert_allclose(
            [loaded.llf, loaded.aic, *loaded.bse], [fit.llf, fit.aic, *fit.bse], rtol=1e-3
        )
        for effects in ("fitted", "average"):
            assert_allclose(
                *(r.predict(data[:5], effects=effects) for r in (loaded, fit)), rtol=1e-3
            )
        assert_allclose(loaded.variance_components, fit.variance_components, rtol=1e-2)
        assert_allclose(loaded.random_effects_se["g"], fit.random_effects_se["g"], rtol=1e-2)


def test_advice_names_only_what_a_mixed_model_takes():
    for name in ("family", "scale", "var_weights", "link"):
        with pytest.raises(ValueError, match=f"{name} has no meaning") as error:
            GLMM.from_formula("y ~ (1 | g)", DATA, **{name: "other"})
        assert "link=" not in str(error.value)
        assert "cov_type" not in str(error.value)
    with pytest.raises(ValueError, match="already allow for its groups"):
        GLMM.from_formula("y ~ (1 | g)", DATA, link="log").fit(cov_type="HC0")
