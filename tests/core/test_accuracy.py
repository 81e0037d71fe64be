import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from cmpmu import _core
from cmpmu._core.state import FOR_HESSIAN, FULL
from tests.oracle import SEAMS, Oracle, mp, oracle_at, seam_pair
from tests.support import REFERENCE as REF
from tests.support import assert_close, domain_sample, log_uniform, near_the_split


def test_reference_log_pmf_and_scores():
    log_pmf, by_mu, by_nu = _core.scores(REF.y, REF.mu, REF.nu)
    assert_close(log_pmf, REF.logpmf, 1e-10)
    assert_close(by_mu, REF.score_mu, 1e-9)
    assert_close(by_nu, REF.score_nu, 1e-9)
    np.testing.assert_array_equal(log_pmf, _core.log_pmf(REF.y, REF.mu, REF.nu))


@pytest.mark.parametrize("width", [FOR_HESSIAN, FULL], ids=["table", "direct"])
def test_reference_variance_and_information(width):
    state = _core.solve(REF.mu, REF.nu, width)
    assert_allclose(state.variance, REF["var"], rtol=1e-9)
    assert_allclose(state.information, REF.info_nu, rtol=1e-9, atol=1e-30)


def test_reference_log_rate():
    log_rate, _, by_nu = _core.quantity("log_rate", REF.mu, REF.nu, 1)
    assert_allclose(log_rate, REF.log_rate, rtol=1e-11, atol=1e-12)
    assert_close(by_nu, REF.dlograte_dnu, 1e-10)


@pytest.mark.parametrize("mu", [0.5, 300.0, 1e9])
def test_oracle_agrees_with_closed_forms(mu):
    geometric = Oracle(mu, 0, -mp.log1p(1.001 / mp.mpf(mu)))
    assert abs(geometric.variance / (mu * (1 + mu)) - 1) < 1e-14
    assert abs(geometric.log_tails(mu)[1] + (int(mu) + 1) * mp.log1p(1 / mp.mpf(mu))) < 1e-14
    assert abs(Oracle(mu, 1, mp.log(mu + 0.01)).log_normalizer - mu) < 1e-14 * max(mu, 1)


@pytest.mark.parametrize("seam", SEAMS)
def test_against_mpmath(seam):
    rng = np.random.default_rng(SEAMS.index(seam))
    for _ in range(10):
        mu, nu = seam_pair(seam, rng)
        exact = oracle_at(mu, nu)
        assert_allclose(_core.solve(mu, nu).variance, float(exact.variance), rtol=1e-9)
        counts = [*_core.quantile([1e-300, rng.random()], mu, nu, upper=False)]
        counts.append(_core.quantile(1e-300, mu, nu, upper=True))
        for y in (int(count) for count in counts if count < 2**53):
            log_pmf, _, by_nu = _core.scores(y, mu, nu)
            assert_close(log_pmf, exact.logpmf(y), 1e-10)
            assert_close(by_nu, exact.score_nu(y), 1e-8)
            expected = np.array(exact.log_tails(y), dtype=float)
            assert_allclose(_core.log_tails(y, mu, nu), expected, rtol=1e-13, atol=8e-10)


@pytest.mark.parametrize("mu", [1e-300, 1e-12, 0.3, 7.0, 1e5, 1e9, 1e15])
def test_geometric_closed_form(mu):
    y = np.floor(np.array([0, 1, 0.5 * mu, 3 * mu, 700 * mu]))
    assert_allclose(_core.log_pmf(y, mu, 0), -y * np.log1p(1 / mu) - np.log1p(mu), rtol=1e-12)
    assert_allclose(_core.solve(mu, 0).variance, mu * (1 + mu), rtol=1e-12)
    assert_allclose(_core.log_tails(y, mu, 0)[1], -(y + 1) * np.log1p(1 / mu), rtol=1e-12)


def test_poisson_closed_form():
    mu = np.geomspace(1e-12, 1e9, 400)
    assert_allclose(_core.solve(mu, 1).variance, mu, rtol=1e-11)
    assert_close(_core.quantity("log_rate", mu, 1)[0], np.log(mu), 1e-12)
    assert_allclose(_core.log_pmf(0, mu, 1), -mu, rtol=1e-11)


def test_bessel_closed_form():
    """At nu = 2, Z is I0(2 sqrt(lambda)) and the mean is sqrt(lambda) I1 / I0."""
    root = np.geomspace(1e-3, 1e8, 200)
    mu = root * special.i1e(2 * root) / special.i0e(2 * root)
    assert_close(_core.quantity("log_rate", mu, 2)[0], 2 * np.log(root), 1e-12)
    assert_close(-_core.log_pmf(0, mu, 2), 2 * root + np.log(special.i0e(2 * root)), 1e-11)


@pytest.mark.parametrize("nu", [np.inf, 1e308, 1e200])
@pytest.mark.parametrize("mu", [0.0, 1e-9, 0.25, 1.0, 7.75, 1e9, 1e9 + 0.5])
def test_two_point_limit(mu, nu):
    low, share = np.floor(mu), mu - np.floor(mu)
    y = low + np.arange(-1, 3)
    assert_allclose(np.exp(_core.log_pmf(y, mu, nu)), stats.bernoulli.pmf(y - low, share))
    assert_allclose(_core.solve(mu, nu).variance, share * (1 - share))


