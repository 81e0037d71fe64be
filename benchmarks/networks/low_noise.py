"""Remedies for a poorly fitted mean: `python -m benchmarks.networks.low_noise`.

The counts follow 100 + 40 sin(8 pi x) with nu = 100, so the noise has a standard deviation of 1.
A head can pass off the waves that its network has not yet learned as noise.
Another --task shows what the remedies cost where they are not needed.
"""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Poisson

from cmpmu.torch import nll_loss

from ..common import print_table
from . import simulated
from .heads import WIDTH, make_head, network
from .plain_loops import OURS, PEERS, Loop, plain_loss, train


def with_beta(beta: float, predicted: Distribution, y: Tensor, progress: float) -> Tensor:
    return nll_loss(predicted, y, beta=beta)


def poisson_first(predicted: Distribution, y: Tensor, progress: float) -> Tensor:
    return nll_loss(Poisson(predicted.mean) if progress < 0.5 else predicted, y)


def poisson_added(predicted: Distribution, y: Tensor, progress: float) -> Tensor:
    return nll_loss(predicted, y) + nll_loss(Poisson(predicted.mean), y)


REMEDIES = {
    "none": plain_loss,
    "beta 0.25": partial(with_beta, 0.25),
    "beta 0.5": partial(with_beta, 0.5),
    "beta 1": partial(with_beta, 1.0),
    "Poisson's loss first": poisson_first,
    "Poisson's loss added": poisson_added,
}


def run(job: tuple[str, str, int, int, str]) -> dict[str, object]:
    head, remedy, seed, steps, task = job
    torch.set_num_threads(1)
    Distribution.set_default_validate_args(False)
    torch.manual_seed(seed)
    x, truth = simulated.truth(task)
    y = truth.sample()
    rows = simulated.TRAINING_ROWS
    last_layer = make_head(*(OURS | PEERS)[head], WIDTH, y[:rows])
    torch.manual_seed(seed)
    model = network(x.shape[1], last_layer, nn.Tanh)
    train(model, x[:rows], y[:rows], Loop("Adam", 3e-3, steps, target=0), REMEDIES[remedy])
    with torch.no_grad():
        predicted = model(x[rows:])
    error = (predicted.mean - truth.mean[rows:]).square().mean().sqrt().item()
    loss = nll_loss(predicted, y[rows:]).item()
    return {"head": head, "remedy": remedy, "error": error, "loss": loss}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--task", choices=simulated.TASKS, default="sine")
    options = parser.parse_args()
    cases = [("Poisson", "none"), *itertools.product(OURS, REMEDIES)]
    seeds = range(options.seeds)
    jobs = [(*case, seed, options.steps, options.task) for case in cases for seed in seeds]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        runs = pd.DataFrame(pool.map(run, jobs))
    means = runs.groupby(["remedy", "head"], sort=False).mean()
    cells = means["error"].map("{:.1f}".format) + ", " + means["loss"].map("{:.2f}".format)
    table = cells.unstack(fill_value="").loc[list(REMEDIES), ["Poisson", *OURS]]
    print("\nThe root mean square error of the mean, and the held-out loss")
    print_table(["remedy", *table], table.itertuples())


if __name__ == "__main__":
    main()
