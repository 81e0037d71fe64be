"""Opening pickles of formats 1 to 3, which named private classes.

Such a pickle's objects arrive as bare holders of their attributes. The functions here turn them
into the plain data of `_stored`.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

from .._formats import FORMAT, require_format
from ._analysis.fitted import Fitted
from ._fitting.problem import Problem
from ._predictors import Zeros
from ._stored import covariance_state, restored_fitted

# Each module that these formats name, and that is gone or has lost a class.
_OLD_MODULES = (
    "_analysis.exports _analysis.influence _analysis.intervals _analysis.simulation _blocks "
    "_count_regressor _data.bars _data.inputs _data.typical _data.without_rows _exports _families "
    "_formulas _inference _mixed_model _mixed_results _model _prediction _problem _results _summary"
)
_OLD_NAMES = {
    "DeltaPrediction": "Prediction",
    "GLMMResultsWrapper": "GLMMResults",
    "GLMResultsWrapper": "GLMResults",
    "TextSummary": "Summary",
    "TextSummary2": "Summary2",
    "TextTable": "SummaryTable",
    "_TextSummary": "Summary",
}
_PRIVATE_HOMES = {
    "._data.formulas": ["Formulas"],
    "._data.schema": ["LearnedFormulas", "Typical"],
    "._data.syntax": ["Bar"],
    "._fitting.families": ["Hurdle", "Inflated", "Plain", "Truncated"],
    "._fitting.problem": ["Problem"],
    "._migration": ["Inputs"],
    "._predictors": ["Block"],
    ".._count_regressor": ["CountRegressor"],
}


class Inputs:
    """Formats 2 and 3 kept a schema and its rows in this class."""


def _old_class(name: str) -> Any:
    package = sys.modules[__package__]
    if (public := _OLD_NAMES.get(name, name)) in package.__all__:
        return getattr(package, public)
    for home, names in _PRIVATE_HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home, __package__), name)
    raise AttributeError(f"no stored format of cmpmu has the name {name!r}")


def register_old_names() -> None:
    for name in _OLD_MODULES.split():
        path = f"{__package__}.{name}"
        vars(sys.modules.setdefault(path, ModuleType(path)))["__getattr__"] = _old_class


def _groups(old: Any) -> tuple[dict[str, Any] | None, list[Any]]:
    if old is None:
        return None, []
    groupings = old.number(old.columns, old.blocks)
    return old.state(), [(grouping.codes, grouping.columns.matrix) for grouping in groupings]


def _model(inputs: dict[str, Any], form: tuple[Any, ...], old_groups: Any = None) -> dict[str, Any]:
    groups, groupings = _groups(old_groups)
    matrices = {kind: block[0] for kind, block in inputs["blocks"].items()}
    rows = {name: inputs[name] for name in ("y", "vectors", "is_kept", "index")}
    rows |= {"matrices": matrices, "groupings": groupings}
    if removed := inputs.get("removed"):  # two made-up rows held each column's ends and each mean
        overview = {
            "largest_count": float(inputs["y"].max()),
            "column_ends": matrices,
            "vector_means": {name: float(both[0]) for name, both in inputs["vectors"].items()},
            "typical": removed["typical"],
        }
        rows = {
            "counts": removed["counts"],
            "overview": overview,
            "was_on_dask": removed.get("is_dask", False),
        }
    schema = {
        "response": inputs["response"],
        "names": {kind: block[1] for kind, block in inputs["blocks"].items()},
        "vectors": tuple(inputs["vectors"]),
        "is_labelled": inputs["index"] is not None,
        "named_kinds": inputs["named_blocks"],
        "vector_columns": inputs["vector_columns"],
        "formulas": inputs["formulas"] and inputs["formulas"].__getstate__(),
        "groups": groups,
    }
    return {"format": FORMAT, "schema": schema, "rows": rows, "form": form}


def current_model(state: dict[str, Any], zeros: Zeros | None) -> dict[str, Any]:
    """`zeros` is that of the model's class."""
    if "inputs" not in state:
        return state
    form = state.get("zeros", zeros), state["link"], state["nu"]
    return _model(state["inputs"], form, state.get("groups")) | {"formula": state.get("formula")}


def current_results(state: dict[str, Any]) -> dict[str, Any]:
    if "_results" in state:  # a wrapper held the results
        inner = state["_results"].__getstate__()
        own = {name: value for name, value in state.items() if name not in ("_results", "__doc__")}
        return inner | {"kept": inner["kept"] | own}
    require_format(state)
    estimates = dict(state["estimates"])
    if "cov_root" in estimates:
        estimates["covariance"] = estimates.pop("cov_root"), estimates.pop("negatives", 0), None
        estimates.setdefault("reml", estimates.get("ml_llf") is not None)
    return {"kept": {}} | state | {"estimates": estimates}


def _form(old: Any) -> tuple[Any, ...]:
    return old.family.zeros, vars(old)["link"], old.fixed_nu


def _fitted(old: Any) -> dict[str, Any]:
    estimates = old.params, covariance_state(old.covariance), old.df
    return _model(vars(old.inputs), _form(old.problem)) | {"estimates": estimates}


def current_means(state: dict[str, Any]) -> dict[str, Any]:
    if "format" in state:
        require_format(state)
        return state
    old, names = state["_grid"], "table exposure offset _variables _by _which _alpha _note"
    grid = {
        "fitted": _fitted(old.fitted),
        "columns": old.columns,
        "vectors": old.vectors,
        "followed": old.followed,
    }
    return {name: state[name] for name in names.split()} | {"format": FORMAT, "_grid": grid}


def earlier_prediction(state: dict[str, Any]) -> tuple[Fitted, Problem | None, Any]:
    """Return a prediction's fit; the problem on its rows, if it is of means; and their labels."""
    if "_results" in state:  # format 1
        fitted, labels = state["_results"]._fitted, state["_index"]
    else:
        fitted, labels = restored_fitted(_fitted(state["_fitted"])), state["row_labels"]
    if "_problem" not in state:
        return fitted, None, labels
    old = vars(state["_problem"])
    matrices = {kind: block[0] for kind, block in old["blocks"].items()}
    vectors = {name: old[name] for name in ("offset", "exposure")}
    return fitted, fitted.problem.on_rows(old["y"], matrices, vectors), labels
