"""The values at which a rising nu pauses, in a model whose likelihood may level off in it.

A serial effect can hold all of the counts' spread, and wide bins can hide it. The likelihood then
only rises with nu, towards a limit. On the way it grows a kink at each whole mean, which spoils the
gradient of any rule of integration. So nu passes one ceiling at a time, and only while it gains.
"""

import numpy as np

from ..._core import Floats
from .._fitting.problem import Problem

# The last ceiling, over 1 + mean. There the variance of a count of average size, averaged over
# means near it, is within 4% of the least possible.
_SHARPEST = 10.0
# Between one ceiling and the next: about the step that a climb takes towards the limit.
_RATIO = 2.5
# The first ceiling is no lower, so that no fit to counts near Poisson's meets one.
_LOWEST = 3.0
# The nu, over 1 + a count, at which that count's variance is about 2/3 and kinks begin.
_KINKED = 1.5
# Counts of 0 and 1 show them later than that.
_LOWEST_KINKED = 8.0
# A gain in log-likelihood that is too small to change a test or a choice by AIC.
NEGLIGIBLE_GAIN = 0.02


def has_no_exact_count(problem: Problem) -> bool:
    is_exact = problem.highest_counts == problem.y
    return not problem.row_weights[is_exact].any()


def kinked_nu(problem: Problem) -> float:
    """Return the nu from which kinks show. They show first in the small counts."""
    log_size = np.average(np.log1p(problem.rough_counts), weights=problem.row_weights)
    return max(_KINKED * float(np.exp(log_size)), _LOWEST_KINKED)


def nu_ceilings(problem: Problem) -> Floats:
    """Return them in rising order."""
    mean = np.average(problem.rough_counts, weights=problem.row_weights)
    last = _SHARPEST * (1 + mean)
    below = int(np.log(last / _LOWEST) / np.log(_RATIO))
    return last / _RATIO ** np.arange(below, -1, -1)
