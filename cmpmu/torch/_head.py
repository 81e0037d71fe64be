"""An output layer that turns features into a count distribution."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.types import Device

from .._core import MAX_MU
from ._base import CountDistribution
from ._bounds import log_bounds, shift_and_clamp, soft_clamp
from ._distribution import CMPMu
from ._family import Family
from ._functions import as_parameters
from ._inputs import as_tensor, offset_by_row, require_fit, warn_if_square
from ._layers import Layers, in_full_precision, shardable
from ._levels import LEVEL_SPEED, add_levels, bare_parameter, level_parts
from ._mixing import bounded_shape, largest_mean, overall_log_mean, split_mean, with_geometric_part
from ._mixture import MixtureCMPMu
from ._ops import is_plain, takes_cpu_route
from ._starts import Start, assign, by_output, fitted_start, robust_start, silence, spread_apart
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


def require_form(zeros: Zeros | None, components: int, robust: bool) -> None:
    if zeros not in FAMILIES:
        raise ValueError(f"zeros must be one of {list(FAMILIES)}, not {zeros!r}")
    if not isinstance(components, (int, np.integer)) or components < 1:
        raise ValueError(f"components must be a whole number from 1, not {components!r}")
    if not isinstance(robust, (bool, np.bool_)):
        raise ValueError(f"robust must be True or False, not {robust!r}")


class CMPMuHead(nn.Module):
    """A network's last layer, whose output is a distribution of counts.

    For prediction, use `CMPMuHead(in_features, robust=True, components=3).initialize(targets)`.
    With the defaults the head is linear in log mu and log nu, as a regression is. It starts at
    Poisson unless you call `initialize`.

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
    robust : bool, default False
        Makes the head train well in any loop. The output is then a `MixtureCMPMu` with one more
        component: a geometric distribution with the same `mu`, whose learned share of 0.5% or more
        limits what one surprising count can cost. Also, `nu` finds its level 100 times as quickly.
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

    # Heads that were stored without these two take them from here.
    components = 1
    robust = False

    def __init__(
        self,
        in_features: int,
        out_features: int | None = None,
        dispersion: Literal["input", "shared"] | float = "input",
        *,
        zeros: Zeros | None = None,
        components: int = 1,
        robust: bool = False,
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
        require_form(zeros, components, robust)
        self.robust = bool(robust)
        self.in_features, self.out_features = in_features, out_features
        self.dispersion, self.zeros, self.components = dispersion, zeros, int(components)
        self._log_mu_bounds = log_bounds("mu_bounds", mu_bounds, largest_mean(components))
        self._log_nu_bounds = log_bounds("nu_bounds", nu_bounds, 1e15)

        width = 1 if out_features is None else out_features
        parts = width * self.components
        layer = partial(nn.Linear, device=device, dtype=dtype)
        self.mu_layer = layer(in_features, width)
        if robust:
            if dispersion == "input":  # the levels are its biases
                self.nu_layer = layer(in_features, parts + width, bias=False)
            outputs = () if out_features is None else (out_features,)
            shape = *outputs, sum(self._level_sizes), level_parts(width)
            # Trainers spare a parameter from weight decay if "bias" is in its name.
            self.level_bias = bare_parameter(torch.empty(shape, device=device, dtype=dtype))
        elif dispersion == "input":
            self.nu_layer = layer(in_features, parts)
        elif dispersion == "shared":
            self.log_nu = bare_parameter(torch.empty(parts, device=device, dtype=dtype))
        if self._has_zero_part:
            self.zero_layer = layer(in_features, width)
        if components > 1:
            self.mixture_layer = layer(in_features, 2 * parts, bias=not robust)
        self.reset_parameters()

    @property
    def _has_zero_part(self) -> bool:
        return self.zeros in ("inflated", "hurdle")

    @property
    def _is_mixture(self) -> bool:
        return self.robust or self.components > 1

    @property
    def _level_sizes(self) -> tuple[int, int]:
        """How many levels an output has: for log nus and the geometric share, and for mixing."""
        nus = self.components if isinstance(self.dispersion, str) else 0
        mixing = 2 * self.components if self.components > 1 else 0
        return nus + 1, mixing

    def _level_parameters(self) -> list[nn.Parameter]:
        """Return the parameters that set the level of nu, also if pruned or parametrized."""
        return [
            parameter
            for name, parameter in self.named_parameters()
            if "level_bias" in name or "log_nu" in name or ("nu_layer" in name and "bias" in name)
        ]

    def reset_parameters(self) -> None:
        """Return to a random mean with `nu` = 1, or with components on both sides of that."""
        self._ignore_features([Start()] * (self.out_features or 1), with_mean=False)
        self.mu_layer.reset_parameters()

    @torch.no_grad()
    def _ignore_features(self, starts: list[Start], with_mean: bool = True) -> None:
        """Make the layers return constants, those of one start for each output."""
        log_mu, log_nu, zero_logit, spread = np.array(starts).T
        biases = {}
        if self.robust:
            has_free_nu = isinstance(self.dispersion, str)
            levels, log_first_ratio = robust_start(log_nu, spread, self.components, has_free_nu)
            log_mu = log_mu + log_first_ratio
            parts = levels.reshape(*self.level_bias.shape[:-1], 1) / LEVEL_SPEED
            assign(self, "level_bias", np.broadcast_to(parts, self.level_bias.shape))
            for name in "nu_layer", "mixture_layer":
                if hasattr(self, name):
                    silence(getattr(self, name), self.in_features)
        else:
            if self.components > 1:
                log_nu, biases["mixture_layer"] = spread_apart(log_nu, spread, self.components)
            if self.dispersion == "input":
                biases["nu_layer"] = log_nu
            elif self.dispersion == "shared":
                assign(self, "log_nu", log_nu)
        if with_mean:
            biases["mu_layer"] = log_mu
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
        return shardable(in_full_precision(self._log_parameters, features, offset))

    def _log_parameters(self, features: Tensor, offset: Tensor | None) -> tuple[Tensor, ...]:
        layers = Layers(self.mu_layer, features, offset, self.out_features)
        if self.robust:
            log_mu, shape, split, is_unexposed = self._robust_outputs(layers, offset)
            log_mus, log_nus, log_weights = with_geometric_part(log_mu, shape, split)
            return log_mus, log_nus, *self._zero_logits(layers, is_unexposed, log_mus), log_weights

        log_mu, is_unexposed = self._bounded_mean(layers.value(self.mu_layer), offset, layers)
        if self.components == 1:
            log_nu = self._plain_log_nu(layers, log_mu)
            return log_mu, log_nu, *self._zero_logits(layers, is_unexposed)

        mixing = layers.vector(self.mixture_layer)
        log_ratios, log_weights = split_mean(mixing, layers.may_look)
        log_mus = log_mu.unsqueeze(-1) + log_ratios
        log_nus = self._plain_log_nu(layers, log_mus)
        return log_mus, log_nus, *self._zero_logits(layers, is_unexposed, log_mus), log_weights

    def _robust_outputs(
        self, layers: Layers, offset: Tensor | None
    ) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor] | None, Tensor | None]:
        """Return the three arguments of `with_geometric_part`, and where there is no exposure."""
        levels = self.level_bias
        log_mu = layers.value(self.mu_layer)
        split = None
        if self.components > 1:
            levels, mixing_levels = levels.split(self._level_sizes, -2)
            mixing = add_levels(layers.vector(self.mixture_layer), mixing_levels, layers.dtype)
            split = split_mean(mixing, layers.may_look, robust=True)
            log_mu = overall_log_mean(log_mu, split[0])
        log_mu, is_unexposed = self._bounded_mean(log_mu, offset, layers)

        by_row = layers.vector(self.nu_layer) if self.dispersion == "input" else None
        shape = add_levels(by_row, levels, layers.dtype)
        if isinstance(self.dispersion, str):
            shape = bounded_shape(shape, self._log_nu_bounds, layers.may_look)
        else:
            shape = pad(shape, (self.components, 0), value=self._fixed_log_nu())
        if by_row is None:
            shape = shape.expand(*log_mu.shape, self.components + 1)
        return log_mu, shape, split, is_unexposed

    def _compact_output(self, features: Tensor, offset: Tensor | None) -> MixtureCMPMu:
        layers = Layers(self.mu_layer, features, offset, self.out_features)
        log_mu, shape, _, _ = self._robust_outputs(layers, offset)
        return MixtureCMPMu._compact(*shardable((log_mu, shape)))

    def _bounded_mean(
        self, log_mu: Tensor, offset: Tensor | None, layers: Layers
    ) -> tuple[Tensor, Tensor | None]:
        """Return log mu with its offset, and where there is no exposure, if that can be."""
        if offset is None:
            return soft_clamp(log_mu, self._log_mu_bounds, layers.may_look), None
        if self.out_features is not None:
            offset = offset_by_row(offset, log_mu.shape)
        else:
            warn_if_square("offset", offset, log_mu.shape, "place on the last axis")
        require_fit("offset", offset.shape, log_mu)
        offset = offset.to(log_mu.device, layers.dtype)
        return shift_and_clamp(log_mu, offset, self._log_mu_bounds, layers.may_look)

    def _fixed_log_nu(self) -> float:
        return math.log(float(self.dispersion)) if self.dispersion else -math.inf

    def _plain_log_nu(self, layers: Layers, like: Tensor) -> Tensor:
        """Return log nu for a head that is not robust, in the shape of `like`."""
        if self.dispersion == "input":
            call = layers.value if self.components == 1 else layers.vector
            return soft_clamp(call(self.nu_layer), self._log_nu_bounds, layers.may_look)
        if self.dispersion == "shared":
            log_nu = soft_clamp(self.log_nu.to(layers.dtype), self._log_nu_bounds, layers.may_look)
            outputs = () if self.out_features is None else (self.out_features,)
            parts = outputs if self.components == 1 else (*outputs, self.components)
            return log_nu.reshape(parts).expand_as(like)
        return torch.full_like(like, self._fixed_log_nu())

    def _zero_logits(
        self, layers: Layers, is_unexposed: Tensor | None, components: Tensor | None = None
    ) -> list[Tensor]:
        """Return the logits of any zero part, which a mixture's `components` all share."""
        if not self._has_zero_part:
            return []
        logits = layers.value(self.zero_layer)
        if self.zeros == "hurdle" and is_unexposed is not None:  # or it could still count 1
            logits = logits.masked_fill(is_unexposed, math.inf)
        return [logits if components is None else logits.unsqueeze(-1).expand_as(components)]

    def distribution(self, *parameters: Tensor | ArrayLike) -> Any:
        """Return the distribution that `log_parameters` describes.

        Use it where a tool passes on only tensors or arrays, as Hugging Face's Trainer does.

        Parameters
        ----------
        *parameters : Tensor or array
            All that `log_parameters` returned, in that order. Their rows may have been picked,
            joined or moved since.

        Returns
        -------
        Distribution
            What `forward` returns for the same rows.
        """
        names = ["log_mu", "log_nu"]
        names += ["logits"] * self._has_zero_part + ["log_weights"] * self._is_mixture
        if len(parameters) != len(names):
            raise TypeError(
                f"this head has {len(names)} parameters ({', '.join(names)}), but got "
                f"{len(parameters)}: call head.distribution(*head.log_parameters(features))"
            )
        tensors = as_parameters(*map(as_tensor, parameters, names))
        count = self.components + self.robust
        if self._is_mixture and tensors[0].shape[-1:] != (count,):
            raise ValueError(
                f"log_mu must end in an axis of {count} for this head's components, but has "
                f"shape {tuple(tensors[0].shape)}"
            )
        for name, tensor in zip(names, tensors, strict=True):
            require_fit(name, tensor.shape, tensors[0], "log_mu")
        return self._from_parameters(tensors)

    def _from_parameters(self, parameters: Sequence[Tensor]) -> CountDistribution:
        family = FAMILIES[self.zeros]
        is_checked = takes_cpu_route(parameters[0]) and not torch.compiler.is_compiling()
        validate_args = None if is_checked else False
        if not self._is_mixture:
            return family._from_logs(parameters, validate_args)
        parts = family._from_logs(parameters[:-1], validate_args)
        return MixtureCMPMu._from_logs(parts, parameters[-1], validate_args)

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
            A `CMPMu`, or the class that `zeros`, `components` and `robust` select.
        """
        is_compact = self.robust and self.components == 1 and self.zeros is None
        is_overridden = type(self).log_parameters is not CMPMuHead.log_parameters
        if is_compact and not is_overridden and is_plain(features):
            return in_full_precision(self._compact_output, features, offset)
        return self._from_parameters(self.log_parameters(features, offset))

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
        for column, (counts, _, _) in enumerate(outputs):
            if len(outputs) > 1 and np.isnan(counts).all():
                raise ValueError(f"targets has no value that is not NaN for the output {column}")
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
        if self.components > 1:
            options += f", components={self.components}"
        return f"{options}, robust=True" if self.robust else options
