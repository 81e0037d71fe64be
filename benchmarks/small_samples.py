"""Size, power and coverage in small samples, by simulation. All figures are in percent."""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context

import numpy as np
from scipy import stats
from tqdm import tqdm

from cmpmu import GLM, cmp_mu

from .common import print_table

BETA = np.array([1.5, 0.3, -0.2, 0.1, 0, 0])
SIZES = 20, 30, 50, 100
LEVEL = 0.05
SIMULATIONS = 39  # the fewest at which a two-sided p-value can reach the level


def design(rows: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.random.Generator]:
    rng = np.random.default_rng([rows, seed])
    exog = np.column_stack([np.ones(rows), rng.normal(size=(rows, len(BETA) - 1))])
    return exog, np.exp(exog @ BETA), rng


def slopes_covered(fit: object) -> float:
    lower, upper = fit.conf_int(LEVEL)[1 : len(BETA)].T
    return np.mean((lower <= BETA[1:]) & (upper >= BETA[1:]))


def constant_nu(rows: int, nu: float, seed: int) -> list[float]:
    """`conf_int_nu` holds the true nu just when the test of that value accepts."""
    exog, mu, rng = design(rows, seed)
    y = cmp_mu.rvs(mu, nu, random_state=rng)
    truth, fits = GLM(y, exog, nu=nu).fit(), [GLM(y, exog).fit(reml=reml) for reml in (False, True)]
    covered = [fit.compare_lr_test(truth).pvalue > LEVEL for fit in fits]
    return [*covered, *map(slopes_covered, fits), not fits[1].converged]


def formula_nu(rows: int, seed: int) -> list[float]:
    exog, mu, rng = design(rows, seed)
    model = GLM(rng.poisson(mu), exog, np.column_stack([np.ones(rows), np.arange(rows) % 2]))
    fits = [model.fit(reml=reml) for reml in (False, True)]
    rejected = [fit.test_poisson().pvalue <= LEVEL for fit in fits]
    return [*rejected, *map(slopes_covered, fits), not fits[1].converged]


def draw(truth: str, mu: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if truth == "negative binomial, shape 0.4":
        return stats.nbinom.rvs(0.4, 0.4 / (0.4 + mu), random_state=rng)
    if truth == "15% extra zeros":
        return rng.poisson(mu) * (rng.random(mu.size) > 0.15)
    return cmp_mu.rvs(mu, float(truth.removeprefix("nu = ")), random_state=rng)


def checks(truth: str, nu: float | None, seed: int) -> list[float]:
    exog, mu, rng = design(100, seed)
    fit = GLM(draw(truth, mu, rng), exog, nu=nu).fit()
    tests = fit.test_dispersion, fit.test_zeros
    return [test(SIMULATIONS, random_state=rng).pvalue <= LEVEL for test in tests]


def percents(pool: ProcessPoolExecutor, trial: Callable, runs: int) -> list[str]:
    outcomes = list(tqdm(pool.map(trial, range(runs), chunksize=10), total=runs, leave=False))
    return [f"{share:.1f}" for share in 100 * np.mean(outcomes, axis=0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--runs", type=int, default=1000, help="samples for each row; a fifth in the last table"
    )
    runs = parser.parse_args().runs
    quiet = {"initializer": warnings.simplefilter, "initargs": ("ignore",)}
    both = ["slopes covered, ML", "REML", "REML not converged"]
    with ProcessPoolExecutor(mp_context=get_context("spawn"), **quiet) as pool:
        print_table(
            ["rows", "true `nu`", "`nu` covered, ML", "REML", *both],
            (
                [rows, nu, *percents(pool, partial(constant_nu, rows, nu), runs)]
                for rows, nu in [*product(SIZES, [1]), *product((20, 50), (0.5, 3))]
            ),
        )
        print_table(
            ["rows", "size of `test_poisson`, ML", "REML", *both],
            ([rows, *percents(pool, partial(formula_nu, rows), runs)] for rows in SIZES),
        )
        cases = [("nu = 0.5", None), ("nu = 1", 1), ("nu = 0.5", 1)]
        cases += [("negative binomial, shape 0.4", None), ("15% extra zeros", None)]
        print_table(
            ["counts", "fitted `nu`", "`test_dispersion` rejects", "`test_zeros` rejects"],
            (
                [
                    truth,
                    nu or "free",
                    *percents(pool, partial(checks, truth, nu), max(runs // 5, 1)),
                ]
                for truth, nu in cases
            ),
        )


if __name__ == "__main__":
    main()
