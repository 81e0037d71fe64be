"""A whole training step of `CMPMuHead`, against a linear layer with the negative binomial."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, NegativeBinomial

from cmpmu.torch import CMPMuHead, fit

from .common import judged, print_table, race
from .networks.data import split

Trial = tuple[nn.Module, Tensor, Tensor]

BATCH, WIDTH = 256, 64
# The optimiser, and whether the distributions validate, as they do by default.
SETTINGS = {
    "Adam": (torch.optim.Adam, True),
    "fused Adam, no validation": (partial(torch.optim.Adam, fused=True), False),
    "SGD, no validation": (torch.optim.SGD, False),
    "Adam, no validation": (torch.optim.Adam, False),
}


class PeerHead(nn.Linear):
    def forward(self, features: Tensor) -> Distribution:
        log_mu, log_shape = super().forward(features).unbind(-1)
        return NegativeBinomial(log_shape.exp(), logits=log_mu - log_shape)


def trained(name: str, head: nn.Module, is_trained: bool = True) -> Trial:
    """Return a head with a batch of its own network's features, and their targets."""
    (x, y), validation, _ = (tuple(map(torch.tensor, part)) for part in split(name, 0))
    torch.manual_seed(0)
    if isinstance(head, CMPMuHead):
        head.initialize(y)
    body = nn.Sequential(
        nn.Linear(x.shape[1], WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()
    )
    if is_trained:
        fit(nn.Sequential(body, head), x, y, validation=validation, lr=0.002, progress=False)
    return head, body(x[:BATCH]).detach().requires_grad_(), y[:BATCH]


def training_step(head: nn.Module, features: Tensor, y: Tensor, make: Callable) -> Callable:
    optimizer = make(head.parameters(), lr=0.0)  # the weights stay where they are

    def step() -> None:
        features.grad = None
        optimizer.zero_grad()
        (-head(features).log_prob(y).mean()).backward()
        optimizer.step()

    return step


def ratios(peer: Trial, ours: Trial, target: float) -> Iterator[str]:
    for make, validates in SETTINGS.values():
        Distribution.set_default_validate_args(validates)
        times = race(training_step(*peer, make), training_step(*ours, make), rounds=41)
        yield judged(times[1] / times[0], target)


def rows() -> Iterator[list[str]]:
    cases = [("Ames bedrooms", False), ("Ames bedrooms", True), ("randhie visits", True)]
    for name, is_trained in cases:
        peer, ours = (trained(name, h, is_trained) for h in (PeerHead(WIDTH, 2), CMPMuHead(WIDTH)))
        yield [f"trained on {name}" if is_trained else "new", *ratios(peer, ours, 1.1)]


def robust_rows() -> Iterator[list[str]]:
    for name in ("Ames bedrooms", "randhie visits"):
        peer = trained(name, PeerHead(WIDTH, 2))
        for components, target in (1, 1.5), (3, math.inf):
            ours = trained(name, CMPMuHead(WIDTH, robust=True, components=components))
            yield [f"{components}, trained on {name}", *ratios(peer, ours, target)]


def mixture_rows() -> Iterator[list[str]]:
    for name in ("Ames bedrooms", "azpro length of stay"):
        plain, *mixtures = (trained(name, CMPMuHead(WIDTH, components=k)) for k in (1, 2, 3))
        for mixture in mixtures:
            size = mixture[0].components
            yield [f"{size} components, trained on {name}", *ratios(plain, mixture, size)]


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    print(f"\nTime as a ratio to the peer's: {BATCH} rows, {WIDTH} features, one thread")
    print_table(["weights", *SETTINGS], rows())
    print("\nA robust head's time as a ratio to the peer's; with one component the target is 1.5")
    print_table(["components", *SETTINGS], robust_rows())
    print("\nA mixture's time as a ratio to the plain head's; the target is its size")
    print_table(["head", *SETTINGS], mixture_rows())
