"""An output layer that turns features into a count distribution."""

import math
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.types import Device

from .._core import MAX_MU
from ._base import CountDistribution
from ._bounds import log_bounds, shift_and_clamp, soft_clamp
from ._distribution import CMPMu
from ._family import Family
from ._functions import is_within
from ._inputs import offset_by_row, require_fit
from ._mixture import MixtureCMPMu
from ._ops import is_plain, result_dtype, takes_cpu_route
from ._starts import Start, assign, by_output, fitted_start, silence, spread_apart
from ._zero_modified import HurdleCMPMu, TruncatedCMPMu, ZeroInflatedCMPMu

if TYPE_CHECKING:
    from ..glm import GLMMResults, GLMResults

Zeros = Literal["inflated", "truncated", "hurdle"]

FAMILIES: dict[str | None, type[Family]] = {
    None: CMPMu,
    "truncated": TruncatedCMPMu,
    "inflated": ZeroInflatedCMPMu,
    "hurdle": HurdleCMPMu,
}
_MAX_RATIO = 1e5  # between two components' means, and between their weights
_MIXTURE_BOUNDS = -math.log(_MAX_RATIO) / 2, math.log(_MAX_RATIO) / 2
_MAX_FEATURE = 1e18  # so that a product with the weights, or with a gradient, stays finite


def _call_widened(layer: nn.Module, features: Tensor) -> Tensor:
    """Call a layer of half precision in float32."""
    state = dict([*layer.named_parameters(), *layer.named_buffers()])
    widened = {name: t.float() for name, t in state.items() if t.is_floating_point()}
    output = torch.func.functional_call(layer, widened, (features,))
    for name, buffer in layer.named_buffers():  # a spectral norm updates its own
        if widened.get(name, buffer) is not buffer:
            buffer.copy_(widened[name].detach())
    return output


def require_form(zeros: Zeros | None, components: int) -> None:
    if zeros not in FAMILIES:
        raise ValueError(f"zeros must be one of {list(FAMILIES)}, not {zeros!r}")
    if not isinstance(components, (int, np.integer)) or components < 1:
        raise ValueError(f"components must be a whole number from 1, not {components!r}")


def largest_mean(components: int) -> float:
    """Return the overall mean at which a component's may reach the limit."""
    return MAX_MU if components == 1 else MAX_MU / _MAX_RATIO


def split_mean(log_mu: Tensor, mixing: Tensor, may_look: bool) -> tuple[Tensor, Tensor]:
    """Return the log means and log weights of components whose overall mean is mu."""
    logits, shifts = soft_clamp(mixing, _MIXTURE_BOUNDS, may_look).chunk(2, -1)
    log_weights, log_shares_of_mean = logits.log_softmax(-1), (logits + shifts).log_softmax(-1)
    return log_mu.unsqueeze(-1) + (log_shares_of_mean - log_weights), log_weights


