"""The bases of smooth terms, as mgcv defines them, turned so that their penalties are diagonal.

Each builder returns a basis, and its penalties as rows with one entry for each of its columns.
"""

from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline, CubicHermiteSpline, CubicSpline
from scipy.spatial.distance import cdist

from ..._core import Floats
from .._linalg.eigenvectors import gram_schmidt, leading_eigenpairs, oriented

MOST_POINTS = 2000  # a thin plate rests on all the distinct points up to so many, as in mgcv
_THINNED_POINTS = 500
_KERNEL_VALUES = 2**18  # at once


class Spline(NamedTuple):
    """Functions of one variable that are cubic between knots, and straight or periodic beyond."""

    knots: Floats
    values: Floats  # knots by functions
    slopes: Floats
    is_cyclic: bool = False

    def __call__(self, x: Floats) -> Floats:
        cubic, x = CubicHermiteSpline(self.knots, self.values, self.slopes), x.ravel()
        if self.is_cyclic:
            return cubic(x, extrapolate="periodic")
        inside = x.clip(self.knots[0], self.knots[-1])
        columns, (beyond,) = cubic(inside), (x != inside).nonzero()
        distances = (x - inside)[beyond, None]
        columns[beyond] += distances * np.where(distances < 0, self.slopes[0], self.slopes[-1])
        return columns

    def times(self, matrix: Floats) -> Self:
        return self._replace(values=self.values @ matrix, slopes=self.slopes @ matrix)


class Surface(NamedTuple):
    """A thin plate in two variables: blends of a radial function, and then the plane."""

    origin: Floats
    points: Floats  # from the origin
    blends: Floats  # points by functions

    def __call__(self, x: Floats) -> Floats:
        x, step = x - self.origin, max(_KERNEL_VALUES // len(self.points), 1)
        chunks = (x[start : start + step] for start in range(0, len(x), step))
        bent = np.vstack([_radial(chunk, self.points) @ self.blends for chunk in chunks])
        return np.column_stack([bent, np.ones(len(x)), x])


class TensorProduct(NamedTuple):
    """Each function of one variable times each function of another."""

    first: Spline
    second: Spline

    def __call__(self, x: Floats) -> Floats:
        products = self.first(x[:, 0])[:, :, None] * self.second(x[:, 1])[:, None]
        return products.reshape(len(x), -1)


Basis: TypeAlias = Spline | Surface | TensorProduct


def basis_state(basis: Basis) -> tuple[str, tuple[Any, ...]]:
    """Return plain data."""
    if isinstance(basis, TensorProduct):
        return "tensor", tuple(map(tuple, basis))
    return "spline" if isinstance(basis, Spline) else "surface", tuple(basis)


def restored_basis(kind: str, fields: tuple[Any, ...]) -> Basis:
    if kind == "tensor":
        return TensorProduct(*(Spline(*margin) for margin in fields))
    return Spline(*fields) if kind == "spline" else Surface(*fields)


def _radial(x: Floats, points: Floats) -> Floats:
    """Return r**3 on a line, and r**2 log r in a plane, up to a factor."""
    squares = cdist(x, points, "sqeuclidean")
    return squares * (np.sqrt(squares) if x.shape[1] == 1 else np.log(np.maximum(squares, 1e-300)))


def _thin_plate(points: Floats, k: int) -> tuple[Floats, Floats]:
    """Return blends of the radial function, which leave out the plane, and their penalty.

    This is the thin plate regression spline of Wood (2003).
    """
    values, vectors = leading_eigenpairs(_radial(points, points), k)
    plane = np.column_stack([np.ones(len(points)), points])
    free = linalg.qr(vectors.T @ plane)[0][:, plane.shape[1] :]
    penalty, turn = np.linalg.eigh(free.T * values @ free)
    penalty = np.maximum(penalty, 1e-15 * penalty[-1])
    return oriented(vectors @ free @ turn, penalty), penalty


def _thinned(points: Floats, k: int) -> Floats:
    """Of very many sorted points, keep a share that is spread as they are."""
    if len(points) <= MOST_POINTS:
        return points
    count = min(max(_THINNED_POINTS * points.shape[1], 4 * k), MOST_POINTS)
    if points.shape[1] == 1:
        return points[np.linspace(0, len(points) - 1, count).round().astype(int)]
    # Even steps through a grid can fall on a few of its lines, so draw lots. A point's lot comes
    # from its two ranks, and so does not change with the unit or the order of the variables.
    first, second = (np.unique(column, return_inverse=True)[1] for column in points.T)
    draws = np.random.default_rng(0).random(len(points))
    lots = (draws[first] + draws[second]) % 1
    return points[lots <= np.partition(lots, count - 1)[count - 1]]


def surface(points: Floats, k: int) -> tuple[Surface, Floats]:
    """`points` are distinct and sorted."""
    origin = points.mean(axis=0)
    points = _thinned(points, k) - origin
    blends, penalty = _thin_plate(points, k)
    return Surface(origin, points, blends), np.r_[penalty, 0, 0, 0][None]


def _thin_plate_spline(distinct: Floats, k: int) -> tuple[Spline, Floats]:
    """On a line a thin plate is a natural cubic spline, which is much quicker to evaluate."""
    knots = _thinned(distinct[:, None], k)[:, 0]
    width = knots[-1] - knots[0]
    points = ((knots - knots.mean()) / width)[:, None]
    blends, penalty = _thin_plate(points, k)
    gaps, ones = points - points.T, np.ones_like(points)
    values = np.hstack([_radial(points, points) @ blends, ones, points])
    slopes = np.hstack([3 * gaps * abs(gaps) @ blends, 0 * ones, ones]) / width
    root = np.eye(len(penalty), len(penalty) + 2) * np.sqrt(penalty)[:, None]
    return Spline(knots, values, slopes), root


def _cubic_spline(knots: Floats, is_cyclic: bool) -> tuple[Spline, Floats]:
    """Each function is 1 at its own knot. The penalty is the integral of f''**2."""
    count = len(knots) - is_cyclic
    values = np.eye(count)[np.arange(len(knots)) % count]
    cubic = CubicSpline(knots, values, bc_type="periodic" if is_cyclic else "natural")
    gaps, nodes = np.diff(knots), 0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3)
    root = (
        cubic(knots[:-1] + gaps * nodes, 2) * np.sqrt(gaps)[:, None]
    )  # two Gauss points are exact
    return Spline(knots, values, cubic(knots, 1), is_cyclic), root.reshape(-1, count)


