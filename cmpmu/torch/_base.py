"""What the distributions share: the reading of values, validation, and quantiles."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ._inputs import as_tensor, narrowed
from ._modes import all_true, is_plain
from ._ops import result_dtype


class CountDistribution(Distribution):
    """Subclasses give `_log_prob`, `_cdf`, `_icdf` and `_sample`."""

    @property
    def _given(self) -> tuple[Tensor, Tensor]:
        """(mu, nu) or their logs, as given. They set the type and the device of results."""
        raise NotImplementedError

    def _rounded(self, result: Tensor, *others: Tensor) -> Tensor:
        """Return a float64 result in the type of the parameters and `others`."""
        return result.to(result_dtype(self._given[0], *others))

    def _as_value(self, value: Any) -> Tensor:
        """Return a number or an array in the parameters' type, unless that would round it."""
        like = self._given[0]
        if isinstance(value, int):
            return torch.as_tensor(value, dtype=torch.int64, device=like.device)
        if torch.compiler.is_compiling():
            tensor = torch.as_tensor(value, dtype=torch.float64)
        else:
            tensor = narrowed(as_tensor(value, "value").double(), like.dtype)
        return tensor.to(like) if like.is_mps else tensor.to(like.device)  # MPS has no float64

    def log_prob(self, value: Tensor | float) -> Tensor:
        """Return the log pmf. Without validation, a value off the support gives -inf."""
        if not isinstance(value, Tensor):
            return self._rounded(self.log_prob(self._as_value(value)))
        if not self._validate_args:
            return self._log_prob(value)
        if value.shape == self._batch_shape and is_plain(value, *self._given):
            result = self._log_prob(value)
            if not result.detach().sum().item() > -math.inf:  # or else all are on the support
                self._validate_sample(value)
            return result
        self._validate_sample(value)
        return self._log_prob(value)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            return self._rounded(self._sample(self._extended_shape(sample_shape)))

    def cdf(self, value: Tensor | float) -> Tensor:
        """Return P(Y <= value), for any real value. It is not differentiable."""
        if not isinstance(value, Tensor):
            return self._rounded(self.cdf(self._as_value(value)))
        return self._rounded(self._cdf(value), value)

    def icdf(self, value: Tensor | float) -> Tensor:
        """Return the least count whose cdf is at least `value`. It is not differentiable."""
        if not isinstance(value, Tensor):
            return self._rounded(self.icdf(self._as_value(value)))
        q = value
        if self._validate_args and not all_true((q >= 0) & (q <= 1)):
            raise ValueError("value must be a probability, between 0 and 1")
        k = self._icdf(q)
        # Agree with `cdf` as it is rounded, so that icdf(cdf(k)) is k.
        is_late = (self._rounded(self._cdf(k - 1), q) >= q) & (q > 0)
        is_early = self._rounded(self._cdf(k), q) < q
        k = torch.where(is_late, k - 1, torch.where(is_early, k + 1, k))
        return self._rounded(torch.where((q >= 0) & (q <= 1), k.abs(), math.nan), q)

    def _log_prob(self, value: Tensor, is_part: bool = False) -> Tensor:
        """One that `is_part` of a mixture has its derivatives capped, as in `_ops.CAPPED`."""
        raise NotImplementedError

    def _sample(self, shape: torch.Size) -> Tensor:
        raise NotImplementedError

    def _cdf(self, value: Tensor) -> Tensor:
        raise NotImplementedError

    def _icdf(self, q: Tensor) -> Tensor:
        raise NotImplementedError
