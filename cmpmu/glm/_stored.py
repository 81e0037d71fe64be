"""What pickles need in order to open: their format, and the module names that they hold."""

import importlib
import sys

_MOVED = {
    "_analysis.exports": "._analysis.summary",
    "_analysis.influence": "._analysis.statsmodels_views",
    "_analysis.simulation": "._analysis.diagnostics",
    "_data.bars": "._data.syntax",
    "_exports": "._analysis.summary",
    "_families": "._fitting.families",
    "_formulas": "._data.formulas",
    "_prediction": "._analysis.intervals",
    "_problem": "._fitting.problem",
    "_summary": "._analysis.summary",
}


def register_stored_names() -> None:
    for name, place in _MOVED.items():
        sys.modules[f"{__package__}.{name}"] = importlib.import_module(place, __package__)
