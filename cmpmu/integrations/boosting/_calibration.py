"""A rising curve from the trees' log rates to ones whose means add up to the counts.

Noise in a log mean biases it low, and early stopping leaves the largest means short. Both grow
with the dispersion, so on wide counts the trees alone miss much of the total.
"""

import numpy as np
from scipy import sparse

from ..._core import Floats
from ._objectives import MeanObjective

_SPACING = 1.5  # between knots, in log rate: any closer, and the curve would follow the noise
_STIFFNESS = 30.0  # the correction is expected to drift by about 0.2 over a unit of log rate
_FAR = 1e3  # beyond any log rate


def _basis(knots: Floats, values: Floats) -> sparse.csr_array:
    """Return each knot's share in each value, as `np.interp` gives it."""
    place = np.interp(values, knots, np.arange(len(knots)))
    left, rows = np.minimum(place.astype(int), len(knots) - 2), np.arange(len(values))
    shares = np.r_[left + 1 - place, place - left]
    places = np.r_[left, left + 1], np.r_[rows, rows]
    return sparse.csr_array((shares, places), shape=(len(knots), len(values)))


def fit_curve(
    held_out: MeanObjective,
    out_of_fold: Floats,
    whole: MeanObjective,
    fitted: Floats,
    is_straight: bool,
) -> Floats:
    """Return knots and the log rates that they become, as two rows.

    The corrections maximise the held-out quasi-likelihood, given that the fitted means have the
    right total. So what the total lacks goes to the least certain rows, and not to all alike.
    In-sample means would not do for the shape, since the curve would magnify their overfit.
    """
    span = max(float(np.ptp(fitted)), 1e-3)
    pieces = 1 if is_straight else max(1, round(span / _SPACING))
    knots = fitted.min() + span * np.linspace(0, 1, pieces + 1)
    differences = np.diff(np.eye(pieces + 1), axis=0)
    penalty = _STIFFNESS * max(pieces / span, (pieces / span) ** 2) * differences.T @ differences
    basis, whole_basis = _basis(knots, out_of_fold), _basis(knots, fitted)

    def means(corrections: Floats) -> Floats:
        return whole.weights * whole.mu(fitted - whole.start + corrections @ whole_basis)

    total, corrections = whole.weights @ whole.y, np.zeros(pieces + 1)
    for _ in range(30):
        gradient, hessian = held_out.slopes(out_of_fold - held_out.start + corrections @ basis)
        curvature = (basis.multiply(hessian) @ basis.T).toarray() + penalty
        mu = means(corrections)
        shares = whole_basis @ mu / mu.sum()
        pulls = np.column_stack([-basis @ gradient - penalty @ corrections, shares])
        step, lever = np.linalg.lstsq(curvature, pulls, rcond=None)[0].T
        step += lever * (np.log(total / mu.sum()) - shares @ step) / (shares @ lever)
        corrections += step / max(1, abs(step).max())
        if abs(step).max() < 1e-7:
            break
    # A curve that fell anywhere would undo a monotone constraint.
    targets = np.maximum.accumulate(knots + corrections)
    targets += np.log(total / means(targets - knots).sum())
    if is_straight:
        reach = np.array([-_FAR, _FAR])
        return np.array([knots + reach, targets + reach * np.diff(targets) / span])
    return np.array([knots, targets])
