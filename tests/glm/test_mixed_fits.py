"""Mixed models against glmmTMB, dense algebra, finite differences and brute-force integrals."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools import numdiff
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from cmpmu import GLM, GLMM, BoundaryWarning, cmp_mu, truncated_cmp_mu, zi_cmp_mu
from cmpmu.glm._fitting.whitening import whiten
from cmpmu.glm._mixed.cholesky import Cholesky
from cmpmu.glm._mixed.design import EffectsDesign
from cmpmu.glm._mixed.marginal import IntegratedObjective, Objective
from cmpmu.glm._mixed.modes import Parameters
from cmpmu.glm._mixed.nodes import rule_for
from cmpmu.glm._mixed.starts import starting_point
from tests.glm.data import grouped
from tests.glm.mixed_cases import FITS, data_of, model_of

WARNINGS = {"bids_zero_variance": "is 0, on its boundary", "bids_olre": "a level for each row"}


@pytest.mark.parametrize("name", [name for name in FITS if name != "ames_nested_rough"])
def test_against_glmmtmb(name):
    case = FITS[name]
    if (data := data_of(case)) is None:
        pytest.skip("these data are not distributed with the project: set CMPMU_DATA_DIR")
    with pytest.warns(match=WARNINGS[name]) if name in WARNINGS else warnings.catch_warnings():
        fit = model_of(case, data).fit(reml=case["reml"], nodes=1, progress=False)
    assert fit.converged
    assert_allclose(fit.llf, case["llf"], rtol=0, atol=1e-6)
    ours = pd.DataFrame({"estimate": fit.params, "se": fit.bse})
    if "nu" in ours.index:
        ours.loc["nu_Intercept"] = np.log(fit.nu), fit.bse["nu"] / fit.nu
    for prefix, part in (("", "fixed"), ("nu_", "log_nu"), ("zi_", "zi")):
        for term, theirs in case.get(part, {}).items():
            assert_allclose(
                ours.loc[prefix + term, "estimate"],
                theirs["estimate"],
                atol=2e-4 * theirs["se"] + 1e-4,
            )
            assert_allclose(ours.loc[prefix + term, "se"], theirs["se"], rtol=5e-4)
    for part in case["random"]:
        group, modes = part["group"], case["conditional_modes"][part["group"]]
        assert_allclose(
            fit.variance_components.loc[group].loc[part["terms"], "sd"], part["sd"], atol=2e-4
        )
        assert_allclose(fit.correlations["corr"].sum(), part["corr"] or 0, atol=1e-3)
        found = fit.random_effects[group].rename(index=str)
        assert len(found) == fit.n_groups[group] == modes["n_levels"]
        assert_allclose(found.loc[modes["levels"], modes["terms"]], modes["values"], atol=2e-4)


@pytest.mark.parametrize("nodes", [1, None])
def test_where_laplace_has_a_pole(nodes):
    """The exact maximum is from two-level quadrature on a grid: see the reference's note."""
    case = FITS["ames_nested_rough"]
    with pytest.warns(UserWarning, match="breaks down") if nodes else warnings.catch_warnings():
        fit = model_of(case, data_of(case)).fit(nodes=nodes, progress=False)
    assert fit.converged
    assert abs(fit.llf + 305.1188) < (0.05 if nodes else 2e-3)
    assert (abs(fit.params - [0.967, 0.608, 8.854]) < 0.1 * fit.bse).all()
    assert (fit.bse < [0.1, 0.1, 1.5]).all()
    assert_allclose(fit.variance_components["sd"], [0.115, 0.206], atol=0.005)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    "terms",
    [
        "(1 + x | g)",
        "(1 | g/h) + (0 + x | g)",
        "(1 + z | k) + (1 | many) + (x || g)",
        "(1 | many) + (1 | other)",
    ],
)
def test_the_factor_against_dense_algebra(terms, reml):
    rng = np.random.default_rng(0)
    data = grouped(400).assign(many=rng.integers(90, size=400), other=rng.integers(60, size=400))
    model = GLMM.from_formula(f"y ~ x + {terms}", data)
    design = EffectsDesign(
        list(model._problem.groupings), model._problem.predictors[0] if reml else None
    )
    columns, weights = design.columns(rng.normal(size=len(design.entries[0]))), rng.random(400)
    z = np.zeros((400, design.size))
    np.put_along_axis(z, design.index, columns, axis=1)
    matrix, vector = np.diag(design.prior) + (z.T * weights) @ z, rng.normal(size=design.size)
    factor, inverse = Cholesky.of(design, columns, weights), np.linalg.inv(matrix)
    assert_allclose(factor.log_determinant(), np.linalg.slogdet(matrix)[1])
    assert_allclose(factor.solve(vector), inverse @ vector, atol=1e-10)
    selected, products = factor.inverse(columns)
    assert_allclose(products, np.take_along_axis(z @ inverse, design.index, axis=1), atol=1e-10)
    for effects, _, to_raw in design.places:
        last = slice(effects.stop - len(to_raw), effects.stop)
        assert_allclose(
            factor.inverse_blocks(selected, effects, len(to_raw))[-1],
            inverse[last, last],
            atol=1e-10,
        )
    assert Cholesky.of(design, columns, -9 * weights) is None


