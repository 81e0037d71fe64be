"""The inner problem: each row's likelihood in its log mean, eta, and the most likely effects."""

import copy
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._core import Floats
from ..._core.parallel import CHUNK, for_chunks
from .._fitting.problem import MOST_LOG_NU, Problem
from .._predictors import DISPERSION, MEAN, ZERO
from .ceilings import has_no_exact_count, nu_ceilings
from .cholesky import Cholesky
from .design import EffectsDesign
from .prior import Prior

_LOG_MU_RANGE = -230.0, 40.0  # 1 / mu**2 stays finite, and too large a mean gives NaN
_SMOOTH_NU = 3.0  # up to here, and at variances above this, nothing ripples between counts
_NU_RATIO = 2.0  # between two values of nu whose modes are near enough for Newton's method
_STEP = 3e-4
_ROUNDING = 1e-9  # of log nu
_MAX_PASSES = 80
_MAX_KINKED_PASSES = 400  # among kinks, a step takes about five passes to find its length
_LONGEST = 3.0  # change of a log mean in one step
_CLOSE = 1e-3  # of a row's scale; over so short a step, a Taylor series stands in for the rows


def saturated_nu(means: Floats) -> float:
    """Return a nu at which most counts are all but as narrow as they can be.

    Beyond it their likelihood only grows kinks, at whole means.
    """
    return 5 * (1 + float(np.median(means)))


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
        terms = self.terms[1:] * change
        terms += self.terms[:-1]
        return Series(self.value, terms)

    def moved(self, change: Floats) -> "Series":
        value, terms = np.empty(self.value.shape), np.empty(self.terms.shape)

        @np.errstate(all="ignore")
        def task(part: slice) -> None:
            old, new, factor = self.terms[..., part], terms[..., part], change[part]
            new[...], value[part] = old, self.value[part] + factor * old[0, 0]
            for order in (1, 2, 3):
                new[:-order] += old[order:] * factor
                factor = factor * change[part] / (order + 1)
                value[part] += old[order, 0] * factor

        for_chunks(task, change.size)
        return Series(value, terms)


