"""Where a Dask collection's rows come from, and whether their order can be relied on.

Dask optimises each collection by itself, so two columns of one frame may be shuffled twice, into
two orders. Its expressions are private, and only this file reads them. A step that a release
renames would match nothing here, so `probes.py` checks that each kind is still recognised.
"""

import re
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from enum import Enum
from typing import Any, NamedTuple

import pandas as pd
from dask.base import tokenize
from dask.delayed import Delayed

from ..._checks import RefusalError
from ..._frames import is_dask

Expression = Any  # the plan of a Dask DataFrame or Series

# An array keeps no expression, so its history is read from the names of its tasks.
_SHUFFLE_TASK = re.compile(
    r"(disk|task|simple|p2p)shuffle|shuffle-(partition|transfer)|broadcastjoin|hash-?join"
)
_REORDERING_TASK = re.compile(r"blockwisemerge|sample|sort_index")
_FRAME_TO_ARRAY_TASK = re.compile(r"(^|-)values-[0-9a-f]+$")
# A long chain is named by its two ends, so only a name that lists every step can be trusted.
_KEPT_AS_READ_TASK = re.compile(
    r"read\w*(-fused|(-(getitem|astype|values|_to_string_dtype))*)-[0-9a-f]+$"
    r"|DataFrame-|Series-|delayed-container"
)
_FILTERS = "Filter", "DropnaFrame", "DropnaSeries", "Query", "Sample"


def is_dask_frame(values: Any) -> bool:
    """Whether this is a Dask DataFrame, Series or Index."""
    return is_dask(values) and hasattr(values, "map_partitions")


def _is_a(expression: Expression, *class_names: str) -> bool:
    return any(kind.__name__ in class_names for kind in type(expression).__mro__)


def _ancestors(frame: Any) -> list[Expression]:
    """Return the frame's expression, and then those whose partitions it has one for one."""
    found = [frame.expr]
    while _is_a(found[-1], "Blockwise") and not _is_a(found[-1], "IO"):
        inputs = [
            given
            for given in found[-1].dependencies()
            if not _is_a(given, "_DelayedExpr", "DelayedsExpr", "Reduction")
            and given.ndim
            and given.npartitions == found[-1].npartitions
        ]
        if not inputs:
            break
        found.append(inputs[0])
    return found


def source_of(frame: Any) -> str:
    """Return a name that frames share if their partitions come from the same ones."""
    return _ancestors(frame)[-1]._name


def has_same_plan(first: Any, second: Any) -> bool:
    return first.expr._name == second.expr._name


class Relation(Enum):
    """How the rows of two partitions are related, when both come from the same one."""

    FILTERED = 1  # the labels are still the source's, though either may lack rows
    RELABELLED = 2  # the same rows in the same order, under other labels
    UNKNOWN = 3


def relation(first: Any, second: Any) -> Relation:
    a, b = ({step._name: step for step in _ancestors(frame)} for frame in (first, second))
    steps = [(a | b)[name] for name in a.keys() ^ b.keys()]
    others = [step for step in steps if not _is_a(step, "Elemwise", "UFuncElemwise")]
    if any(_is_a(step, "ResetIndex", "AssignIndex") for step in steps):
        return Relation.UNKNOWN if others else Relation.RELABELLED
    return Relation.FILTERED if all(_is_a(s, *_FILTERS) for s in others) else Relation.UNKNOWN


def descends_from(frame: Any, other: Any) -> bool:
    """Whether a frame was made from the other one's source."""
    if not (is_dask_frame(frame) and is_dask_frame(other)):
        return False
    source = source_of(other)
    return any(step._name == source for step in frame.expr.walk())


def _steps_above(frames: list[Any], floor: Expression) -> Iterator[Expression]:
    """Yield each expression that the frames need, without passing through `floor`."""
    waiting, seen = [frame.expr for frame in frames], {floor._name}
    while waiting:
        step = waiting.pop()
        if step._name not in seen:
            seen.add(step._name)
            waiting.extend(step.dependencies())
            yield step


def _last_shared(frames: list[Any]) -> Expression:
    """Return the latest expression through which the frames get everything from their source."""
    first, *others = map(_ancestors, frames)
    shared = [s for s in first if all(any(s._name == o._name for o in own) for own in others)]
    return next(
        step
        for step in shared
        if all(above._name != first[-1]._name for above in _steps_above(frames, step))
    )


