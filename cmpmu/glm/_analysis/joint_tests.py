"""Type III tests: each term's effect in the reference grid, with the other variables averaged.

The hypotheses are on marginal means (Searle, Speed and Milliken, 1980), not on coefficients, so
the coding of a factor cannot change them. A term has no effect if the means over its variables
are a sum of what the other terms can say about those variables.
"""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from ..._checks import BoundaryWarning, RefusalError, listed, warn
from ..._core import Floats
from .._data.factors import unwrapped, values_of
from .._data.inputs import PREFIXES
from .._fitting.covariance import MOVES, Covariance
from .._linalg.matrices import as_dense, require_room, row_lengths
from .effects import require_formulas_throughout
from .fitted import Fitted
from .grid import Grid, reference_grid

# Of the numbers that a contrast subtracts: well above their rounding, and well below the
# curvature of a squared year.
_ROUNDING = 1e-13
# Shares of a number's range, down to a billionth: the knots of a skewed column crowd together.
_LADDER = 2.0 ** -np.arange(0, 30, 1 / 8)


class _Term(NamedTuple):
    name: str
    variables: frozenset[str]
    at: slice
    is_smooth: bool


class _Test(NamedTuple):
    chi2: float
    df: int
    df_denom: float


def _as_columns(values: Any) -> Floats:
    values = unwrapped(values)
    if isinstance(values, dict):  # a spline, whose keys with underscores are no columns
        return np.column_stack([v for key, v in values.items() if not str(key).startswith("__")])
    return np.column_stack([np.asarray(values, dtype=float)])


def _telling_values(grid: Grid, name: str) -> list[Any]:
    """Return a few values of a number, at which all the formula's functions of it differ."""
    formulas, column = grid.formulas, grid.columns[name]
    assert column.ends is not None
    low, high = column.ends
    functions = [
        (factor, state)
        for _, factor, state in formulas.computed()
        if name in grid.read_by(frozenset([factor.expr]))
    ]
    if not functions or low == high:
        return [low, high]
    centre = (column.values[0] - low) / (high - low)
    # The first five are always kept, for a function that is flat at another number's mean.
    evenly = np.r_[np.linspace(0, 1, 5), np.linspace(0, 1, 200)]
    shares = np.r_[evenly, _LADDER, 1 - _LADDER, centre - _LADDER, centre + _LADDER].clip(0, 1)
    trials = (low + pd.Series(shares) * (high - low)).clip(low, high)
    held = {other: grid.columns[other].values[0] for other in formulas.frame.columns}
    frame = pd.DataFrame(held | {name: trials})
    parts = [_as_columns(values_of(f, frame, formulas.context, state)) for f, state in functions]
    columns = np.nan_to_num(np.hstack(parts), posinf=0, neginf=0)
    columns -= columns[0]
    columns /= np.maximum(abs(columns).max(axis=0), 1e-300)
    pivots = linalg.qr(columns.T, mode="r", pivoting=True)[1][: columns.shape[1]]
    return trials.iloc[[*range(5), *pivots]].drop_duplicates().tolist()


def _cell_design(grid: Grid, kind: int, names: list[str], terms: list[_Term]) -> Floats:
    """Return what these terms add to the predictor, in each cell of the named variables."""
    shape = len(grid.places(names)), len(grid.fitted.schema.names[kind])
    require_room(*shape, "joint_tests")
    design = np.zeros(shape)
    for term in (term for term in terms if term.at.stop > term.at.start):
        (columns,) = grid.term_averages(names, sorted(term.variables), [(kind, term.at)])
        design[:, term.at] = as_dense(columns)
    if not np.isfinite(design).all():
        raise RefusalError(
            f"joint_tests needs a formula that is finite for all combinations of {names}: store "
            "the computed term as a column"
        )
    return design


def _hypothesis(grid: Grid, kind: int, variables: frozenset[str], terms: list[_Term]) -> Floats:
    """Return independent contrasts of the cells, as rows over the predictor's coefficients."""
    names = sorted(variables)
    numbers = [name for name in names if grid.columns[name].ends is not None]
    varied = {n: grid.columns[n]._replace(values=_telling_values(grid, n)) for n in numbers}
    grid = replace(grid, columns=grid.columns | varied)
    # A smooth of the same number has its own test, but one by a factor moves that factor's means.
    moving = [
        term
        for term in terms
        if variables <= grid.with_nested(term.variables) and not (term.is_smooth and numbers)
    ]
    design = _cell_design(grid, kind, names, moving)

    cells = grid.places(names)
    margins = {term.variables & variables for term in terms} - {variables, frozenset()}
    explained = [np.ones((len(cells), 1))]
    for margin in margins:
        codes = cells.groupby(sorted(margin)).ngroup().to_numpy()
        explained.append(codes[:, None] == np.arange(codes.max() + 1))
    basis = linalg.orth(np.hstack(explained))
    contrasts = design - basis @ (basis.T @ design)

    sizes = abs(np.vstack([design, grid.fitted.rows.column_ends(kind)])).max(axis=0)
    is_used = design.any(axis=0)
    axes, lengths, _ = np.linalg.svd(contrasts[:, is_used] / sizes[is_used], full_matrices=False)
    return axes[:, lengths > _ROUNDING * np.sqrt(len(cells))].T @ contrasts


