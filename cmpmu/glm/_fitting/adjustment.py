"""What REML adds to the log-likelihood: -log det(X' W X / 2 pi) / 2."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..._core import Floats
from .._blocks import MEAN
from .._matrices import Matrix, as_dense, as_sparse, is_dense, product_lengths, side_by_side
from .differences import predictor_slopes
from .problem import Problem
from .products import cross_product
from .roots import flat_directions, inverse_root, log_determinant
from .whitening import Whitened, weighted_gram

FLAT = 1e-6  # the information left to a coefficient that has run off is far below this


def _weights(rows: Problem, params: Floats) -> Floats:
    """The adjustment needs a mean that is orthogonal to nu, which mu is not under truncation."""
    mu, nu, _ = rows.row_parameters(params)
    return rows.mean_weights(params) * rows.family.orthogonal_slope(mu, nu) ** 2


def _estimable(information: Matrix, least: float) -> tuple[Matrix, Matrix]:
    """Return columns of the identity that leave no flat direction, and the flat directions.

    The two together have the determinant 1.
    """
    same = sparse.eye_array(information.shape[0], format="csr")
    is_flat = information.diagonal() < least
    basis, alone = same[:, ~is_flat], same[:, is_flat]
    # The few that remain are like a baseline level, which has no column of its own.
    shared = as_dense(flat_directions(basis.T @ information @ basis, least))
    if not shared.size:
        return basis, alone
    pivots = linalg.qr(shared.T, mode="r", pivoting=True)[1][: shared.shape[1]]
    others = basis @ shared @ np.linalg.inv(shared[pivots])
    return basis[:, np.delete(np.arange(len(shared)), pivots)], side_by_side([alone, others])


class Adjustment:
    """The term over the directions that have an estimate.

    A level with only zeros has none: its term would grow for as long as its coefficient fell.
    """

    def __init__(self, white: Whitened, params: Floats) -> None:
        self.problem, at = white.problem, white.problem.slices[MEAN]
        information, from_raw = self._information(params), white.from_raw[at, at]
        least = FLAT * self.problem.mean_weight if self.problem.has_log_link else 1e-300
        if is_dense(information):
            values, vectors = np.linalg.eigh(information)
            self.basis = vectors[:, values > (least if self.problem.has_log_link else -np.inf)]
            log_volume = log_determinant(as_dense(from_raw))
        else:  # the same value, where the columns are not orthonormal
            self.basis, flat = _estimable(information, least)
            log_volume = np.log(abs(splu(from_raw.tocsc()).U.diagonal())).sum()
            if flat.shape[1]:
                gram, weight = weighted_gram(self.problem, MEAN)
                log_volume += log_determinant(as_sparse(flat.T @ gram @ flat) / weight) / 2
        self.constant = self.basis.shape[1] * np.log(2 * np.pi) / 2 - log_volume

    def _information(self, params: Floats) -> Matrix:
        def information(rows: Problem) -> Matrix:
            matrix = rows.blocks[MEAN].matrix
            return cross_product(matrix, _weights(rows, params), matrix)

        return self.problem.total(information)

    def value(self, params: Floats) -> float:
        information = self.basis.T @ self._information(params) @ self.basis
        if not np.isfinite(information.sum()):
            return np.nan
        return float(self.constant - log_determinant(information) / 2)

    def gradient(self, params: Floats) -> Floats:
        information = self.basis.T @ self._information(params) @ self.basis
        root = self.basis @ inverse_root(information)[0]

        def gradient(rows: Problem) -> Floats:
            variances = product_lengths(rows.blocks[MEAN].matrix, root) ** 2
            return rows.summed_jacobian(predictor_slopes(_weights, rows, params), -variances / 2)

        return self.problem.total(gradient)
