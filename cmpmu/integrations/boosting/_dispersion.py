"""The choice between a constant nu and trees, and the warnings for a nu at the end of its range."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import pdtrc

from ..._checks import BoundaryWarning
from ..._core import Floats
from ...dist._derivatives import information, scores
from ._constraints import CONSTRAINTS
from ._forest import Forest, Training
from ._objectives import LOG_NU_BOUNDS, DispersionObjective

# Beyond these, log nu has so little information that no tree would split.
_START_BOUNDS = np.log(0.05), np.log(200.0)
_FEW_COUNTS = 10
_TAIL = 1e-3
_LEAST_GAIN = 3.3  # in log-likelihood: the likelihood-ratio test at 1%
_LEAST_Z = 3.5  # high, since it is the largest of many sums

_TOO_WIDE = (
    "nu runs to 0{where}: the counts are more dispersed than a geometric distribution, the widest "
    "of this family. A negative binomial may fit them better"
)
_TOO_NARROW = "nu stops at its limit of 1e4{where}: the counts are almost exactly their means"
_BINARY = (
    "nu stops at its limit of 1e4: no count is above 1, so they are modelled as yes-or-no "
    "outcomes. Pass nu=1 if more exposure could give more events"
)
_TOO_RARE = (
    "the events are too rare to estimate nu, which needs counts above 1: it is set to 1, as for "
    "Poisson counts. Pass nu= to choose it yourself"
)


def _is_too_rare(objective: DispersionObjective, best_nu: float) -> bool:
    """Whether so few counts could exceed 1 that Poisson's nu fits as well as the best."""
    above_one, above_zero = (objective.weights @ pdtrc(k, objective.mu) for k in (1, 0))
    if above_one > min(_FEW_COUNTS, above_zero / 2):
        return False
    return objective.log_likelihood_at(best_nu) - objective.log_likelihood_at(1.0) < _LEAST_GAIN


def _has_too_wide_rows(objective: DispersionObjective, nu: Floats) -> bool:
    """Whether the rows that the trees find widest would fit better with a nu below 0.

    Trees stop long before the bound, where log nu has no information left. So this is a score
    test at the bound, on each number of the widest rows.
    """
    mu, least_nu = objective.mu, np.exp(LOG_NU_BOUNDS[0])
    # The variance is about 1 / nu times Poisson's, up to the geometric's 1 + mu times.
    order = np.argsort(nu * (1 + mu), kind="stable")
    score = (objective.weights * scores(objective.counts, mu, least_nu)[2])[order]
    expected = (objective.weights**2 * information(mu, least_nu)[1])[order]
    variance = np.maximum(expected.cumsum(), (score**2).cumsum())
    return bool((score.cumsum() < -_LEAST_Z * np.sqrt(variance)).any())


def _has_too_long_tail(objective: DispersionObjective) -> bool:
    """Whether far too many counts lie beyond a geometric distribution's 99.9% quantile.

    The score test misses this where a few huge counts make up most of its variance.
    """
    is_beyond = objective.counts * np.log1p(1 / objective.mu) > -np.log(_TAIL)
    is_clear = pdtrc(max(is_beyond.sum() - 1, 0), _TAIL * len(is_beyond)) < 1e-5
    return bool(is_clear and np.average(is_beyond, weights=objective.weights) > 5 * _TAIL)


def _bound_message(
    objective: DispersionObjective, constant: float, by_count: Floats | None
) -> str | None:
    """Describe the bound that log nu reaches, or that nu does in its held-out values."""
    low, high = LOG_NU_BOUNDS
    if constant == high:
        is_binary = objective.counts.max() <= 1 and objective.counts.min() == 0
        return _BINARY if is_binary else _TOO_NARROW.format(where="")
    if constant == low and by_count is None:
        return _TOO_WIDE.format(where="")
    is_too_wide = constant == low or _has_too_long_tail(objective)
    if is_too_wide or (by_count is not None and _has_too_wide_rows(objective, by_count)):
        return _TOO_WIDE.format(where=" in some rows")
    if by_count is not None and by_count.max() >= np.exp(high):
        return _TOO_NARROW.format(where=" in some rows")
    return None


class Dispersion(NamedTuple):
    constant: float  # the best single nu
    forest: Forest
    widening: float = 0.0


def fit_dispersion(
    training: Training, objective: DispersionObjective, params: dict[str, Any] | None
) -> Dispersion:
    """Return a constant nu. With `params`, add a widening and trees if they predict better."""
    constant = log_nu = objective.best_log_nu()
    nu, forest, by_count = float(np.exp(constant)), training.constant(np.nan), None
    if _is_too_rare(objective, nu):
        warnings.warn(_TOO_RARE, BoundaryWarning, stacklevel=3)
        return Dispersion(1.0, forest)
    # Through the mean, a widening would bring in the columns that constraints keep out.
    is_free = params is not None and not any(name in params for name in CONSTRAINTS)
    if is_free and (widened := objective.widened()).widening:
        best = widened.best_log_nu()
        gain = widened.log_likelihood_at(widened.nu_at(best)) - objective.log_likelihood_at(nu)
        if gain > _LEAST_GAIN:
            objective, log_nu, forest = widened, best, training.constant(best)
            by_count = widened.nu_at(best)
    if params is not None and training.folds.splits:
        objective = replace(objective, start=float(np.clip(log_nu, *_START_BOUNDS)))
        grown = training.grow(objective, params, "nu")
        judge = objective.on(np.flatnonzero(training.folds.times_held_out))
        is_better = grown.log_likelihood > judge.log_likelihood_at(judge.nu_at(log_nu))
        if grown.forest.rounds and (is_better or training.patience is None):
            forest, objective = grown.forest, judge
            by_count = judge.nu_at(grown.out_of_fold[judge.row_of_count])
    if message := _bound_message(objective, constant, by_count):
        warnings.warn(message, BoundaryWarning, stacklevel=3)
    return Dispersion(nu, forest, objective.widening)
