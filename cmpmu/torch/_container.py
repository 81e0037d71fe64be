"""Makes a distribution behave as a batch of tensors, for its users and for torch's wrappers.

A wrapper that misses the tensors in a module's output can fail in silence: under `fully_shard`
the network never learns. Each wrapper looks for them in its own way:

- pytrees serve DDP's `static_graph`, `torch.export` and `torch.func`;
- the fields of a dataclass serve DDP's `find_unused_parameters`, `fully_shard` and Lightning;
- `DataParallel` iterates over the outputs, and passes what it gathers to their class.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NoReturn, Self

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.utils import _pytree as pytree

Settings = tuple[tuple[str, Any], ...]  # the attributes that hold no tensor, by name
Layout = tuple[tuple[str, ...], Settings]  # the names of the others, and the settings

_SHAPES = "_batch_shape", "_event_shape"  # they follow from the tensors
_JOINS = torch.cat, torch.concat, torch.concatenate, torch.stack
_OneField: Any = dataclasses.make_dataclass("_OneField", ["_attributes"], repr=False, eq=False)


class _ToGather(dict[Any, Any]):
    """A distribution's tensors by name. `DataParallel` joins all values, so settings are a key."""

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"iterating over a distribution does not give its rows, so there is no {name!r} "
            "here: index it instead, as in predicted[i]"
        )


def _gathered_attributes(gathered: Iterable[Any]) -> dict[str, Any] | None:
    items = list(gathered)
    if len(items) != 1 or not isinstance(items[0], _ToGather):
        return None
    *children, (settings, _) = items[0].items()
    return dict([*children, *settings])


def _allowing_rebuilds(init: Callable[..., None]) -> Callable[..., None]:
    """Let a constructor take the calls of `dataclasses.replace` and of `DataParallel` too."""

    @functools.wraps(init)
    def wrapper(self: Any, *args: Any, _attributes: Any = None, **kwargs: Any) -> None:
        if args and isinstance(args[0], map):
            _attributes = _gathered_attributes(args[0])
        if _attributes is None:
            init(self, *args, **kwargs)
        else:
            self._attributes = _attributes

    return wrapper


def _as_tuples(stored: Any) -> Any:
    """Undo what JSON does to a layout in a saved program."""
    return tuple(map(_as_tuples, stored)) if isinstance(stored, (list, tuple)) else stored


def _batch_axis(dim: int, rank: int) -> int:
    if not -rank <= dim < rank:
        raise IndexError(f"dim is {dim}, but the result has {rank} batch axes")
    return dim % rank


def _join(join: Callable[..., Any], parts: Sequence[Any], dim: int = 0) -> "Container":
    """Apply `torch.cat` or `torch.stack` to each parameter of some distributions."""
    first = parts[0]
    if any(type(part) is not type(first) for part in parts):
        kinds = " and ".join(sorted({type(part).__name__ for part in parts}))
        raise TypeError(f"only distributions of one kind can be joined, not {kinds}")
    forms = {part._form for part in parts}
    if len(forms) > 1:
        raise ValueError(f"distributions to join must have the same parameters, not {forms}")
    if len({tuple(part._children()) for part in parts}) > 1:
        parts = [part._in_general_form() for part in parts]
        first = parts[0]
    axis = _batch_axis(dim, len(first.batch_shape) + (join is torch.stack))
    joined = {
        name: join([getattr(part, name) for part in parts], axis) for name in first._children()
    }
    return first._with_children(joined)


