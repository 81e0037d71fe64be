"""The CMP-mu distribution for PyTorch: distributions, an output layer, a loss and a trainer."""

from ._distribution import CMPMu
from ._functions import log_rate, rate
from ._head import CMPMuHead
from ._loss import CMPMuNLLLoss, cmp_mu_nll_loss
from ._trainer import History, fit
from ._zero_modified import HurdleCMPMu, TruncatedCMPMu, ZeroInflatedCMPMu

__all__ = [
    "CMPMu",
    "CMPMuHead",
    "CMPMuNLLLoss",
    "History",
    "HurdleCMPMu",
    "TruncatedCMPMu",
    "ZeroInflatedCMPMu",
    "cmp_mu_nll_loss",
    "fit",
    "log_rate",
    "rate",
]
