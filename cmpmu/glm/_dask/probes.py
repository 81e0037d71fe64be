"""Checking that `lineage.py` understands the installed Dask, before any rows are paired.

It reads private names. A step that Dask has renamed would look harmless, and rows would then be
paired wrongly in silence. So each kind of step is planned once on a tiny frame, and must be
recognised there.
"""

import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import dask
import pandas as pd

from ..._checks import RefusalError
from .lineage import Relation, frame_at_risk, has_own_labels, relation, row_order, source_of

Probes = dict[str, Callable[[], bool]]  # for each kind of step, whether it is recognised

_ROWS = 4


def _frame(column: str = "x", partitions: int = 2, is_sorted: bool = True) -> Any:
    from dask.dataframe import from_pandas

    table = pd.DataFrame({"key": range(_ROWS), column: 1.0})
    return from_pandas(table if is_sorted else table[::-1], npartitions=partitions)


def _shows(history: str, frame: Any) -> bool:
    """Whether a column of this frame has that field of `RowOrder`, and its array too."""
    return all(getattr(row_order(values), history) for values in (frame.x, frame.x.values))


def _sees_shuffle(method: str | None) -> bool:
    return _shows("shuffles", _frame().shuffle("key", shuffle_method=method))


def _sees_merge(**options: Any) -> bool:
    merged = _frame().merge(_frame("z"), on="key", **options)
    return _shows("shuffles", merged) and not has_own_labels(merged)


def _sees_set_index() -> bool:
    indexed = _frame().set_index("key", divisions=[0, 1, _ROWS - 1])
    return _shows("shuffles", indexed) and _shows("moves", indexed)


def _sees_sort_values() -> bool:
    # With several partitions, planning a sort would compute on the user's cluster.
    frame = _frame(partitions=1).assign(x=2.0)
    drops_labels = not has_own_labels(frame.sort_values("key", ignore_index=True))
    return drops_labels and bool(row_order(frame.sort_values("key")).moves)


def _sees_from_pandas() -> bool:
    frame = _frame(is_sorted=False)
    return bool(row_order(frame).sorts and row_order(frame.x.values).has_sorted_labels)


def _sees_persist() -> bool:
    return _shows(
        "persisted", _frame().shuffle("key", shuffle_method="tasks").persist(scheduler="sync")
    )


def _order_probes(has_cluster: bool) -> Probes:
    """What decides whether separate inputs may be paired by position, or by label."""
    small = partial(_frame, "z", partitions=1)
    probes: Probes = {
        "a shuffle": partial(_sees_shuffle, None),
        "a shuffle on disk": partial(_sees_shuffle, "disk"),
        "a shuffle by tasks": partial(_sees_shuffle, "tasks"),
        "a merge": partial(_sees_merge, broadcast=False, shuffle_method="tasks"),
        "a broadcast merge": partial(_sees_merge, broadcast=True, shuffle_method="tasks"),
        "a merge with a small table": lambda: _shows("moves", small().merge(_frame(), on="key")),
        "set_index": _sees_set_index,
        "sort_values": _sees_sort_values,
        "sample": lambda: _shows("moves", _frame().sample(frac=0.5, random_state=0)),
        "reset_index": lambda: not has_own_labels(_frame().reset_index()),
        "a shuffle that drops labels": lambda: (
            not has_own_labels(_frame().shuffle("key", ignore_index=True))
        ),
        "the sorting of from_pandas": _sees_from_pandas,
        "persist": _sees_persist,
    }
    if has_cluster:
        probes["a peer-to-peer shuffle"] = partial(_sees_shuffle, "p2p")
        probes["a peer-to-peer merge"] = partial(_sees_merge, broadcast=False, shuffle_method="p2p")
    return probes


def _sees_double_reading() -> bool:
    frame = _frame()
    return frame_at_risk(frame.assign(z=frame.apply(sum, axis=1, meta=("z", float)))) is not None


def _source_probes() -> Probes:
    """What decides whether the columns of one frame come from one reading of it."""
    return {
        "a shuffle": lambda: source_of(_frame().shuffle("key")) != source_of(_frame()),
        "reset_index": lambda: (
            relation(_frame().x, _frame().reset_index().x) is not Relation.FILTERED
        ),
        "a frame that is read twice": _sees_double_reading,
    }


def _first_failure(probes: Probes) -> str | None:
    """Name a step that is not recognised, with the error if Dask's private parts have moved."""
    for step, is_recognised in probes.items():
        try:
            with warnings.catch_warnings(
                action="ignore"
            ):  # they would not be about the user's data
                if not is_recognised():
                    return step
        except (AttributeError, ImportError, KeyError, TypeError) as error:
            return f"{step} ({error!r})"
    return None


@cache
def _unknown_order_step(has_cluster: bool) -> str | None:
    return _first_failure(_order_probes(has_cluster))


@cache
def _unknown_source_step() -> str | None:
    return _first_failure(_source_probes())


def _require_known(step: str | None, cure: str) -> None:
    if step is not None:
        raise RefusalError(
            f"cmpmu does not recognise {step} in Dask {dask.__version__}, so it cannot tell "
            f"which rows belong together. {cure}; or upgrade cmpmu, or install an earlier Dask"
        )


def require_known_orders() -> None:
    """Refuse to pair separate inputs, unless every step that reorders rows is recognised."""
    _require_known(
        _unknown_order_step("distributed" in sys.modules),
        "Put all inputs in one Dask DataFrame, and give from_formula and predict the names of "
        "its columns",
    )


def require_known_sources() -> None:
    """Refuse to pair expressions of one frame, unless it is recognised how they are related."""
    _require_known(
        _unknown_source_step(),
        "Put all inputs in one Dask DataFrame, persist it, and give from_formula and predict the "
        "names of its columns",
    )


def require_one_reading(frame: Any) -> None:
    """Refuse a frame that may be computed twice unnoticed, if that could give it two orders."""
    if _unknown_source_step() is None:
        return
    # Only the names of tasks are needed to see that nothing is shuffled.
    if _first_failure({"a shuffle": partial(_sees_shuffle, None)}) or row_order(frame).shuffles:
        require_known_sources()
