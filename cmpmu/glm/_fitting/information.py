"""The expected information under any kind of zeros, on which the choice of smoothness rests.

The observed information would not do: where it nears 0, REML's determinant has a pole.
"""

from functools import partial

import numpy as np
from scipy.special import expit

from ... import _core
from ..._core import Floats
from .._linalg.products import cross_product, symmetric_of
from .._predictors import DISPERSION, MEAN, ZERO
from .passes import threaded_total
from .problem import Problem

Pairs = dict[tuple[int, int], Floats]
_COUNTING = (MEAN, MEAN), (MEAN, DISPERSION), (DISPERSION, DISPERSION)


def _of_exact_counts(rows: Problem, mu: Floats, nu: Floats, logit: Floats) -> Pairs:
    """Each form is the plain one, less the zeros' part in the variance of the scores."""
    log_zero, *at_zero, _, _, _, variance, for_nu = _core.curvatures(0.0, mu, nu)
    plain, zero, zeros = [1 / variance, 0 * mu, for_nu], np.exp(log_zero), rows.family.zeros
    products = [zero * at_zero[a] * at_zero[b] for a, b in _COUNTING]
    if zeros is None:
        return dict(zip(_COUNTING, plain, strict=True))
    if zeros == "inflated":
        pi, counted, extra = expit(logit), expit(-logit), expit(logit - log_zero)
        found = {
            pair: counted * (own - extra * p)
            for pair, own, p in zip(_COUNTING, plain, products, strict=True)
        }
        found |= {
            (kind, ZERO): counted * extra * zero * at_zero[kind] for kind in (MEAN, DISPERSION)
        }
        return found | {(ZERO, ZERO): pi * counted * extra * -np.expm1(log_zero)}
    positive = np.maximum(-np.expm1(log_zero), 1e-7)  # below this, the two parts cancel
    share = (rows.highest_counts > 0) * (positive > 1e-7) / positive
    found = {
        pair: share * (own - p / positive)
        for pair, own, p in zip(_COUNTING, plain, products, strict=True)
    }
    return found | {(ZERO, ZERO): expit(logit) * expit(-logit)} if zeros == "hurdle" else found


@np.errstate(all="ignore")
def row_information(rows: Problem, params: Floats) -> Pairs:
    """Return it for pairs of linear predictors. A censored row keeps only a share."""
    curves = rows.curves(params)
    mu, nu, logit = (curve.value for curve in curves)
    found = _of_exact_counts(rows, mu, nu, logit)
    kept: Floats = np.ones(rows.size)
    if rows.upper is not None:
        kept = rows.family.kept_information(rows.y, rows.upper, mu, nu)
    # Any interval without 0 tells all about the zero part.
    roots = {
        MEAN: np.sqrt(kept),
        DISPERSION: np.sqrt(kept),
        ZERO: np.where(rows.y > 0, 1, np.sqrt(kept)),
    }
    factors = {kind: roots[kind] * curves[kind].slope for kind in rows.predictors}
    return {
        (a, b): np.nan_to_num(rows.row_weights * own * factors[a] * factors[b], posinf=0, neginf=0)
        for (a, b), own in found.items()
        if a in factors and b in factors
    }


def _chunk_information(rows: Problem, params: Floats) -> Floats:
    matrices = {kind: own.matrix for kind, own in rows.predictors.items()}
    by_row = row_information(rows, params).items()
    blocks = {(a, b): cross_product(matrices[a], own, matrices[b]) for (a, b), own in by_row}
    return symmetric_of(blocks, rows.slices, rows.layout)


def expected_information(problem: Problem, params: Floats) -> Floats:
    return threaded_total(problem, partial(_chunk_information, params=params))
