"""Dates packed into one number, such as 202401, whose differences are not the time that passed."""

from typing import NamedTuple

import numpy as np

from ..._checks import warn
from ..._core import Floats

_YEARS = 1600, 2200  # what counts are recorded or forecast for
_FEW_TIMES = 4  # fewer could look like dates by chance
_ROUNDING = 0.02  # float32 holds 2024.01 to 0.006 of a month


class Packing(NamedTuple):
    """A year, followed by fields of a fixed number of digits."""

    meaning: str
    fields: tuple[range, ...]  # the values that each can take
    cure: str  # code, in which {t} is the column
    decimals: int = 0  # how many of the digits stand after the point


def _parsed(pattern: str) -> str:
    return f"pd.to_datetime({{t}}.astype(int).astype(str), format='{pattern}')"


_MONTHS = range(1, 13)
_DAYS = range(1, 32)
_PACKINGS = (
    Packing("a year and a quarter", (range(1, 5),), "4 * ({t} // 10) + {t} % 10"),
    Packing("a year and a month", (_MONTHS,), _parsed("%Y%m")),
    Packing(
        "a year and a week",
        (range(1, 54),),
        "pd.to_datetime({t}.astype(int).astype(str) + '1', format='%G%V%u')",
    ),
    Packing("a year and its day", (range(1, 367),), _parsed("%Y%j")),
    Packing("a year, a month and a day", (_MONTHS, _DAYS), _parsed("%Y%m%d")),
    Packing("a date and an hour", (_MONTHS, _DAYS, range(24)), _parsed("%Y%m%d%H")),
    Packing("a year and a month", (_MONTHS,), "(12 * ({t} // 1) + 100 * ({t} % 1)).round()", 2),
)


def _false_gap(times: Floats, packing: Packing) -> int | None:
    """If these sorted times are packed so, return the place before a jump that is no real gap."""
    scaled = times * 10**packing.decimals
    rest = scaled.round()
    if (abs(scaled - rest) > _ROUNDING).any():
        return None
    fields = []  # from the shortest, each with the periods that it counts within
    for field in reversed(packing.fields):
        rest, values = np.divmod(rest, 10 ** len(str(field[-1])))
        if values.min() < field[0] or values.max() > field[-1]:
            return None
        fields.append((values, rest))
    if rest[0] < _YEARS[0] or rest[-1] > _YEARS[1]:
        return None
    # Within one period the gaps are true. With one time in each, they are only in another unit,
    # until a longer period ends: so it is with the first days of months, at the end of a year.
    for values, periods in fields:
        if np.ptp(values):
            jumps = np.flatnonzero(np.diff(periods))
            return int(jumps[0]) if jumps.size else None
    return None


def packed_dates_message(name: str, times: Floats) -> str | None:
    """Say what is wrong, if these numbers look like dates and their gaps are false."""
    times = np.unique(times[~np.isnan(times)])
    if len(times) < _FEW_TIMES:
        return None
    for packing in _PACKINGS:
        if (place := _false_gap(times, packing)) is not None:
            before, after = times[place : place + 2]
            return (
                f"the time {name!r} looks like {packing.meaning} written as one number, so that "
                f"{before:.10g} and {after:.10g} count as {after - before:.6g} apart. Replace it "
                f"by {packing.cure.format(t=f'data[{name!r}]')}. If these gaps are true, count "
                "the time from its first value"
            )
    return None


def warn_of_packed_dates(name: str, times: Floats, fitted: Floats | None = None) -> None:
    """New times are judged beside the `fitted` ones, unless those have had their warning."""
    if fitted is not None:
        if packed_dates_message(name, fitted):
            return
        times = np.r_[fitted, times]
    if message := packed_dates_message(name, times):
        warn(message)
