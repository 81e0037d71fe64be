"""Average marginal effects on the mean count: of a design's columns, or of a formula's variables.

A column that stands in several predictors moves in all. Setting every row to one level of a factor
that is in no interaction only shifts the linear predictors, so no design is built for it.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import BarycentricInterpolator
from tqdm.auto import tqdm

from ..._checks import RefusalError, warn
from ..._core import Floats
from .._data.columns import UnknownLevelError
from .._data.formulas import Formulas
from .._fitting.differences import predictor_slopes
from .._fitting.problem import Problem
from .._linalg.matrices import Matrix, as_sparse, column_ends, scale_rows, side_by_side, varies
from .._predictors import MEAN, ZERO, Predictor
from .fitted import Fitted, critical_value, reference

_NODES = 17
_TOLERANCE = 1e-10


class Variables(NamedTuple):
    """The columns of the data that a model reads."""

    formulas: Formulas
    slopes: Collection[str] = ()  # those of random slopes
    move_slopes: Callable[[Problem, str, Any], Problem] | None = None


class Effects(NamedTuple):
    names: list[str]
    values: Floats
    gradients: Matrix  # a row for each, in the parameters


def _average_change(before: Problem, after: Problem, params: Floats, distance: Any = 1.0) -> Floats:
    """Return the average change in the mean count over `distance`, and then its gradient.

    Each row's difference is taken before the sum, which would round a small one away.
    """
    (old_mean, old_slopes), (mean, slopes) = before.mean(params), after.mean(params)
    weights = before.row_weights / distance / before.total_weight
    gradient = before.summed_jacobian({k: slopes[k] - old_slopes[k] for k in slopes}, weights)
    for kind, at in before.slices.items():
        old, new = before.predictors[kind].matrix, after.predictors[kind].matrix
        if new is not old:
            gradient[at] += (weights * slopes[kind]) @ (new - old)
    return np.r_[weights @ (mean - old_mean), gradient]


def _nudged(values: Floats) -> tuple[Floats, Floats]:
    """Step to both sides, but never out of the range that a spline was fitted on."""
    step = 1e-6 * values.std()
    return np.maximum(values - step, values.min()), np.minimum(values + step, values.max())


@np.errstate(all="ignore")  # a column need not have a log
def _follow(vector: Floats, column: Any, values: Any) -> Floats | None:
    """Move a column to `values`, and with it a vector that is it or its log, plus a constant."""
    old = np.asarray(column)
    if old.dtype.kind not in "iuf" or np.ptp(vector) == 0:
        return None
    transforms: list[Callable[[Any], Any]] = [np.float64, np.log]
    for transform in transforms:
        if np.ptp(vector - transform(old)) <= 1e-6 * np.ptp(vector):
            return np.asarray(vector + (transform(values) - transform(old)))
    return None


def _following(problem: Problem, column: Any, values: Any) -> Problem:
    """Move any offset or exposure that follows a column. If none does, return `problem` itself."""
    moved = problem
    if (
        problem.offset is not None
        and (offset := _follow(problem.offset, column, values)) is not None
    ):
        moved = moved.with_predictor(MEAN, offset=offset)
    if (
        problem.exposure is not None
        and (logs := _follow(np.log(problem.exposure), column, values)) is not None
    ):
        moved = replace(moved, exposure=np.exp(logs))
    return moved


def _slope(problem: Problem, params: Floats, kind: int) -> Floats:
    return problem.mean(params)[1][kind]


def _distinct_columns(
    problem: Problem, blocks: dict[int, Predictor]
) -> Iterator[tuple[int, int, int]]:
    """Yield each varying column's number among the distinct ones, its block and its parameter."""
    numbers: dict[tuple[bytes, bytes], int] = {}
    for kind, block in blocks.items():
        columns = as_sparse(as_sparse(block.matrix).T)
        for j in np.flatnonzero(varies(block.matrix)).tolist():
            at = slice(*columns.indptr[j : j + 2])
            key = columns.indices[at].astype(np.int64).tobytes(), columns.data[at].tobytes()
            yield numbers.setdefault(key, len(numbers)), kind, problem.slices[kind].start + j


