"""Models and estimates as plain data, which is all that a pickle holds beside public classes."""

from typing import Any

from statsmodels.genmod.families import links

from .._formats import FORMAT, require_format
from ._analysis.fitted import Fitted
from ._data.groups import Groups
from ._data.schema import Schema, Typical, restored_formulas
from ._data.twins import restore_shared_states
from ._fitting.covariance import Covariance
from ._fitting.problem import Problem
from ._linalg.matrices import plain_matrix, restored_matrix
from ._mixed.components import Component
from ._mixed.satterthwaite import Satterthwaite
from ._predictors import MEAN, SmoothColumns, Zeros
from ._rows import Counts, Overview, Rows, RowsElsewhere, RowsInMemory


def form_of(schema: Schema, zeros: Zeros | None, link: links.Link, nu: float | None) -> Problem:
    """Return the problem that a model poses, without its rows."""
    groupings = schema.groups.groupings() if schema.groups else ()
    form = Problem.without_rows(schema.names, zeros, link, nu, groupings)
    for kind in schema.formulas.smooths if schema.formulas else ():
        assert schema.formulas is not None
        placed = schema.formulas.placed_smooths(kind)
        smooths = tuple(SmoothColumns(own.at, own.smooth.penalties) for own in placed)
        form = form.with_predictor(kind, smooths=smooths)
    return form


def _rows_state(rows: Rows) -> dict[str, Any]:
    if isinstance(rows, RowsElsewhere):
        typical = {name: tuple(column) for name, column in rows.overview.typical.items()}
        overview = rows.overview._asdict() | {"typical": typical}
        return {"counts": tuple(rows.counts), "overview": overview, "was_on_dask": rows.was_on_dask}
    return {
        **{name: getattr(rows, name) for name in ("y", "vectors", "is_kept", "index")},
        "matrices": {kind: plain_matrix(matrix) for kind, matrix in rows.matrices.items()},
        "groupings": [(grouping.codes, grouping.columns.matrix) for grouping in rows.groupings],
    }


def _restored_rows(state: dict[str, Any], schema: Schema) -> Rows:
    if "overview" in state:
        typical = {name: Typical(*column) for name, column in state["overview"]["typical"].items()}
        overview = Overview(**state["overview"] | {"typical": typical})
        return RowsElsewhere(Counts(*state["counts"]), overview, state["was_on_dask"])
    matrices = {kind: restored_matrix(matrix) for kind, matrix in state["matrices"].items()}
    groupings = schema.groups.groupings(state["groupings"]) if schema.groups else ()
    return RowsInMemory(
        **state | {"matrices": matrices, "groupings": groupings}, formulas=schema.formulas
    )


def _restore_shared_states(schema: Schema, rows: RowsInMemory) -> None:
    if schema.formulas is not None:
        for kind in schema.formulas.texts:
            restore_shared_states(schema.formulas, kind, [rows.matrices[kind]])
    effects = [grouping.columns.matrix for grouping in rows.groupings]
    for formulas in filter(None, schema.groups.formulas if schema.groups else ()):
        restore_shared_states(formulas, MEAN, effects)


def model_state(schema: Schema, rows: Rows, problem: Problem) -> dict[str, Any]:
    formulas = schema.formulas and schema.formulas.__getstate__()
    return {
        "format": FORMAT,
        "schema": vars(schema)
        | {"formulas": formulas, "groups": schema.groups and schema.groups.state()},
        "rows": _rows_state(rows),
        "form": (problem.family.zeros, problem.link, problem.fixed_nu),
    }


def restored_model(state: dict[str, Any]) -> tuple[Schema, Rows, Problem]:
    """Return the schema, the rows, and the problem without them."""
    require_format(state)
    formulas, groups = state["schema"]["formulas"], state["schema"]["groups"]
    parts = {
        "formulas": formulas and restored_formulas(formulas),
        "groups": groups and Groups.restored(groups),
    }
    schema = Schema(**state["schema"] | parts)
    rows = _restored_rows(state["rows"], schema)
    if isinstance(rows, RowsInMemory):
        _restore_shared_states(schema, rows)
    return schema, rows, form_of(schema, *state["form"])


def covariance_state(covariance: Covariance) -> tuple[Any, int, Any]:
    return plain_matrix(covariance.root), covariance.negatives, plain_matrix(covariance.runaway)


def restored_covariance(root: Any, negatives: int, runaway: Any) -> Covariance:
    return Covariance(restored_matrix(root), negatives, restored_matrix(runaway))


def effects_state(holder: Any) -> dict[str, Any]:
    """Return what `Estimates` or a `Fitted` holds of random effects."""
    return {
        "components": [component.state() for component in holder.components],
        "satterthwaite": holder.satterthwaite and tuple(holder.satterthwaite),
    }


def restored_effects(state: dict[str, Any]) -> dict[str, Any]:
    satterthwaite = state.get("satterthwaite")
    return {
        "components": tuple(Component.restored(tuple(own)) for own in state.get("components", ())),
        "satterthwaite": satterthwaite and Satterthwaite(*satterthwaite),
    }


def fitted_state(fitted: Fitted) -> dict[str, Any]:
    model = model_state(fitted.schema, fitted.rows, fitted.problem)
    estimates = fitted.params, covariance_state(fitted.covariance), fitted.df
    return model | {"estimates": estimates} | effects_state(fitted)


def restored_fitted(state: dict[str, Any]) -> Fitted:
    (schema, rows, form), (params, covariance, df) = restored_model(state), state["estimates"]
    estimates = params, restored_covariance(*covariance), df
    return Fitted(schema, rows, rows.held_problem(form), *estimates, **restored_effects(state))
