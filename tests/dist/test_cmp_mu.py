import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from cmpmu import cmp_mu
from tests.support import REFERENCE as REF
from tests.support import assert_close, assert_draws_follow, domain_sample


def test_reference_tails():
    assert_allclose(cmp_mu.cdf(REF.y, REF.mu, REF.nu), REF.cdf, rtol=1e-9, atol=1e-309)
    assert_allclose(cmp_mu.sf(REF.y, REF.mu, REF.nu), REF.sf, rtol=1e-9, atol=1e-309)


def test_reference_moments():
    mean, variance, skewness, kurtosis = cmp_mu.stats(REF.mu, REF.nu, moments="mvsk")
    assert_array_equal(mean, REF.mu)
    assert_allclose(variance, REF["var"], rtol=1e-9)
    assert_allclose(kurtosis, REF["kurt"], rtol=1e-9, atol=1e-11)
    # At a near point mass, an error of 1e-15 in the mean shows as skewness of 1e-15 / sd.
    assert (
        abs(skewness - REF["skew"]) <= 1e-9 * abs(skewness) + 1e-11 + 1e-15 / variance**0.5
    ).all()
    assert_close(cmp_mu.entropy(REF.mu, REF.nu), REF.entropy, 1e-10)


def test_log_tails_far_beyond_underflow():
    assert_allclose(cmp_mu.logsf(1e15, 1e8, 0), -(1e15 + 1) * np.log1p(1e-8), rtol=1e-12)
    assert_allclose(cmp_mu.logsf(1e15, 3, 1), stats.poisson.logpmf(1e15 + 1, 3), rtol=1e-12)
    assert_allclose(cmp_mu.logcdf(1, 1e9, 1), np.log1p(1e9) - 1e9, rtol=1e-12)
    assert_allclose(cmp_mu.logcdf(60, 3, 1), -stats.poisson.sf(60, 3), rtol=1e-9)
    assert np.isfinite(cmp_mu.logsf([1e15, 1e100, 1e300], 1e8, 1e-7)).all()


def test_cdf_is_monotone_where_methods_meet():
    mu, nu = domain_sample(1, 300)
    middles = np.array([cmp_mu.ppf(q, mu, nu) for q in (1e-12, 0.01, 0.999)] + [np.floor(mu)])
    cdf = cmp_mu.cdf(middles[..., None] + np.arange(-3, 4), mu[:, None], nu[:, None])
    assert (np.diff(cdf) >= 0).all()
    assert (cdf <= 1).all()


@pytest.mark.parametrize(("mu", "nu"), [(3, 0), (60, 0.02), (400, 0.9), (2000, 1.1), (1e4, 1e-4)])
def test_tails_equal_summed_pmf(mu, nu):
    k = np.arange(cmp_mu.isf(1e-40, mu, nu))
    pmf = cmp_mu.pmf(k, mu, nu).astype(np.longdouble)
    at = slice(0, int(cmp_mu.isf(1e-25, mu, nu)), 1 + len(k) // 3000)
    assert_allclose(cmp_mu.cdf(k[at], mu, nu), np.cumsum(pmf)[at], rtol=1e-10, atol=1e-300)
    assert_allclose(cmp_mu.sf(k[at] - 1, mu, nu), np.cumsum(pmf[::-1])[::-1][at], rtol=1e-10)


@pytest.mark.parametrize(
    ("mu", "nu", "size"),
    [
        (4, 1e-6, 1e5),
        (6.5, 1.02, 1e5),
        (3.3, 200, 1e5),
        (2.4, np.inf, 1e5),
        (5, 30, 1e5),
        (0.6, 2, 1e5),
        (1e-6, 0.5, 2e7),
        (1e9, 1.5, 1e5),
        (1e9, 0, 1e5),
        (1e8, 1e-7, 1e5),
        (30, 0.1, 1e6),
    ],
)
def test_draws_follow_the_distribution(mu, nu, size):
    draws = cmp_mu.rvs(mu, nu, size=int(size), random_state=np.random.default_rng(5))
    assert_draws_follow(draws, cmp_mu(mu, nu))


def test_draws_with_their_own_parameters_have_uniform_ranks():
    mu, nu = domain_sample(2, 100_000)
    y = cmp_mu.rvs(mu, nu, random_state=0)
    ranks = cmp_mu.cdf(y, mu, nu) - np.random.default_rng(0).random(y.size) * cmp_mu.pmf(y, mu, nu)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(ranks[1:], ranks[:-1])[0, 1]) < 0.012


