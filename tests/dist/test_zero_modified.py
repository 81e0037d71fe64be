import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from cmpmu import cmp_mu, truncated_cmp_mu, zi_cmp_mu
from tests.oracle import mp, oracle_at
from tests.support import assert_close, assert_draws_follow

PAIRS = [(1e-9, 0.7), (0.4, 30.0), (2.5, 0.0), (40.0, 2.0), (900.0, 1.0), (1e6, 1e-7)]


def assert_tails(frozen, k, lower, upper):
    expected = [float(lower), float(upper)]
    assert_allclose([frozen.cdf(k), frozen.sf(k)], expected, rtol=1e-9, atol=1e-305)
    logs = [
        mp.log(own) if own < 0.5 else mp.log1p(-other)
        for own, other in ((lower, upper), (upper, lower))
    ]
    assert_allclose(
        [frozen.logcdf(k), frozen.logsf(k)], np.array(logs, float), rtol=1e-9, atol=1e-305
    )


@pytest.mark.parametrize(("mu", "nu"), PAIRS)
def test_against_mpmath(mu, nu):
    exact, pi = oracle_at(mu, nu), 1e-30 if mu > 100 else 0.3
    zero = mp.exp(exact.logpmf(0))
    inflated, truncated = zi_cmp_mu(mu, nu, pi), truncated_cmp_mu(mu, nu)
    assert_allclose(inflated.logpmf(0), float(mp.log(pi + (1 - mp.mpf(pi)) * zero)), rtol=1e-10)
    for k in (1, 2, int(mu) + 1, int(cmp_mu.isf(1e-250, mu, nu))):
        lower, upper = map(mp.exp, exact.log_tails(k))
        assert_close(inflated.logpmf(k), exact.logpmf(k) + mp.log1p(-pi), 1e-10)
        assert_close(truncated.logpmf(k), exact.logpmf(k) - mp.log1p(-zero), 1e-10)
        assert_tails(inflated, k, pi + (1 - pi) * lower, (1 - pi) * upper)
        assert_tails(truncated, k, (lower - zero) / (1 - zero), upper / (1 - zero))


@pytest.mark.parametrize("mu", [1e-200, 1e-9, 0.5, 40, 1e9])
def test_truncated_geometric_is_a_shifted_one(mu):
    ours = truncated_cmp_mu(mu, 0)
    variance = mu * (1 + mu)
    if mu > 1e-100:
        shape = [(1 + 2 * mu) / variance**0.5, 6 + 1 / variance]
        assert_allclose(ours.stats("sk"), shape, rtol=1e-10)
    assert_allclose(ours.stats(), [1 + mu, variance], rtol=1e-10)
    assert_allclose(ours.entropy(), np.log1p(mu) + mu * np.log1p(1 / mu), rtol=1e-10)


@pytest.mark.parametrize(
    "frozen",
    [
        zi_cmp_mu(6, 2, 0.3),
        zi_cmp_mu(1e9, 0.5, 0.9),
        *(truncated_cmp_mu(*pair) for pair in [(0.02, 0.5), (1.2, 3), (2.6, 1), (50, 0)]),
    ],
)
def test_draws_follow_the_distribution(frozen):
    assert_draws_follow(frozen.rvs(100_000, random_state=0), frozen)


def test_truncated_draws_at_a_tiny_mean():
    assert (truncated_cmp_mu.rvs([1e-9, 1e-300], 1, size=(10_000, 2), random_state=0) == 1).all()


def test_limits():
    k = np.arange(5)
    assert_allclose(zi_cmp_mu.pmf(k, 2, 1, 0), stats.poisson.pmf(k, 2))
    assert_array_equal(zi_cmp_mu.pmf(k, 2, 1, 1), k == 0)
    assert_allclose(zi_cmp_mu.pmf(k, 2.5, np.inf, 0.5), [0.5, 0, 0.25, 0.25, 0])
    assert_array_equal(zi_cmp_mu.ppf([0.5, 0.6, 0.9, 1], 2.5, np.inf, 0.5), [0, 2, 3, 3])
    assert zi_cmp_mu(2, 1, 1).median() == zi_cmp_mu(0, 1, 0.5).entropy() == 0
    assert_allclose(truncated_cmp_mu([0.3, 3, 2.5], np.inf).stats(), [[1, 3, 2.5], [0, 0, 0.25]])
    assert np.isnan([zi_cmp_mu.pmf(0, 2, 1, 1.1), truncated_cmp_mu.pmf(1, 0, 1)]).all()