class RowLikelihood:
    def __init__(self, problem: Problem, params: Floats) -> None:
        self.problem, self.kinds = problem, [kind for kind in problem.predictors if kind != MEAN]
        self.others = [problem.linear(kind, params) for kind in self.kinds]
        self.logit = self.others[-1] if ZERO in self.kinds else None
        self.is_log_nu = problem.has_nu_formula
        if self.is_log_nu:
            self.nu: Any = np.exp(np.minimum(self.others[0], MOST_LOG_NU))
        else:
            self.nu = self.others[0] if problem.has_constant_nu else problem.fixed_nu

    def _fill(self, eta: Floats, part: slice, value: Floats, terms: Floats) -> None:
        problem, mu = self.problem, np.exp(eta.clip(*_LOG_MU_RANGE))
        nu = self.nu[part] if isinstance(self.nu, np.ndarray) else self.nu
        logit = None if self.logit is None else self.logit[part]
        y, upper = problem.y[part], None if problem.upper is None else problem.upper[part]
        if eta.ndim > 1:  # the core is quickest on equal shapes
            y, nu = (np.ones(eta.shape) * values for values in (y, nu))
        with np.errstate(all="ignore"):  # NumPy's error state is not shared between threads
            own = problem.family.terms(y, upper, mu, nu, logit)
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

        At a large nu that is the variance over the mean, which is tiny beside a whole mean. A
        censored row's curvature turns from 0 to an exact count's within its count's spread.
        """
        problem = self.problem
        if np.max(self.nu) <= _SMOOTH_NU and problem.upper is None:
            return 1.0
        mu = np.exp(eta.clip(*_LOG_MU_RANGE))
        variance = _core.quantity("variance", mu, self.nu)[0]
        is_kinked = (variance < _SMOOTH_NU) & (np.max(self.nu) > _SMOOTH_NU)
        scale = np.where(is_kinked, variance / mu, 1.0)
        if problem.upper is not None:
            scale = np.where(
                problem.upper > problem.y, np.fmin(np.sqrt(variance) / mu, scale), scale
            )
        return scale.clip(1e-8, 1.0)

    def extended(self, eta: Floats, known: Series, scale: Any) -> Series:
        """Add the orders 2 and 3, from differences of the exact curvatures over `scale`."""
        terms, steps = np.empty((4, *known.terms.shape[1:])), _STEP * scale

        @np.errstate(all="ignore")
        def task(part: slice) -> None:
            own, step = terms[..., part], steps[part] if np.ndim(steps) else steps
            own[:2], sides = known.terms[..., part], np.empty((2, 2, *own.shape[1:]))
            for side, sign in zip(sides, (-1, 1), strict=True):
                self._fill(eta[part] + sign * step, part, np.empty(own.shape[-1]), side)
            below, above = sides[:, 1]
            own[2] = (above - below) / (2 * step)
            own[3] = (above + below - 2 * own[1]) / (step * step)

        for_chunks(task, eta.size)
        return Series(known.value, terms)


class Setting(NamedTuple):
    """All that the outer parameters fix."""

    outer: Floats
    params: Floats  # the problem's; under REML, the mean's are 0
    theta: Floats
    base: Floats  # eta without the effects
    columns: Floats  # of Z Lambda
    rows: RowLikelihood
    prior: Prior
    tilt: Floats | None = None  # adds tilt @ effects to the log posterior, which moves its mode

    def gradient(self, design: EffectsDesign, effects: Floats, slopes: Floats) -> Floats:
        """Return the tilted log posterior's, given each row's slope."""
        gradient = design.transposed(self.columns, slopes, -self.prior.times(effects))
        return gradient if self.tilt is None else gradient + self.tilt

    def height(self, effects: Floats, series: Series) -> float:
        """Return the tilted log posterior."""
        value = float(series.value.sum()) + self.prior.log_density(effects)
        return value if self.tilt is None else value + float(self.tilt @ effects)


class Mode(NamedTuple):
    setting: Setting
    effects: Floats  # standard normal, before Lambda scales them
    eta: Floats
    series: Series
    factor: Cholesky


class Parameters:
    """The outer vector: the problem's parameters, less the mean's under REML, and then theta.

    A constant nu is held as log(nu + shift), in which the likelihood is nearly quadratic.
    """

    def __init__(self, problem: Problem, design: EffectsDesign, reml: bool) -> None:
        self.problem, self.design = problem, design
        self.skipped = problem.slices[MEAN].stop if reml else 0
        self.theta = slice(len(problem.names) - self.skipped, None)
        self.nu: int | None = None  # the place of a constant nu
        if problem.has_constant_nu:
            self.nu = problem.slices[DISPERSION].start - self.skipped
        self.shift = 1 / (1 + float(problem.rough_counts.mean()))
        self.least_nu = np.log(self.shift)
        self.offset = problem.log_offset
        self.nu_ceilings = np.empty(0)  # on the same scale as nu
        if self.nu is not None and (design.serials or has_no_exact_count(problem)):
            self.nu_ceilings = np.log(nu_ceilings(problem) + self.shift)

    def is_nu_zero(self, outer: Floats) -> bool:
        return self.nu is not None and outer[self.nu] == self.least_nu

    def is_nu_at_a_ceiling(self, outer: Floats) -> bool:
        if not self.nu_ceilings.size:
            return False
        # A ceiling that has been stored as nu comes back rounded.
        is_on_one = np.isclose(outer[self.nu], self.nu_ceilings, rtol=0, atol=_ROUNDING).any()
        return bool(is_on_one or outer[self.nu] > self.nu_ceilings[-1])

    def next_ceiling(self, outer: Floats) -> float:
        """Return the first above nu, or inf."""
        if not self.nu_ceilings.size:
            return np.inf
        above = self.nu_ceilings[self.nu_ceilings > outer[self.nu] + _ROUNDING]
        return float(above.min(initial=np.inf))

    def pack(self, params: Floats, theta: Floats) -> Floats:
        outer = np.concatenate([params[self.skipped :], theta])
        if self.nu is not None:
            outer[self.nu] = np.log(outer[self.nu] + self.shift)
        return outer

    def setting(self, outer: Floats, tilt: Floats | None = None) -> Setting:
        problem, theta = self.problem, outer[self.theta]
        params = np.concatenate([np.zeros(self.skipped), outer[: self.theta.start]])
        if self.nu is not None:
            params[self.skipped + self.nu] = self.shift * np.expm1(outer[self.nu] - self.least_nu)
        base = problem.predictors[MEAN].matrix @ params[problem.slices[MEAN]] + self.offset
        columns, prior = self.design.columns(theta), self.design.prior_at(theta)
        return Setting(
            outer, params, theta, base, columns, RowLikelihood(problem, params), prior, tilt
        )


def _safe_factor(design: EffectsDesign, setting: Setting, series: Series) -> Cholesky | None:
    """A row's curvature can have the wrong sign. Its size still gives a direction of ascent."""
    curvatures, columns, prior = series.terms[1, 0], setting.columns, setting.prior
    exact = Cholesky.of(design, columns, -curvatures, prior)
    return exact or Cholesky.of(design, columns, abs(curvatures), prior)


def _slope_changes(design: EffectsDesign, setting: Setting, near: Mode) -> Floats:
    """Return how each row's slope changes with the parameters, to first order at fixed effects."""
    terms, pairs = (
        near.series.terms,
        zip(setting.rows.others, near.setting.rows.others, strict=True),
    )
    changes = terms[1, 0] * (setting.base + design.times(setting.columns, near.effects) - near.eta)
    for line, (now, before) in enumerate(pairs, 1):
        changes += terms[1, line] * (now - before)
    return changes


