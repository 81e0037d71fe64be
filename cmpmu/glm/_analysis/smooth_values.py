"""One smooth's values or slopes as a table, with pointwise or simultaneous limits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from scipy import optimize, stats

from ..._checks import RefusalError, listed
from ..._core import Floats
from ..._frames import as_frame, column_of, to_numbers
from .._data.formulas import Formulas
from .._data.smooth_times import clock_of, holds_times
from .._data.smooths import PlacedSmooth, points_of, values_at
from .._fitting.covariance import Covariance
from .._linalg.matrices import as_dense, require_room
from .fitted import Fitted, critical_value, reference, require_alpha
from .smooths import smooths_of

_GRID_POINTS = {1: 100, 2: 30}  # along each variable, of a curve and of a surface
_STEP = 1e-7  # of a variable's range: well inside crowded knots, and well above rounding
_DIRECTIONS = 2**13  # they give a 95% band's width to about 0.2%
_POINTS_AT_ONCE = 256  # with those directions, 16 MB
_ENDLESS_DF = 1e10  # scipy's F distribution takes no infinity


def _named_smooth(fitted: Fitted, term: str) -> PlacedSmooth:
    smooths = [placed for _, placed in smooths_of(fitted)]
    if not smooths:
        raise RefusalError("this model has no smooth: write one in its formula, as in 'y ~ s(x)'")
    titles = [placed.title for placed in smooths]
    if term not in titles:
        raise RefusalError(f"term must be one of {listed(titles)}, not {term!r}")
    return smooths[titles.index(term)]


def _even_grid(placed: PlacedSmooth) -> pd.DataFrame:
    low, high = placed.smooth.ends
    edges = np.linspace(low, high, _GRID_POINTS[len(low)])
    points = np.column_stack([axis.ravel() for axis in np.meshgrid(*edges.T, indexing="ij")])
    grid = values_at(placed.term, points, placed.smooth.transforms)
    return grid.drop_duplicates(ignore_index=True)  # periods are whole, and so may repeat


def _read_at(at: Any, placed: PlacedSmooth, formulas: Formulas) -> pd.DataFrame:
    """Return the smooth's variables, or for a computed one the columns that it reads."""
    term = placed.term
    variables = [variable.expr for variable in term.variables]
    if not (isinstance(at, Mapping) or hasattr(at, "columns")):
        raise TypeError(f"at must be a frame or a dict, such as {{{variables[0]!r}: [1, 2]}}")
    if isinstance(at, Mapping) and len({len(v) for v in at.values() if np.ndim(v)}) > 1:
        raise RefusalError("at holds one point to a row, so its columns must be equally long")
    frame = as_frame(at)
    names = variables
    if not set(variables) <= set(frame.columns):
        read = {use.name for use in term._replace(by=None).uses}
        names = [name for name in formulas.frame.columns if name in read]
    columns = {name: column_of(frame, name, f"at, for {placed.title},") for name in names}
    if isinstance(at, Mapping) and (others := [name for name in at if name not in names]):
        raise RefusalError(f"at has {others}, but {placed.title} depends only on {names}")
    if frame.empty or frame[names].isna().any(axis=None):
        raise RefusalError("at must hold at least one point, and no missing value")
    for name, column in columns.items():
        is_time = clock_of(name, placed.smooth.transforms) is not None
        if is_time and not holds_times(column):
            raise RefusalError(f"at[{name!r}] must hold times, as made by pd.to_datetime")
        if name in variables and not is_time:
            columns[name] = pd.Series(to_numbers(column, f"at[{name!r}]"), frame.index)
    return pd.DataFrame(columns)


def _points(table: pd.DataFrame, placed: PlacedSmooth, formulas: Formulas) -> Floats:
    """Return the numbers at which the basis is evaluated."""
    variables = [
        Factor(variable.expr, eval_method="lookup") if variable.expr in table else variable
        for variable in placed.term.variables
    ]
    term, frame = placed.term._replace(variables=variables), table.reset_index(drop=True)
    points = points_of(term, frame, formulas.context, placed.smooth.transforms)
    if not np.isfinite(points).all():
        raise RefusalError(f"the variables of {placed.title} must be finite at every point of at")
    return points


