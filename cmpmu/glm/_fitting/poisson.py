"""The Poisson likelihood's maximum, found quickly from a fit of the same mean with a free nu.

The two estimates differ by a standard error or so, and their covariances mostly by a factor. So a
few passes of BFGS suffice, with no cross product of the design.
"""

from functools import partial

import numpy as np
from scipy.special import gammaln

from ..._core import Floats
from .._linalg.matrices import Matrix, is_dense
from .._predictors import MEAN
from .passes import threaded_total
from .problem import Problem, add
from .quasi_newton import climb_by_scores

_TOLERANCE = 1e-10  # in the log-likelihood
_LARGEST_COUNT = 1e5  # above it, the plain formula for the likelihood cancels too much


def is_poisson(problem: Problem) -> bool:
    has_nu_one = np.ndim(problem.fixed_nu) == 0 and problem.fixed_nu == 1
    is_plain = problem.family.zeros is None and problem.upper is None
    return has_nu_one and is_plain and problem.has_log_link


@np.errstate(all="ignore")  # a step may leave the range
def _terms(rows: Problem, params: Floats) -> tuple[float, Floats]:
    """Return the likelihood less its constant, and its score."""
    matrix, weights = rows.predictors[MEAN].matrix, rows.row_weights
    linear = matrix @ params + rows.log_offset
    mu = np.exp(linear)
    score = (weights * (rows.y - mu)) @ matrix
    return float((weights * (rows.y * linear - mu)).sum()), score


def poisson_llf(problem: Problem, params: Floats, root: Matrix, nu: float) -> float | None:
    """`root` is that of the covariance of `params`. None means that a whole fit is needed."""
    if not problem.has_many_rows or problem.largest_count > _LARGEST_COUNT or not is_dense(root):
        return None
    problem = problem.weighted_rows()

    def terms(at: Floats) -> tuple[float, Floats]:
        return threaded_total(problem, partial(_terms, params=at))

    if (found := climb_by_scores(terms, params, np.sqrt(nu) * root, _TOLERANCE)) is None:
        return None
    log_factorials = gammaln(np.arange(problem.largest_count + 1) + 1)
    return found[1] - problem.gather(
        lambda rows: float((rows.row_weights * log_factorials[rows.y.astype(np.intp)]).sum()), add
    )
