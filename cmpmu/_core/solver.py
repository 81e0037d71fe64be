"""The direct solver: Halley's method for the tilt, then the cumulants, on bounded nodes."""

import math

import numpy as np

from . import state as col
from .jit import helper, inlined, kernel
from .lanes import LANES, load, spread, total, where
from .limits import near_point_mass, tiny_mean
from .nodes import NODE_EXCESS, STEP, WEIGHT, place_window, weigh_nodes, workspace
from .state import HUGE_NU, MAX_MU, TINY_MU, Floats

SHARP_CURVATURE = 2.0  # above it, three counts hold nearly all the mass
POINT_CURVATURE = 100.0  # above it, and for a whole mu, they hold all of it to rounding
_LOG_2 = math.log(2)


@helper
def _starting_tilt(mu: float, nu: float) -> float:
    nearest = np.floor(mu + 0.5)
    curvature = nu * math.log1p(1.0 / nearest) if nearest > 0.0 else 0.0
    if curvature > SHARP_CURVATURE:
        gap = abs(mu - nearest)
        root = math.sqrt(gap * gap + 4.0 * (1.0 - gap * gap) * math.exp(-curvature))
        neighbour = math.log((gap + root) / (2.0 * (1.0 - gap)))
        return neighbour if mu >= nearest else -neighbour
    if mu < 1.0:  # exact at nu = 0, 1 and infinity
        return math.log(mu / (1.0 - mu + mu * math.exp(_LOG_2 * (1.0 - nu))))
    anchor = np.floor(mu)
    geometric_share = 0.5 + 0.5 / (1.0 + mu * nu)
    centring = nu * math.log1p((mu - anchor - 0.5) / (anchor + 1.0))
    return centring - geometric_share * math.log1p(1.0 / mu)


@inlined
def _halley_step(nodes: Floats, count: int, fraction: float, mass: float) -> tuple[float, float]:
    """Return the change of tilt that moves the mean to `fraction`, and the variance."""
    first = second = third = spread(0.0)
    for j in range(0, count, LANES):
        gap = load(nodes, STEP, j) - fraction
        moment = load(nodes, WEIGHT, j) * gap
        first, second, third = first + moment, second + moment * gap, third + moment * gap * gap
    bias = total(first) / mass
    variance = total(second) / mass - bias * bias
    cumulant = total(third) / mass - bias * (3.0 * variance + bias * bias)
    newton = -bias / variance
    return newton / max(1.0 + 0.5 * newton * (cumulant / variance), 0.5), variance


@inlined
def _low_moments(nodes: Floats, count: int, fraction: float, mass: float, row: Floats) -> None:
    """Fill the columns from the log anchor to the excess."""
    rest = square = excess = cross = spread(0.0)
    for j in range(0, count, LANES):
        step, weight, g = load(nodes, STEP, j), load(nodes, WEIGHT, j), load(nodes, NODE_EXCESS, j)
        moment = weight * (step - fraction)
        rest, square = rest + where(step != 0.0, weight, 0.0), square + moment * (step - fraction)
        excess, cross = excess + weight * g, cross + moment * g
    variance = total(square) / mass
    # The anchor's own weight is 1: log1p keeps the digits of a small remainder.
    row[col.LOG_ANCHOR] = -math.log1p(total(rest)) if variance < 1.0 else -math.log(mass)
    row[col.VARIANCE], row[col.SLOPE] = variance, total(cross) / total(square)
    row[col.EXCESS] = total(excess) / mass


