"""Reading and writing a row of a contiguous two-dimensional array. No index is checked."""

from typing import Any

from llvmlite import ir
from numba import types

from ..jit import intrinsic
from .vector import (
    INDEX,
    LANES,
    Vector,
    shaped,
)


def row_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit the address of array[row, 0], where those are the first two arguments."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(array.data, [builder.mul(row, builder.extract_value(array.shape, 1))])


def _vector_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    first = builder.gep(row_pointer(context, builder, signature, args), [args[2]])
    element = context.get_value_type(signature.args[0].dtype)
    return builder.bitcast(first, ir.VectorType(element, LANES).as_pointer())


def _lane_pointers(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    row, places = row_pointer(context, builder, signature, args), args[2]
    if not isinstance(places.type, ir.VectorType):
        return [builder.gep(row, [builder.fptosi(places, INDEX)])]
    if places.type.element == ir.DoubleType():
        places = builder.fptosi(places, ir.VectorType(INDEX, LANES))
    return [builder.gep(row, [builder.extract_element(places, INDEX(j))]) for j in range(LANES)]


@intrinsic
def load(context: Any, array: Any, row: Any, start: Any) -> Any:
    """Return array[row, start : start + LANES]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_vector_pointer(context, builder, signature, args), align=8)

    return Vector(array.dtype)(array, row, types.intp), generate


@intrinsic
def store(context: Any, array: Any, row: Any, start: Any, values: Any) -> Any:
    """Set array[row, start : start + LANES], which may be of float32 or int32, to floats."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[3]
        if array.dtype == types.float32:
            vector = builder.fptrunc(vector, ir.VectorType(ir.FloatType(), LANES))
        elif array.dtype == types.int32:
            vector = builder.fptosi(vector, ir.VectorType(INDEX, LANES))
        builder.store(vector, _vector_pointer(context, builder, signature, args), align=4)

    return types.void(array, row, types.intp, values), generate


@intrinsic
def gather(context: Any, array: Any, row: Any, places: Any) -> Any:
    """Return array[row, places], for places that are words or whole floats."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.load(at) for at in _lane_pointers(context, builder, signature, args)]
        if len(values) == 1:
            return values[0]
        vector = ir.VectorType(values[0].type, LANES)(None)
        for lane, value in enumerate(values):
            vector = builder.insert_element(vector, value, INDEX(lane))
        return vector

    return shaped(array.dtype, places)(array, row, places), generate


@intrinsic
def scatter(context: Any, array: Any, row: Any, places: Any, values: Any) -> Any:
    """Set array[row, places]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for lane, at in enumerate(_lane_pointers(context, builder, signature, args)):
            builder.store(builder.extract_element(args[3], INDEX(lane)), at)

    return types.void(array, row, places, values), generate
