"""An adapter's doctests need its library; the adapter's own tests report the skip."""

from importlib.util import find_spec

_OPTIONAL = {
    "gluonts": "integrations/gluonts.py",
    "bambi": "integrations/pymc",
    "triton": "torch/_kernel/functions.py",
}
collect_ignore = [f"cmpmu/{path}" for library, path in _OPTIONAL.items() if not find_spec(library)]
