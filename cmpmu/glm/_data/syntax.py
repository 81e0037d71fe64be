"""Reading a formula: the names that it uses, and the R habits that would mislead in Python."""

import ast
import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

_R_CALLS = {
    "offset": "pass offset='column', or exposure='column' in place of offset(log(column))",
    "factor": "write C(column)",
    "cbind": "the response must be one column of counts",
}


class Use(NamedTuple):
    name: str
    is_level: bool  # the whole argument of C(...)
    is_bare: bool  # a factor by itself, with no code around it


def _refuse_r_habits(text: str) -> None:
    for before, token in pairwise(tokenize(text)):
        if token.kind is None or before.kind is None:
            continue
        if token.kind.value == "python":
            call = token.token.split("(")[0].removeprefix("as.")
            if call in _R_CALLS:
                raise ValueError(f"{token.token} is R's syntax: {_R_CALLS[call]}")
        elif token.kind.value == "operator" and "|" in token.token:
            raise ValueError(
                "a bar is for random effects, such as (1 | g), which only the mean's formula of a "
                "GLMM takes. For the parts of a multi-part formula, use formula_nu or formula_zi"
            )
        elif token.token in ("^", "**") and before.kind.value in ("name", "python"):
            raise ValueError(
                f"{before.token}{token.token}... is no power in a formula: write "
                f"I({before.token}**2) for a square"
            )


@lru_cache(maxsize=64)  # parsing is a good part of a small fit, and fits come in loops
def _parsed(text: str, available: tuple[str, ...]) -> Any:
    _refuse_r_habits(text)
    return Formula.from_spec(text, context={"__formulaic_variables_available__": list(available)})


def parse(
    text: str, argument: str, columns: Iterable[Any], has_response: bool
) -> tuple[SimpleFormula | None, SimpleFormula]:
    """Return the two sides of a formula."""
    if not isinstance(text, str):
        raise TypeError(f"{argument} must be a string, not {type(text).__name__}")
    try:
        available = (name for name in columns if isinstance(name, str)) if "." in text else ()
        formula = _parsed(text, tuple(available))
    except (FormulaicError, SyntaxError) as error:
        hint = "Put a column name with spaces or symbols in backticks, `like this`"
        raise ValueError(
            f"cannot read {argument} {text!r}. {hint}. {str(error).splitlines()[0]}"
        ) from error
    if isinstance(formula, SimpleFormula) == has_response:
        example = "y ~ x" if has_response else "~ x"
        raise ValueError(f"{argument} must look like {example!r}, not {text!r}")
    return (formula.lhs, formula.rhs) if has_response else (None, formula)


def code_tree(code: str) -> ast.Expression:
    """Parse a factor's code, in which a name in backticks becomes Q('name')."""
    return ast.parse(re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", code), mode="eval")


def _uses_in_code(code: str) -> list[Use]:
    tree = code_tree(code)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and node.args]
    levels = [call.args[0] for call in calls if getattr(call.func, "id", "") == "C"]
    functions = [call.func for call in calls]
    uses = []
    for node in ast.walk(tree):
        if isinstance(node, ast.BitXor):
            raise ValueError(
                f"^ in {code} is not a power in Python: write {code.replace('^', '**')}"
            )
        if isinstance(node, ast.Name):
            uses.append(Use(node.id + "()" * (node in functions), node in levels, False))
        elif node in calls and isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q":
            name = ast.literal_eval(node.args[0])
            if not isinstance(name, str):
                raise ValueError(
                    f"{code} needs a name that is a string: use data.rename(columns=str), and "
                    f"write `{name}`"
                )
            uses.append(Use(name, node in levels, node is tree.body))
    return uses


def has_dot(text: str) -> bool:
    """Whether a formula takes in all the other columns."""
    return any(token.token == "." for token in tokenize(text))


def uses_in(factor: Any) -> list[Use]:
    if factor.eval_method.value == "lookup":
        return [Use(factor.expr, False, True)]
    return _uses_in_code(factor.expr) if factor.eval_method.value == "python" else []


def uses_of(formula: SimpleFormula) -> list[Use]:
    """Return each name that the formula reads. A function's name ends in ()."""
    return [use for term in formula for factor in term.factors for use in uses_in(factor)]
