import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.discrete.truncated_model import TruncatedLFPoisson

from cmpmu import GLM, BoundaryWarning, HurdleGLM, TruncatedGLM, ZeroInflatedGLM, zi_cmp_mu
from tests.glm.data import simulated
from tests.support import ZERO_FITS, dataset


@pytest.mark.parametrize(
    ("name", "kind"),
    [("zero_inflated", ZeroInflatedGLM), ("zero_truncated", TruncatedGLM), ("hurdle", HurdleGLM)],
)
def test_glmmtmb_reference(name, kind):
    reference, data = ZERO_FITS[name], dataset(ZERO_FITS["data"])
    data = data.query(reference.get("rows", "count >= 0"))
    fit = kind.from_formula(
        ZERO_FITS["formula"], data, formula_zi=reference.get("formula_zi")
    ).fit()
    assert reference["llf"] - 1e-5 <= fit.llf < reference["llf"] + 1e-3
    for term, expected in reference.items():
        if isinstance(expected, list):
            ours = (
                (np.log(fit.nu), fit.bse["nu"] / fit.nu)
                if term == "log_nu"
                else (fit.params[term], fit.bse[term])
            )
            assert_allclose(ours, expected, rtol=1e-3, err_msg=term)


def test_poisson_forms_against_statsmodels():
    data = simulated(zeros=0.3, nu=1)
    exog, positive = sm.add_constant(data[["x"]]).to_numpy(), data.y.to_numpy() > 0
    ours = ZeroInflatedGLM(data.y, exog, nu=1, exog_zi=exog).fit()
    peer = sm.ZeroInflatedPoisson(data.y.to_numpy(), exog, exog).fit(disp=0, gtol=1e-8, maxiter=200)
    assert_allclose(ours.params, np.roll(peer.params, 2), rtol=1e-5)

    truncated = TruncatedLFPoisson(data.y[positive].to_numpy(), exog[positive]).fit(
        method="newton", disp=0
    )
    logit = sm.Logit(~positive, exog).fit(disp=0)
    hurdle = HurdleGLM(data.y, exog, nu=1, exog_zi=exog).fit()
    assert_allclose(hurdle.params, [*truncated.params, *logit.params], rtol=1e-6)
    assert_allclose(hurdle.bse, [*truncated.bse, *logit.bse], rtol=1e-4)
    assert_allclose(hurdle.llf, truncated.llf + logit.llf)


def test_truncated_model_names_the_first_zero():
    with pytest.raises(ValueError, match="'y' of a truncated model must be at least 1, but row 2"):
        TruncatedGLM.from_formula("y ~ 1", {"y": [1, 2, 0, 0]})


@pytest.mark.parametrize("formula_zi", [None, "~ g"])
@pytest.mark.parametrize("lift", [0, 1])
def test_inflation_that_runs_to_zero_gives_the_plain_fit(formula_zi, lift):
    data = simulated(nu=0.8)
    data["y"] += (data.y == 0) & (lift | (data.index % 4 > 0))
    plain = GLM.from_formula("y ~ x", data).fit()
    with pytest.warns(BoundaryWarning, match="inflation runs to 0"):
        fit = ZeroInflatedGLM.from_formula("y ~ x", data, formula_zi=formula_zi).fit()
    assert_allclose([fit.params[:3], fit.bse[:3]], [plain.params, plain.bse], rtol=1e-9)
    assert_allclose(fit.fittedvalues, plain.fittedvalues)
    with pytest.warns(BoundaryWarning, match="only a guide"):
        assert fit.compare_lr_test(plain).pvalue > 0.999


def test_hurdle_names_a_level_with_no_positive_count():
    data = simulated(zeros=0.2)
    data.loc[data.g == "c", "y"] = 0
    with pytest.raises(ValueError, match=r"g\[T\.c\].*positive count"):
        HurdleGLM.from_formula("y ~ g", data).fit()
    with pytest.warns(BoundaryWarning, match=r"runs to 1.*zi_g\[T\.c\]"):
        HurdleGLM.from_formula("y ~ x", data, formula_zi="~ g").fit()


@pytest.mark.parametrize("kind", [ZeroInflatedGLM, HurdleGLM])
def test_never_stops_below_the_true_parameters(kind):
    rng = np.random.default_rng(0)
    for _ in range(60):
        exog = sm.add_constant(rng.normal(size=rng.choice([60, 300])))
        beta, gamma, nu = (
            rng.normal([1.2, 0], [1, 0.4]),
            rng.normal([-1, 0], [1.2, 0.7]),
            np.exp(rng.normal(0, 1.5)),
        )
        y = zi_cmp_mu.rvs(np.exp(exog @ beta), nu, expit(exog @ gamma), random_state=rng)
        model, truth = kind(y, exog, exog_zi=exog), [*beta, nu, *gamma]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundaryWarning)
            assert model.fit().llf >= model.loglike(truth)
