"""The log pmf and its derivatives."""

import math

import torch
from torch import Tensor

from ..._core.formulas import times
from ..._core.state import SERIES_MU, State
from .nodes import combine, excess, product
from .solver import tiny_mu


def count_terms(
    y: Tensor, s: State, logs: bool, order: int, shift: Tensor | None = None
) -> list[Tensor]:
    """Return the terms of the count y + shift, whose sum float32 may not hold."""
    anchor, gap = s.mu.floor(), y - s.mu
    step = y - anchor
    if shift is not None:
        y, gap, step = y + shift, gap + shift, step + shift
    g = excess(step, anchor)
    value = (s.log_anchor + combine(step, g, s.nu, s.tilt)).clamp(max=0)
    by_nu = torch.addcmul(s.excess - g, s.slope, gap)
    precision = relative_precision(s)
    if logs:
        by_mu, by_nu = product(gap, precision), product(by_nu, s.nu)
    else:
        by_mu = torch.where(y == 0, -precision, product(gap, s.variance.reciprocal()))
    if order == 1:
        return [value, by_mu, by_nu]
    return [value, by_mu, by_nu, *second_order(gap, by_mu, by_nu, s, logs)]


def relative_precision(s: State) -> Tensor:
    return (s.mu / s.variance).masked_fill(s.mu < tiny_mu(s.mu.dtype), 1)


def second_order(gap: Tensor, by_mu: Tensor, by_nu: Tensor, s: State, logs: bool) -> list[Tensor]:
    cross, by_nu_nu = times(torch, gap, s.slope_mu), gap * s.slope_nu - s.information
    if logs:
        by_mu_mu = by_mu - relative_precision(s) * (s.mu + by_mu * s.variance_mu)
        cross, by_nu_nu = times(torch, cross * s.mu, s.nu), by_nu + times(torch, by_nu_nu, s.nu**2)
    else:
        by_mu_mu = -(1 + by_mu * s.variance_mu) / s.variance
        by_mu_mu = torch.where((gap == -s.mu) & _needs_series(s.mu), 2 ** (1 - s.nu) - 1, by_mu_mu)
    return [by_mu_mu, cross, by_nu_nu]


def _needs_series(mu: Tensor) -> Tensor:
    return mu < (SERIES_MU if mu.dtype == torch.float64 else 1e-3)


def truncation_terms(s: State, logs: bool, order: int) -> list[Tensor]:
    """Return -log P(Y > 0) and its derivatives."""
    log_zero, by_mu, by_nu, *second = count_terms(torch.zeros_like(s.mu), s, logs, order)
    positive = -torch.expm1(log_zero)
    changes = [by_mu, by_nu]
    if second:
        products = by_mu * by_mu, by_mu * by_nu, by_nu * by_nu
        changes += [own + product / positive for own, product in zip(second, products, strict=True)]
    odds = log_zero.exp() / positive
    changes = [-positive.log(), *(torch.where(odds == 0, 0.0, odds * change) for change in changes)]
    at_tiny = [-s.tilt, -1.0 if logs else -1 / s.mu, 0.0, 0.0 if logs else s.mu**-2, 0.0, 0.0]
    is_tiny = s.mu < tiny_mu(s.mu.dtype)
    return [torch.where(is_tiny, *pair) for pair in zip(at_tiny, changes, strict=False)]


def _condition_on_positive(
    terms: list[Tensor], y: Tensor, s: State, logs: bool, order: int
) -> list[Tensor]:
    value, by_mu, *rest = map(torch.add, terms, truncation_terms(s, logs, order))
    value = torch.where(terms[0] == -math.inf, -math.inf, value.clamp(max=0))
    # At a small mean, log p(1) and log P(Y > 0) cancel: take the first order in mu.
    is_series, slope = (y == 1) & _needs_series(s.mu), -(2**-s.nu)
    limit = slope * s.mu
    return [
        torch.where(is_series, limit, value),
        torch.where(is_series, limit if logs else slope, by_mu),
        *rest,
    ]


def log_prob_terms(y: Tensor, s: State, logs: bool, form: str, order: int) -> list[Tensor]:
    """Return log p(y) and its two first derivatives, or else its three second ones."""
    terms, positive = count_terms(y, s, logs, order), form != "log_prob"
    if positive:
        terms = _condition_on_positive(terms, y, s, logs, order)
    is_unknown = y.isnan() | s.tilt.isnan()
    # The fraction of an infinite count is NaN.
    is_undefined = (y < int(positive)) | (y.frac() != 0) | is_unknown
    kept = [term.masked_fill(is_undefined, math.nan) for term in terms[-3:]]
    if order == 1:
        kept[0] = kept[0].masked_fill(is_undefined ^ is_unknown, -math.inf)
    if form == "hurdle_log_prob":
        kept = [torch.where((y == 0) & ~is_unknown, 0.0, term) for term in kept]
    return kept
