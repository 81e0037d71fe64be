"""The log-likelihood of a count, exact or censored, and its derivatives in (mu, nu)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import state as col
from .derivatives import LOG_2, first_order, second_order, truncation_terms
from .evaluate import evaluate
from .intervals import with_intervals
from .jit import inlined, kernel
from .lanes import LANES, Lanes, any_lane, at_most, load, store, where
from .lanes.elementary import exp
from .state import Floats
from .weights import is_count, log_probability


@inlined
def _off_support(y: Lanes, tilt: Lanes) -> Lanes:
    """Return the log pmf of what is no count, or has no valid parameters."""
    return where((y != y) | (tilt != tilt), math.nan, -math.inf)


@kernel
def _log_pmf(values: Floats, columns: Floats, out: Floats) -> None:
    for i in range(0, values.size, LANES):
        y, mu, nu = load(values, 0, i), load(columns, col.MU, i), load(columns, col.NU, i)
        tilt = load(columns, col.TILT, i)
        value = log_probability(y, mu, nu, tilt, load(columns, col.LOG_ANCHOR, i))
        store(out, 0, i, where(is_count(y) & (tilt == tilt), value, _off_support(y, tilt)))


@kernel
def _derivatives(values: Floats, columns: Floats, out: Floats, logs: bool) -> None:
    for i in range(0, values.size, LANES):
        y, tilt = load(values, 0, i), load(columns, col.TILT, i)
        is_defined = is_count(y) & (tilt == tilt)
        value, by_mu, by_nu = first_order(y, columns, i, logs)
        store(out, 0, i, where(is_defined, value, _off_support(y, tilt)))
        store(out, 1, i, where(is_defined, by_mu, math.nan))
        store(out, 2, i, where(is_defined, by_nu, math.nan))
        if out.shape[0] > 3:
            moments = load(columns, col.VARIANCE, i), load(columns, col.INFORMATION, i)
            gap = y - load(columns, col.MU, i)
            terms = second_order(gap, by_mu, by_nu, columns, i, logs) + moments
            for j in range(len(terms)):
                store(out, 3 + j, i, where(is_defined, terms[j], math.nan))


@kernel
def _condition_on_positive(
    values: Floats, columns: Floats, out: Floats, logs: bool, skip_zeros: bool
) -> None:
    """Take log P(Y > 0), and its derivatives, off what `_derivatives` wrote."""
    for i in range(0, values.size, LANES):
        y, mu, tilt = load(values, 0, i), load(columns, col.MU, i), load(columns, col.TILT, i)
        is_zero, is_tiny = (y == 0.0) & (tilt == tilt), mu < col.TINY_MU
        changes = truncation_terms(columns, i, logs, out.shape[0] > 3)

        value = load(out, 0, i)
        value += where(value > -math.inf, changes[0], 0.0)
        value = where(is_tiny & (y == 1.0) & (tilt == tilt), 0.0, at_most(value, 0.0))
        store(out, 0, i, where(is_zero, 0.0 if skip_zeros else -math.inf, value))
        for j in range(1, min(out.shape[0], 6)):
            changed = load(out, j, i) + changes[j]
            store(out, j, i, where(is_zero, 0.0 if skip_zeros else math.nan, changed))

        cancels = (y == 1.0) & (mu < col.SERIES_MU) & (tilt == tilt)
        if any_lane(cancels):
            limit = -exp(-LOG_2 * load(columns, col.NU, i)) * where(logs, mu, 1.0)
            store(out, 1, i, where(cancels, limit, load(out, 1, i)))


def _conditioned(
    values: Floats, columns: Floats, out: Floats, logs: bool, *, skip_zeros: bool
) -> None:
    exact = out if out.dtype == np.float64 else np.empty(out.shape)  # the two parts cancel
    _derivatives(values, columns, exact, logs)
    _condition_on_positive(values, columns, exact, logs, skip_zeros)
    if exact is not out:
        with np.errstate(over="ignore"):
            out[...] = exact


_KERNELS: dict[str, Callable[..., None]] = {
    "log_prob": _derivatives,
    "truncated_log_prob": partial(_conditioned, skip_zeros=False),
    "hurdle_log_prob": partial(_conditioned, skip_zeros=True),
}


def _kernel_for(form: str, upper: ArrayLike | None) -> Callable[..., None]:
    if upper is None:
        return _KERNELS[form]
    return partial(with_intervals, _KERNELS[form], form != "log_prob")


def log_pmf(y: ArrayLike, mu: ArrayLike, nu: ArrayLike, **settings: Any) -> Floats:
    """Return log p(y): -inf where y is no count, NaN where a parameter is invalid."""
    return evaluate(_log_pmf, y, mu, nu, width=col.FOR_PMF, **settings)[0]


def scores(
    y: ArrayLike,
    mu: ArrayLike,
    nu: ArrayLike,
    *,
    logs: bool = False,
    form: str = "log_prob",
    upper: ArrayLike | None = None,
    **settings: Any,
) -> list[Floats]:
    """Return log p(y) and its derivatives in (mu, nu).

    With `logs`, both the parameters given and the derivatives are in (log mu, log nu).
    The `form` "truncated_log_prob" is that of Y given Y > 0. So is "hurdle_log_prob", except
    that an exact zero, which a hurdle scores elsewhere, gives 0 throughout.

    With `upper`, the probability is that of y <= Y <= upper. Ends that are no counts, or are in
    the wrong order, give NaN.
    """
    settings |= {"width": col.FOR_SCORES, "outputs": 3, "logs": logs, "upper": upper}
    return evaluate(_kernel_for(form, upper), y, mu, nu, logs, **settings)


def log_scale_scores(
    y: ArrayLike, mu: ArrayLike, nu: ArrayLike, *, upper: ArrayLike | None = None
) -> list[Floats]:
    """Return `scores` with derivatives in (log mu, log nu), from mu and nu themselves."""
    function = _kernel_for("log_prob", upper)
    return evaluate(function, y, mu, nu, True, width=col.FOR_SCORES, outputs=3, upper=upper)


def curvatures(
    y: ArrayLike,
    mu: ArrayLike,
    nu: ArrayLike,
    *,
    logs: bool = False,
    form: str = "log_prob",
    upper: ArrayLike | None = None,
    **settings: Any,
) -> list[Floats]:
    """Return `scores`; then the derivatives by mu mu, mu nu and nu nu; then the variance and
    the information for nu, both of the untruncated distribution."""
    settings |= {"width": col.FOR_HESSIAN, "outputs": 8, "logs": logs, "upper": upper}
    return evaluate(_kernel_for(form, upper), y, mu, nu, logs, **settings)
