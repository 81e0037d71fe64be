"""Selection, rounding, and the arithmetic that has no operator."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from ..jit import intrinsic
from .vector import (
    INDEX,
    LANES,
    Vector,
    call_llvm,
    common_type,
    convert,
    element_type,
    on_common_type,
    shaped,
)


def _elementwise(emit: Callable[..., Any], *kinds: Any) -> Any:
    return common_type(*kinds)(*kinds), on_common_type(emit)


@intrinsic
def spread(context: Any, x: Any) -> Any:
    """Return a scalar in every lane."""
    vector = Vector(element_type(x))
    return vector(x), lambda context, builder, _, args: convert(
        context, builder, args[0], x, vector
    )


@intrinsic
def floor(context: Any, x: Any) -> Any:
    return _elementwise(lambda builder, x: call_llvm(builder, "floor", x), x)


@intrinsic
def sqrt(context: Any, x: Any) -> Any:
    return _elementwise(lambda builder, x: call_llvm(builder, "sqrt", x), x)


@intrinsic
def fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c, fused where the processor can."""
    return _elementwise(lambda builder, *abc: call_llvm(builder, "fmuladd", *abc), a, b, c)


def _clip(symbol: str) -> Callable[..., Any]:
    return lambda builder, x, limit: builder.select(
        builder.fcmp_ordered(symbol, x, limit), limit, x
    )


@intrinsic
def at_most(context: Any, x: Any, limit: Any) -> Any:
    """Return the smaller; NaN if `x` is."""
    return _elementwise(_clip(">"), x, limit)


@intrinsic
def at_least(context: Any, x: Any, limit: Any) -> Any:
    """Return the larger; NaN if `x` is."""
    return _elementwise(_clip("<"), x, limit)


@intrinsic
def where(context: Any, mask: Any, a: Any, b: Any) -> Any:
    result = shaped(element_type(common_type(a, b)), mask, a, b)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args[1:], (a, b), strict=True)
        return builder.select(args[0], *(convert(context, builder, *p, result) for p in pairs))

    return result(mask, a, b), generate


@intrinsic
def any_lane(context: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not isinstance(mask, Vector):
            return args[0]
        bits = builder.bitcast(args[0], ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), generate


@intrinsic
def total(context: Any, x: Any) -> Any:
    """Return the sum of a vector's lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = [builder.extract_element(args[0], INDEX(lane)) for lane in range(LANES)]
        while half := len(terms) // 2:
            terms = [builder.fadd(*pair) for pair in zip(terms[:half], terms[half:], strict=True)]
        return terms[0]

    return types.float64(x), generate


@intrinsic
def polynomial(context: Any, x: Any, coefficients: Any) -> Any:
    """Evaluate a tuple of coefficients, highest power first, by Estrin's scheme."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        power, terms = args[0], []
        for place in reversed(range(len(coefficients))):
            term = builder.extract_value(args[1], place)
            terms.append(convert(context, builder, term, types.float64, x))
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            joined = [call_llvm(builder, "fmuladd", high, power, low) for low, high in pairs]
            terms, power = joined + terms[2 * len(joined) :], builder.fmul(power, power)
        return terms[0]

    return x(x, coefficients), generate


@intrinsic
def reinterpret(context: Any, x: Any) -> Any:
    """Return the bits of a float as a word, or the reverse."""
    result = shaped(types.int64 if element_type(x) == types.float64 else types.float64, x)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(result))

    return result(x), generate
