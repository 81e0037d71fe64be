"""A whole training step of `CMPMuHead`, against a linear layer with the negative binomial."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, NegativeBinomial

from cmpmu.torch import CMPMuHead, fit

from .common import judged, print_table, race
from .networks.data import split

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


def prepared(name: str, is_trained: bool) -> list[tuple[nn.Module, Tensor, Tensor]]:
    """Return the peer's head and ours, each with a batch of its own network's features."""
    (x, y), validation, _ = (tuple(map(torch.tensor, part)) for part in split(name, 0))
    torch.manual_seed(0)
    found = []
    for head in (PeerHead(WIDTH, 2), CMPMuHead(WIDTH).initialize(y)):
        body = nn.Sequential(
            nn.Linear(x.shape[1], WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()
        )
        if is_trained:
            fit(nn.Sequential(body, head), x, y, validation=validation, lr=0.002, progress=False)
        found.append((head, body(x[:BATCH]).detach().requires_grad_(), y[:BATCH]))
    return found


def training_step(head: nn.Module, features: Tensor, y: Tensor, make: Callable) -> Callable:
    optimizer = make(head.parameters(), lr=0.0)  # the weights stay where they are

    def step() -> None:
        features.grad = None
        optimizer.zero_grad()
        (-head(features).log_prob(y).mean()).backward()
        optimizer.step()

    return step


def rows() -> Iterator[list[str]]:
    cases = [("Ames bedrooms", False), ("Ames bedrooms", True), ("randhie visits", True)]
    for name, is_trained in cases:
        heads, row = prepared(name, is_trained), [f"trained on {name}" if is_trained else "new"]
        for make, validates in SETTINGS.values():
            Distribution.set_default_validate_args(validates)
            peer, ours = race(*(training_step(*head, make) for head in heads), rounds=41)
            row.append(judged(ours / peer, 1.1))
        yield row


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(f"\nTime as a ratio to the peer's: {BATCH} rows, {WIDTH} features, one thread")
    print_table(["weights", *SETTINGS], rows())
