"""The distributions as type checkers see them, since scipy's classes carry no types.

These classes are for annotations alone: the objects are scipy's, and no instances of them.
Throughout, numbers give a number, and any array among the arguments gives an array.
"""

# A number is also an ArrayLike, so each overload for numbers overlaps the one that follows it.
# mypy: disable-error-code="overload-overlap, empty-body, no-overload-impl"

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeAlias, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.stats import rv_discrete

from .._core import Floats

Real: TypeAlias = float | np.floating[Any] | np.integer[Any]
Counts: TypeAlias = NDArray[np.int64]
Seed: TypeAlias = int | np.integer[Any] | np.random.Generator | np.random.RandomState | None
Size: TypeAlias = int | np.integer[Any] | tuple[int, ...] | list[int]
OneMoment: TypeAlias = Literal["m", "v", "s", "k"]
End: TypeAlias = np.int64 | np.float64  # of the support, which may be inf

Value = TypeVar("Value")
Draw = TypeVar("Draw")
Limit = TypeVar("Limit")


class _Frozen(Generic[Value, Draw, Limit]):
    args: tuple[Any, ...]
    kwds: dict[str, Any]
    dist: rv_discrete
    a: Any
    b: Any
    random_state: Any

    @overload
    def pmf(self, k: Real) -> Value: ...
    @overload
    def pmf(self, k: ArrayLike) -> Floats: ...
    @overload
    def cdf(self, x: Real) -> Value: ...
    @overload
    def cdf(self, x: ArrayLike) -> Floats: ...
    @overload
    def ppf(self, q: Real) -> Value: ...
    @overload
    def ppf(self, q: ArrayLike) -> Floats: ...

    logpmf = pmf
    logcdf = sf = logsf = cdf
    isf = ppf

    def mean(self) -> Value: ...
    def median(self) -> Value: ...
    def var(self) -> Value: ...
    def std(self) -> Value: ...
    def entropy(self) -> Value: ...
    def moment(self, order: int) -> Value: ...
    def support(self) -> tuple[Limit, Limit]: ...
    @overload
    def interval(self, confidence: Real) -> tuple[Value, Value]: ...
    @overload
    def interval(self, confidence: ArrayLike) -> tuple[Floats, Floats]: ...
    @overload
    def stats(self, moments: OneMoment) -> Value: ...
    @overload
    def stats(self, moments: str = "mv") -> tuple[Value, ...]: ...
    @overload
    def rvs(self, size: None = None, random_state: Seed = None) -> Draw: ...
    @overload
    def rvs(self, size: Size, random_state: Seed = None) -> Counts: ...
    def expect(
        self,
        func: Callable[[Floats], ArrayLike] | None = None,
        lb: Real | None = None,
        ub: Real | None = None,
        conditional: bool = False,
        *,
        maxcount: int = ...,
        tolerance: float = ...,
        chunksize: int = ...,
    ) -> float: ...


class Frozen(_Frozen[Floats, Counts, NDArray[End]]):
    """A frozen distribution whose parameters are arrays, as a regression's are."""


class ScalarFrozen(_Frozen[np.float64, int, End]):
    """A frozen distribution whose parameters are numbers."""


class _Distribution:
    name: str
    shapes: str
    numargs: int
    a: float
    b: float
    inc: int
    badvalue: float
    random_state: Any

    def nnlf(self, theta: ArrayLike, x: ArrayLike) -> float: ...
    def expect(
        self,
        func: Callable[[Floats], ArrayLike] | None = None,
        args: tuple[ArrayLike, ...] = (),
        loc: Real = 0,
        lb: Real | None = None,
        ub: Real | None = None,
        conditional: bool = False,
        maxcount: int = ...,
        tolerance: float = ...,
        chunksize: int = ...,
    ) -> float: ...


