"""A formula's factors, the parts of its terms, before they are coded as columns."""

import ast
import warnings
from collections.abc import Collection, Iterable, Mapping
from itertools import chain, combinations
from typing import Any, Literal, NamedTuple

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

from ..._checks import RefusalError
from ..._frames import is_span
from .._predictors import Block
from .backticks import as_python, has_quoted_names
from .columns import UnknownLevelError
from .syntax import code_tree


def evaluate_factor(
    expression: str, frame: pd.DataFrame, context: Mapping[str, Any], state: dict[str, Any]
) -> Any:
    """Return a computed factor's values before they are coded. Transforms keep their `state`."""
    columns = dict(frame)
    code, aliases = as_python(expression, {**context, **columns}, state)
    layers = {"data": columns | aliases, "context": context, "transforms": TRANSFORMS}
    names = LayeredMapping(*(LayeredMapping(dict(v), name=k) for k, v in layers.items()))
    spec = ModelSpec(formula=[])
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(code, names, None, state, spec)
    except MemoryError:
        raise
    except Exception as error:  # the user's code may raise anything
        cause = f"{type(error).__name__}: {error}"
        raise RefusalError(f"cannot evaluate {expression}: {cause}") from error


def unwrapped(values: Any) -> Any:
    """Return a factor's values without the proxy in which formulaic may hold them."""
    return getattr(values, "__wrapped__", values)


def _is_marked_as_levels(values: Any) -> bool:
    marks = getattr(values, "__formulaic_metadata__", None)
    return marks is not None and marks.kind is Factor.Kind.CATEGORICAL


def as_levels(values: Any) -> pd.Series | None:
    """Return a factor's values if they will be coded as levels."""
    is_marked, values = _is_marked_as_levels(values), unwrapped(values)
    is_number = getattr(getattr(values, "dtype", None), "kind", "O") in "biuf" and not is_marked
    if is_number or np.ndim(values) != 1 or not (is_marked or pd.Series(values).dtype.kind == "O"):
        return None
    return pd.Series(values)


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
    except RefusalError:  # made-up rows need not suit the user's code
        return np.empty(0)
    is_levels, values = _is_marked_as_levels(values), unwrapped(values)
    if is_levels or np.ndim(values) != 1 or pd.Series(values).dtype.kind not in "biuf":
        return np.empty(0)
    return np.asarray(values)


class Uncoded(NamedTuple):
    """What a factor holds on the fitted rows."""

    level_count: int = 1  # 1 for a number or a boolean
    values: Any = None  # if they are levels or booleans
    is_boolean: bool = False
    is_overlooked: bool = False  # levels that formulaic would take for numbers, as from np.where


def uncoded(
    factor: Factor, frame: pd.DataFrame, columns: Mapping[str, Any], context: Mapping[str, Any]
) -> Uncoded:
    """`columns` holds those of `frame` as arrays, which are quicker to look at."""
    if factor.eval_method.value == "literal":
        return Uncoded()
    if factor.expr in columns:
        values = columns[factor.expr]
        if isinstance(values, pd.Categorical):
            return Uncoded(len(values.categories), values)
        return Uncoded(1, values, values.dtype == bool and values.any() and not values.all())
    try:
        with warnings.catch_warnings(action="ignore"):
            values = evaluate_factor(factor.expr, frame, context, {})
    except RefusalError:  # building the design reports it
        return Uncoded()
    kind = getattr(getattr(values, "dtype", None), "kind", None)
    if (levels := as_levels(values)) is not None:
        is_overlooked = not _call_of_c(factor) and (kind == "U" or is_span(levels))
        return Uncoded(int(levels.nunique()), levels.array, False, is_overlooked)
    return (
        Uncoded(1, np.asarray(values), True) if kind == "b" and np.ndim(values) == 1 else Uncoded()
    )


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
    values = pd.Series(unwrapped(values)).reset_index(drop=True)
    if (call := _call_of_c(factor)) is None:
        return FactorValues(values, kind="categorical", spans_intercept=True)
    call.args[0] = ast.Name("_levels")
    return evaluate_factor(ast.unparse(call), pd.DataFrame({"_levels": values}), context, {})


