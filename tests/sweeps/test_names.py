"""What the columns are called changes no fit and no prediction, if backticks are put around it."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cmpmu import GLM, GLMM
from tests.sweeps.sizes import seeds

NAMES = [
    *("yield", "class", "lambda", "None", "in", "x", "p", "1st", "größe"),
    *("mother's age", "father's age", '5" pipe', "back\\slash", "area (m²)", "\u00b5g"),
    *("a b", "a-b", "a_b", "a b c", "a.b", "a|b", "a^2", "cost [$]", "{n}", "50%"),
    *("Q1: sex", "C:N", "a*b", "a + b", "~x"),
]
PLAIN_TERMS = [
    "np.exp({x}) + {z}",
    "center({x}) + center({z})",
    "scale({x}) * C({g})",
    "I({x} * {z}) + C({g}, contr.treatment(1))",
    "{{{x} + 1}} + np.log({z}):C({g})",
    "I(np.where({x} > 1.5, 'high', 'low')) + I({z} > 3.5)",
]
LEARNING_TERMS = [
    "poly({x}, 2) + bs({z}, df=4)",
    "s({x}, k=4) + s(np.log({z}), k=4)",
    "s(scale({x}), k=4, by={z})",
    "s({x}, bs='cr', knots=np.quantile({x}, [0, 0.3, 0.7, 1]))",
    "C({g}) + s({x}, k=4, by=C({g}))",
]


def draw(seed, terms):
    """Return data and a formula, first with plain names and then with awkward ones."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": 1 + rng.random(150), "z": 3 + rng.random(150)})
    data["g"] = rng.integers(3, size=150)
    data["y"] = rng.poisson(np.exp(np.sin(3 * data.x) + data.g / 2 + 1))
    names = dict(zip(data, rng.choice(NAMES, 4, replace=False).tolist(), strict=True))
    formula = "I({y} + 0) ~ " + terms[seed % len(terms)]
    plain = formula.format(**{name: name for name in names})
    awkward = formula.format(**{name: f"`{other}`" for name, other in names.items()})
    return (plain, data), (awkward, data.rename(columns=names))


def assert_same(fit, new, expected, expected_new):
    predicted = expected.predict(expected_new)
    assert_allclose(fit.params, expected.params, atol=1e-7)
    assert_allclose(fit.predict(new), predicted)
    fit.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(new), predicted)


@pytest.mark.parametrize("seed", seeds(2, 200))
def test_names_change_nothing(seed):
    plain, awkward = draw(
        seed, [PLAIN_TERMS[1], *LEARNING_TERMS[1:], *PLAIN_TERMS, *LEARNING_TERMS]
    )
    fit, expected = (GLM.from_formula(*given, nu=1).fit() for given in (awkward, plain))
    assert_same(fit, awkward[1][:7], expected, plain[1][:7])


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(2, 40))
def test_names_change_nothing_on_dask(seed):
    plain, (formula, data) = draw(seed, PLAIN_TERMS)
    with dask.config.set(scheduler="synchronous"):
        fit = GLM.from_formula(formula, dd.from_pandas(data, 2), nu=1).fit(progress=False)
    assert_same(fit, data[:7], GLM.from_formula(*plain, nu=1).fit(), plain[1][:7])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cmpmu.BoundaryWarning")
@pytest.mark.parametrize("seed", seeds(1, 20))
def test_names_change_no_random_effect(seed):
    plain, awkward = draw(seed, ["np.log({x}) + (1 + center({z}) || {g})"])
    fit, expected = (GLMM.from_formula(*given, nu=1).fit(nodes=1) for given in (awkward, plain))
    assert_same(fit, awkward[1][:7], expected, plain[1][:7])


@pytest.mark.parametrize("seed", seeds(2, 60))
def test_names_change_no_analysis(seed):
    (_, plain), (_, awkward) = draw(seed, [""])
    # Each seed tries a colon, which is also what joins the factors of a term.
    x, z, g, y = [f"{awkward.columns[0]}: 1", *awkward.columns[1:]]
    awkward = awkward.set_axis([x, z, g, y], axis=1).assign(**{g: plain.g.map("abc".__getitem__)})
    fit = GLM.from_formula(f"`{y}` ~ `{x}` * `{g}` + `{z}`", awkward, nu=1).fit()
    expected = GLM.from_formula("y ~ x * C(g) + z", plain, nu=1).fit()
    assert_allclose(fit.marginal_effects(), expected.marginal_effects(), rtol=1e-5, atol=1e-8)
    fit.remove_data()
    fit = pickle.loads(pickle.dumps(fit))
    assert_allclose(fit.marginal_means(g).table, expected.marginal_means("g").table, rtol=1e-6)
    assert_allclose(fit.joint_tests(), expected.joint_tests(), rtol=1e-6)


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ `1` + `2`", "y ~ `1`:`2`"])
def test_a_column_named_one_is_not_taken_for_the_intercept(formula):
    data = pd.DataFrame({"1": [1.0, 2, 6, 3], "2": [1.0, 4, 2, 1], "y": [1, 2, 3, 4]})
    with pytest.raises(ValueError, match="column named '1' from the intercept"):
        GLM.from_formula(formula, data)


def test_names_that_differ_only_in_symbols_learn_apart():
    data = pd.DataFrame({"a b": [1.0, 2, 6, 3], "a-b": [10.0, 40, 20, 10], "y": [1, 2, 3, 4]})
    model = GLM.from_formula("y ~ center(`a b`) + center(`a-b`)", data)
    assert model.exog_names[1:3] == ["center(`a b`)", "center(`a-b`)"]
    assert_allclose(model.exog[:, 1:], data[["a b", "a-b"]] - [3, 20])
