"""Reading s(...) and te(...) in a formula, and checking their options."""

import ast
from collections import ChainMap
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from ..._checks import RefusalError, as_floats
from ..._core import Floats
from ..._frames import column_of
from .smooth_times import holds_times
from .splines import MOST_POINTS
from .syntax import Use, code_tree, uses_in

FUNCTIONS = "s", "te"
MOST_K = 300
_LEAST_K = {"tp": 3, "cr": 3, "cc": 4, "ps": 4}
_OPTIONS = "k", "bs", "knots", "by"


class SmoothTerm(NamedTuple):
    """A term as it is written."""

    text: str
    function: str
    variables: list[Factor]
    by: Use | None
    options: dict[str, ast.expr]

    @property
    def title(self) -> str:
        return f"{self.function}({', '.join(variable.expr for variable in self.variables)})"

    @property
    def uses(self) -> list[Use]:
        return [*(use for own in self.variables for use in uses_in(own)), *filter(None, [self.by])]


class Margin(NamedTuple):
    """The checked options of one variable, or of both for a thin plate."""

    k: int
    bs: str
    knots: Floats | None


def _call_of(node: ast.expr, functions: Collection[str]) -> ast.Call | None:
    is_call = isinstance(node, ast.Call) and getattr(node.func, "id", "") in functions
    return node if is_call and isinstance(node, ast.Call) else None


def _column_of(node: ast.expr) -> str | None:
    if (quoted := _call_of(node, ["Q"])) and quoted.args:
        return str(ast.literal_eval(quoted.args[0]))
    return node.id if isinstance(node, ast.Name) else None


def _read_by(node: ast.expr, text: str) -> Use:
    in_c = _call_of(node, ["C"])
    if in_c and len(in_c.args) == 1 and not in_c.keywords:
        node = in_c.args[0]
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        raise RefusalError(f"in {text}, by must be a column without quotes: write by={node.value}")
    if (name := _column_of(node)) is None:
        raise RefusalError(f"in {text}, by must be a column or C(column): compute it beforehand")
    return Use(name, is_level=bool(in_c), is_bare=not in_c)


def _read_term(text: str, call: ast.Call) -> SmoothTerm:
    function, options = ast.unparse(call.func), {str(own.arg): own.value for own in call.keywords}
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise RefusalError(f"{text} has no option {unknown[0]!r}: a smooth takes {list(_OPTIONS)}")
    has_number = any(isinstance(node, ast.Constant) for node in call.args)
    if has_number or len(call.args) not in ((1, 2) if function == "s" else (2,)):
        raise RefusalError(
            f"cannot read {text}: a smooth has one variable or two. Write s(x), s(x, y) or "
            "te(a, b), and name any option, as in k=10"
        )
    variables = [
        Factor(name, eval_method="lookup")
        if (name := _column_of(node))
        else Factor(ast.unparse(node), eval_method="python")
        for node in call.args
    ]
    by = _read_by(options.pop("by"), text) if "by" in options else None
    return SmoothTerm(text, function, variables, by, options)


def split_smooths(
    side: SimpleFormula, functions: Collection[str]
) -> tuple[SimpleFormula, list[SmoothTerm]]:
    """Return a formula's right side without its smooths, and those."""
    kept, smooths = [], []
    for term in side:
        computed = [factor.expr for factor in term.factors if factor.eval_method.value == "python"]
        calls = [
            (text, call) for text in computed if (call := _call_of(code_tree(text).body, functions))
        ]
        if not calls:
            kept.append(term)
        elif len(term.factors) == 1:
            smooths.append(_read_term(*calls[0]))
        else:
            raise RefusalError(
                f"a smooth cannot be part of the interaction {term}. For a curve at each level of "
                "g, write g + s(x, by=g); for two numbers, write te(a, b)"
            )
    return SimpleFormula(kept) if smooths else side, smooths


