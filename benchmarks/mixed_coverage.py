"""Simulated mixed models: the coverage of 95% intervals and the size of 5% tests, in percent."""

import argparse
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise, product
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, stats
from tqdm import tqdm

from cmpmu import GLMM, cmp_mu

from .common import print_table

Trial = dict[str, Any]
MEANS, SIZES, NUS = (0.05, 0.5, 5, 1e4), (2, 8, 50), (0.3, 1, 3, 10)
SLOPES = {"x": 0.3, "z": -0.2}
MODELS = "(1 | g)", "(1 + x | g)", "(1 | g/h)", "(1 | g) + (1 | k)"
SD, GROUPS = 0.4, 40


def covers(limits: Iterable[float], truth: float) -> bool:
    low, high = limits
    return bool(low <= truth <= high)


def one_grouping(mean: float, size: int, nu: float, seed: int) -> Trial:
    """There are 100 groups, or as many as give 150 counts in all."""
    rng = np.random.default_rng([seed, size, int(10 * nu), int(100 * mean)])
    groups = int(max(100, 150 / mean / size))
    g, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    mu = mean * np.exp(0.3 * x + rng.normal(0, 0.8, groups)[g] - (0.3**2 + 0.8**2) / 2)
    data = {"y": cmp_mu.rvs(mu, nu, random_state=rng), "x": x, "g": g}
    model = GLMM.from_formula("y ~ x + (1 | g)", data)
    fit = model.fit(progress=False)
    found = {"mean": mean, "size": size, "nu": nu, "slope": covers(fit.conf_int().loc["x"], 0.3)}
    if nu == 1:
        found["checked"] = fit.test_poisson().pvalue < 0.05
        found["laplace"] = model.fit(nodes=1, progress=False).test_poisson().pvalue < 0.05
    return found


def split_plot(seed: int) -> Trial:
    """Four blocks of three plots, each of four rows. No treatment has an effect."""
    rng, (block, a, b) = np.random.default_rng(seed), np.indices((4, 3, 4)).reshape(3, -1)
    nu, mean = np.exp(rng.uniform(np.log([0.3, 3]), np.log([5, 100])))
    effects = rng.normal(0, 0.3, 4)[block] + rng.normal(0, 0.3, 12)[3 * block + a]
    y = cmp_mu.rvs(mean * np.exp(effects), nu, random_state=rng)
    model = GLMM.from_formula(
        "y ~ C(a) + C(b) + (1 | block/a)", {"y": y, "a": a, "b": b, "block": block}
    )
    fit = model.fit(reml=True, use_t=True, progress=False)
    found = {"the plots' treatment, with use_t": fit.wald_test_terms().table.pvalue["C(a)"] < 0.05}
    found["the rows' treatment, with use_t"] = fit.wald_test_terms().table.pvalue["C(b)"] < 0.05
    fit.use_t = False
    return found | {
        "the plots' treatment, without": fit.wald_test_terms().table.pvalue["C(a)"] < 0.05
    }


