"""A mixture's log pmf and its gradient, from those of its components."""

import math

import numpy as np

from .jit import kernel
from .state import Floats


@kernel
def _mix(
    log_p: Floats, logits: Floats, slopes: Floats, most: float, scratch: Floats, out: Floats
) -> None:
    by_first, by_second, by_logit = slopes[0], slopes[1], slopes[2]
    for row in range(log_p.shape[0]):
        top_logit = -math.inf
        top_term = -math.inf
        for j in range(log_p.shape[1]):
            top_logit = max(top_logit, np.float64(logits[row, j]))
            top_term = max(top_term, np.float64(logits[row, j]) + log_p[row, j])
        if top_term == -math.inf:  # no component can give this count
            top_term = 0.0

        weights = 0.0
        terms = 0.0
        for j in range(log_p.shape[1]):
            logit = np.float64(logits[row, j])
            scratch[0, j] = math.exp(logit - top_logit)
            scratch[1, j] = math.exp(logit + log_p[row, j] - top_term)
            weights += scratch[0, j]
            terms += scratch[1, j]
        out[row] = top_term - top_logit + math.log(terms / weights)

        for j in range(log_p.shape[1]):
            responsibility = scratch[1, j] / terms
            by_logit[row, j] = responsibility - scratch[0, j] / weights
            # Beside a point mass a slope overflows, and 0 times inf would be NaN.
            by_first[row, j] = responsibility * min(max(by_first[row, j], -most), most)
            by_second[row, j] = responsibility * min(max(by_second[row, j], -most), most)


def mixture_scores(scores: list[Floats], logits: Floats) -> tuple[Floats, Floats]:
    """Mix what `scores` gave for components on a last axis, whose weights are softmax(`logits`).

    Return the log pmf. Also return its derivatives in the components' two parameters and in the
    logits, stacked on a first axis.
    """
    log_p, by_first, by_second = scores
    count = logits.shape[-1]
    slopes = np.empty((3, *logits.shape), log_p.dtype)
    slopes[0] = by_first
    slopes[1] = by_second
    out = np.empty(logits.shape[:-1], log_p.dtype)
    most = float(np.finfo(log_p.dtype).max)
    rows = [np.ascontiguousarray(array).reshape(-1, count) for array in (log_p, logits)]
    _mix(
        rows[0], rows[1], slopes.reshape(3, -1, count), most, np.empty((2, count)), out.reshape(-1)
    )
    return out, slopes


@kernel
def _add_geometric(
    y: Floats,
    log_mu: Floats,
    shape: Floats,
    least_share: float,
    share_span: float,
    most: float,
    log_p: Floats,
    by_log_mu: Floats,
    by_log_nu: Floats,
    by_shape: Floats,
) -> None:
    for row in range(y.size):
        if math.isnan(by_log_mu[row]):  # no count, or no valid parameters
            by_shape[row, :] = math.nan
            continue
        mu = math.exp(np.float64(log_mu[row]))
        geometric = -math.log1p(mu)
        if y[row] > 0.0:
            geometric += y[row] * (-math.log1p(1.0 / mu) if mu > 1.0 else log_mu[row] + geometric)
        output = np.float64(shape[row, 1])
        odds = max(output, 0.0) + math.log1p(math.exp(-abs(output)))  # softplus
        share = least_share + share_span * (1.0 - 1.0 / (1.0 + odds))

        top = max(np.float64(log_p[row]), geometric)
        if top == -math.inf:  # a positive count at a mean of 0
            top = 0.0
        main_term = (1.0 - share) * math.exp(log_p[row] - top)
        geometric_term = share * math.exp(geometric - top)
        total = main_term + geometric_term
        log_p[row] = top + math.log(total)

        responsibility = geometric_term / total
        main_by_log_mu = main_term / total * min(max(by_log_mu[row], -most), most)
        by_log_mu[row] = main_by_log_mu + responsibility * (y[row] - mu) / (1.0 + mu)
        by_shape[row, 0] = main_term / total * min(max(by_log_nu[row], -most), most)
        by_share = (responsibility - share) / (share * (1.0 - share))
        by_shape[row, 1] = by_share * share_span * -math.expm1(-odds) / (1.0 + odds) ** 2


def robust_scores(
    scores: list[Floats], y: Floats, log_mu: Floats, shape: Floats, shares: tuple[float, float]
) -> tuple[Floats, Floats, Floats]:
    """Mix what `scores` gave in logs with the geometric distribution of the same mean.

    The last axis of `shape` has log nu, and a number whose softplus is the odds that place the
    geometric's share between the two `shares`. Return the log pmf, and its derivatives in `log_mu`
    and in `shape`.
    """
    log_p, by_log_mu, by_log_nu = (score.ravel() for score in scores)
    by_shape = np.empty(shape.shape, log_p.dtype)
    _add_geometric(
        y.ravel().astype(np.float64),
        log_mu.ravel(),
        np.ascontiguousarray(shape).reshape(-1, 2),
        shares[0],
        shares[1] - shares[0],
        float(np.finfo(log_p.dtype).max),
        log_p,
        by_log_mu,
        by_log_nu,
        by_shape.reshape(-1, 2),
    )
    return log_p.reshape(y.shape), by_log_mu.reshape(y.shape), by_shape
