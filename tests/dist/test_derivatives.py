import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cmpmu
from cmpmu import cmp_mu
from tests.support import REFERENCE, assert_close, log_uniform


@pytest.mark.parametrize("log_scale", [False, True])
def test_scores_are_slopes_of_the_log_pmf(log_scale):
    rng = np.random.default_rng(0)
    mu, nu, step = log_uniform(rng, 0.01, 1e3, 200), log_uniform(rng, 0.01, 10, 200), 1e-6
    k, up, down = cmp_mu.rvs(mu, nu, random_state=rng), np.exp(step), np.exp(-step)
    by_log_mu = (cmp_mu.logpmf(k, mu * up, nu) - cmp_mu.logpmf(k, mu * down, nu)) / (2 * step)
    by_log_nu = (cmp_mu.logpmf(k, mu, nu * up) - cmp_mu.logpmf(k, mu, nu * down)) / (2 * step)
    log_pmf, by_mu, by_nu = cmpmu.scores(k, mu, nu, log_scale=log_scale)
    assert_close(log_pmf, cmp_mu.logpmf(k, mu, nu), 1e-13)
    assert_close(by_mu * (1 if log_scale else mu), by_log_mu, 1e-6)
    assert_close(by_nu * (1 if log_scale else nu), by_log_nu, 1e-6)


def test_against_the_reference_values():
    table = REFERENCE
    assert_close(cmpmu.scores(table.y, table.mu, table.nu)[2], table.score_nu, 1e-8)
    assert_close(cmpmu.information(table.mu, table.nu)[1], table.info_nu, 1e-8)


@pytest.mark.parametrize("log_scale", [False, True])
def test_information_is_the_covariance_of_the_scores(log_scale):
    k, mu, nu = np.arange(2000)[:, None, None], np.array([[0.05], [3], [20.5]]), [0, 0.3, 1, 8]
    log_pmf, by_mu, by_nu = cmpmu.scores(k, mu, nu, log_scale=log_scale)
    expected = [(np.exp(log_pmf) * slope**2).sum(axis=0) for slope in (by_mu, by_nu)]
    assert_allclose(cmpmu.information(mu, nu, log_scale=log_scale), expected, rtol=1e-9)
    assert_allclose((np.exp(log_pmf) * by_mu * by_nu).sum(axis=0), 0, atol=1e-10)


def test_edges_and_bad_input():
    assert cmpmu.information(0, 2) == (np.inf, 0)
    assert cmpmu.information(0, 2, log_scale=True) == (0, 0)
    assert cmpmu.information(2.5, np.inf, log_scale=True) == (25, 0)
    assert cmpmu.information(3, np.inf, log_scale=True) == (np.inf, 0)
    assert cmpmu.scores(0, 0, 2, log_scale=True) == (0, 0, 0)
    assert_array_equal(cmpmu.scores(1.5, 2, 1), [-np.inf, np.nan, np.nan])
    for log_scale in (False, True):
        mu, nu = [-1, 1, 0, np.nan], [1, -1, -1, 1]
        assert np.isnan(cmpmu.scores(1, mu, nu, log_scale=log_scale)).all()
        assert np.isnan(cmpmu.information(mu, nu, log_scale=log_scale)).all()
    with pytest.raises(ValueError, match="k must hold real numbers"):
        cmpmu.scores("many", 1, 1)


def test_scores_of_an_interval_are_the_mean_of_its_counts():
    counts = np.arange(2, 6)
    for log_scale in (False, True):
        log_pmf, *each = cmpmu.scores(counts, 3.3, 0.7, log_scale=log_scale)
        pmf = np.exp(log_pmf)
        expected = [np.log(pmf.sum()), *np.average(each, axis=1, weights=pmf)]
        assert_allclose(cmpmu.scores(2, 3.3, 0.7, log_scale=log_scale, upper=5), expected)


def test_scores_name_the_place_of_a_bad_upper():
    with pytest.raises(ValueError, match=r"row \(0, 1\) has 2 beside a count of 3"):
        cmpmu.scores([1, 3], 2, 1, upper=[[2], [4]])