def _evaluate(node: ast.expr, data: pd.DataFrame, namespace: Mapping[str, Any]) -> Any:
    """A bare name, as in k=k, is the caller's own, even if a column has it too."""
    read = {own.id for own in ast.walk(node) if isinstance(own, ast.Name)}
    columns: dict[str, Any] = {
        name: data[name] for name in read if name in data and not isinstance(node, ast.Name)
    }
    columns["Q"] = partial(column_of, data)  # a name in backticks
    names: Any = ChainMap(columns, dict(namespace), {"c": lambda *values: values}, TRANSFORMS)
    return eval(ast.unparse(node), {name: names[name] for name in read if name in names})


def _for_each_margin(value: Any, name: str) -> list[Any]:
    is_pair = isinstance(value, (list, tuple, np.ndarray))
    if name == "knots":
        is_pair = is_pair and all(own is None or np.ndim(own) for own in value)
    if (is_pair and len(value) != 2) or (name == "knots" and value is not None and not is_pair):
        raise RefusalError(f"{name} must be a pair, with an entry for each variable")
    return list(value) if is_pair else [value, value]


def _read_knots(given: Any, bs: str) -> Floats:
    if holds_times(given):
        raise RefusalError("knots must be numbers: count days, or periods, from the first time")
    knots = np.sort(as_floats(given, "knots"), axis=None)
    is_sound = 2 <= len(knots) <= MOST_POINTS and np.isfinite(knots).all() and np.diff(knots).all()
    if not is_sound or np.ndim(given) != 1:
        raise RefusalError(f"knots must be a list of 2 to {MOST_POINTS:,} distinct, finite numbers")
    if bs == "ps" and len(knots) > 2:
        raise RefusalError("bs='ps' spaces its knots evenly, so knots can only be the two ends")
    return knots


def _read_margin(k: Any, bs: Any, knots: Any, usual_k: int) -> Margin:
    if bs == "re":
        raise RefusalError("bs='re' is a random effect: write (1 | g), in a GLMM")
    if not isinstance(bs, str):
        raise RefusalError(f"bs must be one of {list(_LEAST_K)}, in quotes")
    if bs not in _LEAST_K:
        raise RefusalError(f"bs must be one of {list(_LEAST_K)}, not {bs!r}")
    knots = None if knots is None else _read_knots(knots, bs)
    count = 0 if knots is None or len(knots) == 2 else len(knots)
    if k is None:
        k = (min(count, usual_k) if bs == "tp" else count) or usual_k
    if not (isinstance(k, (int, np.integer)) and _LEAST_K[bs] <= k <= MOST_K):
        raise RefusalError(f"k must be a whole number from {_LEAST_K[bs]} to {MOST_K}, not {k!r}")
    if count and (k > count or (k < count and bs != "tp")):
        raise RefusalError(f"there are {count} knots, but k is {k}: leave k out")
    return Margin(int(k), bs, knots)


def _read_margins(
    term: SmoothTerm, k: Any = None, bs: Any = None, knots: Any = None
) -> list[Margin]:
    if term.function == "te":
        pairs = map(_for_each_margin, (k, "cr" if bs is None else bs, knots), ("k", "bs", "knots"))
        margins = [
            _read_margin(own_k, own_bs, own, 5) for own_k, own_bs, own in zip(*pairs, strict=True)
        ]
        if margins[0].k * margins[1].k > MOST_K:
            raise RefusalError(f"the product of the two k may be at most {MOST_K}")
        return margins
    margin = _read_margin(
        k, "tp" if bs is None else bs, knots, 10 if len(term.variables) == 1 else 30
    )
    if len(term.variables) == 2 and (margin.bs != "tp" or knots is not None or margin.k < 4):
        raise RefusalError(
            "a smooth of two variables has bs='tp', no knots and a k from 4: try te(a, b)"
        )
    return [margin]


def read_margins(
    term: SmoothTerm, data: pd.DataFrame, namespace: Mapping[str, Any]
) -> list[Margin]:
    try:
        options = {name: _evaluate(node, data, namespace) for name, node in term.options.items()}
        return _read_margins(term, **options)
    except (NameError, TypeError, ValueError) as error:
        raise RefusalError(f"in {term.text}: {error}") from None
