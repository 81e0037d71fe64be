"""A patch: one polynomial in a cell's coordinates (u, v), each from -1 to 1, for each field.

Coefficients come in blocks of four, for 1, v, u and u v. Block (a, b) multiplies u**(2 a)
v**(2 b), and a patch of a given rank has the blocks with a + b < rank: all the terms up to the
degree 2 rank - 1.
"""

from typing import Any

from llvmlite import ir
from numba import types

from .jit import intrinsic
from .lanes.memory import row_pointer
from .lanes.vector import call_llvm, repeat

BLOCK = 4
FINE_RANK, COARSE_RANK = 5, 3  # enough for float64, and for float32


def blocks(rank: int) -> list[tuple[int, int]]:
    return [(a, b) for a in range(rank) for b in range(rank - a)]


def _emit_polynomial(builder: Any, first: Any, u: Any, v: Any, rank: int) -> Any:
    index, block_type = ir.IntType(32), ir.VectorType(ir.DoubleType(), BLOCK)
    first = builder.bitcast(first, block_type.as_pointer())

    def horner(terms: list[Any], x: Any) -> Any:
        result, square = terms[-1], repeat(builder, builder.fmul(x, x), BLOCK)
        for term in reversed(terms[:-1]):
            result = call_llvm(builder, "fmuladd", result, square, term)
        return result

    rows: list[list[Any]] = [[] for _ in range(rank)]
    for place, (a, _) in enumerate(blocks(rank)):
        rows[a].append(builder.load(builder.gep(first, [index(place)]), align=8))
    block = horner([horner(row, v) for row in rows], u)
    for half, x in ((2, u), (1, v)):
        picks = (ir.VectorType(index, half)(list(range(at, at + half))) for at in (0, half))
        low, high = (builder.shuffle_vector(block, block, pick) for pick in picks)
        block = call_llvm(builder, "fmuladd", high, repeat(builder, x, half), low)
    return builder.extract_element(block, index(0))


def _evaluator(rank: int) -> Any:
    @intrinsic
    def field_value(context: Any, patches: Any, patch: Any, field: Any, u: Any, v: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            offset = builder.mul(args[2], args[2].type(BLOCK * len(blocks(rank))))
            first = builder.gep(row_pointer(context, builder, signature, args), [offset])
            return _emit_polynomial(builder, first, args[3], args[4], rank)

        return types.float64(patches, types.intp, types.intp, u, v), generate

    return field_value


fine_value, coarse_value = _evaluator(FINE_RANK), _evaluator(COARSE_RANK)