def predicted_effects(design: EffectsDesign, setting: Setting, near: Mode) -> Floats:
    """Take the Newton step of a nearby mode's linearised rows, which costs no pass over them."""
    slopes, old = near.series.terms[0, 0] + _slope_changes(design, setting, near), near.setting
    factor: Cholesky | None = None
    if abs(setting.theta - old.theta).max() > 0.02 * abs(old.theta).min():
        factor = _safe_factor(design, setting, near.series)
    gradient = setting.gradient(design, near.effects, slopes)
    return near.effects + (factor or near.factor).solve(gradient)


def _first_order_move(design: EffectsDesign, setting: Setting, near: Mode) -> Floats:
    """Return the mode's derivative times a tiny move of the parameters.

    Large counts magnify any product of two changes, so a Newton step would not do.
    """
    old = near.setting.columns
    pull = design.transposed(setting.columns - old, near.series.terms[0, 0])
    if design.serials or len(design.penalties):
        pull -= setting.prior.times(near.effects) - near.setting.prior.times(near.effects)
    return near.factor.solve(design.transposed(old, _slope_changes(design, setting, near), pull))


def _polished(
    design: EffectsDesign, found: Mode, step: Floats, change: Floats, scale: Any
) -> Mode | None:
    """Take a last short step, and correct it once, on the rows' Taylor series."""
    setting, effects = found.setting, found.effects + step
    series = setting.rows.extended(found.eta, found.series, scale)
    correction = found.factor.solve(setting.gradient(design, effects, series.slopes_after(change)))
    change = change + design.times(setting.columns, correction)
    series = series.moved(change)
    factor = Cholesky.of(design, setting.columns, -series.terms[1, 0], setting.prior)
    if factor is None:
        return None
    return Mode(setting, effects + correction, found.eta + change, series, factor)


def find_mode(
    design: EffectsDesign, setting: Setting, effects: Floats, max_passes: int = _MAX_PASSES
) -> Mode | None:
    """Climb from `effects` by Newton's method. None means that the parameters are out of range."""
    rows, columns = setting.rows, setting.columns
    eta = setting.base + design.times(columns, effects)
    series = rows.at(eta)
    value = setting.height(effects, series)
    passes = 1
    while np.isfinite(value) and (factor := _safe_factor(design, setting, series)):
        gradient = setting.gradient(design, effects, series.terms[0, 0])
        step = factor.solve(gradient)
        change = design.times(columns, step)
        reach = float(abs(change).max())
        if reach < _CLOSE and (abs(change) < _CLOSE * (scale := rows.scale(eta))).all():
            return _polished(
                design, Mode(setting, effects, eta, series, factor), step, change, scale
            )
        length, gain = _LONGEST / max(reach, _LONGEST), float(gradient @ step)
        while (passes := passes + 1) <= max_passes:
            moved, trial = effects + length * step, rows.at(eta + length * change)
            higher = setting.height(moved, trial)
            if higher >= value + 1e-4 * length * gain - 1e-12 * abs(value):
                break
            length /= 2
        else:
            return None
        effects, eta, series, value = moved, eta + length * change, trial, higher
    return None


def find_mode_from_afar(design: EffectsDesign, setting: Setting, effects: Floats) -> Mode | None:
    """The same, by way of the modes at smaller values of nu if a climb straight to it fails.

    At a large nu a row's log-likelihood is all but straight between its kinks, so Newton's method
    needs a start near the mode.
    """
    mode = find_mode(design, setting, effects)
    if mode is not None or np.max(setting.rows.nu) <= _SMOOTH_NU:
        return mode
    smoother = copy.copy(setting.rows)
    smoother.nu = setting.rows.nu / _NU_RATIO
    nearby = find_mode_from_afar(design, setting._replace(rows=smoother), effects)
    return nearby and find_mode(design, setting, nearby.effects, _MAX_KINKED_PASSES)


def nudged_mode(design: EffectsDesign, setting: Setting, near: Mode) -> Mode | None:
    """Return the mode after a tiny move of the parameters, to first order in it."""
    effects = near.effects + _first_order_move(design, setting, near)
    eta, rows = setting.base + design.times(setting.columns, effects), setting.rows
    others = slice(rows.problem.slices[MEAN].stop, None)
    if (setting.params[others] == near.setting.params[others]).all():
        series = near.series.nudged(eta - near.eta)
    else:
        series = rows.extended(eta, rows.at(eta), rows.scale(eta))
    factor = Cholesky.of(design, setting.columns, -series.terms[1, 0], setting.prior)
    return None if factor is None else Mode(setting, effects, eta, series, factor)
