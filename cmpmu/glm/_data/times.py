"""The times of a serial effect, from numbers or dates, counted in the unit of its correlation."""

import datetime
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from ..._checks import RefusalError
from ..._core import Floats
from ..._frames import to_numbers
from ..._numerals import has_separators, separators_cure

_DAY = pd.Timedelta(days=1)
_UNITS = {"day": _DAY, **{name: pd.Timedelta(1, name) for name in ("hour", "minute", "second")}}
_MONTH = 365.25 / 12  # days
_ROUNDING = 1e-11
_WHOLE = 1e-6  # of a step


def _refuse_text(column: pd.Series, name: str) -> None:
    """Name the first cell that keeps a column from being numbers, or from being dates."""
    cells = column.astype(object)
    is_date = cells.map(lambda cell: isinstance(cell, datetime.date)).astype(bool)
    is_number = pd.to_numeric(cells.mask(is_date), errors="coerce").notna()
    if is_number.all():
        return
    is_read = is_date if is_date.sum() > is_number.sum() and not is_date.all() else is_number
    unread = cells[~is_read]
    ((row, value),) = unread.head(1).items()
    if has_separators(value):
        cure = separators_cure(unread.unique())
    elif is_read.any():
        cure = "correct it, or replace it by NaN"
    else:
        cure = "convert it, as by pd.to_datetime"
    raise RefusalError(
        f"the time {name!r} must hold numbers or dates, not text such as {value!r} in row "
        f"{row!r}: {cure}"
    )


def plain_times(column: pd.Series, name: str) -> pd.Series:
    """Return numbers, dates, durations or periods, which then sort in the order of time."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype == object:
        column = column.astype(object).infer_objects()
    if pd.api.types.infer_dtype(column) in ("date", "datetime"):
        column = pd.to_datetime(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column
    if column.dtype.kind in "mM":  # NumPy's types, where Arrow's were given
        return pd.Series(pd.Index(column.astype(object)).infer_objects(), column.index)
    if column.dtype.kind in "OU":
        _refuse_text(column.dropna(), name)
    numbers = to_numbers(column, f"the time {name!r}")
    if np.isinf(numbers).any():
        raise RefusalError(f"the time {name!r} must be finite")
    numbers = np.where(abs(numbers - numbers.round()) < _ROUNDING, numbers.round(), numbers)
    is_integer = column.dtype.kind in "iu" and not np.isnan(numbers).any()
    return column if is_integer else pd.Series(numbers, column.index)


def _kind(times: pd.Index) -> str:
    if isinstance(times, pd.PeriodIndex):
        return f"periods of {times.freqstr}"
    if isinstance(times, pd.DatetimeIndex):
        return "dates" if times.tz is None else "dates with a time zone"
    return "durations" if isinstance(times, pd.TimedeltaIndex) else "numbers"


def _counted(count: int, unit: str) -> str:
    return unit if count == 1 else f"{count} {unit}s"


def _in_words(step: pd.Timedelta) -> str:
    for name, unit in _UNITS.items():
        if not step % unit:
            return _counted(step // unit, name)
    return f"{step.total_seconds():g} seconds"


def _month_numbers(dates: pd.DatetimeIndex, is_shifted: bool) -> Floats:
    """`is_shifted` counts from the middle of each month, for dates on both sides of its start."""
    dates = dates + 15 * _DAY if is_shifted else dates
    return np.asarray(12 * dates.year + dates.month, dtype=float)


def _shared_step(counts: Floats, is_link: np.ndarray, gaps: Floats, slack: float) -> int:
    """Return the longest step of these counts, if they follow the true gaps; or else 0."""
    steps = np.diff(counts)[is_link]
    does_follow = (steps > 0).all() and (abs(steps - gaps) <= slack).all()
    return int(np.gcd.reduce(steps.astype(np.int64))) if does_follow else 0


def _common_step(times: pd.Index, is_link: np.ndarray) -> pd.Timedelta:
    gaps = (times[1:] - times[:-1])[is_link].to_numpy()
    return pd.Timedelta(np.gcd.reduce(gaps.view(np.int64)).astype(gaps.dtype))


class Clock(NamedTuple):
    """How the times of one term become numbers."""

    origin: Any
    step: Any
    counts: Literal["elapsed", "days", "months", "shifted months"]
    unit: str

    @classmethod
    def of(cls, times: pd.Index, is_link: np.ndarray, has_steps: bool) -> Self:
        """Choose the unit, from times in order. `is_link` marks the neighbours of one series.

        Dates that come in steps are counted in the longest step that all their gaps share. A
        month may end on any of its last days, and a day may have 23 or 25 hours.
        """
        origin = times.min()
        if isinstance(times, pd.PeriodIndex):
            return cls(origin, times.freq.n, "elapsed", f"period ({times.freqstr})")
        if times.dtype.kind not in "mM":
            return cls(origin, 1, "elapsed", "")
        if not has_steps or not is_link.any():
            return cls(origin, _DAY, "elapsed", "day")
        step, days = _common_step(times, is_link), np.asarray((times - origin) / _DAY)
        if isinstance(times, pd.DatetimeIndex):
            gaps = np.diff(days)[is_link]
            # Every 4 weeks, or every 30 days, is no month.
            has_own_step = step > 6 * _DAY and np.diff(times.day)[is_link].any()
            for counts in () if has_own_step else ("months", "shifted months"):
                numbers = _month_numbers(times, counts != "months")
                if months := _shared_step(numbers, is_link, gaps / _MONTH, 6 / _MONTH):
                    return cls(origin, months, counts, _counted(months, "month"))
            whole = _shared_step(days.round(), is_link, gaps, 1.001 / 24)
            if whole and (step % _DAY or times.tz is not None):
                return cls(origin, whole, "days", _counted(whole, "day"))
        return cls(origin, step, "elapsed", _in_words(step))

    def read(self, times: pd.Index, name: str) -> Floats:
        """Return the steps since the origin; NaN for a missing time."""
        if times.isna().all():
            return np.full(len(times), np.nan)
        if (given := _kind(times)) != (fitted := _kind(pd.Index([self.origin]))):
            raise RefusalError(
                f"the time {name!r} was fitted as {fitted}, but here it holds {given}"
            )
        if isinstance(times, pd.PeriodIndex):
            return np.where(times.isna(), np.nan, times.asi8 - self.origin.ordinal) / self.step
        origin = self.origin
        if self.counts == "days":
            return np.asarray((times - origin) / _DAY).round() / self.step
        if self.counts != "elapsed":
            is_shifted = self.counts != "months"
            local = times if origin.tz is None else times.tz_convert(origin.tz)
            months = _month_numbers(local, is_shifted)
            return (months - _month_numbers(pd.Index([origin]), is_shifted)) / self.step
        if times.dtype.kind == "u":  # an earlier time would wrap around
            times = times.astype(np.int64)
        return np.asarray((times - origin) / self.step, dtype=float)


def is_fractional(gaps: Floats) -> np.ndarray:
    return abs(gaps - gaps.round()) > _WHOLE
