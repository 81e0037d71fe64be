"""A user's script for the scipy distributions and the functions beside them."""

from typing import Any, assert_type

import numpy as np
import pandas as pd
import scipy.stats
from numpy.typing import NDArray

import cmpmu
from cmpmu import cmp_mu, truncated_cmp_mu, zi_cmp_mu
from cmpmu.dist._types import Frozen

Floats = NDArray[np.floating[Any]]


# Each of these makes the same demand of mypy and of the values.
def numbers(*values: np.float64) -> None:
    assert all(isinstance(value, np.float64) for value in values)


def arrays(*values: Floats) -> None:
    assert all(isinstance(value, np.ndarray) and value.dtype.kind == "f" for value in values)


def draw(value: int) -> None:
    assert isinstance(value, int)


def draws(*values: NDArray[np.int64]) -> None:
    assert all(isinstance(value, np.ndarray) and value.dtype == np.int64 for value in values)


counts, means = [2, 3, 3, 4, 1, 3, 2, 5], np.array([1.0, 10.0])
rng = np.random.default_rng(0)

for family in (cmp_mu, truncated_cmp_mu):
    numbers(family.pmf(3, 3, 2.1), family.logpmf(k=3, mu=3, nu=2.1, loc=1))
    numbers(family.cdf(k=3, mu=3, nu=2), family.logcdf(3, 3, 2), family.sf(np.int64(3), 3, 2))
    numbers(family.logsf(1e3, 3, 2), family.ppf(q=0.5, mu=3, nu=2), family.isf(1e-300, 3, 2))
    numbers(family.mean(3, 2), family.median(3, 2), family.var(3, 2), family.std(3, 2))
    numbers(family.entropy(3, 2), family.moment(2, 3, 2), *family.interval(0.9, 3, 2))
    numbers(*family.stats(3, 2), *family.stats(3, 2, 0, "mvsk"), family.stats(3, 2, moments="k"))
    arrays(family.pmf([1, 2], 3, 2), family.cdf(1, means, 2), family.sf(pd.Series(counts), 3, 2))
    arrays(family.ppf([0.1, 0.9], 3, 2), family.mean(3, 2, loc=[0, 1]), family.moment(2, means, 2))
    arrays(*family.interval([0.5, 0.9], 3, 2), *family.stats(means, 2))
    draw(family.rvs(3, 2, random_state=rng))
    draws(family.rvs(3, 2, size=(2, 3), random_state=0), family.rvs(means, 2, loc=1))
    assert family.support(3, 2)[1] == family.support(means, 2)[1][0] == family.b
    assert isinstance(family.expect(lambda k: k**2, args=(3, 2), lb=1, conditional=True), float)
    assert isinstance(family.nnlf((3, 2, 0), counts), float)
    assert family.shapes.split(", ") == ["mu", "nu"]

numbers(zi_cmp_mu.mean(3, 2.1, 0.25), zi_cmp_mu.cdf(1, mu=3, nu=2, pi=0.1, loc=1))
arrays(zi_cmp_mu.pmf([0, 3], 3, 2.1, 0.25), *zi_cmp_mu.interval(0.9, 3, 2, [0.1, 0.2]))
draws(zi_cmp_mu.rvs(3, 2, 0.25, size=4))

for one in (cmp_mu(mu=3, nu=2.1), truncated_cmp_mu.freeze(3, 2, loc=1), zi_cmp_mu(3, 2, pi=0.2)):
    numbers(one.pmf(k=3), one.logpmf(3), one.cdf(x=3), one.logcdf(3), one.sf(5), one.logsf(5))
    numbers(one.ppf(q=0.5), one.isf(0.5), *one.interval(confidence=0.9), one.moment(order=2))
    numbers(one.mean(), one.median(), one.var(), one.std(), one.entropy())
    numbers(one.stats("m"), *one.stats(), *one.stats(moments="mvsk"))
    arrays(one.pmf(range(5)), one.ppf([0.05, 0.95]), *one.interval([0.5, 0.9]))
    draw(one.rvs())
    draws(one.rvs(10), one.rvs(size=(2, 3), random_state=rng))
    assert one.expect(np.sqrt, ub=10) < float(one.mean()) < one.support()[1]
    assert one.dist.mean(*one.args, **one.kwds) == one.mean()

