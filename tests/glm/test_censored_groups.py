"""Groups that have no exact count. `tests/sweeps/test_censored_groups.py` has the estimates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from cmpmu import GLMM
from cmpmu.glm._analysis.skew import Skewed
from cmpmu.glm._mixed.walls import Walls
from tests.glm.censored_oracle import GroupIntegrals, censored_groups
from tests.sweeps.draws import attempt

SOLD_OUT = censored_groups(np.random.default_rng(0), 15, 4, 1000, 1.0, 1.0, "cap", 0.6)


def fitted(data=SOLD_OUT, effects="(1 | g)", weights=None, **options):
    model = GLMM.from_formula(f"y ~ x + {effects}", data, upper="most", nu=1, freq_weights=weights)
    return model.fit(progress=False, **options)


@pytest.fixture(scope="module")
def fit():
    return fitted()


@pytest.mark.parametrize("width", [0.5, 0.005])
def test_a_graded_grid_integrates_a_normal_between_walls(width):
    lower, upper = np.array([-np.inf, 0.3, 4.0, -1.0]), np.array([-2.0, np.inf, np.inf, 0.5])
    widths = [np.where(np.isfinite(places), width, np.inf) for places in (lower, upper)]
    points, logs = Walls(lower, upper, *widths).grid(np.zeros(4), np.ones(4), 100)
    inside = special.ndtr((points - lower) / width) - special.ndtr((points - upper) / width)
    spread = np.hypot(1, width)
    right = special.ndtr(-lower / spread) - special.ndtr(-upper / spread)
    assert_allclose((np.exp(logs) * stats.norm.pdf(points) * inside).sum(axis=0), right, rtol=1e-4)


@pytest.mark.parametrize("skewness", [-1.5, 0.0, 0.7])
def test_the_skewed_stand_in_has_its_moments(skewness):
    shape = Skewed.of(np.array(skewness))
    scores, weights = special.roots_hermitenorm(40)
    values = shape.quantile(scores)
    moments = [weights @ values**order / weights.sum() for order in (1, 2, 3)]
    assert_allclose(moments, [0, 1, skewness], atol=1e-9)
    assert_allclose(shape.score(values), scores, atol=1e-9)


def test_such_a_groups_effect_is_its_mean(fit):
    params = *fit.params, 1, fit.variance_components.sd.item()
    integrals = GroupIntegrals(SOLD_OUT, *params)
    is_sold_out = (SOLD_OUT.most == np.inf).groupby(SOLD_OUT.g).all()
    assert is_sold_out.sum() >= 3
    for g in np.flatnonzero(is_sold_out):
        chances, effects = special.softmax(integrals.log_masses(*params)[g]), integrals.grids[g]
        mean = chances @ effects
        sd = np.sqrt(chances @ (effects - mean) ** 2)
        ours = fit.random_effects["g"].loc[g].item(), fit.random_effects_se["g"].loc[g].item()
        assert_allclose(ours, [mean - params[0], sd], atol=0.02 * sd)


def test_limits_of_the_sd_are_the_profiles(fit):
    _, *limits = fit.variance_components.iloc[0]
    integrals = GroupIntegrals(SOLD_OUT, *fit.params, 1, limits[1])
    intercepts = fit.params["Intercept"] + fit.bse["Intercept"] * np.linspace(-2, 2, 41)
    top, *heights = (
        max(integrals.llf(intercept, fit.params["x"], 1, sd) for intercept in intercepts)
        for sd in fit.variance_components.iloc[0]
    )
    assert_allclose(top - np.array(heights), stats.chi2.isf(0.05, 1) / 2, atol=0.05)


def test_weights_order_and_pickles_change_nothing(fit):
    data = SOLD_OUT.assign(w=SOLD_OUT.index % 3)
    repeated = data.loc[data.index.repeat(data.w)].sample(frac=1, random_state=0)
    predictions = [
        pickle.loads(pickle.dumps(one.get_prediction(SOLD_OUT)))
        for one in (fitted(data, weights="w"), pickle.loads(pickle.dumps(fitted(repeated))))
    ]
    pd.testing.assert_frame_equal(*(one.summary_frame() for one in predictions), rtol=1e-3)


def test_parents_that_are_alike_add_nothing(fit):
    twins = pd.concat([SOLD_OUT.assign(parent=0), SOLD_OUT.assign(parent=1)])
    with pytest.warns(UserWarning, match="is 0, on its boundary"):
        nested = fitted(twins, "(1 | parent/g)")
    assert_allclose(nested.llf, 2 * fit.llf, atol=0.01)
    assert_allclose(nested.bse, fit.bse / np.sqrt(2), rtol=0.02)


def test_laplace_alone_warns():
    with pytest.warns(
        UserWarning, match="levels of 'g' have only censored counts.*Leave out nodes"
    ):
        fitted(nodes=1)


def test_wide_bins_at_large_counts_warn():
    data = censored_groups(np.random.default_rng(1), 12, 3, 4000, 0.5, 1.0, "bins", 0.5)
    with pytest.warns(UserWarning, match="far from quadratic"):
        fitted(data)


def test_limits_beside_a_crossed_grouping_warn():
    data = SOLD_OUT.assign(k=SOLD_OUT.index % 4, x=SOLD_OUT.x + SOLD_OUT.index % 4 / 3)
    _, warned = attempt(fitted, data, "(1 | g) + (1 | k)")
    assert any("up to a third too narrow" in str(warning) for warning in warned)
