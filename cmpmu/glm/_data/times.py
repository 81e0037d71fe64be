"""The times of a serial effect, from numbers or dates, counted in the unit of its correlation."""

from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from ..._core import Floats
from ..._frames import to_numbers

_DAY = pd.Timedelta(days=1)
_UNITS = {"day": _DAY, **{name: pd.Timedelta(1, name) for name in ("hour", "minute", "second")}}
_WHOLE = 1e-6  # of a step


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
    try:
        numbers = to_numbers(column, f"the time {name!r}")
    except ValueError as error:
        raise ValueError(f"{error}. For dates, use pd.to_datetime") from None
    if np.isinf(numbers).any():
        raise ValueError(f"the time {name!r} must be finite")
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


def _is_monthly(dates: pd.DatetimeIndex, is_link: np.ndarray) -> bool:
    """Whether each series keeps to one day of the month, or to the last."""
    is_same_day = (np.diff(dates.day) == 0) | (dates.is_month_end[1:] & dates.is_month_end[:-1])
    is_other_month = np.diff(12 * dates.year + dates.month) != 0
    return bool((is_same_day & is_other_month)[is_link].all())


def _common_step(times: pd.Index, is_link: np.ndarray) -> pd.Timedelta:
    gaps = (times[1:] - times[:-1])[is_link].to_numpy()
    return pd.Timedelta(np.gcd.reduce(gaps.view(np.int64)).astype(gaps.dtype))


class Clock(NamedTuple):
    """How the times of one term become numbers."""

    origin: Any
    step: Any
    counts: Literal["elapsed", "local", "months"]
    unit: str

    @classmethod
    def of(cls, times: pd.Index, is_link: np.ndarray, has_steps: bool) -> Self:
        """Choose the unit, from times in order. `is_link` marks the neighbours of one series.

        Dates that come in steps are counted in the longest step that all their gaps share.
        """
        origin = times.min()
        if isinstance(times, pd.PeriodIndex):
            return cls(origin, 1, "elapsed", f"period ({times.freqstr})")
        if times.dtype.kind not in "mM":
            return cls(origin, 1, "elapsed", "")
        if not has_steps or not is_link.any():
            return cls(origin, _DAY, "elapsed", "day")
        if isinstance(times, pd.DatetimeIndex):
            if _is_monthly(times, is_link):
                months = int(np.gcd.reduce(np.diff(12 * times.year + times.month)[is_link]))
                return cls(origin, months, "months", _counted(months, "month"))
            # A day on which the clocks change is still one step.
            step = _common_step(times.tz_localize(None), is_link)
            if step and not step % _DAY:
                return cls(origin, step, "local", _in_words(step))
        step = _common_step(times, is_link)
        return cls(origin, step, "elapsed", _in_words(step))

    def read(self, times: pd.Index, name: str) -> Floats:
        """Return the steps since the origin; NaN for a missing time."""
        if times.isna().all():
            return np.full(len(times), np.nan)
        if (given := _kind(times)) != (fitted := _kind(pd.Index([self.origin]))):
            raise ValueError(f"the time {name!r} was fitted as {fitted}, but here it holds {given}")
        if isinstance(times, pd.PeriodIndex):
            return np.where(times.isna(), np.nan, times.asi8 - self.origin.ordinal)
        origin = self.origin
        if self.counts != "elapsed" and origin.tz is not None:
            times, origin = times.tz_convert(origin.tz).tz_localize(None), origin.tz_localize(None)
        if self.counts == "months":
            months = 12 * (times.year - origin.year) + times.month - origin.month
            return np.asarray(months / self.step, dtype=float)
        if times.dtype.kind == "u":  # an earlier time would wrap around
            times = times.astype(np.int64)
        return np.asarray((times - origin) / self.step, dtype=float)


def is_fractional(gaps: Floats) -> np.ndarray:
    return abs(gaps - gaps.round()) > _WHOLE