many: Frozen = cmp_mu(means, 0.5)
arrays(many.pmf(3), many.mean(), many.stats("v"), *many.stats("mvsk"), *many.interval(0.9))
draws(many.rvs(), many.rvs((3, 2)))
assert many.mean()[0] == 1
assert many.support()[0].shape == (2,)

mu, nu = assert_type(cmp_mu.fit(counts), tuple[float, float])
cmp_mu.fit([0, 1, 2, 3, 4], weights=[5, 30, 40, 20, 5])
as_scipy: list[scipy.stats.rv_discrete] = [cmp_mu, truncated_cmp_mu, zi_cmp_mu]
assert all(isinstance(each, scipy.stats.rv_discrete) for each in as_scipy)

numbers(cmpmu.log_rate(3, 2.1), cmpmu.log_normalizer(3, 2.1))
numbers(cmpmu.mean_from_log_rate(2.5, 2.1), cmpmu.nu_from_variance(3, 1.5))
numbers(*cmpmu.scores(1, 3, 2.1), *cmpmu.information(3, 2.1))
numbers(*cmpmu.scores(1, 3, 2.1, log_scale=True), *cmpmu.information(3, 2.1, log_scale=True))
arrays(cmpmu.log_rate(means, 2.1), cmpmu.log_normalizer(3, [1, 2]))
arrays(cmpmu.mean_from_log_rate([1, 2], 2.1), cmpmu.nu_from_variance(3, [12, 3]))
arrays(*cmpmu.scores([0, 3], 3, 2.1), *cmpmu.information(means, 2.1))

# A result that was Any would pass all of the above.
assert_type(cmp_mu(3, 2).pmf(3), np.float64)
assert_type(cmp_mu.cdf([1, 2], 3, 2), Floats)
assert_type(zi_cmp_mu(means, 2, 0.1).sf(3), Floats)
assert_type(cmpmu.log_rate(3, 2), np.float64)


def accepted_but_slow_or_optional() -> None:
    scipy.stats.fit(cmp_mu, counts, {"mu": (1, 5), "nu": (0.1, 5)})
    # scipy-stubs refuses every discrete distribution here, scipy's own too.
    scipy.stats.make_distribution(zi_cmp_mu)  # type: ignore[arg-type, unused-ignore]
    print(cmpmu.CMPMuRegressor, cmpmu.GLM, cmpmu.torch.CMPMu, cmpmu.__version__)


def rejected() -> None:
    from cmpmu import NoSuchName  # type: ignore[attr-defined]
    from cmpmu.integrations import no_such  # type: ignore[attr-defined]
    from cmpmu.integrations.gluonts import NoSuchOutput  # type: ignore[attr-defined]
    from cmpmu.integrations.pymc import no_such_family  # type: ignore[attr-defined]

    print(NoSuchName, no_such, NoSuchOutput, no_such_family)
    print(cmpmu.no_such)  # type: ignore[attr-defined]
    cmp_mu(mu=3, mu_=2)  # type: ignore[call-overload]
    cmp_mu(3)  # type: ignore[call-overload]
    cmp_mu(3, 2, scale=2)  # type: ignore[call-overload]
    cmp_mu.no_such()  # type: ignore[attr-defined]
    cmp_mu.pmf(1, 3, 2, pi=0.5)  # type: ignore[call-overload]
    cmp_mu.fit(counts, weight=counts)  # type: ignore[call-arg]
    cmp_mu(3, 2).no_such()  # type: ignore[attr-defined]
    cmp_mu(3, 2).rvs(n=3)  # type: ignore[call-overload]
    cmp_mu(means, 2).mean().no_such()  # type: ignore[attr-defined]
    zi_cmp_mu(3, 2)  # type: ignore[call-overload]
    truncated_cmp_mu.fit(counts)  # type: ignore[attr-defined]
    cmpmu.scores(1, 3, 2, log=True)  # type: ignore[call-overload]
    cmpmu.log_rate(3, None)  # type: ignore[call-overload]
