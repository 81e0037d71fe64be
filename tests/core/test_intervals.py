import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from cmpmu import _core
from tests.oracle import SEAMS, oracle_at, seam_pair
from tests.support import assert_close, domain_sample, log_uniform

FORMS = "log_prob", "truncated_log_prob", "hurdle_log_prob"


def intervals_around(mu, nu, rng):
    """Both far tails, their complements, and intervals of every width beside and over the mean."""
    low, middle = _core.quantile([1e-300, rng.random()], mu, nu, upper=False)
    high, far = _core.quantile([1e-300, log_uniform(rng, 1e-30, 0.1)], mu, nu, upper=True)
    deviation = np.sqrt(_core.solve(mu, nu).variance)
    narrow, wide = np.ceil(deviation * log_uniform(rng, [1e-3, 0.5], [1, 50]))
    found = [(0, low), (low + 1, np.inf), (high, np.inf), (0, high), (middle, np.inf), (0, middle)]
    found += [(middle, middle + narrow), (far, far + wide), (max(middle - wide, 0), middle + 1)]
    return [(int(a), float(b)) for a, b in found if a < b and (a if b == np.inf else b) < 2**53]


def errors_against_mpmath(mu, nu, rng):
    """Yield the relative error of each value, and those of its derivatives on their own scales."""
    exact = oracle_at(mu, nu)
    for first, last in intervals_around(mu, nu, rng):
        right = np.array(exact.log_interval(first, last), dtype=float)
        found = np.array(_core.scores(first, mu, nu, upper=last))
        # A score may cross 0. Its scale is then its standard deviation, times the mass left out.
        spreads = np.array([0, exact.variance**-0.5, exact.information**0.5], dtype=float)
        scales = np.maximum(abs(right), np.minimum(spreads, 1) * -np.expm1(right[0]))
        yield abs(found - right) / np.maximum(scales, 1e-300)


@pytest.mark.parametrize("seam", SEAMS)
def test_against_mpmath(seam):
    rng = np.random.default_rng(SEAMS.index(seam))
    for _ in range(2):
        assert np.max([*errors_against_mpmath(*seam_pair(seam, rng), rng)]) < 1e-9


@pytest.mark.parametrize("mu", [1e-200, 1e-12, 0.3, 7.0, 1e5, 1e9, 1e15])
def test_geometric_closed_form(mu):
    first = np.ceil(np.array([1e-9, 0.3, 1, 9, 300]) * mu)[:, None]
    count = 1 + np.ceil(np.array([1e-9, 0.3, 5, np.inf]) * mu)
    decay = np.log1p(1 / mu)
    value, by_mu, _ = _core.scores(first, mu, 0, upper=first + count - 1)
    count = (first + count - 1) - first + 1  # as the sum is rounded
    assert_close(value, -first * decay + np.log(-np.expm1(-count * decay)), 1e-11)
    with np.errstate(all="ignore"):
        by_decay = np.nan_to_num(count / np.expm1(count * decay)) - first
    assert_close(by_mu * mu, -by_decay / (1 + mu), 1e-10)


@pytest.mark.parametrize("mu", [0.01, 3.0, 250.0, 1e6])
def test_poisson_tails_have_the_pmf_as_their_slope(mu):
    k = np.unique(np.maximum(np.round(mu + np.sqrt(mu) * np.array([-20, -3, 0, 1, 8, 20])), 1))
    value, by_mu, _ = _core.scores(k, mu, 1, upper=np.inf)
    assert_allclose(np.exp(value), special.gammainc(k, mu), rtol=1e-6)
    assert_allclose(by_mu, np.exp(stats.poisson.logpmf(k - 1, mu) - value), rtol=1e-8)


def test_an_infinite_nu_leaves_two_counts():
    first, last = np.array([[0, 4, 3, 0, 5], [3, np.inf, 4, 2, 9]])
    value, by_mu, _ = _core.scores(first, 3.25, np.inf, upper=last)
    assert_allclose(np.exp(value), [0.75, 0.25, 1, 0, 0])
    assert_allclose(by_mu[:3], [-4 / 3, 4, 0])


