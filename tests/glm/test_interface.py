"""The results are public classes with honest signatures, and both models offer the same members."""

import copy
import inspect
import pickle
import pickletools
import pydoc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse, stats

import cmpmu.glm
from cmpmu import GLM, GLMM, HurdleGLM, TruncatedGLM, ZeroInflatedGLM
from cmpmu.glm import GLMMResults, GLMResults
from tests.glm.data import grouped, simulated
from tests.glm.stored_outputs import outputs

DATA = grouped(slope=0.3)
PLAIN = GLM.from_formula("y ~ x + kind", DATA, exposure="hours").fit()
MIXED = GLMM.from_formula("y ~ x + kind + (x | g)", DATA, exposure="hours").fit()
NOT_FOR_MIXED = {
    "cooks_distance",
    "get_hat_matrix_diag",
    "get_influence",
    "leverage",
    "null_deviance",
}


def members(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def test_what_is_returned_can_be_imported():
    assert (type(PLAIN), type(MIXED)) == (GLMResults, GLMMResults)
    for output in (*outputs().values(), PLAIN.get_margeff(), PLAIN.summary().tables[0]):
        home = cmpmu if hasattr(output, "coef_") else cmpmu.glm
        assert getattr(home, type(output).__name__) is type(output)


def test_new_pickles_name_only_public_classes():
    for output in outputs().values():
        texts = {
            text for _, text, _ in pickletools.genops(pickle.dumps(output)) if isinstance(text, str)
        }
        assert {text for text in texts if text.startswith("cmpmu.")} <= {"cmpmu.glm"}


@pytest.mark.parametrize("results", [GLMResults, GLMMResults])
def test_help_lists_every_method_with_its_arguments(results):
    page = pydoc.render_doc(results, renderer=pydoc.plaintext)
    for name in set(members(results)) - {"initialize"}:
        member = getattr(results, name)
        assert name in page
        if callable(member):
            kinds = {own.kind for own in inspect.signature(member).parameters.values()}
            assert inspect.Parameter.VAR_KEYWORD not in kinds, name
            assert member.__doc__, name


def test_a_mixed_fit_has_each_member_with_the_same_arguments():
    assert set(members(PLAIN)) <= set(members(MIXED))
    for name in members(GLMResults):
        if callable(plain := getattr(GLMResults, name)):
            ours = inspect.signature(getattr(GLMMResults, name)).parameters
            theirs = inspect.signature(plain).parameters
            assert [own for own in ours if own != "effects" or own in theirs] == list(theirs)


@pytest.mark.parametrize("name", sorted(NOT_FOR_MIXED))
def test_what_has_no_meaning_says_why(name):
    with pytest.raises(ValueError, match=r"is not offered for a mixed model: .{30}"):
        getattr(MIXED, name)()


@pytest.mark.parametrize(
    "name", ["loglike", "score", "score_obs", "hessian", "information", "predict"]
)
def test_a_mixed_model_has_no_likelihood_of_params_alone(name):
    with pytest.raises(ValueError, match="depend on its variances"):
        getattr(MIXED.model, name)(MIXED.params)


def test_a_mixed_fits_measures():
    fit = GLMM.from_formula("y ~ x + kind + (1 | g)", DATA, nu=1).fit()
    null = GLMM.from_formula("y ~ 1 + (1 | g)", DATA, nu=1).fit()
    assert_allclose(
        [fit.llnull, fit.llr, fit.llr_pvalue], [null.llf, *fit.compare_lr_test(null)[:2]]
    )
    assert_allclose(fit.prsquared, 1 - fit.llf / null.llf)
    mu = np.exp(fit.model.exog @ fit.params + fit.random_effects["g"].to_numpy()[DATA.g, 0])
    assert_allclose(fit.mu, mu)
    lost = stats.poisson.logpmf(DATA.y, DATA.y) - stats.poisson.logpmf(DATA.y, mu)
    assert_allclose(
        [fit.deviance, fit.pearson_chi2], [2 * lost.sum(), ((DATA.y - mu) ** 2 / mu).sum()]
    )
    slope = fit.params["x"] * fit.predict(effects="zero").mean()
    assert_allclose(fit.get_margeff().margeff[0], slope)
    assert "sd Intercept" in str(fit.summary2())


@pytest.mark.parametrize("reml", [False, True])
def test_a_mixed_fit_without_its_rows(reml, tmp_path):
    fit = GLMM.from_formula("y ~ x + kind + (scale(x) | g) + (1 | g:h)", DATA, exposure="hours")
    with warnings.catch_warnings(action="ignore", category=cmpmu.BoundaryWarning):
        fit = fit.fit(reml=reml)
    fit.save(tmp_path / "small", remove_data=True)
    small = GLMMResults.load(tmp_path / "small")
    assert np.float64(DATA.x[7]).tobytes() not in (tmp_path / "small").read_bytes()
    assert str(small.summary()) == str(fit.summary())
    for effects in ("fitted", "zero", "average"):
        assert_allclose(small.predict(DATA, effects=effects), fit.predict(effects=effects))
    assert_allclose(small.marginal_means("kind").table, fit.marginal_means("kind").table)
    assert_allclose([small.aic, small.llr, small.deviance], [fit.aic, fit.llr, fit.deviance])
    with pytest.raises(ValueError, match="remove_data"):
        small.drop1()


@pytest.mark.parametrize(
    ("zeros", "kind"),
    [("inflated", ZeroInflatedGLM), ("hurdle", HurdleGLM), ("truncated", TruncatedGLM)],
)
def test_zeros_as_an_argument(zeros, kind):
    data = simulated(zeros=0.3)
    data, more = (data[data.y > 0], {}) if zeros == "truncated" else (data, {"formula_zi": "~ z"})
    found = pickle.loads(pickle.dumps(GLM.from_formula("y ~ x", data, zeros=zeros, **more))).fit()
    pd.testing.assert_series_equal(
        found.params, kind.from_formula("y ~ x", data, **more).fit().params
    )
    columns = data[["x"]].assign(one=1)
    assert GLM(data.y, columns, zeros=zeros).fit().llf == kind(data.y, columns).fit().llf
    assert found.model.zeros == zeros


def test_zeros_that_conflict():
    with pytest.raises(ValueError, match="HurdleGLM has zeros='hurdle', not 'inflated'"):
        HurdleGLM.from_formula("y ~ x", DATA, zeros="inflated")
    with pytest.raises(ValueError, match="exog_zi needs zeros="):
        GLM(DATA.y, DATA[["x"]], exog_zi=DATA[["z"]])


def test_parts_of_the_covariance():
    fit, right = (
        GLM.from_formula("y ~ x + z", DATA, nu=1).fit(),
        smf.poisson("y ~ x + z", DATA).fit(disp=0),
    )
    assert_allclose(
        fit.cov_params(column=[0, 2]), right.cov_params().iloc[[0, 2], [0, 2]], rtol=1e-6
    )


def test_a_copy_and_its_original_are_apart():
    twin = copy.copy(PLAIN)
    twin.remove_data()
    assert_allclose(twin.predict(DATA), PLAIN.fittedvalues)


def test_a_users_changes_to_the_results():
    fit = GLM.from_formula("y ~ x", DATA).fit()
    fit.params.pop("nu")
    fit.model.exog_names[1] = "dose"
    assert (fit.params / fit.bse).index.tolist() == ["Intercept", "dose", "nu"]
    fit.label, fit.use_t, fit.df_resid, fit.aic = "first", True, 5, 0.0
    for other in (copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        other.remove_data()
        assert (other.label, other.aic) == ("first", 0.0)
        assert_allclose(other.pvalues, 2 * stats.t.sf(abs(fit.tvalues), 5))


def test_influence_in_a_sparse_design():
    columns = np.asarray(PLAIN.model.exog)
    found, right = (
        GLM(DATA.y, x).fit().get_influence() for x in (sparse.csr_array(columns), columns)
    )
    assert_allclose(found.summary_frame(), right.summary_frame(), rtol=1e-6, atol=1e-9)
