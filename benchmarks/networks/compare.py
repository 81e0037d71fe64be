"""Every head gets the same network, splits, seeds and grid; the validation loss picks the run."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, constraints
from tqdm import tqdm

from cmpmu.torch import CMPMuHead, fit, ranked_probability_score

from .data import DATA_SETS, split
from .heads import HEADS, WIDTH, grid_size, make_head, network
from .report import report

GRID = [{"lr": lr, "weight_decay": decay} for lr in (0.002, 0.01) for decay in (0.01, 1.0)]
LEVEL = 0.9


class Tabulated(Distribution):
    """Gives a cdf to any head's prediction, by summing its pmf over `grid` counts."""

    support = constraints.nonnegative_integer

    def __init__(self, predicted: Distribution, grid: int) -> None:
        counts = torch.arange(grid, dtype=torch.float64)[:, None]
        self.table = predicted.log_prob(counts).exp().cumsum(0)
        super().__init__(predicted.batch_shape, validate_args=False)

    def cdf(self, value: Tensor) -> Tensor:
        rows, last = value.reshape(-1, *self.batch_shape), len(self.table) - 1
        inside = self.table.gather(0, rows.clamp(0, last).long()).view(value.shape)
        return torch.where(value > last, 1.0, inside * (value >= 0))

    def icdf(self, value: float) -> Tensor:
        return (self.table < value).sum(0)


@torch.no_grad()
def score(model: nn.Module, x: Tensor, y: Tensor, grid: int) -> dict[str, float]:
    predicted = model.double().eval()(x.double())
    has_cdf = isinstance(model[-1], CMPMuHead)
    counts = predicted if has_cdf else Tabulated(predicted, grid)
    low, high = counts.icdf((1 - LEVEL) / 2), counts.icdf((1 + LEVEL) / 2)
    return {
        "NLL": -predicted.log_prob(y.double()).mean().item(),
        "RPS": ranked_probability_score(counts, y.double()).mean().item(),
        "coverage": 100 * ((low <= y) & (y <= high)).double().mean().item(),
        "width": (high - low).double().mean().item(),
    }


def run(task: tuple[str, str, int, int, bool]) -> dict[str, object]:
    data_set, head, components, seed, is_quick = task
    torch.set_num_threads(1)
    Distribution.set_default_validate_args(False)
    (x, y), validation, test = (tuple(map(torch.tensor, part)) for part in split(data_set, seed))
    grid, runs = GRID[:1] if is_quick else GRID, []
    for options in grid:
        last_layer = make_head(head, components, WIDTH, y)
        torch.manual_seed(seed)  # so that every head gets the same hidden layers and batches
        model = network(x.shape[1], last_layer)
        budget = {"epochs": 2 if is_quick else 300, "patience": 20}
        start = time.perf_counter()
        try:
            history = fit(model, x, y, validation=validation, progress=False, **budget, **options)
        except FloatingPointError:
            continue
        each = (time.perf_counter() - start) / len(history.train_loss)
        runs.append((min(history.validation_loss), each, model))
    result = {"data": data_set, "head": head, "components": components, "seed": seed}
    result["diverged"] = len(grid) - len(runs)
    if runs:
        result["validation"], _, model = min(runs, key=lambda found: found[0])
        result |= score(model, *test, grid_size(y))
        result["epoch"] = 1e3 * min(each for _, each, _ in runs)
    return result


def seeds(data_set: str, is_quick: bool) -> range:
    """A few homes sway the Ames losses: five seeds would leave errors above the target."""
    if is_quick:
        return range(2)
    return range(20 if data_set.startswith("Ames") else 5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="two sets, epochs and seeds, as a test"
    )
    quick = parser.parse_args().quick
    names = ["Ames bedrooms", "azpro length of stay"] if quick else list(DATA_SETS)
    tasks = [
        (name, *head, seed, quick)
        for name in names
        for head in HEADS
        for seed in seeds(name, quick)
    ]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        report(pd.DataFrame(tqdm(pool.map(run, tasks), total=len(tasks))))
