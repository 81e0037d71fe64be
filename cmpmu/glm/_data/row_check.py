"""Refusing to predict from code such as x > x.median(), whose value depends on other rows."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._checks import RefusalError
from ..._core import Floats
from .._linalg.matrices import Matrix, blend, few_columns

_SAMPLE = 256

Values = dict[str, Floats]  # each term's columns


class OtherRowsError(RefusalError):
    """A term's value in one row depends on other rows."""

    def __init__(self, terms: str, consequence: str = "has no value for new ones") -> None:
        super().__init__(terms, consequence)  # so that it can be pickled on a worker
        self.terms = terms
        self.consequence = consequence

    def __str__(self) -> str:
        return (
            f"{self.terms} depends on other rows, so it {self.consequence}: use center(x) or "
            "scale(x), write the statistic as a number, or compute the column beforehand"
        )


def _extreme_rows(frame: pd.DataFrame, values: Values) -> list[int]:
    """Return the rows where a term or a number is least or greatest, and the first and last."""
    columns = *frame.select_dtypes("number").to_numpy(dtype=float).T, *map(blend, values.values())
    ends = [find(column) for column in columns for find in (np.argmin, np.argmax)]
    return sorted({0, len(frame) - 1, *map(int, ends)})


class RowCheck:
    """Compares what the computed terms give for the same rows in different company.

    A statistic of the rows is furthest from its fitted value when an extreme row stands alone.
    Code that had no effect on the fitted rows, such as a clip, shows on extreme new ones.
    """

    def __init__(
        self, build: Callable[[pd.DataFrame], dict[str, Matrix]], frame: pd.DataFrame
    ) -> None:
        self.build = build
        fitted = self._values(frame)
        self.tolerances = {name: 1e-9 * abs(part).max(axis=0) for name, part in fitted.items()}
        extremes = _extreme_rows(frame, fitted)
        for row in extremes:
            self._require(frame[row : row + 1], {name: v[[row]] for name, v in fitted.items()})
        rows = np.union1d(extremes, np.linspace(0, len(frame) - 1, _SAMPLE).astype(int))
        self.sample = frame.iloc[rows]
        self.sample_values = {name: part[rows] for name, part in fitted.items()}

    def _values(self, frame: pd.DataFrame) -> Values:
        return {name: few_columns(part) for name, part in self.build(frame).items()}

    def check(self, frame: pd.DataFrame) -> None:
        """Require that new rows give the same by themselves as beside fitted ones."""
        alone = self._values(frame)
        rows = _extreme_rows(frame, alone)
        together = pd.concat([self.sample, frame.iloc[rows]], ignore_index=True)
        expected = {
            name: np.vstack([v, alone[name][rows]]) for name, v in self.sample_values.items()
        }
        self._require(together, expected)

    @np.errstate(invalid="ignore")
    def _agree(self, name: str, found: Floats, expected: Floats) -> bool:
        if found.shape != expected.shape:  # as when code makes a column for each level it meets
            return False
        # NumPy 1 takes no tolerance for each column beside a value that is not finite.
        agrees = np.isclose(found, expected, 1e-9, 0.0, equal_nan=True)
        return bool((agrees | (abs(found - expected) <= self.tolerances[name])).all())

    def _require(self, frame: pd.DataFrame, expected: Values) -> None:
        try:
            found = self._values(frame)
        except RefusalError:  # as when a quantile split of one row has no distinct edges
            names = " or ".join(map(repr, expected))
        else:
            differing = [
                name for name, v in expected.items() if not self._agree(name, found[name], v)
            ]
            names = " and ".join(map(repr, differing))
        if names:
            raise OtherRowsError(names)
