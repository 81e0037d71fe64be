"""A distribution for PyMC, and a family for Bambi."""

from ..._extras import needs_extra

with needs_extra("pymc", __name__):
    from . import _truncated  # noqa: F401  (it registers itself with PyMC)
    from ._bambi import bambi_family
    from ._distribution import CMPMu

__all__ = ["CMPMu", "bambi_family"]
