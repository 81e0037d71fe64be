"""A factor with many levels on 100,000 rows, against glum's Poisson fit.

Both sides go from a frame to coefficients with standard errors. Each case runs in a process of its
own, which gives its peak memory.
"""

import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

from cmpmu import GLM, HurdleGLM, cmp_mu

from .common import duration, judged, print_table, race, seconds

ROWS = 100_000
CASES = {  # the levels of each factor, and the typical mean
    "500 levels": ([500], 3),
    "500, mean 0.05": ([500], 0.05),
    "500 and 50": ([500, 50], 3),
    "5,000 levels": ([5000], 3),
}


def simulate(case):
    (sizes, mean), rng = CASES[case], np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(ROWS, 5)), columns=[f"x{j}" for j in range(5)])
    log_mu = np.log(mean) + 0.1 * data.sum(axis=1)
    for j, size in enumerate(sizes):
        codes = rng.permutation(ROWS) % size
        data[f"g{j}"], log_mu = pd.Categorical(codes), log_mu + rng.normal(0, 0.3, size)[codes]
    return data, cmp_mu.rvs(np.exp(log_mu), 1.5, random_state=rng)


def our_fit(features, y, model=GLM, **options):
    results = model.from_formula("y ~ " + " + ".join(features), features.assign(y=y)).fit(**options)
    assert np.isfinite(results.bse).all()
    return results


def glums_fit(features, y):
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True)
    return model.fit(features, y).std_errors(features, y, robust=False)


def peak():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB"


def against_glum(case):
    data = simulate(case)
    our_fit(*data)
    memory = peak()
    if max(CASES[case][0]) > 1000:  # glum takes minutes
        ours, theirs = seconds(lambda: our_fit(*data)), seconds(lambda: glums_fit(*data))
    else:
        ours, theirs = race(lambda: our_fit(*data), lambda: glums_fit(*data), rounds=5)
    return case, duration(ours), duration(theirs), judged(ours / theirs, 2), memory


def after_the_fit(case):
    data = simulate(case)
    results, hurdle = our_fit(*data), our_fit(*data, HurdleGLM)
    steps = {
        "`summary`": lambda: str(results.summary()),
        "`get_prediction`, all rows": lambda: results.get_prediction(data[0]).summary_frame(),
        "`marginal_effects`": results.marginal_effects,
        "`marginal_means`": lambda: results.marginal_means("g0"),
        "a fit with `reml=True`": lambda: our_fit(*data, reml=True),
        "a fit with HC0": lambda: our_fit(*data, cov_type="HC0"),
        "a hurdle's fit": lambda: our_fit(*data, HurdleGLM),
        "its `marginal_effects`": hurdle.marginal_effects,
    }
    return {name: duration(seconds(step)) for name, step in steps.items()} | {"peak memory": peak()}


def in_a_new_process(function, case):
    with ProcessPoolExecutor(1, get_context("spawn"), warnings.simplefilter, ("ignore",)) as pool:
        return pool.submit(function, case).result()


def main():
    cases = ["500 levels", "5,000 levels"]
    times = pd.DataFrame({case: in_a_new_process(after_the_fit, case) for case in cases})
    print_table(["", *cases], times.itertuples())
    rows = (in_a_new_process(against_glum, case) for case in CASES)
    print_table(["factors", "time", "glum's", "ratio", "peak memory"], rows)


if __name__ == "__main__":
    main()
