"""However Dask has moved the rows, a fit agrees with the one in memory, or is refused."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cmpmu import GLM, HurdleGLM, TruncatedGLM, cmp_mu
from cmpmu._checks import RefusalError
from tests.sweeps.sizes import seeds

GRADES = ["low", "mid", "high"]
TERMS = [
    "x",
    "scale(year)",
    "year",
    "count",
    "C(count)",
    "flag",
    "flag:x",
    "nullable",
    "maybe",
    "text",
    "text:x",
    "kind",
    "grade",
    "I(grade > 'low')",
    "I(day.dt.day)",
    "C(day.dt.month)",
]


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def draw_data(rng):
    mean = 10 ** rng.uniform(-2, 5)
    rows = int(rng.integers(300, 600) + 300 / max(mean, 0.01) * (mean < 1))
    data = pd.DataFrame({"id": np.arange(rows), "one": 1.0, "x": rng.normal(size=rows)})
    data["zone"] = rng.integers(max(rows // rng.integers(2, 101), 8), size=rows)
    data["year"] = rng.normal(pick(rng, 0, 2000, 1e5), 5, rows)
    data["count"], data["flag"] = rng.integers(4, size=rows), rng.random(rows) < 0.4
    data["nullable"] = pd.Series(rng.integers(9, size=rows), dtype="Int64").mask(
        rng.random(rows) < 0.03
    )
    data["maybe"] = pd.Series(rng.random(rows) < 0.5, dtype="boolean").mask(rng.random(rows) < 0.03)
    data["text"] = pd.Series(rng.choice(["north", "south", "west"], rows)).mask(
        rng.random(rows) < 0.03
    )
    data["kind"] = pd.Categorical(rng.choice(list("abc"), rows), list("cab"))
    data["grade"] = pd.Categorical(rng.choice(GRADES, rows), GRADES, ordered=True)
    data["day"] = pd.Timestamp("2024-01-10") + pd.to_timedelta(rng.integers(60, size=rows), "D")
    data["hours"], data["weight"] = rng.uniform(0.5, 2, rows), rng.integers(4, size=rows)
    mu = mean * data.hours * np.exp(0.4 * data.x + 0.2 * data.flag)
    data["y"] = cmp_mu.rvs(mu, pick(rng, 0.7, 1, 2), random_state=rng)
    labels = pick(
        rng, data.id, rng.permutation(rows), np.arange(rows) // 5, rng.integers(50, size=rows)
    )
    return data.set_axis(np.asarray(labels))


def draw_frame(rng, data, folder, form="column"):
    """Return the rows as a Dask frame with a random history, and those of them that it keeps."""
    if rng.random() < 0.5:
        frame = dd.from_pandas(data, int(rng.integers(1, 6)), sort=bool(rng.integers(2)))
    else:
        for number, rows in enumerate(np.array_split(np.arange(len(data)), rng.integers(2, 13))):
            part = data.iloc[rows].astype({"day": f"datetime64[{pick(rng, 'ms', 'us', 'ns')}]"})
            part.to_parquet(folder / f"{number:02d}.parquet", index=False)
        frame = dd.read_parquet(folder)
    zones = pd.DataFrame({"zone": np.unique(data.zone), "density": 1.0})
    steps = "merge", "shuffle", "set_index", "sort_values", "persist", "filter", "assign"
    for step in rng.choice(steps, rng.integers(4), replace=False):
        if step == "merge":
            frame = frame.merge(dd.from_pandas(zones, int(rng.integers(1, 4))), on="zone")
        elif step == "shuffle":
            frame = frame.shuffle("zone", shuffle_method=pick(rng, "disk", "tasks"))
        elif step == "set_index":
            frame = frame.assign(key=frame[pick(rng, "id", "zone")]).set_index("key")
        elif step == "sort_values":
            frame = frame.sort_values(pick(rng, "x", "count"))
        elif step == "persist":
            frame = frame.persist()
        elif step == "filter":
            frame, data = frame[frame.hours > 0.7], data[data.hours > 0.7]
        else:
            # Dask itself cannot always make an array of a column from map_partitions.
            is_mapped = form == "column" and rng.random() < 0.5
            shifted = frame.map_partitions(lambda part: part.x + 1) if is_mapped else frame.x + 1
            frame, data = frame.assign(x=shifted), data.assign(x=data.x + 1)
    return frame, data


def draw_formula_fit(rng, kind):
    terms = rng.choice(TERMS, rng.integers(1, 4), replace=False)
    # Two forms of one column would be collinear.
    by_column = {next(c for c in ("year", "count", "grade", t) if c in t): t for t in terms}
    formula, formula_nu = "y ~ " + " + ".join(by_column.values()), pick(rng, None, None, "~ flag")
    beside = pick(
        rng,
        lambda data: {"exposure": "hours"},
        lambda data: {"exposure": data.hours, "freq_weights": data.weight},
        lambda data: {"offset": np.log(data.hours), "subset": data.id % 7 > 0},
        lambda data: {"exposure": 2 * data.hours, "subset": data.year > data.year.min() + 3},
    )
    return lambda data: kind.from_formula(formula, data, formula_nu, missing="drop", **beside(data))


def draw_constructor_fit(rng, kind, in_memory, endog):
    """`endog` names the form in which the counts are given."""
    columns = ["one", "x", pick(rng, "year", "count", "flag", "nullable")]
    forms = {
        "column": lambda data, name: data[name],
        "array": lambda data, name: data[name].astype(float).values,
        "persisted": lambda data, name: data[name].astype(float).persist(),
        "pandas": lambda data, name: in_memory[name],
        "numpy": lambda data, name: in_memory[name].to_numpy(),
    }
    exog = pick(rng, "column", "persisted") if endog in ("pandas", "numpy") else endog

    def build(data):
        y, X = (
            forms[f if data is not in_memory else "column"](data, name)
            for f, name in ((endog, "y"), (exog, columns))
        )
        offset = np.log(data.hours) if endog == "column" else None
        return kind(y, X, offset=offset, missing="drop")

    return build


def fitted(build, data, errors):
    """Return the results, and the warnings' messages."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = build(data).fit(progress=False, **errors(data))
    return results, [str(warning.message) for warning in caught]


