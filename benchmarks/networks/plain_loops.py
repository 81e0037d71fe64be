"""Heads in plain loops with no validation set: `python -m benchmarks.networks.plain_loops`.

The peer is the better of a Poisson head and a negative-binomial head, on each task and loop.
"""

import argparse
import itertools
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from tqdm import tqdm

from ..common import judged, print_table
from . import simulated
from .data import DATA_SETS, split
from .heads import WIDTH, make_head, network

BATCH = 128


class Loop(NamedTuple):
    optimizer: str
    lr: float
    steps: int
    target: float  # the most that our held-out loss may lie above the peer's


LOOPS = [
    Loop("Adam", 1e-3, 400, 0.03),
    Loop("SGD", 0.01, 400, 0.05),
    Loop("Adam", 2e-4, 300, 0.1),
    Loop("Adam", 3e-3, 1500, 0.3),
]
OURS = {"robust, 3": ("robust", 3), "robust": ("robust", 1), "plain": ("CMP-mu", 1)}
PEERS = {"Poisson": ("Poisson", 1), "NB": ("NB", 1)}


def task_data(name: str, seed: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the features and counts of training, and then those that are held out."""
    if name in DATA_SETS:
        training, *others = split(name, seed)
        held_out = map(np.concatenate, zip(*others, strict=True))
        x, y, new_x, new_y = map(torch.tensor, (*training, *held_out))
        return x, y, new_x, new_y
    torch.manual_seed(seed)
    x, counts = simulated.truth(name)
    y = counts.sample()
    rows = simulated.TRAINING_ROWS
    return x[:rows], y[:rows], x[rows:], y[rows:]


def plain_loss(predicted: Distribution, y: Tensor, progress: float) -> Tensor:
    return -predicted.log_prob(y).mean()


def train(
    model: nn.Module,
    x: Tensor,
    y: Tensor,
    loop: Loop,
    loss: Callable[[Distribution, Tensor, float], Tensor] = plain_loss,
    has_schedule: bool = True,
) -> None:
    """Train with a rate that falls to 0 along a cosine. SGD has momentum and clipping."""
    if loop.optimizer == "SGD":
        optimizer = torch.optim.SGD(model.parameters(), loop.lr, momentum=0.9)
    else:
        optimizer = torch.optim.Adam(model.parameters(), loop.lr, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, loop.steps)
    for step, rows in enumerate(torch.randint(len(y), (loop.steps, BATCH))):
        optimizer.zero_grad()
        loss(model(x[rows]), y[rows], step / loop.steps).backward()
        if loop.optimizer == "SGD":
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        if has_schedule:
            schedule.step()


def run(job: tuple[str, str, int, list[Loop], bool]) -> list[dict[str, object]]:
    task, head, seed, loops, has_schedule = job
    torch.set_num_threads(1)
    Distribution.set_default_validate_args(False)
    x, y, new_x, new_y = task_data(task, seed)
    results = []
    for loop in loops:
        last_layer = make_head(*(OURS | PEERS)[head], WIDTH, y)
        torch.manual_seed(seed)  # so that every head gets the same hidden layers and batches
        model = network(x.shape[1], last_layer)
        train(model, x, y, loop, has_schedule=has_schedule)
        with torch.no_grad():
            loss = -model(new_x).log_prob(new_y.double()).mean().item()
        results.append({"task": task, "head": head, "loop": loop, "loss": loss})
    return results


def report(runs: pd.DataFrame) -> None:
    worst = []
    for loop, table in runs.fillna(np.inf).groupby("loop", sort=False):
        losses = table.pivot_table("loss", "task", "head", sort=False)
        peer = losses[list(PEERS)].min(axis=1)
        gaps = losses[list(OURS)].sub(peer, axis=0)
        name = f"{loop[0]}, {loop[1]:g}, {loop[2]} steps"
        print(f"\n{name}: the peers' held-out loss, and ours less the better one's")
        figures = pd.concat([losses[list(PEERS)], gaps], axis=1).map("{:.3f}".format)
        print_table(["task", *figures], figures.itertuples())
        cells = [f"{judged(gaps[head].max(), loop[3], 3)} ({gaps[head].idxmax()})" for head in OURS]
        worst.append([name, loop[3], *cells])
    print("\nOur loss less the peer's, on the task where that is highest")
    print_table(["loop", "target", *OURS], worst)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one task, loop and seed, as a test")
    parser.add_argument("--constant-rate", action="store_true", help="leave out the schedule")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    tasks = [*simulated.TASKS, *DATA_SETS]
    loops = LOOPS
    seeds = range(options.seeds)
    if options.quick:
        tasks, loops, seeds = tasks[:1], loops[:1], seeds[:1]
    cases = itertools.product(tasks, OURS | PEERS, seeds)
    jobs = [(*case, loops, not options.constant_rate) for case in cases]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        results = tqdm(pool.map(run, jobs), total=len(jobs))
        report(pd.DataFrame(itertools.chain.from_iterable(results)))


if __name__ == "__main__":
    main()
