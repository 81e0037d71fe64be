"""A distribution with one (mu, nu) for each element, given as they are or as logs."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar, overload

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import lazy_property

from .._core import MAX_MU
from ._base import CountDistribution, Shape
from ._calls import differentiable, query
from ._functions import as_parameters, is_within
from ._modes import all_true
from ._ops import CAPPED, is_plain, takes_cpu_route

Value = TypeVar("Value")

_RANGES = {
    "mu": (0, MAX_MU),
    "nu": (0, math.inf),
    "probs": (0, 1),
    "log_mu": (-math.inf, math.log(MAX_MU)),
    "log_nu": (-math.inf, math.inf),
    "logits": (-math.inf, math.inf),
}


class derived(lazy_property, Generic[Value]):
    """A parameter that follows from a given one. Never cached, since that one may be trained."""

    def __init__(self, wrapped: Callable[[Any], Value]) -> None:
        super().__init__(wrapped)

    @overload
    def __get__(self, instance: None, owner: Any = None) -> Any: ...
    @overload
    def __get__(self, instance: Distribution, owner: Any = None) -> Value: ...
    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return super().__get__(None, owner) if instance is None else self.wrapped(instance)


class Family(CountDistribution):
    """`_names` lists the parameters that were given; the others are derived from them."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "mu": constraints.nonnegative,
        "nu": constraints.nonnegative,
        "log_mu": constraints.real,
        "log_nu": constraints.real,
    }
    support = constraints.nonnegative_integer

    def __init__(
        self,
        mu: Tensor | float | None = None,
        nu: Tensor | float | None = None,
        *,
        log_mu: Tensor | float | None = None,
        log_nu: Tensor | float | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._set_up(validate_args, mu=mu, nu=nu, log_mu=log_mu, log_nu=log_nu)

    def _set_up(self, validate_args: bool | None, **parameters: Tensor | float | None) -> None:
        given = {name: value for name, value in parameters.items() if value is not None}
        self._names = tuple(given)
        if [name for name in given if name[-2:] in ("mu", "nu")] not in (
            ["mu", "nu"],
            ["log_mu", "log_nu"],
        ):
            raise ValueError(f"give either mu and nu, or log_mu and log_nu, not {list(given)}")
        self._has_logs = "log_mu" in given
        tensors = as_parameters(*given.values())
        if any(tensor.shape != tensors[0].shape for tensor in tensors):
            tensors = torch.broadcast_tensors(*tensors)
        self._adopt(tensors, validate_args)

    @classmethod
    def _from_logs(cls, tensors: Sequence[Tensor], validate_args: bool | None) -> Self:
        """Build from (log_mu, log_nu) and any logits, sooner than the constructor does."""
        names = ("log_mu", "log_nu", "logits")[: len(tensors)]
        is_compiling = torch.compiler.is_compiling()
        # torch 2.6 cannot trace __new__.
        if is_compiling or len({(tensor.shape, tensor.dtype) for tensor in tensors}) > 1:
            named: dict[str, Any] = {name: tensors[j] for j, name in enumerate(names)}
            return cls(**named, validate_args=False if is_compiling else validate_args)
        new = cls.__new__(cls)
        new._names, new._has_logs = names, True
        new._adopt(tensors, validate_args)
        return new

    def _adopt(self, tensors: Sequence[Tensor], validate_args: bool | None) -> None:
        for name, tensor in zip(self._names, tensors, strict=True):
            setattr(self, name, tensor)
        should_check = self._validate_args if validate_args is None else validate_args
        # torch's checks cost a small batch dearly: leave them to find the words for a fault.
        if should_check and is_plain(*tensors) and self._is_in_range(tensors):
            super().__init__(tensors[0].shape, validate_args=False)
            self._validate_args = True
            return
        super().__init__(tensors[0].shape, validate_args=validate_args)
        limit = _RANGES[self._names[0]][1]
        if should_check and not all_true(tensors[0] <= limit):
            raise ValueError(f"{self._names[0]} must be at most {limit:g}")

    def _is_in_range(self, tensors: Sequence[Tensor]) -> bool:
        pairs = zip(self._names, tensors, strict=True)
        return all(is_within(tensor, *_RANGES[name]) for name, tensor in pairs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        stale = self.arg_constraints.keys() - state["_names"]  # a pickle may hold derived ones
        self.__dict__.update({name: value for name, value in state.items() if name not in stale})

    @derived
    def mu(self) -> Tensor:
        """The mean parameter. For the forms for zeros, it is that of the underlying `CMPMu`."""
        return self.log_mu.exp()

    @derived
    def nu(self) -> Tensor:
        """The dispersion."""
        return self.log_nu.exp()

    @derived
    def log_mu(self) -> Tensor:
        """The log of `mu`."""
        return self.mu.log()

    @derived
    def log_nu(self) -> Tensor:
        """The log of `nu`."""
        return self.nu.log()

    @property
    def _given(self) -> tuple[Tensor, Tensor]:
        return (self.log_mu, self.log_nu) if self._has_logs else (self.mu, self.nu)

    @property
    def _tensors(self) -> list[Tensor]:
        return [getattr(self, name) for name in self._names]

    @property
    def _precise(self) -> tuple[Tensor, Tensor]:
        """(mu, nu), in float64 on a CPU: float32 would round a mean of 1e6 visibly."""
        first, second = self._given
        if takes_cpu_route(first):
            first, second = first.double(), second.double()
        return (first.exp(), second.exp()) if self._has_logs else (first, second)

    def _base_log_prob(
        self, value: Tensor, upper: Tensor | None, is_part: bool, form: str = "log_prob"
    ) -> Tensor:
        name = CAPPED + form if is_part else form
        return differentiable(name, *self._given, value, logs=self._has_logs, upper=upper)

    def _base_sample(self, shape: torch.Size, positive: bool = False) -> Tensor:
        seeds = torch.randint(2**62, shape, device=self._given[0].device)
        mu, nu = self._precise
        return query("positive_sample" if positive else "sample", mu.detach(), nu.detach(), seeds)

    @property
    def _form(self) -> tuple[str, ...]:
        return self._names

    def _map_by_constructor(self, function: Callable[[Tensor], Tensor]) -> Self:
        parameters: dict[str, Any] = {name: function(getattr(self, name)) for name in self._names}
        return self.__class__(**parameters, validate_args=False)

    def _shape_from_children(self) -> torch.Size:
        return getattr(self._given[0], "shape", torch.Size())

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
        new._names, new._has_logs = self._names, self._has_logs
        for name in self._names:
            setattr(new, name, getattr(self, name).expand(batch_shape))
        Distribution.__init__(new, torch.Size(batch_shape), validate_args=False)
        new._validate_args = self._validate_args
        return new
