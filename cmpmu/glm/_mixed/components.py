"""One grouping's estimates on the user's columns: variances, correlations and modes."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from ..._core import Floats
from .._fitting.boundaries import Boundary, BoundaryKind
from .._predictors import Grouping
from .design import EffectsDesign, Serial
from .filter import Chain
from .marginal import Objective, clipped_weights
from .modes import Mode
from .optimiser import Optimum, sampling_variances
from .rules import level_sums

_NEGLIGIBLE = 1e-5  # a variance, as a share of that with which the data fix one level's effect
_CONSTANT = 1e-4  # what a serial effect's correlation loses over its longest series
_FORGETFUL = 1e-3  # its correlation over its shortest gap


class SerialEstimate(NamedTuple):
    """A serial effect's angle, and its levels given the counts and the other effects."""

    angle: float
    angle_moves: Floats
    means: Floats
    deviations: Floats
    correlations: Floats  # of each level with the next


class Component(NamedTuple):
    """`moves` are derivatives along each column of the root of the estimates' covariance."""

    covariance: Floats
    errors: Floats  # standard errors: of each sd on the diagonal, and of each correlation off it
    noise: Floats  # for each column, the variance with which the data fix one level's effect
    modes: Floats  # levels by columns
    mode_errors: Floats
    moves: Floats | None = None  # of the covariance; formats 2 to 4 lack them
    serial: SerialEstimate | None = None

    def state(self) -> tuple[Any, ...]:
        return *self[:-1], self.serial and tuple(self.serial)

    @classmethod
    def restored(cls, state: tuple[Any, ...]) -> Self:
        found = cls(*state)
        return found._replace(serial=found.serial and SerialEstimate(*found.serial))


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
                BoundaryKind.CORRELATION,
                [f"corr({group})"],
                f"the effects {names} of {group!r} have a correlation of 1 or -1, or are "
                "otherwise dependent. The fit stands, but the data cannot tell them apart: drop "
                "one, or write || in place of |",
            )
        else:
            yield Boundary(
                BoundaryKind.VARIANCE_ZERO,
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


def mode_errors(raw: Floats, blocks: Floats) -> Floats:
    """Return the sds of effects that are `raw` times spherical ones with these covariances."""
    return np.sqrt(((raw @ blocks) * raw).sum(axis=-1).clip(0))


def serial_estimate(
    design: EffectsDesign, serial: Serial, mode: Mode, angle: float, moves: Floats
) -> SerialEstimate:
    """With few counts a level's mean is well below its mode, by the likelihood's skew."""
    codes, (effects, at, _) = (
        design.groupings[serial.grouping].codes,
        design.places[serial.grouping],
    )
    chain = Chain.of(design, serial, mode, clipped_weights(mode.series.terms)[0])
    sd = mode.setting.columns[0, at.start]
    skews = mode.series.terms[2, 0] * (sd * chain.deviations[codes]) ** 2 / 2
    shift = chain.covariance_times(level_sums(codes, sd * skews, len(chain.deviations)))
    means = mode.effects[effects] + shift.clip(-chain.deviations, chain.deviations)
    return SerialEstimate(angle, moves, sd * means, abs(sd) * chain.deviations, chain.correlations)


def _serial_boundaries(grouping: Grouping, serial: Serial, angle: float) -> Iterator[Boundary]:
    name, kind = grouping.name, serial.decay.kind
    parameter = [f"{serial.decay.name}({name})"]
    near, far = serial.decay.correlations(angle, np.array([serial.gaps.min(), serial.longest]))[0]
    if 1 - abs(far) < _CONSTANT:
        like = "is a random intercept" if near > 0 else "only changes its sign at each step"
        yield Boundary(
            BoundaryKind.CORRELATION,
            parameter,
            f"the correlation of {name} is {near:.0f}, on its boundary. The fit stands, but within "
            f"a series that effect {like}",
        )
    elif kind == "ou" and near < _FORGETFUL:
        yield Boundary(
            BoundaryKind.CORRELATION,
            parameter,
            f"the range of {name} is 0, on its boundary. The fit stands, but that effect is "
            "independent from one time to the next",
        )


def components_of(
    objective: Objective, optimum: Optimum, theta_root: Floats, unknown: list[np.ndarray]
) -> tuple[list[Component], list[Boundary]]:
    """`unknown` marks each grouping's effects whose variance the data cannot give."""
    design, mode = objective.design, optimum.point.mode
    whole = design.relative_factor(mode.setting.theta)
    noise = sampling_variances(objective, optimum.point)
    entries_root = theta_root[: design.angles.start]
    moves = np.zeros((len(entries_root), *whole.shape))
    moves[np.arange(len(moves)), *design.entries] = 1
    inverse, components = mode.factor.inverse(mode.setting.columns)[0], []
    boundaries: list[Boundary] = []
    parts = zip(design.groupings, design.places, unknown, strict=True)
    for grouping, (effects, at, to_raw), is_unknown in parts:
        factor, singular = _reduced(whole[at, at], grouping, noise[at])
        raw, raw_moves = to_raw @ factor, to_raw @ moves[:, at, at]
        blocks = mode.factor.inverse_blocks(inverse, effects, len(raw))
        half_moves = np.moveaxis(raw_moves @ raw.T, 0, -1) @ entries_root
        component = Component(
            covariance=raw @ raw.T,
            errors=_errors(raw, raw_moves, entries_root),
            noise=to_raw**2 @ noise[at],
            modes=mode.effects[effects].reshape(-1, len(raw)) @ raw.T,
            mode_errors=mode_errors(raw, blocks),
            moves=half_moves + half_moves.swapaxes(0, 1),
        )
        component.errors[is_unknown] = component.errors[:, is_unknown] = np.inf
        components.append(component)
        singular = [own for own in singular if not is_unknown[own].any()]
        boundaries += _boundaries(grouping, component.covariance, singular)
    angles = zip(mode.setting.theta[design.angles], theta_root[design.angles], strict=True)
    for serial, (angle, angle_moves) in zip(design.serials, angles, strict=True):
        component = components[serial.grouping]
        estimate = serial_estimate(design, serial, mode, float(angle), angle_moves)
        if component.covariance.any():
            boundaries += _serial_boundaries(design.groupings[serial.grouping], serial, angle)
        else:
            estimate.means[:] = estimate.deviations[:] = 0
        components[serial.grouping] = component._replace(serial=estimate)
    return components, boundaries
