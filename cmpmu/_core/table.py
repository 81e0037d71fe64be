"""The table of patches: built from the direct solver, block by block, as queries reach it.

A block's patches depend on its place alone, so no value depends on earlier calls.
"""

import os
import threading

import numpy as np

from . import lookup
from . import state as col
from .jit import kernel
from .lookup import FIELDS, GRID_SHAPE, LEVELS, UNBUILT, UNTABULATED
from .nodes import workspace
from .simd import PATCH_ORDER
from .solver import solve_rows
from .state import Floats, Integers, State

_BLOCK = 2 ** (LEVELS - 1)
_BLOCKS_AT_ONCE = 64
_MAX_REFINED_LOG_NU = 2.0  # above it the direct sum is so short that small patches do not pay

_POINTS = np.polynomial.chebyshev.chebpts1(PATCH_ORDER)
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_POINTS, PATCH_ORDER - 1))
_TO_POWERS = np.zeros((PATCH_ORDER, PATCH_ORDER))
for _degree in range(PATCH_ORDER):
    _TO_POWERS[: _degree + 1, _degree] = np.polynomial.chebyshev.cheb2poly([0] * _degree + [1])
# Interpolation errs most at the ends and between the points: check the corners and edges.
_CHECKS = np.array([(u, v) for u in (-0.9999, 0, 0.9999) for v in (-0.9999, 0, 0.9999)])
_SAMPLES = np.concatenate([[(u, v) for u in _POINTS for v in _POINTS], _CHECKS])
_CHECK_TERMS = np.polynomial.polynomial.polyvander2d(
    _CHECKS[:, 0], _CHECKS[:, 1], [PATCH_ORDER - 1] * 2
)


def solve_directly(rows: Floats, chosen: Integers | None = None) -> None:
    """Complete state rows (all, or the chosen ones) without the table."""
    solve_rows(
        rows, np.arange(len(rows)) if chosen is None else chosen, workspace(), np.empty(col.FULL)
    )


@kernel
def _transform_rows(matrix: Floats, values: Floats, out: Floats) -> None:
    """Set out = values @ matrix.T. Unlike BLAS, this rounds alike for any number of rows."""
    for i in range(values.shape[0]):
        for j in range(matrix.shape[0]):
            total = 0.0
            for k in range(matrix.shape[1]):
                total += matrix[j, k] * values[i, k]
            out[i, j] = total


def _transform(matrix: Floats, values: Floats) -> Floats:
    """Apply `matrix` along the last axis."""
    flat = np.ascontiguousarray(values).reshape(-1, matrix.shape[1])
    out = np.empty((len(flat), len(matrix)))
    _transform_rows(np.ascontiguousarray(matrix), flat, out)
    return out.reshape(*values.shape[:-1], -1)


@kernel
def _exponentiate(logs: Floats, rows: Floats) -> None:
    for i in range(rows.shape[0]):
        rows[i, col.MU], rows[i, col.NU] = np.exp(logs[i, 0]), np.exp(logs[i, 1])


def _tolerances(state: State) -> Floats:
    """Return the error allowed in each field, on the scale at which that field acts."""
    deviation = np.sqrt(state.variance)
    spread = np.maximum(deviation, 1.0)
    residual = np.sqrt(state.information)
    allowed = [
        5e-13 / spread,
        1e-12 * np.minimum(abs(state.log_anchor), 1.0),
        1e-11 * state.variance,
        1e-10 * residual / deviation,
        1e-10 * residual,
        1e-9 * state.information,
        1e-9 * spread,
        1e-8 * residual / state.variance,
        1e-8 * state.information / deviation,
    ]
    return np.stack(allowed, axis=1)


