"""The compiled core: NumPy arrays in and out. Invalid parameters give NaN."""

from .evaluate import quantity, solve
from .likelihood import curvatures, log_pmf, log_scale_scores, scores
from .mixture import mixture_scores, robust_scores
from .quantiles import quantile
from .ranked_score import ranked_score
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
    "mixture_scores",
    "positive_moments",
    "quantile",
    "quantity",
    "ranked_score",
    "robust_scores",
    "sample",
    "scores",
    "solve",
    "tail",
]
