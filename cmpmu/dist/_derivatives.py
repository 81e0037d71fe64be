"""The scores and the information: what another library needs in order to fit the distribution."""

# A number is also an ArrayLike, so the overloads overlap.
# mypy: disable-error-code="overload-overlap"

from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._checks import as_floats, require_upper
from .._core import Floats
from .._core.formulas import times
from .._core.state import FOR_INFORMATION
from ._types import Real


@overload
def scores(
    k: Real, mu: Real, nu: Real, *, log_scale: bool = False, upper: Real | None = None
) -> tuple[np.float64, np.float64, np.float64]: ...
@overload
def scores(
    k: ArrayLike,
    mu: ArrayLike,
    nu: ArrayLike,
    *,
    log_scale: bool = False,
    upper: ArrayLike | None = None,
) -> tuple[Floats, Floats, Floats]: ...
def scores(
    k: ArrayLike,
    mu: ArrayLike,
    nu: ArrayLike,
    *,
    log_scale: bool = False,
    upper: ArrayLike | None = None,
) -> tuple[np.float64 | Floats, np.float64 | Floats, np.float64 | Floats]:
    """Return the log probability of a count, with its derivatives in the two parameters.

    Invalid parameters give NaN throughout.

    Parameters
    ----------
    k : array_like
        The count. Any other number has a log probability of -inf, and derivatives of NaN.
    mu : array_like
        The mean, from 0 to 1e15.
    nu : array_like
        The dispersion, from 0 to inf.
    log_scale : bool, default False
        Gives the results for log mu and log nu. The arguments are still `mu` and `nu` themselves.
    upper : array_like, optional
        Gives the probability of a count from `k` to `upper`, both included; inf means "or more".
        Where the two differ, a `k` that is no count gives NaN.

    Returns
    -------
    log_probability : float or ndarray
        The log probability.
    by_mu, by_nu : float or ndarray
        Its derivatives in `mu` and in `nu`.

    Examples
    --------
    >>> import cmpmu
    >>> log_pmf, by_mu, by_nu = cmpmu.scores([1, 5], mu=2, nu=1)
    >>> by_mu
    array([-0.5,  1.5])
    >>> cmpmu.scores([1, 5], mu=2, nu=1, log_scale=True)[1]
    array([-1.,  3.])
    >>> print(cmpmu.scores(3, mu=1, nu=0, upper=float("inf"))[0].round(4))  # log(1/8)
    -2.0794
    """
    differentiate = _core.log_scale_scores if log_scale else _core.scores
    counts, limits = as_floats(k, "k"), None
    if upper is not None:
        require_upper(limits := as_floats(upper, "upper"), counts)
    parameters = as_floats(mu, "mu"), as_floats(nu, "nu")
    log_pmf, by_mu, by_nu = differentiate(counts, *parameters, upper=limits)
    return log_pmf[()], by_mu[()], by_nu[()]


@overload
def information(
    mu: Real, nu: Real, *, log_scale: bool = False
) -> tuple[np.float64, np.float64]: ...
@overload
def information(
    mu: ArrayLike, nu: ArrayLike, *, log_scale: bool = False
) -> tuple[Floats, Floats]: ...
def information(
    mu: ArrayLike, nu: ArrayLike, *, log_scale: bool = False
) -> tuple[np.float64 | Floats, np.float64 | Floats]:
    """Return the Fisher information of one count.

    The two parameters are orthogonal, so the matrix has only these two entries.

    Parameters
    ----------
    mu : array_like
        The mean, from 0 to 1e15.
    nu : array_like
        The dispersion, from 0 to inf.
    log_scale : bool, default False
        Gives the results for log mu and log nu. The arguments are still `mu` and `nu` themselves.

    Returns
    -------
    for_mu : float or ndarray
        The information for `mu`, or NaN for invalid parameters.
    for_nu : float or ndarray
        The same for `nu`.

    Examples
    --------
    >>> import cmpmu
    >>> for_mu, for_nu = cmpmu.information(4, [0, 1])
    >>> for_mu  # one over the variance
    array([0.05, 0.25])
    """
    state = _core.solve(as_floats(mu, "mu"), as_floats(nu, "nu"), FOR_INFORMATION)
    with np.errstate(all="ignore"):  # a point mass has no variance
        if not log_scale:
            return (1 / state.variance)[()], state.information[()]
        precision = np.where(state.variance == state.mu, 1.0, state.mu / state.variance)
        for_log_nu = times(np, times(np, state.information, state.nu), state.nu)
        return (state.mu * precision)[()], for_log_nu[()]
