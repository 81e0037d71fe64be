"""The PyMC distribution."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_value, check_parameters
from pymc.distributions.distribution import Discrete
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor.random.op import RandomVariable

from ..._core import MAX_MU
from ...dist._cmp_mu import cmp_mu
from ._ops import CMPMuLogMass, CMPMuLogPmf, CMPMuQuantile

_DOMAIN = "0 <= mu <= 1e15, nu >= 0"


def checked(result: Any, mu: Any, nu: Any) -> Any:
    return check_parameters(result, mu >= 0, mu <= MAX_MU, nu >= 0, msg=_DOMAIN)


class CMPMuRV(RandomVariable):
    name = "cmp_mu"
    signature = "(),()->()"
    dtype = "int64"
    _print_name = ("CMPMu", "\\operatorname{CMPMu}")

    @classmethod
    def rng_fn(cls, rng: Any, mu: Any, nu: Any, size: Any) -> np.ndarray:
        # Without a size, scipy would drop leading axes of length 1.
        shape = np.broadcast_shapes(np.shape(mu), np.shape(nu)) if size is None else tuple(size)
        return np.asarray(cmp_mu.rvs(mu, nu, size=shape, random_state=rng), np.int64)


class CMPMu(Discrete):
    """The Conway-Maxwell-Poisson distribution with mean `mu` and dispersion `nu`, for PyMC.

    Below 1, `nu` makes the counts wider than Poisson, and above 1 narrower. The variable can be
    observed or latent, and works inside `Censored`, `Truncated` and `Mixture`.

    Parameters
    ----------
    *args, **kwargs
        The variable's name, and then the parameters, as in `dist`. `observed`, `dims` and the like
        work as for any of PyMC's distributions.

    Examples
    --------
    >>> import pymc as pm
    >>> from cmpmu.integrations.pymc import CMPMu
    >>> with pm.Model():
    ...     counts = CMPMu("y", mu=pm.LogNormal("mu"), nu=pm.LogNormal("nu"), observed=[2, 3, 3])
    >>> print(pm.math.exp(pm.logp(CMPMu.dist(mu=3, nu=2.1), 3)).eval().round(4))
    0.3152
    """

    rv_op = CMPMuRV()

    @classmethod
    def dist(cls, mu: Any, nu: Any, **kwargs: Any) -> Any:
        """Return the distribution outside a model.

        Parameters
        ----------
        mu, nu : tensor_like
            The mean and the dispersion.
        **kwargs
            Options such as `shape`, as for any of PyMC's distributions.

        Returns
        -------
        TensorVariable
            The random variable, for `pm.logp`, `pm.draw`, `pm.Censored` and the like.
        """
        return super().dist([pt.as_tensor_variable(mu), pt.as_tensor_variable(nu)], **kwargs)

    # PyMC registers these as plain functions.
    def support_point(rv: Any, size: Any, mu: Any, nu: Any) -> Any:
        point = pt.floor(pt.broadcast_arrays(mu, nu)[0])
        return point if rv_size_is_none(size) else pt.full(size, point)

    def logp(value: Any, mu: Any, nu: Any) -> Any:
        return checked(CMPMuLogPmf()(value, mu, nu)[0], mu, nu)

    def logcdf(value: Any, mu: Any, nu: Any) -> Any:
        return checked(CMPMuLogMass()(0, pt.floor(value), mu, nu)[0], mu, nu)

    def logccdf(value: Any, mu: Any, nu: Any) -> Any:
        first = pt.floor(pt.cast(value, "float64")) + 1
        return checked(CMPMuLogMass()(first, np.inf, mu, nu)[0], mu, nu)

    def icdf(value: Any, mu: Any, nu: Any) -> Any:
        return check_icdf_value(CMPMuQuantile()(value, mu, nu), value)
