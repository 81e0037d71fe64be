"""One grouping's estimates on the user's columns: variances, correlations and modes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core import Floats
from .._fitting.boundaries import Boundary
from .._predictors import Grouping
from .marginal import Objective
from .optimiser import Optimum, sampling_variances

_NEGLIGIBLE = 1e-5  # a variance, as a share of that with which the data fix one level's effect


class Component(NamedTuple):
    covariance: Floats
    errors: Floats  # standard errors: of each sd on the diagonal, and of each correlation off it
    noise: Floats  # for each column, the variance with which the data fix one level's effect
    modes: Floats  # levels by columns
    mode_errors: Floats


def _reduced(factor: Floats, grouping: Grouping, noise: Floats) -> tuple[Floats, list[slice]]:
    """Remove the directions that have no variance. Also return the sets that lost one."""
    factor, singular = factor.copy(), []
    for at in grouping.correlated:
        left, values, right = np.linalg.svd(factor[at, at])
        is_kept = values**2 > _NEGLIGIBLE * min(noise[at].min(), 1.0)
        if not is_kept.all():
            factor[at, at] = (left * (values * is_kept)) @ right
            singular.append(at)
    return factor, singular


def _boundaries(
    grouping: Grouping, covariance: Floats, singular: list[slice]
) -> Iterator[Boundary]:
    for at in singular:
        names, group = grouping.columns.names[at], grouping.name
        if covariance[at, at].any():
            yield Boundary(
                [f"corr({group})"],
                f"the effects {names} of {group!r} have a correlation of 1 or -1, or are "
                "otherwise dependent. The fit stands, but the data cannot tell them apart: drop "
                "one, or write || in place of |",
            )
        else:
            yield Boundary(
                [f"sd({group}: {name})" for name in names],
                f"the variance of {names} between the levels of {group!r} is 0, on its boundary. "
                "The fit stands, and equals the one without those effects",
            )


def _errors(raw: Floats, moves: Floats, root: Floats) -> Floats:
    """Apply the delta method, given the factor's derivative in each parameter."""
    covariance, changes = raw @ raw.T, moves @ raw.T
    changes = changes + changes.swapaxes(1, 2)
    deviations = np.sqrt(np.diag(covariance))
    relative = np.diagonal(changes, axis1=1, axis2=2) / deviations**2 / 2
    by_scales = covariance * (relative[:, :, None] + relative[:, None])
    slopes = (changes - by_scales) / np.outer(deviations, deviations)
    for j, deviation in enumerate(deviations):
        # At 0, a standard deviation moves as its row of the factor does.
        slopes[:, j, j] = relative[:, j] * deviation if deviation else moves[:, j, j]
    return np.linalg.norm(np.moveaxis(slopes, 0, -1) @ root, axis=-1)


def components_of(
    objective: Objective, optimum: Optimum, theta_root: Floats, unknown: list[np.ndarray]
) -> tuple[list[Component], list[Boundary]]:
    """`unknown` marks each grouping's effects whose variance the data cannot give."""
    design, mode = objective.design, optimum.point.mode
    whole = design.relative_factor(mode.setting.theta)
    noise = sampling_variances(objective, optimum.point)
    moves = np.zeros((len(theta_root), *whole.shape))
    moves[np.arange(len(moves)), *design.entries] = 1
    inverse, components = mode.factor.inverse(mode.setting.columns)[0], []
    boundaries: list[Boundary] = []
    parts = zip(design.groupings, design.places, unknown, strict=True)
    for grouping, (effects, at, to_raw), is_unknown in parts:
        factor, singular = _reduced(whole[at, at], grouping, noise[at])
        raw = to_raw @ factor
        blocks = mode.factor.inverse_blocks(inverse, effects, len(raw))
        component = Component(
            covariance=raw @ raw.T,
            errors=_errors(raw, to_raw @ moves[:, at, at], theta_root),
            noise=to_raw**2 @ noise[at],
            modes=mode.effects[effects].reshape(-1, len(raw)) @ raw.T,
            mode_errors=np.sqrt(((raw @ blocks) * raw).sum(axis=-1).clip(0)),
        )
        component.errors[is_unknown] = component.errors[:, is_unknown] = np.inf
        components.append(component)
        singular = [own for own in singular if not is_unknown[own].any()]
        boundaries += _boundaries(grouping, component.covariance, singular)
    return components, boundaries
