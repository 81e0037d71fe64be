"""Whole warm fits with standard errors, against glmmTMB and statsmodels."""

import os
import shutil
import subprocess
import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

from cmpmu import GLM, HurdleGLM, TruncatedGLM, ZeroInflatedGLM, cmp_mu

from .common import duration, print_table, race, seconds

DATA_DIR = Path(os.environ.get("CMPMU_DATA_DIR", "../shared/data"))
R_FIT = """
suppressMessages(library(glmmTMB))
a <- commandArgs(TRUE)
data <- read.csv(a[1])
run <- function(d) glmmTMB(as.formula(a[2]), d, family = get(a[3])(), ziformula = as.formula(a[4]))
invisible(suppressWarnings(run(head(data, 100))))
time <- system.time(fit <- run(data))[["elapsed"]]
cat(time, sprintf("%.8f", -fit$fit$objective))
"""


def simulate(rows: int, nu_slope: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    exog = rng.normal(size=(rows, 10))
    exog[:, 0] = 1
    mu = np.exp(exog @ np.r_[1.3, np.linspace(-0.2, 0.2, 9)])
    return cmp_mu.rvs(mu, 1.5 * np.exp(nu_slope * exog[:, 1]), random_state=rng), exog


def has_glmmtmb() -> bool:
    command = ["Rscript", "-e", "library(glmmTMB)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def run_r(code: str, data: pd.DataFrame, *arguments: str) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "fit.R"), Path(folder, "data.csv")
        script.write_text(code)
        data.to_csv(table, index=False)
        return [
            float(word)
            for word in subprocess.check_output(["Rscript", script, table, *arguments]).split()
        ]


def against_glmmtmb() -> Iterator[list[str]]:
    y, exog = simulate(10**4)
    data = pd.DataFrame(exog[:, 1:]).add_prefix("x").assign(y=y)
    formula = "y ~ " + " + ".join(data.columns[:-1])
    inflated = data.assign(y=y * (np.random.default_rng(1).random(y.size) > expit(data.x0 - 1)))
    cases = [
        ("1e4 x 10", GLM, formula, data, "compois", None, 1000),
        ("zero-inflated, 1e4 x 10", ZeroInflatedGLM, formula, inflated, "compois", "~ x0", 100),
        (
            "truncated, 1e4 x 10",
            TruncatedGLM,
            formula,
            data.assign(y=np.maximum(y, 1)),
            "truncated_compois",
            None,
            100,
        ),
        ("hurdle, 1e4 x 10", HurdleGLM, formula, inflated, "truncated_compois", "~ x0", 100),
    ]
    if (DATA_DIR / "attendance.csv").exists():
        attendance = pd.read_csv(DATA_DIR / "attendance.csv")
        cases.insert(
            0,
            ("attendance", GLM, "daysabs ~ gender + prog + math", attendance, "compois", None, 100),
        )
    else:
        yield ["attendance", "set CMPMU_DATA_DIR", "", "", "", ""]
    has_peer = has_glmmtmb()
    for label, kind, formula, data, family, formula_zi, target in cases:
        build = partial(kind.from_formula, formula, data, formula_zi=formula_zi)
        (time,) = race(lambda build=build: build().fit().bse)
        if not has_peer:
            yield [label, duration(time), "R or glmmTMB is absent", "", "", ""]
            continue
        theirs, llf = run_r(R_FIT, data, formula, family, formula_zi or "~ 0")
        met = f"{target:,}" + " **missed**" * (theirs / time < target)
        yield [
            label,
            duration(time),
            duration(theirs),
            f"{theirs / time:,.0f}",
            met,
            f"{build().fit().llf - llf:+.0e}",
        ]


def against_statsmodels() -> Iterator[list[str]]:
    for label, nu_slope, target in (("constant nu", 0.0, 1), ("3 columns for nu", 0.3, 2)):
        y, exog = simulate(10**6, nu_slope)
        exog_nu = exog[:, :3] if nu_slope else None
        time, glm, poisson = race(
            lambda y=y, exog=exog, exog_nu=exog_nu: GLM(y, exog, exog_nu).fit().bse,
            lambda y=y, exog=exog: sm.GLM(y, exog, sm.families.Poisson()).fit().bse,
            lambda y=y, exog=exog: sm.Poisson(y, exog).fit(disp=0).bse,
            rounds=3,
        )
        yield [
            f"1e6 x 10, {label}",
            duration(time),
            f"{time / glm:.2f}",
            f"{target}" + " **missed**" * (time > target * glm),
            f"{time / poisson:.2f}",
        ]


def scaling() -> Iterator[list[str]]:
    for rows in (10**5, 10**6, 10**7):
        y, exog = simulate(rows)
        model = partial(GLM, y, exog)
        time = min(seconds(lambda model=model: model().fit().bse) for _ in range(2))
        tracemalloc.start()
        model().fit()
        peak = tracemalloc.get_traced_memory()[1] + exog.nbytes + y.nbytes
        tracemalloc.stop()
        yield [f"{rows:,}", duration(time), duration(time / rows), f"{peak / exog.nbytes:.1f}"]


if __name__ == "__main__":
    print_table(
        ["case", "cmpmu", "ratio to `sm.GLM`", "target", "ratio to `sm.Poisson`"],
        against_statsmodels(),
    )
    print_table(
        ["rows x 10", "time", "for each row", "peak memory with the inputs, in design matrices"],
        scaling(),
    )
    print_table(
        [
            "case, by formula",
            "cmpmu",
            "glmmTMB",
            "times faster",
            "target",
            "gain in log-likelihood",
        ],
        against_glmmtmb(),
    )
