"""The compiled core: NumPy arrays in and out. Invalid parameters give NaN."""

from .evaluate import quantity, solve
from .likelihood import curvatures, log_pmf, log_scale_scores, scores
from .quantiles import quantile
from .sampling import sample
from .state import MAX_MU, Floats, State
from .summaries import classical_mean, positive_moments
from .tails import log_complement, log_tails, tail

__all__ = [
    "MAX_MU",
    "Floats",
    "State",
    "classical_mean",
    "curvatures",
    "log_complement",
    "log_pmf",
    "log_scale_scores",
    "log_tails",
    "positive_moments",
    "quantile",
    "quantity",
    "sample",
    "scores",
    "solve",
    "tail",
]
