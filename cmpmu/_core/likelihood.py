"""The log pmf and its derivatives in (mu, nu)."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import state as col
from .evaluate import evaluate
from .jit import kernel
from .state import Floats, Integers
from .weights import combine, excess, is_count, log_probability

SERIES_MU = 1e-8  # below it, the curvature in mu at y = 0 cancels and its limit is closer


@kernel
def _log_pmf(values: Floats, rows: Floats, index: Integers, out: Floats) -> None:
    for i in range(values.size):
        y, row = values[i], rows[index[i]]
        if math.isnan(y) or math.isnan(row[col.TILT]):
            out[0, i] = math.nan
        else:
            out[0, i] = log_probability(y, row) if is_count(y) else -math.inf


@kernel
def _derivatives(values: Floats, rows: Floats, index: Integers, out: Floats, logs: bool) -> None:
    for i in range(values.size):
        y, row = values[i], rows[index[i]]
        mu, nu, variance = row[col.MU], row[col.NU], row[col.VARIANCE]
        if not is_count(y) or math.isnan(variance):
            for j in range(out.shape[0]):
                out[j, i] = math.nan
            if not (math.isnan(y) or math.isnan(variance)):
                out[0, i] = -math.inf
            continue
        anchor = np.floor(mu)
        g, gap = excess(y - anchor, anchor), y - mu
        out[0, i] = min(row[col.LOG_ANCHOR] + combine(y - anchor, g, nu, row[col.TILT]), 0.0)

        by_nu = row[col.SLOPE] * gap - (g - row[col.EXCESS])
        precision = 1.0 if mu < col.TINY_MU else mu / variance
        if logs:
            by_mu = gap * precision if gap != 0.0 else 0.0
            by_nu = by_nu * nu if by_nu != 0.0 else 0.0
        elif y == 0.0:
            by_mu = -precision
        else:
            by_mu = gap / variance if gap != 0.0 else 0.0
        out[1, i], out[2, i] = by_mu, by_nu
        if out.shape[0] == 3:
            continue

        cross = gap * row[col.SLOPE_MU] if gap != 0.0 else 0.0
        by_nu_nu = gap * row[col.SLOPE_NU] - row[col.INFORMATION]
        if logs:
            out[3, i] = by_mu - precision * (mu + by_mu * row[col.VARIANCE_MU])
            out[4, i] = cross * mu * nu if cross != 0.0 else 0.0
            out[5, i] = by_nu + (by_nu_nu * nu * nu if by_nu_nu != 0.0 else 0.0)
        else:
            out[3, i] = -(1.0 + by_mu * row[col.VARIANCE_MU]) / variance
            if y == 0.0 and mu < SERIES_MU:
                out[3, i] = 2.0 ** (1.0 - nu) - 1.0
            out[4, i], out[5, i] = cross, by_nu_nu
        out[6, i], out[7, i] = variance, row[col.INFORMATION]


def log_pmf(y: ArrayLike, mu: ArrayLike, nu: ArrayLike, **settings: Any) -> Floats:
    """Return log p(y): -inf where y is no count, NaN where a parameter is invalid."""
    return evaluate(_log_pmf, y, mu, nu, width=col.FOR_PMF, **settings)[0]


def scores(y: ArrayLike, mu: ArrayLike, nu: ArrayLike, *, logs: bool = False, **settings: Any) -> list[Floats]:
    """Return log p(y) and its derivatives in (mu, nu), or in their logs if given as logs."""
    return evaluate(_derivatives, y, mu, nu, logs, width=col.FOR_SCORES, outputs=3, logs=logs, **settings)


def curvatures(y: ArrayLike, mu: ArrayLike, nu: ArrayLike, *, logs: bool = False, **settings: Any) -> list[Floats]:
    """Return `scores`, the second derivatives (mu mu, mu nu, nu nu), the variance, and the
    information for nu."""
    return evaluate(_derivatives, y, mu, nu, logs, width=col.FOR_HESSIAN, outputs=8, logs=logs, **settings)
