"""Rows with missing values: finding them, and telling the user."""

from collections import Counter
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
from statsmodels.tools.sm_exceptions import MissingDataError

from ..._checks import warn
from ..._core import Floats


class MissingValueError(MissingDataError, ValueError):
    """Rows are incomplete, and the user asked not to drop them."""


class Gaps(NamedTuple):
    rows: int
    dropped: int
    by_input: Counter[str]

    def plus(self, other: Self) -> Self:
        by_input = self.by_input + other.by_input
        return type(self)(self.rows + other.rows, self.dropped + other.dropped, by_input)

    def report(self, policy: str | None) -> None:
        """Raise or warn, as the argument `missing` asks."""
        if policy not in (None, "drop", "raise", "none"):
            raise ValueError(f"missing must be 'drop', 'raise' or 'none', not {policy!r}")
        rows = self.rows
        if empty := [name for name, count in self.by_input.items() if count == rows]:
            raise ValueError(
                f"there is no complete row to fit: {empty[0]} is missing in all {rows}"
            )
        counts = sorted(((count, name) for name, count in self.by_input.items()), reverse=True)
        places = ", ".join(f"{count} in {name}" for count, name in counts[:5])
        if self.dropped == rows:
            cause = f": values are missing, {places}" if places else ""
            raise ValueError(f"there is no complete row to fit, among {rows}{cause}")
        if self.dropped and policy in ("raise", "none"):
            raise MissingValueError(
                f"values are missing, {places}: pass missing='drop' to drop those rows"
            )
        if self.dropped and policy is None:
            message = f"dropped {self.dropped} of {rows} rows for missing values: {places}"
            warn(message)


def complete_rows(
    missing: dict[str, np.ndarray], vectors: dict[str, Floats], rows: int
) -> tuple[np.ndarray, Gaps]:
    """Return the rows that have every value, given each named input's missing ones."""
    missing = missing | {name: np.isnan(values) for name, values in vectors.items()}
    gaps = {name: is_absent for name, is_absent in missing.items() if is_absent.any()}
    is_missing = reduce(np.logical_or, gaps.values(), np.zeros(rows, dtype=bool))
    counts = Counter({name: int(is_absent.sum()) for name, is_absent in gaps.items()})
    return ~is_missing, Gaps(rows, int(is_missing.sum()), counts)