def in_frame_order(frame: Any, columns: list[Any]) -> list[Any]:
    """Return those that the frame has, in its order: after categorize, Dask takes no other."""
    return [column for column in dict.fromkeys(frame.columns) if column in columns]


def _columns_needed(frames: list[Any], shared: Expression) -> list[Any] | None:
    """Return the columns of `shared` that the frames read; None for all of them."""
    users = [
        step
        for step in _steps_above(frames, shared)
        if any(given._name == shared._name for given in step.dependencies())
    ]
    is_used_whole = any(frame.expr._name == shared._name for frame in frames)
    if shared.ndim < 2 or is_used_whole or not all(_is_a(u, "Projection") for u in users):
        return None
    return in_frame_order(shared, [column for user in users for column in user.columns])


def _unchanged(partition: Any) -> Any:
    return partition


def _as_collection(expression: Expression) -> Any:
    try:
        from dask.dataframe.dask_expr import new_collection
    except ImportError as error:
        raise RefusalError(
            "this version of Dask does not show how its Series are related: put them in one "
            "DataFrame, persist it, and give from_formula and predict the names of its columns"
        ) from error
    return new_collection(expression)


def _behind_barrier(frame: Any) -> Any:
    """Dask cannot see into a function, so it computes this frame once, whole, for all its users."""
    from dask.dataframe.utils import make_meta

    return frame.map_partitions(_unchanged, meta=make_meta(frame), enforce_metadata=False)


def from_one_reading(frames: list[Any]) -> list[Any]:
    """Return frames of one source, rebuilt so that a single task supplies each partition."""
    if len(frames) == 1:
        return [_behind_barrier(frames[0])]
    shared = _last_shared(frames)
    whole, columns = _as_collection(shared), _columns_needed(frames, shared)
    barrier = _behind_barrier(whole if columns is None else whole[columns]).expr
    return [_as_collection(frame.expr.substitute(shared, barrier)) for frame in frames]


def frame_at_risk(frame: Any) -> Expression | None:
    """Find a frame that one step takes whole, while Dask may narrow it for another."""
    users: dict[str, dict[str, Expression]] = defaultdict(dict)
    for step in frame.expr.walk():
        for given in step.dependencies():
            users[given._name][step._name] = step
    for step in frame.expr.walk():
        own = users[step._name].values()
        is_taken_whole = any(
            _is_a(user, "Blockwise") and not _is_a(user, "Projection", "Assign", "Filter")
            for user in own
        )
        is_opaque = _is_a(step, "MapPartitions", "_DelayedExpr", "DelayedsExpr")
        if len(own) > 1 and is_taken_whole and not is_opaque and step.ndim == 2:
            return step
    return None


def partitions_of(frame: Any) -> list[Delayed]:
    """Return a frame's lazy partitions, in which every column has the same order of rows.

    Asked for some columns of frame.assign(z=frame.apply(...)), Dask would compute the frame twice.
    """
    while (step := frame_at_risk(frame)) is not None:
        barrier = _behind_barrier(_as_collection(step)).expr
        frame = _as_collection(frame.expr.substitute(step, barrier))
    return frame.to_delayed()


def has_own_labels(frame: Any) -> bool:
    """False if a merge or reset_index has numbered the rows in the order that they arrived."""
    waiting = [frame.expr]
    seen: set[str] = set()
    while waiting:
        step = waiting.pop()
        is_merge = _is_a(step, "Merge") and not (step.left_index or step.right_index)
        drops_labels = _is_a(step, "ShuffleBase", "SortValues") and step.ignore_index
        if is_merge or drops_labels or _is_a(step, "ResetIndex"):
            return False
        if step._name not in seen and not _is_a(step, "SetIndex", "SetIndexBlockwise"):
            seen.add(step._name)
            waiting.extend(step.dependencies())
    return True


def may_hide_wanted_rows(mask: Any, data: Any) -> bool:
    """Whether NA in a mask may stand for a row that the user meant to keep.

    In pandas, text != "a" is true where the text is missing, but Dask's strings give NA there.
    A mask that was made from other rows may also lack some of the data's.
    """
    if not is_dask_frame(mask):
        return False
    is_negated = any(_is_a(s, "NE", "NESeries", "Invert", "XOr") for s in mask.expr.walk())
    own = {step._name for step in _ancestors(data)}
    steps = (step for step in _ancestors(mask) if step._name not in own)
    return is_negated or not all(_is_a(step, "Elemwise", "UFuncElemwise") for step in steps)


