"""The rows of a fit as series in time: which series each is in, and at which whole step."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._checks import RefusalError
from ..._core import Floats
from .._data.packed_dates import warn_of_packed_dates
from .._data.times import Clock, plain_times
from .fitted import Fitted

_UNEVEN = 0.15  # of a step. Months, counted in days, are off by up to 0.11
_SPARSEST = 4  # steps in the median gap; beyond it, a lag of one step would have few pairs


class Steps(NamedTuple):
    series: np.ndarray  # each row's, from 0
    steps: Floats  # each row's, since the start of its series
    unit: str  # what one step is, in words


def _column(fitted: Fitted, given: Any, argument: str) -> pd.Series:
    """Return a value for each fitted row. The model's own copy of a column outlasts a pickle."""
    groups, formulas = fitted.schema.groups, fitted.schema.formulas
    if isinstance(given, str):
        for place, grouping in enumerate(fitted.problem.groupings):
            if groups is not None and given in groups.level_columns[place]:
                return pd.Series(groups.level_table(place)[given].to_numpy()[grouping.codes])
        if formulas is not None and given in formulas.frame:
            return formulas.frame[given]
    if isinstance(given, np.ndarray) and given.dtype.kind in "mM":
        given = pd.Index(given)  # or nanoseconds would be read as numbers
    column = pd.Series(fitted.rows.in_memory()._per_row(given, argument))
    if missing := column.isna().sum():
        raise RefusalError(f"{argument} is missing in {missing} of the rows that are fitted")
    return column


def _series(fitted: Fitted, groups: Any) -> np.ndarray:
    rows = fitted.problem.size
    are_names = isinstance(groups, (list, tuple)) and all(isinstance(name, str) for name in groups)
    series = np.zeros(rows, dtype=np.int64)
    for given in groups if are_names and len(groups) < rows else [groups]:
        codes = pd.factorize(_column(fitted, given, "groups"))[0]
        series = pd.factorize(series * rows + codes)[0]
    return series


def _even_step(gaps: Floats) -> float | None:
    """Return a step of which every gap is a small multiple, if there is one."""
    steps = [gaps.min()]
    if (gaps == gaps.round()).all() and gaps.max() < 2**53:
        steps.insert(0, np.gcd.reduce(gaps.astype(np.int64)))
    for step in steps:
        counts = gaps / step
        if np.median(counts) <= _SPARSEST and (abs(counts - counts.round()) <= _UNEVEN).all():
            return float(step)
    return None


def _in_steps(series: np.ndarray, times: pd.Series, name: str) -> Steps:
    """Uneven times are rounded to their median gap."""
    codes, distinct = pd.factorize(plain_times(times, name), sort=True)
    keys, cell_of_row = np.unique(series * len(distinct) + codes, return_inverse=True)
    cell_series, cell_times = keys // len(distinct), pd.Index(distinct)[keys % len(distinct)]
    is_link = np.diff(cell_series) == 0
    if not is_link.any():
        raise RefusalError(
            "no series has two different times: time must say when each row was observed, and "
            "groups which series it is in"
        )
    clock = Clock.of(cell_times, is_link, has_steps=True)
    numbers = clock.read(cell_times, name)
    if (step := _even_step(np.diff(numbers)[is_link])) is not None:
        # Each gap is rounded by itself, so that their errors do not add up.
        steps = np.r_[0, np.cumsum((np.diff(numbers) / step).round() * is_link)]
    else:
        clock = Clock.of(cell_times, is_link, has_steps=False)
        numbers = clock.read(cell_times, name)
        step = float(np.median(np.diff(numbers)[is_link]))
        steps = numbers / step
    starts = np.searchsorted(cell_series, cell_series)
    steps = np.floor(steps - steps[starts] + 0.5)
    if clock.unit:
        unit = clock.unit if step == 1 else f"{step:.3g} \N{MULTIPLICATION SIGN} {clock.unit}"
    else:
        unit = f"{step:.3g} in {name}"
    return Steps(series, steps[cell_of_row], unit)


def steps_of(fitted: Fitted, time: Any, groups: Any) -> Steps:
    """By default they are those of the first serial effect, or else the rows in their order."""
    bars = fitted.schema.groups.bars if fitted.schema.groups else []
    *default_groups, default_time = next((bar.groups for bar in bars if bar.structure), [None])
    series = _series(fitted, default_groups if groups is None else groups)
    time = default_time if time is None else time
    if time is not None:
        name = time if isinstance(time, str) else "time"
        times = _column(fitted, time, "time")
        if time is not default_time and times.infer_objects().dtype.kind in "iuf":
            warn_of_packed_dates(name, times.to_numpy(float))
        return _in_steps(series, times, name)
    if series.any():
        places = pd.Series(series).groupby(series).cumcount()
    else:
        places = pd.Series(np.flatnonzero(fitted.rows.in_memory().is_kept))
    return _in_steps(series, places, "the order of the rows")
