"""What every analysis starts from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._core import Floats
from .._data.inputs import Inputs
from .._fitting.covariance import Covariance
from .._fitting.problem import Problem


def require_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha}")


def labelled(values: Floats, index: pd.Index | None, columns: Any = None) -> Any:
    if index is None or not isinstance(values, np.ndarray):
        return values
    return pd.Series(values, index) if values.ndim == 1 else pd.DataFrame(values, index, columns)


@dataclass(frozen=True)
class Fitted:
    """A model's rows, with the estimates and their uncertainty."""

    inputs: Inputs
    problem: Problem
    params: Floats
    covariance: Covariance
    df: float = np.inf  # of the t distribution for Wald tests

    @property
    def reference(self) -> Any:
        return stats.norm if self.df == np.inf else stats.t(self.df)

    def critical_value(self, alpha: float) -> float:
        require_alpha(alpha)
        return float(self.reference.isf(alpha / 2))

    @property
    def distribution(self) -> Any:
        """The frozen distribution of each fitted row's count."""
        return self.problem.family.distribution(*self.problem.row_parameters(self.params))

    def by_row(self, values: Floats) -> Any:
        return labelled(values, None if self.inputs.index is None else self.inputs.labels)
