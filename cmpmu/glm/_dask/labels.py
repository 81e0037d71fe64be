"""Labels whose type differs between partitions, as it may between the files of one data set."""

import datetime
from collections.abc import Collection
from decimal import Decimal
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

ODD = np.uint64(0x9E3779B97F4A7C15)  # mixes two keys into one

NUMBERS, TEXT, NUMERALS = "numbers", "text", "numbers written as text"
DATES, ZONED_DATES, DURATIONS = "dates", "dates with a time zone", "durations"


def _kind_of(label: Any) -> str:
    if isinstance(label, (datetime.timedelta, np.timedelta64)):
        return DURATIONS
    if isinstance(label, (Real, Decimal, np.bool_)):
        return NUMBERS
    if isinstance(label, (datetime.date, np.datetime64)):
        return DATES if getattr(label, "tzinfo", None) is None else ZONED_DATES
    return TEXT if isinstance(label, str) else f"{type(label).__name__} objects"


def _by_kind(labels: pd.Index) -> dict[str, np.ndarray]:
    """Return the places of each kind of label."""
    if not len(labels):
        return {}
    if labels.dtype != object or infer_dtype(labels) == "string":
        return {_kind_of(labels[0]): np.arange(len(labels))}
    kinds = np.array([_kind_of(label) for label in labels])
    return {str(kind): np.flatnonzero(kinds == kind) for kind in np.unique(kinds)}


def _as_index(distinct: Any) -> pd.Index:
    labels = pd.Index(distinct, tupleize_cols=False)
    return labels.categories[labels.codes] if isinstance(labels, pd.CategoricalIndex) else labels


def kinds_of(distinct: Any) -> frozenset[str]:
    """Return the kinds among some labels, of which none is missing."""
    labels = _as_index(distinct)
    places = _by_kind(labels)
    if TEXT in places:
        text = pd.Series(labels[places[TEXT]], dtype=object)
        if pd.to_numeric(text.replace({"True": "1", "False": "0"}), errors="coerce").notna().any():
            return frozenset([*places, NUMERALS])
    return frozenset(places)


def require_one_kind(name: str, kinds: Collection[str]) -> None:
    """Refuse labels such as 7 and "7", which may be one label or two. 7 and "A7" are two."""
    found = set(kinds) - {TEXT if NUMERALS in kinds or NUMBERS in kinds else None}
    if len(found) > 1:
        first, second = sorted(found)[:2]
        raise ValueError(
            f"{name} holds {first} in some partitions, and {second} in others: give it one type "
            "in all of them, as with astype"
        )


def _number_bits(labels: pd.Index) -> np.ndarray:
    if infer_dtype(labels) in ("integer", "boolean") and labels.dtype != object:
        return np.asarray(labels).astype(np.int64)
    numbers = np.asarray(labels, dtype=np.float64)
    with np.errstate(invalid="ignore"):
        whole = numbers.astype(np.int64)
    bits = np.where(whole == numbers, whole, numbers.view(np.int64))
    if labels.dtype.kind != "f":  # Python's integers and decimals have more digits than a float
        for place in np.flatnonzero(np.isfinite(numbers) & (abs(numbers) >= 2**53)):
            bits[place] = (int(labels[place]) + 2**63) % 2**64 - 2**63
    return bits


def _time_keys(times: np.ndarray) -> np.ndarray:
    """Seconds and nanoseconds are kept apart, since no one unit holds every date."""
    seconds = times.astype(f"{times.dtype.kind}8[s]")
    rest = (times - seconds).astype("m8[ns]")
    return pd.util.hash_array(seconds.view(np.int64)) * ODD + rest.view(np.uint64)


def _keys_of_kind(kind: str, labels: pd.Index) -> np.ndarray:
    if kind == NUMBERS:
        return pd.util.hash_array(_number_bits(labels))
    if kind in (DATES, ZONED_DATES):
        return _time_keys(pd.to_datetime(labels, utc=True).tz_localize(None).to_numpy())
    if kind == DURATIONS:
        return _time_keys(pd.TimedeltaIndex(labels).to_numpy())
    text = labels if kind == TEXT else map(repr, labels)
    return pd.util.hash_array(np.array(list(text), dtype=object), categorize=False)


def label_keys(distinct: Any) -> np.ndarray:
    """Hash labels to 64 bits. A number or a moment has one key, whatever its type, unit or zone."""
    labels = _as_index(distinct)
    keys = np.empty(len(labels), dtype=np.uint64)
    for kind, places in _by_kind(labels).items():
        keys[places] = _keys_of_kind(kind, labels[places])
    return keys


def in_one_order(name: str, levels: list[Any], orders: Collection[tuple[Any, ...]]) -> list[Any]:
    """Return the levels in the only order that agrees with each partition's ordered categories."""
    before: dict[Any, set[Any]] = {level: set() for own in (levels, *orders) for level in own}
    for order in orders:
        for lower, higher in pairwise(order):
            before[higher].add(lower)

    def is_below(low: Any, high: Any) -> bool:
        waiting = [high]
        seen: set[Any] = set()
        while waiting and low not in seen:
            lower = before[waiting.pop()] - seen
            seen |= lower
            waiting.extend(lower)
        return low in seen

    try:
        used = set(levels)
        found = [level for level in TopologicalSorter(before).static_order() if level in used]
    except CycleError:
        found = []
    if not found or not all(is_below(low, high) for low, high in pairwise(found)):
        raise ValueError(
            f"column {name!r} has ordered categories that differ between partitions, and do not "
            "fix one order: give it one pd.CategoricalDtype in all of them, with astype"
        )
    return found
