"""Predictions averaged over unknown random effects, and a model that holds the effects as columns.

With such a model the delta method serves a group's prediction and a population's alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import special, stats
from statsmodels.genmod.families import links

from ..._checks import RefusalError
from ..._core import MAX_MU, Floats, quantity
from .._fitting.covariance import Covariance
from .._fitting.problem import Problem
from .._linalg.matrices import Matrix, as_dense, side_by_side
from .._mixed.posterior import Posterior
from .._predictors import DISPERSION, MEAN, ZERO, Predictor
from .fitted import Fitted
from .random_effects import RandomRows
from .skew import Skewed

# Two more predictors: what the fitted effects add to the log mean, and the others' variance.
KNOWN, VARIANCE = ZERO + 1, ZERO + 2
_REACH = 7.5  # in standard deviations
_MAX_VALUES = 10**9
_STEP = 1e-6
_WINDOW_NODES = 40


def average(
    problem: Problem,
    variances: Floats,
    sharpness: float,
    function: Callable[[Problem], Any],
    lines: int,
) -> Floats:
    """Apply the trapezoid rule, which converges fast for a smooth bell. Rows end each array."""
    deviations = np.sqrt(variances)
    widest = float(np.nanmax(deviations, initial=0.0))
    spacing = min(0.25, 0.4 / max(widest * sharpness, 1e-9))
    # exp(2 x) moves the integrand's mass to the right.
    nodes = np.arange(-_REACH, _REACH + 2 * widest, spacing)
    if len(nodes) * lines * len(problem.y) > _MAX_VALUES:
        raise RefusalError("averaging these is too much work: pass fewer y_values, or fewer rows")
    weights = np.exp(-(nodes**2) / 2) * spacing / math.sqrt(2 * math.pi)
    parts = (
        w * function(problem.shifted(MEAN, x * deviations))
        for x, w in zip(nodes, weights, strict=True)
    )
    return np.asarray(sum(parts))


def largest_nu(problem: Problem, params: Floats) -> float:
    """At least 1. The larger it is, the faster a count's distribution changes with its mean."""
    return max(float(np.nanmax(problem.row_parameters(params)[DISPERSION], initial=0.0)), 1.0)


def _mixed_cdf(
    frozen: Callable[[Floats], Any],
    log_mu: Floats,
    sd: Floats,
    shape: Skewed,
    counts: Floats,
    widths: Floats,
) -> Floats:
    """Average the cdf over a random log mean. It changes only within some `widths` of the count."""

    def cdf(scores: Floats) -> Floats:
        return frozen(log_mu + sd * shape.quantile(scores)).cdf(counts)

    centre, width = np.log(counts + 0.5), 12 * np.minimum(widths, 1.0)
    low, high = (shape.score((centre + side * width - log_mu) / sd).clip(-6, 6) for side in (-1, 1))
    points, weights = special.roots_legendre(_WINDOW_NODES)
    total = np.zeros(len(counts))
    for point, weight in zip(points, weights, strict=True):
        x = (high + low + point * (high - low)) / 2
        total += weight * stats.norm.pdf(x) * cdf(x)
    return total * (high - low) / 2 + special.ndtr(low) * cdf(low) + special.ndtr(-high) * cdf(high)


def mixed_quantile(
    family: Any,
    parameters: list[Any],
    deviations: Floats,
    chance: float,
    skewness: Floats | None = None,
) -> Floats:
    """Return a quantile of each row's count, where its log mean has this sd and skewness."""
    skewness = np.zeros(deviations.shape) if skewness is None else skewness
    mu, nu, logit = (
        np.broadcast_to(np.nan if own is None else own, deviations.shape) for own in parameters
    )

    def frozen(log_mu: Floats, rows: Any) -> Any:
        return family.distribution(
            np.exp(np.minimum(log_mu, np.log(MAX_MU) - 1)), nu[rows], logit[rows]
        )

    # A count is below its conditional quantile at a quantile of the mean with a known chance.
    bounds = [1 - math.sqrt(1 - chance), math.sqrt(chance)]
    shape = Skewed.of(skewness)
    low, high = (
        frozen(np.log(mu) + deviations * shape.quantile(special.ndtri(p)), ...).ppf(p)
        for p in bounds
    )
    # Beyond 2^53, neighbouring floats are more than one count apart.
    while (rows := np.flatnonzero((low < high * (1 - 2.0**-50)) & (high < np.inf))).size:
        middle = np.floor(np.sqrt((low[rows] + 1) * (high[rows] + 1)) - 1).clip(
            low[rows], high[rows] - 1
        )
        sd = np.maximum(deviations[rows], 1e-12)
        widths = np.sqrt(quantity("variance", middle + 0.5, nu[rows])[0]) / (middle + 0.5)
        shape = Skewed.of(skewness[rows])
        below = _mixed_cdf(partial(frozen, rows=rows), np.log(mu[rows]), sd, shape, middle, widths)
        is_enough = below >= chance
        low[rows], high[rows] = np.where(is_enough, [low[rows], middle], [middle + 1, high[rows]])
    return high


