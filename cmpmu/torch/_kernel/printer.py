"""From a function of tensors with one element each, to straight-line scalar code.

Every tensor of the trace becomes a tensor of numbers, each that of a statement. An operation that
only moves elements about is then run on those numbers, as it is. The entries of the constant
tensors are laid end to end in one table, and their numbers are negative.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

_MOVES = {"alias", "expand", "select", "slice", "split", "unbind", "unsqueeze", "view"}
_TEMPLATES = {
    "abs": "tl.abs({})",
    "add": "{} + {}",
    "bitwise_and": "{} & {}",
    "bitwise_not": "~{}",
    "bitwise_or": "{} | {}",
    "bitwise_xor": "{} ^ {}",
    "div": "divide({}, {})",
    "eq": "{} == {}",
    "exp": "exp({})",
    "expm1": "expm1({})",
    "floor": "tl.floor({})",
    "frac": "fraction({})",
    "ge": "{} >= {}",
    "gt": "{} > {}",
    "isnan": "{0} != {0}",
    "le": "{} <= {}",
    "log": "tl.log({})",
    "log1p": "log1p({})",
    "lt": "{} < {}",
    "maximum": "tl.where(({0} > {1}) | ({0} != {0}), {0}, {1})",
    "minimum": "tl.where(({0} < {1}) | ({0} != {0}), {0}, {1})",
    "mul": "{} * {}",
    "ne": "{} != {}",
    "neg": "{} * -1.0",  # Triton's own minus is 0 - x, which loses the sign of 0
    "round": "nearest({})",
    "sqrt": "tl.sqrt_rn({})",
    "sub": "{} - {}",
    "where": "tl.where({}, {}, {})",
}
_TYPES = {torch.float32: "tl.float32", torch.int32: "tl.int32"}
_LARGEST = float(np.finfo(np.float32).max)


class Code(NamedTuple):
    """Statement j is named vj. The first ones are the arguments, and have no line."""

    lines: list[str]
    results: list[str]
    table: np.ndarray


class _Printer:
    def __init__(self, arguments: int) -> None:
        self.statements: list[tuple[str, tuple[int, ...]]] = [("", ())] * arguments
        self._numbers: dict[tuple[str, tuple[int, ...]], int] = {}
        self.table = np.empty(0, np.float32)

    def _statement(self, template: str, *operands: int) -> int:
        """Equal statements are shared."""
        operands = tuple(j if j >= 0 else self._literal(self.table[-1 - j]) for j in operands)
        if (key := (template, operands)) not in self._numbers:
            self._numbers[key] = len(self.statements)
            self.statements.append(key)
        return self._numbers[key]

    def _literal(self, value: float, dtype: torch.dtype = torch.float32) -> int:
        text = str(int(value)) if dtype == torch.int32 else f"float('{np.float32(value).item()}')"
        return self._statement(f"tl.full([BLOCK], {text}, {_TYPES[dtype]})")

    def constant(self, values: Tensor) -> Tensor:
        first, padding = len(self.table), np.zeros(-values.numel() % 4, np.float32)
        self.table = np.r_[self.table, values.numpy().ravel(), padding]
        return -1 - torch.arange(first, first + values.numel(), device="cpu").view(values.shape)

    def each(self, template: str, *operands: Any, dtype: torch.dtype = torch.float32) -> Tensor:
        """Write one statement for each element. A Python number among the operands has `dtype`."""
        numbers = (
            x.numpy() if isinstance(x, Tensor) else self._literal(x, dtype) for x in operands
        )
        write = np.vectorize(lambda *own: self._statement(template, *map(int, own)), [np.int64])
        return torch.from_numpy(write(*numbers))

    def _apply(self, name: str, *operands: Any, dtype: torch.dtype = torch.float32) -> Tensor:
        return self.each(_TEMPLATES[name], *operands, dtype=dtype)

    def _scaled(self, x: Any, factor: float, dtype: torch.dtype = torch.float32) -> Any:
        return x if factor == 1 else self._apply("mul", x, factor, dtype=dtype)

    def _gather(self, table: Tensor, places: Tensor) -> Tensor:
        stride, offsets = int((table[0] - table[1]).ravel()[0]), (-1 - table[0]).ravel().tolist()
        start, loads = int(self.each(f"table + {{}} * {stride}", places)), []
        for offset in offsets:
            if stride % 4:
                loads.append(self._statement(f"tl.load({{}} + {offset})", start))
            else:
                four = self._statement(f"load_four({{}} + {offset - offset % 4})", start)
                loads.append(self._statement(f"{{}}[{offset % 4}]", four))
        return torch.tensor(loads, device="cpu").view(1, *table.shape[1:])

    def _clamp(self, x: Tensor, low: float | None = None, high: float | None = None) -> Tensor:
        for bound, template in ((low, "{0} < {1}"), (high, "{0} > {1}")):
            if bound is not None:
                x = self.each(f"tl.where({template}, {{1}}, {{0}})", x, bound)
        return x

    def _nan_to_num(self, x: Tensor, nan: Any = None, high: Any = None, low: Any = None) -> Tensor:
        x = self._apply("where", self._apply("isnan", x), nan or 0.0, x)
        for sign, given in ((1, high), (-1, low)):
            is_endless = self._apply("eq", x, sign * math.inf)
            x = self._apply("where", is_endless, sign * _LARGEST if given is None else given, x)
        return x

    def _sum(self, x: Tensor, axes: Sequence[int]) -> Tensor:
        (axis,) = axes
        return reduce(lambda a, b: self._apply("add", a, b), x.unbind(axis))

    def operation(self, name: str, dtype: torch.dtype, /, *given: Any, **options: Any) -> Tensor:
        """`dtype` is the result's. Operands of other types have been converted to it."""
        apply, factor = self._apply, options.get("alpha", options.get("value", 1))
        own = torch.int32 if dtype == torch.int32 else torch.float32
        composites: dict[str, Callable[..., Any]] = {
            "_to_copy": lambda x: self.each(f"{{}}.to({_TYPES[dtype]})", x),
            "add": lambda a, b: apply("add", a, self._scaled(b, factor, own), dtype=own),
            "addcdiv": lambda a, b, c: apply("add", a, apply("div", self._scaled(b, factor), c)),
            "addcmul": lambda a, b, c: self.each(
                "tl.fma({}, {}, {})", self._scaled(b, factor), c, a
            ),
            "clamp": self._clamp,
            "index": lambda table, places: self._gather(table, *places),
            "masked_fill": lambda x, mask, value: apply("where", mask, value, x),
            "nan_to_num": self._nan_to_num,
            "pow": self._power,
            "reciprocal": lambda x: apply("div", 1.0, x),
            "rsqrt": lambda x: apply("div", 1.0, apply("sqrt", x)),
            "rsub": lambda a, b, alpha=factor: self.each("tl.fma({}, {}, {})", a, -alpha, b),
            "scalar_tensor": lambda value: torch.tensor(self._literal(value), device="cpu"),
            "sum": self._sum,
            "zeros_like": lambda x: torch.full_like(x, self._literal(0.0)),
        }
        if name in composites:
            return composites[name](*given)
        if name not in _TEMPLATES or factor != 1:
            raise NotImplementedError(f"the kernel's printer does not know the operation {name}")
        return apply(name, *given)

    def _power(self, base: Any, exponent: Any) -> Tensor:
        if isinstance(base, Tensor):
            if exponent != -2:
                raise NotImplementedError(f"the kernel's printer has no power {exponent}")
            return self._apply("div", 1.0, self._apply("mul", base, base))
        return self._apply("exp", self._apply("mul", exponent, math.log(base)))

    def code(self, results: list[int]) -> Code:
        """Write what the results need, each statement just before its first use.

        The trace's own order would keep a whole vector alive at once, which takes registers.
        """
        lines, written, waiting = [], set(), results[::-1]
        while waiting:
            template, operands = self.statements[waiting[-1]]
            if missing := [j for j in operands if j not in written]:
                waiting += missing[::-1]
            elif (number := waiting.pop()) not in written:
                written.add(number)
                if template:
                    lines.append(f"v{number} = {template.format(*(f'v{j}' for j in operands))}")
        return Code(lines, [f"v{j}" for j in results], self.table)


