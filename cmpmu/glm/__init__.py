"""Count regressions with a CMP-mu distribution, in the manner of statsmodels."""

from ._mixed_model import GLMM
from ._model import GLM, HurdleGLM, TruncatedGLM, ZeroInflatedGLM
from ._stored import register_stored_names

register_stored_names()

__all__ = ["GLM", "GLMM", "HurdleGLM", "TruncatedGLM", "ZeroInflatedGLM"]
