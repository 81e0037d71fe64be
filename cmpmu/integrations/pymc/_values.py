"""What the PyTensor operators compute, from arrays of one shape.

A derivative that is not finite becomes 0. It belongs to a branch that PyMC discards, where a
NaN would still spoil the sum.
"""

from collections.abc import Sequence

import numpy as np

from ... import _core
from ..._core import Floats
from ...dist._cmp_mu import cmp_mu
from ._interval import log_mass_terms


def _finite(slopes: Sequence[Floats]) -> list[Floats]:
    return [np.where(np.isfinite(slope), slope, 0.0) for slope in slopes]


def _terms(inputs: Sequence[Floats], order: int) -> list[Floats]:
    """The inputs are a count, or the two ends of an interval, and then mu and nu."""
    first, *last, mu, nu = inputs
    if last:
        return log_mass_terms(first, last[0], mu, nu, order)
    return (_core.scores if order == 1 else _core.curvatures)(first, mu, nu)


def log_prob_with_slopes(*inputs: Floats) -> list[Floats]:
    value, *slopes = _terms(inputs, order=1)
    return [value, *_finite(slopes)]


def log_prob_curvatures(*inputs: Floats) -> list[Floats]:
    """Return the derivatives by mu mu, mu nu and nu nu."""
    return _finite(_terms(inputs, order=2)[3:6])


def quantile(q: Floats, mu: Floats, nu: Floats) -> list[Floats]:
    return [np.maximum(cmp_mu.ppf(q, mu, nu), 0.0)]  # scipy puts the quantile 0 at -1
