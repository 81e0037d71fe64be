"""A model's terms, and hypotheses on its parameters."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from scipy import linalg

from ..._checks import listed
from ..._core import Floats
from .._data.inputs import PREFIXES
from .._data.nested import families_of
from .._data.schema import computed_factors
from .._fitting.problem import Problem
from .._linalg.matrices import as_dense
from .._predictors import MEAN
from .fitted import Fitted


class Term(NamedTuple):
    name: str
    kind: int
    at: slice  # within its block
    can_go: bool  # it is no intercept, and no part of an interaction
    shared: Floats | None = None  # as in `Aliases`

    @property
    def df(self) -> int:
        return self.at.stop - self.at.start - (0 if self.shared is None else self.shared.shape[1])

    @property
    def hypothesis(self) -> Floats:
        """The combinations of its coefficients that are 0 if the term has no effect."""
        if self.shared is None:
            return np.eye(self.df)
        return linalg.null_space(self.shared.T).T


def terms_of(fitted: Fitted) -> list[Term]:
    """Without a formula, each column is a term."""
    found, formulas = [], fitted.schema.formulas
    for kind, names in fitted.schema.names.items():
        if formulas is None or kind not in formulas.texts:
            can_go = fitted.varies(kind)
            found += [Term(n, kind, slice(j, j + 1), can_go[j]) for j, n in enumerate(names)]
            continue
        terms, aliases = formulas.terms(kind), formulas.aliases.get(kind)
        for name, factors, at in terms:
            stays = name == "1" or any(factors < others for _, others, _ in terms)
            title = PREFIXES[kind] + ("Intercept" if name == "1" else name)
            found.append(
                Term(title, kind, at, not stays, aliases.shared.get(name) if aliases else None)
            )
    return [term for term in found if term.df]


def read_constraints(constraints: Any, problem: Problem) -> tuple[Floats, Floats]:
    """Return (M, delta) for what statsmodels' Wald tests accept, or an M for the mean alone."""
    names, mean_names = problem.names, problem.predictors[MEAN].names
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


def level_coding(fitted: Fitted, name: str) -> tuple[list[Any], Floats, slice]:
    """Return the levels of a factor in the mean, the row that codes each, and its columns."""
    formulas, factors = fitted.schema.formulas, {}
    if formulas is None:
        raise ValueError("t_test_pairwise needs a model built from a formula")
    typical = fitted.rows.overview.typical
    computed = {factor.text: factor.levels for factor in computed_factors(formulas, typical)}
    for term, parts, at in formulas.terms(MEAN):
        columns = [term] if term in computed else formulas.level_columns(parts)
        if len(parts) == len(columns) == 1:
            factors[term] = columns[0], at
    if name not in factors:
        raise ValueError(f"term_name must be one of the factors {list(factors)}, not {name!r}")
    (column, at), held = factors[name], {n: values[0] for n, (values, _) in typical.items()}
    if formulas.is_nested(column):
        raise ValueError(f"{name!r} is nested with another factor: compare its marginal_means")
    for family in families_of(list(formulas.nests)):
        held |= family.cells.iloc[0].to_dict()
    levels = computed[name] if name in computed else typical[column].values
    given = {
        text: own if text == name else [held.get(text, own[0])] * len(levels)
        for text, own in computed.items()
    }
    if name not in computed:
        held[column] = levels
    rows = pd.DataFrame(held, range(len(levels)))
    return levels, as_dense(formulas.matrices(rows, given)[MEAN][:, at]), at
