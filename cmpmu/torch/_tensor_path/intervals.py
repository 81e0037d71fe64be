"""The log probability of an interval of counts, and its derivatives."""

import math

import torch
from torch import Tensor

from ..._core.nodes import WINDOW_DROP
from ..._core.state import State
from .likelihood import (
    count_terms,
    log_prob_terms,
    relative_precision,
    second_order,
    truncation_terms,
)
from .nodes import excess, place_nodes, product, reach, tilt_at

_PAIRS = (0, 0), (0, 1), (1, 1)  # of the parameters, in the order of the second derivatives


def _run_terms(
    side: float, end: Tensor, is_beyond: Tensor, room: Tensor, s: State, logs: bool, order: int
) -> list[Tensor]:
    """Return the terms of the counts from `end`, or the one beyond it, to `room` steps further."""
    anchor, shift = s.mu.floor(), side * is_beyond.to(end.dtype)
    value, *scores = count_terms(end, s, logs, 1, shift)
    start, step = end + shift, (end - anchor) + shift
    tilt = tilt_at(step, anchor, s.nu, s.tilt)
    drift = tilt_at(step, anchor, torch.ones_like(s.nu), s.slope)
    has_more = (value >= -1e20) & (s.nu <= 1e25) & (room > 0)
    length = reach(side, WINDOW_DROP, start, s.nu, tilt).minimum(room).where(has_more, 0)
    zeros = torch.zeros_like(length)
    steps, rule = place_nodes(*((zeros, length) if side > 0 else (-length, zeros)), start)
    g = excess(steps, start[..., None])
    log_weights = (tilt[..., None] * steps - s.nu[..., None] * g).masked_fill(steps == 0, 0)
    weights = rule * log_weights.exp()
    mass = weights.sum(-1)
    shares = weights / mass[..., None]

    # How each node's two scores differ from the first count's, and the units of those differences.
    changes = steps, product(steps, drift[..., None]) - g
    units = (relative_precision(s), s.nu) if logs else (1 / s.variance, torch.ones_like(s.nu))
    means = [(shares * change).sum(-1) for change in changes]
    scores = [score + product(*pair) for score, *pair in zip(scores, means, units, strict=True)]
    terms = [value + mass.log(), *scores]
    if order == 1:
        return terms
    gaps = [change - mean[..., None] for change, mean in zip(changes, means, strict=True)]
    own = second_order((end - s.mu) + shift + means[0], scores[0], scores[1], s, logs)
    for (a, b), curvature in zip(_PAIRS, own, strict=True):
        covariance = (shares * gaps[a] * gaps[b]).sum(-1)
        terms.append(curvature + product(product(covariance, units[a]), units[b]))
    return terms


def _unlogged(terms: list[Tensor], exists: Tensor) -> list[Tensor]:
    mass = terms[0].exp().where(exists & (terms[0] > -math.inf), 0)
    p, scores = mass.where(terms[1].isfinite(), 0), terms[1:3]
    slopes = [product(p, score) for score in scores]
    pairs = zip(_PAIRS, terms[3:], strict=False)
    return [
        mass,
        *slopes,
        *(product(p, own) + product(slopes[a], scores[b]) for (a, b), own in pairs),
    ]


def _log_complement(outside: list[Tensor]) -> list[Tensor]:
    first, second = ([q / (outside[0] - 1) for q in own] for own in (outside[1:3], outside[3:]))
    pairs = zip(_PAIRS, second, strict=False)
    return [torch.log1p(-outside[0]), *first, *(own - first[a] * first[b] for (a, b), own in pairs)]


def interval_terms(
    first: Tensor, last: Tensor, s: State, logs: bool, form: str, order: int
) -> list[Tensor]:
    """As `log_prob_terms`. Every row takes a run upwards and one downwards, to use or to drop."""
    lowest = int(form != "log_prob")
    first = first.masked_fill((first == 0) & (last >= 1), lowest)
    is_whole = (first.frac() == 0) & (last == last.floor())
    is_valid = is_whole & (first >= 0) & (last > first) & ~s.tilt.isnan()
    centre, width = (s.mu + 0.5).floor().clamp(min=lowest), last - first
    holds_much = (first <= centre) & (last >= centre) & (width * width >= s.variance)
    has_above, has_below = last < math.inf, first > lowest

    finite_last = last.where(has_above, first)
    room_above = width.masked_fill(holds_much, math.inf)
    room_below = torch.where(holds_much, first - 1 - lowest, width.minimum(finite_last))
    runs = [
        _run_terms(
            1.0, finite_last.where(holds_much, first), holds_much, room_above, s, logs, order
        ),
        _run_terms(
            -1.0, first.where(holds_much, finite_last), holds_much, room_below, s, logs, order
        ),
    ]
    if lowest:
        changes = truncation_terms(s, logs, order)
        changes[0] = changes[0].clamp(max=torch.finfo(first.dtype).max)  # at a mean of 0
        runs = [list(map(torch.add, run, changes)) for run in runs]
    outside = list(map(torch.add, _unlogged(runs[0], has_above), _unlogged(runs[1], has_below)))
    wide = [
        torch.where(holds_much, rest, torch.where(last < centre, below, above))
        for rest, above, below in zip(_log_complement(outside), *runs, strict=True)
    ]
    pairs = zip(log_prob_terms(first, s, logs, form, order), wide[-3:], strict=True)
    return [torch.where(first == last, one, many.where(is_valid, math.nan)) for one, many in pairs]
