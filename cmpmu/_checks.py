"""Input checks and the warning that the distributions and the regressions share."""

import inspect
import warnings
from typing import Any

import numpy as np

from ._core import MAX_MU, Floats
from ._numerals import cure_for

BLANK_UPPER = (
    "A blank upper means neither an exact count nor an open end: fill it with the count where "
    "that is exact, and with inf for 'or more'"
)


class RefusalError(ValueError):
    """An input or a model that we turn down on purpose, with a message that gives the cause.

    Code that can go on after a refusal catches this class. A plain ValueError, such as NumPy's
    for shapes that do not broadcast, is a fault and must not be hidden.
    """


class BoundaryWarning(UserWarning):
    """An estimate lies on the edge of its range, where the usual inference does not hold.

    Examples
    --------
    >>> import warnings
    >>> from cmpmu import BoundaryWarning, cmp_mu
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", BoundaryWarning)
    ...     cmp_mu.fit([3, 4, 4, 3])
    (3.5, inf)
    """


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called this package, since Python shows a warning once for each."""
    frame, depth, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("cmpmu."):
            outermost = depth
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=outermost + 1)


def listed(names: list[str], most: int = 20) -> str:
    """Return a list of names for a message."""
    return f"{names[:most]} and {len(names) - most:,} more" if len(names) > most else str(names)


def as_floats(values: Any, name: str) -> Floats:
    """Return real numbers as a float array, with NaN for masked entries."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex numbers have no order")
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(np.float64), np.nan)
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise RefusalError(f"{name} must hold real numbers: {error}{text_cure(values)}") from None


def text_cure(values: Any) -> str:
    """Return a sentence on the text among values that could not be read as numbers, or ""."""
    if isinstance(values, (list, tuple)):  # it may be too ragged for an array
        return cure_for(values)
    may_hold_text = getattr(getattr(values, "dtype", None), "kind", None) in ("O", "U")
    return cure_for(np.asarray(values).flat) if may_hold_text else ""


def require(
    is_valid: np.ndarray, values: Floats, name: str, demand: str, labels: Any = None
) -> None:
    """Raise an error that names the first row that is not valid."""
    if not is_valid.all():
        row = int(np.argmin(is_valid))
        label = row if labels is None else labels[row : row + 1].tolist()[0]
        raise RefusalError(f"{name} must be {demand}, but row {label!r} has {float(values[row])!r}")


def require_counts(values: Floats, name: str, labels: Any = None) -> None:
    is_count = (values >= 0) & (values <= MAX_MU) & (values == np.floor(values))
    require(is_count, values, name, f"counts (whole numbers from 0 to {MAX_MU:g})", labels)


def require_weights(values: Floats, name: str, labels: Any = None) -> None:
    require((values >= 0) & (values < np.inf), values, name, "finite and at least 0", labels)
    if not values.any():
        raise RefusalError(f"{name} are all zero: no data is left")


def require_upper(
    upper: Floats, counts: Floats, name: str = "upper", labels: Any = None, may_be_nan: bool = True
) -> None:
    """Refuse an upper limit that is fractional or below its count."""
    is_bad = (upper < counts) | (
        upper > np.floor(upper) if may_be_nan else upper != np.floor(upper)
    )
    if is_bad.any():
        place = tuple(int(j) for j in np.unravel_index(np.argmax(is_bad), is_bad.shape))
        row = place if len(place) > 1 else sum(place)
        label = row if labels is None else labels[place[0] : place[0] + 1].tolist()[0]
        limit, count = (np.broadcast_to(a, is_bad.shape)[place] for a in (upper, counts))
        cure = f". {BLANK_UPPER}" if np.isnan(limit) else ""
        raise RefusalError(
            f"{name} must be a whole number that is at least the count, or inf, but row {label!r} "
            f"has {limit:.16g} beside a count of {count:.16g}{cure}"
        )
