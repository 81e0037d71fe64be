"""The direct solver: Halley's method for the tilt, then the cumulants, on bounded nodes."""

import math

import numpy as np

from . import state as col
from .jit import helper, kernel, reduction
from .nodes import NODE_EXCESS, STEP, WEIGHT, WINDOW_DROP, place_nodes, reach, weigh_nodes
from .state import MAX_MU, TINY_MU, Floats, Integers
from .weights import log_weight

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


@helper
def _place_window(anchor: float, nu: float, tilt: float, nodes: Floats) -> int:
    # Measure from the heaviest count with an excess: the information rests on those alone.
    level = log_weight(2.0, anchor, nu, tilt)
    if anchor > 0.0:
        level = max(level, log_weight(-1.0, anchor, nu, tilt))
    low, high = 0.0, 1.0
    if level > -750.0:
        high = reach(1.0, WINDOW_DROP - level, anchor, nu, tilt)
        low = -reach(-1.0, WINDOW_DROP - level, anchor, nu, tilt) if anchor > 0.0 else 0.0
    return place_nodes(low, high, anchor, nodes)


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
            count, drift = _place_window(anchor, nu, tilt, nodes), 0.0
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
def _solve_tiny_mean(mu: float, nu: float, row: Floats) -> None:
    pair = math.exp(_LOG_2 * (1.0 - nu))  # 2 p(2) / mu**2
    row[col.TILT], row[col.LOG_ANCHOR], row[col.VARIANCE] = np.log(mu), -mu, mu
    row[col.SLOPE_MU] = bend = _LOG_2 * pair
    row[col.SLOPE], row[col.SLOPE_NU] = bend * mu, -_LOG_2 * bend * mu
    row[col.EXCESS] = excess = 0.5 * bend * mu * mu
    row[col.INFORMATION], row[col.INFORMATION_NU] = _LOG_2 * excess, -(_LOG_2**2) * excess
    row[col.VARIANCE_MU], row[col.VARIANCE_MU_MU] = 1.0, 2.0 * (pair - 1.0)
    row[col.VARIANCE_MU_NU], row[col.VARIANCE_NU_NU] = -2.0 * bend * mu, 2.0 * _LOG_2 * excess


@helper
def _solve_near_point_mass(mu: float, nu: float, row: Floats) -> None:
    half = 0.5 * math.log1p(1.0 / mu)
    variance = 2.0 * math.exp(-nu * half)
    row[col.TILT], row[col.LOG_ANCHOR], row[col.VARIANCE] = -nu * half, -variance, variance
    row[col.SLOPE], row[col.SLOPE_MU], row[col.SLOPE_NU] = -half, half / variance, 0.0
    row[col.EXCESS] = half * variance
    row[col.INFORMATION] = row[col.VARIANCE_NU_NU] = half * half * variance
    row[col.INFORMATION_NU] = -half * half * half * variance
    row[col.VARIANCE_MU] = row[col.VARIANCE_MU_NU] = 0.0
    row[col.VARIANCE_MU_MU] = 1.0 / variance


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
            _solve_tiny_mean(abs(mu), nu, row)
        elif mu == np.floor(mu) and nu * math.log1p(1.0 / mu) > POINT_CURVATURE:
            _solve_near_point_mass(mu, nu, row)
        else:
            _solve_by_summing(mu, min(abs(nu), 1e300), nodes, row)
        last_mu, last_nu = mu, nu
        for column in range(col.TILT, rows.shape[1]):
            rows[i, column] = row[column]
