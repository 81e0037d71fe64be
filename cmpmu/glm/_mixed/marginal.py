"""The marginal log-likelihood at a mode, with its gradient in the outer parameters.

Laplace's approximation is h(u) - log det(H) / 2 at the mode u of the log posterior h, where H is
the observed curvature. The mode's own movement enters the gradient through one more solve.

A rule of integration replaces that value for some of the effects. The others keep Laplace's, but
are moved to where the integral over the rule's effects is highest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core import Floats
from .._fitting.problem import Problem
from .._predictors import MEAN
from .cholesky import Cholesky
from .modes import Mode, Parameters, find_mode, find_mode_from_afar, nudged_mode, predicted_effects
from .rules import Integral, Rule

_ROUNDING = 0.05  # of the corner where a curvature is clipped, as a share of the row's slope
_MAX_MOVES = 12  # of the held effects, at one set of parameters
_ROUGHNESS = 0.5  # how far a rule's values may stray from the integral of its gradient


class Marginal(NamedTuple):
    mode: Mode
    value: float
    gradient: Floats
    determinant_loss: float  # the most that one row's wrong curvature divides det(H) by, less 1
    variance: float  # of a row's log mean given the counts, on average
    held_gradient: Floats | float = 0.0  # of a rule's integral, in the effects that it holds

    @property
    def outer(self) -> Floats:
        return self.mode.setting.outer


def clipped_weights(terms: Floats) -> tuple[Floats, Floats]:
    """Return each row's curvature raised smoothly to at least 0, and its derivatives."""
    weights, margin = -terms[1, 0], _ROUNDING * terms[0, 0]
    radius = np.maximum(np.hypot(weights, margin), 1e-300)
    by_radius = (margin * _ROUNDING * terms[1] - weights * terms[2]) / radius
    return (weights + radius) / 2, (by_radius - terms[2]) / 2


def most_information(problem: Problem) -> Floats:
    """Return the most that each row can say of its log mean, however its curvature spikes.

    A count never fixes its mean more closely than a triangle of base 2, with variance 1/6.
    """
    return 6 * problem.row_weights * (problem.rough_counts + 1) ** 2


