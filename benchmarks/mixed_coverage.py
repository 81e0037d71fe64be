"""Simulated mixed models: failures, and the coverage of 95% intervals in percent."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context

import numpy as np
import pandas as pd
from tqdm import tqdm

from cmpmu import GLMM, cmp_mu

from .common import print_table

SLOPES = {"x": 0.3, "z": -0.2}
MODELS = "(1 | g)", "(1 + x | g)", "(1 | g/h)", "(1 | g) + (1 | k)"
SD, GROUPS = 0.4, 40


def trial(seed: int) -> dict[str, object]:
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    runs = parser.parse_args().runs
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        trials = pd.DataFrame(tqdm(pool.map(trial, range(runs), chunksize=5), total=runs))
    rows = []
    for low, high in [*pairwise((0.1, 0.5, 2, 10)), (0.1, 10)]:
        own = trials[trials.nu.between(low, high)]
        covered = [f"{100 * own[name].mean():.1f}" for name in (*SLOPES, "sd")]
        rows.append([f"{low} to {high}", len(own), own.failed.sum(), own.doubtful.sum(), *covered])
    print_table(
        ["`nu`", "fits", "failed", "warned of doubt", "slope of x", "slope of z", "sd"], rows
    )


if __name__ == "__main__":
    main()
