"""The options of `fit`, checked. They are those of statsmodels' count models."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import pandas as pd
from statsmodels.stats.sandwich_covariance import kernel_dict

from .._core import Floats
from .._frames import is_dask
from ._fitting.covariance import Clusters, Codes, Sandwich
from ._fitting.problem import Problem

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


def refuse_unknown(options: dict[str, Any], where: str, is_mixed: bool = False) -> None:
    refused = _REFUSED_IF_MIXED if is_mixed else _REFUSED
    for name, value in options.items():
        if name not in refused:
            raise TypeError(f"{where} has no argument {name!r}")
        if value is not None and not (isinstance(value, str) and value == _ALREADY_SO.get(name)):
            raise ValueError(f"{name} has no meaning here: {refused[name]}")


def check_solver_options(maxiter: int, options: dict[str, Any], is_mixed: bool = False) -> None:
    if maxiter < 0:
        raise ValueError(f"maxiter must be at least 0, not {maxiter}")
    if str(options.get("method", "newton")).lower() not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}, not {options['method']!r}")
    for name in options.keys() & _TOLERANCES:
        if not options[name] >= 0:
            raise ValueError(f"{name} must be at least 0, not {options[name]!r}")
    known = "method", *_TOLERANCES, *_IDLE
    refuse_unknown({name: v for name, v in options.items() if name not in known}, "fit", is_mixed)


def _as_columns(groups: Any) -> list[Any]:
    is_dask_frame = is_dask(groups) and groups.ndim == 2 and hasattr(groups, "columns")
    if isinstance(groups, pd.DataFrame) or is_dask_frame:
        return [column for _, column in groups.items()]
    if is_dask(groups):
        return list(groups.T) if groups.ndim == 2 else [groups]
    is_short = isinstance(groups, (list, tuple)) and 0 < len(groups) <= 3  # so it lists no rows
    if is_short and all(
        isinstance(part, str) or is_dask(part) or np.size(part) > 3 for part in groups
    ):
        return list(groups)
    return list(np.asarray(groups, dtype=object).T) if np.ndim(groups) == 2 else [groups]


class GroupReader(Protocol):
    """Reads labels that go with a model's rows."""

    def clusters(self, columns: list[Any]) -> tuple[Clusters, ...]:
        """Return the clusters of one column; or of two, and then their cells."""

    def codes(self, labels: Any, name: str) -> np.ndarray:
        """Number the labels of the rows that have weight; times in their own order."""


def require_groups(name: str, missing: int, distinct: int) -> None:
    if missing:
        raise ValueError(f"{name} is missing in {missing} of the rows that are fitted")
    if distinct < 2:
        raise ValueError(
            f"{name} must hold at least two {'times' if name == 'time' else 'clusters'}"
        )


class GroupsInMemory:
    def __init__(self, per_row: Callable[[Any, str], np.ndarray], weights: Floats) -> None:
        self.per_row, self.has_weight = per_row, weights > 0

    def codes(self, labels: Any, name: str) -> np.ndarray:
        fitted = self.per_row(labels, name)[self.has_weight]
        codes, levels = pd.factorize(fitted, sort=name == "time")
        require_groups(name, (codes < 0).sum(), len(levels))
        return codes

    def clusters(self, columns: list[Any]) -> tuple[Clusters, ...]:
        ways = [self.codes(labels, "groups") for labels in columns]
        if len(ways) == 2:
            ways.append(np.unique(np.column_stack(ways), axis=0, return_inverse=True)[1].ravel())
        return tuple(map(Codes, ways))


def _read_groups(
    kind: str, options: dict[str, Any], reader: GroupReader
) -> tuple[dict[str, Any], int | None]:
    """Return the sandwich's clusters or times, and the number of independent units."""
    wanted = [name for name in ("groups", "time") if name in _COV_TYPES[kind][1]]
    given = [name for name in wanted if options.get(name) is not None]
    if not wanted:
        return {}, None
    if not given:
        raise ValueError(f"cov_type={kind!r} needs cov_kwds={{{wanted[0]!r}: ...}}")
    columns = _as_columns(options[given[0]])
    if len(columns) > (2 if kind == "cluster" else 1):
        raise ValueError(f"{given[0]} has {len(columns)} columns, too many for cov_type={kind!r}")
    if kind == "cluster":
        clusters = reader.clusters(columns)
        return {"clusters": clusters}, min(way.count for way in clusters)
    codes = reader.codes(columns[0], given[0])
    steps = np.diff(codes)
    panels = np.cumsum(np.r_[0, steps != 0 if given[0] == "groups" else steps < 0])
    if given[0] == "groups" and panels[-1] > codes.max():
        raise ValueError("cov_type='hac-panel' needs the rows sorted by groups, and then by time")
    units = int(panels[-1]) + 1
    return {"times": panels if kind == "hac-panel" else codes}, units if units > 1 else None


def _read_lags(kind: str, options: dict[str, Any], rows: int) -> dict[str, Any]:
    if "maxlags" not in options:
        raise ValueError(f"cov_type={kind!r} needs cov_kwds={{'maxlags': ...}}")
    lags = options["maxlags"]
    is_automatic = lags is None and kind != "hac-panel"
    if not (is_automatic or (isinstance(lags, (int, np.integer)) and 0 <= lags < rows)):
        raise ValueError(f"maxlags must be a whole number from 0 to {rows - 1}, not {lags!r}")
    kernel = options.get("kernel", options.get("weights_func", "bartlett"))
    if not callable(kernel) and kernel not in kernel_dict:
        raise ValueError(f"kernel must be a function or one of {list(kernel_dict)}, not {kernel!r}")
    return {"maxlags": lags, "kernel": kernel if callable(kernel) else kernel_dict[kernel]}


def read_sandwich(
    cov_type: str,
    cov_kwds: dict[str, Any] | None,
    reader: GroupReader,
    problem: Problem,
) -> tuple[Sandwich | None, int | None]:
    """Return the robust covariance asked for, and the number of clusters for t and F tests."""
    names = {name.lower(): name for name in ("nonrobust", *_COV_TYPES)}
    kind, options = names.get(str(cov_type).lower().replace("nw-", "hac-")), dict(cov_kwds or {})
    if kind is None:
        raise ValueError(f"cov_type must be one of {list(names.values())}, not {cov_type!r}")
    correction, own = _COV_TYPES.get(kind, (None, ()))
    allowed = set() if kind == "nonrobust" else {*own, "use_correction", "scaling_factor"}
    if unknown := options.keys() - allowed:
        raise ValueError(f"cov_kwds {sorted(unknown)} do not apply to cov_type={cov_type!r}")
    if kind == "nonrobust":
        return None, None
    scaling = 1.0 if options.get("scaling_factor") is None else options["scaling_factor"]
    if not 0 < scaling < np.inf:
        raise ValueError(f"scaling_factor must be finite and above 0, not {scaling!r}")
    correction = options.get("use_correction", correction)
    needs_leverage = correction and kind in ("HC2", "HC3")
    if not problem.is_in_memory and ("maxlags" in own or needs_leverage):
        raise ValueError(f"cov_type={kind!r} is not offered for Dask data: use 'HC0' or 'cluster'")
    lags = _read_lags(kind, options, problem.size) if "maxlags" in own else {}
    if lags and (problem.row_weights != 1).any():
        raise ValueError(f"cov_type={kind!r} needs one row for each time, so no freq_weights")
    groups, clusters = _read_groups(kind, options, reader)
    sandwich = Sandwich(kind, correction, scaling_factor=scaling, **groups, **lags)
    return sandwich, None if options.get("df_correction") is False else clusters