def _estimable_part(hypothesis: Floats, covariance: Covariance) -> Floats:
    """Return the contrasts in which every coefficient without an estimate cancels."""
    if covariance.runaway is None or not covariance.lacks_estimate(hypothesis).any():
        return hypothesis
    axes, moves, _ = np.linalg.svd(as_dense(hypothesis @ covariance.runaway))
    return axes[:, (moves > MOVES).sum() :].T @ hypothesis


def _wald_test(fitted: Fitted, hypothesis: Floats, clusters: int | None) -> _Test:
    """The statistic is NaN unless the contrasts' covariance is positive definite."""
    df, covariance = len(hypothesis), fitted.covariance
    root = as_dense(hypothesis @ covariance.root)
    axes, errors, turns = np.linalg.svd(root, full_matrices=False)
    least_error = _ROUNDING * np.linalg.norm(abs(hypothesis) @ row_lengths(covariance.root))
    # The clusters' scores sum to 0, so they span one direction less than their number.
    if not 0 < (errors > least_error).sum() == df < (clusters or np.inf):
        return _Test(np.nan, df, np.nan)
    scores = axes.T @ (hypothesis @ fitted.params) / errors
    if covariance.negatives:  # those columns of the root were counted with the wrong sign
        against = turns[:, -covariance.negatives :]
        variances, axes = np.linalg.eigh(np.eye(df) - 2 * against @ against.T)
        scores = axes.T @ scores / np.sqrt(np.where(variances > 0, variances, np.nan))
    if fitted.satterthwaite is None:
        return _Test(scores @ scores, df, fitted.df)
    return _Test(scores @ scores, df, fitted.satterthwaite.joint_df(hypothesis, covariance.root))


def _hypotheses(fitted: Fitted) -> dict[str, Floats]:
    """Terms that read the same variables, such as x and I(x**2), share one."""
    require_formulas_throughout(fitted, "joint_tests")
    grid = reference_grid(fitted, [], {}, {"offset": None, "exposure": None})
    hypotheses: dict[str, Floats] = {}
    for kind in grid.formulas.texts:
        smooths = {smooth.text for smooth in grid.formulas.smooth_terms.get(kind, ())}
        terms = [
            _Term(name, frozenset(grid.read_by(factors)), at, name in smooths)
            for name, factors, at in grid.formulas.terms(kind)
        ]
        titles = defaultdict(list)
        for term in terms:
            if term.variables and not term.is_smooth:
                titles[term.variables].append(PREFIXES[kind] + term.name)
        for variables, names in titles.items():
            contrasts = _hypothesis(grid, kind, variables, terms)
            hypothesis = np.zeros((len(contrasts), len(fitted.params)))
            hypothesis[:, fitted.problem.slices[kind]] = contrasts
            hypotheses[" + ".join(names)] = hypothesis
    return hypotheses


def joint_tests(fitted: Fitted, use_t: bool, clusters: int | None) -> pd.DataFrame:
    tests, reduced = {}, []
    for name, hypothesis in _hypotheses(fitted).items():
        estimable = _estimable_part(hypothesis, fitted.covariance)
        tests[name] = _wald_test(fitted, estimable, clusters)
        if len(estimable) < len(hypothesis):
            reduced.append(name)
    if reduced:
        warn(
            f"the tests of {listed(reduced)} take in a coefficient without an estimate, as for a "
            "level with only zeros. They keep the contrasts that have one, and are NaN if none "
            "has: merge or drop that level",
            BoundaryWarning,
        )
    if singular := [name for name, test in tests.items() if test.df and np.isnan(test.chi2)]:
        warn(
            f"the tests of {listed(singular)} are NaN, since a contrast has no standard error: a "
            "constraint fixes it, or there are too few clusters for so many contrasts"
        )
    chi2, df, df_denom = np.reshape(list(tests.values()), (-1, 3)).T
    columns = {"statistic": chi2, "df": df.astype(int), "pvalue": stats.chi2.sf(chi2, df)}
    if use_t:
        by_f = stats.f.sf(chi2 / df, df, df_denom)  # scipy's F distribution takes no infinity
        columns["statistic"] = chi2 / df
        columns["pvalue"] = np.where(df_denom < np.inf, by_f, columns["pvalue"])
        columns["df_denom"] = df_denom
    return pd.DataFrame(columns, list(tests))
