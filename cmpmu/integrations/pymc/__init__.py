"""Distributions for PyMC, and a family for Bambi."""

from ..._extras import needs_extra

with needs_extra("pymc", __name__):
    from . import _truncated  # noqa: F401  (it registers itself with PyMC)
    from ._bambi import bambi_family
    from ._distribution import CMPMu
    from ._zero_modified import HurdleCMPMu, ZeroInflatedCMPMu

__all__ = ["CMPMu", "HurdleCMPMu", "ZeroInflatedCMPMu", "bambi_family"]
