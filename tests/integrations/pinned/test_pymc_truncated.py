"""`pm.Truncated` and `pm.Censored` of the distribution, against sums in 50 digits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from tests.support import assert_close, assert_draws_follow, import_pinned

pm = import_pinned("pymc")

import pytensor  # noqa: E402
import pytensor.tensor as pt  # noqa: E402

from cmpmu.integrations.pymc import CMPMu  # noqa: E402
from tests.oracle import mp, oracle_at  # noqa: E402

K, Q = pt.dvectors("k", "q")
INPUTS = MU, NU, LOWER, UPPER = pt.dscalars("mu", "nu", "lower", "upper")
INTERVALS = [
    (3.0, 2.0, 1, np.inf),
    (1e-20, 0.5, 1, np.inf),
    (3.0, 2.0, 2.5, 5.5),
    (3.0, 0.2, -np.inf, 2),
    (3.0, 1.0, 40, np.inf),
    (3.0, 0.3, 900, 905),  # its mass is below the least float
    (2000.0, 0.5, 0, 300),
    (1e12, 1.0, 1e12 + 5, 1e12 + 11),  # its two tails are nearly equal
    (1e14, 0.0, 1e14, 1e14 + 6),
]


def truncated(**options):
    return pm.Truncated.dist(CMPMu.dist(MU, NU), lower=LOWER, upper=UPPER, **options)


def exact_pmf(mu, nu, lower, upper):
    first = max(np.ceil(lower), 0.0)
    k = np.arange(first, min(np.floor(upper), first + 400) + 1, dtype=float)
    oracle = oracle_at(mu, nu)
    weights = [mp.exp(oracle.logpmf(count)) for count in k]
    total = mp.fsum(weights)
    return k, np.array([float(mp.log(weight / total)) for weight in weights]), oracle


def test_probabilities_quantiles_and_gradients():
    logp = pm.logp(truncated(), K)
    slopes = pytensor.grad(logp[0], [MU, NU])
    outputs = [logp, pm.logcdf(truncated(), K), pm.icdf(truncated(), Q), *slopes]
    function, q = pytensor.function([K, Q, *INPUTS], outputs), np.array([0, 0.03, 0.6, 1 - 1e-9])
    for mu, nu, lower, upper in INTERVALS:
        k, log_pmf, oracle = exact_pmf(mu, nu, lower, upper)
        pmf = np.exp(log_pmf)
        ours, logcdf, quantiles, by_mu, by_nu = function(k, q, mu, nu, lower, upper)
        assert_allclose(ours, log_pmf, rtol=1e-10, atol=1e-10)
        assert_allclose(logcdf, np.logaddexp.accumulate(log_pmf), rtol=1e-10, atol=1e-10)
        assert_array_equal(quantiles, k[np.searchsorted(pmf.cumsum(), q)])
        variance = float(oracle.variance)
        scale = min(mu, variance**0.5)
        # Without the score of k[0], what is left is the mean score within the interval.
        mean_score = (k[0] - mu) / variance - by_mu
        assert_close(mean_score * scale, pmf @ (k - mu) / variance * scale, 1e-6)
        if nu:
            scores = np.array([float(oracle.score_nu(count)) for count in k])
            assert_close(scores[0] - by_nu, pmf @ scores, 1e-6)
        outside = function([k[0] - 1, np.floor(upper) + 1], [1, 2], mu, nu, lower, upper)
        assert_array_equal(outside[:3], [[-np.inf] * 2, [-np.inf, 0], [np.floor(upper), np.nan]])


def test_draws_are_whole_and_follow_the_pmf_in_any_tail():
    draw = pytensor.function(INPUTS, truncated(size=5000))
    for variable in draw.get_shared():
        variable.set_value(np.random.default_rng(0))
    for mu, nu, lower, upper in INTERVALS:
        k, log_pmf, _ = exact_pmf(mu, nu, lower, upper)
        draws = draw(mu, nu, lower, upper)
        assert draws.dtype == np.int64
        assert np.isin(draws, k[log_pmf > -20]).all()
        if log_pmf.max() < -0.01:
            assert_draws_follow(
                draws - int(k[0]), stats.rv_discrete(values=(k - k[0], np.exp(log_pmf)))
            )
    for arguments in (3, 1, 5, 4), (3, 1, 2.2, 2.8), (0, 1, 1, 9), (2.5, np.inf, 4, 9):
        with pytest.raises(ValueError, match="lower and upper must enclose"):
            draw(*arguments)
    with pytest.raises(ValueError, match=r"but has mu = 2e\+16"):
        draw(2e16, 1, 1, 9)


def test_shapes_and_nesting():
    counts = CMPMu.dist([2.0, 30.0], 1.0)
    assert pm.draw(pm.Truncated.dist(CMPMu.dist(2, 1, size=3), lower=1)).shape == (3,)
    assert pm.draw(pm.Truncated.dist(counts, upper=1, shape=(1, 4, 2))).shape == (1, 4, 2)
    ends = np.array([[4], [127]], np.int8)
    assert_array_equal(pm.draw(pm.Truncated.dist(counts, ends, ends)), [[4, 4], [127, 127]])
    nested = pm.Truncated.dist(pm.Truncated.dist(counts, lower=2, upper=9), lower=1, upper=3)
    assert_allclose(pm.logp(nested, 2).eval(), -np.log1p(np.array([2, 30]) / 3))


def test_a_hurdle_and_a_latent_count():
    positive = pm.Truncated.dist(CMPMu.dist(1.0, 0.0), lower=1)
    hurdle = pm.Mixture.dist([0.2, 0.8], [pm.DiracDelta.dist(0), positive])
    assert_allclose(np.exp(pm.logp(hurdle, [0, 1, 2]).eval()), [0.2, 0.4, 0.2])
    with pm.Model() as model:
        pm.Truncated("k", CMPMu.dist([0.2, 11.5, 90], 1.0), lower=10, upper=12)
    assert model.discrete_value_vars == model.value_vars
    assert_array_equal(model.initial_point()["k"], [10, 11, 12])


def test_censoring_far_out_in_both_tails():
    mu, k = 100.0, np.arange(2000)
    log_pmf, ends = stats.poisson.logpmf(k, mu), (k <= 3, k >= 300)
    logp = pm.logp(pm.Censored.dist(CMPMu.dist(MU, 1), lower=3, upper=300), K)
    function = pytensor.function([K, MU], [logp, pytensor.grad(logp.sum(), MU)])
    for count, end in zip((3, 300), ends, strict=True):
        slope = special.softmax(log_pmf[end]) @ (k[end] / mu - 1)
        value, by_mu = function([count], mu)
        assert_allclose(value, special.logsumexp(log_pmf[end]), rtol=1e-10)
        # A PyMC without logccdf loses this slope in its own graph, for its Poisson too.
        if count < mu or hasattr(pm, "logccdf"):
            assert_allclose(by_mu, slope, rtol=1e-6)
    for bounds in ({"lower": 1, "upper": 4}, {"lower": None, "upper": 4}):
        ours, peer = (pm.Censored.dist(d, **bounds) for d in (CMPMu.dist(3, 1), pm.Poisson.dist(3)))
        assert ours.dtype == peer.dtype


def test_censoring_a_truncated_count():
    """A geometric count with mean 1, given that it is at least 50, has the pmf 2**(49 - k)."""
    counts = pm.Censored.dist(pm.Truncated.dist(CMPMu.dist(1, 0), lower=50), lower=51, upper=53)
    assert_allclose(np.exp(pm.logp(counts, [51, 52, 53]).eval()), [0.75, 0.125, 0.125])


def test_icdf_keeps_its_infinite_end():
    quantiles = pm.icdf(CMPMu.dist(1, 0), [0, 0.6, 0.8, 1, 2]).eval()
    assert_array_equal(quantiles, [0, 1, 2, np.inf, np.nan])


def test_a_draw_at_too_large_a_mean_names_mu():
    with pytest.raises(ValueError, match=r"needs 0 <= mu <= 1e15 .* but has mu = 3e\+20"):
        pm.draw(CMPMu.dist([1, 3e20], 1.0))