class CMPMuHead(nn.Module):
    """A network's last layer, whose output is a distribution of counts.

    It is linear in log mu and log nu, and starts at Poisson. Call `initialize` to start from the
    targets instead.

    Parameters
    ----------
    in_features : int
        The size of each input.
    out_features : int, optional
        The number of counts for each input. By default there is one, with no axis of its own.
    dispersion : "input", "shared" or float, default "input"
        Whether `nu` depends on the features, is one learned value for each output, or is this fixed
        number.
    zeros : {"inflated", "truncated", "hurdle"}, optional
        Selects `ZeroInflatedCMPMu`, `TruncatedCMPMu` or `HurdleCMPMu` in place of `CMPMu`.
    components : int, default 1
        Above 1, the output is a `MixtureCMPMu` of so many, whose overall `mu` is the head's. The
        components' weights and relative means depend on the features. Each has its own `nu`, unless
        that is fixed, and they share any zero part.
    mu_bounds, nu_bounds : tuple of float
        Limits that the outputs approach smoothly. Within a factor e of them (less, for a narrow
        range) the layer starts to bend. Everywhere else it is exactly log-linear.
    device, dtype : optional
        Those of the weights, as for any torch layer.

    Examples
    --------
    >>> import torch
    >>> from cmpmu.torch import CMPMuHead
    >>> head = CMPMuHead(3).initialize(torch.tensor([9, 10, 12, 9]))
    >>> head(torch.randn(2, 3)).mean.detach().round()
    tensor([10., 10.])
    """

    components = 1  # for heads that were stored without it

    def __init__(
        self,
        in_features: int,
        out_features: int | None = None,
        dispersion: Literal["input", "shared"] | float = "input",
        *,
        zeros: Zeros | None = None,
        components: int = 1,
        mu_bounds: tuple[float, float] = (1e-12, 1e10),
        nu_bounds: tuple[float, float] = (1e-10, 1e4),
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if not (
            dispersion in ("input", "shared") if isinstance(dispersion, str) else dispersion >= 0
        ):
            raise ValueError(
                f"dispersion must be 'input', 'shared' or a number from 0, not {dispersion!r}"
            )
        require_form(zeros, components)
        self.in_features, self.out_features = in_features, out_features
        self.dispersion, self.zeros, self.components = dispersion, zeros, int(components)
        self._log_mu_bounds = log_bounds("mu_bounds", mu_bounds, largest_mean(components))
        self._log_nu_bounds = log_bounds("nu_bounds", nu_bounds, 1e15)

        width = 1 if out_features is None else out_features
        parts = width * self.components
        self.mu_layer = nn.Linear(in_features, width, device=device, dtype=dtype)
        if dispersion == "input":
            self.nu_layer = nn.Linear(in_features, parts, device=device, dtype=dtype)
        elif dispersion == "shared":
            self.log_nu = nn.Parameter(torch.empty(parts, device=device, dtype=dtype))
        if self._has_zero_part:
            self.zero_layer = nn.Linear(in_features, width, device=device, dtype=dtype)
        if components > 1:
            self.mixture_layer = nn.Linear(in_features, 2 * parts, device=device, dtype=dtype)
        self.reset_parameters()

    @property
    def _has_zero_part(self) -> bool:
        return self.zeros in ("inflated", "hurdle")

    def reset_parameters(self) -> None:
        """Return to a random mean with `nu` = 1, or with components on both sides of that."""
        self._ignore_features([Start()] * (self.out_features or 1), with_mean=False)
        self.mu_layer.reset_parameters()

    @torch.no_grad()
    def _ignore_features(self, starts: list[Start], with_mean: bool = True) -> None:
        """Make the layers return constants, those of one start for each output."""
        log_mu, log_nu, zero_logit, spread = np.array(starts).T
        biases = {"mu_layer": log_mu} if with_mean else {}
        if self.components > 1:
            log_nu, biases["mixture_layer"] = spread_apart(log_nu, spread, self.components)
        if self.dispersion == "input":
            biases["nu_layer"] = log_nu
        elif self.dispersion == "shared":
            assign(self, "log_nu", log_nu)
        if self._has_zero_part:
            biases["zero_layer"] = zero_logit
        for name, bias in biases.items():
            assign(getattr(self, name), "bias", bias)
            silence(getattr(self, name), self.in_features)

    def log_parameters(self, features: Tensor, offset: Tensor | None = None) -> tuple[Tensor, ...]:
        """Return the distribution's parameters as plain tensors, for the loss or for export.

        Parameters
        ----------
        features : Tensor
            The input, with `in_features` values on its last axis.
        offset : Tensor, optional
            The log of an exposure, which is added to log mu. At -inf the count is surely 0, or 1 if
            it is truncated.

        Returns
        -------
        tuple of Tensor
            The logs of `mu` and `nu`, and then the logits of any zero part. A mixture gives those
            of its components, on a last axis, and then their log weights.
        """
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

        outputs = () if self.out_features is None else (self.out_features,)
        parts = outputs if self.components == 1 else (*outputs, self.components)

        # The type is quoted because torch 2.6 cannot compile it.
        def linear(layer: nn.Module, axes: "tuple[int, ...]" = outputs) -> Tensor:
            output = _call_widened(layer, features) if is_half else layer(features)
            if len(axes) == 1:
                return output
            return output.unflatten(-1, axes) if axes else output.squeeze(-1)

        log_mu, is_unexposed = linear(mu_layer), None
        if offset is None:
            log_mu = soft_clamp(log_mu, self._log_mu_bounds, may_look)
        else:
            if self.out_features is not None:
                offset = offset_by_row(offset, log_mu.shape)
            require_fit("offset", offset.shape, log_mu)
            offset = offset.to(log_mu.device, dtype)
            log_mu, is_unexposed = shift_and_clamp(log_mu, offset, self._log_mu_bounds, may_look)
        if self.components > 1:
            mixing = linear(self.mixture_layer, (*outputs, 2 * self.components))
            log_mu, log_weights = split_mean(log_mu, mixing, may_look)

        if self.dispersion == "input":
            log_nu = soft_clamp(linear(self.nu_layer, parts), self._log_nu_bounds, may_look)
        elif self.dispersion == "shared":
            log_nu = soft_clamp(self.log_nu.to(dtype), self._log_nu_bounds, may_look)
            log_nu = log_nu.reshape(parts).expand_as(log_mu)
        else:
            log_nu = torch.full_like(
                log_mu, math.log(float(self.dispersion)) if self.dispersion else -math.inf
            )

        zero_logits = [linear(self.zero_layer)] if self._has_zero_part else []
        if self.zeros == "hurdle" and is_unexposed is not None:  # or it could still count 1
            zero_logits = [zero_logits[0].masked_fill(is_unexposed, math.inf)]
        if self.components == 1:
            return log_mu, log_nu, *zero_logits
        shared_logits = [logits.unsqueeze(-1).expand_as(log_mu) for logits in zero_logits]
        return log_mu, log_nu, *shared_logits, log_weights

    def forward(self, features: Tensor, offset: Tensor | None = None) -> CountDistribution:
        """Return the distribution of the counts.

        Parameters
        ----------
        features : Tensor
            The input, with `in_features` values on its last axis.
        offset : Tensor, optional
            The log of an exposure, which is added to log mu. At -inf the count is surely 0, or 1 if
            it is truncated.

        Returns
        -------
        Distribution
            A `CMPMu`, or the class that `zeros` and `components` select.
        """
        family, parameters = FAMILIES[self.zeros], self.log_parameters(features, offset)
        is_checked = takes_cpu_route(features) and not torch.compiler.is_compiling()
        validate_args = None if is_checked else False
        if self.components == 1:
            return family._from_logs(parameters, validate_args)
        parts = family._from_logs(parameters[:-1], validate_args)
        return MixtureCMPMu(parts, log_weights=parameters[-1], validate_args=validate_args)

    if TYPE_CHECKING:
        # The result's class, and so whether it has `nu` or `probs`, follows from the options.
        def __call__(self, features: Tensor, offset: Tensor | None = None) -> Any: ...

    def initialize(
        self,
        targets: Tensor | ArrayLike,
        offset: Tensor | ArrayLike | None = None,
        *,
        upper: Tensor | ArrayLike | None = None,
    ) -> Self:
        """Start the weights at a fit of the targets that ignores the features.

        Weights that cannot be zero, as under a spectral norm, stay as they are.

        Parameters
        ----------
        targets : Tensor, array, Series or frame
            The training counts. A NaN is skipped, and so is a row that has no exposure.
        offset : Tensor, array, Series or frame, optional
            The log of their exposure, in any shape that `forward` takes.
        upper : Tensor, array, Series or frame, optional
            For censored targets, the most that each can be.

        Returns
        -------
        CMPMuHead
            This head, changed in place.
        """
        outputs = by_output(targets, upper, offset, self.out_features)
        fixed_nu = None if isinstance(self.dispersion, str) else float(self.dispersion)
        starts = [fitted_start(*output, self.zeros, fixed_nu) for output in outputs]
        self._ignore_features(starts)
        return self

    @classmethod
    @torch.no_grad()
    def from_glm(cls, results: "GLMResults | GLMMResults") -> Self:
        """Build a head that equals a fitted regression.

        Parameters
        ----------
        results : GLMResults or GLMMResults
            A fit with the log link.

        Returns
        -------
        CMPMuHead
            A float64 head, whose features are the columns of `results.design_matrix(data)`.
        """
        from ..glm._analysis.fitted import layers_of  # it loads statsmodels

        mean, dispersion, zero, zeros, is_fixed = layers_of(results)
        is_constant = np.ndim(dispersion) == 0
        head = cls(
            len(mean),
            dispersion=float(dispersion) if is_fixed else "shared" if is_constant else "input",
            zeros=zeros,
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
        """Describe the options, for torch to print.

        Returns
        -------
        str
            The options as text.
        """
        sizes = f"{self.in_features}, {self.out_features}"
        options = f"{sizes}, dispersion={self.dispersion!r}, zeros={self.zeros!r}"
        return options if self.components == 1 else f"{options}, components={self.components}"
