"""How REML's term -log det(A + S) / 2 changes with the parameters, through the information A."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..._core import Floats
from .._linalg.blocks import design_product
from .._linalg.products import cross_product
from .._linalg.roots import inverse_root
from .._predictors import DISPERSION, MEAN, ZERO
from .differences import predictor_slopes
from .information import row_information
from .likelihood import Point
from .passes import threaded_total
from .problem import Problem


def integrated_root(problem: Problem, precision: Floats) -> Floats:
    """Return the root of the covariance of what REML integrates out: all parameters but nu's."""
    is_integrated = ~problem.is_of_nu
    root = np.zeros((len(precision), is_integrated.sum()))
    root[is_integrated] = inverse_root(precision[np.ix_(is_integrated, is_integrated)])[0]
    return root


@np.errstate(all="ignore")
def _tilt_of_rows(rows: Problem, params: Floats, root: Floats) -> tuple[Floats, Floats]:
    kinds = [kind for kind in (MEAN, ZERO) if kind in rows.predictors]
    loadings = {k: design_product(rows.predictors[k].matrix, root[rows.slices[k]]) for k in kinds}
    covariances = {
        (a, b): np.einsum("ij,ij->i", loadings[a], loadings[b]) * (1 if a == b else 2)
        for a in kinds
        for b in kinds
        if a <= b
    }

    def trace(moved: Problem, at: Floats) -> Floats:
        if moved.family.zeros is None:  # this is quicker
            return covariances[MEAN, MEAN] * moved.mean_weights(at)
        information = row_information(moved, at)
        return sum(own * information.get(pair, 0.0) for pair, own in covariances.items())

    slopes = {
        kind: np.nan_to_num(own) / -2 for kind, own in predictor_slopes(trace, rows, params).items()
    }
    curvature = np.zeros((params.size, params.size))
    if rows.has_nu_formula:  # a row's information grows about as nu + 1 / (1 + mu)
        (mu, nu, _), matrix, at = (
            rows.row_parameters(params),
            rows.predictors[DISPERSION].matrix,
            rows.slices[DISPERSION],
        )
        curvature[at, at] = cross_product(
            matrix, abs(slopes[DISPERSION]) / (1 + nu * (1 + mu)), matrix
        )
    return rows.summed_jacobian(slopes), curvature


class Tilt(NamedTuple):
    """The gradient of -log det(A + S) / 2, and about how fast it falls as log nu rises."""

    slopes: Floats
    curvature: Floats

    @classmethod
    def at(cls, problem: Problem, point: Point, precision: Floats) -> Self:
        """`precision` is A + S. In nu's part of the gradient, the other parameters follow nu."""
        root = integrated_root(problem, precision)
        of_rows = partial(_tilt_of_rows, params=point.params, root=root)
        slopes, curvature = threaded_total(problem, of_rows)
        return cls(slopes - problem.is_of_nu * (point.observed @ root @ (slopes @ root)), curvature)

    def of_nu(self, problem: Problem) -> Self:
        return self._replace(slopes=self.slopes * problem.is_of_nu)

    def added_to(self, point: Point, origin: Floats, sign: float = 1.0) -> Point:
        step, curvature = point.params - origin, sign * self.curvature
        slopes = sign * self.slopes - curvature @ step
        value = point.value + float((sign * self.slopes + slopes) @ step) / 2
        expected = None if point.expected is None else point.expected + curvature
        return Point(
            point.params, value, point.score + slopes, point.observed + curvature, expected
        )
