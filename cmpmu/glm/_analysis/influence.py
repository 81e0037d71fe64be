"""statsmodels' influence measures, on this model's leverages and scores."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats.outliers_influence import MLEInfluence

from ..._core import Floats
from .._blocks import MEAN
from .._fitting.problem import Problem
from .._matrices import as_dense
from .diagnostics import cooks_distance
from .fitted import Fitted


def observed_leverage(problem: Problem, params: Floats) -> Floats:
    """Return the hat diagonal by each row's own curvature, which can be negative."""
    curves = problem.curves(params)
    terms = problem.family.terms(problem.y, *(curve.value for curve in curves))
    _, slope, bend = curves[MEAN]
    bends = terms.second[MEAN, MEAN] * slope**2 + terms.first[MEAN] * bend
    weights = -problem.row_weights * bends
    basis = np.linalg.qr(as_dense(problem.blocks[MEAN].matrix, "the observed leverage"))[0]
    return weights * (basis * np.linalg.solve((basis.T * weights) @ basis, basis.T).T).sum(axis=1)


class Influence(MLEInfluence):
    """One-step effects of deleting each row. Cook's distance is for the mean's coefficients."""

    def __init__(self, results: Any, fitted: Fitted, leverages: Floats) -> None:
        exog = as_dense(fitted.problem.blocks[MEAN].matrix, "get_influence")
        super().__init__(results, exog=exog, hat_matrix_diag=leverages)
        self._fitted = fitted

    @cached_property
    def score_obs(self) -> Floats:
        return as_dense(self.results.model.score_obs(self.results.params))

    @cached_property
    def d_params(self) -> Floats:
        information = self.results.model.information(self.results.params)
        changes = np.linalg.solve(information, self.score_obs.T).T
        return changes / (1 - self.hat_matrix_diag)[:, None]

    @cached_property
    def cooks_distance(self) -> tuple[Floats, Floats]:
        distances = cooks_distance(self._fitted.problem, self._fitted.params, self.hat_matrix_diag)
        return distances, stats.f.sf(distances, self.k_vars, self.results.df_resid)

    @property
    def d_linpred(self) -> Floats:
        return (self.exog * self.d_params[:, : self.k_vars]).sum(axis=1)

    @cached_property
    def d_fittedvalues(self) -> Floats:
        problem = self._fitted.problem
        gradients = as_dense(problem.jacobian(problem.mean(self._fitted.params)[1]))
        return (gradients * self.d_params).sum(axis=1)
