"""The direct solver: Halley's method for the tilt, then the cumulants, on bounded nodes."""

import math

import numpy as np

from . import state as col
from .jit import helper, kernel, reduction
from .limits import near_point_mass, tiny_mean
from .nodes import NODE_EXCESS, STEP, WEIGHT, place_window, weigh_nodes
from .state import HUGE_NU, MAX_MU, TINY_MU, Floats, Integers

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


@reduction
def _halley_step(nodes: Floats, count: int, fraction: float) -> tuple[float, float]:
    """Return the change of tilt that moves the mean to `fraction`, and the variance."""
    total = first = second = third = 0.0
    for j in range(count):
        weight, gap = nodes[WEIGHT, j], nodes[STEP, j] - fraction
        total += weight
        first += weight * gap
        second += weight * gap * gap
        third += weight * gap * gap * gap
    bias = first / total
    variance = second / total - bias * bias
    cumulant = third / total - bias * (3.0 * variance + bias * bias)
    newton = -bias / variance
    return newton / max(1.0 + 0.5 * newton * (cumulant / variance), 0.5), variance


@reduction
def _low_moments(nodes: Floats, count: int, fraction: float) -> tuple[float, float, float, float]:
    """Return the weight off the anchor, and the sums of gap**2, g and gap * g."""
    rest = square = excess = cross = 0.0
    for j in range(count):
        weight, gap = nodes[WEIGHT, j], nodes[STEP, j] - fraction
        rest += weight if nodes[STEP, j] != 0.0 else 0.0
        square += weight * gap * gap
        excess += weight * nodes[NODE_EXCESS, j]
        cross += weight * gap * nodes[NODE_EXCESS, j]
    return rest, square, excess, cross


@reduction
def _residual_moments(nodes: Floats, count: int, fraction: float, row: Floats) -> None:
    """Fill the columns that need the residual of g on Y."""
    mean, slope, variance = row[col.EXCESS], row[col.SLOPE], row[col.VARIANCE]
    scale = math.exp(row[col.LOG_ANCHOR])
    rr = yyy = yyr = yrr = rrr = 0.0
    for j in range(count):
        p, y = nodes[WEIGHT, j] * scale, nodes[STEP, j] - fraction
        r = nodes[NODE_EXCESS, j] - mean - slope * y
        rr += p * r * r
        yyy += p * y * y * y
        yyr += p * y * y * r
        yrr += p * y * r * r
        rrr += p * r * r * r
    row[col.INFORMATION], row[col.INFORMATION_NU] = rr, -rrr
    row[col.VARIANCE_MU] = skew = yyy / variance
    row[col.SLOPE_MU], row[col.SLOPE_NU] = yyr / (variance * variance), -yrr / variance

    # Fourth cumulants, through the quadratic q that is orthogonal to 1 and Y.
    qq = qyr = qrr = 0.0
    for j in range(count):
        p, y = nodes[WEIGHT, j] * scale, nodes[STEP, j] - fraction
        r = nodes[NODE_EXCESS, j] - mean - slope * y
        q = y * (y - skew) - variance
        qq += p * q * q
        qyr += p * q * y * r
        qrr += p * q * r * r
    row[col.VARIANCE_MU_MU] = qq / (variance * variance) - 2.0
    row[col.VARIANCE_MU_NU], row[col.VARIANCE_NU_NU] = -qyr / variance, qrr


@helper
def _solve_by_summing(mu: float, nu: float, nodes: Floats, row: Floats) -> None:
    anchor = np.floor(mu)
    fraction = mu - anchor
    tilt = _starting_tilt(mu, nu)
    count, drift = 0, math.inf
    for _ in range(40):
        if drift > 0.03:  # the window's margin no longer covers the move
            count, drift = place_window(anchor, nu, tilt, 0.0, nodes), 0.0
        weigh_nodes(nodes, count, nu, tilt)
        change, variance = _halley_step(nodes, count, fraction)
        size = abs(change) * max(math.sqrt(variance), 1.0)
        tilt += change if size < 0.5 else 0.5 * change / size
        drift += size
        if size < 5e-6:  # convergence is cubic, so this step left only rounding
            break
    else:
        tilt = math.nan

    weigh_nodes(nodes, count, nu, tilt)
    rest, square, excess, cross = _low_moments(nodes, count, fraction)
    total = rest
    for j in range(count):
        total += nodes[WEIGHT, j] if nodes[STEP, j] == 0.0 else 0.0
    # The anchor's own weight is 1: log1p keeps the digits of a small remainder.
    row[col.LOG_ANCHOR] = -math.log1p(rest) if square < total else -math.log(total)
    row[col.TILT], row[col.VARIANCE] = tilt, square / total
    row[col.EXCESS], row[col.SLOPE] = excess / total, cross / square
    _residual_moments(nodes, count, fraction, row)


@helper
def _store(columns: tuple[float, ...], row: Floats) -> None:
    for j in range(len(columns)):
        row[col.TILT + j] = columns[j]


@kernel
def solve_rows(rows: Floats, chosen: Integers, nodes: Floats, row: Floats) -> None:
    """Complete the chosen state rows from their mu and nu. `row` is scratch of full width."""
    last_mu = last_nu = math.nan
    for i in chosen:
        mu, nu = rows[i, col.MU], rows[i, col.NU]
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
            _solve_by_summing(mu, min(abs(nu), HUGE_NU), nodes, row)
        last_mu, last_nu = mu, nu
        for column in range(col.TILT, rows.shape[1]):
            rows[i, column] = row[column]
