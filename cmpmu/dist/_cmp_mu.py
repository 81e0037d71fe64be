"""The mean-parametrized Conway-Maxwell-Poisson distribution."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import rv_discrete

from .. import _core
from .._core import Floats
from .._core.state import FULL
from ._base import CountDistribution, base_support, draw_seeds, is_valid
from ._fit import fit_counts
from ._types import typed


def _without_masks(method: Callable[..., Any]) -> Callable[..., Any]:
    """Skip scipy's masks and copies, since the core itself answers for any numbers at all."""

    @wraps(method)
    def direct(self: Any, k: Any, *args: Any, **kwds: Any) -> Any:
        shapes, loc, _ = self._parse_args(*args, **kwds)
        arrays = [np.asarray(given) for given in (k, *shapes)]
        is_plain = type(self) is cmp_mu_gen and type(loc) is int and loc == 0
        is_plain = is_plain and math.isnan(self.badvalue)
        if is_plain and all(own.dtype.kind in "iuf" and own.itemsize <= 8 for own in arrays):
            return getattr(self, f"_{method.__name__}")(*arrays)[()]
        return method(self, k, *args, **kwds)

    return direct


class cmp_mu_gen(CountDistribution):
    """The Conway-Maxwell-Poisson distribution with mean `mu` and dispersion `nu`.

    The probability of the count k is `lambda**k / (k!)**nu / Z`, where lambda makes the mean equal
    to `mu`. Below 1, `nu` makes the counts wider than Poisson, down to the geometric distribution
    at 0. Above 1 it makes them narrower.

    It has every method of `scipy.stats.rv_discrete`, such as `pmf`, `cdf`, `sf`, `ppf`, `interval`,
    `mean` and `var`. Pass the parameters to a method, or call the distribution with them to fix
    them.

    Outside `0 <= mu <= 1e15` and `0 <= nu <= inf`, methods return NaN and `rvs` raises ValueError.

    References
    ----------
    A. Huang, "Mean-parametrized Conway-Maxwell-Poisson regression models for dispersed counts",
    Statistical Modelling 17(6), 2017.

    Examples
    --------
    >>> from cmpmu import cmp_mu
    >>> cmp_mu.pmf([2, 3, 4], mu=3, nu=2.1).round(4)
    array([0.2624, 0.3152, 0.2069])
    >>> cmp_mu(3, 2.1).ppf([0.05, 0.95])
    array([1., 5.])
    """

    pmf, logpmf = _without_masks(rv_discrete.pmf), _without_masks(rv_discrete.logpmf)
    cdf, sf = _without_masks(rv_discrete.cdf), _without_masks(rv_discrete.sf)

    def _argcheck(self, mu: Any, nu: Any) -> Any:
        return is_valid(mu, nu)

    def _get_support(self, mu: Any, nu: Any) -> tuple[Any, Any]:
        return base_support(mu, nu)

    def _logpmf(self, k: Any, mu: Any, nu: Any) -> Floats:
        return _core.log_pmf(k, mu, nu)

    def _tail(self, k: Any, mu: Any, nu: Any, *, upper: bool, log: bool) -> Floats:
        return _core.tail(k, mu, nu, upper=upper, log=log)

    def _log_tails(self, k: Any, mu: Any, nu: Any) -> list[Floats]:
        return _core.log_tails(k, mu, nu)

    def _base_tails(self, lower: Floats, upper: Floats, mu: Any, nu: Any) -> tuple[Floats, Floats]:
        return lower, upper

    def _quantile(self, q: Any, mu: Any, nu: Any, *, upper: bool) -> Floats:
        return _core.quantile(q, mu, nu, upper=upper)

    def _central_moments(self, mu: Any, nu: Any, *, order: int) -> list[Floats]:
        """Return the mean and the variance, and for order 4 the next two central moments."""
        variance = _core.quantity("variance", mu, nu)[0]
        moments = [np.broadcast_to(mu, variance.shape).astype(np.float64), variance]
        if order > 2:
            s = _core.solve(mu, nu, FULL)
            with np.errstate(invalid="ignore"):
                bend = np.where(np.isinf(s.variance_mu_mu), 1, s.variance * s.variance_mu_mu)
            moments += [
                s.variance * s.variance_mu,
                variance * (bend + s.variance_mu**2 + 3 * variance),
            ]
        return moments

    def _entropy(self, mu: Any, nu: Any) -> Floats:
        return _core.quantity("entropy", mu, nu)[0]

    def _rvs(self, mu: Any, nu: Any, size: Any = None, random_state: Any = None) -> Floats:
        return _core.sample(draw_seeds(size, random_state), mu, nu)

    def fit(
        self, counts: ArrayLike, weights: ArrayLike | None = None, *, upper: ArrayLike | None = None
    ) -> tuple[float, float]:
        """Estimate `mu` and `nu` from independent counts, by maximum likelihood.

        An estimate on a boundary (`nu` = 0 or inf, `mu` = 0) comes with a `BoundaryWarning`.

        Parameters
        ----------
        counts : array_like
            The counts.
        weights : array_like, optional
            How often each count occurs, so that a table of frequencies can be fitted.
        upper : array_like, optional
            For censored counts: each lies between `counts` and `upper`, both included. It is inf
            for "or more".

        Returns
        -------
        tuple of float
            The estimates `(mu, nu)`.

        Examples
        --------
        >>> from cmpmu import cmp_mu
        >>> mu, nu = cmp_mu.fit([0, 1, 2, 3, 4], weights=[5, 30, 40, 20, 5])
        >>> print(f"{mu:.2f} {nu:.2f}")
        1.90 2.46
        >>> three_or_more = [0, 1, 2, float("inf")]
        >>> mu, nu = cmp_mu.fit([0, 1, 2, 3], weights=[5, 30, 40, 25], upper=three_or_more)
        >>> print(f"{mu:.2f} {nu:.2f}")
        1.92 2.33
        """
        return fit_counts(counts, weights, upper)


cmp_mu = typed(cmp_mu_gen(name="cmp_mu", shapes="mu, nu"), "WithFit")
