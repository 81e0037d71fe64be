"""CMPMuBoostingRegressor at its defaults, against each engine's own Poisson objective.

The peer trains on 60% of the rows and stops on 20%. Ours is given those 80%, and makes its own
folds. A negative binomial takes its shape from the rows on which the peer stopped. Times are CPU
times on one thread, which other jobs on the machine disturb little.
"""

import argparse
import time
import warnings

import lightgbm
import numpy as np
import pandas as pd
import xgboost
from scipy import optimize, stats

from cmpmu import BoundaryWarning
from cmpmu.integrations.boosting import CMPMuBoostingRegressor

from .common import duration, judged, print_table
from .networks.data import DATA_SETS, split

ROUNDS, PATIENCE = 1000, CMPMuBoostingRegressor().early_stopping_rounds


def fit_poisson(engine, training, validation):
    if engine == "lightgbm":
        params = {"objective": "poisson", "verbosity": -1, "num_threads": 1}
        data = lightgbm.Dataset(*training, params=params)
        stop = lightgbm.early_stopping(PATIENCE, verbose=False)
        held_out = [data.create_valid(*validation)]
        return lightgbm.train(params, data, ROUNDS, valid_sets=held_out, callbacks=[stop])
    model = xgboost.XGBRegressor(
        objective="count:poisson", n_estimators=ROUNDS, early_stopping_rounds=PATIENCE, n_jobs=1
    )
    return model.fit(*training, eval_set=[validation], verbose=False)


def negative_binomial_loss(log_shape, y, mu):
    shape = np.exp(log_shape)
    return -stats.nbinom.logpmf(y, shape, shape / (shape + mu.astype(float))).mean()


def timed(call, *arguments):
    start = time.process_time()
    return call(*arguments), time.process_time() - start


def run(engine, name, seed, **options):
    training, validation, (x, y) = split(name, seed)
    both = [np.concatenate(parts) for parts in zip(training, validation, strict=True)]
    peer, peer_time = timed(fit_poisson, engine, training, validation)
    model = CMPMuBoostingRegressor(engine, n_jobs=1, progress=False, **options)
    ours, our_time = timed(model.fit, *both)
    arguments = validation[1], peer.predict(validation[0])
    log_shape = optimize.minimize_scalar(negative_binomial_loss, bounds=(-5, 14), args=arguments).x
    return {
        "Poisson": -stats.poisson.logpmf(y, peer.predict(x).astype(float)).mean(),
        "NB": negative_binomial_loss(log_shape, y, peer.predict(x)),
        "NB, our means": negative_binomial_loss(log_shape, y, ours.predict(x)),
        "CMP-mu": -ours.predict_distribution(x).logpmf(y).mean(),
        "peer's time": peer_time,
        "time": our_time,
    }


def row(engine, name, seeds, **options):
    runs = pd.DataFrame([run(engine, name, seed, **options) for seed in seeds])
    losses = runs[["Poisson", "NB", "NB, our means", "CMP-mu"]].mean()
    gain = runs["Poisson"] - runs["CMP-mu"]
    verdict = "" if gain.mean() >= (0.6 if name.startswith("Ames") else 0) else " **missed**"
    ratio = (runs["time"] / runs["peer's time"]).median()
    return [
        name,
        *(f"{loss:.3f}" for loss in losses),
        f"{gain.mean():.3f} ± {gain.sem():.3f}{verdict}",
        duration(runs["time"].median()),
        judged(ratio, 10),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore", BoundaryWarning)
    for engine in ("lightgbm", "xgboost"):
        run(engine, "Ames bedrooms", 0)  # loads the compiled kernels
        header = [engine, "Poisson", "NB", "NB, our means", "CMP-mu", "gain", "time", "x Poisson's"]
        print_table(header, (row(engine, name, seeds) for name in DATA_SETS))


if __name__ == "__main__":
    main()
