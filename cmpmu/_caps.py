"""Noticing a cap given as `upper`: upper=8, meant as "8 or more".

That says of every row that it lies between its count and 8. A point mass at 8 fits such data
best, so whatever is estimated from it is nonsense.
"""

from typing import NamedTuple, Self

import numpy as np

from ._checks import warn
from ._core import Floats


def cap_advice(cap: float, library: str = "np") -> str:
    """Return a sentence that shows the right form. `library` is "np" or "torch"."""
    return (
        f'For counts that stop at "{cap:.16g} or more", pass '
        f"upper={library}.where(y < {cap:.16g}, y, {library}.inf)"
    )


def warn_of_cap(cap: float, library: str = "np") -> None:
    warn(
        f"upper is {cap:.16g} in every row, which says that each count lies somewhere between its "
        f"own value and {cap:.16g}. {cap_advice(cap, library)}"
    )


class LimitRange(NamedTuple):
    """The extremes of some rows' counts and limits. Those of several partitions add up."""

    least_count: float = np.inf
    greatest_count: float = -np.inf
    least_limit: float = np.inf
    greatest_limit: float = -np.inf

    @classmethod
    def of(cls, counts: Floats, upper: Floats) -> Self:
        if not counts.size:
            return cls()
        return cls(counts.min(), counts.max(), upper.min(), upper.max())

    def plus(self, other: Self) -> Self:
        return type(self)(
            min(self.least_count, other.least_count),
            max(self.greatest_count, other.greatest_count),
            min(self.least_limit, other.least_limit),
            max(self.greatest_limit, other.greatest_limit),
        )

    @property
    def cap(self) -> float | None:
        """The finite limit that all rows share, unless they are all one class, as "at most 3"."""
        is_shared = self.least_limit == self.greatest_limit < np.inf
        do_counts_differ = self.least_count < self.greatest_count <= self.least_limit
        return float(self.least_limit) if is_shared and do_counts_differ else None

    def warn_if_capped(self, library: str = "np") -> None:
        if self.cap is not None:
            warn_of_cap(self.cap, library)
