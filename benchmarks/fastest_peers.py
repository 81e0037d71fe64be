"""Whole warm fits against the fastest Poisson fits in Python: glum's, and gpboost's."""

import argparse
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from cmpmu import GLM, GLMM, cmp_mu

from .common import duration, judged, print_table, race
from .mixed_speed import grouped


def simulate(rows: int, columns: int, mean: float, nu: float) -> tuple[np.ndarray, np.ndarray]:
    """The columns after the first are correlated, and have their own origins and scales."""
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1)) / 2
    slopes = np.linspace(-1, 1, columns - 1) * 0.6 / np.sqrt(columns)
    y = cmp_mu.rvs(mean * np.exp(normals[:, 1:] @ slopes), nu, random_state=rng)
    exog = (normals + rng.normal(size=columns)) * rng.uniform(0.5, 5, columns)
    exog[:, 0] = 1
    return y, exog


def by_glum(y: np.ndarray, features: np.ndarray) -> np.ndarray:
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="poisson", alpha=0).fit(features, y)
    return model.std_errors(features, y, robust=False)


def against_glum() -> Iterator[list[str]]:
    for rows, columns in ((10**6, 10), (10**5, 200)):
        for mean, nu in ((4, 1.5), (0.3, 0.4)):
            y, exog = simulate(rows, columns, mean, nu)
            fit, summary, peer = race(
                lambda y=y, exog=exog: GLM(y, exog).fit().bse,
                lambda y=y, exog=exog: GLM(y, exog).fit().summary(),
                partial(by_glum, y, exog[:, 1:].copy()),
                rounds=5,
            )
            ratios = f"{fit / peer:.2f}", judged(summary / peer, 0.7)
            yield [f"{rows:,} x {columns}", f"{mean}, {nu}", duration(peer), *ratios]


def by_gpboost(data: pd.DataFrame) -> pd.DataFrame:
    from gpboost import GPModel

    model = GPModel(group_data=data.g.to_numpy(), likelihood="poisson")
    model.fit(data.y.to_numpy(float), np.c_[np.ones(len(data)), data[["x", "z"]]])
    return model.get_coef(std_err=True)


def against_gpboost() -> Iterator[list[str]]:
    for rows in (10**5, 10**6):
        data = grouped(rows)
        ours, peer = race(
            lambda data=data: (
                GLMM.from_formula("y ~ x + z + (1 | g)", data).fit(progress=False).bse
            ),
            partial(by_gpboost, data),
            rounds=3,
        )
        yield [f"{rows:,}", duration(peer), judged(ours / peer, 1)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["glum", "gpboost"])
    only = parser.parse_args().only
    if only != "gpboost":
        print_table(["design", "mean, `nu`", "glum", "`GLM`", "with its summary"], against_glum())
    if only != "glum":
        print_table(["rows", "gpboost", "`GLMM`"], against_gpboost())
