"""Marginal effects of a factor that is in no interaction.

Setting every row to one level only shifts the linear predictors, so no design is built for it.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import BarycentricInterpolator
from tqdm.auto import tqdm

from ..._core import Floats
from .._data.formulas import Formulas
from .._fitting.problem import Problem
from .._matrices import Matrix, as_sparse, scale_rows
from .averages import Effects

_NODES = 17
_TOLERANCE = 1e-10


def _tabulate(function: Callable[[float], Floats], points: Floats) -> Floats:
    """Evaluate a smooth function at many points, from polynomials wherever they prove exact."""
    points, places = np.unique(points, return_inverse=True)
    if len(points) <= 2 * _NODES:
        return np.array([function(point) for point in points])[places]
    middle, half = (points[-1] + points[0]) / 2, (points[-1] - points[0]) / 2
    if half < 1e-12:  # they differ by rounding
        return function(middle)[None].repeat(len(places), axis=0)
    nodes = middle + half * np.cos(np.linspace(0, np.pi, 2 * _NODES - 1))
    values = np.array([function(node) for node in nodes])
    # Every other node must be enough to give the rest.
    errors = abs(BarycentricInterpolator(nodes[::2], values[::2])(nodes) - values)
    if (errors <= _TOLERANCE * abs(values).max(axis=0)).all():
        return BarycentricInterpolator(nodes, values)(points)[places]
    halves = points[points <= middle], points[points > middle]
    return np.vstack([_tabulate(function, part) for part in halves])[places]


def is_main_effect(formulas: Formulas, name: str) -> bool:
    if formulas.is_nested(name):
        return False
    terms = (factors for kind in formulas.texts for _, factors, _ in formulas.terms(kind))
    return all(read == [name] for read in map(formulas.columns_in, terms) if name in read)


def _codings(
    formulas: Formulas, problem: Problem, name: str, levels: pd.Index
) -> tuple[dict[int, Matrix], np.ndarray]:
    """Return each block's row for each level, over all parameters; and the factor's parameters."""
    rows = formulas.frame.iloc[[0] * len(levels)].assign(**{name: levels})
    codings, is_own = {}, np.zeros(len(problem.names), dtype=bool)
    for kind, matrix in formulas.matrices(rows).items():
        start, in_block = problem.slices[kind].start, np.zeros(matrix.shape[1])
        for _, factors, at in formulas.terms(kind):
            in_block[at] = name in formulas.columns_in(factors)
        if in_block.any():
            placing = sparse.diags_array(
                in_block, offsets=start, shape=(len(in_block), len(is_own))
            )
            codings[kind] = as_sparse(matrix) @ placing
            is_own[problem.slices[kind]] = in_block
    return codings, is_own


def level_effects(formulas: Formulas, problem: Problem, params: Floats, name: str) -> Effects:
    levels = pd.Categorical(formulas.frame[name]).categories
    codings, is_own = _codings(formulas, problem, name, levels)
    without, weights = np.where(is_own, 0, params), problem.row_weights / problem.total_weight

    def averages(*shifts: float) -> Floats:
        """Return the average mean, its slope in each shift, and those in the other parameters."""
        moved = problem
        for kind, shift in zip(codings, shifts, strict=True):
            moved = moved.shifted(kind, np.full(problem.size, shift))
        mean, slopes = moved.mean(without)
        own = [weights @ values for values in (mean, *(slopes[kind] for kind in codings))]
        return np.r_[own, moved.summed_jacobian(slopes, weights)[~is_own]]

    shifts = [coding @ params for coding in codings.values()]
    if len(shifts) == 1:
        table = _tabulate(averages, shifts[0])
    else:
        by_level = tqdm(range(len(levels)), name, delay=3, leave=False)
        table = np.array([averages(*(shift[j] for shift in shifts)) for j in by_level])
    others = sparse.eye_array(params.size, format="csr")[~is_own]
    gradients = as_sparse(table[:, 1 + len(codings) :]) @ others
    for slopes, coding in zip(table.T[1:], codings.values(), strict=False):
        gradients += scale_rows(coding, slopes)
    names = [f"{name}[{level} - {levels[0]}]" for level in levels[1:]]
    return Effects(names, table[1:, 0] - table[0, 0], gradients[1:] - gradients[[0] * len(names)])
