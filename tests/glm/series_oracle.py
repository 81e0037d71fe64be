"""The likelihood of one series with an AR(1) effect, by a plain forward filter."""

import numpy as np
from scipy import optimize, stats

from cmpmu import cmp_mu

# Log means at which a count is this much less likely than at its best are left out.
NEGLIGIBLE = 25.0


def _grid(count, centre, nu, sd, innovation):
    """Return even log means that cover where a count is likely, and resolve the effect's steps."""
    low, high = centre - 7 * sd, min(centre + 7 * sd, 30.0)
    near = np.log(count + 1e-3) + np.outer([-1, 1], np.geomspace(1e-5, 5, 50)).ravel()
    trials = np.unique(np.r_[np.linspace(low, high, 50), near.clip(low, high)])
    logs = cmp_mu.logpmf(count, np.exp(trials), nu)
    likely = np.flatnonzero(logs > logs.max() - NEGLIGIBLE)
    low, high = trials[max(likely[0] - 1, 0)], trials[min(likely[-1] + 1, len(trials) - 1)]
    return np.linspace(low, high, int(np.clip(1.3 * (high - low) / innovation, 81, 500)))


def series_llf(counts, intercept, nu, sd, rho):
    """The size of rho must be below about 0.999."""
    innovation = sd * np.sqrt(1 - rho**2)
    grids = {count: _grid(count, intercept, nu, sd, innovation) for count in set(counts)}
    chances = {count: cmp_mu.pmf(count, np.exp(grid), nu) for count, grid in grids.items()}
    total, belief, before = 0.0, None, None
    for count in counts:
        effects = grids[count] - intercept
        if belief is None:
            density = stats.norm.pdf(effects, 0, sd)
        else:
            steps = (effects - rho * before[:, None]) / innovation
            density = belief @ np.exp(-(steps**2) / 2) / (innovation * np.sqrt(2 * np.pi))
        belief = density * chances[count] * (effects[1] - effects[0]) + 1e-300
        total += np.log(belief.sum())
        belief, before = belief / belief.sum(), effects
    return total


def series_maximum(counts, starts):
    """Return the highest log-likelihood from some starts, with its intercept, nu, sd and rho."""
    most_nu = 25 * (1 + np.median(counts))

    def natural(free):
        return free[0], np.exp(free[1]), np.exp(free[2]), np.tanh(free[3])

    bounds = np.array([(-10, 20), (-9, np.log(most_nu)), (-4, 2.5), (-3.5, 3.5)])
    climbs = []
    for intercept, nu, sd, rho in starts:
        start = [intercept, np.log(nu + 1e-4), np.log(sd + 1e-4), np.arctanh(0.999 * rho)]
        climbs.append(
            optimize.minimize(
                lambda free: -series_llf(counts, *natural(free)),
                np.clip(start, *bounds.T),
                bounds=bounds,
                options={"eps": 1e-5, "maxfun": 150, "ftol": 1e-7},
            )
        )
    best = min(climbs, key=lambda climb: climb.fun)
    return -best.fun, natural(best.x)
