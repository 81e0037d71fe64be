"""A convolutional network counts the discs in generated images, with three output layers.

A count that can be read off its input is nearly certain. A Poisson or negative-binomial head cannot
say so, since its variance is at least its mean. Run with --quick for a few seconds' version.
"""

import argparse

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, NegativeBinomial, Poisson

from cmpmu.torch import CMPMuHead, fit, nll_loss, ranked_probability_score

SIDE = 32  # of an image, in pixels
MOST_DISCS = 12
CHANNELS = 16


def images(rows: int) -> tuple[Tensor, Tensor]:
    """Return noisy images of soft discs, which may overlap, and how many each has."""
    counts = torch.randint(MOST_DISCS + 1, (rows,))
    centres = 2 + (SIDE - 4) * torch.rand(rows, MOST_DISCS, 2, 1)
    profiles = torch.exp(-((torch.arange(SIDE) - centres) ** 2) / 3)
    is_drawn = torch.arange(MOST_DISCS) < counts[:, None]
    pixels = torch.einsum("nd,ndi,ndj->nij", is_drawn.float(), *profiles.unbind(2)).tanh()
    return (pixels + 0.05 * torch.randn_like(pixels)).unsqueeze(1), counts


class PeerHead(nn.Linear):
    """A Poisson or a negative-binomial head. Like ours, it starts from a fit of the counts."""

    def __init__(self, features: int, counts: Tensor, is_poisson: bool) -> None:
        super().__init__(features, 2)
        self.is_poisson = is_poisson
        mean = counts.float().mean()
        shape = mean**2 / (counts.float().var() - mean).clamp(min=mean / 100)
        with torch.no_grad():
            self.weight.zero_()
            self.bias.copy_(torch.stack([mean, shape]).log())

    def forward(self, features: Tensor) -> Distribution:
        log_mean, log_shape = super().forward(features).double().unbind(-1)
        if self.is_poisson:
            return Poisson(log_mean.exp())
        log_shape = log_shape.clamp(max=20)  # beyond it the log pmf loses its digits
        return NegativeBinomial(log_shape.exp(), logits=log_mean - log_shape)


def network(head: nn.Module) -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, CHANNELS, 5, stride=2, padding=2), nn.ReLU()),
        *(nn.Conv2d(CHANNELS, CHANNELS, 3, stride=2, padding=1), nn.ReLU()),
        *(nn.Conv2d(CHANNELS, CHANNELS, 3, padding=1), nn.ReLU()),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(CHANNELS, 64), nn.ReLU()),
        head,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    rows, epochs = (1500, 8) if parser.parse_args().quick else (6000, 20)
    torch.manual_seed(0)
    x, y = images(rows)
    new_x, new_y = images(2000)
    heads = {
        "Poisson": PeerHead(64, y, is_poisson=True),
        "negative binomial": PeerHead(64, y, is_poisson=False),
        "CMP-mu": CMPMuHead(64, robust=True, components=3).initialize(y),
    }
    for name, head in heads.items():
        torch.manual_seed(0)
        net = network(head)
        optimizer = torch.optim.Adam(net.parameters(), lr=3e-3)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
        options = {"epochs": epochs, "batch_size": 64, "progress": False}
        fit(net, x, y, optimizer=optimizer, scheduler=scheduler, **options)
        with torch.no_grad():
            predicted = net(new_x)
        loss = nll_loss(predicted, new_y)
        score = ranked_probability_score(predicted, new_y).mean()
        error = (predicted.mean - new_y).abs().mean()
        print(f"{name}: loss {loss:.2f}, ranked score {score:.2f}, error of the mean {error:.2f}")


if __name__ == "__main__":
    main()
