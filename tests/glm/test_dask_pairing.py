"""Dask inputs are paired row by row as in memory, or are refused."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cmpmu import GLM, HurdleGLM
from cmpmu.glm._dask.pairing import in_memory
from tests.glm.data import assert_same, simulated

ROWS, COLUMNS, BETA = 240, ["one", "x"], [0.2, 0.6]
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def claims():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"id": np.arange(ROWS), "zone": rng.integers(30, size=ROWS), "one": 1.0})
    data["x"], data["years"] = rng.normal(size=ROWS), rng.uniform(0.5, 3, ROWS)
    data["region"] = rng.choice(np.array(["north", "south", None]), ROWS)
    return data.assign(y=rng.poisson(data.years * np.exp(0.2 + 0.6 * data.x)))


DATA = claims()
MIXED = DATA.sample(frac=1, random_state=0)  # from_pandas sorts these rows back
REPEATED = DATA.set_axis(np.arange(ROWS) // 3)
ZONES = pd.DataFrame({"zone": np.arange(30), "density": np.linspace(0, 1, 30)})


def merged(data=DATA, **options):
    return dd.from_pandas(data, 3).merge(dd.from_pandas(ZONES, 2), on="zone", **options)


def from_files(folder, parts):
    for number, part in enumerate(parts):
        part.to_parquet(folder / f"{number:02d}.parquet", index=False)
    return dd.read_parquet(folder)


def from_parts(parts):
    """Unlike a reader of files, this leaves each partition's types as they are."""
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(
            lambda j: parts[j], range(len(parts)), meta=parts[0][:0], enforce_metadata=False
        )


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    parts = [DATA[start : start + 40] for start in range(0, ROWS, 40)]
    return from_files(tmp_path_factory.mktemp("claims"), parts)


FRAMES = {
    "merge": lambda files: merged(),
    "files": lambda files: files,
    "shuffle": lambda files: files.shuffle("zone"),
    "set_index": lambda files: files.set_index("zone"),
    "sort_values": lambda files: files.sort_values("zone"),
    "persist": lambda files: merged().persist(),
    "assign": lambda files: merged().assign(x=lambda frame: frame.x + 0 * frame.density),
}


@pytest.fixture(
    params=[pytest.param(name, marks=[slow] * (j > 1)) for j, name in enumerate(FRAMES)]
)
def frame(request, files):
    return FRAMES[request.param](files)


def assert_paired(model, data=DATA, exposure=1.0):
    """Poisson's score is a sum of products of each row's inputs, so any wrong pair changes it."""
    residuals = data.y - exposure * np.exp(data[COLUMNS] @ BETA)
    assert_allclose(model.score(BETA), residuals @ data[COLUMNS], rtol=1e-9)


def test_columns_and_expressions_of_one_frame(frame):
    assert_paired(GLM(frame.y, frame[COLUMNS], offset=np.log(frame.years), nu=1), DATA, DATA.years)
    model = GLM.from_formula(
        "y ~ x", frame, exposure=frame.years / frame.years.mean(), subset=frame.x > 0, nu=1
    )
    assert_paired(model, DATA[DATA.x > 0], (DATA.years / DATA.years.mean())[DATA.x > 0])


def test_a_column_that_a_function_made_from_the_whole_frame():
    frame = dd.from_pandas(DATA, 6).merge(dd.from_pandas(ZONES, 2), on="zone")
    frame = frame.assign(made=frame.map_partitions(lambda part: part.x))
    assert_paired(GLM.from_formula("y ~ made", frame, nu=1))
    assert_paired(GLM(frame.y, frame[["one", "made"]], nu=1))


def test_a_categorized_frame():
    lazy = dd.from_pandas(DATA, 3).categorize(["zone"])
    assert_paired(GLM(lazy.y, lazy[COLUMNS], exposure=lazy.years, nu=1), DATA, DATA.years)