class Objective:
    """Laplace's approximation. With `is_clipped`, no row lowers det(H), which then has no pole."""

    nodes = 1
    rule: Rule | None = None

    def __init__(self, parameters: Parameters, is_clipped: bool = False) -> None:
        self.parameters, self.design, self.is_clipped = parameters, parameters.design, is_clipped

    def _weights(self, mode: Mode) -> tuple[Floats, Floats]:
        terms = mode.series.terms
        return clipped_weights(terms) if self.is_clipped else (-terms[1, 0], -terms[2])

    def _outer_gradient(
        self, mode: Mode, by_predictors: Floats, by_columns: Floats, by_prior: list[float]
    ) -> Floats:
        parameters, blocks = self.parameters, self.parameters.problem.predictors
        parts = [
            slopes @ blocks[kind].matrix
            for kind, slopes in zip(blocks, by_predictors, strict=True)
            if kind != MEAN or not parameters.skipped
        ]
        by_entries = (self.design.z.T @ by_columns)[self.design.entries]
        gradient = np.concatenate([*parts, by_entries, by_prior])
        if parameters.nu is not None:
            gradient[parameters.nu] *= np.exp(mode.setting.outer[parameters.nu])
        return gradient

    def _by_angles(
        self, mode: Mode, factor: Cholesky, inverse: Floats, adjoint: Floats, more: Floats | float
    ) -> list[float]:
        """The links' moments come from the mode, from H's inverse, and from the mode's moving."""
        if (links := mode.setting.prior.links) is None:
            return []
        later, r, variances = links.later, links.correlations, inverse[factor.diagonal_places]
        between = inverse[self.design.link_places]
        with_earlier = between - r * variances[later - 1]
        own, moved = links.innovations(mode.effects), links.innovations(adjoint)
        squares = own * (own + 2 * moved) + variances[later] - r * (between + with_earlier)
        products = (own + moved) * mode.effects[later - 1] + own * adjoint[later - 1] + with_earlier
        scores = links.angle_scores(*np.array([squares, products]) + more)
        return [scores[serial.links].sum() for serial in self.design.serials]

    def _by_mode(self, mode: Mode, integral: Integral) -> Floats:
        """At a mode this is 0 but for rounding, which large counts would magnify."""
        prior_part = -mode.setting.prior.times(mode.effects + integral.shift)
        return self.design.transposed(mode.setting.columns, integral.slopes[0], prior_part)

    def _marginal(self, mode: Mode, integral: Integral) -> Marginal | None:
        design, setting, terms = self.design, mode.setting, mode.series.terms
        columns, (weights, weight_slopes) = setting.columns, self._weights(mode)
        factor: Cholesky | None = mode.factor
        if self.is_clipped:
            factor = Cholesky.of(design, columns, weights, setting.prior)
        if factor is None:
            return None
        inverse, products = factor.inverse(columns)
        variances = np.einsum("ij,ij->i", products, columns)
        signs = float(-(weights * variances).min()), float(variances.mean())
        if self.rule is not None:
            products[:, self.rule.columns] += integral.products
            variances = np.einsum("ij,ij->i", products, columns)

        by_determinant, by_mode = -0.5 * variances * weight_slopes, self._by_mode(mode, integral)
        held_gradient = 0.0 if self.rule is None else by_mode * self.rule.is_held
        adjoint = mode.factor.solve(design.transposed(columns, by_determinant[0], by_mode))
        by_predictors = integral.slopes + by_determinant + terms[1] * design.times(columns, adjoint)
        by_columns = (
            by_predictors[0, :, None] * mode.effects[design.index]
            + terms[0, 0, :, None] * adjoint[design.index]
            - weights[:, None] * products
        )
        if self.rule is not None:
            by_columns[:, self.rule.columns] += integral.spread
        by_prior = self._by_angles(mode, factor, inverse, adjoint, integral.link_moments)
        if len(design.penalties):
            squares = mode.effects * (mode.effects + 2 * adjoint) + inverse[factor.diagonal_places]
            by_prior += design.by_scales(setting.theta, squares[design.fixed]).tolist()
        gradient = self._outer_gradient(mode, by_predictors, by_columns, by_prior)

        value = float(mode.series.value.sum()) + setting.prior.log_density(mode.effects)
        value += integral.gain - factor.log_determinant() / 2
        value += (design.fixed.stop - design.fixed.start) * np.log(2 * np.pi) / 2
        if not np.isfinite(value + gradient.sum()):
            return None
        return Marginal(mode, value, gradient, *signs, held_gradient)

    def at_mode(self, mode: Mode | None, known: Marginal | None = None) -> Marginal | None:
        """`known` is given if the parameters are only nudged from its own."""
        if mode is None:
            return None
        nothing = np.zeros(1)
        return self._marginal(mode, Integral(0.0, mode.series.terms[0], nothing, nothing, nothing))

    def from_effects(self, outer: Floats, effects: Floats) -> Marginal | None:
        setting = self.parameters.setting(outer)
        return self.at_mode(find_mode_from_afar(self.design, setting, effects))

    def near(self, outer: Floats, known: Marginal) -> Marginal | None:
        setting = self.parameters.setting(outer, known.mode.setting.tilt)
        effects = predicted_effects(self.design, setting, known.mode)
        return self.at_mode(find_mode(self.design, setting, effects))

    def gain(self, start: Marginal, end: Marginal) -> float:
        return end.value - start.value

    def information(
        self, known: Marginal, steps: Floats, tick: Callable[[], None] = lambda: None
    ) -> tuple[Floats, Floats]:
        """Return minus the Hessian, by differences of the gradient; and how REML's beta moves."""
        outer, fixed = known.outer, self.design.fixed
        matrix = np.zeros((outer.size, outer.size))
        moves = np.zeros((outer.size, self.parameters.skipped))
        for j, step in enumerate(steps):
            nudged = outer + step * (np.arange(outer.size) == j)
            setting = self.parameters.setting(nudged, known.mode.setting.tilt)
            found = self.at_mode(nudged_mode(self.design, setting, known.mode), known)
            if found is not None:
                matrix[j] = (known.gradient - found.gradient) / step
                moves[j] = (found.mode.effects[fixed] - known.mode.effects[fixed]) / step
            tick()
        return (matrix + matrix.T) / 2, moves.T


