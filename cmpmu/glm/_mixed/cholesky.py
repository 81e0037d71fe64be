"""The factor of H = prior + Z' W Z, the curvature of the effects' log posterior."""

from typing import Self

import numpy as np
from scipy.linalg import lapack

from ..._core import Floats
from . import kernels
from .design import EffectsDesign
from .prior import Prior


class Cholesky:
    def __init__(self, design: EffectsDesign, values: Floats) -> None:
        self.design, self.values = design, values
        self.starts, self.rows, self.dense = design.pattern

    @classmethod
    def of(
        cls, design: EffectsDesign, columns: Floats, weights: Floats, prior: Prior | None = None
    ) -> Self | None:
        """Return the factor, or None if H is not positive definite."""
        starts, rows, dense = design.pattern
        values, sparse = np.zeros(starts[-1] + dense * dense), len(starts) - 1
        diagonal = design.prior if prior is None else prior.diagonal
        values[starts[:-1]] = diagonal[:sparse]
        if dense:
            values[starts[-1] :: dense + 1] = diagonal[sparse:]
        if prior is not None and prior.links is not None:
            values[design.link_places] = prior.beside
        if not kernels.factorise(starts, rows, dense, design.index, columns, weights, values):
            return None
        factor = cls(design, values)
        if dense and lapack.dpotrf(factor._square(values), lower=1, clean=0, overwrite_a=1)[1]:
            return None
        return factor

    def _square(self, values: Floats) -> Floats:
        """Return the dense part as a view, in the order that LAPACK works on in place."""
        return values[self.starts[-1] :].reshape(self.dense, self.dense).T

    def log_determinant(self) -> float:
        total = np.log(self.values[self.starts[:-1]]).sum()
        if self.dense:
            total += 2 * np.log(self.values[self.starts[-1] :: self.dense + 1]).sum()
        return float(total)

    def solve(self, vector: Floats) -> Floats:
        x = vector.copy()
        kernels.substitute(self.starts, self.rows, self.values, x, True, not self.dense)
        if self.dense:
            x[-self.dense :] = lapack.dpotrs(self._square(self.values), x[-self.dense :], lower=1)[
                0
            ]
            kernels.substitute(self.starts, self.rows, self.values, x, False, True)
        return x

    def inverse(self, columns: Floats) -> tuple[Floats, Floats]:
        """Return H's inverse on the factor's pattern, and its product with each row of Z."""
        inverse, products = np.zeros(self.values.size), np.zeros(columns.shape)
        if self.dense:
            self._square(inverse)[:] = self._square(self.values)
            lapack.dpotri(self._square(inverse), lower=1, overwrite_c=1)
        index = self.design.index
        kernels.invert(*self.design.pattern, self.values, inverse, index, columns, products)
        return inverse, products

    @property
    def diagonal_places(self) -> np.ndarray:
        in_square = self.starts[-1] + np.arange(self.dense) * (self.dense + 1)
        return np.concatenate([self.starts[:-1], in_square])

    def inverse_blocks(self, inverse: Floats, effects: slice, width: int) -> Floats:
        """Return the square on the diagonal for each level of one grouping."""
        diagonal = self.diagonal_places[effects].reshape(-1, width)
        first, second = np.indices((width, width))
        return inverse[diagonal[:, np.minimum(first, second)] + abs(first - second)]