@slow
def test_every_argument_of_the_constructor(frame):
    def fit(data):
        weights, zero_part = (data.id % 3).astype(float), data[["one", "years"]]
        model = HurdleGLM(
            data.y,
            data[COLUMNS],
            zero_part,
            exposure=data.years,
            freq_weights=weights,
            exog_zi=data[COLUMNS] * 2,
        )
        return model.fit(cov_type="cluster", cov_kwds={"groups": (data.id // 8, data.id % 50)})

    assert_same(fit(frame), fit(DATA))


def test_a_prediction_is_assigned_to_its_own_row(frame):
    results = GLM.from_formula("y ~ x", DATA, exposure="years", nu=1).fit()
    both = frame.assign(
        mean=results.predict(frame), twice=results.predict(frame[["x"]], exposure=2 * frame.years)
    )
    # Choosing columns afterwards is what tempts Dask to read the frame twice.
    for chosen in both[["id", "mean", "twice"]], both[both.y > 0][["id", "mean", "twice"]]:
        found = chosen.compute()
        assert_allclose(found["mean"], results.fittedvalues[found.id], rtol=1e-12)
        assert_allclose(found.twice, 2 * results.fittedvalues[found.id], rtol=1e-12)


@slow
def test_several_columns_are_put_beside_their_rows(frame):
    results = GLM.from_formula("y ~ x", DATA, nu=1).fit()

    def with_probabilities(part):
        chances = results.predict(part, "prob", y_values=[0, 1])
        return part.assign(none=chances[0], once=chances[1])

    found = frame.map_partitions(with_probabilities)[["id", "none"]].compute()
    assert_allclose(found.none, np.exp(-results.fittedvalues[found.id]), rtol=1e-10)


def _slices_of_one_array(files):
    array = merged()[["y", *COLUMNS]].to_dask_array(lengths=True)
    return array[:, 0], array[:, 1:]


def _arrays_of_a_persisted_frame(files):
    kept = merged().persist()
    return kept.y.values, kept[COLUMNS]


@pytest.mark.parametrize(
    "inputs",
    [
        lambda files: (MIXED.y, dd.from_pandas(MIXED[COLUMNS], 3)),
        lambda files: (dd.from_pandas(MIXED.y, 2, sort=False), dd.from_pandas(DATA[COLUMNS], 3)),
        lambda files: (dd.from_pandas(DATA.y, 2), dd.from_pandas(DATA, 3).shuffle("zone")[COLUMNS]),
        lambda files: (dd.from_pandas(MIXED.y, 2), MIXED[COLUMNS]),
        lambda files: (
            dd.from_pandas(DATA.y, 2).persist(),
            dd.from_pandas(DATA[COLUMNS], 3).persist(),
        ),
        lambda files: (
            dd.from_pandas(REPEATED.y[::-1], 2),
            dd.from_pandas(REPEATED[COLUMNS][::-1], 3),
        ),
        lambda files: (DATA.y, files[COLUMNS]),
        lambda files: (DATA.y.to_numpy(), files[COLUMNS]),
        lambda files: (files.y.values, files[COLUMNS].values),
        lambda files: (files.y.persist(), files[COLUMNS].astype(float).persist()),
        lambda files: (files.y.reset_index(drop=True), files[COLUMNS]),
        lambda files: (
            DATA.y.to_numpy()[::-1],
            da.from_array(DATA[COLUMNS].to_numpy(), 99)[np.arange(ROWS)[::-1]],
        ),
        _slices_of_one_array,
        _arrays_of_a_persisted_frame,
    ],
)
def test_separate_inputs_that_can_be_paired(files, inputs):
    assert_paired(GLM(*inputs(files), nu=1))


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        (lambda: (merged().y.values, merged()[COLUMNS].values), "after merge"),
        (lambda: (DATA.y.to_numpy(), merged()[COLUMNS]), "after merge"),
        (
            lambda: (DATA.y.to_numpy(), merged(shuffle_method="tasks")[COLUMNS].values),
            "after merge",
        ),
        (lambda: (DATA.y.to_numpy(), merged(broadcast=True)[COLUMNS].values), "after merge"),
        (lambda: (merged().y.persist(), merged()[COLUMNS].persist()), "after merge"),
        (lambda: (DATA.y, merged()[COLUMNS]), "labels that repeat"),
        (lambda: (DATA.y, merged().repartition(npartitions=1).reset_index()[COLUMNS]), "made up"),
        (lambda: (MIXED.y.to_numpy(), dd.from_pandas(MIXED[COLUMNS], 3)), "from_pandas sorts"),
        (lambda: (MIXED.y, dd.from_pandas(MIXED[COLUMNS], 3).values), "from_pandas sorts"),
        (lambda: (REPEATED.y[::-1], dd.from_pandas(REPEATED[COLUMNS][::-1], 3)), "repeat"),
        (
            lambda: (DATA.y.rename(lambda j: j + 1), dd.from_pandas(DATA[COLUMNS], 3)),
            "different labels",
        ),
    ],
)
def test_ambiguous_inputs_are_refused(inputs, cause):
    with pytest.raises(ValueError, match=f"of (endog|exog) cannot be paired with .*{cause}"):
        GLM(*inputs())


def test_an_order_that_persist_hides_gets_a_warning(tmp_path):
    read = from_files(tmp_path, [DATA]).sort_values("x")[COLUMNS].astype("float32").persist()
    with pytest.warns(UserWarning, match="by position, which is wrong if"):
        GLM(DATA.y.to_numpy(), read)
    lazy = dd.from_pandas(REPEATED, 3)
    for inputs in (
        (lazy.y.persist(), lazy[COLUMNS].persist()),
        (DATA.y.to_numpy(), lazy[COLUMNS].values.persist()),
    ):
        with pytest.warns(UserWarning, match="by position, which is wrong if") as caught:
            assert_paired(GLM(*inputs, nu=1))
        assert caught[0].filename == __file__


def test_rows_that_moved_within_their_partitions_get_a_warning(files):
    y, one = DATA.y.to_numpy(), dd.from_pandas(DATA, 1)
    joined = dd.from_pandas(ZONES, 1).merge(files, on="zone")
    wider = joined[[*COLUMNS, "years", "id"]]  # so Dask joins fewer files into a partition
    for inputs in [
        (y, one.sort_values("x")[COLUMNS]),
        (y, one.sample(frac=1.0, random_state=0)[COLUMNS].values),
        (y, joined[COLUMNS]),
        (joined.y.values, wider.values),
    ]:
        with pytest.warns(UserWarning, match="by position, which is wrong if"):
            GLM(*inputs)
    assert_paired(GLM(y, files.merge(ZONES, how="left", on="zone")[COLUMNS], nu=1))


def test_a_series_of_other_rows_is_matched_by_label(files):
    lazy, wanted = dd.from_pandas(DATA, 3), DATA[DATA.x > 0]
    separate = dd.from_pandas(MIXED.years, 2, sort=False)
    for data, years in (files, files.years), (lazy, separate):
        assert_paired(
            GLM.from_formula("y ~ x", data[data.x > 0], exposure=years, nu=1), wanted, wanted.years
        )
    assert_paired(
        GLM.from_formula("y ~ x", lazy.loc[:99], exposure=lazy.years, nu=1),
        DATA[:100],
        DATA.years[:100],
    )
    with pytest.warns(UserWarning, match=f"{ROWS - len(wanted)} in exposure"):
        GLM.from_formula("y ~ x", lazy, exposure=lazy.years[lazy.x > 0])
    results = GLM.from_formula("y ~ x", DATA, exposure="years", nu=1).fit()
    assert_allclose(results.predict(lazy, exposure=separate).compute(), results.fittedvalues)
    for data in merged(), lazy[lazy.x > 0].reset_index(drop=True):
        with pytest.raises(ValueError, match=r"exposure (cannot be paired|has 240 rows)"):
            GLM.from_formula("y ~ x", data, exposure=lazy.years)
    for outside in lazy.years, DATA.years:
        with pytest.raises(ValueError, match="'t', which is not a column of the Dask data"):
            GLM.from_formula("y ~ I(x * t)", lazy, eval_env={"t": outside})


def test_a_dask_input_beside_rows_in_memory():
    years = dd.from_pandas(DATA.years, 3)
    assert_array_equal(in_memory(years, "exposure", MIXED.index, ROWS), MIXED.years)
    assert_array_equal(in_memory(years.values, "exposure", None, ROWS), DATA.years)
    with pytest.raises(ValueError, match="cannot be paired"):
        in_memory(merged().years, "exposure", DATA.index, ROWS)


def test_a_subset_with_gaps():
    lazy = dd.from_pandas(DATA.astype({"region": "string"}), 3)
    north, south = DATA[DATA.region == "north"], DATA[DATA.region == "south"]
    assert_paired(GLM.from_formula("y ~ x", lazy, subset=lazy.region == "north", nu=1), north)
    with pytest.warns(UserWarning, match=f"{DATA.region.isna().sum()} in subset"):
        assert_paired(GLM.from_formula("y ~ x", lazy, subset=lazy.region != "north", nu=1), south)


def in_three_types(*casts):
    """Each third of the rows has every zone, as a label of another type."""
    return from_parts(
        [DATA[j::3].assign(label=cast(DATA.zone[j::3])) for j, cast in enumerate(casts)]
    )


def days(unit, zone=None):
    def cast(zones):
        dates = (pd.Timestamp("2024-03-01") + pd.to_timedelta(zones, "D")).dt.as_unit(unit)
        return dates if zone is None else dates.dt.tz_localize("UTC").dt.tz_convert(zone)

    return cast


def as_type(dtype):
    return lambda zones: zones.astype(dtype)


def clusters_in(lazy):
    return GLM.from_formula("y ~ 1", lazy)._rows.clusters(["label"])[0].count


@pytest.mark.parametrize(
    "casts",
    [
        (days("ns"), days("s"), lambda zones: days("us")(zones).dt.date),
        (
            days("ms", "UTC"),
            days("us", "Asia/Tokyo"),
            lambda zones: days("s", "UTC")(zones).astype("category"),
        ),
        (as_type("uint8"), as_type("Float64"), as_type(object)),
        (as_type("m8[s]"), lambda zones: zones.astype("m8[s]").astype("m8[ns]"), as_type("m8[s]")),
        (as_type(str), as_type("string"), lambda zones: zones.astype(str).astype("category")),
    ],
)
def test_a_cluster_is_one_whatever_its_type(casts):
    assert clusters_in(in_three_types(*casts)) == 30


@pytest.mark.parametrize(
    "casts", [(as_type(int), as_type(int), as_type(str)), (days("s"), days("s"), days("s", "UTC"))]
)
def test_labels_that_may_be_one_or_two_are_refused(casts):
    lazy = in_three_types(*casts)
    with pytest.raises(ValueError, match=r"groups holds .* in some partitions"):
        clusters_in(lazy)
    with pytest.raises(ValueError, match=r"column 'label' holds .* in some partitions"):
        GLM.from_formula("y ~ C(label)", lazy)


def test_dates_in_a_formula_get_one_unit():
    formula = "y ~ I(label.astype('int64') / 1e15 - 1700)"
    ours = GLM.from_formula(formula, in_three_types(days("s"), days("ns"), days("ms")), nu=1)
    plain = GLM.from_formula(formula, DATA.assign(label=days("ns")(DATA.zone)), nu=1)
    assert_allclose(ours.score([0.5, 0.01]), plain.score([0.5, 0.01]), rtol=1e-9)
    zoned = in_three_types(days("s", "UTC"), days("s", "UTC"), days("s", "Asia/Tokyo"))
    with pytest.raises(ValueError, match="has the time zones"):
        GLM.from_formula("y ~ I(label.dt.hour)", zoned)


def test_periods_are_levels():
    data = DATA.assign(month=days("s")(3 * DATA.zone).dt.to_period("M"))
    for formula in "y ~ month", "y ~ I(month.dt.month)":
        ours, plain = (GLM.from_formula(formula, d, nu=1) for d in (dd.from_pandas(data, 3), data))
        assert ours.exog_names == plain.exog_names
        params = np.full(len(plain.exog_names), 0.1)
        assert_allclose(ours.score(params), plain.score(params), rtol=1e-9)


def test_ordered_categories_are_joined_in_their_one_order():
    def graded(*levels):
        return lambda zones: pd.Categorical.from_codes(zones % len(levels), levels, ordered=True)

    lazy = in_three_types(graded("mid", "high"), graded("low"), graded("low", "mid"))
    names = GLM.from_formula("y ~ label", lazy, nu=1).exog_names
    assert names == ["Intercept", "label[T.mid]", "label[T.high]"]
    for last in graded("high", "mid"), graded("low", "high"):
        with pytest.raises(ValueError, match="do not fix one order"):
            GLM.from_formula(
                "y ~ label", in_three_types(graded("mid", "high"), graded("low"), last)
            )


def test_dask_vectors_beside_a_model_in_memory_are_matched_by_label():
    data = simulated().assign(firm=np.arange(300) % 20).sample(frac=1, random_state=0)
    lazy = dd.from_pandas(data, 3)  # this sorts the rows
    found, right = (
        GLM.from_formula("y ~ x", data, exposure=source.hours).fit(
            cov_type="cluster", cov_kwds={"groups": source.firm}
        )
        for source in (lazy, data)
    )
    assert_allclose(found.bse, right.bse)
    assert_allclose(found.predict(data, exposure=lazy.hours), right.fittedvalues)
