"""Censored counts in groups, and their likelihood by the trapezoid rule over each group's level."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

from cmpmu import cmp_mu

# Places at which an integrand's log is this far below its top are left out.
NEGLIGIBLE = 20.0


def censored(counts, kind, limit):
    """Return the columns y and most. `limit` is a cap, a floor, or an edge of bins that triple."""
    if kind == "cap":
        return {"y": np.minimum(counts, limit), "most": np.where(counts < limit, counts, np.inf)}
    if kind == "floor":
        return {"y": np.where(counts > limit, counts, 0), "most": np.maximum(counts, limit)}
    edges = np.unique(np.r_[0, np.ceil(limit * 3.0 ** np.arange(-2, 3)), np.inf])
    places = np.searchsorted(edges, counts, side="right")
    return {"y": edges[places - 1], "most": edges[places] - 1}


def censored_groups(rng, groups, size, mean, sd, nu, kind, share):
    """About `share` of the counts lie below the limit."""
    g, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    mu = mean * np.exp(0.3 * x + rng.normal(0, sd, groups)[g])
    counts = cmp_mu.rvs(mu, nu, random_state=rng)
    limit = np.ceil(np.quantile(counts, share)) + 1
    return pd.DataFrame({"g": g, "x": x, **censored(counts, kind, limit)})


@np.errstate(divide="ignore", invalid="ignore")
def log_chance(y, most, mu, nu):
    """Return the log probability of a count from y to most, by the tail that loses no digits."""
    if y == most:
        return cmp_mu.logpmf(y, mu, nu)
    if most == np.inf:
        return cmp_mu.logsf(y - 1, mu, nu)
    above, below = cmp_mu.logsf([[y - 1], [most]], mu, nu), cmp_mu.logcdf([[most], [y - 1]], mu, nu)
    whole, part = np.where(mu < y, above, below)
    return np.fmax(whole + np.log(-np.expm1(part - whole)), -1e300)


def refined_grid(log_density, low, high):
    """Halve each step over which a log density with one peak changes by over a quarter."""
    grid = np.linspace(low, high, 100)
    logs = log_density(grid)
    for _ in range(25):
        matters = np.maximum(logs[1:], logs[:-1]) > logs.max() - NEGLIGIBLE
        bends = abs(np.diff(logs)) > 0.25 + (logs.max() - logs[1:]) / 8
        is_coarse = matters & np.convolve(bends, [1, 1, 1], "same").astype(bool)
        is_coarse &= np.diff(grid) > np.diff(grid)[matters & bends].min(initial=np.inf) / 2
        if not is_coarse.any():
            break
        middles = (grid[1:] + grid[:-1])[is_coarse] / 2
        order = np.argsort(np.r_[grid, middles])
        grid, logs = np.r_[grid, middles][order], np.r_[logs, log_density(middles)][order]
    kept = np.flatnonzero(logs > logs.max() - NEGLIGIBLE)
    return grid[max(kept[0] - 1, 0) : kept[-1] + 2]


class GroupIntegrals:
    """Parameters are the intercept, the slope, nu and the sd. The grids suit those given here."""

    def __init__(self, data, intercept, slope, nu, sd):
        self.groups = [rows[["y", "most", "x"]].to_numpy() for _, rows in data.groupby("g")]
        self.grids = [
            refined_grid(
                lambda levels, rows=rows: (
                    self._of_rows(rows, levels, slope, nu)
                    + stats.norm.logpdf(levels, intercept, sd)
                ),
                intercept - 8 * sd,
                min(intercept + 8 * sd, 30),
            )
            for rows in self.groups
        ]
        self._likelihoods = cache(self._likelihoods)

    @staticmethod
    def _of_rows(rows, levels, slope, nu):
        return sum(log_chance(y, most, np.exp(levels + slope * x), nu) for y, most, x in rows)

    def _likelihoods(self, slope, nu):
        pairs = zip(self.groups, self.grids, strict=True)
        return [self._of_rows(rows, grid, slope, nu) for rows, grid in pairs]

    def log_masses(self, intercept, slope, nu, sd):
        """Return, for each group, the log of each point's part in its integral."""
        return [
            logs + stats.norm.logpdf(grid, intercept, sd) + np.log(np.gradient(grid))
            for grid, logs in zip(self.grids, self._likelihoods(slope, nu), strict=True)
        ]

    def llf(self, *params):
        return sum(special.logsumexp(logs) for logs in self.log_masses(*params))
