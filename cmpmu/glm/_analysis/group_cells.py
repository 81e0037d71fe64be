"""What random effects add to a reference grid: the slopes' columns, and the groups that exist."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ..._checks import RefusalError
from .._data.schema import Typical
from .fitted import Fitted


def with_random_columns(
    fitted: Fitted, columns: dict[str, Typical], named: set[str], effects: str
) -> tuple[dict[str, Typical], tuple[int, ...]]:
    """Add the columns that only random terms read. Also return the groupings that are not named."""
    groups = fitted.schema.groups
    if effects == "zero" or groups is None:
        return columns, ()
    columns = groups.typical_slopes() | columns
    if effects == "fitted" or not groups.slope_columns <= columns.keys():
        fitted.rows.in_memory()
    if effects != "fitted":
        return columns, ()
    numbered = list(enumerate(groups.level_columns))
    averaged = tuple(j for j, own in numbered if not named.issuperset(own))
    chosen = {name for j, own in numbered if j not in averaged for name in own}
    if not chosen or (named & groups.levels_by_column.keys()) - chosen - columns.keys():
        raise RefusalError(
            "effects='fitted' is for given groups, so name all the columns of a grouping in "
            f"variables, by or at: one of {[list(own) for own in groups.level_columns]}"
        )
    levels = {name: Typical(groups.levels_by_column[name], None) for name in sorted(chosen)}
    return columns | levels, averaged


def _level_table(fitted: Fitted, number: int, given: Collection[str]) -> pd.DataFrame:
    """Return a grouping's levels, with the variables that are constant within them."""
    groups, formulas = fitted.schema.groups, fitted.schema.formulas
    assert groups is not None
    assert formulas is not None
    codes, table = fitted.problem.groupings[number].codes, groups.level_table(number)
    examples = np.empty(len(table), dtype=np.intp)
    examples[codes] = np.arange(len(codes))
    for name, column in formulas.frame.items():
        values = pd.factorize(column)[0]
        if name not in table and name not in given and (values[examples][codes] == values).all():
            table[name] = pd.Series(column.iloc[examples].tolist(), dtype=object)
    return table


def existing_groups(
    fitted: Fitted, columns: dict[str, Typical], at: Collection[str], averaged: tuple[int, ...]
) -> tuple[dict[str, Typical], list[dict[str, np.ndarray]]]:
    """Return the columns, and for each named grouping the places of its levels' values in them."""
    columns, found = dict(columns), []
    numbers = [j for j in range(len(fitted.problem.groupings)) if j not in averaged]
    for table in (_level_table(fitted, number, at) for number in numbers):
        places = {}
        for name, values in table.items():
            if columns[str(name)].ends is not None:  # each group keeps its own value
                columns[str(name)] = Typical(sorted(set(values)), None)
            known = pd.Index(columns[str(name)].values, dtype=object, tupleize_cols=False)
            places[str(name)] = known.get_indexer(values)
        exists = np.min(list(places.values()), axis=0) >= 0
        for name in places.keys() & at:
            if len(set(places[name][exists])) < len(columns[name].values):
                raise RefusalError(
                    f"at[{name!r}] has a value with no fitted effect. For new levels and times, "
                    "use get_prediction"
                )
        found.append({name: own[exists] for name, own in places.items()})
    return columns, found
