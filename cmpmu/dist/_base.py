"""What the count distributions share: scipy's hooks, in terms of a few methods."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import rv_discrete

from .._core import MAX_MU, Floats
from ._expectation import expectation


def is_valid(mu: Any, nu: Any) -> Any:
    mu, nu = np.asarray(mu)[()], np.asarray(nu)[()]
    return (mu >= 0) & (mu <= MAX_MU) & (nu >= 0)


def shape_info(name: str, ends: tuple[float, float], is_included: tuple[bool, bool]) -> Any:
    """Describe a parameter for `scipy.stats.fit` and `make_distribution`, which alone need it."""
    from scipy.stats._distn_infrastructure import _ShapeInfo

    return _ShapeInfo(name, False, ends, is_included)


def draw_seeds(size: Any, random_state: Any) -> np.ndarray:
    """Return one random int64 for each draw."""
    is_generator = isinstance(random_state, np.random.Generator)
    integers = random_state.integers if is_generator else random_state.randint
    return np.asarray(integers(-(2**63), 2**63, size=size, dtype=np.int64))


def base_support(mu: Any, nu: Any) -> tuple[Any, Any]:
    """Return the ends of the support, which is finite for mu = 0 and for nu = inf."""
    mu, nu = np.asarray(mu)[()], np.asarray(nu)[()]  # scalars compare faster than 0-d arrays
    is_finite = (mu == 0) | (nu == np.inf)
    if not np.count_nonzero(is_finite):
        return 0, np.inf
    is_finite &= is_valid(mu, nu)
    return np.where(is_finite, np.floor(mu), 0)[()], np.where(is_finite, np.ceil(mu), np.inf)[()]


class CountDistribution(rv_discrete):
    """Subclasses give `_logpmf`, `_tail`, `_quantile`, `_central_moments`, `_entropy`, `_rvs`."""

    _domain = "0 <= mu <= 1e15 and nu >= 0"

    def _attach_methods(self) -> None:
        super()._attach_methods()
        self.vecentropy = self._entropy  # already vectorised

    def _shape_info(self) -> list[Any]:
        return [
            shape_info("mu", (0, np.inf), (True, False)),
            shape_info("nu", (0, np.inf), (True, True)),
        ]

    def rvs(self, *args: Any, **kwds: Any) -> Any:
        """Draw random counts.

        Parameters
        ----------
        *args, **kwds
            The distribution's parameters, `loc`, `size` and `random_state`, as for any scipy
            distribution. Parameters outside their range raise ValueError.

        Returns
        -------
        int or ndarray
            The counts.
        """
        try:
            return super().rvs(*args, **kwds)
        except ValueError:
            kwds.pop("random_state", None)
            shapes = np.broadcast_arrays(*self._parse_args_rvs(*args, **kwds)[0])
            is_bad = ~np.asarray(self._argcheck(*shapes))
            if not is_bad.any():
                raise
        # scipy's message blames a `scale`, which these distributions do not have.
        pairs = zip(self.shapes.split(", "), shapes, strict=True)
        found = ", ".join(f"{name} = {values[is_bad][0]}" for name, values in pairs)
        raise ValueError(f"Domain error: {self.name} needs {self._domain}, but has {found}")

    def _pmf(self, k: Any, *shapes: Any, **named: Any) -> Floats:
        return np.exp(self._logpmf(k, *shapes, **named))

    def _cdf(self, k: Any, *shapes: Any, **named: Any) -> Floats:
        return self._tail(k, *shapes, **named, upper=False, log=False)

    def _logcdf(self, k: Any, *shapes: Any, **named: Any) -> Floats:
        return self._tail(k, *shapes, **named, upper=False, log=True)

    def _sf(self, k: Any, *shapes: Any, **named: Any) -> Floats:
        return self._tail(k, *shapes, **named, upper=True, log=False)

    def _logsf(self, k: Any, *shapes: Any, **named: Any) -> Floats:
        return self._tail(k, *shapes, **named, upper=True, log=True)

    def _ppf(self, q: Any, *shapes: Any, **named: Any) -> Floats:
        return self._quantile(q, *shapes, **named, upper=False)

    def _isf(self, q: Any, *shapes: Any, **named: Any) -> Floats:
        return self._quantile(q, *shapes, **named, upper=True)

    def _stats(self, *shapes: Any, moments: str = "mv", **named: Any) -> tuple[Any, ...]:
        order = 4 if "s" in moments or "k" in moments else 2
        mean, variance, *higher = self._central_moments(*shapes, **named, order=order)
        if not higher:
            return mean, variance, None, None
        with np.errstate(all="ignore"):  # a point mass has no shape
            skewness = higher[0] / variance / np.sqrt(variance)
            return mean, variance, skewness, higher[1] / variance / variance - 3

    def _munp(self, n: int, *shapes: Any, **named: Any) -> Floats:
        return np.asarray(self.moment(n, *shapes, **named))

    def moment(self, order: int, *args: Any, **kwds: Any) -> Any:
        """Return a moment about zero.

        Parameters
        ----------
        order : int
            The power of the count.
        *args, **kwds
            The distribution's parameters, and `loc`.

        Returns
        -------
        float or ndarray
            The expected value of `X**order`.
        """
        if np.floor(order) != order or order < 0:
            raise ValueError(f"order must be a whole number, at least 0, not {order}")
        order = int(order)
        shapes, loc, _ = self._parse_args(*args, **kwds)
        loc, *shapes = np.broadcast_arrays(loc, *shapes)
        if order > 4:
            result = np.empty(loc.shape)
            for at in np.ndindex(loc.shape):
                one = tuple(shape[at] for shape in shapes)
                result[at] = self._expect(lambda x: x**order, one, float(loc[at]), is_smooth=True)
            return result[()]
        with np.errstate(all="ignore"):
            mean, *central = self._central_moments(*shapes, order=4 if order > 2 else 2)
            terms = enumerate([1, 0, *central][: order + 1])
            result = sum(math.comb(order, j) * c * (mean + loc) ** (order - j) for j, c in terms)
        return np.where(self._argcheck(*shapes), result, self.badvalue)[()]

    def expect(
        self,
        func: Callable[[Floats], Any] | None = None,
        args: tuple[Any, ...] = (),
        loc: float = 0,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        maxcount: int = 1000,
        tolerance: float = 1e-10,
        chunksize: int = 32,
    ) -> Any:
        """Return the expected value of a function of the count.

        The sum runs over all the mass. Where that covers over `2**25` counts, `func` is taken to be
        piecewise smooth, with a warning.

        Parameters
        ----------
        func : callable, optional
            The function. By default, the count itself.
        args : tuple
            The distribution's parameters.
        loc : float, default 0
            A shift of the counts.
        lb, ub : float, optional
            The least and the greatest count to include.
        conditional : bool, default False
            Whether to divide by the probability of that range.
        maxcount, tolerance, chunksize : optional
            These options of scipy are accepted, and change nothing.

        Returns
        -------
        float
            The expected value.
        """
        shapes, _, _ = self._parse_args(*args)
        if any(np.size(value) != 1 for value in (*shapes, loc)):
            raise ValueError("args and loc must be scalars: expect handles one distribution")
        shapes = tuple(np.asarray(value).item() for value in shapes)
        return self._expect(func or (lambda x: x), shapes, loc, lb, ub, conditional, func is None)

    def _expect(
        self,
        func: Callable[[Floats], Any],
        shapes: tuple[Any, ...],
        loc: float,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        is_smooth: bool = False,
    ) -> Any:
        low = np.ceil(np.maximum(0 if lb is None else lb - loc, 0))
        high = np.floor(np.inf if ub is None else ub - loc)
        if not self._argcheck(*shapes) or np.isnan([low, high, loc]).any():
            return self.badvalue
        return expectation(
            lambda k: func(k + loc),
            lambda k: self._logpmf(k, *shapes),
            float(shapes[0]),
            (float(low), float(high)),
            conditional=conditional,
            is_smooth=is_smooth,
        )
