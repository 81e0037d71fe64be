"""Putting several inputs' rows side by side, but only where they are known to belong together.

Columns of one Dask frame are read in one task. Other pandas and Dask objects are matched by their
labels. What has no labels is matched by position, if nothing can have reordered its rows.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations, pairwise
from operator import add
from typing import Any, NamedTuple, NoReturn, Self, TypeAlias

import dask
import dask.array
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ..._checks import RefusalError, warn
from ..._frames import is_dask
from .._linalg.matrices import on_top_of_each_other
from .lineage import (
    Relation,
    RowOrder,
    descends_from,
    from_one_reading,
    has_own_labels,
    is_dask_frame,
    partitions_of,
    relation,
    row_order,
    source_of,
)
from .partitions import Passes, mapped
from .probes import require_known_orders, require_known_sources, require_one_reading

Labelled: TypeAlias = pd.Series | pd.DataFrame
Partition = dict[str, Any]  # the same rows of each input, by its name

_ADVICE = (
    "Take both as columns of one Dask DataFrame, such as frame.y and frame[columns]; or persist "
    "that frame once, before taking arrays from it"
)


def is_by_row(values: Any) -> bool:
    return is_dask(values) or np.ndim(values) > 0


def _refuse(first: str, second: str, cause: str) -> NoReturn:
    raise RefusalError(
        f"the rows of {first.strip()} cannot be paired with those of {second.strip()}: {cause}. "
        f"{_ADVICE}"
    )


def _require_one_order(first: str, a: RowOrder, second: str, b: RowOrder) -> None:
    """Refuse to pair by position, or warn, unless both orders have the same history."""
    are_persisted_apart = a.persisted and b.persisted and a.persisted != b.persisted
    were_shuffled = any(re.search("merge|join|shuffle|sort", n) for n in a.persisted | b.persisted)
    if a.shuffles != b.shuffles or (are_persisted_apart and were_shuffled):
        cause = (
            "after merge, shuffle, set_index or sort_values, Dask may reorder each in its own way"
        )
        _refuse(first, second, cause)
    were_sorted_apart = a.sorts is not None and b.sorts is not None and a.sorts != b.sorts
    is_against_array = a.sorts is None or b.sorts is None
    if were_sorted_apart or (
        is_against_array and {a.has_sorted_labels, b.has_sorted_labels} == {True, False}
    ):
        _refuse(first, second, "from_pandas sorts the rows by label, unless it gets sort=False")
    if (a.persisted, a.moves) != (b.persisted, b.moves):
        warn(
            f"the rows of {first.strip()} are paired with those of {second.strip()} by position, "
            "which is wrong if a merge, a sort or a sample has reordered either, now or before "
            f"it was persisted. {_ADVICE}"
        )


def _require_length(name: str, rows: int, expected: int) -> None:
    if rows != expected:
        raise RefusalError(f"{name.strip()} has {rows} rows, but the data has {expected}")


def _looked_up(values: Labelled, name: str, index: pd.Index, lead: str, may_lack: bool) -> Labelled:
    """Return the values that have these labels, which must be unique."""
    if not values.index.is_unique:
        _refuse(name, lead, "their indexes differ, and labels repeat")
    if len(values) < len(index):
        if not may_lack:
            _refuse(name, lead, "their indexes hold different labels")
        if isinstance(values, pd.Series) and values.dtype.kind in "iub":
            values = values.convert_dtypes()  # as floats, large ids would run together
    return values.reindex(index)


def _with_labels(values: Labelled, index: pd.Index) -> Labelled:
    return values[values.index.isin(index)]


def _side_by_side(relations: dict[str, Relation], may_lack: set[str], *inputs: Any) -> Partition:
    """Pair what was computed from one partition. The first input has the rows that count."""
    given = [v.to_series() if isinstance(v, pd.Index) else v for v in inputs]
    lead, index, partition = next(iter(relations)), given[0].index.copy(deep=True), {}
    for (name, related), values in zip(relations.items(), given, strict=True):
        is_same = related is Relation.RELABELLED and len(values) == len(index)
        if not (is_same or values.index.equals(index)):
            may_differ = related is Relation.FILTERED and name in may_lack
            if len(values) != len(index) and not may_differ:
                _refuse(name, lead, "they have different numbers of rows")
            if not index.is_unique:
                _refuse(name, lead, "their indexes differ, and labels repeat")
            values = _looked_up(_with_labels(values, index), name, index, lead, may_differ)
        partition[name] = values.set_axis(index)
    return partition


def _call_on_partition(function: Callable[[Partition], Any], pair: Any, *inputs: Any) -> Any:
    return function(pair(*inputs))


def are_of_one_source(given: dict[str, Any]) -> bool:
    frames = given.values()
    return all(map(is_dask_frame, frames)) and len(set(map(source_of, frames))) == 1


def map_together(
    function: Callable[[Partition], Any],
    frames: dict[str, Any],
    meta: Labelled,
    may_lack: set[str],
) -> Any:
    """Return a Dask frame of the function's values for each partition of frames of one source."""
    from dask.dataframe import map_partitions

    lead = next(iter(frames.values()))
    if len(frames) > 1:
        require_known_sources()
    relations = {name: relation(lead, frame) for name, frame in frames.items()}
    call = partial(_call_on_partition, function, partial(_side_by_side, relations, may_lack))
    inputs = from_one_reading(list(frames.values()))
    return map_partitions(call, *inputs, meta=meta, enforce_metadata=False)