def _p_spline(low: float, high: float, k: int) -> tuple[Spline, Floats]:
    """Cubic B-splines on even knots. The penalty is on their second differences."""
    margin = (high - low) / 1000
    step = (high - low + 2 * margin) / (k - 3)
    every = low - margin + step * np.arange(-3, k + 1)
    cubic, knots = BSpline(every, np.eye(k), 3), every[3:-3]
    return Spline(knots, cubic(knots), cubic(knots, 1)), np.diff(np.eye(k), 2, axis=0)


def _constant_and_line(basis: Spline, unpenalised: Floats) -> Floats:
    """Turn the unpenalised directions into a constant, and then a rising line if there is one."""
    shares = (basis.knots - basis.knots[0]) / np.ptp(basis.knots)
    wanted = np.vander(shares, unpenalised.shape[1], increasing=True)
    coordinates = np.linalg.lstsq(basis.values @ unpenalised, wanted, rcond=None)[0]
    return unpenalised @ gram_schmidt(coordinates)[0]


def spline(
    distinct: Floats, k: int, bs: str, knots: Floats | None, is_margin: bool = False
) -> tuple[Spline, Floats]:
    """`distinct` holds the sorted values. Just two `knots` are the ends of the range."""
    if knots is not None and len(knots) == 2:
        ends, knots = knots, None
        distinct = np.r_[ends[0], distinct[(distinct > ends[0]) & (distinct < ends[1])], ends[1]]
    if bs == "tp":
        basis, root = _thin_plate_spline(distinct if knots is None else knots, k)
    elif bs == "ps":
        basis, root = _p_spline(distinct[0], distinct[-1], k)
    else:
        knots = np.quantile(distinct, np.linspace(0, 1, k)) if knots is None else knots
        basis, root = _cubic_spline(knots, is_cyclic=bs == "cc")
    if is_margin and bs in ("tp", "ps"):  # in a tensor product, coefficients must be heights
        from_heights = np.linalg.inv(basis(np.linspace(distinct[0], distinct[-1], root.shape[1])))
        basis, root = basis.times(from_heights), root @ from_heights
    _, sizes, turn = np.linalg.svd(root)
    penalised = len(turn) - (1 if basis.is_cyclic else 2)
    penalty = np.zeros(len(turn))
    penalty[:penalised] = np.maximum(sizes[:penalised] / sizes[0], 1e-15) ** 2
    bends = oriented(turn[:penalised].T, penalty[:penalised])
    straight = _constant_and_line(basis, turn[penalised:].T)
    return basis.times(np.hstack([bends, straight])), penalty[None]


def tensor_product(
    first: tuple[Spline, Floats], second: tuple[Spline, Floats]
) -> tuple[TensorProduct, Floats]:
    """Each margin's penalty acts along its own direction."""
    (along_first,), (along_second,) = first[1], second[1]
    both = np.repeat(along_first, len(along_second)), np.tile(along_second, len(along_first))
    return TensorProduct(first[0], second[0]), np.array(both)