def random_like(values: Any, rng: np.random.Generator) -> Any:
    """Return normal draws in the place of a numeric factor's one or several columns."""
    marks = getattr(values, "__formulaic_metadata__", None)
    values = unwrapped(values)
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


def forced_to_levels(side: SimpleFormula, held: Mapping[str, Uncoded]) -> tuple[str, ...]:
    """Return the factors that must have levels, though formulaic would take them for numbers.

    A boolean must where a column of 0 and 1 would fit another model. That happens in an interaction
    without its margins, and in a formula without an intercept.
    """
    factors = factors_of(side)
    terms = [frozenset(f.expr for f in term.factors if f.expr in factors) for term in side]
    categorical = {name for name in factors if held[name].level_count > 1}
    booleans = [name for name in factors if held[name].is_boolean]
    wanted = booleans and _span(terms, {*categorical, *booleans})
    for name in reversed(booleans.copy()):
        if _span(terms, {*categorical, *booleans} - {name}) == wanted:
            booleans.remove(name)
    return (*(name for name in factors if held[name].is_overlooked), *booleans)


def _with_kind(values: Any) -> Any:
    """Mark a factor's values as levels or as numbers, unless its transform has."""
    marks = getattr(values, "__formulaic_metadata__", None)
    if marks is not None and marks.kind is not Factor.Kind.UNKNOWN:
        return values
    if as_levels(values) is None:
        return FactorValues(values, kind="numerical", spans_intercept=False)
    return FactorValues(values, kind="categorical", spans_intercept=True)


def _evaluated(
    spec: ModelSpec, frame: pd.DataFrame, context: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, EvaluatedFactor]:
    """Return the factors that formulaic is not to evaluate.

    Those are given, are `forced` to levels, or have names in backticks.
    """
    evaluated, forced = {}, (spec.materializer_params or {})["forced"]
    for name, factor in factors_of(spec.formula).items():
        values = given.get(name)
        if name in forced and values is None:
            values = values_of(factor, frame, context, spec.transform_state)
        if name in forced and (name in frame or np.asarray(values).dtype == bool):
            if not np.isin(np.asarray(values), [0, 1]).all():
                raise UnknownLevelError(f"{name!r} must be True or False, as it was in the fit")
            values = pd.Categorical.from_codes(np.asarray(values, dtype=int), [False, True])
        if values is None and factor.eval_method.value == "python" and has_quoted_names(name):
            values = evaluate_factor(name, frame, context, spec.transform_state)
            evaluated[name] = EvaluatedFactor(factor, _with_kind(values), set())
            continue
        if values is None:
            continue
        if name in forced or "categories" in spec.encoder_state.get(name, (None, {}))[1]:
            values = as_coded_levels(factor, values, context)
        elif not isinstance(values, FactorValues):
            values = FactorValues(np.asarray(values, dtype=float), kind="numerical")
        evaluated[name] = EvaluatedFactor(factor, values, set())
    return evaluated


def _model_matrix(builder: PandasMaterializer, spec: ModelSpec) -> Any:
    try:
        return builder.get_model_matrix(spec)
    # formulaic's coding raises plain ValueErrors, as for factors of unequal lengths.
    except (FormulaicError, ValueError) as error:
        raise RefusalError(f"cannot evaluate '{spec.formula}': {error}") from error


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
            built = _model_matrix(builder, spec)
    except DataMismatchWarning as warning:
        levels = str(warning).partition(": ")[2].partition(". They")[0]
        raise UnknownLevelError(
            f"'{spec.formula}' meets levels that it does not know: {levels}"
        ) from None
    if built.shape[0] != len(frame) and built.shape[1]:
        raise RefusalError(f"'{spec.formula}' gives {built.shape[0]} values for {len(frame)} rows")
    if spec.output == "sparse":
        matrix = sparse.csr_array(built.__wrapped__, dtype=np.float64)
    else:
        matrix = np.asarray(built, dtype=np.float64).reshape(len(frame), -1)
    return built.model_spec, Block(matrix, list(built.model_spec.column_names))