def assert_agree(ours, plain):
    assert (ours.nobs, ours.n_dropped) == (plain.nobs, plain.n_dropped)
    assert_allclose(ours.llf, plain.llf, rtol=1e-9)
    assert_allclose(ours.bse, plain.bse, rtol=1e-6)
    assert_allclose((np.asarray(ours.params) - plain.params) / plain.bse, 0, atol=1e-6)


@pytest.mark.parametrize("seed", seeds(quick=4, large=150))
def test_a_fit_agrees_with_the_one_in_memory(seed, tmp_path):
    rng = np.random.default_rng(seed)
    data = draw_data(rng)
    kind = pick(rng, GLM, GLM, HurdleGLM if 0.2 < data.y.mean() < 3 else TruncatedGLM)
    form = pick(rng, *["column"] * 6, "array", "persisted", "pandas", "numpy")
    frame, data = draw_frame(rng, data.assign(y=data.y + (kind is TruncatedGLM)), tmp_path, form)
    if form == "pandas" and frame.index.name == "key":
        form = "column"  # the frame no longer has the labels of the rows in memory
    if form == "column" and rng.random() < 0.7:
        build = draw_formula_fit(rng, kind)
    else:
        build = draw_constructor_fit(rng, kind, data, form)
    errors = pick(rng, lambda data: {}, lambda data: {"cov_type": "HC0"})
    if form == "column" and rng.random() < 0.5:
        labels = pick(rng, "zone", "day")

        def errors(data):
            return {"cov_type": "cluster", "cov_kwds": {"groups": data[labels]}}

    plain, expected = fitted(build, data, errors)
    try:
        ours, warned = fitted(build, frame, errors)
    except RefusalError as error:
        if form == "column" or "cannot be paired" not in str(error):
            raise
        return
    if form != "column" and any("by position" in message for message in warned):
        return
    assert len(warned) == len(expected)
    if expected:  # at a boundary the estimates are not defined, but the likelihood is
        assert_allclose(ours.llf, plain.llf, rtol=1e-6)
        return
    assert_agree(ours, plain)

    if ours.model._schema.formulas is not None:
        assert ours.params.index.equals(plain.params.index)
        vector = "offset" if "offset" in plain.model._schema.vectors else "exposure"
        found = frame.assign(mean=ours.predict(frame, **{vector: frame.hours}))[
            ["id", "mean"]
        ].compute()
        wanted = plain.predict(data, **{vector: data.hours}).set_axis(data.id)
        assert sorted(found.id) == sorted(data.id)
        assert_allclose(found["mean"], wanted[found.id], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(quick=4, large=30))
def test_nested_fits_compare_as_in_memory(seed, tmp_path):
    rng = np.random.default_rng(seed)
    frame, data = draw_frame(rng, draw_data(rng), tmp_path)
    shared = pick(rng, "1", "year", "scale(year)", "kind", "C(count)", "I(day.dt.day)")
    tests = []
    for rows in frame, data:
        large, small, other = (
            GLM.from_formula(f"y ~ {shared}{more}", rows, exposure=rows.hours, nu=1).fit(
                progress=False
            )
            for more in (" + x + flag", " + x", " + hours")
        )
        tests.append(large.compare_lr_test(small))
        with pytest.raises(RefusalError, match=r"not nested|only columns"):
            large.compare_lr_test(other)
    assert_allclose(tests[0][0], tests[1][0], rtol=1e-6, atol=1e-6)
    assert tests[0][2] == tests[1][2]
