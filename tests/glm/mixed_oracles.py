"""Marginal likelihoods by brute force, and simulated data on which they can be afforded."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from statsmodels.tools import numdiff

from cmpmu import cmp_mu


def normal_grid(points, reach=6.0):
    """Return an even grid, and the logs of its weights under N(0, 1)."""
    u, spacing = np.linspace(-reach, reach, points, retstep=True)
    return u, stats.norm.logpdf(u) + np.log(spacing)


def by_level(values, codes):
    """Add up the last axis by its codes."""
    return values @ pd.get_dummies(codes).to_numpy(float)


def small_groups(groups, size, mean, nu=1.0, sd=1.0, slope=0.0, seed=0):
    """Return counts in groups g. Those are nested in p, and crossed with k."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    x, z = rng.normal(size=(2, len(g)))
    effects = rng.normal(0, sd, groups)[g] + slope * (
        rng.normal(size=(2, groups))[:, g] * [x, z]
    ).sum(0)
    effects += rng.normal(0, sd / 2, groups)[g // 4]
    y = cmp_mu.rvs(mean * np.exp(0.3 * x + effects), nu, random_state=rng)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "p": g // 4, "k": np.arange(len(g)) % 5})


def series(lengths, mean, rho, nu=1.0, sd=0.7, seed=0):
    """Return AR(1) series g, from which a fifth of the times are missing."""
    rng, parts = np.random.default_rng(seed), []
    for g, length in enumerate(lengths):
        effects = rng.normal(size=length)
        for t in range(1, length):
            effects[t] = rho * effects[t - 1] + np.sqrt(1 - rho**2) * effects[t]
        parts.append(pd.DataFrame({"g": g, "t": range(length), "effect": sd * effects}))
    data = pd.concat(parts).sample(frac=0.8, random_state=rng).reset_index(drop=True)
    data["x"], data["k"] = rng.normal(size=len(data)), rng.integers(4, size=len(data))
    return data.assign(
        y=cmp_mu.rvs(mean * np.exp(0.3 * data.x + data.effect), nu, random_state=rng)
    )


def log_mean(data, params):
    return params[0] + params[1] * data.x.to_numpy()


def intercept_llf(data, params, points=81):
    """The parameters are the intercept, the slope, nu and the sd."""
    u, weights = normal_grid(points)
    rows = cmp_mu.logpmf(data.y, np.exp(log_mean(data, params) + params[3] * u[:, None]), params[2])
    return special.logsumexp(by_level(rows, data.g) + weights[:, None], axis=0).sum()


def filter_llf(data, params, points=101):
    """The same, and then rho."""
    (u, weights), total, (nu, sd, rho) = normal_grid(points), 0.0, params[2:]
    chances = cmp_mu.pmf(data.y, np.exp(log_mean(data, params) + sd * u[:, None]), nu)
    for _, own in data.sort_values("t").groupby("g"):
        belief = np.exp(weights)
        for row, gap in zip(own.index, np.diff(own.t, prepend=own.t.iloc[0]), strict=True):
            if gap:
                r = rho**gap
                step = np.exp(-((u - r * u[:, None]) ** 2) / (1 - r**2) / 2)
                belief = belief @ (step / step.sum(axis=1, keepdims=True))
            belief = belief * chances[:, row]
            total, belief = total + np.log(belief.sum()), belief / belief.sum()
    return total


def distance_from_the_top(llf, params):
    """Return one Newton step's length in standard errors, and those errors."""
    gradient = numdiff.approx_fprime(params, llf, 1e-5, centered=True)
    covariance = np.linalg.inv(-numdiff.approx_hess1(params, llf, 1e-4))
    return np.sqrt(gradient @ covariance @ gradient), np.sqrt(np.diag(covariance))


def dense_poisson_laplace(y, base, covariance):
    """Return Laplace's log-likelihood, the modes and their covariance, given the rows' own."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values.clip(0))

    def loss(u):
        mu = np.exp(base + root @ u)
        return u @ u / 2 - stats.poisson.logpmf(y, mu).sum(), u - root.T @ (y - mu)

    def curvature(u):
        return np.eye(len(u)) + root.T * np.exp(base + root @ u) @ root

    options = {"jac": True, "hess": curvature, "method": "trust-exact", "tol": 1e-8}
    u = optimize.minimize(loss, np.zeros(len(y)), **options).x
    value = -loss(u)[0] - np.linalg.slogdet(curvature(u))[1] / 2
    return value, root @ u, root @ np.linalg.solve(curvature(u), root.T)