@pytest.mark.parametrize(
    ("terms", "options", "method"),
    [
        ("(1 + x | g) + (1 | k)", {"exposure": "hours", "freq_weights": "w"}, {}),
        ("(1 | g/h)", {"formula_nu": "~ z", "zeros": "inflated", "formula_zi": "~ x"}, {}),
        ("(x || g)", {"zeros": "hurdle"}, {"reml": True}),
        ("(1 | g) + (1 | k)", {"nu": 40.0}, {"is_clipped": True}),
        ("(1 | g)", {"zeros": "inflated"}, {"is_clipped": True}),
        ("(1 | g)", {"formula_nu": "~ z", "zeros": "inflated"}, {"nodes": 3}),
        ("(0 + x | g)", {}, {"nodes": 4}),
        ("(x | g)", {"exposure": "hours", "freq_weights": "w"}, {"nodes": 2}),
        ("(x + z | g)", {}, {"nodes": 3}),
        ("(1 | g/h) + (0 + x | g)", {"nu": 8.0}, {"nodes": 2}),
        ("ar1(k | g)", {"formula_nu": "~ z", "zeros": "inflated"}, {}),
        ("ou(z | g) + (1 | k) + ar1(h | 1)", {}, {"reml": True}),
        ("ar1(k | g)", {"formula_nu": "~ z"}, {"nodes": 65}),
        ("ou(z | 1)", {}, {"nodes": 100}),
    ],
)
@np.errstate(all="ignore")
def test_the_gradient_and_the_hessian_by_differences(terms, options, method):
    data = grouped(nu=options.get("nu", 2), zeros=0.2 * ("zeros" in options))
    model, method = (
        GLMM.from_formula(f"y ~ x + {terms}", data.assign(w=data.w + 1), **options),
        dict(method),
    )
    white, reml = whiten(model._problem), method.pop("reml", False)
    parameters = Parameters(
        white.problem,
        EffectsDesign(
            list(model._problem.groupings), white.problem.predictors[0] if reml else None
        ),
        reml,
    )
    (outer, effects), nodes = starting_point(white, parameters), method.pop("nodes", 1)
    objective = Objective(parameters, **method)
    point = objective.from_effects(outer + 0.05, effects)
    if nodes > 1:
        objective = IntegratedObjective(parameters, rule_for(parameters.design, point.mode), nodes)
        point = objective.at_mode(point.mode)

    def both(at):
        near = objective.near(at, point)
        return np.r_[near.value, near.gradient]

    slopes = numdiff.approx_fprime(outer + 0.05, both, 2e-5, centered=True)
    assert_allclose(point.gradient, slopes[0], rtol=1e-5, atol=2e-5)
    information = objective.information(point, np.full(outer.size, 1e-6))[0]
    assert_allclose(information, -slopes[1:], rtol=2e-3, atol=2e-4 * abs(information).max())


