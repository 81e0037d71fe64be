"""What each format stored still opens. The fixtures are never made again."""

import pickle

import dask.dataframe as dd
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from cmpmu import GLM, BoundaryWarning, HurdleGLM
from cmpmu.glm._fitting.working_model import SETTLED
from tests.glm.data import simulated, sparse_from, wide
from tests.glm.stored_outputs import described
from tests.support import FIXTURES

needs_pandas_3 = pytest.mark.skipif(
    int(pd.__version__.split(".")[0]) < 3, reason="the fixture holds tables that pandas 3 pickled"
)


def format_2_fits():
    data = simulated(40).assign(row=range(40))
    model = GLM.from_formula("y ~ g + bs(x, df=4)", data, exposure="hours")
    two_way = {"cov_type": "cluster", "cov_kwds": {"groups": (data.row // 4, data.row % 4)}}
    with pytest.warns(BoundaryWarning, match="runs to 0"):  # these counts have no zero
        hurdle = HurdleGLM.from_formula("y ~ scale(x) + C(w)", data).fit()
    hurdle.remove_data()
    fits = {"reml": model.fit(reml=True), "constrained": model.fit_constrained("g[T.b] = 0.3")}
    return fits | {"two-way": GLM.from_formula("y ~ x", data).fit(**two_way), "no rows": hurdle}


def test_format_2():
    stored, new = pickle.loads((FIXTURES / "glm_results_v2.pickle").read_bytes()), simulated(40)[:5]
    for name, fit in format_2_fits().items():
        old = stored[name]
        assert_allclose([old.llf, old.aic, old.df_resid], [fit.llf, fit.aic, fit.df_resid])
        tables = [r.get_prediction(new).summary_frame() for r in (old, fit)]
        pd.testing.assert_frame_equal(*tables)
        assert "Against Poisson" in str(old.summary())


def format_3_fits():
    data = wide(300, 50)
    with sparse_from(0):
        by_formula = GLM.from_formula("y ~ g + x", data, exposure="hours")
    lazy = GLM.from_formula("y ~ kind + scale(x)", dd.from_pandas(data, 3), exposure="hours")
    matrix = sparse.csr_array(by_formula.exog)
    fits = {"formula": by_formula.fit(), "matrix": GLM(data.y, matrix).fit(), "dask": lazy.fit()}
    return fits, {"formula": data[:5], "matrix": matrix[:5], "dask": data[:5]}


def test_format_3():
    stored = pickle.loads((FIXTURES / "glm_results_v3.pickle").read_bytes())
    fits, new = format_3_fits()
    for name, fit in fits.items():
        old = stored[name]
        assert_allclose([old.llf, old.aic, old.df_resid], [fit.llf, fit.aic, fit.df_resid])
        pd.testing.assert_frame_equal(
            *(r.get_prediction(new[name]).summary_frame() for r in (old, fit))
        )
        assert f"{fit.llf:.4f}" in str(old.summary())
    assert_allclose(stored["formula"].model.fit().params, fits["formula"].params)


def test_a_prediction_and_a_summary_of_format_1():
    prediction, summary = pickle.loads((FIXTURES / "glm_outputs_v1.pickle").read_bytes())
    fit = GLM.from_formula("y ~ x", simulated(40)).fit()
    expected = fit.get_prediction({"x": [0, 1]}).summary_frame()
    pd.testing.assert_frame_equal(prediction.summary_frame(), expected)
    assert f"{fit.llf:.4f}" in summary.as_html()


def assert_says(output, expected):
    """What was stored must come back, up to rounding. A stored model is fitted again."""
    is_refitted = hasattr(output, "fit") and not hasattr(output, "coef_")
    tolerances = {"rtol": SETTLED, "atol": SETTLED} if is_refitted else {"rtol": 1e-10}
    for found, right in zip(described(output), expected, strict=True):
        if isinstance(right, str):
            if right.startswith(r"\begin{table}"):  # up to 0.3.0, summary2 left its notes raw
                right = right.replace("test_poisson", r"test\_poisson")
            assert found == right
        else:
            assert_allclose(found, right, **tolerances)


@needs_pandas_3
@pytest.mark.parametrize("version", [2, 3, 4, 5, 6, 8])
def test_what_the_results_return(version):
    stored = pickle.loads((FIXTURES / f"glm_outputs_v{version}.pickle").read_bytes())
    for output, expected in stored.values():
        assert_says(output, expected)
        assert_says(pickle.loads(pickle.dumps(output)), expected)


@needs_pandas_3
def test_columns_that_shared_a_transform_still_do():
    """0.3.0 made these fits, in which scale(`a+`) and scale(`a-`) have one mean and one scale."""
    data, fits = pickle.loads((FIXTURES / "twins_v6.pickle").read_bytes())
    for fit in *fits, *pickle.loads(pickle.dumps(fits)):
        fitted = fit.fittedvalues
        assert_allclose(fit.predict(data), fitted)
        fit.remove_data()
        assert_allclose(pickle.loads(pickle.dumps(fit)).predict(data), fitted)
