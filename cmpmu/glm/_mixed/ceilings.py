"""The values at which a rising nu pauses, in a model with a serial effect.

A serial effect can hold all of the counts' spread. The likelihood then only rises with nu, towards
a limit. On the way it grows a kink at each whole mean, which spoils the gradient of any rule of
integration. So nu passes one ceiling at a time, and only while that is worth while.
"""

import numpy as np

from ..._core import Floats
from .._fitting.problem import Problem

# The last ceiling, over 1 + mean. There the variance of a count of average size, averaged over
# means near it, is within 4% of the least possible.
_SHARPEST = 10.0
# Between one ceiling and the next: about the step that a climb takes towards the limit.
_RATIO = 2.5
# No count's likelihood has kinks below this nu, however small its mean.
_LOWEST = 3.0
# A gain in log-likelihood that is too small to change a test or a choice by AIC.
NEGLIGIBLE_GAIN = 0.02


def nu_ceilings(problem: Problem) -> Floats:
    """Return them in rising order."""
    mean = np.average(problem.rough_counts, weights=problem.row_weights)
    last = _SHARPEST * (1 + mean)
    below = int(np.log(last / _LOWEST) / np.log(_RATIO))
    return last / _RATIO ** np.arange(below, -1, -1)
