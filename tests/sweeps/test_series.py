"""Random series with a free nu: the default fit reaches the exact maximum, or else it says so."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from cmpmu import GLMM, cmp_mu
from tests.glm.series_oracle import series_estimates, series_maximum
from tests.support import log_uniform
from tests.sweeps.draws import attempt
from tests.sweeps.sizes import seeds

# The fit may stop 0.02 short of an infinite nu. Among kinks the oracle's grid gains about 0.05.
NEAR = 0.1


def random_series(rng):
    length, rho = rng.integers(30, 100), rng.choice([-0.5, 0.2, 0.6, 0.8, 0.95])
    truth = (
        np.log(log_uniform(rng, 0.3, 3e3)),
        log_uniform(rng, 0.3, 30),
        rng.uniform(0.1, 0.9),
        rho,
    )
    effects = rng.normal(size=length)
    for t in range(1, length):
        effects[t] = rho * effects[t - 1] + np.sqrt(1 - rho**2) * effects[t]
    counts = cmp_mu.rvs(np.exp(truth[0] + truth[2] * effects), truth[1], random_state=rng)
    return pd.DataFrame({"y": counts, "t": range(length)}), truth


def fitted(data, **options):
    return attempt(GLMM.from_formula("y ~ ar1(t | 1)", data, **options).fit, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(quick=2, large=80))
def test_a_free_nu_reaches_the_maximum(seed):
    data, truth = random_series(np.random.default_rng([22, seed]))
    fit, warned = fitted(data)
    print(truth, series_estimates(fit), warned)  # for the report of a failure
    limits, doubts = attempt(fit.conf_int_nu)
    assert doubts or 0 <= limits[0] <= fit.nu <= limits[1]
    if any(isinstance(warning, ConvergenceWarning) for warning in warned):
        return
    poisson = fitted(data, nu=1).value
    assert fit.llf > poisson.llf - 0.04
    assert fit.llf > series_maximum(data.y, [truth])[0] - NEAR
    assert doubts or (limits[0] < 1 < limits[1]) == (fit.llf - poisson.llf < 1.92)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(quick=2, large=40))
def test_ou_backwards_has_the_limits_of_ar1(seed):
    """The two are one model, where rho is positive. Their profiles take other paths."""
    rng = np.random.default_rng([23, seed])
    for _ in range(20):
        data = random_series(rng)[0]
        fit = fitted(data).value
        lower, upper = fit.serial_parameters[["lower", "upper"]].iloc[0]
        if fit.converged and lower > 0:
            break
    backwards = attempt(GLMM.from_formula("y ~ ou(t | 1)", data.assign(t=-data.t)).fit).value
    ranges = backwards.serial_parameters[["lower", "upper"]].iloc[0]
    assert_allclose(np.exp(-1 / ranges), [lower, upper], atol=0.01)
    assert_allclose(backwards.variance_components, fit.variance_components, rtol=0.03, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(quick=2, large=60))
def test_a_panel_is_not_below_its_poisson_fit(seed):
    """Wide counts that alternate give ou no correlation, so nu and the effect are rivals."""
    rng = np.random.default_rng([24, seed])
    data = pd.DataFrame({"g": np.repeat(range(4), 17), "t": np.tile(range(17), 4)})
    effects = rng.uniform(0.5, 1.2) * (rng.normal(size=68) + rng.random() * (-1.0) ** data.t)
    data["y"] = rng.poisson(log_uniform(rng, 1, 100) * np.exp(effects))
    free, poisson = (
        attempt(GLMM.from_formula("y ~ ou(t | g)", data, nu=nu).fit, progress=False).value
        for nu in (None, 1)
    )
    # Either may keep Laplace's value, which the criteria correct if it is off by over 0.25.
    assert free.aic - 2 < poisson.aic + 2 * 0.5
