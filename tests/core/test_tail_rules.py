"""Long tails against their terms, added one by one, around each change of rule."""

import math

import numpy as np
import pytest
from scipy.stats import rv_discrete

from cmpmu import cmp_mu


def test_tails_are_the_sums_of_their_terms():
    rng = np.random.default_rng(0)
    for _ in range(300):
        mu = 10 ** rng.uniform(0, 3.5)
        nu = 10 ** rng.uniform(-3, 3) / mu if rng.random() < 0.7 else rng.uniform(30, 80) / mu
        terms = cmp_mu.pmf(np.arange(int(70 * (mu + 1))), mu, nu)
        for k in cmp_mu.ppf([1e-6, 0.05, 0.45, 0.7, 0.99, 1 - 1e-7], mu, nu).astype(int):
            tails = cmp_mu.cdf(k, mu, nu), cmp_mu.sf(k, mu, nu)
            sums = math.fsum(terms[: k + 1]), terms[k + 1 :].sum()
            assert tails == pytest.approx(sums, rel=1e-12, abs=0), (mu, nu, k)


@pytest.mark.parametrize("name", ["pmf", "logpmf", "cdf", "sf"])
def test_skipping_scipys_masks_changes_nothing(name):
    k = np.array([-np.inf, -1, -0.0, 0.5, 1, 2, 3, 1e18, np.inf, np.nan])[:, None, None]
    mu = np.array([-1, 0, 1e-200, 0.3, 2, 2.5, 1e15, 2e15, np.inf, np.nan])[:, None]
    nu = np.array([-1, 0, 0.7, 50, 1e300, np.inf, np.nan])
    ours, scipys = getattr(cmp_mu, name), getattr(rv_discrete, name)
    np.testing.assert_array_equal(ours(k, mu, nu), scipys(cmp_mu, k, mu, nu), strict=True)
    assert type(ours(1, nu=2, mu=3)) is np.float64
    assert ours(3, 3, 2, loc=2) == ours(1, 3, 2)
    assert ours([], 3, 2).shape == (0,)
