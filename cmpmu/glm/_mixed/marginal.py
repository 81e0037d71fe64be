"""The marginal log-likelihood at a mode, with its gradient in the outer parameters.

Laplace's approximation is h(u) - log det(H) / 2 at the mode u of the log posterior h, where H is
the observed curvature. The mode's own movement enters the gradient through one more solve.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ..._core import Floats
from .._predictors import MEAN
from .cholesky import Cholesky
from .design import EffectsDesign
from .modes import Mode, Parameters, find_mode, log_posterior, nudged_mode, predicted_effects

_CORRECTING_NODES = 41
_ROUNDING = 0.05  # of the corner where a curvature is clipped, as a share of the row's slope


class Marginal(NamedTuple):
    mode: Mode
    value: float
    gradient: Floats
    determinant_loss: float  # the most that one row's wrong curvature divides det(H) by, less 1


class _Integral(NamedTuple):
    """The log integral without its determinant, and its derivatives at a fixed mode and H."""

    value: float
    by_predictors: Floats  # for each line of the series, and each row
    by_columns: Floats  # in each value of Z Lambda
    by_mode: Floats
    by_log_width: Floats | float = 1.0  # for each row; a level's width is its H to the power -1/2


def _laplace(design: EffectsDesign, mode: Mode) -> _Integral:
    slopes, integrated = mode.series.terms[0], design.fixed.stop - design.fixed.start
    value = log_posterior(design, mode.effects, mode.series) + integrated * np.log(2 * np.pi) / 2
    # At the mode this is 0. Large counts would magnify what is left of it.
    by_mode = design.transposed(mode.setting.columns, slopes[0], -design.prior * mode.effects)
    return _Integral(value, slopes, slopes[0, :, None] * mode.effects[design.index], by_mode)


def _rule(nodes: int) -> tuple[Floats, Floats]:
    """Return Gauss-Hermite's points, and log weights for an integrand that holds its own bell."""
    points, weights = hermegauss(nodes)
    return points, np.log(weights / np.sqrt(2 * np.pi)) + points**2 / 2


def _quadrature(
    design: EffectsDesign, mode: Mode, factor: Cholesky, rule: tuple[Floats, Floats]
) -> _Integral:
    """Integrate each level's first effect in the leading grouping, with all others at the mode.

    The nodes are centred on the mode, and scaled to the curvature there.
    """
    leading = design.leading
    codes, slopes = design.index[:, 0] // leading.step, mode.setting.columns[:, 0]
    centres, widths = mode.effects[leading], factor.values[factor.starts[leading]] ** -0.5
    top = np.full(centres.size, -1e300)
    total = np.zeros(centres.size)
    pulls = np.zeros((2, centres.size))
    sums = np.zeros((mode.series.terms.shape[1] + 1, len(codes)))
    for point, log_weight in zip(*rule, strict=True):
        step = point * widths
        own, (values, terms) = centres + step, mode.setting.rows.at(mode.eta + slopes * step[codes])
        # A far node may be out of range, and then has no share.
        by_level = np.nan_to_num(np.bincount(codes, values, centres.size), nan=-np.inf)
        log_share = by_level + log_weight - own**2 / 2
        first = np.nan_to_num(terms[0], posinf=0, neginf=0)
        pull = np.bincount(codes, first[0] * slopes, centres.size) - own
        # A running log-sum-exp, so that memory does not grow with the nodes.
        higher = np.maximum(top, log_share)
        kept, share = np.exp(top - higher), np.exp(log_share - higher)
        top, total = higher, total * kept + share
        pulls = pulls * kept + share * np.array([pull, pull * step])
        sums = sums * kept[codes] + share[codes] * np.vstack([first, first[0] * own[codes]])
    sums, pulls = sums / total[codes], pulls / total
    value = float((top + np.log(total)).sum())
    return _Integral(value, sums[:-1], sums[-1, :, None], pulls[0], 1 + pulls[1, codes])


def quadrature_gain(design: EffectsDesign, mode: Mode) -> float:
    """Return what integrating the leading effects exactly adds to the clipped approximation."""
    factor = Cholesky.of(design, mode.setting.columns, _clipped(mode.series.terms)[0])
    assert factor is not None
    centres = mode.effects[design.leading]
    at_mode = float(mode.series.value.sum() - centres @ centres / 2)
    return _quadrature(design, mode, factor, _rule(_CORRECTING_NODES)).value - at_mode


