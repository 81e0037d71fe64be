"""A share of a large fit's independent groups, on which its approximation is checked first."""

import copy

import numpy as np

from .._predictors import Grouping
from .design import EffectsDesign
from .modes import Mode, Parameters

_STRIDE = 8
_LEAST_ROWS, _LEAST_UNITS = 3000, 64
_STRETCH = 128  # times of a long series, which count as one group


def _units(design: EffectsDesign) -> np.ndarray:
    """Return each row's outermost group."""
    outermost = min(design.groupings, key=lambda grouping: grouping.size)
    if (timeline := outermost.timeline) is None:
        return outermost.codes
    places = np.arange(outermost.size) - np.searchsorted(timeline.series, timeline.series)
    return (np.cumsum(places % _STRETCH == 0) - 1)[outermost.codes]


def _on_rows(grouping: Grouping, is_chosen: np.ndarray) -> tuple[Grouping, np.ndarray]:
    """Drop the levels that lose their rows. Also return which are kept."""
    own = grouping.rows(is_chosen)
    is_kept, timeline = np.bincount(own.codes, minlength=own.size) > 0, own.timeline
    if timeline is not None:
        timeline = timeline._replace(series=timeline.series[is_kept], times=timeline.times[is_kept])
    codes = (np.cumsum(is_kept) - 1)[own.codes]
    return own._replace(codes=codes, size=int(is_kept.sum()), timeline=timeline), is_kept


def sample_of(parameters: Parameters, mode: Mode) -> tuple[Parameters, np.ndarray, float] | None:
    """Return the same model on some groups, their effects, and how many each of them stands for.

    They are evenly spaced by their information, which decides the approximation's error. None means
    that the groups are too few. The integral must split.
    """
    design, units = parameters.design, _units(parameters.design)
    information = np.bincount(units, abs(mode.series.terms[1, 0]))
    order = np.argsort(information)[(information == 0).sum() :]
    if len(units) < _LEAST_ROWS or len(order) < _LEAST_UNITS:
        return None
    chosen = order[_STRIDE // 2 :: _STRIDE]
    is_chosen = np.isin(units, chosen, kind="table")
    groupings, kept = zip(*(_on_rows(own, is_chosen) for own in design.groupings), strict=True)
    if any(own.timeline and not own.timeline.later.size for own in groupings):
        return None
    sample = copy.copy(parameters)
    sample.problem, sample.offset = parameters.problem.rows(is_chosen), parameters.offset[is_chosen]
    sample.design = EffectsDesign(list(groupings), like=design)
    effects = np.empty(sample.design.size)
    for old, new, is_kept in zip(design.places, sample.design.places, kept, strict=True):
        effects[new.effects] = mode.effects[old.effects].reshape(len(is_kept), -1)[is_kept].ravel()
    return sample, effects, len(order) / len(chosen)
