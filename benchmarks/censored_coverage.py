"""The coverage of 95% intervals with half of the counts censored, in percent, by simulation."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy.special import logit

from cmpmu import GLM, GLMM, cmp_mu, truncated_cmp_mu

from .common import print_table
from .small_samples import percents

ROWS, GROUPS, BETA, ZERO_SHARE = 400, 50, [1.5, 0.4], 0.15
CASES = [  # the model, the censoring, and nu
    *(("plain", kind, nu) for kind in ("or more", "or fewer", "in bands") for nu in (0.5, 3)),
    *((model, "or more", 1.5) for model in ("inflated", "hurdle", "truncated", "mixed")),
]


def censor(counts: np.ndarray, kind: str, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Each row's limit, or whether it is banded, is drawn apart from its count."""
    limits = np.median(counts).round() + rng.integers(-2, 3, counts.size)
    if kind == "or more":
        limits = np.maximum(limits, 1)
        return np.minimum(counts, limits), np.where(counts < limits, counts, np.inf)
    if kind == "or fewer":
        return np.where(counts <= limits, 0, counts), np.maximum(counts, limits)
    widths = rng.choice([1, 4], counts.size)
    return counts // widths * widths, counts // widths * widths + widths - 1


def trial(model: str, kind: str, nu: float, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=ROWS), "g": np.arange(ROWS) % GROUPS})
    effects = rng.normal(0, 0.4, GROUPS)[data.g] if model == "mixed" else 0
    family = truncated_cmp_mu if model in ("hurdle", "truncated") else cmp_mu
    counts = family.rvs(np.exp(BETA[0] + BETA[1] * data.x + effects), nu, random_state=rng)
    truth = [*BETA, nu]
    if model in ("inflated", "hurdle"):
        counts, truth = counts * (rng.random(ROWS) > ZERO_SHARE), [*truth, logit(ZERO_SHARE)]
    data["y"], data["upper"] = censor(counts, kind, rng)
    if model == "mixed":
        fit = GLMM.from_formula("y ~ x + (1 | g)", data, upper="upper").fit(progress=False)
    else:
        zeros = None if model == "plain" else model
        fit = GLM.from_formula("y ~ x", data, zeros=zeros, upper="upper").fit()
    lower, upper = fit.conf_int().to_numpy().T
    is_covered = (lower <= truth) & (truth <= upper)
    return [fit.model.n_censored / ROWS, *is_covered[:3], not fit.converged]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="samples for each row")
    runs = parser.parse_args().runs
    quiet = {"initializer": warnings.simplefilter, "initargs": ("ignore",)}
    header = ["model", "censoring", "true `nu`", "rows censored", "intercept", "slope", "`nu`"]
    with ProcessPoolExecutor(mp_context=get_context("spawn"), **quiet) as pool:
        rows = ([*case, *percents(pool, partial(trial, *case), runs)] for case in CASES)
        print_table([*header, "not converged"], rows)


if __name__ == "__main__":
    main()
