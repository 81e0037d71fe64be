"""Checks on what is about to become a factor's levels."""

import keyword
import math
import re
import unicodedata
from collections import defaultdict
from typing import Any, NoReturn

import pandas as pd
from formulaic import SimpleFormula

from ..._checks import RefusalError, warn
from ..._numerals import has_separators, is_number, separators_cure
from .._linalg.matrices import memory

MAX_LEVELS = 5000  # in one term: the covariance of its coefficients is dense
_SPARSE_LEVELS, _SPARSE_VALUES = 50, 500_000  # below either, a dense design is as fast
_FULL_CODING = re.compile(r"helmert|poly|diff", re.IGNORECASE)  # contrasts with few zeros
_FEW_LEVELS = 1000  # these cost little, even with one row for each
_MOST = 0.75  # the share of distinct values that decides what a column holds

# Not "none" or "unknown", which are often real levels.
_MISSING_MARKS = {"", ".", "..", "-", "--", "?", "-99", "-999", "-9999", "missing", "null"}
_MISSING_MARKS |= {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "\\n", "–", "—"}  # noqa: RUF001
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}|\d\d?[-.]?{_MONTH}[-,]?\d{{2,4}}|{_MONTH}\d\d?,\d{{4}}"
_DATE = re.compile(rf"(?:{_DAY})(t?\d\d?:\d\d.*)?")
_UNSEEN = "Cc", "Cf"
# Punctuation that is no part of a number, and the mark of a character that could not be decoded.
_STRAY = re.compile(r"""[.,;:](?!\d)|["'`\u2018\u2019\u201c\u201d\ufffd]|(?<=\w)[!?]+$""")
_NUMERAL = re.compile(r"\d|inf", re.IGNORECASE)
_UNIT = r"([$€£¥₹%]|us\$|r\$|usd|eur|gbp|chf|kr)"
_AMOUNT = r"-?[\d.,'’]*\d"  # noqa: RUF001
_PRICE = re.compile(rf"[-(]?({_UNIT}{_AMOUNT}|{_AMOUNT}{_UNIT})\)?")


def _bare(level: Any) -> str:
    """Return a label without its case, spaces, and invisible or control characters."""
    text = unicodedata.normalize("NFKC", str(level)).casefold()
    return "".join(c for c in text if not c.isspace() and unicodedata.category(c) not in _UNSEEN)


def refuse_numbers_as_text(name: str, column: pd.Series) -> None:
    labels = column.unique()
    if len(labels) <= _FEW_LEVELS and not _NUMERAL.search(" ".join(map(str, labels))):
        return
    distinct = pd.Series(labels).astype(str)
    is_numeral = pd.to_numeric(distinct.str.replace(",", ""), errors="coerce").notna()
    if is_numeral.mean() > _MOST:
        others = (label for label in distinct[~is_numeral] if not has_separators(label))
        odd = next((f" (and {label!r})" for label in others), "")
        cure = separators_cure(distinct[:MAX_LEVELS]) or "convert it with pd.to_numeric"
        raise RefusalError(
            f"column {name!r} holds numbers stored as text{odd}: {cure}, or write "
            f"C({quoted(name)}) for levels"
        )


def _doubts(levels: list[Any], was_text: bool) -> list[str]:
    spellings = defaultdict(list)
    for level in levels:
        spellings[_bare(level)].append(level)
    marks = _MISSING_MARKS - ({"-", "--"} if "+" in spellings else set())
    missing = [level for key in spellings.keys() & marks for level in spellings[key]]
    labels = {key: alike for key, alike in spellings.items() if key not in marks}

    doubts = []
    if missing:
        doubts.append(
            f"levels that look like missing values, {sorted(missing, key=str)}: replace them by "
            "NaN, as pd.read_csv's na_values does"
        )
    unmarked: dict[str, list[Any]] = defaultdict(list)
    for key, alike in labels.items():
        unmarked[_STRAY.sub("", key) or key] += alike
    if twins := [alike for alike in unmarked.values() if len(alike) > 1]:
        doubts.append(
            f"levels that differ only in stray marks, case or spaces, such as {twins[0]}: "
            "unify them, as with .str.strip().str.lower() or .replace"
        )
    for pattern, kind, cure in (
        (_DATE, "dates", "convert them with pd.to_datetime, and then to a number such as days"),
        (_PRICE, "amounts", "strip their symbols, and convert them with pd.to_numeric"),
    ):
        found = [alike[0] for key, alike in labels.items() if pattern.fullmatch(key)]
        if was_text and len(found) > _MOST * len(labels):
            doubts.append(f"{kind} that each became a level, such as {found[0]!r}: {cure}")
    if was_text and (cure := separators_cure(levels)):
        numerals = sum(is_number(level) or has_separators(level) for level in levels)
        if numerals > _MOST * len(labels):
            doubts.append(f"numbers that each became a level: {cure}")
    return doubts


def warn_of_doubtful_levels(name: str, levels: list[Any], was_text: bool) -> None:
    if doubts := _doubts(levels, was_text):
        warn(
            f"column {name!r} has {'; and '.join(doubts)}. If they are meant as they are, write "
            f"C({quoted(name)})"
        )


def quoted(name: str) -> str:
    """Return a column's name as a formula needs it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def refuse_levels(term: str, levels: str, cause: str) -> NoReturn:
    raise RefusalError(
        f"{term!r} has {levels} levels, {cause}. If it is an id, leave it out, and allow for it "
        "by fit(cov_type='cluster') or by GLMM; otherwise convert it to a number, or merge its "
        "levels"
    )


def should_be_sparse(
    side: SimpleFormula, counts: dict[str, int], rows: int, may_be_sparse: bool
) -> bool:
    """Choose a design's form from its factors' level counts, or refuse it before it is built."""
    is_sparse = False
    for term in side:
        levels = math.prod(counts[factor.expr] for factor in term.factors)
        coded = [factor.expr for factor in term.factors if counts[factor.expr] > 1]
        has_zeros = may_be_sparse and not any(
            _FULL_CODING.search(e.partition(",")[2]) for e in coded
        )
        is_sparse |= has_zeros and levels >= _SPARSE_LEVELS and rows * levels >= _SPARSE_VALUES
        if levels > MAX_LEVELS:
            cause = f"more than the limit of {MAX_LEVELS:,}"
        elif levels > _FEW_LEVELS and max(counts[factor.expr] for factor in term.factors) == rows:
            cause = "one for each row"
        elif levels > _FEW_LEVELS and not has_zeros and 8 * rows * levels > memory():
            cause = f"which in {rows:,} rows need more than this computer's memory"
        else:
            continue
        refuse_levels(str(term), f"{levels:,}", cause)
    return is_sparse
