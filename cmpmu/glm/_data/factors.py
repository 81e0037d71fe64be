"""A formula's factors, the parts of its terms, before they are coded as columns."""

import ast
import warnings
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from itertools import chain, combinations
from typing import Any, Literal

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.materializers.types import EvaluatedFactor
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval
from scipy import sparse

from ..._frames import is_span
from .._predictors import Block
from .columns import UnknownLevelError
from .syntax import code_tree


def evaluate_factor(
    expression: str, frame: pd.DataFrame, context: Mapping[str, Any], state: dict[str, Any]
) -> Any:
    """Return a computed factor's values before they are coded. Transforms keep their `state`."""
    layers = {"data": frame, "context": context, "transforms": TRANSFORMS}
    names = LayeredMapping(*(LayeredMapping(dict(v), name=k) for k, v in layers.items()))
    with np.errstate(all="ignore"):
        return stateful_eval(expression, names, None, state, ModelSpec(formula=[]))


def as_levels(values: Any) -> pd.Series | None:
    """Return a factor's values if they will be coded as levels."""
    marked = getattr(values, "__formulaic_metadata__", None)
    values = getattr(values, "__wrapped__", values)
    is_marked = marked is not None and marked.kind.value == "categorical"
    if np.ndim(values) != 1 or not (is_marked or pd.Series(values).dtype.kind == "O"):
        return None
    return pd.Series(values)


def level_count(factor: Any, frame: pd.DataFrame, context: Mapping[str, Any]) -> int:
    """Return how many levels a factor has, before it is coded; 1 if it is a number."""
    if factor.eval_method.value == "literal":
        return 1
    values: Any = frame.get(factor.expr)
    if factor.eval_method.value == "lookup" and values is not None:
        return len(values.dtype.categories) if values.dtype == "category" else 1
    if factor.eval_method.value == "python":
        try:
            with warnings.catch_warnings(action="ignore"):
                values = evaluate_factor(factor.expr, frame, context, {})
        except Exception:  # building the matrix reports it
            return 1
    levels = as_levels(values)
    return 1 if levels is None else int(levels.nunique())


def factors_of(side: SimpleFormula) -> dict[str, Factor]:
    """Return the factors by their text. The intercept's 1 is none."""
    factors = (factor for term in side for factor in term.factors)
    return {factor.expr: factor for factor in factors if factor.eval_method.value != "literal"}


def values_of(
    factor: Factor, frame: pd.DataFrame, context: Mapping[str, Any], state: dict[str, Any]
) -> Any:
    """Return a factor's values on these rows. Transforms such as `scale` keep their `state`."""
    if factor.eval_method.value == "lookup":
        return frame[factor.expr]
    return evaluate_factor(factor.expr, frame, context, state)


def trial_values(
    factor: Factor, frame: pd.DataFrame, context: Mapping[str, Any], state: dict[str, Any]
) -> np.ndarray:
    """Return a factor's values if it is one column of numbers or booleans; otherwise none."""
    try:
        with warnings.catch_warnings(action="ignore"):
            values = values_of(factor, frame, context, state)
    except Exception:  # building the design reports it
        return np.empty(0)
    marks = getattr(values, "__formulaic_metadata__", None)
    values = getattr(values, "__wrapped__", values)
    is_levels = marks is not None and marks.kind is Factor.Kind.CATEGORICAL
    if is_levels or np.ndim(values) != 1 or pd.Series(values).dtype.kind not in "biuf":
        return np.empty(0)
    return np.asarray(values)


def _call_of_c(factor: Factor) -> ast.Call | None:
    if factor.eval_method.value != "python":
        return None
    node = code_tree(factor.expr).body
    is_c = isinstance(node, ast.Call) and node.args and getattr(node.func, "id", "") == "C"
    return node if is_c and isinstance(node, ast.Call) else None


def spellings(factor: Factor) -> list[str]:
    """Return what a user may call a factor: what stands inside C(...) or I(...), or all of it."""
    if factor.eval_method.value == "python":
        node = code_tree(factor.expr).body
        if isinstance(node, ast.Call) and node.args and getattr(node.func, "id", "") in ("C", "I"):
            return [ast.unparse(node.args[0]), factor.expr]
    return [factor.expr]


def as_coded_levels(factor: Factor, values: Any, context: Mapping[str, Any]) -> Any:
    """Return values that formulaic codes as this factor's levels, with its contrasts."""
    values = pd.Series(getattr(values, "__wrapped__", values)).reset_index(drop=True)
    if (call := _call_of_c(factor)) is None:
        return FactorValues(values, kind="categorical", spans_intercept=True)
    call.args[0] = ast.Name("_levels")
    return evaluate_factor(ast.unparse(call), pd.DataFrame({"_levels": values}), context, {})