class RowOrder(NamedTuple):
    """What has decided the order of an input's rows. Data in memory has no such history."""

    shuffles: frozenset[str] = frozenset()  # each gives another order whenever it runs
    persisted: frozenset[str] = frozenset()  # persisted steps, which hide what came before them
    moves: frozenset[str] = frozenset()  # within partitions, so they depend on how those are cut
    sorts: frozenset[str] | None = frozenset()  # by from_pandas; None if that cannot be told
    has_sorted_labels: bool | None = None  # for a pandas object, and an array from from_pandas


def _task_name(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _is_future(task: Any) -> bool:
    return "distributed" in sys.modules and isinstance(task, sys.modules["distributed"].Future)


def _is_alias(task: Any) -> bool:
    is_key = isinstance(task, tuple) and bool(task) and isinstance(task[0], str)
    return is_key or _is_a(task, "Alias")


def _history(graph: dict[Any, Any], may_be_persisted: set[str]) -> RowOrder:
    shuffles, persisted = set(), set()
    for key, task in graph.items():
        name = _task_name(key)
        if hasattr(task, "shape") or _is_future(task):
            if name in may_be_persisted and not _KEPT_AS_READ_TASK.match(name):
                persisted.add(name)
        elif _SHUFFLE_TASK.search(name) and not _is_alias(task):  # persist leaves only aliases
            shuffles.add(name)
    return RowOrder(frozenset(shuffles), frozenset(persisted))


def _sorts(frame: Any) -> frozenset[str]:
    """Name each reordering by from_pandas. Equal indexes are sorted alike."""
    found = set()
    for step in frame.expr.walk():
        if _is_a(step, "FromPandas") and step.sort:
            given = getattr(step.operand("frame"), "_data", None)
            if given is None or not given.index.is_monotonic_increasing:
                found.add(step._name if given is None else tokenize(given.index))
    return frozenset(found)


def _moves_rows(step: Expression) -> bool:
    if _is_a(step, "Merge"):
        return not (step.how in ("left", "inner") and step.right.npartitions == 1)
    return _is_a(step, "Sample", "SortValues", "SetIndex")


def _moves_in_tasks(graph: dict[Any, Any]) -> frozenset[str]:
    """Name each step that reorders a partition, with the number of partitions that it has."""
    keys = list(graph)
    for task in graph.values():
        fused = next(iter(getattr(task, "args", ())), None)
        keys.extend(fused if isinstance(fused, dict) else ())
    steps = (_REORDERING_TASK.match(_task_name(key)) for key in set(keys))
    counts = Counter(step[0] for step in steps if step)
    return frozenset(f"{step} of {count}" for step, count in counts.items())


def _array_order(array: Any) -> RowOrder:
    whole = array.__dask_graph__()
    from_frames = {
        key: task
        for name, layer in whole.layers.items()
        if _FRAME_TO_ARRAY_TASK.search(name)
        for key, task in layer.items()
    }
    order = _history(dict(whole), set(map(_task_name, from_frames)))
    if not from_frames:
        return order
    held = (task for key, task in from_frames.items() if _task_name(key).startswith("frompandas"))
    indexes = [part.value.index for part in held if hasattr(part, "value")]
    are_sorted = all(index.is_monotonic_increasing for index in indexes) if indexes else None
    return order._replace(
        moves=_moves_in_tasks(from_frames), sorts=None, has_sorted_labels=are_sorted
    )


def row_order(values: Any) -> RowOrder:
    if isinstance(values, (pd.Series, pd.DataFrame)):
        return RowOrder(has_sorted_labels=values.index.is_monotonic_increasing)
    if not is_dask(values):
        return RowOrder()
    if not is_dask_frame(values):
        return _array_order(values)
    graph = dict(values.optimize(fuse=False).__dask_graph__())
    order = _history(graph, set(map(_task_name, graph)))
    # A frame is planned anew for each use, so it shares neither with any other input.
    own = frozenset([f"frame {id(values)}"])
    shuffles = own if order.shuffles else frozenset()
    moves = own if any(map(_moves_rows, values.expr.walk())) else frozenset()
    return order._replace(shuffles=shuffles, moves=moves, sorts=_sorts(values))
