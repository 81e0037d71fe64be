"""The vector type, and its operators."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types

LANES = 8
Lanes = Any  # a vector of floats, of 64-bit words or of booleans; or one such scalar

INDEX = ir.IntType(32)


def padded(size: int) -> int:
    """Return a row length for `size` values: whole vectors, oddly many to spread over the cache."""
    return (-(-size // LANES) | 1) * LANES


class Vector(types.Type):
    def __init__(self, element: types.Type) -> None:
        self.element = element
        super().__init__(f"Lanes({element})")


@extending.register_model(Vector)
class _VectorModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def element_type(kind: types.Type) -> types.Type:
    """Return the scalar type in which `kind` is computed."""
    if isinstance(kind, Vector):
        return kind.element
    if isinstance(kind, types.Boolean):
        return types.boolean
    return types.float64 if isinstance(kind, types.Float) else types.int64


def shaped(element: types.Type, *kinds: types.Type) -> types.Type:
    return Vector(element) if any(isinstance(kind, Vector) for kind in kinds) else element


def common_type(*kinds: types.Type) -> types.Type:
    elements = [element_type(kind) for kind in kinds]
    return shaped(types.float64 if types.float64 in elements else elements[0], *kinds)


def repeat(builder: Any, scalar: Any, count: int) -> Any:
    """Emit a vector of `count` copies."""
    first = builder.insert_element(ir.VectorType(scalar.type, count)(None), scalar, INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INDEX, count)([0] * count))


def convert(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    if isinstance(source, Vector):
        return value
    scalar = context.cast(builder, value, source, element_type(target))
    return repeat(builder, scalar, LANES) if isinstance(target, Vector) else scalar


def on_common_type(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Turn emit(builder, *values) into a code generator that first gives them one type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        common = common_type(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(convert(context, builder, *pair, common) for pair in pairs))

    return generate


def call_llvm(builder: Any, name: str, *values: Any) -> Any:
    """Emit one of LLVM's functions of doubles."""
    kind = values[0].type
    name = f"llvm.{name}." + (f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64")
    function = builder.module.globals.get(name)
    if function is None:
        function = ir.Function(builder.module, ir.FunctionType(kind, [kind] * len(values)), name)
    return builder.call(function, values)


def _define_binary(function: Any, emit: Callable[..., Any], is_test: bool = False) -> None:
    def result(a: Any, b: Any) -> Any:
        if not (isinstance(a, Vector) or isinstance(b, Vector)):
            return None
        return Vector(types.boolean) if is_test else common_type(a, b)

    extending.type_callable(function)(lambda context: result)
    for scalar in (types.Number, types.Boolean):
        extending.lower_builtin(function, scalar, Vector)(on_common_type(emit))
    extending.lower_builtin(function, Vector, types.Any)(on_common_type(emit))


def _define_arithmetic(name: str, on_floats: str, on_words: str) -> None:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, on_floats if a.type.element == ir.DoubleType() else on_words)(a, b)

    _define_binary(getattr(operator, f"__{name}__"), emit)
    _define_binary(getattr(operator, f"__i{name}__"), emit)


def _define_comparison(name: str, symbol: str) -> None:
    # As for Python's floats, NaN is unequal to everything, and fails every other test.
    method = "fcmp_unordered" if name == "ne" else "fcmp_ordered"
    _define_binary(
        getattr(operator, name), lambda builder, a, b: getattr(builder, method)(symbol, a, b), True
    )


def _define_unary(function: Any, emit: Callable[..., Any]) -> None:
    extending.type_callable(function)(lambda _: lambda x: x if isinstance(x, Vector) else None)
    extending.lower_builtin(function, Vector)(on_common_type(emit))


for _name in ("add", "sub", "mul"):
    _define_arithmetic(_name, f"f{_name}", _name)
_define_arithmetic("truediv", "fdiv", "")
for _name, _method in {"and": "and_", "or": "or_", "xor": "xor"}.items():
    _define_arithmetic(_name, "", _method)
_define_arithmetic("lshift", "", "shl")
_define_arithmetic("rshift", "", "lshr")  # zeros come in, whatever the sign
for _name, _symbol in {
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
    "ne": "!=",
}.items():
    _define_comparison(_name, _symbol)
_define_unary(operator.neg, lambda builder, x: builder.fneg(x))
_define_unary(operator.invert, lambda builder, x: builder.not_(x))
_define_unary(abs, lambda builder, x: call_llvm(builder, "fabs", x))