@inlined
def _residual_moments(nodes: Floats, count: int, fraction: float, mass: float, row: Floats) -> None:
    """Fill the columns that need the residual of g on Y."""
    mean, slope, variance = row[col.EXCESS], row[col.SLOPE], row[col.VARIANCE]
    rr = yyy = yyr = yrr = rrr = spread(0.0)
    for j in range(0, count, LANES):
        p, y = load(nodes, WEIGHT, j) * (1.0 / mass), load(nodes, STEP, j) - fraction
        r = load(nodes, NODE_EXCESS, j) - mean - slope * y
        prr, pyy = p * r * r, p * y * y
        rr, yrr, rrr = rr + prr, yrr + prr * y, rrr + prr * r
        yyy, yyr = yyy + pyy * y, yyr + pyy * r
    row[col.INFORMATION], row[col.INFORMATION_NU] = total(rr), -total(rrr)
    row[col.VARIANCE_MU] = skew = total(yyy) / variance
    row[col.SLOPE_MU] = total(yyr) / (variance * variance)
    row[col.SLOPE_NU] = -total(yrr) / variance

    # Fourth cumulants, through the quadratic q that is orthogonal to 1 and Y.
    qq = qyr = qrr = spread(0.0)
    for j in range(0, count, LANES):
        p, y = load(nodes, WEIGHT, j) * (1.0 / mass), load(nodes, STEP, j) - fraction
        r = load(nodes, NODE_EXCESS, j) - mean - slope * y
        q = y * (y - skew) - variance
        qq, qyr, qrr = qq + p * q * q, qyr + p * q * y * r, qrr + p * q * r * r
    row[col.VARIANCE_MU_MU] = total(qq) / (variance * variance) - 2.0
    row[col.VARIANCE_MU_NU], row[col.VARIANCE_NU_NU] = -total(qyr) / variance, total(qrr)


@helper
def _solve_by_summing(mu: float, nu: float, nodes: Floats, row: Floats) -> None:
    anchor = np.floor(mu)
    fraction = mu - anchor
    tilt = _starting_tilt(mu, nu)
    count, drift = 0, math.inf
    for _ in range(40):
        if drift > 0.03:  # the window's margin no longer covers the move
            count, drift = place_window(anchor, nu, tilt, 0.0, nodes), 0.0
        mass = weigh_nodes(nodes, count, nu, tilt)
        change, variance = _halley_step(nodes, count, fraction, mass)
        size = abs(change) * max(math.sqrt(variance), 1.0)
        tilt += change if size < 0.5 else 0.5 * change / size
        drift += size
        if size < 5e-6:  # convergence is cubic, so this step left only rounding
            break
    else:
        tilt = math.nan

    row[col.TILT], mass = tilt, weigh_nodes(nodes, count, nu, tilt)
    _low_moments(nodes, count, fraction, mass, row)
    _residual_moments(nodes, count, fraction, mass, row)


@helper
def _store(columns: tuple[float, ...], row: Floats) -> None:
    for j in range(len(columns)):
        row[col.TILT + j] = columns[j]


@kernel
def _solve_pairs(columns: Floats, chosen: np.ndarray, nodes: Floats, row: Floats) -> None:
    last_mu = last_nu = math.nan
    for i in chosen:
        mu, nu = columns[col.MU, i], columns[col.NU, i]
        if mu == last_mu and nu == last_nu:
            pass
        elif not (0.0 <= mu <= MAX_MU and nu >= 0.0):
            for column in range(row.size):
                row[column] = math.nan
        elif mu < TINY_MU:
            _store(tiny_mean(abs(mu), np.log(mu), math.exp(_LOG_2 * (1.0 - nu))), row)
        elif mu == np.floor(mu) and nu * math.log1p(1.0 / mu) > POINT_CURVATURE:
            half = 0.5 * math.log1p(1.0 / mu)
            _store(near_point_mass(nu, half, 2.0 * math.exp(-nu * half)), row)
        else:
            _solve_by_summing(mu, min(nu, HUGE_NU), nodes, row)
        last_mu, last_nu = mu, nu
        for column in range(col.TILT, columns.shape[0]):
            columns[column, i] = row[column]


def solve_directly(columns: Floats, chosen: np.ndarray | None = None) -> None:
    """Complete the state of all pairs, or of the chosen ones, from their mu and nu."""
    chosen = np.arange(columns.shape[1], dtype=np.int32) if chosen is None else chosen
    _solve_pairs(columns, chosen, workspace(), np.empty(col.FULL))