def scalar_code(function: Callable[..., Sequence[Tensor]], arguments: int) -> Code:
    examples = [torch.ones(1, dtype=torch.float32, device="cpu") for _ in range(arguments)]
    function(*examples)  # so that its constants exist before the trace
    module, printer = make_fx(function)(*examples), _Printer(arguments)
    *nodes, output = module.graph.nodes
    values: dict[Any, Any] = {
        n: torch.tensor([j], device="cpu") for j, n in enumerate(nodes[:arguments])
    }
    constants: dict[int, Tensor] = {}

    def operand(node: Any, dtype: torch.dtype | None) -> Any:
        """Triton's rules for mixed types are not torch's."""
        is_converted = dtype == torch.float32 and node.meta["val"].dtype != dtype
        return printer.each("{}.to(tl.float32)", values[node]) if is_converted else values[node]

    for node in nodes[arguments:]:
        if node.op == "get_attr":
            tensor = getattr(module, node.target)
            if id(tensor) not in constants:
                constants[id(tensor)] = printer.constant(tensor)
            values[node] = constants[id(tensor)]
            continue
        name = "" if node.target is operator.getitem else node.target.overloadpacket.__name__
        if not name or name in _MOVES:
            values[node] = node.target(*torch.fx.map_arg(node.args, values.get), **node.kwargs)
            continue
        dtype = node.meta["val"].dtype
        promoted = dtype if name in ("add", "sub", "mul", "div") else None
        given = torch.fx.map_arg(node.args, partial(operand, dtype=promoted))
        values[node] = printer.operation(name, dtype, *given, **node.kwargs)
    return printer.code([int(values[node]) for node in output.args[0]])