def analysis(seed: int) -> Trial:
    """There are 60 groups of two rows. The tests by simulation take every fourth sample."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(60), 2)
    nu, mean = np.exp(rng.uniform(np.log([0.5, 1]), np.log([3, 20])))
    x, effects = rng.normal(size=120), rng.normal(0, 0.7, 60)
    y = cmp_mu.rvs(mean * np.exp(0.3 * x + effects[g]), nu, random_state=rng)
    fit = GLMM.from_formula("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}).fit(progress=False)
    own, average = (
        fit.get_prediction({"x": [0], "g": [0]}, effects=e) for e in ("fitted", "average")
    )
    found = {
        "a group's mean": covers(own.conf_int()[0], mean * np.exp(effects[0])),
        "the population's mean": covers(average.conf_int()[0], mean * np.exp(0.7**2 / 2)),
        "the sd": covers(fit.variance_components.iloc[0, 1:], 0.7),
        "uniformity of the PIT": stats.kstest(fit.pit(rng), "uniform").pvalue < 0.05,
    }
    for name in ("test_dispersion", "test_zeros") if seed % 4 == 0 else ():
        found[name] = getattr(fit, name)(39, random_state=rng).pvalue <= 0.05
    return found


def forecast(seed: int) -> Trial:
    """One series of 300 steps, with rho = 0.85."""
    rng = np.random.default_rng(seed)
    nu, mean = np.exp(rng.uniform(np.log([0.5, 0.5]), np.log([3, 10])))
    effects = signal.lfilter([0.6 * np.sqrt(1 - 0.85**2)], [1, -0.85], rng.normal(size=410))[100:]
    data = pd.DataFrame({"t": range(310), "mu": mean * np.exp(effects)})
    data["y"] = cmp_mu.rvs(data.mu, nu, random_state=rng)
    fit = GLMM.from_formula("y ~ ar1(t | 1)", data[:300]).fit(progress=False)
    limits = fit.get_prediction(data[300:]).conf_int()
    return {
        "rho": covers(fit.serial_parameters.iloc[0, 1:3], 0.85),
        "a serial sd": covers(fit.variance_components.iloc[0, 1:], 0.6),
        "the mean 1 step ahead": covers(limits[0], data.mu[300]),
        "the mean 10 steps ahead": covers(limits[9], data.mu[309]),
    }


def structure(seed: int) -> Trial:
    rng, terms = np.random.default_rng(seed), MODELS[seed % len(MODELS)]
    nu, mean = np.exp(rng.uniform(np.log([0.1, 1.5]), np.log([10, 15])))
    g = np.repeat(np.arange(GROUPS), rng.integers(3, 13, GROUPS))
    data = pd.DataFrame(rng.normal(size=(len(g), 2)), columns=list(SLOPES))
    data = data.assign(g=g, h=rng.integers(2, size=len(g)), k=rng.integers(12, size=len(g)))
    second = rng.normal(0, 0.2, 2 * GROUPS)
    others = 0, second[g] * data.x, second[2 * g + data.h], second[data.k]
    effects = rng.normal(0, SD, GROUPS)[g] + others[seed % len(MODELS)]
    mu = mean * np.exp(data[list(SLOPES)] @ pd.Series(SLOPES) + effects)
    model = GLMM.from_formula(
        f"y ~ x + z + {terms}", data.assign(y=cmp_mu.rvs(mu, nu, random_state=rng))
    )
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        fit = model.fit(progress=False)
    limits, (_, low, high) = fit.conf_int(), fit.variance_components.loc["g", "Intercept"]
    return {
        "nu": nu,
        "failed": not (fit.converged and np.isfinite([fit.llf, *fit.bse]).all()),
        "doubtful": any("approximation" in str(warning.message) for warning in warned),
        **{
            name: limits.loc[name, 0] <= slope <= limits.loc[name, 1]
            for name, slope in SLOPES.items()
        },
        "sd": low <= SD <= high,
    }


def quietly(trial: Callable[..., Trial], arguments: tuple[Any, ...]) -> Trial:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # every fit counts, also one that warns
        return trial(*arguments)


def run(trial: Callable[..., Trial], cases: Iterable[tuple[Any, ...]]) -> pd.DataFrame:
    cases = list(cases)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        results = pool.map(partial(quietly, trial), cases, chunksize=10)
        return pd.DataFrame(tqdm(results, trial.__name__, len(cases)))


def percent(values: pd.Series) -> str:
    return f"{100 * values.dropna().astype(float).mean():.1f}"


def print_grid(runs: int) -> None:
    counts = {nu: runs if nu == 1 else runs // 4 for nu in NUS}
    cells = product(MEANS, SIZES, NUS)
    trials = run(one_grouping, ((*cell, seed) for cell in cells for seed in range(counts[cell[2]])))
    parts = [((f"{mean:g}", size), own) for (mean, size), own in trials.groupby(["mean", "size"])]
    rows = [
        [*cell, percent(own.laplace), percent(own.checked)]
        + [percent(own.slope[own.nu == nu]) for nu in NUS]
        + [percent(own.slope)]
        for cell, own in [*parts, (("all", ""), trials)]
    ]
    slopes = [f"slope, `nu` = {nu}" for nu in NUS]
    print_table(["mean", "rows in a group", "size, `nodes=1`", "size", *slopes, "slope, all"], rows)


def print_structures(runs: int) -> None:
    trials, rows = run(structure, product(range(runs))), []
    for low, high in [*pairwise((0.1, 0.5, 2, 10)), (0.1, 10)]:
        own = trials[trials.nu.between(low, high)]
        covered = [percent(own[name]) for name in (*SLOPES, "sd")]
        rows.append([f"{low} to {high}", len(own), own.failed.sum(), own.doubtful.sum(), *covered])
    header = ["`nu`", "fits", "failed", "warned of doubt", "slope of x", "slope of z", "sd"]
    print_table(header, rows)


def print_rates(trial: Callable[..., Trial], runs: int) -> None:
    trials = run(trial, product(range(runs)))
    rows = ([name, own.count(), percent(own)] for name, own in trials.items())
    print_table(["interval or test", "samples", "percent"], rows)


if __name__ == "__main__":
    tables = {"grid": print_grid, "structures": print_structures}
    tables |= {own.__name__: partial(print_rates, own) for own in (split_plot, analysis, forecast)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("tables", nargs="*", help=f"some of {list(tables)}")
    options = parser.parse_args()
    for name in options.tables or tables:
        tables[name](options.runs)
