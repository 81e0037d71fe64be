"""Refusing to predict from code such as x > x.median(), whose value depends on other rows."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._core import Floats

_SAMPLE = 256


def _extreme_rows(frame: pd.DataFrame, matrix: Floats, terms: dict[str, slice]) -> list[int]:
    """Return the rows where a term or a number is least or greatest, and the first and last."""
    numbers = frame.select_dtypes("number").to_numpy(dtype=float).T
    blends = [matrix[:, at] @ np.sqrt(np.arange(at.start, at.stop) + 2) for at in terms.values()]
    ends = [find(values) for values in (*numbers, *blends) for find in (np.argmin, np.argmax)]
    return sorted({0, len(frame) - 1, *map(int, ends)})


class RowCheck:
    """Compares what the computed terms give for the same rows in different company.

    A statistic of the rows is furthest from its fitted value when an extreme row stands alone.
    Code that had no effect on the fitted rows, such as a clip, shows on extreme new ones.
    """

    def __init__(
        self, build: Callable[[pd.DataFrame], Floats], frame: pd.DataFrame, terms: dict[str, slice]
    ) -> None:
        self.build, self.terms = build, terms
        fitted = build(frame)
        self.tolerance = 1e-9 * abs(fitted).max(axis=0)
        extremes = _extreme_rows(frame, fitted, terms)
        for row in extremes:
            self._require(frame[row : row + 1], fitted[row : row + 1])
        rows = np.union1d(extremes, np.linspace(0, len(frame) - 1, _SAMPLE).astype(int))
        self.sample, self.sample_matrix = frame.iloc[rows], fitted[rows]

    def check(self, frame: pd.DataFrame, matrix: Floats) -> None:
        """Require that new rows, which gave `matrix` by themselves, give it beside fitted ones."""
        rows = _extreme_rows(frame, matrix, self.terms)
        together = pd.concat([self.sample, frame.iloc[rows]], ignore_index=True)
        self._require(together, np.vstack([self.sample_matrix, matrix[rows]]))

    @np.errstate(invalid="ignore")
    def _require(self, frame: pd.DataFrame, expected: Floats) -> None:
        try:
            found = self.build(frame)
        except ValueError:  # as when a quantile split of one row has no distinct edges
            names = " or ".join(map(repr, self.terms))
        else:
            # NumPy 1 takes no tolerance for each column beside a value that is not finite.
            agrees = np.isclose(found, expected, 1e-9, 0.0, equal_nan=True)
            agrees |= abs(found - expected) <= self.tolerance
            names = " and ".join(repr(n) for n, at in self.terms.items() if not agrees[:, at].all())
        if names:
            raise ValueError(
                f"{names} depends on other rows, so it has no value for new ones: use center(x) or "
                "scale(x), write the statistic as a number, or compute the column beforehand"
            )