def random_like(values: Any, rng: np.random.Generator) -> Any:
    """Return normal draws in the place of a numeric factor's one or several columns."""
    marks = getattr(values, "__formulaic_metadata__", None)
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):  # a spline, whose keys with underscores are no columns
        draws: Any = {
            key: column if str(key).startswith("__") else rng.normal(size=len(column))
            for key, column in values.items()
        }
    else:
        draws = rng.normal(size=np.shape(values))
    return FactorValues(draws, **({"metadata": marks} if marks else {}), kind="numerical")


def _span(terms: Iterable[frozenset[str]], categorical: Collection[str]) -> set[frozenset[str]]:
    """A term spans itself, and each margin that leaves out some of its categorical factors."""
    spanned: set[frozenset[str]] = set()
    for term in terms:
        own = [factor for factor in term if factor in categorical]
        margins = chain.from_iterable(combinations(own, size) for size in range(len(own) + 1))
        spanned.update(term.difference(left_out) for left_out in margins)
    return spanned


def forced_to_levels(
    side: SimpleFormula,
    categorical: Collection[str],
    frame: pd.DataFrame,
    context: Mapping[str, Any],
) -> tuple[str, ...]:
    """Return the factors that formulaic would take for numbers, though they must have levels."""

    def is_missed(factor: Factor) -> bool:
        if factor.expr in frame or factor.expr not in categorical or _call_of_c(factor):
            return False
        with suppress(Exception), warnings.catch_warnings(action="ignore"):  # as in `trial_values`
            values = values_of(factor, frame, context, {})
            return is_span(values) or values.dtype.kind == "U"  # as from np.where
        return False

    missed = [name for name, factor in factors_of(side).items() if is_missed(factor)]
    return (*missed, *_booleans_needing_levels(side, categorical, frame, context))


def _booleans_needing_levels(
    side: SimpleFormula, categorical: Collection[str], frame: pd.DataFrame, context: Mapping
) -> tuple[str, ...]:
    """Return the booleans for which a column of 0 and 1 would fit another model than a factor.

    That happens in an interaction without its margins, and in a formula without an intercept.
    """
    factors = factors_of(side)
    terms = [frozenset(f.expr for f in term.factors if f.expr in factors) for term in side]
    if frozenset() in terms and max(map(len, terms)) <= 1:
        return ()

    def is_boolean(factor: Factor) -> bool:
        values = trial_values(factor, frame, context, {})
        is_constant_column = factor.expr in frame and len(np.unique(values)) == 1
        return values.dtype == bool and not is_constant_column

    needed = [name for name, f in factors.items() if name not in categorical and is_boolean(f)]
    wanted = _span(terms, {*categorical, *needed})
    for name in reversed(needed.copy()):
        if _span(terms, {*categorical, *needed} - {name}) == wanted:
            needed.remove(name)
    return tuple(needed)


def _evaluated(
    spec: ModelSpec, frame: pd.DataFrame, context: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, EvaluatedFactor]:
    """Return the factors that formulaic is not to evaluate: those given, or `forced` to levels."""
    evaluated, forced = {}, (spec.materializer_params or {})["forced"]
    for name, factor in factors_of(spec.formula).items():
        values = given.get(name)
        if name in forced and values is None:
            values = values_of(factor, frame, context, spec.transform_state)
        if name in forced and (name in frame or np.asarray(values).dtype == bool):
            if not np.isin(np.asarray(values), [0, 1]).all():
                raise UnknownLevelError(f"{name!r} must be True or False, as it was in the fit")
            values = pd.Categorical.from_codes(np.asarray(values, dtype=int), [False, True])
        if values is None:
            continue
        if name in forced or "categories" in spec.encoder_state.get(name, (None, {}))[1]:
            values = as_coded_levels(factor, values, context)
        elif not isinstance(values, FactorValues):
            values = FactorValues(np.asarray(values, dtype=float), kind="numerical")
        evaluated[name] = EvaluatedFactor(factor, values, set())
    return evaluated


def materialize(
    spec: ModelSpec,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    given: Mapping[str, Any],
    on_unknown_level: Literal["error", "ignore"],
) -> tuple[ModelSpec, Block]:
    """Build a design, and return it with what formulaic learned. Some factors may be `given`."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):  # NaN is reported by row
            warnings.simplefilter(on_unknown_level, DataMismatchWarning)
            builder = PandasMaterializer(frame, context, **spec.materializer_params or {})
            builder.factor_cache.update(_evaluated(spec, frame, context, given))
            built: Any = builder.get_model_matrix(spec)
    except DataMismatchWarning as warning:
        levels = str(warning).partition(": ")[2].partition(". They")[0]
        raise UnknownLevelError(
            f"'{spec.formula}' meets levels that it does not know: {levels}"
        ) from None
    except FormulaicError as error:
        raise ValueError(f"cannot evaluate '{spec.formula}': {error}") from error
    if spec.output == "sparse":
        matrix = sparse.csr_array(built.__wrapped__, dtype=np.float64)
    else:
        matrix = np.asarray(built, dtype=np.float64).reshape(len(frame), -1)
    return built.model_spec, Block(matrix, list(built.model_spec.column_names))
