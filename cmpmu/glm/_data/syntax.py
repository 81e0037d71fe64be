"""Reading a formula: the names that it uses, lme4's bars, and R habits that would mislead here."""

import ast
import re
from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from ..._checks import RefusalError
from .backticks import replace_backticked, with_backticks, with_placeholders

_R_CALLS = {
    "offset": "pass offset='column', or exposure='column' in place of offset(log(column))",
    "factor": "write C(column)",
    "cbind": "the response must be one column of counts",
}
_SERIAL = "ar1", "ou"
_OTHER_STRUCTURES = {  # glmmTMB's, with the nearest thing here
    "diag": "For independent effects, write (x || g)",
    "us": "Write (x | g), which is unstructured",
    **dict.fromkeys(["cs", "homcs"], "For equal correlations, write (1 | g) + (1 | g:f)"),
    "homdiag": "For one variance of all levels of f, write (1 | g:f)",
    **dict.fromkeys(
        ["toep", "homtoep", "hetar1", "exp", "gau", "mat"],
        "For effects in time, write ar1(t | g) or ou(t | g)",
    ),
    **dict.fromkeys(["rr", "propto", "equalto"], "Write (x | g) or (x || g)"),
}
_NO_INTERCEPT = re.compile(r"^(0|-\s*1)\s*\+|(\+\s*0|-\s*1)$")
_ONLY_IN_GLMM = (
    "a bar is for random effects, such as (1 | g), which only the mean's formula of a GLMM takes"
)
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_COLUMN = re.compile(r"(C\()?\s*(?:`([^`]+)`|([^\W\d][\w.]*))\s*(?(1)\))")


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
                raise RefusalError(f"{token.token} is R's syntax: {_R_CALLS[call]}")
            if _is_structured(call, token.token.partition("(")[2][:-1]):
                raise RefusalError(f"cannot use {token.token} here: {_ONLY_IN_GLMM}")
        elif token.kind.value == "operator" and "|" in token.token:
            raise RefusalError(
                f"{_ONLY_IN_GLMM}. For the parts of a multi-part formula, use formula_nu or "
                "formula_zi"
            )
        elif token.token in ("^", "**") and before.kind.value in ("name", "python"):
            raise RefusalError(
                f"{before.token}{token.token}... is no power in a formula: write "
                f"I({before.token}**2) for a square"
            )


@lru_cache(maxsize=64)  # parsing is a good part of a small fit, and fits come in loops
def _parsed(text: str, available: tuple[str, ...]) -> tuple[SimpleFormula | None, SimpleFormula]:
    _refuse_r_habits(text)
    context = {"__formulaic_variables_available__": list(available)}
    formula: Any = Formula.from_spec(with_placeholders(text), context=context)
    if isinstance(formula, SimpleFormula):
        return None, with_backticks(formula)
    return with_backticks(formula.lhs), with_backticks(formula.rhs)


def parse(
    text: str, argument: str, columns: Iterable[Any], has_response: bool
) -> tuple[SimpleFormula | None, SimpleFormula]:
    """Return the two sides of a formula."""
    if not isinstance(text, str):
        raise TypeError(f"{argument} must be a string, not {type(text).__name__}")
    try:
        available = (name for name in columns if isinstance(name, str)) if "." in text else ()
        left, right = _parsed(text, tuple(available))
    except (FormulaicError, SyntaxError) as error:
        hint = "Put a column name with spaces or symbols, or a keyword, in backticks, `like this`"
        raise RefusalError(
            f"cannot read {argument} {text!r}. {hint}. {str(error).splitlines()[0]}"
        ) from error
    if (left is None) == has_response:
        example = "y ~ x" if has_response else "~ x"
        raise RefusalError(f"{argument} must look like {example!r}, not {text!r}")
    return left, right


def code_tree(code: str) -> ast.Expression:
    """Parse a factor's code, in which a name in backticks becomes Q('name')."""
    return ast.parse(replace_backticked(code, lambda name: f"Q({name!r})"), mode="eval")


@lru_cache(maxsize=1024)
def _uses_in_code(code: str) -> tuple[Use, ...]:
    tree = code_tree(code)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and node.args]
    levels = [call.args[0] for call in calls if getattr(call.func, "id", "") == "C"]
    functions = [call.func for call in calls]
    uses = []
    for node in ast.walk(tree):
        if isinstance(node, ast.BitXor):
            raise RefusalError(
                f"^ in {code} is not a power in Python: write {code.replace('^', '**')}"
            )
        if isinstance(node, ast.Name):
            uses.append(
                Use(f"{node.id}()" if node in functions else node.id, node in levels, False)
            )
        elif node in calls and isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q":
            name = ast.literal_eval(node.args[0])
            if not isinstance(name, str):
                raise RefusalError(
                    f"{code} needs a name that is a string: use data.rename(columns=str), and "
                    f"write `{name}`"
                )
            uses.append(Use(name, node in levels, node is tree.body))
    return tuple(uses)


def has_dot(text: str) -> bool:
    """Whether a formula takes in all the other columns."""
    return any(token.token == "." for token in tokenize(text))


def require_no_column_named_one(
    text: str, right: SimpleFormula, available: Collection[str]
) -> None:
    """formulaic takes such a column for the intercept, and would drop it in silence."""
    names = [token.token for token in tokenize(text) if token.kind and token.kind.value == "name"]
    is_used = "1" in names or ("1" in available and has_dot(text))
    factors = (factor for term in right for factor in term.factors)
    if is_used and any(factor.eval_method.value == "literal" for factor in factors):
        raise RefusalError(
            "a formula cannot tell a column named '1' from the intercept: rename it, as by "
            "data.rename(columns={'1': 'x1'})"
        )


