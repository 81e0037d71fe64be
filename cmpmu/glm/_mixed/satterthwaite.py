"""Satterthwaite's degrees of freedom: how surely the data give a standard error.

An estimated variance v acts like a scaled chi-square with 2 v^2 / Var(v) degrees of freedom.
Var(v) is by the delta method, from the errors of the variances and of nu.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._checks import RefusalError
from ..._core import Floats
from .._linalg.matrices import Matrix, as_dense
from .._predictors import MEAN
from .cholesky import Cholesky
from .design import EffectsDesign
from .laplace import MixedFit
from .marginal import most_information
from .optimiser import QuasiNewton

_STEP = 1e-4
_LEAST_DF = 1.0


class Satterthwaite(NamedTuple):
    """Given the variances, the mean's coefficients have the covariance root @ root.T.

    One standard error in each independent direction adds root @ changes[k] @ root.T to that.
    """

    root: Floats
    changes: Floats

    @classmethod
    def of(cls, fit: MixedFit, outer_root: Floats, holds_smoothness: bool = False) -> Self:
        problem, parameters, point = fit.white.problem, fit.objective.parameters, fit.optimum.point
        design, at = fit.objective.design, problem.slices[MEAN]
        if not at.stop:
            return cls(np.empty((0, 0)), np.empty((0, 0, 0)))
        if not parameters.skipped:
            fixed = problem.predictors[MEAN]
            design = EffectsDesign(design.groupings, fixed, row_weights=problem.weights)

        def covariance(outer: Floats) -> Floats:
            setting = parameters.setting(outer)
            curvatures = -setting.rows.at(point.mode.eta).terms[1, 0]
            weights = curvatures.clip(0, most_information(problem))
            columns, prior = design.columns(setting.theta), design.prior_at(setting.theta)
            factor = Cholesky.of(design, columns, weights, prior)
            if factor is None:
                raise RefusalError(
                    "these counts fix their means too closely for Satterthwaite's degrees of "
                    "freedom to be computed: leave out use_t"
                )
            return factor.inverse_blocks(factor.inverse(columns)[0], design.fixed, at.stop)[0]

        steps = (
            _STEP * QuasiNewton(fit.objective, point, information=fit.optimum.information).sizes()
        )
        held = len(design.penalties) if holds_smoothness else 0  # the smooths' scales come last
        places = np.arange(at.stop - parameters.skipped, len(steps) - held)
        if parameters.is_nu_zero(point.outer):
            places = places[places != parameters.nu]
        lower = np.linalg.cholesky(here := covariance(point.outer))
        whitening, slopes = np.linalg.inv(lower), []
        for place in places:
            there = covariance(point.outer + steps * (np.arange(len(steps)) == place))
            slopes.append(whitening @ (there - here) @ whitening.T / steps[place])
        directions = np.linalg.qr(outer_root[places].T, mode="r")
        return cls(fit.white.to_raw[at, at] @ lower, np.tensordot(directions, slopes, 1))

    def _loadings(self, gradients: Matrix) -> Floats:
        return as_dense(gradients[:, : len(self.root)] @ self.root)

    @np.errstate(all="ignore")  # a variance that does not vary has endless degrees of freedom
    def df(self, gradients: Matrix, errors: Floats) -> Floats:
        """Return them for functions with these gradients and standard errors."""
        loadings = self._loadings(gradients) / np.where(errors > 0, errors, 1)[:, None]
        squares = np.zeros(len(loadings))
        for change in self.changes:
            squares += ((loadings @ change) * loadings).sum(axis=1) ** 2
        return np.maximum(2 / np.nan_to_num(squares), _LEAST_DF)

    @np.errstate(all="ignore")
    def smooth_df(self, at: slice, edf: float) -> float:
        """Return the denominator's for the test of one smooth, whose smoothness must be held.

        Only the data's part of its precision rests on the variances, and that part is `edf` of its
        directions. So the log determinant of its covariance, over `edf`, moves as the log of one
        variance would. For a straight line, this is the df of the slope.
        """
        directions = np.linalg.qr(self.root[at].T)[0]
        moves = np.sum(self.changes @ directions * directions, axis=(1, 2)) / edf
        return float(np.maximum(2 / np.nan_to_num(moves @ moves), _LEAST_DF))

    def joint_df(self, matrix: Floats, root: Floats) -> float:
        """Return the denominator's for an F test, by matching its mean (Fai and Cornelius).

        The hypotheses are parted along the axes of their uncertainty, so that the result does not
        depend on how they are written. `root` is that of all the estimates' covariance.
        """
        left, sizes, _ = np.linalg.svd(matrix @ root, full_matrices=False)
        is_kept = sizes > 1e-10 * sizes[0]
        parted = (left[:, is_kept] / sizes[is_kept]).T @ matrix
        own = self._loadings(parted) @ self.changes @ self._loadings(parted).T
        axes = np.linalg.eigh((own @ own).sum(axis=0))[1]
        dfs = self.df(axes.T @ parted, np.ones(len(parted)))
        if not dfs.size or dfs.min() <= 2:  # F then has no mean
            return float(dfs.min(initial=np.inf))
        excess = float(np.mean(2 / (dfs - 2)))
        return 2 + 2 / excess if excess else np.inf
