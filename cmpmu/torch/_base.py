"""What the distributions share: the reading of values, validation, and quantiles."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, Self, cast

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ._container import Container
from ._inputs import as_float_array, as_limit, as_tensor, as_unrounded, require_limit
from ._modes import all_true, can_look, is_eager
from ._ops import is_plain, result_dtype, takes_cpu_route
from ._padding import with_safe_padding

Shape = torch.Size | list[int] | tuple[int, ...]


def _read_levels(levels: ArrayLike) -> Tensor | NDArray[np.float64]:
    if torch.compiler.is_compiling():
        return torch.as_tensor(levels)
    return as_float_array(levels, "levels")


def _can_check(levels: Tensor | NDArray[np.float64]) -> bool:
    return not isinstance(levels, Tensor) or (levels.is_cpu and can_look(levels))


class CountDistribution(Container):
    """Subclasses give `_log_prob`, `_sample`, and both tails with their inverses."""

    @property
    def _given(self) -> tuple[Tensor, Tensor]:
        """(mu, nu) or their logs, as given. They set the type and the device of results."""
        raise NotImplementedError

    @property
    def _tensors(self) -> list[Tensor]:
        """All the parameters, as given."""
        raise NotImplementedError

    def _rounded(self, result: Tensor, *others: Tensor) -> Tensor:
        """Return a float64 result in the type of the parameters and `others`."""
        return result.to(result_dtype(self._given[0], *others))

    def _beside(self, tensor: Tensor) -> Self:
        """Follow a tensor from the CPU, where numbers put the parameters, to its device."""
        return self if tensor.is_cpu or not self._given[0].is_cpu else self.to(tensor.device)

    def _at_numbers(self, method: Callable[[Self, Tensor], Tensor], value: ArrayLike) -> Tensor:
        """Call a method on a number or an array, with none of its digits lost."""
        like = self._given[0]
        if isinstance(value, int):
            tensor = torch.as_tensor(value, dtype=torch.int64, device=like.device)
        elif torch.compiler.is_compiling():
            dtype = torch.float64 if takes_cpu_route(like) else like.dtype
            tensor = torch.as_tensor(value, dtype=dtype, device=like.device)
        else:
            tensor = as_unrounded(value, "value", like.dtype)
            if tensor.dtype != like.dtype and not (like.is_cpu or like.is_meta):
                # The value needs float64, which the device may lack.
                return method(self.to(tensor.device), tensor).to(like.dtype).to(like.device)
        return self._rounded(method(self, tensor))

    def log_prob(
        self, value: Tensor | ArrayLike, upper: Tensor | ArrayLike | None = None
    ) -> Tensor:
        """Return the log probability of each count, or of a range of counts.

        Parameters
        ----------
        value : Tensor or array_like
            The counts. Without validation, one outside the support gives -inf and has no gradient.
        upper : Tensor or array_like, optional
            For censored counts: gives the probability of a count from `value` to `upper`, both
            included. It is inf for "or more". Without validation, a bad one gives NaN.

        Returns
        -------
        Tensor
            The log probabilities, which can be differentiated twice in the parameters.
        """
        if not isinstance(value, Tensor):
            return self._at_numbers(partial(CountDistribution.log_prob, upper=upper), value)
        like = self._given[0]
        if value.is_cpu != like.is_cpu:
            moved = self._beside(value)
            return moved.log_prob(value.to(moved._given[0].device), upper)
        if upper is not None:
            upper = as_limit(upper, value)
        if not self._validate_args:
            return self._unchecked_log_prob(value, upper)
        if value.shape == self._batch_shape and is_plain(value, upper, *self._given):
            result = self._log_prob(value, upper)
            if not result.detach().sum().item() > -math.inf:  # or else all are on the support
                self._validate_ends(value, upper)
            return result
        self._validate_ends(value, upper)
        return self._log_prob(value, upper)

    def _unchecked_log_prob(self, value: Tensor, upper: Tensor | None) -> Tensor:
        least_count = cast(Any, self.support).lower_bound
        return with_safe_padding(self._log_prob, value, upper, least_count)

    def _validate_ends(self, value: Tensor, upper: Tensor | None) -> None:
        if upper is not None:
            require_limit(upper, value)
            value = torch.where((value == 0) & (upper > 0), 1, value)  # truncation allows "at most"
        self._validate_sample(value)

    def log_cdf(self, value: Tensor | ArrayLike) -> Tensor:
        """Return the log probability of a count of at most `value`.

        Parameters
        ----------
        value : Tensor or array_like
            Any real values.

        Returns
        -------
        Tensor
            The values of log P(Y <= value), which keep their digits far into the tail.
        """
        return self._at_real(partial(CountDistribution._log_tail, is_upper=False), value)

    def log_sf(self, value: Tensor | ArrayLike) -> Tensor:
        """Return the log probability of a count above `value`.

        Parameters
        ----------
        value : Tensor or array_like
            Any real values.

        Returns
        -------
        Tensor
            The values of log P(Y > value), which keep their digits far into the tail.
        """
        return self._at_real(partial(CountDistribution._log_tail, is_upper=True), value)

    def _at_real(
        self, method: Callable[[Self, Tensor], Tensor], value: Tensor | ArrayLike
    ) -> Tensor:
        """Call a method that depends on the floor of a value alone."""
        if not isinstance(value, Tensor):
            # Once floored, the value seldom needs float64.
            is_read = isinstance(value, int) or torch.compiler.is_compiling()
            whole = value if is_read else np.floor(as_float_array(value, "value"))
            return self._at_numbers(lambda own, tensor: own._at_real(method, tensor), whole)
        moved = self._beside(value)
        return self._rounded(method(moved, value.to(moved._given[0].device)), value)

    def _tail_ends(self, value: Tensor, is_upper: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return a tail's ends, and where it is empty. All the counts stand in for none there."""
        like, least = self._given[0], cast(Any, self.support).lower_bound
        dtype = torch.float64 if takes_cpu_route(like) else result_dtype(like, value)
        k = value.detach().to(dtype).floor()
        if is_upper:
            is_empty = k == math.inf
            return (k + 1).clamp(min=0).masked_fill(is_empty, 0), k.new_full((), math.inf), is_empty
        return k.new_zeros(()), k.masked_fill(k < least, math.inf), k < least

    def _log_tail(self, value: Tensor, is_upper: bool) -> Tensor:
        first, last, is_empty = self._tail_ends(value, is_upper)
        log_p = self._log_prob(first, last, is_part=True)
        return log_p.masked_fill(is_empty & ~log_p.isnan(), -math.inf)

    def _mass(self, first: Tensor, last: Tensor) -> Tensor:
        """Return an interval's probability. Mixtures avoid the log, which has no slope at 0."""
        return self._log_prob(first, last, is_part=True).exp()

    def _tail(self, value: Tensor, is_upper: bool) -> Tensor:
        """Return the tail as `icdf` inverts it, with the derivatives of `_mass`."""
        exact = (self._sf(value) if is_upper else self._cdf(value)).detach()
        tracks_grad = torch.is_grad_enabled() and any(t.requires_grad for t in self._tensors)
        if is_eager() and not tracks_grad:
            return exact
        first, last, is_empty = self._tail_ends(value, is_upper)
        smooth = self._mass(first, last).masked_fill(is_empty, 0)
        return exact + (smooth - smooth.detach())

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        """Draw random counts. They follow `torch.manual_seed`.

        Parameters
        ----------
        sample_shape : tuple of int, optional
            The shape of the draws for each distribution of the batch.

        Returns
        -------
        Tensor
            Whole numbers in the parameters' floating type, with the shape `sample_shape +
            batch_shape`.
        """
        with torch.no_grad():
            return self._rounded(self._sample(self._extended_shape(sample_shape)))

    def cdf(self, value: Tensor | ArrayLike) -> Tensor:
        """Return the probability of a count of at most `value`.

        Parameters
        ----------
        value : Tensor or array_like
            Any real values.

        Returns
        -------
        Tensor
            The values of P(Y <= value), which can be differentiated in the parameters.
        """
        return self._at_real(partial(CountDistribution._tail, is_upper=False), value)

    def icdf(self, value: Tensor | ArrayLike) -> Tensor:
        """Return the quantiles.

        Parameters
        ----------
        value : Tensor or array_like
            Probabilities, from 0 to 1.

        Returns
        -------
        Tensor
            The least count whose cdf is at least `value`. It cannot be differentiated.
        """
        if not isinstance(value, Tensor):
            return self._icdf_at_numbers(value)
        like, q = self._given[0], value
        if q.is_cpu != like.is_cpu:
            moved = self._beside(q)
            return moved.icdf(q.to(moved._given[0].device))
        if self._validate_args and not all_true((q >= 0) & (q <= 1)):
            raise ValueError("value must be a probability, between 0 and 1")
        k = self._icdf(q)
        # Agree with `cdf` as it is rounded, so that icdf(cdf(k)) is k.
        is_late = (self._rounded(self._cdf(k - 1), q) >= q) & (q > 0)
        is_early = self._rounded(self._cdf(k), q) < q
        k = torch.where(is_late, k - 1, torch.where(is_early, k + 1, k))
        return self._rounded(torch.where((q >= 0) & (q <= 1), k.abs(), math.nan), q)

    def quantiles(self, levels: Tensor | ArrayLike) -> Tensor:
        """Return several quantiles of each distribution of the batch.

        Parameters
        ----------
        levels : Tensor or array_like
            Probabilities from 0 to 1, such as `[0.05, 0.5, 0.95]`.

        Returns
        -------
        Tensor
            The quantiles, with the levels on a last axis. A single number adds no axis.
        """
        given = levels if isinstance(levels, Tensor) else _read_levels(levels)
        if given.ndim > 1:
            raise ValueError(f"levels must have at most one axis, not shape {tuple(given.shape)}")
        if _can_check(given) and not ((given >= 0) & (given <= 1)).all():
            raise ValueError(f"levels must be probabilities from 0 to 1, not {given.tolist()}")
        counts = self.detach()
        return (counts[..., None] if given.ndim else counts).icdf(levels)

    def interval(self, confidence: float) -> tuple[Tensor, Tensor]:
        """Return the central interval of each distribution of the batch, as scipy does.

        Parameters
        ----------
        confidence : float
            The least probability that the interval holds, from 0 to 1.

        Returns
        -------
        low : Tensor
            Its first count. The tail below has a probability of at most `(1 - confidence) / 2`.
        high : Tensor
            Its last count, with as small a tail above.
        """
        if not isinstance(confidence, (Real, Tensor)) or not 0 <= float(confidence) <= 1:
            raise ValueError(f"confidence must be one number from 0 to 1, not {confidence!r}")
        tail = (1 - float(confidence)) / 2
        low, high = self.quantiles([tail, 1 - tail]).unbind(-1)
        return low, high

    def _icdf_at_numbers(self, value: ArrayLike) -> Tensor:
        """float32 would round a probability near 1, but it holds the upper tail's."""
        like = self._given[0]
        if takes_cpu_route(like) or like.dtype == torch.float64 or torch.compiler.is_compiling():
            return self._at_numbers(CountDistribution.icdf, value)
        q = as_float_array(value, "value")
        if ((q > 0) & (q < torch.finfo(like.dtype).tiny)).any():
            return self._at_numbers(CountDistribution.icdf, q)
        q = np.where((q >= 0) & (q <= 1), q, np.nan)
        lower, upper = q.astype(np.float32), (1 - q).astype(np.float32)
        is_upper = (q > 0.5) & (lower != q)
        if not is_upper.any():
            return self.icdf(as_tensor(lower, "value"))
        from_above = self._rounded(self._isf(as_tensor(upper, "value").to(like.device))).abs()
        if is_upper.all():
            return from_above
        mask = as_tensor(is_upper, "value").to(like.device)
        return from_above.where(mask, self.icdf(as_tensor(lower, "value")))

    def _log_prob(self, value: Tensor, upper: Tensor | None, is_part: bool = False) -> Tensor:
        """One that `is_part` of a mixture has its derivatives capped, as in `_ops.CAPPED`."""
        raise NotImplementedError

    def _positive_parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return mu, nu and log weights, with components on a last axis.

        From the count 1 on, the pmf is the weighted sum of these components' `CMPMu` pmfs.
        """
        raise NotImplementedError

    def _sample(self, shape: torch.Size) -> Tensor:
        raise NotImplementedError

    def _cdf(self, value: Tensor) -> Tensor:
        raise NotImplementedError

    def _sf(self, value: Tensor) -> Tensor:
        """Return P(Y > value), which keeps its digits where 1 - cdf would cancel."""
        raise NotImplementedError

    def _icdf(self, q: Tensor) -> Tensor:
        raise NotImplementedError

    def _isf(self, q: Tensor) -> Tensor:
        """Return the least count with P(Y > count) <= q, for 0 < q < 1."""
        raise NotImplementedError
