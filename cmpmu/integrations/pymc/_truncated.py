"""What `pm.Truncated` makes of the distribution.

PyMC's general form would take the float type of `icdf`, and invert a cdf that rounds to 0 or 1
in the tails.
"""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_value, check_parameters
from pymc.distributions.distribution import Discrete
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.truncated import _truncated
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike
from pytensor.tensor import TensorVariable as Tensor
from pytensor.tensor.random.op import RandomVariable

from ..._core import Floats
from ..._core.state import Integers
from . import _interval
from ._distribution import CMPMuRV, checked
from ._ops import CMPMuIntervalQuantile, CMPMuLogMass, CMPMuLogPmf


def _conditioned(log_part: Tensor, mu: Tensor, nu: Tensor, first: Tensor, last: Tensor) -> Tensor:
    """Return the log probability of a part of the interval, given the interval."""
    log_total = CMPMuLogMass()(first, last, mu, nu)[0]
    result = pt.switch(pt.isneginf(log_part), -np.inf, log_part - log_total)
    return check_parameters(checked(result, mu, nu), first <= last, msg="lower <= upper")


class TruncatedCMPMuRV(RandomVariable):
    name = "cmp_mu_truncated"
    signature = "(),(),(),()->()"
    dtype = "int64"
    _print_name = ("TruncatedCMPMu", "\\operatorname{TruncatedCMPMu}")

    @classmethod
    def rng_fn(
        cls,
        rng: np.random.Generator,
        mu: Floats,
        nu: Floats,
        first: Floats,
        last: Floats,
        size: tuple[int, ...] | None,
    ) -> Integers:
        shape = np.broadcast(mu, nu, first, last).shape if size is None else tuple(size)
        return _interval.sample(rng, shape, first, last, mu, nu)


class TruncatedCMPMu(Discrete):
    """The counts from `first` to `last`, both included. Only `last` may be infinite."""

    rv_op = TruncatedCMPMuRV()

    # PyMC registers these as plain functions.
    def support_point(
        rv: Tensor, size: Variable, mu: Tensor, nu: Tensor, first: Tensor, last: Tensor
    ) -> Tensor:
        point = pt.clip(pt.floor(pt.broadcast_arrays(mu, nu)[0]), first, last)
        return point if rv_size_is_none(size) else pt.full(size, point)

    def logp(value: Tensor, mu: Tensor, nu: Tensor, first: Tensor, last: Tensor) -> Tensor:
        is_outside = pt.lt(value, first) | pt.gt(value, last)
        log_pmf = pt.switch(is_outside, -np.inf, CMPMuLogPmf()(value, mu, nu)[0])
        return _conditioned(log_pmf, mu, nu, first, last)

    def logcdf(value: Tensor, mu: Tensor, nu: Tensor, first: Tensor, last: Tensor) -> Tensor:
        end = pt.minimum(pt.floor(value), last)
        return _conditioned(CMPMuLogMass()(first, end, mu, nu)[0], mu, nu, first, last)

    def logccdf(value: Tensor, mu: Tensor, nu: Tensor, first: Tensor, last: Tensor) -> Tensor:
        start = pt.maximum(pt.floor(pt.cast(value, "float64")) + 1, first)
        return _conditioned(CMPMuLogMass()(start, last, mu, nu)[0], mu, nu, first, last)

    def icdf(value: Tensor, mu: Tensor, nu: Tensor, first: Tensor, last: Tensor) -> Tensor:
        return check_icdf_value(CMPMuIntervalQuantile()(value, first, last, mu, nu), value)


@_truncated.register(CMPMuRV)
@_truncated.register(TruncatedCMPMuRV)
def _truncate(
    op: RandomVariable,
    lower: TensorLike | None,
    upper: TensorLike | None,
    size: TensorLike | None,
    rng: Variable,
    own_size: Variable,
    mu: Tensor,
    nu: Tensor,
    first: Tensor | float = 0.0,
    last: Tensor | float = np.inf,
) -> Tensor:
    if lower is not None:
        first = pt.maximum(first, pt.ceil(pt.cast(pt.as_tensor(lower), "float64")))
    if upper is not None:
        last = pt.minimum(last, pt.floor(pt.cast(pt.as_tensor(upper), "float64")))
    if size is None and not rv_size_is_none(own_size):
        mu = pt.broadcast_to(mu, own_size)
    ends = [pt.cast(pt.as_tensor(end), "float64") for end in (first, last)]
    return TruncatedCMPMu.dist([mu, nu, *ends], size=size)
