"""Covariances of the estimates, as factors L with covariance L @ L.T.

A factor keeps its digits where the covariance itself would cancel, as for a year and its square.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..._core import Floats
from ..._core.parallel import CHUNK
from .._blocks import DISPERSION, ZERO
from .fit import Fit
from .likelihood import row_scores
from .solver import inverse_root
from .whitening import stack_triangle

COV_TYPES = ("nonrobust", "HC0", "cluster")


def _information(fit: Fit, prefer_expected: bool) -> Floats:
    problem, point = fit.white.problem, fit.point
    if prefer_expected and point.expected is not None:
        return point.expected
    information = point.observed.copy()
    held = []
    if problem.has_constant_nu and any(boundary.names == ["nu"] for boundary in fit.boundaries):
        held.append(problem.slices[DISPERSION])
    if fit.plain is not None:
        held.append(problem.slices[ZERO])
        if prefer_expected:
            information[: held[-1].start, : held[-1].start] = fit.plain.expected
    for at in held:  # an estimate on its boundary does not vary with the others
        own = information[at, at].copy()
        information[at, :] = information[:, at] = 0
        information[at, at] = own
    return information


def _score_root(fit: Fit, groups: np.ndarray | None, use_correction: bool) -> Floats:
    """Return R with R.T @ R the covariance of the score, from rows or from clusters."""
    problem, params = fit.white.problem, fit.point.params
    totals = np.zeros(
        (params.size if groups is None else max(groups.max() + 1, params.size), params.size)
    )
    for start in range(0, len(problem.y), CHUNK):
        rows = slice(start, start + CHUNK)
        scores, weights = row_scores(problem.rows(rows), params)[1], problem.row_weights[rows, None]
        if groups is None:
            totals = stack_triangle(totals, scores * np.sqrt(weights))
        else:
            np.add.at(totals, groups[rows], scores * weights)
    if groups is None:
        return totals
    clusters, count = groups.max() + 1, problem.row_weights.sum()
    if count <= params.size:  # such weights are no frequencies
        count = len(problem.y)
    for_parameters = (count - 1) / max(count - params.size, 1)
    factor = clusters / (clusters - 1) * for_parameters if use_correction else 1
    return stack_triangle(totals) * np.sqrt(factor)


def group_codes(groups: Any, weights: Floats) -> np.ndarray:
    """Number the clusters of the rows that have weight."""
    codes, levels = pd.factorize(groups[weights > 0])
    if (codes < 0).any():
        raise ValueError(f"groups is missing in {(codes < 0).sum()} of the rows that are fitted")
    if len(levels) < 2:
        raise ValueError("groups must hold at least two clusters")
    return codes


def covariance_root(
    fit: Fit, cov_type: str, groups: np.ndarray | None = None, use_correction: bool = True
) -> Floats:
    root = inverse_root(_information(fit, prefer_expected=cov_type == "nonrobust"))[0]
    if cov_type != "nonrobust":
        root = root @ (_score_root(fit, groups, use_correction) @ root).T
    return fit.white.to_raw @ root
