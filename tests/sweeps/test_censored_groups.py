"""Censored and binned mixed fits equal an integral on a grid, or else they warn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools import numdiff

from cmpmu import GLMM, cmp_mu
from tests.glm.censored_oracle import GroupIntegrals, censored, censored_groups
from tests.glm.series_oracle import series_estimates, series_filter, series_llf
from tests.support import log_uniform
from tests.sweeps.draws import attempt
from tests.sweeps.sizes import seeds

KINDS = ["cap", "floor", "bins"]
# The chance beyond a 97.5% limit. Limits are symmetric where a group has an exact count, and the
# skew of a few small counts alone then gives up to twice as much as they should.
BEYOND_SKEWED, BEYOND_SYMMETRIC = 0.045, 0.1


def assert_is_the_top(llf, estimates, errors, fit, step):
    """Laplace's estimates may stay within a quarter of an error, and its llf within 0.25."""

    def scaled(steps):
        return llf(estimates + steps * errors)

    here = np.zeros(len(estimates))
    gradient = numdiff.approx_fprime(here, scaled, 2 * step, centered=True)
    covariance = np.linalg.inv(-numdiff.approx_hess3(here, scaled, step))
    assert np.sqrt(gradient @ covariance @ gradient) < 0.3
    assert_allclose(np.sqrt(np.diag(covariance))[: len(fit.params)], 1, atol=0.15)
    assert_allclose(fit.aic, 2 * len(estimates) - 2 * scaled(here), rtol=0, atol=0.7)


def first_without_a_warning(draw):
    for _ in range(10):
        data, model = draw()
        fit, warned = attempt(model.fit, progress=False)
        print(len(data), data.y.mean(), warned)  # for the report of a failure
        if not warned:
            return data, fit
    raise AssertionError("ten fits in a row warned")


@pytest.mark.parametrize("seed", seeds(quick=2, large=150))
def test_groups_against_a_grid(seed):
    rng = np.random.default_rng([20, seed])
    is_poisson = seed % 2

    def draw():
        layout = rng.integers(10, 30), rng.integers(2, 9)
        spread = log_uniform(rng, 0.3, 2), 1 if is_poisson else log_uniform(rng, 0.4, 3)
        censoring = rng.choice(KINDS), rng.uniform(0.2, 0.8)
        data = censored_groups(rng, *layout, log_uniform(rng, 1, 1e4), *spread, *censoring)
        return data, GLMM.from_formula("y ~ x + (1 | g)", data, upper="most", nu=is_poisson or None)

    data, fit = first_without_a_warning(draw)
    (component,) = fit._components
    sd = np.sqrt(component.covariance.item())
    intercept, slope = fit.params[["Intercept", "x"]]
    integrals = GroupIntegrals(data, intercept, slope, fit.nu, sd)

    def llf(free):
        nu = 1.0 if is_poisson else free[2]
        if not is_poisson and fit.bse["nu"] > 100 * fit.nu:  # a step could then pass 0
            nu = fit.nu * np.exp(nu / fit.nu - 1)
        return integrals.llf(free[0], free[1], nu, free[-1])

    errors = np.r_[fit.bse, component.errors.item()]
    assert_is_the_top(llf, np.r_[fit.params, sd], errors, fit, step=0.002)

    levels = pd.DataFrame({"g": np.unique(data.g), "x": 0.0})
    table = fit.get_prediction(levels).summary_frame()
    masses = integrals.log_masses(intercept, slope, fit.nu, sd)
    is_open = (data.most == np.inf).groupby(data.g).all() & (data.y.groupby(data.g).min() > 10)
    for g, limits in table.iterrows():
        chances, means = special.softmax(masses[g]), np.exp(integrals.grids[g])
        beyond = [
            chances[means < limits.mean_ci_lower].sum(),
            chances[means > limits.mean_ci_upper].sum(),
            chances @ cmp_mu.cdf(limits.obs_ci_lower - 1, means, fit.nu),
            chances @ cmp_mu.sf(limits.obs_ci_upper, means, fit.nu),
        ]
        if data.most[data.g == g].sum() <= 5:  # hardly any counts: see "Prediction" in mixed.md
            del beyond[0]
        assert max(beyond) < (BEYOND_SKEWED if is_open[g] else BEYOND_SYMMETRIC)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(quick=2, large=40))
def test_a_series_against_a_grid(seed):
    rng = np.random.default_rng([21, seed])
    length = 40

    def draw():
        rho, effects = rng.uniform(0.3, 0.95), rng.normal(size=length)
        for t in range(1, length):
            effects[t] = rho * effects[t - 1] + np.sqrt(1 - rho**2) * effects[t]
        counts = rng.poisson(log_uniform(rng, 3, 1e4) * np.exp(rng.uniform(0.3, 1.2) * effects))
        limit = np.ceil(np.quantile(counts, rng.uniform(0.3, 0.7))) + 1
        data = pd.DataFrame({"t": range(length), **censored(counts, rng.choice(KINDS), limit)})
        return data, GLMM.from_formula("y ~ ar1(t | 1)", data, upper="most", nu=1)

    data, fit = first_without_a_warning(draw)
    (component,) = fit._components
    intercept, _, sd, rho = series_estimates(fit)

    def llf(free):
        return series_llf(data.y, free[0], 1, free[1], np.cos(free[2]), most=data.most)

    errors = np.r_[fit.bse, component.errors.item(), np.linalg.norm(component.serial.angle_moves)]
    # This oracle's grids move with the parameters, so its differences need longer steps.
    assert_is_the_top(llf, np.array([intercept, sd, np.arccos(rho)]), errors, fit, step=0.02)

    _, effects, chances = series_filter(data.y, intercept, 1, sd, rho, data.most)
    following = stats.norm(intercept + rho * effects, sd * np.sqrt(1 - rho**2))
    forecast = fit.get_prediction({"t": [length]}).summary_frame().iloc[0]
    mean = chances @ np.exp(following.mean() + following.var() / 2)
    assert_allclose(forecast["mean"], mean, rtol=0.05)
    assert chances @ following.cdf(np.log(forecast.mean_ci_lower)) < BEYOND_SKEWED
    assert chances @ following.sf(np.log(forecast.mean_ci_upper)) < BEYOND_SKEWED