@dataclass(frozen=True)
class WithEffects(Problem):
    """After its own parameters come the fitted effects, and then the entries of the covariances."""

    @classmethod
    def of(cls, problem: Problem, columns: dict[int, tuple[Matrix, Floats]]) -> Self:
        """`columns` holds the matrix and the offset of KNOWN and of VARIANCE."""
        more = {
            kind: Predictor(matrix, [""] * matrix.shape[1], links.Identity(), offset)
            for kind, (matrix, offset) in columns.items()
        }
        own = {field.name: getattr(problem, field.name) for field in fields(Problem)}
        return cls(**own | {"predictors": problem.predictors | more})

    def linear(self, kind: int, params: Floats) -> Floats:
        own = super().linear(kind, params)
        return own + super().linear(KNOWN, params) if kind == MEAN else own

    def parts(self, params: Floats) -> tuple[Problem, Floats, Floats]:
        """Return the model given the known effects, its parameters, and the others' variance."""
        own = {field.name: getattr(self, field.name) for field in fields(Problem)}
        own["predictors"] = {kind: p for kind, p in self.predictors.items() if kind <= ZERO}
        given = Problem(**own).shifted(MEAN, self.linear(KNOWN, params))
        return given, params[: self.slices[KNOWN].start], self.linear(VARIANCE, params).clip(0)

    def mean(self, params: Floats) -> tuple[Floats, dict[int, Floats]]:
        given, own, variances = self.parts(params)

        def stacked(problem: Problem) -> Floats:
            mean, slopes = problem.mean(own)
            return np.array([mean, *slopes.values()])

        if is_proportional(self) or not self.predictors[VARIANCE].matrix.any():
            values = stacked(given) * np.exp(variances / 2)
            by_variance = values[0] / 2
        else:
            sharpness = min(largest_nu(given, own), 50.0)
            values, wider = (
                average(given, v, sharpness, stacked, 4) for v in (variances, variances + _STEP)
            )
            by_variance = (wider[0] - values[0]) / _STEP
        slopes = dict(zip(given.predictors, values[1:], strict=True))
        return values[0], slopes | {KNOWN: slopes[MEAN], VARIANCE: by_variance}


def is_proportional(problem: Problem) -> bool:
    """Whether the counts' mean is a multiple of mu."""
    return problem.family.zeros in (None, "inflated")


def columns_of(random: RandomRows) -> dict[int, tuple[Matrix, Floats]]:
    """Return what `WithEffects.of` takes. Without a fitted effect, KNOWN has no columns."""
    parts, rows = random.parts, len(random.parts[0].columns)
    known = [part.known_columns for part in parts] if has_known(random) else [np.empty((rows, 0))]
    return {
        KNOWN: (side_by_side(known), sum(part.known_offset for part in parts) + np.zeros(rows)),
        VARIANCE: (
            side_by_side([part.variance_columns for part in parts]),
            sum(part.forecast_variances for part in parts) + np.zeros(rows),
        ),
    }


def has_known(random: RandomRows) -> bool:
    return any((part.levels.codes >= 0).any() for part in random.parts)


class JointCovariance(Covariance):
    """The root holds what the estimates' errors do. The effects' errors given those are added."""

    posterior: Posterior
    effects: slice

    def errors(self, gradients: Matrix | None = None) -> Floats:
        assert gradients is not None
        if gradients.ndim == 1:
            return self.errors(gradients[None])[0]
        own = self.posterior.variances(gradients[:, self.effects])
        return np.sqrt(super().errors(gradients) ** 2 + own)

    def third_cumulants(self, gradients: Matrix) -> Floats:
        return self.posterior.third_cumulants(gradients[:, self.effects])

    def pair_errors(self, gradients: Matrix) -> Floats:
        own = self.posterior.covariance(gradients[:, self.effects])
        first, second = np.triu_indices(len(own), 1)
        of_gaps = own[first, first] + own[second, second] - 2 * own[first, second]
        return np.sqrt(super().pair_errors(gradients) ** 2 + of_gaps.clip(0))


def with_effects(fitted: Fitted, random: RandomRows) -> Fitted:
    """Return the fit with the further parameters of `WithEffects`, and their errors."""
    values, moves = [], []
    for part in random.parts:
        if part.component.moves is None:
            raise RefusalError(
                "these results are from an earlier release, which kept too little for this: fit "
                "the model again, as by results.model.fit(), or pass effects='zero'"
            )
        values.append(part.component.covariance[*part.pairs])
        moves.append(part.component.moves[*part.pairs])
    root, runaway = fitted.covariance.root, fitted.covariance.runaway
    if is_joint := has_known(random):
        values.insert(0, np.concatenate([own.modes for own in fitted.components], axis=None))
        moves.insert(0, fitted.effect_moves)
    params = np.concatenate([fitted.params, *values])
    if runaway is not None:
        runaway = np.pad(as_dense(runaway), [(0, len(params) - len(fitted.params)), (0, 0)])
    if not is_joint:
        return replace(
            fitted, params=params, covariance=Covariance(np.vstack([root, *moves]), 0, runaway)
        )
    joint = JointCovariance(np.vstack([root, *moves]), 0, runaway)
    joint.posterior, joint.effects = fitted.posterior, slice(len(root), len(root) + len(values[0]))
    if (satterthwaite := fitted.satterthwaite) is not None:
        root = np.pad(satterthwaite.root, [(0, len(root) - len(satterthwaite.root)), (0, 0)])
        followed = fitted.posterior.moves(root, has_variances=False)
        satterthwaite = satterthwaite._replace(root=np.vstack([root, followed]))
    return replace(fitted, params=params, covariance=joint, satterthwaite=satterthwaite)
