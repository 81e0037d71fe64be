"""The arguments of the models and their results: their types, and their checks."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, Literal, Protocol, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.sandwich_covariance import kernel_dict

from .._checks import RefusalError
from .._frames import is_dask
from ._fitting.covariance import Sandwich
from ._fitting.problem import Problem
from ._rows import Rows


class Link(Protocol):
    """What a statsmodels link offers."""

    def inverse(self, z: Any, /) -> Any: ...


# Results have labels if the input had them. Without, each of these is a NumPy array.
Vector: TypeAlias = pd.Series | Any
Table: TypeAlias = pd.DataFrame | Any
DataLike: TypeAlias = Any  # a frame of any library, a dict, a matrix, or a Dask collection
Column: TypeAlias = ArrayLike | str | None  # a string is the name of a column of the data
RandomState: TypeAlias = int | np.random.Generator | np.random.RandomState | None
Missing: TypeAlias = Literal["drop", "raise", "none"]
LinkLike: TypeAlias = Literal["log", "identity", "sqrt"] | Link | type[Link]
Hypothesis: TypeAlias = str | ArrayLike | tuple[ArrayLike, ArrayLike]
IntervalMethod: TypeAlias = Literal["wald", "profile"]
Alternative: TypeAlias = Literal["two-sided", "greater", "less"]
Function = TypeVar("Function", bound=Callable[..., Any])

_LAGGED = "maxlags", "kernel", "weights_func"
_COV_TYPES: dict[str, tuple[Any, tuple[str, ...]]] = {  # the default correction, and more options
    **dict.fromkeys(["HC0", "HC1", "HC2", "HC3"], (False, ())),
    "cluster": (True, ("groups", "df_correction")),
    "HAC": (False, _LAGGED),
    "hac-panel": ("hac", (*_LAGGED, "groups", "time", "df_correction")),
    "hac-groupsum": ("cluster", (*_LAGGED, "time", "df_correction")),
}
_METHODS = (
    "irls",
    "newton",
    "nm",
    "bfgs",
    "lbfgs",
    "powell",
    "cg",
    "ncg",
    "basinhopping",
    "minimize",
)
# One solver serves every method, and always runs to the last digits: these change nothing.
_TOLERANCES = "tol", "atol", "rtol", "gtol", "xtol", "ftol", "pgtol"
_IDLE = "disp", "full_output", "skip_hessian", "tol_criterion", "max_start_irls", "maxfun"
_REFUSED = {
    "inflation": "the zero part is a logit model",
    "scale": "nu is this model's dispersion. For other standard errors, use cov_type='HC0'",
    "var_weights": "use exposure= for rates, freq_weights= for repeated rows, or formula_nu= for "
    "a variance that differs between rows",
    "family": "it is CMP-mu. Leave it out, choose link= if need be, and pass nu=1 for Poisson",
}
_REFUSED_IF_MIXED = _REFUSED | {
    "scale": "nu is this model's dispersion",
    "family": "it is CMP-mu. Leave it out, pass nu=1 for Poisson, and zeros= for extra zeros",
    "link": "a mixed model has the log link",
    "cov_type": "a mixed model's standard errors already allow for its groups",
}
_ALREADY_SO = {"inflation": "logit", "link": "log", "cov_type": "nonrobust"}


def require_effects(effects: str, choices: tuple[str, ...]) -> None:
    if effects not in choices:
        raise RefusalError(f"effects must be one of {choices} here, not {effects!r}")


def _check_idle(name: str, value: Any) -> None:
    if name == "method" and str(value).upper() == "REML":
        raise RefusalError(
            "in place of method='REML', pass reml=True. Smooths use REML in any case"
        )
    if name == "method" and str(value).lower() not in _METHODS:
        raise RefusalError(f"method must be one of {_METHODS}, not {value!r}")
    if name in _TOLERANCES and not value >= 0:
        raise RefusalError(f"{name} must be at least 0, not {value!r}")


def with_advice(function: Function) -> Function:
    """Answer statsmodels' arguments that a function lacks: say what to use, or else drop them."""
    own, where = (
        inspect.signature(function).parameters,
        function.__qualname__.removesuffix(".__init__"),
    )
    idle = ("method", *_TOLERANCES, *_IDLE) if "maxiter" in own else ()
    refused = _REFUSED_IF_MIXED if where.startswith("GLMM") else _REFUSED
    hint = ": pass new data first, or as exog" if "transform" in own else ""

    @wraps(function)
    def advised(*arguments: Any, **options: Any) -> Any:
        for name in [name for name in options if name in idle or name not in own]:
            value = options.pop(name)
            if name in idle:
                _check_idle(name, value)
            elif hint or name not in refused:
                raise TypeError(f"{where} has no argument {name!r}{hint}")
            elif not (value is None or (isinstance(value, str) and value == _ALREADY_SO.get(name))):
                raise RefusalError(f"{name} has no meaning here: {refused[name]}")
        return function(*arguments, **options)

    return cast(Function, advised)


