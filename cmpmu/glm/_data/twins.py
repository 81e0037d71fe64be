"""Stored fits in which two columns shared what a transform learned.

Up to format 7, `a+` and `a-` had one alias, so scale(`a+`) and scale(`a-`) both took the mean and
the scale of whichever was evaluated first. A pickle with rows learns its transforms again, and
must then learn the same. It does not say which came first, but its design matrix shows that.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from ..._core import Floats
from .._linalg.matrices import Matrix
from .backticks import shared_aliases
from .factors import evaluate_factor
from .formulas import Formulas


def _marks(matrix: Matrix) -> Floats:
    """Return a number for each column, by which it can be recognised."""
    return np.random.default_rng(0).normal(size=matrix.shape[0]) @ matrix


def _rival_states(formulas: Formulas, aliases: set[str]) -> dict[str, list[Any]]:
    """Return what each transform would have learned from each of the factors that shared it."""
    learned = defaultdict(list)
    marker = " ".join(aliases)  # an alias that a state names is kept
    for factor in formulas.factors:
        if factor.eval_method.value == "python":
            state: dict[str, Any] = {marker: {}}
            evaluate_factor(factor.expr, formulas.frame, formulas.context, state)
            del state[marker]
            for call, values in state.items():
                learned[call].append(values)
    return {call: rivals for call, rivals in learned.items() if len(rivals) > 1}


def restore_shared_states(formulas: Formulas, kind: int, fitted: list[Matrix]) -> None:
    """Make one formula give the `fitted` columns again, if twins keep it from that."""
    aliases = shared_aliases(formulas.frame.columns)
    if not aliases or formulas.frame.empty:
        return
    fitted_marks = np.concatenate([_marks(matrix) for matrix in fitted])

    def misses(states: dict[str, Any]) -> int:
        formulas.learn_again(kind, states)
        marks = _marks(formulas.matrix(kind, formulas.frame))
        return int((~np.isclose(marks[:, None], fitted_marks, 1e-9, 0).any(axis=1)).sum())

    if not misses({}):
        return
    rival_states = _rival_states(formulas, aliases)
    states = {call: rivals[0] for call, rivals in rival_states.items()}
    for call, rivals in rival_states.items():
        states = min((states | {call: rival} for rival in rivals), key=misses)
    formulas.learn_again(kind, states)
