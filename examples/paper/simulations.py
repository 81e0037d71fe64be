"""Table 2, on misspecified data; and the coverage of intervals, on data from the model itself."""

import time
import warnings
from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from tqdm import trange

from cmpmu import GLM, BoundaryWarning, cmp_mu

from .published import TABLE_2, TABLE_2_RUNS
from .tables import show

BETA, SHAPE = np.array([2.707, -0.211, -0.425, -1.253, -0.006]), 1.047
LEVELS = np.array([1, 5, 10])


def _design(attendance: pd.DataFrame) -> np.ndarray:
    """Return the five columns of the true model, then the five interactions."""
    male, math = attendance.gender == "male", attendance.math
    programs = [attendance.prog == name for name in ("Academic", "Vocational")]
    crossed = [male * math, *(program * other for program in programs for other in (male, math))]
    return np.column_stack([np.ones(len(male)), male, *programs, math, *crossed]).astype(float)


def _cmp_mu_test(y: np.ndarray, x: np.ndarray) -> tuple[float, str]:
    full, small = GLM(y, x).fit(), GLM(y, x[:, :5]).fit()
    at_boundary = {*full.at_boundary, *small.at_boundary}
    outcome = "a mean at 0" if at_boundary - {"nu"} else "nu = 0" if at_boundary else "interior"
    return full.compare_lr_test(
        small, use_f=True
    ).pvalue, outcome if full.converged and small.converged else "failed"


def _negative_binomial_test(y: np.ndarray, x: np.ndarray) -> tuple[float, str]:
    fits = []
    for columns in (x, x[:, :5]):
        basis = np.linalg.qr(columns)[0] * np.sqrt(len(y))
        start = np.r_[basis.T @ x[:, :5] @ BETA / len(y), 1 / SHAPE]
        fits.append(
            sm.NegativeBinomial(y, basis).fit(start, maxiter=500, disp=0, skip_hessian=True)
        )
    is_found = all(fit.mle_retvals["converged"] for fit in fits)
    return stats.f.sf(
        2 * (fits[0].llf - fits[1].llf) / 5, 5, len(y) - 10
    ), "converged" if is_found else "failed"


def _simulate(test: Callable, design: np.ndarray, size: int, runs: int, label: str) -> pd.DataFrame:
    rng, rows = np.random.default_rng(size), []
    for _ in trange(runs, desc=label, leave=False):
        # A sample that lacks a cell cannot estimate all five interactions.
        redrawn = 0
        while np.linalg.matrix_rank(x := design[rng.integers(len(design), size=size)]) < 10:
            redrawn += 1
        y = rng.negative_binomial(SHAPE, SHAPE / (SHAPE + np.exp(x[:, :5] @ BETA)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the outcome says the same
            rows.append((*test(y, x), redrawn))
    return pd.DataFrame(rows, columns=["pvalue", "outcome", "redrawn"])


def _rejections(pvalues: pd.Series, printed: tuple[float, ...]) -> list[str]:
    runs, ours = len(pvalues), 100 * (pvalues.to_numpy()[:, None] < LEVELS / 100).mean(0)
    pooled = (ours * runs + np.array(printed) * TABLE_2_RUNS) / (runs + TABLE_2_RUNS)
    z = (ours - printed) / np.sqrt(pooled * (100 - pooled) * (1 / runs + 1 / TABLE_2_RUNS))
    return [f"{a:.1f} ({b}) z={c:+.1f}" for a, b, c in zip(ours, printed, z, strict=True)]


def table_2(attendance: pd.DataFrame, runs: int) -> None:
    design, rows, interior = _design(attendance), {}, {}
    for name, test in (("CMP-mu", _cmp_mu_test), ("NB", _negative_binomial_test)):
        for size, printed in TABLE_2[name].items():
            start = time.perf_counter()
            found = _simulate(test, design, size, runs, f"{name}, n = {size}")
            seconds, outcomes = round(time.perf_counter() - start), Counter(found.outcome)
            outcomes["designs redrawn"] = int(found.redrawn.sum())
            failed = outcomes.pop("failed", 0)
            rows[name, size] = [
                *_rejections(found.pvalue, printed),
                seconds,
                failed,
                dict(outcomes),
            ]
            if name == "CMP-mu":
                inside = found.pvalue[found.outcome == "interior"]
                interior["its interior fits", size] = [*_rejections(inside, printed), "", "", ""]
        rows |= interior
    columns = [*(f"{level}%" for level in LEVELS), "seconds", "failed", "other outcomes"]
    title = (
        f"Table 2. Percent of type I errors in {runs} runs: ours (paper), z = the gap in Monte "
        "Carlo errors"
    )
    show(title, pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows), columns))


def coverage(runs: int, size: int = 1000) -> None:
    rng, beta, rows = np.random.default_rng(0), np.array([1.2, 0.3, -0.4]), {}
    for nu in (0.4, 2.0):
        covered = []
        for _ in trange(runs, desc=f"coverage, nu = {nu}", leave=False):
            x = np.column_stack([np.ones(size), rng.normal(size=size), rng.random(size) < 0.5])
            y = cmp_mu.rvs(np.exp(x @ beta), nu, random_state=rng)
            with warnings.catch_warnings():
                warnings.simplefilter("error", BoundaryWarning)
                fit = GLM(y, x).fit()
            low, high = fit.conf_int().T
            # The profile interval holds exactly the values that this test accepts.
            is_in_profile = fit.compare_lr_test(GLM(y, x, nu=nu).fit()).pvalue > 0.05
            covered.append([*((low <= [*beta, nu]) & ([*beta, nu] <= high)), is_in_profile])
        rows[f"nu = {nu}"] = np.round(100 * np.mean(covered, axis=0), 1)
    names = ["intercept", "slope", "contrast", "nu, Wald", "nu, profile"]
    title = (
        f"Percent coverage of 95% intervals at n = {size}, {runs} runs (Monte Carlo error "
        f"{np.sqrt(95 * 5 / runs):.1f})"
    )
    show(title, pd.DataFrame(rows, names).T)