class WithMuNu(_Distribution):
    """A distribution with the parameters `mu` and `nu`."""

    @overload
    def __call__(self, mu: Real, nu: Real, loc: Real = 0) -> ScalarFrozen: ...
    @overload
    def __call__(self, mu: ArrayLike, nu: ArrayLike, loc: ArrayLike = 0) -> Frozen: ...
    @overload
    def pmf(self, k: Real, mu: Real, nu: Real, loc: Real = 0) -> np.float64: ...
    @overload
    def pmf(self, k: ArrayLike, mu: ArrayLike, nu: ArrayLike, loc: ArrayLike = 0) -> Floats: ...
    @overload
    def ppf(self, q: Real, mu: Real, nu: Real, loc: Real = 0) -> np.float64: ...
    @overload
    def ppf(self, q: ArrayLike, mu: ArrayLike, nu: ArrayLike, loc: ArrayLike = 0) -> Floats: ...
    @overload
    def mean(self, mu: Real, nu: Real, loc: Real = 0) -> np.float64: ...
    @overload
    def mean(self, mu: ArrayLike, nu: ArrayLike, loc: ArrayLike = 0) -> Floats: ...

    freeze = __call__
    logpmf = cdf = logcdf = sf = logsf = pmf
    isf = ppf
    median = var = std = entropy = mean

    @overload
    def moment(self, order: int, mu: Real, nu: Real, loc: Real = 0) -> np.float64: ...
    @overload
    def moment(self, order: int, mu: ArrayLike, nu: ArrayLike, loc: ArrayLike = 0) -> Floats: ...
    @overload
    def support(self, mu: Real, nu: Real, loc: Real = 0) -> tuple[End, End]: ...
    @overload
    def support(
        self, mu: ArrayLike, nu: ArrayLike, loc: ArrayLike = 0
    ) -> tuple[NDArray[End], NDArray[End]]: ...
    @overload
    def interval(
        self, confidence: Real, mu: Real, nu: Real, loc: Real = 0
    ) -> tuple[np.float64, np.float64]: ...
    @overload
    def interval(
        self, confidence: ArrayLike, mu: ArrayLike, nu: ArrayLike, loc: ArrayLike = 0
    ) -> tuple[Floats, Floats]: ...
    @overload
    def stats(self, mu: Real, nu: Real, loc: Real = 0, *, moments: OneMoment) -> np.float64: ...
    @overload
    def stats(
        self, mu: Real, nu: Real, loc: Real = 0, moments: str = "mv"
    ) -> tuple[np.float64, ...]: ...
    @overload
    def stats(
        self, mu: ArrayLike, nu: ArrayLike, loc: ArrayLike = 0, *, moments: OneMoment
    ) -> Floats: ...
    @overload
    def stats(
        self, mu: ArrayLike, nu: ArrayLike, loc: ArrayLike = 0, moments: str = "mv"
    ) -> tuple[Floats, ...]: ...
    @overload
    def rvs(
        self, mu: Real, nu: Real, loc: Real = 0, size: None = None, *, random_state: Seed = None
    ) -> int: ...
    @overload
    def rvs(
        self,
        mu: ArrayLike,
        nu: ArrayLike,
        loc: ArrayLike = 0,
        size: Size | None = None,
        *,
        random_state: Seed = None,
    ) -> Counts: ...


