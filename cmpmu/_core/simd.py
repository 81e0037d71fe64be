"""Arithmetic that Numba would not vectorise by itself."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .jit import inlined, intrinsic

PATCH_ORDER = 8

_LOG2_E = 1 / math.log(2)
_LN2_HIGH = 0.693147180369123816490  # 32 bits, so that its product with an exponent is exact
_LN2_LOW = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


@intrinsic
def fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c, fused where the processor can."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _multiply_add(builder, "f64", *args)

    return types.float64(types.float64, types.float64, types.float64), generate


def _multiply_add(builder: Any, suffix: str, a: Any, b: Any, c: Any) -> Any:
    signature = ir.FunctionType(a.type, [a.type] * 3)
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.{suffix}")
    return builder.call(function, [a, b, c])


@intrinsic
def _power_of_two(context: Any, rounded: Any) -> Any:
    """Return 2**n, given n + _ROUNDER, whose lowest bits hold n."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        biased = builder.add(builder.bitcast(args[0], word), word(1023))
        return builder.bitcast(builder.shl(biased, word(52)), ir.DoubleType())

    return types.float64(types.float64), generate


@inlined
def exp_weight(x: float) -> float:
    """Return exp(x) for x < 709, flushed to 0 near underflow. Loops over it vectorise."""
    rounded = fma(x, _LOG2_E, _ROUNDER)
    exponent = rounded - _ROUNDER
    rest = fma(exponent, -_LN2_LOW, fma(exponent, -_LN2_HIGH, x))
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = fma(series, rest, coefficient)
    value = series * _power_of_two(rounded)
    return value if x > -708.0 else 0.0


@intrinsic
def patch_polynomial(context: Any, coefficients: Any, start: Any, u: Any, v: Any) -> Any:
    """Return the sum of coefficients.flat[start + 8*i + j] * u**i * v**j over i, j < 8."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, offset, u, v = args
        index = ir.IntType(32)
        row_type = ir.VectorType(ir.DoubleType(), PATCH_ORDER)

        def lanes(vector: Any, picks: list[int]) -> Any:
            mask = ir.Constant(ir.VectorType(index, len(picks)), picks)
            return builder.shuffle_vector(vector, vector, mask)

        def repeat(scalar: Any, count: int) -> Any:
            return lanes(builder.insert_element(row_type(None), scalar, index(0)), [0] * count)

        data = context.make_array(signature.args[0])(context, builder, array).data
        rows = builder.bitcast(builder.gep(data, [offset]), row_type.as_pointer())
        total = builder.load(builder.gep(rows, [index(PATCH_ORDER - 1)]), align=8)
        for power in reversed(range(PATCH_ORDER - 1)):
            row = builder.load(builder.gep(rows, [index(power)]), align=8)
            total = _multiply_add(builder, "v8f64", total, repeat(u, PATCH_ORDER), row)
        v2 = builder.fmul(v, v)
        for half, factor in ((4, builder.fmul(v2, v2)), (2, v2), (1, v)):
            low, high = lanes(total, [*range(half)]), lanes(total, [*range(half, 2 * half)])
            total = _multiply_add(builder, f"v{half}f64", high, repeat(factor, half), low)
        return builder.extract_element(total, index(0))

    return types.float64(coefficients, types.intp, types.float64, types.float64), generate
