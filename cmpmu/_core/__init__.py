"""The compiled core: NumPy arrays in and out. Invalid parameters give NaN."""

from .evaluate import solve
from .likelihood import curvatures, log_pmf, scores
from .quantiles import quantile
from .sampling import sample
from .state import MAX_MU, Floats, State
from .tails import tail

__all__ = ["MAX_MU", "Floats", "State", "curvatures", "log_pmf", "quantile", "sample", "scores", "solve", "tail"]