def _through_vectors(
    problem: Problem, params: Floats, places: np.ndarray
) -> Iterator[tuple[int, Floats]]:
    """Yield what these columns add by way of an offset or exposure that follows them."""
    vectors = [v for v in (problem.offset, problem.exposure) if v is not None]
    if not vectors:
        return
    # A vector can follow a column only if it repeats a value wherever the column is 0.
    most_zeros = max(np.unique(v, return_counts=True)[1].max() for v in vectors)
    design = as_sparse(
        side_by_side([block.matrix for block in problem.predictors.values()])
    ).tocsc()
    for number, place in enumerate(places):
        if problem.size - np.diff(design.indptr[place : place + 2])[0] <= most_zeros:
            values = design[:, [place]].toarray()[:, 0]
            low, high = _nudged(values)
            below, above = (_following(problem, values, end) for end in (low, high))
            if above is not problem:
                yield number, _average_change(below, above, params, high - low)


def _column_effects(problem: Problem, blocks: dict[int, Predictor], params: Floats) -> Effects:
    """A column's effect is its coefficient times the average slope in that block's predictor."""
    found = np.array(list(_distinct_columns(problem, blocks)), dtype=int).reshape(-1, 3)
    numbers, kinds, places = found.T
    firsts = places[np.unique(numbers, return_index=True)[1]]
    weights, shape = problem.row_weights / problem.total_weight, (len(firsts), 1 + params.size)
    table = np.zeros(shape)  # each effect, and then its gradient
    for kind in np.unique(kinds).tolist():
        own = kinds == kind
        slope = weights @ _slope(problem, params, kind)
        bends = predictor_slopes(partial(_slope, kind=kind), problem, params)
        coefficients = np.bincount(numbers[own], params[places[own]], len(firsts))
        shared = np.r_[slope, problem.summed_jacobian(bends, weights)]
        table += np.outer(coefficients, shared)
        np.add.at(table, (numbers[own], 1 + places[own]), slope)
    for number, addition in _through_vectors(problem, params, firsts):
        table[number] += addition
    names = problem.names
    return Effects([names[j] for j in firsts], table[:, 0], table[:, 1:])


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
    # The polynomial is trusted if half of the nodes already predict the other half.
    errors = abs(BarycentricInterpolator(nodes[::2], values[::2])(nodes) - values)
    if (errors <= _TOLERANCE * abs(values).max(axis=0)).all():
        return BarycentricInterpolator(nodes, values)(points)[places]
    halves = points[points <= middle], points[points > middle]
    return np.vstack([_tabulate(function, part) for part in halves])[places]


def _is_main_effect(formulas: Formulas, name: str) -> bool:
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


def _level_effects(formulas: Formulas, problem: Problem, params: Floats, name: str) -> Effects:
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


def _is_smooth(before: Problem, after: Problem) -> bool:
    """Whether a nudge moves the design, and only a little."""
    kinds = [kind for kind in before.predictors if kind <= ZERO]  # not the random effects'
    old, new = (side_by_side([p.predictors[k].matrix for k in kinds]) for p in (before, after))
    moves = abs(column_ends(new - old)).max(axis=0)
    ranges = np.ptp(np.vstack([column_ends(old), column_ends(new)]), axis=0)
    return bool(moves.any() and (moves <= 0.1 * ranges).all())


def _with_values(variables: Variables, problem: Problem, name: str, values: Any) -> Problem | None:
    """Return the model with other values in one column, unless they make an unknown level."""
    formulas = variables.formulas
    try:
        matrices = formulas.matrices(formulas.frame.assign(**{name: values}))
    except UnknownLevelError:
        return None
    moved = _following(problem, formulas.frame[name], values)
    for kind, matrix in matrices.items():
        moved = moved.with_predictor(kind, matrix=matrix)
    if name in variables.slopes and variables.move_slopes:
        return variables.move_slopes(moved, name, values)
    return moved


