"""BFGS near a maximum, where a pass for the score is much cheaper than one for the Hessian."""

from collections.abc import Callable

import numpy as np

from ..._core import Floats

_MAX_PASSES = 25


def climb_by_scores(
    terms: Callable[[Floats], tuple[float, Floats]], params: Floats, root: Floats, tolerance: float
) -> tuple[Floats, float] | None:
    """Return the maximum's place and value, or None unless plain steps lead straight there.

    `terms` gives the value and the score. `root` times its transpose is about the covariance, up
    to a factor. The climb ends when twice the gain that its last step leaves is likely to be
    below `tolerance`.
    """
    inverse, (value, score) = np.eye(root.shape[1]), terms(params)
    least, gradient, before = value - 1e-11 * abs(value), score @ root, 0.0
    for done in range(_MAX_PASSES):
        step = inverse @ gradient
        params = params + root @ step
        decrement = float(gradient @ step)
        if done and decrement**2 < tolerance * max(before, decrement):
            return (params, value + decrement / 2) if value >= least else None
        before, (value, score) = decrement, terms(params)
        change, gradient = gradient - score @ root, score @ root
        if not (np.isfinite(value) and (curvature := change @ step) > 0):
            return None
        if not done:  # the first step measures the factor
            inverse *= curvature / (change @ change)
        echo = inverse @ change
        cross = np.outer(step, (1 + change @ echo / curvature) * step / 2 - echo) / curvature
        inverse += cross + cross.T
    return None
