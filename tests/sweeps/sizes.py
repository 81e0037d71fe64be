"""How many random cases a sweep draws: a few in `make test`, and many in `make sweep`."""

import os


def seeds(quick, large):
    """The seeds of a sweep. CMPMU_SWEEP_START moves them, to draw cases that were never tried."""
    first = int(os.environ.get("CMPMU_SWEEP_START", 0))
    count = large if os.environ.get("CMPMU_SWEEP") == "large" else quick
    return range(first, first + count)
