"""Every head gets the same network, splits, seeds and grid; the validation loss picks the run."""

import argparse
import itertools
import math
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pandas as pd
import torch
from torch import Tensor, nn
from tqdm import tqdm

from cmpmu.torch import fit

from ..common import print_table
from .data import DATA_SETS, split
from .heads import EXTRA, HEADS, grid_size, make_head

WIDTH = 64
GRID = [{"lr": lr, "weight_decay": decay} for lr in (0.002, 0.01) for decay in (0.01, 1.0)]
LEVEL = 0.9


@torch.no_grad()
def score(model: nn.Module, x: Tensor, y: Tensor, grid: int) -> dict[str, float]:
    counts = torch.arange(grid, dtype=torch.float64)[:, None]
    predicted = model.double().eval()(x.double())
    cdf = predicted.log_prob(counts).exp().cumsum(0)
    low, high = ((cdf < share).sum(0) for share in ((1 - LEVEL) / 2, (1 + LEVEL) / 2))
    return {
        "NLL": -predicted.log_prob(y.double()).mean().item(),
        "RPS": (cdf - (counts >= y).double()).square().sum(0).mean().item(),
        "coverage": 100 * ((low <= y) & (y <= high)).double().mean().item(),
        "width": (high - low).double().mean().item(),
    }


def run(task: tuple[str, str, int, bool]) -> dict[str, object]:
    data_set, head, seed, is_quick = task
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    (x, y), validation, test = (tuple(map(torch.tensor, part)) for part in split(data_set, seed))
    runs = []
    for options in GRID[:1] if is_quick else GRID:
        torch.manual_seed(seed)
        layers = [nn.Linear(x.shape[1], WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()]
        model, start = nn.Sequential(*layers, make_head(head, WIDTH, y)), time.perf_counter()
        try:
            history = fit(
                model,
                x,
                y,
                validation=validation,
                epochs=2 if is_quick else 300,
                patience=20,
                progress=False,
                **options,
            )
        except FloatingPointError:
            continue
        each = (time.perf_counter() - start) / len(history.train_loss)
        runs.append((min(history.validation_loss), each, model))
    result = {
        "data": data_set,
        "head": head,
        "seed": seed,
        "diverged": (1 if is_quick else len(GRID)) - len(runs),
    }
    if runs:
        result |= score(min(runs, key=lambda found: found[0])[2], *test, grid_size(y))
        result["epoch"] = 1e3 * min(each for _, each, _ in runs)
    return result


def with_error(values: pd.Series, digits: int) -> str:
    return f"{values.mean():.{digits}f} ± {values.std() / math.sqrt(values.count()):.{digits}f}"


def report(results: pd.DataFrame) -> None:
    rows = []
    for data_set, table in results.groupby("data", sort=False):
        losses = table.pivot(index="seed", columns="head", values="NLL")
        best = losses[HEADS].mean().idxmin()
        for head, own in table.groupby("head", sort=False):
            gap = "**best**" if head == best else with_error(losses[head] - losses[best], 3)
            others = [
                with_error(own[name], digits)
                for name, digits in (("RPS", 3), ("coverage", 1), ("width", 2), ("epoch", 1))
            ]
            rows.append(
                [data_set * (head == HEADS[0]), head, with_error(own["NLL"], 3), gap, *others]
            )
    print_table(
        [
            "data",
            "head",
            "NLL",
            "above the best",
            "RPS",
            f"{LEVEL:.0%} coverage",
            "width",
            "ms an epoch",
        ],
        rows,
    )
    print("\nDiverged runs:", results.groupby("head", sort=False)["diverged"].sum().to_dict())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two epochs and two seeds, as a test")
    quick = parser.parse_args().quick
    names = [name for name in DATA_SETS if not (quick and "randhie" in name)]
    pairs = [*itertools.product(names, HEADS), EXTRA]
    tasks = [(*pair, seed, quick) for pair in pairs for seed in range(2 if quick else 5)]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        report(pd.DataFrame(tqdm(pool.map(run, tasks), total=len(tasks))))
