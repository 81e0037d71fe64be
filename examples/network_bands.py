"""One network, with a CMP-mu head and with a Poisson one, on counts whose dispersion changes."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import nn

from cmpmu.torch import CMPMu, CMPMuHead, fit

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
parser.add_argument("--quick", action="store_true", help="train briefly, as a test")
arguments = parser.parse_args()

torch.manual_seed(0)
x = torch.rand(4000, 1) * 2 - 1
y = CMPMu(14 + 7 * torch.sin(4 * x[:, 0]), torch.exp(-2.8 * x[:, 0] + 0.7)).sample()
train, validation, test = zip(x.split([2400, 600, 1000]), y.split([2400, 600, 1000]), strict=True)
grid = torch.linspace(-1, 1, 400)[:, None]

figure = Figure(figsize=(9, 3.3), layout="constrained")
axes = figure.subplots(1, 2, sharey=True)
for ax, (name, dispersion) in zip(axes, {"Poisson": 1.0, "CMP-mu": "input"}.items(), strict=True):
    head = CMPMuHead(32, dispersion=dispersion).initialize(train[1])
    model = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), head)
    fit(
        model,
        *train,
        validation=validation,
        epochs=10 if arguments.quick else 300,
        patience=60,
        lr=0.005,
    )

    with torch.no_grad():
        loss, predicted = -model(test[0]).log_prob(test[1]).mean(), model(grid)
        ax.fill_between(
            grid[:, 0],
            predicted.icdf(0.05),
            predicted.icdf(0.95),
            alpha=0.3,
            linewidth=0,
            label="90% prediction band",
        )
        ax.plot(grid, predicted.mean, label="mean")
    ax.plot(*test, ".", color="0.25", markersize=2, label="held-out counts")
    ax.set(title=f"{name} head: held-out NLL {loss:.2f}", xlabel="input")
    print(f"{name}: held-out NLL {loss:.3f}")

axes[0].set_ylabel("count")
axes[0].legend(frameon=False, loc="upper left")
arguments.output.mkdir(parents=True, exist_ok=True)
figure.savefig(arguments.output / "bands.png", dpi=110)
print(f"Picture: {arguments.output / 'bands.png'}")
