"""Simultaneous bands of smooths, and the band of the residuals' autocorrelation, in percent."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import signal

from cmpmu import GLM, GLMM, cmp_mu

from .common import print_table
from .small_samples import percents

NU, RHO, LAGS = 1.5, 0.7, 6
CURVES = {  # each with its slope
    "a wave": (lambda x: 0.5 * np.sin(6 * x), lambda x: 3 * np.cos(6 * x)),
    "a slight bend": (lambda x: 0.8 * x**2 - 0.5 * x, lambda x: 1.6 * x - 0.5),
    "a line": (lambda x: 0.5 * x, lambda x: 0.5 + 0 * x),
}
SERIES = [  # what the counts have, the fitted terms, and the numbers of series and of times
    ("nothing", "x", 1, 150),
    ("levels", "x + C(g)", 50, 6),
    ("levels", "x + (1 | g)", 50, 6),
    ("drift", "x + ar1(t | g)", 1, 150),
    ("drift", "x + ar1(t | g)", 20, 15),
    ("drift", "x", 1, 150),
    ("drift and season", "x + ar1(t | g)", 1, 150),
]


def band_trial(shape: str, seed: int) -> list[bool]:
    """Whether the pointwise and the simultaneous band hold the whole curve, and all its slopes."""
    rng, (curve, slope) = np.random.default_rng(seed), CURVES[shape]
    x, grid = rng.random(200), np.linspace(0.02, 0.98, 60)
    y = cmp_mu.rvs(4 * np.exp(curve(x)), NU, random_state=rng)
    fit, covered = GLM.from_formula("y ~ s(x)", {"x": x, "y": y}).fit(), []
    for is_slope, truth in ((False, curve(grid) - curve(x).mean()), (True, slope(grid))):
        for simultaneous in (False, True):
            band = fit.smooth_values("s(x)", {"x": grid}, slope=is_slope, simultaneous=simultaneous)
            covered.append(((band.lower <= truth) & (truth <= band.upper)).all())
    return covered


def series_trial(truth: str, terms: str, series: int, times: int, seed: int) -> list[float]:
    """Whether the first lag lies outside the band, and the share of the lags that do."""
    rng = np.random.default_rng(seed)
    g, t = np.indices((series, times)).reshape(2, -1)
    news = rng.normal(size=(series, times))
    news[:, 1:] *= np.sqrt(1 - RHO**2)
    parts = {
        "levels": rng.normal(size=series)[g],
        "drift": signal.lfilter([1], [1, -RHO], news).ravel(),
        "season": np.sin(t * np.pi / 3),
    }
    x = rng.normal(size=len(t))
    effects = 0.4 * sum(part for name, part in parts.items() if name in truth)
    y = cmp_mu.rvs(6 * np.exp(0.3 * x + effects), NU, random_state=rng)
    data = pd.DataFrame({"g": g, "t": t, "x": x, "y": y}).sample(frac=0.9, random_state=rng)
    fit = (GLMM if "|" in terms else GLM).from_formula(f"y ~ {terms}", data).fit(progress=False)
    ax = Figure().subplots()
    fit.plot_autocorrelation("t", "g", LAGS, rng, ax)
    lower, upper = np.transpose([bar.get_bbox().intervaly for bar in ax.patches])
    correlations = ax.lines[0].get_ydata()
    is_outside = (correlations < lower) | (upper < correlations)
    return [is_outside[0], is_outside.mean()]


def series_row(
    pool: ProcessPoolExecutor, case: tuple[str, str, int, int], runs: int
) -> list[object]:
    truth, terms, *sizes = case
    formula = terms.replace("|", r"\|")  # a bar would end the table's cell
    return [truth, f"`{formula}`", *sizes, *percents(pool, partial(series_trial, *case), runs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="samples for each row")
    runs = parser.parse_args().runs
    quiet = {"initializer": warnings.simplefilter, "initargs": ("ignore",)}
    with ProcessPoolExecutor(mp_context=get_context("spawn"), **quiet) as pool:
        print_table(
            ["truth", "curve, pointwise", "simultaneous", "slopes, pointwise", "simultaneous"],
            ([shape, *percents(pool, partial(band_trial, shape), runs)] for shape in CURVES),
        )
        print_table(
            ["the counts have", "fitted", "series", "times", "lag 1 outside", "lags outside"],
            (series_row(pool, case, runs) for case in SERIES),
        )


if __name__ == "__main__":
    main()
