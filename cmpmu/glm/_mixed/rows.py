"""Each row's log-likelihood as a function of its log mean, eta, at fixed nu and zero part."""

from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._core import Floats
from ..._core.parallel import CHUNK, for_chunks
from .._blocks import DISPERSION, MEAN, ZERO
from .._fitting.problem import MOST_LOG_NU, Problem

_LOG_MU_RANGE = -230.0, 40.0  # 1 / mu**2 stays finite, and too large a mean gives NaN
_SMOOTH_NU = 3.0  # up to here, and at variances above this, nothing ripples between counts
_STEP = 3e-4


class Series(NamedTuple):
    """`terms[order, line]` holds the derivatives of that order in eta, for every row.

    Line 0 starts from the derivative in eta, and a further line from that in each other predictor.
    """

    value: Floats
    terms: Floats

    def slopes_after(self, change: Floats) -> Floats:
        """Return the derivative in eta after a small change of it."""
        slope, second, third, fourth = self.terms[:, 0]
        return slope + change * (second + change * (third / 2 + change * fourth / 6))

    def nudged(self, change: Floats) -> "Series":
        """Move the derivatives alone, to first order. The last order is dropped."""
        return Series(self.value, self.terms[:-1] + self.terms[1:] * change)

    def moved(self, change: Floats) -> "Series":
        terms, factor, value = self.terms.copy(), change, self.value + change * self.terms[0, 0]
        for order in (1, 2, 3):
            terms[:-order] += self.terms[order:] * factor
            factor = factor * change / (order + 1)
            value += self.terms[order, 0] * factor
        return Series(value, terms)


class Rows:
    def __init__(self, problem: Problem, params: Floats) -> None:
        self.problem, self.kinds = problem, [kind for kind in problem.blocks if kind != MEAN]
        self.others = [problem.predictor(kind, params) for kind in self.kinds]
        self.logit = self.others[-1] if ZERO in self.kinds else None
        self.is_log_nu = DISPERSION in self.kinds and not problem.has_constant_nu
        if self.is_log_nu:
            self.nu: Any = np.exp(np.minimum(self.others[0], MOST_LOG_NU))
        else:
            self.nu = self.others[0] if problem.has_constant_nu else problem.fixed_nu

    def _fill(self, eta: Floats, part: slice, value: Floats, terms: Floats) -> None:
        problem, mu = self.problem, np.exp(eta.clip(*_LOG_MU_RANGE))
        nu = self.nu[part] if isinstance(self.nu, np.ndarray) else self.nu
        logit = None if self.logit is None else self.logit[part]
        y = problem.y[part]
        if eta.ndim > 1:  # the core is quickest on equal shapes
            y, nu = (np.ones(eta.shape) * values for values in (y, nu))
        with np.errstate(all="ignore"):  # on this thread too
            own = problem.family.terms(y, mu, nu, logit)
            value[...], terms[0, 0] = own.value, own.first[MEAN] * mu
            terms[1, 0] = own.second[MEAN, MEAN] * mu * mu + terms[0, 0]
            for line, kind in enumerate(self.kinds, 1):
                terms[0, line] = own.first[kind]
                terms[1, line] = own.second.get((MEAN, kind), 0) * mu
            if self.is_log_nu:
                terms[:, 1] *= nu
            if problem.weights is not None:
                value *= problem.weights[part]
                terms *= problem.weights[part]

    def at(self, eta: Floats) -> Series:
        """Return the orders 0 and 1. Axes of `eta` before the rows' are kept."""
        value, terms = np.empty(eta.shape), np.empty((2, 1 + len(self.kinds), *eta.shape))
        copies = eta.size // eta.shape[-1]

        def task(chunk: slice) -> None:
            # The core would start threads of its own for more than a chunk, inside this one.
            end, size = min(chunk.stop, eta.shape[-1]), max(CHUNK // copies, 1)
            for start in range(chunk.start, end, size):
                part = slice(start, min(start + size, end))
                self._fill(eta[..., part], part, value[..., part], terms[..., part])

        for_chunks(task, eta.shape[-1])
        return Series(value, terms)

    def scale(self, eta: Floats) -> Any:
        """Return the change of eta over which a row's curvature changes much.

        At a large nu that is the variance over the mean, which is tiny beside a whole mean.
        """
        if np.max(self.nu) <= _SMOOTH_NU:
            return 1.0
        mu = np.exp(eta.clip(*_LOG_MU_RANGE))
        variance = _core.quantity("variance", mu, self.nu)[0]
        return np.where(variance < _SMOOTH_NU, np.clip(variance / mu, 1e-8, 1.0), 1.0)

    def extended(self, eta: Floats, known: Series, scale: Any) -> Series:
        """Add the orders 2 and 3, from differences of the exact curvatures over `scale`."""
        step = _STEP * scale
        below, above = self.at(np.array([eta - step, eta + step])).terms[1].swapaxes(0, 1)
        terms = np.empty((4, *below.shape))
        terms[:2], terms[2] = known.terms, (above - below) / (2 * step)
        terms[3] = (above + below - 2 * known.terms[1]) / (step * step)
        return Series(known.value, terms)