class Container(Distribution):
    """A distribution whose tensors all start with its batch axes."""

    __dataclass_fields__ = _OneField.__dataclass_fields__
    __dataclass_params__ = _OneField.__dataclass_params__

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = _allowing_rebuilds(cls.__init__)  # type: ignore[method-assign]
        pytree.register_pytree_node(
            cls,
            cls._flatten,
            cls._unflatten,
            serialized_type_name=f"{cls.__module__}.{cls.__qualname__}",
            to_dumpable_context=lambda layout: layout,
            from_dumpable_context=_as_tuples,
            flatten_with_keys_fn=cls._flatten_with_keys,
        )

    @property
    def _form(self) -> tuple[str, ...]:
        """The names by which the parameters were given."""
        raise NotImplementedError

    def _in_general_form(self) -> Self:
        """Return the same distribution with the attributes that its constructor would give it."""
        return self

    def _shape_from_children(self) -> torch.Size:
        """Return the batch shape. A pytree may hold anything in a tensor's place."""
        raise NotImplementedError

    @property
    def _attributes(self) -> dict[str, Any]:
        # No copy: Lightning spares this very object from a deepcopy, which a graph would refuse.
        return self.__dict__

    @_attributes.setter
    def _attributes(self, attributes: dict[str, Any]) -> None:
        for name, value in attributes.items():
            setattr(self, name, value)
        self._batch_shape = self._shape_from_children()
        self._event_shape = torch.Size()

    def _children(self) -> dict[str, Any]:
        """Return the attributes that are tensors, or distributions with tensors of their own."""
        names = self.__dict__.get("_child_names")
        if names is not None:
            return {name: getattr(self, name) for name in names}
        attributes = self.__dict__.items()
        return {name: value for name, value in attributes if isinstance(value, (Tensor, Container))}

    def _with_children(self, children: dict[str, Any]) -> Self:
        new = type(self).__new__(type(self))
        new._attributes = {**self.__dict__, **children}
        return new

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Return the distribution with a function applied to each of its tensors."""
        # torch 2.6 cannot trace `__dict__`, `__new__` or `type(self)`. The constructor of a
        # user's subclass is unknown.
        if torch.compiler.is_compiling() and self.__module__.startswith("cmpmu."):
            return self._map_by_constructor(function)
        mapped = {
            name: child._map(function) if isinstance(child, Container) else function(child)
            for name, child in self._children().items()
        }
        return self._with_children(mapped)

    def _map_by_constructor(self, function: Callable[[Tensor], Tensor]) -> Self:
        raise NotImplementedError

    def _map_to(self, batch_shape: torch.Size) -> Self:
        """Return `expand(batch_shape)`, which a subclass need not support."""
        if batch_shape == self.batch_shape:
            return self
        rank = len(self.batch_shape)
        return self._map(lambda tensor: tensor.expand(batch_shape + tensor.shape[rank:]))

    def _flatten(self) -> tuple[list[Any], Layout]:
        children = self._children()
        others = sorted(self.__dict__.keys() - {*children, *_SHAPES, "_child_names"})
        settings = tuple((name, self.__dict__[name]) for name in others)
        return list(children.values()), (tuple(children), settings)

    def _flatten_with_keys(self) -> tuple[list[Any], Layout]:
        children, layout = self._flatten()
        keys = map(pytree.GetAttrKey, layout[0])
        return list(zip(keys, children, strict=True)), layout

    @classmethod
    def _unflatten(cls, children: Iterable[Any], layout: Layout) -> Self:
        names, settings = layout
        attributes = dict([*zip(names, children, strict=True), *settings])
        if not all(isinstance(attributes[name], (Tensor, Container)) for name in names):
            attributes["_child_names"] = names  # torch fills trees with None or with axes, too
        new = cls.__new__(cls)
        new._attributes = attributes
        return new

    def __iter__(self) -> Iterator[Any]:
        _, (_, settings) = self._flatten()
        yield _ToGather([*self._children().items(), (settings, None)])

    # With `__iter__` alone, pandas would take a distribution for a list, and not for one cell.
    ndim = 0

    def __len__(self) -> NoReturn:
        raise TypeError("a distribution has no len(): use its batch_shape")

    def __bool__(self) -> bool:
        return True

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if function not in _JOINS:
            return NotImplemented
        renamed = {"tensors": "parts", "axis": "dim"}
        options = {renamed.get(name, name): value for name, value in (kwargs or {}).items()}
        return _join(function, *args, **options)

    def __getitem__(self, index: Any) -> Self:
        """Return the distributions that an index picks from the batch, as from a tensor."""
        indices = index if isinstance(index, tuple) else (index,)
        rank = len(self.batch_shape)

        def pick(tensor: Tensor) -> Tensor:
            component_axes = (slice(None),) * (tensor.dim() - rank)
            return tensor[indices + component_axes]

        return self._map(pick)

    def detach(self) -> Self:
        """Return the same distribution, cut off from the graph of gradients.

        Returns
        -------
        Distribution
            A distribution of the same class, which shares the parameters' memory.
        """
        return self._map(Tensor.detach)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Return the same distribution on another device, or in another floating type.

        Parameters
        ----------
        *args, **kwargs
            As for `Tensor.to`. Half precision would round the mean visibly, so it gives float32.

        Returns
        -------
        Distribution
            A distribution of the same class. Gradients flow back through it.
        """

        def convert(tensor: Tensor) -> Tensor:
            converted = tensor.to(*args, **kwargs)
            if not converted.is_floating_point():
                raise TypeError(f"a distribution needs a floating type, not {converted.dtype}")
            if converted.dtype not in (torch.float32, torch.float64):
                return tensor.to(converted.device, torch.float32)
            return converted

        return self._map(convert)

    def cpu(self) -> Self:
        """Return the same distribution on the CPU.

        Returns
        -------
        Distribution
            A distribution of the same class.
        """
        return self.to("cpu")
