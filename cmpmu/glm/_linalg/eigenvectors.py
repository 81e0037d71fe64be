"""Eigenvectors that do not depend on rounding.

LAPACK may return either sign of an eigenvector, and any rotation of those that share an eigenvalue,
as they do on a square grid or on the even knots of a cycle. Its choice changes with the processor.
"""

import numpy as np
from scipy.sparse.linalg import eigsh

from ..._core import Floats

# Relative to the eigenvalues. Rounding turns two eigenvectors by about 1e-16 over their gap, so
# those that are further apart than this keep ten digits.
_TIED = 1e-6
_SPARE = 3  # eigenvalues past the wanted ones, to see a tie; symmetry in a plane ties only two


def _ties(values: Floats) -> list[np.ndarray]:
    """Split the places of sorted values into runs of equal ones."""
    is_new = abs(np.diff(values)) > _TIED * abs(values[1:])
    return np.split(np.arange(len(values)), 1 + np.flatnonzero(is_new))


def gram_schmidt(columns: Floats) -> tuple[Floats, Floats]:
    """Return the one QR decomposition whose triangle has a positive diagonal."""
    basis, triangle = np.linalg.qr(columns)
    signs = np.where(triangle.diagonal() < 0, -1.0, 1.0)
    return basis * signs, triangle * signs[:, None]


def oriented(vectors: Floats, values: Floats) -> Floats:
    """Return orthonormal eigenvectors that depend only on the eigenspaces. `values` are sorted.

    They are the projections of fixed vectors. Those are random, because a regular one, such as a
    row of ones, is orthogonal to many eigenvectors of a symmetric design.
    """
    probes = np.random.default_rng(0).normal(size=vectors.shape[::-1]).T
    turned = np.empty_like(vectors)
    for tie in _ties(values):
        turn = gram_schmidt(vectors[:, tie].T @ probes[:, : len(tie)])[0]
        turned[:, tie] = vectors[:, tie] @ turn
    return turned


def leading_eigenpairs(symmetric: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the `count` eigenvalues of the largest size, any tied with the last, and vectors."""
    size = len(symmetric)
    if size > max(200, 6 * count):  # from here on, Lanczos' method is the quicker
        start = np.random.default_rng(0).random(size)
        values, vectors = eigsh(symmetric, count + _SPARE, v0=start)
    else:
        values, vectors = np.linalg.eigh(symmetric)
    order = np.argsort(-abs(values))
    last_tie = next(tie for tie in _ties(abs(values[order])) if tie[-1] >= count - 1)
    kept = order[: min(last_tie[-1] + 1, count + _SPARE)]
    return values[kept], vectors[:, kept]
