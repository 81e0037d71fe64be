"""What pickles need in order to open: the module names that they hold."""

import importlib
import sys

_MOVED = {
    "_exports": "._analysis.exports",
    "_families": "._fitting.families",
    "_formulas": "._data.formulas",
    "_prediction": "._analysis.prediction",
    "_problem": "._fitting.problem",
    "_summary": "._analysis.summary",
}


def register_stored_names() -> None:
    for name, place in _MOVED.items():
        sys.modules[f"{__package__}.{name}"] = importlib.import_module(place, __package__)