def _index_of(partition: Partition) -> pd.Index:
    return next(iter(partition.values())).index


class _IndexSummary(NamedTuple):
    """What pairing needs to know of one partition's labels."""

    rows: int
    hash_sum: int
    hash_moment: int  # the sum of each hash times its position, which shows their order
    is_unique: bool
    is_numbering: bool  # 0, 1, 2 and so on, perhaps starting again with each file
    ends: tuple[Any, Any] | None

    @classmethod
    def of(cls, partition: Partition) -> list[Self]:
        index = _index_of(partition).copy(deep=True)  # threads must not share its lookup table
        hashes = pd.util.hash_pandas_object(index).to_numpy()
        sums = int(hashes.sum()), int(hashes @ np.arange(len(index), dtype=np.uint64))
        is_numbering, ends = not len(index), None
        if len(index) and index.nlevels == 1 and index.dtype != object and not index.hasnans:
            if not isinstance(index, pd.CategoricalIndex):
                ends = index.min(), index.max()
            if index.dtype.kind == "i":
                labels = index.to_numpy()
                is_numbering = bool(((labels == 0) | (labels == np.r_[0, labels[:-1] + 1])).all())
        return [cls(len(index), *sums, index.is_unique, is_numbering, ends)]

    def may_overlap(self, other: Self) -> bool:
        if not (self.rows and other.rows):
            return False
        if self.ends is None or other.ends is None:
            return True
        try:
            return bool(self.ends[0] <= other.ends[1] and other.ends[0] <= self.ends[1])
        except TypeError:  # labels of different types
            return True


@dataclass
class _Table:
    """Labelled inputs that are already side by side: one pandas object, or frames of one source."""

    inputs: dict[str, Any]
    may_lack: set[str]
    passes: Passes

    @property
    def name(self) -> str:
        return next(iter(self.inputs))

    @property
    def first(self) -> Any:
        return self.inputs[self.name]

    @cached_property
    def parts(self) -> list[Delayed]:
        if not is_dask(self.first):
            return [dask.delayed({self.name: self.first.copy()}, traverse=False)]
        if len(self.inputs) == 1:
            require_one_reading(self.first)
            alone = partial(_side_by_side, {self.name: Relation.FILTERED}, set())
            return mapped(alone, partitions_of(self.first))
        return partitions_of(map_together(dict, self.inputs, pd.DataFrame(), self.may_lack))

    @cached_property
    def order(self) -> RowOrder:
        return row_order(self.first)

    @cached_property
    def indexes(self) -> list[_IndexSummary]:
        if not is_dask(self.first):
            return _IndexSummary.of(self.inputs)
        return self.passes.run(mapped(_IndexSummary.of, self.parts), add)

    @property
    def sizes(self) -> list[int]:
        return [index.rows for index in self.indexes]

    @property
    def fingerprint(self) -> tuple[int, int]:
        """Equal for the same labels in the same order, however they are partitioned."""
        rows = moment = 0
        for index in self.indexes:
            moment += index.hash_moment + (rows + 1) * index.hash_sum
            rows += index.rows
        return rows, moment % 2**64

    @property
    def is_numbered(self) -> bool:
        return all(index.is_numbering for index in self.indexes)

    @cached_property
    def has_unique_labels(self) -> bool:
        if not all(index.is_unique for index in self.indexes):
            return False
        if is_dask(self.first) and not has_own_labels(self.first):
            return False
        if not any(a.may_overlap(b) for a, b in combinations(self.indexes, 2)):
            return True
        return bool(len(self.first.index.drop_duplicates()) == sum(self.sizes))


