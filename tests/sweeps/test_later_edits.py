"""Results stay as they were fitted, whatever the user then does to the inputs or to the outputs.

Each case is drawn twice from one seed. One twin is left alone, and is the reference for the other.
"""

import contextlib
import copy
import pickle
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from cmpmu import GLM, GLMM, CMPMuRegressor
from cmpmu._checks import RefusalError
from tests.sweeps.sizes import seeds

ROWS, GROUPS = 120, 12
CALLS = {
    "predict": lambda fit: fit.predict(),
    "linear": lambda fit: fit.predict(which="linear"),
    "conf_int": lambda fit: fit.conf_int(),
    "cov_params": lambda fit: fit.cov_params(),
    "design_matrix": lambda fit: fit.design_matrix(),
    "distribution": lambda fit: fit.get_distribution().args,
    "prediction": lambda fit: vars(fit.get_prediction()),
    "quantile residuals": lambda fit: fit.resid_quantile(random_state=0),
    "marginal effects": lambda fit: fit.marginal_effects(),
    "stored": lambda fit: pickle.loads(pickle.dumps(fit)).predict(),
}
MODEL_ARRAYS = [
    "endog",
    "exog",
    "exog_nu",
    "exog_zi",
    "offset",
    "exposure",
    "freq_weights",
    "upper",
]


@pytest.fixture(autouse=True)
def _quietly_in_this_thread():
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(action="ignore"):
        yield


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def with_copy_on_write(is_on):
    """From pandas 3 it is always on."""
    if int(pd.__version__.partition(".")[0]) >= 3:
        return contextlib.nullcontext()
    return pd.option_context("mode.copy_on_write", is_on)


def rename_rows(table):
    if table.index.name == "row":
        table.index.name = "edited"


def scribble(value):
    """Change in place whatever can be changed."""
    if isinstance(value, np.ndarray):
        if value.flags.writeable and value.dtype.kind in "iuf":
            value[...] = np.flip(value) + 1
    elif sparse.issparse(value):
        scribble(value.data)
    elif isinstance(value, pd.Series):
        value.iloc[:] = value.to_numpy()[::-1] + (1 if value.dtype.kind in "if" else 0)
        rename_rows(value)
    elif isinstance(value, pd.DataFrame):
        for place, dtype in enumerate(value.dtypes):
            if dtype.kind in "if":
                value.iloc[:, place] = value.iloc[::-1, place].to_numpy() + 1
        rename_rows(value)
    elif isinstance(value, dd.DataFrame):
        value["x"] = -value.x
    elif isinstance(value, da.Array):
        value[:10] = 1
    elif isinstance(value, list) and all(isinstance(item, float) for item in value):
        value[:] = [item + 1 for item in value]
    elif isinstance(value, (dict, list, tuple)):
        for item in value.values() if isinstance(value, dict) else value:
            scribble(item)


def assert_equal(actual, expected, name):
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys(), name
        for key in expected:
            assert_equal(actual[key], expected[key], f"{name}: {key}")
    elif isinstance(expected, (tuple, list)):
        assert_equal(dict(enumerate(actual)), dict(enumerate(expected)), name)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(actual, expected, rtol=1e-9, obj=name)
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(actual, expected, rtol=1e-9, obj=name)
    elif sparse.issparse(expected):
        assert_array_equal(actual.toarray(), expected.toarray(), name)
    elif isinstance(expected, (np.ndarray, float)):
        assert_allclose(actual, expected, rtol=1e-9, atol=1e-12, err_msg=name)


def outputs(fit, calls):
    """Return every public attribute of the results, and what these calls give."""
    names = (name for name in dir(fit) if name[0] != "_" and name != "model")
    readers = {name: lambda fit, name=name: getattr(fit, name) for name in names} | calls
    values = {}
    for name, read in readers.items():
        with contextlib.suppress(RefusalError):  # it has no meaning for this model
            values[name] = read(fit)
    return {name: value for name, value in values.items() if not callable(value)}