@pytest.mark.parametrize("zeros", [None, "truncated", "inflated"])
def test_quadrature_against_a_fine_grid(zeros):
    data = grouped(90, zeros=0.25 * (zeros == "inflated")).query(
        "y > 0" if zeros == "truncated" else "y >= 0"
    )
    fit = GLMM.from_formula("y ~ x + (1 | g)", data, zeros=zeros).fit(nodes=25)
    u = np.linspace(-7, 7, 401)[:, None]

    def llf(params):
        *fixed, sd = params
        mu = np.exp(fixed[0] + fixed[1] * data.x.to_numpy() + sd * u)
        family = {None: cmp_mu, "truncated": truncated_cmp_mu, "inflated": zi_cmp_mu}[zeros]
        rows = family.logpmf(data.y, mu, fixed[2], *special.expit(fixed[3:]))
        groups = rows @ pd.get_dummies(data.g).to_numpy(float)
        return special.logsumexp(groups + stats.norm.logpdf(u), axis=0, b=14 / 400).sum()

    best = np.r_[fit.params, fit.variance_components["sd"]]
    assert_allclose(fit.llf, llf(best), rtol=0, atol=1e-6)
    assert_allclose(numdiff.approx_fprime(best, llf, 1e-5, centered=True), 0, atol=3e-3)
    errors = np.sqrt(np.diag(np.linalg.inv(-numdiff.approx_hess1(best, llf, 1e-4))))
    assert_allclose(fit.bse, errors[:-1], rtol=2e-3)


@pytest.mark.parametrize("spread", [2e-4, 2e-2])
def test_large_counts_give_the_linear_mixed_model(spread):
    """With a mean of 1e8 and a small sd, the counts are normal, and REML is the one-way ANOVA."""
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(12), 5)
    y = cmp_mu.rvs(1e8 * np.exp(rng.normal(0, spread, 12))[g], 0.5, random_state=rng)
    fit = GLMM.from_formula("y ~ (1 | g)", {"y": y, "g": g}).fit(reml=True)
    logs = np.log(y).reshape(12, 5)
    within, between = logs.var(axis=1, ddof=1).mean(), logs.mean(axis=1).var(ddof=1)
    sd = np.sqrt(between - within / 5)
    assert_allclose(
        [fit.variance_components["sd"].item(), fit.nu],
        [sd, 1 / (y.reshape(12, 5).var(axis=1, ddof=1) / y.reshape(12, 5).mean(axis=1)).mean()],
        rtol=1e-3,
    )
    assert_allclose(fit.bse["Intercept"], np.sqrt(between / 12), rtol=1e-3)
    shrinkage = sd**2 / between
    assert_allclose(
        fit.random_effects["g"]["Intercept"],
        shrinkage * (logs.mean(axis=1) - logs.mean()),
        atol=1e-6,
    )
    posterior = sd**2 * (1 - shrinkage) + shrinkage**2 * between / 12
    assert_allclose(fit.random_effects_se["g"], np.sqrt(posterior), rtol=2e-3)


def test_groups_far_apart_for_their_noise():
    """The data then fix each group's log mean, and these are a normal sample."""
    rng, g = np.random.default_rng(2), np.repeat(np.arange(10), 8)
    y = cmp_mu.rvs(1e5 * np.exp(rng.normal(size=10))[g], 10, random_state=rng)
    fit = GLMM.from_formula("y ~ (1 | g)", {"y": y, "g": g}).fit()
    logs = np.log(y.reshape(10, 8).mean(1))
    found = fit.params["Intercept"], fit.variance_components["sd"].item(), fit.bse["Intercept"]
    assert_allclose(found, [logs.mean(), logs.std(), logs.std() / 10**0.5], rtol=2e-4)


def test_counts_within_one_of_their_means_stop_at_the_corner():
    data = grouped().assign(y=lambda data: 1 * (data.x + data.z + data.g / 7 > 1))
    with pytest.warns(BoundaryWarning, match="nu runs to infinity"):
        fit = GLMM.from_formula("y ~ (1 | g)", data).fit()
    assert "nu" in fit.at_boundary


def test_invariance_to_weights_order_and_the_scale_of_a_slope():
    data, formula = grouped(slope=0.3), "y ~ x + (1 + x | g)"
    fit = GLMM.from_formula(formula, data, freq_weights="w").fit()
    repeated = data.loc[data.index.repeat(data.w)].sample(frac=1, random_state=0)
    other = GLMM.from_formula(formula, repeated.assign(x=2000 + 1e3 * repeated.x)).fit()
    assert_allclose(other.llf, fit.llf, rtol=0, atol=1e-6)
    assert_allclose(
        1e3 * other.variance_components.loc["g", "x"],
        fit.variance_components.loc["g", "x"],
        rtol=1e-3,
    )
    assert_allclose(1e3 * other.bse["x"], fit.bse["x"], rtol=1e-3)


