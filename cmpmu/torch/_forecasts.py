"""Reading what a score is given: a distribution of torch or of scipy, and the observed counts."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy.stats import rv_continuous, rv_discrete
from torch import Tensor
from torch.distributions import Distribution, NegativeBinomial, Poisson, constraints

from ._base import CountDistribution
from ._distribution import CMPMu
from ._inputs import as_float_array, as_tensor, as_unrounded, broadcasts_to, require_fit, signed
from ._modes import all_true
from ._negative_binomial import negative_binomial_tails
from ._ops import result_dtype, takes_cpu_route

Tail = Callable[[Tensor], Tensor]


class FrozenDistribution(Protocol):
    """A scipy distribution with its parameters, such as `cmp_mu(3, 2)`."""

    @property
    def dist(self) -> rv_discrete: ...
    def cdf(self, k: float | NDArray[np.float64], /) -> ArrayLike: ...
    def sf(self, k: float | NDArray[np.float64], /) -> ArrayLike: ...
    def support(self) -> tuple[ArrayLike, ArrayLike]: ...


class Forecast(NamedTuple):
    """Both tails, and the counts in the shape of the result and the type to compute in."""

    cdf: Tail
    sf: Tail
    counts: Tensor
    as_result: Callable[[Tensor], Tensor]  # gives a score its type and device
    predicted: CountDistribution | None = None  # if these are the tails of one of ours


def tails_of(predicted: CountDistribution) -> tuple[Tail, Tail]:
    return predicted.cdf, partial(predicted._tail, is_upper=True)


def _read_counts(target: Tensor | ArrayLike, batch_shape: torch.Size) -> Tensor:
    if isinstance(target, Tensor):
        counts = signed(target.detach())
    else:
        counts = as_unrounded(target, "target", torch.float32)
    is_count = constraints.nonnegative_integer.check(counts)
    if not all_true(is_count):
        raise ValueError(
            f"target must hold counts (whole numbers from 0), but has {counts[~is_count][0].item()}"
        )
    if broadcasts_to(counts.shape, batch_shape):
        counts = counts.expand(batch_shape)
    require_fit("distribution", batch_shape, counts)
    return counts


def _from_torch(distribution: Distribution, target: Tensor | ArrayLike) -> Forecast:
    name = type(distribution).__name__
    has_cdf = type(distribution).cdf is not Distribution.cdf
    if not (has_cdf or isinstance(distribution, (Poisson, NegativeBinomial))):
        raise TypeError(f"distribution must have a cdf, and {name} has none")
    if distribution.support is None or not distribution.support.is_discrete:
        raise TypeError(f"distribution must be one of counts, not {name}")
    if isinstance(distribution, Poisson) and not has_cdf:
        distribution = CMPMu(distribution.rate, 1.0, validate_args=False)

    counts = _read_counts(target, distribution.batch_shape)
    typed = [target] if isinstance(target, Tensor) else []
    predicted = None
    if isinstance(distribution, CountDistribution):
        moved = distribution._beside(counts)
        cdf, sf = tails_of(moved)
        like = moved._given[0]
        typed.append(like)
        if type(moved).cdf is CountDistribution.cdf:
            predicted = moved
    elif isinstance(distribution, NegativeBinomial) and not has_cdf:
        cdf, sf = negative_binomial_tails(distribution)
        like = distribution.total_count
        typed.append(like)
    else:
        cdf, sf = distribution.cdf, lambda k: 1 - distribution.cdf(k)
        like = counts
    dtype = result_dtype(*typed)
    counts = counts.to(like.device, torch.float64 if takes_cpu_route(like) else dtype)
    return Forecast(cdf, sf, counts, lambda score: score.to(dtype), predicted)


def _from_scipy(frozen: FrozenDistribution, target: Tensor | ArrayLike) -> Forecast:
    """scipy computes in float64 on the CPU; the score then joins the target on its device."""
    first = as_float_array(frozen.support()[0], "distribution")
    if (first[np.isfinite(first)] % 1).any():
        raise ValueError("distribution must be one of counts, but its loc is not whole")
    counts = _read_counts(target, torch.Size(np.shape(frozen.cdf(0))))
    dtype = torch.float64 if takes_cpu_route(counts) else result_dtype(counts)
    return Forecast(
        lambda k: as_tensor(frozen.cdf(k.numpy()), "distribution"),
        lambda k: as_tensor(frozen.sf(k.numpy()), "distribution"),
        counts.cpu().double(),
        lambda score: score.to(dtype).to(counts.device),
    )


def read_forecast(
    distribution: Distribution | FrozenDistribution, target: Tensor | ArrayLike
) -> Forecast:
    if isinstance(distribution, Distribution):
        return _from_torch(distribution, target)
    family = getattr(distribution, "dist", None)
    if isinstance(family, rv_discrete):
        return _from_scipy(distribution, target)
    if isinstance(family, rv_continuous):
        raise TypeError(f"distribution must be one of counts, not {family.name}")
    raise TypeError(
        "distribution must be one of torch's, or one of scipy's with its parameters, such as "
        f"cmp_mu(mu, nu); not {type(distribution).__name__}"
    )
