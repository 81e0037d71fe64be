"""What the rules of integration share. Each takes some of the effects, and holds the others."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._core import Floats
from .modes import Mode

VALUES_AT_ONCE = 2**18  # so that memory does not grow with the nodes
_LEAST_LOG = -1e100


class Integral(NamedTuple):
    """Expectations over the rule's effects given the counts, beside their normal approximation."""

    gain: float  # the log of the integral, less Laplace's value at the centre
    slopes: Floats  # of the rows' log-likelihoods, for each line of the series
    shift: Floats  # the mean of all the effects, less their centre
    spread: Floats  # for each of the rule's columns, the mean of slope * (effect - centre)
    products: Floats  # what the rule's scale adds to H^-1 z in those columns, for the gradient
    is_off_centre: bool = False
    link_moments: Floats | float = 0.0  # what it adds to those that `Links.angle_scores` takes


class Curvatures(NamedTuple):
    rows: np.ndarray
    values: Floats


class Rule(Protocol):
    """A way to integrate. Its nodes follow the mode, and the curvature that `weights` give."""

    groupings: list[int]
    columns: list[int]  # of z
    is_held: np.ndarray  # for each effect
    share: float  # of Laplace's error, which is due to the rule's groupings
    has_walls: bool  # see walls.py
    steady_curvatures: Curvatures | None  # they scale the nodes, in place of those rows' own

    @property
    def dimensions(self) -> int:
        """A row is evaluated nodes ** dimensions times."""

    def row_variances(self, mode: Mode, weights: Floats) -> Floats:
        """Return the variance of each row's log mean under the normal approximation."""

    def integrate(self, mode: Mode, weights: Floats, nodes: int) -> Integral: ...


def rows_at(mode: Mode, changes: Floats) -> tuple[Floats, Floats]:
    """Return each row's gain in log-likelihood, and its slopes, after changes of its log mean."""
    values, (slopes, _) = mode.setting.rows.at(mode.eta + changes)
    values -= mode.series.value
    if not np.isfinite(values.sum() + slopes.sum()):  # a node out of range has no share
        values, slopes = np.fmax(values, _LEAST_LOG), np.where(np.isfinite(slopes), slopes, 0)
    return values, slopes


def level_sums(codes: np.ndarray, values: Floats, levels: int) -> Floats:
    """Add up the last axis by its codes."""
    lines = values.reshape(-1, len(codes))
    places = codes if len(lines) == 1 else (codes + levels * np.arange(len(lines))[:, None]).ravel()
    sums: Any = np.bincount(places, lines.ravel(), levels * len(lines))
    return sums.reshape(*values.shape[:-1], levels)