def test_a_level_of_no_weight_and_a_model_of_no_coefficient():
    data = grouped()
    weighted = GLMM.from_formula("y ~ 0 + (1 | g)", data, freq_weights=1 * (data.g < 14))
    rest = GLMM.from_formula("y ~ 0 + (1 | g)", data[data.g < 14])
    for options in ({"nodes": 5}, {"reml": True}):
        assert_allclose(weighted.fit(**options).llf, rest.fit(**options).llf)


def test_a_variance_of_zero_is_the_glm():
    data = pd.DataFrame({"y": [1, 4, 2, 6, 3] * 6, "g": np.repeat(range(6), 5)})
    with pytest.warns(BoundaryWarning, match="is 0, on its boundary"):
        fit = GLMM.from_formula("y ~ (1 | g)", data).fit()
    plain = GLM.from_formula("y ~ 1", data).fit()
    assert (fit.converged, fit.at_boundary) == (True, ("sd(g: Intercept)",))
    assert_allclose(
        [fit.llf, *fit.params, *fit.bse], [plain.llf, *plain.params, *plain.bse], rtol=1e-4
    )
    sd, lower, upper = fit.variance_components.iloc[0]
    assert sd == lower == 0 < upper < 0.5
    assert fit.compare_lr_test(plain).pvalue == 1


def test_a_correlation_of_one():
    g, x = np.repeat(range(8), 6), np.tile([-1, 0, 1], 16)
    y = np.round(np.exp(3 + (g - 3.5) / 8 * (1 + x / 2))) + np.tile([3, 3, 3, -3, -3, -3], 8)
    with pytest.warns(BoundaryWarning, match="correlation of 1"):
        fit = GLMM.from_formula("y ~ x + (x | g)", {"y": y, "x": x, "g": g}).fit()
    assert fit.converged
    assert_allclose(fit.correlations.iloc[0], [1, -1, 1])
    assert np.isfinite([fit.llf, *fit.bse, *fit.variance_components.to_numpy().ravel()]).all()


@pytest.mark.parametrize("reml", [False, True])
def test_other_boundaries(reml):
    data = grouped()
    wide = stats.nbinom.rvs(0.3, 0.05 / (1 + data.g % 3), random_state=0)
    with pytest.warns(BoundaryWarning, match="nu is 0"):
        fit = GLMM.from_formula("y ~ x + (1 | g)", data.assign(y=wide)).fit(reml=reml)
    held = GLMM.from_formula("y ~ x + (1 | g)", data.assign(y=wide), nu=0).fit(reml=reml)
    assert (fit.nu, fit.converged) == (0, True)
    assert_allclose([fit.llf, *fit.bse[:2]], [held.llf, *held.bse], rtol=1e-4)
    with pytest.warns(BoundaryWarning, match=r"only zeros.*flag"):
        fit = GLMM.from_formula("y ~ flag + (1 | g)", data.assign(y=data.y * ~data.flag)).fit(
            reml=reml
        )
    rest = GLMM.from_formula("y ~ (1 | g)", data[~data.flag]).fit(reml=reml)
    assert_allclose([fit.nu, fit.bse["Intercept"]], [rest.nu, rest.bse["Intercept"]], rtol=2e-3)
    with pytest.warns(BoundaryWarning, match="zi_Intercept"):
        fit = GLMM.from_formula("y ~ (1 | g)", data.assign(y=data.y + 1), zeros="inflated").fit(
            reml=reml
        )
    assert_allclose(
        fit.llf, GLMM.from_formula("y ~ (1 | g)", data.assign(y=data.y + 1)).fit(reml=reml).llf
    )


def test_doubts_and_failures_are_announced():
    model = GLMM.from_formula("y ~ x + (1 | g)", grouped(nu=30), exposure="hours")
    with pytest.warns(UserWarning, match=r"approximation.*Leave out nodes=1"):
        assert model.fit(nodes=1).converged
    with pytest.warns(ConvergenceWarning, match="Raise maxiter"):
        assert not GLMM.from_formula("y ~ x + (1 | g)", grouped()).fit(maxiter=1).converged


def test_a_long_fit_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("cmpmu._progress._DELAY", 0.0)
    model = GLMM.from_formula("y ~ x + (1 | g)", grouped())
    model.fit(progress=False)
    assert not capsys.readouterr().err
    model.fit()
    assert "GLMM" in capsys.readouterr().err
