"""The mean-parametrized Conway-Maxwell-Poisson distribution, for scipy, statsmodels and torch."""

import importlib
from typing import TYPE_CHECKING

from ._checks import BoundaryWarning
from .dist._cmp_mu import cmp_mu
from .dist._conversions import log_normalizer, log_rate, mean_from_log_rate, nu_from_variance
from .dist._derivatives import information, scores
from .dist._zero_modified import truncated_cmp_mu, zi_cmp_mu

if TYPE_CHECKING:
    from . import torch as torch
    from .glm import GLM, GLMM, HurdleGLM, TruncatedGLM, ZeroInflatedGLM
    from .glm._estimator import CMPMuRegressor as CMPMuRegressor

__version__ = "0.3.0"

# CMPMuRegressor is left out so that a star import works without scikit-learn.
__all__ = [
    "GLM",
    "GLMM",
    "BoundaryWarning",
    "HurdleGLM",
    "TruncatedGLM",
    "ZeroInflatedGLM",
    "cmp_mu",
    "information",
    "log_normalizer",
    "log_rate",
    "mean_from_log_rate",
    "nu_from_variance",
    "scores",
    "truncated_cmp_mu",
    "zi_cmp_mu",
]

# These load statsmodels or scikit-learn, so they wait for their first use.
_LAZY = {
    **dict.fromkeys(["GLM", "GLMM", "HurdleGLM", "TruncatedGLM", "ZeroInflatedGLM"], ".glm"),
    "CMPMuRegressor": ".glm._estimator",
}


if not TYPE_CHECKING:  # a type checker that saw this would accept any name

    def __getattr__(name: str) -> object:
        if name in _LAZY:
            return getattr(importlib.import_module(_LAZY[name], __name__), name)
        if name == "torch":
            return importlib.import_module(".torch", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