def test_split_agrees_with_direct_solver_everywhere():
    rng = np.random.default_rng(1)
    mu, nu = log_uniform(rng, 1e-12, 1e15, 200_000), log_uniform(rng, 1e-18, 1e4, 200_000)
    mu[::2], nu[::2] = near_the_split(rng, 100_000)
    table, direct = _core.solve(mu, nu), _core.solve(mu, nu, FULL)
    spread = np.maximum(np.sqrt(direct.variance), 1)
    assert (abs(table.tilt - direct.tilt) * spread).max() < 1.2e-12
    assert_allclose(table.log_anchor, direct.log_anchor, rtol=0, atol=1e-11)
    assert_allclose(table.variance, direct.variance, rtol=1e-10)
    assert_allclose(table.information, direct.information, rtol=1e-8, atol=1e-290)


@pytest.mark.parametrize("form", ["log_prob", "truncated_log_prob"])
def test_coarse_scores_are_as_good_as_float32(form):
    rng = np.random.default_rng(3)
    mu, nu = np.hstack([domain_sample(3, 50_000), near_the_split(rng, 100_000)])
    y = _core.sample(rng.integers(2**62, size=mu.size), mu, nu) + rng.integers(1, 3, mu.size)
    with np.errstate(divide="ignore"):
        arguments, options = (y, np.log(mu), np.log(nu)), {"logs": True, "form": form}
    coarse = _core.scores(*arguments, is_coarse=True, **options)
    assert_close(coarse, _core.scores(*arguments, **options), 1e-6)


def test_every_valid_pair_is_solved():
    rng = np.random.default_rng(2)
    mu, nu = log_uniform(rng, 1e-320, 1e15, 60_000), log_uniform(rng, 1e-320, 1e308, 60_000)
    mu[::2], nu[::3] = log_uniform(rng, 1e-3, 1e15, 30_000), log_uniform(rng, 1e-20, 1e20, 20_000)
    mu[::5] = np.nextafter(np.ceil(mu[::5]), rng.choice([0, 1e15], 12_000))
    state = _core.solve(mu, nu)
    share = mu - np.floor(mu)
    assert (state.variance >= share * (1 - share) * (1 - 1e-10)).all()
    assert (state.variance <= mu * (1 + mu) * (1 + 1e-10)).all()
    assert np.isfinite(_core.sample(rng.integers(2**63, size=mu.size), mu, nu)).all()
    assert np.isfinite(_core.quantile(rng.random(mu.size), mu, nu, upper=False)).all()


@pytest.mark.parametrize("name", ["log_rate", "rate", "variance", "entropy", "excess"])
def test_formulas_against_finite_differences(name):
    mu = np.array([0.02, 0.7, 3.4, 3.4, 25.5, 250.5, 6.3])
    nu = np.array([1.5, 0.4, 2.1, 0.01, 0.3, 1.2, 40.0])

    def slopes(order, term):
        def at(a, b):
            return _core.quantity(name, mu * (1 + a), nu * (1 + b), order)[term]

        h = 1e-5
        return (at(h, 0) - at(-h, 0)) / (2 * h * mu), (at(0, h) - at(0, -h)) / (2 * h * nu)

    assert_close(_core.quantity(name, mu, nu, 1)[1:], slopes(0, 0), 2e-6)
    second = _core.quantity(name, mu, nu, 2)
    assert_close(second[:2], slopes(1, 1), 2e-6)
    assert_close(second[1:], slopes(1, 2), 2e-6)


@pytest.mark.parametrize(
    ("mu", "step"), [(1e-100, 1e-10), (1.0, 1e-13), (2.0, 1e-13), (15.0, 1e-13), (64.0, 1e-13)]
)
def test_no_jump_between_methods(mu, step):
    nu = np.array([[0], [0.3], [3.0], [30.0]])
    log_pmf, _, by_nu = _core.scores(np.floor(mu) + 1, [mu * (1 - step), mu], nu)
    assert_close(log_pmf[:, 0], log_pmf[:, 1], 1e-9)
    assert_close(by_nu[:, 0], by_nu[:, 1], 1e-9)


def test_a_negative_zero_is_the_geometric_nu():
    k = np.array([5894, 20_000])
    assert_allclose(_core.log_tails(k, 9679, -0.0)[1], -(k + 1) * np.log1p(1 / 9679), rtol=1e-12)


@pytest.mark.parametrize("nu", [1e5, 1e6, 1e17, 1e100, 1e280])
def test_draws_keep_the_mean_at_a_huge_nu(nu):
    draws = _core.sample(np.random.default_rng(0).integers(2**63, size=10_000), 593.6, nu)
    assert set(draws) == {593, 594}
    assert abs(draws.mean() - 593.6) < 0.02


def test_variance_falls_as_nu_rises():
    mu, nu = domain_sample(3, 20_000)
    assert (_core.solve(mu, nu * 1.01).variance <= _core.solve(mu, nu).variance * (1 + 1e-11)).all()
