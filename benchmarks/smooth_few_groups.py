"""How often a smooth's test rejects a true null in a GLMM with few groups, in percent."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy import stats

from cmpmu import GLMM

from .common import print_table
from .small_samples import percents

ROWS_PER_GROUP = 10
CASES = [  # the term, the groups, the sd of their effects, and where x varies
    ("s(x, k=4)", 8, 0.4, "between"),
    ("s(x, k=4)", 8, 0.15, "between"),
    ("s(x, k=7)", 8, 0.4, "between"),
    ("s(x, k=5, bs='cc')", 8, 0.4, "between"),
    ("s(x)", 8, 0.4, "both"),
    ("s(x)", 8, 0.4, "within"),
    ("s(x)", 20, 0.4, "between"),
]


def sample(groups: int, sd: float, varies: str, seed: int) -> pd.DataFrame:
    """The counts do not depend on x."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), ROWS_PER_GROUP)
    y = rng.poisson(np.exp(2 + rng.normal(0, sd, groups)[g]))
    x = g * (varies != "within") + rng.random(len(g)) * (varies != "between")
    return pd.DataFrame({"g": g, "x": x, "y": y})


def trial(term: str, groups: int, sd: float, varies: str, seed: int) -> list[float]:
    model = GLMM.from_formula(f"y ~ {term} + (1 | g)", sample(groups, sd, varies, seed))
    _, statistic, df, pvalue = model.fit(use_t=True, progress=False).smooths.iloc[0]
    return [pvalue < 0.05, pvalue < 0.01, stats.chi2.sf(statistic, df) < 0.05]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="samples for each row")
    runs = parser.parse_args().runs
    quiet = {"initializer": warnings.simplefilter, "initargs": ("ignore",)}
    header = ["term", "groups", "sd", "`x` varies", "at 5%", "at 1%", "at 5%, without `use_t`"]
    with ProcessPoolExecutor(mp_context=get_context("spawn"), **quiet) as pool:
        print_table(
            header, ([*case, *percents(pool, partial(trial, *case), runs)] for case in CASES)
        )


if __name__ == "__main__":
    main()