def _clipped(terms: Floats) -> tuple[Floats, Floats]:
    """Return each row's curvature raised smoothly to at least 0, and its derivatives."""
    weights, margin = -terms[1, 0], _ROUNDING * terms[0, 0]
    radius = np.maximum(np.hypot(weights, margin), 1e-300)
    by_radius = (margin * _ROUNDING * terms[1] - weights * terms[2]) / radius
    return (weights + radius) / 2, (by_radius - terms[2]) / 2


class Objective:
    """With `is_clipped`, no row lowers det(H), which then has no pole."""

    def __init__(self, parameters: Parameters, nodes: int = 1, is_clipped: bool = False) -> None:
        self.parameters, self.design, self.is_clipped = parameters, parameters.design, is_clipped
        self.nodes, self.rule = nodes, _rule(nodes) if nodes > 1 else None

    def _outer_gradient(self, mode: Mode, by_predictors: Floats, by_columns: Floats) -> Floats:
        parameters, blocks = self.parameters, self.parameters.problem.predictors
        parts = [
            slopes @ blocks[kind].matrix
            for kind, slopes in zip(blocks, by_predictors, strict=True)
            if kind != MEAN or not parameters.skipped
        ]
        gradient = np.concatenate([*parts, (self.design.z.T @ by_columns)[self.design.entries]])
        if parameters.nu is not None:
            gradient[parameters.nu] *= np.exp(mode.setting.outer[parameters.nu])
        return gradient

    def _at_mode(self, mode: Mode | None) -> Marginal | None:
        if mode is None:
            return None
        design, columns, terms = self.design, mode.setting.columns, mode.series.terms
        weights, weight_slopes = _clipped(terms) if self.is_clipped else (-terms[1, 0], -terms[2])
        factor = Cholesky.of(design, columns, weights) if self.is_clipped else mode.factor
        if factor is None:
            return None
        products = factor.inverse(columns)[1]
        variances = np.einsum("ij,ij->i", products, columns)
        determinant_loss = float(-(weights * variances).min())
        if self.rule is None:
            integral = _laplace(design, mode)
        else:
            integral = _quadrature(design, mode, factor, self.rule)
            variances, weights = variances * integral.by_log_width, weights * integral.by_log_width

        by_determinant = -0.5 * variances * weight_slopes
        adjoint = mode.factor.solve(design.transposed(columns, by_determinant[0], integral.by_mode))
        indirect = by_determinant + terms[1] * design.times(columns, adjoint)
        by_columns = (
            integral.by_columns
            + indirect[0, :, None] * mode.effects[design.index]
            + terms[0, 0, :, None] * adjoint[design.index]
            - weights[:, None] * products
        )
        gradient = self._outer_gradient(mode, integral.by_predictors + indirect, by_columns)
        value = integral.value - factor.log_determinant() / 2
        is_finite = np.isfinite(value + gradient.sum())
        return Marginal(mode, value, gradient, determinant_loss) if is_finite else None

    def from_effects(self, outer: Floats, effects: Floats) -> Marginal | None:
        return self._at_mode(find_mode(self.design, self.parameters.setting(outer), effects))

    def near(self, outer: Floats, known: Marginal) -> Marginal | None:
        setting = self.parameters.setting(outer)
        effects = predicted_effects(self.design, setting, known.mode)
        return self._at_mode(find_mode(self.design, setting, effects))

    def information(self, known: Marginal, steps: Floats) -> tuple[Floats, Floats]:
        """Return minus the Hessian, by differences of the gradient; and how REML's beta moves."""
        outer, fixed = known.mode.setting.outer, self.design.fixed
        matrix = np.zeros((outer.size, outer.size))
        moves = np.zeros((outer.size, self.parameters.skipped))
        for j, step in enumerate(steps):
            setting = self.parameters.setting(outer + step * (np.arange(outer.size) == j))
            found = self._at_mode(nudged_mode(self.design, setting, known.mode))
            if found is not None:
                matrix[j] = (known.gradient - found.gradient) / step
                moves[j] = (found.mode.effects[fixed] - known.mode.effects[fixed]) / step
        return (matrix + matrix.T) / 2, moves.T