def test_a_mean_of_zero():
    for form, expected in zip(FORMS, [[1, 0, 0], [1, 1, 0], [1, 1, 0]], strict=True):
        value, *slopes = _core.scores([0, 1, 2], 0, 1.5, upper=[3, np.inf, 5], form=form)
        assert_array_equal(np.exp(value), expected)
        assert not np.isnan(np.array(slopes)[:, value == 0]).any()


def random_intervals(seed, size):
    rng = np.random.default_rng(seed)
    mu, nu = log_uniform(rng, 0.02, 3e3, size), log_uniform(rng, 1e-4, 8, size)
    deviation = np.sqrt(_core.solve(mu, nu).variance) + 0.5
    first = np.maximum(np.round(mu + deviation * rng.normal(0, 2, size)), 0)
    last = first + np.floor(deviation * log_uniform(rng, 0.1, 30, size))
    last[::4] = np.inf
    return first, np.maximum(last, 1), mu, nu


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("logs", [False, True])
def test_derivatives_match_differences(form, logs):
    first, last, *pair = random_intervals(1, 2000)
    at = np.log(pair) if logs else np.array(pair)
    units = np.ones_like(at) if logs else at

    def terms(parameters):
        return np.array(_core.curvatures(first, *parameters, upper=last, form=form, logs=logs))

    found = terms(at)
    assert_allclose(_core.scores(first, *at, upper=last, form=form, logs=logs), found[:3])
    for j, rows in enumerate([[1, 3, 4], [2, 4, 5]]):
        step = 2e-6 * units * (np.arange(2) == j)[:, None]
        slopes = (terms(at + step) - terms(at - step))[:3] / (2 * step[j])
        scales = units[j] * np.array([np.ones(first.size), *units])
        assert_close(found[rows] * scales, slopes * scales, 2e-5)


@pytest.mark.parametrize("form", FORMS[:2])
def test_an_interval_is_the_sum_of_its_counts(form):
    first, last, mu, nu = random_intervals(2, 300)
    last = np.minimum(last, first + 400)
    counts = first + np.arange(401)[:, None]
    each = np.where(counts <= last, _core.scores(counts, mu, nu, form=form)[0], -np.inf)
    found = _core.scores(first, mu, nu, upper=last, form=form)[0]
    assert_close(found, special.logsumexp(each, axis=0), 1e-11)


def test_tails_agree_over_the_whole_domain():
    mu, nu = domain_sample(3, 20_000)
    levels = log_uniform(np.random.default_rng(3), 1e-300, 1, mu.size)
    for upper in (False, True):
        k = _core.quantile(levels, mu, nu, upper=upper)
        below, above = _core.log_tails(k, mu, nu)
        for ends, right in [((0, k), below), ((k + 1, np.inf), above)]:
            value, *slopes = _core.log_scale_scores(ends[0], mu, nu, upper=ends[1])
            assert_allclose(value, right, rtol=1e-10, atol=1e-300)
            assert np.isfinite(np.array(slopes)[:, value > -700]).all()


@pytest.mark.parametrize("form", FORMS)
def test_no_row_depends_on_another(form):
    first, last, mu, nu = random_intervals(4, 9000)
    last[1::3] = first[1::3]
    whole = np.array(_core.curvatures(first, mu, nu, upper=last, form=form))
    assert_array_equal(whole[:, 1::3], _core.curvatures(first[1::3], mu[1::3], nu[1::3], form=form))
    for j in range(0, 9000, 331):
        alone = _core.curvatures(first[j], mu[j], nu[j], upper=last[j], form=form)
        assert_array_equal(whole[:, j], alone)


def test_ends_that_make_no_interval_give_nan():
    first = [3, 3, 3, 2.5, -1, np.nan, np.inf, 3]
    last = [2, 4.5, np.nan, 4, 4, 4, 5, -np.inf]
    assert np.isnan(_core.scores(first, 3, 1, upper=last)).all()
    assert np.isnan(_core.scores(1, [-1, 3, np.nan], [1, -1, 1], upper=4)).all()
