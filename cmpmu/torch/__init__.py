"""CMP-mu for PyTorch: distributions, an output layer, a loss, scores and a trainer."""

try:
    import torch as _torch  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    raise ModuleNotFoundError(
        "cmpmu.torch needs PyTorch 2.6 or later, which is not installed: run 'pip install torch'. "
        "The rest of cmpmu works without it",
        name="torch",
    ) from None

from ._distribution import CMPMu
from ._functions import log_rate, rate
from ._head import CMPMuHead
from ._loss import CMPMuNLLLoss, cmp_mu_nll_loss, nll_loss
from ._mixture import MixtureCMPMu
from ._scores import randomized_pit, ranked_probability_score
from ._trainer import History, fit
from ._zero_modified import HurdleCMPMu, TruncatedCMPMu, ZeroInflatedCMPMu

__all__ = [
    "CMPMu",
    "CMPMuHead",
    "CMPMuNLLLoss",
    "History",
    "HurdleCMPMu",
    "MixtureCMPMu",
    "TruncatedCMPMu",
    "ZeroInflatedCMPMu",
    "cmp_mu_nll_loss",
    "fit",
    "log_rate",
    "nll_loss",
    "randomized_pit",
    "ranked_probability_score",
    "rate",
]
