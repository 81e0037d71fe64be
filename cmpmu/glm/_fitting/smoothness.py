"""What a fit with smooths reports of them: effective degrees of freedom, and a test for each."""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._core import Floats
from .whitening import Whitened

_SLACK = 0.05  # a rank is rounded up, unless it is within this of a whole number


def _wald_test(
    coefficients: Floats, covariance: Floats, information: Floats, df: float
) -> tuple[float, float]:
    """Return Wald's statistic on the leading directions of a smooth's values, and their number.

    This is the test of Wood (2013), with a whole number for its rank.
    """
    rank, (values, vectors) = max(math.ceil(df - _SLACK), 1), np.linalg.eigh(information)
    to_fitted = (vectors * np.sqrt(values.clip(0))).T
    variances, directions = np.linalg.eigh(to_fitted @ covariance @ to_fitted.T)
    leading = (to_fitted @ coefficients @ directions)[-rank:]
    return float(leading**2 @ (1 / np.maximum(variances[-rank:], 1e-300))), rank


def _score_test(
    coefficients: Floats, covariance: Floats, tested: Floats, penalty: Floats
) -> tuple[float, float]:
    """Test a smooth that its penalty can shrink to nothing, where Wald's test would lose its size.

    The statistic is a weighted sum of chi-squares. Return the chi-square with the same two moments.
    """
    precision = np.linalg.inv(covariance)
    weights = precision @ tested - penalty[:, None] * covariance
    total, squares = max(weights.trace(), 1e-300), max(np.sum(weights * weights.T), 1e-300)
    statistic = coefficients @ precision @ coefficients
    return float(statistic * total / squares), max(float(total**2 / squares), 1.0)


class Smoothness(NamedTuple):
    """The smoothing parameters that a fit chose, and what follows from them."""

    log_lambdas: Floats
    edf: Floats  # of each parameter: 1 unless it is penalised
    statistics: Floats  # of each smooth
    df: Floats  # of those statistics
    df_for_choosing: float  # what the choice of the smoothing parameters adds to AIC's count
    denominator_df: Floats | None = None  # of each test, if they are Satterthwaite's

    @classmethod
    def of(
        cls,
        white: Whitened,
        log_lambdas: Floats,
        params: Floats,
        information: Floats,
        covariance: Floats,
        moves: Floats,
        robust: Floats | None = None,
    ) -> Self:
        """The arrays are in whitened parameters; `information` is without the penalty.

        `covariance` is given the smoothing parameters, and `moves` is the root of what their errors
        add to it. The tests use any `robust` covariance in its place.
        """
        problem, penalty = white.problem, np.exp(log_lambdas) @ white.problem.penalties
        shrinkage = covariance * penalty
        edf = (1 - shrinkage.diagonal()).clip(0, 1)
        widest = 1 - np.einsum("ij,ji->i", shrinkage, shrinkage)  # allows for the smoothing's bias
        for_choosing = np.clip(np.sum(information @ moves * moves), 0, max((widest - edf).sum(), 0))
        tested = white.to_raw @ (covariance if robust is None else robust) @ white.to_raw.T
        information, params = white.from_raw.T @ information @ white.from_raw, white.to_raw @ params
        tests = [
            _score_test(params[at], covariance[at, at], tested[at, at], penalty[at])
            if penalty[at].all()
            else _wald_test(params[at], tested[at, at], information[at, at], widest[at].sum())
            for at in problem.smooth_places
        ]
        statistics, df = np.transpose(tests)
        return cls(log_lambdas, edf, statistics, df, float(for_choosing))

    def without_tests(self) -> Self:
        missing = np.full(len(self.statistics), np.nan)
        return self._replace(statistics=missing, df=missing)
