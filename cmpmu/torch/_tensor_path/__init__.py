"""The core once more, as tensor operations, for devices that Numba cannot reach.

Each module mirrors the one of the same name in `cmpmu._core`, where the method is explained.
Branches become `torch.where`, and loops run a fixed number of times. float32 takes the split as
far as first derivatives; the rest takes the direct solver.
"""

from .evaluate import derivatives, query

__all__ = ["derivatives", "query"]
