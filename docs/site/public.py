"""The public names, and the rules for their docstrings. The site and the tests share both."""

import inspect

MODULES = [
    "cmpmu",
    "cmpmu.glm",
    "cmpmu.torch",
    "cmpmu.torch.pyro",
    "cmpmu.integrations.boosting",
    "cmpmu.integrations.gluonts",
    "cmpmu.integrations.pymc",
]
# These need libraries that have an environment of their own, so the site is built on stand-ins.
PINNED_MODULES = "cmpmu.integrations.gluonts", "cmpmu.integrations.pymc"
PINNED_LIBRARIES = ["bambi", "gluonts", "pymc", "pytensor"]
# All of numpydoc's checks, but that each docstring has a longer text, "See Also" and an example.
CHECKS = {"all", "ES01", "SA01", "EX01"}
# PyMC takes these from a class and calls them itself.
_HOOKS = {"rv_op", "support_point", "logp", "logcdf", "logccdf", "icdf"}


def public_names(module):
    """Return a module's own names. The regression models are listed once, under cmpmu."""
    if module.__name__ == "cmpmu":
        return [*module.__all__, "CMPMuRegressor"]
    if module.__name__ == "cmpmu.glm":
        return [name for name in module.__all__ if not name.endswith(("GLM", "GLMM"))]
    return list(module.__all__)


def _is_ours(member):
    """Whether this is a method or a property that cmpmu wrote, and not a library's own."""
    for holder in ("__func__", "fget", "func", "function", "wrapped"):
        member = getattr(member, holder, None) or member
    return inspect.isfunction(member) and member.__module__.startswith("cmpmu")


def public_members(owner):
    """Return the methods and properties of a class, or of a scipy distribution."""
    cls = owner if inspect.isclass(owner) else type(owner)
    hidden = _HOOKS if cls.__module__.startswith("cmpmu.integrations.pymc") else ()
    names = [name for name in dir(cls) if not name.startswith("_") and name not in hidden]
    return [name for name in names if _is_ours(inspect.getattr_static(cls, name))]