def _fit_patches(corners: Integers, side: int) -> tuple[Floats, np.ndarray]:
    """Return the patches over squares of `side` cells, and which of them are accurate."""
    cells = corners[:, None, :] + side * (_SAMPLES + 1) / 2
    logs = cells / lookup.CELLS_PER_UNIT + (lookup.LOG_MU_RANGE[0], lookup.LOG_NU_RANGE[0])
    rows = np.empty((logs.size // 2, col.FOR_HESSIAN))
    _exponentiate(logs.reshape(-1, 2), rows)
    solve_directly(rows)
    columns = rows.reshape(len(corners), -1, col.FOR_HESSIAN).transpose(2, 0, 1)
    allowed = _tolerances(State(*columns[:, :, -len(_CHECKS) :]))
    lookup.centre_on_mean(rows, np.empty((3, len(rows))))

    values = columns[col.TILT :].swapaxes(0, 1)
    patches: Floats = values[..., : PATCH_ORDER**2].reshape(-1, FIELDS, PATCH_ORDER, PATCH_ORDER)
    # Going through Chebyshev coefficients, which decay, keeps the powers well conditioned.
    for matrix in (_TO_CHEBYSHEV, _TO_CHEBYSHEV, _TO_POWERS, _TO_POWERS):
        patches = _transform(matrix, patches).swapaxes(2, 3)
    patches = patches.reshape(-1, FIELDS, PATCH_ORDER**2)
    errors = abs(_transform(_CHECK_TERMS, patches) - values[..., -len(_CHECKS) :])
    return patches, np.asarray((errors <= allowed).all(axis=(1, 2)))


class _Table:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.patch_count = 0
        # Readers take both at once, with no lock; a published grid is never written again.
        self.published: tuple[np.ndarray, Floats] = (
            np.full(GRID_SHAPE[0] * GRID_SHAPE[1], UNBUILT, dtype=np.int32),
            np.empty((0, FIELDS, PATCH_ORDER**2)),
        )

    def build(self, cells: Integers) -> None:
        """Build the blocks that hold these cells."""
        with self.lock:
            grid, patches = self.published
            wanted = np.zeros((GRID_SHAPE[0] // _BLOCK, GRID_SHAPE[1] // _BLOCK), dtype=bool)
            cell_x, cell_y = np.divmod(cells[grid[cells] == UNBUILT], GRID_SHAPE[1])
            wanted[cell_x // _BLOCK, cell_y // _BLOCK] = True
            corners = np.argwhere(wanted) * _BLOCK
            grid = grid.reshape(GRID_SHAPE).copy()
            for start in range(0, len(corners), _BLOCKS_AT_ONCE):
                patches = self._cover(corners[start : start + _BLOCKS_AT_ONCE], grid, patches)
            self.published = grid.ravel(), patches

    def _cover(self, corners: Integers, grid: np.ndarray, patches: Floats) -> Floats:
        """Enter patches for these blocks, quartering each square that one does not fit."""
        for level in reversed(range(LEVELS)):
            if not len(corners):
                break
            side = 2**level
            fitted, accurate = _fit_patches(corners, side)
            numbers = self.patch_count + np.cumsum(accurate)
            patches = self._append(patches, fitted[accurate])
            entries = np.where(accurate, 4 * numbers + level, UNTABULATED)
            for (x, y), entry in zip(corners, entries, strict=True):
                grid[x : x + side, y : y + side] = entry
            log_nu = corners[:, 1] / lookup.CELLS_PER_UNIT + lookup.LOG_NU_RANGE[0]
            coarse = corners[~accurate & (log_nu < _MAX_REFINED_LOG_NU)]
            quarters = side // 2 * np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
            corners = (coarse[:, None] + quarters).reshape(-1, 2)
        return patches

    def _append(self, patches: Floats, fitted: Floats) -> Floats:
        used, needed = self.patch_count, self.patch_count + len(fitted)
        if needed > len(patches):
            size = 2 * needed * FIELDS * PATCH_ORDER**2
            memory = np.empty(size + 8)
            start = -memory.ctypes.data // 8 % 8  # one row of coefficients to a cache line
            grown = memory[start : start + size].reshape(-1, *patches.shape[1:])
            grown[:used] = patches[:used]
            patches = grown
        patches[used:needed] = fitted
        self.patch_count = needed
        return patches


_table = _Table()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_table.lock.acquire,
        after_in_parent=_table.lock.release,
        after_in_child=_table.lock.release,
    )


def solve_chunk(first: Floats, second: Floats, are_logs: bool, width: int) -> Floats:
    """Return `width` columns of state for flat, contiguous (mu, nu), or their logs."""
    rows = np.empty((first.size, width))
    if width > col.FOR_HESSIAN:
        rows[:, : col.FOR_PMF] = solve_chunk(first, second, are_logs, col.FOR_PMF)
        solve_directly(rows)
    else:
        unsolved, unbuilt = lookup.look_up(first, second, are_logs, *_table.published, rows)
        if unbuilt.size:
            _table.build(unbuilt)
            return solve_chunk(first, second, are_logs, width)
        if not unsolved.size:
            return rows
        solve_directly(rows, unsolved)
    if are_logs:  # a mean that underflows still has a log
        underflows = (rows[:, col.MU] < col.TINY_MU) & (rows[:, col.NU] >= 0)
        np.copyto(rows[:, col.TILT], first, where=underflows)
    return rows