class IntegratedObjective(Objective):
    """The likelihood by a rule of integration.

    The held effects' moves end once their remaining gain is below `enough`, or a thousandth of
    the first.
    """

    rule: Rule

    def __init__(
        self,
        parameters: Parameters,
        rule: Rule,
        nodes: int,
        is_clipped: bool = True,
        enough: float = 1e-18,
    ) -> None:
        super().__init__(parameters, is_clipped)
        self.rule, self.nodes, self.enough = rule, nodes, enough

    def _weights(self, mode: Mode) -> tuple[Floats, Floats]:
        """At a large nu the curvature spikes at whole means, which would squeeze the nodes."""
        weights, slopes = super()._weights(mode)
        if not self.is_clipped:
            return weights, slopes
        most = most_information(self.parameters.problem)
        shrinkage = (1 + (weights / most) ** 2) ** -0.5
        weights = weights * shrinkage
        slopes = slopes * shrinkage**3
        if (steady := self.rule.steady_curvatures) is not None:
            weights[steady.rows] = steady.values
            slopes[:, steady.rows] = 0
        return weights, slopes

    def _tilted(self, mode: Mode, change: Floats) -> Mode | None:
        tilt = change if mode.setting.tilt is None else mode.setting.tilt + change
        start = mode.effects + mode.factor.solve(change)
        return find_mode(self.design, mode.setting._replace(tilt=tilt), start)

    def _centring(self, mode: Mode, shift: Floats) -> Floats:
        """Return the tilt that shifts a mode so far: H @ shift."""
        columns, weights = mode.setting.columns, -mode.series.terms[1, 0]
        slopes = weights * self.design.times(columns, shift)
        return self.design.transposed(columns, slopes, mode.setting.prior.times(shift))

    def at_mode(self, mode: Mode | None, known: Marginal | None = None) -> Marginal | None:
        if mode is None:
            return None
        integral = self.rule.integrate(mode, self._weights(mode)[0], self.nodes)
        target = 0.0 if known is None else known.held_gradient
        enough, length, before = None, 1.0, None
        for move in range(_MAX_MOVES):
            is_off_centre = integral.is_off_centre and known is None
            if not (is_off_centre or self.rule.is_held.any()):
                break
            pull = self._by_mode(mode, integral) * self.rule.is_held - target
            step = mode.factor.solve(pull)
            gain = float(pull @ step) / 2
            enough = max(self.enough, gain / 1000) if enough is None else enough
            is_stuck = before is not None and gain > before[0] @ before[1] / 2 and move > 1
            if is_stuck or not (gain > enough or is_off_centre):
                break
            if before is not None and (fall := (before[0] - pull) @ before[1]) > 0:
                # H only approximates the integral's curvature. The last move measured the ratio.
                length = float(np.clip(length * (before[0] @ before[1]) / fall, 0.25, 4))
            change = length * pull + (self._centring(mode, integral.shift) if is_off_centre else 0)
            if (moved := self._tilted(mode, change)) is None:
                break
            mode, before = moved, (pull, step)
            integral = self.rule.integrate(mode, self._weights(mode)[0], self.nodes)
        return self._marginal(mode, integral)

    def gain(self, start: Marginal, end: Marginal) -> float:
        """A rule's gradient is its value's only up to its error. Near the top, trust the former."""
        by_values = end.value - start.value
        by_gradients = float((start.gradient + end.gradient) @ (end.outer - start.outer)) / 2
        return by_gradients if abs(by_gradients - by_values) < _ROUGHNESS else by_values