def _one_effect(name: str, change: Floats | None, size: int) -> Effects:
    change = np.full(1 + size, np.nan) if change is None else change
    return Effects([name], change[:1], change[None, 1:])


def _by_level(
    variables: Variables, problem: Problem, params: Floats, name: str
) -> Iterator[Effects]:
    formulas = variables.formulas
    if formulas.is_nested(name):
        warn(
            f"{name!r} is nested with another factor, so it has no effect alone: use marginal_means"
        )
        yield _one_effect(name, None, params.size)
        return
    first, *others = pd.Categorical(formulas.frame[name]).categories
    if (
        _is_main_effect(formulas, name)
        and name not in variables.slopes
        and _following(problem, formulas.frame[name], first) is problem
    ):
        yield _level_effects(formulas, problem, params, name)
        return
    before = _with_values(variables, problem, name, first)
    for level in tqdm(others, name, delay=3, leave=False):
        label, change = f"{name}[{level} - {first}]", None
        after = _with_values(variables, problem, name, level)
        if after is None or before is None:
            warn(f"{label} needs a level that was not fitted")
        else:
            change = _average_change(before, after, params)
        yield _one_effect(label, change, params.size)


def _by_variable(variables: Variables, problem: Problem, params: Floats) -> Iterator[Effects]:
    formulas = variables.formulas
    for name in formulas.frame.columns:
        column = formulas.frame[name]
        if formulas.is_level(name):
            yield from _by_level(variables, problem, params, name)
        elif column.dtype.kind in "mM":
            warn(f"{name!r} holds times, so it has no derivative: store its parts as columns")
            yield _one_effect(name, None, params.size)
        elif column.dtype.kind == "f" and column.std() > 0:
            (low, high), change = _nudged(column.to_numpy()), None
            before, after = (_with_values(variables, problem, name, end) for end in (low, high))
            if before and after and _is_smooth(before, after):
                change = _average_change(before, after, params, high - low)
            else:
                message = f"{name!r} enters in steps, so it has no derivative: make it a factor"
                warn(f"{message}, in a column of its own")
            yield _one_effect(name, change, params.size)


def require_formulas_throughout(fitted: Fitted, method: str) -> None:
    """A matrix beside formulas would not follow the variables that it was made from."""
    given = fitted.schema.names.keys() - fitted.schema.formula_kinds
    if any(kind == MEAN or fitted.varies(kind).any() for kind in given):
        raise RefusalError(f"{method} needs every part of the model as a formula, not as a matrix")


def average_effects(
    fitted: Fitted, alpha: float, move_slopes: Callable[[Problem, str, Any], Problem] | None = None
) -> pd.DataFrame:
    """`move_slopes` gives the model other values in a column that a random slope reads."""
    problem, schema = fitted.problem, fitted.schema
    rows: dict[str, list[float]] = {}
    if schema.formulas is None:
        given = {kind: problem.predictors[kind] for kind in schema.names}
        found = iter([_column_effects(problem, given, fitted.params)])
    else:
        require_formulas_throughout(fitted, "marginal_effects")
        slopes = schema.groups.slope_columns if schema.groups and move_slopes else ()
        variables = Variables(schema.formulas, slopes, move_slopes)
        found = _by_variable(variables, problem, fitted.params)
    for names, values, gradients in found:
        parts = values, fitted.covariance.errors(gradients), fitted.df_of(gradients)
        rows |= dict(zip(names, np.transpose(np.broadcast_arrays(*parts)).tolist(), strict=True))
    table = pd.DataFrame(list(rows.values()), list(rows), ["effect", "se", "df"], dtype=float)
    df = table.pop("df").to_numpy()
    margin = critical_value(alpha, df) * table["se"]
    pvalue = 2 * reference(df).sf(abs(table["effect"] / table["se"]))
    return table.assign(
        pvalue=pvalue, lower=table["effect"] - margin, upper=table["effect"] + margin
    )
