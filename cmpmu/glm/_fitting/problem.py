"""A regression as plain arrays, and its predictors."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from statsmodels.genmod.families import links

from ..._checks import RefusalError
from ..._core import Floats
from .._linalg.matrices import Layout, Matrix, column_ends, is_dense, scale_rows, side_by_side
from .._linalg.roots import hat_diagonal
from .._predictors import DISPERSION, MEAN, PART_NAMES, ZERO, Grouping, Predictor, Zeros
from .families import FAMILIES, Plain

T = TypeVar("T")

_LEAST_MU = 1e-100  # keeps 1 / mu**2 finite while a coefficient runs off
MOST_LOG_NU = 100.0
_MANY_ROWS = 50_000
_LOG, _IDENTITY, _LOGIT = links.Log(), links.Identity(), links.Logit()
_BY_ROW = "y", "upper", "exposure", "weights", "fixed_nu"
_LINKS = {"log": links.Log, "identity": links.Identity, "sqrt": links.Sqrt}


class NotOfferedError(RefusalError, NotImplementedError, AttributeError):
    """A result has no meaning for this model, or needs rows that are not at hand.

    statsmodels' summaries then leave it out, and `hasattr` answers False for a property.
    """


def as_link(link: Any) -> links.Link:
    if isinstance(link, str) and link in _LINKS:
        link = _LINKS[link]
    if isinstance(link, type) and issubclass(link, links.Link):
        link = link()
    if not isinstance(link, links.Link):
        raise RefusalError(
            f"link must be one of {list(_LINKS)} or a statsmodels link, not {link!r}"
        )
    return link


def add(a: Any, b: Any) -> Any:
    """Add two numbers or matrices, or two tuples of them."""
    return tuple(map(add, a, b)) if isinstance(a, tuple) else a + b


class Curve(NamedTuple):
    """A row parameter, with its first two derivatives in its linear predictor."""

    value: Any
    slope: Any = 1.0
    bend: Any = 0.0


def mean_curve(link: links.Link, linear: Floats, exposure: Floats | None) -> Curve:
    if type(link) is links.Log:
        mu = np.exp(linear) if exposure is None else np.exp(linear) * exposure
        mu = np.maximum(mu, _LEAST_MU)
        return Curve(mu, mu, mu)
    scale = 1.0 if exposure is None else exposure
    mu, slope, bend = (
        scale * f(linear) for f in (link.inverse, link.inverse_deriv, link.inverse_deriv2)
    )
    return Curve(np.where(mu < 0, np.nan, np.maximum(mu, _LEAST_MU)), slope, bend)


@dataclass(frozen=True)
class Problem:
    """The predictors are keyed by MEAN, DISPERSION and ZERO; the parameters follow in that order.

    With no DISPERSION, nu is `fixed_nu`: one value, or one for each row. A constant nu is a column
    of ones with the identity link, so that it can reach 0.

    A fit reaches the rows only through `gather`, `total` and `changed`, so that they can also be
    on other machines. The functions that it passes must not hold the whole problem.
    """

    y: Floats
    predictors: dict[int, Predictor]
    family: Plain
    exposure: Floats | None = None
    weights: Floats | None = None
    fixed_nu: Any = None
    upper: Floats | None = None  # if some counts are censored, the most that each can be

    is_in_memory = True

    @classmethod
    def without_rows(
        cls,
        names: dict[int, list[str]],
        zeros: Zeros | None = None,
        link: links.Link = _LOG,
        nu: float | None = None,
        groupings: tuple[Grouping, ...] = (),
    ) -> Self:
        """Return a model's form. Unless nu is fixed or has columns, it is one constant."""
        own_links = {MEAN: link, DISPERSION: _LOG, ZERO: _LOGIT}
        if nu is None and DISPERSION not in names:
            names, own_links[DISPERSION] = names | {DISPERSION: ["nu"]}, _IDENTITY
        predictors = {
            kind: Predictor(np.empty((0, len(own))), own, own_links[kind])
            for kind, own in sorted(names.items())
        }
        predictors[MEAN] = predictors[MEAN]._replace(groupings=groupings)
        return cls(np.empty(0), predictors, FAMILIES[zeros], fixed_nu=nu)

    def on_rows(
        self,
        y: Floats,
        matrices: dict[int, Matrix],
        vectors: dict[str, Floats],
        groupings: tuple[Grouping, ...] = (),
    ) -> Self:
        """Return the same model on other rows, with any offset, exposure, weights and upper."""
        if self.has_constant_nu:
            matrices = matrices | {DISPERSION: np.ones((len(y), 1))}
        predictors = {k: own._replace(matrix=matrices[k]) for k, own in self.predictors.items()}
        predictors[MEAN] = predictors[MEAN]._replace(
            offset=vectors.get("offset"), groupings=groupings
        )
        return replace(
            self,
            y=y,
            predictors=predictors,
            exposure=vectors.get("exposure"),
            weights=vectors.get("freq_weights"),
            upper=vectors.get("upper"),
        )

    @cached_property
    def slices(self) -> dict[int, slice]:
        ends = accumulate((block.matrix.shape[1] for block in self.predictors.values()), initial=0)
        return {
            kind: slice(*pair) for kind, pair in zip(self.predictors, pairwise(ends), strict=True)
        }

    @property
    def names(self) -> list[str]:
        return [name for block in self.predictors.values() for name in block.names]

    @property
    def link(self) -> links.Link:
        return self.predictors[MEAN].link

    @property
    def offset(self) -> Floats | None:
        return self.predictors[MEAN].offset

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        return self.predictors[MEAN].groupings

    @property
    def is_of_nu(self) -> np.ndarray:
        """Which parameters are the dispersion's."""
        is_of_nu = np.zeros(len(self.names), dtype=bool)
        is_of_nu[self.slices.get(DISPERSION, slice(0))] = True
        return is_of_nu

    @property
    def has_smooths(self) -> bool:
        return any(own.smooths for own in self.predictors.values())

    @cached_property
    def penalties(self) -> Floats:
        """Those of all the smooths, each as a row over all the parameters."""
        size, parts = (
            len(self.names),
            zip(self.predictors.values(), self.slices.values(), strict=True),
        )
        return np.vstack(
            [np.pad(own.penalties, [(0, 0), (at.start, size - at.stop)]) for own, at in parts]
        )

    @property
    def smooth_places(self) -> list[slice]:
        """Each smooth's place among the parameters."""
        return [
            slice(self.slices[kind].start + at.start, self.slices[kind].start + at.stop)
            for kind, own in self.predictors.items()
            for at, _ in own.smooths
        ]

    def with_smoothing(self, log_lambdas: Floats) -> Self:
        penalty = np.exp(log_lambdas) @ self.penalties
        predictors = {
            kind: own._replace(penalty=penalty[self.slices[kind]]) if own.smooths else own
            for kind, own in self.predictors.items()
        }
        return replace(self, predictors=predictors)

    def require_no_smooths(self, what: str, advice: str) -> None:
        if self.has_smooths:
            raise NotOfferedError(f"{what} is not offered for a model with smooths: {advice}")

    def is_on_log_scale(self, kind: int) -> bool:
        """Whether a predictor is a log or a logit, so that a change of 1 in it has a known size."""
        return kind == ZERO or type(self.predictors[kind].link) is links.Log

    @property
    def has_log_link(self) -> bool:
        return self.is_on_log_scale(MEAN)

    @cached_property
    def has_constant_nu(self) -> bool:
        return DISPERSION in self.predictors and not self.is_on_log_scale(DISPERSION)

    @property
    def has_nu_formula(self) -> bool:
        return DISPERSION in self.predictors and self.is_on_log_scale(DISPERSION)

    @property
    def estimates_nu(self) -> bool:
        return DISPERSION in self.predictors and bool(self.predictors[DISPERSION].names)

    @property
    def row_weights(self) -> Floats:
        return np.broadcast_to(1.0, self.y.shape) if self.weights is None else self.weights

    @property
    def highest_counts(self) -> Floats:
        """The most that each count can be."""
        return self.y if self.upper is None else self.upper

    @property
    def rough_counts(self) -> Floats:
        """For starts and scales: a censored count is put a little way into its interval."""
        if self.upper is None:
            return self.y
        return self.y + np.minimum((self.upper - self.y) / 2, np.sqrt(self.y + 1))

    @property
    def weighted_counts(self) -> Floats:
        return self.rough_counts * self.row_weights

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(block.matrix for block in self.predictors.values())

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
    def has_many_rows(self) -> bool:
        """Whether a fit's time is that of its passes over the rows."""
        return self.size >= _MANY_ROWS

    @property
    def is_known_to_have_an_intercept(self) -> bool:
        """From a column of ones, which is quicker to see than a constant in the span."""
        if not is_dense(matrix := self.predictors[MEAN].matrix) or not self.size:
            return False
        return any((matrix[:, j] == 1).all() for j in np.flatnonzero(matrix[0] == 1))

    @property
    def largest_count(self) -> float:
        """Among the rows that have weight."""
        return float((self.y if self.weights is None else self.y[self.weights > 0]).max(initial=0))

    @cached_property
    def reach(self) -> Floats:
        """The largest size of a value in each parameter's column."""

        def reach_of(rows: Problem) -> Floats:
            return abs(np.hstack([column_ends(b.matrix) for b in rows.predictors.values()])).max(
                axis=0
            )

        return self.total(reach_of, np.maximum)

    @property
    def log_offset(self) -> Floats:
        """The offset with the log of the exposure, as the log link takes them."""
        offset = np.zeros_like(self.y) if self.offset is None else self.offset
        return offset if self.exposure is None else offset + np.log(self.exposure)

    def require_a_count(self) -> None:
        if not self.largest_count:
            verb = "are" if self.upper is None else "may be"
            raise RefusalError(
                f"all counts {verb} zero, so the mean is 0 and there is nothing to fit"
            )

    def require_exact_counts(self, what: str, advice: str) -> None:
        if self.upper is not None:
            raise NotOfferedError(
                f"{what} needs exact counts, and some here are censored: {advice}"
            )

    def rows(self, chosen: Any) -> Self:
        """Return the problem on a slice or a mask of the rows."""
        predictors = {kind: own.rows(chosen) for kind, own in self.predictors.items()}
        fields = {name: getattr(self, name) for name in _BY_ROW}
        by_row = {name: values[chosen] for name, values in fields.items() if np.ndim(values)}
        return replace(self, predictors=predictors, **by_row)

    def sample(self, share: float) -> "Problem":
        """Return a random share of the rows in memory: the same ones each time."""
        count = math.ceil(share * self.size)
        edges = np.linspace(0, self.size, count + 1)
        places = edges[:-1] + np.random.default_rng(0).random(count) * np.diff(edges)
        return self.rows(places.astype(np.intp))

    def followed_by(self, other: Self) -> Self:
        """Return the rows of both. They must be dense, and have no random effects."""

        def joined(first: Any, second: Any) -> Any:
            return np.concatenate([first, second]) if np.ndim(first) else first

        predictors = {
            kind: own._replace(
                matrix=joined(own.matrix, other.predictors[kind].matrix),
                offset=joined(own.offset, other.predictors[kind].offset),
            )
            for kind, own in self.predictors.items()
        }
        by_row = {name: joined(getattr(self, name), getattr(other, name)) for name in _BY_ROW}
        return replace(self, predictors=predictors, **by_row)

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

    def watched(self, progress: bool | None = None) -> AbstractContextManager[object]:
        """Return a context within which slow passes over the rows show their `progress`."""
        return nullcontext()

    def require_in_memory(self, what: str, advice: str) -> None:
        """Refuse something that needs all the rows at once, if they are in partitions."""

    def longest_moves(self, step: Floats, harmless: float) -> dict[int, float]:
        """Return how far a step moves any row, in the predictors that are on a log scale.

        Where a pass over the rows is dear, upper bounds may stand in if they are all `harmless`.
        """
        places = {kind: at for kind, at in self.slices.items() if self.is_on_log_scale(kind)}

        def moves(rows: Problem) -> Floats:
            by_kind = (rows.predictors[kind].matrix @ step[at] for kind, at in places.items())
            return np.array([abs(own).max() for own in by_kind])

        return dict(zip(places, self.gather(moves, np.maximum).tolist(), strict=True))

    def with_predictor(self, kind: int, **changes: Any) -> Self:
        predictors = self.predictors | {kind: self.predictors[kind]._replace(**changes)}
        return replace(self, predictors=predictors)

    def without(self, kind: int, **changes: Any) -> Self:
        def change(rows: Problem) -> Problem:
            others = {k: own for k, own in rows.predictors.items() if k != kind}
            return replace(rows, predictors=others, **changes)

        return self.changed(change)

    def with_constant(self, kind: int) -> Self:
        """Put a column of ones in the place of one predictor's columns."""
        link = _IDENTITY if kind == DISPERSION else self.predictors[kind].link
        parts = {"names": [PART_NAMES[kind]], "link": link, "smooths": (), "penalty": None}
        return self.changed(lambda r: r.with_predictor(kind, matrix=np.ones((r.size, 1)), **parts))

    def with_fixed_nu(self, nu: float | Floats) -> Self:
        return self.without(DISPERSION, fixed_nu=nu)

    def shifted(self, kind: int, shift: Floats | float) -> Self:
        """Add a known part to one linear predictor."""
        offset = self.predictors[kind].offset
        return self.with_predictor(
            kind, offset=(np.zeros(self.size) if offset is None else offset) + shift
        )

    def linear(self, kind: int, params: Floats) -> Floats:
        own = self.predictors[kind]
        linear = own.matrix @ params[self.slices[kind]]
        return linear if own.offset is None else linear + own.offset

    def mean_curve(self, linear: Floats) -> Curve:
        return mean_curve(self.link, linear, self.exposure)

    def curves(self, params: Floats) -> list[Curve]:
        """Return mu, nu and the zero part's logit (None where there is none)."""
        if DISPERSION not in self.predictors:
            nu = Curve(self.fixed_nu)
        elif self.has_constant_nu:
            nu = Curve(params[self.slices[DISPERSION]].item())
        else:
            nu = Curve(*[np.exp(np.minimum(self.linear(DISPERSION, params), MOST_LOG_NU))] * 3)
        logit = Curve(self.linear(ZERO, params) if ZERO in self.predictors else None)
        return [self.mean_curve(self.linear(MEAN, params)), nu, logit]

    def row_parameters(self, params: Floats) -> list[Any]:
        return [curve.value for curve in self.curves(params)]

    def mean(self, params: Floats) -> tuple[Floats, dict[int, Floats]]:
        """Return the mean of the counts, and its derivative in each linear predictor."""
        curves = self.curves(params)
        factor, log_slopes = self.family.mean_factor(*(curve.value for curve in curves))
        mean = curves[MEAN].value * factor
        slopes = {kind: mean * log_slopes[kind] * curves[kind].slope for kind in self.predictors}
        slopes[MEAN] = slopes[MEAN] + factor * curves[MEAN].slope
        return mean, slopes

    def mean_weights(self, params: Floats) -> Floats:
        """Return each row's expected information for the mean's linear predictor.

        A censored row has only a share of it.
        """
        curves = self.curves(params)
        mu, nu, logit = (curve.value for curve in curves)
        information = self.family.mean_information(mu, nu, logit)
        if self.upper is not None:
            information = information * self.family.kept_information(self.y, self.upper, mu, nu)
        return self.row_weights * information * curves[MEAN].slope ** 2

    def leverage(self, params: Floats) -> Floats:
        own, weights = self.predictors[MEAN], self.mean_weights(params)
        if own.penalty is None:
            return hat_diagonal(own.matrix, weights)
        with_prior = np.vstack([own.matrix, np.eye(len(own.names))]), np.r_[weights, own.penalty]
        return hat_diagonal(*with_prior)[: self.size]

    def jacobian(self, slopes: Any) -> Matrix:
        """Turn each row's derivatives in the linear predictors into ones in the parameters."""
        return side_by_side(
            [scale_rows(b.matrix, slopes[kind]) for kind, b in self.predictors.items()]
        )

    def summed_jacobian(self, slopes: Any, weights: Floats | float = 1.0) -> Floats:
        """Return the weighted sum of the rows of `jacobian`."""
        return np.concatenate(
            [(weights * slopes[k]) @ b.matrix for k, b in self.predictors.items()]
        )