@pytest.mark.parametrize("make", [int, np.random.RandomState, np.random.default_rng])
def test_draws_repeat_for_a_seed_whatever_the_threads(make, monkeypatch):
    draws = cmp_mu.rvs(3, 0.5, size=50_000, random_state=make(7))
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 1)
    assert_array_equal(cmp_mu.rvs(3, 0.5, size=50_000, random_state=make(7)), draws)
    assert draws.dtype == np.int64
    assert isinstance(cmp_mu.rvs(3, 0.5, random_state=make(7)), int)


@pytest.mark.parametrize(
    ("mu", "nu"), [(-1, 1), (1, -1), (np.nan, 1), (1, np.nan), (np.inf, 1), (2e15, 1)]
)
def test_invalid_parameters(mu, nu):
    for method in ("pmf", "logpmf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf", "moment"):
        assert np.isnan(getattr(cmp_mu, method)(1, mu, nu))
    frozen = cmp_mu(mu, nu)
    assert np.isnan(
        [*frozen.stats("mvsk"), frozen.entropy(), frozen.expect(), *frozen.support()]
    ).all()
    with pytest.raises(ValueError, match="Domain error"):
        frozen.rvs()


def test_finite_supports():
    assert_array_equal(
        cmp_mu.support([0, 2.5, 3, 3], [1, np.inf, np.inf, 1e4]), [[0, 2, 3, 0], [0, 3, 3, np.inf]]
    )
    assert_array_equal(cmp_mu.ppf([0.4, 0.6, 1], 2.5, np.inf), [2, 3, 3])
    assert cmp_mu(0, 2).stats() == (0, 0)
    assert cmp_mu.entropy(0, 2) == cmp_mu.entropy(3, np.inf) == 0
    assert cmp_mu.moment(4, 3, np.inf) == 81


def test_input_kinds_agree_and_stay_unchanged():
    k = np.array([0, 3, 200], dtype=np.uint8)
    k.flags.writeable = False
    expected = cmp_mu.logpmf([0.0, 3.0, 200.0], 2.5, 2.0)
    assert_array_equal(cmp_mu.logpmf(k, np.float32(2.5), 2), expected)
    assert_array_equal(
        cmp_mu.logpmf(pd.Series(k, index=[5, 1, 1]), pd.Series([2.5] * 3), [2]), expected
    )
    assert_array_equal(cmp_mu.cdf([-np.inf, -1, 2.9, np.inf], 3, 1), [0, 0, cmp_mu.cdf(2, 3, 1), 1])
    assert cmp_mu.pmf([2.5, np.inf], 3, 1).tolist() == [0, 0]


def test_expect_and_moment_on_wide_distributions():
    mu = 1e9
    assert_allclose(cmp_mu.expect(args=(1e5, 0.01)), 1e5, rtol=1e-11)
    assert_allclose(cmp_mu.expect(args=(mu, 0)), mu, rtol=1e-11)
    assert_allclose(cmp_mu.moment(6, mu, 0), 720 * mu**6, rtol=1e-8)
    assert_allclose(cmp_mu.moment(4, mu, 1, loc=-mu), 3 * mu**2 + mu, rtol=1e-10)
    # A geometric distribution has no memory, even where its tail underflows.
    assert_allclose(cmp_mu(3, 0).expect(lb=10_000, conditional=True), 10_003, rtol=1e-12)
    with pytest.warns(RuntimeWarning, match="piecewise smooth"):
        step = cmp_mu.expect(lambda k: k > 1_234_567_891, (mu, 0))
    assert_allclose(step, cmp_mu.sf(1_234_567_891, mu, 0), rtol=1e-10)
    with pytest.raises(ValueError, match="too irregular"):
        cmp_mu.expect(lambda k: k % 2, (mu, 0))


def test_expect_with_bounds_and_loc():
    ours, poisson = cmp_mu(4, 1, loc=2), stats.poisson(4, loc=2)
    for bounds in ({}, {"lb": 4}, {"ub": 5}, {"lb": 3, "ub": 9, "conditional": True}):
        assert_allclose(ours.expect(np.sqrt, **bounds), poisson.expect(np.sqrt, **bounds))
    assert ours.expect(ub=1) == 0
    assert_allclose(cmp_mu.expect(lambda k: (-1) ** k, (2e4, 0)), 1 / 40_001, rtol=1e-9)
