"""Times as a smooth's variable: it counts the days, or the periods, since the first fitted one."""

from typing import Any

import numpy as np
import pandas as pd

from ..._core import Floats
from .times import Clock, plain_times

_TIME_OBJECTS = "date", "datetime", "datetime64", "timedelta", "timedelta64", "period"


def holds_times(values: Any) -> bool:
    """Whether they are dates, durations or periods. Categories of those are levels."""
    return np.ndim(values) == 1 and (
        getattr(getattr(values, "dtype", None), "kind", "O") in "mM"
        or pd.api.types.infer_dtype(values) in _TIME_OBJECTS
    )


def as_times(column: pd.Series, name: str) -> pd.Series:
    """As `plain_times`, but quick for a column that needs no change."""
    is_plain = column.dtype.kind in "mM" and not isinstance(column.dtype, pd.ArrowDtype)
    return column if is_plain else plain_times(column, name)


def _key(name: str) -> str:
    """No code can have this text, so it stands safely among what the transforms learned."""
    return f"clock of {name}"


def clock_of(name: str, transforms: dict[str, Any]) -> Clock | None:
    """Return a variable's clock, or None if it was fitted as numbers."""
    state = transforms.get(_key(name))
    return None if state is None else Clock(*state)


def learn_clock(times: pd.Index, name: str, transforms: dict[str, Any]) -> None:
    no_links = np.zeros(0, dtype=bool)
    transforms[_key(name)] = tuple(Clock.of(times, no_links, has_steps=False))


def times_at(clock: Clock, steps: Floats) -> pd.Index:
    """Undo `clock.read`. Periods are rounded to the nearest whole one."""
    if isinstance(clock.origin, pd.Period):
        origins: Any = pd.PeriodIndex([clock.origin]).repeat(len(steps))
        return origins + steps.round().astype(np.int64)
    # Nanoseconds would overflow beyond 292 years, and a float's days do not resolve them.
    microseconds = (steps * (clock.step / pd.Timedelta(microseconds=1))).round()
    return clock.origin + pd.TimedeltaIndex(microseconds.astype("timedelta64[us]"))
