"""Count regressions with a CMP-mu distribution, in the manner of statsmodels."""

from ._model import GLM, HurdleGLM, TruncatedGLM, ZeroInflatedGLM

__all__ = ["GLM", "HurdleGLM", "TruncatedGLM", "ZeroInflatedGLM"]
