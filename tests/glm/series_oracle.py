"""The likelihood of one series with an AR(1) effect, by a plain forward filter."""

import numpy as np
from scipy import optimize, stats

from tests.glm.censored_oracle import log_chance

# Log means at which a count is this much less likely than at its best are left out.
NEGLIGIBLE = 25.0


def _grid(count, most, centre, nu, sd, innovation):
    """Return even log means that cover where a count is likely, and resolve the effect's steps."""
    low, high = centre - 7 * sd, min(centre + 7 * sd, 30.0)
    ends = np.log([count + 1e-3, min(most, 1e13) + 1e-3])
    near = (ends + np.outer(np.geomspace(1e-5, 5, 50), [-1, 1])).ravel()
    trials = np.unique(np.r_[np.linspace(low, high, 50), near.clip(low, high)])
    logs = log_chance(count, most, np.exp(trials), nu)
    likely = np.flatnonzero(logs > logs.max() - NEGLIGIBLE)
    low, high = trials[max(likely[0] - 1, 0)], trials[min(likely[-1] + 1, len(trials) - 1)]
    wall = (nu * (1 + (count if most == np.inf else most))) ** -0.5
    finest = innovation if most == count else min(innovation, wall)
    return np.linspace(low, high, int(np.clip(1.3 * (high - low) / finest, 81, 1000)))


def series_filter(counts, intercept, nu, sd, rho, most=None):
    """Return the log-likelihood, and the last time's effects with their probabilities.

    The size of rho must be below about 0.999.
    """
    innovation = sd * np.sqrt(1 - rho**2)
    rows = list(zip(counts, counts if most is None else most, strict=True))
    grids = {row: _grid(*row, intercept, nu, sd, innovation) for row in set(rows)}
    chances = {row: np.exp(log_chance(*row, np.exp(grid), nu)) for row, grid in grids.items()}
    total, belief, before = 0.0, None, None
    for row in rows:
        effects = grids[row] - intercept
        if belief is None:
            density = stats.norm.pdf(effects, 0, sd)
        else:
            steps = (effects - rho * before[:, None]) / innovation
            density = belief @ np.exp(-(steps**2) / 2) / (innovation * np.sqrt(2 * np.pi))
        belief = density * chances[row] * (effects[1] - effects[0]) + 1e-300
        total += np.log(belief.sum())
        belief, before = belief / belief.sum(), effects
    return total, before, belief


def series_llf(counts, *params, most=None):
    return series_filter(counts, *params, most=most)[0]


def series_estimates(fit):
    """Return a fit's intercept, nu, sd and rho, without the profiles that its tables would make."""
    (component,) = fit._components
    sd = np.sqrt(component.covariance.item())
    return fit.params["Intercept"], fit.nu, sd, np.cos(component.serial.angle)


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
