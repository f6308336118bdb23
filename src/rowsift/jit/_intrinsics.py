"""What kernels cannot say in Python: vectors of eight doubles, and calls by address.

LLVM does not keep a tile of sums in registers by itself. These intrinsics spell the tile out,
and LLVM splits each vector into whatever registers the processor has.
"""

from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from rowsift.jit._simd import LANES

intrinsic: Any = extending.intrinsic  # Callers do not pass the first argument.
carray = numba.carray

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="rowsift.lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, pointee: Any) -> Any:
    """Point at a flat position (second argument) of a C-ordered array (first argument).

    An integer in place of the array is the address of its doubles.
    """
    if isinstance(signature.args[0], types.Integer):
        data = builder.inttoptr(arguments[0], ir.DoubleType().as_pointer())
    else:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), pointee.as_pointer())


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT32, LANES), None))


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Repeat a number in every lane."""
    return _lanes(types.float64), lambda _c, builder, _s, values: _broadcast(builder, values[0])


@intrinsic
def load(_: Any, array: Any, position: Any) -> Any:
    """Read eight neighbours from a flat position."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _VECTOR), align=8)

    return _lanes(array, types.int64), generate


@intrinsic
def load_one(_: Any, array: Any, position: Any) -> Any:
    """Repeat the number at a flat position in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, ir.DoubleType())
        return _broadcast(builder, builder.load(address))

    return _lanes(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, position: Any, value: Any) -> Any:
    """Write eight neighbours at a flat position."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, _VECTOR)
        builder.store(arguments[2], address, align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, _lanes), generate


@intrinsic
def store_transposed(_: Any, array: Any, position: Any, stride: Any, columns: Any) -> Any:
    """Write a tuple of four vectors as eight rows of four, ``stride`` apart, from a position."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def pick(left: Any, right: Any, lanes: list[int]) -> Any:
            mask = ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes)
            return builder.shuffle_vector(left, right, mask)

        a, b, c, d = cgutils.unpack_tuple(builder, arguments[3])
        target = _address(context, builder, signature, arguments, ir.DoubleType())
        for parity in (0, 1):
            lanes = [lane + side for lane in range(parity, LANES, 2) for side in (0, LANES)]
            left, right = pick(a, b, lanes), pick(c, d, lanes)
            for pair in range(0, LANES, 2):
                row = pick(left, right, [pair, pair + 1, LANES + pair, LANES + pair + 1])
                step = builder.mul(arguments[2], arguments[2].type(pair + parity))
                place = builder.bitcast(builder.gep(target, [step]), row.type.as_pointer())
                builder.store(row, place, align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, types.int64, types.UniTuple(_lanes, 4)), generate


@intrinsic
def pointer(_: Any, address: Any) -> Any:
    """Turn an address into a pointer that ``numba.carray`` takes."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return ``left * right + addend``, lane by lane."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        prototype = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        name = f"llvm.fmuladd.v{LANES}f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, prototype, name), arguments
        )

    return _lanes(_lanes, _lanes, _lanes), generate


@intrinsic
def lane(_: Any, value: Any, number: Any) -> Any:
    """Return one lane."""
    return types.float64(
        _lanes, types.int64
    ), lambda _c, builder, _s, values: builder.extract_element(*values)


@intrinsic
def lane_sum(_: Any, value: Any) -> Any:
    """Add up the lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector, width = arguments[0], LANES
        while width > 1:
            width //= 2
            halves = (
                ir.Constant(ir.VectorType(_INT32, width), list(range(first, first + width)))
                for first in (0, width)
            )
            vector = builder.fadd(*[builder.shuffle_vector(vector, vector, h) for h in halves])
        return builder.extract_element(vector, _INT32(0))

    return types.float64(_lanes), generate


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Ask for the cache line at a flat position. A position past the end is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, ir.IntType(8))
        prototype = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        read, second_level, data = _INT32(0), _INT32(2), _INT32(1)
        builder.call(function, [address, read, second_level, data])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


@intrinsic
def call_loss(
    _: Any,
    address: Any,
    first: Any,
    count: Any,
    t: Any,
    y: Any,
    weights: Any,
    parameters: Any,
    duals: Any,
    totals: Any,
) -> Any:
    """Apply the loss at an address to ``count`` rows from ``first``; duals start at 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = zip(signature.args[3:], values[3:], strict=True)
        data = [context.make_array(kind)(context, builder, value).data for kind, value in arrays]
        pointers = [builder.gep(pointer, [values[1]]) for pointer in data[:3]] + data[3:]
        prototype = ir.FunctionType(ir.VoidType(), [values[2].type] + [p.type for p in pointers])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), [values[2], *pointers])
        return context.get_dummy_value()

    return types.void(*[types.int64] * 3, t, y, weights, parameters, duals, totals), generate
