"""The solved form of a distribution: a few columns of floats, with an entry for each (mu, nu).

With the anchor m = floor(mu) and the excess g(y) = log y! - log m! - (y - m) log(m + 1),

    log p(y) = log_anchor + tilt * (y - m) - nu * g(y).

Columns stand in order of need, so that a caller pays only for the first `width` of them. Kernels
hold them as an array of the shape (width, pairs).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.int64]

MAX_MU = 1e15  # beyond it, neighbouring counts soon stop being distinct floats
HUGE_NU = 1e290  # acts as infinity, but its products stay finite
SERIES_MU = 1e-7  # below it, curvatures in mu cancel, and their limits at 0 are closer
TINY_MU = 1e-100  # below it, the first order in mu is exact


class State(NamedTuple):
    """The columns by name, as NumPy arrays or as tensors."""

    mu: Any
    nu: Any
    tilt: Any  # log lambda - nu log(m + 1)
    log_anchor: Any  # log p(m)
    variance: Any = None
    slope: Any = None  # Cov(Y, g) / variance, which is d tilt / d nu and d excess / d mu
    excess: Any = None  # E g(Y)
    information: Any = None  # for nu: the variance of g's residual on Y
    variance_mu: Any = None  # from here on, a suffix names a derivative
    slope_mu: Any = None
    slope_nu: Any = None
    information_nu: Any = None
    variance_mu_mu: Any = None
    variance_mu_nu: Any = None
    variance_nu_nu: Any = None


MU, NU, TILT, LOG_ANCHOR, VARIANCE, SLOPE, EXCESS, INFORMATION = range(8)
VARIANCE_MU, SLOPE_MU, SLOPE_NU, INFORMATION_NU = range(8, 12)
VARIANCE_MU_MU, VARIANCE_MU_NU, VARIANCE_NU_NU = range(12, 15)

FOR_PMF = LOG_ANCHOR + 1
FOR_VARIANCE = VARIANCE + 1
FOR_SCORES = EXCESS + 1
FOR_INFORMATION = INFORMATION + 1
FOR_HESSIAN = SLOPE_NU + 1
FULL = len(State._fields)
