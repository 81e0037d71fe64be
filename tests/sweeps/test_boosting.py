"""Boosting on random data: it must agree with the counts, and with itself, or else warn."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from cmpmu.integrations.boosting import CMPMuBoostingRegressor
from tests.sweeps.sizes import seeds

pytestmark = [
    pytest.mark.parametrize("seed", seeds(quick=3, large=60)),
    pytest.mark.parametrize("engine", ["lightgbm", "xgboost"]),
    pytest.mark.filterwarnings("ignore::cmpmu.BoundaryWarning"),
]


def words(codes):
    return [f"level [{code}]" for code in codes]


def arrow_categories(codes):
    return pd.arrays.ArrowExtensionArray(pa.array(words(codes)).dictionary_encode())


UNORDERED = [
    lambda codes: pd.Series(words(codes), dtype=object),
    lambda codes: pd.array(words(codes), "string"),
    lambda codes: pd.Categorical(codes, np.arange(200)),
    lambda codes: pd.period_range("2000", periods=200, freq="M")[codes],
    arrow_categories,
]
RANKED = [
    lambda codes: codes,
    lambda codes: 2000 + codes.astype(np.float32),
    lambda codes: pd.array(np.where(codes == 0, None, codes), "Int64"),
    lambda codes: pd.Categorical(codes, ordered=True),
]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def draw_counts(rng, levels, rows):
    """Return each row's level, its exposure, its count and that count's true variance."""
    level = rng.permutation(np.arange(levels * rows) % levels)
    hours = rng.uniform(0.5, 2, len(level))
    mu = 10 ** rng.uniform(-2, 5, levels)[level] * hours
    shape = pick(rng, [2, 30, 1e12])
    y = rng.poisson(mu * rng.gamma(shape, 1 / shape, len(level)))
    y[0] += not y.any()
    return level, hours * 10 ** rng.uniform(-6, 6), y, mu + mu**2 / shape


def frame(rng, column):
    noise = rng.normal(1e4, 1, len(column))
    return pd.DataFrame({"level": column, "noise": noise, "flag": rng.random(len(column)) < 0.5})


def test_each_levels_mean_is_near_its_counts(engine, seed):
    rng = np.random.default_rng(seed)
    level, exposure, y, variance = draw_counts(rng, rng.integers(2, 9), rng.integers(20, 200))
    X = frame(rng, pick(rng, UNORDERED + RANKED)(level))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        model = CMPMuBoostingRegressor(engine, nu=1, n_jobs=1).fit(X, y, exposure=exposure)
    predicted, counted = np.bincount(level, model.predict(X, exposure)), np.bincount(level, y)
    # Early stopping leaves what it cannot tell from noise, or from a handful of events.
    allowed = 0.25 * counted + 4 * np.sqrt(np.bincount(level, variance)) + 15
    assert caught or (abs(predicted - counted) < allowed).all()


def test_the_means_add_up_to_the_counts(engine, seed):
    rng = np.random.default_rng(seed)
    x, hours = rng.normal(size=(2, 1000, 3)), 10 ** rng.uniform(0, rng.uniform(0, 3), 1000)
    mu = 10 ** rng.uniform(-1, 4) * hours * np.exp(rng.uniform(0, 1.5) * x[0, :, 0])
    shape, weights = pick(rng, [0.2, 1, 30, 1e12]), rng.integers(4, size=1000)
    y = rng.poisson(mu * rng.gamma(shape, 1 / shape, 1000))
    model = CMPMuBoostingRegressor(engine, nu=1, n_jobs=1).fit(x[0], y, weights, hours)
    assert_allclose(weights @ model.predict(x[0], hours), weights @ y, rtol=1e-6)
    # New rows differ only in the columns that say nothing.
    x[1, :, 0] = x[0, :, 0]
    error = np.sqrt(weights**2 @ (mu + mu**2 / shape))
    assert abs(weights @ (model.predict(x[1], hours) - mu)) < 0.05 * (weights @ mu) + 4 * error


def test_labels_types_and_units_change_nothing(engine, seed):
    rng = np.random.default_rng(seed)
    levels = rng.integers(2, 12)
    level, exposure, y, _ = draw_counts(rng, levels, rng.integers(3, 40))
    X, weights = frame(rng, pick(rng, UNORDERED)(level)), rng.integers(1, 5, len(y))
    relabelled = X.assign(level=pick(rng, UNORDERED)(rng.permutation(200)[level]))

    def fitted(X, weights, exposure):
        model = CMPMuBoostingRegressor(engine, n_estimators=60, n_jobs=1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return model.fit(X, y, weights, exposure).predict_distribution(X, exposure).args

    scale, unit = 10 ** rng.uniform(-12, 12, 2)
    assert_allclose(
        fitted(relabelled.add_prefix("{new} "), weights * scale, exposure * unit),
        fitted(X, weights, exposure),
        rtol=1e-4,
    )
