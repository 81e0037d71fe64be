import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.smpickle import load_pickle

from cmpmu import GLM
from tests.glm.data import KINDS, simulated, suited_to

FORMULA = "y ~ g * flag + bs(x, df=4) + poly(z, 2) + C(w, contr.sum) + pd.cut(x, [-9, 0, 9])"


def shipped(fit):
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    return file.getvalue()


@pytest.mark.parametrize("kind", KINDS)
def test_a_shipped_fit_predicts_and_summarises(kind):
    data = suited_to(kind, 3000)
    fit = kind.from_formula(FORMULA, data, "~ scale(hours)", exposure="hours").fit()
    stored = shipped(fit)
    assert len(stored) < 15_000
    for column in ("x", "z", "hours"):  # only a column's ends and its knots may stay
        assert sum(value.tobytes() in stored for value in data[column].to_numpy()) <= 3
    loaded = pickle.loads(pickle.dumps(load_pickle(io.BytesIO(stored))))
    for new in (data[:1], data[5:9].assign(g=["a", None, "c", "c"])):
        pd.testing.assert_frame_equal(
            *(r.get_prediction(new).summary_frame() for r in (loaded, fit))
        )
    pd.testing.assert_frame_equal(*(r.predict(data[:2], "prob") for r in (loaded, fit)))
    assert str(loaded.summary()) == str(fit.summary())
    assert str(loaded.summary2().tables[1]) == str(fit.summary2().tables[1])
    assert repr(loaded.marginal_means("g")) == repr(fit.marginal_means("g"))
    assert_allclose(*(r.wald_test_terms().table.to_numpy(float) for r in (loaded, fit)))
    assert_allclose(*([r.aicc, r.prsquared, r.deviance, r.nobs] for r in (loaded, fit)))
    with pytest.raises(ValueError, match="never saw"):
        loaded.predict(data[:1].assign(g="d"))


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.predict(),
        lambda fit: fit.fittedvalues,
        lambda fit: fit.resid_pearson,
        lambda fit: fit.leverage,
        lambda fit: fit.nu,
        lambda fit: fit.pit(),
        lambda fit: fit.test_poisson(),
        lambda fit: fit.test_zeros(),
        lambda fit: fit.conf_int(method="profile"),
        lambda fit: fit.marginal_effects(),
        lambda fit: fit.get_margeff(),
        lambda fit: fit.model.fit(),
        lambda fit: fit.model.loglike(fit.params),
    ],
)
def test_what_needs_the_rows_says_so(call):
    data = simulated(60)
    model = GLM(data.y, data[["hours", "x"]], data[["hours"]])
    fit = model.fit()
    assert fit.fittedvalues.size == fit.leverage.size == 60  # which the results then hold
    fit.remove_data()
    assert fit.model.exog is None
    assert model.exog.shape == (60, 2)
    with pytest.raises(ValueError, match="remove_data"):
        call(fit)


def test_arrays_predict_and_make_a_head():
    data = simulated()
    exog = np.column_stack([np.ones(300), data.x])
    fit = GLM(data.y.to_numpy(), exog).fit()
    loaded = pickle.loads(shipped(fit))
    assert_allclose(loaded.predict(exog), fit.fittedvalues)
    head = pytest.importorskip("cmpmu.torch").CMPMuHead.from_glm(loaded)
    assert_allclose(head.mu_layer.weight.detach()[0], fit.params[:2])


def test_terms_that_would_mislead_are_still_refused():
    data = simulated()
    with pytest.raises(ValueError, match="depends on other rows"):
        pickle.loads(shipped(GLM.from_formula("y ~ I(x > x.median())", data).fit())).predict(data)
    factor = np.ones(1)  # noqa: F841
    loaded = pickle.loads(shipped(GLM.from_formula("y ~ I(hours * factor)", data).fit()))
    loaded.model._schema.formulas.context["factor"] *= 2
    with pytest.raises(ValueError, match="no longer gives the columns"):
        loaded.predict(data)