def draw_columns(rng):
    """All numbers are float64, since only those can be read without a copy."""
    columns = {name: rng.uniform(0.5, 1.5, ROWS) for name in ("x", "z", "years", "shift")}
    columns["g"] = np.repeat(np.arange(GROUPS, dtype=float), ROWS // GROUPS)
    columns["t"] = np.tile(np.arange(ROWS // GROUPS, dtype=float), GROUPS)
    effects = rng.normal(0, 0.4, GROUPS)[columns["g"].astype(int)]
    columns["y"] = rng.poisson(np.exp(columns["x"] + effects)).astype(float)
    columns["most"] = columns["y"] + (rng.random(ROWS) < 0.2)
    columns["repeats"] = rng.integers(1, 3, ROWS).astype(float)
    return columns


def draw_vectors(rng, take):
    names = {"offset": "shift", "exposure": "years", "freq_weights": "repeats", "upper": "most"}
    return {argument: take(name) for argument, name in names.items() if rng.random() < 0.6}


def as_table(rng, columns):
    """The frame shares the memory of the columns and of its labels."""
    labels = rng.permutation(ROWS)
    frame = pd.DataFrame(columns, pd.Index(labels, name="row", copy=False), copy=False)
    return pick(rng, frame, frame.copy(), columns), labels


def draw_fit_options(rng, model, groups):
    options = {}
    if rng.random() < 0.4:
        options |= {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    if rng.random() < 0.3:
        options["start_params"] = np.r_[np.zeros(len(model.exog_names) - 1), 1.0]
        options["maxiter"] = pick(rng, 0, 200)
    return options


def formula_case(rng, terms=("x", "x + C(g)", "center(x)", "I(x - cut[0])"), kind=GLM):
    columns = draw_columns(rng)
    data, labels = as_table(rng, columns)
    names = {"cut": pick(rng, [1.0], np.array([1.0]), {0: np.array(1.0)}), "w": columns["z"].copy()}
    by_name = rng.random() < 0.5
    vectors = draw_vectors(rng, lambda name: name if by_name else data[name])
    formula = f"y ~ {pick(rng, *terms)} + I(z * cut[0]) {pick(rng, '', '+ np.log(w)')}"
    if kind is GLM:
        model = GLM.from_formula(formula, data, eval_env=names, **vectors)
        options = draw_fit_options(rng, model, pick(rng, "g", data["g"]))
    else:  # the quickest fit serves
        model = GLMM.from_formula(formula, data, eval_env=names, nu=1, **vectors)
        options = {"nodes": 1, "progress": False}
    new = pd.DataFrame(draw_columns(rng) | {"w": 1.0})
    return model.fit(**options), [columns, data, labels, names, vectors, options], new


def smooth_case(rng):
    return formula_case(rng, ("s(x, k=4)",))


def mixed_case(rng):
    return formula_case(rng, ("x + (1 | g)", "x + (0 + x | g)", "x + ar1(t | g)"), GLMM)


def array_case(rng):
    columns = draw_columns(rng)
    matrix = np.column_stack([np.ones(ROWS), columns["x"], columns["z"]])
    frame = pd.DataFrame(matrix, columns=["one", "x", "z"], copy=False)
    layouts = matrix, np.asfortranarray(matrix), frame, frame.to_numpy(), sparse.csr_array(matrix)
    exog = pick(rng, *layouts)
    endog = pick(rng, columns["y"], pd.Series(columns["y"], copy=False))
    vectors = draw_vectors(rng, columns.get)
    model = GLM(endog, exog, pick(rng, None, matrix[:, :2]), **vectors)
    options = draw_fit_options(rng, model, columns["g"])
    constraint = np.array([[0.0, 0.0, 1.0]]), np.array([0.1])
    is_constrained = rng.random() < 0.5
    fit = model.fit_constrained(constraint, **options) if is_constrained else model.fit(**options)
    return fit, [columns, matrix, exog, endog, options, constraint], None


def earlier_calls(fit, new, edit):
    """Return a call for each object that is made now, and read after the edits."""
    if new is None:
        prediction = fit.get_prediction()
        return {"earlier prediction": lambda _: prediction.summary_frame()}
    vectors = {"offset": new["shift"], "exposure": new["years"].to_numpy()}
    prediction = fit.get_prediction(new, **vectors)
    distribution = fit.get_distribution(new, **vectors)
    at = np.array([0.8, 1.2])
    means = fit.marginal_means("z", at={"z": at})
    kept = new.copy(deep=True).rename_axis(None)
    edit([new, vectors, at])
    return {
        "new rows": lambda fit: fit.predict(kept.copy(), offset=0.0, exposure=1.0),
        "earlier prediction": lambda _: prediction.summary_frame(),
        "earlier distribution": lambda _: distribution.mean(),
        "earlier means": lambda _: means.pairwise(),
    }


def check_case(case, seed):
    fit, _, new = case(np.random.default_rng(seed))
    expected = copy.deepcopy(outputs(fit, CALLS | earlier_calls(fit, new, lambda _: None)))

    fit, inputs, new = case(np.random.default_rng(seed))
    calls = CALLS | earlier_calls(fit, new, scribble)
    scribble(inputs)
    scribble([getattr(fit.model, name) for name in MODEL_ARRAYS])
    handed_out = outputs(fit, calls)
    assert_equal(handed_out, expected, "after edits of the inputs")
    scribble(handed_out)
    assert_equal(outputs(fit, calls), expected, "after edits of the outputs")


@pytest.mark.parametrize("seed", seeds(1, 60))
@pytest.mark.parametrize("case", [array_case, formula_case])
def test_a_regression_ignores_later_edits(case, seed):
    with with_copy_on_write(seed % 2 == 1):
        check_case(case, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(1, 8))
@pytest.mark.parametrize("case", [smooth_case, mixed_case])
def test_smooths_and_random_effects_ignore_later_edits(case, seed):
    with with_copy_on_write(seed % 2 == 1):
        check_case(case, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(2, 10))
def test_a_model_on_dask_ignores_later_edits(seed):
    def results(edit):
        rng = np.random.default_rng(seed)
        columns = draw_columns(rng)
        data = dd.from_pandas(pd.DataFrame(columns), 2)
        exog = da.from_array(np.column_stack([np.ones(ROWS), columns["x"]]), chunks=(50, 2))
        if seed % 2:
            model = GLM.from_formula("y ~ x", data, exposure=data.years)
            groups, new = "g", data
        else:
            model = GLM(columns["y"], exog, exposure=columns["years"])
            groups, new = columns["g"].copy(), exog
        params = np.array([0.1, 0.5, 1.0])
        lazy = model.predict(params, new, exposure=2.0)
        edit([columns, data, exog, params])
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": groups}, progress=False)
        return fit.params, fit.bse, fit.deviance, lazy.compute()

    assert_equal(results(scribble), results(lambda _: None), "on Dask")


@pytest.mark.parametrize("seed", seeds(1, 10))
def test_an_estimator_ignores_later_edits(seed):
    rng = np.random.default_rng(seed)
    columns = draw_columns(rng)
    features = np.column_stack([columns["x"], columns["z"]])
    given = pick(rng, features, sparse.csr_array(features))
    new = features[:5].copy()
    estimator = CMPMuRegressor().fit(given, columns["y"], columns["repeats"])
    expected = estimator.predict(new).copy()
    distribution = estimator.predict_distribution(features[:5])
    scribble([columns, given, estimator.predict(new)])
    assert_allclose(estimator.predict(new), expected)
    assert_allclose(distribution.mean(), expected)
