"""The coverage of a smooth's 95% bands and the size of its test, in percent, by simulation."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd

from cmpmu import GLM, GLMM, cmp_mu

from .common import print_table
from .small_samples import percents

ROWS, GROUPS = 200, 20
CASES = [  # the model, and the true nu
    *((model, nu) for model in ("plain", "Poisson", "smooth nu") for nu in (0.5, 3)),
    *((model, 1.5) for model in ("inflated", "censored", "mixed")),
]


def trial(model: str, nu: float, seed: int) -> list[float]:
    """The mean bends in x, and z has no effect on it."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": rng.random(ROWS), "z": rng.random(ROWS), "g": np.arange(ROWS) % GROUPS}
    )
    mu = np.exp(1.5 + 0.6 * np.sin(2 * np.pi * data.x))
    nus = nu * np.exp(np.cos(2 * np.pi * data.z) * (model == "smooth nu"))
    effects = rng.normal(0, 0.3, GROUPS)[data.g] * (model == "mixed")
    data["y"] = cmp_mu.rvs(mu * np.exp(effects), nus, random_state=rng)
    options: dict[str, object] = {}
    if model == "Poisson":
        options["nu"] = 1
    elif model == "smooth nu":
        options["formula_nu"] = "~ s(z)"
    elif model == "inflated":
        data["y"], options["zeros"] = data.y * (rng.random(ROWS) > 0.2), "inflated"
    elif model == "censored":
        stock = rng.integers(3, 10, ROWS)
        data["y"], options["upper"] = (
            np.minimum(data.y, stock),
            np.where(data.y < stock, data.y, np.inf),
        )

    if model == "mixed":
        fit = GLMM.from_formula("y ~ s(x) + s(z) + (1 | g)", data).fit(progress=False)
    else:
        fit = GLM.from_formula("y ~ s(x) + s(z)", data, **options).fit()

    def covered(which: str, truth: pd.Series) -> float:
        typical = {"effects": "zero"} if model == "mixed" else {}
        lower, upper = np.asarray(fit.get_prediction(which=which, **typical).conf_int()).T
        return np.mean((lower <= truth) & (truth <= upper))

    of_nu = covered("nu", nus) if model != "Poisson" else np.nan
    return [covered("mu", mu), of_nu, fit.smooths.pvalue["s(z)"] < 0.05, not fit.converged]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="samples for each row")
    runs = parser.parse_args().runs
    quiet = {"initializer": warnings.simplefilter, "initargs": ("ignore",)}
    header = [
        "model",
        "true `nu`",
        "mean covered",
        "`nu` covered",
        "size of the test",
        "not converged",
    ]
    with ProcessPoolExecutor(mp_context=get_context("spawn"), **quiet) as pool:
        print_table(
            header, ([*case, *percents(pool, partial(trial, *case), runs)] for case in CASES)
        )


if __name__ == "__main__":
    main()
