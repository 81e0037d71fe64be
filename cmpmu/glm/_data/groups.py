"""The groups and columns of random effects, read the same way for fitting and for prediction."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Floats
from ..._frames import column_of, is_text
from .._blocks import MEAN, Block, Grouping
from .formulas import Formulas
from .inputs import require_finite
from .levels import MAX_LEVELS, warn_of_doubtful_levels
from .syntax import Bar

UNKNOWN, MISSING = -1, -2  # codes of new rows
# For one grouping. A Hessian takes a pass for each parameter, at the square of the effects a row.
MAX_EFFECTS, MAX_COVARIANCES = 50, 500
_FEWER_EFFECTS = "For a factor f with many levels, write (1 | g) + (1 | g:f), which has 2 variances"


def _require_few_levels(term: str, levels: int) -> None:
    if levels > MAX_EFFECTS:
        raise ValueError(
            f"the random slope {term!r} has {levels:,} levels, more than the limit of "
            f"{MAX_EFFECTS} effects for each group. {_FEWER_EFFECTS}"
        )


def _require_few_effects(terms: str, widths: list[tuple[int, bool]]) -> None:
    """`widths` holds each term's number of columns, and whether those are correlated."""
    effects = sum(width for width, _ in widths)
    covariances = sum(width * (width + 1) // 2 if is_full else width for width, is_full in widths)
    if effects > MAX_EFFECTS or covariances > MAX_COVARIANCES:
        raise ValueError(
            f"{terms} has {effects} effects for each group, with {covariances:,} variances and "
            f"correlations. The limits are {MAX_EFFECTS} and {MAX_COVARIANCES}. {_FEWER_EFFECTS}"
        )


def _codes_and_levels(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:  # labels of several types have no order
        codes, levels = pd.factorize(column)
    return codes.astype(np.int64), levels.tolist()


class Groups:
    """Terms on the same columns share one grouping, in which their effects are independent."""

    def __init__(
        self, bars: list[Bar], response: str, data: pd.DataFrame, namespace: Mapping[str, Any]
    ) -> None:
        self.bars = bars
        names = dict.fromkeys(name for bar in bars for name in bar.groups)
        self._sources = {name: column_of(data, name, "the random effect") for name in names}
        self.formulas: list[Formulas | None] = []
        for bar in bars:
            texts = {MEAN: f"{response} ~ {bar.effects}"}
            self.formulas.append(None if bar.effects == "1" else Formulas(texts, data, namespace))

    def missing(self) -> dict[str, np.ndarray]:
        found = {f"column {name!r}": c.isna().to_numpy() for name, c in self._sources.items()}
        for formulas in filter(None, self.formulas):
            found |= formulas.missing()
        return found

    def fit(self, is_kept: np.ndarray, labels: pd.Index) -> None:
        """Fix the levels and the columns on these rows."""
        sources, bars = self.__dict__.pop("_sources"), self.bars
        self.columns = {}
        for name, column in sources.items():
            codes, levels = _codes_and_levels(column if is_kept.all() else column[is_kept])
            self.columns[name] = codes, levels
            is_meant = any(bar.are_levels_meant for bar in bars if name in bar.groups)
            if is_text(column) and not is_meant and len(levels) <= MAX_LEVELS:
                warn_of_doubtful_levels(name, levels, was_text=False)
        ones = Block(np.ones((len(labels), 1)), ["Intercept"])
        blocks = [
            formulas.fit(is_kept, check_levels=_require_few_levels)[2][MEAN] if formulas else ones
            for formulas in self.formulas
        ]
        require_finite(dict(enumerate(blocks)), labels)
        self.blocks = blocks
        for groups, numbers in self._members().items():
            effects = " + ".join(bars[number].effects for number in numbers)
            widths = [(len(blocks[number].names), bars[number].is_correlated) for number in numbers]
            _require_few_effects(f"({effects} | {':'.join(groups)})", widths)

    def _members(self) -> dict[tuple[str, ...], list[int]]:
        """Return each grouping's columns, and the numbers of its terms."""
        found: dict[frozenset[str], tuple[tuple[str, ...], list[int]]] = {}
        for number, (_, groups, *_) in enumerate(self.bars):
            found.setdefault(frozenset(groups), (groups, []))[1].append(number)
        return dict(found.values())

    def _combined(self, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Number the combinations that occur. Also return one row of each."""
        codes = self.columns[names[0]][0]
        for name in names[1:]:
            own, levels = self.columns[name]
            codes = pd.factorize(codes * len(levels) + own, sort=True)[0].astype(np.int64)
        rows = np.empty(codes.max() + 1, dtype=np.int64)
        rows[codes] = np.arange(len(codes))
        return codes, rows

    def groupings(self) -> list[Grouping]:
        found: list[Grouping] = []
        for groups, numbers in self._members().items():
            (codes, rows), name = self._combined(groups), ":".join(groups)
            if len(rows) < 2:
                (label,) = self.levels()[len(found)]
                raise ValueError(
                    f"the grouping {name!r} has a single level, {label!r}, "
                    "in the rows that are fitted. A random effect needs several: remove its term"
                )
            names: list[str] = []
            correlated = []
            for number in numbers:
                start, names = len(names), names + self.blocks[number].names
                alone = [slice(j, j + 1) for j in range(start, len(names))]
                is_correlated = self.bars[number].is_correlated
                correlated += [slice(start, len(names))] if is_correlated else alone
                if start == len(names):
                    raise ValueError(f"a random term of {name!r} has no effect: remove it")
            if len(set(names)) < len(names):
                raise ValueError(
                    f"{name!r} has the effects {names}, one of them twice. A term has an intercept "
                    f"unless it says otherwise, as in (0 + x | {name})"
                )
            matrix = np.hstack([self.blocks[number].matrix for number in numbers])
            found.append(Grouping(name, codes, len(rows), Block(matrix, names), correlated))
        return found

    def _known(self, name: str) -> pd.Index:
        return pd.Index(self.columns[name][1], dtype=object, tupleize_cols=False)

    def _level_codes(self, groups: tuple[str, ...]) -> list[np.ndarray]:
        rows = self._combined(groups)[1]
        return [self.columns[name][0][rows] for name in groups]

    def levels(self) -> list[pd.Index]:
        """Return each grouping's labels. Those of a combination are joined by colons."""
        found = []
        for groups in self._members():
            pairs = zip(groups, self._level_codes(groups), strict=True)
            parts = [self._known(name)[codes] for name, codes in pairs]
            labels: Any = parts[0].tolist()
            if len(parts) > 1:
                labels = [":".join(map(str, cell)) for cell in zip(*parts, strict=True)]
            found.append(pd.Index(labels, name=":".join(groups), tupleize_cols=False))
        return found

    def new_columns(self, data: pd.DataFrame) -> list[Floats]:
        """Return each grouping's columns for new rows, with NaN in an incomplete one."""
        ones = np.ones((len(data), 1))
        matrices = [
            formulas.matrices(data)[MEAN] if formulas else ones for formulas in self.formulas
        ]
        return [np.hstack([matrices[j] for j in numbers]) for numbers in self._members().values()]

    def new_codes(self, data: pd.DataFrame) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return for each grouping the rows' fitted levels, and a numbering of the rows' own."""
        role, found = "a prediction with the effects", []
        columns = {name: column_of(data, name, role).astype(object) for name in self.columns}
        for groups in self._members():
            own = [self._known(name).get_indexer(columns[name]) for name in groups]
            fitted = pd.MultiIndex.from_arrays(self._level_codes(groups))
            codes = fitted.get_indexer(pd.MultiIndex.from_arrays(own))
            codes[np.any([columns[name].isna() for name in groups], axis=0)] = MISSING
            labels = np.column_stack([pd.factorize(columns[name])[0] for name in groups])
            found.append((codes, np.unique(labels, axis=0, return_inverse=True)[1].ravel()))
        return found
