"""Count regressions with a CMP-mu distribution, in the manner of statsmodels."""

from ._analysis.diagnostics import SimulationTest
from ._analysis.likelihood_ratio import LRTest
from ._analysis.means import MarginalMeans
from ._analysis.prediction import Prediction
from ._analysis.statsmodels_views import Influence, Margins
from ._analysis.summary import Summary, Summary2, SummaryTable
from ._glm import GLM, GLMResults, HurdleGLM, TruncatedGLM, ZeroInflatedGLM
from ._glmm import GLMM
from ._glmm_results import GLMMResults
from ._migration import register_old_names

__all__ = [
    "GLM",
    "GLMM",
    "GLMMResults",
    "GLMResults",
    "HurdleGLM",
    "Influence",
    "LRTest",
    "MarginalMeans",
    "Margins",
    "Prediction",
    "SimulationTest",
    "Summary",
    "Summary2",
    "SummaryTable",
    "TruncatedGLM",
    "ZeroInflatedGLM",
]

for _name in __all__:  # pickles then name this module, so that the private ones can move
    globals()[_name].__module__ = __name__
register_old_names()
