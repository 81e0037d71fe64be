"""Vectors of `LANES` numbers for kernels, since Numba seldom vectorises a loop by itself.

They have Python's operators, and mix with scalars. The functions take scalars too, and round them
alike. A lane never affects another, so a branch on `any_lane` may only skip work.
"""

from .functions import (
    any_lane,
    at_least,
    at_most,
    floor,
    fma,
    polynomial,
    reinterpret,
    spread,
    sqrt,
    total,
    where,
)
from .memory import gather, load, scatter, store
from .vector import LANES, Lanes, padded

__all__ = [
    "LANES",
    "Lanes",
    "any_lane",
    "at_least",
    "at_most",
    "floor",
    "fma",
    "gather",
    "load",
    "padded",
    "polynomial",
    "reinterpret",
    "scatter",
    "spread",
    "sqrt",
    "store",
    "total",
    "where",
]
