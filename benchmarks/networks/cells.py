"""A decoder for cells by genes: `python -m benchmarks.networks.cells pbmc.csv`.

The file has a row for each cell and a column for each gene. For the 283 blood cells of R's
sctransform, run: Rscript -e 'write.csv(t(as.matrix(sctransform::pbmc)), "pbmc.csv")'
"""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Poisson

from cmpmu.torch import CMPMuHead, fit, nll_loss

from ..common import print_table
from .heads import WIDTH, negative_binomial
from .report import with_error

CODE = 10  # the size of a cell's summary
OURS = {"robust, 3": {"robust": True, "components": 3}, "robust": {"robust": True}, "plain": {}}
HEADS = [*OURS, "NB", "Poisson"]


class PeerHead(nn.Linear):
    """Poisson, or a negative binomial with a shape for each gene. Both start at a moment fit."""

    def __init__(self, y: Tensor, offset: Tensor, is_poisson: bool) -> None:
        super().__init__(WIDTH, y.shape[1])
        self.is_poisson = is_poisson
        rates = y.sum(0).clamp(min=0.5) / offset.exp().sum()
        means = rates * offset.exp()
        excess = ((y - means) ** 2 - means).sum(0) / means.square().sum(0)
        self.log_shape = nn.Parameter(-excess.clamp(min=0.01).log())
        with torch.no_grad():
            self.weight.zero_()
            self.bias.copy_(rates.log())

    def forward(self, features: Tensor, offset: Tensor) -> Distribution:
        log_mu = super().forward(features) + offset
        return (
            Poisson(log_mu.exp()) if self.is_poisson else negative_binomial(log_mu, self.log_shape)
        )


class Autoencoder(nn.Module):
    def __init__(self, genes: int, head: nn.Module) -> None:
        super().__init__()
        encoder = [nn.Linear(genes, WIDTH), nn.ReLU(), nn.Linear(WIDTH, CODE)]
        self.body = nn.Sequential(*encoder, nn.Linear(CODE, WIDTH), nn.ReLU())
        self.head = head

    def forward(self, x: Tensor, offset: Tensor) -> Distribution:
        return self.head(self.body(x), offset)


def run(job: tuple[str, str, int, int]) -> dict[str, object]:
    path, head, seed, epochs = job
    torch.set_num_threads(1)
    y = torch.tensor(pd.read_csv(path, index_col=0).to_numpy(), dtype=torch.float32)
    depth = y.sum(1, keepdim=True)
    offset = (depth / depth.median()).log()
    x = (y / offset.exp()).log1p()
    torch.manual_seed(seed)
    train, validation, test = torch.randperm(len(y)).tensor_split(
        [len(y) * 3 // 5, len(y) * 4 // 5]
    )
    x = x - x[train].mean(0)
    if head in OURS:
        last_layer = CMPMuHead(WIDTH, y.shape[1], "shared", **OURS[head])
        last_layer.initialize(y[train], offset[train])
    else:
        last_layer = PeerHead(y[train], offset[train], is_poisson=head == "Poisson")
    torch.manual_seed(seed)
    model = Autoencoder(y.shape[1], last_layer)

    def part(cells: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor]:
        return (x[cells], offset[cells]), y[cells]

    budget = {"lr": 1e-3, "epochs": epochs, "batch_size": 32, "patience": 20}
    fit(model, *part(train), validation=part(validation), progress=False, **budget)
    with torch.no_grad():
        loss = nll_loss(model(x[test], offset[test]), y[test], reduction="sum") / len(test)
    return {"head": head, "seed": seed, "loss": loss.item()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--epochs", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    jobs = itertools.product([options.path], HEADS, range(options.seeds), [options.epochs])
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        losses = pd.DataFrame(pool.map(run, jobs)).pivot(
            index="seed", columns="head", values="loss"
        )
    gaps = losses.sub(losses["NB"], axis=0)
    rows = [[head, f"{losses[head].mean():.1f}", with_error(gaps[head], 1)] for head in HEADS]
    print_table(["head", "held-out loss of a cell", "less the NB's"], rows)


if __name__ == "__main__":
    main()
