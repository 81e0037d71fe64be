import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cmpmu import cmp_mu
from cmpmu.integrations.boosting import CMPMuBoostingRegressor

pytestmark = pytest.mark.parametrize("engine", ["lightgbm", "xgboost"])

# Each engine refuses some of this punctuation, and the last two differ in nothing else.
AGE, KIND, DOSE = 'age "[é]"', "dose<1", "dose:1"
RNG = np.random.default_rng(0)
X = pd.DataFrame({AGE: RNG.uniform(-1, 1, 500), KIND: RNG.choice(list("ab"), 500)})
X[DOSE] = RNG.uniform(-1, 1, 500)
Y = cmp_mu.rvs(9 + 6 * X[AGE] * X[DOSE] + 2 * X[AGE], np.exp(2 * abs(X[AGE])), random_state=RNG)


def fit(engine, features=X, **options):
    options |= {"n_estimators": 8, "early_stopping_rounds": None, "cv": 2, "n_jobs": 1}
    return CMPMuBoostingRegressor(engine, **options).fit(features, Y)


def logs(model, place, features=X):
    return np.log(model.predict_distribution(features).args[place])


@pytest.mark.parametrize(("place", "part"), [(0, "mean_params"), (1, "nu_params")])
def test_constraints_by_name_hold(engine, place, part):
    def steps(params):
        """The change with age, at a low dose and at a high one."""
        model, ages = fit(engine, **{part: params}), np.linspace(-1, 1, 500)
        rows = [X.assign(**{AGE: ages, KIND: "a", DOSE: dose}) for dose in (-0.9, 0.9)]
        return np.diff([logs(model, place, features) for features in rows])

    assert steps({}).min() < 0 == steps({"monotone_constraints": {AGE: 1}}).min()
    assert_allclose(*steps({"interaction_constraints": [[AGE], [KIND, DOSE]]}), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        ("monotone_constraints", [{DOSE: -1}, {2: -1}, np.array([0, 0, -1.0]), "(0, 0, -1)"]),
        ("interaction_constraints", [[[AGE], [DOSE]], ((0,), (2,)), "[[0], [2]]", "[0],[2]"]),
    ],
)
def test_every_spelling_means_the_same(engine, name, spellings):
    first, *others = (logs(fit(engine, nu=1, mean_params={name: s}), 0) for s in spellings)
    assert_array_equal(others, [first] * 3)


def test_columns_in_no_group_act_alone(engine):
    spellings = [[KIND, DOSE]], [[KIND, DOSE], [AGE]]
    short, full = (fit(engine, nu=1, mean_params={"interaction_constraints": s}) for s in spellings)
    assert short.feature_importances_[0] > 0.2
    assert_array_equal(short.predict(X), full.predict(X))


@pytest.mark.parametrize(
    ("name", "value"), [("monotone_constraints", {0: -1}), ("interaction_constraints", [[0]])]
)
def test_a_number_is_a_position_and_warns_if_it_is_another_label(engine, name, value):
    options, numbered = {"nu": 1, "mean_params": {name: value}}, X.set_axis([2, 1, 0], axis=1)
    with pytest.warns(UserWarning, match="reads 0 as a position, which is the column labelled 2"):
        model = fit(engine, numbered, **options)
    assert_array_equal(model.predict(numbered), fit(engine, **options).predict(X))


def test_ordered_categories_can_be_constrained(engine):
    ranked = X.assign(**{AGE: pd.cut(X[AGE], 4)})
    model = fit(engine, ranked, nu=1, mean_params={"monotone_constraints": {AGE: -1}})
    levels = ranked.sort_values(AGE).assign(**{KIND: "a", DOSE: 0.5})
    assert (np.diff(model.predict(levels)) <= 0).all()


def test_the_engine_knows_the_names(engine):
    booster = fit(engine, X.set_axis(["age", "kind", "daily dose"], axis=1))._mean.boosters[0]
    names = booster.feature_name() if engine == "lightgbm" else booster.feature_names
    assert names == ["age", "kind", "daily_dose"]


@pytest.mark.parametrize("part", ["mean_params", "nu_params"])
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("monotone_constraints", [0, 1, 0], "column 'dose<1', whose categories have no order"),
        ("monotone_constraints", "0,-1,0", "whose categories have no order"),
        ("monotone_constraints", {KIND: 1}, "whose categories have no order"),
        ("monotone_constraints", {"size": 1}, "names 'size', which is not one column of X"),
        ("monotone_constraints", [1, 0, 0, 0], "has 4 values, but X has 3 columns"),
        ("monotone_constraints", [2, 0, 0], "must hold -1, 0 or 1"),
        ("monotone_constraints", "rising", "cannot be read"),
        ("interaction_constraints", [[0, 3]], "names 3, which is not one column of X"),
        ("interaction_constraints", [AGE, DOSE], "must be a list of lists"),
    ],
)
def test_refuses_bad_constraints(engine, part, name, value, message):
    aliases = ["mc", "monotonic_cst"] if engine == "lightgbm" and "monotone" in name else []
    for spelling in name, *aliases:
        with pytest.raises(ValueError, match=rf"{part}\['{spelling}'\].*{message}"):
            fit(engine, **{part: {spelling: value}})