def uses_in(factor: Any) -> list[Use]:
    if factor.eval_method.value == "lookup":
        return [Use(factor.expr, False, True)]
    return list(_uses_in_code(factor.expr)) if factor.eval_method.value == "python" else []


def uses_of(formula: SimpleFormula) -> list[Use]:
    """Return each name that the formula reads. A function's name ends in ()."""
    return [use for term in formula for factor in term.factors for use in uses_in(factor)]


class Bar(NamedTuple):
    effects: str  # the right side of a formula
    groups: tuple[str, ...]  # columns, whose combinations are the levels
    is_correlated: bool
    are_levels_meant: bool  # written as C(g), so that odd labels earn no warning
    structure: str = ""  # "ar1" or "ou" for a serial effect, whose last "group" is its time

    @property
    def name(self) -> str:
        """That of its grouping."""
        if not self.structure:
            return ":".join(self.groups)
        return f"{self.structure}({self.groups[-1]} | {':'.join(self.groups[:-1]) or 1})"


def _masked(text: str) -> str:
    """Hide what is quoted, and keep every character's place."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _outer_places(text: str, characters: str) -> Iterator[int]:
    """Yield where these characters stand outside all brackets, or are the outermost ones."""
    depth = 0
    for place, character in enumerate(_masked(text)):
        depth -= character in ")]}"
        if depth == 0 and character in characters:
            yield place
        depth += character in "([{"


def _split(text: str, separator: str) -> list[str]:
    edges = [-1, *_outer_places(text, separator), len(text)]
    return [text[start + 1 : end].strip() for start, end in pairwise(edges)]


def left_side(formula: str) -> str:
    return formula[: _masked(formula).index("~")] if "~" in _masked(formula) else formula


def _bars_in(inside: str) -> list[Bar]:
    effects, *middle, groups = _split(inside, "|")
    if not effects or middle not in ([], [""]):
        raise RefusalError(f"cannot read ({inside}): write (1 | g), (1 + x | g) or (x || g)")
    bars: list[Bar] = []
    for part in _split(groups, "/"):
        matches = [_COLUMN.fullmatch(name) for name in _split(part, ":")]
        if not (found := [match for match in matches if match]) or len(found) < len(matches):
            raise RefusalError(
                f"the groups in ({inside}) must be columns, joined by : or /. Compute any other "
                "beforehand, and put a name with spaces or symbols in backticks"
            )
        # As in lme4, a/b is a and b:a.
        names = [*(match[2] or match[3] for match in found), *(bars[-1].groups if bars else ())]
        is_meant = any(match[1] for match in found)
        bars.append(Bar(effects, tuple(dict.fromkeys(names)), not middle, is_meant))
    return bars


def _is_structured(call: str, inside: str) -> bool:
    return call in (*_SERIAL, *_OTHER_STRUCTURES) and any(True for _ in _outer_places(inside, "|"))


def _serial_bar(call: str, inside: str) -> Bar:
    if call in _OTHER_STRUCTURES:
        raise RefusalError(
            f"the covariance structure {call}(...) is not supported. {_OTHER_STRUCTURES[call]}"
        )
    left, *middle, groups = _split(inside, "|")
    time = _COLUMN.fullmatch(_NO_INTERCEPT.sub("", left).strip())
    are_columns = groups == "1" or all(map(_COLUMN.fullmatch, _split(groups, ":")))
    if middle or not time or time[1] or not are_columns:
        raise RefusalError(
            f"cannot read {call}({inside}): write {call}(t | g), {call}(t | a:b), or {call}(t | 1) "
            "for one series. t is a column of numbers or dates, with no factor(...) around it"
        )
    series = Bar("1", (), True, False) if groups == "1" else _bars_in(f"1 | {groups}")[0]
    if (name := time[2] or time[3]) in series.groups:
        raise RefusalError(f"in {call}({inside}), the time cannot also name the series")
    return series._replace(groups=(*series.groups, name), structure=call)


def split_bars(formula: str) -> tuple[str, list[Bar]]:
    """Return the formula without its random effects, and those."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}")
    edges, kept, bars, done = list(_outer_places(formula, "()")), "", [], 0
    for start, end in zip(edges[::2], edges[1::2], strict=False):
        before, inside, after = formula[done:start], formula[start + 1 : end], formula[end + 1 :]
        call = re.search(r"([\w.]*)\s*$", _masked(before))
        assert call is not None
        is_structured = _is_structured(call[1], inside)
        if is_structured:
            before = before[: call.start()]
        elif re.search(r"[\w.]$", _masked(before)) or not list(_outer_places(inside, "|")):
            continue
        if before.rstrip()[-1:] not in ("+", "~") or after.lstrip()[:1] not in ("", "+", "-"):
            term = formula[done + len(before) : end + 1]
            raise RefusalError(f"{term} must be a term of its own, added with +")
        bars += [_serial_bar(call[1], inside)] if is_structured else _bars_in(inside)
        is_first = before.rstrip().endswith("~")
        kept, done = kept + (before + "1" if is_first else before.rstrip()[:-1].rstrip()), end + 1
    if not bars and "|" in _masked(formula):
        raise RefusalError(
            f"cannot read a random effect in {formula!r}. Write each as a term of its own: "
            "(1 | g), (x | g), (x || g), ar1(t | g) or ou(t | g)"
        )
    if not bars:
        raise RefusalError(
            f"formula {formula!r} has no random effect: add one such as (1 | g), in parentheses, "
            "or use GLM"
        )
    return kept + formula[done:], bars
