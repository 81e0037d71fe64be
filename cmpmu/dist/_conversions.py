"""Conversions between (mu, nu) and the other ways to describe the distribution."""

# A number is also an ArrayLike, so the overloads overlap.
# mypy: disable-error-code="overload-overlap"

from typing import overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize.elementwise import find_root

from .. import _core
from .._checks import as_floats
from .._core import MAX_MU, Floats
from ._fit import LOG_NU_BRACKET
from ._types import Real

_VARIANCE_SLACK = 1e-10  # so that a computed variance is always reachable


@overload
def log_rate(mu: Real, nu: Real) -> np.float64: ...
@overload
def log_rate(mu: ArrayLike, nu: ArrayLike) -> Floats: ...
def log_rate(mu: ArrayLike, nu: ArrayLike) -> np.float64 | Floats:
    """Return log lambda, the log of the classical rate parameter that gives this mean.

    Parameters
    ----------
    mu : array_like
        The mean, from 0 to 1e15.
    nu : array_like
        The dispersion, from 0 to inf.

    Returns
    -------
    float or ndarray
        The log rate, or NaN for invalid parameters.

    Examples
    --------
    >>> import cmpmu
    >>> print(f"{cmpmu.log_rate(3, 2.1):.6f}")
    2.490391
    """
    return _core.quantity("log_rate", as_floats(mu, "mu"), as_floats(nu, "nu"))[0][()]


@overload
def log_normalizer(mu: Real, nu: Real) -> np.float64: ...
@overload
def log_normalizer(mu: ArrayLike, nu: ArrayLike) -> Floats: ...
def log_normalizer(mu: ArrayLike, nu: ArrayLike) -> np.float64 | Floats:
    """Return log Z, where Z is the sum of `lambda**k / (k!)**nu` over all counts k.

    Parameters
    ----------
    mu : array_like
        The mean, from 0 to 1e15.
    nu : array_like
        The dispersion, from 0 to inf.

    Returns
    -------
    float or ndarray
        The log of the normalising constant, or NaN for invalid parameters.

    Examples
    --------
    >>> import cmpmu
    >>> print(f"{cmpmu.log_normalizer(3, 1):.6f}")
    3.000000
    """
    return 0.0 - _core.log_pmf(0.0, as_floats(mu, "mu"), as_floats(nu, "nu"))


@overload
def mean_from_log_rate(log_rate: Real, nu: Real) -> np.float64: ...
@overload
def mean_from_log_rate(log_rate: ArrayLike, nu: ArrayLike) -> Floats: ...
def mean_from_log_rate(log_rate: ArrayLike, nu: ArrayLike) -> np.float64 | Floats:
    """Return the mean for the classical parameters, log lambda and nu.

    Parameters
    ----------
    log_rate : array_like
        The log of lambda.
    nu : array_like
        The dispersion, from 0 to inf.

    Returns
    -------
    float or ndarray
        The mean `mu`. It is NaN where the series diverges (`nu` = 0 and `log_rate` >= 0), where
        `nu` is negative, and where the mean is above 1e15.

    Examples
    --------
    >>> import cmpmu
    >>> print(f"{cmpmu.mean_from_log_rate(cmpmu.log_rate(3, 2.1), 2.1):.6f}")
    3.000000
    """
    return _core.classical_mean(as_floats(log_rate, "log_rate"), as_floats(nu, "nu"))[()]


def _variance_gap(log_nu: Floats, mu: Floats, variance: Floats) -> Floats:
    reached = _core.quantity("variance", mu, np.exp(log_nu))[0]
    return (reached - variance) / (reached + variance)


@overload
def nu_from_variance(mu: Real, variance: Real) -> np.float64: ...
@overload
def nu_from_variance(mu: ArrayLike, variance: ArrayLike) -> Floats: ...
def nu_from_variance(mu: ArrayLike, variance: ArrayLike) -> np.float64 | Floats:
    """Return the dispersion that gives a variance at a mean.

    Parameters
    ----------
    mu : array_like
        The mean, from 0 to 1e15.
    variance : array_like
        With f the fractional part of `mu`, it runs from `f * (1 - f)` at `nu` = inf to `mu * (1 +
        mu)` at `nu` = 0. Any other value raises ValueError.

    Returns
    -------
    float or ndarray
        The dispersion `nu`. It is NaN where an argument is NaN.

    Examples
    --------
    >>> import cmpmu
    >>> cmpmu.nu_from_variance(3, [12, 3, 1.5]).round(3)
    array([0.   , 1.   , 2.199])
    """
    mu, variance = np.broadcast_arrays(as_floats(mu, "mu"), as_floats(variance, "variance"))
    is_invalid = (mu < 0) | (mu > MAX_MU)
    if is_invalid.any():
        raise ValueError(f"mu must lie between 0 and {MAX_MU:g}, not {mu[is_invalid][0]}")
    least, most = (mu - np.floor(mu)) * (np.ceil(mu) - mu), mu * (1 + mu)
    is_outside = (variance < least * (1 - _VARIANCE_SLACK)) | (
        variance > most * (1 + _VARIANCE_SLACK)
    )
    if is_outside.any():
        mean, wanted, low, high = (a[is_outside][0] for a in (mu, variance, least, most))
        raise ValueError(
            f"variance {wanted:.12g} is out of reach: at mu = {mean:.12g} it must lie between "
            f"{low:.12g} (nu = inf) and {high:.12g} (nu = 0)"
        )
    nu = np.select([variance >= most, variance <= least], [0.0, np.inf], np.nan)
    inside = (least < variance) & (variance < most)
    if inside.any():
        tolerances = {"xatol": 1e-14, "xrtol": 1e-15, "fatol": 0.0}
        found = find_root(
            _variance_gap,
            LOG_NU_BRACKET,
            args=(mu[inside], variance[inside]),
            tolerances=tolerances,
        )
        # Within rounding of an end of the range, the bracket holds no change of sign.
        end = np.where(found.f_bracket[0] <= 0, 0.0, np.inf)
        nu[inside] = np.where(found.success, np.exp(found.x), end)
    return nu[()]