def _as_columns(groups: Any) -> list[Any]:
    """Split labels into their columns, without reading them: they may be lazy."""
    # So few items cannot be the rows' labels.
    is_short = isinstance(groups, (list, tuple)) and 0 < len(groups) <= 3
    if is_short and all(isinstance(p, str) or is_dask(p) or np.size(p) > 3 for p in groups):
        return list(groups)
    if np.ndim(groups) != 2:
        return [groups]
    if hasattr(groups, "items"):
        return [column for _, column in groups.items()]
    return list((groups if is_dask(groups) else np.asarray(groups, dtype=object)).T)


def _read_groups(
    kind: str, options: dict[str, Any], rows: Rows
) -> tuple[dict[str, Any], int | None]:
    """Return the sandwich's clusters or times, and the number of independent units."""
    wanted = [name for name in ("groups", "time") if name in _COV_TYPES[kind][1]]
    given = [name for name in wanted if options.get(name) is not None]
    if not wanted:
        return {}, None
    if not given:
        raise RefusalError(f"cov_type={kind!r} needs cov_kwds={{{wanted[0]!r}: ...}}")
    columns = _as_columns(options[given[0]])
    if len(columns) > (2 if kind == "cluster" else 1):
        raise RefusalError(f"{given[0]} has {len(columns)} columns, too many for cov_type={kind!r}")
    if kind == "cluster":
        clusters = rows.clusters(columns)
        return {"clusters": clusters}, min(way.count for way in clusters)
    codes = rows.codes(columns[0], given[0])
    steps = np.diff(codes)
    panels = np.cumsum(np.r_[0, steps != 0 if given[0] == "groups" else steps < 0])
    if given[0] == "groups" and panels[-1] > codes.max():
        raise RefusalError("cov_type='hac-panel' needs the rows sorted by groups, and then by time")
    units = int(panels[-1]) + 1
    return {"times": panels if kind == "hac-panel" else codes}, units if units > 1 else None


def _read_lags(kind: str, options: dict[str, Any], rows: int) -> dict[str, Any]:
    if "maxlags" not in options:
        raise RefusalError(f"cov_type={kind!r} needs cov_kwds={{'maxlags': ...}}")
    lags = options["maxlags"]
    is_automatic = lags is None and kind != "hac-panel"
    if not (is_automatic or (isinstance(lags, (int, np.integer)) and 0 <= lags < rows)):
        raise RefusalError(f"maxlags must be a whole number from 0 to {rows - 1}, not {lags!r}")
    kernel = options.get("kernel", options.get("weights_func", "bartlett"))
    if not callable(kernel) and kernel not in kernel_dict:
        raise RefusalError(
            f"kernel must be a function or one of {list(kernel_dict)}, not {kernel!r}"
        )
    return {"maxlags": lags, "kernel": kernel if callable(kernel) else kernel_dict[kernel]}


def read_sandwich(
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    rows: Rows,
    problem: Problem,
) -> tuple[Sandwich | None, int | None]:
    """Return the robust covariance asked for, and the number of clusters for t and F tests."""
    names = {name.lower(): name for name in ("nonrobust", *_COV_TYPES)}
    kind, options = names.get(str(cov_type).lower().replace("nw-", "hac-")), dict(cov_kwds or {})
    if kind is None:
        raise RefusalError(f"cov_type must be one of {list(names.values())}, not {cov_type!r}")
    correction, own = _COV_TYPES.get(kind, (None, ()))
    allowed = set() if kind == "nonrobust" else {*own, "use_correction", "scaling_factor"}
    if unknown := options.keys() - allowed:
        raise RefusalError(f"cov_kwds {sorted(unknown)} do not apply to cov_type={cov_type!r}")
    if kind == "nonrobust":
        return None, None
    scaling = 1.0 if options.get("scaling_factor") is None else options["scaling_factor"]
    if not 0 < scaling < np.inf:
        raise RefusalError(f"scaling_factor must be finite and above 0, not {scaling!r}")
    correction = options.get("use_correction", correction)
    needs_leverage = correction and kind in ("HC2", "HC3")
    if "maxlags" in own or needs_leverage:
        problem.require_in_memory(f"cov_type={kind!r}", "use 'HC0' or 'cluster'")
    lags = _read_lags(kind, options, problem.size) if "maxlags" in own else {}
    if lags and (problem.row_weights != 1).any():
        raise RefusalError(f"cov_type={kind!r} needs one row for each time, so no freq_weights")
    groups, clusters = _read_groups(kind, options, rows)
    sandwich = Sandwich(kind, correction, scaling_factor=scaling, **groups, **lags)
    return sandwich, None if options.get("df_correction") is False else clusters