def _is_in_step(table: _Table, lead: _Table) -> bool:
    """Whether to pair by position: the labels are the same, or are only row numbers."""
    if table.order.shuffles or lead.order.shuffles or sum(table.sizes) != sum(lead.sizes):
        return False
    are_equal = table.fingerprint == lead.fingerprint
    if not (are_equal or (table.is_numbered and lead.is_numbered)):
        return False
    a, b = table.order, lead.order
    if (a.persisted, a.moves, a.sorts) != (b.persisted, b.moves, b.sorts) and not (
        are_equal and table.has_unique_labels and lead.has_unique_labels
    ):
        _require_one_order(table.name, a, lead.name, b)
    return True


def _by_label(lead: str, may_lack: set[str], parts: list[Partition]) -> Partition:
    index, found = _index_of(parts[0]).copy(deep=True), {}
    for name in parts[1]:
        values = _stacked([_with_labels(part[name], index) for part in parts[1:]])
        found[name] = _looked_up(values, name, index, lead, name in may_lack)
    return found


def _matched_by_label(table: _Table, lead: _Table) -> list[Delayed]:
    """Return the table's rows for each of the lead's partitions."""
    # Row numbers that were given separately do not say which of the other's rows are left out.
    is_renumbered = (
        table.is_numbered and lead.is_numbered and not descends_from(lead.first, table.first)
    )
    if is_renumbered or not table.inputs.keys() <= table.may_lack:
        _require_length(table.name, sum(table.sizes), sum(lead.sizes))
    if not (lead.has_unique_labels and (not is_dask(table.first) or has_own_labels(table.first))):
        cause = "an index has labels that repeat, or that a merge or reset_index has made up"
        _refuse(table.name, lead.name, cause)
    candidates = []
    for part, wanted in zip(lead.parts, lead.indexes, strict=True):
        held = zip(table.parts, table.indexes, strict=True)
        near = [other for other, index in held if index.may_overlap(wanted)]
        candidates.append([part, *(near or table.parts[:1])])
    return mapped(partial(_by_label, lead.name, table.may_lack), candidates)


def _stacked(pieces: list[Labelled]) -> Labelled:
    """Empty pieces are left out, since they may have other types."""
    return pd.concat([piece for piece in pieces if len(piece)] or pieces[:1])


def _joined_slices(slices: list[tuple[Partition, int, int]]) -> Partition:
    return {
        name: _stacked([part[name].iloc[start:stop] for part, start, stop in slices])
        for name in slices[0][0]
    }


def _repartitioned(parts: list[Delayed], sizes: list[int], wanted: list[int]) -> list[Delayed]:
    if sizes == wanted:
        return parts
    edges, slices = np.cumsum([0, *sizes]).tolist(), []
    for start, stop in pairwise(np.cumsum([0, *wanted]).tolist()):
        own = [
            (part, max(start - low, 0), stop - low)
            for part, (low, high) in zip(parts, pairwise(edges), strict=True)
            if low < stop and start < high
        ]
        slices.append(own or [(parts[0], 0, 0)])
    return mapped(_joined_slices, slices)


def _as_array(values: Any) -> dask.array.Array:
    """Return a Dask array whose chunks have known sizes."""
    if not is_dask(values):
        if hasattr(values, "tocsr"):
            values = values.tocsr()
        elif not np.ma.isMaskedArray(values):
            values = np.asarray(values)
        return dask.array.from_array(values, chunks=-1, asarray=False)
    return values.copy().compute_chunk_sizes() if np.isnan(values.shape).any() else values


