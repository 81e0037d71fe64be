"""An adapter's doctests need its library; the adapter's own tests report the skip."""

from importlib.util import find_spec

_ADAPTERS = {"gluonts": "gluonts.py", "bambi": "pymc"}
collect_ignore = [
    f"cmpmu/integrations/{path}" for library, path in _ADAPTERS.items() if not find_spec(library)
]
