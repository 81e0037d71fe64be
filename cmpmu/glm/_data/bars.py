"""lme4's terms for random effects, such as (1 + x | g), taken out of a formula."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_COLUMN = re.compile(r"(C\()?\s*(?:`([^`]+)`|([^\W\d][\w.]*))\s*(?(1)\))")


class Bar(NamedTuple):
    effects: str  # the right side of a formula
    groups: tuple[str, ...]  # columns, whose combinations are the levels
    is_correlated: bool
    are_levels_meant: bool  # written as C(g), so that odd labels earn no warning


def _masked(text: str) -> str:
    """Hide what is quoted, and keep every character's place."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _outer_places(text: str, characters: str) -> Iterator[int]:
    """Yield where these characters stand outside all brackets, or are the outermost ones."""
    depth = 0
    for place, character in enumerate(_masked(text)):
        depth -= character in ")]}"
        if depth == 0 and character in characters:
            yield place
        depth += character in "([{"


def _split(text: str, separator: str) -> list[str]:
    edges = [-1, *_outer_places(text, separator), len(text)]
    return [text[start + 1 : end].strip() for start, end in pairwise(edges)]


def _bars_in(inside: str) -> list[Bar]:
    effects, *middle, groups = _split(inside, "|")
    if not effects or middle not in ([], [""]):
        raise ValueError(f"cannot read ({inside}): write (1 | g), (1 + x | g) or (x || g)")
    bars: list[Bar] = []
    for part in _split(groups, "/"):
        matches = [_COLUMN.fullmatch(name) for name in _split(part, ":")]
        if not (found := [match for match in matches if match]) or len(found) < len(matches):
            raise ValueError(
                f"the groups in ({inside}) must be columns, joined by : or /. Compute any other "
                "beforehand, and put a name with spaces or symbols in backticks"
            )
        # As in lme4, a/b is a and b:a.
        names = [*(match[2] or match[3] for match in found), *(bars[-1].groups if bars else ())]
        is_meant = any(match[1] for match in found)
        bars.append(Bar(effects, tuple(dict.fromkeys(names)), not middle, is_meant))
    return bars


def split_bars(formula: str) -> tuple[str, list[Bar]]:
    """Return the formula without its random effects, and those."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}")
    edges, kept, bars, done = list(_outer_places(formula, "()")), "", [], 0
    for start, end in zip(edges[::2], edges[1::2], strict=False):
        before, inside, after = formula[done:start], formula[start + 1 : end], formula[end + 1 :]
        is_call = re.search(r"[\w.]$", _masked(before))
        if is_call or not list(_outer_places(inside, "|")):
            continue
        if before.rstrip()[-1:] not in ("+", "~") or after.lstrip()[:1] not in ("", "+", "-"):
            raise ValueError(f"({inside}) must be a term of its own, added with +")
        bars += _bars_in(inside)
        is_first = before.rstrip().endswith("~")
        kept, done = kept + (before + "1" if is_first else before.rstrip()[:-1].rstrip()), end + 1
    if not bars:
        raise ValueError(
            f"formula {formula!r} has no random effect: add one such as (1 | g), in parentheses, "
            "or use GLM"
        )
    return kept + formula[done:], bars
