"""The competing heads. Like ours, each starts from a fit of the targets that ignores the input."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, NegativeBinomial, Poisson
from torch.special import log_ndtr

from cmpmu.torch import CMPMuHead


class DoublePoisson(Distribution):
    """Efron's Double Poisson, the head of Young et al. (ICML 2025).

    As there, training takes its normaliser to be 1. Scoring sums it over `grid` counts.
    """

    def __init__(self, log_mu: Tensor, log_phi: Tensor, grid: int | None) -> None:
        self.log_mu, self.log_phi, self.grid = log_mu, log_phi, grid
        super().__init__(log_mu.shape, validate_args=False)

    def _log_weight(self, y: Tensor) -> Tensor:
        own = torch.xlogy(y, y) - y
        deviance = self.log_mu.exp() - y * self.log_mu + own
        return self.log_phi / 2 - self.log_phi.exp() * deviance + own - torch.lgamma(y + 1)

    def log_prob(self, value: Tensor) -> Tensor:
        if self.grid is None:
            return self._log_weight(value)
        counts = torch.arange(self.grid, dtype=self.log_mu.dtype)[:, None]
        return self._log_weight(value) - self._log_weight(counts).logsumexp(0)


class RoundedGaussian(Distribution):
    """A normal variable rounded to the nearest count; 0 takes all that lies below 1/2."""

    def __init__(self, loc: Tensor, log_scale: Tensor) -> None:
        self.loc, self.scale = loc, log_scale.exp()
        super().__init__(loc.shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        gap = (value - self.loc).double()
        # By symmetry, work in the lower tail, where the logs keep their digits.
        near, far = (log_ndtr((side - gap.abs()) / self.scale) for side in (0.5, -0.5))
        inner = near + torch.log(-torch.expm1(far - near))
        return torch.where(value == 0, log_ndtr((gap + 0.5) / self.scale), inner)


class Head(nn.Linear):
    def __init__(self, width: int, start: list[float], build: Callable[..., Distribution]) -> None:
        super().__init__(width, len(start))
        self.build = build
        with torch.no_grad():
            self.weight.zero_()
            self.bias.copy_(torch.tensor(start))

    def forward(self, features: Tensor) -> Distribution:
        return self.build(self.training, *super().forward(features).unbind(-1))


def grid_size(y: Tensor) -> int:
    """Return how many counts hold all the mass that a fitted head puts anywhere."""
    return 6 * int(y.max()) + 30


def make_head(name: str, width: int, y: Tensor) -> nn.Module:
    mean, variance = y.mean().item(), y.var().item()
    log_mean, deviation, grid = math.log(mean), math.sqrt(variance), grid_size(y)
    shape = mean**2 / max(variance - mean, 0.01 * mean)
    competitors = {
        "Poisson": ([log_mean], lambda _, a: Poisson(a.exp())),
        "negative binomial": (
            [log_mean, math.log(shape)],
            lambda _, a, b: NegativeBinomial(b.double().exp(), logits=(a - b).double()),
        ),
        "Double Poisson": (
            [log_mean, math.log(mean / variance)],
            lambda training, a, b: DoublePoisson(a, b, None if training else grid),
        ),
        "rounded Gaussian": (
            [0.0, math.log(deviation)],
            lambda _, a, b: RoundedGaussian(mean + deviation * a, b),
        ),
    }
    if name in competitors:
        return Head(width, *competitors[name])
    return CMPMuHead(width, zeros="hurdle" if "hurdle" in name else None).initialize(y)


HEADS = ["CMP-mu", "Poisson", "negative binomial", "Double Poisson", "rounded Gaussian"]
EXTRA = ("fertil2 children", "CMP-mu, hurdle")  # shows what its many zeros cost the plain head