def _tables(given: dict[str, Any], may_lack: set[str], passes: Passes) -> list[_Table]:
    by_source: dict[str, dict[str, Any]] = defaultdict(dict)
    for name, values in given.items():
        if is_dask_frame(values):
            by_source[source_of(values)][name] = values
    in_memory = [{name: v} for name, v in given.items() if isinstance(v, Labelled)]
    return [_Table(inputs, may_lack, passes) for inputs in (*by_source.values(), *in_memory)]


def _merged(partitions: list[Partition]) -> Partition:
    """Give all the labelled inputs the first one's index, so that nothing aligns them again."""
    merged = {name: values for partition in partitions for name, values in partition.items()}
    labelled = {name: values for name, values in merged.items() if isinstance(values, Labelled)}
    return merged | {name: v.set_axis(_index_of(labelled)) for name, v in labelled.items()}


class Paired(NamedTuple):
    parts: list[Delayed]  # each gives a Partition
    sizes: list[int] | None  # None if pairing did not need them


def paired(given: dict[str, Any], passes: Passes, may_lack: set[str] | None = None) -> Paired:
    """Return lazy partitions with the same rows of each input, laid out as the first one's.

    The inputs in `may_lack` need not have just the first one's labels: a row that one lacks is NA.
    """
    tables = _tables(given, may_lack or set(), passes)
    unlabelled = {n: v for n, v in given.items() if not any(n in table.inputs for table in tables)}
    if len(tables) == 1 and not unlabelled:
        return Paired(tables[0].parts, None)

    if len(given) > 1:
        require_known_orders()
    orders = {name: row_order(values) for name, values in unlabelled.items()}
    for place, (name, order) in enumerate(orders.items()):
        others = [*list(orders.items())[:place], *((t.name, t.order) for t in tables)]
        for other in others:
            _require_one_order(name, order, *other)
    arrays, first = {n: _as_array(values) for n, values in unlabelled.items()}, next(iter(given))
    if tables and is_dask(tables[0].first) and not (first in arrays and is_dask(given[first])):
        sizes = tables[0].sizes
    else:
        lazy = (array for name, array in arrays.items() if is_dask(given[name]))
        sizes = list(max(lazy, key=lambda array: array.size).chunks[0])

    columns: list[list[Any]] = []
    for table in tables:
        parts, own_sizes = table.parts, table.sizes
        if table is not tables[0] and not _is_in_step(table, tables[0]):
            parts, own_sizes = _matched_by_label(table, tables[0]), tables[0].sizes
            if arrays and not may_lack:
                cause = f"it has no labels, and {tables[0].name} has its rows in another order"
                _refuse(next(iter(arrays)), table.name, cause)
        _require_length(table.name, sum(own_sizes), sum(sizes))
        columns.append(_repartitioned(parts, own_sizes, sizes))
    for name, array in arrays.items():
        _require_length(name, len(array), sum(sizes))
        # Optimised one by one, arrays would no longer share the tasks of their shuffle.
        blocks = array.rechunk((tuple(sizes), *array.shape[1:])).to_delayed(
            optimize_graph=not orders[name].shuffles
        )
        columns.append([{name: block} for block in blocks.ravel()])
    return Paired(mapped(_merged, [list(row) for row in zip(*columns, strict=True)]), sizes)


def in_memory(values: Any, name: str, index: pd.Index | None, rows: int) -> Any:
    """Compute a Dask input that goes with rows in memory, and return it in their order."""
    places = np.arange(rows) if index is None else pd.Series(np.arange(rows), index)
    parts = dask.compute(
        *paired({"the data": places, name: values}, Passes()).parts, optimize_graph=False
    )
    order = np.argsort(np.concatenate([part["the data"] for part in parts]))
    pieces = [part[name] for part in parts]
    if not is_dask_frame(values):
        return (
            on_top_of_each_other(pieces)[order]
            if values.ndim == 2
            else np.concatenate(pieces)[order]
        )
    return _stacked(pieces).iloc[order].set_axis(pd.RangeIndex(rows) if index is None else index)
