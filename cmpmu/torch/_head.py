"""An output layer that turns features into a count distribution."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._core import MAX_MU
from ._base import CountDistribution
from ._distribution import CMPMu
from ._functions import is_within
from ._inputs import offset_by_row, require_fit
from ._modes import is_plain
from ._ops import result_dtype
from ._starts import assign, by_output, silence, starting_biases
from ._zero_modified import HurdleCMPMu, TruncatedCMPMu, ZeroInflatedCMPMu

_FAMILIES: dict[str | None, type[CountDistribution]] = {
    None: CMPMu,
    "truncated": TruncatedCMPMu,
    "inflated": ZeroInflatedCMPMu,
    "hurdle": HurdleCMPMu,
}
_LAYERS = "mu_layer", "nu_layer", "zero_layer"
_MAX_FEATURE = 1e18  # so that a product with the weights, or with a gradient, stays finite


def _log_bounds(name: str, bounds: tuple[float, float], limit: float) -> tuple[float, float]:
    low, high = bounds
    if not 0 < low < high <= limit:
        raise ValueError(
            f"{name} must be (low, high) with 0 < low < high <= {limit:g}, not {bounds}"
        )
    return math.log(low), math.log(high)


def _soft_clamp(x: Tensor, bounds: tuple[float, float], may_look: bool) -> Tensor:
    """The identity up to a margin inside the bounds, and twice differentiable beyond.

    The slope decays like 1 / x, not exponentially, so a saturated unit keeps a gradient.
    """
    margin = min(1.0, (bounds[1] - bounds[0]) / 4)
    low, high = bounds[0] + margin, bounds[1] - margin
    if may_look and is_within(x, low, high):
        return x
    inside = x.clamp(low, high)
    beyond = torch.asinh((x - inside) / margin)
    return inside + margin * beyond * torch.rsqrt(1 + beyond * beyond)


def _call_widened(layer: nn.Module, features: Tensor) -> Tensor:
    """Call a layer of half precision in float32."""
    state = dict([*layer.named_parameters(), *layer.named_buffers()])
    widened = {name: t.float() for name, t in state.items() if t.is_floating_point()}
    output = torch.func.functional_call(layer, widened, (features,))
    for name, buffer in layer.named_buffers():  # a spectral norm updates its own
        if widened.get(name, buffer) is not buffer:
            buffer.copy_(widened[name].detach())
    return output


class CMPMuHead(nn.Module):
    """A linear layer whose output is a CMP-mu distribution. It starts at Poisson.

    Parameters
    ----------
    in_features : int
    out_features : int, optional
        The number of counts for each input. If None there is one, with no axis of its own.
    dispersion : "input", "shared" or float
        `nu` is linear in the features on the log scale, or one learned value for each output,
        or this fixed number.
    zeros : None, "inflated", "truncated" or "hurdle"
        Selects `ZeroInflatedCMPMu`, `TruncatedCMPMu` or `HurdleCMPMu` instead of `CMPMu`.
    mu_bounds, nu_bounds : (float, float)
        Limits that the outputs approach smoothly. Within a factor e of them (less, for a
        narrow range) the layer starts to bend; everywhere else it is exactly log-linear.

    Examples
    --------
    >>> import torch
    >>> from cmpmu.torch import CMPMuHead
    >>> head = CMPMuHead(3).initialize(torch.tensor([9, 10, 12, 9]))
    >>> head(torch.randn(2, 3)).mean.detach().round()
    tensor([10., 10.])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int | None = None,
        dispersion: str | float = "input",
        *,
        zeros: str | None = None,
        mu_bounds: tuple[float, float] = (1e-12, 1e10),
        nu_bounds: tuple[float, float] = (1e-10, 1e4),
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if not (
            dispersion in ("input", "shared") if isinstance(dispersion, str) else dispersion >= 0
        ):
            raise ValueError(
                f"dispersion must be 'input', 'shared' or a number from 0, not {dispersion!r}"
            )
        if zeros not in _FAMILIES:
            raise ValueError(f"zeros must be one of {list(_FAMILIES)}, not {zeros!r}")
        self.in_features, self.out_features = in_features, out_features
        self.dispersion, self.zeros = dispersion, zeros
        self._log_mu_bounds = _log_bounds("mu_bounds", mu_bounds, MAX_MU)
        self._log_nu_bounds = _log_bounds("nu_bounds", nu_bounds, 1e15)

        width = 1 if out_features is None else out_features
        self.mu_layer = nn.Linear(in_features, width, device=device, dtype=dtype)
        if dispersion == "input":
            self.nu_layer = nn.Linear(in_features, width, device=device, dtype=dtype)
        elif dispersion == "shared":
            self.log_nu = nn.Parameter(torch.empty(width, device=device, dtype=dtype))
        if self._has_zero_part:
            self.zero_layer = nn.Linear(in_features, width, device=device, dtype=dtype)
        self.reset_parameters()

    @property
    def _has_zero_part(self) -> bool:
        return self.zeros in ("inflated", "hurdle")

    def reset_parameters(self) -> None:
        """Return to a random mean with `nu` = 1."""
        self._ignore_features(torch.zeros(3, self.out_features or 1, device="cpu"), with_mean=False)
        self.mu_layer.reset_parameters()

    @torch.no_grad()
    def _ignore_features(self, biases: Tensor, with_mean: bool = True) -> None:
        """Make the layers return constants: rows of log mu, log nu and the zero part's logit."""
        is_used = with_mean, self.dispersion == "input", self._has_zero_part
        for name, bias, used in zip(_LAYERS, biases, is_used, strict=True):
            if used:
                assign(getattr(self, name), "bias", bias)
                silence(getattr(self, name), self.in_features)
        if self.dispersion == "shared":
            assign(self, "log_nu", biases[1])

    def log_parameters(self, features: Tensor, offset: Tensor | None = None) -> tuple[Tensor, ...]:
        """Return plain tensors for export: (log_mu, log_nu), then the zero logits if any."""
        # bfloat16 would move a mean of 1e4 by three standard deviations.
        kind = "cpu" if features.is_cpu else features.device.type
        if kind != "meta" and torch.is_autocast_enabled(kind):
            with torch.autocast(kind, enabled=False):
                return self._log_parameters(features, offset)
        return self._log_parameters(features, offset)

    def _log_parameters(self, features: Tensor, offset: Tensor | None) -> tuple[Tensor, ...]:
        mu_layer = self.mu_layer
        bias = getattr(mu_layer, "bias", None)
        if not isinstance(bias, nn.Parameter):  # any parameter will do; a quantised layer has none
            bias = next(mu_layer.parameters(), None)
        dtype = result_dtype(bias)
        is_half = bias is not None and bias.dtype != dtype
        if features.dtype != dtype:
            features = features.to(dtype)
        may_look = is_plain(features, bias, offset)  # on a CPU, that costs less than clamping
        if not (may_look and is_within(features, -_MAX_FEATURE, _MAX_FEATURE)):
            features = features.clamp(-_MAX_FEATURE, _MAX_FEATURE)

        def linear(layer: nn.Module) -> Tensor:
            output = _call_widened(layer, features) if is_half else layer(features)
            return output.squeeze(-1) if self.out_features is None else output

        log_mu = linear(mu_layer)
        if offset is not None:
            if self.out_features is not None:
                offset = offset_by_row(offset, log_mu.shape)
            require_fit("offset", offset.shape, log_mu)
            log_mu = log_mu + offset.to(dtype)
        if self.dispersion == "input":
            log_nu = _soft_clamp(linear(self.nu_layer), self._log_nu_bounds, may_look)
        elif self.dispersion == "shared":
            log_nu = _soft_clamp(self.log_nu.to(dtype), self._log_nu_bounds, may_look)
            log_nu = log_nu.squeeze(0).expand_as(log_mu)
        else:
            log_nu = torch.full_like(
                log_mu, math.log(float(self.dispersion)) if self.dispersion else -math.inf
            )
        outputs = _soft_clamp(log_mu, self._log_mu_bounds, may_look), log_nu
        return (*outputs, linear(self.zero_layer)) if self._has_zero_part else outputs

    def forward(self, features: Tensor, offset: Tensor | None = None) -> CountDistribution:
        """Return the distribution; `offset` (the log of an exposure) is added to log mu."""
        family, parameters = _FAMILIES[self.zeros], self.log_parameters(features, offset)
        return family._from_logs(parameters, None if features.is_cpu else False)

    def initialize(self, targets: Any, offset: Any = None) -> Self:
        """Start from a fit of the targets that ignores the features. NaN targets are skipped.

        Both may be tensors, arrays, Series or frames; `offset` has any shape that `forward` takes.
        Weights that cannot be zero, as under a spectral norm, stay as they are.
        """
        outputs = by_output(targets, offset, self.out_features)
        starts = [starting_biases(y, shift, self.zeros is not None) for y, shift in outputs]
        self._ignore_features(torch.tensor(starts, dtype=torch.float64, device="cpu").T)
        return self

    @classmethod
    @torch.no_grad()
    def from_glm(cls, results: Any) -> Self:
        """Return a float64 head equal to a fitted regression with the log link.

        Its features are the columns of `results.design_matrix(data)`.
        """
        mean, dispersion, zero = results._head_coefficients()
        is_constant = np.ndim(dispersion) == 0
        is_fixed = is_constant and (results.model.nu is not None or dispersion == 0)
        head = cls(
            len(mean),
            dispersion=float(dispersion) if is_fixed else "shared" if is_constant else "input",
            zeros=results.model._family.zeros,
            mu_bounds=(1e-300, MAX_MU),
            nu_bounds=(1e-300, 1e15),
            dtype=torch.float64,
        )
        head.mu_layer.bias.zero_()
        head.mu_layer.weight.copy_(torch.tensor(mean))
        if head.dispersion == "shared":
            head.log_nu.fill_(math.log(dispersion))
        elif head.dispersion == "input":
            head.nu_layer.weight.copy_(torch.tensor(dispersion))
        if zero is not None:
            head.zero_layer.weight.copy_(torch.tensor(zero))
        return head

    def extra_repr(self) -> str:
        sizes = f"{self.in_features}, {self.out_features}"
        return f"{sizes}, dispersion={self.dispersion!r}, zeros={self.zeros!r}"
