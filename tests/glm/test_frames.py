"""Frames as people have them give the clean frame's result."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cmpmu import GLM, HurdleGLM
from tests.glm.data import simulated

DATA = simulated()
OPTIONS = {"formula": "y ~ x + g + flag + C(w)", "formula_nu": "~ scale(z)", "exposure": "hours"}
CLEAN = GLM.from_formula(data=DATA, **OPTIONS).fit()

VARIANTS = {
    "nullable": lambda d: d.convert_dtypes(),
    "object": lambda d: d.astype(object),
    "string": lambda d: d.astype({"g": "string"}),
    "unused levels": lambda d: d.assign(g=pd.Categorical(d.g, ["_", "a", "b", "unused", "c"])),
    "small types": lambda d: d.astype({"y": "uint8", "w": "int8"}),
    "float counts": lambda d: d.astype({"y": float}),
    "counts as text": lambda d: d.astype({"y": str}),
    "reversed labels": lambda d: d.set_axis(d.index[::-1]),
    "duplicate labels": lambda d: d.set_axis([0] * len(d)),
    "two-level labels": lambda d: d.set_index(["g", "w"], drop=False),
    "dict": lambda d: d.to_dict("list"),
    "arrow": lambda d: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow categories": lambda d: VARIANTS["arrow"](d.astype({"g": "category"})),
    "polars": lambda d: pl.DataFrame(d.astype(object).where(d.notna(), None).to_dict("list")),
    "polars enum": lambda d: VARIANTS["polars"](d).cast({"g": pl.Enum(["a", "b", "c", "d"])}),
    "polars categorical": lambda d: VARIANTS["polars"](d).cast({"g": pl.Categorical}),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants(variant):
    data = VARIANTS[variant](DATA)
    fit = GLM.from_formula(data=data, **OPTIONS).fit()
    pd.testing.assert_series_equal(fit.params, CLEAN.params)
    assert_allclose(fit.fittedvalues, CLEAN.fittedvalues)
    assert_allclose(CLEAN.predict(data), CLEAN.fittedvalues)


@pytest.mark.parametrize(
    "variant", [name for name in VARIANTS if name not in ("small types", "counts as text")]
)
def test_missing_values_leave_all_inputs_together(variant):
    holed = DATA.convert_dtypes()
    for row, column in enumerate(["y", "x", "g", "flag", "w", "z", "hours"]):
        holed.loc[row, column] = None
    data, before = VARIANTS[variant](holed), holed.copy()
    with pytest.warns(UserWarning, match="dropped 7 of 300 rows"):
        fit = GLM.from_formula(data=data, **OPTIONS).fit()
    expected = GLM.from_formula(data=DATA[7:], **OPTIONS).fit()
    assert_allclose(fit.params, expected.params)
    assert (fit.n_dropped, fit.nobs) == (7, 293)
    for which in ("mean", "nu", "variance", "linear"):
        predicted = fit.predict(data, which)
        assert np.flatnonzero(predicted.isna()).tolist() == [1, 2, 3, 4, 5, 6]
        assert_allclose(predicted[7:], expected.predict(which=which))
    pd.testing.assert_frame_equal(holed, before)


def test_missing_values_in_arrays():
    exog = np.column_stack([np.ones(300), DATA.x])
    exog[0, 1] = np.nan
    y = np.ma.masked_array(DATA.y, DATA.index == 1)
    weights = [1, 1, None] + [1] * 297
    with pytest.warns(UserWarning, match="dropped 3 of 300"):
        fit = GLM(y, exog, freq_weights=weights).fit()
    assert_allclose(fit.params, GLM(y[3:], exog[3:]).fit().params)


def test_shuffled_rows_and_series_in_another_order():
    shuffled = DATA.sample(frac=1, random_state=0)
    fit = GLM.from_formula(data=shuffled, **OPTIONS | {"exposure": DATA.hours}).fit()
    pd.testing.assert_series_equal(
        fit.fittedvalues.sort_index(), CLEAN.fittedvalues, check_index_type=False
    )
    with pytest.raises(ValueError, match="index of exposure differs"):
        GLM.from_formula("y ~ x", DATA, exposure=DATA.hours.rename(index=str))


def test_awkward_names():
    data = DATA.rename(columns={"y": "no. of bids", "x": "größe", "z": "a^b (%)", "g": "class"})
    formula = "`no. of bids` ~ größe + I(`a^b (%)` * 2) + C(Q('class')) + np.log(hours)"
    fit = GLM.from_formula(formula, data).fit()
    assert_allclose(fit.llf, GLM.from_formula("y ~ x + z + g + np.log(hours)", DATA).fit().llf)
    assert_allclose(fit.predict(data[:3]), fit.fittedvalues[:3])


def test_names_from_the_caller_and_the_dot():
    def double(values):
        return 2 * values

    outside, power = DATA.z.to_numpy(), 1
    fit = GLM.from_formula("y ~ double(x) + I(outside**power)", DATA).fit()
    assert_allclose(fit.llf, GLM.from_formula("y ~ .", DATA[["y", "x", "z"]]).fit().llf)
    assert_allclose(fit.predict({"x": DATA.x, "outside": outside**power}), fit.fittedvalues)


@pytest.mark.parametrize("response", ["y", "Q('y')", "I(y + 0)"])
def test_a_dot_leaves_the_response_out_of_every_formula(response):
    data = DATA[["y", "x"]]
    model = HurdleGLM.from_formula(f"{response} ~ .", data, "~ .", formula_zi="~ .")
    names = ["Intercept", "x", "nu_Intercept", "nu_x", "zi_Intercept", "zi_x"]
    assert model.exog_names == pickle.loads(pickle.dumps(model)).exog_names == names
    with pytest.warns(UserWarning, match="names are not strings"):
        GLM.from_formula("y ~ .", DATA[["y", "x", "z"]].rename(columns={"z": 2020}))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x^2", r"write I\(x\*\*2\)"),
        ("y ~ x**2", r"write I\(x\*\*2\)"),
        ("y ~ I(w^2)", r"write I\(w ?\*\* ?2\)"),
        ("y ~ x + offset(log(hours))", "exposure='column'"),
        ("y ~ as.factor(w)", r"write C\(column\)"),
        ("y ~ x + (1|g)", "random effects.*GLMM"),
        ("y ~ x + nothing", "'nothing', which is neither"),
        ("y ~ lo(x)", r"'lo\(\)', which is neither"),
        ("y ~ my x", "backticks"),
        ("~ x", "must look like"),
        ("y + w ~ x", "one column"),
        ("g ~ x", "column 'g' must hold numbers"),
        ("y ~ text", r"'text' holds numbers stored as text \(and 'n/a'\).*C\(text\)"),
        ("y ~ np.log(w)", "must be finite"),
        ("y ~ day", "'day' must hold real numbers"),
        ("y ~ nu", "two parameters would be named 'nu'"),
    ],
)
def test_formulas_that_would_mislead(formula, message):
    text = DATA.x.round(2).astype(str).mask(DATA.index == 3, "n/a")
    data = DATA.assign(text=text, day=pd.date_range("2020", periods=300), nu=DATA.z)
    with pytest.raises(ValueError, match=message):
        GLM.from_formula(formula, data)


def test_powers_of_sums_and_levels_as_text_work():
    assert len(GLM.from_formula("y ~ (x + z)^2", DATA).exog_names) == 5
    assert_allclose(GLM.from_formula(data=DATA.astype({"w": str}), **OPTIONS).fit().llf, CLEAN.llf)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": "d"}, r"'g' has levels .* \['d'\]"),
        ({"g": 1}, r"\[1\]"),
        ({"w": 77}, "77"),
        ({"w": 1.5}, "1.5"),
        ({"x": "wide"}, "'x' must hold numbers"),
        ({"hours": -1}, "above 0"),
    ],
)
def test_prediction_refuses_what_the_fit_cannot_know(change, message):
    with pytest.raises(ValueError, match=message):
        CLEAN.predict(DATA[:2].assign(**change))


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x > x.median())",
        "C(x > np.median(x))",
        "x.clip(upper=x.quantile(0.99))",
        "np.maximum(x, np.percentile(x, 1)):g",
        "I(w == w.mode()[0])",
        "I(x / x.max())",
        "x.rank()",
        "x.cumsum()",
        "pd.qcut(x, 3, labels=False)",
        "I(x.groupby(g, observed=True).transform('mean'))",
    ],
)
@pytest.mark.parametrize("part", ["y ~ {} | ~ 1", "y ~ 1 | ~ {}"])
def test_prediction_refuses_a_term_that_looks_at_other_rows(term, part):
    formula, formula_nu = part.format(term).split("|")
    for seed in range(3):
        data = DATA.sample(frac=1, random_state=seed)
        model = GLM.from_formula(formula, data, formula_nu)
        with pytest.raises(ValueError, match="depends on other rows"):
            model.predict(np.zeros(len(model.exog_names)), data[:5])


def test_prediction_refuses_a_clip_that_changed_no_fitted_row():
    fit = GLM.from_formula("y ~ w.clip(upper=w.quantile(0.9))", DATA).fit()
    assert DATA.w.quantile(0.9) == DATA.w.max()
    with pytest.raises(ValueError, match="depends on other rows"):
        fit.predict({"w": np.full(1000, 9)})


def test_prediction_for_one_row_or_none():
    for row in (DATA[4:5], DATA.iloc[4], DATA.iloc[4].to_dict()):
        assert_allclose(CLEAN.predict(row), [CLEAN.fittedvalues[4]])
    assert CLEAN.predict(DATA[:0]).empty
    assert_array_equal(CLEAN.predict(DATA[:2].assign(x=np.nan)), [np.nan] * 2)
    with pytest.raises(ValueError, match="needs the column 'z'"):
        CLEAN.predict(DATA.drop(columns="z"))


def test_what_has_all_the_rows_follows_a_subset():
    data = simulated().assign(firm=np.arange(300) % 20, week=np.arange(300) // 20)
    data.loc[::7, "x"] = np.nan
    is_chosen, outside = data.hours > 1, {"other": data.z[::-1], "np": np}
    model = GLM.from_formula(
        "y ~ x + np.exp(other)", data, subset=is_chosen, missing="drop", eval_env=outside
    )
    plain = GLM.from_formula("y ~ x + np.exp(z)", data[is_chosen], missing="drop")
    for given, names in [
        (data.firm[::-1], "firm"),
        (data.firm.to_numpy(), "firm"),
        (data.firm[is_chosen], "firm"),
        (data[["firm", "week"]], ["firm", "week"]),
    ]:
        found = model.fit(cov_type="cluster", cov_kwds={"groups": given})
        assert_allclose(found.bse, plain.fit(cov_type="cluster", cov_kwds={"groups": names}).bse)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_new_dates_take_the_fitted_unit_and_zone(zone):
    days = pd.date_range("2020-01-01", periods=300, freq="7h", tz=zone, unit="s")
    data = simulated().assign(day=days)
    fit = GLM.from_formula("y ~ day.astype('int64') + I(day.dt.hour)", data).fit()
    new = data.assign(day=(days.tz_convert("UTC") if zone else days).as_unit("ns"))
    for has_rows in (True, False):
        stored = pickle.loads(pickle.dumps(fit))
        if not has_rows:
            stored.remove_data()
        assert_allclose(pickle.loads(pickle.dumps(stored)).predict(new), fit.fittedvalues)
    with pytest.raises(ValueError, match="column 'day' was fitted as datetime64"):
        fit.predict(data.assign(day=days.tz_localize(None if zone else "UTC")))


def test_a_subset_of_zeros_and_ones_is_refused():
    data = simulated()
    with pytest.raises(ValueError, match="0 and 1 would be read as labels"):
        GLM.from_formula("y ~ x", data, subset=data.flag.astype(int))
