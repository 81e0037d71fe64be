"""A model with its estimates: what every analysis starts from, and a network's head too."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..._checks import RefusalError
from ..._core import Floats
from .._data.schema import Schema
from .._fitting.covariance import Covariance
from .._fitting.problem import Problem
from .._linalg.matrices import Matrix
from .._mixed.components import Component
from .._mixed.posterior import Posterior
from .._mixed.satterthwaite import Satterthwaite
from .._predictors import DISPERSION, MEAN, ZERO, Zeros
from .._rows import Rows


def require_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise RefusalError(f"alpha must lie between 0 and 1, not {alpha}")


def labelled(values: Floats, index: pd.Index | None, columns: Any = None) -> Any:
    if index is None or not isinstance(values, np.ndarray):
        return values
    return pd.Series(values, index) if values.ndim == 1 else pd.DataFrame(values, index, columns)


def reference(df: float | Floats) -> Any:
    """Return the distribution of a Wald statistic."""
    return stats.norm if np.all(df == np.inf) else stats.t(df)


def critical_value(alpha: float, df: float | Floats) -> Any:
    require_alpha(alpha)
    return reference(df).isf(alpha / 2)


@dataclass(frozen=True)
class Fitted:
    """A model with its estimates and their uncertainty. `problem` has the rows held in memory."""

    schema: Schema
    rows: Rows
    problem: Problem
    params: Floats
    covariance: Covariance
    df: float = np.inf  # of the t distribution for Wald tests
    components: tuple[Component, ...] = ()
    satterthwaite: Satterthwaite | None = None  # gives each function its own df

    def df_of(self, gradients: Matrix | None = None) -> Any:
        """Return the df of the parameters, or of functions with these gradients."""
        if self.satterthwaite is None:
            return self.df
        gradients = np.eye(len(self.params)) if gradients is None else gradients
        return self.satterthwaite.df(gradients, self.covariance.errors(gradients))

    @property
    def without_effects(self) -> Problem:
        """`problem` has any fitted effects in its offset, and this has not."""
        return self.rows.in_memory().held_problem(self.problem)

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.without_effects, self.params, self.components)

    @cached_property
    def effect_moves(self) -> Floats:
        return self.posterior.moves(self.covariance.root)

    def varies(self, kind: int) -> np.ndarray:
        """Return which of a predictor's columns differ between the fitted rows."""
        return np.ptp(self.rows.column_ends(kind), axis=0) > 0

    @property
    def distribution(self) -> Any:
        """The frozen distribution of each fitted row's count."""
        return self.problem.family.distribution(*self.problem.row_parameters(self.params))

    def by_row(self, values: Floats) -> Any:
        return labelled(values, self.rows.in_memory().labels if self.schema.is_labelled else None)


class Layers(NamedTuple):
    """Each part's weights on the columns of `design_matrix`."""

    mean: Floats
    dispersion: Any  # weights for log nu, or a constant nu as it is
    zero: Floats | None
    zeros: Zeros | None
    is_nu_fixed: bool


def layers_of(results: Any) -> Layers:
    fitted: Fitted = results._fitted
    problem, kinds = fitted.problem, list(fitted.schema.names)
    if not problem.has_log_link:
        raise RefusalError("only a fit with the log link converts to a head")
    parts = [fitted.params[problem.slices[kind]] for kind in kinds]
    weights = {
        kind: np.concatenate([part * (j == place) for j, part in enumerate(parts)])
        for place, kind in enumerate(kinds)
    }
    nu = weights.get(DISPERSION, problem.row_parameters(fitted.params)[DISPERSION])
    is_fixed = problem.fixed_nu is not None or (np.ndim(nu) == 0 and nu == 0)
    return Layers(weights[MEAN], nu, weights.get(ZERO), problem.family.zeros, is_fixed)
