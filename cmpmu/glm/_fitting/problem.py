"""A regression as plain arrays, and its predictors."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from statsmodels.genmod.families import links

from ..._core import Floats
from ..._core.parallel import CHUNK
from .._blocks import DISPERSION, MEAN, ZERO, Block
from .families import Plain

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

    @property
    def log_offset(self) -> Floats:
        """The offset with the log of the exposure, as the log link takes them."""
        offset = np.zeros_like(self.y) if self.offset is None else self.offset
        return offset if self.exposure is None else offset + np.log(self.exposure)

    def require_a_count(self) -> None:
        if not (self.y * self.row_weights).any():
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

    def chunks(self, size: int = CHUNK) -> Iterator[Self]:
        """Yield the problem a few rows at a time, so that temporaries stay small."""
        for start in range(0, len(self.y), size):
            yield self if len(self.y) <= size else self.rows(slice(start, start + size))

    def with_block(self, kind: int, block: Block | None, **changes: Any) -> Self:
        blocks = {k: b for k, b in (self.blocks | {kind: block}).items() if b is not None}
        return replace(self, blocks=blocks, **changes)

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
        scaled = self.blocks[MEAN].matrix * np.sqrt(self.mean_weights(params))[:, None]
        return (np.linalg.qr(scaled)[0] ** 2).sum(axis=1)

    def jacobian(self, slopes: Any) -> Floats:
        """Turn each row's derivatives in the linear predictors into ones in the parameters."""
        return np.hstack(
            [block.matrix * slopes[kind][:, None] for kind, block in self.blocks.items()]
        )
