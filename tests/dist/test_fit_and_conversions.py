import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import cmpmu
from cmpmu import BoundaryWarning, cmp_mu
from tests.support import GLM_FITS, assert_close, dataset, domain_sample
from tests.support import REFERENCE as REF


def test_fit_matches_the_intercept_only_reference():
    reference = GLM_FITS["cotton_I"]
    expected = np.exp([reference["beta"]["Intercept"][0], reference["log_nu"]["Intercept"][0]])
    assert_allclose(cmp_mu.fit(dataset("cotton_bolls.csv").nc), expected, rtol=1e-7)


@pytest.mark.parametrize(("mu", "nu"), [(0.05, 0.7), (3, 2.1), (5.5, 40), (800, 0.01), (1e9, 3)])
def test_fit_recovers_the_parameters_of_an_exact_table(mu, nu):
    k = np.arange(cmp_mu.ppf(1e-30, mu, nu), cmp_mu.isf(1e-30, mu, nu) + 1)
    assert_allclose(cmp_mu.fit(k, cmp_mu.pmf(k, mu, nu)), (mu, nu), rtol=1e-8)


def test_weights_equal_repeats():
    assert_allclose(cmp_mu.fit([1, 2, 4, 99], [2, 3, 1, 0]), cmp_mu.fit([1, 1, 2, 2, 2, 4]))


@pytest.mark.parametrize(
    ("counts", "expected", "message"),
    [
        ([0, 0, 0, 0, 50], (10, 0), "geometric"),
        ([7, 8, 8, 8], (7.75, np.inf), "two neighbouring"),
        ([4], (4, np.inf), "one value"),
        ([0, 0], (0, np.inf), "all counts are zero"),
    ],
)
def test_fit_on_a_boundary(counts, expected, message):
    with pytest.warns(BoundaryWarning, match=message):
        assert cmp_mu.fit(counts) == expected


@pytest.mark.parametrize(
    ("counts", "weights", "message"),
    [
        ([], None, "not empty"),
        ([[1, 2]], None, "one-dimensional"),
        ([1, 2.5], None, "counts .* row 1 has 2.5"),
        ([1, np.nan], None, "row 1 has nan"),
        (np.ma.array([1, 2], mask=[0, 1]), None, "row 1 has nan"),
        (["a"], None, "counts must hold real numbers"),
        ([1, 2], [1], "weights has shape"),
        ([1, 2], [1, -1], "weights .* row 1"),
        ([1, 2], [0, 0], "all zero"),
    ],
)
def test_fit_refuses_bad_input(counts, weights, message):
    with pytest.raises(ValueError, match=message):
        cmp_mu.fit(counts, weights)


def test_log_rate_and_normalizer():
    assert_close(cmpmu.log_rate(REF.mu, REF.nu), REF.log_rate, 1e-11)
    zeros = REF[REF.y == 0]
    assert_allclose(cmpmu.log_normalizer(zeros.mu, zeros.nu), -zeros.logpmf, rtol=1e-10)
    assert cmpmu.log_rate([0, 0.5, 2, 2.5], np.inf).tolist() == [-np.inf, 0, np.inf, np.inf]
    assert np.isnan(cmpmu.log_rate(-1, 1))


def test_mean_from_log_rate():
    assert_allclose(cmpmu.mean_from_log_rate(REF.log_rate, REF.nu), REF.mu, rtol=1e-10)
    mu, nu = domain_sample(5, 20_000)
    assert_allclose(cmpmu.mean_from_log_rate(cmpmu.log_rate(mu, nu), nu), mu, rtol=1e-10)
    assert cmpmu.mean_from_log_rate([-np.inf, 0], [1, np.inf]).tolist() == [0, 0.5]
    log_rates, nus = [0, 1, 1, 50, np.nan, np.inf, 0, -1e-16], [0, 0, -1, 1, 1, 1, 1e-300, 0]
    assert np.isnan(cmpmu.mean_from_log_rate(log_rates, nus)).all()


def test_nu_from_variance():
    mu, nu = domain_sample(6, 1000)
    variance = cmp_mu.var(mu, nu)
    assert_allclose(cmp_mu.var(mu, cmpmu.nu_from_variance(mu, variance)), variance, rtol=1e-9)
    assert_allclose(cmpmu.nu_from_variance(2.5, [8.75, 2.5, 0.25, np.nan]), [0, 1, np.inf, np.nan])
    for variance in (0.2, 9):
        with pytest.raises(ValueError, match=r"between 0\.25 \(nu = inf\) and 8\.75"):
            cmpmu.nu_from_variance(2.5, variance)
    with pytest.raises(ValueError, match="mu must lie"):
        cmpmu.nu_from_variance(-1, 1)


def censored_loglike(y, upper, weights, mu, nu):
    masses = cmp_mu.cdf(upper, mu, nu) - cmp_mu.cdf(np.subtract(y, 1), mu, nu)
    return np.log(np.maximum(masses, 1e-300)) @ weights


@pytest.mark.parametrize("seed", range(6))
def test_a_censored_fit_is_the_maximum_by_brute_force(seed):
    rng = np.random.default_rng(seed)
    mu, nu = 10 ** rng.uniform(0, 4), rng.uniform(0.5, 3)
    counts, weights = cmp_mu.rvs(mu, nu, size=200, random_state=rng), rng.integers(1, 4, 200)
    width, cap = np.ceil(np.sqrt(mu)), np.ceil(mu) + 1
    y = np.minimum(counts // width * width, cap // width * width + width)
    upper = np.where(y > cap, np.inf, y + width - 1)
    found = cmp_mu.fit(y, weights, upper=upper)
    best = optimize.minimize(
        lambda p: -censored_loglike(y, upper, weights, *np.exp(p)),
        np.log([mu, nu]),
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-11},
    )
    assert_allclose(found, np.exp(best.x), rtol=1e-6)


@pytest.mark.parametrize(
    ("y", "upper", "expected", "words"),
    [
        ([3, 5], [np.inf, np.inf], (np.inf, np.inf), "open-ended"),
        ([0, 0], [2, 0], (0, np.inf), "may be 0,"),
        ([2, 4], [5, np.inf], (4, np.inf), "may be 4,"),
        ([0, 3, 3, 3], [2, np.inf, np.inf, 3], (2.75, np.inf), "2 or 3"),
        ([0, 0, 0, 9], [0, 0, 0, np.inf], (3, 0), "geometric"),
    ],
)
def test_censored_counts_without_an_interior_estimate(y, upper, expected, words):
    with pytest.warns(BoundaryWarning, match=words):
        assert_allclose(cmp_mu.fit(y, upper=upper), expected)


@pytest.mark.parametrize("upper", [[1, 1, 9], [1, 2.5, 9], [1, np.nan, 9]])
def test_a_bad_upper_names_its_row(upper):
    with pytest.raises(ValueError, match=r"upper must be .* row 1 "):
        cmp_mu.fit([1, 2, 3], upper=upper)
