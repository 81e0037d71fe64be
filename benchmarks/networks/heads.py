"""The competing heads. Like ours, each starts from a fit of the targets that ignores the input."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Geometric, NegativeBinomial, Poisson
from torch.special import log_ndtr

from cmpmu.torch import CMPMuHead
from cmpmu.torch._starts import spread_apart

WIDTH = 64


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


class NegativeBinomialMixture(Distribution):
    """Our mixture's form with negative-binomial components: its overall mean is exp(log_mu)."""

    def __init__(self, outputs: Tensor) -> None:
        log_mu, (logits, shifts, log_shapes) = outputs[..., :1], outputs[..., 1:].chunk(3, -1)
        self.log_weights = logits.log_softmax(-1)
        log_means = log_mu + shifts - (self.log_weights + shifts).logsumexp(-1, keepdim=True)
        self.components = negative_binomial(log_means, log_shapes)
        super().__init__(outputs.shape[:-1], validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return (self.components.log_prob(value[..., None]) + self.log_weights).logsumexp(-1)


class DiscreteLaplace(Distribution):
    """The head Dalap: masses that fall geometrically on both sides of a centre, which may be any
    real number. Here it is cut off below 0, and may be a mixture, with components on a last axis.
    """

    def __init__(self, centre: Tensor, log_scale: Tensor, logits: Tensor) -> None:
        self.centre = centre.double().clamp(min=0)  # any centre below 0 gives the same masses
        self.decay = (-log_scale.double()).clamp(-20, 20).exp()
        self.log_weights = logits.log_softmax(-1)
        super().__init__(centre.shape[:-1], validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        whole = self.centre.detach().floor()
        fraction = self.centre - whole
        # Two geometric series: a finite one down to 0, and an endless one upwards.
        below = -self.decay * fraction + torch.log(-torch.expm1(-self.decay * (whole + 1)))
        above = -self.decay * (1 - fraction)
        log_sum = torch.logaddexp(below, above) - torch.log(-torch.expm1(-self.decay))
        log_masses = -self.decay * (value[..., None] - self.centre).abs() - log_sum
        return (log_masses + self.log_weights).logsumexp(-1)


class Softmax(Distribution):
    """A class for each count. The last class holds all higher ones, with a geometric tail."""

    def __init__(self, logits: Tensor, tail_mean: float) -> None:
        self.classes, self.last = Categorical(logits=logits), logits.shape[-1] - 1
        self.tail = Geometric(logits.new_tensor(1 / (1 + tail_mean)))
        super().__init__(logits.shape[:-1], validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        beyond = self.tail.log_prob((value - self.last).clamp(min=0)) * (value >= self.last)
        return self.classes.log_prob(value.clamp(max=self.last)) + beyond


def negative_binomial(log_mu: Tensor, log_shape: Tensor) -> Distribution:
    # float32 loses its log pmf as the shape grows towards Poisson, and float64 does past 1e9.
    log_shape = log_shape.double().clamp(max=20)
    return NegativeBinomial(log_shape.exp(), logits=log_mu - log_shape)


class Head(nn.Linear):
    def __init__(self, width: int, start: list[float], build: Callable[..., Distribution]) -> None:
        super().__init__(width, len(start))
        self.build = build
        with torch.no_grad():
            self.weight.zero_()
            self.bias.copy_(torch.tensor(start))

    def forward(self, features: Tensor) -> Distribution:
        return self.build(self.training, super().forward(features))


def grid_size(y: Tensor) -> int:
    """Return how many counts hold all the mass that a fitted head puts anywhere."""
    return 6 * int(y.max()) + 30


def smoothed_frequencies(y: Tensor) -> Tensor:
    """Return the counts' frequencies with one more row spread evenly, so that none is 0."""
    frequencies = torch.bincount(y.long(), minlength=int(y.max()) + 2)
    return frequencies + 1 / len(frequencies)


def dalap_head(components: int, width: int, y: Tensor) -> nn.Module:
    """Start like our mixture: each component rarer, higher and wider than the one before."""
    # Above 0, where the centre has a gradient.
    median = max(y.median().item(), 0.1)
    deviation = (y - median).abs().mean().item()
    ranks = np.arange(components)
    start = np.r_[0.25 * ranks, math.log(deviation) + 0.45 * ranks, -1.2 * ranks]

    def build(_: bool, outputs: Tensor) -> Distribution:
        shifts, log_scales, logits = outputs.chunk(3, -1)
        return DiscreteLaplace(median + deviation * shifts, log_scales, logits)

    return Head(width, start.tolist(), build)


def make_head(name: str, components: int, width: int, y: Tensor) -> nn.Module:
    mean, variance = y.mean().item(), y.var().item()
    log_mean, deviation, grid = math.log(mean), math.sqrt(variance), grid_size(y)
    log_shape = math.log(mean**2 / max(variance - mean, 0.01 * mean))
    if name == "CMP-mu":
        return CMPMuHead(width, components=components).initialize(y)
    if name == "robust":
        return CMPMuHead(width, robust=True, components=components).initialize(y)
    if name == "Dalap":
        return dalap_head(components, width, y)
    if components > 1:
        log_shapes, mixing = spread_apart(*np.array([[log_shape], [deviation / mean]]), components)
        start = [log_mean, *mixing.tolist(), *log_shapes.tolist()]
        return Head(width, start, lambda _, out: NegativeBinomialMixture(out))
    competitors = {
        "Poisson": ([log_mean], lambda _, out: Poisson(out[..., 0].exp())),
        "NB": ([log_mean, log_shape], lambda _, out: negative_binomial(*out.unbind(-1))),
        "Double Poisson": (
            [log_mean, math.log(mean / variance)],
            lambda training, out: DoublePoisson(*out.unbind(-1), None if training else grid),
        ),
        "rounded Gaussian": (
            [0.0, math.log(deviation)],
            lambda _, out: RoundedGaussian(mean + deviation * out[..., 0], out[..., 1]),
        ),
        "softmax": (smoothed_frequencies(y).log().tolist(), lambda _, out: Softmax(out, deviation)),
    }
    return Head(width, *competitors[name])


# Each column of the comparison: a head, and the numbers of components that validation picks from.
COLUMNS = {
    "robust, 3": ("robust", [3]),
    "robust": ("robust", [1]),
    "CMP-mu mixture": ("CMP-mu", [1, 2, 3]),
    "CMP-mu": ("CMP-mu", [1]),
    "Dalap": ("Dalap", [1, 3]),
    "NB mixture": ("NB", [1, 2, 3]),
    "NB": ("NB", [1]),
    "Poisson": ("Poisson", [1]),
    "Double Poisson": ("Double Poisson", [1]),
    "rounded Gaussian": ("rounded Gaussian", [1]),
    "softmax": ("softmax", [1]),
}
HEADS = sorted({(head, size) for head, sizes in COLUMNS.values() for size in sizes})


def network(inputs: int, head: nn.Module, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    """Return the network that all heads share: two hidden layers."""
    hidden = [nn.Linear(inputs, WIDTH), activation(), nn.Linear(WIDTH, WIDTH), activation()]
    return nn.Sequential(*hidden, head)
