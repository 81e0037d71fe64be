"""What a fit with smooths reports of them: effective degrees of freedom, and a test for each."""

from typing import NamedTuple, Self

import numpy as np

from ..._core import Floats
from .whitening import Whitened


def _wald_test(coefficients: Floats, covariance: Floats, information: Floats, rank: int) -> float:
    """Return Wald's statistic on the leading directions of a smooth's fitted values (Wood 2013)."""
    values, vectors = np.linalg.eigh(information)
    to_fitted = (vectors * np.sqrt(values.clip(0))).T
    variances, directions = np.linalg.eigh(to_fitted @ covariance @ to_fitted.T)
    leading = (to_fitted @ coefficients @ directions)[-rank:]
    return float(leading**2 @ (1 / np.maximum(variances[-rank:], 1e-300)))


class Smoothness(NamedTuple):
    """The smoothing parameters that a fit chose, and what follows from them."""

    log_lambdas: Floats
    edf: Floats  # of each parameter: 1 unless it is penalised
    statistics: Floats  # of each smooth
    ranks: Floats  # their degrees of freedom
    df_for_choosing: float  # what the choice of the smoothing parameters adds to AIC's count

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
        problem = white.problem
        shrinkage = covariance * (np.exp(log_lambdas) @ problem.penalties)
        edf = (1 - shrinkage.diagonal()).clip(0, 1)
        widest = 1 - np.einsum("ij,ji->i", shrinkage, shrinkage)  # allows for the smoothing's bias
        for_choosing = np.clip(np.sum(information @ moves * moves), 0, max((widest - edf).sum(), 0))
        tested = white.to_raw @ (covariance if robust is None else robust) @ white.to_raw.T
        information, params = white.from_raw.T @ information @ white.from_raw, white.to_raw @ params
        ranks = [max(round(widest[at].sum()), 1) for at in problem.smooth_places]
        statistics = [
            _wald_test(params[at], tested[at, at], information[at, at], rank)
            for at, rank in zip(problem.smooth_places, ranks, strict=True)
        ]
        return cls(log_lambdas, edf, np.array(statistics), np.array(ranks), float(for_choosing))
