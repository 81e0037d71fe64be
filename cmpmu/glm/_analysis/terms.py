"""A model's terms, and hypotheses on its parameters."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError

from ..._core import Floats
from .._blocks import MEAN, listed
from .._data.inputs import PREFIXES, Inputs
from .._data.typical import typical_values
from .._fitting.problem import Problem
from .._matrices import as_dense, varies


class Term(NamedTuple):
    name: str
    kind: int
    at: slice  # within its block
    can_go: bool  # it is no intercept, and no part of an interaction


def terms_of(inputs: Inputs) -> list[Term]:
    """Without a formula, each column is a term."""
    found = []
    for kind, block in inputs.blocks.items():
        if inputs.formulas is None or kind not in inputs.formulas.texts:
            can_go = varies(block.matrix)
            found += [Term(n, kind, slice(j, j + 1), can_go[j]) for j, n in enumerate(block.names)]
            continue
        terms = inputs.formulas.terms(kind)
        for name, factors, at in terms:
            stays = name == "1" or any(factors < others for _, others, _ in terms)
            title = PREFIXES[kind] + ("Intercept" if name == "1" else name)
            found.append(Term(title, kind, at, not stays))
    return [term for term in found if term.at.stop > term.at.start]


def read_constraints(constraints: Any, problem: Problem) -> tuple[Floats, Floats]:
    """Return (M, delta) for what statsmodels' Wald tests accept, or an M for the mean alone."""
    names, mean_names = problem.names, problem.blocks[MEAN].names
    first = np.asarray(constraints[0] if isinstance(constraints, tuple) else constraints)
    is_short = first.dtype.kind in "biuf" and first.shape[-1:] == (len(mean_names),)
    try:
        parsed = DesignInfo(mean_names if is_short else names).linear_constraint(constraints)
    except PatsyError as error:
        error.add_note(f"the parameters are {listed(names)}")
        raise
    matrix = np.asarray(parsed.coefs, float)
    matrix = np.pad(matrix, [(0, 0), (0, len(names) - matrix.shape[1])])
    return matrix, np.asarray(parsed.constants, float).ravel()


def level_coding(inputs: Inputs, name: str) -> tuple[list[Any], Floats, slice]:
    """Return the levels of a factor in the mean, the row that codes each, and its columns."""
    formulas, factors = inputs.formulas, {}
    if formulas is None:
        raise ValueError("t_test_pairwise needs a model built from a formula")
    for term, parts, at in formulas.terms(MEAN):
        if len(parts) == 1 and len(columns := formulas.level_columns(parts)) == 1:
            factors[term] = columns[0], at
    if name not in factors:
        raise ValueError(f"term_name must be one of the factors {list(factors)}, not {name!r}")
    (column, at), typical = factors[name], typical_values(inputs)
    levels = typical[column].values
    grid = {other: values[0] for other, (values, _) in typical.items()} | {column: levels}
    return levels, as_dense(formulas.matrices(pd.DataFrame(grid))[MEAN][:, at]), at
