"""The zero-inflated and hurdle forms. PyMC's own are mixtures, which lose the far upper tail."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike
from pytensor.tensor import TensorVariable as Tensor
from pytensor.tensor.random.op import RandomVariable

from ..._core import Floats
from ..._core.state import Integers
from ...dist._zero_modified import hurdle_cmp_mu, zi_cmp_mu
from ._distribution import checked
from ._ops import CMPMuLogMass


class ZeroInflatedCMPMuRV(RandomVariable):
    name = "zero_inflated_cmp_mu"
    signature = "(),(),()->()"
    dtype = "int64"
    _print_name = ("ZeroInflatedCMPMu", "\\operatorname{ZeroInflatedCMPMu}")
    _family: Any = zi_cmp_mu

    @classmethod
    def rng_fn(
        cls,
        rng: np.random.Generator,
        psi: Floats,
        mu: Floats,
        nu: Floats,
        size: tuple[int, ...] | None,
    ) -> Integers:
        shape = np.broadcast(psi, mu, nu).shape if size is None else tuple(size)
        return np.asarray(cls._family.rvs(mu, nu, 1 - psi, size=shape, random_state=rng), np.int64)


class HurdleCMPMuRV(ZeroInflatedCMPMuRV):
    name = "hurdle_cmp_mu"
    _print_name = ("HurdleCMPMu", "\\operatorname{HurdleCMPMu}")
    _family = hurdle_cmp_mu


def _log_mass(
    first: Tensor, last: Tensor, psi: Tensor, mu: Tensor, nu: Tensor, least: int
) -> Tensor:
    """Return log P(first <= Y <= last), where the counting part starts at `least`."""
    counted = CMPMuLogMass()(pt.maximum(first, least), last, mu, nu)[0]
    if least:
        counted -= CMPMuLogMass()(least, np.inf, mu, nu)[0]
    # Each branch gets a harmless argument where it is not taken, so that no gradient is NaN.
    has_zero = pt.le(first, 0) & pt.ge(last, 0)
    total = pt.switch(has_zero, 1 - psi + psi * pt.exp(counted), psi)
    result = pt.log(total) + pt.switch(has_zero, 0, counted)
    return check_parameters(checked(result, mu, nu), psi >= 0, psi <= 1, msg="0 <= psi <= 1")


def _floor(value: Tensor) -> Tensor:
    return pt.floor(pt.cast(value, "float64"))


def _whole(value: Tensor, log_p: Tensor) -> Tensor:
    return pt.switch(pt.eq(_floor(value), value), log_p, -np.inf)


def _point(size: Variable, psi: Tensor, mu: Tensor, nu: Tensor, least: int) -> Tensor:
    psi, mu, _ = pt.broadcast_arrays(psi, mu, nu)
    point = pt.switch(psi < 0.5, 0, pt.maximum(pt.floor(mu), least))
    return point if rv_size_is_none(size) else pt.full(size, point)


class _WithZeros(Discrete):
    @classmethod
    def dist(cls, psi: TensorLike, mu: TensorLike, nu: TensorLike, **kwargs: Any) -> Tensor:
        """Return the distribution outside a model.

        Parameters
        ----------
        psi : tensor_like
            The probability of the counting part.
        mu, nu : tensor_like
            The mean and the dispersion of the underlying `CMPMu`.
        **kwargs
            Options such as `shape`, as for any of PyMC's distributions.

        Returns
        -------
        TensorVariable
            The random variable, for `pm.logp`, `pm.draw`, `pm.Censored` and the like.
        """
        return super().dist([pt.as_tensor_variable(own) for own in (psi, mu, nu)], **kwargs)


class ZeroInflatedCMPMu(_WithZeros):
    """A `CMPMu` count with probability `psi`, and otherwise an extra zero.

    As in `pm.ZeroInflatedPoisson`, `psi` is the counting part's share. `zi_cmp_mu` has `pi`, which
    is 1 - `psi`.

    Parameters
    ----------
    *args, **kwargs
        The variable's name, and then the parameters, as in `dist`. `observed`, `dims` and the like
        work as for any of PyMC's distributions.

    Examples
    --------
    >>> import pymc as pm
    >>> from cmpmu.integrations.pymc import ZeroInflatedCMPMu
    >>> counts = ZeroInflatedCMPMu.dist(psi=0.75, mu=3, nu=2.1)
    >>> print(pm.math.exp(pm.logp(counts, 0)).eval().round(4))
    0.2558
    """

    rv_op = ZeroInflatedCMPMuRV()

    # PyMC registers these as plain functions.
    def support_point(rv: Tensor, size: Variable, psi: Tensor, mu: Tensor, nu: Tensor) -> Tensor:
        return _point(size, psi, mu, nu, least=0)

    def logp(value: Tensor, psi: Tensor, mu: Tensor, nu: Tensor) -> Tensor:
        return _whole(value, _log_mass(_floor(value), _floor(value), psi, mu, nu, least=0))

    def logcdf(value: Tensor, psi: Tensor, mu: Tensor, nu: Tensor) -> Tensor:
        return _log_mass(0, _floor(value), psi, mu, nu, least=0)

    def logccdf(value: Tensor, psi: Tensor, mu: Tensor, nu: Tensor) -> Tensor:
        return _log_mass(_floor(value) + 1, np.inf, psi, mu, nu, least=0)


class HurdleCMPMu(_WithZeros):
    """A positive `CMPMu` count with probability `psi`, and otherwise zero.

    As in `pm.HurdlePoisson`, `mu` is the mean before truncation.

    Parameters
    ----------
    *args, **kwargs
        The variable's name, and then the parameters, as in `dist`. `observed`, `dims` and the like
        work as for any of PyMC's distributions.

    Examples
    --------
    >>> import pymc as pm
    >>> from cmpmu.integrations.pymc import HurdleCMPMu
    >>> counts = HurdleCMPMu.dist(psi=0.75, mu=3, nu=2.1)
    >>> print(pm.math.exp(pm.logp(counts, 0)).eval().round(4))
    0.25
    """

    rv_op = HurdleCMPMuRV()

    # PyMC registers these as plain functions.
    def support_point(rv: Tensor, size: Variable, psi: Tensor, mu: Tensor, nu: Tensor) -> Tensor:
        return _point(size, psi, mu, nu, least=1)

    def logp(value: Tensor, psi: Tensor, mu: Tensor, nu: Tensor) -> Tensor:
        return _whole(value, _log_mass(_floor(value), _floor(value), psi, mu, nu, least=1))

    def logcdf(value: Tensor, psi: Tensor, mu: Tensor, nu: Tensor) -> Tensor:
        return _log_mass(0, _floor(value), psi, mu, nu, least=1)

    def logccdf(value: Tensor, psi: Tensor, mu: Tensor, nu: Tensor) -> Tensor:
        return _log_mass(_floor(value) + 1, np.inf, psi, mu, nu, least=1)