class WithMuNuPi(_Distribution):
    """A distribution with the parameters `mu`, `nu` and `pi`."""

    @overload
    def __call__(self, mu: Real, nu: Real, pi: Real, loc: Real = 0) -> ScalarFrozen: ...
    @overload
    def __call__(
        self, mu: ArrayLike, nu: ArrayLike, pi: ArrayLike, loc: ArrayLike = 0
    ) -> Frozen: ...
    @overload
    def pmf(self, k: Real, mu: Real, nu: Real, pi: Real, loc: Real = 0) -> np.float64: ...
    @overload
    def pmf(
        self, k: ArrayLike, mu: ArrayLike, nu: ArrayLike, pi: ArrayLike, loc: ArrayLike = 0
    ) -> Floats: ...
    @overload
    def ppf(self, q: Real, mu: Real, nu: Real, pi: Real, loc: Real = 0) -> np.float64: ...
    @overload
    def ppf(
        self, q: ArrayLike, mu: ArrayLike, nu: ArrayLike, pi: ArrayLike, loc: ArrayLike = 0
    ) -> Floats: ...
    @overload
    def mean(self, mu: Real, nu: Real, pi: Real, loc: Real = 0) -> np.float64: ...
    @overload
    def mean(self, mu: ArrayLike, nu: ArrayLike, pi: ArrayLike, loc: ArrayLike = 0) -> Floats: ...

    freeze = __call__
    logpmf = cdf = logcdf = sf = logsf = pmf
    isf = ppf
    median = var = std = entropy = mean

    @overload
    def moment(self, order: int, mu: Real, nu: Real, pi: Real, loc: Real = 0) -> np.float64: ...
    @overload
    def moment(
        self, order: int, mu: ArrayLike, nu: ArrayLike, pi: ArrayLike, loc: ArrayLike = 0
    ) -> Floats: ...
    @overload
    def support(self, mu: Real, nu: Real, pi: Real, loc: Real = 0) -> tuple[End, End]: ...
    @overload
    def support(
        self, mu: ArrayLike, nu: ArrayLike, pi: ArrayLike, loc: ArrayLike = 0
    ) -> tuple[NDArray[End], NDArray[End]]: ...
    @overload
    def interval(
        self, confidence: Real, mu: Real, nu: Real, pi: Real, loc: Real = 0
    ) -> tuple[np.float64, np.float64]: ...
    @overload
    def interval(
        self, confidence: ArrayLike, mu: ArrayLike, nu: ArrayLike, pi: ArrayLike, loc: ArrayLike = 0
    ) -> tuple[Floats, Floats]: ...
    @overload
    def stats(
        self, mu: Real, nu: Real, pi: Real, loc: Real = 0, *, moments: OneMoment
    ) -> np.float64: ...
    @overload
    def stats(
        self, mu: Real, nu: Real, pi: Real, loc: Real = 0, moments: str = "mv"
    ) -> tuple[np.float64, ...]: ...
    @overload
    def stats(
        self, mu: ArrayLike, nu: ArrayLike, pi: ArrayLike, loc: ArrayLike = 0, *, moments: OneMoment
    ) -> Floats: ...
    @overload
    def stats(
        self, mu: ArrayLike, nu: ArrayLike, pi: ArrayLike, loc: ArrayLike = 0, moments: str = "mv"
    ) -> tuple[Floats, ...]: ...
    @overload
    def rvs(
        self,
        mu: Real,
        nu: Real,
        pi: Real,
        loc: Real = 0,
        size: None = None,
        *,
        random_state: Seed = None,
    ) -> int: ...
    @overload
    def rvs(
        self,
        mu: ArrayLike,
        nu: ArrayLike,
        pi: ArrayLike,
        loc: ArrayLike = 0,
        size: Size | None = None,
        *,
        random_state: Seed = None,
    ) -> Counts: ...


class WithFit(WithMuNu):
    def fit(
        self, counts: ArrayLike, weights: ArrayLike | None = None, *, upper: ArrayLike | None = None
    ) -> tuple[float, float]: ...


# With scipy-stubs, `scipy.stats.fit` and its like demand a subclass of `rv_discrete`. Without them
# that base is Any, and would let every misspelt method pass. So each class has a twin with the
# base, and the overloads choose: only an instance of an untyped base passes for an `_Unrelated`.
if TYPE_CHECKING:

    class _Unrelated: ...

    class _ScipyWithMuNu(WithMuNu, rv_discrete): ...  # type: ignore[misc, unused-ignore]

    class _ScipyWithMuNuPi(WithMuNuPi, rv_discrete): ...  # type: ignore[misc, unused-ignore]

    class _ScipyWithFit(WithFit, rv_discrete): ...  # type: ignore[misc, unused-ignore]


@overload
def typed(distribution: _Unrelated, kind: Literal["WithFit"]) -> WithFit: ...
@overload
def typed(distribution: _Unrelated, kind: Literal["WithMuNu"]) -> WithMuNu: ...
@overload
def typed(distribution: _Unrelated, kind: Literal["WithMuNuPi"]) -> WithMuNuPi: ...
@overload
def typed(distribution: object, kind: Literal["WithFit"]) -> _ScipyWithFit: ...
@overload
def typed(distribution: object, kind: Literal["WithMuNu"]) -> _ScipyWithMuNu: ...
@overload
def typed(distribution: object, kind: Literal["WithMuNuPi"]) -> _ScipyWithMuNuPi: ...
def typed(distribution: object, kind: str) -> object:
    """Return `distribution` itself, which type checkers then take for the class named `kind`."""
    return distribution
