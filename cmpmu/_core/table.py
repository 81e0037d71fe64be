"""The tables of patches: built from the direct solver, strip by strip, as queries reach them.

A strip depends on its place alone, so no value depends on earlier calls. Building one twice
writes the same bytes, so threads, forks and interrupts need no lock.
"""

import numpy as np
from numpy.polynomial import chebyshev

from . import state as col
from .chart import CELLS, COARSE_SEAM, FINE_SEAM, STRIPS, fields_to_state, pair_at
from .patches import BLOCK, COARSE_RANK, FINE_RANK, blocks
from .solver import solve_directly
from .state import Floats

_CACHE_LINE = 8  # in floats


def _along_both_axes(matrix: Floats, values: Floats) -> Floats:
    # Unlike BLAS, einsum rounds alike on any number of threads.
    return np.einsum("ij,...jl->...il", matrix, np.einsum("kl,...jl->...jk", matrix, values))


def _fit_patches(strip: int, rank: int, width: int, seam: float) -> Floats:
    """Return a strip's patches, one row for each cell."""
    order = 2 * rank
    points = chebyshev.chebpts1(order)
    shares = (points + 1) / 2
    mu, nu = pair_at(strip + shares[:, None], np.arange(CELLS)[:, None, None] + shares, seam)
    columns = np.empty((width, nu.size))
    columns[col.MU], columns[col.NU] = np.broadcast_to(mu, nu.shape).ravel(), nu.ravel()
    solve_directly(columns)
    fields_to_state(columns, True)
    fields = columns[col.TILT :].reshape(-1, CELLS, order, order).swapaxes(0, 1)

    # Terms are dropped as Chebyshev polynomials, where that costs least.
    degrees = np.arange(order)
    series = _along_both_axes(np.linalg.inv(chebyshev.chebvander(points, order - 1)), fields)
    series *= degrees[:, None] // 2 + degrees // 2 < rank
    to_powers = np.zeros((order, order))
    for degree in degrees:
        to_powers[: degree + 1, degree] = chebyshev.cheb2poly([0] * degree + [1])
    powers = _along_both_axes(to_powers, series)
    kept = [powers[..., 2 * a : 2 * a + 2, 2 * b : 2 * b + 2] for a, b in blocks(rank)]
    return np.stack(kept, axis=2).reshape(CELLS, -1)


class Table:
    """Patches of one rank for the first `width` state columns."""

    def __init__(self, rank: int, width: int, seam: float) -> None:
        self.rank, self.width, self.seam = rank, width, seam
        size = STRIPS * CELLS * (width - col.TILT) * len(blocks(rank)) * BLOCK
        memory = np.empty(size + _CACHE_LINE)
        start = -memory.ctypes.data // 8 % _CACHE_LINE
        self.patches = memory[start : start + size].reshape(STRIPS * CELLS, -1)
        # Replaced, never written: a kernel that holds it cannot see a flag before its patches.
        self.is_built = np.zeros(STRIPS, dtype=bool)

    def build(self, is_wanted: np.ndarray) -> None:
        """Build the strips that a mask selects."""
        for strip in np.flatnonzero(is_wanted & ~self.is_built).tolist():
            fitted = _fit_patches(strip, self.rank, self.width, self.seam)
            self.patches[strip * CELLS : (strip + 1) * CELLS] = fitted
        self.is_built = self.is_built | is_wanted


FINE_TABLE = Table(FINE_RANK, col.FOR_HESSIAN, FINE_SEAM)
COARSE_TABLE = Table(COARSE_RANK, col.FOR_SCORES, COARSE_SEAM)
