"""Text that stands for a number, such as "1.250,50" or "5+", and what to do about it."""

import re
from collections.abc import Iterable
from typing import Any

# Spaces of any width and apostrophes also group digits. India groups them in twos and a three.
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<thousands>[,.\s'\u2019])(?:\d{2,3}(?P=thousands))*\d{3}"
    r"(?:(?!(?P=thousands))(?P<decimal>[.,])\d+)?"
)
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+")
_RANGE = re.compile(
    r"\d+\s*(\+|(or|and)\s+(more|over|above|less|fewer|under))"
    r"|([<>]=?|[≤≥])\s*\d+"
    r"|\d+\s*([-\u2013]|to)\s*\d+",
    re.IGNORECASE,
)
_RANGE_CURE = (
    "If that is a censored count, put its least value in the counts and its greatest in upper=: "
    "'5+' is 5 with an upper of inf, '10-19' is 10 with 19, and an exact count is its own upper"
)


def is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def has_separators(value: Any) -> bool:
    """Whether this is a number that Python cannot read, for its decimal comma or grouped digits."""
    text = str(value).strip()
    return bool(_GROUPED.fullmatch(text) or _DECIMAL_COMMA.fullmatch(text)) and not is_number(text)


def _reading_options(text: str) -> list[str]:
    """Return each set of pd.read_csv's options that would read this number."""
    options = ["decimal=','"] if _DECIMAL_COMMA.fullmatch(text) else []
    if grouped := _GROUPED.fullmatch(text):
        has_comma = grouped["decimal"] == "," or grouped["thousands"] == "."
        decimal = ", decimal=','" if has_comma else ""
        engine = "" if text.isascii() else ", engine='python'"  # the usual one takes only ASCII
        options.append(f"thousands={grouped['thousands']!r}{decimal}{engine}")
    return options


def separators_cure(values: Iterable[Any]) -> str:
    """Say how to read the numbers that have separators; nothing if none has."""
    texts = [str(value).strip() for value in values if has_separators(value)]
    if not texts:
        return ""
    # "1,250" can be read in two ways, so prefer a number that cannot, and that has every mark.
    example = min(texts, key=lambda text: (len(_reading_options(text)), -len(text)))
    calls = " or ".join(f"pd.read_csv(..., {options})" for options in _reading_options(example))
    return f"read numbers such as {example!r} by {calls}"


def cure_for(unread: Iterable[Any]) -> str:
    """Return a sentence to end the message about values that are no numbers, if one helps."""
    texts = [value.strip() for value in unread if isinstance(value, str) and not is_number(value)]
    if not texts:
        return ""
    if _RANGE.fullmatch(texts[0]):
        return f". {_RANGE_CURE}"
    if has_separators(texts[0]):
        return f": {separators_cure(texts)}"
    return "" if texts[0] else ". That is a blank: fill it in, or replace it by NaN"
