"""What all the distributions owe to scipy."""

import inspect
import pickle

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.stats.tests import test_discrete_basic as battery

from cmpmu import cmp_mu, truncated_cmp_mu, zi_cmp_mu
from cmpmu.dist._zero_modified import hurdle_cmp_mu
from tests.support import domain_sample

CASES = [
    (cmp_mu, (3.0, 2.1)),
    (cmp_mu, (4.5, 0.3)),
    (zi_cmp_mu, (3.5, 1.6, 0.25)),
    (truncated_cmp_mu, (1.8, 0.6)),
    (hurdle_cmp_mu, (1.8, 0.6, 0.1)),
]
each_case = pytest.mark.parametrize(
    ("dist", "shapes"), CASES, ids=lambda v: getattr(v, "name", str(v))
)


@each_case
def test_scipys_own_battery(dist, shapes, monkeypatch):
    monkeypatch.setattr(stats, dist.name, dist, raising=False)
    count = len(inspect.signature(battery.test_discrete_basic).parameters)  # 3 in scipy 1.15
    battery.test_discrete_basic(*(dist.name, shapes, True, 1)[:count])
    for name in ("moments", "rvs_broadcast", "ppf_with_loc", "isf_with_loc", "interval"):
        getattr(battery, f"test_{name}")(dist.name, shapes)


@pytest.mark.skipif(scipy.__version__.startswith("1.15."), reason="continuous only in scipy 1.15")
@each_case
def test_make_distribution(dist, shapes):
    new = stats.make_distribution(dist)(**dict(zip(dist.shapes.split(", "), shapes, strict=True)))
    old = dist(*shapes)
    assert_allclose([new.pmf(2), new.ccdf(2), new.icdf(0.7)], [old.pmf(2), old.sf(2), old.ppf(0.7)])
    assert_allclose([new.mean(), new.variance(), new.skewness()], old.stats("mvs"))
    assert_allclose(new.sample(4000, rng=0).mean(), old.mean(), rtol=0.05)


def test_stats_fit_finds_our_estimate():
    counts = cmp_mu.rvs(4, 1.8, size=300, random_state=0)
    found = stats.fit(cmp_mu, counts, {"mu": (1, 9), "nu": (0, 6)})
    assert_allclose(found.params[:2], cmp_mu.fit(counts), rtol=1e-3)


@each_case
def test_moments_equal_sums_over_the_pmf(dist, shapes):
    k = np.arange(400.0)
    pmf = dist.pmf(k, *shapes)
    for order in range(7):
        assert_allclose(dist.moment(order, *shapes, loc=-1), pmf @ (k - 1) ** order, rtol=1e-10)
    assert_allclose(dist.entropy(*shapes), stats.entropy(pmf), rtol=1e-11)


@each_case
def test_pickle_broadcast_and_empty(dist, shapes):
    frozen = pickle.loads(pickle.dumps(dist([[shapes[0]], [9.0]], *shapes[1:], loc=1)))
    for method in ("pmf", "logpmf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf"):
        x = [0.2, 0.9] if method in ("ppf", "isf") else [2, 5]
        assert_array_equal(getattr(frozen, method)(x)[0], getattr(dist, method)(x, *shapes, loc=1))
        assert getattr(frozen, method)([]).shape == (2, 0)
    assert frozen.entropy().shape == frozen.median().shape == frozen.rvs().shape == (2, 1)
    empty = dist([], *shapes[1:])
    assert empty.entropy().size == empty.var().size == empty.rvs().size == empty.moment(3).size == 0


@pytest.mark.parametrize(
    "dist", [cmp_mu, zi_cmp_mu, truncated_cmp_mu, hurdle_cmp_mu], ids=lambda d: d.name
)
def test_quantiles_invert_tails_on_the_whole_domain(dist):
    rng = np.random.default_rng(0)
    shapes = (*domain_sample(4, 6000), rng.random(6000) ** 4)[: dist.numargs]
    small = 10.0 ** -rng.uniform(0, 300 * rng.random(6000) ** 4)
    q = np.where(rng.random(6000) < 0.5, small, np.minimum(1 - small, 1 - 2.0**-53))
    for invert, tail, sign in ((dist.ppf, dist.cdf, 1), (dist.isf, dist.sf, -1)):
        k = invert(q, *shapes)
        at, before = tail(k, *shapes), tail(k - 1, *shapes)
        assert (sign * at >= sign * q).all()
        assert (sign * before < sign * q).all()
        is_inner = (at > 0) & (at < 1)
        assert_array_equal(invert(at, *shapes)[is_inner], k[is_inner])


@pytest.mark.parametrize(
    ("family", "shapes", "found"),
    [
        (cmp_mu, ([1.0, 2e16], 1.5), r"mu = 2e\+16, nu = 1.5"),
        (cmp_mu, (1, -1), "mu = 1, nu = -1"),
        (truncated_cmp_mu, (0, 1), "mu = 0, nu = 1"),
        (zi_cmp_mu, (1, 1, [0.5, 1.5]), "mu = 1, nu = 1, pi = 1.5"),
        (hurdle_cmp_mu, (np.nan, 1, 0), "mu = nan, nu = 1, pi = 0"),
    ],
)
def test_a_draw_outside_the_domain_names_the_parameters(family, shapes, found):
    with pytest.raises(
        ValueError, match=f"{family.name} needs 0 <=? mu <= 1e15.* but has {found}$"
    ):
        family(*shapes).rvs(size=(3, 2), random_state=0)
