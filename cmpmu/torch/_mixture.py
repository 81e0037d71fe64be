"""Finite mixtures of the distributions."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.distributions import Categorical, Distribution, MixtureSameFamily, constraints

from .._core import MAX_MU
from . import _cpu_path
from ._autograd import OneNode
from ._base import CountDistribution, Shape
from ._calls import differentiable
from ._distribution import CMPMu
from ._family import Family, derived
from ._functions import as_parameters, at_most_zero, is_within
from ._inputs import broadcasts_to
from ._mixing import SHARES, with_geometric_part
from ._modes import all_true, can_look
from ._ops import CAPPED, is_plain, result_dtype

_MAX_HALVINGS = 56  # enough for any quantile of a mean up to 1e15


def _joined(parts: Sequence[Family]) -> Family:
    """Join distributions of one kind along their last axis."""
    first = parts[0]
    if not all(isinstance(part, type(first)) or isinstance(first, type(part)) for part in parts):
        kinds = sorted({type(part).__name__ for part in parts})
        raise TypeError(f"components must all be of one kind, but are {' and '.join(kinds)}")
    are_alike = all(part._names == first._names for part in parts)
    names = first._names if are_alike else ("mu", "nu", "probs")[: len(first._names)]
    parameters: dict[str, Any] = {
        name: torch.cat([getattr(part, name) for part in parts], -1) for name in names
    }
    return type(first)(**parameters, validate_args=False)


def _as_mixture(member: Any) -> "MixtureCMPMu":
    if isinstance(member, MixtureCMPMu):
        return member
    if not isinstance(member, Family):
        raise TypeError(f"components must be cmpmu's distributions, not {type(member).__name__}")
    parameters: dict[str, Any] = {name: getattr(member, name)[..., None] for name in member._names}
    return MixtureCMPMu(type(member)(**parameters, validate_args=False), validate_args=False)


def _common_shape(shapes: Sequence[torch.Size]) -> torch.Size:
    """Return the one of `shapes` that all broadcast to: (n, 1) beside (n,) is a slip."""
    for shape in shapes:
        if all(broadcasts_to(other, shape) for other in shapes):
            return shape
    raise ValueError(f"components must have one batch shape, not {[tuple(s) for s in shapes]}")


def _first_count(has_passed: Callable[[Tensor], Tensor], most: Tensor) -> Tensor:
    """Return the least count up to `most` that has passed, by bisection."""
    below, above = torch.full_like(most, -1), most.detach()
    with torch.no_grad():
        for _ in range(_MAX_HALVINGS):
            middle = ((below + above) / 2).floor()
            is_open = (below < middle) & (middle < above)
            if can_look(is_open) and not is_open.any():
                break
            is_above = has_passed(middle)
            above = torch.where(is_open & is_above, middle, above)
            below = torch.where(is_open & ~is_above, middle, below)
    return above


def _general_log_prob(
    logs: bool, value: Tensor, first: Tensor, second: Tensor, logits: Tensor
) -> Tensor:
    terms = differentiable(CAPPED + "log_prob", first, second, value.unsqueeze(-1), logs=logs)
    return (terms + logits.log_softmax(-1)).logsumexp(-1)


def _general_robust(value: Tensor, log_mu: Tensor, shape: Tensor) -> Tensor:
    return _general_log_prob(True, value, *with_geometric_part(log_mu, shape))


_quick_robust = partial(_cpu_path.robust_scores, SHARES)


class MixtureCMPMu(CountDistribution):
    """A mixture of `CMPMu` distributions, or of one of their forms for zeros.

    Parameters
    ----------
    components : Distribution, or list of Distribution
        One distribution whose last batch axis lists the components. Or a list, such as the
        predictions of an ensemble, whose members may be mixtures themselves. The attribute
        `components` holds them in the first form.
    weights, log_weights : Tensor, optional
        Either one, with the components or the list's members on the last axis. They are normalised,
        and are equal by default.
    validate_args : bool, optional
        Whether bad parameters and counts raise ValueError. By default, as in torch.

    Examples
    --------
    >>> from cmpmu.torch import CMPMu, MixtureCMPMu
    >>> counts = MixtureCMPMu([CMPMu(2.0, 3.0), CMPMu(10.0, 0.5)], weights=[0.75, 0.25])
    >>> counts.mean, counts.icdf(0.5), counts.icdf(0.95)
    (tensor(4.), tensor(2.), tensor(14.))
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    _compact_log_mu: Tensor  # see `_compact`
    _compact_shape: Tensor

    def __init__(
        self,
        components: Family | Sequence[CountDistribution],
        weights: Tensor | ArrayLike | None = None,
        *,
        log_weights: Tensor | ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if weights is not None and log_weights is not None:
            raise ValueError("give either weights or log_weights, and not both")
        self._has_logs = weights is None
        given = log_weights if weights is None else weights
        if isinstance(components, (list, tuple)):
            self._set_members([_as_mixture(member) for member in components], given)
        elif isinstance(components, Family) and components.batch_shape:
            self._set_components(components, given)
        else:
            raise TypeError(
                "components must be a list of cmpmu's distributions, or one with a last batch "
                f"axis for the components, not {components!r}"
            )
        super().__init__(self.components.batch_shape[:-1], validate_args=validate_args)
        if self._validate_args and not all_true(self.weights.detach() >= 0):  # or it is NaN
            name = "log_weights" if weights is None else "weights"
            raise ValueError(f"{name} must give finite weights from 0, and not all of them 0")

    @classmethod
    def _from_logs(
        cls, components: Family, log_weights: Tensor, validate_args: bool | None
    ) -> Self:
        """Build from a head's outputs, sooner than the constructor does."""
        is_usual = (
            is_plain(log_weights)
            and log_weights.shape == components.batch_shape
            and log_weights.dtype == components._given[0].dtype
        )
        should_check = cls._validate_args if validate_args is None else validate_args
        if not is_usual or (should_check and not math.isfinite(log_weights.data.sum().item())):
            return cls(components, log_weights=log_weights, validate_args=validate_args)
        new = cls.__new__(cls)
        new._has_logs = True
        new.components = components
        new._weights = log_weights
        Distribution.__init__(new, log_weights.shape[:-1], validate_args=False)
        new._validate_args = should_check
        return new

    @classmethod
    def _compact(cls, log_mu: Tensor, shape: Tensor) -> Self:
        """Hold a robust head's one component as the arguments of `with_geometric_part`.

        A training step then never builds the components, which would add a third to its time.
        """
        new = cls.__new__(cls)
        new._has_logs = True
        new._compact_log_mu = log_mu
        new._compact_shape = shape
        Distribution.__init__(new, log_mu.shape, validate_args=False)
        new._validate_args = cls._validate_args
        if new._validate_args:
            is_valid = is_within(log_mu, -math.inf, math.log(MAX_MU))
            if not (is_valid and is_within(shape, -math.inf, math.inf)):
                new._components_and_weights(validate_args=True)  # torch names the fault
        return new

    @property
    def _is_compact(self) -> bool:
        return "_compact_shape" in self.__dict__

    def _components_and_weights(self, validate_args: bool = False) -> tuple[Family, Tensor]:
        *parameters, log_weights = with_geometric_part(self._compact_log_mu, self._compact_shape)
        components = CMPMu._from_logs(parameters, validate_args)
        components._validate_args = self._validate_args
        return components, log_weights

    @derived
    def components(self) -> Family:
        """The components, as one distribution with them on its last batch axis."""
        return self._components_and_weights()[0]

    @derived
    def _weights(self) -> Tensor:
        return self._components_and_weights()[1]

    def _in_general_form(self) -> Self:
        return self.expand(self.batch_shape) if self._is_compact else self

    def _read_weights(self, given: Any, like: Tensor, count: int) -> Tensor:
        if count == 0:
            raise ValueError("components must not be empty")
        weights = like.new_zeros(count) if given is None else as_parameters(like, given)[1]
        if weights.shape[-1:] != (count,):
            raise ValueError(
                f"{'log_weights' if self._has_logs else 'weights'} must end in an axis of "
                f"{count} for the components, but has shape {tuple(weights.shape)}"
            )
        return weights

    def _set_components(self, components: Family, given: Any) -> None:
        shape = components.batch_shape
        weights = self._read_weights(given, components._given[0], shape[-1])
        components = components._beside(weights)
        if weights.shape != shape:
            shape = torch.broadcast_shapes(shape, weights.shape)
            components, weights = components.expand(shape), weights.expand(shape)
        self.components, self._weights = components, weights

    def _set_members(self, members: list["MixtureCMPMu"], given: Any) -> None:
        firsts = [member._given[0] for member in members] or [torch.zeros(())]
        like = next((first for first in firsts if not first.is_cpu), firsts[0])
        outer = self._read_weights(given, like, len(members))
        shape = _common_shape([member.batch_shape for member in members])
        members = [member._beside(outer).expand(shape) for member in members]
        shares = [
            outer[..., j, None] + member.log_weights
            if self._has_logs
            else outer[..., j, None] * member.weights
            for j, member in enumerate(members)
        ]
        components = _joined([member.components for member in members])
        self._set_components(components, torch.cat(shares, -1))

    def expand(self, batch_shape: Shape, _instance: Any = None) -> Self:
        """Return the same distribution with a larger batch shape.

        Parameters
        ----------
        batch_shape : tuple of int
            The new batch shape, to which the present one must broadcast.
        _instance : Distribution, optional
            For subclasses, as in torch.

        Returns
        -------
        Distribution
            A distribution of the same class, which shares the parameters' memory.
        """
        new = type(self).__new__(type(self)) if _instance is None else _instance
        shape = (*batch_shape, self._weights.shape[-1])
        new.components, new._weights = self.components.expand(shape), self._weights.expand(shape)
        new._has_logs = self._has_logs
        Distribution.__init__(new, torch.Size(batch_shape), validate_args=False)
        new._validate_args = self._validate_args
        return new

    @property
    def _form(self) -> tuple[str, ...]:
        return (*self.components._form, "log_weights" if self._has_logs else "weights")

    def _map_by_constructor(self, function: Callable[[Tensor], Tensor]) -> Self:
        components = self.components._map(function)
        weights = function(self._weights)
        if self._has_logs:
            return self.__class__(components, log_weights=weights, validate_args=False)
        return self.__class__(components, weights, validate_args=False)

    def _shape_from_children(self) -> torch.Size:
        if self._is_compact:
            return getattr(self._compact_log_mu, "shape", torch.Size())
        return self.components.batch_shape[:-1]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.components!r})"

    @property
    def support(self) -> constraints.Constraint:
        """The counts that can occur, as a torch constraint."""
        return CMPMu.support if self._is_compact else self.components.support

    @property
    def _given(self) -> tuple[Tensor, Tensor]:
        if self._is_compact:
            return self._compact_log_mu, self._compact_shape
        return self.components._given

    @property
    def _tensors(self) -> list[Tensor]:
        if self._is_compact:
            return list(self._given)
        return [*self.components._tensors, self._weights]

    def _normalised(self, given: Tensor) -> Tensor:
        if self._has_logs:
            return given.softmax(-1)
        return given.where(given >= 0, math.nan) / given.sum(-1, keepdim=True)

    @property
    def weights(self) -> Tensor:
        """The components' weights, which sum to 1 over the last axis."""
        return self._normalised(self._weights)

    @property
    def log_weights(self) -> Tensor:
        """The log of `weights`."""
        return self._weights.log_softmax(-1) if self._has_logs else self.weights.log()

    @property
    def mu(self) -> Tensor:
        """The weighted mean of the components' `mu`. For plain components it equals `mean`."""
        return (self.weights * self.components.mu).sum(-1)

    @property
    def _same_family(self) -> MixtureSameFamily:
        """torch's mixture. It has no quantiles, and its log pmf gives a weight of 0 some mass."""
        choice = Categorical(self.weights, validate_args=False)
        return MixtureSameFamily(choice, self.components, validate_args=False)

    @property
    def mean(self) -> Tensor:
        """The mean of the counts."""
        return self._same_family.mean

    @property
    def variance(self) -> Tensor:
        """The variance of the counts."""
        weights, means = self.weights, self.components.mean
        gaps = means - (weights * means).sum(-1, keepdim=True).detach()
        gaps = gaps - (weights * gaps).sum(-1, keepdim=True)  # takes out the mean's rounding
        return (weights * (self.components.variance + gaps * gaps)).sum(-1)

    def _positive_parts(self) -> tuple[Tensor, Tensor, Tensor]:
        mu, nu, log_weights = (part.squeeze(-1) for part in self.components._positive_parts())
        weights = self._normalised(self._weights.to(mu.dtype))
        return mu, nu, log_weights + weights.log()

    def _sample(self, shape: torch.Size) -> Tensor:
        return self._same_family.sample(shape[: len(shape) - len(self.batch_shape)])

    def _log_prob(self, value: Tensor, upper: Tensor | None, is_part: bool = False) -> Tensor:
        if upper is None and self._takes_one_node(value):
            if self._is_compact:
                return OneNode.apply(_quick_robust, _general_robust, value, *self._given)
            logs = self.components._has_logs
            routes = partial(_cpu_path.mixture_scores, logs), partial(_general_log_prob, logs)
            return OneNode.apply(*routes, value, *self._tensors)
        values = value.unsqueeze(-1)
        if value.shape == self._batch_shape:  # equal shapes spare a small batch the broadcasting
            values = values.expand_as(self._weights)
        if upper is None:
            return self._mixed(self.components._log_prob(values, None, is_part=True))
        terms = self.components._log_prob(values, upper.unsqueeze(-1), is_part=True)
        return at_most_zero(self._mixed(terms))

    def _takes_one_node(self, value: Tensor) -> bool:
        """Whether this is a training batch on a CPU, under a mixture of plain components."""
        if not (self._is_compact or (self._has_logs and type(self.components) is CMPMu)):
            return False
        tensors = self._tensors
        dtype = result_dtype(value, *tensors)
        is_alike = value.shape == self._batch_shape and all(t.dtype == dtype for t in tensors)
        return is_alike and is_plain(value, *tensors)

    def _mixed(self, terms: Tensor) -> Tensor:
        """Return the log of the weighted sum of the components' probabilities, from their logs."""
        if self._has_logs:
            return (terms + self._weights.to(terms.dtype).log_softmax(-1)).logsumexp(-1)
        # Linear in the weights, so that the derivative is right at a weight of 0.
        weights, limits = self._normalised(self._weights.to(terms.dtype)), torch.finfo(terms.dtype)
        shift = (terms + weights.log()).detach().amax(-1, keepdim=True).clamp(min=limits.min)
        ratios = (terms - shift).clamp(max=math.log(limits.max) - 1).exp()
        return shift.squeeze(-1) + (weights * ratios).sum(-1).log()

    def _mass(self, first: Tensor, last: Tensor) -> Tensor:
        parts = self.components._mass(first.unsqueeze(-1), last.unsqueeze(-1))
        return (self._normalised(self._weights.to(parts.dtype)) * parts).sum(-1)

    def _cdf(self, value: Tensor) -> Tensor:
        parts = self.components._cdf(value.unsqueeze(-1))
        weights = self._normalised(self._weights.to(parts.dtype))
        below, above = (weights * parts).sum(-1), (weights * (1 - parts)).sum(-1)
        return torch.where(below < above, below, 1 - above)  # so that it ends at exactly 1

    def _sf(self, value: Tensor) -> Tensor:
        parts = self.components._sf(value.unsqueeze(-1))
        return (self._normalised(self._weights.to(parts.dtype)) * parts).sum(-1)

    def _icdf(self, q: Tensor) -> Tensor:
        """Bisect on the cdf as it is rounded, which can be flat between distant components."""
        own = self.components._icdf(q.unsqueeze(-1))
        least = own.masked_fill(self.weights == 0, math.inf).amin(-1)
        most = self._latest(own)
        found = _first_count(lambda k: self._rounded(self._cdf(k), q) >= q, most)
        found = torch.where(q == 0, least, torch.where(q == 1, most, found))
        return found.masked_fill(self.weights.isnan().any(-1), math.nan)

    def _isf(self, q: Tensor) -> Tensor:
        most = self._latest(self.components._isf(q.unsqueeze(-1)))
        found = _first_count(lambda k: self._sf(k) <= q, most)
        return found.masked_fill(self.weights.isnan().any(-1), math.nan)

    def _latest(self, quantiles: Tensor) -> Tensor:
        """Return the largest of the components' quantiles, which bounds the mixture's."""
        return quantiles.masked_fill(self.weights == 0, 0).amax(-1)