def _slope_columns(placed: PlacedSmooth, points: Floats, slope: bool | str) -> Floats:
    """Differentiate the basis by central differences, along the variable that `slope` names."""
    names = [variable.expr for variable in placed.term.variables]
    name = slope if isinstance(slope, str) or len(names) > 1 else names[0]
    if name not in names:
        raise RefusalError(f"for {placed.title}, slope must name one of {names}, not {slope!r}")
    axis = names.index(name)
    span = np.ptp(placed.smooth.ends[:, axis])
    steps = np.maximum(_STEP * span, np.spacing(abs(points[:, axis])))
    below, above = points.copy(), points.copy()
    below[:, axis] -= steps
    above[:, axis] += steps
    return (placed.smooth.curve(above) - placed.smooth.curve(below)) / (above - below)[:, [axis]]


def _simultaneous_alpha(columns: Floats, covariance: Floats, alpha: float, df: float) -> float:
    """Return the alpha for each point, at which all points are covered with a chance of 1 - alpha.

    The band rests on the largest standardised error (Ruppert, Wand and Carroll, 2003, section 6.5).
    Fixed directions stand for all errors, and each one's length is integrated exactly (Deak, 1980).
    """
    variances, axes = np.linalg.eigh(covariance)
    # The symmetric root does not depend on the signs of the axes, and so neither does the band.
    loadings = columns @ (axes * np.sqrt(variances.clip(0))) @ axes.T
    loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300)
    width = len(covariance)
    directions = np.random.default_rng(0).normal(size=(width, _DIRECTIONS))
    directions /= np.linalg.norm(directions, axis=0)
    largest = np.full(_DIRECTIONS, 1e-100)
    for start in range(0, len(loadings), _POINTS_AT_ONCE):
        errors = loadings[start : start + _POINTS_AT_ONCE] @ directions
        largest = np.maximum(largest, abs(errors).max(axis=0))

    def excess(bound: float) -> float:
        misses = stats.f.sf((bound / largest) ** 2 / width, width, min(df, _ENDLESS_DF))
        return float(misses.mean()) - alpha

    pointwise, bonferroni = critical_value(alpha, df), critical_value(alpha / len(columns), df)
    if excess(pointwise) <= 0:
        return alpha
    if excess(bonferroni) >= 0:
        return alpha / len(columns)
    return float(2 * reference(df).sf(optimize.brentq(excess, pointwise, bonferroni, xtol=1e-8)))


def smooth_values(
    fitted: Fitted, term: str, at: Any, slope: bool | str, simultaneous: bool, alpha: float
) -> pd.DataFrame:
    require_alpha(alpha)
    placed, formulas = _named_smooth(fitted, term), fitted.schema.formulas
    assert formulas is not None
    table = _even_grid(placed) if at is None else _read_at(at, placed, formulas)
    require_room(len(table), len(fitted.params), "smooth_values")
    points = _points(table, placed, formulas)
    columns = _slope_columns(placed, points, slope) if slope else placed.smooth.curve(points)

    gradients = np.zeros((len(points), len(fitted.params)))
    gradients[:, placed.at] = columns
    values = gradients @ fitted.params
    errors = fitted.covariance.errors(gradients)
    df = fitted.df_of(gradients)
    if simultaneous:
        root, negatives, _ = fitted.covariance
        covariance = Covariance(as_dense(root[placed.at]), negatives).matrix
        alpha = _simultaneous_alpha(columns, covariance, alpha, float(np.median(df)))
    margins = critical_value(alpha, df) * errors

    figures = {"value": values, "se": errors, "lower": values - margins, "upper": values + margins}
    return table.rename(columns={name: f"{name}_" for name in figures}).assign(**figures)
