"""A regression as plain arrays, and its predictors."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from statsmodels.genmod.families import links

from ..._core import Floats
from .._blocks import DISPERSION, MEAN, ZERO, Block, ones_block
from .._linalg.matrices import Layout, Matrix, column_ends, scale_rows, side_by_side
from .._linalg.roots import hat_diagonal
from .families import Plain

T = TypeVar("T")

_LEAST_MU = 1e-100  # keeps 1 / mu**2 finite while a coefficient runs off
MOST_LOG_NU = 100.0
_ROW_FIELDS = "y", "offset", "exposure", "weights", "fixed_nu"
_LINKS = {"log": links.Log, "identity": links.Identity, "sqrt": links.Sqrt}


def as_link(link: Any) -> links.Link:
    if isinstance(link, str) and link in _LINKS:
        link = _LINKS[link]
    if isinstance(link, type) and issubclass(link, links.Link):
        link = link()
    if not isinstance(link, links.Link):
        raise ValueError(f"link must be one of {list(_LINKS)} or a statsmodels link, not {link!r}")
    return link


def add(a: Any, b: Any) -> Any:
    """Add two numbers or matrices, or two tuples of them."""
    return tuple(map(add, a, b)) if isinstance(a, tuple) else a + b


class Curve(NamedTuple):
    """A row parameter, with its first two derivatives in its linear predictor."""

    value: Any
    slope: Any = 1.0
    bend: Any = 0.0


@dataclass(frozen=True)
class Problem:
    """Blocks are keyed by MEAN, DISPERSION and ZERO; the parameters follow in that order.

    With no DISPERSION block, nu is `fixed_nu`, one value or one for each row. A constant nu is a
    block of ones, with no link.

    A fit reaches the rows only through `gather`, `total` and `changed`, so that they can also be
    on other machines. The functions that it passes must not hold the whole problem.
    """

    y: Floats
    blocks: dict[int, Block]
    family: Plain = field(default_factory=Plain)
    link: links.Link = field(default_factory=links.Log)
    offset: Floats | None = None
    exposure: Floats | None = None
    weights: Floats | None = None
    fixed_nu: Any = None
    has_constant_nu: bool = False
    penalty: Floats | None = None  # takes sum(penalty * beta**2) / 2 off the log-likelihood
    shifts: dict[int, Floats] = field(default_factory=dict)  # offsets of the other predictors

    is_in_memory = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"shifts": {}} | state)  # a stored prediction may lack them

    @cached_property
    def slices(self) -> dict[int, slice]:
        ends = accumulate((block.matrix.shape[1] for block in self.blocks.values()), initial=0)
        return {kind: slice(*pair) for kind, pair in zip(self.blocks, pairwise(ends), strict=True)}

    @property
    def names(self) -> list[str]:
        return [name for block in self.blocks.values() for name in block.names]

    @property
    def has_log_link(self) -> bool:
        return type(self.link) is links.Log

    @property
    def row_weights(self) -> Floats:
        return np.broadcast_to(1.0, self.y.shape) if self.weights is None else self.weights

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(block.matrix for block in self.blocks.values())

    @property
    def size(self) -> int:
        return len(self.y)

    @cached_property
    def total_weight(self) -> float:
        return float(self.size if self.weights is None else self.weights.sum())

    @property
    def mean_weight(self) -> float:
        return self.total_weight / self.size

    @property
    def is_known_to_have_an_intercept(self) -> bool:
        """Without a pass over the rows."""
        return False

    @property
    def largest_count(self) -> float:
        """Among the rows that have weight."""
        return float((self.y if self.weights is None else self.y[self.weights > 0]).max(initial=0))

    @cached_property
    def reach(self) -> Floats:
        """The largest size of a value in each parameter's column."""

        def reach_of(rows: Problem) -> Floats:
            return abs(np.hstack([column_ends(b.matrix) for b in rows.blocks.values()])).max(axis=0)

        return self.total(reach_of, np.maximum)

    @property
    def log_offset(self) -> Floats:
        """The offset with the log of the exposure, as the log link takes them."""
        offset = np.zeros_like(self.y) if self.offset is None else self.offset
        return offset if self.exposure is None else offset + np.log(self.exposure)

    def require_a_count(self) -> None:
        if not self.largest_count:
            raise ValueError("all counts are zero, so the mean is 0 and there is nothing to fit")

    def rows(self, chosen: Any) -> Self:
        """Return the problem on a slice or a mask of the rows."""
        blocks = {
            kind: Block(block.matrix[chosen], block.names) for kind, block in self.blocks.items()
        }
        shifts = {kind: shift[chosen] for kind, shift in self.shifts.items()}
        columns = {name: getattr(self, name) for name in _ROW_FIELDS}
        by_row = {name: values[chosen] for name, values in columns.items() if np.ndim(values)}
        return replace(self, blocks=blocks, shifts=shifts, **by_row)

    def weighted_rows(self) -> Self:
        """Drop the rows of weight 0."""
        return self if self.weights is None or self.weights.all() else self.rows(self.weights > 0)

    def chunks(self, size: int | None = None) -> Iterator[Self]:
        """Yield the problem a few rows at a time, so that temporaries stay small."""
        size = size or self.layout.chunk_rows
        for start in range(0, len(self.y), size):
            yield self if len(self.y) <= size else self.rows(slice(start, start + size))

    def gather(self, function: Callable[["Problem"], T], combine: Callable[[T, T], T]) -> T:
        """Apply a function to each partition of the rows. In memory there is one."""
        return function(self)

    def total(self, function: Callable[["Problem"], T], combine: Callable[[T, T], T] = add) -> T:
        """Apply a function to each chunk, and combine the results in the order of the rows."""
        return self.gather(lambda rows: reduce(combine, map(function, rows.chunks())), combine)

    def changed(self, function: Callable[[Any], Any]) -> Self:
        """Apply a function from problems to problems that keeps the rows, and treats each alone."""
        return function(self)

    def held(self) -> Self:
        """Keep what `changed` has made so far, if there is room, so that no pass makes it again."""
        return self

    def watched(self) -> AbstractContextManager[Any]:
        """Return a context within which slow passes over the rows show their progress."""
        return nullcontext()

    def with_block(self, kind: int, block: Block | None, **changes: Any) -> Self:
        def change(rows: Problem) -> Problem:
            blocks = {k: b for k, b in (rows.blocks | {kind: block}).items() if b is not None}
            return replace(rows, blocks=blocks, **changes)

        return self.changed(change)

    def with_ones(self, kind: int, name: str = "", **changes: Any) -> Self:
        """Put a constant in the place of one block."""
        return self.changed(lambda r: r.with_block(kind, ones_block(r.size, name), **changes))

    def with_fixed_nu(self, nu: Any) -> Self:
        return self.with_block(DISPERSION, None, fixed_nu=nu, has_constant_nu=False)

    def shifted(self, kind: int, shift: Floats) -> Self:
        """Add a known part to one linear predictor."""
        if kind == MEAN:
            return replace(self, offset=shift if self.offset is None else self.offset + shift)
        return replace(self, shifts=self.shifts | {kind: self.shifts.get(kind, 0.0) + shift})

    def predictor(self, kind: int, params: Floats) -> Floats:
        linear = self.blocks[kind].matrix @ params[self.slices[kind]]
        shift = self.offset if kind == MEAN else self.shifts.get(kind)
        return linear if shift is None else linear + shift

    def mean_curve(self, linear: Floats) -> Curve:
        if self.has_log_link:
            mu = np.exp(linear) if self.exposure is None else np.exp(linear) * self.exposure
            mu = np.maximum(mu, _LEAST_MU)
            return Curve(mu, mu, mu)
        scale = 1.0 if self.exposure is None else self.exposure
        link = self.link
        mu, slope, bend = (
            scale * f(linear) for f in (link.inverse, link.inverse_deriv, link.inverse_deriv2)
        )
        return Curve(np.where(mu < 0, np.nan, np.maximum(mu, _LEAST_MU)), slope, bend)

    def curves(self, params: Floats) -> list[Curve]:
        """Return mu, nu and the zero part's logit (None where there is none)."""
        if DISPERSION not in self.blocks:
            nu = Curve(self.fixed_nu)
        elif self.has_constant_nu:
            nu = Curve(params[self.slices[DISPERSION]].item())
        else:
            nu = Curve(*[np.exp(np.minimum(self.predictor(DISPERSION, params), MOST_LOG_NU))] * 3)
        logit = Curve(self.predictor(ZERO, params) if ZERO in self.blocks else None)
        return [self.mean_curve(self.predictor(MEAN, params)), nu, logit]

    def row_parameters(self, params: Floats) -> list[Any]:
        return [curve.value for curve in self.curves(params)]

    def mean(self, params: Floats) -> tuple[Floats, dict[int, Floats]]:
        """Return the mean of the counts, and its derivative in each linear predictor."""
        curves = self.curves(params)
        factor, log_slopes = self.family.mean_factor(*(curve.value for curve in curves))
        mean = curves[MEAN].value * factor
        slopes = {kind: mean * log_slopes[kind] * curves[kind].slope for kind in self.blocks}
        slopes[MEAN] = slopes[MEAN] + factor * curves[MEAN].slope
        return mean, slopes

    def mean_weights(self, params: Floats) -> Floats:
        """Return each row's expected information for the mean's linear predictor."""
        curves = self.curves(params)
        information = self.family.mean_information(*(curve.value for curve in curves))
        return self.row_weights * information * curves[MEAN].slope ** 2

    def leverage(self, params: Floats) -> Floats:
        return hat_diagonal(self.blocks[MEAN].matrix, self.mean_weights(params))

    def jacobian(self, slopes: Any) -> Matrix:
        """Turn each row's derivatives in the linear predictors into ones in the parameters."""
        return side_by_side([scale_rows(b.matrix, slopes[kind]) for kind, b in self.blocks.items()])

    def summed_jacobian(self, slopes: Any, weights: Floats | float = 1.0) -> Floats:
        """Return the weighted sum of the rows of `jacobian`."""
        return np.concatenate([(weights * slopes[k]) @ b.matrix for k, b in self.blocks.items()])
