"""Names in backticks inside a formula's code, such as np.log(`yield`).

formulaic cannot take a keyword there, pairs an apostrophe with the next quote, and gives `a b` and
`a-b` one alias. So it sees only Python names, both when it parses and when it evaluates.
"""

import ast
import keyword
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from formulaic import SimpleFormula
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term

_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
# Strings are matched too, so that a backtick inside one is passed over.
_BACKTICKED = re.compile(rf"`(?P<name>[^`]*)`|{_STRING}")
_CALL_OF_Q = re.compile(rf"(?<![\w.])Q\((?P<string>{_STRING})\)|{_STRING}")
_PLACEHOLDER = re.compile(r"_backticked_([0-9a-f]*)_")


def replace_backticked(code: str, replacement: Callable[[str], str]) -> str:
    """Return the code with `replacement(name)` in the place of each name in backticks."""

    def replaced(match: re.Match[str]) -> str:
        return match[0] if match["name"] is None else f" {replacement(match['name'])} "

    return _BACKTICKED.sub(replaced, code).strip()


def _placeholder(name: str) -> str:
    return f"_backticked_{name.encode().hex()}_"


def with_placeholders(formula: str) -> str:
    """Return a formula whose code holds no backticks. `with_backticks` undoes that."""
    parts = []
    done = 0
    for token in tokenize(formula):
        if token.kind is not None and token.kind.value == "python" and "`" in token.token:
            start = formula.index(token.token, token.source_start)
            parts += [formula[done:start], replace_backticked(token.token, _placeholder)]
            done = start + len(token.token)
    return "".join(parts) + formula[done:]


def _restored(factor: Factor) -> Factor:
    code = _PLACEHOLDER.sub(lambda match: f"`{bytes.fromhex(match[1]).decode()}`", factor.expr)
    return factor if code == factor.expr else Factor(code, eval_method="python")


def with_backticks(side: SimpleFormula) -> SimpleFormula:
    if not _PLACEHOLDER.search(str(side)):
        return side
    return SimpleFormula([Term(map(_restored, term.factors)) for term in side])


def _is_python_name(name: str) -> bool:
    """Python would change a name such as µg, with the micro sign, into another."""
    is_unchanged = unicodedata.normalize("NFKC", name) == name
    return name.isidentifier() and is_unchanged and not keyword.iskeyword(name)


def _readable_alias(name: str) -> str:
    """This is formulaic's choice, under which stored fits keep what their transforms learned."""
    alias = re.sub(r"\W", "_", name)
    return f"_{alias}" if alias[:1].isdigit() else alias


def shared_aliases(names: Iterable[str]) -> set[str]:
    """Return the readable aliases that would stand for more than one of these names."""
    counts = Counter(_readable_alias(name) for name in names if not _is_python_name(name))
    return {alias for alias, count in counts.items() if count > 1}


def _alias(name: str, names: Collection[str], learned: Collection[str]) -> str:
    """Return a Python name that stands for no other of the `names`.

    A transform's state is kept under the text of its call, so an alias that has `learned` stays.
    """
    if _is_python_name(name):
        return name
    readable = _readable_alias(name)
    unique = _placeholder(name)
    if unique in learned or readable in names or not _is_python_name(readable):
        return unique
    has_twin = any(other != name and _readable_alias(other) == readable for other in names)
    return unique if has_twin and readable not in learned else readable


def has_quoted_names(code: str) -> bool:
    return "`" in code or any(match["string"] for match in _CALL_OF_Q.finditer(code))


def as_python(
    code: str, values: Mapping[str, Any], state: Mapping[str, Any]
) -> tuple[str, dict[str, Any]]:
    """Return a factor's code in plain Python, and the values of the aliases in it.

    `values` holds the columns and the caller's names, and `state` what transforms have learned.
    """
    aliases = {}
    owners: dict[str, str] = {}
    learned = set(re.findall(r"\w+", " ".join(state)))

    def aliased(name: str) -> str:
        alias = _alias(name, list(values), learned)
        if owners.setdefault(alias, name) != name:  # twins in one factor
            alias = _placeholder(name)
        if name in values:
            aliases[alias] = values[name]
        return alias

    def without_q(match: re.Match[str]) -> str:
        # formulaic's Q fails on a name that needs an escape or double quotes.
        name = ast.literal_eval(match["string"] or "''")
        return aliased(name) if set(name) & set("'\"\\") else match[0]

    return _CALL_OF_Q.sub(without_q, replace_backticked(code, aliased)), aliases
